"""Errors that hold whatever the dependence within groups of rows: C (Σ_g s_g s_g' + P) C.

C is the inverse of the penalised information, s_g a group's part of the gradient, and P the penalty. Where the model is
right, the middle is about C's inverse.
"""

import numpy as np
from scipy.linalg import solve_triangular

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky
from frailtyzoo._errors import DataError
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData

# A ratio of the sandwich's variance to the model's that no dependence within groups explains.
_COLLAPSED = 0.05


def robust_groups(data: SurvivalData) -> Array | None:
    """Each row's group: by ``cluster()``; or, as in R, by the independent units if the weights are not counts.

    Rows that were split in time are one unit.
    """
    groups = data.robust
    if groups is None and not data.counted:
        groups = data.units
        if not data.rows.clusters and data.subject is None:
            groups = individuals_of(data).code
    if groups is None:
        return None
    for grouping, codes in zip(data.design.groupings, data.rows.clusters, strict=True):
        if (groups != groups[np.unique(codes, return_index=True)[1]][codes]).any():
            if data.robust is None:
                return None
            raise DataError(
                f"Sandwich errors need independent groups, but a cluster of {grouping.name} lies in several groups of "
                "cluster(). Name a column that holds whole clusters, or remove cluster()."
            )
    return np.unique(groups, return_inverse=True)[1]


def sandwich(covariance: Array, scores: Array, penalty: Array) -> Array:
    return covariance @ (scores.T @ scores + np.diag(penalty)) @ covariance


def without_collapse(robust: Array, plain: Array) -> Array:
    """The `robust` covariance, with the `plain` one's variance added along each axis where it has next to none.

    The scores sum to zero, so they say nothing of what one group alone tells, such as the baseline of its own stratum.
    """
    lower = cholesky(plain)
    ratios, axes = _ratios(lower, robust)
    root = lower @ axes * np.exp(-((ratios / _COLLAPSED) ** 2) / 2)
    return robust + root @ root.T


def _ratios(lower: Array, covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues and axes of a covariance, relative to the one with this Cholesky factor."""
    return np.linalg.eigh(solve_triangular(lower, solve_triangular(lower, covariance, lower=True).T, lower=True))


def with_covariance(
    shifts: Array, scale: Array, old: Array, new: Array, sampled: bool, rng: np.random.Generator
) -> Array:
    """(coefficient, draw): shifts of d = scale × u, whose u had the `old` covariance, with the `new` one instead.

    A linear map would move `sampled` shifts off a curved ridge. They get normal noise where the new one is larger.
    """
    if not sampled:
        return rescaled(shifts, scale, old, new)
    lower = cholesky(old)
    ratios, axes = _ratios(lower, new)
    root = scale[:, None] * (lower @ axes) * np.sqrt((ratios - 1).clip(0))
    return shifts + root @ rng.standard_normal(shifts.shape)


def rescaled(shifts: Array, scale: Array, old: Array, new: Array) -> Array:
    """`with_covariance`, by a triangular map."""
    units = np.sqrt(np.diag(old))
    first, second = (cholesky(own / np.outer(units, units)) for own in (old, new))
    change = solve_triangular(first, second.T, lower=True, trans="T").T - np.eye(len(old))
    size = scale * units
    return shifts + size[:, None] * (change @ (shifts / np.where(size != 0, size, np.inf)[:, None]))
