"""The fast BLUP algebra against a dense oracle, built from the moments (3.1)-(3.4), (3.14), (3.19) and (3.25)."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import frailtyzoo as fz
from frailtyzoo.estimators._moments import dispersions_of, paired_rows
from frailtyzoo.estimators._paired import LEAST_FRAILTY, State, solve
from frailtyzoo.estimators._paired_sandwich import sandwich_covariance

FORMULA = "Surv(start, stop, event) ~ z + (1 | centre/subject)"


def rows_of(model, exact_means=False):
    return paired_rows(model._data, model._hazard.terms, model._parts.frailty, model._hazard.breaks, exact_means)


class Oracle:
    """One entry for each row and piece at risk, and the covariance of all of them."""

    def __init__(self, model, state, exposure_means):
        data, paired = model._data, state.data
        firsts, cells = np.cumsum([0, *(len(own) - 1 for own in model._hazard.breaks)]), []
        for i, stratum in enumerate(data.rows.stratum):
            edges = model._hazard.breaks[stratum]
            for s in np.flatnonzero(edges[:-1] < data.stop[i]):
                seen = min(data.stop[i], edges[s + 1]) - edges[s]
                cells.append(
                    (
                        i,
                        firsts[stratum] + s,
                        data.event[i] * (data.stop[i] <= edges[s + 1]),
                        seen,
                        edges[s + 1] - edges[s],
                    )
                )
        row, piece, self.delta, self.seen, width = map(np.array, zip(*cells, strict=True))
        x = model._hazard.terms.matrix(data.rows)
        unit = 2 * model._parts.frailty.subject(data) + data.process
        self.rate = np.exp(state.log_rates[piece] + x[row] @ state.beta)
        self.mu = self.rate * self.seen if exposure_means else 1 - np.exp(-self.rate * width)
        self.x = np.hstack([np.eye(firsts[-1])[piece], x[row]])
        self.unit, self.cluster = unit[row], paired.cluster
        self.owner = np.kron(np.eye(self.cluster.max() + 1)[self.cluster], np.eye(2))
        self.between = block_diag(*[state.predictor.between] * (self.cluster.max() + 1))
        self.within = block_diag(*[state.predictor.within] * len(self.cluster))
        self.loads = self.mu[:, None] * np.eye(2 * len(self.cluster))[self.unit]
        self.variance = (
            np.diag(self.mu) + self.loads @ (self.owner @ self.between @ self.owner.T + self.within) @ self.loads.T
        )

    def predict(self, prior, with_subjects):
        """The predictor of a vector with this covariance, and that with the subjects' frailties; and its error."""
        with_counts = with_subjects @ self.loads.T
        weights = np.linalg.solve(self.variance, with_counts.T).T
        return weights @ (self.delta - self.mu), prior - weights @ with_counts.T

    def pearson(self, level):
        prior = getattr(self, level)
        predictor, error = self.predict(prior, prior @ self.owner.T if level == "between" else prior)
        squares = np.outer(predictor, predictor) + error
        blocks = np.array([squares[k : k + 2, k : k + 2] for k in range(0, len(squares), 2)])
        return np.average(
            blocks, axis=0, weights=None if level == "between" else 1 / np.bincount(self.cluster)[self.cluster]
        )


def fitted(structure="constant", method="pearson", correction=1.0, exposure_means=False):
    rows = fz.datasets.simulate_bivariate("III", 7, 6, random_seed=5).query("subject <= 3 + centre % 4")
    rows = rows[(rows["start"] < 0.9)]
    model = fz.BivariateFrailty(FORMULA, rows, process="type", structure=structure, discretization=0.12)
    state = solve(rows_of(model, exposure_means), dispersions_of(model._parts.frailty, [], correction), method)
    assert state.converged
    return state, Oracle(model, state, exposure_means)


@pytest.mark.parametrize("options", [{}, {"structure": "shared"}, {"exposure_means": True}, {"correction": 1.1}])
def test_predictors_equations_and_errors(options):
    state, oracle = fitted(**options)
    clusters = 1 + oracle.predict(oracle.between, oracle.between @ oracle.owner.T)[0]
    total = oracle.owner @ oracle.between @ oracle.owner.T + oracle.within
    subjects = 1 + oracle.predict(total, total)[0]
    np.testing.assert_allclose(state.clusters.ravel(), clusters, atol=1e-8)
    np.testing.assert_allclose(state.subjects.ravel(), subjects, atol=1e-8)
    # (3.20) and (3.22).
    np.testing.assert_allclose(
        oracle.x.T @ (oracle.delta - subjects.clip(LEAST_FRAILTY)[oracle.unit] * oracle.rate * oracle.seen),
        0,
        atol=1e-5,
    )

    correction = options.get("correction", 1.0)
    assert state.predictor.between.trace() > 0.02 and state.predictor.within.trace() > 0.02
    np.testing.assert_allclose(
        np.diag(state.predictor.between), correction * np.diag(oracle.pearson("between")), atol=1e-8
    )
    np.testing.assert_allclose(state.predictor.within, correction * oracle.pearson("within"), atol=1e-8)

    slopes = oracle.mu[:, None] * oracle.x
    godambe = slopes.T @ np.linalg.solve(oracle.variance, slopes)
    np.testing.assert_allclose(state.coefficient_covariance(), np.linalg.inv(godambe)[-2:, -2:], atol=1e-9)
    np.testing.assert_allclose(
        state.block_information(np.arange(len(state.log_rates)))[0], godambe[:-2, :-2], atol=1e-8
    )


