"""The lognormal law: log U is normal with variance s², and mean zero or -s² / 2.

The multiplier's variance is e^s² - 1.
"""

import math

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, count_draws, quantity
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.laws._clusters import Integrate, Moments
from frailtyzoo.laws._law import LEAST_VARIANCE, ExplicitLaw, FittedFrailty, SharedLaw, named_law
from frailtyzoo.laws._table import LawTable, normal_table
from frailtyzoo.laws.integrals._interpolation import Interpolant
from frailtyzoo.laws.integrals._quadrature import Reach

# The integrand is followed until it has fallen by this many units of log.
_DEPTH = 23.0


@kernel
def _mode(count: float, total: float, log_variance: float) -> float:
    """The mode of log U given D and A at mean one, through Lambert's W."""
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
def mean_one_moments(events: Array, sums: Array, log_variance: float) -> tuple[Array, Array, Array]:
    """log E[U^D exp(-UA)], E[U | D, A] and the derivative by s².

    It is the trapezoid rule in log U, centred and scaled on each cluster's own posterior. That converges
    geometrically, and unlike Gauss-Hermite it copes with the one-sided integrand of few events and a large variance.
    """
    log_variance = max(log_variance, 1e-30)
    value = np.empty(len(events))
    mean = np.empty(len(events))
    by_variance = np.empty(len(events))
    for i in range(len(events)):
        count = events[i]
        mode = _mode(count, sums[i], log_variance)
        at_mode = sums[i] * math.exp(mode) if sums[i] != 0.0 else 0.0
        centred = mode + 0.5 * log_variance
        score = count - centred / log_variance
        step = 1.0 / math.sqrt((at_mode + 1.0 / log_variance) / 0.9 + 5.0)
        mass = first = second = 0.0
        if at_mode > 1e10:
            # Laplace's approximation is then exact to rounding, and a step would be lost in it.
            mass = first = math.sqrt(2.0 * math.pi / (at_mode + 1.0 / log_variance)) / step
            second = mass * (count - at_mode) ** 2
        for direction in (1.0, -1.0):
            factor = math.exp(direction * step)
            offset = 0.0 if direction > 0 else -step
            growth = 1.0 if direction > 0 else factor
            while not at_mode > 1e10:
                fall = offset * (score - 0.5 * offset / log_variance) - at_mode * (growth - 1.0)
                if not fall + max(offset, 0.0) > -_DEPTH:
                    break
                height = math.exp(fall)
                mass += height
                first += height * growth
                # By the heat equation, which does not divide by the variance.
                second += height * ((count - at_mode * growth) ** 2 - count)
                offset += direction * step
                growth *= factor
        peak = count * mode - at_mode - 0.5 * centred * centred / log_variance
        value[i] = peak + np.log(mass * step / math.sqrt(2.0 * math.pi * log_variance))
        mean[i] = math.exp(mode) * first / mass
        by_variance[i] = 0.5 * second / mass
    return value, mean, by_variance


def normal_moments(events: Array, sums: Array, log_variance: float, mean_one: bool) -> tuple[Array, Array, Array]:
    """`mean_one_moments`, or those of a log U with mean zero, which is larger by s² / 2."""
    if mean_one:
        return mean_one_moments(events, sums, log_variance)
    growth = np.exp(log_variance / 2)
    value, mean, by_variance = mean_one_moments(events, sums * growth, log_variance)
    mean *= growth
    return value + events * log_variance / 2, mean, by_variance + (events - sums * mean) / 2


