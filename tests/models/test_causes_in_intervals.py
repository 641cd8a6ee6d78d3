"""Competing events found at visits, against the likelihood integrated on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT
from scipy import optimize, special

import frailtyzoo as fz

FORMULA = "Surv(lower, upper, cause, type='interval2') ~ x"
QUICK = {"draws": 20, "random_seed": 1}


def visits(variance):
    """The causes' Weibull shapes are 0.9 and 2, and visits are half a median apart."""
    rng = np.random.default_rng(0)
    g, x = np.arange(400) // 4, np.arange(400) % 2
    u = rng.gamma(1 / variance, variance, 100)[g] if variance else 1.0
    times = (rng.exponential(size=(2, 400)) / (0.4 * u * np.exp(np.outer([0.5, -0.5], x)))) ** (
        1 / np.array([[0.9], [2]])
    )
    lower = np.floor(times.min(axis=0).clip(max=2) * 2) / 2
    seen = lower < 2
    upper = np.where(seen, lower + 0.5, np.nan)
    return pd.DataFrame({"g": g, "x": x, "lower": lower, "upper": upper, "cause": seen * (1 + times.argmin(axis=0))})


def minus_log_likelihood(theta, rows, frailty):
    """Each kind of row's ∫ h_k S over 200 pieces of its interval, at 41 values of a gamma frailty."""
    kinds, kind = np.unique(rows[["x", "lower", "cause"]].to_numpy(), axis=0, return_inverse=True)
    log_u = np.linspace(-7, 3, 41) if frailty else np.zeros(1)
    log_mass = special.log_softmax(np.exp(-theta[-1]) * (log_u - np.exp(log_u)))
    edges = kinds[:, 1, None] + 0.5 * np.linspace(0, 1, 201)
    cumulative = np.array([np.exp(a + b * kinds[:, :1]) * edges ** np.exp(c) for a, b, c in theta[:6].reshape(2, 3)])
    survival = np.exp(-np.exp(log_u)[:, None, None] * cumulative.sum(axis=0))
    rises = np.diff(cumulative)
    shares = rises[kinds[:, 2].astype(int) - 1, np.arange(len(kinds))] / rises.sum(axis=0)
    chances = np.where(kinds[:, 2] > 0, np.sum(-np.diff(survival) * shares, axis=2), survival[:, :, 0])
    by_cluster = np.log(chances + 1e-300)[:, kind.ravel()].reshape(len(log_u), -1, 4).sum(axis=2)
    return -special.logsumexp(log_mass[:, None] + by_cluster, axis=0).sum()


@pytest.mark.parametrize("variance", [0.0, 0.7])
def test_the_fit_is_the_brute_force_maximum(variance):
    rows = visits(variance)
    fit = fz.CompetingRisks(FORMULA + " + (1 | g)" * bool(variance), rows, hazard="weibull").estimate(**QUICK)
    best = optimize.minimize(minus_log_likelihood, np.zeros(6 + bool(variance)), (rows, bool(variance)), tol=1e-3)
    expected = {
        "1.x": best.x[1],
        "2.x": best.x[4],
        "1.weibull_shape": np.exp(best.x[2]),
        "2.weibull_shape": np.exp(best.x[5]),
    }
    expected |= {"frailty_var[g]": np.exp(best.x[-1])} if variance else {}
    summary = fit.summary().loc[list(expected)]
    assert (np.abs(summary["estimate"] - list(expected.values())) < 0.1 * summary["sd"]).all()
    check = fit.check_incidence(times=[1, 2])
    assert check["estimate"].to_numpy() == pytest.approx(check["observed"].to_numpy(), abs=0.03)
    simulated = fit.simulate(random_seed=1).query("sim_event == 1")
    assert (simulated["sim_upper"] - simulated["sim_lower"]).median() == 0.5


def test_rounded_times_are_the_same_intervals_and_resamples_keep_them(lenient):
    rows = visits(0.0).assign(time=lambda rows: rows["upper"].fillna(rows["lower"]))
    rounded = fz.CompetingRisks("Surv(time, cause, resolution=0.5) ~ x", rows, hazard="weibull").estimate(**QUICK)
    resampled = fz.CompetingRisks(FORMULA, rows, hazard="weibull").estimate(
        bootstrap=4, random_seed=1, progressbar=False
    )
    assert rounded.summary()["estimate"].to_numpy() == pytest.approx(resampled.summary()["estimate"].to_numpy())
    assert resampled.info["bootstrap_failures"] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda rows: fz.CompetingRisks(FORMULA, rows.fillna(3)), "cause and upper disagree"),
        (lambda rows: fz.CompetingRisks(FORMULA + " + (1 | g)", rows, power=0.5), "one shared frailty"),
        (lambda rows: fz.CompetingRisks(FORMULA.replace(" cause,", ""), rows), "lower, upper, cause"),
        (lambda rows: fz.Model(FORMULA, rows), "use CompetingRisks"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build(visits(0.0))


@pytest.mark.slow
def test_the_posterior_is_near_the_estimate(lenient):
    model = fz.CompetingRisks(FORMULA + " + (1 | g)", visits(0.7), hazard="weibull")
    drawn, exact = (fit.summary() for fit in (model.sample(**SHORT), model.estimate(random_seed=1)))
    assert (np.abs(drawn["estimate"] - exact["estimate"]) < 0.6 * exact["sd"]).all()
