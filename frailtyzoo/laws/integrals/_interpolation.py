"""A law's integral for many clusters, from its integral for a few.

Clusters with the same number of events D share one smooth function f(A) = log E[U^D exp(-UA)]. It is computed at the
Chebyshev nodes of t = log(A + c) over their range, and read off the polynomial through those. That is linear in the
nodes' values, so the gradient by the law's parameters is the nodes' own under the transposed weights.

The polynomial's last coefficients measure its error at every call. Where they are too large the nodes are doubled,
until the clusters are no more than the nodes and are integrated themselves.
"""

import math

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, kernel, vector_kernel, vector_log
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral
from frailtyzoo.laws._law import SharedLaw

# On the last coefficients times their number, which allows for those beyond them. It keeps the error of a cluster's
# log likelihood below 1e-6, and mostly below 1e-8.
_TOLERANCE = 4e-6
# c, below which f is nearly straight: a spline density ends near U = 20, and a lognormal's tail goes far beyond.
_SPLINE_SHIFT = 0.2
_OTHER_SHIFT = 0.005
_FEWEST_NODES = 8
_MOST_NODES = 120
# So many clusters can show a spline density's fine detail, and the first try then has twice the nodes.
_MANY_CLUSTERS = 1500


@inner_kernel
def _series(places: Array, coefficients: Array, values: Array) -> None:
    """Fill value i with Σ_k coefficient_k T_k(place_i), by Clenshaw's recurrence, four terms to a pass."""
    later = np.empty(len(places))
    for i in range(len(places)):
        values[i] = 0.0
        later[i] = 0.0
    for k in range(len(coefficients) - 4, -1, -4):
        c0 = coefficients[k]
        c1 = coefficients[k + 1]
        c2 = coefficients[k + 2]
        c3 = coefficients[k + 3]
        last = 1.0 if k else 0.5
        for i in range(len(places)):
            twice = 2.0 * places[i]
            b3 = c3 + twice * values[i] - later[i]
            b2 = c2 + twice * b3 - values[i]
            b1 = c1 + twice * b2 - b3
            values[i] = c0 + last * twice * b1 - b2
            later[i] = b1


@inner_kernel
def _transform(places: Array, heights: Array, count: int) -> Array:
    """(2 / count) Σ_i height_i T_k(place_i) for each k below `count`, halved at k = 0, four terms to a pass.

    At the nodes, those are the coefficients of the polynomial through the heights.
    """
    coefficients = np.empty(count)
    current = np.empty(len(places))
    previous = np.empty(len(places))
    for i in range(len(places)):
        current[i] = heights[i]
        previous[i] = heights[i] * places[i]
    for k in range(0, count, 4):
        sum0 = sum1 = sum2 = sum3 = 0.0
        for i in range(len(places)):
            twice = 2.0 * places[i]
            t0 = current[i]
            t1 = twice * t0 - previous[i]
            t2 = twice * t1 - t0
            t3 = twice * t2 - t1
            current[i] = twice * t3 - t2
            previous[i] = t3
            sum0 += t0
            sum1 += t1
            sum2 += t2
            sum3 += t3
        coefficients[k] = sum0 * (2.0 if k else 1.0) / count
        coefficients[k + 1] = sum1 * 2.0 / count
        coefficients[k + 2] = sum2 * 2.0 / count
        coefficients[k + 3] = sum3 * 2.0 / count
    return coefficients


