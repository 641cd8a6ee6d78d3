"""The hazards that subjects meet along each transition, and their paths through a graph given the frailty."""

from abc import ABC, abstractmethod

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.predict._cumulative import from_starts, time_grid
from frailtyzoo.results.predict._occupancy import Paths, entries_of, markov_paths, one_stay, renewals
from frailtyzoo.results.predict._subjects import Subjects

# Beyond so many jumps of Cox's baseline, neighbours share a cell.
_MOST_JUMPS = 1000
# A time is reached by the renewal equation in at most so many steps, and unless it is early, in at least half as many.
_STEPS = 256
# In steps: where the first ones are cut finer, for stays that are much shorter than a step.
_FINER = np.geomspace(1e-4, 8, 48)


class Hazards:
    """With a multiplier of 1 for what is not known of the frailty, times exp(`log_ratios`) if there are any."""

    def __init__(self, fit: FitState, parameters: Parameters, subjects: Subjects, log_ratios: Array | None) -> None:
        self.fit = fit
        self.parameters = parameters
        self.subjects = subjects
        self.log_ratios = log_ratios

    def on_own_clock(self, k: int, starts: Array, times: Array) -> tuple[Array, Array, Array]:
        """As `from_starts`."""
        if self.subjects.path is not None:
            return self._along_path(k, starts, times)
        at_starts, log_hazard, cumulative = from_starts(self.fit, self.parameters, self.subjects.rows[k], starts, times)
        if self.log_ratios is None:
            return at_starts, log_hazard, cumulative
        log_ratio = self.log_ratios[:, :, k, None]
        return at_starts * np.exp(log_ratio), log_hazard + log_ratio, cumulative * np.exp(log_ratio)

    def _along_path(self, k: int, starts: Array, times: Array) -> tuple[Array, Array, Array]:
        assert self.subjects.path is not None
        changes, rows = self.subjects.path
        opens = np.append(0.0, changes[1:])[:, None]
        closes = np.append(changes[1:], np.inf)[:, None]
        starts = np.hstack([opens, np.clip(starts, opens, closes)])
        at_starts, log_hazard, cumulative = from_starts(
            self.fit, self.parameters, rows[k], starts, times.clip(opens, closes)
        )
        current = np.maximum(np.searchsorted(changes, times.ravel()) - 1, 0)
        return (
            np.sum(at_starts[:, :, 1:] - at_starts[:, :, :1], axis=1, keepdims=True),
            log_hazard[:, None, current, np.arange(times.size)],
            np.sum(cumulative - at_starts[:, :, :1], axis=1, keepdims=True),
        )

    def zero(self, k: int) -> Array:
        """(row, 1): the calendar time at which the transition's clock read zero, in the first stay."""
        return self.subjects.origin[:, None] * self.fit.design.graph.moves[k].restarts

    def between(self, k: int, begin: Array, times: Array) -> tuple[Array, Array]:
        """The log hazard at calendar `times`, and the cumulative hazard from each row's `begin`, in the first stay."""
        zero = self.zero(k)
        before, log_hazard, after = self.on_own_clock(k, (begin[:, None] - zero).clip(0), (times - zero).clip(0))
        return log_hazard, np.maximum(after - before, 0.0)

    def possible(self, k: int, grid: Array) -> Array:
        """The cells in which a transition has any hazard. Under Cox's baseline they are few."""
        if not len(self.fit.hazard.jump_times()):
            return np.arange(len(grid))
        centre = Hazards(self.fit, self.fit.point or thinned(self.fit, 1), self.subjects, None)
        return np.flatnonzero(rises_of(centre.between(k, self.subjects.since, grid)[1]).any(axis=0))

    def escaped(self) -> Array:
        """(draw, row, transition): the cumulative hazard that the subjects are known to have come through."""
        subjects = self.subjects
        sums = np.zeros((len(self.parameters["coef"]), *subjects.exposed.shape))
        for k in np.flatnonzero((subjects.exposed < subjects.since[:, None]).any(axis=0)).tolist():
            ends = np.column_stack([subjects.exposed[:, k], subjects.since]) - self.zero(k)
            at_ends = self.on_own_clock(k, ends.clip(0), np.zeros(0))[0]
            sums[:, :, k] = np.maximum(at_ends[:, :, 1] - at_ends[:, :, 0], 0.0)
        return sums


