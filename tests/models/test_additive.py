"""Reference values are from R 4.2: survival 3.5-3, coxme 2.2-22 and mgcv 1.8-41."""

import numpy as np
import pandas as pd
import pytest
from helpers import FULL, SHORT, split_in_time
from scipy.spatial.distance import cdist

import frailtyzoo as fz

EYES, CGD, CENTRES = (
    "Surv(futime, status) ~ adult * trt",
    "Surv(tstart, tstop, status) ~ treat + age",
    "Surv(months, died) ~ trt + age",
)


def estimate(formula, rows, criterion="ml", **options):
    return fz.AdditiveFrailty(formula, rows, **options).estimate(criterion=criterion, random_seed=1)


def test_cox_with_efrons_ties(eyes):
    fit = estimate(EYES, eyes)
    np.testing.assert_allclose(
        fit.summary()[["estimate", "sd"]].T,
        [[0.341262, -0.425026, -0.845925], [0.199239, 0.217714, 0.350886]],
        atol=1e-5,
    )
    assert fit.info["log_partial_likelihood"] == pytest.approx(-853.74218, abs=1e-5)


def test_cox_with_breslows_ties_and_curve(eyes):
    fit = estimate(EYES, eyes, ties="breslow")
    np.testing.assert_allclose(fit.summary()["estimate"], [0.340841, -0.424672, -0.845665], atol=1e-5)
    np.testing.assert_allclose(
        fit.predict({"adult": 0, "trt": 0}, [12, 36, 60])["estimate"], [0.80795, 0.59937, 0.48786], atol=1e-5
    )
    assert fit.info["log_partial_likelihood"] == pytest.approx(-853.83179, abs=1e-5)


def test_cox_with_strata_and_intervals(table):
    np.testing.assert_allclose(
        estimate(CGD + " + strata(hos.cat)", table("cgd")).summary()[["estimate", "sd"]].T,
        [[-1.114865, -0.027851], [0.263790, 0.014053]],
        atol=1e-5,
    )


def test_without_covariates_the_curve_has_nelson_aalens_error():
    fit = fz.AdditiveFrailty("Surv(t, e) ~ 1", {"t": np.arange(1.0, 21), "e": 1}).estimate(draws=20_000, random_seed=0)
    found, at_risk = fit.predict({"t": 0}, 8, "cumulative_hazard").iloc[0], np.arange(20.0, 12, -1)
    assert found["estimate"] == pytest.approx(np.sum(1 / at_risk)) and found["sd"] == pytest.approx(
        np.sqrt(np.sum(at_risk**-2)), rel=0.03
    )


# Data, formula, frailty; coefficients; their standard errors, where known; the range of each variance.
PEERS = [
    ("eyes", EYES + " + (1 | id)", "lognormal", [0.3992, -0.5004, -0.9670], [0.2457, 0.2254, 0.3616], [(0.832, 0.842)]),
    ("eyes", EYES + " + (1 | id)", "gamma", [0.3969, -0.5060, -0.9852], [0.2589, 0.2255, 0.3618], [0.927]),
    ("cgd", CGD + " + (1 | id)", "lognormal", [-1.0335, -0.0297], [], [(0.519, 0.565)]),
    ("cgd", CGD + " + (1 | id)", "gamma", [-1.0698, -0.0310], [0.3046], [0.726]),
    (
        "cgd",
        "Surv(tstop - tstart, status) ~ treat + age + (1 | id)",
        "lognormal",
        [-1.0954, -0.0309],
        [0.3293],
        [0.887],
    ),
    ("multicentre", CENTRES + " + (1 | centre)", "lognormal", [-0.3821, 0.0253], [0.0619], [0.297]),
    ("multicentre", CENTRES + " + (1 | centre/ward)", "lognormal", [-0.4152, 0.0268], [0.0638], [0.291, 0.171]),
    (
        "multicentre",
        CENTRES + " + (1 | centre) + (1 | surgeon)",
        "lognormal",
        [-0.3860, 0.0271],
        [0.0623],
        [0.316, 0.0735],
    ),
    ("multicentre", CENTRES + " + (1 + trt | centre)", "lognormal", [-0.4149, 0.0270], [0.0948], [0.245, 0.205, 0.107]),
]


