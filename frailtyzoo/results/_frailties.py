"""Fitted frailty laws, evaluated draw by draw.

The parameter ``effects_g`` holds the log frailties of grouping g as (draw, cluster, column). Where a row's
cluster is known its effect is used; what is left of the frailty is integrated over.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._errors import DataError
from frailtyzoo._jit import Array
from frailtyzoo._records import record
from frailtyzoo.data._design import Rows
from frailtyzoo.likelihoods._law_kernels import FAMILIES, draw_log_frailties, law_moments, parametric_moments
from frailtyzoo.likelihoods._spline_law import place_knots
from frailtyzoo.likelihoods._tabulated_law import tabulated_moments
from frailtyzoo.results._hazards import Parameters, count_draws, spline_curves

_CELLS = 1024
_TAIL = 1e-7


@dataclass(frozen=True)
class LawTable:
    """The distribution function of log U on an even grid, one row a draw."""

    grid: Array
    cdf: Array

    def log_quantiles(self, probabilities: Array) -> Array:
        return np.array([np.interp(probabilities, cdf, grid) for grid, cdf in zip(self.grid, self.cdf, strict=True)])

    def density(self, u: Array) -> Array:
        middles = (self.grid[:, 1:] + self.grid[:, :-1]) / 2
        slopes = np.diff(self.cdf) / np.diff(self.grid)
        return np.array([np.interp(np.log(u), y, f, left=0, right=0) for y, f in zip(middles, slopes, strict=True)]) / u


def known_log_frailty(parameters: Parameters, rows: Rows) -> Array:
    total = np.zeros((count_draws(parameters), len(rows)))
    for g, (codes, z) in enumerate(zip(rows.clusters, rows.slopes, strict=True)):
        if (codes >= 0).any():
            total += np.einsum("srk,rk->sr", parameters[f"effects_{g}"][:, codes], z * (codes >= 0)[:, None])
    return total


def _even_grid(low: Array, high: Array) -> Array:
    return np.linspace(low, np.maximum(high, low + 1e-9), _CELLS + 1, axis=1)


def _normal_table(mean: Array, variance: Array) -> LawTable:
    reach = -special.ndtri(_TAIL)
    sd = np.sqrt(variance)
    cdf = special.ndtr(np.linspace(-reach, reach, _CELLS + 1))
    return LawTable(_even_grid(mean - reach * sd, mean + reach * sd), np.broadcast_to(cdf, (len(sd), _CELLS + 1)))


@record("shared-law")
class SharedLaw:
    """One frailty a cluster with mean one: gamma, lognormal, a spline density, a mixture, or none at all."""

    family: str | None = None
    order: int = 0

    def _arguments(self, parameters: Parameters, draw: int) -> tuple[float, float, Array, Array, int, int]:
        if not self.order:
            variance = parameters["frailty_law"][draw, 0] if self.family else 0.0
            return variance, 1.0, np.zeros(1), np.zeros(1), 0, FAMILIES[self.family]
        scores, shape = np.array(parameters["frailty_scores"][draw]), np.array(parameters["frailty_shape"][draw])
        if len(shape) != len(scores) + self.order - 2:
            raise DataError("The fit is damaged: its knots and weights do not match.")
        variance, share = parameters["frailty_law"][draw]
        return variance, share, scores, shape, self.order, FAMILIES[self.family]

    def _unknown_moments(self, parameters: Parameters, draw: int, events: Array, sums: Array) -> tuple[Array, Array]:
        return law_moments(events, sums, *self._arguments(parameters, draw), np.empty(0))[:2]

    def moments(self, parameters: Parameters, rows: Rows, events: Array, sums: Array) -> tuple[Array, Array]:
        """log E[U**D exp(-UA)] and E[U | D, A] over the frailty that is not known.

        D is by row, A by (draw, row, time).
        """
        value, mean = -sums, np.ones(sums.shape)
        unknown = rows.clusters[0] < 0 if rows.clusters else np.zeros(len(rows), dtype=bool)
        if unknown.any():
            counts = np.repeat(events[unknown], sums.shape[2])
            for draw in range(len(sums)):
                found, slope = self._unknown_moments(
                    parameters, draw, counts, np.minimum(sums[draw, unknown].ravel(), 1e100)
                )
                value[draw, unknown], mean[draw, unknown] = (
                    found.reshape(-1, sums.shape[2]),
                    -slope.reshape(-1, sums.shape[2]),
                )
        return value, mean

    def conditional_effects(
        self, parameters: Parameters, events: Array, sums: Array, rng: np.random.Generator
    ) -> Array:
        effects = np.empty((*sums.shape, 1), dtype=np.float32)
        for draw in range(len(sums)):
            effects[draw, :, 0] = draw_log_frailties(events, sums[draw], *self._arguments(parameters, draw), rng)
        return effects

    def new_effects(self, parameters: Parameters, grouping: int, count: int, rng: np.random.Generator) -> Array:
        return self.conditional_effects(parameters, np.zeros(count), np.zeros((count_draws(parameters), count)), rng)

    def table(self, parameters: Parameters, grouping: int = 0, z: Array | None = None) -> LawTable:
        variance = np.maximum(parameters["frailty_law"][:, 0], 1e-12)
        log_variance = np.log1p(variance)
        lows, highs = [], []
        if self.family == "gamma":
            lows.append(np.log(np.maximum(special.gammaincinv(1 / variance, _TAIL) * variance, 1e-60)))
            highs.append(np.log(special.gammainccinv(1 / variance, _TAIL) * variance))
        elif self.family == "lognormal":
            ends = _normal_table(-log_variance / 2, log_variance).grid
            lows.append(ends[:, 0])
            highs.append(ends[:, -1])
        if self.order:
            knots, log_heights = self._splines(parameters)
            lows.append(np.log(knots[:, 0]))
            highs.append(np.log(knots[:, -1]))
        grid = _even_grid(np.min(lows, axis=0), np.max(highs, axis=0))
        cdf = np.zeros(grid.shape)
        if self.family == "gamma":
            cdf = special.gammainc(1 / variance[:, None], np.exp(grid) / variance[:, None])
        elif self.family == "lognormal":
            cdf = special.ndtr((grid + log_variance[:, None] / 2) / np.sqrt(log_variance)[:, None])
        if self.order:
            share = parameters["frailty_law"][:, 1:] if self.family else 1.0
            inside = np.clip(np.exp(grid), knots[:, :1], knots[:, -1:])
            cdf = share * spline_curves(inside, knots, log_heights, self.order)[1] + (1 - share) * cdf
        cdf[:, 0] = 0.0
        return LawTable(grid, cdf)

    def unknown_table(self, parameters: Parameters, row: Rows) -> LawTable:
        """The law of that part of one row's frailty which is not known."""
        return self.table(parameters)

    def _splines(self, parameters: Parameters) -> tuple[Array, Array]:
        """Each draw's knots as frailties, and the log weights of its unnormalised B-splines."""
        knots, log_heights = np.empty(parameters["frailty_scores"].shape), np.zeros(parameters["frailty_shape"].shape)
        for draw in range(len(knots)):
            variance, _, scores, shape, order, _ = self._arguments(parameters, draw)
            placed, weights, *_ = place_knots(scores, shape, order, variance)
            knots[draw] = placed[-1].real
            knots[draw, : len(placed)] = placed.real
            full = np.concatenate(
                [np.full(order - 1, knots[draw, 0]), placed.real, np.full(order - 1, knots[draw, -1])]
            )
            log_heights[draw, : len(weights)] = np.log(
                np.maximum(weights, 1e-300) * order / (full[order:] - full[:-order])
            )
        return knots, log_heights