def test_marginal_dispersions_are_the_moment_ratios():
    model = fz.BivariateFrailty(
        FORMULA,
        fz.datasets.simulate_bivariate("I", 12, 10, random_seed=2).query("start < 0.5"),
        process="type",
        discretization=0.02,
    )
    state = solve(
        rows_of(model),
        dispersions_of(model._parts.frailty, ["frailty_cov[centre:subject]"], 1.0),
        "marginal",
    )
    oracle = Oracle(model, state, False)
    subject, process = np.divmod(oracle.unit, 2)
    for d in (0, 1):
        own = process == d
        residuals, mu = (oracle.delta - oracle.mu)[own], oracle.mu[own]
        same_subject, same_cluster = (codes[:, None] == codes for codes in (subject[own], oracle.cluster[subject[own]]))
        between = residuals @ (same_cluster & ~same_subject) @ residuals / (mu @ (same_cluster & ~same_subject) @ mu)
        total = (residuals @ same_subject @ residuals - mu.sum()) / (mu @ same_subject @ mu)
        np.testing.assert_allclose(
            [state.predictor.between[d, d], state.predictor.within[d, d]], [between, max(total - between, 0)], atol=1e-8
        )


def test_the_sandwich_is_that_of_the_equations_themselves():
    state, oracle = fitted(exposure_means=True)
    members = np.eye(2 * len(oracle.cluster))[oracle.unit]
    prior = oracle.owner @ oracle.between @ oracle.owner.T + oracle.within

    def weights(mu):
        """(3.24): ψ is these times δ - μ."""
        loads = mu[:, None] * members
        return np.linalg.solve(np.diag(mu) + loads @ prior @ loads.T, mu[:, None] * oracle.x).T

    def equations(change):
        mu = oracle.mu * np.exp(oracle.x @ change)
        return weights(mu) @ (oracle.delta - mu)

    steps = 1e-6 * np.eye(oracle.x.shape[1])
    sensitivity = np.column_stack([(equations(-step) - equations(step)) / 2e-6 for step in steps])
    influence = np.linalg.solve(sensitivity, weights(oracle.mu))[-2:]
    residuals = oracle.delta - oracle.mu * (members @ oracle.owner @ state.clusters.ravel())
    subjects = (influence * residuals) @ np.eye(len(oracle.cluster))[oracle.unit // 2]
    clusters = influence @ oracle.loads @ oracle.owner
    expected = subjects @ subjects.T + clusters @ oracle.between @ clusters.T
    np.testing.assert_allclose(sandwich_covariance(state), expected, rtol=1e-4)


def test_a_few_large_centres_have_an_anchored_solution():
    """The thesis's equations have none here: the predictors' level drifts, and takes the variances with it."""
    model = fz.BivariateFrailty(FORMULA, fz.datasets.simulate_bivariate("I", 4, 120, random_seed=1), process="type")
    state = solve(rows_of(model), dispersions_of(model._parts.frailty, [], 1.0), "pearson")
    assert state.converged and state.anchored
    np.testing.assert_allclose(state.clusters.mean(axis=0), 1, atol=0.02)
    assert "mean is held at one" in repr(model.estimate(draws=2))


def test_the_thesis_stopped_on_the_way_to_the_boundary(table, lenient):
    """Plain iteration of (3.19) on rhdnase passes its Table 3.12, and creeps on toward the estimate's -1."""
    model = fz.BivariateFrailty(
        "Surv(start, stop, event) ~ trt + fev + (1 | id)", table("rhdnase_spells"), process="type", discretization=1
    )
    paired = rows_of(model)
    state = solve(paired, dispersions_of(model._parts.frailty, [], 1.0), "pearson")
    limit = state.predictor.within
    path = [np.diag([1.0, 0.4])]
    for _ in range(600):
        fitted_to = paired.m_step(state.beta, state.subjects.clip(LEAST_FRAILTY))
        state = State(paired, *fitted_to, np.zeros((2, 2)), path[-1])
        departures = state.subjects - 1
        path.append(departures.T @ departures / len(departures) + state.predictor.subject_errors()[1].mean(axis=0))
    path = np.array(path)
    correlations = path[:, 0, 1] / np.sqrt(path[:, 0, 0] * path[:, 1, 1])
    there = np.argmax(path[:, 1, 1] < 0.0652)
    assert path[there, 0, 1] == pytest.approx(-0.1302, abs=0.005)
    assert np.abs(path[there] - path[there - 1]).max() < 1e-3
    assert (np.diff(correlations[there:]) < 0).all() and correlations[-1] < -0.6
    assert np.linalg.det(limit) == pytest.approx(0, abs=1e-9)
