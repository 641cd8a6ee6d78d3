"""From the hazards of a graph's transitions to the chance of each state, given the frailty.

Time is cut into cells, within which the hazards are taken to keep their ratios. A *lane* is one subject, on one draw,
at one value of the frailty, and `rises` are its hazards' increments.

With Markov clocks, a cell's transition probabilities are the matrix exponential of its increments. For Cox's baseline a
cell is one jump, and this is what R's multi-state ``survfit`` computes. For a smooth hazard the error is of second
order in the cell's width.

With clocks that restart, the expected count N_k of each transition solves the Markov renewal equation

    N_k(t) = F_k(t) + ∫ E(t - x) dQ_k(x).

F_k is the chance that the first stay has ended by k, Q_k(x) is the chance that a later stay has within x, and E counts
the entries to k's source. E is taken as linear between even steps. That keeps each stay's mean length, so the count is
right even where many stays fit in one step.
"""

from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, vector_kernel
from frailtyzoo.data.outcome._graph import Graph

# A state with a larger increment is left at once for any purpose, so the increment is cut to this.
_FASTEST = 30.0
# So many cases go through the cells side by side, at one point of the frailty, so that vector instructions serve.
LANES = 64


class Paths(NamedTuple):
    """The chance of each state, and the expected count of each transition so far. Time is the axis before theirs."""

    occupancy: Array
    counts: Array


class Entries(NamedTuple):
    """The pairs of a cell and a transition that is possible in it. Cell c has those from ``bounds[c]`` on.

    Each has its column among the increments, and its transition with that one's states.
    """

    columns: Array
    moves: Array
    sources: Array
    targets: Array
    bounds: Array


@inner_kernel
def _largest_exit(rates: Array, size: int, states: Array, leaving: Array) -> float:
    """Put each state's summed increments in `leaving`, and give the largest in any lane."""
    for state in range(len(leaving)):
        for lane in range(LANES):
            leaving[state, lane] = 0.0
    largest = 0.0
    for j in range(size):
        source = states[0, j]
        if source != states[1, j]:
            for lane in range(LANES):
                leaving[source, lane] += rates[j, lane]
                largest = leaving[source, lane] if leaving[source, lane] > largest else largest
    return largest


@inner_kernel
def _move(occupancy: Array, flows: Array, size: int, states: Array) -> None:
    for j in range(size):
        source, target = states[0, j], states[1, j]
        if source != target:
            for lane in range(LANES):
                occupancy[source, lane] -= flows[j, lane]
            for lane in range(LANES):
                occupancy[target, lane] += flows[j, lane]


@inner_kernel
def _flows(occupancy: Array, rates: Array, size: int, states: Array, largest: float, mean: Array, flows: Array) -> None:
    """Each transition's flow through a cell, which is its increment times its source's mean occupancy.

    That mean is p (1 + A / 2 (1 + A / 3 (1 + ...))), for the matrix A of increments, of which none is above one.
    """
    order = 1
    neglected = largest
    while neglected > 3e-8:
        order += 1
        neglected *= 2 * largest / (order + 1)
    for divisor in range(order, 0, -1):
        for j in range(size):
            source = states[0, j]
            for lane in range(LANES):
                mean[source, lane] = occupancy[source, lane]
        _move(mean, flows, size * (divisor < order), states)
        share = 1 / divisor
        for j in range(size):
            source = states[0, j]
            for lane in range(LANES):
                flows[j, lane] = mean[source, lane] * rates[j, lane] * share


@inner_kernel
def _stop_ended(occupancy: Array, can_leave: Array, multipliers: Array) -> None:
    """A lane with nobody left to move has no more hazard, so that it asks for no short steps."""
    for lane in range(LANES):
        left = 0.0
        for state in range(len(occupancy)):
            left += occupancy[state, lane] * can_leave[state]
        if left < 1e-20:
            for state in range(len(occupancy)):
                occupancy[state, lane] *= 1 - can_leave[state]
            for k in range(len(multipliers)):
                multipliers[k, lane] = 0.0


@inner_kernel
def _keep(values: Array, kept: Array, slot: int) -> None:
    for row in range(len(values)):
        for lane in range(LANES):
            kept[slot, row, lane] = values[row, lane]


@vector_kernel
def _product_integral(
    rises: Array, multipliers: Array, entries: Entries, asked: Array, at_jumps: bool, paths: Paths
) -> None:
    """For so many lanes side by side, which are the last axis. `paths` comes with the start as its first time.

    The `multipliers` are used up.
    """
    columns, moves, sources, targets, bounds = entries
    occupancy = paths.occupancy[0].copy()
    scratch = np.zeros(occupancy.shape)
    counts = np.zeros(multipliers.shape)
    # Of the transitions that are possible in a cell.
    rates = np.zeros(multipliers.shape)
    flows = np.zeros(multipliers.shape)
    states = np.zeros((2, len(multipliers)), dtype=np.uint64)
    can_leave = np.zeros(len(occupancy))
    for source in sources:
        can_leave[source] = 1.0
    slot = 0
    for cell in range(len(bounds) - 1):
        first = bounds[cell]
        size = bounds[cell + 1] - first
        for j in range(size):
            k, column, source = moves[first + j], columns[first + j], sources[first + j]
            states[0, j], states[1, j] = source, targets[first + j]
            for lane in range(LANES):
                rates[j, lane] = rises[column, lane] * multipliers[k, lane]
            if at_jumps and source == targets[first + j]:
                # One who leaves at a jump may still have a recurrence at it.
                for lane in range(LANES):
                    counts[k, lane] += occupancy[source, lane] * rates[j, lane]
                    rates[j, lane] = 0.0
        largest = min(_largest_exit(rates, size, states, scratch), _FASTEST)
        steps = int(largest) + 1 if largest > 1 else 1
        for j in range(size * (steps > 1)):
            for lane in range(LANES):
                rates[j, lane] *= _FASTEST / max(scratch[states[0, j], lane], _FASTEST) / steps
        for _ in range(steps):
            _flows(occupancy, rates, size, states, largest / steps, scratch, flows)
            _move(occupancy, flows, size, states)
            moved = 0.0
            for j in range(size):
                k = moves[first + j]
                for lane in range(LANES):
                    counts[k, lane] += flows[j, lane]
                    moved += flows[j, lane]
            if moved < 1e-30:
                break
        for state in range(len(occupancy) * (largest > 0.1)):
            for lane in range(LANES):
                # Subnormal numbers are slow.
                occupancy[state, lane] = 0.0 if occupancy[state, lane] < 1e-100 else occupancy[state, lane]
        if largest > 0.3:
            _stop_ended(occupancy, can_leave, multipliers)
        while slot < len(asked) and asked[slot] == cell:
            _keep(occupancy, paths.occupancy, slot)
            _keep(counts, paths.counts, slot)
            slot += 1


