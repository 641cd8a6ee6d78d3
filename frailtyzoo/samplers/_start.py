"""Where a chain begins: near the posterior's mode, with its curvature as the metric.

A chain that starts far out gathers speed as it falls. On many clusters that can carry it into a local mode of a spline
density, from which it never returns. A climb has no speed, and stays in the main basin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from frailtyzoo._backend._jit import Array

_STEP = 1e-4
_WIDEST = 10.0
_ROUNDS = 8
_ITERATIONS = 40
# Starts are wider than the posterior, so that R-hat can see chains that do not meet.
_OVERDISPERSION = 1.5

_Density = Callable[[Array], tuple[float, Array]]


class Start(NamedTuple):
    """`root` is a square root of a guess at the covariance, or a vector of deviations."""

    x: Array
    root: Array


def _root_at(density: _Density, x: Array, root: Array) -> Array:
    """From differences of the gradient along the columns of an earlier `root`."""
    gradient = density(x)[1]
    curvature = np.array([gradient - density(x + step)[1] for step in _STEP * root.T]) @ root / _STEP
    if not np.isfinite(curvature).all():
        return root
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    axes, widths, _ = np.linalg.svd(root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-12)))
    return (axes * np.minimum(widths, _WIDEST)) @ axes.T


def _climb(density: _Density, x: Array, root: Array) -> tuple[Array, float]:
    """Some steps of L-BFGS in the coordinates of `root`, and what they gain."""
    before = density(x)[0]

    def fall(y: Array) -> tuple[float, Array]:
        value, gradient = density(x + root @ y)
        if not np.isfinite(value + gradient.sum()):
            return 1e3 * (1 + y @ y), 2e3 * y
        return before - value, -gradient @ root

    settings = {"maxiter": _ITERATIONS, "gtol": 0.02}
    found = optimize.minimize(fall, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=settings)
    return (x + root @ found.x, -found.fun) if found.fun < 0 else (x, 0.0)


def near_mode(density: _Density, x: Array, rng: np.random.Generator) -> Start:
    """Climb from `x`, and draw from a little more than the normal approximation there."""
    root = np.eye(len(x))
    with np.errstate(all="ignore"):
        for turn in range(_ROUNDS):
            x, gain = _climb(density, x, root)
            root = _root_at(density, x, root)
            slope = density(x)[1] @ root
            if turn and (not gain > 0.1 or slope @ slope < 0.01):
                break
        floor = density(x)[0] - _OVERDISPERSION**2 * len(x) - 10
        offset = _OVERDISPERSION * root @ rng.standard_normal(len(x))
        starts = (x + offset * 0.7**k for k in range(30))
        return Start(next((start for start in starts if density(start)[0] > floor), x), root)
