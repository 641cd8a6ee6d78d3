"""What the models with smooth terms and explicit frailties share, from a penalised fit to its draws."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from frailtyzoo._jit import Array
from frailtyzoo.estimators._criteria import Laplace
from frailtyzoo.estimators._factor import Factor, cholesky, solve_cholesky
from frailtyzoo.estimators._penalized import Point
from frailtyzoo.estimators._variances import Optimum, Search, boundary_p_value, residual_information
from frailtyzoo.models._base import Draws
from frailtyzoo.models._diagnosis import variance_at_bound, variance_at_zero
from frailtyzoo.models._effects import Effects, split_effects
from frailtyzoo.models._estimated import variance_draws
from frailtyzoo.models._priors import shrunk

_BATCH, _SMOOTHINGS = 4_000_000, 40


def block_slices(blocks: tuple[int, ...]) -> list[slice]:
    ends = np.cumsum([0, *blocks])
    return [slice(first, last) for first, last in itertools.pairwise(ends)]


def penalised_variables(dense: Array, blocks: tuple[int, ...], deviations: list[Any]) -> tuple[list[Any], Array]:
    """PyMC variables for the penalised blocks, and the rotation from all variables to the coefficients.

    Each block turns to the axes of its information, which leaves its prior as it was.
    """
    rotation = np.eye(len(dense))
    if not blocks:
        return [], rotation
    information, strengths = residual_information(dense, len(dense) - sum(blocks)), []
    for own in block_slices(blocks):
        values, vectors = np.linalg.eigh(information[own, own])
        rotation[own, own] = vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
        strengths.append(values)
    spread = deviations[0] if len(blocks) == 1 else pt.stack(deviations)[np.repeat(np.arange(len(blocks)), blocks)]
    return [shrunk("smooth", spread, np.concatenate(strengths))], rotation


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
    def of(cls, point: Point, effects: Effects) -> "Mode":
        z, expected = point.problem.z, point.evaluation.expected
        of_v = 1 / point.factor.effects.diagonal
        spread = effects.level_variances(point.problem.structures, point.variances.root, of_v)
        shifts = effects.mean_shifts(point.problem.structures, z, expected, point.variances.root, of_v)
        return cls(point, point.effects + shifts, spread, float(shifts @ z.sums(expected) / expected.sum()))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients and effects from the normal approximation, with the draw as the last dimension."""
        point, variances = self.point, self.point.variances
        coefficients, effects = (
            np.empty((point.problem.size, count)),
            np.empty((len(self.effects), count), dtype=np.float32),
        )
        # Centred so that the multipliers' mean is the estimate; a slope has no such level.
        centre = self.effects - self.spread / 2
        size = max(_BATCH // max(len(effects), 1), 50)
        for first in range(0, count, size):
            u, v = point.factor.draw(min(size, count - first), rng)
            coefficients[:, first : first + size] = point.coefficients[:, None] + variances.scale[:, None] * u
            effects[:, first : first + size] = centre[:, None] + variances.root.times(v)
        return coefficients, effects


def over_smoothing(point: Point, scales: Array, coefficients: Array, effects: Array, rng: np.random.Generator) -> Array:
    """Coefficients drawn with each block's deviation drawn too; `effects` are moved to go with them.

    Under the likelihood's quadratic model, a deviation with an exponential prior of mean `scales` has a
    posterior in closed form. A band at the estimated smoothing alone is too narrow where a term comes out straight.
    """
    problem, variances, count = point.problem, point.variances, coefficients.shape[1]
    ones = np.ones(problem.size)
    unit = Factor(point.information, ones, ones, variances.root, variances.prior(point.x)[2])
    information = unit.marginal_information() - np.eye(problem.size)
    pull = information @ point.coefficients + point.evaluation.gradient
    chosen = np.tile(variances.scale, (_SMOOTHINGS, 1))
    for own, mean in zip(block_slices(problem.blocks), scales, strict=True):
        others = variances.scale.copy()
        others[own] = 0.0
        cross = (information * others)[own]
        carried = solve_cholesky(
            cholesky(information * np.outer(others, others) + np.diag(problem.precision)), cross.T
        ).T
        strengths, axes = np.linalg.eigh(information[own, own] - carried @ cross.T)
        scores, grid = (pull[own] - carried @ (others * pull)) @ axes, mean * np.linspace(0, 1, 400)[1:] ** 3 * 60
        spread = 1 + np.outer(grid**2, strengths.clip(0))
        log_mass = (
            0.5 * np.sum(np.outer(grid**2, scores**2) / spread - np.log(spread), axis=1)
            - grid / mean
            + np.log(np.gradient(grid))
        )
        levels = (rng.permutation(_SMOOTHINGS) + 0.5) / _SMOOTHINGS
        chosen[:, own] = np.interp(levels, np.cumsum(special.softmax(log_mass)), grid)[:, None]
    drawn = np.empty(coefficients.shape)
    for first, scale in enumerate(chosen):
        lower = cholesky(information * np.outer(scale, scale) + np.diag(problem.precision))
        noise = lower @ rng.standard_normal((problem.size, len(range(first, count, _SMOOTHINGS))))
        drawn[:, first::_SMOOTHINGS] = scale[:, None] * solve_cholesky(lower, (scale * pull)[:, None] + noise)
    effects -= variances.root.times(unit.loadings()).astype(np.float32) @ (drawn - coefficients).astype(np.float32)
    return drawn


def degrees_of_freedom(point: Point, names: list[str], effects: Effects) -> dict[str, float]:
    """The effective degrees of freedom of the blocks, summed by name, and of each grouping."""
    problem, variances = point.problem, point.variances
    kept, found = 1 - np.diag(point.factor.covariance()), dict.fromkeys(names, 0.0)
    for name, own in zip(names, block_slices(problem.blocks), strict=True):
        found[name] += float(kept[own].sum())
    prior = variances.prior(point.x)[2]
    for grouping, own in zip(
        effects.groupings, block_slices(tuple(item.size for item in problem.structures)), strict=False
    ):
        # The trace of a block of the inverse is a derivative of the log determinant.
        raised = prior.copy()
        raised[own] *= 1 + 1e-6
        other = Factor(point.information, variances.scale, problem.precision, variances.root, raised)
        trace = (other.log_determinant(problem.size) - point.factor.log_determinant(problem.size)) / 1e-6
        found[grouping.name] = float(max(own.stop - own.start - trace, 0.0))
    return found


def frailty_test(search: Search, optimum: Optimum) -> dict[str, float]:
    """The likelihood ratio test of no frailty, with the smoothing chosen anew without it."""
    frailty = search.problem.roles != "smoothing"
    criterion = Laplace(getattr(search.criterion, "profiled", 0))
    null = Search(search.problem, search.criterion, search.units).run(
        np.where(frailty, 0.0, optimum.parameters), frailty, optimum.point, 1e-4
    )
    statistic = max(2 * (criterion(optimum.point, optimum.point) - criterion(null.point, null.point)), 0.0)
    return {"statistic": float(statistic), "p_value": boundary_p_value(statistic, search.problem.roles)}


def report_search(found: Draws, optimum: Optimum, effects: Effects) -> None:
    """Add the frailty's parameters to the point, and say what the user should know of the search."""
    assert found.point is not None
    roles = optimum.point.problem.roles
    frailty = roles != "smoothing"
    found.point |= effects.from_variances(optimum.parameters[None, frailty])
    found.info |= {"converged": optimum.converged, "iterations": optimum.iterations}
    if not optimum.converged:
        found.problems.append("The estimator did not converge. Try another criterion, fewer terms, or sample().")
    zeros = {
        name
        for item in effects.quantities(found.point)
        for name, value in zip(item.names, item.draws[0], strict=True)
        if value == 0
    }
    for name, role, value, at_bound in zip(
        effects.variance_names(), roles[frailty], optimum.parameters[frailty], optimum.at_bound[frailty], strict=True
    ):
        if at_bound:
            found.problems.append(variance_at_bound(name))
        elif role == "deviation" and value == 0:
            singular = (
                f"The covariance of {name} is singular: "
                "its correlation with the other effects of its cluster is at 1 or -1."
            )
            found.notes.append(variance_at_zero(name) if name in zeros else singular)


def add_frailty_draws(
    found: Draws, effects: Effects, estimate: Array, covariance: Array, drawn: Array, rng: np.random.Generator
) -> None:
    """`drawn` holds the effects as (effect, draw)."""
    if effects.structures:
        roles = np.array([role for item in effects.structures for role in item.roles])
        variances, nudged = variance_draws(estimate, covariance, roles, drawn.shape[1], rng)
        found.parameters |= effects.from_variances(variances) | split_effects(effects.structures, drawn.T)
        found.nudged = effects.from_variances(nudged)
