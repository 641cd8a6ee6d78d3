"""A fitted frailty law as a few weighted points, over which absolute risks are averaged.

A point gives each transition k a log multiplier y_k. Given D_k events under the cumulative hazards A_k, the law is
tilted by exp Σ_k (D_k y_k - A_k exp(y_k)), and the points are placed on the tilted law.
"""

import itertools
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo.laws._law import LEAST_VARIANCE, SharedLaw
from frailtyzoo.laws._table import TAIL, LawTable, even_grid

# Gauss-Hermite points on each axis, by the number of axes. More axes take Sobol's points.
_PER_AXIS = {1: 21, 2: 11, 3: 9}


class Points(NamedTuple):
    """`log_multipliers` is (case, point, transition). `weights` is (case, point), and sums to one."""

    log_multipliers: Array
    weights: Array


class Mixing(Protocol):
    @property
    def size(self) -> int:
        """The number of points."""

    def points(self, draw: Array, events: Array, sums: Array) -> Points:
        """For cases that each have one `draw`. `events` is D, and `sums` is A as (case, transition)."""


def _log_tilt(y: Array, events: Array, sums: Array) -> Array:
    return np.sum(events * y - sums[:, None] * np.exp(np.minimum(y, 200.0)), axis=2)


class Known:
    """Nothing of the frailty is left to average over."""

    size = 1

    def points(self, draw: Array, events: Array, sums: Array) -> Points:
        return Points(np.zeros((len(draw), 1, len(events))), np.ones((len(draw), 1)))


class Shared:
    """y_k = α_k log U. The points are quantiles at even normal scores, where the trapezoid rule converges fast."""

    def __init__(self, law: SharedLaw, ps: Array, powers: Array) -> None:
        self._law = law
        self._ps = ps
        self._table = table = law.table(ps)
        self._powers = powers
        spread = np.diff(table.log_quantiles(special.ndtr(np.array([-1.0, 1.0]))))[:, 0] / 2
        steepest = np.quantile(spread * np.abs(powers).max(axis=1), 0.75)
        reach = -special.ndtri(2 * TAIL)
        self.size = int(np.clip(2 * reach * steepest / 0.65, 17, 101))
        scores = np.linspace(-reach, reach, self.size)
        self._levels = special.ndtr(scores)
        self._weights = special.softmax(-(scores**2) / 2)

    @cached_property
    def _untilted(self) -> Array:
        return self._table.log_quantiles(self._levels)

    def points(self, draw: Array, events: Array, sums: Array) -> Points:
        log_u = self._tilted(draw, events, sums) if events.any() or sums.any() else self._untilted[draw]
        return Points(log_u[:, :, None] * self._powers[draw, None], np.broadcast_to(self._weights, log_u.shape))

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Edges, and log masses up to a constant. Many events draw U beyond the table, where a density can follow."""
        grid = self._table.grid
        if self._law.is_flexible or not self._law.has_density:
            # The first cell takes the chance that U is zero.
            return grid, np.log(np.diff(self._table.cdf[:, 1:], prepend=0.0).clip(1e-300))
        grid = even_grid(grid[:, 0], grid[:, -1] + np.ptp(grid, axis=1).clip(max=3.0))
        ps = np.where(self._ps == 0, LEAST_VARIANCE, self._ps)
        with np.errstate(all="ignore"):
            heights = list(map(self._law.log_density, ps, (grid[:, 1:] + grid[:, :-1]) / 2))
        return grid, np.nan_to_num(heights, nan=-1e100).clip(-1e100)

    def _tilted(self, draw: Array, events: Array, sums: Array) -> Array:
        grid, log_mass = (own[draw] for own in self._cells)
        middles = (grid[:, 1:] + grid[:, :-1]) / 2
        tilt = _log_tilt(middles[:, :, None] * self._powers[draw, None], events, sums)
        mass = special.softmax(log_mass + tilt, axis=1)
        if np.median(mass[:, -1]) > 1e-3:
            warn("This history is far beyond what the fitted frailty law allows, so its risks are understated.")
        return LawTable(grid, np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))).log_quantiles(self._levels)


class Normal:
    """y is normal with mean zero and a `covariance` of (draw, transition, transition). The rule is Gauss-Hermite's, on
    the tilted law's mode and curvature."""

    def __init__(self, covariance: Array) -> None:
        axes = max(int(np.linalg.matrix_rank(covariance, hermitian=True).max()), 1)
        values, vectors = np.linalg.eigh(covariance)
        self._root = (vectors * np.sqrt(values.clip(0))[:, None])[:, :, -axes:]
        if axes in _PER_AXIS:
            scores, weights = np.polynomial.hermite_e.hermegauss(_PER_AXIS[axes])
            chosen = np.array(list(itertools.product(range(len(scores)), repeat=axes)))
            chosen = chosen[(weights / weights.sum())[chosen].prod(axis=1) > 1e-6]
            self._scores = scores[chosen]
            self._log_weights = np.log(weights)[chosen].sum(axis=1)
        else:
            half = special.ndtri(stats.qmc.Sobol(axes, scramble=False).random(512) + 1 / 1024)
            self._scores = np.vstack([half, -half])
            self._log_weights = np.zeros(len(self._scores))
        self.size = len(self._scores)

    def points(self, draw: Array, events: Array, sums: Array) -> Points:
        root = self._root[draw]
        mode = np.zeros((len(draw), root.shape[2]))
        for _ in range(60):
            expected = sums * np.exp(np.einsum("cka,ca->ck", root, mode))
            curvature = np.einsum("cka,ck,ckb->cab", root, expected, root) + np.eye(mode.shape[1])
            gradient = np.einsum("cka,ck->ca", root, events - expected) - mode
            step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
            mode += step / np.maximum(np.abs(np.einsum("cka,ca->ck", root, step)).max(axis=1, keepdims=True), 1.0)
            if np.abs(step).max() < 1e-4:
                break
        places = mode[:, None] + self._scores @ np.linalg.inv(np.linalg.cholesky(curvature))
        y = places @ root.transpose(0, 2, 1)
        moved = np.sum(self._scores**2 - places**2, axis=2) / 2
        return Points(y, special.softmax(self._log_weights + moved + _log_tilt(y, events, sums), axis=1))
