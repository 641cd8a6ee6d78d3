"""The penalised likelihood with a shared frailty integrated out exactly, for Newton's method.

The parameters θ are the hazard's coordinates d, then ψ: any free powers, and the law's, which end with its deviation σ.
With a = the clusters' channels and Φ(a, ψ) = Σ log E[L(U)], Louis's identity gives the information on d as

    that of Q with the pull -∂Φ/∂a held, less (∂a/∂d)' (∂²Φ/∂a²) (∂a/∂d).

Second derivatives of Φ are differences of its exact gradient. Clusters are independent, so one difference serves all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, nearest_positive, solve_cholesky
from frailtyzoo._backend._newton import climb
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._clusters import NOTHING
from frailtyzoo.laws._effects import Effects
from frailtyzoo.likelihoods._marginal import Integrated, MarginalLikelihood
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._penalties import Coordinates, block_slices

# The search for σ stops here; zero itself is tried apart.
LEAST_DEVIATION = 1e-3
_STEP = 1e-5


@dataclass(frozen=True)
class Tilt:
    """A gain of ``size × log(1 + events × deviation²) / 2``: the form of a restriction, for clusters of `events`."""

    size: float = 0.0
    events: float = 1.0

    def at(self, deviation: float) -> tuple[float, float, float]:
        """The gain, and its first two derivatives."""
        growth = 1 + self.events * deviation**2
        rate = self.size * self.events / growth
        return self.size * np.log(growth) / 2, rate * deviation, rate * (2 / growth - 1)


class MarginalProblem:
    def __init__(self, parts: Parts[Effects], data: SurvivalData) -> None:
        self.parts = parts
        self.law = parts.frailty.law
        self.likelihood = parts.marginal(data, estimated=True)
        hazard = self.likelihood.predictor.coordinates
        powers = Coordinates.free(NOTHING) if parts.powers is None else parts.powers.coordinates
        law = self.law.coordinates
        self.size = hazard.size
        self.powers = powers.size
        self.start = np.concatenate([hazard.start, powers.start, law.start])
        self.ridge = np.concatenate([hazard.ridge, powers.ridge, law.ridge])
        self.blocks = hazard.blocks + law.blocks
        self.slices = block_slices(hazard.sizes) + block_slices(law.sizes, hazard.size + powers.size)
        self.precision = self.scale(np.zeros(len(self.blocks))) == 0

    def scale(self, smoothing: Array) -> Array:
        scale = np.ones(len(self.start))
        for own, deviation in zip(self.slices, smoothing, strict=True):
            scale[own] = deviation
        return scale

    def natural(self, psis: Array) -> tuple[Array, Array]:
        """The law's parameters and the powers, from (draw, ψ)."""
        powers = psis[:, :0] if self.parts.powers is None else self.parts.powers.natural(psis[:, : self.powers])
        return self.law.natural(psis[:, self.powers :]), powers

    def frailty_parameters(self, psis: Array) -> Parameters:
        ps, powers = self.natural(psis)
        return self.law.parameters(ps) | ({"frailty_power": powers} if powers.size else {})

    def integrate(self, channels: Array, psi: Array) -> tuple[Integrated, Array]:
        """Φ, and its gradient by ψ."""
        steps = _STEP * np.eye(len(psi))[self.powers :]
        ps, powers = self.natural(np.vstack([psi, psi + steps, psi - steps]))
        integral = self.likelihood.integrate(channels, ps[0], powers[0])
        by_law = (ps[1 : 1 + len(steps)] - ps[1 + len(steps) :]) @ integral.by_parameters / (2 * _STEP)
        free = (
            self.parts.powers.gradient(psi[: self.powers], integral.by_powers)
            if self.parts.powers and self.powers
            else NOTHING
        )
        return integral, np.append(free, by_law)


class Setting(NamedTuple):
    """What stays as Newton's method climbs: θ = `scale` × x, the `tilt`, and whether σ is `held`."""

    problem: MarginalProblem
    scale: Array
    tilt: Tilt = Tilt()
    held: bool = False


class Curvature:
    """An information on θ, in the coordinates x of a setting: the `lower` factor of all but σ, the `path` that x takes
    for a unit of σ, and the `profile` information that is left for σ."""

    def __init__(self, setting: Setting, information: Array, deviation: float) -> None:
        self.matrix = information * np.outer(setting.scale, setting.scale) + np.diag(setting.problem.precision)
        self.matrix[-1, -1] -= setting.tilt.at(deviation)[2]
        self.lower = cholesky(nearest_positive(self.matrix[:-1, :-1], mirrored=True))
        self.path = np.append(-solve_cholesky(self.lower, self.matrix[:-1, -1]), 1.0)
        self.profile = float(self.matrix[-1] @ self.path)

    def step_from(self, point: "MarginalPoint") -> Array:
        gradient = point.gradient
        change = 0.0
        if not point.setting.held:
            deviation = point.x[-1]
            score = gradient @ self.path
            # The likelihood is even in the deviation, so it is convex near a zero that is no maximum.
            change = score / self.profile if self.profile > 0 else np.sign(score or 1.0) * 0.3
            reach = max(0.7, deviation / 2)
            ends = (max(deviation / 20, LEAST_DEVIATION), point.problem.law.largest_deviation)
            change = np.clip(deviation + np.clip(change, -reach, reach), *ends) - deviation
        return np.append(solve_cholesky(self.lower, gradient[:-1]), 0.0) + self.path * change

    def covariance(self) -> Array:
        """Of x given σ."""
        return solve_cholesky(self.lower, np.eye(len(self.lower)))


