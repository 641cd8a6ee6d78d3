"""Fits to intervals, rounded times, survivors and weighted rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import SHORT, weibull_gamma
from observation import BOUNDS, QUICK, at_visits, repeated, survivors, true_survival
from scipy import special, stats

import frailtyzoo as fz

pytestmark = pytest.mark.usefixtures("lenient")
EXACT = "Surv(time, event) ~ "


def shown(fit):
    return fit.summary()[["estimate", "sd"]]


def test_cosmesis_as_survreg(table):
    rows = table("cosmesis")
    fit = fz.Model(BOUNDS + "treatment", rows, "weibull").estimate(**QUICK)
    np.testing.assert_allclose(shown(fit)["estimate"][:2], [0.9164, 1.6146], atol=1e-4)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(-143.321, abs=1e-3)


def test_weighted_intervals_have_sandwich_errors(table):
    """survreg's estimate and information, with scores by differences of the rows' log likelihoods in R."""
    rows = table("cosmesis").assign(w=1 + np.arange(1, 95) % 3 / 2)
    fit = fz.Model(BOUNDS + "treatment", rows, "weibull", weights="w").estimate(**QUICK)
    np.testing.assert_allclose(shown(fit).iloc[0], [0.92773239, 0.31331466], atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "weights", "estimates", "errors"),
    [
        (" + cluster(id)", None, [0.3412622, -0.4250256, -0.8459255], [0.1957622, 0.1850039, 0.3036378]),
        (" + cluster(id)", "risk / 10", [0.3528885, -0.4105807, -0.9265145], [0.1957855, 0.1860392, 0.3080590]),
        # Fractions switch the sandwich on, and counts do not.
        ("", "risk / 10", [0.3528885, -0.4105807, -0.9265145], [0.1958497, 0.2210090, 0.3507494]),
        ("", "risk", [0.3528885, -0.4105807, -0.9265145], [0.0630971, 0.0687366, 0.1125686]),
    ],
)
def test_weights_and_clusters_as_coxph(eyes, formula, weights, estimates, errors):
    fit = fz.AdditiveFrailty("Surv(futime, status) ~ adult * trt" + formula, eyes, weights=weights).estimate(**QUICK)
    np.testing.assert_allclose(shown(fit).T, [estimates, errors], atol=1e-7)
    assert ("sandwich" in repr(fit)) == (weights != "risk")


def test_recurrences_have_coxphs_sandwich(table):
    fit = fz.AdditiveFrailty("Surv(tstart, tstop, status) ~ treat + age + cluster(id)", table("cgd")).estimate(**QUICK)
    np.testing.assert_allclose(shown(fit), [[-1.120082, 0.309931], [-0.030549, 0.014447]], atol=5e-7)


LAWS = {
    "gamma": lambda v: stats.gamma(1 / v, scale=v),
    "lognormal": lambda v: stats.lognorm(np.sqrt(np.log1p(v)), scale=(1 + v) ** -0.5),
    "inverse_gaussian": lambda v: stats.invgauss(v, scale=1 / v),
}


def summed_over_the_frailty(rows, values, law, truncated):
    """The Weibull log likelihood, from the rows' probabilities at each of many frailties."""
    slope, variance, shape, scale = values
    log_u, step = np.linspace(-45, 6, 1500, retstep=True)
    u = np.exp(log_u)[:, None]
    log_mass = LAWS[law](variance).logpdf(u) + np.log(u * step)
    entry, lower, upper, weight, x = (rows[name].to_numpy() for name in ("entry", "lower", "upper", "w", "x"))

    def met(time):
        return u * np.exp(slope * x) * (time / scale) ** shape

    def by_cluster(log_chances):
        sums = (weight * log_chances) @ pd.get_dummies(rows["id"]).to_numpy(float)
        return special.logsumexp(log_mass + sums, axis=0).sum()

    with np.errstate(divide="ignore"):
        ending = np.where(lower == upper, met(upper) * shape / upper, -np.expm1(met(lower) - met(upper)))
    alive = np.log(np.nan_to_num(ending, nan=1.0)) - met(lower)
    return by_cluster(alive) - by_cluster(-met(entry)) if truncated else by_cluster(alive + met(entry))


