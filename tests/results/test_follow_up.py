"""Answers under delayed entry, strata, ties, split rows and recurrences."""

import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT

import frailtyzoo as fz
from frailtyzoo.priors import Fixed, Uniform

VARIANCE = 0.8


def cox(formula, data, **options):
    return fz.AdditiveFrailty(formula, data, **options).estimate(random_seed=1, draws=100)


def value(frame):
    return frame["estimate"].to_numpy()


def as_released(fit):
    """The fit as the first release saved it."""
    hazard = fit._state.hazard
    if len(hazard.jump_times()):
        edges = tuple(np.append(0.0, own[1:]) for own in hazard.baseline.edges)
        hazard = dataclasses.replace(hazard, baseline=dataclasses.replace(hazard.baseline, edges=edges, efron=False))
    return fz.Fit(dataclasses.replace(fit._state, hazard=hazard, follow_up=None, data=None))


def known(formula, rows, **options):
    """A constant hazard with a gamma frailty, and that hazard's rate."""
    priors = {"frailty_var": Fixed(VARIANCE), "hazard_level": Uniform(0, 1e-12)}
    model = fz.SplineFrailty(formula, rows, hazard="exponential", frailty="gamma", priors=priors, **options)
    fit = model.sample_prior(4, random_seed=0)
    return fit, fit.summary().loc["exponential_rate", "estimate"]


def laplace(met, events=0):
    return (1 + VARIANCE * np.asarray(met)) ** -(1 / VARIANCE + events)


@pytest.fixture(scope="module")
def old():
    rng = np.random.default_rng(3)
    a = rng.uniform(60, 80, 1500)
    wait = rng.exponential(12, 1500)
    return pd.DataFrame({"a": a, "b": a + wait.clip(max=10), "e": wait < 10, "x": rng.integers(2, size=1500)})


@pytest.fixture
def split(table):
    ids = table("veteran").reset_index(names="id")
    return pd.concat(
        ids[ids.time > c].assign(
            a=c, b=lambda d, c=c: d.time.clip(upper=c + 30), e=lambda d: d.status * (d.time == d.b)
        )
        for c in range(0, 1000, 30)
    )