@vector_kernel
def _place_nodes(
    events: Array,
    sums: Array,
    weights: Array,
    shift: float,
    ends: Array,
    effort: Array,
    places: Array,
    nodes: Array,
    stops: Array,
) -> int:
    """Fill the clusters' `places` in [-1, 1], the rows of `nodes` with D, A, weight and place, and their `stops`.

    Group g has the clusters from ``ends[g]`` up to ``ends[g + 1]``. Gives the number of nodes.
    """
    for i in range(len(sums)):
        places[i] = vector_log(sums[i] + shift)
    used = 0
    for g in range(len(effort)):
        first = ends[g]
        last = ends[g + 1]
        own = places[first:last]
        low = high = own[0]
        ordinary = True
        for i in range(len(own)):
            low = own[i] if own[i] < low else low
            high = own[i] if own[i] > high else high
            ordinary &= 0.0 <= sums[first + i] < 1e100
        half = 0.5 * (high - low) + 1e-6
        # More events see finer detail of the density, in proportion to their root.
        wanted = _FEWEST_NODES + half * (5.0 + 5.0 * math.sqrt(events[first]))
        count = 4 * int(effort[g] * wanted / 4 + 0.5) if ordinary else len(own)
        if count >= len(own) or count > _MOST_NODES:
            count = len(own)
            for i in range(count):
                nodes[1, used + i] = sums[first + i]
                nodes[2, used + i] = weights[first + i]
        else:
            for i in range(len(own)):
                own[i] = (own[i] - low) * (1.0 / half) - 1.0
            for j in range(count):
                nodes[3, used + j] = math.cos(math.pi * (j + 0.5) / count)
                nodes[1, used + j] = math.exp(low + half * (1.0 + nodes[3, used + j])) - shift
            transposed = _transform(own, weights[first:last], count)
            _series(nodes[3][used : used + count], transposed, nodes[2][used : used + count])
        for j in range(count):
            nodes[0, used + j] = events[first]
        used += count
        stops[g + 1] = used
    return used


@kernel
def _read_off(
    values: Array,
    means: Array,
    sums: Array,
    shift: float,
    ends: Array,
    effort: Array,
    places: Array,
    nodes: Array,
    stops: Array,
    found: Array,
) -> bool:
    """From the nodes' f and E[U | D, A] to the clusters', as the rows of `found`.

    Gives whether every polynomial was good enough, and doubles the `effort` of those that were not.
    """
    good = True
    for g in range(len(effort)):
        first = ends[g]
        last = ends[g + 1]
        count = stops[g + 1] - stops[g]
        if count == last - first:
            for i in range(count):
                found[0, first + i] = values[stops[g] + i]
                found[1, first + i] = means[stops[g] + i]
            continue
        heights = np.empty(count)
        # The second polynomial is -df/dt, which is as smooth as f.
        for row in range(2):
            for j in range(count):
                at = stops[g] + j
                heights[j] = means[at] * (nodes[1, at] + shift) if row else values[at]
            coefficients = _transform(nodes[3][stops[g] : stops[g + 1]], heights, count)
            tail = abs(coefficients[-1]) + abs(coefficients[-2]) / 2 + abs(coefficients[-3]) / 8
            if row == 0 and not tail * count < _TOLERANCE:
                effort[g] *= 2.0
                good = False
            if good:
                _series(places[first:last], coefficients, found[row][first:last])
        for i in range(first, last):
            found[1, i] /= sums[i] + shift
    return good


class Interpolant:
    """Stands for a law's `integrate`, on plain clusters with these `events`."""

    def __init__(self, law: SharedLaw, events: Array) -> None:
        self._law = law
        self._shift = _SPLINE_SHIFT if law.is_flexible else _OTHER_SHIFT
        self._order = np.argsort(events, kind="stable")
        self._back = np.argsort(self._order)
        self._events = events[self._order]
        self._ends = np.append(np.unique(self._events, return_index=True)[1], len(events))
        detailed = law.is_flexible and len(events) >= _MANY_CLUSTERS
        self._first_effort = np.full(len(self._ends) - 1, 2.0 if detailed else 1.0)

    @property
    def pays(self) -> bool:
        """Whether the nodes would be far fewer than the clusters."""
        return bool(2 * np.minimum(np.diff(self._ends), 2 * _FEWEST_NODES).sum() < len(self._events))

    def integrate(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        count = len(self._events)
        sums = clusters.sums[0][self._order]
        own_weights = np.zeros(count) if weights is None else weights[self._order]
        effort = self._first_effort.copy()
        nodes = np.empty((4, count))
        plan = (self._shift, self._ends, effort, np.empty(count), nodes, np.zeros(len(self._ends), dtype=np.int64))
        while True:
            used = _place_nodes(self._events, sums, own_weights, *plan)
            at_nodes = self._law.moments(
                p, nodes[0, :used], nodes[1, :used], None if weights is None else nodes[2, :used]
            )
            found = np.empty((2, count))
            if _read_off(at_nodes.value, at_nodes.mean, sums, *plan, found):
                found = found.take(self._back, axis=1)
                return Integral(found[0], -found[1:], NOTHING, NOTHING, at_nodes.gradient)
