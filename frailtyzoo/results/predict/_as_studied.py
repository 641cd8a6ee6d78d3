"""Curves of a population that is replenished as the study's was, which Kaplan-Meier and Aalen-Johansen estimate.

A transition's marginal hazard at t is averaged over the entry times of those who are then at risk. With one stay, it is
h(t) times the mean of E[U | still there since the entry], which is taken as constant within each cell of time. With
later stays, a few cohorts enter at fixed times, and their expected transitions and numbers at risk are pooled.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._weights import quantiles
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._frailties import Frailty, Points
from frailtyzoo.results.predict._hazards import Hazards, SemiMarkov
from frailtyzoo.results.predict._occupancy import Paths
from frailtyzoo.results.predict._subjects import Subjects

_CELLS = 32
_QUANTILES = 4
_MOST_TABLES = 32
# Cohorts enter at most this share of the mean time since entry apart, unless that takes too many.
_SPACING = 1 / 3
_MOST_COHORTS = 48


def has_later_stays(graph: Graph) -> bool:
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
    if has_later_stays(graph):
        by_period = entry[np.unique(period, return_index=True)[1]]
        tables = [_entry_table(periods.data, np.arange(len(by_period)), by_period, periods.moved.any(axis=1))]
    else:
        # A recurrence has its own cells, for the curve of the first one.
        loops = graph.sources == graph.targets
        ended = np.where(loops[data.transition], data.event, periods.moved[:, ~loops].any(axis=1)[period]) == 1
        eligible = individuals_of(data).before(data.event) == 0
        table_of_row = _table_of(fit, data.rows.stratum, data.transition)
        tables = []
        for table in range(table_of_row.max() + 1):
            rows = np.flatnonzero(eligible & (table_of_row == table))
            if not ended[rows].any():
                rows = np.flatnonzero(eligible & (data.transition == data.transition[table_of_row == table][0]))
            tables.append(_entry_table(data, rows, entry, ended))
    cuts, entries = map(np.array, zip(*tables, strict=True))
    return dataclasses.replace(fit, follow_up=dataclasses.replace(fit.follow, cuts=cuts, entries=entries))


def _entry_table(data: SurvivalData, rows: Array, entry: Array, ended: Array) -> tuple[Array, Array]:
    """Cuts with equally many of these rows' events between, and the quantiles of entry among those at risk there."""
    start, stop, weight, died = data.start[rows], data.midpoints[rows], data.weight[rows], ended[rows]
    times = quantiles(stop[died], weight[died], np.linspace(0, 1, 2 * _CELLS + 1), "inverted_cdf")
    at_risk = (rows[((start < middle) | (start == 0)) & (middle <= stop)] for middle in times[1::2])
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    entries = [quantiles(entry[members], data.weight[members], levels) for members in at_risk]
    return np.array([start.min(), *times[2::2]]), np.array(entries)


def _table_of(fit: FitState, stratum: Array, transition: Array | int) -> Array:
    """Very many strata share one table for each transition, and in older files one for all."""
    if len(fit.design.strata) <= _MOST_TABLES:
        return stratum
    last = np.inf if fit.follow.cuts is None else len(fit.follow.cuts) - 1
    return 0 * stratum + np.minimum(transition, last).astype(int)


def with_mean_entry(fit: FitState, subjects: Subjects) -> Subjects:
    """Those who are `given` a start, and may have had other events by then, entered as the mean one then at risk."""
    graph = fit.design.graph
    known = subjects.exposed < subjects.since[:, None]
    if not (subjects.as_studied and known.any()) or graph.one_stay or len(graph.moves) == 1:
        return subjects
    assert fit.follow.cuts is not None and fit.follow.entries is not None
    k = (graph.exits(0) or [0])[0]
    table = _table_of(fit, subjects.rows[k].stratum, k) * (not has_later_stays(graph))
    cell = np.sum(fit.follow.cuts[table, 1:-1] < subjects.since[:, None], axis=1)
    entry = np.clip(fit.follow.entries[table, cell].T, subjects.exposed.min(axis=1), subjects.since).mean(axis=0)
    return dataclasses.replace(
        subjects,
        exposed=np.where(known, np.maximum(subjects.exposed, entry[:, None]), subjects.exposed),
        origin=np.where(subjects.watched & (subjects.state == 0), subjects.origin, entry),
        as_studied=False,
    )


def follows_study(fit: FitState, graph: Graph) -> bool:
    """Whether `AsStudied` serves this graph.

    A first recurrence on a gap clock is counted from entry, and with no exit nobody is selected.
    """
    on_gaps = [k for k, move in enumerate(fit.design.graph.moves) if move.recurs and move.restarts]
    exits = graph.exits(0)
    return bool(exits) and not has_later_stays(fit.design.graph) and not np.isin(on_gaps, exits).any()


