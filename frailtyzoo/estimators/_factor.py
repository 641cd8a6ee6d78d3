"""The penalised information, factored by a Schur complement: sparse in the frailties, dense in the rest."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, nearest_positive, solve_cholesky
from frailtyzoo.hazards._part import Information
from frailtyzoo.laws._structures import Root

_DENSE_UP_TO = 300


class _EffectsBlock:
    """A = Λ' Z' W Z Λ + the prior's precision."""

    def __init__(self, matrix: Any, prior: Array) -> None:
        self._lower: Any = None
        self._lu: Any = None
        if matrix.ndim == 1:
            self.diagonal = self._pivots = matrix + prior
        elif isinstance(matrix, np.ndarray) or len(prior) <= _DENSE_UP_TO:
            full = (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()) + np.diag(prior)
            self._lower = cholesky(full)
            self.diagonal = np.diag(full)
            self._pivots = np.diag(self._lower) ** 2
        else:
            full = sparse.csc_array(matrix + sparse.diags_array(prior))
            self._lu = splu(full, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            self.diagonal = full.diagonal()
            self._pivots = self._lu.U.diagonal()
        self.is_diagonal = matrix.ndim == 1
        self.log_determinant = float(np.log(self._pivots).sum())

    def solve(self, right: Array) -> Array:
        if self.is_diagonal:
            return (right.T / self.diagonal).T
        return (
            solve_cholesky(self._lower, right) if self._lu is None else self._lu.solve(right) if right.size else right
        )

    def colour(self, noise: Array) -> Array:
        """Standard normal columns become columns with the covariance A⁻¹."""
        if self.is_diagonal:
            return noise * (self.diagonal**-0.5).astype(noise.dtype)[:, None]
        if self._lu is None:
            return solve_triangular(self._lower, noise, lower=True, trans="T")
        return self._lu.solve((self._lu.L @ (noise * np.sqrt(self._pivots)[:, None]))[self._lu.perm_r])


class Factor:
    """Of the information in (u, v), where d = scale × u and b = Λ v, plus the priors' precisions.

    The dense block runs over the nuisance columns and then the coefficients, in their order.
    """

    def __init__(self, information: Information, scale: Array, precision: Array, root: Root, prior: Array) -> None:
        self.effects = _EffectsBlock(root.sandwich(information.gram), prior)
        self._precision = precision
        self._extra = extra = information.nuisance.shape[1]
        dense = np.zeros((extra + len(scale),) * 2)
        dense[extra:, extra:] = information.dense * scale * scale[:, None]
        dense.flat[:: len(dense) + 1] += np.concatenate([np.ones(extra), precision])
        cross = root.transposed(np.hstack([information.nuisance, information.cross * scale]))
        self._carried = self.effects.solve(cross)
        schur = dense - cross.T @ self._carried
        try:
            self._lower = cholesky(schur)
        except np.linalg.LinAlgError:
            # Far from the mode, a hazard that is not log-linear can bend the wrong way.
            self._lower = cholesky(nearest_positive(schur, mirrored=True))

    def log_determinant(self, coefficients: int) -> float:
        """Over the effects and the first so many coefficients."""
        return self.effects.log_determinant + 2 * float(
            np.log(np.diag(self._lower)[: self._extra + coefficients]).sum()
        )

    def solve(self, right: Array) -> Array:
        size = len(self._lower) - self._extra
        reduced = -right[size:] @ self._carried
        reduced[self._extra :] += right[:size]
        dense = solve_cholesky(self._lower, reduced)
        return np.concatenate([dense[self._extra :], self.effects.solve(right[size:]) - self._carried @ dense])

    def covariance(self) -> Array:
        """Of u."""
        return solve_cholesky(self._lower, np.eye(len(self._lower)))[self._extra :, self._extra :]

    def marginal_information(self) -> Array:
        """On u, with v and the baseline integrated out. Negative curvature in the data's part counts by its size."""
        lower = self._lower[self._extra :, self._extra :]
        prior = np.diag(self._precision)
        return nearest_positive(lower @ lower.T - prior, mirrored=True) + prior

    def loadings(self) -> Array:
        """Minus the regression of v on u, with the baseline profiled out."""
        own = self._carried[:, self._extra :]
        nuisance = self._carried[:, : self._extra]
        lower = self._lower[: self._extra, : self._extra]
        if not self._extra:
            return own
        return own - nuisance @ solve_triangular(
            lower, self._lower[self._extra :, : self._extra].T, lower=True, trans="T"
        )

    def quadratic_sum(self, dense: Array, effects: Any) -> float:
        """Σ ψ' H⁻¹ ψ over rows ψ = (dense, effects), with `effects` sparse."""
        total = 0.0
        rest = np.hstack([np.zeros((len(dense), self._extra)), dense])
        if effects is not None:
            rest -= effects @ self._carried
            if self.effects.is_diagonal:
                total = float(np.sum(effects.data**2 / self.effects.diagonal[effects.indices]))
            else:
                gram = sparse.csc_array(effects.T @ effects)
                total = sum(
                    np.trace(self.effects.solve(gram[:, j : j + 256].toarray())[j:])
                    for j in range(0, gram.shape[1], 256)
                )
        return total + float(np.sum(solve_triangular(self._lower, rest.T, lower=True, check_finite=False) ** 2))

    def _draw_dense(self, count: int, rng: np.random.Generator) -> Array:
        dense = rng.standard_normal((len(self._lower), count))
        return solve_triangular(self._lower, dense, lower=True, trans="T") if len(dense) else dense

    def draw_coefficients(self, count: int, rng: np.random.Generator) -> Array:
        """u alone."""
        return self._draw_dense(count, rng)[self._extra :]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """u and v about zero, with the draw as the last dimension."""
        dense = self._draw_dense(count, rng)
        effects = self.effects.colour(rng.standard_normal((len(self._carried), count), dtype=np.float32))
        effects -= self._carried.astype(effects.dtype) @ dense.astype(effects.dtype)
        return dense[self._extra :], effects
