"""Curves of a population that is replenished as the study's was, which Kaplan-Meier and Aalen-Johansen estimate.

A transition's hazard is h(t) times the mean of E[U | its past] over those who are at risk of it at t. That factor is
taken as constant within each cell of time. In the first stay, a past is the time since entry. Where there are later
stays, it is the events and the cumulative hazards so far, of each transition.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._weights import quantiles
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.predict._cumulative import cumulative_between, without_clusters
from frailtyzoo.results.predict._frailties import Frailty, Points
from frailtyzoo.results.predict._hazards import Hazards, SemiMarkov

_CELLS = 32
_PASTS = 4
_MOST_TABLES = 32
# A past's cumulative hazards are kept as shares of those up to this cut.
_REFERENCE = -4


def _has_later_stays(graph: Graph) -> bool:
    return bool(graph.sources.any()) or (graph.semi_markov and len(graph.moves) > 1)


def with_entry_tables(fit: FitState, data: SurvivalData) -> FitState:
    """The fit with `FollowUp`'s tables of those at risk, if it has a frailty and its subjects entered at many times."""
    design = fit.design
    if not design.groupings or design.clock == "gap" or fit.left_truncation or not (data.start + data.origin).any():
        return fit
    periods, period = periods_of(data)
    individuals = individuals_of(periods.data)
    entry = periods.data.start[individuals.first][individuals.code][period]
    first = np.flatnonzero(periods.data.start[period] == entry)
    earliest = np.full(len(design.strata), np.inf)
    np.minimum.at(earliest, data.rows.stratum[first], entry[first])
    if not (entry[first] > earliest[data.rows.stratum[first]]).any():
        return fit

    graph = design.graph
    # A recurrence has its own cells, for the curve of the first one.
    loops = (graph.sources == graph.targets) & (not _has_later_stays(graph))
    ended = np.where(loops[data.transition], data.event, periods.moved[:, ~loops].any(axis=1)[period]) == 1
    eligible = (individuals_of(data).before(data.event) == 0) | _has_later_stays(graph)
    table_of_row = _table_of(fit, data.rows.stratum, data.transition)
    tables = table_of_row.max() + 1
    cuts = np.empty((tables, _CELLS + 1))
    entries = np.empty((tables, _CELLS, _PASTS))
    at_risk = {}
    for table in range(tables):
        rows = np.flatnonzero(eligible & (table_of_row == table))
        if not ended[rows].any():
            rows = np.flatnonzero(eligible & (data.transition == data.transition[table_of_row == table][0]))
        start, stop, weight, died = data.start[rows], data.midpoints[rows], data.weight[rows], ended[rows]
        times = quantiles(stop[died], weight[died], np.linspace(0, 1, 2 * _CELLS + 1), "inverted_cdf")
        cuts[table] = [start.min(), *times[2::2]]
        for cell, middle in enumerate(times[1::2]):
            members = rows[((start < middle) | (start == 0)) & (middle <= stop)]
            entries[table, cell] = quantiles(entry[members], data.weight[members], (np.arange(_PASTS) + 0.5) / _PASTS)
            at_risk[table, cell] = (members, middle)
    pasts = _pasts(fit, data, cuts[table_of_row], at_risk) if _has_later_stays(graph) else None
    return dataclasses.replace(fit, follow_up=dataclasses.replace(fit.follow, cuts=cuts, entries=entries, pasts=pasts))


def _table_of(fit: FitState, stratum: Array, transition: Array | int) -> Array:
    """Very many strata share one table for each transition, and in older files one for all."""
    if len(fit.design.strata) <= _MOST_TABLES:
        return stratum
    last = np.inf if fit.follow.cuts is None else len(fit.follow.cuts) - 1
    return 0 * stratum + np.minimum(transition, last).astype(int)


