"""The input contract, line by line. All classes read their data through one door."""

import numpy as np
import pandas as pd
import polars
import pytest
from helpers import SHORT

import frailtyzoo as fz
from frailtyzoo._backend import _resources

FORMULA = "Surv(futime, status) ~ type * trt + (1 | id)"
CLASSES = [fz.SplineFrailty, fz.AdditiveFrailty, fz.AnovaFrailty, fz.GapTimeFrailty, fz.BivariateFrailty]


def estimates(rows, formula=FORMULA):
    return fz.AdditiveFrailty(formula, rows).estimate(draws=2).summary()["estimate"].to_numpy()


SAME_FIT = {
    "booleans": lambda rows: rows.assign(status=rows["status"] == 1),
    "yes and no": lambda rows: rows.assign(status=rows["status"].map({1: " Yes", 0: "NO"})),
    "true and false": lambda rows: rows.assign(status=rows["status"].map({1: "TRUE", 0: "false"})),
    "dead and alive": lambda rows: rows.assign(status=pd.Categorical(rows["status"].map({1: "Dead", 0: "alive"}))),
    "event and censored": lambda rows: rows.assign(status=rows["status"].map({1: "event", 0: "Censored"})),
    "timedeltas": lambda rows: rows.assign(futime=pd.to_timedelta(rows["futime"], unit="D")),
    "text labels": lambda rows: rows.assign(id="patient " + rows["id"].astype(str)),
    "float labels": lambda rows: rows.assign(id=rows["id"] / 4),
    "huge labels": lambda rows: rows.assign(id=rows["id"] + 2**60),
    "unused levels": lambda rows: rows.assign(
        type=pd.Categorical(rows["type"], ["none", "adult", "juvenile"]), id=pd.Categorical(rows["id"], range(3000))
    ),
    "shuffled": lambda rows: rows.sample(frac=1, random_state=0),
    "repeated index": lambda rows: rows.set_axis(["a"] * len(rows)),
    "cluster as index": lambda rows: rows.set_index(["id", "eye"]),
    "nullable": lambda rows: rows.convert_dtypes(),
    "arrow": lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
    "polars": polars.from_pandas,
    "dict": lambda rows: rows.to_dict("list"),
    "records": lambda rows: rows.to_dict("records"),
    "near ties": lambda rows: rows.assign(futime=rows["futime"] * (1 + 1e-12 * (rows.index % 7))),
}


@pytest.mark.parametrize("form", SAME_FIT)
def test_the_same_fit(eyes, form):
    np.testing.assert_allclose(estimates(SAME_FIT[form](eyes)), estimates(eyes), rtol=1e-5)


def test_a_difference_of_dates_counts_days(eyes):
    rows = eyes.assign(entry=pd.Timestamp("2020-02-01"), days=(eyes["futime"] * 30).round())
    rows["exit"] = rows["entry"] + pd.to_timedelta(rows["days"], unit="D")
    fits = [
        fz.AdditiveFrailty(f"Surv({time}, status) ~ trt", rows).estimate(draws=2) for time in ("exit - entry", "days")
    ]
    assert fits[0].predict({"trt": 0}, 365)["estimate"].equals(fits[1].predict({"trt": 0}, 365)["estimate"])


def test_one_and_two_are_read_as_r_reads_them(eyes):
    with pytest.warns(fz.DataWarning, match="2 is the event.*status == 1"):
        np.testing.assert_array_equal(estimates(eyes.assign(status=eyes["status"] + 1)), estimates(eyes))


def changed(rows, row, **values):
    rows = rows.astype(
        {name: float if not isinstance(value, str) else object for name, value in values.items() if name != "type"}
    )
    for name, value in values.items():
        rows.loc[row, name] = value
    return rows


def test_missing_values_are_counted_by_column(eyes):
    rows = changed(changed(eyes, [3, 9], trt=np.nan), [20], id=np.nan)
    with pytest.warns(fz.DataWarning, match=r"3 of 394 rows.*id: 1.*trt: 2") as caught:
        np.testing.assert_allclose(estimates(rows), estimates(eyes.drop([3, 9, 20])))
    assert len(caught) == 1
    with pytest.raises(fz.DataError, match="rows 3, 9, 20"):
        fz.SplineFrailty(FORMULA, rows, missing="raise")


