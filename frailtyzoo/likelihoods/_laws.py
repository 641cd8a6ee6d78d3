"""Frailty laws for a user's own PyMC model, and the integral of a cluster's likelihood over them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._jit import Array
from frailtyzoo.laws._gamma import Gamma
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.laws._lognormal import Lognormal
from frailtyzoo.laws._none import NoFrailty
from frailtyzoo.laws._spline import SplineDensity
from frailtyzoo.laws._spline_density import SCORE_BOUND
from frailtyzoo.likelihoods._arguments import check_spline, floats, scalar
from frailtyzoo.likelihoods._op import log_likelihood


@dataclass(frozen=True)
class FrailtyLaw:
    """A frailty law with mean one. Make one with `gamma_law`, `lognormal_law`, `spline_law` or `mixed_law`."""

    _law: SharedLaw = field(default_factory=NoFrailty)
    _parameters: tuple[TensorVariable, ...] = ()

    def _vector(self) -> TensorVariable:
        return pt.concatenate(self._parameters) if self._parameters else floats([])


def _integral(law: SharedLaw, events: Array, sums: Array, p: Array) -> tuple[float, Array, Array]:
    value, mean, gradient = law.moments(p, events, sums, np.ones(len(events)))
    return value.sum(), -mean, gradient


def gamma_law(variance: Any) -> FrailtyLaw:
    """Gamma frailty with mean one.

    Parameters
    ----------
    variance : scalar
        Of the multiplier.

    Examples
    --------
    >>> from frailtyzoo.likelihoods import frailty_integral, gamma_law
    >>> print(frailty_integral([0], [1.0], gamma_law(1.0)).eval().round(4))  # log(1 / 2)
    -0.6931
    """
    return FrailtyLaw(Gamma(), (scalar(variance)[None],))


def lognormal_law(variance: Any) -> FrailtyLaw:
    """Lognormal frailty with mean one. `variance` is the multiplier's; its log has ``log(1 + variance)``.

    Parameters
    ----------
    variance : scalar
        Of the multiplier.
    """
    return FrailtyLaw(Lognormal(), (scalar(variance)[None],))


def spline_law(variance: Any, shape: Any, breaks: Any = None, order: int = 4) -> FrailtyLaw:
    """A B-spline density with mean one and this variance.

    Parameters
    ----------
    variance : scalar
        Of the multiplier.
    shape : vector
        The log of each weight's departure from a gamma-like law. Zeros give that law.
    breaks : vector, optional
        Bounds and interior knots, as normal scores; ``len(breaks) + order - 2`` must be the length of
        `shape`. By default they are equally spaced from -4 to 4.
    order : int
        4 is cubic.
    """
    if breaks is None:
        size = floats(shape).type.shape[-1]
        if size is None or size < order:
            raise ValueError(f"shape must have a known length of at least {order}, or breaks must be given.")
        breaks = np.linspace(-SCORE_BOUND, SCORE_BOUND, size - order + 2)
    parameters = (scalar(variance)[None], check_spline(breaks, shape, order), disconnected_grad(floats(breaks)))
    return FrailtyLaw(SplineDensity(order), parameters)


def mixed_law(spline: FrailtyLaw, family: str, weight: Any) -> FrailtyLaw:
    """``weight × spline + (1 - weight) × family``, where the "gamma" or "lognormal" part has the same variance.

    Parameters
    ----------
    spline : FrailtyLaw
        From `spline_law`.
    family : {"gamma", "lognormal"}
        The parametric part.
    weight : scalar
        The spline's share, between 0 and 1.
    """
    if not isinstance(spline._law, SplineDensity) or family not in ("gamma", "lognormal"):
        raise ValueError("mixed_law takes a spline_law, then 'gamma' or 'lognormal', then the spline's weight.")
    mixture = spline._law.restored(family, spline._law.order)
    return FrailtyLaw(mixture, (*spline._parameters, scalar(weight)[None]))


def frailty_integral(events: Any, cumulative_hazard: Any, frailty: FrailtyLaw) -> Any:
    """Σ log E[U**D exp(-U A)] over clusters: all that a shared frailty adds to a likelihood.

    Parameters
    ----------
    events : array of int
        D, each cluster's count of events.
    cumulative_hazard : vector
        A, each cluster's summed cumulative hazard without frailty.
    frailty : FrailtyLaw
        From one of the ``*_law`` functions.

    Returns
    -------
    scalar tensor
        Add the log hazards of the events, and give the total to ``pm.Potential``.
    """
    counts = np.array(events, dtype=float)
    if counts.ndim != 1 or not ((counts >= 0) & (counts == np.round(counts)) & (counts < 1e9)).all():
        raise ValueError("events must be a vector of counts, one for each cluster.")
    sums = pt.specify_shape(floats(cumulative_hazard), counts.shape)
    return log_likelihood(partial(_integral, frailty._law, counts), sums, frailty._vector())
