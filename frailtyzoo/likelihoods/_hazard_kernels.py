"""Baseline hazards: share × B-spline + (1 - share) × parametric, (2.13) of Sharef et al. (2010).

Each stratum s has its sorted times in ``times[bounds[s]:bounds[s + 1]]`` and its own row of `breaks`,
`log_weights` and `parameters`. Order 0 means no spline, and family 0 no parametric part.
"""

import math

import numpy as np

from frailtyzoo._jit import Array, kernel, logarithms, vector_kernel
from frailtyzoo.bases._bspline import count_intervals, local_polynomials

FAMILIES = {None: 0, "exponential": 1, "weibull": 2, "lognormal": 3}
# Rows of the table of parts. BY_A and BY_B are derivatives by the family's two parameters.
SPLINE, SPLINE_SUM, LOG, SUM, LOG_BY_A, LOG_BY_B, SUM_BY_A, SUM_BY_B = range(8)


@kernel
def _minus_log_normal_tail(z: float) -> float:
    if z < 0.0:
        return -math.log1p(-0.5 * math.erfc(-z / math.sqrt(2.0)))
    if z < 35.0:
        return -math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    w = 1.0 / (z * z)
    return 0.5 * z * z + math.log(z * math.sqrt(2.0 * math.pi)) - math.log1p(w * (-1 + w * (3 + w * (-15 + 105 * w))))


@kernel
def _parametric(family: int, a: float, b: float, t: float, out: Array) -> None:
    """Exponential: rate exp(a). Weibull: H = exp(a) t**exp(b). Lognormal: log T ~ N(a, exp(b)**2)."""
    if family == 1:
        out[LOG], out[LOG_BY_A] = a, 1.0
        out[SUM] = out[SUM_BY_A] = math.exp(a) * t
    elif t <= 0.0:
        out[LOG] = -np.inf if family == 3 or b > 0.0 else (a if b == 0.0 else np.inf)
    elif family == 2:
        shape, log_t = math.exp(b), math.log(t)
        out[LOG] = a + b + (shape - 1.0) * log_t
        out[LOG_BY_A], out[LOG_BY_B] = 1.0, 1.0 + shape * log_t
        out[SUM] = out[SUM_BY_A] = math.exp(a + shape * log_t)
        out[SUM_BY_B] = out[SUM] * shape * log_t
    else:
        sd, log_t = math.exp(b), math.log(t)
        z = (log_t - a) / sd
        out[SUM] = _minus_log_normal_tail(z)
        log_ratio = out[SUM] - 0.5 * z * z - 0.5 * math.log(2.0 * math.pi)
        ratio = math.exp(log_ratio)
        out[LOG] = log_ratio - b - log_t
        out[LOG_BY_A], out[LOG_BY_B] = (z - ratio) / sd, (z - ratio) * z - 1.0
        out[SUM_BY_A], out[SUM_BY_B] = -ratio / sd, -ratio * z


@vector_kernel
def _spline(times: Array, breaks: Array, log_weights: Array, order: int, heights: Array, sums: Array) -> None:
    """The spline and its integral; beyond the last break the last value is carried on."""
    intervals = count_intervals(breaks)
    pieces = local_polynomials(breaks, intervals, order)
    weights, places = np.exp(log_weights), np.empty(len(times))
    first, before = 0, 0.0
    for i in range(intervals):
        last, left, width = (
            first + np.searchsorted(times[first:], breaks[i + 1], side="right"),
            breaks[i],
            breaks[i + 1] - breaks[i],
        )
        own, x, height, area, whole = times[first:last], places[first:last], heights[first:last], sums[first:last], 0.0
        for at in range(len(own)):
            x[at] = (own[at] - left) * (1.0 / width)
        for r in range(order - 1, -1, -1):
            value = 0.0
            for k in range(order):
                value += weights[i + k] * pieces[i, k, r]
            integral = value * width / (r + 1)
            whole += integral
            for at in range(len(own)):
                height[at] = height[at] * x[at] + value
                area[at] = (area[at] + integral) * x[at]
        for at in range(len(own)):
            height[at], area[at] = max(height[at], 1e-300), area[at] + before
        first, before = last, before + whole
    for at in range(np.searchsorted(times, breaks[intervals]), len(times)):
        heights[at] = max(weights[intervals + order - 2], 1e-300)
        sums[at] = before + heights[at] * (times[at] - breaks[intervals])


