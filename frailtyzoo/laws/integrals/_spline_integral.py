"""Integrals over the B-spline density, by Gauss-Legendre on panels that lie between its knots."""

import math

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, kernel, vector_exp, vector_log
from frailtyzoo.laws._spline_density import mass_polynomials, place_knots, pull_back

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.legendre.leggauss(5)
_FEW_NODES = (_FEW_NODES + 1) / 2
_FEW_WEIGHTS = _FEW_WEIGHTS / 2
# Clusters up to these sizes share one grid; larger ones get their own.
_SHARED_EVENTS = 60.0
_SHARED_SUM = 1e4
_MOST_PANELS = 400
_BORROWED = 0.4
# Rows of a grid, and of the totals that clusters leave on its nodes.
PLACE, LOG_PLACE, MASS, HEIGHT = range(4)
PLAIN, TIMES_EVENTS, TIMES_SUM = range(3)


@inner_kernel
def _shared_panels(knots: Array, events: Array, sums: Array, panels: Array) -> tuple[int, float]:
    """Panels (interval, from, to) that resolve u**D exp(-uA) for all small clusters, and the largest A."""
    most = 0.0
    largest = 1e-3
    for i in range(len(events)):
        if events[i] <= _SHARED_EVENTS and sums[i] <= _SHARED_SUM:
            most = max(most, events[i])
            largest = max(largest, sums[i])
    ratio = min(2.4 / math.sqrt(most + 1.0), 1.4)
    count = 0
    for i in range(len(knots) - 1):
        u = knots[i].real
        end = knots[i + 1].real
        while u < end:
            following = min(end, u + ratio * max(u, 1.0 / largest))
            panels[count, 0] = i
            panels[count, 1] = u
            panels[count, 2] = following
            count = count + 1
            u = following
    return count, largest


@inner_kernel
def _cluster_panels(knots: Array, count: float, total: float, mode: float, panels: Array) -> int:
    """Panels that spread out from one cluster's mode until its likelihood has vanished."""
    intervals = len(knots) - 1
    used = 0
    peak = count * math.log(mode) - total * mode
    for direction in (1, -1):
        u = mode
        i = 0
        while i < intervals - 1 and (knots[i + 1].real <= u if direction > 0 else knots[i + 1].real < u):
            i += 1
        while 0 <= i < intervals and count * math.log(u) - total * u > peak - 45.0 and used < len(panels):
            reach = max(u, 1.0 / total) if direction > 0 else u
            width = min(reach * min(2.0 / math.sqrt(count + 1.0), 0.7), 4.0 / abs(count / u - total))
            edge = knots[i + 1].real if direction > 0 else knots[i].real
            following = min(u + width, edge) if direction > 0 else max(u - width, edge)
            panels[used, 0] = i
            panels[used, 1] = min(u, following)
            panels[used, 2] = max(u, following)
            used = used + 1
            u = following
            if u == edge:
                i += direction
    return used


@inner_kernel
def _fill_grid(knots: Array, mixture: Array, panels: Array, count: int, grid: Array) -> None:
    for panel in range(count):
        i = int(panels[panel, 0])
        left = panels[panel, 1]
        width = panels[panel, 2] - panels[panel, 1]
        inverse = 1.0 / (knots[i + 1].real - knots[i].real)
        for node in range(8):
            u = left + width * _NODES[node]
            x = (u - knots[i].real) * inverse
            density = 0.0
            for r in range(mixture.shape[1] - 1, -1, -1):
                density = density * x + mixture[i, r].real
            at = 8 * panel + node
            grid[PLACE, at] = u
            grid[MASS, at] = max(density, 0.0) * width * inverse * _WEIGHTS[node]
    place = grid[PLACE]
    log_place = grid[LOG_PLACE]
    for at in range(8 * count):
        log_place[at] = vector_log(place[at])


@inner_kernel
def _integrate(grid: Array, nodes: int, count: float, total: float, peak: float) -> tuple[float, float]:
    place = grid[PLACE]
    log_place = grid[LOG_PLACE]
    mass = grid[MASS]
    height = grid[HEIGHT]
    integral = 0.0
    first = 0.0
    for at in range(nodes):
        # The floor keeps products clear of subnormal numbers, which are slow.
        height[at] = vector_exp(max(count * log_place[at] - total * place[at] - peak, -300.0))
    for at in range(nodes):
        integral += height[at] * mass[at]
        first += height[at] * mass[at] * place[at]
    return integral, first


@inner_kernel
def _leave_totals(height: Array, nodes: int, weight: float, count: float, total: float, totals: Array) -> None:
    plain = totals[PLAIN]
    times_events = totals[TIMES_EVENTS]
    times_sum = totals[TIMES_SUM]
    for at in range(nodes):
        share = weight * height[at]
        plain[at] += share
        times_events[at] += share * count
        times_sum[at] += share * total


