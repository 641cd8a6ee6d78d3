"""Baseline hazards: share × B-spline + (1 - share) × parametric, (2.13) of Sharef et al. (2010).

Each stratum s has its sorted times in ``times[bounds[s]:bounds[s + 1]]`` and its own row of `breaks`,
`log_weights` and `parameters`. Order 0 means no spline, and family 0 no parametric part.
"""

import math

import numpy as np

from frailtyzoo._jit import Array, kernel
from frailtyzoo.bases._bspline import count_intervals, local_polynomials

FAMILIES = {None: 0, "exponential": 1, "weibull": 2, "lognormal": 3}
# Columns of the table of parts. BY_A and BY_B are derivatives by the family's two parameters.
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


@kernel
def _spline(times: Array, breaks: Array, log_weights: Array, order: int, parts: Array) -> None:
    """The spline and its integral; beyond the last break the last value is carried on."""
    intervals = count_intervals(breaks)
    pieces = local_polynomials(breaks, intervals, order)
    weights = np.exp(log_weights)
    value, integral = np.empty(order), np.empty(order)
    at, before = 0, 0.0
    for i in range(intervals):
        width, whole = breaks[i + 1] - breaks[i], 0.0
        for r in range(order):
            value[r] = 0.0
            for k in range(order):
                value[r] += weights[i + k] * pieces[i, k, r]
            integral[r] = value[r] * width / (r + 1)
            whole += integral[r]
        while at < len(times) and (times[at] <= breaks[i + 1] or i == intervals - 1):
            x = min((times[at] - breaks[i]) / width, 1.0)
            height, area = 0.0, 0.0
            for r in range(order - 1, -1, -1):
                height = height * x + value[r]
                area = area * x + integral[r]
            if x == 1.0 and i == intervals - 1:
                height = weights[i + order - 1]
            parts[at, SPLINE] = max(height, 1e-300)
            parts[at, SPLINE_SUM] = before + area * x + height * max(times[at] - breaks[i + 1], 0.0)
            at += 1
        before += whole


@kernel
def _spline_pullback(
    times: Array, breaks: Array, log_weights: Array, order: int, by_value: Array, by_sum: Array, gradient: Array
) -> None:
    intervals = count_intervals(breaks)
    pieces = local_polynomials(breaks, intervals, order)
    moments = np.empty(order)
    at, later = len(times) - 1, 0.0
    for i in range(intervals - 1, -1, -1):
        width = breaks[i + 1] - breaks[i]
        for r in range(order):
            moments[r] = later * width / (r + 1)
        while at >= 0 and (times[at] > breaks[i] or i == 0):
            x = min((times[at] - breaks[i]) / width, 1.0)
            on_height = by_value[at] + by_sum[at] * max(times[at] - breaks[i + 1], 0.0)
            on_area, power = by_sum[at] * width * x, 1.0
            for r in range(order):
                moments[r] += power * (on_height + on_area / (r + 1))
                power *= x
            later += by_sum[at]
            at -= 1
        for k in range(order):
            for r in range(order):
                gradient[i + k] += pieces[i, k, r] * moments[r]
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
    parts = np.zeros((len(times), 8 if family else 2))
    log_hazard, cumulative = np.zeros(len(times)), np.zeros(len(times))
    for s in range(len(bounds) - 1):
        first, last = bounds[s], bounds[s + 1]
        if order:
            _spline(times[first:last], breaks[s], log_weights[s], order, parts[first:last])
        for at in range(first, last):
            if family:
                _parametric(family, parameters[s, 0], parameters[s, 1], times[at], parts[at])
            if not family:
                cumulative[at] = parts[at, SPLINE_SUM]
                if wanted[at] > 0:
                    log_hazard[at] = math.log(parts[at, SPLINE])
            elif not order:
                log_hazard[at], cumulative[at] = parts[at, LOG], parts[at, SUM]
            else:
                cumulative[at] = share[s] * parts[at, SPLINE_SUM] + (1 - share[s]) * parts[at, SUM]
                if wanted[at] > 0:
                    spline = math.log(share[s] * parts[at, SPLINE])
                    log_hazard[at] = np.logaddexp(spline, math.log1p(-share[s]) + parts[at, LOG])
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
    by_value, by_spline_sum = np.zeros(len(times)), np.empty(len(times))
    for s in range(len(bounds) - 1):
        first, last = bounds[s], bounds[s + 1]
        for at in range(first, last):
            by_spline_sum[at] = share * by_sum[at]
            if by_log[at] != 0.0 and not family:
                by_value[at] = by_log[at] / parts[at, SPLINE]
            elif by_log[at] != 0.0:
                parametric = math.exp(parts[at, LOG] - log_hazard[at])
                by_parameters[s, 0] += by_log[at] * (1 - share) * parametric * parts[at, LOG_BY_A]
                by_parameters[s, 1] += by_log[at] * (1 - share) * parametric * parts[at, LOG_BY_B]
                if order:
                    inverse = math.exp(-log_hazard[at])
                    by_value[at] = by_log[at] * share * inverse
                    by_share += by_log[at] * (parts[at, SPLINE] * inverse - parametric)
            if family:
                by_parameters[s, 0] += by_sum[at] * (1 - share) * parts[at, SUM_BY_A]
                by_parameters[s, 1] += by_sum[at] * (1 - share) * parts[at, SUM_BY_B]
                if order:
                    by_share += by_sum[at] * (parts[at, SPLINE_SUM] - parts[at, SUM])
        if order:
            own = slice(first, last)
            _spline_pullback(times[own], breaks[s], log_weights[s], order, by_value[own], by_spline_sum[own], by_weights[s])
    return by_weights, by_parameters, by_share
