"""log E[L(U)] by adaptive quadrature over y = log U, for any law that has a density.

All clusters first try one set of nodes. A cluster whose posterior is too narrow for their step, or runs off their end,
gets nodes of its own, until they suit it. The error is then below 1e-7.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from frailtyzoo._backend._jit import Array, kernel, vector_exp, vector_kernel, vector_log
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Intervals
from frailtyzoo.laws.integrals._power_quadrature import integrate_easy

# The integrand is followed until it has fallen by this many units of log.
_DEPTH = 23.0
# log(1 - exp(-x)) lies at most this far below min(log x, 0).
_SLACK = 0.46
_MOST_PASSES = 40
_MOST_NODES = 4000
_SHARED_EVENTS = 24.0
# exp(y) must stay a normal number.
_FARTHEST = 690.0
# Rows of a table of ranges.
LOW, HIGH, STEP = range(3)


class Nodes(NamedTuple):
    """Range r has the nodes from ``ends[r]`` up to ``ends[r + 1]``, in order.

    `pull_back` turns derivatives by `log_mass` and by `log_u` into the gradient by the law's parameters.
    """

    log_u: Array
    log_mass: Array
    ends: Array
    pull_back: Callable[[Array, Array], Array]


class Reach(NamedTuple):
    """Where log U has its mass, and the narrowest feature of its density. If `closed`, it has none beyond."""

    low: float
    high: float
    width: float
    closed: bool = False


class Discretised(Protocol):
    def log_density(self, p: Array, log_u: Array) -> Array: ...

    def reach(self, p: Array) -> Reach: ...

    def nodes(self, p: Array, ranges: Array) -> Nodes: ...


@kernel
def even_nodes(ranges: Array) -> tuple[Array, Array, Array]:
    """The trapezoid rule on each range: its nodes, the log of their spacing, and where each range's end."""
    ends = np.zeros(ranges.shape[1] + 1, np.int64)
    for r in range(ranges.shape[1]):
        count = min((ranges[HIGH, r] - ranges[LOW, r]) / ranges[STEP, r], _MOST_NODES)
        ends[r + 1] = ends[r] + int(count) + 2
    log_u = np.empty(ends[-1])
    log_spacing = np.empty(ends[-1])
    for r in range(ranges.shape[1]):
        spacing = max(ranges[STEP, r], (ranges[HIGH, r] - ranges[LOW, r]) / _MOST_NODES)
        log_spacing[ends[r] : ends[r + 1]] = math.log(spacing)
        # From the top down, so that a long left tail does not move the nodes that matter.
        for k in range(ends[r], ends[r + 1]):
            log_u[k] = ranges[HIGH, r] - (ends[r + 1] - 1 - k) * spacing
    return log_u, log_spacing, ends


@kernel
def _step_for(curvature: float, steepest: float) -> float:
    """The trapezoid rule then errs by under 1e-8, on a normal peak and on the cliff of exp(-A exp(αy)) alike."""
    return 1.0 / math.sqrt(curvature / 0.9 + 5.0 * steepest * steepest)


@vector_kernel
def _window(heights: Array, depth: float) -> tuple[int, int, float]:
    """The first and one past the last node within `depth` of the peak, and the peak."""
    peak = -np.inf
    for k in range(len(heights)):
        if heights[k] > peak:
            peak = heights[k]
    first = 0
    while first < len(heights) - 1 and not heights[first] >= peak - depth:
        first += 1
    last = len(heights)
    while last > first + 1 and not heights[last - 1] >= peak - depth:
        last -= 1
    return first, last, peak


@vector_kernel
def _add_scaled(total: Array, factor: float, values: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * values[k]


@vector_kernel
def _add_weighted(total: Array, factor: float, weights: Array, values: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * weights[k] * values[k]


@vector_kernel
def _mean(weights: Array, values: Array) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * values[k]
    return total


@vector_kernel
def _add_interval(heights: Array, u: Array, hazard: float, weight: float, slopes: Array) -> None:
    """Add w log(1 - exp(-x)) at x = B u. `slopes` gets x / (exp(x) - 1), its derivative by y over w."""
    for k in range(len(heights)):
        x = min(max(hazard * u[k], 1e-290), 600.0)
        survival = vector_exp(-x)
        series = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))))
        failure = series if x < 0.01 else 1.0 - survival
        heights[k] += weight * vector_log(failure)
        slopes[k] = x * survival / failure


@vector_kernel
def _bound_interval(heights: Array, y: Array, log_hazard: float, weight: float) -> None:
    for k in range(len(heights)):
        heights[k] += weight * min(log_hazard + y[k], 0.0)


