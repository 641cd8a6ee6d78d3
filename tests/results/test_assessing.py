"""Tests of terms, influence, concordance and calibration: against slow twins, refits and known truths."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT, split_in_time, weibull_gamma

import frailtyzoo as fz

QUICK = {"draws": 50, "random_seed": 1, "progressbar": False}
CGD = "Surv(tstart, tstop, status) ~ treat + {} + (1 | id)"
VETERAN = "Surv(time, status) ~ karno + age"
FITS = {
    "cox": lambda rows: fz.AdditiveFrailty(CGD.format("s(age)"), rows).estimate(**QUICK),
    "weibull": lambda rows: fz.Model(CGD.format("age"), rows, "weibull").estimate(**QUICK),
    "stable": lambda rows: fz.Model(CGD.format("age"), rows, "weibull", "stable").estimate(**QUICK),
    "nested": lambda rows: fz.AdditiveFrailty(CGD.format("age").replace("id", "center/id"), rows).estimate(**QUICK),
    "anova": lambda rows: fz.AnovaFrailty(CGD.format("s(age)"), rows).estimate(**QUICK),
    "gap": lambda rows: fz.GapTimeFrailty(CGD.format("age"), rows).estimate(method="quadrature", **QUICK),
    "posterior": lambda rows: fz.Model(CGD.format("s(age, k=5)"), rows, "weibull").sample(**SHORT),
}


@functools.cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return FITS[name](fz.datasets.load("cgd"))


@pytest.mark.parametrize("name", [*list(FITS)[:-1], pytest.param("posterior", marks=pytest.mark.slow)])
def test_every_kind_of_fit_tells_the_same_story_before_and_after_saving(name, table, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    asked = {
        "test": (),
        "proportional_hazards_test": (),
        "influence": (),
        "concordance": (),
        "brier_score": (200,),
        "calibration": (200,),
        "residuals": ("dfbeta",),
    }
    found = {method: getattr(fit, method)(*arguments) for method, arguments in asked.items()}
    for method, arguments in asked.items():
        pd.testing.assert_frame_equal(getattr(loaded, method)(*arguments, data=table("cgd")), found[method])
    assert found["test"].loc["treat", "p_value"] < 0.01 < found["test"]["p_value"].iloc[-1]
    assert (found["proportional_hazards_test"]["p_value"] > 0.05).all()
    assert 0.6 < found["concordance"].loc["overall", "estimate"] < 0.7
    assert 0 < found["brier_score"]["skill"].item() < 0.15 and found["calibration"]["subjects"].sum() == 128
    # The clusters' influences are the terms of a sandwich.
    assert np.linalg.norm(fit.influence("id").iloc[:, 0]) == pytest.approx(fit.summary()["sd"].iloc[0], rel=0.25)
    with pytest.raises(fz.DataError, match="Pass the table as data="):
        loaded.concordance()


@pytest.mark.parametrize(
    ("hazard", "law", "groups"),
    [("cox", "lognormal", "id"), ("weibull", "gamma", "id"), ("cox", "lognormal", "center/id")],
)
def test_influence_foretells_a_refit_without_the_cluster(table, hazard, law, groups, lenient):
    def fit_to(rows):
        return fz.Model(CGD.format("age").replace("id", groups), rows, hazard, law).estimate(**QUICK)

    rows = table("cgd")
    fit = fit_to(rows)
    found = fit.influence("id")["treat[rIFN-g]"]
    for cluster in (found.idxmin(), found.idxmax()):
        fall = fit.summary().iloc[0, 0] - fit_to(rows[rows["id"] != cluster]).summary().iloc[0, 0]
        assert found[cluster] == pytest.approx(fall, rel=0.2)


@pytest.mark.parametrize("hazard", ["weibull", "exponential", "anova"])
def test_a_wrong_or_smooth_baseline_leaves_the_test_of_proportional_hazards_as_it_is(table, hazard):
    found = fz.Model(VETERAN + " + trt", table("veteran"), hazard).estimate(**QUICK).proportional_hazards_test()
    assert found["statistic"].round(3).tolist() == [12.003, 2.100, 0.284, 19.102]


def test_the_robust_test_is_not_fooled_by_copies_or_by_the_scale_of_weights(table):
    rows = table("veteran").assign(id=range(137), w=7.5)
    plain = fz.AdditiveFrailty(VETERAN, rows, ties="breslow").estimate(**QUICK)
    once = plain.proportional_hazards_test(robust=True)
    thrice = fz.AdditiveFrailty(VETERAN + " + cluster(id)", pd.concat([rows] * 3), ties="breslow").estimate(**QUICK)
    weighted = fz.AdditiveFrailty(VETERAN, rows, ties="breslow", weights="w").estimate(**QUICK)
    for fit in (thrice, weighted):
        pd.testing.assert_frame_equal(fit.proportional_hazards_test(robust=True), once)
        with pytest.warns(fz.DataWarning, match="robust=True"):
            pd.testing.assert_frame_equal(fit.proportional_hazards_test(), plain.proportional_hazards_test())
        assert fit.proportional_hazards_test(robust=False).loc["karno", "statistic"] > 30
    assert 6 < once.loc["karno", "statistic"] < 20


def test_whole_weights_are_repeated_rows(table):
    rows = table("veteran").assign(w=np.arange(137) % 3 + 1)
    weighted = fz.AdditiveFrailty(VETERAN, rows, ties="breslow", weights="w").estimate(**QUICK)
    repeated = fz.AdditiveFrailty(VETERAN, rows.loc[rows.index.repeat(rows["w"])], ties="breslow").estimate(**QUICK)
    for answer in (
        lambda fit: fit.proportional_hazards_test(),
        lambda fit: fit.proportional_hazards_test("rank", robust=True),
        lambda fit: fit.test(),
        lambda fit: fit.concordance(),
        lambda fit: fit.brier_score([30, 200]),
        lambda fit: fit.calibration(100),
        lambda fit: fit.numbers_at_risk("celltype"),
    ):
        pd.testing.assert_frame_equal(answer(weighted), answer(repeated), rtol=1e-5)


def test_each_process_has_its_own_test(table, lenient):
    rows = table("cgd")
    formula = "Surv(tstart, tstop, status) ~ treat + age + (1 | id)"
    fit = fz.BivariateFrailty(formula, rows, process="inherit").estimate(**QUICK)
    names = [f"{process}.{term}" for process in ("X-linked", "autosomal") for term in ("treat", "age")]
    assert list(fit.proportional_hazards_test().index) == [*names, "GLOBAL"]
    assert list(fit.test("age").index) == names[1::2] and "X-linked.overall" in fit.concordance().index
    scaled = fit.residuals("scaled_schoenfeld")["autosomal.age"]
    assert (scaled.isna() == (rows["inherit"][scaled.index.get_level_values("row")] == "X-linked").to_numpy()).all()
    with pytest.raises(ValueError, match="one kind of event"):
        fit.brier_score(100)


def every_pair(rows, risk, same):
    """The share ranked rightly, with each row's weight in `w`."""
    right = total = 0.0
    for (i, a), (j, b) in itertools.permutations(enumerate(rows.itertuples()), 2):
        outlasts = b.lower > a.upper or (b.lower == a.upper and b.upper != b.lower)
        if b.entry < a.upper and outlasts and a.site == b.site and same in (None, a.g == b.g):
            right += a.w * b.w * (np.sign(risk[i] - risk[j]) + 1) / 2
            total += a.w * b.w
    return right / total, total


