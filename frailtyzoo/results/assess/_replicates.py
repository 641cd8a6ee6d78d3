"""New outcomes for the fitted rows, under the observed censoring."""

import dataclasses
import itertools

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo.data._individuals import Individuals, individuals_of
from frailtyzoo.data._periods import Periods
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.results.assess._recording import recording_of

# Beyond so many, a simulated row stands for several of those that whole weights count.
_MOST_COPIES = 50_000


def copies(periods: Periods) -> tuple[Periods, Individuals]:
    """Whole weights as repeated individuals, each to get its own outcome."""
    data = periods.data
    individuals = individuals_of(data)
    count = data.weight[individuals.first][np.unique(individuals.code, return_inverse=True)[1]]
    if not data.weighted or (count != np.round(data.weight)).any():
        return periods, individuals
    count = np.ceil(count * min(_MOST_COPIES / count.sum(), 1.0)).astype(np.int64)
    source = np.repeat(np.arange(len(data)), count)
    turn = np.arange(len(source)) - (np.cumsum(count) - count)[source]
    code = np.unique(individuals.code[source] * count.max() + turn, return_inverse=True)[1]
    repeated = periods.take(source)
    rows = dataclasses.replace(repeated.data, weight=(data.weight / count)[source])
    return dataclasses.replace(repeated, data=rows), Individuals(code, np.lexsort((rows.stop + rows.origin, code)))


def _next_event(grid: Array, cumulative: Array, curve: Array, since: Array, rng: np.random.Generator) -> Array:
    """Invert the cumulative hazards numbered `curve`, from the times `since`; inf if the grid ends first."""
    cell = np.clip(np.searchsorted(grid, since, side="right") - 1, 0, len(grid) - 2)
    low = cumulative[curve, cell]
    high = cumulative[curve, cell + 1]
    target = low + (high - low) * (since - grid[cell]) / np.diff(grid)[cell] + rng.exponential(size=len(curve))
    below = cell
    above = np.full(len(curve), len(grid) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        passed = cumulative[curve, middle] >= target
        below = np.where(passed, below, middle)
        above = np.where(passed, middle, above)
    low = cumulative[curve, below]
    high = cumulative[curve, above]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        time = grid[below] + (grid[above] - grid[below]) * (target - low) / (high - low)
    return np.where(high >= target, np.maximum(time, since * (1 + 1e-7) + 1e-12 * grid[1]), np.inf)


def _censoring(data: SurvivalData, individuals: Individuals, rng: np.random.Generator) -> Array:
    """Each individual's censoring time. One who had the event gets it from the censoring law beyond that event.

    After delayed entry, that law is on the time since entry if the observed censoring is more alike there.
    """
    last = individuals.last
    entry = (data.start + data.origin)[individuals.first]
    leaving = (data.stop + data.origin)[last]
    censored = data.event[last] == 0
    by_duration = censored.sum() > 1 and (leaving - entry)[censored].std() < leaving[censored].std()
    zero = entry * by_duration
    ends = (data.midpoints + data.origin)[last] - zero
    censoring = ProductLimit(entry - zero, ends, 1 - data.event[last], data.weight[last])
    times, shares = censoring.times, censoring.shares
    uncensored = np.append(0.0, np.cumsum(-np.log1p(-np.minimum(shares, 1 - 1e-12))))
    target = uncensored[np.searchsorted(times, ends)] + rng.exponential(size=len(ends))
    later = zero + np.append(times, (leaving - zero).max())[np.searchsorted(uncensored[1:], target)]
    return np.where(censored, leaving, np.clip(later, leaving, leaving.max()))


class Walk:
    """Takes each individual through the graph for as long as it was watched: to a final state, or to the end."""

    def __init__(self, graph: Graph, periods: Periods, individuals: Individuals, grid: Array) -> None:
        self._graph = graph
        self._periods = periods
        self._individuals = individuals
        self._grid = grid
        self._recording = recording_of(periods.data, individuals)
        self._following = np.full(len(periods.data), -1)
        self._following[individuals.order[:-1]] = individuals.order[1:]
        self._following[individuals.last] = -1
        # One kind of event is recorded on its own clock, and several in calendar time.
        self._on_own_clock = periods.data.design.clock == "gap"

    def _next_move(
        self, cumulative: list[Array], row: Array, state: Array, now: Array, restarted: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Which transition comes first, and when."""
        times = np.full((len(cumulative), len(row)), np.inf)
        for k, move in enumerate(self._graph.moves):
            at_risk = state == move.source
            zero = restarted[at_risk] * move.restarts
            times[k, at_risk] = zero + _next_event(self._grid, cumulative[k], row[at_risk], now[at_risk] - zero, rng)
        return times.argmin(axis=0), times.min(axis=0)

    def replicate(self, cumulative: list[Array], rng: np.random.Generator) -> Periods:
        """`cumulative` has (period, time) for each transition: its cumulative hazard on the grid, with its frailty."""
        data = self._periods.data
        graph = self._graph
        following = self._following
        opens = data.start + data.origin
        closes = data.stop + data.origin
        if graph.final[graph.targets].any() and not self._recording.one_visit:
            closes[self._individuals.last] = _censoring(data, self._individuals, rng)
        # After a break that followed an observed recurrence, the clock restarts as it did in the data.
        resumes = (self._periods.restarted[following] == opens[following]) & (opens[following] > closes * (1 + 1e-7))
        resumes &= not graph.sources.any()

        row = self._individuals.first
        now, state, restarted = opens[row], self._periods.state[row], self._periods.restarted[row]
        pieces: list[tuple[Array, ...]] = []
        most = 200 + 10 * int(np.bincount(self._individuals.code).max())
        for rounds in itertools.count():
            if not len(row):
                break
            if rounds > most:
                warn(
                    f"A draw gives some subjects over {most} rows, and their follow-up is cut there. "
                    "A weak prior often does."
                )
                break
            move, time = self._next_move(cumulative, row, state, now, restarted, rng)
            event = time < closes[row]
            lower = closes[row]
            stop = closes[row]
            lower[event], stop[event] = self._recording.bounds(row[event], time[event], stop[event], rng)
            # Rounding up must not reach into the next row.
            stop = np.where(following[row] >= 0, np.minimum(stop, closes[row]), stop)
            pieces.append((row, now, np.maximum(lower, now), stop, state, np.where(event, move, -1), restarted))
            state = np.where(event, graph.targets[move], state)
            stays = event & (stop < closes[row] * (1 - 1e-9))
            after = np.where(graph.final[state], -1, np.where(stays, row, following[row]))
            now = np.where(stays, stop, opens[after])
            restarted = np.where(event | resumes[row], now, restarted)
            row, now, state, restarted = (values[after >= 0] for values in (after, now, state, restarted))
        return self._assembled(pieces)

    def _assembled(self, pieces: list[tuple[Array, ...]]) -> Periods:
        columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
        in_order = np.lexsort((columns[1], columns[0]))
        row, start, lower, stop, state, move, restarted = (column[in_order] for column in columns)
        graph = self._graph
        moved = move[:, None] == np.arange(len(graph.moves))
        # With one kind of event, each recurrence is one.
        event = moved[:, graph.final[graph.targets] | (len(graph.moves) == 1)].any(axis=1) * 1.0
        origin = restarted * self._on_own_clock
        times = {"start": start - origin, "lower": lower - origin, "stop": stop - origin, "origin": origin}
        return Periods(dataclasses.replace(self._periods.data.take(row), event=event, **times), state, moved, restarted)