@record("tabulated-law")
class TabulatedLaw(SharedLaw):
    """A user's own law, kept as numbers: ``frailty_grid`` and ``frailty_log_mass`` give log U's nodes and masses."""

    def _unknown_moments(self, parameters: Parameters, draw: int, events: Array, sums: Array) -> tuple[Array, Array]:
        value, mean = tabulated_moments(
            events, sums, parameters["frailty_grid"][draw], parameters["frailty_log_mass"][draw]
        )
        return value, -mean

    def conditional_effects(
        self, parameters: Parameters, events: Array, sums: Array, rng: np.random.Generator
    ) -> Array:
        effects = np.empty((*sums.shape, 1), dtype=np.float32)
        for draw, (grid, log_mass) in enumerate(
            zip(parameters["frailty_grid"], parameters["frailty_log_mass"], strict=True)
        ):
            log_weights = log_mass + events[:, None] * grid - sums[draw][:, None] * np.exp(grid)
            cdf = np.cumsum(special.softmax(log_weights, axis=1), axis=1)
            node = np.minimum(np.sum(cdf < rng.random((len(events), 1)), axis=1), len(grid) - 1)
            effects[draw, :, 0] = grid[node] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, len(events))
        return effects

    def table(self, parameters: Parameters, grouping: int = 0, z: Array | None = None) -> LawTable:
        grid, mass = parameters["frailty_grid"], np.exp(parameters["frailty_log_mass"])
        return LawTable(grid, np.cumsum(mass, axis=1) - mass / 2)


