"""The gamma law with mean one and variance v. With k = 1 / v, its density is k^k u^(k - 1) exp(-ku) / Γ(k)."""

import math

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo.laws._clusters import Moments
from frailtyzoo.laws._law import ExplicitLaw, named_law
from frailtyzoo.laws._table import TAIL, LawTable, even_grid


def stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's formula, without the cancellation at large x."""
    exact = special.gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi)
    return np.where(x > 100, 1 / (12 * x) - 1 / (360 * x**3), exact)


@kernel
def _whole_moments(events: Array, sums: Array, variance: float) -> tuple[Array, Array, Array, bool]:
    """log E[U^D exp(-UA)] = Σ_{j<D} log(1 + jv) - (D + 1 / v) log(1 + vA), the mean, and the derivative by v.

    The sum stands for log-gamma functions, whose difference cancels as v nears zero. It runs to the whole part of D,
    and the last result says whether any D has more.
    """
    most = 0
    for count in events:
        most = max(most, int(count))
    rising = np.zeros(most + 1)
    rising_slope = np.zeros(most + 1)
    for j in range(1, most):
        rising[j + 1] = rising[j] + math.log1p(j * variance)
        rising_slope[j + 1] = rising_slope[j] + j / (1.0 + j * variance)
    value = np.empty(len(events))
    mean = np.empty(len(events))
    by_variance = np.empty(len(events))
    fractions = False
    for i in range(len(events)):
        count = events[i]
        total = sums[i]
        x = variance * total
        log = math.log1p(x)
        inverse = 1.0 / (1.0 + x)
        # log(1 + x) / x, and minus its derivative.
        ratio = 1.0 - x * (1 / 2 - x / 3) if x < 1e-4 else log / x
        fall = 1 / 2 - x * (2 / 3 - x * 3 / 4) if x < 1e-4 else (log - x * inverse) / (x * x)
        value[i] = rising[int(count)] - count * log - total * ratio
        mean[i] = (1.0 + count * variance) * inverse
        by_variance[i] = rising_slope[int(count)] - count * total * inverse + total * total * fall
        fractions |= count != int(count)
    return value, mean, by_variance, fractions


def _fraction(events: Array, variance: float) -> Array:
    """log Γ(k + D) - log Γ(k + ⌊D⌋) - (D - ⌊D⌋) log k: what case weights add to the sum."""
    shape = 1 / variance
    whole = np.floor(events)
    upper, lower = ((shape + count - 0.5) * np.log1p(count * variance) - count for count in (events, whole))
    return upper - lower + stirling_error(shape + events) - stirling_error(shape + whole)


@named_law
class Gamma(ExplicitLaw):
    name = "gamma"

    def log_density(self, p: Array, log_u: Array) -> Array:
        shape = 1 / p[0]
        return shape * (log_u - np.expm1(log_u)) + 0.5 * np.log(shape / (2 * np.pi)) - stirling_error(shape)

    def log_density_over_normal(self, log_u: TensorVariable, variance: TensorVariable) -> TensorVariable:
        shape = 1 / variance
        exact = pt.gammaln(shape) - (shape - 0.5) * pt.log(shape) + shape - 0.5 * np.log(2 * np.pi)
        return shape * (log_u + log_u**2 / 2 - pt.expm1(log_u)) - pt.switch(shape > 100, variance / 12, exact)

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        value, mean, by_variance, fractions = _whole_moments(events, sums, p[0])
        if fractions:
            variance = max(p[0], 1e-7)
            step = 1e-4 * variance
            value += _fraction(events, variance)
            by_variance += (_fraction(events, variance + step) - _fraction(events, variance - step)) / (2 * step)
        return Moments(value, mean, np.array([0.0 if weights is None else weights @ by_variance]))

    def draw_given(self, p: Array, events: Array, sums: Array, count: int, rng: np.random.Generator) -> Array:
        """Given the data, U is gamma with shape k + D and rate k + A."""
        shape = 1 / max(p[0], 1e-30)
        return np.log(rng.standard_gamma(shape + events, (count, len(events))).clip(1e-300) / (shape + sums))

    def table(self, ps: Array) -> LawTable:
        variance = np.maximum(ps[:, 0], 1e-12)
        low = np.maximum(special.gammaincinv(1 / variance, TAIL) * variance, 1e-60)
        grid = even_grid(np.log(low), np.log(special.gammainccinv(1 / variance, TAIL) * variance))
        cdf = special.gammainc(1 / variance[:, None], np.exp(grid) / variance[:, None])
        cdf[:, 0] = 0.0
        return LawTable(grid, cdf)
