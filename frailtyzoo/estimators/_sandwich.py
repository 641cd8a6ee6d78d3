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


def variance_ratios(lower: Array, covariance: Array) -> tuple[Array, Array]:
    """A covariance's eigenvalues relative to the one with this Cholesky factor, and that one's root on their axes."""
    whitened = solve_triangular(lower, solve_triangular(lower, covariance, lower=True).T, lower=True)
    ratios, axes = np.linalg.eigh(whitened)
    return ratios, lower @ axes


class Sandwich:
    """The `reported` covariance of u, where d = `scale` × u, and the one that is `drawn` from.

    `plain` is C. For the draws, every score's variance is raised by `inflation`.
    """

    def __init__(self, plain: Array, scores: Array, penalty: Array, scale: Array, inflation: float) -> None:
        self.plain = plain
        self.scale = scale
        self.reported = plain @ (scores.T @ scores + np.diag(penalty)) @ plain
        inflated = plain @ (inflation * scores.T @ scores + np.diag(penalty)) @ plain
        # The scores sum to zero, so they say nothing of what one group alone tells, such as the baseline of its own
        # stratum. The plain variance is added along each axis where they give next to none.
        ratios, root = variance_ratios(cholesky(plain), inflated)
        root *= np.exp(-((ratios / _COLLAPSED) ** 2) / 2)
        self.drawn = inflated + root @ root.T

    def rescaled(self, shifts: Array) -> Array:
        """(coefficient, draw): shifts of d with the plain covariance get the `drawn` one, by a triangular map."""
        units = np.sqrt(np.diag(self.plain))
        old, new = (cholesky(covariance / np.outer(units, units)) for covariance in (self.plain, self.drawn))
        change = solve_triangular(old, new.T, lower=True, trans="T").T - np.eye(len(old))
        size = self.scale * units
        return shifts + size[:, None] * (change @ (shifts / np.where(size != 0, size, np.inf)[:, None]))

    def widened(self, shifts: Array, rng: np.random.Generator) -> Array:
        """A linear map would move sampled shifts off a curved ridge. They get normal noise where `drawn` is larger."""
        ratios, root = variance_ratios(cholesky(self.plain), self.drawn)
        root = self.scale[:, None] * root * np.sqrt((ratios - 1).clip(0))
        return shifts + root @ rng.standard_normal(shifts.shape)