@vector_kernel
def _spline_pullback(
    times: Array, breaks: Array, log_weights: Array, order: int, by_value: Array, by_sum: Array, gradient: Array
) -> None:
    intervals = count_intervals(breaks)
    pieces = local_polynomials(breaks, intervals, order)
    places, powers = np.empty(len(times)), np.ones(len(times))
    last, later = np.searchsorted(times, breaks[intervals]), 0.0
    for at in range(last, len(times)):
        gradient[intervals + order - 2] += by_value[at] + by_sum[at] * (times[at] - breaks[intervals])
        later += by_sum[at]
    for i in range(intervals - 1, -1, -1):
        first, left, width = (
            np.searchsorted(times[:last], breaks[i], side="right") if i else 0,
            breaks[i],
            breaks[i + 1] - breaks[i],
        )
        own, x, power, on_value, on_sum, passed = (
            times[first:last],
            places[first:last],
            powers[first:last],
            by_value[first:last],
            by_sum[first:last],
            0.0,
        )
        for at in range(len(own)):
            x[at] = (own[at] - left) * (1.0 / width)
            passed += on_sum[at]
        for r in range(order):
            height, area = 0.0, later
            for at in range(len(own)):
                height += power[at] * on_value[at]
                power[at] *= x[at]
                area += power[at] * on_sum[at]
            for k in range(order):
                gradient[i + k] += pieces[i, k, r] * (height + area * width / (r + 1))
        last, later = first, later + passed
    for k in range(intervals + order - 1):
        gradient[k] *= math.exp(log_weights[k])


@kernel
def baseline(
    times: Array,
    bounds: Array,
    wanted: Array,
    breaks: Array,
    log_weights: Array,
    parameters: Array,
    share: Array,
    order: int,
    family: int,
) -> tuple[Array, Array, Array]:
    """The log hazard where `wanted` is positive, the cumulative hazard, and the table of parts."""
    parts = np.zeros((8 if family else 2, len(times)))
    log_hazard, cumulative = np.zeros(len(times) if family else 0), np.zeros(len(times) if family else 0)
    for s in range(len(bounds) - 1):
        first, last = bounds[s], bounds[s + 1]
        if order:
            _spline(
                times[first:last],
                breaks[s],
                log_weights[s],
                order,
                parts[SPLINE, first:last],
                parts[SPLINE_SUM, first:last],
            )
        for at in range(first, last if family else first):
            _parametric(family, parameters[s, 0], parameters[s, 1], times[at], parts[:, at])
            if not order:
                log_hazard[at], cumulative[at] = parts[LOG, at], parts[SUM, at]
            else:
                cumulative[at] = share[s] * parts[SPLINE_SUM, at] + (1 - share[s]) * parts[SUM, at]
                if wanted[at] > 0:
                    spline = math.log(share[s] * parts[SPLINE, at])
                    log_hazard[at] = np.logaddexp(spline, math.log1p(-share[s]) + parts[LOG, at])
    if not family:
        return logarithms(parts[SPLINE]), parts[SPLINE_SUM], parts
    return log_hazard, cumulative, parts


@kernel
def baseline_pullback(
    times: Array,
    bounds: Array,
    breaks: Array,
    log_weights: Array,
    share: float,
    order: int,
    family: int,
    log_hazard: Array,
    parts: Array,
    by_log: Array,
    by_sum: Array,
) -> tuple[Array, Array, float]:
    """Carry derivatives by the log hazard and the cumulative hazard back to weights, parameters and share."""
    by_weights, by_parameters, by_share = np.zeros(log_weights.shape), np.zeros((len(bounds) - 1, 2)), 0.0
    share = 0.0 if not order else (1.0 if not family else share)
    by_value, by_spline_sum = np.zeros(len(times)) if family else by_log / parts[SPLINE], share * by_sum
    for s in range(len(bounds) - 1):
        first, last = bounds[s], bounds[s + 1]
        for at in range(first, last if family else first):
            if by_log[at] != 0.0:
                parametric = math.exp(parts[LOG, at] - log_hazard[at])
                by_parameters[s, 0] += by_log[at] * (1 - share) * parametric * parts[LOG_BY_A, at]
                by_parameters[s, 1] += by_log[at] * (1 - share) * parametric * parts[LOG_BY_B, at]
                if order:
                    inverse = math.exp(-log_hazard[at])
                    by_value[at] = by_log[at] * share * inverse
                    by_share += by_log[at] * (parts[SPLINE, at] * inverse - parametric)
            by_parameters[s, 0] += by_sum[at] * (1 - share) * parts[SUM_BY_A, at]
            by_parameters[s, 1] += by_sum[at] * (1 - share) * parts[SUM_BY_B, at]
            if order:
                by_share += by_sum[at] * (parts[SPLINE_SUM, at] - parts[SUM, at])
        if order:
            own = slice(first, last)
            _spline_pullback(
                times[own], breaks[s], log_weights[s], order, by_value[own], by_spline_sum[own], by_weights[s]
            )
    return by_weights, by_parameters, by_share