def rises_of(cumulative: Array) -> Array:
    """(case, cell), from a cumulative hazard as (draw, row, time)."""
    rises = np.diff(cumulative.clip(max=1e100), prepend=0.0)
    return np.maximum(rises, 0.0, out=rises).reshape(rises.shape[0] * rises.shape[1], rises.shape[2])


def _lanes(rises: Array, multipliers: Array) -> Array:
    """(lane, cell, transition), from the multipliers of each case and point."""
    return (rises[:, None] * multipliers[:, :, None]).reshape(-1, *rises.shape[1:])


def cells_of(fit: FitState, subjects: Subjects, times: Array) -> tuple[Array, bool]:
    """The ends of cells from the subjects' start through all the times, and whether each jump has its own.

    They are the fit's own cells, cut at the times, so that an answer does not depend on what else is asked.
    """
    begin = subjects.since.min()
    changes = np.zeros(0) if subjects.path is None else subjects.path.changes
    first = min(fit.follow.first_entry.min(), begin)
    horizon = max(fit.horizon, first * (1 + 1e-6))
    jumps = np.unique(fit.hazard.jump_times())
    inner = jumps[:: len(jumps) // (_MOST_JUMPS + 1) + 1] if len(jumps) else time_grid(fit, first, horizon, 160)
    # Beyond follow-up every hazard is smooth.
    last = fit.follow.last_exit.min() if len(jumps) else horizon
    beyond = last * 1.02 ** np.arange(np.log(max(times.max() / last, 1.0)) / np.log(1.02)) if last else inner
    grid = np.unique(np.concatenate([inner, beyond, times, changes]))
    return grid[(grid <= times.max()) & ((grid >= begin) | np.isin(grid, times))], 0 < len(jumps) <= _MOST_JUMPS


class Solver(ABC):
    """Paths at some times. `width` is about how many numbers it holds for a lane."""

    width: int

    @abstractmethod
    def paths(self, cases: slice, multipliers: Array) -> Paths:
        """(lane, time, ...), from `multipliers` as (case, point, transition)."""


class Markov(Solver):
    """Each transition has `rises`, as (case, cell), in its own `cells`.

    The `loops` are recurrences on a gap clock of their own, whose increments are those of their renewal function.
    """

    def __init__(
        self,
        graph: Graph,
        start: int,
        cells: list[Array],
        rises: list[Array],
        asked: Array,
        at_jumps: bool,
        loops: dict[int, "SemiMarkov"],
    ) -> None:
        self._start = np.eye(len(graph.states))[start]
        self._entries = entries_of(graph, cells, asked[-1] + 1)
        self._rises = rises
        self._asked = asked
        self._at_jumps = at_jumps
        self._loops = loops
        self.width = len(asked) * (len(graph.states) + len(rises)) + sum(loop.width for loop in loops.values()) + 50

    def paths(self, cases: slice, multipliers: Array) -> Paths:
        multipliers = np.broadcast_to(multipliers, (*multipliers.shape[:2], len(self._rises)))
        rises = [values[cases, None] for values in self._rises]
        if self._loops:
            # Each point then has increments of its own.
            rises = [values * multipliers[:, :, k, None] for k, values in enumerate(rises)]
            for k, loop in self._loops.items():
                rises[k] = loop.increments(k, cases, multipliers).reshape(*multipliers.shape[:2], -1)
            multipliers = np.ones(multipliers.shape)
        return markov_paths(self._start, np.dstack(rises), multipliers, self._entries, self._asked, self._at_jumps)


class SemiMarkov(Solver):
    """For subjects who start alike. Only the transitions `used` are possible."""

    def __init__(self, graph: Graph, hazards: Hazards, times: Array, used: list[int]) -> None:
        subjects = hazards.subjects
        self._graph = graph
        self._start = int(subjects.state[0])
        # Recurrences that were not watched are renewed from the entry.
        begin = float(subjects.since[0] if subjects.watched[0] else subjects.origin[0])
        self._times = np.maximum(times, subjects.since[0])
        # Each time is solved on the shortest span that holds it, so that it does not depend on the others.
        landmarks = hazards.fit.landmarks
        shortest = 8 * landmarks[landmarks > 0][: len(landmarks) // 4 + 1].max(initial=1e-3 * hazards.fit.horizon)
        self._spans = shortest * 2 ** np.ceil(np.log2(np.maximum((self._times - begin) / shortest, 1.0)))
        self._lattices = {
            span: _Lattice(graph, hazards, begin, span / _STEPS, self._times[self._spans == span], used)
            for span in np.unique(self._spans)
        }
        self.width = max(lattice.width for lattice in self._lattices.values()) + len(times) * len(graph.moves)

    def paths(self, cases: slice, multipliers: Array) -> Paths:
        multipliers = np.broadcast_to(multipliers, (*multipliers.shape[:2], len(self._graph.moves)))
        counts = np.concatenate([lattice.counts(cases, multipliers) for lattice in self._lattices.values()], axis=1)
        occupancy = np.eye(len(self._graph.states))[self._start] + counts @ self._graph.changes
        return Paths(occupancy.clip(0), counts)

    def increments(self, k: int, cases: slice, multipliers: Array) -> Array:
        """(lane, cell): of one transition's count, where the first time is the curve's start."""
        return np.diff(self.paths(cases, multipliers).counts[:, :, k], axis=1).clip(0)


class _Lattice:
    """The renewal equation on even steps from `begin`."""

    def __init__(
        self, graph: Graph, hazards: Hazards, begin: float, step: float, times: Array, used: list[int]
    ) -> None:
        subjects = hazards.subjects
        self._graph = graph
        self._places = (times - begin) / step
        nodes = np.arange(int(self._places.max()) + 3)
        lags = np.union1d(nodes[1:], np.append(_FINER[len(nodes) > _FINER], len(nodes)))
        self._widths = np.diff(lags, prepend=0.0)[:, None]
        self._step_opens = np.searchsorted(lags, nodes, side="right")
        grid = np.union1d(begin + step * np.append(0.0, lags), times)
        self._at_nodes = np.searchsorted(grid, begin + step * nodes)
        self._at_times = np.searchsorted(grid, times)

        self._first_exits = [k for k in used if graph.moves[k].source == subjects.state[0]]
        starts = np.full(len(subjects), begin)
        self._first = np.dstack([rises_of(hazards.between(k, starts, grid)[1]) for k in self._first_exits])
        self._later = []
        for state in np.intersect1d(graph.sources[used], graph.targets[used]):
            exits = [k for k in used if graph.moves[k].source == state]
            curves = [hazards.on_own_clock(k, np.zeros((len(subjects), 1)), step * lags) for k in exits]
            self._later.append((exits, np.dstack([rises_of(after - before) for before, _, after in curves])))
        self.width = 2 * len(grid) * len(graph.moves)

    def counts(self, cases: slice, multipliers: Array) -> Array:
        lanes = multipliers[:, :, 0].size
        first = np.zeros((lanes, self._first.shape[1], len(self._graph.moves)))
        first[:, :, self._first_exits] = one_stay(_lanes(self._first[cases], multipliers[:, :, self._first_exits]))[0]
        means = np.zeros((lanes, len(self._at_nodes), len(self._graph.moves)))
        for exits, rises in self._later:
            by_cell = one_stay(_lanes(rises[cases], multipliers[:, :, exits]))[1]
            means[:, :, exits] = np.add.reduceat(by_cell * self._widths, self._step_opens, axis=1)
        later = renewals(self._graph, first[:, self._at_nodes], means)
        below = self._places.astype(int)
        share = (self._places - below)[:, None]
        # Between the steps, a parabola through three of them.
        low, middle, high = (later[:, below + step] for step in range(3))
        between = low + share * (middle - low) + share * (share - 1) / 2 * (high - 2 * middle + low)
        return first[:, self._at_times] + between.clip(low, middle)
