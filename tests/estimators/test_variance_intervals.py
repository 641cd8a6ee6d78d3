"""A variance's interval is that of its profile likelihood, and agrees with the test of no frailty."""

import numpy as np
import pytest
from scipy import optimize, stats

import frailtyzoo as fz
from frailtyzoo.estimators._criteria import Laplace
from frailtyzoo.estimators._penalized import Problem, Variances, find_mode

SHARED = "Surv(time, event) ~ w + (1 | id)"


def clusters(variance, seed, count=40):
    return fz.datasets.simulate_additive(variance, count, random_seed=seed).eval("centre = id // 4")


def laplace_of(model):
    problem = Problem.of(model._parts, model._parts.hazard.arranged(model._data))

    def likelihood(parameters):
        mode = find_mode(Variances(problem, np.asarray(parameters, dtype=float)))
        return Laplace(model._parts.hazard.profiled)(mode, mode)

    return likelihood


@pytest.mark.parametrize("frailty", ["lognormal", "gamma"])
def test_the_likelihood_has_fallen_by_1_92_at_both_ends(frailty):
    model = fz.AdditiveFrailty(SHARED, clusters(0.6, 1), frailty=frailty)
    row = model.estimate(random_seed=1).summary().iloc[-1]
    top, *ends = (laplace_of(model)([np.sqrt(row[name])]) for name in ("estimate", "lower", "upper"))
    np.testing.assert_allclose(top - np.array(ends), 1.92, atol=0.08)


def test_a_nested_variance_is_profiled_over_the_other(table):
    model = fz.AdditiveFrailty(
        "Surv(months, died) ~ trt + (1 | centre/ward)", table("multicentre").query("centre <= 20")
    )
    found = np.sqrt(model.estimate(random_seed=1).summary().filter(like="log_frailty_var", axis=0))
    likelihood = laplace_of(model)
    upper = found["upper"].iloc[0]
    best = optimize.minimize_scalar(lambda ward: -likelihood([upper, ward]), bounds=(0, 2), options={"xatol": 0.005})
    assert likelihood(found["estimate"]) + best.fun == pytest.approx(1.92, abs=0.1)


def test_a_slope_is_profiled_over_the_intercept_and_the_correlation(table):
    rows = table("multicentre").query("centre <= 20")
    model = fz.AdditiveFrailty("Surv(months, died) ~ trt + (1 + trt | centre)", rows)
    fit = model.estimate(random_seed=1)
    likelihood = laplace_of(model)
    unit = model._parts.frailty.structures[0].standardize[1, 1]
    row = fit.summary().loc["log_frailty_var[trt|centre]"]

    def profile(variance):
        # The slope's deviation is the length of the factor's second row.
        size = np.sqrt(variance) / unit
        return -optimize.minimize(
            lambda x: -likelihood([x[0], size * np.cos(x[1]), size * np.sin(x[1])]), [0.5, 1.2], tol=1e-3
        ).fun

    top = profile(row["estimate"])
    assert top - profile(row["upper"]) == pytest.approx(1.92, abs=0.1)
    test = fit.info["variance_tests"]["log_frailty_var[trt|centre]"]
    assert test["statistic"] == pytest.approx(2 * (top - profile(0.0)), abs=0.01)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], [1, 2]).mean())


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (fz.AdditiveFrailty, {}),
        (fz.AdditiveFrailty, {"criterion": "paper"}),
        (fz.AnovaFrailty, {}),
        (fz.AnovaFrailty, {"criterion": "cv"}),
        (fz.GapTimeFrailty, {"method": "quadrature"}),
        (fz.Model, {}),
    ],
)
def test_zero_enters_the_interval_at_the_level_of_the_test(cls, options, lenient):
    fits = (cls(SHARED, clusters(0.15, seed)).estimate(random_seed=1, **options) for seed in range(10))
    # An interval reaches out to its estimate, which cross-validation may put at zero.
    positive = (fit for fit in fits if fit.summary().loc["frailty_var[id]", "estimate"] > 0)
    fit = next(fit for fit in positive if 0.003 < fit.info["frailty_test"]["p_value"] < 0.3)
    p_value = fit.info["frailty_test"]["p_value"]
    wider, narrower = (fit.summary(1 - 2 * p_value + step).loc["frailty_var[id]", "lower"] for step in (0.004, -0.004))
    assert wider == 0 < narrower


@pytest.mark.parametrize("frailty", ["(1 | centre/id)", "(1 + w | centre)"])
def test_with_several_variances_none_is_shown_that_its_test_does_not_find(frailty, lenient):
    for seed in range(3):
        fit = fz.AdditiveFrailty(f"Surv(time, event) ~ w + {frailty}", clusters(0.1, seed)).estimate(random_seed=1)
        lower = fit.summary()["lower"]
        for name, test in fit.info["variance_tests"].items():
            found = test["p_value"] < 0.025 and fit.info["frailty_test"]["p_value"] < 0.05
            assert (lower[name] > 0) == found


def test_a_fit_says_where_laplace_is_low():
    eyes = fz.datasets.load("retinopathy")
    formula = "Surv(futime, status) ~ trt + (1 | id)"
    low = fz.AdditiveFrailty(formula, eyes).estimate()
    assert "0.79 events on average" in repr(low) and "exact" in low._repr_html_() and not low.warnings
    exact = fz.AdditiveFrailty(formula, eyes).estimate(criterion="exact")
    assert exact.summary()["estimate"].iloc[-1] > 1.1 * low.summary()["estimate"].iloc[-1]
    gamma = fz.AdditiveFrailty(formula, eyes, frailty="gamma").estimate()
    larger = fz.AdditiveFrailty(SHARED, clusters(0.6, 1)).estimate()
    assert not any("Laplace" in repr(fit) for fit in (exact, gamma, larger))