@inner_kernel
def _collect(
    knots: Array, panels: Array, count: int, grid: Array, totals: Array, by_mixture: Array, by_knots: Array
) -> None:
    """Turn the totals on the nodes into derivatives by the polynomials and by the knots, and clear them."""
    for panel in range(count):
        i = int(panels[panel, 0])
        inverse = 1.0 / (knots[i + 1].real - knots[i].real)
        for node in range(8):
            at = 8 * panel + node
            x = (grid[PLACE, at] - knots[i].real) * inverse
            power = totals[PLAIN, at] * (panels[panel, 2] - panels[panel, 1]) * inverse * _WEIGHTS[node]
            for r in range(by_mixture.shape[1]):
                by_mixture[i, r] += power
                power *= x
            by_place = grid[MASS, at] * (totals[TIMES_EVENTS, at] / grid[PLACE, at] - totals[TIMES_SUM, at])
            by_knots[i] += by_place * (1.0 - x)
            by_knots[i + 1] += by_place * x
            totals[PLAIN, at] = totals[TIMES_EVENTS, at] = totals[TIMES_SUM, at] = 0.0


@kernel
def spline_moments(
    events: Array,
    sums: Array,
    weights: Array,
    variance: float,
    scores: Array,
    shape: Array,
    order: int,
) -> tuple[Array, Array, Array]:
    """log E[U^D exp(-UA)], E[U | D, A], and if there are `weights` the gradient of their sum by variance and shape."""
    value = np.full(len(events), -np.inf)
    mean = np.zeros(len(events))
    gradient = np.zeros(1 + len(shape) + len(scores))
    placed = place_knots(scores, shape, order, variance)
    if not placed[-1] < 0.0:
        return value, mean, gradient
    knots = placed[0]
    pieces, mixture = mass_polynomials(knots, placed[1], order)
    lowest = knots[0].real
    highest = knots[-1].real
    # Entry 0 is the shared grid, and entry 1 that of the cluster in hand.
    room = _MOST_PANELS + 2 * len(knots)
    panels = np.empty((2, room, 3))
    grids = np.empty((2, 4, 8 * room))
    totals = np.empty((2, 3, 8 * room))
    shared, largest = _shared_panels(knots, events, sums, panels[0])
    _fill_grid(knots, mixture, panels[0], shared, grids[0])
    totals[0, :, : 8 * shared] = 0.0
    first_width = panels[0, 0, 2] - lowest
    last_width = highest - panels[0, max(shared - 2, 0), 1]
    by_mixture = np.zeros(mixture.shape)
    by_knots = np.zeros(len(knots))
    for i in range(len(events)):
        count = events[i]
        total = sums[i]
        if not 0.0 <= total < 1e150:
            continue
        mode = lowest if count == 0.0 else min(max(count / total, lowest), highest)
        steep = (total - count / lowest) * first_width > 4.0 or (count / highest - total) * last_width > 4.0
        which = int(steep or count > _SHARED_EVENTS or total > largest)
        used = shared
        if which:
            used = _cluster_panels(knots, count, total, mode, panels[1])
            _fill_grid(knots, mixture, panels[1], used, grids[1])
            totals[1, :, : 8 * used] = 0.0
        peak = -total * mode if count == 0.0 else count * math.log(mode) - total * mode
        integral, first = _integrate(grids[which], 8 * used, count, total, peak)
        value[i] = peak + np.log(integral)
        mean[i] = first / integral
        if len(weights):
            _leave_totals(grids[which, HEIGHT], 8 * used, weights[i] / integral, count, total, totals[which])
            if which:
                _collect(knots, panels[1], used, grids[1], totals[1], by_mixture, by_knots)
    if len(weights):
        _collect(knots, panels[0], shared, grids[0], totals[0], by_mixture, by_knots)
        gradient[0], by_shape = pull_back(variance, placed, pieces, mixture, by_mixture, by_knots)
        # Free knots pad the shape, and the padding has no effect.
        for k in range(len(by_shape)):
            gradient[1 + k] = by_shape[k]
    return value, mean, gradient


@kernel
def _bound_polynomial(coefficients: Array, middle: float, radius: float, taylor: Array) -> float:
    """Fill in its `taylor` expansion about the `middle`, and give that one's bound within the `radius`."""
    for r in range(len(taylor)):
        taylor[r] = coefficients[r].real
    bound = 0.0
    for r in range(len(taylor)):
        for j in range(len(taylor) - 2, r - 1, -1):
            taylor[j] += middle * taylor[j + 1]
        bound += abs(taylor[r]) * radius**r
    return bound


