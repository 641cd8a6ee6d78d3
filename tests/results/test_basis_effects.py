"""A basis such as ns(age, 3) as one curve."""

import numpy as np
import pytest

import frailtyzoo as fz

QUICK = {"draws": 20, "random_seed": 1}


def cox(terms, rows, **options):
    return fz.AdditiveFrailty(f"Surv(time, status) ~ {terms}", rows).estimate(**QUICK | options)


def test_the_curve_is_the_term_of_coxph(table, tmp_path):
    """R: predict(coxph(Surv(time, status) ~ ns(age, 3) + karno), type = "terms", se.fit = TRUE)."""
    cox("ns(age, 3) + karno", table("veteran"), draws=2000).save(tmp_path / "fit.nc")
    fit = fz.load(tmp_path / "fit.nc")
    for spelling in ("ns(age, 3)", "splines::ns(age,3)", "age"):
        curve = fit.effect(spelling, [40, 60, 75])
        np.testing.assert_allclose(curve["estimate"], [0.2119272, -0.0905954, -0.0996878], atol=1e-5)
        np.testing.assert_allclose(curve["sd"], [0.182435, 0.088520, 0.340517], rtol=0.06)
    ax = fit.plot_effect("ns(age, 3)")
    assert ax.get_xlabel() == "age" and list(ax.lines[-1].get_xdata()[[0, -1]]) == [34, 81]
    assert list(fit.test("splines::ns(age, 3)")["df"]) == [3]


@pytest.mark.parametrize("basis", ["poly(log(age), 2)", "poly(log(age), 2, raw=TRUE)", "bs(log(age), degree=2)"])
def test_every_basis_of_a_parabola_gives_that_parabola(table, basis):
    rows = table("veteran")
    slope, bend = cox("log(age) + I(log(age)^2)", rows).summary()["estimate"]
    curve = cox(basis, rows).effect(basis)
    grid = np.linspace(np.log(34), np.log(81), 101)
    x = np.log(rows["age"])
    np.testing.assert_allclose(curve["log(age)"], grid)
    np.testing.assert_allclose(
        curve["estimate"], slope * (grid - x.mean()) + bend * (grid**2 - (x**2).mean()), atol=1e-4
    )


def test_an_interaction_has_a_curve_for_each_level(table):
    rows = table("veteran")
    fit = cox("strata(trt) + C(trt):poly(age, 2)", rows)
    curves = fit.effect("poly(age, 2):C(trt)", {"age": [40, 70]}).pivot(index="trt", columns="age", values="estimate")
    alone = [cox("poly(age, 2)", arm).effect("age", [40, 70])["estimate"] for _, arm in rows.groupby("trt")]
    np.testing.assert_allclose(np.diff(curves), np.diff(alone), atol=1e-4)


def test_each_cause_has_its_curve():
    rows = fz.datasets.simulate_competing(random_seed=1).assign(z=lambda rows: np.arange(len(rows)) % 17)
    both = fz.CompetingRisks("Surv(time, cause) ~ ns(z, 2)", rows, hazard="cox").estimate(**QUICK)
    for cause, curve in both.effect("ns(z, 2)", [1, 9]).groupby("transition"):
        alone = cox("ns(z, 2)", rows.assign(status=rows["cause"].astype(str) == cause)).effect("z", [1, 9])
        np.testing.assert_allclose(curve["estimate"], alone["estimate"], atol=1e-4)


def test_an_anova_hazard_sums_its_columns(table):
    fit = fz.AnovaFrailty("Surv(time, status) ~ ns(karno, 2)", table("veteran"), knots=4).estimate(**QUICK)
    log_hazard = fit.predict({"karno": [30, 60, 90]}, 50, kind="log_hazard")["estimate"]
    np.testing.assert_allclose(np.diff(fit.effect("ns(karno, 2)", [30, 60, 90])["estimate"]), np.diff(log_hazard))
    assert fit.projection_ratio("ns(karno, 2)") == fit.projection_ratio(["ns(karno, 2)[1]", "ns(karno, 2)[2]"])
