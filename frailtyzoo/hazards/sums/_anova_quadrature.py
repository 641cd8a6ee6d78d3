"""Integrals over time of exp(Σ d[j] T[a[j]](t) X[c[j]](x)), for every row.

Time is cut into panels of four Gauss-Legendre nodes, and rows with equal covariates share them. Where a row
begins or ends within a panel, that part has its own four nodes, at which the log hazard is interpolated.
"""

from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, vector_exp, vector_kernel

_NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_NODES + 1) / 2
WEIGHTS = WEIGHTS / 2
# From values at the nodes to the coefficients of their cubic.
_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_HIGH_POWERS = _NODES ** np.arange(4, 7)[:, None]
_BATCH = 512


class Quadrature(NamedTuple):
    """For a batch of `rows`, in the order of their patterns.

    `in_time` is (function, node), `x` is (pattern, product) and `columns` holds a and c.

    `varying` lists the products that change with time. `places` holds each row's pattern, first and last
    panel, and `ends` its start and stop as shares of those panels. `reach` is each pattern's count of nodes.
    """

    rows: Array
    in_time: Array
    x: Array
    columns: Array
    varying: Array
    widths: Array
    places: Array
    ends: Array
    reach: Array


def panel_edges(knots: Array, upper: float, horizon: float) -> Array:
    """Panels that end at the knots, or at about 36 of them, and are nowhere wide. One more reaches from `upper` on."""
    edges = np.unique(np.concatenate([[0.0, upper], knots[:2], knots[:: -(-len(knots) // 36)], knots[-3:]]))
    parts = (
        np.ceil(np.diff(edges) / np.minimum(upper / 12, np.maximum(edges[:-1], edges[1])) - 1e-9).clip(1, 8).astype(int)
    )
    inner = [np.linspace(a, b, count + 1)[1:] for a, b, count in zip(edges, edges[1:], parts, strict=False)]
    return np.concatenate([[0.0], *inner, [horizon] * bool(horizon > upper)])


def nodes_of(edges: Array) -> Array:
    return (edges[:-1, None] + np.diff(edges)[:, None] * _NODES).ravel()


def batches_of(
    edges: Array, in_time: Array, x: Array, pattern: Array, columns: Array, start: Array, stop: Array
) -> list[Quadrature]:
    """Patterns of like reach, so few that their nodes stay in the processor's cache. Each ends at its last panel."""
    widths = np.diff(edges)
    last = np.searchsorted(edges[1:-1], stop)
    first = np.minimum(np.searchsorted(edges[1:-1], start, side="right"), last)
    ends = np.stack([(start - edges[first]) / widths[first], (stop - edges[last]) / widths[last]])
    reach = np.zeros(len(x), dtype=np.int64)
    np.maximum.at(reach, pattern, 4 * (last + 1))
    varying = np.unique(columns[1, (np.ptp(in_time, axis=1) > 0)[columns[0]]])
    by_reach = np.argsort(reach, kind="stable")
    rank = np.argsort(by_reach)[pattern]
    order = np.argsort(rank, kind="stable")
    begins = np.arange(0, len(x), _BATCH)
    batches = []
    for begin, rows in zip(begins, np.split(order, np.searchsorted(rank[order], begins[1:])), strict=True):
        patterns = by_reach[begin : begin + _BATCH]
        nodes = max(reach[patterns[-1]], 4)
        places = np.stack([rank[rows] - begin, first[rows], last[rows]])
        batch = Quadrature(
            rows, in_time[:, :nodes], x[patterns], columns, varying, widths, places, ends[:, rows], reach[patterns]
        )
        batches.append(Quadrature._make(map(np.ascontiguousarray, batch)))
    return batches


@vector_kernel
def _part_of_panel(log_hazard: Array, low: float, high: float, width: float, out: Array) -> float:
    """The integral over part of a panel.

    `out` gets its derivative by the log hazard at each node, and then its moments of degree 4, 5 and 6.
    """
    c0 = c1 = c2 = c3 = m0 = m1 = m2 = m3 = 0.0
    for k in range(4):
        c0 = c0 + _TO_CUBIC[0, k] * log_hazard[k]
        c1 = c1 + _TO_CUBIC[1, k] * log_hazard[k]
        c2 = c2 + _TO_CUBIC[2, k] * log_hazard[k]
        c3 = c3 + _TO_CUBIC[3, k] * log_hazard[k]
    for k in range(4):
        t = low + (high - low) * _NODES[k]
        mass = vector_exp(min(c0 + t * (c1 + t * (c2 + t * c3)), 200.0)) * WEIGHTS[k] * (high - low) * width
        m0 = m0 + mass
        m1 = m1 + mass * t
        m2 = m2 + mass * t * t
        m3 = m3 + mass * t * t * t
        out[4], out[5], out[6] = out[4] + mass * t**4, out[5] + mass * t**5, out[6] + mass * t**6
    for k in range(4):
        out[k] = _TO_CUBIC[0, k] * m0 + _TO_CUBIC[1, k] * m1 + _TO_CUBIC[2, k] * m2 + _TO_CUBIC[3, k] * m3
    return m0


@vector_kernel
def integrate(d: Array, quadrature: Quadrature) -> tuple[Array, Array, Array]:
    """Each row's integral; each pattern's mass on each node; and each row's masses in its first and last panel."""
    _, in_time, x, columns, varying, widths, places, ends, reach = quadrature
    nodes = in_time.shape[1]
    curves = np.zeros((x.shape[1], nodes))
    weights = np.empty(nodes)
    for j in range(len(d)):
        curve = curves[columns[1, j]]
        function = in_time[columns[0, j]]
        for g in range(nodes):
            curve[g] += d[j] * function[g]
    levels = curves[:, 0].copy()
    for c in varying:
        levels[c] = 0.0
    for g in range(nodes):
        weights[g] = widths[g // 4] * WEIGHTS[g % 4]
    log_hazard = np.empty((len(x), nodes))
    mass = np.zeros((len(x), nodes))
    for u in range(len(x)):
        heights = log_hazard[u]
        masses = mass[u]
        level = 0.0
        for c in range(len(levels)):
            level += x[u, c] * levels[c]
        heights[: reach[u]] = level
        for c in varying:
            weight = x[u, c]
            curve = curves[c]
            for g in range(reach[u]):
                heights[g] += weight * curve[g]
        for g in range(reach[u]):
            masses[g] = vector_exp(min(heights[g], 200.0)) * weights[g]
    integrals = np.zeros(places.shape[1])
    parts = np.zeros((places.shape[1], 2, 7))
    for i in range(len(integrals)):
        u = places[0, i]
        first = places[1, i]
        last = places[2, i]
        total = _part_of_panel(
            log_hazard[u, 4 * last :], ends[0, i] if first == last else 0.0, ends[1, i], widths[last], parts[i, 1]
        )
        if first < last and ends[0, i] > 0.0:
            total += _part_of_panel(log_hazard[u, 4 * first :], ends[0, i], 1.0, widths[first], parts[i, 0])
            first += 1
        whole = mass[u, 4 * first : 4 * last]
        for g in range(len(whole)):
            total += whole[g]
        integrals[i] = total
    return integrals, mass, parts


@vector_kernel
def weigh_nodes(risk: Array, mass: Array, parts: Array, places: Array, ends: Array) -> Array:
    """(pattern, node): the derivative of Σ risk × integral by the log hazard."""
    weights = np.zeros(mass.shape)
    for i in range(len(risk)):
        u = places[0, i]
        first = places[1, i]
        last = places[2, i]
        for k in range(4):
            weights[u, 4 * first + k] += risk[i] * parts[i, 0, k]
            weights[u, 4 * last + k] += risk[i] * parts[i, 1, k]
        begin = 4 * (first + (ends[0, i] > 0.0))
        own = weights[u, begin : 4 * last]
        whole = mass[u, begin : 4 * last]
        for g in range(len(whole)):
            own[g] += risk[i] * whole[g]
    return weights


@vector_kernel
def missed_moments(risk: Array, parts: Array, places: Array, patterns: int, panels: int) -> Array:
    """(pattern, panel × 3): what the nodes' weights miss of the partial panels' moments of degree 4, 5 and 6.

    The information needs them, since a product of two cubics has degree 6.
    """
    missed = np.zeros((patterns, 3 * panels))
    for i in range(len(risk)):
        for end in range(2):
            for r in range(3):
                rest = parts[i, end, 4 + r]
                for k in range(4):
                    rest -= parts[i, end, k] * _HIGH_POWERS[r, k]
                missed[places[0, i], 3 * places[1 + end, i] + r] += risk[i] * rest
    return missed


def high_coefficients(first: Array, second: Array) -> Array:
    """(panel × 3, pair): the coefficients of degree 4, 5 and 6 in products of functions given at the nodes."""
    a, b = (np.moveaxis(own.reshape(len(own), -1, 4) @ _TO_CUBIC.T, 2, 0) for own in (first, second))
    high = np.stack([a[1] * b[3] + a[2] * b[2] + a[3] * b[1], a[2] * b[3] + a[3] * b[2], a[3] * b[3]], axis=2)
    return high.reshape(len(first), -1).T


@vector_kernel
def column_means(weights: Array, in_time: Array, x: Array, columns: Array, varying: Array, reach: Array) -> Array:
    """Each column's sum under the nodes' weights."""
    curves = np.zeros((x.shape[1], in_time.shape[1]))
    levels = np.zeros(x.shape[1])
    changes = np.zeros(x.shape[1], np.bool_)
    changes[varying] = True
    for u in range(len(x)):
        own = weights[u]
        total = 0.0
        for g in range(reach[u]):
            total += own[g]
        for c in range(len(levels)):
            levels[c] += total * x[u, c]
        for c in varying:
            weight = x[u, c]
            curve = curves[c]
            for g in range(reach[u]):
                curve[g] += weight * own[g]
    result = np.zeros(columns.shape[1])
    for j in range(len(result)):
        function = in_time[columns[0, j]]
        curve = curves[columns[1, j]]
        total = 0.0
        for g in range(len(function)):
            total += function[g] * curve[g]
        result[j] = total if changes[columns[1, j]] else function[0] * levels[columns[1, j]]
    return result


@vector_kernel
def add_products(moments: Array, pairs: Array, x: Array, columns: Array, out: Array) -> None:
    """Add to the lower triangle each pair of columns' sum, from each pattern's `moments` of two time functions."""
    size = columns.shape[1]
    spread = np.empty((len(pairs), size))
    own = np.empty(size)
    for u in range(len(x)):
        for j in range(size):
            own[j] = x[u, columns[1, j]]
        for a in range(len(pairs)):
            for j in range(size):
                spread[a, j] = moments[u, pairs[a, j]] * own[j]
        for j in range(size):
            row = out[j]
            source = spread[columns[0, j]]
            weight = own[j]
            for k in range(j + 1):
                row[k] += weight * source[k]


@vector_kernel
def effect_means(
    risk: Array, mass: Array, parts: Array, by_node: Array, batch: Quadrature, index: Array, value: Array, result: Array
) -> None:
    """Add to (effect, column) Z' times each row's integral of each column. `by_node` is `in_time`, transposed."""
    _, _, x, columns, _, _, places, ends, _ = batch
    count = by_node.shape[1]
    before = np.zeros((len(by_node) // 4 + 1, count))
    moments = np.empty(count)
    pattern = -1
    done = 0
    for i in range(len(risk)):
        u = places[0, i]
        first = places[1, i]
        last = places[2, i]
        if u != pattern:
            pattern = u
            done = 0
        while done < last:
            for a in range(count):
                before[done + 1, a] = before[done, a]
            for g in range(4 * done, 4 * done + 4):
                for a in range(count):
                    before[done + 1, a] += mass[u, g] * by_node[g, a]
            done += 1
        begin = min(first + (ends[0, i] > 0.0), last)
        for a in range(count):
            moments[a] = before[last, a] - before[begin, a]
        for k in range(4):
            for a in range(count):
                moments[a] += parts[i, 0, k] * by_node[4 * first + k, a] + parts[i, 1, k] * by_node[4 * last + k, a]
        for m in range(index.shape[1]):
            row = result[index[i, m]]
            weight = risk[i] * value[i, m]
            for j in range(len(row)):
                row[j] += weight * moments[columns[0, j]] * x[u, columns[1, j]]
