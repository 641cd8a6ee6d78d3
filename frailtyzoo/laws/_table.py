"""A fitted law as its distribution function, from which densities, quantiles and dependence are read."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array

CELLS = 1024
TAIL = 1e-7
_LOG_ZERO = -60.0


@dataclass(frozen=True)
class LawTable:
    """The distribution function of log U on an even grid, one row a draw. It starts at the chance that U is zero."""

    grid: Array
    cdf: Array

    def log_quantiles(self, probabilities: Array) -> Array:
        found = np.array([np.interp(probabilities, cdf, grid) for grid, cdf in zip(self.grid, self.cdf, strict=True)])
        at_zero = (probabilities < self.cdf[:, :1]) & (self.cdf[:, :1] > 1e-4)
        return np.where(at_zero, _LOG_ZERO, found)

    def cells(self) -> tuple[Array, Array]:
        """Edges and log masses. The first cell takes the chance that U is zero."""
        return self.grid, np.log(np.diff(self.cdf[:, 1:], prepend=0.0).clip(1e-300))

    def density(self, u: Array) -> Array:
        middles = (self.grid[:, 1:] + self.grid[:, :-1]) / 2
        slopes = np.diff(self.cdf) / np.diff(self.grid)
        return np.array([np.interp(np.log(u), y, f, left=0, right=0) for y, f in zip(middles, slopes, strict=True)]) / u


def even_grid(low: Array, high: Array) -> Array:
    return np.linspace(low, np.maximum(high, low + 1e-9), CELLS + 1, axis=1)


def normal_table(mean: Array, variance: Array) -> LawTable:
    reach = -special.ndtri(TAIL)
    sd = np.sqrt(variance)
    cdf = special.ndtr(np.linspace(-reach, reach, CELLS + 1))
    return LawTable(even_grid(mean - reach * sd, mean + reach * sd), np.broadcast_to(cdf, (len(sd), CELLS + 1)))