def cohorts_of(fit: FitState, subjects: Subjects, grid: Array) -> list[tuple[Subjects, slice, Array]]:
    """The subjects as entering at each of a few times, the part of `grid` that each needs, and its shares there.

    A share is of those under observation in the cell that ends at the time. A cohort is read from its entry on, so one
    that is ahead of a cell leaves its share to the one before.
    """
    assert fit.follow.cuts is not None and fit.follow.entries is not None
    cuts, entries = fit.follow.cuts[0], fit.follow.entries[0]
    spacing = _SPACING * np.mean((cuts[1:, None] + cuts[:-1, None]) / 2 - entries)
    count = min((entries.max() - cuts[0]) / max(spacing, 1e-300), _MOST_COHORTS - 1)
    starts = np.linspace(cuts[0], entries.max(), int(np.ceil(count - 0.01)) + 1)
    place = np.interp(entries[np.searchsorted(cuts[1:-1], grid)], starts, np.arange(len(starts)))
    entered = np.searchsorted(starts, np.append(grid[0], grid[:-1]), "right") - 1
    place = np.minimum(place, entered.clip(0)[:, None])
    cohorts = []
    for number, start in enumerate(starts):
        shares = (1 - np.abs(place - number)).clip(0).mean(axis=1)
        if len(used := np.flatnonzero(shares)):
            part = slice(max(used[0] - 1, 0), used[-1] + 1)
            since = np.maximum(subjects.since, start)
            cohort = dataclasses.replace(
                subjects,
                since=since,
                origin=np.where(subjects.watched, subjects.origin, since),
                exposed=np.maximum(subjects.exposed, since[:, None]),
                as_studied=False,
            )
            cohorts.append((cohort, part, shares[part]))
    return cohorts


def flows_of(graph: Graph, paths: Paths) -> tuple[Array, Array]:
    """(..., cell, transition): a cohort's transitions, and its mean number at risk of them, for one who is alive.

    Where the number falls, its mean is that of an exponential curve, so that a lone exit's ratio is its hazard.
    """
    after = paths.occupancy
    before = np.concatenate([after[:, :, :1], after[:, :, :-1]], axis=2)
    falls = after < before * (1 - 1e-6)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.where(falls, (before - after) / np.log(before / after.clip(1e-300)), (before + after) / 2)
    alive = before[..., ~graph.final].sum(axis=3, keepdims=True).clip(1e-300)
    return np.diff(paths.counts, axis=2, prepend=0.0) / alive, mean[..., graph.sources] / alive


class AsStudied(Hazards):
    """Marginal hazards, with nothing of the frailty left to average over."""

    def __init__(self, given: Hazards, frailty: Frailty, graph: Graph) -> None:
        super().__init__(given.fit, given.parameters, given.subjects, given.log_ratios)
        self._given = given
        self._frailty = frailty
        self._graph = graph
        self._factors: dict[int, Array] = {}

    def _table(self, k: int) -> Array:
        """By row. All transitions have the same subjects at risk as the first exit."""
        k = self._graph.exits(0)[0]
        return _table_of(self.fit, self.subjects.rows[k].stratum, k)

    def _cuts(self, k: int) -> Array:
        assert self.fit.follow.cuts is not None
        return self.fit.follow.cuts[self._table(k)]

    def _at_cuts(self, k: int, cuts: Array, more_starts: Array) -> tuple[Array, Array]:
        """The conditional cumulative hazard at the cuts, and at these further starts."""
        at_starts, _, at_ends = self._given.on_own_clock(k, np.hstack([cuts[:, :1], more_starts]), cuts[:, 1:])
        return np.concatenate([at_starts[:, :, :1], at_ends], axis=2), at_starts[:, :, 1:]

    def _past(self, k: int) -> Array:
        """(draw, row, cell, quantile, transition): the cumulative hazards since entry, of those at risk of k."""
        follow = self.fit.follow
        assert follow.entries is not None
        entries = follow.entries[self._table(k)]
        sums = np.zeros((len(self.parameters["coef"]), *entries.shape, len(self._graph.moves)))
        for j in self._graph.exits(0):
            entered = np.maximum(
                entries.reshape(len(entries), -1), follow.first_entry[self.subjects.rows[j].stratum, None]
            )
            at_cuts, at_entries = self._at_cuts(j, self._cuts(k), entered)
            middles = (at_cuts[:, :, :-1] + at_cuts[:, :, 1:]) / 2
            sums[..., j] = np.maximum(middles[..., None] - at_entries.reshape(sums.shape[:4]), 0.0)
        return sums

    def _reweighted(self, k: int, width: int) -> Iterator[tuple[slice, Points]]:
        """The frailty's points, with weights of (case, cell, point) among those at risk of k."""
        sums = self._past(k).reshape(-1, _CELLS * _QUANTILES, len(self._graph.moves))
        for cases, (multipliers, weights) in self._frailty.batches(_CELLS * _QUANTILES + width):
            tilt = np.log(weights.clip(1e-300))[:, None] - sums[cases] @ multipliers.swapaxes(1, 2)
            yield (
                cases,
                Points(multipliers, special.softmax(tilt, axis=2).reshape(len(tilt), _CELLS, _QUANTILES, -1).mean(2)),
            )

    def _mean_multipliers(self, k: int) -> Array:
        """(draw, row, cell)."""
        source = self._graph.moves[k].source
        if source not in self._factors and self._frailty.common:
            sums = self._past(k).sum(axis=4)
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
