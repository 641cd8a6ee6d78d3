import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import FULL, SHORT, split_in_time, weibull_gamma
from scipy import stats

import frailtyzoo as fz
from frailtyzoo import priors
from frailtyzoo.samplers._density import central_point

FORMULA = "Surv(futime, status) ~ adult * trt + (1 | id)"
COXPH_GAMMA = [0.3969, -0.5060, -0.9852]
KAPLAN_MEIER = [0.783, 0.561, 0.414, 0.886, 0.746, 0.699]


def test_retinopathy_with_defaults(eyes):
    fit = fz.SplineFrailty(FORMULA, eyes).sample(**FULL)
    table = fit.summary()
    assert (table["r_hat"] <= 1.01).all() and (table["ess_bulk"] >= 400).all() and not fit.warnings
    np.testing.assert_allclose(table["estimate"][:3], COXPH_GAMMA, atol=0.15)
    assert 0.6 < table.loc["frailty_var[id]", "estimate"] < 1.5
    curves = pd.concat([fit.standardize([12, 36, 60], {"trt": arm}) for arm in (0, 1)])
    np.testing.assert_allclose(curves["estimate"], KAPLAN_MEIER, atol=0.04)


def test_retinopathy_with_both_curves_adaptive(eyes, lenient):
    fit = fz.SplineFrailty(FORMULA, eyes, hazard="adaptive", frailty="adaptive").sample(700, tune=500, chains=2, **FULL)
    table = fit.summary()
    np.testing.assert_allclose(table["estimate"][:3], COXPH_GAMMA, atol=0.2)
    assert list(table.index[3:]) == [
        "frailty_var[id]",
        "hazard_knots",
        "frailty_knots",
        "log_hazard[1.8]",
        "log_hazard[13.83]",
        "log_hazard[42.43]",
    ]
    assert table["r_hat"].notna().all() and np.isfinite(fit.dic()) and len(fit.plot_knots("frailty")) == 2
    # The slope of the Laplace transform at zero is the mean.
    means = fit._state.frailty.moments(
        fit._state.parameters, fit._state.design.typical_rows(1), np.zeros(1), np.zeros((1400, 1, 1))
    )[1]
    np.testing.assert_allclose(means, 1, atol=1e-8)


SPECIFICATIONS = {
    "default": {},
    "adaptive": {"hazard": "adaptive", "frailty": "adaptive"},
    "mixed": {
        "hazard": fz.Spline(5, "equal", penalty="derivative", parametric="weibull"),
        "frailty": fz.Spline(penalty="gaussian", parametric="lognormal"),
    },
    "lognormal": {"hazard": "lognormal", "frailty": "lognormal"},
}


@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_units_order_and_splitting_leave_the_posterior_as_it_is(eyes, name):
    """The log densities of two parameter values differ by the same amount, so the posteriors are equal."""
    formula = "Surv(entry, futime, status) ~ age + trt + offset(risk / 10) + (1 | id)"
    eyes["entry"] = 0.0
    forms = [
        eyes,
        eyes.assign(futime=eyes["futime"] * 30.4375),
        eyes.assign(futime=eyes["futime"] / 12, age=eyes["age"] * 365 + 1e4, risk=eyes["risk"] - 50),
        eyes.sample(frac=1, random_state=0),
        split_in_time(eyes, "futime", "status"),
    ]
    differences = []
    for rows in forms:
        model, rng = fz.SplineFrailty(formula, rows, **SPECIFICATIONS[name]).pymc_model, np.random.default_rng(0)
        centre, logp = central_point(model), model.compile_logp(mode="FAST_COMPILE")
        moved = {
            key: value
            + rng.normal(0, 0.3, value.shape) * (np.arange(value.size) > 36 if key in ("hazard", "frailty") else 1)
            for key, value in centre.items()
        }
        differences.append(logp(moved) - logp(centre))
    assert abs(differences[0]) > 1
    np.testing.assert_allclose(differences, differences[0], rtol=1e-7)


def test_results_come_back_in_the_users_units(eyes, lenient):
    months, days = (
        fz.SplineFrailty(
            "Surv(futime, status) ~ age + (1 | id)",
            eyes.assign(futime=eyes["futime"] * k, age=eyes["age"] * k),
            hazard="weibull",
            frailty="gamma",
        ).sample(**SHORT)
        for k in (1, 32)
    )
    np.testing.assert_allclose(months.summary()["estimate"], days.summary()["estimate"] * [32, 1, 1, 1 / 32], rtol=1e-6)
    np.testing.assert_allclose(
        months.predict({"age": 20}, 30, "hazard")["estimate"],
        32 * days.predict({"age": 640}, 960, "hazard")["estimate"],
        rtol=1e-6,
    )
    assert days.dic() - months.dic() == pytest.approx(2 * 155 * np.log(32))


@pytest.mark.slow
def test_a_two_humped_frailty_is_found_and_preferred(lenient):
    rows = fz.datasets.simulate_spline("smooth", 500, 10, random_seed=0)
    fits = {
        name: fz.SplineFrailty("Surv(time, event) ~ z + (1 | id)", rows, frailty=name).sample(**SHORT | {"cores": 2})
        for name in ("gamma", "penalized")
    }
    low, trough, high = fits["penalized"].frailty_density([0.37, 0.85, 1.55]).itertuples()
    assert trough.upper < min(low.lower, high.lower)
    table = fz.compare(fits)
    assert table.index[0] == "penalized" and -table.loc["gamma", "elpd_diff"] > 2 * table.loc["gamma", "diff_se"]
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "penalized"
    assert len(az.summary(fits["penalized"].idata)) < 10


