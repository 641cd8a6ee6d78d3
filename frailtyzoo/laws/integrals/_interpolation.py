"""A law's integral for many clusters, from its integral for a few.

Clusters with the same number of events D share one smooth function f(A) = log E[U^D exp(-UA)]. It is computed at the
Chebyshev nodes of t = log(A + c) over their range, and read off the polynomial through those. That is linear in the
nodes' values, so the gradient by the law's parameters is the nodes' own under the transposed weights.

The polynomial's last coefficients measure its error at every call. Where they are too large the nodes are doubled,
until the clusters are no more than the nodes and are integrated themselves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, kernel, vector_kernel, vector_log
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Moments

# On the last coefficients times their number, which allows for those beyond them. It keeps the error of a cluster's
# log likelihood below 1e-6, and mostly below 1e-8.
_TOLERANCE = 4e-6
_FEWEST_NODES = 8
_MOST_NODES = 120


class _Groups(NamedTuple):
    """The clusters in the order of D. Group g has those from ``ends[g]`` up to ``ends[g + 1]``.

    `places` are their t, scaled to [-1, 1] in each group. A group's `effort` multiplies its number of nodes.
    """

    events: Array
    sums: Array
    weights: Array
    places: Array
    ends: Array
    effort: Array
    shift: float


@inner_kernel
def _series(places: Array, coefficients: Array, values: Array) -> None:
    """Fill value i with Σ_k coefficient_k T_k(place_i), by Clenshaw's recurrence, two terms to a pass."""
    values[:] = 0.0
    later = np.zeros(len(places))
    for k in range(len(coefficients) - 2, -1, -2):
        even = coefficients[k]
        odd = coefficients[k + 1]
        factor = 2.0 if k else 1.0
        for i in range(len(places)):
            later[i] = odd + 2.0 * places[i] * values[i] - later[i]
            values[i] = even + factor * places[i] * later[i] - values[i]


@inner_kernel
def _transform(places: Array, heights: Array, count: int) -> Array:
    """(2 / count) Σ_i height_i T_k(place_i) for each k below `count`, halved at k = 0, two terms to a pass.

    At the nodes, those are the coefficients of the polynomial through the heights.
    """
    coefficients = np.empty(count)
    even = heights.copy()
    odd = heights * places
    for k in range(0, count, 2):
        even_sum = odd_sum = 0.0
        for i in range(len(places)):
            even_sum += even[i]
            odd_sum += odd[i]
            even[i] = 2.0 * places[i] * odd[i] - even[i]
            odd[i] = 2.0 * places[i] * even[i] - odd[i]
        coefficients[k] = even_sum * (2.0 if k else 1.0) / count
        coefficients[k + 1] = odd_sum * 2.0 / count
    return coefficients


@vector_kernel
def _place_nodes(groups: _Groups) -> _Groups:
    """Fill in the clusters' places, and give the nodes that stand for them, in the same groups."""
    size = len(groups.sums)
    ends = np.zeros(len(groups.ends), np.int64)
    nodes = _Groups(np.empty(size), np.empty(size), np.empty(size), np.empty(size), ends, groups.effort, groups.shift)
    for g in range(len(groups.effort)):
        members = slice(groups.ends[g], groups.ends[g + 1])
        events = groups.events[groups.ends[g]]
        sums = groups.sums[members]
        places = groups.places[members]
        ordinary = True
        for i in range(len(sums)):
            places[i] = vector_log(sums[i] + groups.shift)
            ordinary &= 0.0 <= sums[i] < 1e100
        low = high = places[0]
        for i in range(len(sums)):
            low = places[i] if places[i] < low else low
            high = places[i] if places[i] > high else high
        half = 0.5 * (high - low) + 1e-6
        # More events see finer detail of the density, in proportion to their root.
        wanted = _FEWEST_NODES + half * (5.0 + 5.0 * math.sqrt(events))
        count = 4 * int(groups.effort[g] * wanted / 4 + 0.5) if ordinary else len(sums)
        first = ends[g]
        if count >= len(sums) or count > _MOST_NODES:
            count = len(sums)
            for i in range(count):
                nodes.sums[first + i] = sums[i]
                nodes.weights[first + i] = groups.weights[members.start + i]
        else:
            for i in range(len(sums)):
                places[i] = (places[i] - low) * (1.0 / half) - 1.0
            for j in range(count):
                nodes.places[first + j] = math.cos(math.pi * (j + 0.5) / count)
                nodes.sums[first + j] = math.exp(low + half * (1.0 + nodes.places[first + j])) - groups.shift
            transposed = _transform(places, groups.weights[members], count)
            _series(nodes.places[first : first + count], transposed, nodes.weights[first : first + count])
        nodes.events[first : first + count] = events
        ends[g + 1] = first + count
    return nodes


