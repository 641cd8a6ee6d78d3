"""How a user asks for a B-spline, as a hazard or as a frailty density, and what the two uses share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import check_choice, check_count
from frailtyzoo._prior_table import rounded
from frailtyzoo.terms._guides import NO_COUNTS, Counts, Guide

# On the logit of a mixture's weight, for an estimator: a spline that can mimic its partner leaves the weight free.
WEIGHT_RIDGE = 0.25


def _check_order(order: Any) -> None:
    check_count("order", order)
    if order > 100:
        raise ValueError(f"order={order} is too high. Use 100 or less; 4 is a cubic spline.")


def _places(argument: str, value: Any, least: int) -> int | tuple[float, ...]:
    if np.ndim(value) == 0:
        check_count(argument, value, least)
        if value > 2000:
            raise ValueError(f"{argument}={value} is too many. Use 2000 or fewer.")
        return int(value)
    places = np.asarray(value)
    if (
        places.ndim != 1
        or len(places) < least
        or places.dtype.kind not in "iuf"
        or not (np.diff(places, prepend=0, append=np.inf) > 0).all()
    ):
        raise ValueError(f"{argument}={value!r} must be a count, or a list of positive numbers that increase.")
    return tuple(places.astype(float).tolist())


@dataclass(frozen=True)
class Spline:
    """A B-spline with fixed knots, for ``hazard=`` or ``frailty=``.

    Parameters
    ----------
    knots : int or list, optional
        How many interior knots, or where: times for a hazard, multipliers for a frailty. By default a hazard
        has one for every five events, up to 20, and a frailty has 15. A frailty's knots stand where they
        are given at variance one, and move with the variance.
    spacing : {"quantile", "equal"}
        Of a hazard's knots: by the event times, or by time.
    order : int
        1 is a step function, 2 a broken line, 4 a cubic spline.
    penalty : {"difference", "derivative", "gaussian"}
        Second differences of the log weights; the integrated squared second derivative; or none beyond a
        normal prior on the log weights.
    parametric : str, optional
        A family with which the spline is mixed.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fz.Spline(knots=[12, 24, 48], order=1).knots
    (12.0, 24.0, 48.0)
    """

    knots: int | Sequence[float] | None = None
    spacing: str = "quantile"
    order: int = 4
    penalty: str = "difference"
    parametric: str | None = None

    def __post_init__(self) -> None:
        if self.knots is not None:
            object.__setattr__(self, "knots", _places("knots", self.knots, 0))
        check_choice("spacing", self.spacing, ("quantile", "equal"))
        check_choice("penalty", self.penalty, ("difference", "derivative", "gaussian"))
        _check_order(self.order)
        if self.penalty == "derivative" and self.order < 3:
            raise ValueError(f"A spline of order {self.order} has no second derivative. Use penalty='difference'.")


@dataclass(frozen=True)
class AdaptiveSpline:
    """A B-spline whose knots the data choose, by reversible jump.

    Parameters
    ----------
    knot_prior : Poisson, Geometric or NegativeBinomial
        For the number of knots.
    candidates : int or list
        How many places a knot may stand on, or which.
    max_knots : int
        The most interior knots.
    spacing, order, parametric
        As in `Spline`.
    """

    knot_prior: priors.Prior = field(default_factory=priors.Poisson)
    candidates: int | Sequence[float] = 100
    max_knots: int = 35
    spacing: str = "quantile"
    order: int = 4
    parametric: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "candidates", _places("candidates", self.candidates, 1))
        check_choice("spacing", self.spacing, ("quantile", "equal"))
        check_count("max_knots", self.max_knots)
        _check_order(self.order)
        if not isinstance(self.knot_prior, priors.Poisson | priors.Geometric | priors.NegativeBinomial):
            raise ValueError(
                f"knot_prior={self.knot_prior!r} must be Poisson, Geometric or NegativeBinomial from fz.priors."
            )


def describe(spec: Spline | AdaptiveSpline, knots: int) -> str:
    if isinstance(spec, AdaptiveSpline):
        return f"B-spline of order {spec.order}, up to {min(spec.max_knots, knots)} knots on {knots} candidates"
    return f"B-spline of order {spec.order}, {knots} knots, {spec.penalty} penalty"


def centred_free_spline(
    name: str,
    spec: AdaptiveSpline,
    places: Array,
    knot_prior: priors.Prior,
    spread: TensorVariable,
    information: float,
    counts: Counts = NO_COUNTS,
) -> tuple[Any, TensorVariable]:
    """A `FreeKnotSpline`, and its weights about their mean; partly non-centred as `shrunk` is."""
    from frailtyzoo.terms._free_knots import FreeKnotSpline

    stretch = pt.sqrt(1.0 + spread**2 * float(rounded(information)))
    spline = FreeKnotSpline(
        name,
        (places[0], places[-1]),
        order=spec.order,
        candidates=places[1:-1],
        max_knots=spec.max_knots,
        knot_prior=knot_prior,
        sigma=stretch,
    )
    spline.variable.tag.guide = Guide(counts, spread / stretch)
    mean = pt.sum(spline._spans() * spline.weights)
    return spline, (spline.weights - mean) * (spread / stretch)
