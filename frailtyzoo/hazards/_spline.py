"""The baseline of Sharef et al. (2010): a B-spline with fixed or free knots, alone or mixed with a parametric one.

Its log weights are a level plus a shape. Strata share their fixed knots and their smoothing variance.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import DataError, check_choice, listing
from frailtyzoo._prior_table import Priors, shrunk
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._baseline import Baseline, FittedBaseline, Scope, require_coordinates
from frailtyzoo.hazards._parametric import FAMILIES, ParametricBaseline, SmoothBaseline
from frailtyzoo.hazards.sums._spline_curve import MixedCurve, SplineCurve
from frailtyzoo.terms._guides import NO_COUNTS, Counts, counts_of
from frailtyzoo.terms._penalties import LOG_HAZARD_REACH, RIDGE, Block, Coordinates, WeakPrior, mode_deviations
from frailtyzoo.terms._splines import WEIGHT_RIDGE, AdaptiveSpline, Spline, centred_free_spline, describe
from frailtyzoo.terms.bases._bspline import distinct_knots, penalty_modes, scipy_basis

# The deviation of the proper part of the prior on each direction of the weights.
_REACH = 10.0
# That of the log hazard's departure from its trend at a start where nobody is at risk.
_EARLY_REACH = 4.0


def _place(scope: Scope, asked: int | Sequence[float] | None, spacing: str) -> Array:
    """The breaks: from the first entry, unless the user has put a knot before that, to the last event."""
    data = scope.data
    begin = float(data.start.min())
    end = data.event_times[-1] or data.stop.max()
    if isinstance(asked, Sequence):
        if asked and asked[-1] >= data.stop.max():
            raise DataError(f"The knots {listing(asked)} must lie before the end of follow-up, {data.stop.max():g}.")
        lower = 0.0 if asked and asked[0] <= begin else begin
        upper = data.stop.max() if asked and asked[-1] >= end else end
        return np.array([lower, *asked, upper])
    length = end - begin
    count = min(max(int(data.event_count) // 5, 1), 20) if asked is None else asked
    if spacing == "equal":
        return begin + np.linspace(0, length, count + 2)
    knots = distinct_knots(data.event_quantiles(np.arange(1, count + 1) / (count + 1)) - begin, length)
    if not len(knots):
        knots = np.array([length / 2])[:count]
    # A far outlier gets knots of its own, so that it does not drag the curve where the data are.
    decades = int(np.log10(length / knots[-1])) if len(knots) else 0
    tail = np.geomspace(knots[-1], length, min(2 * decades, 8) + 2)[1:-1] if decades else knots[:0]
    return begin + np.array([0.0, *knots, *tail, length])


def _thinness_at_start(data: SurvivalData, first_knot: float) -> float:
    """By what share the risk set falls short of its later size, on average before the first knot.

    It is zero without delayed entry, and a half if subjects enter evenly.
    """
    times = np.linspace(data.start.min(), first_knot, 33)[1::2, None]
    early = data.start < first_knot
    at_risk = np.maximum.accumulate(((data.start[early] < times) & (times <= data.stop[early])) @ data.weight[early])
    return float(1 - at_risk.mean() / at_risk[-1]) if at_risk[-1] > at_risk[0] else 0.0


class SplineBaseline(Baseline):
    def __init__(self, scope: Scope, spec: Spline | AdaptiveSpline) -> None:
        self._spec = spec
        self._partner = None
        if spec.parametric is not None:
            check_choice("The hazard's parametric", spec.parametric, FAMILIES)
            self._partner = ParametricBaseline(scope, FAMILIES[spec.parametric])
        super().__init__(scope, None if self._partner is None else self._partner.unit)
        self.has_free_knots = isinstance(spec, AdaptiveSpline)
        asked = spec.candidates if isinstance(spec, AdaptiveSpline) else spec.knots
        self._breaks = _place(scope, asked, spec.spacing) / self.unit
        self.curve = SplineCurve(spec.order, None if self.has_free_knots else np.tile(self._breaks, (self.strata, 1)))
        breaks = min(spec.max_knots + 2, len(self._breaks)) if isinstance(spec, AdaptiveSpline) else len(self._breaks)
        self.log_weights = breaks + spec.order - 2
        self.width = self.log_weights + breaks * self.has_free_knots
        if self._partner is not None:
            self.curve = MixedCurve(self.curve, self._partner.curve, self._partner.width)
            self.width += self._partner.width + 1
        if isinstance(spec, Spline):
            require_coordinates(self.strata * self.width, self.strata)
            self._modes, self._strengths = penalty_modes(self._breaks, spec.order, spec.penalty)
            self._set_coordinates()

    def __str__(self) -> str:
        mixed = "" if self._partner is None else f", mixed with {self._partner}"
        return describe(self._spec, len(self._breaks) - 2) + mixed

    def _set_coordinates(self) -> None:
        """The penalised modes of all strata; each stratum's trend, level and parametric shapes; the weight's logit.

        The penalty is on the log weights, even the one that `build` puts on the weights themselves.
        """
        penalised = self._strengths > 0
        strengths = self._strengths[penalised]
        wiggles = self._modes[:, penalised] / np.sqrt(strengths)
        free = np.column_stack([self._modes[:, ~penalised], np.ones(len(wiggles))])
        level = free.shape[1] - 1
        ridge = np.append(np.full(level, _REACH**-2), RIDGE)
        if (start := self._early_departure()).any():
            free = np.column_stack([start, free])
            level += 1
            ridge = np.append(1.0, ridge)
        shared = np.zeros((len(wiggles), 0))
        if self._partner is not None:
            shapes = len(self._partner.family.shapes)
            wiggles = np.pad(wiggles, ((0, self._partner.width + 1), (0, 0)))
            parametric = np.pad(self._partner.stratum_mapping, ((0, 1), (level, 0)))
            free = np.vstack([np.pad(free, ((0, 0), (0, shapes))), parametric])
            ridge = np.append(ridge, np.ones(shapes))
            shared = np.eye(len(wiggles))[:, -1:]
        by_stratum = [linalg.block_diag(*[part] * self.strata) for part in (wiggles, free)]
        self.mapping = np.hstack([*by_stratum, np.tile(shared, (self.strata, 1))])
        size = self.strata * len(strengths)
        ridges = [
            np.tile(1 / (strengths * _REACH**2), self.strata),
            np.tile(ridge, self.strata),
            np.full(shared.shape[1], WEIGHT_RIDGE),
        ]
        name = f"{self.scope.prefix}hazard"
        unpenalised = free.shape[1] - int(start.any())
        blocks = (Block(name, name, size, 1.0, unpenalised=self.strata * unpenalised),) if size else ()
        is_level = np.isin(np.arange(self.mapping.shape[1]), size + level + free.shape[1] * np.arange(self.strata))
        if_flat = WeakPrior(np.where(is_level, LOG_HAZARD_REACH, np.inf), is_level)
        self.coordinates = Coordinates(np.zeros(len(is_level)), np.concatenate(ridges), blocks, if_flat)
        if self._partner is None or self._partner.level is not None:
            self.level = is_level * 1.0

    def _early_departure(self) -> Array:
        """One standard deviation by which the log weights may leave their trend where few have entered yet.

        The smoothing is learnt later, and says little of that stretch. The departure fades out at the first knot.
        """
        order = self._spec.order
        knots = np.pad(self._breaks, order - 1, mode="edge")
        places = np.convolve(knots, np.ones(order + 1) / (order + 1), "valid") - self._breaks[0]
        thinness = _thinness_at_start(self.scope.data, self._breaks[1] * self.unit)
        return _EARLY_REACH * thinness * (1 - places / (self._breaks[1] - self._breaks[0])).clip(0)

    def declare(self, table: Priors) -> None:
        if self._partner is None:
            super().declare(table)
        else:
            self._partner.declare(table)
        smoothing = priors.OnSD(priors.Exponential(1))
        meaning = "how far the log hazard strays from its trend"
        self._declare(table, "hazard_smoothing_var", smoothing, "variance", meaning)
        if isinstance(self._spec, AdaptiveSpline):
            self._declare(table, "hazard_knots", self._spec.knot_prior, "count", "the number of knots")
        if self._partner is not None:
            self._declare(table, "hazard_spline_weight", priors.Beta(1, 2), "share", "the spline's part of the mixture")

    def build(self, table: Priors) -> TensorVariable:
        data, strata, prefix = self.scope
        level = self._variable(table, "hazard_level")
        partner = [] if self._partner is None else [self._partner.at_level(table, level)]
        smoothing = table.deviation(f"{prefix}hazard_smoothing_var")
        events = np.bincount(data.rows.stratum - strata.start, data.event * data.weight, self.strata)
        if isinstance(self._spec, AdaptiveSpline):
            shape, breaks = self._free_shape(self._spec, table[f"{prefix}hazard_knots"], smoothing, events)
            columns = [level[:, None] + shape, breaks]
        else:
            columns = [level[:, None] + self._fixed_shape(self._spec, smoothing, events)]
        if partner:
            weight = table.variable(f"{prefix}hazard_spline_weight")
            columns += [*partner, np.ones((self.strata, 1)) * (pt.log(weight) - pt.log1p(-weight))]
        return pt.concatenate(columns, axis=1)

    def _free_shape(
        self, spec: AdaptiveSpline, knot_prior: priors.Prior, smoothing: TensorVariable, events: Array
    ) -> tuple[TensorVariable, TensorVariable]:
        """Each stratum's log weights about their level, and its breaks."""
        name = f"{self.scope.prefix}hazard".replace("/", "_")
        names = [name] if self.strata == 1 else [f"{name}_{s}" for s in range(self.strata)]
        pairs = [
            centred_free_spline(own, spec, self._breaks, knot_prior, smoothing, count / 32, self._counts(s))
            for s, (own, count) in enumerate(zip(names, events, strict=True))
        ]
        return pt.stack([shape for _, shape in pairs]), pt.stack([spline.breaks for spline, _ in pairs])

    def _counts(self, stratum: int) -> Counts:
        """What guides a stratum's jumps. Visits, or a parametric partner, leave the crude counts a poor guide."""
        data = self.scope.data
        if self._partner is not None or data.intervals.any():
            return NO_COUNTS
        own = data.rows.stratum == self.scope.strata.start + stratum
        return counts_of(data.start[own] / self.unit, data.stop[own] / self.unit, data.event[own], data.weight[own])

    def _fixed_shape(self, spec: Spline, smoothing: TensorVariable, events: Array) -> TensorVariable:
        shape = pt.zeros((self.strata, 1), dtype="float64")
        if len(self._strengths):
            landmarks = np.minimum(self.scope.data.landmarks / self.unit, self._breaks[-1])
            at_events = scipy_basis(self._breaks, spec.order)(landmarks) @ self._modes
            deviations = mode_deviations(smoothing, self._strengths, _REACH)
            amounts = shrunk(f"{self.scope.prefix}hazard", deviations, events[:, None] * at_events.var(axis=0))
            shape = pt.sum(amounts[:, None, :] * self._modes, axis=2)
        if spec.penalty == "derivative":
            # That penalty is on the weights themselves; the softplus only keeps them positive.
            shape = pt.log(pt.softplus(2.0 + 2.0 * shape) / 2.0 + 1e-300)
        return shape

    def record(self) -> FittedBaseline:
        return SmoothBaseline(self.unit, self._spec.order, self._spec.parametric)

    def parameters(self, ps: Array) -> Parameters:
        parameters = {"hazard_log_weights": ps[:, :, : self.log_weights]}
        rest = ps[:, :, self.log_weights :]
        if self._partner is not None:
            rest, parametric, logit = np.split(rest, [-1 - self._partner.width, -1], axis=2)
            parameters |= {"hazard_parameters": parametric, "hazard_share": special.expit(logit[:, 0])}
        breaks = rest if self.has_free_knots else np.tile(self._breaks, (len(ps), self.strata, 1))
        return parameters | {"hazard_breaks": breaks}

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        """In a mixture the parametric part alone describes nothing, so it has no rows."""
        rows = [] if self._partner is None else [quantity("hazard_spline_weight", parameters["hazard_share"])]
        if self.has_free_knots:
            breaks = parameters["hazard_breaks"]
            rows.append(self._row("hazard_knots", np.sum(breaks[:, :, 1:] < breaks[:, :, -1:], axis=2)))
        times = np.unique(self.scope.data.event_quantiles([0.1, 0.5, 0.9], "nearest"))
        curves = np.hstack([self.record().curves(parameters, s, times)[0] for s in range(self.strata)])
        labels = [f"{name}, {time:.8g}" if name else f"{time:.8g}" for name in self.scope.labels for time in times]
        return [*rows, quantity("log_hazard", curves + self.log_scale, "time", labels, hidden=not self.has_free_knots)]
