"""Competing events that are known only to lie in intervals.

Given U, the chance that an interval holds an event of cause k is (1 - exp(-BU)) s_k, where B sums all causes' hazards
over it. The share s_k is the mean of h_k / Σ h over the time of the event. The interval is cut in pieces j, with the
hazards b_jk and their sums b_j, which have accumulated to C_j at their ends. Then

    s_k = Σ_j (b_jk / b_j) (exp(-C_(j-1)) - exp(-C_j)) / (1 - exp(-B)).

The pieces' weights are those at U = 1. That is exact if the hazards keep their ratios, and otherwise errs only by how
much a frailty moves the event within its interval.
"""

import dataclasses

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._part import Predictor, Spans
from frailtyzoo.laws._clusters import Clusters, Intervals
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.likelihoods._marginal import MarginalLikelihood

_PIECES = 6


def in_pieces(data: SurvivalData, spans: Spans) -> Spans:
    """With the intervals cut, in the order of (event, piece, cause)."""
    causes = len(data.design.graph.moves)
    within = spans.row[spans.intervals]
    assert data.source is not None
    # A resample repeats rows, and tells the copies apart by their units.
    within = within[np.lexsort((data.transition[within], data.source[within], data.units[within]))]
    if len(within) % causes or (data.transition[within].reshape(-1, causes) != np.arange(causes)).any():
        raise DataError("An event in an interval needs the covariates of every cause. Fill them in, or remove the row.")
    row = np.repeat(within.reshape(-1, 1, causes), _PIECES, axis=1)
    edges = np.linspace(0, 1, _PIECES + 1)[:, None]
    length = (data.stop - data.lower)[row]
    pieces = {
        "row": row,
        "start": data.lower[row] + edges[:-1] * length,
        "stop": data.stop[row] - (1 - edges[1:]) * length,
        "weight": data.weight[row],
    }
    first = spans.intervals.start
    joined = {
        name: np.concatenate([getattr(spans, name)[:first], values.ravel(), getattr(spans, name)[spans.entries]])
        for name, values in pieces.items()
    }
    last = first + row.size
    return dataclasses.replace(spans, **joined, intervals=slice(first, last), entries=slice(last, len(joined["row"])))


class CausesInIntervals(MarginalLikelihood):
    """The `spans` are `in_pieces`, and each piece is a channel."""

    def __init__(self, predictor: Predictor, spans: Spans, offset: Array, law: SharedLaw, data: SurvivalData) -> None:
        super().__init__(predictor, spans, offset, law, data.units)
        self._block = _PIECES * len(data.design.graph.moves)
        self._is_cause = data.event[spans.row[spans.intervals]].reshape(-1, _PIECES, self._block // _PIECES)

    def clusters(self, channels: Array, powers: Array, unseen: bool = False) -> Clusters:
        clusters = super().clusters(channels, powers, unseen)
        assert clusters.intervals is not None
        hazards, weights, ends = clusters.intervals
        whole = Intervals(
            hazards.reshape(-1, self._block).sum(axis=1), weights[:: self._block].copy(), ends // self._block
        )
        return dataclasses.replace(clusters, intervals=whole)

    def _within_intervals(self, channels: Array, by_intervals: Array) -> tuple[Array | float, Array]:
        """Σ w log s_k, and the derivatives by each b_jk."""
        hazards = channels[self._sums :].reshape(self._is_cause.shape).clip(1e-200)
        totals = hazards.sum(axis=2, keepdims=True)
        ratios = np.sum(hazards * self._is_cause, axis=2, keepdims=True) / totals
        surviving = np.exp(-np.cumsum(totals, axis=1))
        chances = np.exp(totals - np.cumsum(totals, axis=1)) * -np.expm1(-totals)
        terms = ratios * chances
        of_cause = terms.sum(axis=1, keepdims=True)
        of_any = chances.sum(axis=1, keepdims=True)
        # More hazard in a piece changes its ratio, raises its chance, and lowers those of the later pieces.
        later = of_cause - np.cumsum(terms, axis=1)
        by_hazard = chances * (self._is_cause - ratios) / totals + ratios * surviving - later
        by_hazard = by_hazard / of_cause - surviving[:, -1:] / of_any
        weights = self._interval_weights[:: self._block]
        value = np.bincount(
            self.owner[self._sums :: self._block], weights * np.log(of_cause / of_any).ravel(), self.count
        )
        return value, (by_intervals[:, None, None] + weights[:, None, None] * by_hazard).ravel()
