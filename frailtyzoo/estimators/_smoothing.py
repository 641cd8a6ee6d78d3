"""The smoothing of penalised blocks, under the quadratic model of a log likelihood: score' d - d' information d / 2.

With the other blocks' deviations held and all coefficients integrated out, the likelihood of one block's deviation s is

    Σ_k [s² q_k² / (1 + s² λ_k) - log(1 + s² λ_k)] / 2,

where λ are the eigenvalues of the information that is left for the block, and q the score along their axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, solve_cholesky
from frailtyzoo.terms._penalties import Block

_SMOOTHINGS = 40


@dataclass(frozen=True)
class Quadratic:
    """The coefficients are d = scale × u, and u has the prior `precision`. The `score` is that at d = 0."""

    information: Array
    score: Array
    precision: Array

    def _factor(self, scale: Array) -> Array:
        return cholesky(self.information * np.outer(scale, scale) + np.diag(self.precision))

    def mode(self, scale: Array) -> Array:
        """In u."""
        return solve_cholesky(self._factor(scale), scale * self.score)

    def _spectrum(self, scale: Array, columns: slice) -> tuple[Array, Array]:
        """λ and q²."""
        others = scale.copy()
        others[columns] = 0.0
        cross = (self.information * others)[columns]
        carried = solve_cholesky(self._factor(others), cross.T).T
        strengths, axes = np.linalg.eigh(self.information[columns, columns] - carried @ cross.T)
        return strengths.clip(0), ((self.score[columns] - carried @ (others * self.score)) @ axes) ** 2

    @staticmethod
    def _likelihood(deviations: Array, strengths: Array, squares: Array) -> Array:
        spread = 1 + np.outer(deviations**2, strengths)
        return 0.5 * np.sum(np.outer(deviations**2, squares) / spread - np.log(spread), axis=1)

    def best(self, scale: Array, columns: slice, largest: float) -> tuple[float, float]:
        """The block's most likely deviation up to `largest`, and what that gains."""
        spectrum = self._spectrum(scale, columns)
        grid = np.append(0.0, largest * np.geomspace(1e-7, 1, 80))
        for _ in range(4):
            values = self._likelihood(grid, *spectrum)
            peak = int(np.argmax(values))
            deviation = grid[peak]
            grid = np.linspace(grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)], 21)
        return float(deviation), float(values[peak] - self._likelihood(scale[columns][:1], *spectrum)[0])

    def scales(self, scale: Array, blocks: tuple[Block, ...], slices: list[slice], rng: np.random.Generator) -> Array:
        """(draw, coefficient): each block's deviation, drawn under an exponential prior, and undersmoothed.

        A band at the estimated smoothing alone is too narrow where a term comes out straight.
        """
        chosen = np.tile(scale, (_SMOOTHINGS if blocks else 1, 1))
        for block, columns in zip(blocks, slices, strict=True):
            mean = block.mean
            grid = mean * np.linspace(0, 1, 400)[1:] ** 3 * 60
            log_mass = self._likelihood(grid, *self._spectrum(scale, columns)) - grid / mean + np.log(np.gradient(grid))
            levels = (rng.permutation(_SMOOTHINGS) + 0.5) / _SMOOTHINGS
            deviations = np.interp(levels, np.cumsum(special.softmax(log_mass)), grid)
            chosen[:, columns] = np.sqrt(block.undersmoothing) * deviations[:, None]
        return chosen

    def draw(
        self, scale: Array, blocks: tuple[Block, ...], slices: list[slice], count: int, rng: np.random.Generator
    ) -> Array:
        """(coefficient, draw), over those `scales`."""
        chosen = self.scales(scale, blocks, slices, rng)
        drawn = np.empty((len(scale), count))
        for first, row in enumerate(chosen):
            lower = self._factor(row)
            noise = lower @ rng.standard_normal((len(scale), len(range(first, count, len(chosen)))))
            u = solve_cholesky(lower, (row * self.score)[:, None] + noise)
            drawn[:, first :: len(chosen)] = row[:, None] * u
        return drawn
