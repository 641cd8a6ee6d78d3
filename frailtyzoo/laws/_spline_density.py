"""The B-spline frailty density, (2.4) of Sharef et al. (2010), with mean one and a given variance.

The knots are given as normal scores z and stand at u ∝ softplus(m + z)**3. That is the Wilson-Hilferty
map, so weights that follow the normal density in z give nearly a gamma law; `shape` holds the log of each
weight's departure from that. The location m is solved so that the variance is the one asked for, and the
knots are divided by the mean. Mean and variance are therefore exact whatever the shape.
"""

import math

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, kernel
from frailtyzoo.terms.bases._bspline import count_intervals, knot_at, local_polynomials

SCORE_BOUND = 4.0
# Knots are complex: the imaginary part over _TINY is their exact derivative by m.
_TINY = 1e-40


@inner_kernel
def _basis_moments(
    knots: Array, intervals: int, order: int, weights: Array, means: Array, spreads: Array
) -> tuple[complex, complex]:
    """Mean and variance of the mixture; fills each basis function's mean and its squared distance from it."""
    mean = 0j
    variance = 0j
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
    largest = -np.inf
    for k in range(size):
        low = scores[knot_at(k, intervals, order)]
        high = scores[knot_at(k + order, intervals, order)]
        centre = 0.0
        for j in range(k, k + order + 1):
            centre += scores[knot_at(j, intervals, order)] / (order + 1)
        weights[k] = shape[k] - 0.5 * centre * centre + math.log(high - low)
        largest = max(largest, weights[k])
    total = 0.0
    for k in range(size):
        weights[k] = math.exp(weights[k] - largest)
        total += weights[k]
    for k in range(size):
        weights[k] /= total

    knots = np.empty(intervals + 1, np.complex128)
    means = np.empty(size, np.complex128)
    spreads = np.empty(size, np.complex128)
    sd = math.sqrt(max(variance, 1e-12))
    location = max(3.0 / sd - sd / 3.0, -3.0)
    low = -12.0
    high = np.inf
    slope = np.nan
    mean = 1.0 + 0j
    spread = 1.0 + 0j
    for _ in range(60):
        for j in range(intervals + 1):
            x = 2.0 * (location + scores[j])
            decay = math.exp(-abs(x))
            soft = max(x, 0.0) + math.log1p(decay)
            knots[j] = complex(
                soft * soft * soft, _TINY * 6.0 * soft * soft * (1.0 if x > 0 else decay) / (1.0 + decay)
            )
        mean, spread = _basis_moments(knots, intervals, order, weights, means, spreads)
        miss = math.log(spread.real / (mean.real * sd * mean.real * sd))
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
    mean_by_weight = np.empty(size)
    variance_by_weight = np.empty(size)
    for k in range(size):
        mean_by_weight[k] = means[k].real / mean.real
        variance_by_weight[k] = spreads[k].real / spread.real - 2.0 * mean_by_weight[k]
    for j in range(intervals + 1):
        knots[j] *= 1.0 / mean.real
    return knots, weights, mean_by_weight, variance_by_weight, mean.imag / mean.real / _TINY, slope


@kernel
def mass_polynomials(knots: Array, weights: Array, order: int) -> tuple[Array, Array]:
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
def pull_back(
    variance: float, placed: tuple, pieces: Array, mixture: Array, by_mixture: Array, by_knots: Array
) -> tuple[float, Array]:
    """From derivatives by the mixture's polynomials and by the knots, to those by the variance and the shape.

    `placed` is what `place_knots` gave. The location m moves with both, so as to hold the variance.
    """
    knots, weights, mean_by_weight, variance_by_weight, mean_by_m, variance_by_m = placed
    order = mixture.shape[1]
    by_m = by_log_mean = 0.0
    by_weight = np.zeros(len(weights))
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
        by_weight[k] = weights[k] * (by_weight[k] - average)
    return by_log_variance / variance if variance > 1e-12 else 0.0, by_weight