@pytest.mark.parametrize(("name", "formula", "frailty", "coefficients", "errors", "variances"), PEERS)
def test_frailty_fits_agree_with_r(table, eyes, name, formula, frailty, coefficients, errors, variances):
    found = estimate(formula, eyes if name == "eyes" else table(name), frailty=frailty).summary()
    np.testing.assert_allclose(found["estimate"][: len(coefficients)], coefficients, atol=0.01)
    np.testing.assert_allclose(found["sd"][: len(errors)], errors, rtol=0.05)
    for value, peers in zip(found["estimate"][-len(variances) :], variances, strict=True):
        assert abs(value - np.clip(value, np.min(peers), np.max(peers))) < max(0.05 * np.min(peers), 0.01)


def test_a_variance_at_zero_ends_cleanly(table):
    with pytest.warns(fz.DataWarning) as caught:
        fit = estimate("Surv(time, status) ~ age + sex + (1 | inst)", table("lung"))
    found = fit.summary()
    assert "log_frailty_var[inst] is at zero" in str(caught[-1].message) and fit.info["frailty_test"]["p_value"] == 1
    np.testing.assert_allclose(found["estimate"], [0.01704, -0.51168, 0, 0], atol=1e-4)
    assert found.loc["log_frailty_var[inst]", "lower"] == 0 < found.loc["log_frailty_var[inst]", "upper"] < 0.5


def test_a_known_correlation_by_frame_or_by_object(table):
    rows, formula = table("multicentre"), CENTRES + " + (1 | centre)"
    places = rows.groupby("centre")[["east", "north"]].first()
    frame = pd.DataFrame(np.exp(-cdist(places, places) / 0.2), places.index, places.index)
    for given in (frame.iloc[::-1, np.random.default_rng(0).permutation(40)], fz.Spatial(["east", "north"], 0.2)):
        found = estimate(formula, rows, covariance={"centre": given}).summary()
        np.testing.assert_allclose(
            [*found["estimate"].iloc[[0, 1, 3]], found["sd"].iloc[0]], [-0.3871, 0.0250, 0.345, 0.0618], atol=1e-3
        )
    for bad, message in [
        (frame.iloc[1:], "lacks the clusters '1'"),
        (frame + np.triu(frame), "symmetric"),
        (2 * np.eye(40) - frame, "semi-definite"),
    ]:
        with pytest.raises(fz.DataError, match=message):
            estimate(formula, rows, covariance={"centre": bad})


def test_twins_in_a_kinship_matrix_are_a_shared_frailty(eyes, lenient):
    kinship = pd.DataFrame((eyes["id"].to_numpy()[:, None] == eyes["id"].to_numpy()) * 1.0)
    twins = estimate(EYES + " + (1 | row)", eyes.assign(row=eyes.index), covariance={"row": kinship})
    np.testing.assert_allclose(
        twins.summary()[["estimate", "sd"]],
        estimate(EYES + " + (1 | id)", eyes).summary()[["estimate", "sd"]],
        rtol=0.01,
    )


def simulated(effects, rng, size=25):
    cluster = np.repeat(np.arange(len(effects)), size)
    return pd.DataFrame(
        {
            "g": cluster,
            "x": cluster / 10,
            "half": cluster % 2,
            "t": rng.exponential(size=len(cluster)) / np.exp(effects[cluster]),
            "e": 1,
        }
    )