class MarginalPoint:
    """Its value is the log likelihood, less the ridges and u'u / 2 over the penalised part u of x, plus the tilt."""

    converged = False

    def __init__(self, setting: Setting, x: Array, likelihood: MarginalLikelihood | None = None) -> None:
        self.problem = problem = setting.problem
        self.setting = setting
        self.x = x
        self.theta = setting.scale * x
        self.likelihood = likelihood = likelihood or problem.likelihood
        self.coefficients, self.psi = np.split(self.theta, [problem.size])
        self.hazards = likelihood.predictor.at(self.coefficients, likelihood.offset)
        self.channels = likelihood.channels(self.hazards)
        self.integrated, self._by_psi = problem.integrate(self.channels, self.psi)
        self.pull = likelihood.pull(self.integrated.by_channel)
        self.log_likelihood = float(
            likelihood.spans.event_weights @ self.hazards.log_hazard + self.integrated.value.sum()
        )
        penalty = problem.ridge @ (self.theta - problem.start) ** 2 + problem.precision @ x**2
        self.value = self.log_likelihood - penalty / 2 + setting.tilt.at(x[-1])[0]

    def at(self, x: Array, setting: Setting | None = None) -> "MarginalPoint":
        """Another point, with the predictor settled there."""
        other = MarginalPoint(setting or self.setting, x, self.likelihood)
        predictor = self.likelihood.predictor.settled(other.coefficients, self.likelihood.offset, other.pull)
        if predictor is None or not np.isfinite(other.value):
            return other
        return MarginalPoint(other.setting, x, self.likelihood.with_predictor(predictor))

    def moved(self, step: Array) -> "MarginalPoint":
        return self.at(self.x + step)

    @cached_property
    def score(self) -> Array:
        """The gradient by θ, with the ridges."""
        problem = self.problem
        return np.append(self.hazards.gradient(self.pull), self._by_psi) - problem.ridge * (self.theta - problem.start)

    @cached_property
    def gradient(self) -> Array:
        gradient = self.setting.scale * self.score - self.problem.precision * self.x
        gradient[-1] += self.setting.tilt.at(self.x[-1])[1]
        return gradient

    @cached_property
    def log_slopes(self) -> Array:
        """(channel, coefficient): the derivatives of log a."""
        return (
            self.hazards.slopes(self.likelihood.to_channels)
            / np.where(self.channels > 0, self.channels, np.inf)[:, None]
        )

    def _channel_change(self, direction: Array) -> Array:
        """Σ_k a_j a_k (∂²Φ / ∂a_j ∂a_k) × direction_k."""
        ps, powers = self.problem.natural(self.psi[None])
        step = _STEP / np.abs(direction).max(initial=1e-100)
        integral = self.likelihood.integrate(self.channels * (1 + step * direction), ps[0], powers[0], gradient=False)
        return self.channels * (integral.by_channel - self.integrated.by_channel) / step

    def _channel_curvature(self, directions: Array) -> Array:
        """`_channel_change` of each column. If clusters have fewer channels than that, the same slot of every cluster
        moves at once, which gives the whole matrix."""
        likelihood = self.likelihood
        if 0 < directions.shape[1] <= likelihood.slots.max():
            return np.column_stack([self._channel_change(own) - self._channel_change(-own) for own in directions.T]) / 2
        entries = []
        for slot in range(likelihood.slots.max() + 1):
            moved = likelihood.slots == slot
            partner = np.full(likelihood.count, -1)
            partner[likelihood.owner[moved]] = np.flatnonzero(moved)
            rows = np.flatnonzero(partner[likelihood.owner] >= 0)
            change = self._channel_change(moved * 1.0)
            entries.append((change[rows], rows, partner[likelihood.owner[rows]]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.channels),) * 2) @ directions

    @cached_property
    def information(self) -> Array:
        """On θ, with the ridges."""
        problem = self.problem
        size = problem.size
        slopes = self.log_slopes
        information = np.zeros((len(self.x),) * 2)
        information[:size, :size] = self.hazards.information(self.pull) - slopes.T @ self._channel_curvature(slopes)
        for k, step in enumerate(10 * _STEP * np.eye(len(self.psi)), size):
            integral, by_psi = problem.integrate(self.channels, self.psi + step)
            by_coefficients = (self.channels * (self.integrated.by_channel - integral.by_channel)) @ slopes
            information[k, :size] = information[:size, k] = by_coefficients / step.max()
            information[k, size:] = (self._by_psi - by_psi) / step.max()
        return np.nan_to_num((information + information.T) / 2) + np.diag(problem.ridge)

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.setting, self.information, self.x[-1])

    def step_from(self, other: "MarginalPoint") -> Array:
        return self.curvature.step_from(other)

    def mean_frailties(self) -> Array:
        ps, powers = self.problem.natural(self.psi[None])
        return self.likelihood.mean_frailties(self.channels, ps[0], powers[0])


def highest(*points: MarginalPoint) -> MarginalPoint:
    return max(points, key=lambda point: np.nan_to_num(point.value, nan=-np.inf))


def maximise(point: MarginalPoint, tolerance: float = 1e-9, curvature: Curvature | None = None) -> MarginalPoint:
    """An information costs many gradients, so it serves for as long as it helps."""
    maximum, converged = climb(point, tolerance, None if curvature is None else curvature.step_from, fall=0.25)
    maximum.converged = converged
    return maximum
