"""What a fit answers when events lie in intervals, clusters are survivors, or rows have weights."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from observation import BOUNDS, QUICK, at_visits, survivors
from scipy import integrate, optimize, stats

import frailtyzoo as fz
from frailtyzoo._command import main
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.describe._turnbull import turnbull
from frailtyzoo.priors import Fixed, Uniform

pytestmark = pytest.mark.usefixtures("lenient")
ENTERING = "Surv(lower, upper, type='interval2', entry=entry) ~ (1 | id)"
LAWS = {"gamma": stats.gamma(1 / 0.8, scale=0.8), "lognormal": stats.lognorm(np.sqrt(np.log(1.8)), scale=1.8**-0.5)}


def value(frame):
    return frame["estimate"].to_numpy()


def known(formula, rows, frailty="gamma", **options):
    """A constant hazard with a frailty of variance 0.8, and that hazard's rate."""
    priors = {"frailty_var": Fixed(0.8), "hazard_level": Uniform(0, 1e-12)}
    fit = fz.Model(formula, rows, "exponential", frailty, priors=priors, **options).sample_prior(4, random_seed=0)
    return fit, fit.summary().loc["exponential_rate", "estimate"]


def laplace(met):
    return (1 + 0.8 * np.asarray(met)) ** (-1 / 0.8)


@pytest.fixture(scope="module")
def entrants():
    rows = survivors(300, 1)
    lower = np.maximum(rows["time"] - 0.3 * rows["event"], rows["entry"])
    return rows.assign(lower=lower, upper=rows["time"].where(rows["event"] == 1))


def test_turnbulls_curve_of_cosmesis(table):
    fit = fz.Model(BOUNDS + "treatment", table("cosmesis"), "weibull").estimate(**QUICK)
    curves = fit.check_survival("treatment", times=[10, 20, 30], draws=40, random_seed=1)
    np.testing.assert_allclose(curves["kaplan_meier"], [0.832, 0.761, 0.668, 0.913, 0.442, 0.342], atol=5e-4)
    assert "Turnbull" in fit.plot_check(draws=2).get_ylabel()


def test_the_weighted_curve_is_survfits(eyes):
    fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt", eyes, weights="risk / 10").estimate(**QUICK)
    curves = fit.check_survival("trt", times=[12, 36, 60], draws=2)
    np.testing.assert_allclose(
        curves["kaplan_meier"], [0.770108, 0.548986, 0.403842, 0.882838, 0.739546, 0.695182], atol=1e-6
    )


@pytest.mark.parametrize("seed", range(5))
def test_turnbulls_curve_has_the_highest_likelihood(seed):
    """Against a general optimiser, on whole times with delayed entry and weights."""
    rng = np.random.default_rng(seed)
    start = rng.integers(3, size=80) * 1.0
    lower = start + rng.integers(5, size=80)
    event = ((rng.random(80) < 0.7) | (lower == start)) * 1.0
    stop = lower + event * rng.integers(1, 4, size=80)
    weight = rng.uniform(0.5, 2, 80)

    def loss(hazards):
        survival = np.exp(-np.append(0.0, np.cumsum(hazards)))
        at_start, at_lower, at_stop = (survival[times.astype(int)] for times in (start, lower, stop))
        return -weight @ np.log((at_lower - event * at_stop) / at_start)

    best = optimize.minimize(loss, np.full(9, 0.2), bounds=[(1e-9, 20)] * 9, tol=1e-13).x
    found = turnbull(start, lower, stop, event, weight, np.arange(1.0, 7))
    np.testing.assert_allclose(found, np.exp(-np.cumsum(best))[:6], atol=1e-3)


def test_turnbulls_curve_of_narrow_intervals_is_kaplan_meiers():
    start, stop, event, weight = survivors(200, 1)[["entry", "time", "event", "w"]].to_numpy().T
    lower = stop - 1e-6 * event * (np.arange(len(stop)) % 2)
    times = np.linspace(0.1, 3, 20)
    expected = ProductLimit(start, stop, event, weight).at(times)
    np.testing.assert_allclose(turnbull(start, lower, stop, event, weight, times), expected, atol=1e-6)