def entries_of(graph: Graph, cells: list[Array], count: int) -> Entries:
    """From the numbers of the cells in which each transition is possible, of so many."""
    moves = np.repeat(np.arange(len(cells)), list(map(len, cells)))
    columns = np.argsort(np.concatenate(cells), kind="stable")
    bounds = np.searchsorted(np.concatenate(cells)[columns], np.arange(count + 1))
    return Entries(columns, moves[columns], graph.sources[moves[columns]], graph.targets[moves[columns]], bounds)


def markov_paths(
    start: Array, rises: Array, multipliers: Array, entries: Entries, asked: Array, at_jumps: bool
) -> Paths:
    """At the ends of the cells numbered `asked`, in order. If they are `at_jumps`, all happens at a cell's end.

    `multipliers` is (case, point, transition), and `rises` is (case, point, entry), where one point may stand for all.
    """
    cases, points, transitions = multipliers.shape
    blocks = -(-cases // LANES)

    def side_by_side(values: Array) -> Array:
        padded = np.zeros((blocks * LANES, *values.shape[1:]))
        padded[:cases] = values
        return np.ascontiguousarray(padded.reshape(blocks, LANES, *values.shape[1:]).transpose(0, 2, 3, 1))

    rises, multipliers = side_by_side(rises), side_by_side(multipliers)
    occupancy = np.empty((blocks, points, len(asked), len(start), LANES))
    occupancy[:, :, 0] = start[:, None]
    counts = np.empty((blocks, points, len(asked), transitions, LANES))
    for block, point in np.ndindex(blocks, points):
        paths = Paths(occupancy[block, point], counts[block, point])
        _product_integral(
            rises[block, point % rises.shape[1]], multipliers[block, point], entries, asked, at_jumps, paths
        )
    by_lane = (np.moveaxis(values, 4, 1).reshape(-1, *values.shape[2:4]) for values in (occupancy.clip(0), counts))
    return Paths(*(values[: cases * points] for values in by_lane))


def one_stay(rises: Array) -> tuple[Array, Array]:
    """(lane, cell, exit): the chance of having left by it, at the end of each cell and on average over the cell."""
    total = rises.sum(axis=2, keepdims=True).clip(1e-300)
    staying = np.exp(-np.cumsum(total, axis=1))
    before = np.concatenate([np.ones_like(staying[:, :1]), staying[:, :-1]], axis=1)
    leaving = before * -np.expm1(-total)
    shares = rises / total
    left = np.cumsum(shares * leaving, axis=1)
    return left, left - shares * (leaving / total - staying)


@vector_kernel
def _convolve(first: Array, weights: Array, inverse: Array, sources: Array, targets: Array) -> Array:
    lanes, nodes, moves = first.shape
    later = np.zeros(first.shape)
    # Backwards in time, so that each sum runs forwards through both its arrays.
    entries = np.empty((inverse.shape[1], nodes))
    arriving = np.empty(inverse.shape[1])
    for lane in range(lanes):
        for node in range(nodes):
            now = nodes - 1 - node
            arriving[:] = 0.0
            for k in range(moves):
                by_lag = weights[lane, k, 1 : node + 1]
                earlier = entries[sources[k], now + 1 :]
                total = 0.0
                for lag in range(node):
                    total += by_lag[lag] * earlier[lag]
                later[lane, node, k] = total
                arriving[targets[k]] += first[lane, node, k] + total
            for state in range(len(arriving)):
                entered = arriving[state]
                if node:
                    entered = 0.0
                    for other in range(len(arriving)):
                        entered += inverse[lane, state, other] * arriving[other]
                entries[state, now] = entered
            for k in range(moves * (node > 0)):
                later[lane, node, k] += weights[lane, k, 0] * entries[sources[k], now]
    return later


def renewals(graph: Graph, first: Array, later_means: Array) -> Array:
    """N - F at even steps, as (lane, step, transition), from F there and the mean of Q over each step."""
    weights = np.diff(later_means, axis=1, prepend=0.0).swapaxes(1, 2)
    # Stays that end within their own step.
    at_once = np.zeros((len(first), len(graph.states), len(graph.states)))
    for k, move in enumerate(graph.moves):
        at_once[:, move.target, move.source] += weights[:, k, 0] * (1 - 1e-10)
    inverse = np.linalg.inv(np.eye(len(graph.states)) - np.nan_to_num(at_once))
    return _convolve(np.ascontiguousarray(first), np.ascontiguousarray(weights), inverse, graph.sources, graph.targets)