@pytest.mark.parametrize("method", ["estimate", "sample"])
@pytest.mark.parametrize("kind", ["ar1", "spatial", "groups"])
@pytest.mark.slow
def test_structures_recover_their_parameters(lenient, kind, method):
    rng, steps = np.random.default_rng(2), np.arange(120 if method == "estimate" else 40)
    covariance, spec, truth = {
        "ar1": (
            0.5 * (-0.6) ** np.abs(steps[:, None] - steps),
            fz.AR1(),
            {"log_frailty_var[g]": 0.5, "ar1_corr[g]": -0.6},
        ),
        "spatial": (
            0.5 * np.exp(-np.abs(steps[:, None] - steps) / 3),
            fz.Spatial(["x"]),
            {"log_frailty_var[g]": 0.5, "spatial_range[g]": 0.3},
        ),
        "groups": (
            np.diag(0.1 + 0.9 * (steps % 2)),
            fz.GroupVariances("half"),
            {"log_frailty_var[half[0]|g]": 0.1, "log_frailty_var[half[1]|g]": 1.0},
        ),
    }[kind]
    model = fz.AdditiveFrailty(
        "Surv(t, e) ~ (1 | g)", simulated(rng.multivariate_normal(0 * steps, covariance), rng), covariance={"g": spec}
    )
    # The ends of a 99.5% interval need some draws beyond them.
    chain = SHORT | {"chains": 1, "draws": 800}
    fit = model.estimate(random_seed=1) if method == "estimate" else model.sample(**chain)
    found = fit.summary(0.995).loc[list(truth)]
    assert ((found["lower"] < list(truth.values())) & (found["upper"] > list(truth.values()))).all() and len(
        fit.frailties()
    ) == len(steps)


def test_smooth_terms_agree_with_mgcv(table):
    fit = estimate("Surv(t, e) ~ s(x1) + s(x2) + w + (1 | g)", table("additive_sim"))
    for term, expected in {"s(x1)": [-0.44, -0.22, 0, -0.30, -0.65], "s(x2)": [-0.06, -0.06, 0, 0.04, -0.24]}.items():
        curve = fit.effect(term, [1, 3, 5, 7, 9])["estimate"]
        np.testing.assert_allclose(curve - curve[2], expected, atol=0.01)
        widths = [fit.effect(term, band=band)["sd"].mean() for band in ("frequentist", "bayesian", None)]
        assert widths == sorted(widths) and 1 < fit.info["edf"][term] < 6
    np.testing.assert_allclose(fit.summary().loc["w", ["estimate", "sd"]], [0.678, 0.108], atol=0.005)


def test_units_order_and_splitting_do_not_matter(table):
    rows, formula = (
        table("multicentre").assign(entry=0.0),
        "Surv(entry, months, died) ~ trt + s(age) + (1 + east | surgeon)",
    )
    other = split_in_time(rows.assign(months=rows["months"] * 30, age=rows["age"] * 365 - 9), "months", "died").sample(
        frac=1, random_state=0
    )
    first, second = estimate(formula, rows), estimate(formula, other)
    np.testing.assert_allclose(first.summary()[["estimate", "sd"]], second.summary()[["estimate", "sd"]], rtol=2e-3)
    new = {"trt": 1, "east": 0.5}
    np.testing.assert_allclose(
        first.predict(new | {"age": 60}, 10)["estimate"],
        second.predict(new | {"age": 60 * 365 - 9}, 300)["estimate"],
        rtol=1e-4,
    )


@pytest.mark.parametrize("frailty", ["lognormal", "gamma"])
def test_marginal_and_cluster_predictions(eyes, frailty):
    fit = estimate(EYES + " + (1 | id)", eyes, frailty=frailty)
    marginal = [fit.standardize([12, 36, 60], {"trt": arm})["estimate"] for arm in (0, 1)]
    np.testing.assert_allclose(marginal, [[0.783, 0.561, 0.414], [0.886, 0.746, 0.699]], atol=0.04)
    assert fit.residuals("martingale", "cluster").sum() == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize(
    ("name", "formula", "frailty"),
    [
        ("eyes", EYES + " + (1 | id)", "lognormal"),
        ("eyes", EYES + " + (1 | id)", "gamma"),
        ("additive_sim", "Surv(t, e) ~ s(x1) + s(x2) + w + (1 | g)", "lognormal"),
        ("multicentre", CENTRES + " + (1 | centre/ward)", "lognormal"),
    ],
)
@pytest.mark.slow
def test_the_posterior_agrees_with_the_estimate(table, eyes, lenient, name, formula, frailty):
    model = fz.AdditiveFrailty(formula, eyes if name == "eyes" else table(name), frailty=frailty)
    exact, posterior = model.estimate().summary(), model.sample(400, tune=300, chains=2, **FULL).summary()
    distances = ((exact["estimate"] - posterior["estimate"]) / posterior["sd"]).abs()
    assert (
        (distances[model._data.design.names] < 0.5).all()
        and (distances.dropna() < 1).all()
        and (posterior["r_hat"] < 1.05).all()
    )