@kernel
def _draw_in_panel(
    knots: Array, mixture: Array, panel: Array, tilt: tuple, taylor: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """U and its log, by rejection from the density times u^D exp(-uA). `tilt` is D, A and that factor's mode."""
    count, total, mode = tilt
    i, left, right = int(panel[0]), panel[1], panel[2]
    inverse = 1.0 / (knots[i + 1].real - knots[i].real)
    middle = (0.5 * (left + right) - knots[i].real) * inverse
    bound = _bound_polynomial(mixture[i], middle, 0.5 * (right - left) * inverse, taylor)
    top = min(max(mode, left), right)
    log_top = math.log(top)
    while True:
        u = right - (right - left) * rng.random()
        log_u = math.log(u)
        density = 0.0
        for r in range(len(taylor) - 1, -1, -1):
            density = density * ((u - knots[i].real) * inverse - middle) + taylor[r]
        if not rng.random() * bound > density * math.exp(count * (log_u - log_top) - total * (u - top)):
            return u, log_u


@kernel
def spline_draws(
    events: Array, sums: Array, order: Array, knots: Array, mixture: Array, drawn: Array, rng: np.random.Generator
) -> None:
    """Fill each row of `drawn` with a log U for each cluster, exactly from its law given D and A.

    A panel is chosen by its probability, and a point within it by rejection. Taken in this `order`, by D and then A,
    a cluster borrows the panels of an earlier one with A₀ a little below its A, and keeps the draw with the chance
    exp(-(A - A₀) U). By Jensen's inequality, that is on average above exp(-(A - A₀) E[U | D, A₀]).
    """
    room = _MOST_PANELS + 2 * len(knots)
    panels = np.empty((room, 3))
    grid = np.empty((4, 8 * room))
    below = np.empty(room)
    taylor = np.empty(mixture.shape[1])
    used = 0
    count = anchor = mean = mode = integral = np.nan
    for cluster in order:
        total = sums[cluster]
        if not 0.0 <= total < 1e150:
            continue
        if not (events[cluster] == count and 0.0 <= (total - anchor) * mean < _BORROWED):
            count = events[cluster]
            anchor = total
            mode = knots[0].real if count == 0.0 else min(max(count / total, knots[0].real), knots[-1].real)
            used = _cluster_panels(knots, count, total, mode, panels)
            _fill_grid(knots, mixture, panels, used, grid)
            integral, first = _integrate(grid, 8 * used, count, total, count * math.log(mode) - total * mode)
            mean = first / integral
            integral = 0.0
            for at in range(8 * used):
                integral += grid[HEIGHT, at] * grid[MASS, at]
                below[at >> 3] = integral
        done = 0
        while done < len(drawn) and integral > 0.0:
            choice = rng.random() * integral
            panel = 0
            for k in range(used - 1):
                panel += below[k] <= choice
            u, log_u = _draw_in_panel(knots, mixture, panels[panel], (count, anchor, mode), taylor, rng)
            if rng.random() < math.exp((anchor - total) * u):
                drawn[done, cluster] = log_u
                done += 1


@kernel
def panel_nodes(knots: Array, lows: Array, highs: Array, steps: Array) -> tuple[Array, Array, Array, Array]:
    """Nodes for ranges of log u, five to a panel of one and a half steps at most.

    Gives each node's interval, its place from 0 to 1 in that, and its weight; and where each range's nodes end.
    """
    edges = np.log(knots)
    parts = np.zeros((len(lows), len(knots) - 1), np.int64)
    ends = np.zeros(len(lows) + 1, np.int64)
    for r in range(len(lows)):
        ends[r + 1] = ends[r]
        for i in range(len(knots) - 1):
            length = min(edges[i + 1], highs[r]) - max(edges[i], lows[r])
            parts[r, i] = int(min(length / (1.5 * steps[r]), 1000.0)) + 1 if length > 0.0 else 0
            ends[r + 1] += 5 * parts[r, i]
    interval = np.empty(ends[-1], np.int64)
    place = np.empty(ends[-1])
    weight = np.empty(ends[-1])
    at = 0
    for r in range(len(lows)):
        for i in range(len(knots) - 1):
            low = max(edges[i], lows[r])
            growth = math.exp((min(edges[i + 1], highs[r]) - low) / max(parts[r, i], 1))
            left = math.exp(low)
            inverse = 1.0 / (knots[i + 1] - knots[i])
            for _ in range(parts[r, i]):
                width = left * (growth - 1.0)
                for node in range(5):
                    interval[at] = i
                    place[at] = (left + width * _FEW_NODES[node] - knots[i]) * inverse
                    weight[at] = width * inverse * _FEW_WEIGHTS[node]
                    at += 1
                left += width
    return interval, place, weight, ends
