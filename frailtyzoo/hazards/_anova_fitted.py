"""A fitted log hazard in an ANOVA basis, evaluated draw by draw."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import one_blas_thread, require_memory
from frailtyzoo._errors import DataError
from frailtyzoo._quantities import Parameters
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.hazards._part import FittedHazard, Spans
from frailtyzoo.hazards.sums._anova_quadrature import WEIGHTS, nodes_of
from frailtyzoo.hazards.sums._anova_sums import Projection, SurfaceSums
from frailtyzoo.terms._anova_design import basis_values
from frailtyzoo.terms.bases._anova import AnovaBasis, distinct_products


@record("anova-hazard")
class AnovaHazard(FittedHazard):
    """The parameter ``smooth`` holds the basis's coefficients; `level` and the offset add to the log hazard."""

    basis: AnovaBasis
    edges: Array
    level: float
    terms: tuple[tuple[str, ...], ...]
    projects = True

    @property
    def width(self) -> int:
        return 4 * len(self.edges)

    def effect_terms(self) -> list[tuple[str, ...]]:
        return list(self.terms)

    def effect(self, parameters: Parameters, term: tuple[str, ...], values: dict[str, Array]) -> Array:
        chosen = self.basis.of_term(term)
        return parameters["smooth"][:, chosen] @ self.basis.design(values, len(values[term[0]]), chosen).T

    def log_risk(self, parameters: Parameters, rows: Rows) -> Array:
        steady = self.basis.columns[:, 0] == 0
        return (
            parameters["smooth"][:, steady] @ self.basis.design(basis_values(rows), len(rows), steady).T + rows.offset
        )

    def curves(self, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
        basis = self.basis
        d = parameters["smooth"]
        x = basis.in_covariates(basis_values(rows), len(rows), basis.columns[:, 1:])
        by_function = basis.columns[:, 0] == np.arange(basis.columns[:, 0].max() + 1)[:, None]
        # (row, draw, function of time)
        amounts = np.stack([x[:, chosen] @ d[:, chosen].T for chosen in by_function], axis=2)
        amounts[:, :, 0] += (rows.offset + self.level)[:, None]

        def log_hazard(at: Array) -> Array:
            return amounts @ basis.in_time(at.ravel())[:, : amounts.shape[2]].reshape(*at.shape, -1).transpose(0, 2, 1)

        def integrals(nodes: Array, widths: Array) -> Array:
            hazard = np.exp(np.minimum(log_hazard(nodes), 300.0))
            return hazard.reshape(len(rows), len(d), -1, 4) @ WEIGHTS * widths[:, None]

        panel = np.searchsorted(self.edges[1:-1], times)
        edges = self.edges[: panel.max() + 2]
        whole = integrals(nodes_of(edges)[None], np.diff(edges)[None])
        before = np.concatenate([np.zeros((len(rows), len(d), 1)), np.cumsum(whole, axis=2)], axis=2)
        rest = times - edges[panel]
        nodes = (edges[panel][:, :, None] + rest[:, :, None] * nodes_of(np.array([0.0, 1.0]))).reshape(len(times), -1)
        cumulative = np.take_along_axis(before, panel[:, None], axis=2) + integrals(nodes, rest)
        return log_hazard(times).transpose(1, 0, 2), cumulative.transpose(1, 0, 2)

    def predictor(self, data: SurvivalData, spans: Spans) -> SurfaceSums:
        """Rows with equal covariates share one pattern."""
        basis = self.basis
        values = basis_values(data.rows)
        labels = list(basis.marginals)[1:]
        pattern = np.zeros(len(data), dtype=np.int64)
        for label in labels:
            codes = np.unique(values[label], return_inverse=True)[1]
            pattern = np.unique(pattern * len(data) + codes, return_inverse=True)[1]
        first = np.unique(pattern, return_index=True)[1]
        numbers = len(first) * 30.0 * len(self.edges) + 3.0 * basis.size * (len(spans) + 2 * basis.size)
        require_memory(numbers, "This model", "Use fewer terms, or fewer knots=.")
        products, product_of = distinct_products(basis.columns)
        x = basis.in_covariates({label: values[label][first] for label in labels}, len(first), products)
        edges = np.union1d(self.edges, [min(spans.start.min(), self.edges[0]), max(spans.stop.max(), self.edges[-1])])
        return SurfaceSums(edges, basis.in_time, x, pattern, np.stack([basis.columns[:, 0], product_of]), spans)

    def projection_ratio(
        self, parameters: Parameters, data: SurvivalData, log_frailty: Array, terms: list[tuple[str, ...]]
    ) -> float:
        kept = ~np.any([self.basis.of_term(term) for term in terms] or [np.zeros(self.basis.size, dtype=bool)], axis=0)
        for term in self.terms:
            if term not in terms and (inner := next((own for own in terms if set(own) < set(term)), None)):
                raise DataError(f"{':'.join(inner)} cannot go while {':'.join(term)} stays. Drop both.")
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            sums = self.predictor(data, Spans.of(data))
            full = Projection(
                sums, data.rows.offset + self.level + log_frailty, parameters["smooth"].mean(axis=0), kept
            )
            return float(np.clip(full.nearest().value / min(full.constant().value, -1e-9), 0.0, 1.0))
