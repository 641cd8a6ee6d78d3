"""An estimate checks its normal approximation, and what the data cannot tell spoils nothing that they can."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyzoo as fz
from frailtyzoo.results._fit import Fit


def estimate(formula, rows, hazard="penalized", **options):
    return fz.Model(formula, rows, hazard, **options).estimate(random_seed=1)


def band(answer):
    return answer[["estimate", "lower", "upper"]].to_numpy()[0]


@pytest.fixture
def rare(table):
    rows = table("veteran")
    return rows.assign(g=np.where((rows["status"] == 0) & (rows["time"] < 110), "rare", "common"))


@pytest.mark.parametrize("hazard", ["cox", "weibull", "penalized"])
def test_tidy_data_pass(eyes, hazard):
    assert estimate("Surv(futime, status) ~ trt + (1 | id)", eyes, hazard).info["self_check"] == "passed"


def test_an_indefinite_information_leaves_the_draws_about_the_estimate(lenient):
    rng = np.random.default_rng(4)
    g, x = np.arange(80) // 4, rng.normal(size=80)
    time = rng.exponential(size=80) / np.exp(1.5 * rng.normal(size=20)[g] + 0.5 * x)
    end = rng.uniform(0.3, 2.5, 80)
    rows = {"t": np.minimum(time, end), "e": time < end, "x": x, "g": g}
    middle, low, high = band(estimate("Surv(t, e) ~ x + (1 | g)", rows).predict({"x": 0}, 1))
    truth = stats.norm.expect(lambda z: np.exp(-np.exp(1.5 * z)), lb=-8, ub=8)
    # The survival of 20 clusters has a standard error of about 0.08.
    assert low < middle < truth < high and 0.24 < high - low < 0.4


@pytest.mark.parametrize("hazard", ["weibull", "lognormal", "gompertz"])
def test_one_visit_gives_the_binomial_interval(hazard, lenient):
    alive = np.random.default_rng(0).exponential(2, 400) > 1
    rows = {"lo": alive * 1, "hi": np.where(alive, np.inf, 1)}
    fit = estimate("Surv(lo, hi, type='interval2') ~ 1", rows, hazard)
    exact = stats.beta(alive.sum() + 0.5, 400.5 - alive.sum()).interval(0.95)
    np.testing.assert_allclose(band(fit.predict({}, 1)), [alive.mean(), *exact], atol=0.012)
    assert fit.info["self_check"] == "repaired" and "short run of the sampler" in repr(fit)
    # The shape is unknown, so an earlier time is too.
    assert np.ptp(band(fit.predict({}, 0.3))[1:]) > 0.15


@pytest.mark.parametrize("hazard", ["cox", "weibull", "penalized", "anova"])
def test_a_level_without_events_leaves_the_others_their_band(rare, hazard, lenient):
    new = {"g": "common", "karno": 60}
    fit = estimate("Surv(time, status) ~ g + karno", rare, hazard)
    without = estimate("Surv(time, status) ~ karno", rare.query("g == 'common'"), hazard)
    np.testing.assert_allclose(band(fit.predict(new, 90)), band(without.predict(new, 90)), atol=0.025)
    if hazard == "cox":
        # R's survfit.
        np.testing.assert_allclose(band(fit.predict(new, 90))[1:], [0.361, 0.543], atol=0.015)
    low, high = band(fit.predict(new | {"g": "rare"}, 90))[1:]
    assert 0.2 < low < 0.95 < high <= 1


@pytest.mark.parametrize("hazard", ["cox", "weibull", "penalized"])
def test_a_stratum_without_events_leaves_a_population_its_band(table, hazard, lenient):
    rows = table("veteran").assign(e=lambda rows: rows["status"] * (rows["trt"] == 1))
    middle, low, high = band(estimate("Surv(time, e) ~ karno + strata(trt)", rows, hazard).standardize(90))
    # Half of the subjects survive for certain, and the others' survival is known to about ± 0.11.
    assert 0.65 < low < middle < high < 0.83 and 0.07 < high - low < 0.14


@pytest.mark.parametrize("hazard", ["cox", "weibull"])
def test_one_event_of_a_cause_leaves_the_others_their_band(table, hazard, lenient):
    rows = table("mgus2")
    cause = rows["death"].map({0: "censored", 1: "death"}).mask(rows["pstat"] == 1, "progression")

    def deaths(cause):
        model = fz.CompetingRisks("Surv(ptime, cause) ~ age + sex", rows.assign(cause=cause), hazard=hazard)
        risks = model.estimate(random_seed=1).predict({"age": 70, "sex": "F"}, 60, "cumulative_incidence")
        return band(risks.query("event == 'death'"))

    np.testing.assert_allclose(
        deaths(cause.mask(rows.index == (cause == "death").idxmax(), "accident")), deaths(cause), atol=0.008
    )


@pytest.mark.parametrize("hazard", ["cox", "weibull"])
def test_proportional_hazards_are_tested_beside_a_separated_level(rare, hazard):
    with pytest.warns(fz.DataWarning, match="Perfect separation"):
        fit = estimate("Surv(time, status) ~ g + karno", rare, hazard)
    with pytest.warns(fz.DataWarning, match=r"leaves out 'g\[rare\]'"):
        tests = fit.proportional_hazards_test("identity")
    without = estimate("Surv(time, status) ~ karno", rare.query("g == 'common'"), hazard)
    expected = without.proportional_hazards_test("identity")
    pd.testing.assert_frame_equal(tests.loc[["karno", "GLOBAL"]], expected, rtol=1e-5)
    assert tests.loc["g", "df"] == 0


def test_a_band_from_the_start_allows_for_a_stretch_with_nobody_at_risk():
    """The hazard rises as √t, which a trend from later times cannot foresee."""
    covered = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        time, entry = 3 * rng.weibull(1.5, 3000), 3 * np.sqrt(rng.random(3000))
        entry[0] = 0
        rows = pd.DataFrame({"entry": entry, "time": time}).query("time > entry")
        fit = fz.Model("Surv(entry, pmin(time, 6), time < 6) ~ 1", rows).estimate(draws=200, random_seed=1)
        _, low, high = band(fit.predict({}, 2))
        covered += low < np.exp(-((2 / 3) ** 1.5)) < high
    assert covered >= 10


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda draws: draws + 3, "leave out their own estimate"), (lambda draws: draws * np.nan, "NaN")],
)
def test_a_senseless_interval_is_never_silent(eyes, spoil, message):
    fit = estimate("Surv(futime, status) ~ trt", eyes, "weibull")
    parameters = fit._state.parameters | {"coef": spoil(fit._state.parameters["coef"])}
    spoilt = Fit(dataclasses.replace(fit._state, parameters=parameters))
    with pytest.warns(fz.ConvergenceWarning, match=message):
        spoilt.predict({"trt": 1}, 36, "hazard")


def test_a_repaired_fit_keeps_its_intervals_when_saved(rare, tmp_path, lenient):
    fit = estimate("Surv(time, status) ~ g + karno + cluster(celltype)", rare, "cox")
    fit.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(p_values=True), fit.summary(p_values=True))
    new = {"g": ["common", "rare"], "karno": 60}
    pd.testing.assert_frame_equal(loaded.predict(new, 90), fit.predict(new, 90))


def test_a_short_run_does_not_stick_in_the_tail_of_a_ridge(lenient):
    alive = np.random.default_rng(0).exponential(2, 400) > 1
    model = fz.Model(
        "Surv(lo, hi, type='interval2') ~ 1", {"lo": alive * 1, "hi": np.where(alive, np.inf, 1)}, "weibull"
    )
    binomial = np.sqrt(alive.var() / 400)
    for seed in range(6):
        assert model.estimate(random_seed=seed).predict({}, 1)["sd"].item() == pytest.approx(binomial, rel=0.15)


def test_what_no_row_tells_is_named(table, lenient):
    rows = table("veteran").assign(e=lambda rows: rows["status"] * (rows["trt"] == 1))
    assert "no events in the stratum '2'" in repr(estimate("Surv(time, e) ~ karno + strata(trt)", rows, "cox"))
    time = np.random.default_rng(0).uniform(0.1, 1, 100)
    start = np.repeat([0, 3], 50)
    fit = estimate("Surv(start, stop, e) ~ 1", {"start": start, "stop": start + time, "e": time < 0.9}, "weibull")
    assert f"Nobody is at risk from {time[:50].max():g} to 3" in repr(fit)
