import numpy as np
import pandas as pd
import pytest
from helpers import FULL, split_in_time, weibull_gamma

import frailtyzoo as fz

FORMULA = "Surv(time, status) ~ time() * performance + time() * C(prior)"
NEW, DAYS = pd.DataFrame({"performance": ["a", "b", "c"], "prior": 0}), [10, 50, 100]
# The range of R's gss 2.2-3 over three knot sets.
GSS = np.array(
    [
        [-3.67, -3.48, -3.54, -4.87, -4.58, -4.60, -5.95, -5.47, -5.19],
        [-3.51, -3.43, -3.49, -4.60, -4.50, -4.49, -5.73, -5.37, -5.07],
    ]
)


@pytest.fixture
def veteran(table):
    return table("veteran").assign(
        performance=lambda rows: pd.cut(rows["karno"], [0, 30, 60, 100], labels=list("abc"), ordered=False)
    )


@pytest.mark.parametrize("criterion", ["reml", "cv"])
def test_veteran_agrees_with_gss(veteran, criterion):
    found = fz.AnovaFrailty(FORMULA, veteran).estimate(criterion=criterion).predict(NEW, DAYS, "log_hazard")["estimate"]
    outside = np.abs(found - found.clip(*GSS))
    assert outside.mean() < 0.13 and outside.max() < 0.3
    # Only the fittest patients' hazard rises much, which proportional hazards cannot give.
    rises = found.to_numpy().reshape(3, 3) @ [-1, 0, 1]
    assert rises[2] == pytest.approx(0.71, abs=0.1) and (np.abs(rises[:2]) < 0.3).all()
    with_frailty = fz.AnovaFrailty(FORMULA + " + (1 | celltype)", veteran).estimate(criterion=criterion, random_seed=1)
    if criterion == "cv":
        # Du and Ma's own figure.
        assert with_frailty.summary().loc["log_frailty_var[celltype]", "estimate"] == pytest.approx(0.21, abs=0.02)
    # Four cell types tell the level to √(0.21 / 4), and Student's t on 3 degrees of freedom makes that 0.37.
    assert with_frailty.predict(NEW, DAYS, "log_hazard", "none")["sd"].between(0.37, 0.65).all()


@pytest.mark.slow
def test_posterior_curves_lie_inside_the_estimates_bands(veteran, lenient):
    model = fz.AnovaFrailty(FORMULA + " + (1 | celltype)", veteran)
    posterior = model.sample(1000, chains=2, **FULL)
    curves, bands = (
        fit.predict(NEW, [5, 20, 50, 100, 200, 400], "log_hazard", "none")
        for fit in (posterior, model.estimate(random_seed=1))
    )
    assert (
        curves["estimate"].between(bands["lower"], bands["upper"]).all() and (posterior.summary()["r_hat"] < 1.05).all()
    )
    assert posterior.projection_ratio("time():performance") > 0.05


def test_pointwise_likelihood_is_the_models(veteran, lenient):
    fit = fz.AnovaFrailty("Surv(time, status) ~ karno", veteran).sample(20, tune=50, chains=1, **FULL)
    own = [
        np.diagonal(fit.predict_draws(veteran.sort_values("time"), np.sort(veteran["time"]), kind)[0], axis1=1, axis2=2)
        for kind in ("log_hazard", "cumulative_hazard")
    ]
    expected = own[0] @ veteran.sort_values("time")["status"] - own[1].sum(axis=1)
    # The two sides use different nodes, so they agree to the quadrature's error.
    np.testing.assert_allclose(fit.idata["log_likelihood"]["events"].sum("cluster")[0], expected, rtol=1e-6)


def test_the_terms_add_up_to_the_log_hazard(veteran):
    fit = fz.AnovaFrailty("Surv(time, status) ~ time() * s(karno) + celltype", veteran).estimate()
    at = {"time": [10, 80, 300], "karno": [45], "celltype": ["large"]}
    terms = {"time()": ["time"], "s(karno)": ["karno"], "celltype": ["celltype"], "time():s(karno)": ["time", "karno"]}
    total = sum(fit.effect(term, {key: at[key] for key in keys})["estimate"].to_numpy() for term, keys in terms.items())
    rest = fit.predict({"karno": 45, "celltype": "large"}, at["time"], "log_hazard")["estimate"] - total
    assert np.ptp(rest) < 1e-10 and abs(fit.effect("celltype")["estimate"].sum()) < 1e-10
    assert fit.plot_surface("karno").collections and fit.plot_effect("time():s(karno)").collections


