"""The B-spline hazard Σ exp(θ_k) B_k(t) and its exact integral, (2.3) of Sharef et al. (2010), alone or in a mixture.

Outside its breaks it is constant, and its integral counts from the first.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._jit import Array, logarithms, vector_kernel
from frailtyzoo.hazards._baseline import Curve, Times, Values
from frailtyzoo.terms._bspline import count_intervals, local_polynomials


@vector_kernel
def _count_below(times: Array, edge: float, inclusive: bool) -> int:
    low = 0
    high = len(times)
    while low < high:
        middle = (low + high) // 2
        if times[middle] < edge or (inclusive and times[middle] == edge):
            low = middle + 1
        else:
            high = middle
    return low


@vector_kernel
def _spline(times: Array, bounds: Array, all_breaks: Array, log_weights: Array, order: int) -> tuple[Array, Array]:
    """The spline and its integral, by Horner's rule in each interval's own coordinate x."""
    heights = np.zeros(len(times))
    sums = np.zeros(len(times))
    places = np.empty(len(times))
    weights = np.empty(log_weights.shape[1])
    for s in range(len(bounds) - 1):
        breaks = all_breaks[s]
        intervals = count_intervals(breaks)
        pieces = local_polynomials(breaks, intervals, order)
        for k in range(len(weights)):
            weights[k] = math.exp(log_weights[s, k])
        own = times[bounds[s] : bounds[s + 1]]
        first = bounds[s] + _count_below(own, breaks[0], False)
        for at in range(bounds[s], first):
            heights[at] = max(weights[0], 1e-300)
            sums[at] = heights[at] * (times[at] - breaks[0])
        before = 0.0
        for i in range(intervals):
            last = bounds[s] + _count_below(own, breaks[i + 1], True)
            width = breaks[i + 1] - breaks[i]
            inside = times[first:last]
            x = places[first:last]
            height = heights[first:last]
            area = sums[first:last]
            for at in range(len(x)):
                x[at] = (inside[at] - breaks[i]) * (1.0 / width)
            whole = 0.0
            for r in range(order - 1, -1, -1):
                value = 0.0
                for k in range(order):
                    value += weights[i + k] * pieces[i, k, r]
                integral = value * width / (r + 1)
                whole += integral
                for at in range(len(x)):
                    height[at] = height[at] * x[at] + value
                    area[at] = (area[at] + integral) * x[at]
            for at in range(len(x)):
                height[at] = max(height[at], 1e-300)
                area[at] += before
            first = last
            before += whole
        for at in range(bounds[s] + _count_below(own, breaks[intervals], False), bounds[s + 1]):
            heights[at] = max(weights[intervals + order - 2], 1e-300)
            sums[at] = before + heights[at] * (times[at] - breaks[intervals])
    return heights, sums


@vector_kernel
def _pull_back(
    times: Array, bounds: Array, all_breaks: Array, log_weights: Array, order: int, by_value: Array, by_sum: Array
) -> Array:
    """From derivatives by the spline and by its integral, to those by the log weights."""
    gradient = np.zeros(log_weights.shape)
    places = np.empty(len(times))
    powers = np.ones(len(times))
    for s in range(len(bounds) - 1):
        breaks = all_breaks[s]
        intervals = count_intervals(breaks)
        pieces = local_polynomials(breaks, intervals, order)
        own = times[bounds[s] : bounds[s + 1]]
        last = bounds[s] + _count_below(own, breaks[intervals], False)
        # The summed derivative by the integral at all later times, each of which holds the whole of this interval.
        later = 0.0
        for at in range(last, bounds[s + 1]):
            gradient[s, intervals + order - 2] += by_value[at] + by_sum[at] * (times[at] - breaks[intervals])
            later += by_sum[at]
        for i in range(intervals - 1, -1, -1):
            first = bounds[s] + _count_below(own, breaks[i], i > 0)
            width = breaks[i + 1] - breaks[i]
            inside = times[first:last]
            x = places[first:last]
            power = powers[first:last]
            on_value = by_value[first:last]
            on_sum = by_sum[first:last]
            passed = 0.0
            for at in range(len(x)):
                x[at] = (inside[at] - breaks[i]) * (1.0 / width)
                passed += on_sum[at]
            for r in range(order):
                height = 0.0
                area = later
                for at in range(len(x)):
                    height += power[at] * on_value[at]
                    power[at] *= x[at]
                    area += power[at] * on_sum[at]
                for k in range(order):
                    gradient[s, i + k] += pieces[i, k, r] * (height + area * width / (r + 1))
            last = first
            later += passed
        for at in range(bounds[s], last):
            gradient[s, 0] += by_value[at] + by_sum[at] * (times[at] - breaks[0])
        for k in range(intervals + order - 1):
            gradient[s, k] *= math.exp(log_weights[s, k])
    return gradient


@dataclass(frozen=True)
class SplineCurve:
    """`p` holds the log weights; and then the breaks, if those are not fixed as (stratum, break)."""

    order: int
    breaks: Array | None = None

    def at(self, p: Array, times: Times) -> Values:
        size = p.shape[1] if self.breaks is not None else (p.shape[1] + self.order - 2) // 2
        breaks = np.array(p[:, size:], order="C") if self.breaks is None else self.breaks
        spline = (times.values, times.bounds, breaks, np.array(p[:, :size], order="C"), self.order)
        heights, cumulative = _spline(*spline)

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            gradient = _pull_back(*spline, by_log / heights, by_cumulative)
            return gradient if self.breaks is not None else np.hstack([gradient, np.zeros(breaks.shape)])

        return Values(logarithms(heights), cumulative, pull_back)


@dataclass(frozen=True)
class MixedCurve:
    """weight × spline + (1 - weight) × parametric, (2.13). `p` holds the spline's, then a, b and the weight's logit."""

    spline: Curve
    parametric: Curve

    def at(self, p: Array, times: Times) -> Values:
        spline = self.spline.at(p[:, :-3], times)
        other = self.parametric.at(p[:, -3:-1], times)
        weight = special.expit(p[:, -1])[times.stratum]
        log_part = spline.log_hazard + special.log_expit(p[:, -1])[times.stratum]
        with np.errstate(invalid="ignore"):
            log_hazard = np.logaddexp(log_part, other.log_hazard + special.log_expit(-p[:, -1])[times.stratum])

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            share = np.where(by_log != 0, np.exp(log_part - log_hazard), 0.0)
            apart = spline.cumulative - other.cumulative
            by_logit = by_log * (share - weight) + by_cumulative * weight * (1 - weight) * apart
            return np.column_stack(
                [
                    spline.pull_back(by_log * share, by_cumulative * weight),
                    other.pull_back(by_log * (1 - share), by_cumulative * (1 - weight)),
                    np.bincount(times.stratum, by_logit, len(p)),
                ]
            )

        return Values(log_hazard, weight * spline.cumulative + (1 - weight) * other.cumulative, pull_back)
