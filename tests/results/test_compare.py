"""Each cluster's likelihood under explicit frailties, and comparing by LOO and by AIC."""

import dataclasses

import cells
import numpy as np
import pytest
from helpers import SHORT
from scipy import special, stats

import frailtyzoo as fz
from frailtyzoo.models import _posterior
from frailtyzoo.results.assess._pointwise import Pointwise

ROWS = cells.patients()
YEARS = "Surv(futime / 12, status) ~ adult * trt"
NODES = np.linspace(-6, 6, 121)
LOG_MASS = np.log(stats.norm.pdf(NODES) * 0.1)


def with_covariances(model, *covariances):
    """The pointwise likelihood at an estimate with these covariances, and each row's given its log frailty s."""
    fit = model.estimate(draws=2, random_seed=0)
    point = fit._state.point | {f"covariance_{g}": np.array([own]) for g, own in enumerate(covariances)}
    state = dataclasses.replace(fit._state, parameters=point)
    rate = fit.predict(ROWS, 1, "hazard", frailty="none")["estimate"].to_numpy()
    return Pointwise(state, fit._state.data)()[0], rate


def exact_rows(rate, own, s):
    event, time = ROWS["event"][own].to_numpy(), ROWS["time"][own].to_numpy()
    return np.sum(event * (np.log(rate[own]) + s) - rate[own] * time * np.exp(s), axis=-1)


def visited_rows(rate, own, s):
    event, lower = ROWS["event"][own].to_numpy(), np.floor(ROWS["time"][own].to_numpy())
    hazard = rate[own] * np.exp(s)
    return np.sum(event * np.log(-np.expm1(-hazard)) - hazard * lower, axis=-1)


@pytest.mark.parametrize("given", [exact_rows, visited_rows])
@pytest.mark.parametrize("terms", ["(1 | centre/ward)", "(1 | room) + (1 | centre)"])
def test_nested_frailties_against_a_grid(terms, given, lenient):
    rows = ROWS.assign(room=ROWS["centre"] * 3 + ROWS["ward"], whole=np.ceil(ROWS["time"]))
    outcome = "Surv(time, event)" if given is exact_rows else "Surv(whole, event, resolution=1)"
    variances = [[[0.6]], [[0.9]]][:: 1 if "/" in terms else -1]
    found, rate = with_covariances(fz.Model(f"{outcome} ~ x + {terms}", rows, "exponential", "lognormal"), *variances)
    s = (np.sqrt(0.6) * NODES[:, None] + np.sqrt(0.9) * NODES)[:, :, None]
    for centre in range(cells.CENTRES):
        wards = [rows["room"].to_numpy() == 3 * centre + ward for ward in range(3)]
        within = sum(special.logsumexp(given(rate, own, s) + LOG_MASS, axis=1) for own in wards)
        assert found[centre] == pytest.approx(special.logsumexp(within + LOG_MASS), abs=1e-3)


def test_a_correlated_slope_against_a_grid(lenient):
    covariance = np.array([[0.7, -0.3], [-0.3, 0.5]])
    model = fz.Model("Surv(time, event) ~ z + (1 + z | centre)", ROWS, "exponential", "lognormal")
    found, rate = with_covariances(model, covariance)
    level, slope = np.tensordot(np.linalg.cholesky(covariance), np.meshgrid(NODES, NODES), 1)[..., None]
    for centre in range(cells.CENTRES):
        own = ROWS["centre"].to_numpy() == centre
        heights = exact_rows(rate, own, level + slope * ROWS["z"][own].to_numpy()) + LOG_MASS + LOG_MASS[:, None]
        assert found[centre] == pytest.approx(special.logsumexp(heights), abs=1e-3)


def test_an_outer_level_over_many_small_clusters(lenient):
    """The joint mode lies several deviations from where the outer effect's own posterior does."""
    rows = cells.patients(size=600).query("centre < 2").assign(own=lambda rows: np.arange(len(rows)))
    fit = fz.Model("Surv(time, event) ~ (1 | centre/own)", rows, "exponential", "lognormal").estimate(draws=2)
    point = fit._state.point | {"covariance_0": np.full((1, 1, 1), 0.25), "covariance_1": np.ones((1, 1, 1))}
    found = Pointwise(dataclasses.replace(fit._state, parameters=point), fit._state.data)()[0, 0]
    log_rate = fit.predict(rows[:1], 1, "log_hazard", frailty="none")["estimate"][0]
    event, time = rows[["event", "time"]][:600].to_numpy(float).T
    outer = np.linspace(-4, 4, 161)
    s = log_rate + (0.5 * outer[:, None] + NODES[::3])[:, :, None]
    within = special.logsumexp(event * s - time * np.exp(s) + LOG_MASS[::3, None] + np.log(3), axis=1).sum(axis=1)
    assert found == pytest.approx(special.logsumexp(within + np.log(stats.norm.pdf(outer) * 0.05)), abs=0.02)


