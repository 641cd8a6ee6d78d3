"""The inverse Gaussian law with mean one and variance v: the density is exp(-(u - 1)² / (2vu)) / sqrt(2πvu³)."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.laws._law import LEAST_VARIANCE, SharedLaw, named_law
from frailtyzoo.laws.integrals._quadrature import Reach


@named_law
class InverseGaussian(SharedLaw):
    name = "inverse_gaussian"

    def __str__(self) -> str:
        return "inverse Gaussian"

    def log_density(self, p: Array, log_u: Array) -> Array:
        """(u - 1)² / u is 4 sinh²(y / 2)."""
        variance = p[0]
        return -2 * np.sinh(log_u / 2) ** 2 / variance - (log_u + np.log(2 * np.pi * variance)) / 2

    def reach(self, p: Array) -> Reach:
        """Both tails of log U fall doubly exponentially."""
        variance = max(p[0], LEAST_VARIANCE)
        edge = 2 * np.arcsinh(np.sqrt(20 * variance))
        return Reach(-edge, edge, np.sqrt(np.log1p(variance)))
