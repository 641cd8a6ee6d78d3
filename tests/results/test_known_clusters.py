"""What an estimate says of a cluster that it has seen."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import weibull_gamma

import frailtyzoo as fz

EYES = "Surv(futime, status) ~ trt + (1 | id)"


@pytest.mark.parametrize("law", ["stable", "gamma", "lognormal", "inverse_gaussian"])
def test_its_curve_is_that_of_a_new_cluster_with_the_same_history(eyes, law):
    fit = fz.Model(EYES, eyes, "weibull", law).estimate(draws=50, random_seed=1)
    known = fit.predict({"trt": 1, "id": 468}, [12, 40], frailty="cluster")["estimate"]
    given = fit.predict({"trt": 1}, [12, 40], history=eyes.query("id == 468"))["estimate"]
    np.testing.assert_allclose(known, given, rtol=1e-4)
    path = fit.predict_path({"trt": 1, "id": 468, "start": 0}, [12, 40], frailty="cluster")["estimate"]
    np.testing.assert_allclose(path, known)
    assert law != "stable" or round(known[0], 2) == 0.32


@pytest.mark.parametrize(("law", "tolerance"), [("gamma", 0.005), ("lognormal", 0.03)])
def test_the_penalised_likelihood_comes_near_that(eyes, law, tolerance):
    fit = fz.AdditiveFrailty(EYES, eyes, frailty=law).estimate(draws=50, random_seed=1)
    known = fit.predict({"trt": 0, "id": 468}, 60, frailty="cluster")["estimate"].item()
    given = fit.predict({"trt": 0}, 60, history=eyes.query("id == 468"))["estimate"].item()
    assert known == pytest.approx(given, abs=tolerance)


def test_so_do_events_between_visits():
    rows = weibull_gamma(150, 2, np.random.default_rng(0), variance=1.5, censoring=100)
    lower = np.floor(rows["time"].clip(upper=2) * 2) / 2
    rows = rows.assign(lower=lower, upper=np.where(lower < 2, lower + 0.5, np.inf))
    fit = fz.Model("Surv(lower, upper, type='interval2') ~ x + (1 | id)", rows, "weibull").estimate(draws=20)
    for cluster in range(6):
        known = fit.predict({"x": 0, "id": cluster}, 1.5, frailty="cluster")["estimate"].item()
        given = fit.predict({"x": 0}, 1.5, history=rows.query("id == @cluster"))["estimate"].item()
        assert known == pytest.approx(given, abs=0.02)


def test_competing_risks_average_over_its_frailty_too():
    """With a gamma frailty of variance v, U is gamma with shape 1 / v + D and rate 1 / v + A."""
    rng = np.random.default_rng(1)
    rows = weibull_gamma(100, 3, rng, variance=1.5)
    rows["cause"] = np.where(rows["event"] == 1, rng.choice(["a", "b"], len(rows)), "censored")
    fit = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | id)", rows, hazard="weibull").estimate(draws=20)
    shape = 1 / fit.summary().loc["frailty_var[id]", "estimate"]

    def cumulative(x, time):
        return -np.log(fit.predict({"x": x}, time, frailty="none")["estimate"].item())

    members = rows.query("id == 3")
    rate = shape + sum(map(cumulative, members["x"], members["time"]))
    expected = (rate / (rate + cumulative(1, 1.5))) ** (shape + members["event"].sum())
    known = fit.predict({"x": 1, "id": [3, 4]}, 1.5, frailty="cluster")["estimate"]
    assert known[0] == pytest.approx(expected, abs=0.003)


def with_slopes(seed):
    """The centres hardly differ in the treatment's effect, so its variance is most uncertain."""
    rng = np.random.default_rng(seed)
    centre, trt = np.arange(900) // 30, np.arange(900) % 2
    time = rng.exponential(size=900) / np.exp(rng.normal(0, 0.3, 30)[centre])
    return pd.DataFrame({"centre": centre, "trt": trt, "time": np.minimum(time, 1.5), "event": time < 1.5})


def test_frailties_allow_for_the_uncertain_variances(lenient):
    fit = fz.AdditiveFrailty("Surv(time, event) ~ trt + (1 + trt | centre)", with_slopes(0)).estimate(random_seed=1)
    variance = fit.idata.posterior["log_frailty_var"].sel(effect="trt|centre").to_numpy().ravel()
    slopes = np.log(fit.idata["frailties"]["frailty"].to_numpy()[0, :, :, 1])
    # With so little information, a slope's law is nearly its prior, at each draw's own variance.
    high = variance > np.median(variance)
    assert variance[high].mean() > 3 * variance[~high].mean()
    for half in (high, ~high):
        assert np.mean(slopes[half] ** 2) == pytest.approx(variance[half].mean(), rel=0.3)


def test_heterogeneity_has_the_interval_of_its_variance(lenient):
    fit = fz.AdditiveFrailty("Surv(time, event) ~ trt + (1 + trt | centre)", with_slopes(1)).estimate(random_seed=1)
    columns = ["estimate", "lower", "upper"]
    variance = fit.summary().loc["log_frailty_var[centre]", columns].astype(float)
    ratio = fit.heterogeneity().query("measure == 'median_hazard_ratio'")[columns].iloc[0]
    np.testing.assert_allclose(ratio, np.exp(0.67449 * np.sqrt(2 * variance)), rtol=0.01)


def test_the_note_on_laplace_gives_these_datas_own_shortfall(lenient):
    rng = np.random.default_rng(2)
    time = rng.exponential(size=1200) / np.exp(rng.normal(0, 1.5, 600).repeat(2))
    twins = {"id": np.arange(1200) // 2, "time": np.minimum(time, 0.08), "event": time < 0.08}
    model = fz.AdditiveFrailty("Surv(time, event) ~ (1 | id)", twins)
    laplace, exact = (model.estimate(criterion=criterion, draws=20) for criterion in ("ml", "exact"))
    low, right = (fit.summary().loc["log_frailty_var[id]", "estimate"] for fit in (laplace, exact))
    said = int(re.search(r"(\d+)% below", repr(laplace))[1])
    assert said == pytest.approx(100 * (1 - low / right), abs=2) and said > 25