def test_under_truncation_the_law_holds_at_time_zero(entrants, tmp_path):
    fit, rate = known("Surv(entry, time, event) ~ (1 | id)", entrants, left_truncation=True)
    fit.save(tmp_path / "fit.nc")
    new = {"x": [0]}
    for own in (fit, fz.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(
            value(own.predict(new, 2)), laplace(2 * rate) / laplace(entrants["entry"].min() * rate)
        )
        for asked in ({"entry": 0.5}, {"given": 0.5}, {"entry": 0.2, "given": 0.5}):
            np.testing.assert_allclose(value(own.predict(new, 2, **asked)), laplace(2 * rate) / laplace(0.5 * rate))
    np.testing.assert_allclose(value(fit.predict(new, 2, "hazard", entry=0.5)), rate / (1 + 1.6 * rate))
    np.testing.assert_allclose(value(fit.predict_path({"start": [0.5, 1]}, 2)), laplace(2 * rate) / laplace(0.5 * rate))
    np.testing.assert_allclose(value(fit.expected_events(new, 2, entry=0.5)), 1.5 * rate / (1 + 0.4 * rate))
    met = np.log(laplace(rate * entrants["entry"]) / laplace(rate * entrants["time"]))
    np.testing.assert_allclose(fit.residuals("cox_snell"), met, rtol=1e-6)


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_a_history_of_intervals_updates_the_frailty(entrants, law, truncated):
    fit, rate = known(ENTERING, entrants, law, weights="w", left_truncation=truncated)
    # These take turns by chance, but are three subjects: an interval twice, an exact time, and a censored one.
    history = {"entry": [0.1, 1, 1.6], "lower": [0.4, 1.5, 2], "upper": [0.9, 1.5, None], "w": [2, 1, 1], "id": [0] * 3}
    survived = 2 * 0.4 + 1.5 + 2 + 0.5 if truncated else 2 * 0.3 + 0.5 + 0.4

    def chance(ahead, more=0):
        def likelihood(u):
            return u ** (1 + more) * np.exp(-u * rate * (survived + ahead)) * np.expm1(-0.5 * rate * u) ** 2

        return integrate.quad(lambda u: LAWS[law].pdf(u) * likelihood(u), 0, np.inf, epsabs=0)[0]

    asked = {"entry": 0.5, "history": pd.DataFrame(history)}
    np.testing.assert_allclose(
        value(fit.predict({"x": [0]}, [1, 2], **asked)), np.array([chance(0.5), chance(1.5)]) / chance(0), rtol=1e-5
    )
    np.testing.assert_allclose(
        value(fit.predict({"x": [0]}, 2, "hazard", **asked)), rate * chance(1.5, 1) / chance(1.5), rtol=1e-5
    )


def test_residuals_of_intervals(entrants):
    fit, rate = known(ENTERING, entrants)
    rows = entrants.query("event == 1").head(8)
    bounds = rate * (rows[["lower", "upper"]].to_numpy() - rows[["entry"]].to_numpy())
    for frailty, own in (("none", bounds), ("marginal", -np.log(laplace(bounds)))):
        expected = [stats.expon.expect(lb=low, ub=high, conditional=True) for low, high in own]
        np.testing.assert_allclose(fit.residuals("cox_snell", frailty)[rows.index], expected, rtol=1e-6)
    multipliers = np.append(1.0, np.geomspace(1e-2, 1e4, 20_000))[:, None]
    chances = np.exp(-multipliers * bounds[:, 0]) - np.exp(-multipliers * bounds[:, 1])
    deviance = 2 * np.log(chances.max(axis=0) / chances[0])
    np.testing.assert_allclose(fit.residuals("deviance", "none")[rows.index] ** 2, deviance, atol=1e-5)


def test_the_residual_plot_of_a_right_model_follows_the_line():
    fit = fz.Model(BOUNDS + "x + (1 | id)", at_visits(500, 2, 1), "weibull").estimate(**QUICK)
    residual, hazard = fit.plot_residuals().lines[0].get_data()
    np.testing.assert_allclose(hazard[residual < 1.5], residual[residual < 1.5], atol=0.2)


@pytest.mark.parametrize("truncated", [False, True])
def test_simulated_clusters_are_survivors_only_under_truncation(truncated):
    rows = pd.DataFrame({"id": np.arange(4000) // 2, "entry": 5.0, "time": 6.0, "event": np.arange(4000) % 2})
    fit, rate = known("Surv(entry, time, event) ~ (1 | id)", rows, left_truncation=truncated)
    before = 2 * 5 * rate * truncated
    found = fit.simulate(frailty="new", random_seed=1)["sim_event"].mean()
    assert found == pytest.approx(1 - laplace(before + rate) / laplace(before), abs=0.025)


def test_simulated_visits_keep_a_common_schedule():
    schedule = [0.2, 0.5, 1.1, 1.3, 2.5]
    fit = fz.Model(BOUNDS + "x + (1 | id)", at_visits(300, 2, 1, schedule), "weibull").estimate(**QUICK)
    bounds = fit.simulate(10, random_seed=1)[["sim_lower", "sim_upper"]].fillna(99).round(9)
    shares = bounds.value_counts(normalize=True).sort_index()
    assert list(shares.index) == list(itertools.pairwise([0, *schedule, 99]))
    np.testing.assert_allclose(1 - shares.cumsum()[:-1], value(fit.standardize(schedule)), atol=0.03)


def test_simulated_visits_are_as_far_apart_and_refit_to_the_same():
    rows = at_visits(400, 2, 1)
    fit = fz.Model(BOUNDS + "x + (1 | id)", rows, "weibull").estimate(**QUICK)
    new = fit.simulate(random_seed=1)
    assert (new["sim_upper"] - new["sim_lower"]).mean() == pytest.approx(
        (rows["upper"] - rows["lower"]).mean(), rel=0.1
    )
    again = fz.Model("Surv(sim_lower, sim_upper, type='interval2') ~ x + (1 | id)", new, "weibull").estimate(**QUICK)
    assert (abs(again.summary() - fit.summary())["estimate"] < 4 * fit.summary()["sd"]).all()


def test_simulated_times_are_rounded_as_the_data_were():
    """Whole years since an entry at any age."""
    rows = survivors(200, 1)
    rows["time"] = rows["entry"] + np.ceil(4 * (rows["time"] - rows["entry"])) / 4
    fit = fz.Model("Surv(entry, time, event, resolution=0.25) ~ x", rows, "weibull").estimate(**QUICK)
    new = fit.simulate(random_seed=1).query("sim_event == 1")
    units = 4 * (new["sim_stop"] - new["entry"])
    np.testing.assert_allclose(units, units.round(), atol=1e-6)
    np.testing.assert_allclose(new["sim_upper"] - new["sim_lower"], 0.25)


def test_simulation_repeats_a_row_by_its_count():
    rows = at_visits(50, 2, 1).reset_index(names="row")
    new = fz.Model(BOUNDS + "x", rows, "weibull", weights="w").estimate(**QUICK).simulate(random_seed=1)
    assert new["row"].value_counts(sort=False).tolist() == rows["w"].tolist() and (new["sim_weight"] == 1).all()
    assert new.groupby("row")["sim_stop"].nunique().max() > 1


def test_the_check_tells_a_wrong_model_from_the_right_one():
    rows = at_visits(200, 3, 1)
    right = fz.Model(BOUNDS + "x + (1 | id)", rows, "weibull").estimate(**QUICK)
    wrong = fz.Model(BOUNDS + "1", rows, "exponential").estimate(**QUICK)
    assert (right.check("x", draws=30, random_seed=1)["p_value"] > 0.05).all()
    assert (wrong.check("x", "id", draws=30, random_seed=1)["p_value"] < 0.05).all()


@pytest.mark.parametrize("counted", [False, True])
def test_the_bootstrap_resamples_what_is_independent(counted):
    """Nine copies of each row: as a weight they are nine subjects, and in one cluster() they are one."""
    rows = at_visits(60, 1, 1).assign(w=9)
    if counted:
        model = fz.Model(BOUNDS + "x", rows, "exponential", weights="w")
    else:
        model = fz.Model(BOUNDS + "x + cluster(id)", pd.concat([rows] * 9), "exponential")
    with ThreadPoolExecutor(1) as executor:
        resampled = model.estimate(bootstrap=60, executor=executor, random_seed=1, progressbar=False)
    assert resampled.summary().loc["x", "sd"] == pytest.approx(
        model.estimate(**QUICK).summary().loc["x", "sd"], rel=0.3
    )


def test_fits_of_other_intervals_or_weights_are_not_compared():
    rows = at_visits(40, 2, 1)
    fit = fz.Model(BOUNDS + "x", rows, "weibull").estimate(**QUICK)
    wider = rows.assign(lower=rows["lower"].where(rows["upper"].isna(), rows["lower"] / 2))
    for other in (fz.Model(BOUNDS + "x", wider, "weibull"), fz.Model(BOUNDS + "x", rows, "weibull", weights="w")):
        with pytest.raises(ValueError, match="intervals or weights"):
            fz.compare({"one": fit, "other": other.estimate(**QUICK)})


@pytest.mark.parametrize(("truncated", "text"), [(True, "conditioned on survival"), (False, "as they enter")])
def test_a_fit_says_which_clusters_have_the_law(entrants, truncated, text):
    fit = fz.Model(ENTERING, entrants, "weibull", left_truncation=truncated).estimate(**QUICK)
    assert text in repr(fit) and text in fit._repr_html_()
    assert "entry" not in repr(fz.Model(BOUNDS + "(1 | id)", entrants, "weibull").estimate(**QUICK))


@pytest.mark.slow
def test_the_command_takes_weights_and_truncation(entrants, tmp_path, capsys):
    entrants.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--hazard=weibull", "--frailty=gamma", "--method=estimate", "--weights=w", "--left-truncation", "--seed=1"]
    assert main(["fit", str(tmp_path / "rows.csv"), ENTERING, *flags, f"--out={tmp_path}"]) == 0
    fit = fz.Model(ENTERING, entrants, "weibull", weights="w", left_truncation=True).estimate(random_seed=1)
    loaded = fz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), rtol=1e-4)
    pd.testing.assert_series_equal(loaded.residuals(data=entrants), fit.residuals(), atol=1e-5)
    heading = (tmp_path / "report.html").read_text().split("<h2>")[0]
    assert all(
        "conditioned on survival" in text and "weighted by w" in text for text in (capsys.readouterr().out, heading)
    )