@pytest.mark.slow
def test_loo_finds_the_wards_and_keeps_partial_likelihoods_apart(table, tmp_path, lenient):
    rows = table("multicentre")

    def sampled(hazard, terms):
        return fz.Model(f"Surv(months, died) ~ trt + age + {terms}", rows, hazard, "lognormal").sample(**SHORT)

    gains = {}
    for hazard in ("weibull", "cox"):
        fits = {"centres": sampled(hazard, "(1 | centre)"), "wards": sampled(hazard, "(1 | centre/ward)")}
        fits["wards"].save(tmp_path / f"{hazard}.nc")
        found = fz.compare(fits | {"wards": fz.load(tmp_path / f"{hazard}.nc")})
        assert fits["wards"].idata.log_likelihood["events"].sizes["cluster"] == 40
        estimates = {
            terms: fz.Model(f"Surv(months, died) ~ trt + age + {terms}", rows, hazard, "lognormal").estimate(draws=2)
            for terms in ("(1 | centre)", "(1 | centre/ward)")
        }
        # With many events for each parameter, LOO and AIC estimate the same thing.
        gains[hazard] = -found.loc["centres", "elpd_diff"]
        assert gains[hazard] == pytest.approx(fz.compare(estimates).loc["(1 | centre)", "aic_diff"] / 2, abs=2.5)
    assert min(gains.values()) > 10
    with pytest.raises(ValueError, match="'cox' has a partial likelihood and 'weibull' a full one"):
        fz.compare({hazard: fz.load(tmp_path / f"{hazard}.nc") for hazard in ("cox", "weibull")})
    with pytest.raises(ValueError, match="Only one of"):
        fz.compare(fits | estimates)


def test_crossed_frailties_have_no_independent_clusters(lenient):
    fit = cells.model("exponential", "crossed", ROWS, "x").estimate(draws=2)
    posterior = fz.Fit(dataclasses.replace(fit._state, method="posterior"))
    with pytest.raises(ValueError, match="crossed frailties link the clusters"):
        posterior.dic()


def test_aic_from_parfms_likelihoods(eyes):
    fits = {law: fz.Model(f"{YEARS} + (1 | id)", eyes, "weibull", law).estimate(draws=2) for law in ("gamma", "stable")}
    table = fz.compare({"none": fz.Model(YEARS, eyes[::-1], "weibull").estimate(draws=2), **fits})
    assert list(table.index) == ["gamma", "stable", "none"]
    np.testing.assert_allclose(table["df"], [6, 6, 5])
    np.testing.assert_allclose(table["aic"], [2 * 438.4479 + 12, 2 * 440.3812 + 12, 2 * 447.9973 + 10], atol=0.002)
    np.testing.assert_allclose(table["aic_diff"], table["aic"] - table["aic"].iloc[0])


def test_aic_is_on_one_scale_for_every_estimator(lenient):
    """These hazards are all nearly constant here, and a frailty gains some twenty in log likelihood."""
    formula = "Surv(time, event) ~ x + (1 | centre)"
    fits = {
        "exponential": fz.Model(formula, ROWS, "exponential", "lognormal").estimate(draws=2),
        "spline": fz.SplineFrailty(formula, ROWS).estimate(draws=2),
        "anova": fz.AnovaFrailty(formula, ROWS).estimate(draws=2),
        "gap": fz.GapTimeFrailty(formula, ROWS.assign(id=ROWS.index), subject="id").estimate(
            draws=2, method="quadrature"
        ),
    }
    table = fz.compare(fits)
    assert np.ptp(table["log_likelihood"]) < 4 and table["df"].between(3, 7).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda eyes: fz.Model(YEARS, eyes, "weibull"), "partial likelihood and 'other' a full one"),
        (lambda eyes: fz.Model(YEARS, eyes, "cox", ties="breslow"), "rules for ties"),
        (lambda eyes: fz.Model(f"{YEARS} + strata(laser)", eyes, "cox"), "different strata"),
        (lambda eyes: fz.Model(YEARS, eyes[1:], "cox"), "differ in their rows"),
    ],
)
def test_aic_refuses_other_scales(eyes, other, message):
    with pytest.raises(ValueError, match=message):
        fz.compare({"cox": fz.Model(YEARS, eyes, "cox").estimate(draws=2), "other": other(eyes).estimate(draws=2)})


def test_a_huge_posteriors_rounded_likelihoods_give_the_same_loo(eyes, lenient, monkeypatch, tmp_path):
    model = fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes, hazard="weibull")
    whole = model.sample(**SHORT)
    monkeypatch.setattr(_posterior, "_MOST_DOUBLES", 0)
    model.sample(**SHORT).save(tmp_path / "fit.nc")
    rounded = fz.load(tmp_path / "fit.nc")
    assert rounded._state.log_likelihood.dtype == np.float32
    table = fz.compare({"whole": whole, "rounded": rounded})
    assert np.ptp(table.filter(regex="^elpd(_loo)?$").to_numpy()) < 1e-3
