"""The general rule: log E[L(U)] by adaptive quadrature over y = log U, for any law that has a density.

L(U) is in `laws._clusters`. Normalised over the nodes, the integrand is the posterior of y, and every derivative of
the log integral is a posterior mean of the log integrand's.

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

    `gradient` turns derivatives by `log_mass` and by `log_u` into the gradient by the law's parameters.
    """

    log_u: Array
    log_mass: Array
    ends: Array
    gradient: Callable[[Array, Array], Array]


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


class _Factors(NamedTuple):
    """L(U) of one cluster, or of all: D, A and α by transition, and B and w by interval."""

    events: Array
    sums: Array
    powers: Array
    hazards: Array
    counts: Array


class _Grid(NamedTuple):
    """The nodes of one range. `raised` is U^α, as (transition, node)."""

    log_u: Array
    log_mass: Array
    u: Array
    raised: Array


class _Posterior(NamedTuple):
    """One cluster's law of y: the `chances` of the nodes from `first` on, and the log integrand's `peak`.

    The integrand is within `_DEPTH` of its peak from node `low` up to node `high`. `interval_scores`, as (interval,
    node), are the derivatives of log(1 - exp(-BU)) by y.
    """

    first: int
    chances: Array
    interval_scores: Array
    low: int
    high: int
    peak: float
    log_integral: float
    variance: float


class _ByNodes(NamedTuple):
    """The weighted sum's derivatives at each node: by its log mass, by each log U^α, and by y in the intervals."""

    log_mass: Array
    log_raised: Array
    intervals: Array


class _Demands(NamedTuple):
    """Ranges stay between `low` and `high`, and steps within `fineness` times `_step_for`. Zero accepts any nodes."""

    low: float
    high: float
    steepest: float
    fineness: float


@kernel
def _spacing(extent: Array) -> float:
    return max(extent[STEP], (extent[HIGH] - extent[LOW]) / _MOST_NODES)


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
        spacing = _spacing(ranges[:, r])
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
def _grid(log_u: Array, log_mass: Array, powers: Array) -> _Grid:
    u = np.exp(log_u)
    raised = np.empty((len(powers), len(u)))
    for t in range(len(powers)):
        for k in range(len(u)):
            raised[t, k] = u[k] if powers[t] == 1.0 else math.exp(min(powers[t] * log_u[k], 300.0))
    return _Grid(log_u, log_mass, u, raised)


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
def _mean(chances: Array, values: Array) -> float:
    total = 0.0
    for k in range(len(chances)):
        total += chances[k] * values[k]
    return total


@vector_kernel
def _without_intervals(grid: _Grid, cluster: _Factors) -> Array:
    """log mass + Σ_t (α_t D_t y - A_t U^α_t) at each node."""
    heights = grid.log_mass.copy()
    for t in range(len(cluster.powers)):
        count = cluster.powers[t] * cluster.events[t]
        total = cluster.sums[t]
        for k in range(len(heights)):
            heights[k] += count * grid.log_u[k] - total * grid.raised[t, k]
    return heights


@vector_kernel
def _nodes_that_matter(heights: Array, y: Array, cluster: _Factors) -> tuple[int, int, float]:
    """The `_window` under a cheap bound on the intervals' part, which spares its logarithms at the other nodes."""
    bound = heights.copy() if len(cluster.hazards) else heights
    depth = _DEPTH
    for j in range(len(cluster.hazards)):
        log_hazard = math.log(max(cluster.hazards[j], 1e-290))
        count = cluster.counts[j]
        depth += _SLACK * count
        for k in range(len(bound)):
            bound[k] += count * min(log_hazard + y[k], 0.0)
    return _window(bound, depth)


@vector_kernel
def _add_interval(heights: Array, u: Array, hazard: float, weight: float, scores: Array) -> None:
    """Add w log(1 - exp(-x)) at x = B u. `scores` gets x / (exp(x) - 1), its derivative by y over w."""
    for k in range(len(heights)):
        x = min(max(hazard * u[k], 1e-290), 600.0)
        survival = vector_exp(-x)
        series = x * (1.0 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x / 120))))
        failure = series if x < 0.01 else 1.0 - survival
        heights[k] += weight * vector_log(failure)
        scores[k] = x * survival / failure


