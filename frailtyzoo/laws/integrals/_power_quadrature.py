"""log E[L(U)] when transitions have powers of U, for the many clusters that have few events.

With y = log U, a cluster's log integrand is log density + (Σ α D) y - Σ A exp(αy). The rule is the trapezoid's in s,
where y = s - exp(s₀ - s). Above the knee s₀ that is nearly y itself. Below it, where no hazard matters any longer, a
gamma law's long tail takes a few nodes in place of hundreds.

Each cluster is tried on every other node, then on all. One that these do not suit is left to the adaptive quadrature.
"""

import math
from collections.abc import Callable

import numpy as np

from frailtyzoo._backend._jit import Array, kernel, vector_exp, vector_kernel
from frailtyzoo.laws._clusters import Clusters, Integral

# The coarser nodes suit clusters with about so many events.
_EVENTS = 4.5
_MOST_NODES = 400
# The integrand must have fallen by this factor at both ends.
_FALLEN = 1e-10
_STEP = 1e-5


@kernel
def _places(low: float, high: float, width: float, sums: Array, powers: Array) -> tuple[Array, Array, Array]:
    """s, y and the log of y's spacing, for a law of this reach; none, if too many would be needed."""
    steepest = max(np.abs(powers).max(), 1.0)
    step = 0.5 / math.sqrt((steepest * _EVENTS + 1.2 / width**2) / 0.9 + 5.0 * steepest**2)
    # The knee lies below every cliff exp(-A exp(αy)).
    knee = -5.0
    for t in range(len(powers)):
        most = least = 1.0
        for total in sums[t]:
            most = max(most, total)
            least = min(least, total) if total > 0 else least
        if powers[t] > 0:
            knee = min(knee, -math.log(most) / max(powers[t], 0.5) - 1.5)
        elif powers[t] < 0:
            knee = min(knee, (math.log(least) - 2.0) / -powers[t])
    steps = (high - max(low, knee - math.log(max(knee - low, 1.0)) - 0.5)) / step
    count = 2 * math.ceil(steps / 2) + 1 if 2 < steps < _MOST_NODES else 0
    s = np.empty(count)
    y = np.empty(count)
    log_spacing = np.empty(count)
    for k in range(count):
        s[k] = high - step * (count - 1 - k)
        y[k] = s[k] - math.exp(knee - s[k])
        log_spacing[k] = math.log(step * (1 + s[k] - y[k]))
    return s, y, log_spacing


@kernel
def _invert(logs: Array, heights: Array, s: Array, y: Array, uniforms: Array) -> None:
    """Turn uniform numbers into draws of y, under a density of s whose log is linear between the nodes."""
    below = np.zeros(len(s))
    for k in range(1, len(s)):
        slope = logs[k] - logs[k - 1]
        below[k] = below[k - 1] + ((heights[k] - heights[k - 1]) / slope if abs(slope) > 1e-6 else heights[k])
    for j in range(len(uniforms)):
        target = uniforms[j] * below[-1]
        k = 1
        for node in range(1, len(s) - 1):
            k += below[node] < target
        share = (target - below[k - 1]) / max(below[k] - below[k - 1], 1e-300)
        slope = logs[k] - logs[k - 1]
        if abs(slope) > 1e-6:
            share = math.log(max(1 + share * (heights[k] / heights[k - 1] - 1), 1e-300)) / slope
        onward = min(max(share, 0.0), 1.0) * (s[k] - s[k - 1])
        uniforms[j] = s[k - 1] + onward - (s[k - 1] - y[k - 1]) * vector_exp(-onward)


@vector_kernel
def _fill_heights(nodes: tuple, raised: Array, count: float, sums: Array, logs: Array, heights: Array) -> float:
    """Fill in one cluster's integrand over its peak, and the log of that. Gives the log of the peak."""
    _, y, log_mass = nodes
    for k in range(len(y)):
        logs[k] = log_mass[k] + count * y[k]
    for t in range(len(sums)):
        cumulative_hazard = sums[t]
        for k in range(len(y)):
            logs[k] -= cumulative_hazard * raised[t, k]
    peak = -np.inf
    for k in range(0, len(y), 2):
        peak = max(peak, logs[k])
    for k in range(len(y)):
        # The floor keeps products clear of subnormal numbers, which are slow.
        logs[k] = max(logs[k] - peak, -250.0)
        heights[k] = vector_exp(logs[k])
    return peak