@pytest.mark.parametrize("seed", range(3))
def test_concordance_is_a_count_of_all_pairs(seed, lenient):
    rng = np.random.default_rng(seed)
    entry = rng.integers(3, size=70)
    lower = entry + rng.integers(1, 7, 70)
    columns = {"x": rng.integers(9, size=70), "g": rng.integers(5, size=70), "site": rng.integers(2, size=70)}
    times = {"entry": entry, "lower": lower, "upper": lower + rng.choice([0, 0, 1, 2, np.inf], 70)}
    rows = pd.DataFrame(columns | times | {"w": rng.integers(1, 4, 70)})
    formula = "Surv(lower, upper, type='interval2', entry=entry) ~ x + strata(site) + (1 | g)"
    fit = fz.Model(formula, rows, "exponential", weights="w").estimate(**QUICK)
    risk = rows["x"].to_numpy() * fit.summary().loc["x", "estimate"]
    expected = [every_pair(rows, risk, same) for same in (None, True, False)]
    found = fit.concordance()
    assert list(found.index) == ["overall", "within[g]", "between[g]"]
    np.testing.assert_allclose(found[["estimate", "pairs"]], expected)


def test_new_clusters_are_calibrated_only_when_the_frailty_is_averaged_over():
    rng = np.random.default_rng(1)
    fit = fz.Model("Surv(time, event) ~ x + (1 | id)", weibull_gamma(1000, 2, rng), "weibull").estimate(**QUICK)
    new = weibull_gamma(4000, 1, rng).drop(columns="id")
    found = fit.calibration(1.2, new)
    truth = 1 - (1 + 0.8 * 1.2**1.5 * np.exp([0, 0.7])) ** -1.25
    assert (np.abs(found["estimate"] - truth) < 3 * found["sd"]).all()
    np.testing.assert_allclose(found["predicted"], truth, atol=0.03)
    score = fit.brier_score(1.2, new).iloc[0]
    assert abs(score["estimate"] - np.mean(truth * (1 - truth))) < 3 * score["sd"] < 0.015
    assert fit.brier_score(1.2, new, frailty="none")["estimate"].item() > score["estimate"] + 0.01
    assert list(fit.concordance(new).index) == ["overall"]
    points = fit.plot_calibration(1.2, new).lines[0].get_xydata()
    np.testing.assert_allclose(points, found[["predicted", "estimate"]])


