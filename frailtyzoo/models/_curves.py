"""The hazard and the frailty law of `SplineFrailty`: their specifications, priors and PyMC variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from frailtyzoo import likelihoods as lk
from frailtyzoo import priors
from frailtyzoo._errors import DataError, check_choice, listing
from frailtyzoo._jit import Array
from frailtyzoo.bases._bspline import penalty_modes, quantile_knots, scipy_basis
from frailtyzoo.data._columns import rows
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.likelihoods._spline_law import SCORE_BOUND
from frailtyzoo.models._priors import Priors, rounded, shrunk
from frailtyzoo.models._specifications import AdaptiveSpline, Spline
from frailtyzoo.samplers._free_knots import FreeKnotSpline

_HAZARD_FAMILIES = ("exponential", "weibull", "lognormal")
_FRAILTY_FAMILIES = ("gamma", "lognormal")
# The deviation of the proper part of the prior on each direction of the weights, which a penalty alone lacks.
_HAZARD_REACH, _FRAILTY_REACH = 10.0, 2.0
_TAPER = 1.8
# Free knots leave the tails of the scores thin, and one wide function out there would rule the variance.
_FREE_BOUND = 3.0


def _resolve(argument: str, value: Any, names: dict[str, Any], families: Sequence[str]) -> tuple[Any, str | None]:
    """The spline's specification, if any, and the parametric family, if any."""
    if not isinstance(value, Spline | AdaptiveSpline):
        check_choice(argument, value, [*names, *families])
        return (names[value], None) if value in names else (None, value)
    if value.parametric is not None:
        check_choice(f"The {argument}'s parametric", value.parametric, families)
    return value, value.parametric


def _mode_deviations(smoothing: Any, strengths: Array, reach: float) -> Any:
    return smoothing / pt.sqrt(strengths + smoothing**2 / reach**2)


def _taper(scores: Any, order: int) -> Any:
    """A bell at the middle of each basis function."""
    size = scores.shape[0] + order - 2 if isinstance(scores, np.ndarray) else scores.type.shape[0] + order - 2
    ends = [np.clip(np.arange(size) + shift, 0, size - order + 1) for shift in (1 - order, 1)]
    return np.exp(-(((scores[ends[0]] + scores[ends[1]]) / 2) ** 2) / (2 * _TAPER**2))


def _free_spline(
    name: str, spec: AdaptiveSpline, places: Array, table: Priors, prior: str, spread: Any, information: float
) -> tuple[FreeKnotSpline, Any]:
    """A free-knot spline, and its weights about their mean; partly non-centred as `shrunk` is."""
    stretch = pt.sqrt(1.0 + spread**2 * float(rounded(information)))
    spline = FreeKnotSpline(
        name,
        (places[0], places[-1]),
        order=spec.order,
        candidates=places[1:-1],
        max_knots=spec.max_knots,
        knot_prior=table[prior],
        sigma=stretch,
    )
    return spline, (spline.weights - pt.sum(spline._spans() * spline.weights)) * (spread / stretch)


@dataclass
class _Curve:
    spec: Spline | AdaptiveSpline | None
    family: str | None
    breaks: Array

    @property
    def order(self) -> int:
        return 0 if self.spec is None else self.spec.order

    @property
    def adaptive(self) -> bool:
        return isinstance(self.spec, AdaptiveSpline)

    @property
    def mixed(self) -> bool:
        return self.spec is not None and self.family is not None

    def __str__(self) -> str:
        if self.spec is None:
            return str(self.family)
        knots = len(self.breaks) - 2
        if isinstance(self.spec, AdaptiveSpline):
            text = (
                f"B-spline of order {self.order}, up to {min(self.spec.max_knots, knots)} knots on {knots} candidates"
            )
        else:
            text = f"B-spline of order {self.order}, {knots} knots, {self.spec.penalty} penalty"
        return text + (f", mixed with {self.family}" if self.family else "")

    def _declare(self, table: Priors, curve: str, smoothing: priors.Prior, meaning: str) -> None:
        if self.spec is not None:
            table.declare(f"{curve}_smoothing_var", priors.OnSD(smoothing), "variance", meaning)
        if isinstance(self.spec, AdaptiveSpline):
            table.declare(f"{curve}_knots", self.spec.knot_prior, "count", "the number of knots")
        if self.mixed:
            table.declare(f"{curve}_spline_weight", priors.Beta(1, 2), "share", "the spline's part of the mixture")