@vector_kernel
def _normalise(heights: Array, peak: float, y: Array) -> tuple[float, float]:
    """Turn log heights into probabilities. Gives their total over exp(peak), and the variance of y."""
    total = 0.0
    for k in range(len(heights)):
        # The floor keeps products clear of subnormal numbers, which are slow.
        heights[k] = vector_exp(max(heights[k] - peak, -200.0))
        total += heights[k]
    centre = _mean(heights, y) / total
    variance = 0.0
    for k in range(len(heights)):
        heights[k] *= 1.0 / total
        variance += heights[k] * (y[k] - centre) ** 2
    return total, variance


@kernel
def _invert(chances: Array, y: Array, spacing: float, uniforms: Array) -> None:
    """Turn uniform numbers into draws of y, with each node's probability spread over its cell."""
    cumulative = np.cumsum(chances)
    for s in range(len(uniforms)):
        k = min(np.searchsorted(cumulative, uniforms[s]), len(y) - 1)
        below = y[k] - y[k - 1] if k else spacing
        above = y[k + 1] - y[k] if k + 1 < len(y) else spacing
        share = min(max(1.0 - (cumulative[k] - uniforms[s]) / chances[k], 0.0), 1.0)
        uniforms[s] = y[k] - below / 2 + share * (below + above) / 2


@kernel
def _one_pass(
    pending: Array,
    ranges: Array,
    limits: Array,
    fineness: float,
    log_u: Array,
    log_mass: Array,
    ends: Array,
    events: Array,
    sums: Array,
    powers: Array,
    hazards: Array,
    counts: Array,
    bounds: Array,
    weights: Array,
    value: Array,
    by_sums: Array,
    by_intervals: Array,
    by_powers: Array,
    uniforms: Array,
) -> tuple[Array, Array, Array, Array]:
    """Integrate the `pending` clusters, each on its own range or all on one, and fill in their results.

    Gives the weighted sum's derivatives by each node's log mass and place, and the clusters that the nodes did not
    suit, with better ranges. A `fineness` of zero accepts all.
    """
    u = np.exp(log_u)
    raised = np.empty((len(powers), len(u)))
    steepest = 1.0
    for t in range(len(powers)):
        steepest = max(steepest, abs(powers[t]))
        for k in range(len(u)):
            raised[t, k] = u[k] if powers[t] == 1.0 else math.exp(min(powers[t] * log_u[k], 300.0))
    most_nodes = 0
    for r in range(len(ends) - 1):
        most_nodes = max(most_nodes, ends[r + 1] - ends[r])
    most_intervals = 0
    for c in pending:
        most_intervals = max(most_intervals, bounds[c + 1] - bounds[c])
    exact = np.empty(most_nodes)
    bound = np.empty(most_nodes)
    slopes = np.empty((most_intervals, most_nodes))
    by_mass = np.zeros(len(u))
    by_place = np.zeros(len(u))
    again = np.empty(len(pending), np.int64)
    better = np.empty((3, len(pending)))
    failed = 0

    for position in range(len(pending)):
        c = pending[position]
        r = min(position, len(ends) - 2)
        begin = ends[r]
        size = ends[r + 1] - begin
        y = log_u[begin : begin + size]
        count = 0.0
        exact[:size] = 0.0
        _add_scaled(exact[:size], 1.0, log_mass[begin:])
        for t in range(len(powers)):
            count += powers[t] * events[t, c]
            _add_scaled(exact[:size], -sums[t, c], raised[t, begin:])
        _add_scaled(exact[:size], count, y)

        # A cheap bound on the intervals' part finds the nodes that can matter.
        slack = 0.0
        bound[:size] = 0.0
        _add_scaled(bound[:size], 1.0, exact)
        for j in range(bounds[c], bounds[c + 1]):
            _bound_interval(bound[:size], y, math.log(max(hazards[j], 1e-290)), counts[j])
            slack += _SLACK * counts[j]
        first, last, peak = _window(bound[:size], _DEPTH + slack)
        heights = exact[first:last]
        for j in range(bounds[c], bounds[c + 1]):
            _add_interval(heights, u[begin + first :], hazards[j], counts[j], slopes[j - bounds[c]])
        low, high, peak = _window(heights, _DEPTH)
        if not np.isfinite(peak):
            value[c] = -np.inf
            continue
        open_below = first + low == 0 and ranges[LOW, r] > limits[0]
        open_above = first + high == size and ranges[HIGH, r] < limits[1]
        total, variance = _normalise(heights, peak, y[first:])

        spacing = max(ranges[STEP, r], (ranges[HIGH, r] - ranges[LOW, r]) / _MOST_NODES)
        wanted = fineness * _step_for(1.0 / max(variance, (spacing / 8) ** 2), steepest)
        # Past this height, a step would be lost in the rounding of the log integrand.
        coarse = spacing > wanted and spacing > 1e-7 and abs(peak) < 1e11
        if fineness and (coarse or open_below or open_above):
            lowest = y[max(first + low - 1, 0)] if first + low else ranges[LOW, r]
            highest = y[first + high] if first + high < size else ranges[HIGH, r]
            span = max(ranges[HIGH, r] - ranges[LOW, r], 2 * spacing)
            better[LOW, failed] = max(lowest - span * open_below, limits[0])
            better[HIGH, failed] = min(highest + span * open_above, limits[1])
            better[STEP, failed] = spacing if open_below or open_above else 0.8 * wanted
            again[failed] = c
            failed += 1
            continue

        value[c] = peak + math.log(total)
        own = slice(begin + first, begin + last)
        _add_scaled(by_mass[own], weights[c], heights)
        _add_scaled(by_place[own], weights[c] * count, heights)
        mean_y = _mean(heights, y[first:])
        for t in range(len(powers)):
            by_sums[t, c] = -_mean(heights, raised[t, own])
            _add_weighted(by_place[own], -weights[c] * powers[t] * sums[t, c], heights, raised[t, own])
            if len(by_powers):
                bound[: last - first] = 0.0
                _add_weighted(bound[: last - first], 1.0, y[first:], raised[t, own])
                by_powers[t] += weights[c] * (events[t, c] * mean_y - sums[t, c] * _mean(heights, bound))
        for j in range(bounds[c], bounds[c + 1]):
            by_intervals[j] = counts[j] * _mean(heights, slopes[j - bounds[c]]) / max(hazards[j], 1e-290)
            _add_weighted(by_place[own], weights[c] * counts[j], heights, slopes[j - bounds[c]])
        if uniforms.shape[1]:
            _invert(heights, y[first:last], spacing, uniforms[c])
    return by_mass, by_place, again[:failed], better[:, :failed].copy()