def test_a_censored_row_of_zero_length_is_dropped(eyes):
    with pytest.warns(fz.DataWarning, match="no time at risk.*row 0"):
        np.testing.assert_allclose(estimates(changed(eyes, 0, futime=0)), estimates(eyes.drop(0)))


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: changed(rows, 5, status=2), r"codes '0', '1', '2'.*status == 2"),
        (lambda rows: changed(rows, 5, futime=-1), r"futime is negative in row 5 \(-1"),
        (lambda rows: changed(rows, 5, futime=np.inf), "futime is infinite.*row 5"),
        (lambda rows: changed(rows, 5, futime="soon"), "futime must hold numbers.*'soon' in row 5"),
        (lambda rows: changed(rows, 5, trt=np.inf), "trt is not a finite number in row 5"),
        (lambda rows: rows.assign(status=0), "no events"),
        (lambda rows: rows.assign(id=1), "one cluster only"),
        (lambda rows: rows.rename(columns={"futime": "FuTimes"}), "no column 'futime'. Did you mean 'FuTimes'"),
        (lambda rows: rows.iloc[:0], "no rows"),
        (lambda rows: "eyes.csv", "read_table"),
    ],
)
def test_errors_name_the_cause(eyes, cls, change, message):
    with pytest.raises(fz.DataError, match=message):
        cls(FORMULA, change(eyes))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"tstop": 219}, "event with tstart = tstop.*row 1"),
        ({"tstop": 100}, "tstop is before tstart in row 1"),
        ({"tstart": 200}, "overlap in time: rows 0, 1"),
    ],
)
def test_impossible_intervals(table, values, message):
    with pytest.raises(fz.DataError, match=message):
        fz.GapTimeFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", changed(table("cgd"), 1, **values))


@pytest.mark.parametrize("hazard", ["weibull", "lognormal"])
def test_an_event_at_zero_needs_a_finite_hazard(eyes, hazard):
    with pytest.raises(fz.DataError, match=r"event at time 0 in row 3.*half a unit"):
        fz.SplineFrailty(FORMULA, changed(eyes, 3, futime=0, status=1), hazard=hazard)


AWKWARD = {
    "event at zero": lambda rows: changed(rows, 3, futime=0, status=1),
    "no censoring": lambda rows: rows.assign(status=1),
    "few events": lambda rows: rows.assign(status=(rows.index % 61 == 3) * 1),
    "heavy ties": lambda rows: rows.assign(futime=np.ceil(rows["futime"] / 25)),
    "one time": lambda rows: rows.assign(futime=5.0),
    "a huge censored time": lambda rows: changed(rows, 0, futime=1e7),
    "a huge event time": lambda rows: changed(rows, 0, futime=1e7, status=1),
}


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize("form", AWKWARD)
def test_awkward_data_are_fitted(eyes, lenient, cls, form):
    # Three distinct times cannot tell a frailty from a rising hazard, so the models would differ on that.
    formula, rows = "Surv(futime, status) ~ trt" + " + (1 | id)" * (form != "heavy ties"), AWKWARD[form](eyes)
    if cls is fz.SplineFrailty:
        fit = cls(formula, rows, frailty="gamma").sample(**SHORT | {"chains": 1})
    else:
        fit = cls(formula, rows).estimate(
            draws=100, random_seed=1, **{"method": "quadrature"} if cls is fz.GapTimeFrailty else {}
        )
    cox = fz.AdditiveFrailty(formula, rows).estimate(draws=2).summary().loc["trt"]
    own = fit.summary().loc["trt"]
    assert abs(own["estimate"] - cox["estimate"]) < 1.5 * cox["sd"]
    if form == "one time" and cls is not fz.AdditiveFrailty:
        # Read as exact, the times leave only the ratio of the arms' events.
        assert own["estimate"] == pytest.approx(np.log(54 / 101), abs=0.04)
    assert own["sd"] == pytest.approx(cox["sd"], rel=0.3)

    # Each arm's curve is within three of Greenwood's errors of Kaplan-Meier's. No smooth curve can be
    # at a jump as large as those of three distinct times.
    at = rows["futime"].median()
    for arm in (0, 1) if rows["futime"].nunique() > 3 else ():
        eyes_of_arm = rows[rows["trt"] == arm]
        deaths = eyes_of_arm.query("status == 1 and futime <= @at")["futime"].value_counts()
        at_risk = np.array([(eyes_of_arm["futime"] >= time).sum() for time in deaths.index])
        expected = np.prod(1 - deaths / at_risk)
        error = max(expected * np.sqrt(np.sum(deaths / at_risk / (at_risk - deaths))), 1 / len(eyes_of_arm))
        assert fit.predict({"trt": arm}, at)["estimate"][0] == pytest.approx(expected, abs=3 * error)


@pytest.mark.parametrize("cls", [fz.AdditiveFrailty, fz.AnovaFrailty])
def test_constant_and_collinear_covariates_are_dropped(eyes, cls):
    with pytest.warns(fz.DataWarning) as caught:
        model = cls("Surv(futime, status) ~ trt + one + untreated", eyes.assign(one=1, untreated=1 - eyes["trt"]))
    assert [str(w.message).split(",")[0] for w in caught] == [
        "one is constant",
        "untreated is collinear with the terms before it",
    ]
    pd.testing.assert_frame_equal(
        model.estimate().summary(), cls("Surv(futime, status) ~ trt", eyes).estimate().summary()
    )


