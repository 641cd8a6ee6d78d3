"""The B-spline hazard Σ exp(θ_k) B_k(t) and its exact integral, (2.3) of Sharef et al. (2010), alone or in a mixture.

Outside its breaks it is constant, and its integral counts from the first.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array, inner_kernel, vector_kernel, vector_log
from frailtyzoo.hazards._baseline import Curve, Times, Values
from frailtyzoo.terms.bases._bspline import count_intervals, local_polynomials

# Times in one stretch, so that its numbers stay in the processor's nearest cache.
_BLOCK = 512
HEIGHT, LOG_HEIGHT, AREA = range(3)


@inner_kernel
def _first_from(times: Array, low: int, high: int, edge: float) -> int:
    """The first place from `low` up to `high` whose time is `edge` or later."""
    while low < high:
        middle = (low + high) // 2
        if times[middle] < edge:
            low = middle + 1
        else:
            high = middle
    return low


@inner_kernel
def _intervals(times: Array, low: int, high: int, breaks: Array) -> Array:
    """Where the times of each interval (break, next break] begin. The last break is outside, with all later times."""
    starts = np.empty(count_intervals(breaks) + 1, np.int64)
    for i in range(len(starts)):
        low = _first_from(times, low, high, breaks[i])
        if 0 < i < len(starts) - 1 and low < high and times[low] == breaks[i]:
            low = _first_from(times, low, high, np.nextafter(breaks[i], np.inf))
        starts[i] = low
    return starts


@vector_kernel
def fill_spline(times: Array, bounds: Array, all_breaks: Array, log_weights: Array, order: int, found: Array) -> None:
    """Fill the rows of `found` with the spline, its log and its integral, by Horner's rule in each interval's own x."""
    heights = found[HEIGHT]
    areas = found[AREA]
    x = np.empty(_BLOCK)
    weights = np.empty(log_weights.shape[1])
    polynomial = np.empty(order)
    for s in range(len(bounds) - 1):
        breaks = all_breaks[s]
        starts = _intervals(times, bounds[s], bounds[s + 1], breaks)
        intervals = len(starts) - 1
        pieces = local_polynomials(breaks, intervals, order)
        for k in range(intervals + order - 1):
            weights[k] = math.exp(log_weights[s, k])
        for at in range(bounds[s], starts[0]):
            heights[at] = weights[0]
            areas[at] = weights[0] * (times[at] - breaks[0])
        before = 0.0
        for i in range(intervals):
            left = breaks[i]
            width = breaks[i + 1] - left
            whole = 0.0
            for r in range(order):
                polynomial[r] = 0.0
                for k in range(order):
                    polynomial[r] += weights[i + k] * pieces[i, k, r]
                whole += polynomial[r] * width / (r + 1)
            for block in range(starts[i], starts[i + 1], _BLOCK):
                first = np.uint64(block)
                count = np.uint64(min(starts[i + 1] - block, _BLOCK))
                for j in range(count):
                    x[j] = (times[first + j] - left) * (1.0 / width)
                    heights[first + j] = 0.0
                    areas[first + j] = 0.0
                for r in range(order - 1, -1, -1):
                    value = polynomial[r]
                    integral = value * width / (r + 1)
                    constant = 0.0 if r else before
                    for j in range(count):
                        heights[first + j] = heights[first + j] * x[j] + value
                        areas[first + j] = (areas[first + j] + integral) * x[j] + constant
            before += whole
        for at in range(starts[intervals], bounds[s + 1]):
            heights[at] = weights[intervals + order - 2]
            areas[at] = before + heights[at] * (times[at] - breaks[intervals])
    log_heights = found[LOG_HEIGHT]
    for at in range(len(times)):
        heights[at] = max(heights[at], 1e-300)
        log_heights[at] = vector_log(heights[at])


@vector_kernel
def _pull_back(
    times: Array,
    bounds: Array,
    all_breaks: Array,
    log_weights: Array,
    order: int,
    found: Array,
    by_log: Array,
    by_area: Array,
    gradient: Array,
) -> None:
    """From derivatives by the spline's log and by its integral, to those by the log weights, in a zero `gradient`."""
    heights = found[HEIGHT]
    x = np.empty(_BLOCK)
    on_height = np.empty(_BLOCK)
    on_area = np.empty(_BLOCK)
    for s in range(len(bounds) - 1):
        breaks = all_breaks[s]
        starts = _intervals(times, bounds[s], bounds[s + 1], breaks)
        intervals = len(starts) - 1
        pieces = local_polynomials(breaks, intervals, order)
        # The summed derivative by the integral at all later times, each of which holds the whole of this interval.
        later = 0.0
        for at in range(starts[intervals], bounds[s + 1]):
            beyond = times[at] - breaks[intervals]
            gradient[s, intervals + order - 2] += by_log[at] / heights[at] + by_area[at] * beyond
            later += by_area[at]
        for i in range(intervals - 1, -1, -1):
            left = breaks[i]
            width = breaks[i + 1] - left
            for r in range(order):
                for k in range(order):
                    gradient[s, i + k] += pieces[i, k, r] * later * width / (r + 1)
            for block in range(starts[i], starts[i + 1], _BLOCK):
                first = np.uint64(block)
                count = np.uint64(min(starts[i + 1] - block, _BLOCK))
                for j in range(count):
                    x[j] = (times[first + j] - left) * (1.0 / width)
                    on_height[j] = by_log[first + j] / heights[first + j]
                    on_area[j] = by_area[first + j] * x[j]
                    later += by_area[first + j]
                for r in range(order):
                    height = 0.0
                    area = 0.0
                    for j in range(count):
                        height += on_height[j]
                        area += on_area[j]
                        on_height[j] *= x[j]
                        on_area[j] *= x[j]
                    for k in range(order):
                        gradient[s, i + k] += pieces[i, k, r] * (height + area * width / (r + 1))
        for at in range(bounds[s], starts[0]):
            gradient[s, 0] += by_log[at] / heights[at] + by_area[at] * (times[at] - breaks[0])
        for k in range(intervals + order - 1):
            gradient[s, k] *= math.exp(log_weights[s, k])


@dataclass(frozen=True)
class SplineCurve:
    """`p` holds the log weights; and then the breaks, if those are not fixed as (stratum, break)."""

    order: int
    breaks: Array | None = None

    def at(self, p: Array, times: Times) -> Values:
        size = p.shape[1] if self.breaks is not None else (p.shape[1] + self.order - 2) // 2
        breaks = np.array(p[:, size:], order="C") if self.breaks is None else self.breaks
        found = np.empty((3, len(times.values)))
        spline = (times.values, times.bounds, breaks, np.array(p[:, :size], order="C"), self.order, found)
        fill_spline(*spline)

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            gradient = np.zeros(p.shape)
            _pull_back(*spline, by_log, by_cumulative, gradient)
            return gradient

        return Values(found[LOG_HEIGHT], found[AREA], pull_back)


@dataclass(frozen=True)
class MixedCurve:
    """weight × spline + (1 - weight) × parametric, (2.13).

    `p` holds the spline's parameters, then the `parametric_width` of the other curve, and last the weight's logit.
    """

    spline: Curve
    parametric: Curve
    parametric_width: int

    def at(self, p: Array, times: Times) -> Values:
        first = -1 - self.parametric_width
        spline = self.spline.at(p[:, :first], times)
        other = self.parametric.at(p[:, first:-1], times)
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