def test_the_law_holds_at_entry(old):
    fit, rate = known("Surv(a, b, e) ~ (1 | g)", old.assign(g=np.arange(1500) // 2))
    new = {"x": [0, 0]}
    np.testing.assert_allclose(value(fit.predict(new, 75, entry=[65, 70])), laplace(rate * np.array([10, 5])))
    np.testing.assert_allclose(
        value(fit.predict(new, 75, entry=65, given=[68, 72])), laplace(rate * 10) / laplace(rate * np.array([3, 7]))
    )
    np.testing.assert_allclose(value(fit.predict(new, 75, "hazard", entry=65)), rate / (1 + VARIANCE * rate * 10))
    wait = (2**VARIANCE - 1) / VARIANCE / rate
    np.testing.assert_allclose(value(fit.median_survival(new, entry=[62, 65])), np.array([62, 65]) + wait, rtol=1e-5)
    area = (1 - (1 + VARIANCE * rate * 10) ** (1 - 1 / VARIANCE)) / (rate * (1 - VARIANCE))
    np.testing.assert_allclose(value(fit.restricted_mean(new, 75, entry=65)), area, rtol=1e-4)
    np.testing.assert_allclose(value(fit.standardize(75, entry=65, kind="restricted_mean")), area, rtol=1e-4)
    np.testing.assert_allclose(value(fit.expected_events(new, 75, entry=65)), rate * 10, rtol=1e-3)
    np.testing.assert_allclose(value(fit.predict_path({"start": [65, 70]}, 75)), laplace(rate * 10))
    np.testing.assert_allclose(fit.residuals("cox_snell"), -np.log(laplace(rate * (old["b"] - old["a"]))), rtol=1e-6)
    with pytest.raises(fz.DataError, match="must not be before entry"):
        fit.predict(new, 75, entry=70, given=65)
    with pytest.raises(fz.DataError, match="one for each of the 2 rows"):
        fit.predict(new, 75, given=[65, 66, 67])


def test_on_the_age_scale_curves_and_checks_follow_the_data(eyes):
    fit = cox("Surv(age, age + futime / 12, status) ~ (1 | id)", eyes, frailty="gamma")
    # Kaplan-Meier gives 0.53.
    assert value(fit.predict({"trt": 0}, 49, given=45)) == pytest.approx(0.53, abs=0.06)
    assert fit.residuals("cox_snell").sum() == pytest.approx(eyes["status"].sum(), rel=0.05)
    assert (fit.check(draws=100, random_seed=1)["p_value"] > 0.05).all()
    with pytest.warns(fz.DataWarning, match="pass entry="):
        as_released(fit).predict({"trt": 0}, 49, given=45)
    pd.testing.assert_frame_equal(*(own.predict({"trt": 0}, 49, entry=45) for own in (fit, as_released(fit))))


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("model", [fz.AdditiveFrailty, fz.AnovaFrailty])
def test_the_clock_starts_at_the_first_entry(old, model, released):
    fit = model("Surv(a, b, e) ~ x", old).estimate(random_seed=1, draws=100)
    fit = as_released(fit) if released else fit
    assert value(fit.median_survival({"x": 0})) == pytest.approx(60 + 12 * np.log(2), abs=1.5)
    assert value(fit.predict({"x": 0}, 61, "hazard")) == pytest.approx(1 / 12, rel=0.3)
    with pytest.warns(fz.DataWarning, match=r"nobody is at risk until (60|59\.[7-9])"):
        assert value(fit.predict({"x": 0}, 30)) == 1
    with pytest.warns(fz.DataWarning, match=r"nobody is at risk until (60|59\.[7-9])"):
        assert value(fit.predict({"x": 0}, 32, "cumulative_hazard", entry=30)) == pytest.approx(2 / 12, rel=0.4)


@pytest.mark.parametrize("options", [{"subject": "id"}, {}])
def test_a_population_counts_each_subject_once(split, table, options):
    whole = cox("Surv(time, status) ~ karno", table("veteran"))
    expected = value(whole.predict(table("veteran"), 100)).mean()
    fit = cox("Surv(a, b, e) ~ karno", split.assign(episode=split["a"] // 30), **options)
    assert expected == pytest.approx(0.392, abs=1e-3)
    assert value(fit.standardize(100)) == pytest.approx(expected)
    assert value(as_released(fit).standardize(100, population=split)) == pytest.approx(expected)


def test_residuals_under_ties_agree_with_r(table):
    coarse = table("veteran").assign(time=lambda rows: np.ceil(rows["time"] / 100))
    fit = cox("Surv(time, status) ~ karno", coarse)
    for own in (fit, as_released(fit)):
        found = own.residuals(data=coarse)
        np.testing.assert_allclose(found[:4], [0.6582897, -1.7475813, -0.9296588, -0.2053417], atol=1e-5)
        assert found.sum() == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(fit.residuals("deviance")[:3], [0.9115945, -1.2139690, -0.7379913], atol=1e-5)
    breslow = cox("Surv(time, status) ~ karno", coarse, ties="breslow").residuals()
    np.testing.assert_allclose(breslow[:3], [0.4664520, -1.2100421, -0.5596369], atol=1e-5)
    by_arm = cox("Surv(time, status) ~ karno + strata(trt)", coarse).residuals()
    np.testing.assert_allclose(by_arm.iloc[[0, 1, -2, -1]], [0.7108753, -1.9132824, -0.6262628, 0.1448865], atol=1e-5)
    mixed = cox("Surv(time, status) ~ karno + (1 | celltype)", coarse)
    assert mixed.residuals().sum() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("model", [fz.AdditiveFrailty, fz.AnovaFrailty, fz.BivariateFrailty])
def test_follow_up_ends_by_stratum(eyes, model):
    eyes.loc[(eyes["type"] == "adult") & (eyes["futime"] > 12), ["futime", "status"]] = [12, 0]
    fit = model("Surv(futime, status) ~ trt + strata(type)", eyes).estimate(random_seed=1, draws=100)
    for own in (fit,) if model is fz.AnovaFrailty else (fit, as_released(fit)):
        medians = value(own.median_survival({"trt": 0, "type": ["adult", "juvenile"]}))
        assert np.isinf(medians).tolist() == [True, False]
        own.predict({"trt": 0, "type": "juvenile"}, 30)
        with pytest.warns(fz.DataWarning, match="ends at 12 in the stratum 'adult'"):
            own.predict({"trt": 0, "type": "adult"}, 30)
    fit.plot_survival()


def test_compare_asks_for_the_same_outcomes_and_clusters(eyes, lenient):
    def fit(formula, rows):
        return fz.SplineFrailty(
            f"Surv(futime, status) ~ {formula}", rows, hazard="exponential", frailty="gamma"
        ).sample(**SHORT)

    plain = fit("trt + (1 | id)", eyes)
    gaps = eyes.query("status == 0 and futime < 60").drop_duplicates("id")
    gaps = gaps[gaps["id"].isin(eyes.query("status == 1")["id"])].index
    noisy = fit("trt + noise + (1 | id)", eyes.assign(noise=eyes["risk"].mask(eyes.index.isin(gaps))))
    regrouped = fit("trt + (1 | other)", eyes.assign(other=np.roll(eyes["id"], 1)))
    for other in (noisy, regrouped):
        for first in (plain, as_released(plain)):
            with pytest.raises(ValueError, match="differ in their clusters, rows"):
                fz.compare({"plain": first, "other": other})
    renamed = fit("trt + (1 | id)", eyes.assign(id=-eyes["id"]))
    # Were the clusters paired in the wrong order, the standard error would be near 50.
    assert fz.compare({"plain": plain, "renamed": renamed})["diff_se"].max() < 3


def test_the_median_is_the_step_at_which_the_curve_crosses():
    times = np.sort(np.random.default_rng(0).lognormal(8, 1, 5000))
    fit = cox("Surv(t, e) ~ 1", {"t": times, "e": 1})
    crossing = np.argmax(np.cumsum(1 / np.arange(5000, 0, -1)) >= np.log(2))
    found = fit.median_survival({"x": [0]})
    assert value(found) == times[crossing]
    assert found["lower"][0] < times[crossing - 30] and found["upper"][0] > times[crossing + 30]


@pytest.mark.parametrize("end", [500, 450])
def test_a_subjects_own_history_counts_once(table, end):
    cgd = table("cgd").assign(tstart=lambda rows: 2 * rows["tstart"], tstop=lambda rows: 2 * rows["tstop"])
    history = {"tstart": [0, 100, 300], "tstop": [100, 300, end], "status": [1, 1, 0], "id": 0}
    fit, rate = known("Surv(tstart, tstop, status) ~ (1 | id)", cgd)
    expected = laplace(rate * 600, 2) / laplace(rate * 500, 2)
    for own in (fit, as_released(fit)):
        assert value(own.predict({"id": [0]}, 600, given=500, history=history)) == pytest.approx(expected)

    fit, rate = known("Surv(tstart, tstop, status) ~ (1 | center)", cgd, subject="id")
    expected = laplace(rate * np.array([600, 600 + end]), 2) / laplace(rate * np.array([500, 500 + end]), 2)
    np.testing.assert_allclose(value(fit.predict({"id": [0, 1]}, 600, given=500, history=history)), expected)


def test_on_a_gap_clock_the_open_gap_counts_once(table):
    model = fz.GapTimeFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", table("cgd"), frailty="gamma")
    fit = model.estimate(method="quadrature", draws=20, random_seed=1)
    new = {"treat": "placebo"}
    history = new | {"tstart": [0, 100], "tstop": [100, 150], "status": [1, 0]}
    so_far, ahead, first = value(fit.predict(new, [50, 80, 100], "cumulative_hazard", "none"))
    shape = 1 / fit.summary().loc["frailty_var[id]", "estimate"]
    expected = ((shape + first + so_far) / (shape + first + ahead)) ** (shape + 1)
    assert value(fit.predict(new, 80, given=50, history=history)) == pytest.approx(expected)
    with pytest.warns(fz.DataWarning, match="pass given=50"):
        fit.predict(new, 200, given=150, history=history)


def test_the_default_plot_has_the_typical_offset(eyes):
    plain = cox("Surv(futime, status) ~ trt", eyes).plot_survival().lines[0].get_ydata()
    fit = cox("Surv(futime, status) ~ trt + offset(big)", eyes.assign(big=30.0))
    np.testing.assert_allclose(fit.plot_survival().lines[0].get_ydata(), plain)
    assert 0.1 < as_released(fit).plot_survival().lines[0].get_ydata()[-1] < 0.5


def test_every_method_names_the_nearest_keyword(eyes):
    fit = cox("Surv(futime, status) ~ trt", eyes)
    assert fz.Fit.__bases__ == (object,)
    for name, method in inspect.getmembers(fit, inspect.ismethod):
        if not name.startswith("_") and (keywords := list(inspect.signature(method).parameters)):
            assert method.__doc__
            with pytest.raises(TypeError, match=rf"Fit.{name}\(\) has no .* Did you mean '{keywords[-1]}'"):
                method(**{keywords[-1] + "s": 1})
