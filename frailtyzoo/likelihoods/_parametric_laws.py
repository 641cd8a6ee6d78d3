"""log E[U**D exp(-U A)] for gamma and lognormal frailties with mean one.

D is a cluster's count of events and A its summed cumulative hazard. Each kernel fills `out` with rows
VALUE, BY_SUM (the derivative by A, which is minus the frailty's posterior mean) and BY_VARIANCE.
"""

import math

import numpy as np

from frailtyzoo._jit import Array, kernel

VALUE, BY_SUM, BY_VARIANCE = range(3)
# The integrand is followed until it has fallen by this many units of log.
_DEPTH = 23.0


@kernel
def gamma_moments(events: Array, sums: Array, variance: float, out: Array) -> None:
    # Rising products in place of log-gamma functions, whose difference cancels as the variance nears zero.
    most = int(events.max()) if len(events) else 0
    rising, rising_slope = np.zeros(most + 1), np.zeros(most + 1)
    for j in range(1, most):
        rising[j + 1] = rising[j] + math.log1p(j * variance)
        rising_slope[j + 1] = rising_slope[j] + j / (1.0 + j * variance)
    for i in range(len(events)):
        count, total = events[i], sums[i]
        x = variance * total
        log, inverse = math.log1p(x), 1.0 / (1.0 + x)
        if x < 1e-4:
            ratio, bend = 1.0 - x * (1 / 2 - x / 3), 1 / 2 - x * (2 / 3 - x * 3 / 4)
        else:
            ratio, bend = log / x, (log - x * inverse) / (x * x)
        out[VALUE, i] = rising[int(count)] - count * log - total * ratio
        out[BY_SUM, i] = -(1.0 + count * variance) * inverse
        out[BY_VARIANCE, i] = rising_slope[int(count)] - count * total * inverse + total * total * bend


@kernel
def _lognormal_mode(count: float, total: float, log_variance: float) -> float:
    """The mode of log U given the data, through Lambert's W."""
    top = log_variance * (count - 0.5)
    if total <= 0.0:
        return top
    target = math.log(total * log_variance) + top
    log_w = math.log(target) if target > 1.0 else target
    for _ in range(50):
        w = math.exp(log_w)
        step = (w + log_w - target) / (w + 1.0)
        log_w -= step
        if not abs(step) > 1e-8:
            break
    return top - math.exp(log_w)


@kernel
def lognormal_moments(events: Array, sums: Array, variance: float, out: Array) -> None:
    """The trapezoid rule in log U, centred and scaled on each cluster's own posterior.

    It converges geometrically, and unlike Gauss-Hermite it copes with the one-sided integrand of a cluster
    with few events and a large variance.
    """
    log_variance = max(math.log1p(variance), 1e-30)
    for i in range(len(events)):
        count, total = events[i], sums[i]
        mode = _lognormal_mode(count, total, log_variance)
        at_mode = total * math.exp(mode) if total != 0.0 else 0.0
        centred = mode + 0.5 * log_variance
        pull = count - centred / log_variance
        step = 1.0 / math.sqrt((at_mode + 1.0 / log_variance) / 0.9 + 5.0)
        mass, first, second = 0.0, 0.0, 0.0
        if at_mode > 1e10:
            # Laplace's approximation is then exact to rounding, and a step would be lost in it.
            mass = first = math.sqrt(2.0 * math.pi / (at_mode + 1.0 / log_variance)) / step
            second = mass * (count - at_mode) ** 2
        for direction in (1.0, -1.0):
            factor = math.exp(direction * step)
            offset, growth = (0.0, 1.0) if direction > 0 else (-step, factor)
            while not at_mode > 1e10:
                fall = offset * (pull - 0.5 * offset / log_variance) - at_mode * (growth - 1.0)
                if not fall + max(offset, 0.0) > -_DEPTH:
                    break
                height, rate = math.exp(fall), at_mode * growth
                mass += height
                first += height * growth
                # By the heat equation, which does not divide by the variance.
                second += height * ((count - rate) ** 2 - count)
                offset += direction * step
                growth *= factor
        peak = count * mode - at_mode - 0.5 * centred * centred / log_variance
        out[VALUE, i] = peak + np.log(mass * step / math.sqrt(2.0 * math.pi * log_variance))
        out[BY_SUM, i] = -math.exp(mode) * first / mass
        out[BY_VARIANCE, i] = 0.5 * second / mass / (1.0 + variance)


@kernel
def draw_lognormal(count: float, total: float, variance: float, rng: np.random.Generator) -> float:
    """log U given the data, by rejection from a flat top with exponential sides."""
    log_variance = max(math.log1p(variance), 1e-30)
    mode = _lognormal_mode(count, total, log_variance)
    at_mode = total * math.exp(mode)
    reach = 1.0 / math.sqrt(at_mode + 1.0 / log_variance)
    if not reach > 0.0:
        return np.nan
    right = -0.5 * reach**2 / log_variance - at_mode * (math.expm1(reach) - reach)
    left = -0.5 * reach**2 / log_variance - at_mode * (math.expm1(-reach) + reach)
    right_slope = reach / log_variance + at_mode * math.expm1(reach)
    left_slope = reach / log_variance - at_mode * math.expm1(-reach)
    right_mass, left_mass = math.exp(right) / right_slope, math.exp(left) / left_slope
    while True:
        choice = rng.random() * (2.0 * reach + right_mass + left_mass)
        if choice < 2.0 * reach:
            offset, envelope = choice - reach, 0.0
        else:
            drop = -math.log1p(-rng.random())
            if choice < 2.0 * reach + right_mass:
                offset, envelope = reach + drop / right_slope, right - drop
            else:
                offset, envelope = -reach - drop / left_slope, left - drop
        fall = -0.5 * offset**2 / log_variance - at_mode * (math.expm1(offset) - offset)
        if rng.random() < math.exp(fall - envelope):
            return mode + offset
