"""Aalen and Johansen's estimate for a graph of states."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._periods import Periods
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._product_limit import ProductLimit


def aalen_johansen(graph: Graph, periods: Periods, first_states: Array, at: Array) -> Array:
    """(time, transition): the mean number of each transition so far, Σ_t P(in its state before t) dN(t) / Y(t).

    It is the cumulative incidence of one that happens once. `first_states` has the share that begins in each state.
    An event in an interval stands at its middle.
    """
    data = periods.data
    times = np.unique(data.midpoints[periods.moved.any(axis=1)])
    shares = np.zeros((len(times), len(graph.moves)))
    for k, move in enumerate(graph.moves):
        rows = periods.state == move.source
        curve = ProductLimit(data.start[rows], data.midpoints[rows], periods.moved[rows, k], data.weight[rows])
        shares[np.searchsorted(times, curve.times), k] = curve.shares
    occupancy = first_states
    sources, changes = graph.sources, graph.changes
    flows = np.zeros((len(times) + 1, len(graph.moves)))
    for step, share in enumerate(shares, 1):
        flows[step] = occupancy[sources] * share
        occupancy = occupancy + flows[step] @ changes
    return np.cumsum(flows, axis=0)[np.searchsorted(times, at * (1 + 1e-9), side="right")]
