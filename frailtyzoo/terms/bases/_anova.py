"""Smoothing-spline ANOVA bases, section 2.1 of Du and Ma (2010).

Each variable has a marginal basis: the constant, then at most one free function, then penalised functions
whose coefficients have the penalty a'a. All but the constant average zero over the variable's domain. A term's
columns are products of its variables' functions, so every term meets its side conditions.
"""

import itertools
from functools import reduce

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record
from frailtyzoo.terms.bases._bspline import with_fixed_signs

TIME = "time()"
STRATA = "strata()"
# A factor's main effect is penalised only from so many levels: shrunk to zero, it would have no interval.
_SHRUNK_FROM = 11


def cubic_kernel(s: Array, t: Array) -> Array:
    """The reproducing kernel of ∫ f''² on [0, 1], among functions with ∫ f = ∫ f' = 0."""
    apart = (np.abs(s[:, None] - t) - 0.5) ** 2
    return np.outer((s - 0.5) ** 2 - 1 / 12, (t - 0.5) ** 2 - 1 / 12) / 4 - (apart * (apart - 0.5) + 7 / 240) / 24


@record("marginal")
class Marginal:
    """A number has the free line (x - centre) / scale, and is smooth if it has `knots` on [low, high].

    A factor has `weights` alone: its functions at its levels. `strengths` are the mean squares of the penalised
    functions, and sum to one.
    """

    weights: Array
    strengths: Array
    knots: Array
    factor: bool = False
    low: float = 0.0
    high: float = 1.0
    centre: float = 0.0
    scale: float = 1.0

    @property
    def free(self) -> int:
        return self.weights.shape[1] - len(self.strengths) if self.factor else 1

    def functions(self, x: Array) -> Array:
        if self.factor:
            return np.column_stack([np.ones(len(x)), self.weights[x.astype(int)]])
        columns = [np.ones(len(x)), (x - self.centre) / self.scale]
        if len(self.knots):
            unit = (x - self.low) / (self.high - self.low)
            inside = unit.clip(0, 1)
            kernel = cubic_kernel(inside, self.knots)
            # Beyond the domain each function runs on as a line; the kernel's slope is the same at both ends.
            kernel += np.outer(unit - inside, self.knots * (1 - self.knots) * (1 - 2 * self.knots) / 12)
            kernel += np.outer(np.abs(unit - inside), (self.knots - 0.5) ** 2 - 1 / 12) / 4
            columns.append(kernel @ self.weights)
        return np.column_stack(columns)


def linear_marginal(centre: float, scale: float) -> Marginal:
    return Marginal(np.zeros((0, 0)), np.zeros(0), np.zeros(0), centre=centre, scale=scale)


def _eigenfunctions(kernel: Array, most: int) -> tuple[Array, Array]:
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(kernel))
    keep = (values > 1e-12 * values[0]) & (np.arange(len(values)) < most)
    return values[keep], with_fixed_signs(vectors[:, keep])


def cubic_marginal(knots: Array, low: float, high: float, most: int) -> Marginal:
    """The kernel's leading eigenfunctions on the knots, which follow the data."""
    unit = (knots - low) / (high - low)
    values, vectors = _eigenfunctions(cubic_kernel(unit, unit), most)
    weights = vectors / np.sqrt(values * values.sum() / len(knots))
    scale = float(knots.std()) or high - low
    return Marginal(weights, values / values.sum(), unit, False, low, high, (low + high) / 2, scale)


def factor_marginal(levels: int, ordinal: bool = False, free: bool = False) -> Marginal:
    """Two levels have a free contrast. More are shrunk to their mean, or if `ordinal` to their neighbours."""
    if levels == 2:
        return Marginal(np.array([[-1.0], [1.0]]), np.zeros(0), np.zeros(0), True, scale=0.5)
    # Cosines are the eigenvectors of both penalties.
    frequencies = np.pi * np.arange(1, levels) / levels
    cosines = np.sqrt(2) * np.cos(np.outer(np.arange(levels) + 0.5, frequencies))
    strengths = 1 / (2 - 2 * np.cos(frequencies)) if ordinal else np.ones(levels - 1)
    strengths /= strengths.sum()
    return Marginal(
        cosines if free else cosines * np.sqrt(strengths), np.zeros(0) if free else strengths, np.zeros(0), True
    )


@record("anova-basis")
class AnovaBasis:
    """`columns[j, v]` is the function of variable v in column j; time is the first variable.

    Columns run through the penalised `blocks`, then the free ones, and end with the constant.
    """

    marginals: dict[str, Marginal]
    columns: Array
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.columns)

    def term_of(self, column: int) -> frozenset[str]:
        return frozenset(
            label for label, function in zip(self.marginals, self.columns[column], strict=True) if function
        )

    def of_term(self, term: tuple[str, ...]) -> Array:
        return ((self.columns > 0) == [label in term for label in self.marginals]).all(axis=1)

    def in_time(self, times: Array) -> Array:
        """(time, function). Beyond its domain the hazard is constant."""
        marginal = self.marginals[TIME]
        return marginal.functions(np.clip(times, marginal.low, marginal.high))

    def in_covariates(self, values: dict[str, Array], count: int, products: Array) -> Array:
        result = np.ones((count, len(products)))
        for (label, marginal), functions in zip(list(self.marginals.items())[1:], products.T, strict=True):
            if functions.any():
                result *= marginal.functions(values[label])[:, functions]
        return result

    def design(self, values: dict[str, Array], count: int, chosen: Array) -> Array:
        columns = self.columns[chosen]
        result = self.in_covariates(values, count, columns[:, 1:])
        return result * self.in_time(values[TIME])[:, columns[:, 0]] if columns[:, 0].any() else result


def distinct_products(columns: Array) -> tuple[Array, Array]:
    """The distinct products of covariate functions among these columns of a basis, and which of them each has."""
    distinct, which = np.unique(columns[:, 1:], axis=0, return_inverse=True)
    return distinct, which.ravel()


def anova_basis(marginals: dict[str, Marginal], terms: list[tuple[str, ...]], knots: int) -> AnovaBasis:
    """Each term splits into subspaces, in which each variable is free or penalised.

    A penalised subspace keeps its `knots` strongest products.
    """
    blocks = []
    free = []
    for term in [*terms, ()]:
        parts = []
        for label, marginal in marginals.items():
            own = [
                (1 + np.arange(marginal.free), None),
                (1 + marginal.free + np.arange(len(marginal.strengths)), marginal.strengths),
            ]
            parts.append([part for part in own if len(part[0])] if label in term else [(np.zeros(1, dtype=int), None)])
        for subspace in itertools.product(*parts):
            columns = np.array(list(itertools.product(*(functions for functions, _ in subspace))))
            plain_factor = len(term) == 1 and marginals[term[0]].factor and len(columns) < _SHRUNK_FROM - 1
            if plain_factor or all(strengths is None for _, strengths in subspace):
                free.append(columns)
                continue
            strength = reduce(
                np.multiply.outer, [np.ones(len(functions)) if own is None else own for functions, own in subspace]
            ).ravel()
            # Equal strengths stay together, so that no level of a factor is favoured.
            alike = np.sum(strength > strength.max() * (1 - 1e-9))
            least = np.sort(strength)[::-1][: max(knots, 6 * alike)][-1]
            blocks.append(columns[strength >= least * (1 - 1e-9)])
    return AnovaBasis(marginals, np.concatenate([*blocks, *free]), tuple(map(len, blocks)))