@vector_kernel
def _normalise(heights: Array, peak: float, y: Array) -> tuple[float, float]:
    """Turn log heights into probabilities. Gives the log of their total, and the variance of y."""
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
    return peak + math.log(total), variance


@vector_kernel
def _posterior(grid: _Grid, cluster: _Factors) -> _Posterior:
    heights = _without_intervals(grid, cluster)
    first, last, peak = _nodes_that_matter(heights, grid.log_u, cluster)
    heights = heights[first:last]
    scores = np.empty((len(cluster.hazards), len(heights)))
    for j in range(len(scores)):
        _add_interval(heights, grid.u[first:], cluster.hazards[j], cluster.counts[j], scores[j])
    low, high, peak = _window(heights, _DEPTH) if len(scores) else (0, len(heights), peak)
    log_integral, variance = _normalise(heights, peak, grid.log_u[first:])
    return _Posterior(first, heights, scores, first + low, first + high, peak, log_integral, variance)


@vector_kernel
def _refine(posterior: _Posterior, y: Array, extent: Array, demands: _Demands, better: Array) -> bool:
    """Whether the range `extent` is too short or too coarse for this posterior. If so, fill in a `better` one."""
    open_below = posterior.low == 0 and extent[LOW] > demands.low
    open_above = posterior.high == len(y) and extent[HIGH] < demands.high
    spacing = _spacing(extent)
    wanted = demands.fineness * _step_for(1.0 / max(posterior.variance, (spacing / 8) ** 2), demands.steepest)
    # Past this height, a step would be lost in the rounding of the log integrand.
    coarse = spacing > wanted and spacing > 1e-7 and abs(posterior.peak) < 1e11
    if not (demands.fineness and (coarse or open_below or open_above)):
        return False
    lowest = y[posterior.low - 1] if posterior.low else extent[LOW]
    highest = y[posterior.high] if posterior.high < len(y) else extent[HIGH]
    span = max(extent[HIGH] - extent[LOW], 2 * spacing)
    better[LOW] = max(lowest - span * open_below, demands.low)
    better[HIGH] = min(highest + span * open_above, demands.high)
    better[STEP] = spacing if open_below or open_above else 0.8 * wanted
    return True


@vector_kernel
def _by_hazards(posterior: _Posterior, grid: _Grid, cluster: _Factors, by_sums: Array, by_intervals: Array) -> None:
    """Fill in one cluster's derivatives: -E[U^α] by A, and w E[score] / B by B."""
    for t in range(len(by_sums)):
        by_sums[t] = -_mean(posterior.chances, grid.raised[t, posterior.first :])
    for j in range(len(by_intervals)):
        score = _mean(posterior.chances, posterior.interval_scores[j])
        by_intervals[j] = cluster.counts[j] * score / max(cluster.hazards[j], 1e-290)


@vector_kernel
def _add_by_nodes(
    posterior: _Posterior, grid: _Grid, cluster: _Factors, weight: float, totals: _ByNodes, first: int
) -> None:
    """Add one cluster's part to the `totals`, where its posterior begins at the node `first`."""
    chances = posterior.chances
    by_mass = totals.log_mass[first:]
    for k in range(len(chances)):
        by_mass[k] += weight * chances[k]
    for t in range(len(cluster.powers)):
        count = cluster.events[t]
        total = cluster.sums[t]
        raised = grid.raised[t, posterior.first :]
        by_raised = totals.log_raised[t, first:]
        for k in range(len(chances)):
            by_raised[k] += weight * chances[k] * (count - total * raised[k])
    by_place = totals.intervals[first:]
    for j in range(len(cluster.counts)):
        factor = weight * cluster.counts[j]
        for k in range(len(chances)):
            by_place[k] += factor * chances[k] * posterior.interval_scores[j, k]