@kernel
def _read_off(nodes: _Groups, at_nodes: Moments, groups: _Groups, values: Array, means: Array) -> bool:
    """From the nodes' f and E[U | D, A] to the clusters' `values` and `means`.

    Gives whether every polynomial was good enough, and doubles the `effort` of those that were not.
    """
    good = True
    for g in range(len(groups.effort)):
        members = slice(groups.ends[g], groups.ends[g + 1])
        chosen = slice(nodes.ends[g], nodes.ends[g + 1])
        count = chosen.stop - chosen.start
        if count == members.stop - members.start:
            for i in range(count):
                values[members.start + i] = at_nodes.value[chosen.start + i]
                means[members.start + i] = at_nodes.mean[chosen.start + i]
            continue
        coefficients = _transform(nodes.places[chosen], at_nodes.value[chosen], count)
        tail = abs(coefficients[-1]) + abs(coefficients[-2]) / 2 + abs(coefficients[-3]) / 8
        if not tail * count < _TOLERANCE:
            groups.effort[g] *= 2.0
            good = False
        if good:
            _series(groups.places[members], coefficients, values[members])
            # The second polynomial is -df/dt = (A + c) E[U | D, A], which is as smooth as f.
            falls = at_nodes.mean[chosen] * (nodes.sums[chosen] + groups.shift)
            _series(groups.places[members], _transform(nodes.places[chosen], falls, count), means[members])
            for i in range(members.start, members.stop):
                means[i] /= groups.sums[i] + groups.shift
    return good


class Interpolant:
    """Stands for the integral of a law with these `moments`, on plain clusters with these `events`.

    `shift` is c, below which f is nearly straight, and `effort` multiplies the nodes of the first try.
    """

    def __init__(self, moments: Callable[..., Moments], events: Array, shift: float, effort: float = 1.0) -> None:
        self._moments = moments
        self._shift = shift
        self._effort = effort
        self._order = np.argsort(events, kind="stable")
        self._back = np.argsort(self._order)
        self._events = events[self._order]
        self._ends = np.append(np.unique(self._events, return_index=True)[1], len(events))
        # Whether the nodes would be far fewer than the clusters.
        self.pays = bool(2 * np.minimum(np.diff(self._ends), 2 * _FEWEST_NODES).sum() < len(events))

    def __call__(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        count = len(self._events)
        sums = clusters.sums[0][self._order]
        ordered = np.zeros(count) if weights is None else weights[self._order]
        effort = np.full(len(self._ends) - 1, self._effort)
        groups = _Groups(self._events, sums, ordered, np.empty(count), self._ends, effort, self._shift)
        values, means = np.empty((2, count))
        while True:
            nodes = _place_nodes(groups)
            used = slice(nodes.ends[-1])
            node_weights = None if weights is None else nodes.weights[used]
            at_nodes = self._moments(p, nodes.events[used], nodes.sums[used], node_weights)
            if _read_off(nodes, at_nodes, groups, values, means):
                return Integral(values[self._back], -means[self._back][None], NOTHING, NOTHING, at_nodes.gradient)