@pytest.mark.parametrize(
    ("law", "clusters", "size", "truncated"),
    [("gamma", 40, 3, True), ("lognormal", 40, 3, False), ("inverse_gaussian", 40, 3, True), ("gamma", 4, 200, False)],
)
def test_every_kind_of_row_in_one_table(law, clusters, size, truncated):
    rows = at_visits(clusters, size, 2)
    timed = (rows.index % 5 == 0) & rows["upper"].notna()
    rows.loc[timed, "lower"] = rows.loc[timed, "upper"] = rows["time"]
    rows["entry"] = np.where((rows.index % 2 == 0) & (rows["lower"] > 0.2), 0.2, 0.0)
    formula = "Surv(lower, upper, type='interval2', entry=entry) ~ x + (1 | id)"
    fit = fz.Model(formula, rows, "weibull", law, weights="w", left_truncation=truncated).estimate(**QUICK)
    best, errors = shown(fit).loc[["x", "frailty_var[id]", "weibull_shape", "weibull_scale"]].to_numpy(copy=True).T
    # The summary's scale is that of the mean row.
    best[3] = fit.predict({"x": 0}, 1, "cumulative_hazard", "none")["estimate"].item() ** (-1 / best[2])
    top = summed_over_the_frailty(rows, best, law, truncated)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(top, abs=1e-4)
    for step in np.diag(0.02 * errors):
        assert max(summed_over_the_frailty(rows, best + sign * step, law, truncated) for sign in (1, -1)) < top


@pytest.mark.parametrize(
    ("hazard", "frailty", "terms"),
    [
        ("weibull", "gamma", "(1 | id)"),
        ("penalized", "lognormal", "(1 | id)"),
        ("loglogistic", "inverse_gaussian", "(1 | id)"),
        ("anova", "gamma", "(1 | id)"),
        ("weibull", "lognormal", "(1 | ward/id)"),
        pytest.param("gompertz", "penalized", "(1 | id)", marks=pytest.mark.slow),
    ],
)
def test_intervals_that_shrink_to_points_give_the_exact_fit(hazard, frailty, terms):
    rows = weibull_gamma(60, 3, np.random.default_rng(1))
    rows = rows.assign(
        lower=rows["time"] - 1e-6 * rows["event"], upper=rows["time"].where(rows["event"] == 1), ward=rows["id"] // 5
    )
    exact, shrunk = (fz.Model(f"{y}x + {terms}", rows, hazard, frailty).estimate(**QUICK) for y in (EXACT, BOUNDS))
    pd.testing.assert_frame_equal(shown(shrunk), shown(exact), rtol=2e-3, atol=1e-4)
    pd.testing.assert_frame_equal(
        *(fit.predict({"x": [0, 1]}, [0.3, 1]).iloc[:, :3] for fit in (shrunk, exact)), atol=1e-4
    )
    for kind in ("martingale", "deviance", "cox_snell"):
        np.testing.assert_allclose(shrunk.residuals(kind), exact.residuals(kind), atol=2e-3)
    widths = rows["event"].sum() * np.log(1e-6)
    likelihoods = [fit.info["log_marginal_likelihood"] for fit in (shrunk, exact)]
    assert likelihoods[0] - widths == pytest.approx(likelihoods[1], abs=0.01)


@pytest.mark.parametrize("model", [fz.SplineFrailty, fz.AnovaFrailty])
def test_whole_years_recover_the_curve(model):
    rows = weibull_gamma(400, 2, np.random.default_rng(1), censoring=1e9)
    years = np.ceil(2 * rows["time"])
    rows = rows.assign(years=years.clip(upper=5), event=years <= 5)
    truth = true_survival([0.5, 1, 1.5, 2])
    fit = model("Surv(years, event, resolution=1) ~ x + (1 | id)", rows, frailty="gamma").estimate(**QUICK)
    curve = fit.predict({"x": 0}, [1, 2, 3, 4])
    assert (abs(curve["estimate"] - truth) < 3 * curve["sd"]).all() and (curve["sd"] < 0.03).all()
    with pytest.warns(fz.DataWarning, match="resolution=1"):
        as_exact = model("Surv(years, event) ~ x + (1 | id)", rows, frailty="gamma")
    assert as_exact.estimate(**QUICK).predict({"x": 0}, 1)["estimate"].item() > truth[0] + 0.1


@pytest.mark.parametrize("hazard", ["weibull", "penalized"])
def test_current_status(hazard):
    rng = np.random.default_rng(1)
    rows = weibull_gamma(400, 3, rng, censoring=1e9).assign(visit=rng.uniform(0.1, 2, 1200))
    found = rows["time"] < rows["visit"]
    rows = rows.assign(lower=rows["visit"].mask(found), upper=rows["visit"].where(found))
    fit = fz.Model(BOUNDS + "x + (1 | id)", rows, hazard).estimate(**QUICK)
    estimates = pd.concat([shown(fit)[:2], fit.predict({"x": 0}, [0.5, 1.5])[["estimate", "sd"]]])
    assert (abs(estimates["estimate"] - [0.7, 0.8, *true_survival([0.5, 1.5])]) < 3 * estimates["sd"]).all()
    # Simulated subjects keep their one visit.
    new = fit.simulate(random_seed=1)
    np.testing.assert_allclose(new["sim_stop"], new["visit"])
    assert (new["sim_lower"][new["sim_event"] == 1] == 0).all()


