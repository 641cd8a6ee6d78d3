"""Sandwich errors for the equations ψ = X'(δ - Ûμ) = 0, (3.23) of Sharef (2008).

Godambe's information takes the means μ as fixed. But they depend on the history: a frail subject's gaps are short, so
its μ is small. The sensitivity that is observed, X'(I - μR) Ûμ X with R the covariance of the prediction errors, is
lower than that information; and the subjects' residuals vary more than the fitted moments say.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky
from frailtyzoo.estimators._paired import State
from frailtyzoo.estimators._sandwich import variance_ratios


class _Direction:
    """A change in the log rates and coefficients: what it does to each row's mean, and what the predictors absorb."""

    def __init__(self, state: State, vector: Array) -> None:
        data = state.data
        self.rates, beta = np.split(np.ascontiguousarray(vector), [len(state.log_rates)])
        linear = data.x @ beta
        rows = state.means.times(self.rates) + state.by_row * linear
        self.by_subject = data.by_unit(rows)[:, :, None]
        absorbed = state.predictor.predict(self.by_subject)[1].ravel()[data.unit]
        self.linear = linear - absorbed
        self.rows = rows - state.by_row * absorbed


def sandwich_covariance(state: State) -> Array:
    """Of the coefficients. Subjects add their own squared scores; clusters, which may be few, their expected ones."""
    data = state.data
    predictor = state.predictor
    frailties = state.subjects.ravel()[data.unit]
    by_piece = state.means.transposed_times(frailties)

    def sensitivity_transposed(vector: Array) -> Array:
        own = _Direction(state, vector)
        rates = by_piece * own.rates + state.means.transposed_times(frailties * own.linear)
        return np.append(rates, (frailties * own.rows) @ data.x)

    diagonal = np.append(np.abs(by_piece), state.by_row @ data.x**2).clip(1e-12)
    shape = (len(diagonal),) * 2
    operator = LinearOperator(shape, sensitivity_transposed, dtype=float)
    scaling = LinearOperator(shape, lambda vector: vector / diagonal, dtype=float)
    parents = state.clusters[data.cluster].ravel()[data.unit]
    subjects = np.empty((len(state.beta), len(data.cluster)))
    clusters = np.empty((len(state.beta), len(state.clusters), 2))
    for j, unit in enumerate(np.eye(len(state.beta), len(diagonal), len(by_piece))):
        own = _Direction(state, gmres(operator, unit, rtol=1e-8, restart=80, maxiter=10, M=scaling)[0])
        residuals = data.event * (own.rates[data.exposure.last] + own.linear) - parents * own.rows
        subjects[j] = data.by_unit(residuals).sum(axis=1)
        clusters[j] = predictor.scores(own.by_subject)[0][:, :, 0]
    return subjects @ subjects.T + np.einsum("jia,ab,kib->jk", clusters, predictor.between, clusters)


def at_least(covariance: Array, floor: Array) -> Array:
    """The covariance, raised to the `floor` in each direction in which it is less."""
    ratios, root = variance_ratios(cholesky(floor), covariance)
    return (root * ratios.clip(1.0)) @ root.T