@named_law
class Lognormal(SharedLaw):
    """With mean one. `p` is the multiplier's variance."""

    name = "lognormal"
    largest_deviation = 4.0

    def beside(self, mean_one: bool) -> SharedLaw:
        return self if mean_one else NormalLog()

    def _normal(self, p: Array) -> tuple[Array, Array]:
        """The mean and variance of log U, for one `p` or a stack."""
        log_variance = np.log1p(p[..., 0])
        return -log_variance / 2, log_variance

    def log_density(self, p: Array, log_u: Array) -> Array:
        mean, variance = self._normal(p)
        return -((log_u - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def reach(self, p: Array) -> Reach:
        mean, variance = map(float, self._normal(np.maximum(p, LEAST_VARIANCE)))
        sd = math.sqrt(variance)
        return Reach(mean - 9 * sd, mean + 9 * sd, sd / 1.3)

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        value, mean, by_log_variance = mean_one_moments(events, sums, np.log1p(p[0]))
        return Moments(value, mean, np.array([0.0 if weights is None else weights @ by_log_variance / (1 + p[0])]))

    def integral_for_events(self, events: Array) -> Integrate:
        interpolant = Interpolant(self.moments, events, shift=0.005)
        return interpolant if interpolant.pays else self.integrate

    def table(self, ps: Array) -> LawTable:
        return normal_table(*self._normal(np.maximum(ps, 1e-12)))

    def natural(self, xs: Array) -> Array:
        return np.expm1(xs**2)

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        log_variance = np.log1p(parameters["frailty_law"][:, 0])
        return [
            *super().quantities(parameters, grouping),
            quantity("log_frailty_var", log_variance, "grouping", [grouping]),
        ]


class NormalLog(Lognormal, ExplicitLaw):
    """With a log of mean zero, as R has it and as nested, crossed and sloped frailties do. `p` is s²."""

    is_normal = True

    def beside(self, mean_one: bool) -> SharedLaw:
        return self

    def _normal(self, p: Array) -> tuple[Array, Array]:
        return 0 * p[..., 0], p[..., 0]

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        value, mean, by_variance = normal_moments(events, sums, p[0], mean_one=False)
        return Moments(value, mean, np.array([0.0 if weights is None else weights @ by_variance]))

    def strength_name(self, grouping: str) -> str:
        return f"log_frailty_var[{grouping}]"

    def declare(self, table: Priors, grouping: str) -> None:
        default = priors.OnSD(priors.HalfNormal(1))
        table.declare(self.strength_name(grouping), default, "variance", "the variance of the log frailty")

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        return table.variable(self.strength_name(grouping))[None]

    def natural(self, xs: Array) -> Array:
        return xs**2

    def fitted(self) -> FittedFrailty:
        return NormalEffects()

    def parameters(self, ps: Array) -> Parameters:
        return {"covariance_0": ps[:, :, None]}

    def stacked(self, parameters: Parameters) -> Array:
        return parameters["covariance_0"][:, 0]

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        log_variance = parameters["covariance_0"][:, 0, 0]
        return [
            quantity("frailty_var", np.expm1(np.minimum(log_variance, 200.0)), "grouping", [grouping]),
            quantity("log_frailty_var", log_variance, "effect", [grouping]),
        ]


@record("normal-effects")
class NormalEffects:
    """Normal log frailties of any structure: ``covariance_g`` is (draw, column, column).

    Their mean is zero, or with `mean_one` such that the multiplier's mean is one.
    """

    mean_one: bool = False

    def _unknown_variance(self, parameters: Parameters, rows: Rows) -> Array:
        variance = np.zeros((count_draws(parameters), len(rows)))
        for g, (codes, z) in enumerate(zip(rows.clusters, rows.slopes, strict=True)):
            variance += np.einsum("rk,skl,rl->sr", z, parameters[f"covariance_{g}"], z) * (codes < 0)
        return variance.clip(0.0, 200.0)

    def moments(self, parameters: Parameters, rows: Rows, events: Array, sums: Array) -> tuple[Array, Array]:
        variance = self._unknown_variance(parameters, rows)
        value = -sums
        mean = np.ones(sums.shape)
        if not variance.any():
            return value, mean
        kinds, kind_of_row = np.unique(variance.sum(axis=0), return_inverse=True)
        for kind in range(len(kinds)):
            own = np.flatnonzero(kind_of_row == kind)
            counts = np.repeat(events[own], sums.shape[2]).astype(float)
            for draw, log_variance in enumerate(variance[:, own[0]]):
                found = normal_moments(counts, np.minimum(sums[draw, own].ravel(), 1e100), log_variance, self.mean_one)
                value[draw, own] = found[0].reshape(len(own), -1)
                mean[draw, own] = found[1].reshape(len(own), -1)
        return value, mean

    def new_effects(self, parameters: Parameters, grouping: int, count: int, rng: np.random.Generator) -> Array:
        covariance = parameters[f"covariance_{grouping}"]
        values, vectors = np.linalg.eigh(covariance)
        normals = rng.normal(size=(len(covariance), count, covariance.shape[1])) * np.sqrt(values.clip(0))[:, None]
        return normals @ vectors.transpose(0, 2, 1) - self.mean_one * np.einsum("skk->sk", covariance)[:, None] / 2

    def table(self, parameters: Parameters, grouping: int, z: Array) -> LawTable:
        variance = np.einsum("k,skl,l->s", z, parameters[f"covariance_{grouping}"], z)
        if z[0] == 1 and not z[1:].any():
            # Where the slopes' covariates are zero, an estimate has the draws that its summary shows.
            variance = parameters.get(f"level_variance_{grouping}", variance)
        variance = variance.clip(0)
        return normal_table(-variance / 2 * self.mean_one, variance)

    def unknown_law(self, parameters: Parameters, row: Rows) -> tuple[SharedLaw, Array]:
        variance = self._unknown_variance(parameters, row)
        return (Lognormal(), np.expm1(variance)) if self.mean_one else (NormalLog(), variance)