def _pasts(
    fit: FitState, data: SurvivalData, cuts: Array, at_risk: dict[tuple[int, int], tuple[Array, float]]
) -> Array:
    """(table, cell, past, 2, transition): the mean events and cumulative hazards of equal groups of those at risk."""
    parameters = fit.point or thinned(fit, 1)
    rows = without_clusters(data.rows)
    periods, period = periods_of(data)
    reference = cumulative_between(fit, parameters, rows, cuts[:, 0], cuts[:, _REFERENCE])[0].clip(1e-100)

    def shares(chosen: Array, stop: Array) -> Array:
        """(period, transition): from the start of these rows to `stop`."""
        cumulative = cumulative_between(fit, parameters, rows.take(chosen), data.start[chosen], stop)[0]
        by_period = np.zeros(periods.moved.shape)
        by_period[period[chosen], data.transition[chosen]] = np.nan_to_num(cumulative / reference[chosen]).clip(0, 1e3)
        return by_period

    individuals = individuals_of(periods.data)
    events = individuals.before(periods.moved.T * 1.0).T
    earlier = individuals.before(shares(np.arange(len(data)), data.stop).T).T
    pasts = np.empty((len(at_risk) // _CELLS, _CELLS, _PASTS, 2, events.shape[1]))
    for place, (members, time) in at_risk.items():
        calendar = np.zeros(len(events))
        calendar[period[members]] = time + data.origin[members]
        beside = np.flatnonzero(np.isin(period, period[members]))
        exposure = earlier + shares(
            beside, np.maximum(calendar[period[beside]] - data.origin[beside], data.start[beside])
        )
        past = np.stack([events, exposure], axis=1)[period[members]]
        order = np.lexsort(past.sum(axis=2).T[::-1])
        edges = np.append(0.0, np.cumsum(data.weight[members][order])) / data.weight[members].sum()
        overlap = np.diff((edges * _PASTS - np.arange(_PASTS)[:, None]).clip(0, 1))
        pasts[place] = np.einsum("qi,ijk->qjk", overlap, past[order])
    return pasts


def follows_study(fit: FitState, graph: Graph) -> bool:
    """Whether a fit with entry tables has what the curves on this graph need."""
    assert fit.follow.entries is not None
    if not _has_later_stays(fit.design.graph):
        # A first recurrence on a gap clock is counted from entry, and with no exit nobody is selected.
        on_gaps = [k for k, move in enumerate(fit.design.graph.moves) if move.recurs and move.restarts]
        return bool(graph.exits(0)) and not np.isin(on_gaps, graph.exits(0)).any()
    if fit.follow.pasts is None and np.ptp(fit.follow.entries[0]):
        warn(
            "Subjects entered this study at different times, but this fit was saved without their pasts, so all are "
            "taken as followed from the first entry. Pass entry=, or fit it again."
        )
    return fit.follow.pasts is not None


class AsStudied(Hazards):
    """Marginal hazards, with nothing of the frailty left to average over."""

    def __init__(self, given: Hazards, frailty: Frailty, graph: Graph) -> None:
        super().__init__(given.fit, given.parameters, given.subjects, given.log_ratios)
        self._given = given
        self._frailty = frailty
        self._graph = graph
        self._factors: dict[int, Array] = {}

    def _table(self, k: int) -> Array:
        """By row. All transitions from a state have the same subjects at risk as its first."""
        graph = self._graph
        k = graph.exits(0)[0] if self.fit.follow.pasts is None else graph.leaving(graph.moves[k].source)[0]
        return _table_of(self.fit, self.subjects.rows[k].stratum, k)

    def _cuts(self, k: int) -> Array:
        assert self.fit.follow.cuts is not None
        return self.fit.follow.cuts[self._table(k)]

    def _at_cuts(self, k: int, cuts: Array, more_starts: Array) -> tuple[Array, Array]:
        """The conditional cumulative hazard at the cuts, and at these further starts."""
        at_starts, _, at_ends = self._given.on_own_clock(k, np.hstack([cuts[:, :1], more_starts]), cuts[:, 1:])
        return np.concatenate([at_starts[:, :, :1], at_ends], axis=2), at_starts[:, :, 1:]

    def _past(self, k: int) -> tuple[Array, Array]:
        """D as (row, cell, past, transition), and A with the draws before those, of the subjects at risk of k."""
        follow = self.fit.follow
        moves = range(len(self._graph.moves))
        if follow.pasts is not None:
            pasts = follow.pasts[self._table(k)]
            spans = [self._given.on_own_clock(j, self._cuts(j)[:, :1], self._cuts(j)[:, [_REFERENCE]]) for j in moves]
            references = np.concatenate([after - before for before, _, after in spans], axis=2)
            return pasts[:, :, :, 0], pasts[:, :, :, 1] * references[:, :, None, None]
        assert follow.entries is not None
        entries = follow.entries[self._table(k)]
        sums = np.zeros((len(self.parameters["coef"]), *entries.shape, len(moves)))
        for j in self._graph.exits(0):
            entered = np.maximum(
                entries.reshape(len(entries), -1), follow.first_entry[self.subjects.rows[j].stratum, None]
            )
            at_cuts, at_entries = self._at_cuts(j, self._cuts(k), entered)
            middles = (at_cuts[:, :, :-1] + at_cuts[:, :, 1:]) / 2
            sums[..., j] = np.maximum(middles[..., None] - at_entries.reshape(sums.shape[:4]), 0.0)
        return np.zeros(sums.shape[1:]), sums

    def _reweighted(self, k: int, width: int) -> Iterator[tuple[slice, Points]]:
        """The frailty's points, with weights of (case, cell, point) among those at risk of k."""
        events, sums = self._past(k)
        events = np.broadcast_to(events, sums.shape).reshape(-1, _CELLS * _PASTS, sums.shape[4])
        sums = sums.reshape(events.shape)
        for cases, (multipliers, weights) in self._frailty.batches(_CELLS * _PASTS + width):
            by_point = multipliers.swapaxes(1, 2)
            tilt = events[cases] @ np.log(by_point) - sums[cases] @ by_point + np.log(weights.clip(1e-300))[:, None]
            yield (
                cases,
                Points(multipliers, special.softmax(tilt, axis=2).reshape(len(tilt), _CELLS, _PASTS, -1).mean(2)),
            )

    def _mean_multipliers(self, k: int) -> Array:
        """(draw, row, cell)."""
        source = self._graph.moves[k].source
        if source not in self._factors and self._frailty.common and self.fit.follow.pasts is None:
            sums = self._past(k)[1].sum(axis=4)
            means = self._frailty.marginal(sums.reshape(*sums.shape[:2], -1))[1].reshape(sums.shape).mean(axis=3)
            self._factors[source] = np.repeat(means[..., None], len(self._graph.moves), axis=3)
        elif source not in self._factors:
            means = np.concatenate([weights @ multipliers for _, (multipliers, weights) in self._reweighted(k, 0)])
            self._factors[source] = means.reshape(-1, len(self.subjects), *means.shape[1:])
        return self._factors[source][..., k]

    def _cells(self, k: int, times: Array) -> Array:
        return np.sum(self._cuts(k)[:, None, 1:-1] < times[..., None] * (1 - 1e-12), axis=2)

    def on_own_clock(self, k: int, starts: Array, times: Array) -> tuple[Array, Array, Array]:
        at_starts, log_hazard, cumulative = self._given.on_own_clock(k, starts, times)
        at_cuts = self._at_cuts(k, self._cuts(k), starts[:, :0])[0]
        factors = self._mean_multipliers(k)
        increments = factors * np.diff(at_cuts, axis=2)
        cell = self._cells(k, np.hstack([starts, np.broadcast_to(times, cumulative.shape[1:])]))[None]
        before, factor, at_cut = (
            np.take_along_axis(values, cell, axis=2)
            for values in (np.cumsum(increments, 2) - increments, factors, at_cuts)
        )
        marginal = before + factor * (np.concatenate([at_starts, cumulative], axis=2) - at_cut)
        count = starts.shape[1]
        with np.errstate(divide="ignore"):
            return marginal[:, :, :count], log_hazard + np.log(factor[:, :, count:]), marginal[:, :, count:]

    def renewed(self, k: int, loop: SemiMarkov, grid: Array) -> Array:
        """(case, cell): the increments of a renewal function, averaged over the frailties of those at risk."""
        cell = np.tile(
            self._cells(k, np.broadcast_to(grid, (len(self.subjects), len(grid)))), (len(self.parameters["coef"]), 1)
        )
        pieces = []
        for cases, (multipliers, weights) in self._reweighted(k, loop.width):
            rises = loop.increments(k, cases, multipliers).reshape(*multipliers.shape[:2], -1)
            pieces.append(np.einsum("cpt,ctp->ct", rises, np.take_along_axis(weights, cell[cases, :, None], axis=1)))
        return np.concatenate(pieces)
