"""The one way from a fit of several transitions to absolute risks: `Paths` given the frailty, averaged over it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._stacking import transitions_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.outcome._transitions import final_states
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.laws._law import FittedLaw
from frailtyzoo.laws.integrals._nodes import Known, Mixing, Normal, Shared
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._cohorts import Cohort, layout_of
from frailtyzoo.results.predict._curves import (
    conditional,
    from_starts,
    met_before_entry,
    met_between,
    time_grid,
    without_clusters,
)
from frailtyzoo.results.predict._occupancy import Cells, Gaps, Paths

# Beyond so many jumps of Cox's baseline, neighbours share a cell.
_MOST_JUMPS = 500
_RENEWAL_STEPS = 255
# Numbers in one array of (case, point, cell), which then stays in the processor's cache.
_BATCH = 60_000


def grid_of(state: FitState, since: float, times: Array) -> tuple[Array, bool]:
    """The ends of the cells from `since` through all the times, and whether each jump has a cell of its own."""
    end = max(times.max(), since)
    jumps = np.unique(state.hazard.jump_times())
    inside = jumps[(jumps > since) & (jumps <= end)]
    if not len(jumps):
        inner = time_grid(state, since, end, 100) if end > since else inside
    else:
        inner = inside[:: len(inside) // (_MOST_JUMPS + 1) + 1]
    if len(jumps) and any(move.restarts for move in layout_of(state).moves):
        inner = np.append(inner, np.linspace(since, end, 60))
    grid = np.unique(np.concatenate([[since], inner, times]))
    return grid[grid >= since], bool(len(jumps)) and len(inside) <= _MOST_JUMPS


class Risks:
    """A cohort's hazards are those of its first subject times exp(`log_ratios`), which is (draw, row, transition)."""

    def __init__(self, state: FitState, parameters: Parameters) -> None:
        self.state = state
        self.parameters = parameters
        self.layout = layout_of(state)
        self.draws = count_draws(parameters)
        self.powers = parameters.get("frailty_power", np.ones((self.draws, len(self.layout.moves))))

    def log_ratios(self, cohort: Cohort, rows: Array | slice = slice(None)) -> Array:
        """With each known cluster's frailty. Hazards are proportional, so one time gives the ratio."""
        found = []
        for k, every in enumerate(cohort.rows):
            own = every.take(rows)
            end = self.state.follow.last_exit[every.stratum[:1], None]
            reference, totals = (
                conditional(self.state, self.parameters, without_clusters(part), end)[1][:, :, 0].clip(1e-300)
                for part in (every.take(slice(1)), own)
            )
            found.append(np.log(totals / reference) + self.powers[:, k, None] * known_log_frailty(self.parameters, own))
        return np.stack(found, axis=2)

    def _reference(self, cohort: Cohort, k: int, since: float, times: Array) -> tuple[Array, Array]:
        """(draw, time): the log hazard, and the hazard met from `since` on the transition's own clock."""
        row = without_clusters(cohort.rows[k].take(slice(1)))
        # Cox's baseline is zero until somebody has reached its state.
        stepped = self.layout.moves[k].source and len(self.state.hazard.jump_times())
        floor = self.state.follow.first_entry[row.stratum[0]] if stepped else 0.0
        start = np.full((1, 1), max(since, floor))
        before, log_hazard, after = from_starts(self.state, self.parameters, row, start, np.maximum(times, floor))
        return log_hazard[:, 0], np.maximum(after - before, 0.0)[:, 0]

    def _met(self, cohort: Cohort, k: int, since: float, times: Array) -> Array:
        """The same in calendar time, with no restart between."""
        origin = cohort.start.origin * self.layout.moves[k].restarts
        return self._reference(cohort, k, max(since - origin, 0.0), times - origin)[1]

    def _cells(self, cohort: Cohort, times: Array, counts: bool) -> Cells:
        start = cohort.start
        grid, jumps = grid_of(self.state, start.since, times)
        asked = np.searchsorted(grid, times).clip(max=len(grid) - 1)
        require_memory(6.0 * self.draws * len(grid) * len(cohort.rows), "These risks", "Ask for fewer times.")
        cumulative = np.stack([self._met(cohort, k, start.since, grid) for k in range(len(cohort.rows))], axis=1)
        since_entry = {}
        gaps = {}
        for k, move in enumerate(self.layout.moves):
            if move.restarts and move.recurs and counts:
                gaps[k] = self._gaps(cohort, k, grid)
            elif move.restarts and not move.recurs and start.state != move.source:
                require_memory(8.0 * self.draws * (asked + 1).sum(), "These risks", "Ask for fewer times.")
                arrivals = grid if jumps else grid - np.diff(grid, prepend=grid[0]) / 2
                stays = np.concatenate([grid[last] - arrivals[: last + 1] for last in asked])
                since_entry[k] = np.split(self._reference(cohort, k, 0.0, stays)[1], np.cumsum(asked + 1)[:-1], axis=1)
        return Cells(
            self.layout, start.state, np.maximum.accumulate(cumulative, axis=2), asked, jumps, since_entry, gaps
        )

    def _gaps(self, cohort: Cohort, k: int, grid: Array) -> Gaps:
        """Recurrences that were not watched are renewed from the entry."""
        start = cohort.start
        begin = start.since if start.watched else start.origin
        steps = np.linspace(0, max(grid[-1] - begin, 1e-300), _RENEWAL_STEPS + 1)
        first = self._met(cohort, k, begin, begin + steps)
        return Gaps(first, self._reference(cohort, k, 0.0, steps)[1], (grid - begin) / steps[1])

    @cached_property
    def _shared(self) -> Shared:
        law = cast(FittedLaw, self.state.frailty).law
        return Shared(law, law.stacked(self.parameters), self.powers)

    def _mixing(self, cohort: Cohort) -> Mixing:
        unknown = [g for g, codes in enumerate(cohort.rows[0].clusters) if codes[0] < 0]
        if cohort.frailty == "none" or not unknown:
            return Known()
        # Frailties without a covariance are one shared law.
        if "covariance_0" not in self.parameters:
            return self._shared
        loadings = {g: np.array([own.slopes[g][0] for own in cohort.rows]) for g in unknown}
        covariance = np.sum([z @ self.parameters[f"covariance_{g}"] @ z.T for g, z in loadings.items()], axis=0)
        return Normal(covariance * self.powers[:, None] * self.powers[:, :, None])

    def _from_history(self, past: SurvivalData) -> tuple[Array, Array]:
        """Its events by transition, and its cumulative hazards as (draw, transition)."""
        met = met_between(self.state, self.parameters, past.rows, past.start, past.stop)
        transition = transitions_of(past)
        if self.state.left_truncation:
            first = individuals_of(past).first
            met[:, first] += met_before_entry(self.state, self.parameters, past.rows.take(first), past.start[first])
        by_transition = np.eye(len(self.layout.moves))[transition] * past.weight[:, None]
        return past.event @ by_transition, met @ by_transition

    def _survived(self, cohort: Cohort) -> Array:
        """(draw, transition): the reference hazard that is known to have been escaped before the curve starts."""
        start = cohort.start
        met = np.zeros((self.draws, len(cohort.rows)))
        for k, move in enumerate(self.layout.moves):
            if start.quiet < start.since and move.source == start.state and (start.watched or not move.recurs):
                # Under left truncation, each hazard has its own beginning.
                begins = self.state.follow.law_holds_at(np.array([start.origin]), cohort.rows[k].stratum[:1])[0]
                met[:, k] = self._met(cohort, k, max(start.quiet, begins), np.array([start.since]))[:, 0]
        return met

    def _averaged(
        self, cohort: Cohort, log_ratios: Array, cells: Cells, answers: Callable[[Paths, Array], list[Array]]
    ) -> Array:
        """(draw, row, time, answer). `answers` gets the paths and the frailty's multipliers."""
        mixing = self._mixing(cohort)
        survived = self._survived(cohort)
        events = np.zeros(len(cohort.rows))
        sums = np.zeros(survived.shape)
        if cohort.history is not None:
            events, sums = self._from_history(cohort.history)
        if cohort.cluster is not None:
            fitted = (self.parameters[f"effects_{name}"][0, cohort.cluster] for name in ("events", "exposure"))
            events, sums[0] = (np.pad(values, (0, len(events) - len(values))) for values in fitted)
            survived[:] = 0.0
        ratios = np.exp(log_ratios.clip(-200, 200)).reshape(-1, len(events))
        draws = np.repeat(np.arange(self.draws), log_ratios.shape[1])
        size = max(_BATCH // (mixing.size * max(cells.cumulative.shape[2], 60)), 1)
        found = []
        for first in range(0, len(draws), size):
            own = slice(first, first + size)
            draw = draws[own]
            points = mixing.points(draw, events, sums[draw] + survived[draw] * ratios[own])
            frailties = np.exp(points.log_multipliers.clip(-100, 100))
            paths = Paths(cells, draw, frailties * ratios[own, None])
            found.append(np.einsum("cp,acpt->cta", points.weights, np.array(answers(paths, frailties))))
        return np.concatenate(found).reshape(*log_ratios.shape[:2], *found[0].shape[1:])

    def _in_fitted_clusters(self, cohort: Cohort) -> list[Cohort]:
        """Each subject alone, where an estimate's risks are averaged over the law of a fitted cluster's frailty."""
        if "effects_events" not in self.parameters or cohort.frailty != "cluster" or cohort.rows[0].clusters[0][0] < 0:
            return []
        new = dataclasses.replace(cohort, rows=tuple(map(without_clusters, cohort.rows)))
        return [
            dataclasses.replace(new.take(slice(row, row + 1)), cluster=int(code))
            for row, code in enumerate(cohort.rows[0].clusters[0])
        ]

    def of_kind(self, kind: str, cohort: Cohort, times: Array, log_ratios: Array | None = None) -> Array:
        """(draw, row, time, label), for the kinds of `labels_of_kind`."""
        if log_ratios is None and not kind.endswith("hazard") and (members := self._in_fitted_clusters(cohort)):
            return np.concatenate([self.of_kind(kind, member, times) for member in members], axis=1)
        log_ratios = self.log_ratios(cohort) if log_ratios is None else log_ratios
        if kind.endswith("hazard"):
            return self._hazards(kind, cohort, times, log_ratios)
        if kind == "restricted_mean":
            return self._time_alive(cohort, times, log_ratios)
        moves = range(len(self.layout.moves))
        states = range(len(self.layout.states))
        living = [state for state in states if state not in final_states(self.layout)]

        def answers(paths: Paths, _: Array) -> list[Array]:
            if kind == "survival":
                return [np.sum([paths.occupancy(state) for state in living], axis=0)]
            if kind == "state":
                return [paths.occupancy(state) for state in states]
            if kind == "expected_events":
                return [paths.count(k) for k in moves if self.layout.moves[k].recurs]
            return [paths.count(k) if kind == "counts" else paths.incidence(k) for k in moves]

        cells = self._cells(cohort, times, counts=kind in ("expected_events", "counts"))
        return self._averaged(cohort, log_ratios, cells, answers)

    def survival_curve(
        self, cohort: Cohort, times: Array, log_ratios: Array | None = None
    ) -> tuple[Array, Array, bool]:
        """A grid through these times, survival on it as (draw, row, time), and whether that is flat between them."""
        grid, jumps = grid_of(self.state, cohort.start.since, times)
        flat = jumps and not any(move.restarts and move.source for move in self.layout.moves)
        if not flat and len(grid) > 150:
            grid = np.union1d(grid[:: len(grid) // 100], times[times >= grid[0]])
        return grid, self.of_kind("survival", cohort, grid, log_ratios)[..., 0], flat

    def _time_alive(self, cohort: Cohort, times: Array, log_ratios: Array) -> Array:
        grid, survival, flat = self.survival_curve(cohort, times, log_ratios)
        heights = survival[:, :, :-1] if flat else (survival[:, :, :-1] + survival[:, :, 1:]) / 2
        areas = np.pad(np.cumsum(heights * np.diff(grid), axis=2), ((0, 0), (0, 0), (1, 0)))
        return areas[:, :, np.searchsorted(grid, times), None]

    def _hazards(self, kind: str, cohort: Cohort, times: Array, log_ratios: Array) -> Array:
        """On each transition's own clock. A marginal hazard has the mean multiplier of those who are at risk."""
        moves = self.layout.moves
        since = cohort.start.since
        grid = times
        factors = np.exp(log_ratios.clip(-200, 200))[:, :, None]
        if self._mixing(cohort).size > 1:
            if any(move.restarts for move in moves):
                raise ValueError(
                    "On a restarted clock, a marginal hazard depends on when the clock was restarted. Ask for "
                    "frailty='none' or 'cluster', or for kind='state' or 'cumulative_incidence'."
                )
            grid = grid_of(self.state, since, times)[0]

            def answers(paths: Paths, frailties: Array) -> list[Array]:
                # A state that nobody has reached yet is first entered in proportion to the frailty.
                at_risk = [paths.occupancy(move.source) + 1e-200 * frailties[:, :, :1] for move in moves]
                return at_risk + [own * frailties[:, :, k, None] for k, own in enumerate(at_risk)]

            found = self._averaged(cohort, log_ratios, self._cells(cohort, grid, counts=False), answers)
            factors = factors * found[..., len(moves) :] / found[..., : len(moves)]
        curves = [self._reference(cohort, k, since * (not move.restarts), grid) for k, move in enumerate(moves)]
        log_hazard, cumulative = (np.stack(own, axis=2)[:, None] for own in zip(*curves, strict=True))
        asked = np.searchsorted(grid, times)
        if kind == "cumulative_hazard":
            means = (factors + np.concatenate([factors[:, :, :1], factors[:, :, :-1]], axis=2)) / 2
            return np.cumsum(means * np.diff(cumulative, axis=2, prepend=0.0), axis=2)[:, :, asked]
        with np.errstate(divide="ignore", over="ignore"):
            log_hazard = (log_hazard + np.log(factors))[:, :, asked]
            return log_hazard if kind == "log_hazard" else np.exp(log_hazard)


def labels_of_kind(state: FitState, kind: str) -> dict[str, list[str]]:
    """The column that a kind adds to a table, and its values."""
    layout = layout_of(state)
    names = [move.name for move in layout.moves]
    if kind == "expected_events" and not any(move.recurs for move in layout.moves):
        raise ValueError(f"No event recurs in {state.model}. Use predict(kind='cumulative_incidence').")
    if kind == "state":
        return {"state": list(layout.states)}
    if kind in ("cumulative_incidence", "counts") or kind.endswith("hazard"):
        return {"event": names}
    return {}