@pytest.mark.parametrize("terms", ["celltype + karno * trt", "karno + strata(celltype)"])
def test_proportional_terms_are_near_coxs(veteran, terms):
    ours, cox = (
        cls(f"Surv(time, status) ~ {terms}", veteran).estimate().summary()
        for cls in (fz.AnovaFrailty, fz.AdditiveFrailty)
    )
    assert (np.abs(ours["estimate"] - cox["estimate"]) < 0.5 * cox["sd"]).all()
    np.testing.assert_allclose(ours["sd"], cox["sd"], rtol=0.1)


@pytest.mark.parametrize("frailty", ["(1 | centre/ward)", "(1 + trt | centre)"])
def test_frailty_structures_are_near_the_cox_models(table, frailty):
    ours, cox = (
        cls(f"Surv(months, died) ~ trt + age + {frailty}", table("multicentre")).estimate().summary()
        for cls in (fz.AnovaFrailty, fz.AdditiveFrailty)
    )
    assert (np.abs(ours["estimate"] - cox["estimate"]) < 0.3 * cox["sd"]).all()


@pytest.mark.parametrize("criterion", ["reml", "cv"])
def test_units_order_and_splitting_do_not_matter(veteran, criterion):
    formula = "Surv(entry, time, status) ~ time() * karno + s(age) + (1 | celltype)"
    other = split_in_time(
        veteran.assign(time=veteran["time"] / 365, karno=veteran["karno"] / 100 + 3), "time", "status"
    ).sample(frac=1, random_state=0)
    days, years = (
        fz.AnovaFrailty(formula, rows).estimate(criterion=criterion) for rows in (veteran.assign(entry=0), other)
    )
    np.testing.assert_allclose(
        days.predict({"karno": 50, "age": 60}, 73)["estimate"],
        years.predict({"karno": 3.5, "age": 60}, 0.2)["estimate"],
        rtol=1e-3,
    )


@pytest.mark.parametrize("design", ["additive", "interaction"])
def test_select_finds_the_true_structure(design, lenient):
    found = []
    for seed in range(6):
        rows = fz.datasets.simulate_anova(design, 400, censoring="heavy", random_seed=seed)
        table, fit = fz.AnovaFrailty("Surv(entry, time, event) ~ time() * C(u) + (1 | id)", rows).select(draws=2)
        found.append(list(table.query("dropped")["term"]) == ["time():C(u)"] * (design == "additive"))
    assert sum(found) >= 5
    np.testing.assert_allclose(
        fit.summary()["estimate"], fz.AnovaFrailty(fit.formula, rows).estimate().summary()["estimate"]
    )


def test_the_hierarchy_is_respected(veteran):
    model = fz.AnovaFrailty("Surv(time, status) ~ time():karno + age", veteran)
    table = model.select().table
    assert table.query("step == 1")["term"].tolist() == ["age", "time():karno"] and table.query("dropped")[
        "term"
    ].tolist() == ["age"]
    with pytest.raises(fz.DataError, match="Drop both"):
        model.estimate().projection_ratio(["karno"])
    assert model.estimate().projection_ratio(["time()", "karno", "age", "time():karno"]) == pytest.approx(1)


def test_a_search_that_reaches_its_bound_says_so(lenient):
    rng = np.random.default_rng(0)
    rows = {"g": np.repeat([0, 1, 2], 30), "t": rng.exponential(size=90) * np.repeat([1e-6, 1, 1], 30), "e": 1}
    with pytest.warns(fz.ConvergenceWarning, match="reached the bound"):
        fz.AnovaFrailty("Surv(t, e) ~ (1 | g)", rows).estimate()


def test_a_gamma_frailty_recovers_the_truth():
    rows = weibull_gamma(400, 5, np.random.default_rng(0))
    fit = fz.AnovaFrailty("Surv(time, event) ~ x + (1 | id)", rows, frailty="gamma").estimate(random_seed=1, draws=200)
    found = fit.summary()
    assert (np.abs(found["estimate"] - [0.7, 0.8]) < 2.5 * found["sd"]).all() and (found["sd"] < 0.1).all()
    times = np.array([0.3, 1.0, 2.0])
    curve = fit.predict({"x": 0}, times)
    assert (np.abs(curve["estimate"] - (1 + 0.8 * times**1.5) ** -1.25) < 2.5 * curve["sd"]).all()
    assert (curve["sd"] < 0.025).all()
