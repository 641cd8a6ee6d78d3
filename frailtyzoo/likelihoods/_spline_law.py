"""The B-spline frailty density, (2.4) of Sharef et al. (2010), with mean one and a given variance.

The knots are given as normal scores z and stand at u ∝ softplus(m + z)**3. That is the Wilson-Hilferty
map, so weights that follow the normal density in z give nearly a gamma law; `shape` holds the log of each
weight's departure from that. The location m is solved so that the variance is the one asked for, and the
knots are divided by the mean. Mean and variance are therefore exact whatever the shape.
"""

import math

import numpy as np

from frailtyzoo._jit import Array, kernel, vector_exp, vector_kernel
from frailtyzoo.bases._bspline import count_intervals, knot_at, local_polynomials

SCORE_BOUND = 4.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# Knots are complex: the imaginary part over _TINY is their exact derivative by m.
_TINY = 1e-40
# Clusters up to these sizes share one grid; larger ones get their own.
_SHARED_EVENTS, _SHARED_SUM = 60.0, 1e4
_MOST_PANELS = 400
# Rows of a grid, and of the totals that clusters leave on its nodes.
PLACE, LOG_PLACE, MASS, HEIGHT = range(4)
PLAIN, TIMES_EVENTS, TIMES_SUM = range(3)


@kernel
def _basis_moments(
    knots: Array, intervals: int, order: int, weights: Array, means: Array, spreads: Array
) -> tuple[complex, complex]:
    """Mean and variance of the mixture; fills each basis function's mean and its squared distance from it."""
    mean, variance = 0j, 0j
    for k in range(len(weights)):
        means[k] = 0.0
        for j in range(k, k + order + 1):
            means[k] += knots[knot_at(j, intervals, order)] * (1.0 / (order + 1))
        mean += weights[k] * means[k]
    for k in range(len(weights)):
        spreads[k] = (means[k] - mean) * (means[k] - mean)
        for j in range(k, k + order + 1):
            distance = knots[knot_at(j, intervals, order)] - means[k]
            spreads[k] += distance * distance * (1.0 / ((order + 1) * (order + 2)))
        variance += weights[k] * spreads[k]
    return mean, variance


@kernel
def place_knots(
    scores: Array, shape: Array, order: int, variance: float
) -> tuple[Array, Array, Array, Array, float, float]:
    """Knots and weights, and the derivatives of log mean and log variance by each weight and by m.

    The last is NaN if no m gives this variance, which only very few knots can cause.
    """
    intervals = count_intervals(scores)
    size = intervals + order - 1
    weights = np.empty(size)
    for k in range(size):
        low, high = scores[knot_at(k, intervals, order)], scores[knot_at(k + order, intervals, order)]
        centre = 0.0
        for j in range(k, k + order + 1):
            centre += scores[knot_at(j, intervals, order)] / (order + 1)
        weights[k] = shape[k] - 0.5 * centre * centre + math.log(high - low)
    weights = np.exp(weights - weights.max())
    weights /= weights.sum()

    knots, means, spreads = (
        np.empty(intervals + 1, np.complex128),
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
    )
    sd = math.sqrt(max(variance, 1e-12))
    location = max(3.0 / sd - sd / 3.0, -3.0)
    low, high, slope = -12.0, np.inf, np.nan
    mean, spread = 1.0 + 0j, 1.0 + 0j
    for _ in range(60):
        for j in range(intervals + 1):
            x = 2.0 * (location + scores[j])
            decay = math.exp(-abs(x))
            soft = max(x, 0.0) + math.log1p(decay)
            knots[j] = complex(soft**3, _TINY * 6.0 * soft**2 * (1.0 if x > 0 else decay) / (1.0 + decay))
        mean, spread = _basis_moments(knots, intervals, order, weights, means, spreads)
        miss = np.log(spread.real / (mean.real * sd) ** 2)
        candidate = (spread.imag / spread.real - 2.0 * mean.imag / mean.real) / _TINY
        if abs(miss) < 1e-12 + 1e-14 / sd:
            slope = candidate
            break
        if miss > 0:
            low = location
        else:
            high = location
        # Newton's step in log(m + 13), where the curve is nearly straight.
        location = (location + 13.0) * math.exp(max(min(-miss / (candidate * (location + 13.0)), 3.0), -3.0)) - 13.0
        if not low < location < high:
            location = 0.5 * (low + high) if high < np.inf else 2.0 * low + 13.0
    mean_by_weight, variance_by_weight = np.empty(size), np.empty(size)
    for k in range(size):
        mean_by_weight[k] = means[k].real / mean.real
        variance_by_weight[k] = spreads[k].real / spread.real - 2.0 * mean_by_weight[k]
    for j in range(intervals + 1):
        knots[j] *= 1.0 / mean.real
    return knots, weights, mean_by_weight, variance_by_weight, mean.imag / mean.real / _TINY, slope


