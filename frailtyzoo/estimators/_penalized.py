"""Newton's method on a log likelihood with smooth terms and frailties as penalised coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.estimators._factor import Factor, Information
from frailtyzoo.estimators._structures import Root, Structure
from frailtyzoo.likelihoods._membership import Membership

# On standardised coefficients; it ends the climb where a covariate separates the events.
RIDGE = 1e-9


class Evaluation(Protocol):
    value: float
    gradient: Array
    expected: Array

    def information(self, z: Membership) -> Information: ...


@dataclass(frozen=True)
class Problem:
    """The coefficients run in penalised `blocks`, given by their sizes, and end with `free` ones.

    The `likelihood` has each row's `event`, and ``at(coefficients, eta)`` gives its `Evaluation`.

    The variance parameters are each block's deviation, then those of the `structures`. With `gamma`, the one
    structure's multipliers are gamma and its parameter is their deviation.
    """

    likelihood: Any
    offset: Array
    blocks: tuple[int, ...]
    free: int
    z: Membership
    structures: tuple[Structure, ...] = ()
    gamma: bool = False
    least_remainder: float = 1.0

    @property
    def penalised(self) -> int:
        return sum(self.blocks)

    @property
    def size(self) -> int:
        return self.penalised + self.free

    @cached_property
    def precision(self) -> Array:
        # The information along nearly collinear columns falls with the square of their remainder. So must the ridge.
        ridge = RIDGE * min(10 * self.least_remainder, 1.0) ** 2
        return np.repeat([1.0, ridge], [self.penalised, self.free])

    @cached_property
    def roles(self) -> Array:
        return np.array(
            ["smoothing"] * len(self.blocks) + [role for item in self.structures for role in item.roles], dtype=str
        )

    @cached_property
    def events_by_effect(self) -> Array:
        return self.z.squares(self.likelihood.event)


class Variances:
    """What the variance parameters make of the standardised vector (u, v)."""

    def __init__(self, problem: Problem, parameters: Array) -> None:
        self.problem, self.parameters = problem, parameters
        self.scale = np.repeat(np.append(parameters[: len(problem.blocks)], 1.0), [*problem.blocks, problem.free])
        self.root = Root(problem.structures, parameters[len(problem.blocks) :])

    def expand(self, x: Array) -> tuple[Array, Array]:
        return self.scale * x[: len(self.scale)], self.root.times(x[len(self.scale) :])

    def prior(self, x: Array) -> tuple[float, Array, Array]:
        """The log prior up to a constant, its gradient, and its precision in v."""
        u, v = x[: len(self.scale)], x[len(self.scale) :]
        pull = self.problem.precision * u
        if not self.problem.gamma or abs(deviation := self.parameters[-1]) < 1e-6:
            return -0.5 * (pull @ u + v @ v), -np.concatenate([pull, v]), np.ones(len(v))
        growth = np.expm1(np.minimum(deviation * v, 300.0))
        return (
            -0.5 * pull @ u + np.sum(deviation * v - growth) / deviation**2,
            -np.concatenate([pull, growth / deviation]),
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
        self.variances, self.problem, self.x = variances, variances.problem, x
        self.coefficients, self.effects = variances.expand(x)
        self.evaluation: Evaluation = self.problem.likelihood.at(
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

    def gradient_under(self, variances: Variances) -> Array:
        """The gradient at the same `x` under other variances, from the quadratic model of the likelihood here."""
        coefficients, effects = variances.expand(self.x)
        dense, by_effects = self.information.times(coefficients - self.coefficients, effects - self.effects)
        return variances.pull_back(self.x, self.evaluation.gradient - dense, self._by_effects - by_effects)


def find_mode(variances: Variances, near: Point | None = None, tolerance: float = 1e-12) -> Point:
    """Maximise over x. A factor serves for as long as it gains two digits a step."""
    problem, factor = variances.problem, None
    with np.errstate(all="ignore"):
        point = None
        if near is not None:
            factor = variances.factor(near.information, near.x)
            point = Point(variances, near.x + factor.solve(near.gradient_under(variances)))
        if point is None or near is None or not point.value > near.value - 1.0 * problem.likelihood.event.sum():
            point, factor = Point(variances, np.zeros(problem.size + problem.z.size)), None
        before = np.inf
        for _ in range(80):
            step = None if factor is None else factor.solve(point.gradient)
            if factor is None or step is None or tolerance < point.gradient @ step > min(0.01 * before, 1.0):
                factor = point.factor
                step = factor.solve(point.gradient)
            before = float(point.gradient @ step)
            if before < tolerance:
                point.converged = True
                break
            slack = 1e-12 * abs(point.value)
            for halving in range(40):
                trial = Point(variances, point.x + step * 0.5**halving)
                if trial.value >= point.value - slack:
                    break
            else:
                point.converged = before < 1e-5
                break
            point = trial
    return point
