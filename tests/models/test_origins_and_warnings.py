"""A covariate's origin changes nothing, and what a fit ignores or cannot mean is said."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz


@pytest.mark.parametrize("hazard", ["loglogistic", "lognormal"])
@pytest.mark.parametrize("terms", ["k:strata(trt)", "k * strata(trt)", "k:trt + strata(trt)"])
def test_a_stratums_own_slope_ignores_the_covariates_origin(table, terms, hazard):
    rows = table("veteran")

    def answers(origin):
        model = fz.Model(f"Surv(time, status) ~ {terms}", rows.assign(k=rows["karno"] + origin), hazard)
        fit = model.estimate(draws=50, random_seed=1)
        return pd.concat([fit.summary(), fit.predict({"k": 60 + origin, "trt": [1, 2]}, 90)])[["estimate", "sd"]]

    pd.testing.assert_frame_equal(answers(1000), answers(0), rtol=1e-4)


def test_the_baseline_holds_where_rows_are_weighted_by_observed_and_expected_events(table):
    rows = table("veteran")
    times = np.sort(rows.query("status == 1")["time"].to_numpy())
    at_risk = rows["time"].to_numpy()[:, None] >= times
    anchor = np.average(rows["karno"], weights=rows["status"] + at_risk @ (1 / at_risk.sum(axis=0)))
    fit = fz.Model("Surv(time, status) ~ karno", rows, "loglogistic").estimate(draws=20)
    scale = fit.summary().loc["loglogistic_scale", "estimate"]
    assert fit.predict({"karno": anchor}, scale)["estimate"].item() == pytest.approx(0.5)


def test_an_estimate_says_that_it_ignores_priors(eyes):
    model = fz.Model("Surv(futime, status) ~ trt", eyes, "weibull", priors={"trt": fz.priors.Normal(0, 0.01)})
    with pytest.warns(fz.DataWarning, match="prior on 'trt' has no effect"):
        fit = model.estimate(draws=2)
    assert fit.summary().loc["trt", "estimate"] < -0.7 and "priors=" in fit.warnings[0]


@pytest.mark.parametrize(
    "terms", ["karno:log(time)", "I(karno / time)", "karno + offset(log(time))", "strata(time > 90)"]
)
def test_a_term_made_from_the_response_is_named(table, terms):
    with pytest.warns(fz.DataWarning, match="response's own time"):
        fz.Model(f"Surv(time, status) ~ {terms}", table("veteran"), "cox")


def test_that_holds_for_competing_risks(table):
    rows = table("veteran").assign(cause=lambda rows: np.where(rows["status"], rows["celltype"], "censored"))
    with pytest.warns(fz.DataWarning, match="response's own time"):
        fz.CompetingRisks("Surv(time, cause) ~ karno:log(time)", rows, hazard="weibull")


@pytest.mark.parametrize("term", ["karno:I(time > 90)", "karno:I(start >= 90)"])
def test_rows_that_are_split_where_the_term_changes_are_right(table, term):
    rows = table("veteran")
    late = rows.query("time > 90").assign(start=90)
    early = rows.assign(start=0, status=rows["status"] * (rows["time"] <= 90), time=rows["time"].clip(upper=90))
    fit = fz.Model(f"Surv(start, time, status) ~ {term}", pd.concat([early, late]), "cox").estimate(draws=2)
    assert not fit.warnings