def test_a_landmark_follows_those_then_at_risk(table):
    rows = table("veteran").query("status == 1").assign(id=lambda rows: rows.index)
    fit = fz.Model("Surv(entry, time, status) ~ karno", split_in_time(rows, "time", "status"), "weibull").estimate()
    alive = rows[rows["time"] > 30]
    risk = 1 - fit.predict(alive, 100, given=30)["estimate"].to_numpy()
    assert fit.brier_score(100, given=30)["estimate"].item() == pytest.approx(
        np.mean(((alive["time"] <= 100) - risk) ** 2)
    )
    with pytest.raises(fz.DataError, match="Pass given="):
        fit.brier_score(100, rows.assign(entry=rows["time"] / 7))


def test_intervals_are_scored_where_each_outcome_is_known_and_refused_elsewhere(table):
    rows = table("veteran").query("status == 1").assign(month=lambda rows: np.ceil(rows["time"] / 30))
    fit = fz.Model("Surv(month, status, resolution=1) ~ karno", rows, "weibull").estimate(**QUICK)
    risk = 1 - fit.predict(rows, 3)["estimate"].to_numpy()
    assert fit.brier_score(3)["estimate"].item() == pytest.approx(np.mean(((rows["month"] <= 3) - risk) ** 2))
    with pytest.raises(fz.DataError, match=r"intervals about the time 2\.5"):
        fit.calibration(2.5)
    for refused in (fit.proportional_hazards_test, fit.influence, lambda: fit.residuals("score")):
        with pytest.raises(fz.DataError, match=r"needs exact event times.*hazard='anova'"):
            refused()


def test_an_effect_that_changes_with_time_is_tested_as_a_term(table):
    fit = fz.AnovaFrailty("Surv(time, status) ~ time() * karno + time() * trt", table("veteran")).estimate(**QUICK)
    assert fit.test("karno : time()")["p_value"].item() < 0.05 < fit.test("time():trt")["p_value"].item()
    with pytest.raises(ValueError, match=r"Use test\('time\(\):karno'\)"):
        fit.proportional_hazards_test()
    with pytest.raises(ValueError, match="Pass horizon="):
        fit.concordance()
    assert 0.7 < fit.concordance(horizon=100)["estimate"].item() < 0.8


def test_smooth_terms_against_mgcv(table):
    """gam(time ~ s(karno, bs="cr") + ..., family=cox.ph, method="REML") in mgcv 1.8-41, whose knots are fewer."""
    formula = "Surv(time, status) ~ s(karno) + s(age) + s(diagtime)"
    found = fz.AdditiveFrailty(formula, table("veteran")).estimate(criterion="reml", **QUICK).test()
    np.testing.assert_allclose(found["statistic"], [41.763, 0.429, 0.019], rtol=0.05, atol=0.02)
    np.testing.assert_allclose(found["df"], [1.562, 1.887, 1.001], atol=0.15)
    np.testing.assert_allclose(found["p_value"], [0, 0.822, 0.893], atol=0.04)


