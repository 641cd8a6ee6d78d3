"""The log likelihood of the hazard's coefficients d, with the frailty's parameters held at their estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, nearest_positive, solve_cholesky
from frailtyzoo.estimators._smoothing import Quadratic
from frailtyzoo.terms._penalties import Coordinates, block_slices


@dataclass(frozen=True)
class Surface:
    """The `estimate` is d = scale × u, where a penalised u has a standard normal prior.

    `value_and_score` and `information_at` are the likelihood's alone, without a penalty or a ridge. `information` is
    that at the estimate, which the estimator has already.
    """

    coordinates: Coordinates
    estimate: Array
    scale: Array
    information: Array
    value_and_score: Callable[[Array], tuple[float, Array]]
    information_at: Callable[[Array], Array]

    @cached_property
    def penalised(self) -> Array:
        return np.arange(self.coordinates.size) < self.coordinates.penalised

    def with_ridge(self, coefficients: Array) -> tuple[float, Array]:
        """The log likelihood less the ridge, and its gradient."""
        value, score = self.value_and_score(coefficients)
        distance = coefficients - self.coordinates.start
        return value - self.coordinates.ridge @ distance**2 / 2, score - self.coordinates.ridge * distance

    def curvature(self, information: Array) -> Array:
        """An information with the ridge, and with any negative curvature taken by its size."""
        return nearest_positive(np.nan_to_num(information), mirrored=True) + np.diag(self.coordinates.ridge)

    def factor(self, information: Array, scale: Array) -> Array:
        """The lower Cholesky factor of the penalised information on u."""
        return cholesky(self.curvature(information) * np.outer(scale, scale) + np.diag(self.penalised * 1.0))

    @cached_property
    def covariance(self) -> Array:
        """Of d, at the estimated smoothing."""
        inverse = solve_cholesky(self.factor(self.information, self.scale), np.eye(len(self.scale)))
        return inverse * np.outer(self.scale, self.scale)

    @cached_property
    def covariance_given_wiggles(self) -> Array:
        """The same with the penalised coefficients held."""
        free = ~self.penalised * 1.0
        return solve_cholesky(self.factor(self.information, free), np.diag(free))

    @cached_property
    def at_estimate(self) -> tuple[float, Array]:
        return self.with_ridge(self.estimate)

    @cached_property
    def quadratic(self) -> Quadratic:
        """The model behind the normal approximation."""
        curvature = self.curvature(self.information)
        return Quadratic(curvature, curvature @ self.estimate + self.at_estimate[1], self.penalised + 1e-12)

    @property
    def slices(self) -> list[slice]:
        return block_slices(self.coordinates.sizes)

    def excess_fall(self, coefficients: Array) -> float:
        """By how much the log likelihood lies below the quadratic model. It is infinite where it cannot be found."""
        value, score = self.at_estimate
        change = coefficients - self.estimate
        modelled = value + score @ change - change @ self.quadratic.information @ change / 2
        return float(np.nan_to_num(modelled - self.with_ridge(coefficients)[0], nan=np.inf))
