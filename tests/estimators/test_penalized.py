"""The Newton engine, its criteria and the projection, against dense and brute-force twins."""

import dataclasses

import numpy as np
import pytest
from helpers import numeric_gradient
from scipy import integrate, optimize, special, stats

import frailtyzoo as fz
from frailtyzoo.estimators import _factor
from frailtyzoo.estimators._criteria import CrossValidation, Laplace
from frailtyzoo.estimators._marginal import MarginalPoint, MarginalProblem, Setting, Tilt, maximise
from frailtyzoo.estimators._penalized import Point, Problem, Variances, find_mode
from frailtyzoo.estimators._variances import Search, boundary_p_value
from frailtyzoo.hazards import _partial
from frailtyzoo.hazards.sums._anova_sums import Projection
from frailtyzoo.likelihoods._conditional import FullLikelihood


def problem_of(model):
    return Problem.of(model._parts, model._parts.hazard.arranged(model._data))


def without_blocks(monkeypatch):
    for name in ("_FEWEST_BLOCKS", "_MOST_BLOCKS", "_MOST_NUISANCE"):
        monkeypatch.setattr(_partial, name, 10**6)


def at_start(problem):
    search = Search(problem, Laplace())
    return search.mode(search.start() + 0.2, None)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("frailty", ["(1 | centre)", "(1 | centre/ward)", "(1 + trt | centre) + (1 | surgeon)"])
@pytest.mark.parametrize("cls", [fz.AdditiveFrailty, fz.AnovaFrailty])
def test_factor_is_the_numeric_hessian(table, monkeypatch, cls, frailty, sparse):
    monkeypatch.setattr(_factor, "_DENSE_UP_TO", 0 if sparse else 300)
    without_blocks(monkeypatch)
    rows = (
        table("multicentre")
        .query("centre <= 4")
        .assign(entry=lambda rows: rows["months"] * (rows.index % 3) / 4, late=lambda rows: rows.index % 2)
    )
    terms = "strata(late) + trt" if cls is fz.AdditiveFrailty else "time() * trt"
    point = at_start(problem_of(cls(f"Surv(entry, months, died) ~ {terms} + s(age, k=5) + {frailty}", rows)))
    hessian = -numeric_gradient(lambda x: Point(point.variances, x).gradient, point.x, 1e-5)
    right, size = np.random.default_rng(0).normal(size=len(hessian)), point.problem.size
    np.testing.assert_allclose(numeric_gradient(lambda x: Point(point.variances, x).value, point.x, 1e-5), 0, atol=1e-4)
    np.testing.assert_allclose(hessian @ point.factor.solve(right), right, atol=2e-3)
    assert point.factor.log_determinant(size) == pytest.approx(np.linalg.slogdet(hessian)[1], abs=2e-3)
    draws = np.vstack(point.factor.draw(20_000, np.random.default_rng(1)))
    whitened = np.linalg.cholesky((hessian + hessian.T) / 2).T @ draws
    assert np.abs(np.cov(whitened) - np.eye(len(hessian))).max() < 0.05


@pytest.mark.parametrize(
    "formula",
    ["Surv(time, event) ~ w + (1 | id)", "Surv(pmin(time / 2, 0.01), time, event) ~ w + strata(id > 300) + (1 | id)"],
)
def test_blocks_of_event_times_cost_under_half_a_percent(monkeypatch, formula):
    model = fz.AdditiveFrailty(formula, fz.datasets.simulate_additive(0.5, 600, 2, random_seed=0))
    blocked = model.estimate(draws=2).summary()["estimate"]
    without_blocks(monkeypatch)
    assert blocked["log_frailty_var[id]"] == pytest.approx(
        model.estimate(draws=2).summary().loc["log_frailty_var[id]", "estimate"], rel=0.005
    )


def test_very_many_strata_take_the_sparse_path(table, monkeypatch):
    model = fz.AdditiveFrailty("Surv(months, died) ~ trt + strata(centre, ward) + (1 | surgeon)", table("multicentre"))
    monkeypatch.setattr(_partial, "_MOST_NUISANCE", 100)
    held_sparsely = model.estimate(draws=2).summary()["estimate"]
    without_blocks(monkeypatch)
    np.testing.assert_allclose(held_sparsely, model.estimate(draws=2).summary()["estimate"], rtol=1e-4)


def test_the_papers_criterion_solves_its_equations(table):
    problem = problem_of(fz.AdditiveFrailty("Surv(t, e) ~ s(x1) + w + (1 | g)", table("additive_sim")))
    point = Search(problem, Laplace(problem.free, frozen=True)).run().point
    own = np.r_[: problem.coordinates.penalised, problem.size : len(point.x)]
    hessian = -numeric_gradient(lambda x: Point(point.variances, x).gradient, point.x, 1e-5)[np.ix_(own, own)]
    # (11) and (12), divided by their variances.
    squares = point.x[own] ** 2 + np.diag(np.linalg.inv(hessian))
    np.testing.assert_allclose(
        [squares[: problem.coordinates.penalised].mean(), squares[problem.coordinates.penalised :].mean()], 1, atol=1e-3
    )


def test_search_finds_what_a_plain_optimiser_finds(table):
    problem = problem_of(fz.AdditiveFrailty("Surv(t, e) ~ s(x1, k=8) + w + (1 | g)", table("additive_sim")))

    def loss(logs):
        point = find_mode(Variances(problem, np.exp(logs)))
        return -Laplace()(point, point)

    plain = optimize.minimize(loss, [1.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-4})
    np.testing.assert_allclose(np.abs(Search(problem, Laplace()).run().parameters), np.exp(plain.x), rtol=5e-3)


