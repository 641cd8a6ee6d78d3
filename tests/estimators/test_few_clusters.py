"""Sandwich errors reach the baseline, and few clusters widen the intervals but not `sd`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyzoo as fz


def trial(clusters, size, seed):
    """Every other cluster is treated, to no effect."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), size)
    time = rng.exponential(size=len(cluster)) / rng.gamma(2, 0.5, clusters)[cluster]
    columns = {"id": cluster, "trt": cluster % 2, "x": rng.normal(size=len(time))}
    return pd.DataFrame(columns | {"time": np.minimum(time, 2), "event": time < 2})


def test_coxs_baseline_has_rs_robust_error(table):
    model = fz.Model("Surv(tstart, tstop, status) ~ strata(treat) + cluster(id)", table("cgd"), "cox")
    means = model.estimate(draws=4000, random_seed=1).expected_events({"treat": ["placebo", "rIFN-g"]}, [100, 300])
    # survfit(..., id = id, robust = TRUE) of survival 3.5-3. Without the sandwich, the second is 0.13.
    np.testing.assert_allclose(means["sd"], [0.065443, 0.168189, 0.022089, 0.073021], rtol=0.1)


@pytest.mark.parametrize("hazard", ["cox", "weibull"])
def test_a_curves_error_is_that_of_the_centres_own_shares(hazard):
    rows = trial(50, 20, 0)
    fit = fz.Model("Surv(time, event) ~ cluster(id)", rows, hazard).estimate(random_seed=1)
    shares = (rows["time"] > 1).groupby(rows["id"]).mean()
    assert fit.predict({}, 1)["sd"].item() == pytest.approx(shares.sem(), rel=0.15)


@pytest.mark.parametrize("hazard", ["cox", "weibull"])
@pytest.mark.parametrize("term", ["(1 | id)", "cluster(id)"])
def test_a_treatment_of_ten_clusters_has_about_the_t_tests_interval(term, hazard):
    """With 5 against 5 clusters, that is the plain error × √(10 / 8) × t on 8 degrees of freedom."""
    fit = fz.Model(f"Surv(time, event) ~ trt + x + {term}", trial(10, 30, 1), hazard).estimate(draws=20, random_seed=1)
    table = fit.summary(p_values=True)
    reach = (table["upper"] - table["estimate"]) / table["sd"]
    assert reach["trt"] == pytest.approx(np.sqrt(10 / 8) * stats.t.ppf(0.975, 8), rel=0.08)
    p_value = table.loc["trt", "p_value"]
    assert fit.summary(1 - p_value).loc["trt", ["lower", "upper"]].abs().min() < 1e-8
    assert fit.test().loc["trt", "p_value"] == pytest.approx(p_value)
    if term == "(1 | id)":
        # It is compared within clusters, which have many rows.
        assert reach["x"] == pytest.approx(1.96, abs=0.001)


def test_many_clusters_have_rs_intervals(eyes):
    table = fz.AdditiveFrailty("Surv(futime, status) ~ adult * trt + cluster(id)", eyes).estimate(draws=2).summary()
    np.testing.assert_allclose(table["sd"], [0.195762, 0.185004, 0.303638], rtol=1e-5)
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.959964 * table["sd"], rtol=1e-6)


def test_the_moment_estimator_allows_for_few_centres(lenient):
    fit = fz.BivariateFrailty("Surv(time, event) ~ trt + (1 | id)", trial(10, 30, 1)).estimate(draws=20, random_seed=1)
    row = fit.summary().loc["trt"]
    assert (row["upper"] - row["estimate"]) / row["sd"] > stats.t.ppf(0.975, 8)
    assert "intervals are NaN" in repr(fit)


@pytest.mark.parametrize("hazard", ["cox", "weibull"])
def test_a_stratum_that_is_one_cluster_keeps_its_own_error(hazard):
    """Its scores sum to zero, so a plain sandwich would give its curve no error at all."""
    rows = trial(10, 60, 2)
    fit = fz.Model("Surv(time, event) ~ strata(id) + cluster(id)", rows, hazard).estimate(random_seed=1)
    answer = fit.predict({"id": 0}, 1).iloc[0]
    assert answer["sd"] == pytest.approx(np.sqrt(answer["estimate"] * (1 - answer["estimate"]) / 60), rel=0.25)


def test_a_term_that_uses_up_the_clusters_is_warned_of():
    with pytest.warns(fz.DataWarning, match="No clusters are left to show the error of 'trt'"):
        fz.Model("Surv(time, event) ~ trt + cluster(id)", trial(2, 60, 1), "weibull").estimate(draws=20)
    rows = trial(20, 30, 1).assign(z=lambda rows: np.random.default_rng(0).normal(size=20)[rows["id"]])
    with pytest.warns(fz.DataWarning, match="s.z. varies mostly between the 20 clusters"):
        fz.Model("Surv(time, event) ~ s(z) + cluster(id)", rows, "weibull").estimate(draws=20)
