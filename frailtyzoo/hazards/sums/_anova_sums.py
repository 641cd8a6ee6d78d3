"""The `Predictor` of a log hazard that is linear in products of functions of time and of covariates.

The likelihood is (2.1) of Du and Ma (2010). `_anova_quadrature` takes the integrals over time.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, solve_cholesky
from frailtyzoo._backend._newton import climb
from frailtyzoo.hazards._part import Predictor, Spans
from frailtyzoo.hazards.sums._anova_quadrature import (
    Quadrature,
    add_products,
    batches_of,
    column_means,
    effect_means,
    high_coefficients,
    integrate,
    missed_moments,
    nodes_of,
    weigh_nodes,
)
from frailtyzoo.terms._membership import Membership


class SurfaceSums(Predictor):
    """Coefficient j multiplies the function ``columns[0, j]`` of time and ``x[pattern, columns[1, j]]``."""

    def __init__(
        self, edges: Array, in_time: Callable[[Array], Array], x: Array, pattern: Array, columns: Array, spans: Spans
    ) -> None:
        self.spans = spans
        self._at_nodes = np.ascontiguousarray(in_time(nodes_of(edges)).T)
        self.batches = batches_of(edges, self._at_nodes, x, pattern[spans.row], columns, spans.start, spans.stop)
        self.at_events = in_time(spans.stop[spans.events])[:, columns[0]] * x[pattern[spans.events]][:, columns[1]]
        self.event_sums = spans.event_weights @ self.at_events

    @cached_property
    def time_pairs(self) -> tuple[Array, Array, Array]:
        """The product of each two time functions, its high coefficients, and which is a function's with a column's."""
        functions = self._at_nodes
        a, b = np.tril_indices(len(functions))
        place = np.empty((len(functions),) * 2, dtype=np.int64)
        place[a, b] = place[b, a] = np.arange(len(a))
        products = np.ascontiguousarray((functions[a] * functions[b]).T)
        high = np.ascontiguousarray(high_coefficients(functions[a], functions[b]))
        return products, high, np.ascontiguousarray(place[:, self.batches[0].columns[0]])

    def at(self, coefficients: Array, eta: Array) -> "SurfaceHazards":
        return SurfaceHazards(self, coefficients, eta)


class _Masses(NamedTuple):
    """The `risk` of a batch's rows, and what `integrate` gives of them."""

    batch: Quadrature
    risk: Array
    integrals: Array
    mass: Array
    parts: Array


class SurfaceHazards:
    def __init__(self, owner: SurfaceSums, coefficients: Array, eta: Array) -> None:
        self._owner = owner
        risks = np.exp(np.minimum(eta, 200.0))[owner.spans.row]
        coefficients = np.ascontiguousarray(coefficients)
        self._masses = [_Masses(batch, risks[batch.rows], *integrate(coefficients, batch)) for batch in owner.batches]
        self.cumulative = np.empty(len(risks))
        for batch, risk, integrals, _, _ in self._masses:
            self.cumulative[batch.rows] = risk * integrals
        self.log_hazard = owner.at_events @ coefficients + eta[owner.spans.events]

    def gradient(self, weights: Array) -> Array:
        gradient = self._owner.event_sums.copy()
        for batch, risk, _, mass, parts in self._masses:
            by_node = weigh_nodes(weights[batch.rows] * risk, mass, parts, batch.places, batch.ends)
            gradient -= column_means(by_node, batch.in_time, batch.x, batch.columns, batch.varying, batch.reach)
        return gradient

    def information(self, weights: Array) -> Array:
        products, high, pairs = self._owner.time_pairs
        lower = np.zeros((pairs.shape[1],) * 2)
        for batch, risk, _, mass, parts in self._masses:
            weighted = weights[batch.rows] * risk
            by_node = weigh_nodes(weighted, mass, parts, batch.places, batch.ends)
            missed = missed_moments(weighted, parts, batch.places, len(batch.x), by_node.shape[1] // 4)
            moments = by_node @ products[: by_node.shape[1]] + missed @ high[: missed.shape[1]]
            add_products(moments, pairs, batch.x, batch.columns, lower)
        return lower + lower.T - np.diag(np.diag(lower))

    def slopes(self, z: Membership) -> Array:
        result = np.zeros((z.size, len(self._owner.event_sums)))
        for batch, risk, _, mass, parts in self._masses:
            by_node = np.ascontiguousarray(batch.in_time.T)
            effect_means(risk, mass, parts, by_node, batch, z.index[batch.rows], z.value[batch.rows], result)
        return result

    def event_slopes(self) -> Array:
        return self._owner.at_events


class Projection:
    """A hazard on the `kept` columns. Its value is minus n times its Kullback-Leibler distance (2.8) from the `fitted`.

    That is Q, with the events' sums replaced by their expectations under the fitted hazard.
    """

    def __init__(self, sums: SurfaceSums, eta: Array, fitted: Array, kept: Array) -> None:
        self._sums = sums
        self._eta = eta
        self._fitted = fitted
        self._kept = kept
        self._weight = sums.spans.weight
        full = sums.at(fitted, eta)
        self._score = full.gradient(self._weight)
        self._expected = float(self._weight @ full.cumulative)
        self._place(fitted)

    def _place(self, coefficients: Array) -> "Projection":
        self.coefficients = coefficients
        self._hazards = self._sums.at(coefficients, self._eta)
        self.expected = float(self._weight @ self._hazards.cumulative)
        expected_sums = self._sums.event_sums - self._score
        self.value = float(expected_sums @ (coefficients - self._fitted)) + self._expected - self.expected
        self.gradient = self._hazards.gradient(self._weight) - self._score
        return self

    def at(self, coefficients: Array) -> "Projection":
        other = copy.copy(self)
        vars(other).pop("_information", None)
        return other._place(coefficients)

    def moved(self, step: Array) -> "Projection":
        return self.at(self.coefficients + step)

    @cached_property
    def _information(self) -> Array:
        return self._hazards.information(self._weight)

    def _solve(self, right: Array) -> Array:
        # The ridge is relative to each column, and leaves out only what the data do not reach.
        information = self._information[np.ix_(self._kept, self._kept)]
        ridge = np.diag(1e-9 * np.abs(np.diag(information)) + 1e-300)
        step = np.zeros(len(right))
        step[self._kept] = solve_cholesky(cholesky(information + ridge), right[self._kept])
        return step

    def step_from(self, other: "Projection") -> Array:
        return self._solve(other.gradient)

    def constant(self) -> "Projection":
        """The nearest constant hazard. The last column is the constant."""
        level = np.zeros(len(self._fitted))
        level[-1] = np.log(self._expected / self.at(level.copy()).expected)
        return self.at(level)

    def nearest(self) -> "Projection":
        """It starts from the least-squares projection under the fitted hazard."""
        constant = self.constant()
        least_squares = self.at(self._solve(self._information @ self._fitted))
        start = max(least_squares, constant, key=lambda point: np.nan_to_num(point.value, nan=-np.inf))
        return climb(start, 1e-12 - 1e-9 * constant.value)[0]