def test_cross_validation_tracks_leave_one_out():
    rows = fz.datasets.simulate_anova("interaction", 200, random_seed=0)
    model = fz.AnovaFrailty("Surv(time, event) ~ time() * C(u) + (1 | id)", rows, knots=10)
    problem, score, fits, brute, approximate = problem_of(model), CrossValidation(1.0, len(rows)), [], [], []
    for deviation in (0.1, 0.5, 2.0, 8.0):
        variances = np.array([deviation, deviation, 0.7])
        point = find_mode(Variances(problem, variances))
        falls = 0.0
        for k, row in enumerate(np.flatnonzero(rows["event"])):
            # The score leaves out a row's event, and spreads its weight over the others.
            weights = np.where(np.arange(len(rows)) == row, 0.0, len(rows) / (len(rows) - 1))
            spans = dataclasses.replace(problem.likelihood.spans, exact=problem.likelihood.event * weights)
            likelihood = FullLikelihood(model._parts.hazard.predictor(model._data, spans), spans)
            without = find_mode(Variances(dataclasses.replace(problem, likelihood=likelihood), variances))
            falls += (
                problem.at_events[k] @ (point.coefficients - without.coefficients)
                + (point.effects - without.effects)[problem.z.index[row, 0]]
            )
        brute.append(falls)
        fits.append(point.evaluation.value)
        approximate.append(score.optimism(point, point.factor))
    # One Newton step falls short where the fit is rough, which is what alpha = 1.4 makes up for.
    assert (np.array(approximate) < brute).all() and (1.4 * np.array(approximate) > brute).all()
    np.testing.assert_allclose(approximate[:2], brute[:2], rtol=0.1)
    assert np.argmax(np.subtract(fits, brute)) == np.argmax(np.subtract(fits, approximate)) > 0


def test_the_projections_two_parts_add_up(table):
    model = fz.AnovaFrailty("Surv(time, status) ~ time() * s(karno) + C(prior) + (1 | celltype)", table("veteran"))
    point, basis = at_start(problem_of(model)), model._parts.hazard.record().basis
    eta = point.problem.z.add(point.problem.offset, point.effects)
    sums = point.problem.likelihood.predictor
    kept = ~basis.of_term(("time()", "s(karno)"))
    full = Projection(sums, eta, point.coefficients, kept)
    nearest = full.nearest()
    constant = full.constant()
    rest = Projection(sums, eta, nearest.coefficients, kept).at(constant.coefficients)
    assert constant.value < nearest.value < 0
    assert nearest.value + rest.value == pytest.approx(constant.value, rel=1e-4)


@pytest.mark.parametrize("name", ["veteran", "bladder"])
def test_quadrature_error_of_a_fitted_hazard(table, bladder, name):
    if name == "veteran":
        model = fz.AnovaFrailty("Surv(time, status) ~ time() * s(karno)", table("veteran"))
    else:
        model = fz.AnovaFrailty("Surv(start, stop, status == 1) ~ time() * treatment", bladder)
    problem, data, basis = problem_of(model), model._data, model._parts.hazard.record().basis
    point = Search(problem, Laplace()).run().point
    for row in range(0, len(data), 9):
        times = np.linspace(data.start[row], data.stop[row], 2001)
        values = {label: np.full(len(times), own[row]) for label, own in data.rows.variables.items()} | {
            "time()": times
        }
        hazard = np.exp(
            basis.design(values, len(times), np.arange(basis.size)) @ point.coefficients + problem.offset[row]
        )
        assert point.evaluation.expected[row] == pytest.approx(integrate.simpson(hazard, x=times), rel=1e-6)


def test_marginal_newton_maximises_the_integrated_likelihood(bladder):
    model = fz.GapTimeFrailty("Surv(start, stop, status == 1) ~ treatment + (1 | id)", bladder, knots=4)
    problem, z = problem_of(model), np.linspace(-8, 8, 321)

    def loss(x):
        evaluation = problem.likelihood.at(x[:-1], problem.offset)
        terms = np.outer(problem.events_by_effect, x[-1] * z) - np.outer(
            problem.z.sums(evaluation.expected), np.exp(x[-1] * z)
        )
        return (
            -(evaluation.value + evaluation.expected.sum())
            - special.logsumexp(terms + stats.norm.logpdf(z) + np.log(0.05), axis=1).sum()
            + 0.5 * problem.precision @ x[:-1] ** 2
            - 1.5 * np.log1p(4 * x[-1] ** 2)
        )

    setting = Setting(MarginalProblem(model._parts, model._data), np.ones(problem.size + 1), Tilt(3, 4))
    point = maximise(MarginalPoint(setting, np.r_[np.zeros(problem.size), 2.0]))
    assert point.converged and point.value == pytest.approx(-loss(point.x), abs=1e-6)
    np.testing.assert_allclose(numeric_gradient(loss, point.x), 0, atol=1e-3)
    np.testing.assert_allclose(
        point.curvature.matrix, numeric_gradient(lambda x: numeric_gradient(loss, x, 1e-4), point.x, 1e-4), atol=0.02
    )


def test_boundary_p_values():
    assert boundary_p_value(2.706, np.array(["smoothing", "deviation"])) == pytest.approx(0.05, abs=1e-4)
    assert boundary_p_value(4.231, np.array(["deviation", "deviation"])) == pytest.approx(0.05, abs=1e-4)
    assert boundary_p_value(0.0, np.array(["deviation"])) == 1
