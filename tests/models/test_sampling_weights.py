"""Sampling weights say only how rows compare. Counts, and all weights beside a frailty, say how many there are."""

import numpy as np
import pandas as pd
import pytest
from helpers import split_in_time, weibull_gamma

import frailtyzoo as fz

HAZARDS = ["penalized", "cox", "weibull", "anova"]


def study():
    rng = np.random.default_rng(3)
    rows = weibull_gamma(90, 2, rng, variance=0.3)
    return rows.assign(z=rng.uniform(-1, 1, len(rows)), w=rng.uniform(0.5, 1.5, 90).repeat(2), entry=0.0)


def answers(rows, terms, hazard):
    ties = {"ties": "breslow"} if hazard == "cox" else {}
    model = fz.Model(f"Surv(entry, time, event) ~ {terms}", rows, hazard, weights="w", **ties)
    fit = model.estimate(draws=200, random_seed=1)
    curve = fit.predict({"x": 1, "z": 0.3}, [0.3, 1.0])
    columns = ["estimate", "sd", "lower", "upper"]
    numbers = [fit.summary().loc["x", columns], curve[columns], fit.info["aic"], list(fit.info["edf"].values())]
    return np.concatenate([np.ravel(values) for values in numbers])


@pytest.mark.parametrize("hazard", HAZARDS)
@pytest.mark.parametrize("terms", ["x + s(z)", "x + s(z) + cluster(id)"])
def test_no_answer_depends_on_their_scale_or_on_rows_split_in_time(terms, hazard):
    rows = study()
    expected = answers(rows, terms, hazard)
    for other in (rows.assign(w=1000 * rows["w"]), split_in_time(rows, "time", "event", "entry")):
        np.testing.assert_allclose(answers(other, terms, hazard), expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("hazard", HAZARDS)
def test_repeating_every_row_within_its_cluster_changes_nothing(hazard):
    rows = study().assign(w=1)
    terms = "x + z + cluster(id)"
    expected = answers(rows, terms, hazard)
    for other in (pd.concat([rows] * 3, ignore_index=True), rows.assign(w=3)):
        np.testing.assert_allclose(answers(other, terms, hazard), expected, rtol=2e-3, atol=1e-4)


def test_a_band_under_large_weights_is_that_of_weights_near_one(eyes):
    weights = 10 * np.random.default_rng(1).uniform(0.5, 1.5, 197).repeat(2)
    model = fz.Model("Surv(futime, status) ~ trt + cluster(id)", eyes.assign(w=weights), weights="w")
    band = model.estimate(random_seed=1).predict({"trt": 0}, 36).loc[0, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(band.astype(float), [0.551, 0.477, 0.613], atol=0.012)


def test_noise_does_not_win_a_comparison_by_large_weights():
    rows = study().assign(w=lambda rows: 1000 * rows["w"])
    fits = {
        terms: fz.Model(f"Surv(time, event) ~ {terms}", rows, "weibull", weights="w").estimate(draws=2)
        for terms in ("x", "x + z")
    }
    assert fz.compare(fits)["aic_diff"].max() < 4


@pytest.mark.parametrize("terms", ["x", "x + (1 | id)"])
def test_whole_weights_without_cluster_still_count(terms):
    rows = study()

    def error(rows):
        model = fz.Model(f"Surv(time, event) ~ {terms}", rows, "weibull", weights="w")
        return model.estimate(draws=2).summary().loc["x", "sd"]

    assert error(rows.assign(w=2)) == pytest.approx(error(pd.concat([rows, rows]).assign(w=1)), rel=1e-4)
    assert error(rows.assign(w=2)) != pytest.approx(error(rows.assign(w=1)), rel=1e-2)