def test_separation_is_named(eyes):
    with pytest.warns(fz.DataWarning, match="Perfect separation by 'safe'"):
        fit = fz.AdditiveFrailty(
            "Surv(futime, status) ~ trt + safe", eyes.assign(safe=(eyes["status"] == 0) & (eyes.index % 3 == 0))
        ).estimate()
    assert fit.summary().loc["safe", "sd"] > 100 and "separation" in repr(fit)


def test_clusters_of_one_row(eyes):
    with pytest.warns(fz.DataWarning, match="has one row. The data cannot tell"):
        fz.SplineFrailty(FORMULA, eyes.assign(id=eyes.index))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: fz.SplineFrailty(FORMULA, rows, hazzard="weibull"), "Did you mean 'hazard'"),
        (lambda rows: fz.SplineFrailty(FORMULA, rows, hazard="penalised"), "Did you mean 'penalized'"),
        (
            lambda rows: fz.SplineFrailty(FORMULA, rows, priors={"frailty_variance": fz.priors.Gamma(1, 1)}),
            "Did you mean 'frailty_var",
        ),
        (lambda rows: fz.SplineFrailty(FORMULA, rows, priors={"frailty_var": fz.priors.Normal()}), "cannot be Normal"),
        (lambda rows: fz.SplineFrailty(FORMULA, rows).sample(chain=2), "Did you mean 'chains'"),
        (lambda rows: fz.SplineFrailty(FORMULA, rows).sample(draws=0), "draws=0"),
        (lambda rows: fz.AdditiveFrailty(FORMULA, rows).estimate(random_seed="a"), "random_seed"),
        (
            lambda rows: (
                fz.AdditiveFrailty(FORMULA, rows).estimate().predict({"trt": 1, "type": "adult"}, 1, "hazzard")
            ),
            "Did you mean 'hazard'",
        ),
        (lambda rows: fz.datasets.load("retinopaty"), "Did you mean 'retinopathy'"),
    ],
)
def test_unknown_names_get_the_nearest(eyes, call, message):
    with pytest.raises(ValueError, match=message):
        call(eyes)


def test_predicting_what_the_fit_has_not_seen(eyes):
    fit, new = fz.AdditiveFrailty(FORMULA, eyes).estimate(random_seed=1), {"trt": 1, "type": "adult"}
    pd.testing.assert_frame_equal(fit.predict(new | {"id": -1}, 30, frailty="cluster"), fit.predict(new, 30))
    with pytest.raises(fz.DataError, match=r"'adlut'.*not seen. Did you mean 'adult'"):
        fit.predict(new | {"type": "adlut"}, 30)
    with pytest.warns(fz.DataWarning, match="beyond follow-up"):
        cumulative = fit.predict(new, [74.97, 100, 200], "cumulative_hazard", "none")["estimate"]
    np.testing.assert_allclose(
        np.diff(cumulative) / [25.03, 100], fit.predict(new, 74.97, "hazard", "none")["estimate"][0]
    )


def test_a_fit_too_large_for_memory_is_refused(eyes, monkeypatch):
    monkeypatch.setattr(_resources, "available_memory", lambda: 2**30)
    with pytest.raises(fz.DataError, match=r"GiB of memory.*fewer draws"):
        fz.SplineFrailty(FORMULA, eyes).sample(10**6)


def test_convergence_warnings_are_kept_and_shown(eyes):
    with pytest.warns(fz.ConvergenceWarning, match="Try"):
        fit = fz.SplineFrailty(FORMULA, eyes, frailty="gamma").sample(**SHORT | {"draws": 20, "tune": 20})
    assert fit.warnings and all(message in repr(fit) for message in fit.warnings) and "Warning" in fit._repr_html_()


@pytest.mark.parametrize("cls", CLASSES)
def test_the_users_frame_is_neither_changed_nor_followed(eyes, cls):
    before = eyes.copy()
    model = cls(FORMULA, eyes)
    pd.testing.assert_frame_equal(eyes, before)
    eyes.loc[:, ["futime", "trt"]] = 1
    assert model._data.stop.max() == 74.97 and model._data.rows.x[:, 1].mean() == 0.5 == model._data.frame["trt"].mean()


def test_columns_of_unequal_length_are_named():
    with pytest.raises(fz.DataError, match="t has 3, e has 2"):
        fz.AdditiveFrailty("Surv(t, e) ~ 1", {"t": [1, 2, 3], "e": [1, 0]})


def test_times_may_come_in_any_collection(eyes):
    fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt", eyes).estimate(draws=2)
    for times in ({30, 10}, iter([10, 30]), range(10, 31, 20), pd.to_timedelta([10, 30], unit="D")):
        pd.testing.assert_frame_equal(fit.predict({"trt": 1}, times), fit.predict({"trt": 1}, [10.0, 30.0]))