class HazardCurve(_Curve):
    """The baseline on times divided by `unit`. At level zero it is the crude `rate` of events."""

    def __init__(self, value: Any, data: SurvivalData, table: Priors, rate: float) -> None:
        names = {"penalized": Spline(), "adaptive": AdaptiveSpline(), "piecewise": Spline(order=1)}
        self.spec, self.family = _resolve("hazard", value, names, _HAZARD_FAMILIES)
        times = data.event_times
        if self.family in ("weibull", "lognormal") and times[0] == 0:
            raise DataError(
                "There is an event at time 0 in "
                f"{rows(data.frame.index, (data.stop == 0) & (data.event == 1))}, where a "
                f"{self.family} hazard is zero or infinite. Add half a unit of time there, or use a spline hazard."
            )
        # A lognormal hazard times a constant is no longer one, so its unit must make the crude rate one.
        self.unit = 1 / rate if self.family == "lognormal" or not times.any() else float(np.median(times[times > 0]))
        self.rate, self._data, self._table = rate, data, table
        begin = self._begin()
        self.breaks = (begin + self._place(times - begin, (times[-1] or data.stop.max()) - begin, begin)) / self.unit
        table.declare(
            "hazard_level", priors.Normal(0, 2.5), "real", f"log of the hazard over the crude rate, {rate:.3g}"
        )
        if self.family in ("weibull", "lognormal"):
            name = "weibull_shape" if self.family == "weibull" else "lognormal_sigma"
            table.declare(name, priors.LogNormal(0, 1), "positive", "the parametric hazard's shape")
        self._declare(table, "hazard", priors.Exponential(1), "how far the log hazard strays from its trend")

    def _begin(self) -> float:
        """A spline begins at the first entry, unless the user has put a knot before that."""
        if self.spec is None:
            return 0.0
        asked = self.spec.candidates if isinstance(self.spec, AdaptiveSpline) else self.spec.knots
        first = float(self._data.start.min())
        return 0.0 if isinstance(asked, Sequence) and asked and asked[0] <= first else first

    def _place(self, times: Array, upper: float, begin: float) -> Array:
        """The breaks. They, the event times and `upper` are counted from `begin`."""
        if self.spec is None:
            return np.array([0.0, upper])
        asked = self.spec.candidates if isinstance(self.spec, AdaptiveSpline) else self.spec.knots
        if isinstance(asked, Sequence):
            if asked and asked[-1] >= self._data.stop.max():
                raise DataError(
                    f"The knots {listing(asked)} must lie before the end of follow-up, {self._data.stop.max():g}."
                )
            inner = np.array(asked) - begin
            return np.array([0.0, *inner, upper if not asked or inner[-1] < upper else self._data.stop.max() - begin])
        count = min(max(len(times) // 5, 1), 20) if asked is None else asked
        if self.spec.spacing == "equal":
            return np.linspace(0, upper, count + 2)
        knots = quantile_knots(times, count, upper)
        if not len(knots):
            knots = np.array([upper / 2])[:count]
        # A far outlier gets knots of its own, so that it does not drag the curve where the data are.
        decades = int(np.log10(upper / knots[-1])) if len(knots) else 0
        tail = np.geomspace(knots[-1], upper, min(2 * decades, 8) + 2)[1:-1] if decades else knots[:0]
        return np.array([0.0, *knots, *tail, upper])

    def build(self) -> tuple[lk.Hazard, list[FreeKnotSpline]]:
        table, strata = self._table, len(self._data.design.strata)
        level = table.variable("hazard_level", (strata,))
        parametric, free = lk.exponential_hazard(level), []
        if self.family == "weibull":
            parametric = lk.weibull_hazard(level, pt.log(table.variable("weibull_shape", (strata,))))
        elif self.family == "lognormal":
            parametric = lk.lognormal_hazard(-level, pt.log(table.variable("lognormal_sigma", (strata,))))
        if self.spec is None:
            return parametric, []
        smoothing = table.deviation("hazard_smoothing_var")
        events = np.bincount(self._data.rows.stratum, self._data.event, strata)
        if isinstance(self.spec, AdaptiveSpline):
            names = ["hazard"] if strata == 1 else [f"hazard_{s}" for s in range(strata)]
            pairs = [
                _free_spline(name, self.spec, self.breaks, table, "hazard_knots", smoothing, count / 32)
                for name, count in zip(names, events, strict=True)
            ]
            free = [spline for spline, _ in pairs]
            breaks, shape = pt.stack([spline.breaks for spline in free]), pt.stack([weights for _, weights in pairs])
        else:
            breaks, (modes, strengths) = self.breaks, penalty_modes(self.breaks, self.order, self.spec.penalty)
            at_events = (
                scipy_basis(breaks, self.order)(np.minimum(self._data.landmarks / self.unit, breaks[-1])) @ modes
            )
            information = events[:, None] * at_events.var(axis=0)
            shape = pt.zeros((strata, 1))
            if len(strengths):
                amounts = shrunk("hazard", _mode_deviations(smoothing, strengths, _HAZARD_REACH), information)
                shape = pt.sum(amounts[:, None, :] * modes, axis=2)
            if self.spec.penalty == "derivative":
                # That penalty is on the weights themselves; the softplus only keeps them positive.
                shape = pt.log(pt.softplus(2.0 + 2.0 * shape) / 2.0 + 1e-300)
        # As a tensor, the breaks may begin after 0.
        spline = lk.spline_hazard(pt.as_tensor_variable(breaks), level[:, None] + shape, self.order)
        return (
            lk.mixed_hazard(spline, parametric, table.variable("hazard_spline_weight")) if self.mixed else spline
        ), free


class FrailtyCurve(_Curve):
    """The frailty's law. Its breaks are normal scores."""

    def __init__(self, value: Any, data: SurvivalData, table: Priors) -> None:
        self.spec, self.family = _resolve(
            "frailty", value, {"penalized": Spline(), "adaptive": AdaptiveSpline()}, _FRAILTY_FAMILIES
        )
        self._data, self._table = data, table
        if not data.design.groupings:
            self.spec = self.family = None
        self.breaks = self._place()
        if data.design.groupings:
            self._variance = f"frailty_var[{data.design.groupings[0].name}]"
            table.declare(
                self._variance,
                priors.OnSD(priors.Exponential(1)),
                "variance",
                "the variance of the mean-one multiplier",
            )
            self._declare(table, "frailty", priors.Exponential(0.5), "how far the log density strays from a gamma's")

    def _place(self) -> Array:
        asked = (
            None
            if self.spec is None
            else self.spec.candidates
            if isinstance(self.spec, AdaptiveSpline)
            else self.spec.knots
        )
        bound = _FREE_BOUND if self.adaptive else SCORE_BOUND
        if not isinstance(asked, Sequence):
            if asked is not None and asked < 3:
                raise ValueError(f"A frailty density needs 3 or more knots to reach its variance, not {asked}.")
            return np.linspace(-bound, bound, (15 if asked is None else asked) + 2)
        scores = -special.ndtri(np.exp(-np.array(asked)))
        if len(scores) < 3 or np.abs(scores).max() >= bound:
            raise ValueError(f"A frailty density needs 3 or more knots, between 0.002 and 6.5, not {listing(asked)}.")
        return np.array([-bound, *scores, bound])

    def _information(self, functions: Array, scores: Array, weights: Array) -> Array:
        """What the clusters say of each function of the score, by Mehler's expansion, beyond mean and variance."""
        events = np.bincount(self._data.rows.clusters[0], self._data.event)
        degrees = np.arange(16)
        hermite = np.polynomial.hermite_e.hermevander(scores, 15) / np.sqrt(special.factorial(degrees))
        counts, clusters = np.unique(events, return_counts=True)
        reliability = clusters @ (counts / (counts + 2.0))[:, None] ** degrees
        return reliability[3:] @ (hermite.T @ (weights[:, None] * functions))[3:] ** 2

    def build(self) -> tuple[lk.FrailtyLaw, list[FreeKnotSpline]]:
        if self.spec is None and self.family is None:
            return lk.FrailtyLaw(), []
        table, free = self._table, []
        variance = pm.Deterministic("frailty_var", table.variable(self._variance))
        if self.spec is None:
            return (lk.gamma_law if self.family == "gamma" else lk.lognormal_law)(variance), []
        smoothing = table.deviation("frailty_smoothing_var")
        scores = np.linspace(-SCORE_BOUND, SCORE_BOUND, 201)
        weights = special.softmax(-(scores**2) / 2)
        if isinstance(self.spec, AdaptiveSpline):
            information = self._information(np.exp(-2 * scores**2)[:, None], scores, weights)[0]
            spread = _mode_deviations(smoothing, np.ones(1), _FRAILTY_REACH / 2)[0]
            spline, shape = _free_spline("frailty", self.spec, self.breaks, table, "frailty_knots", spread, information)
            breaks, free = spline.breaks, [spline]
            shape = shape * _taper(breaks, self.order)
        else:
            breaks, (modes, strengths) = self.breaks, penalty_modes(self.breaks, self.order, self.spec.penalty)
            # A tilt is no shape: mean and variance are set apart.
            modes, strengths = modes[:, strengths > 0], strengths[strengths > 0]
            # The far tails hold no cluster but much of the variance, so they keep near the gamma's.
            modes = modes * _taper(breaks, self.order)[:, None]
            information = self._information(scipy_basis(breaks, self.order)(scores) @ modes, scores, weights)
            shape = pt.sum(
                shrunk("frailty", _mode_deviations(smoothing, strengths, _FRAILTY_REACH), information) * modes, axis=1
            )
        law = lk.spline_law(variance, shape, breaks, self.order)
        return (
            lk.mixed_law(law, str(self.family), table.variable("frailty_spline_weight")) if self.mixed else law
        ), free