@pytest.mark.parametrize("hazard", ["weibull", "penalized", "anova", "cox"])
def test_truncation_gives_the_populations_curve(hazard):
    model = fz.Model("Surv(entry, time, event) ~ x + (1 | id)", survivors(1200, 1), hazard, left_truncation=True)
    fit = model.estimate(**QUICK)
    later = fit.predict({"x": 1}, 1.5, entry=0.7)
    estimates = pd.concat([shown(fit)[:2], fit.predict({"x": 0}, [0.5, 1.5]), later])
    truth = [0.7, 0.8, *true_survival([0.5, 1.5]), true_survival(1.5, 1) / true_survival(0.7, 1)]
    assert (abs(estimates["estimate"] - truth) < 3 * estimates["sd"]).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BOUNDS + "x + (1 | id)", {"hazard": "penalized"}),
        (BOUNDS + "x + (1 | ward/id)", {"hazard": "weibull", "frailty": "lognormal"}),
        (BOUNDS + "time() * x + (1 | id)", {"hazard": "anova"}),
        ("Surv(entry, time, event) ~ x + (1 | id)", {"hazard": "weibull", "left_truncation": True}),
        ("Surv(entry, time, event) ~ x + (1 | id)", {"hazard": "cox", "ties": "breslow"}),
    ],
)
def test_whole_weights_equal_repeated_rows(formula, options):
    rows = at_visits(50, 3, 1) if formula.startswith(BOUNDS) else survivors(150, 1)
    weighted = fz.Model(formula, rows, weights="w", **options).estimate(**QUICK)
    plain = fz.Model(formula, repeated(rows), **options).estimate(**QUICK)
    pd.testing.assert_frame_equal(shown(weighted), shown(plain), rtol=1e-3, atol=1e-5)
    for ask in (
        lambda fit: fit.standardize([0.5, 1])["estimate"],
        lambda fit: fit.contrast(1, {"x": 1}, {"x": 0})["estimate"],
        lambda fit: fit.frailties()["estimate"],
        lambda fit: fit.check_survival("x", draws=2, random_seed=1)["kaplan_meier"],
        lambda fit: fit.check(draws=2, random_seed=1)["observed"][1:],
    ):
        np.testing.assert_allclose(ask(weighted), ask(plain), atol=1e-4)
    np.testing.assert_allclose(
        weighted.standardize(1, population=rows)["estimate"], plain.standardize(1)["estimate"], atol=1e-4
    )
    np.testing.assert_allclose(weighted.residuals().repeat(rows["w"]), plain.residuals(), atol=1e-4)
    assert fz.compare({"weighted": weighted, "plain": plain})["aic_diff"].max() < 0.01


def test_the_bivariate_model_says_what_takes_weights(eyes):
    for option in ({"weights": "risk"}, {"left_truncation": True}):
        with pytest.raises(ValueError, match="with Model"):
            fz.BivariateFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes, **option)


@pytest.mark.slow
def test_a_users_own_law_takes_intervals():
    rows = at_visits(50, 3, 1)
    law = fz.Law(lambda variance: pm.Gamma.dist(1 / variance, 1 / variance))
    own, named = (fz.Model(BOUNDS + "x + (1 | id)", rows, "weibull", one).estimate(**QUICK) for one in (law, "gamma"))
    pd.testing.assert_frame_equal(shown(own), shown(named), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("truncated", [False, True])
def test_the_posterior_agrees_with_the_estimate(truncated):
    rows = survivors(500, 1) if truncated else at_visits(200, 2, 1)
    response = "Surv(entry, time, event) ~ " if truncated else BOUNDS
    model = fz.Model(response + "x + (1 | id)", rows, "weibull", left_truncation=truncated)
    estimate = model.estimate(random_seed=1)
    posterior = model.sample(**SHORT)
    expected, found = shown(estimate), shown(posterior)
    assert (abs(found["estimate"] - expected["estimate"]) < 0.5 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.3)
    assert posterior.dic() == pytest.approx(estimate.info["aic"], abs=3)
    means = posterior.idata["frailties"]["frailty"].mean(("chain", "draw"))
    assert np.median(abs(means / estimate.frailties()["estimate"].to_numpy() - 1)) < 0.07


@pytest.mark.slow
def test_loo_leaves_out_one_of_the_subjects_that_a_row_counts():
    rows = at_visits(40, 2, 1)
    fits = [
        fz.Model(BOUNDS + "x", rows, "weibull", weights="w").sample(**SHORT),
        fz.Model(BOUNDS + "x", repeated(rows), "weibull").sample(**SHORT),
    ]
    pd.testing.assert_frame_equal(*(fz.compare({"it": fit}) for fit in fits), atol=0.5)
    sandwiched = fz.Model(BOUNDS + "x + cluster(id)", rows, "weibull", weights="w / 2").sample(**SHORT)
    assert all(any(text in note for note in sandwiched.warnings) for text in ("no sandwich", "weights as counts"))