@vector_kernel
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
    nodes: tuple[Array, Array, Array],
    demands: _Demands,
    clusters: tuple[_Factors, Array],
    weights: Array,
    results: tuple[Integral, _ByNodes, Array],
) -> Array:
    """Take the `pending` clusters, all on one range or each on its own, through the jobs above.

    Gives a better range for each, whose step is zero if the nodes suited it and its `results` are filled in.
    """
    log_u, log_mass, ends = nodes
    (events, sums, powers, hazards, counts), bounds = clusters
    integral, totals, uniforms = results
    better = np.zeros((3, len(pending)))
    for r in range(ranges.shape[1]):
        span = slice(ends[r], ends[r + 1])
        grid = _grid(log_u[span], log_mass[span], powers)
        for position in range(r, len(pending), ranges.shape[1]):
            c = pending[position]
            intervals = slice(bounds[c], bounds[c + 1])
            cluster = _Factors(events[:, c], sums[:, c], powers, hazards[intervals], counts[intervals])
            posterior = _posterior(grid, cluster)
            if not np.isfinite(posterior.peak):
                continue
            if _refine(posterior, grid.log_u, ranges[:, r], demands, better[:, position]):
                continue
            integral.value[c] = posterior.log_integral
            _by_hazards(posterior, grid, cluster, integral.by_sums[:, c], integral.by_intervals[intervals])
            if len(weights):
                _add_by_nodes(posterior, grid, cluster, weights[c], totals, ends[r] + posterior.first)
            if len(uniforms):
                cells = grid.log_u[posterior.first : posterior.first + len(posterior.chances)]
                _invert(posterior.chances, cells, _spacing(ranges[:, r]), uniforms[c])
    return better


def integrate(
    law: Discretised, p: Array, clusters: Clusters, weights: Array | None, uniforms: Array | None = None
) -> Integral:
    """With `weights`, the gradients too. `uniforms`, as (cluster, draw), are turned into draws of log U."""
    count = len(clusters)
    powers = np.ones(1) if clusters.powers is None else clusters.powers
    hazards, counts, bounds = clusters.intervals or Intervals(NOTHING, NOTHING, np.zeros(count + 1, np.int64))
    factors = _Factors(clusters.events, clusters.sums, powers, hazards, counts)
    integral = Integral(
        value=np.full(count, -np.inf),
        by_sums=np.zeros(clusters.sums.shape),
        by_intervals=np.zeros(len(hazards)),
        by_powers=np.zeros(0 if clusters.powers is None else len(powers)),
        by_parameters=np.zeros(len(p)),
    )
    reach = law.reach(p)
    steepest = float(max(np.abs(powers).max(), 1.0))
    if not (reach.low < reach.high and reach.width > 0 and steepest < 1e3) or np.isnan(clusters.sums).any():
        return integral
    # Draws spread each node over its cell, which needs smaller cells than the integral does.
    fineness = 1.0 if uniforms is None else 0.3
    most_events = min((np.abs(powers) @ clusters.events + np.diff(bounds)).max(initial=0.0), _SHARED_EVENTS)
    step = 0.9 * fineness * _step_for(steepest * most_events + reach.width**-2, steepest)
    low, high = (float(reach.low), float(reach.high)) if reach.closed else (-_FARTHEST, _FARTHEST)
    ranges = np.array([[max(reach.low, low)], [min(reach.high, high)], [step]])
    pending = np.arange(count)
    weights = NOTHING if weights is None else weights
    uniforms = np.zeros((0, 0)) if uniforms is None else uniforms
    if clusters.powers is not None and clusters.intervals is None and not reach.closed and p.min() > 1e-7:
        pending = integrate_easy(law.log_density, p, reach, clusters, weights, (integral, uniforms))
    for passes_left in reversed(range(_MOST_PASSES)):
        if not len(pending):
            break
        nodes = law.nodes(p, ranges)
        size = len(nodes.log_u)
        totals = _ByNodes(np.zeros(size), np.zeros((len(powers), size)), np.zeros(size))
        demands = _Demands(low, high, steepest, fineness if passes_left else 0.0)
        results = (integral, totals, uniforms)
        ranges = _one_pass(pending, ranges, nodes[:3], demands, (factors, bounds), weights, results)
        if len(weights):
            by_place = powers @ totals.log_raised + totals.intervals
            integral.by_parameters[:] += nodes.gradient(totals.log_mass, by_place)
            if clusters.powers is not None:
                integral.by_powers[:] += totals.log_raised @ nodes.log_u
        unsuited = ranges[STEP] > 0
        pending = pending[unsuited]
        ranges = ranges.compress(unsuited, axis=1)
    return integral
