"""B-splines with repeated boundary knots, as one polynomial an interval.

A spline is given by its `breaks`: the lower bound, the interior knots and the upper bound. With n intervals
and order Q it has n + Q - 1 basis functions. Free knots pad `breaks` by repeating the upper bound.
"""

import numpy as np
from scipy.interpolate import BSpline

from frailtyzoo._backend._jit import Array, inner_kernel


@inner_kernel
def count_intervals(breaks: Array) -> int:
    count = 0
    while count + 1 < len(breaks) and breaks[count + 1] > breaks[count]:
        count += 1
    return count


@inner_kernel
def knot_at(j: int, intervals: int, order: int) -> int:
    """Which break is knot j of the full knot sequence. Basis function k lives on knots k to k + order."""
    return min(max(j - order + 1, 0), intervals)


@inner_kernel
def local_polynomials(breaks: Array, intervals: int, order: int) -> Array:
    """[i, k, r] is the coefficient of x**r in basis function i + k, as x runs from 0 to 1 over interval i.

    The Cox-de Boor recursion on coefficients. Complex breaks carry a derivative along.
    """
    pieces = np.zeros((intervals, order, order), dtype=breaks.dtype)
    for i in range(intervals):
        width = breaks[i + 1] - breaks[i]
        pieces[i, 0, 0] = 1.0
        for degree in range(1, order):
            for k in range(degree - 1, -1, -1):
                left = breaks[max(i + k + 1 - degree, 0)]
                inverse_span = 1.0 / (breaks[min(i + k + 1, intervals)] - left)
                constant = (breaks[i] - left) * inverse_span
                slope = width * inverse_span
                for r in range(degree, -1, -1):
                    rising = constant * pieces[i, k, r]
                    if r > 0:
                        rising += slope * pieces[i, k, r - 1]
                    pieces[i, k + 1, r] += rising
                    pieces[i, k, r] -= rising
    return pieces


def scipy_basis(breaks: Array, order: int) -> BSpline:
    """All basis functions as one vector-valued spline."""
    knots = np.concatenate([np.full(order - 1, breaks[0]), breaks, np.full(order - 1, breaks[-1])])
    return BSpline(knots, np.eye(len(knots) - order), order - 1)


def penalty_matrix(breaks: Array, order: int, penalty: str) -> Array:
    """P of Sharef et al. (2010), appendix A."""
    size = len(breaks) + order - 2
    if penalty == "gaussian":
        return np.eye(size)
    if penalty == "difference":
        differences = np.diff(np.eye(size), n=2, axis=0)
        return differences.T @ differences
    nodes, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(breaks)[:, None]
    curvature = scipy_basis(breaks, order)((breaks[:-1, None] + widths * (nodes + 1) / 2).ravel(), nu=2)
    return curvature.T @ (curvature * (widths * weights / 2).reshape(-1, 1))


def with_fixed_signs(vectors: Array) -> Array:
    """An eigenvector's sign is arbitrary. Fixing it makes equal data give equal models."""
    return vectors * np.where(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors < 0, -1.0, 1.0)


def penalty_modes(breaks: Array, order: int, penalty: str) -> tuple[Array, Array]:
    """Orthonormal directions of the weights that sum to zero, and the penalty on each.

    Penalties are scaled so that a smoothing variance of one gives the weights an average variance of one
    around what the penalty leaves free, whatever the number of knots.
    """
    matrix = penalty_matrix((breaks - breaks[0]) / (breaks[-1] - breaks[0]), order, penalty)
    size = len(matrix)
    contrasts = np.linalg.qr(np.vander(np.arange(size, dtype=float), 1), mode="complete")[0][:, 1:]
    strengths, directions = np.linalg.eigh(contrasts.T @ matrix @ contrasts)
    free = 0 if penalty == "gaussian" else min(1, size - 1)
    strengths[:free] = 0.0
    if size - 1 > free:
        strengths[free:] = np.maximum(strengths[free:], 1e-15 * strengths[-1])
        strengths *= np.sum(1 / strengths[free:]) / size
    return with_fixed_signs(contrasts @ directions), strengths


def distinct_knots(places: Array, upper: float) -> Array:
    """Those of the places that differ, and lie between 0 and `upper`."""
    knots = np.unique(places)
    knots = knots[np.append(True, np.diff(knots) > 1e-9 * knots[1:])[: len(knots)]]
    return knots[(knots > 0) & (knots < upper * (1 - 1e-9))]
