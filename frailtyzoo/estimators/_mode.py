"""Draws of the coefficients and of explicit frailties, about their joint mode."""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.estimators._penalized import Point
from frailtyzoo.estimators._smoothing import Quadratic
from frailtyzoo.laws._effects import Effects
from frailtyzoo.terms._penalties import block_slices

_BATCH = 4_000_000


@dataclass(frozen=True)
class Mode:
    """Coefficients and effects at a penalised optimum, with the effects as posterior means on the log scale.

    `level` has moved from the baseline to the effects; `spread` is each level's posterior variance.
    """

    point: Point
    effects: Array
    spread: Array
    level: float

    @classmethod
    def of(cls, point: Point, effects: Effects, shifted: bool = True) -> "Mode":
        """Unless `shifted`, the baseline has no level to give, and the effects stay at their modes."""
        z = point.problem.z
        expected = point.evaluation.expected
        of_v = 1 / point.factor.effects.diagonal
        spread = effects.level_variances(point.problem.structures, point.variances.root, of_v)
        shifts = effects.mean_shifts(point.problem.structures, z, expected, point.variances.root, of_v) * shifted
        return cls(point, point.effects + shifts, spread, float(shifts @ z.sums(expected) / expected.sum()))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients and effects from the normal approximation, with the draw as the last dimension."""
        point = self.point
        variances = self.point.variances
        coefficients = np.empty((point.problem.size, count))
        effects = np.empty((len(self.effects), count), dtype=np.float32)
        # Centred so that the multipliers' mean is the estimate; a slope has no such level.
        centre = (self.effects - self.spread / 2).astype(np.float32)
        size = max(_BATCH // max(len(effects), 1), 50)
        for first in range(0, count, size):
            u, v = point.factor.draw(min(size, count - first), rng)
            coefficients[:, first : first + size] = point.coefficients[:, None] + variances.scale[:, None] * u
            np.add(centre[:, None], variances.root.times(v), out=effects[:, first : first + size])
        return coefficients, effects


def _unit_factor(point: Point) -> Factor:
    """With the coefficients unscaled, and a precision of one on each."""
    ones = np.ones(point.problem.size)
    return Factor(point.information, ones, ones, point.variances.root, point.variances.prior(point.x)[2])


def over_smoothing(point: Point, count: int, rng: np.random.Generator) -> Array:
    """(coefficient, draw), with each block's deviation drawn too."""
    problem = point.problem
    information = _unit_factor(point).marginal_information() - np.eye(problem.size)
    model = Quadratic(information, information @ point.coefficients + point.evaluation.gradient, problem.precision)
    return model.draw(point.variances.scale, problem.coordinates.blocks, block_slices(problem.blocks), count, rng)


def carried(point: Point, changes: Array) -> Array:
    """By how much the effects fall when the coefficients change so."""
    return point.variances.root.times(_unit_factor(point).loadings()).astype(np.float32) @ changes.astype(np.float32)