@kernel
def _mass_polynomials(knots: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """Probability per unit of an interval's own coordinate: of each basis density, and of their mixture."""
    intervals = len(knots) - 1
    pieces = local_polynomials(knots, intervals, order)
    mixture = np.zeros((intervals, order), np.complex128)
    for i in range(intervals):
        for k in range(order):
            span = knots[knot_at(i + k + order, intervals, order)] - knots[knot_at(i + k, intervals, order)]
            scale = order * (knots[i + 1] - knots[i]) / span
            for r in range(order):
                pieces[i, k, r] *= scale
                mixture[i, r] += weights[i + k] * pieces[i, k, r]
    return pieces, mixture


@kernel
def _shared_panels(knots: Array, events: Array, sums: Array, panels: Array) -> tuple[int, float]:
    """Panels (interval, from, to) that resolve u**D exp(-uA) for all small clusters, and the largest A."""
    most, largest = 0.0, 1e-3
    for i in range(len(events)):
        if events[i] <= _SHARED_EVENTS and sums[i] <= _SHARED_SUM:
            most, largest = max(most, events[i]), max(largest, sums[i])
    ratio = min(2.4 / math.sqrt(most + 1.0), 1.4)
    count = 0
    for i in range(len(knots) - 1):
        u, end = knots[i].real, knots[i + 1].real
        while u < end:
            following = min(end, u + ratio * max(u, 1.0 / largest))
            panels[count, 0], panels[count, 1], panels[count, 2] = i, u, following
            count, u = count + 1, following
    return count, largest


@kernel
def _own_panels(knots: Array, count: float, total: float, mode: float, panels: Array) -> int:
    """Panels that spread out from one cluster's mode until its likelihood has vanished."""
    intervals, used = len(knots) - 1, 0
    peak = count * math.log(mode) - total * mode
    for direction in (1, -1):
        u, i = mode, 0
        while i < intervals - 1 and (knots[i + 1].real <= u if direction > 0 else knots[i + 1].real < u):
            i += 1
        while 0 <= i < intervals and count * math.log(u) - total * u > peak - 45.0 and used < len(panels):
            reach = max(u, 1.0 / total) if direction > 0 else u
            width = min(reach * min(2.0 / math.sqrt(count + 1.0), 0.7), 4.0 / abs(count / u - total))
            edge = knots[i + 1].real if direction > 0 else knots[i].real
            following = min(u + width, edge) if direction > 0 else max(u - width, edge)
            panels[used, 0], panels[used, 1], panels[used, 2] = i, min(u, following), max(u, following)
            used, u = used + 1, following
            if u == edge:
                i += direction
    return used


@kernel
def _fill_grid(knots: Array, mixture: Array, panels: Array, count: int, grid: Array) -> None:
    for panel in range(count):
        i, left, width = int(panels[panel, 0]), panels[panel, 1], panels[panel, 2] - panels[panel, 1]
        inverse = 1.0 / (knots[i + 1].real - knots[i].real)
        for node in range(8):
            u = left + width * _NODES[node]
            x, density = (u - knots[i].real) * inverse, 0.0
            for r in range(mixture.shape[1] - 1, -1, -1):
                density = density * x + mixture[i, r].real
            at = 8 * panel + node
            grid[PLACE, at], grid[LOG_PLACE, at] = u, math.log(u)
            grid[MASS, at] = max(density, 0.0) * width * inverse * _WEIGHTS[node]


@vector_kernel
def _integrate(grid: Array, nodes: int, count: float, total: float, peak: float) -> tuple[float, float]:
    place, log_place, mass, height = grid[PLACE], grid[LOG_PLACE], grid[MASS], grid[HEIGHT]
    integral, first = 0.0, 0.0
    for at in range(nodes):
        # The floor keeps products clear of subnormal numbers, which are slow.
        height[at] = vector_exp(max(count * log_place[at] - total * place[at] - peak, -300.0))
    for at in range(nodes):
        integral += height[at] * mass[at]
        first += height[at] * mass[at] * place[at]
    return integral, first


@vector_kernel
def _leave_totals(height: Array, nodes: int, weight: float, count: float, total: float, totals: Array) -> None:
    plain, times_events, times_sum = totals[PLAIN], totals[TIMES_EVENTS], totals[TIMES_SUM]
    for at in range(nodes):
        share = weight * height[at]
        plain[at] += share
        times_events[at] += share * count
        times_sum[at] += share * total


@kernel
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
def _draw(
    knots: Array,
    mixture: Array,
    panels: Array,
    grid: Array,
    count: float,
    total: float,
    mode: float,
    integral: float,
    rng: np.random.Generator,
) -> float:
    """log U given the data: a panel by its probability, then rejection within it."""
    at, rest = 0, rng.random() * integral * (1 - 1e-12) - grid[HEIGHT, 0] * grid[MASS, 0]
    while rest > 0.0:
        at += 1
        rest -= grid[HEIGHT, at] * grid[MASS, at]
    i, left, right = int(panels[at // 8, 0]), panels[at // 8, 1], panels[at // 8, 2]
    width = knots[i + 1].real - knots[i].real
    # Bound the polynomial by its Taylor expansion about the panel's middle.
    taylor = mixture[i].real.copy()
    middle, bound = (0.5 * (left + right) - knots[i].real) / width, 0.0
    for r in range(len(taylor)):
        for j in range(len(taylor) - 2, r - 1, -1):
            taylor[j] += middle * taylor[j + 1]
        bound += abs(taylor[r]) * (0.5 * (right - left) / width) ** r
    top = min(max(mode, left), right)
    while True:
        u = right - (right - left) * rng.random()
        density = 0.0
        for r in range(len(taylor) - 1, -1, -1):
            density = density * ((u - knots[i].real) / width - middle) + taylor[r]
        if not rng.random() * bound > density * math.exp(count * math.log(u / top) - total * (u - top)):
            return math.log(u)


@kernel
def spline_moments(
    events: Array,
    sums: Array,
    variance: float,
    scores: Array,
    shape: Array,
    order: int,
    rival: Array,
    out: Array,
    by_shape: Array,
    rng: np.random.Generator | None,
) -> float:
    """Fill `out` with each cluster's log moment, its derivative by A, and the spline's part of a mixture.

    `rival` is the log odds that a mixture's other part contributes, or -inf. The gradient of the sum goes to
    `by_shape` (if it has entries) and, for the variance, to the result. With `rng`, row 3 gets a draw of log U.
    """
    knots, weights, mean_by_weight, variance_by_weight, mean_by_m, variance_by_m = place_knots(
        scores, shape, order, variance
    )
    if not variance_by_m < 0.0:
        out[0], out[1], out[2] = -np.inf, 0.0, 1.0
        return 0.0
    pieces, mixture = _mass_polynomials(knots, weights, order)
    lowest, highest = knots[0].real, knots[-1].real
    room = _MOST_PANELS + 2 * len(knots)
    panels, grids, totals = np.empty((2, room, 3)), np.empty((2, 4, 8 * room)), np.empty((2, 3, 8 * room))
    shared, largest = _shared_panels(knots, events, sums, panels[0])
    _fill_grid(knots, mixture, panels[0], shared, grids[0])
    totals[0, :, : 8 * shared] = 0.0
    first_width, last_width = panels[0, 0, 2] - lowest, highest - panels[0, max(shared - 2, 0), 1]
    by_mixture, by_knots = np.zeros(mixture.shape), np.zeros(len(knots))
    for i in range(len(events)):
        count, total = events[i], sums[i]
        if not 0.0 <= total < 1e150:
            out[0, i], out[1, i], out[2, i] = -np.inf, 0.0, 1.0
            continue
        mode = lowest if count == 0.0 else min(max(count / total, lowest), highest)
        steep = (total - count / lowest) * first_width > 4.0 or (count / highest - total) * last_width > 4.0
        own = int(steep or count > _SHARED_EVENTS or total > largest)
        used = shared
        if own:
            used = _own_panels(knots, count, total, mode, panels[1])
            _fill_grid(knots, mixture, panels[1], used, grids[1])
            totals[1, :, : 8 * used] = 0.0
        peak = -total * mode if count == 0.0 else count * math.log(mode) - total * mode
        integral, first = _integrate(grids[own], 8 * used, count, total, peak)
        out[0, i], out[1, i] = peak + np.log(integral), -first / integral
        out[2, i] = 1.0 if rival[i] == -np.inf else 1.0 / (1.0 + math.exp(rival[i] - out[0, i]))
        if rng is not None:
            out[3, i] = (
                _draw(knots, mixture, panels[own], grids[own], count, total, mode, integral, rng)
                if integral > 0
                else np.nan
            )
        if len(by_shape):
            _leave_totals(grids[own, HEIGHT], 8 * used, out[2, i] / integral, count, total, totals[own])
            if own:
                _collect(knots, panels[1], used, grids[1], totals[1], by_mixture, by_knots)
    if not len(by_shape):
        return 0.0

    _collect(knots, panels[0], shared, grids[0], totals[0], by_mixture, by_knots)
    by_m, by_log_mean, by_weight = 0.0, 0.0, np.zeros(len(weights))
    for j in range(len(knots)):
        by_m += by_knots[j] * knots[j].imag / _TINY
        by_log_mean -= by_knots[j] * knots[j].real
    for i in range(len(mixture)):
        for r in range(order):
            by_m += by_mixture[i, r] * mixture[i, r].imag / _TINY
            for k in range(order):
                by_weight[i + k] += by_mixture[i, r] * pieces[i, k, r].real
    by_log_variance = (by_m + by_log_mean * mean_by_m) / variance_by_m
    average = 0.0
    for k in range(len(weights)):
        by_weight[k] += by_log_mean * mean_by_weight[k] - by_log_variance * variance_by_weight[k]
        average += weights[k] * by_weight[k]
    for k in range(len(weights)):
        by_shape[k] = weights[k] * (by_weight[k] - average)
    return by_log_variance / variance if variance > 1e-12 else 0.0
