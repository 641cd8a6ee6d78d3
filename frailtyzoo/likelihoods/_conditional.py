"""The full likelihood given explicit frailties:

Σ_exact weight × log hazard - Σ_survived weight × H + Σ_intervals weight × log(1 - exp(-H)).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._part import Conditional, Hazards, Information, Predictor, Spans
from frailtyzoo.terms._membership import Membership


class FullLikelihood:
    def __init__(self, predictor: Predictor, spans: Spans) -> None:
        self.predictor = predictor
        self.spans = spans
        self.event = spans.exact.copy()
        self.event[spans.row[spans.intervals]] = spans.weight[spans.intervals]

    def at(self, coefficients: Array, eta: Array) -> "FullEvaluation":
        return FullEvaluation(self, coefficients, eta)


class FullEvaluation:
    def __init__(self, likelihood: FullLikelihood, coefficients: Array, eta: Array) -> None:
        self._likelihood = likelihood
        self._hazards = hazards = likelihood.predictor.at(coefficients, eta)
        spans = likelihood.spans
        rows = len(eta)
        self.value = float(spans.event_weights @ hazards.log_hazard - spans.weight[:rows] @ hazards.cumulative[:rows])
        self._weights = spans.weight
        if len(spans) > rows:
            within = hazards.cumulative[rows:].clip(1e-300)
            self.value += float(spans.weight[rows:] @ np.log(-np.expm1(-within)))
            self._weights = np.append(spans.weight[:rows], -spans.weight[rows:] / np.expm1(within))
        self.expected = likelihood.event - spans.exact + spans.by_row(self._weights * hazards.cumulative)

    @cached_property
    def gradient(self) -> Array:
        return self._hazards.gradient(self._weights)

    def information(self, z: Membership) -> Information:
        spans = self._likelihood.spans
        hazards = self._hazards
        cumulative = hazards.cumulative.clip(1e-300)
        # Minus the second derivative by H, and `mixed` that by H and η. Only intervals have any.
        curvature = np.zeros(len(spans))
        curvature[spans.intervals] = (self._weights / np.expm1(-cumulative))[spans.intervals]
        mixed = self._weights + curvature * cumulative
        dense = hazards.information(self._weights)
        if curvature.any():
            by_span = hazards.slopes(Membership.each(np.arange(len(spans))))
            dense += (by_span.T * curvature) @ by_span
        cross = np.zeros((0, len(dense)))
        if z.size:
            cross = hazards.slopes(Membership(z.index[spans.row], z.value[spans.row] * mixed[:, None], z.size))
        return Information(dense, cross, z.gram(spans.by_row(mixed * hazards.cumulative)), np.zeros((z.size, 0)))

    def scores(self, groups: Array, carried: Array) -> Array:
        """A group's effects are at their mode and move no other's, so they add nothing."""
        return group_scores(self._hazards, self._likelihood.spans, self._weights, groups)


def group_scores(hazards: Hazards, spans: Spans, weights: Array, groups: Array) -> Array:
    """(group, coefficient): the gradient of Q over each group's rows."""
    count = int(groups.max()) + 1
    at_events = Membership.each(groups[spans.events], spans.event_weights, count).transposed @ hazards.event_slopes()
    return at_events - hazards.slopes(Membership.each(groups[spans.row], weights, count))


@dataclass(frozen=True)
class GivenEffects:
    """For the sampler: a likelihood as a function of the coefficients and of the log frailties b, where η = offset +
    Zb."""

    likelihood: Conditional
    offset: Array
    z: Membership

    def __call__(self, coefficients: Array, effects: Array) -> tuple[float, Array, Array]:
        evaluation = self.likelihood.at(coefficients, self.z.add(self.offset, effects))
        return evaluation.value, evaluation.gradient, self.z.sums(self.likelihood.event - evaluation.expected)
