"""Dense factors that tolerate rounding."""

import numpy as np
from scipy.linalg import lapack

from frailtyzoo._backend._jit import Array


def cholesky(matrix: Array) -> Array:
    """The lower factor. Where rounding has spoilt positiveness, the diagonal is raised until it holds."""
    if not len(matrix):
        return matrix
    for jitter in (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5):
        raised = matrix + np.diag(jitter * (np.abs(np.diag(matrix)) + 1.0)) if jitter else matrix
        factor, failed = lapack.dpotrf(raised, lower=1, clean=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The information is not positive definite.")


def solve_cholesky(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0] if right.size else right


def square_root(covariance: Array) -> Array:
    """R with R R' = the covariance, which may be singular. It is symmetric, so rounding barely moves it."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def nearest_positive(matrix: Array, mirrored: bool = False) -> Array:
    """With negative curvature set to zero, or if `mirrored` to its size, on the scale of the diagonal."""
    if not len(matrix) or not lapack.dpotrf(matrix, lower=1)[1]:
        return matrix
    diagonal = np.abs(np.diag(matrix))
    units = np.sqrt(diagonal + 1e-8 * diagonal.max() + 1e-300)
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    vectors = vectors * units[:, None]
    return (vectors * (np.abs(values) if mirrored else values.clip(0))) @ vectors.T


def residual_information(information: Array, free: int) -> Array:
    """The information on the penalised coefficients once the free ones, which come last, are profiled out."""
    size = len(information) - free
    lower = cholesky(information[size:, size:] + 1e-9 * np.eye(free))
    return information[:size, :size] - information[:size, size:] @ solve_cholesky(lower, information[size:, :size])
