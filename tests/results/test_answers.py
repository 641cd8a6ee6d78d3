"""Each derived quantity against its closed form, under a Weibull hazard and a gamma frailty with known parameters."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import FULL, SHORT, weibull_gamma
from scipy import integrate, stats

import frailtyzoo as fz
from frailtyzoo.data.outcome._one_event import OneEvent
from frailtyzoo.priors import Fixed, Uniform
from frailtyzoo.results.predict._occupancy import renewals

SLOPE, SHAPE, VARIANCE = 0.7, 1.5, 0.8
TIMES, NEW = np.array([0.3, 1.0, 2.0]), {"x": [0, 1]}


@pytest.fixture(scope="module")
def rows():
    return weibull_gamma(150, 4, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(rows):
    given = {
        "x": Fixed(SLOPE),
        "weibull_shape": Fixed(SHAPE),
        "frailty_var": Fixed(VARIANCE),
        "hazard_level": Uniform(0, 1e-12),
    }
    return fz.SplineFrailty(
        "Surv(time, event) ~ x + (1 | id)", rows, hazard="weibull", frailty="gamma", priors=given
    ).sample_prior(4, random_seed=0)


@pytest.fixture(scope="module")
def met(fit):
    """The cumulative hazard without frailty, from the summary's scale, which holds at the average covariate."""
    scale, centre = fit.summary().loc["weibull_scale", "estimate"], fit._state.hazard.centre[0]
    return lambda t, x: (t / scale) ** SHAPE * np.exp(SLOPE * (x - centre))


def survival(cumulative, events=0):
    return (1 + VARIANCE * cumulative) ** -(1 / VARIANCE + events)


def close(frame, expected, rtol=1e-6):
    np.testing.assert_allclose(frame["estimate"], np.ravel(expected), rtol=rtol)


def test_curves_and_hazard_ratios(fit, met):
    close(fit.predict(NEW, TIMES), [survival(met(TIMES, x)) for x in (0, 1)])
    close(
        fit.predict(NEW, TIMES, "hazard"),
        [SHAPE * met(TIMES, x) / TIMES / (1 + VARIANCE * met(TIMES, x)) for x in (0, 1)],
    )
    close(fit.hazard_ratio({"x": 1}, {"x": 0}, TIMES), [np.exp(SLOPE)] * 3)
    close(
        fit.hazard_ratio({"x": 1}, {"x": 0}, TIMES, "marginal"),
        np.exp(SLOPE) * (1 + VARIANCE * met(TIMES, 0)) / (1 + VARIANCE * met(TIMES, 1)),
    )


def test_median_and_restricted_mean(fit, met):
    close(fit.median_survival(NEW), [((2**VARIANCE - 1) / VARIANCE / met(1.0, x)) ** (1 / SHAPE) for x in (0, 1)], 1e-4)
    close(
        fit.restricted_mean(NEW, 2.0),
        [integrate.quad(lambda t, x=x: survival(met(t, x)), 0, 2)[0] for x in (0, 1)],
        1e-4,
    )
    assert np.isinf(fit.median_survival({"x": -20})["estimate"][0])


def test_standardised_curves_and_contrasts(fit, met, rows):
    share, arms = rows["x"].mean(), [survival(met(TIMES, x)) for x in (0, 1)]
    close(fit.standardize(TIMES), (1 - share) * arms[0] + share * arms[1])
    close(fit.contrast(TIMES, {"x": 1}, {"x": 0}), arms[1] - arms[0])
    close(fit.contrast(TIMES, {"x": 1}, {"x": 0}, scale="ratio"), arms[1] / arms[0])
    close(
        fit.standardize(2.0, {"x": 1}, kind="restricted_mean"),
        integrate.quad(lambda t: survival(met(t, 1)), 0, 2)[0],
        1e-3,
    )


def test_heterogeneity_and_density(fit):
    # The ratio of two gamma variables is F.
    close(fit.heterogeneity(), [VARIANCE / (VARIANCE + 2), stats.f.ppf(0.75, 2 / VARIANCE, 2 / VARIANCE)], 1e-3)
    close(fit.frailty_density(TIMES), stats.gamma.pdf(TIMES, 1 / VARIANCE, scale=VARIANCE), 1e-3)