def test_a_smooth_term_finds_what_a_line_misses_whatever_the_seed():
    rng = np.random.default_rng(2)
    x = rng.uniform(-2, 2, 400)
    rows = pd.DataFrame({"x": x, "time": rng.exponential(size=400) / np.exp(0.4 * x**2), "event": 1})
    model = fz.AdditiveFrailty("Surv(time, event) ~ s(x)", rows)
    found = model.estimate(**QUICK).test("x")
    assert found["p_value"].item() < 1e-8 and found["df"].item() > 2
    pd.testing.assert_frame_equal(model.estimate(draws=2, random_seed=2).test("s(x)"), found)
    assert fz.AdditiveFrailty("Surv(time, event) ~ x", rows).estimate(**QUICK).test()["p_value"].item() > 0.01


def test_p_values_are_offered_for_coefficients_only():
    fit = fitted("weibull")
    found = fit.summary(p_values=True)
    pd.testing.assert_frame_equal(found.drop(columns="p_value"), fit.summary())
    np.testing.assert_allclose(found["p_value"][:2], fit.test()["p_value"])
    assert found["p_value"][2:].isna().all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.test("traet"), "Did you mean 'treat'"),
        (lambda fit: fit.test("(1 | id)"), "frailty_test"),
        (lambda fit: fit.test([]), "no term to test"),
        (lambda fit: fit.proportional_hazards_test("KM"), "Did you mean 'km'"),
        (lambda fit: fit.proportional_hazards_test(lambda t: np.log(t - 4)), "not finite at the event time 4"),
        (lambda fit: fit.plot_proportional_hazards("agee"), "Did you mean 'age'"),
        (lambda fit: fit.residuals("score", "none"), "Leave out frailty"),
        (lambda fit: fit.influence("centre"), "center"),
        (lambda fit: fit.brier_score(5000), "beyond these rows' follow-up"),
        (lambda fit: fit.brier_score(0), "must be later"),
        (lambda fit: fit.calibration([50, 100]), "one time"),
        (lambda fit: fit.calibration(100, groups=0), "whole number"),
        (lambda fit: fit.concordance(fz.datasets.load("cgd").assign(status=0)), "No pair"),
        (lambda fit: fit.influence(data=fz.datasets.load("cgd").eval("id = id + 1000")), "has not seen"),
        (lambda fit: fit.proportional_hazards_test(data=fz.datasets.load("cgd").assign(age=9)), "nothing of age"),
    ],
)
def test_bad_questions_get_the_remedy(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted("weibull"))


def test_a_prior_is_no_fit(table):
    prior = fz.Model(VETERAN, table("veteran"), "weibull").sample_prior(5, random_seed=1)
    for refused in (prior.test, prior.concordance, prior.proportional_hazards_test, lambda: prior.brier_score(9)):
        with pytest.raises(ValueError, match="this is the prior"):
            refused()
    with pytest.raises(ValueError, match="has no p-values"):
        prior.summary(p_values=True)


def test_competing_risks_are_assessed_cause_by_cause(tmp_path):
    rows = fz.datasets.simulate_competing(random_seed=1)
    fit = fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="weibull").estimate(**QUICK)
    alone = fz.Model("Surv(time, cause == 1) ~ x", rows, "weibull").estimate(**QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    for ask in (
        lambda own, **data: own.proportional_hazards_test("log", **data).iloc[0],
        lambda own, **data: own.test(**data).iloc[0],
        lambda own, **data: own.influence("g", **data).iloc[:, 0],
    ):
        np.testing.assert_allclose(ask(loaded, data=rows), ask(alone), rtol=2e-3, atol=1e-5)
    np.testing.assert_allclose(fit.concordance().loc["1.overall"], alone.concordance().iloc[0])
    np.testing.assert_allclose(fit.residuals("score").loc["1", "1.x"], alone.residuals("score")["x"], atol=1e-3)
    assert "| 1: x" in fit.table()
    assert fit.brier_score(1)["event"].unique().tolist() == ["1", "2"]


def test_a_power_of_the_frailty_enters_the_offset(lenient):
    """At the maximum of the marginal likelihood, the score with the offset log E[U^α] is about zero."""
    rows = fz.datasets.simulate_joint(power=2, random_seed=1)
    model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", rows, terminal="death", hazard="weibull")
    fit = model.estimate(random_seed=1)
    scores = fit.residuals("score")
    assert (np.abs(scores.sum()) < 0.3 * np.linalg.norm(scores, axis=0)).all()
    with pytest.raises(ValueError, match="refit without them"):
        fit.influence()
