"""The one way from a fit's draws to every answer: paths through its graph, averaged over the frailty.

With one multiplier U for all the ways out of the only stay, the average has a closed form. If H is their summed
cumulative hazard at a frailty of one and L the law's Laplace transform, a subject for whom the law holds at time e, and
who is still there at g, stays until t with probability L(H(t) - H(e)) / L(H(g) - H(e)).
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import integrate

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_choice
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.results._bands import Level
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, thinned
from frailtyzoo.results.predict._as_studied import (
    AsStudied,
    cohorts_of,
    flows_of,
    follows_study,
    has_later_stays,
    with_mean_entry,
)
from frailtyzoo.results.predict._cumulative import chunks, powers_of, time_grid, without_clusters
from frailtyzoo.results.predict._evidence import normal_frailty, of_fitted_clusters, with_rows
from frailtyzoo.results.predict._frailties import Evidence, Frailty, Known, Quantiles, Shared
from frailtyzoo.results.predict._hazards import Hazards, Markov, SemiMarkov, Solver, cells_of, rises_of
from frailtyzoo.results.predict._occupancy import Paths
from frailtyzoo.results.predict._subjects import Subjects

HAZARDS = ("hazard", "log_hazard", "cumulative_hazard")
RISKS = ("survival", "cumulative_incidence", "state", "expected_events", "rate_while_alive")
# Each is the integral over time of another kind.
AREAS = {"restricted_mean": "survival", "time_in_states": "state"}


def labels_of(fit: FitState, kind: str) -> dict[str, list[str]]:
    """The column that a kind adds to a table, and its values; or an error if the fit has no such answer."""
    layout = fit.design.layout
    graph = layout.graph
    if kind in ("state", "time_in_states"):
        return {"state": list(graph.states)}
    if kind in ("expected_events", "rate_while_alive"):
        if not (repeating := _repeating(layout.recurring)):
            raise ValueError(f"No event recurs in {fit.model}. Use predict(kind='cumulative_incidence').")
        return {"event": [graph.names[k] for k in repeating]} if len(repeating) > 1 else {}
    if kind in ("survival", "restricted_mean"):
        layout.check_survival()
        return {}
    return {"event": graph.names} if layout.stacks or kind == "cumulative_incidence" else {}


def read_kind(fit: FitState, kind: str, kinds: tuple[str, ...]) -> dict[str, list[str]]:
    check_choice("kind", kind, kinds)
    return labels_of(fit, kind)


def _repeating(graph: Graph) -> list[int]:
    return [k for k in range(len(graph.moves)) if graph.repeats(k)]


def needs_grid(fit: FitState, kind: str) -> bool:
    """Whether an answer is summed over cells of time."""
    return (
        kind in AREAS
        or kind == "rate_while_alive"
        or fit.design.layout.stacks
        or (fit.design.clock == "gap" and kind == "expected_events")
    )


class Engine:
    """Answers on some draws, as (draw, row, time, label)."""

    def __init__(self, fit: FitState, parameters: Parameters) -> None:
        self.fit = fit
        self.parameters = parameters
        self.draws = count_draws(parameters)

    def chunks(self, rows: int, kind: str, times: int) -> list[slice]:
        cells = (400 if kind in (*AREAS, "rate_while_alive") else 100 * needs_grid(self.fit, kind)) * len(
            self.fit.design.graph.moves
        )
        return list(chunks(self.fit, rows, times * len(self.fit.design.graph.moves) + cells, max(self.draws, 8)))

    def answer(self, kind: str, subjects: Subjects, times: Array, log_ratios: Array | None = None) -> Array:
        if kind == "rate_while_alive":
            counts, alive = (
                self.answer(part, subjects, times, log_ratios) for part in ("expected_events", "restricted_mean")
            )
            return counts / np.maximum(alive, 1e-300)
        if kind in AREAS:
            return self._area(AREAS[kind], subjects, times, log_ratios)
        subjects = with_mean_entry(self.fit, subjects)
        group_of_row = self.alike(subjects)
        groups = [np.flatnonzero(group_of_row == group) for group in range(group_of_row.max() + 1)]
        pieces = [
            self._group(kind, subjects.take(rows), None if log_ratios is None else log_ratios[:, rows]).answer(
                kind, times
            )
            for rows in groups
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)[:, np.argsort(np.concatenate(groups))]

    def _area(self, kind: str, subjects: Subjects, times: Array, log_ratios: Array | None) -> Array:
        """From each row's start up to each of the times."""
        grid = np.union1d(self.grid(subjects, times[-1]), times)
        heights = self.answer(kind, subjects, grid, log_ratios)
        areas = integrate.cumulative_trapezoid(heights, grid, axis=2, initial=0)[:, :, np.searchsorted(grid, times)]
        before_start = np.minimum(subjects.since[:, None], times) - grid[0]
        return areas - before_start[:, :, None] * heights[:, :, :1]

    def grid(self, subjects: Subjects, end: float) -> Array:
        starts = np.unique(np.minimum(subjects.since, end))
        return np.union1d(time_grid(self.fit, starts[0], end), starts[:: len(starts) // 100 + 1])

    def alike(self, subjects: Subjects) -> Array:
        """Numbers the groups of subjects that are worked out together."""
        keys = [subjects.state, subjects.kin, *(codes < 0 for codes in subjects.rows[0].clusters)]
        if subjects.history is not None:
            keys += [z for coded in subjects.rows for z in coded.slopes]
        if self.fit.design.graph.restarts:
            keys += [subjects.since, subjects.origin, subjects.watched]
        columns = np.column_stack(keys)
        if (columns == columns[0]).all():
            return np.zeros(len(subjects), dtype=np.int64)
        return np.unique(columns, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _quantiles(self) -> Quantiles:
        law, ps = self.fit.frailty.unknown_law(self.parameters, self.fit.design.typical_rows(1))
        return Quantiles(law, ps, powers_of(self.fit, self.parameters))

    def _group(self, kind: str, subjects: Subjects, log_ratios: Array | None) -> "_Group":
        """With what is left unknown of its frailty.

        An estimate's hazards have E[U] of a cluster that it has seen, and its risks are averaged over the law that the
        cluster's rows leave.
        """
        fit, parameters = self.fit, self.parameters
        seen = [codes[0] >= 0 for codes in subjects.rows[0].clusters]
        plain_hazard = kind in HAZARDS and (kind != "cumulative_hazard" or len(subjects.rows) > 1)
        averaged = any(seen) and parameters is fit.point and not plain_hazard
        if all(seen):
            subjects = dataclasses.replace(subjects, as_studied=False, exposed=np.inf + subjects.exposed)
        if averaged and "effects_events" in parameters:
            evidence = of_fitted_clusters(parameters, subjects.rows[0].clusters[0], len(subjects.rows))
            path = subjects.path and subjects.path._replace(rows=tuple(map(without_clusters, subjects.path.rows)))
            subjects = dataclasses.replace(subjects, rows=tuple(map(without_clusters, subjects.rows)), path=path)
            return _Group(Hazards(fit, parameters, subjects, log_ratios), Shared(evidence, self._quantiles))

        spread = averaged and "effects_spread_0" in parameters
        hazards = Hazards(fit, parameters, subjects, log_ratios)
        if subjects.frailty == "none" or (all(seen) and not spread):
            return _Group(hazards, Known(self.draws, len(subjects)))
        sums = np.zeros((self.draws, *subjects.exposed.shape)) if subjects.as_studied else hazards.escaped()
        evidence = Evidence(np.zeros(subjects.exposed.shape), sums)
        if spread or not fit.design.shares_one_frailty:
            return _Group(hazards, normal_frailty(fit, parameters, subjects, evidence, spread))
        if (past := subjects.history) is not None and (kin := past.rows.clusters[0] == subjects.kin[0, 0]).any():
            evidence = with_rows(fit, parameters, evidence, past.take(np.flatnonzero(kin)))
        return _Group(hazards, Shared(evidence, self._quantiles))


class _Group:
    """Subjects who start in one state, and of whose frailties the same kind of thing is known."""

    def __init__(self, hazards: Hazards, frailty: Frailty) -> None:
        self._fit = hazards.fit
        self._subjects = hazards.subjects
        self._given = hazards
        self._unknown = frailty
        self._graph = self._fit.design.graph
        self._start = int(self._subjects.state[0])

    def answer(self, kind: str, times: Array) -> Array:
        graph = self._graph
        if kind in HAZARDS:
            return self._hazards(kind, times)
        if kind == "expected_events":
            recurring = self._fit.design.layout.recurring
            return self._counts(recurring, times)[..., _repeating(recurring)]
        if kind == "counts":
            return self._counts(graph, times)
        if kind == "cumulative_incidence":
            once = len(_repeating(graph)) < len(graph.moves)
            incidence = self._counts(graph, times) if once else np.empty(self._shape(times, len(graph.moves)))
            for k in _repeating(graph):
                incidence[..., k] = self._counts(graph.stopped_at(k), times)[..., k]
            return incidence
        if kind == "state":
            return self._paths(graph, times).occupancy
        hazards, frailty = self._parts(graph)
        exits = graph.exits(self._start)
        if frailty.common and exits and graph.final[graph.targets[exits]].all() and not graph.semi_markov:
            total = sum(hazards.between(k, self._subjects.since, times)[1] for k in exits)
            return np.exp(-frailty.marginal(np.asarray(total))[0])[..., None]
        return self._paths(graph, times, loops=False).occupancy[..., ~graph.final].sum(axis=3, keepdims=True)

    def _shape(self, times: Array, labels: int) -> tuple[int, ...]:
        return (*self._unknown.evidence.sums.shape[:2], len(times), labels)

    def _parts(self, graph: Graph) -> tuple[Hazards, Frailty]:
        if self._subjects.as_studied and self._unknown.varies and follows_study(self._fit, graph):
            return AsStudied(self._given, self._unknown, graph), Known(*self._unknown.evidence.sums.shape[:2])
        return self._given, self._unknown

    def _counts(self, graph: Graph, times: Array) -> Array:
        hazards, frailty = self._parts(graph)
        if not graph.exits(self._start) and not frailty.evidence.any:
            # With nothing to end the recurrences, they need the law's mean.
            frailty.check_mean()
        if len(graph.moves) > 1 or graph.semi_markov:
            return self._paths(graph, times, loops=True).counts
        cumulative = hazards.between(0, self._subjects.since, times)[1]
        if graph.moves[0].recurs:
            return (cumulative * frailty.marginal(0 * cumulative[:, :, :1])[1])[..., None]
        return -np.expm1(-frailty.marginal(cumulative)[0])[..., None]

    def _paths(self, graph: Graph, times: Array, loops: bool = False) -> Paths:
        """Without `loops`, the counts of recurrences that leave the other clocks running are not worked out."""
        solver, frailty = self._replenished(graph, times) or self._solver(graph, times, loops)
        return Paths(*self._averaged(solver, frailty, lambda paths, _: list(paths)))

    def _cohorts(self, grid: Array) -> list[tuple["_Group", slice, Array]]:
        """As `cohorts_of`; or none, where the subjects' own entry serves."""
        subjects = self._subjects
        if not (subjects.as_studied and self._unknown.varies and has_later_stays(self._graph)) or self._start:
            return []
        cohorts = cohorts_of(self._fit, subjects, grid)
        parameters, log_ratios = self._given.parameters, self._given.log_ratios
        return [
            (_Group(Hazards(self._fit, parameters, cohort, log_ratios), self._unknown), part, shares)
            for cohort, part, shares in cohorts
            if len(cohorts) > 1
        ]

    def _replenished(self, graph: Graph, times: Array) -> tuple[Solver, Frailty] | None:
        """The pooled cohorts' hazards, chained as Aalen and Johansen's estimate chains the observed ones."""
        if not self._subjects.as_studied:
            return None
        grid = np.union1d(cells_of(self._fit, self._subjects, times)[0], self._subjects.since.min())
        if not (cohorts := self._cohorts(grid)):
            return None
        pooled = np.zeros((2, *self._shape(grid, len(graph.moves))))
        for cohort, part, shares in cohorts:
            pooled[:, :, :, part] += shares[:, None] * np.array(flows_of(graph, cohort._paths(graph, grid[part], True)))
        rises = (pooled[0].clip(0) / pooled[1].clip(1e-300)).reshape(-1, *pooled.shape[3:])
        cells = [np.arange(len(grid))] * len(graph.moves)
        solver = Markov(graph, 0, cells, list(np.moveaxis(rises, 2, 0)), np.searchsorted(grid, times), False, {})
        return solver, Known(*pooled.shape[1:3])

    def _solver(self, graph: Graph, times: Array, loops: bool) -> tuple[Solver, Frailty]:
        hazards, frailty = self._parts(graph)
        since = self._subjects.since
        moves = range(len(graph.moves))
        if graph.semi_markov:
            return SemiMarkov(graph, hazards, times, list(moves)), frailty
        grid, at_jumps = (
            (times, False) if graph.one_stay and len(moves) == 1 else cells_of(self._fit, self._subjects, times)
        )
        on_gaps = [k for k in moves if graph.moves[k].recurs and graph.moves[k].restarts]
        draws, rows = frailty.evidence.sums.shape[:2]
        reached = graph.leaving(self._start) if graph.ends_at_once(self._start) else moves
        cells = [np.arange(len(grid) * (k in on_gaps and loops)) for k in moves]
        rises = [np.zeros((draws * rows, 0)) for _ in moves]
        for k in set(reached) - set(on_gaps):
            cells[k] = self._given.possible(k, grid)
            rises[k] = rises_of(hazards.between(k, since, grid[cells[k]])[1])
        if frailty.varies and frailty.common and graph.ends_at_once(self._start):
            # The exits share out the marginal hazard of leaving.
            total = np.zeros((draws * rows, len(grid)))
            for k in moves:
                total[:, cells[k]] += rises[k]
            marginal = rises_of(frailty.marginal(np.cumsum(total, axis=1).reshape(draws, rows, -1))[0])
            rises = [rises[k] * (marginal / total.clip(1e-300))[:, cells[k]] for k in moves]
            frailty = Known(draws, rows)
        renewing = {k: SemiMarkov(graph, self._given, np.append(since[0], grid), [k]) for k in on_gaps if loops}
        if isinstance(hazards, AsStudied):
            for k in list(renewing):
                rises[k] = hazards.renewed(k, renewing.pop(k), grid)
        return Markov(graph, self._start, cells, rises, np.searchsorted(grid, times), at_jumps, renewing), frailty

    def _averaged(self, solver: Solver, frailty: Frailty, read: Callable[[Paths, Array], list[Array]]) -> list[Array]:
        """The mean over the frailty of what is `read` from the paths and the multipliers, by (case, point, ...)."""
        batches = []
        for cases, (multipliers, weights) in frailty.batches(solver.width):
            paths = Paths(
                *(values.reshape(*weights.shape, *values.shape[1:]) for values in solver.paths(cases, multipliers))
            )
            batches.append([np.einsum("cp,cptl->ctl", weights, values) for values in read(paths, multipliers)])
        shape = frailty.evidence.sums.shape[:2]
        return [np.concatenate(parts).reshape(*shape, *parts[0].shape[1:]) for parts in zip(*batches, strict=True)]

    def _hazards(self, kind: str, times: Array) -> Array:
        """On each transition's own clock. A marginal hazard has the mean multiplier of those who are at risk."""
        graph = self._graph
        single = graph.one_stay and len(graph.moves) == 1
        if self._unknown.varies and graph.restarts and not graph.one_stay:
            raise ValueError(
                "On a restarted clock, a marginal hazard depends on when the clock was restarted. Ask for "
                "frailty='none' or 'cluster', or for kind='state' or 'cumulative_incidence'."
            )
        hazards, frailty = self._parts(graph)
        since = self._subjects.since
        summed = kind == "cumulative_hazard" and frailty.varies and not single
        grid = cells_of(self._fit, self._subjects, times)[0] if summed else times
        curves = []
        for k, move in enumerate(graph.moves):
            from_zero = move.restarts and (
                move.source != 0 or self._start != 0 or self._fit.design.layout.clock_starts_at_entry
            )
            before, log_hazard, after = hazards.on_own_clock(k, since[:, None] * (not from_zero), grid)
            curves.append((log_hazard, np.maximum(after - before, 0.0)))
        log_hazard, cumulative = (np.stack(values, axis=3) for values in zip(*curves, strict=True))

        if frailty.varies and frailty.common and graph.one_stay:
            total = cumulative.sum(axis=3)
            marginal, means = (values[..., None] for values in frailty.marginal(total))
            if single:
                cumulative = marginal
            over_cells = np.diff(marginal, axis=2, prepend=0.0) / np.diff(total, prepend=0.0).clip(1e-300)[..., None]
        elif frailty.varies:
            means = self._mean_multipliers(grid)
            over_cells = (means + np.concatenate([means[:, :, :1], means[:, :, :-1]], axis=2)) / 2
        if summed:
            cumulative = np.cumsum(over_cells * np.diff(cumulative, axis=2, prepend=0.0), axis=2)
        if kind == "cumulative_hazard":
            return cumulative[:, :, np.searchsorted(grid, times)] if summed else cumulative
        with np.errstate(divide="ignore", over="ignore"):
            log_hazard = log_hazard + np.log(means) if frailty.varies else log_hazard
            return log_hazard if kind == "log_hazard" else np.exp(log_hazard)

    def _mean_multipliers(self, times: Array) -> Array:
        graph = self._graph

        def at_risk(paths: Paths, multipliers: Array) -> list[Array]:
            # A state that nobody has reached yet is first entered in proportion to the frailty.
            chance = paths.occupancy[..., graph.sources] + 1e-200 * multipliers[:, :, None, :1]
            return [chance, chance * multipliers[:, :, None], paths.occupancy[..., ~graph.final]]

        grid = times
        if self._subjects.as_studied:
            grid = np.union1d(cells_of(self._fit, self._subjects, times)[0], self._subjects.since.min())
        pooled = np.zeros((2, *self._shape(grid, len(graph.moves))))
        for cohort, part, shares in self._cohorts(grid) or [(self, slice(None), np.ones(len(grid)))]:
            *sums, alive = self._averaged(*cohort._solver(graph, grid[part], loops=False), at_risk)
            pooled[:, :, :, part] += shares[:, None] * np.array(sums) / alive.sum(axis=3, keepdims=True).clip(1e-100)
        return (pooled[1] / pooled[0])[:, :, np.searchsorted(grid, times)]


def summary_of(fit: FitState, draws: Array, estimate: Array | None, level: Level) -> Array:
    """(..., time, label, 4), from (draw, ..., time, label). A band runs along the times."""
    along = None if estimate is None else estimate.swapaxes(-1, -2)
    return summarise(draws.swapaxes(-1, -2), along, level, fit).swapaxes(-2, -3)


def by_rows(
    fit: FitState,
    answer: Callable[[Engine, slice], Array],
    rows: int,
    size: tuple[str, int],
    level: Level,
    most: int | None = None,
) -> Array:
    """The summary of an answer, a few rows at a time. `size` is its kind and its number of times."""
    drawn = Engine(fit, thinned(fit, most))
    exact = None if fit.point is None else Engine(fit, fit.point)
    tables = [
        summary_of(fit, answer(drawn, chunk), None if exact is None else answer(exact, chunk)[0], level)
        for chunk in drawn.chunks(rows, *size)
    ]
    return np.concatenate(tables)


def summarised_curves(
    fit: FitState, subjects: Subjects, times: Array, kind: str, level: Level, most: int | None = None
) -> Array:
    """(row, time, label, 4)."""
    distinct, inverse = subjects.distinct()

    def answer(engine: Engine, chunk: slice) -> Array:
        return engine.answer(kind, distinct.take(chunk), times)

    return by_rows(fit, answer, len(distinct), (kind, len(times)), level, most)[inverse]