@vector_kernel
def _moments(heights: Array, first: Array, second: Array) -> tuple[float, float, float]:
    """Σ h, Σ h × first and Σ h × first × second."""
    total = with_first = with_both = 0.0
    for k in range(len(heights)):
        total += heights[k]
        with_first += heights[k] * first[k]
        with_both += heights[k] * first[k] * second[k]
    return total, with_first, with_both


@vector_kernel
def _on_nodes(
    pending: Array, nodes: tuple[Array, Array, Array], clusters: tuple, weights: Array, results: tuple[Integral, Array]
) -> tuple[Array, Array]:
    """Fill in the results of the `pending` clusters that these nodes suit.

    Gives the weighted sum's derivative by each node's log mass, and the mask of the other clusters.
    """
    s, y, _ = nodes
    events, sums, powers = clusters
    integral, uniforms = results
    steepest = max(np.abs(powers).max(), 1.0)
    # The general rule's demand on a step, turned into the least variance of s.
    narrowest = 1 / (0.9 * ((s[1] - s[0]) ** -2 - 5.0 * steepest**2))
    raised = np.empty((len(powers), len(y)))
    for t in range(len(powers)):
        for k in range(len(y)):
            raised[t, k] = vector_exp(min(max(powers[t] * y[k], -200.0), 100.0))
    logs = np.empty(len(y))
    heights = np.empty(len(y))
    by_mass = np.zeros(len(y))
    unsuited = np.zeros(len(pending), np.bool_)
    for position, c in enumerate(pending):
        count = 0.0
        for t in range(len(powers)):
            count += powers[t] * events[t, c]
        peak = _fill_heights(nodes, raised, count, sums[:, c], logs, heights)
        total, sum_s, sum_squares = _moments(heights, s, s)
        if not (sum_squares / total - (sum_s / total) ** 2 >= narrowest and heights[0] + heights[-1] < _FALLEN):
            unsuited[position] = True
            continue
        integral.value[c] = peak + math.log(total)
        weight = weights[c] / total if len(weights) else 0.0
        sum_y = 0.0
        for k in range(len(y)):
            by_mass[k] += weight * heights[k]
            sum_y += heights[k] * y[k]
        for t in range(len(powers)):
            _, sum_raised, with_y = _moments(heights, raised[t], y)
            integral.by_sums[t, c] = -sum_raised / total
            integral.by_powers[t] += weight * (events[t, c] * sum_y - sums[t, c] * with_y)
        if len(uniforms):
            _invert(logs, heights, s, y, uniforms[c])
    return by_mass, unsuited


def integrate_easy(
    log_density: Callable[[Array, Array], Array],
    p: Array,
    reach: tuple[float, ...],
    clusters: Clusters,
    weights: Array,
    results: tuple[Integral, Array],
) -> Array:
    """Fill in the `results`, an integral and any uniforms, where shared nodes suit. Gives the other clusters."""
    pending = np.arange(len(clusters))
    assert clusters.powers is not None
    low, high, width = map(float, reach[:3])
    s, y, log_spacing = _places(low, high, width, clusters.sums, clusters.powers)
    if not len(s):
        return pending
    log_mass = log_density(p, y) + log_spacing
    coarse = log_mass[::2] + math.log(2)
    # The coarser nodes must at least integrate the law itself.
    if not abs(np.exp(coarse).sum() - 1) < 2e-8:
        return pending
    factors = (clusters.events, clusters.sums, clusters.powers)
    by_coarse, unsuited = _on_nodes(pending, (s[::2].copy(), y[::2].copy(), coarse), factors, weights, results)
    pending = pending[unsuited]
    by_mass, unsuited = _on_nodes(pending, (s, y, log_mass), factors, weights, results)
    by_mass[::2] += by_coarse
    for k, step in enumerate(np.diag(_STEP * p) if len(weights) else ()):
        change = log_density(p + step, y) - log_density(p - step, y)
        results[0].by_parameters[k] += by_mass @ np.where(np.isfinite(change), change, 0.0) / (2 * step[k])
    return pending[unsuited]
