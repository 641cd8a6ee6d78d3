"""The full likelihood of an ANOVA basis for Newton's method, and the Kullback-Leibler projection."""

from functools import cached_property

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo._resources import require_memory
from frailtyzoo.bases._anova import STRATA, AnovaBasis
from frailtyzoo.data._design import Rows
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._factor import Information, cholesky, solve_cholesky
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.likelihoods._quadrature import (
    add_products,
    column_means,
    effect_means,
    high_coefficients,
    integrate,
    make_quadrature,
    missed_moments,
    weigh_nodes,
)

_CHUNK = 512


def basis_values(rows: Rows) -> dict[str, Array]:
    return rows.variables | {STRATA: rows.stratum}


class AnovaLikelihood:
    def __init__(self, basis: AnovaBasis, edges: Array, data: SurvivalData) -> None:
        values, labels = basis_values(data.rows), list(basis.marginals)[1:]
        pattern = np.zeros(len(data), dtype=np.int64)
        for label in labels:
            pattern = np.unique(
                pattern * len(data) + np.unique(values[label], return_inverse=True)[1], return_inverse=True
            )[1]
        first = np.unique(pattern, return_index=True)[1]
        require_memory(
            len(first) * 30.0 * len(edges) + 3.0 * basis.size * (len(data) + 2 * basis.size),
            "This model",
            "Use fewer terms, or fewer knots=.",
        )
        products, product_of = basis.products()
        x = basis.in_covariates({label: values[label][first] for label in labels}, len(first), products)
        self.quadrature = make_quadrature(
            edges, basis.in_time, x, pattern, np.stack([basis.columns[:, 0], product_of]), data.start, data.stop
        )
        self.event, died = data.event, data.event == 1
        self.at_events = basis.in_time(data.stop[died])[:, basis.columns[:, 0]] * x[pattern[died]][:, product_of]
        self.event_sums = self.at_events.sum(axis=0)
        self.order = np.argsort(pattern, kind="stable")

    @cached_property
    def time_pairs(self) -> tuple[Array, Array]:
        """The product of each two time functions, and which belongs to a function and a column."""
        functions = self.quadrature.in_time
        a, b = np.tril_indices(len(functions))
        place = np.empty((len(functions),) * 2, dtype=np.int64)
        place[a, b] = place[b, a] = np.arange(len(a))
        products = np.vstack([(functions[a] * functions[b]).T, high_coefficients(functions[a], functions[b])])
        return products, np.ascontiguousarray(place[:, self.quadrature.columns[0]])

    def at(self, coefficients: Array, eta: Array) -> "AnovaEvaluation":
        return AnovaEvaluation(self, coefficients, integrate(np.ascontiguousarray(coefficients), *self.quadrature), eta)


class AnovaEvaluation:
    def __init__(
        self, likelihood: AnovaLikelihood, coefficients: Array, integrated: tuple[Array, Array, Array], eta: Array
    ) -> None:
        self._likelihood, self._coefficients, self._integrated = likelihood, coefficients, integrated
        self._risk = np.exp(np.minimum(eta, 200.0))
        self.expected = self._risk * integrated[0]
        self.at_events = float(likelihood.event_sums @ coefficients + likelihood.event @ eta)
        self.value = self.at_events - float(self.expected.sum())

    def with_eta(self, eta: Array) -> "AnovaEvaluation":
        return AnovaEvaluation(self._likelihood, self._coefficients, self._integrated, eta)

    @cached_property
    def _weights(self) -> Array:
        return weigh_nodes(
            self._risk, *self._integrated[1:], self._likelihood.quadrature.places, self._likelihood.quadrature.ends
        )

    @cached_property
    def means(self) -> Array:
        """Each column's integral under the hazard, summed over rows."""
        q = self._likelihood.quadrature
        return column_means(self._weights, q.in_time, q.x, q.columns, q.varying, q.reach)

    @property
    def gradient(self) -> Array:
        return self._likelihood.event_sums - self.means

    def information(self, z: Membership) -> Information:
        own, q = self._likelihood, self._likelihood.quadrature
        lower, (products, pairs) = np.zeros((q.columns.shape[1],) * 2), own.time_pairs
        missed = missed_moments(self._risk, self._integrated[2], q.places, len(q.x), len(q.widths))
        for first in range(0, len(q.x), _CHUNK):
            weights = np.hstack([self._weights[first : first + _CHUNK], missed[first : first + _CHUNK]])
            add_products(weights @ products, pairs, q.x[first : first + _CHUNK], q.columns, lower)
        dense, cross = lower + lower.T, np.zeros((0, len(lower)))
        dense.flat[:: len(dense) + 1] /= 2
        if z.size:
            by_node = np.ascontiguousarray(q.in_time.T)
            cross = effect_means(
                self._risk,
                *self._integrated[1:],
                by_node,
                q.x,
                q.columns,
                q.places,
                q.ends,
                own.order,
                z.index,
                z.value,
                z.size,
            )
        return Information(dense, cross, z.gram(self.expected), np.zeros((z.size, 0)))


def divergence(first: AnovaEvaluation, second: AnovaEvaluation) -> float:
    """n times the Kullback-Leibler distance (2.8) of Du and Ma (2010), from the first hazard to the second."""
    return float(
        first.means @ (first._coefficients - second._coefficients) - first.expected.sum() + second.expected.sum()
    )


def project(
    likelihood: AnovaLikelihood, coefficients: Array, eta: Array, kept: Array
) -> tuple[AnovaEvaluation, AnovaEvaluation, AnovaEvaluation]:
    """The hazard itself, the nearest to it on the `kept` columns, and the nearest constant one."""
    full, nobody = likelihood.at(coefficients, eta), Membership.nobody(len(eta))
    level = np.zeros(len(coefficients))
    level[-1] = np.log(full.expected.sum() / likelihood.at(level, eta).expected.sum())
    constant = likelihood.at(level, eta)

    def solve(dense: Array, right: Array) -> Array:
        # The ridge is relative to each column, and leaves out only what the data do not reach.
        own, step = dense[np.ix_(kept, kept)], np.zeros(len(coefficients))
        step[kept] = solve_cholesky(cholesky(own + np.diag(1e-9 * np.abs(np.diag(own)) + 1e-300)), right[kept])
        return step

    # Start from the least-squares projection under the fitted hazard.
    dense = full.information(nobody).dense
    nearest = min(
        likelihood.at(solve(dense, dense @ coefficients), eta), constant, key=lambda other: divergence(full, other)
    )
    for _ in range(100):
        step = solve(nearest.information(nobody).dense, full.means - nearest.means)
        if step @ (full.means - nearest.means) < 1e-9 * divergence(full, constant) + 1e-12:
            break
        trials = (likelihood.at(nearest._coefficients + step * 0.5**halving, eta) for halving in range(30))
        better = next((trial for trial in trials if divergence(full, trial) < divergence(full, nearest)), None)
        if better is None:
            break
        nearest = better
    return full, nearest, constant
