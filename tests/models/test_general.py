"""`Model` against R's parfm and frailtyEM, and with parts and samplers from outside, through public names alone."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import frailtyzoo as fz

YEARS = "Surv(futime / 12, status) ~ adult * trt + (1 | id)"
NEW = {"adult": 1, "trt": 0}

# The three coefficients, the variance or Kendall's tau, the shape, and the log likelihood. The lognormal row is a sum
# over a fine grid, since parfm approximates it.
WEIBULL = {
    "gamma": (0.4177, -0.5321, -1.0320, 1.1071, 0.9661, -438.4479),
    "inverse_gaussian": (0.4475, -0.5517, -1.0425, 2.1131, 1.0020, -437.6992),
    "stable": (0.4644, -0.5475, -1.0111, 0.2158, 1.0155, -440.3812),
    "lognormal": (0.4453, -0.5486, -1.0405, 2.5987, 0.9976, -437.8266),
}
# The coefficients, the variance or tau, and the likelihood ratio against no frailty.
COX = {
    "gamma": (0.3953, -0.5041, -0.9834, 0.918, 13.222),
    "inverse_gaussian": (0.4242, -0.5254, -1.0007, 1.666, 14.591),
    "stable": (0.4286, -0.5268, -0.9929, 0.184, 11.377),
    fz.PVF(index=-0.5): (0.3854, -0.4963, -0.9747, 0.764, 12.663),
}


def rows_of(law):
    return ["adult", "trt", "adult:trt", "kendall_tau[id]" if law == "stable" else "frailty_var[id]"]


@pytest.mark.parametrize("law", WEIBULL)
def test_weibull_as_parfm(eyes, law):
    fit = fz.Model(YEARS, eyes, "weibull", law).estimate(draws=20)
    np.testing.assert_allclose(
        fit.summary()["estimate"][[*rows_of(law), "weibull_shape"]], WEIBULL[law][:-1], atol=0.002
    )
    assert fit.info["log_marginal_likelihood"] == pytest.approx(WEIBULL[law][-1], abs=0.001)
    if law == "gamma":
        np.testing.assert_allclose(fit.summary()["sd"][:4], [0.2704, 0.2299, 0.3667, 0.3366], atol=0.002)


def test_weibull_without_frailty_as_parfm(eyes):
    fit = fz.Model("Surv(futime / 12, status) ~ adult * trt", eyes, "weibull").estimate(draws=20)
    np.testing.assert_allclose(fit.summary()["estimate"][:4], [0.3582, -0.4305, -0.8650, 0.8148], atol=0.002)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(-447.9973, abs=0.001)


@pytest.mark.parametrize("law", COX, ids=str)
def test_cox_as_frailtyem(eyes, law):
    fit = fz.Model(YEARS, eyes, "cox", law, ties="breslow").estimate(random_seed=1)
    np.testing.assert_allclose(fit.summary()["estimate"][rows_of(law)], COX[law][:-1], atol=0.005)
    assert fit.info["frailty_test"]["statistic"] == pytest.approx(COX[law][-1], abs=0.005)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(-853.83179 + COX[law][-1] / 2, abs=0.005)
    if law == "gamma":
        np.testing.assert_allclose(fit.summary().loc["frailty_var[id]", ["lower", "upper"]], [0.365, 1.651], atol=0.01)


def test_the_share_that_never_fails(eyes):
    """frailtyEM's compound Poisson has (m + 1) / (m v) jumps on average."""
    row = fz.Model(YEARS, eyes, "weibull", fz.PVF(index=-0.5)).estimate(draws=20).summary()["estimate"]
    assert row["never_fails[id]"] == pytest.approx(np.exp(-3 / row["frailty_var[id]"]))


def test_an_estimated_index_beats_every_fixed_one(eyes, lenient):
    def maximum(law):
        return fz.Model(YEARS, eyes, "weibull", law).estimate(draws=2).info["log_marginal_likelihood"]

    assert maximum("pvf") >= max(maximum(fz.PVF(index=index)) for index in (-1, 0, 0.3, 0.5, 0.7)) - 1e-3


def test_a_law_and_a_hazard_from_outside_fit_predict_and_open_without_their_code(eyes, tmp_path):
    law = fz.Law(lambda variance: pm.Wald.dist(mu=1, lam=1 / variance))
    hazard = fz.Hazard(lambda t, rate, shape: rate * t**shape)
    fit = fz.Model(YEARS, eyes, hazard, law).estimate(draws=200, random_seed=1)
    estimates = fit.summary()["estimate"][[*rows_of(law), "hazard_shape"]]
    np.testing.assert_allclose(estimates, WEIBULL["inverse_gaussian"][:-1], atol=0.002)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(WEIBULL["inverse_gaussian"][-1], abs=0.001)

    built_in = fz.Model(YEARS, eyes, "weibull", "inverse_gaussian").estimate(draws=200, random_seed=1)
    fit.save(tmp_path / "own.nc")
    script = f"import frailtyzoo as fz; print(*fz.load('own.nc').predict({NEW}, [0.5, 5])['estimate'])"
    opened = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    np.testing.assert_allclose(
        np.array(opened.stdout.split(), float), built_in.predict(NEW, [0.5, 5])["estimate"], 1e-4
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"frailty": fz.Law(lambda variance: pm.Normal.dist(1, 1))}, "must be positive, with mean one"),
        (lambda: {"frailty": fz.Law(lambda variance: 1.0)}, "a PyMC distribution"),
        (lambda: {"hazard": fz.Hazard(lambda t, rate: rate + t)}, "must start at zero"),
        (lambda: {"hazard": fz.Hazard(lambda t, rate: rate * t, rat=None)}, "no parameter 'rat'.*rate"),
        (lambda: {"frailty": "invers_gaussian"}, "inverse_gaussian"),
    ],
)
def test_a_bad_part_is_named(eyes, make, message):
    with pytest.raises(ValueError, match=message):
        fz.Model(YEARS, eyes, **make())


@pytest.mark.slow
def test_a_trace_from_another_sampler_becomes_a_fit(eyes, lenient):
    law = fz.Law(lambda variance: pm.Wald.dist(mu=1, lam=1 / variance))
    model = fz.Model(YEARS, eyes, fz.Hazard(lambda t, rate, shape: rate * t**shape), law)
    trace = pm.sample(400, tune=300, chains=2, cores=1, model=model.pymc_model, random_seed=1, progressbar=False)
    fit, estimate = model.to_fit(trace, random_seed=1), model.estimate(random_seed=1)
    np.testing.assert_allclose(fit.idata.posterior["coef"], trace.posterior["coef"])
    difference = (fit.summary()["estimate"] - estimate.summary()["estimate"]) / estimate.summary()["sd"]
    assert difference.abs().max() < 0.6
    np.testing.assert_allclose(
        fit.predict(NEW, [1, 4])["estimate"], estimate.predict(NEW, [1, 4])["estimate"], atol=0.02
    )
    assert len(fit.frailties()) == 197 and fit.dic() == pytest.approx(estimate.info["aic"], abs=3)
    with pytest.raises(ValueError, match="lacks"):
        fz.Model(YEARS, eyes, "weibull", "stable").to_fit(trace)