@pytest.mark.slow
def test_knots_gather_at_sharp_steps(lenient):
    rows = fz.datasets.simulate_spline("step", 300, 10, random_seed=0)
    formula, times = "Surv(time, event) ~ z + offset(log(frailty))", np.linspace(0.005, 1.595, 160)
    truth = np.select([times < 0.3, times < 0.6, times < 1.2], [0.5, 2.5, 0.5], 2.0)
    fits = {
        name: fz.SplineFrailty(formula, rows, hazard=name).sample(300, tune=400, chains=2, **FULL)
        for name in ("adaptive", "penalized")
    }
    errors = {
        name: np.mean((fit.predict({"z": 0, "frailty": 1}, times, "hazard")["estimate"] - truth) ** 2)
        for name, fit in fits.items()
    }
    assert errors["adaptive"] < errors["penalized"]

    def near_a_step(places):
        return np.mean(np.abs(np.asarray(places)[:, None] - [0.3, 0.6, 1.2]).min(axis=1) < 0.06)

    assert near_a_step(fits["adaptive"].knots()["place"]) > 1.5 * near_a_step(rows.query("event == 1")["time"])


def test_strata_delayed_entry_and_no_frailty(lenient):
    rng = np.random.default_rng(0)
    rows = pd.concat(
        [weibull_gamma(500, 1, rng, 0, shape).assign(arm=shape) for shape in (0.8, 2.0)], ignore_index=True
    )
    rows = rows.assign(entry=rng.uniform(0, 0.4, 1000)).query("time > entry")
    table = (
        fz.SplineFrailty("Surv(entry, time, event) ~ x + strata(arm)", rows, hazard="weibull").sample(**SHORT).summary()
    )
    truth = pd.Series({"x": 0.7, "weibull_shape[0.8]": 0.8, "weibull_shape[2]": 2.0})
    assert (np.abs(table["estimate"] - truth) / table["sd"]).dropna().lt(3).tolist() == [True] * 3


@pytest.mark.parametrize(
    "options",
    [
        SPECIFICATIONS["mixed"],
        {
            "hazard": fz.Spline([10, 30], order=1),
            "frailty": fz.Spline([0.3, 1, 2], order=2),
            "priors": {
                "coef": priors.Hierarchical(priors.InverseGamma()),
                "hazard_smoothing_var": priors.InverseGamma(),
            },
        },
        {"hazard": fz.AdaptiveSpline(priors.Geometric(0.1), parametric="lognormal"), "frailty": "lognormal"},
    ],
)
@pytest.mark.slow
def test_other_specifications_find_the_treatment_effect(eyes, lenient, options):
    fit = fz.SplineFrailty("Surv(futime, status) ~ trt + strata(laser) + (1 | id)", eyes, **options).sample(**SHORT)
    assert fit.summary().loc["trt", "estimate"] == pytest.approx(-0.91, abs=0.12)


def test_every_printed_prior_can_be_replaced(eyes):
    model = fz.SplineFrailty(FORMULA, eyes, **SPECIFICATIONS["mixed"])
    assert all(name in repr(model) and name in model._repr_html_() for name in model.priors.index)
    fixed = fz.SplineFrailty(
        FORMULA, eyes, priors=dict.fromkeys(model.priors.index, priors.Fixed(0.5)), **SPECIFICATIONS["mixed"]
    )
    assert {rv.name for rv in fixed.pymc_model.free_RVs} == {"hazard_z", "frailty_z"}


def test_priors_are_in_the_users_units(eyes):
    given = {
        "age": priors.Normal(0.3, 0.01),
        "trt": pm.Laplace.dist(2, 0.5),
        "frailty_var[id]": priors.InverseGamma(5, 2),
    }
    prior = (
        fz.SplineFrailty("Surv(futime, status) ~ age + risk + trt + (1 | id)", eyes, frailty="gamma", priors=given)
        .sample_prior(1000, random_seed=0)
        .idata["prior"]
    )
    laws = {"age": stats.norm(0.3, 0.01), "trt": stats.laplace(2, 0.5)}
    assert all(stats.kstest(prior["coef"].sel(term=name)[0], law.cdf).pvalue > 1e-3 for name, law in laws.items())
    assert stats.kstest(prior["frailty_var"].to_numpy().ravel(), stats.invgamma(5, scale=2).cdf).pvalue > 1e-3


def test_lung_fits_as_it_comes(table):
    with pytest.warns(fz.DataWarning) as caught:
        fit = fz.SplineFrailty("Surv(time, status) ~ age + sex + (1 | inst)", table("lung"), frailty="gamma").sample(
            **FULL
        )
    assert [any(words in str(w.message) for w in caught) for words in ("coded 1/2", "inst: 1", "at zero")] == [True] * 3
    np.testing.assert_allclose(fit.summary()["estimate"][:2], [0.01704, -0.51168], rtol=0.06)


@pytest.mark.parametrize("hazard", ["weibull", "adaptive"])
@pytest.mark.slow
def test_plain_pm_sample_works_on_the_model(eyes, hazard):
    with fz.SplineFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes, hazard=hazard, frailty="gamma").pymc_model:
        trace = pm.sample(150, tune=150, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    assert float(trace.posterior["coef"].sel(term="trt").mean()) == pytest.approx(-0.91, abs=0.12)
