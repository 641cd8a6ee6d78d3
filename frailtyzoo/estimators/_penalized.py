"""Newton's method on a log likelihood with smooth terms and frailties as penalised coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._newton import climb
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.hazards._part import Conditional, Information
from frailtyzoo.laws._effects import Effects
from frailtyzoo.laws._structures import Root, Structure
from frailtyzoo.likelihoods._conditional import FullLikelihood
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._penalties import Coordinates


@dataclass(frozen=True)
class Problem:
    """Maximise log likelihood(d, b) - u'u / 2 - v'v / 2, where the penalised coefficients are d = deviation × u and
    the log frailties b = Λ v.

    The variance parameters are each block's deviation, then those of the `structures`. With `gamma`, the one
    structure's multipliers are gamma and its parameter is their deviation.
    """

    likelihood: Conditional
    offset: Array
    coordinates: Coordinates
    z: Membership
    structures: tuple[Structure, ...] = ()
    gamma: bool = False

    @classmethod
    def of(cls, parts: Parts[Effects], data: SurvivalData) -> "Problem":
        z = Membership.of(data.design.groupings, data.rows)
        likelihood = parts.conditional(data, z.size, estimated=True)
        structures = parts.frailty.structures_for(data)
        return cls(
            likelihood, parts.hazard.offset(data), parts.hazard.coordinates, z, structures, parts.frailty.multiplier
        )

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.coordinates.sizes

    @property
    def size(self) -> int:
        return self.coordinates.size

    @property
    def free(self) -> int:
        return self.size - self.coordinates.penalised

    @cached_property
    def precision(self) -> Array:
        return np.where(np.arange(self.size) < self.coordinates.penalised, 1.0, self.coordinates.ridge)

    @cached_property
    def roles(self) -> Array:
        roles = ["smoothing"] * len(self.blocks) + [role for item in self.structures for role in item.roles]
        return np.array(roles, dtype=str)

    @cached_property
    def events_by_effect(self) -> Array:
        return self.z.squares(self.likelihood.event)

    @cached_property
    def at_events(self) -> Array:
        """(event, coefficient): the basis at each event, for a log hazard that is linear in its coefficients."""
        assert isinstance(self.likelihood, FullLikelihood)
        return self.likelihood.predictor.at(self.coordinates.start, self.offset).event_slopes()


class Variances:
    """What the variance parameters make of the standardised vector (u, v)."""

    def __init__(self, problem: Problem, parameters: Array) -> None:
        self.problem = problem
        self.parameters = parameters
        self.smoothing = parameters[: len(problem.blocks)]
        self.frailty = parameters[len(problem.blocks) :]
        self.scale = np.repeat(np.append(self.smoothing, 1.0), [*problem.blocks, problem.free])
        self.root = Root(problem.structures, self.frailty)

    def expand(self, x: Array) -> tuple[Array, Array]:
        return self.scale * x[: len(self.scale)], self.root.times(x[len(self.scale) :])

    def prior(self, x: Array) -> tuple[float, Array, Array]:
        """The log prior up to a constant, its gradient, and its precision in v."""
        u = x[: len(self.scale)]
        v = x[len(self.scale) :]
        shrinkage = self.problem.precision * u
        if not self.problem.gamma or abs(deviation := self.parameters[-1]) < 1e-6:
            return -0.5 * (shrinkage @ u + v @ v), -np.concatenate([shrinkage, v]), np.ones(len(v))
        growth = np.expm1(np.minimum(deviation * v, 300.0))
        return (
            -0.5 * shrinkage @ u + np.sum(deviation * v - growth) / deviation**2,
            -np.concatenate([shrinkage, growth / deviation]),
            growth + 1,
        )

    def pull_back(self, x: Array, by_coefficients: Array, by_effects: Array) -> Array:
        return self.prior(x)[1] + np.concatenate([self.scale * by_coefficients, self.root.transposed(by_effects)])

    def factor(self, information: Information, x: Array) -> Factor:
        return Factor(information, self.scale, self.problem.precision, self.root, self.prior(x)[2])


class Point:
    """The penalised log likelihood at one standardised vector `x`; its derivatives are found on demand."""

    converged = False

    def __init__(self, variances: Variances, x: Array) -> None:
        self.variances = variances
        self.problem = variances.problem
        self.x = x
        self.coefficients, self.effects = variances.expand(x)
        self.evaluation = self.problem.likelihood.at(
            self.coefficients, self.problem.z.add(self.problem.offset, self.effects)
        )
        self.value = self.evaluation.value + variances.prior(x)[0]

    @cached_property
    def _by_effects(self) -> Array:
        return self.problem.z.sums(self.problem.likelihood.event - self.evaluation.expected)

    @cached_property
    def gradient(self) -> Array:
        return self.variances.pull_back(self.x, self.evaluation.gradient, self._by_effects)

    @cached_property
    def information(self) -> Information:
        return self.evaluation.information(self.problem.z)

    @cached_property
    def factor(self) -> Factor:
        return self.variances.factor(self.information, self.x)

    @property
    def penalty(self) -> float:
        """That on the coefficients."""
        return 0.5 * self.problem.precision @ self.x[: self.problem.size] ** 2

    def step_from(self, other: "Point") -> Array:
        return self.factor.solve(other.gradient)

    def moved(self, step: Array) -> "Point":
        return Point(self.variances, self.x + step)

    def gradient_under(self, variances: Variances) -> Array:
        """The gradient at the same `x` under other variances, from the quadratic model of the likelihood here."""
        coefficients, effects = variances.expand(self.x)
        dense, by_effects = self.information.times(coefficients - self.coefficients, effects - self.effects)
        return variances.pull_back(self.x, self.evaluation.gradient - dense, self._by_effects - by_effects)


def find_mode(variances: Variances, near: Point | None = None, tolerance: float = 1e-12) -> Point:
    """Maximise over x, from the quadratic model at a `near` point unless that leads far astray."""
    problem = variances.problem
    point = step_from = None
    if near is not None:
        with np.errstate(all="ignore"):
            factor = variances.factor(near.information, near.x)
            guess = Point(variances, near.x + factor.solve(near.gradient_under(variances)))
        if guess.value > near.value - problem.likelihood.event.sum():
            point = guess

            def step_from(other: Point) -> Array:
                return factor.solve(other.gradient)

    mode, converged = climb(point or Point(variances, np.zeros(problem.size + problem.z.size)), tolerance, step_from)
    mode.converged = converged
    return mode