@record("normal-effects")
class NormalEffects:
    """Normal log frailties: ``covariance_g`` is (draw, column, column).

    Their mean is zero, or with `mean_one` such that the multiplier's mean is one.
    """

    mean_one: bool = False

    def _unknown_variance(self, parameters: Parameters, rows: Rows) -> Array:
        variance = np.zeros((count_draws(parameters), len(rows)))
        for g, (codes, z) in enumerate(zip(rows.clusters, rows.slopes, strict=True)):
            variance += np.einsum("rk,skl,rl->sr", z, parameters[f"covariance_{g}"], z) * (codes < 0)
        return variance.clip(0.0, 200.0)

    def moments(self, parameters: Parameters, rows: Rows, events: Array, sums: Array) -> tuple[Array, Array]:
        variance = self._unknown_variance(parameters, rows)
        value, mean = -sums, np.ones(sums.shape)
        if not variance.any():
            return value, mean
        kinds, kind_of_row = np.unique(variance.sum(axis=0), return_inverse=True)
        for kind in range(len(kinds)):
            own = np.flatnonzero(kind_of_row == kind)
            counts = np.repeat(events[own], sums.shape[2])
            for draw, log_variance in enumerate(variance[:, own[0]]):
                shift = 0.0 if self.mean_one else log_variance / 2
                scaled = np.minimum(sums[draw, own].ravel() * np.exp(shift), 1e100)
                found = parametric_moments(counts, scaled, np.expm1(log_variance), FAMILIES["lognormal"])
                value[draw, own] = (found[0] + counts * shift).reshape(len(own), -1)
                mean[draw, own] = -np.exp(shift) * found[1].reshape(len(own), -1)
        return value, mean

    def new_effects(self, parameters: Parameters, grouping: int, count: int, rng: np.random.Generator) -> Array:
        covariance = parameters[f"covariance_{grouping}"]
        values, vectors = np.linalg.eigh(covariance)
        normals = rng.normal(size=(len(covariance), count, covariance.shape[1])) * np.sqrt(values.clip(0))[:, None]
        return normals @ vectors.transpose(0, 2, 1) - self.mean_one * np.einsum("skk->sk", covariance)[:, None] / 2

    def table(self, parameters: Parameters, grouping: int, z: Array) -> LawTable:
        variance = np.einsum("k,skl,l->s", z, parameters[f"covariance_{grouping}"], z)
        return _normal_table(-variance / 2 * self.mean_one, variance)

    def unknown_table(self, parameters: Parameters, row: Rows) -> LawTable:
        variance = self._unknown_variance(parameters, row)[:, 0]
        return _normal_table(-variance / 2 * self.mean_one, variance)