def test_survival_given_the_past(fit, met):
    close(fit.predict({"x": 1}, TIMES, given=0.2), survival(met(TIMES, 1)) / survival(met(0.2, 1)))
    history, past = {"x": [0, 1], "time": [0.5, 0.9], "event": [1, 0]}, met(0.5, 0) + met(0.9, 1)
    close(
        fit.predict({"x": 1}, TIMES, given=0.2, history=history),
        survival(past + met(TIMES, 1), 1) / survival(past + met(0.2, 1), 1),
    )


def test_a_covariate_path_and_expected_events(fit, met):
    total = met(np.minimum(TIMES, 0.5), 0) + met(np.maximum(TIMES, 0.5), 1) - met(0.5, 1)
    close(fit.predict_path({"start": [0.5, 0], "x": [1, 0]}, TIMES), survival(total))
    close(fit.expected_events({"x": 1}, TIMES), met(TIMES, 1), 1e-3)


def test_the_renewal_function_of_erlang_gaps():
    t = np.linspace(0, 8, 257)
    first, means = (stats.gamma.cdf(times, 2)[None, :, None] for times in (t, t + t[1] / 2))
    counts = first + renewals(OneEvent(gap=True).recurring, first, means)
    np.testing.assert_allclose(counts.ravel(), t / 2 - (1 - np.exp(-2 * t)) / 4, atol=1e-3)


def test_residuals(fit, met, rows):
    expected = -np.log(survival(met(rows["time"], rows["x"])))
    np.testing.assert_allclose(fit.residuals("cox_snell"), expected, rtol=1e-6)
    martingale = rows["event"] - expected
    np.testing.assert_allclose(fit.residuals("martingale", "marginal"), martingale, atol=1e-6)
    np.testing.assert_allclose(
        fit.residuals("deviance", "marginal") ** 2, -2 * (martingale + rows["event"] * np.log(expected)), atol=1e-5
    )


def test_frailties_and_dic_of_a_posterior(rows, lenient):
    fit = fz.SplineFrailty(
        "Surv(time, event) ~ x + (1 | id)",
        rows,
        hazard="weibull",
        frailty="gamma",
        priors={"frailty_var": Fixed(VARIANCE)},
    ).sample(500, tune=200, chains=2, **FULL)
    sums = pd.DataFrame({"events": rows["event"], "met": fit.residuals("cox_snell", "none")}).groupby(rows["id"]).sum()
    means = fit.idata["frailties"]["frailty"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, (1 / VARIANCE + sums["events"]) / (1 / VARIANCE + sums["met"]), rtol=0.12)
    deviance = -2 * fit.idata["log_likelihood"]["events"].sum("cluster").to_numpy()
    assert fit.dic() == pytest.approx(
        deviance.mean() + deviance.var(ddof=1) / 2
    ) and deviance.var() / 2 == pytest.approx(3, abs=1)


@pytest.mark.parametrize(
    ("formula", "hazard", "failing"),
    [
        ("x + (1 | id)", "weibull", []),
        ("x + (1 | id)", "exponential", ["survival"]),
        ("x", "penalized", ["clustering[id]"]),
    ],
)
def test_checks_expose_what_is_wrong_and_pass_what_is_true(lenient, formula, hazard, failing):
    rows = weibull_gamma(200, 4, np.random.default_rng(1), shape=2.5)
    found = (
        fz.SplineFrailty(f"Surv(time, event) ~ {formula}", rows, hazard=hazard, frailty="gamma")
        .sample(**SHORT)
        .check("x", "id", draws=100, random_seed=1)
    )
    if failing:
        assert (found.loc[failing, "p_value"] < 0.02).all()
    else:
        assert (found["p_value"] > 0.05).all()


def test_many_rows_are_predicted_in_bounded_memory(eyes):
    fit = fz.AdditiveFrailty("Surv(futime, status) ~ age", eyes).estimate()
    tracemalloc.start()
    found = fit.predict({"age": np.linspace(1, 50, 10_000)}, np.arange(1, 9), frailty="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # All draws at once would take 640 MB.
    assert len(found) == 80_000 and peak < 200e6
