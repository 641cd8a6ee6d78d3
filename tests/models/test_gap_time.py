import numpy as np
import pymc as pm
import pytest
from helpers import FULL, split_in_time

import frailtyzoo as fz

FORMULA = "Surv(start, stop, status == 1) ~ time() * treatment + s(number) + (1 | id)"


def quadrature(model, **options):
    return model.estimate(method="quadrature", random_seed=1, **options)


def test_bladder(bladder):
    model = fz.GapTimeFrailty(FORMULA, bladder)
    fit, plain = quadrature(model), quadrature(model, restricted=False)
    assert 0.45 < plain.info["sigma"] < fit.info["sigma"] < 0.7
    assert fit.summary().loc["log_frailty_var[id]", "estimate"] == pytest.approx(fit.info["sigma"] ** 2)
    # R's gss without frailty, at months 2, 5, 10 and 15.
    fit = quadrature(fz.GapTimeFrailty(FORMULA.removesuffix(" + (1 | id)"), bladder, subject="id"))
    found = fit.predict({"treatment": ["placebo", "thiotepa"], "number": 2}, [2, 5, 10, 15], "log_hazard")["estimate"]
    np.testing.assert_allclose(found, [-2.76, -2.21, -2.84, -3.17, -2.73, -2.74, -3.82, -3.95], atol=0.15)


@pytest.mark.parametrize("start", [0.05, 3.0])
@pytest.mark.parametrize("name", ["bladder", "simulated"])
def test_stochastic_approximation_agrees_with_quadrature(bladder, name, start):
    simulated = (
        "Surv(start, stop, event) ~ s(x) + (1 | id)",
        fz.datasets.simulate_gap_time("additive", 100, random_seed=0),
    )
    model = fz.GapTimeFrailty(*((FORMULA, bladder) if name == "bladder" else simulated))
    exact, found = quadrature(model, initial_sd=start), model.estimate(initial_sd=start, **FULL)
    assert abs(found.info["sigma"] - exact.info["sigma"]) < 4 * found.info["mcse"]["log_frailty_var[id]"]
    assert found.info["optimization_path"][0, 0] == pytest.approx(start)
    assert (np.abs(found.summary()["estimate"] - exact.summary()["estimate"]) < 0.1 * exact.summary()["sd"]).all()


def test_control_variates_reach_the_same_maximum_from_far_fewer_draws(bladder):
    model = fz.GapTimeFrailty(FORMULA, bladder)
    controlled = model.estimate(**FULL).info
    plain = model.estimate(schedule=fz.samplers.Schedule(), **FULL).info
    errors = [info["mcse"]["log_frailty_var[id]"] for info in (controlled, plain)]
    assert abs(controlled["sigma"] - plain["sigma"]) < 4 * np.hypot(*errors)
    assert errors[0] ** 2 * controlled["sweeps"] < errors[1] ** 2 * plain["sweeps"] / 3


@pytest.mark.parametrize("seed", [34, 49])
def test_the_restriction_settles_where_the_plain_variance_is_zero(seed):
    """On these data, steps that take the restriction as linear in the variance go round in a cycle."""
    rows = fz.datasets.simulate_gap_time("additive", 50, random_seed=seed)
    model = fz.GapTimeFrailty("Surv(start, stop, event) ~ s(x) + (1 | id)", rows)
    with pytest.warns(fz.DataWarning, match="is at zero"):
        quadrature(model, restricted=False)
    low, high = (quadrature(model, initial_sd=start).info for start in (0.05, 3.0))
    assert low["converged"] and high["converged"] and 0 < low["sigma"] == pytest.approx(high["sigma"], abs=0.005)


