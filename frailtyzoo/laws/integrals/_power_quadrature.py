"""log E[L(U)] when transitions have powers of U, for the many clusters that have few events.

With y = log U, a cluster's log integrand is log density + (Σ α D) y - Σ A exp(αy). The rule is the trapezoid's in s,
where y = s - exp(s₀ - s). Above the bend s₀ that is nearly y itself. Below it, where no hazard matters any longer, a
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

LogDensity = Callable[[Array, Array], Array]


@kernel
def _places(low: float, high: float, width: float, sums: Array, powers: Array) -> tuple[Array, Array, Array]:
    """s, y and the log of y's spacing, for a law of this reach; none, if too many would be needed."""
    steepest = max(np.abs(powers).max(), 1.0)
    step = 0.5 / math.sqrt((steepest * _EVENTS + 1.2 / width**2) / 0.9 + 5.0 * steepest**2)
    # The bend lies below every cliff exp(-A exp(αy)).
    bend = -5.0
    for t in range(len(powers)):
        most = least = 1.0
        for total in sums[t]:
            most = max(most, total)
            least = min(least, total) if total > 0 else least
        if powers[t] > 0:
            bend = min(bend, -math.log(most) / max(powers[t], 0.5) - 1.5)
        elif powers[t] < 0:
            bend = min(bend, (math.log(least) - 2.0) / -powers[t])
    steps = (high - max(low, bend - math.log(max(bend - low, 1.0)) - 0.5)) / step
    count = 2 * math.ceil(steps / 2) + 1 if 2 < steps < _MOST_NODES else 0
    s = np.empty(count)
    y = np.empty(count)
    log_spacing = np.empty(count)
    for k in range(count):
        s[k] = high - step * (count - 1 - k)
        y[k] = s[k] - math.exp(bend - s[k])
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
def _on_nodes(
    pending: Array,
    s: Array,
    y: Array,
    log_mass: Array,
    events: Array,
    sums: Array,
    powers: Array,
    weights: Array,
    value: Array,
    by_sums: Array,
    by_powers: Array,
    uniforms: Array,
) -> tuple[Array, Array]:
    """Fill in the results of the `pending` clusters that these nodes suit.

    Gives the weighted sum's derivative by each node's log mass, and the other clusters.
    """
    size = len(s)
    steepest = max(np.abs(powers).max(), 1.0)
    # The adaptive quadrature's rule for a step, turned into the least variance of s.
    narrowest = 1 / (0.9 * ((s[1] - s[0]) ** -2 - 5.0 * steepest**2))
    raised = np.empty((len(powers), size))
    for t in range(len(powers)):
        for k in range(size):
            raised[t, k] = vector_exp(min(max(powers[t] * y[k], -200.0), 100.0))
    logs = np.empty(size)
    heights = np.empty(size)
    by_mass = np.zeros(size)
    again = np.empty(len(pending), np.int64)
    failed = 0
    for c in pending:
        count = 0.0
        for t in range(len(powers)):
            count += powers[t] * events[t, c]
        for k in range(size):
            logs[k] = log_mass[k] + count * y[k]
        for t in range(len(powers)):
            met = sums[t, c]
            for k in range(size):
                logs[k] -= met * raised[t, k]
        peak = -np.inf
        for k in range(0, size, 2):
            peak = max(peak, logs[k])
        for k in range(size):
            # The floor keeps products clear of subnormal numbers, which are slow.
            logs[k] = max(logs[k] - peak, -250.0)
        for k in range(size):
            heights[k] = vector_exp(logs[k])
        total = first = second = sum_y = 0.0
        for k in range(size):
            total += heights[k]
            first += heights[k] * s[k]
            second += heights[k] * s[k] * s[k]
            sum_y += heights[k] * y[k]
        if not (second / total - (first / total) ** 2 >= narrowest and heights[0] + heights[size - 1] < _FALLEN):
            again[failed] = c
            failed += 1
            continue
        value[c] = peak + math.log(total)
        weight = weights[c] / total
        for k in range(size):
            by_mass[k] += weight * heights[k]
        for t in range(len(powers)):
            mean = with_y = 0.0
            for k in range(size):
                mean += heights[k] * raised[t, k]
                with_y += heights[k] * raised[t, k] * y[k]
            by_sums[t, c] = -mean / total
            by_powers[t] += weight * (events[t, c] * sum_y - sums[t, c] * with_y)
        if uniforms.shape[1]:
            _invert(logs, heights, s, y, uniforms[c])
    return by_mass, again[:failed]


def integrate_easy(
    log_density: LogDensity,
    p: Array,
    reach: tuple[float, float, float],
    clusters: Clusters,
    weights: Array | None,
    uniforms: Array | None,
    found: Integral,
) -> Array:
    """Fill in `found` and the `uniforms` for the clusters that shared nodes suit, and give the others.

    `reach` is the low end, the high end and the narrowest feature of the law of log U.
    """
    pending = np.arange(len(clusters))
    assert clusters.powers is not None
    s, y, log_spacing = _places(*reach, clusters.sums, clusters.powers)
    if not len(s):
        return pending
    log_mass = log_density(p, y) + log_spacing
    coarse = log_mass[::2] + math.log(2)
    # The coarser nodes must at least integrate the law itself.
    if not abs(np.exp(coarse).sum() - 1) < 2e-8:
        return pending
    given = (clusters.events, clusters.sums, clusters.powers, np.zeros(len(clusters)) if weights is None else weights)
    drawn = np.zeros((len(clusters), 0)) if uniforms is None else uniforms
    filled = (found.value, found.by_sums, found.by_powers, drawn)
    by_coarse, pending = _on_nodes(pending, s[::2].copy(), y[::2].copy(), coarse, *given, *filled)
    by_mass, pending = _on_nodes(pending, s, y, log_mass, *given, *filled)
    by_mass[::2] += by_coarse
    for k in range(0 if weights is None else len(p)):
        step = _STEP * p * (np.arange(len(p)) == k)
        change = log_density(p + step, y) - log_density(p - step, y)
        found.by_parameters[k] += by_mass @ np.where(np.isfinite(change), change, 0.0) / (2 * step[k])
    return pending