def integrate(
    law: Discretised, p: Array, clusters: Clusters, weights: Array | None, uniforms: Array | None = None
) -> Integral:
    """With `weights`, the gradients too. `uniforms`, as (cluster, draw), are turned into draws of log U."""
    count = len(clusters)
    powers = np.ones(1) if clusters.powers is None else clusters.powers
    hazards, counts, bounds = clusters.intervals or Intervals(NOTHING, NOTHING, np.zeros(count + 1, np.int64))
    found = Integral(
        value=np.full(count, -np.inf),
        by_sums=np.zeros(clusters.sums.shape),
        by_intervals=np.zeros(len(hazards)),
        by_powers=np.zeros(0 if clusters.powers is None else len(powers)),
        by_parameters=np.zeros(len(p)),
    )
    reach = law.reach(p)
    steepest = max(np.abs(powers).max(), 1.0)
    if not (reach.low < reach.high and reach.width > 0 and steepest < 1e3):
        return found
    pending = np.arange(count)
    if clusters.powers is not None and clusters.intervals is None and not reach.closed and p.min() > 1e-7:
        extent = (float(reach.low), float(reach.high), float(reach.width))
        pending = integrate_easy(law.log_density, p, extent, clusters, weights, uniforms, found)
        if not len(pending):
            return found
    # Draws spread each node over its cell, which needs smaller cells than the integral does.
    fineness = 1.0 if uniforms is None else 0.3
    most_events = min((np.abs(powers) @ clusters.events + np.diff(bounds)).max(initial=0.0), _SHARED_EVENTS)
    step = 0.9 * fineness * _step_for(steepest * most_events + reach.width**-2, steepest)
    limits = np.array([reach.low, reach.high] if reach.closed else [-_FARTHEST, _FARTHEST])
    ranges = np.array([[max(reach.low, limits[0])], [min(reach.high, limits[1])], [step]])
    for attempt in range(_MOST_PASSES, 0, -1):
        nodes = law.nodes(p, ranges)
        by_mass, by_place, pending, ranges = _one_pass(
            pending,
            ranges,
            limits,
            fineness if attempt > 1 else 0.0,
            nodes.log_u,
            nodes.log_mass,
            nodes.ends,
            clusters.events,
            clusters.sums,
            powers,
            hazards,
            counts,
            bounds,
            np.zeros(count) if weights is None else weights,
            found.value,
            found.by_sums,
            found.by_intervals,
            found.by_powers,
            np.zeros((count, 0)) if uniforms is None else uniforms,
        )
        if weights is not None:
            found.by_parameters[:] += nodes.pull_back(by_mass, by_place)
        if not len(pending):
            break
    return found
