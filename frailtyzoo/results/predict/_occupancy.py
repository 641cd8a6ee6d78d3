"""From the hazards of a graph's transitions to the chance of each state, given the frailty.

Time is cut into cells, within which the hazards are taken to keep their ratios. A *lane* is one subject, on one draw,
at one value of the frailty, and `rises` are its hazards' increments as (lane, cell, transition).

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

from frailtyzoo._backend._jit import Array, kernel, vector_kernel
from frailtyzoo.data.outcome._graph import Graph

# A state with a larger increment is left at once for any purpose, so the increment is cut to this.
_FASTEST = 30.0


class Paths(NamedTuple):
    """The chance of each state, and the expected count of each transition so far. Time is the axis before theirs."""

    occupancy: Array
    counts: Array


@kernel
def _mean_occupancy(occupancy: Array, rates: Array, sources: Array, targets: Array, work: Array) -> None:
    """Put in work[0] the mean of p exp(sA) over s from 0 to 1, which is Σ p A^j / (j + 1)!."""
    mean, term, following = work[0], work[1], work[2]
    for state in range(len(occupancy)):
        mean[state] = term[state] = occupancy[state]
    for order in range(2, 20):
        following[:] = 0.0
        moved = 0.0
        for k in range(len(rates)):
            flow = term[sources[k]] * rates[k] / order if sources[k] != targets[k] else 0.0
            following[sources[k]] -= flow
            following[targets[k]] += flow
            moved += abs(flow) / (mean[sources[k]] + 1e-300)
        for state in range(len(occupancy)):
            term[state] = following[state]
            mean[state] += following[state]
        if moved < 1e-7:
            break


@kernel
def _product_integral(
    rises: Array, sources: Array, targets: Array, start: Array, asked: Array, at_jumps: bool
) -> tuple[Array, Array]:
    occupancies = np.empty((len(rises), len(asked), len(start)))
    all_counts = np.empty((len(rises), len(asked), len(sources)))
    work = np.empty((3, len(start)))
    leaving = np.empty(len(start))
    # The transitions that are possible in a cell.
    active, from_states, to_states = np.empty((3, len(sources)), dtype=np.int64)
    rates = np.empty(len(sources))
    for lane in range(len(rises)):
        occupancy = start.copy()
        counts = np.zeros(len(sources))
        slot = 0
        for cell in range(rises.shape[1]):
            leaving[:] = 0.0
            size = 0
            for k in range(len(sources)):
                rise = rises[lane, cell, k]
                if sources[k] == targets[k] and at_jumps:
                    # One who leaves at a jump may still have a recurrence at it.
                    counts[k] += occupancy[sources[k]] * rise
                elif rise != 0:
                    active[size], from_states[size], to_states[size] = k, sources[k], targets[k]
                    leaving[sources[k]] += rise * (sources[k] != targets[k])
                    size += 1
            steps = 1
            for j in range(size):
                total = leaving[from_states[j]]
                rates[j] = rises[lane, cell, active[j]] * (_FASTEST / total if total > _FASTEST else 1.0)
                if total > 1:
                    steps = max(steps, int(min(total, _FASTEST)) + 1)
            for j in range(size):
                rates[j] /= steps
            for _ in range(steps * (size > 0)):
                _mean_occupancy(occupancy, rates[:size], from_states[:size], to_states[:size], work)
                at_risk = 0.0
                for j in range(size):
                    flow = work[0, from_states[j]] * rates[j]
                    counts[active[j]] += flow
                    if from_states[j] != to_states[j]:
                        occupancy[from_states[j]] -= flow
                        occupancy[to_states[j]] += flow
                    at_risk += work[0, from_states[j]]
                if at_risk < 1e-30:
                    break
            while slot < len(asked) and asked[slot] == cell:
                for state in range(len(start)):
                    occupancies[lane, slot, state] = occupancy[state]
                for k in range(len(sources)):
                    all_counts[lane, slot, k] = counts[k]
                slot += 1
    return occupancies, all_counts


def markov_paths(graph: Graph, start: int, rises: Array, asked: Array, at_jumps: bool) -> Paths:
    """At the ends of the cells numbered `asked`, in order. If they are `at_jumps`, all happens at a cell's end."""
    first = np.eye(len(graph.states))[start]
    occupancy, counts = _product_integral(
        np.ascontiguousarray(rises), graph.sources, graph.targets, first, asked, at_jumps
    )
    return Paths(occupancy.clip(0), counts)


def one_stay(rises: Array) -> tuple[Array, Array]:
    """The chance of having left by each exit: at the end of each cell, and on average over it."""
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