@pytest.mark.slow
def test_a_users_gamma_is_the_built_in_one(bladder):
    formula = "Surv(start, stop, status == 1) ~ treatment + (1 | id)"
    model = fz.GapTimeFrailty(formula, bladder, frailty=lambda v: pm.Gamma.dist(1 / v, 1 / v))
    built_in, own = quadrature(fz.GapTimeFrailty(formula, bladder, frailty="gamma")), quadrature(model)
    np.testing.assert_allclose(own.summary()[["estimate", "sd"]], built_in.summary()[["estimate", "sd"]], rtol=2e-3)
    np.testing.assert_allclose(
        *(fit.predict({"treatment": "placebo"}, [5, 30])["estimate"] for fit in (own, built_in)), rtol=1e-3
    )
    found = model.estimate(tolerance=0.04, **FULL)
    assert abs(found.info["sigma"] - own.info["sigma"]) < 4 * found.info["mcse"]["frailty_var[id]"]
    with pytest.raises(ValueError, match="with mean one"):
        fz.GapTimeFrailty(formula, bladder, frailty=lambda v: pm.Gamma.dist(2 / v, 1 / v))


@pytest.mark.slow
def test_nested_frailties_are_near_their_laplace_estimate(lenient):
    rows = fz.datasets.simulate_bivariate("III", 15, 10, random_seed=0).query("type == 'b'")
    model = fz.GapTimeFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", rows)
    found = model.estimate(tolerance=0.08, criterion="reml", **FULL).summary()
    laplace = fz.AnovaFrailty("Surv(stop - start, event) ~ z + (1 | centre/subject)", rows).estimate().summary()
    assert (np.abs(found["estimate"] - laplace["estimate"]) < 0.5 * laplace["sd"]).all()
    with pytest.raises(ValueError, match="method='stochastic'"):
        quadrature(model)


def test_calendar_rows_in_any_form_give_one_fit(table):
    rows, formula = table("cgd"), "Surv(tstart, tstop, status) ~ treat + (1 | id)"
    other = split_in_time(
        rows.assign(tstart=rows["tstart"] + rows["id"], tstop=rows["tstop"] + rows["id"]), "tstop", "status", "tstart"
    ).sample(frac=1, random_state=0)
    fits = [
        quadrature(fz.GapTimeFrailty(*arguments))
        for arguments in [(formula, rows), (formula, other), ("Surv(tstop - tstart, status) ~ treat + (1 | id)", rows)]
    ]
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.summary()["estimate"], fits[0].summary()["estimate"], rtol=1e-4)


def test_expected_recurrences_match_a_direct_count():
    rows = fz.datasets.simulate_gap_time("interaction", 600, follow_up=6, random_seed=0).assign(x=0)
    fit = quadrature(fz.GapTimeFrailty("Surv(start, stop, event) ~ (1 | id)", rows))
    followed = rows[rows.groupby("id")["stop"].transform("max") > 2]
    counts = followed.assign(early=followed["event"] * (followed["stop"] <= 2)).groupby("id")["early"].sum()
    assert fit.expected_events({"x": 0}, 2.0)["estimate"][0] == pytest.approx(counts.mean(), abs=3 * counts.sem())


@pytest.mark.parametrize("design", ["additive", "interaction"])
def test_select(design, lenient):
    rows = fz.datasets.simulate_gap_time(design, 100, random_seed=0)
    table, fit = fz.GapTimeFrailty("Surv(start, stop, event) ~ time() * s(x) + (1 | id)", rows).select(
        method="quadrature"
    )
    assert (
        table["dropped"].tolist() == ([True, False] if design == "additive" else [False])
        and fit._state.design.clock == "gap"
    )


@pytest.mark.slow
def test_the_posterior_agrees_with_the_estimate(bladder, lenient):
    model = fz.GapTimeFrailty(FORMULA, bladder)
    posterior, exact = model.sample(400, tune=400, chains=2, **FULL).summary(), quadrature(model).summary()
    assert ((np.abs(posterior["estimate"] - exact["estimate"]) / posterior["sd"]).dropna() < 0.5).all() and (
        posterior["r_hat"] < 1.05
    ).all()


def test_a_restriction_that_leaves_no_maximum_is_dropped(bladder, lenient):
    formula = "Surv(start, stop, status == 1) ~ cut(id, 9) + number + size + (1 | id)"
    model = fz.GapTimeFrailty(formula, bladder.iloc[:110], frailty="inverse_gaussian")
    fit, plain = (quadrature(model, restricted=restricted, draws=20) for restricted in (True, False))
    assert fit.info["sigma"] == pytest.approx(plain.info["sigma"]) and plain.info["sigma"] < 1
    assert any("has no maximum" in note for note in fit.warnings)
