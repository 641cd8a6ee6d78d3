"""Intervals, rounded times, weights and cluster()."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_like, read_survival
from frailtyzoo.data._ties import heavy_ties_note
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._response import merge_ties

VISITS = "Surv(a, b, type='interval2') ~ 1"
LATE = "Surv(a, b, type='interval2', entry=e) ~ 1"


def read(formula, rows, **options):
    return read_survival(parse_formula(formula), rows, **options)


def outcomes(data):
    return np.column_stack([data.start, data.lower, data.stop, data.event]).tolist()


def test_every_kind_of_censoring():
    rows = {"a": [2, 2, None, 0, -np.inf, 3, 3], "b": [2, 5, 4, 4, 4, None, np.inf], "e": [1, 2, 1, 1, 0, 1, 0]}
    expected = [[1, 2, 2, 1], [2, 2, 5, 1], [1, 1, 4, 1], [1, 1, 4, 1], [0, 0, 4, 1], [1, 3, 3, 0], [0, 3, 3, 0]]
    data = read(LATE, rows)
    assert outcomes(data) == expected
    assert data.intervals.tolist() == [False, True, True, True, True, False, False]
    assert outcomes(read_like(data.design, rows, "data")) == expected
    assert outcomes(data.take(np.array([2, 0]))) == [expected[2], expected[0]]
    assert read(VISITS, rows).lower.tolist() == [2, 2, 0, 0, 0, 3, 3]


def test_cosmesis(table):
    data = read("Surv(lower, upper, type='interval2') ~ treatment", table("cosmesis"))
    assert len(data) == 94
    assert data.intervals.sum() == data.event.sum() == 56
    assert (data.lower == data.start).sum() == 5
    assert data.information.sum() == pytest.approx(2 * 56)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((5, 3, 0), r"bounds cross: b \(3.0\) is before a \(5.0\) in row 1"),
        ((None, None, 0), "neither bound.*row 1"),
        ((None, np.inf, 0), "neither bound.*row 1"),
        ((1, 4, 2), r"a \(1.0\) is before the entry e \(2.0\) in row 1"),
        ((1, None, 2), "a .* is before the entry.*row 1"),
        ((None, 1, 2), "b .* is before the entry.*row 1"),
        ((None, 2, 2), "no time at risk.*row 1"),
        ((-1, 2, 0), "a is negative in row 1"),
        ((np.inf, np.inf, 0), "a is infinite.*row 1"),
    ],
)
def test_impossible_bounds(row, message):
    with pytest.raises(fz.DataError, match=message):
        read(LATE, pd.DataFrame([(1, 2, 0), row], columns=["a", "b", "e"]))


def test_a_missing_entry_is_a_missing_value():
    with pytest.warns(fz.DataWarning, match=r"1 of 3 rows have missing values \(e: 1; row 2"):
        assert len(read(LATE, {"a": [1, 2, 3], "b": [2, None, 4], "e": [0, 0, None]})) == 2


def test_resolution_on_either_clock():
    rows = {"id": [1, 1, 1, 2], "a": [0, 3, 3.5, 0], "b": [3, 3.5, 9, 4], "d": [1, 1, 0, 1]}
    formula = "Surv(a, b, d, resolution=1) ~ cluster(id)"
    assert outcomes(read(formula, rows)) == [[0, 2, 3, 1], [3, 3, 3.5, 1], [3.5, 9, 9, 0], [0, 3, 4, 1]]
    assert outcomes(read(formula, rows, clock="gap")) == [[0, 2, 3, 1], [0, 0, 0.5, 1], [0, 5.5, 5.5, 0], [0, 3, 4, 1]]
    twelfths = read("Surv(t, d, resolution=1/12) ~ 1", {"t": np.arange(1, 30) / 12, "d": 1})
    np.testing.assert_array_equal(twelfths.lower, [0, *twelfths.stop[:-1]])
    with pytest.raises(fz.DataError, match=r"event at time 0 in row 0.*rounded down"):
        read("Surv(t, d, resolution=1) ~ 1", {"t": [0, 1], "d": [1, 1]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(a, b, type='interval') ~ 1", "Did you mean 'interval2'"),
        ("Surv(a, b, resolution=0) ~ 1", "positive number"),
        ("Surv(a, b, resolution=e) ~ 1", "must be a number"),
        ("Surv(e, a, b, entry=e) ~ 1", "both a start and entry="),
        ("Surv(a, b) ~ cluster(e) + cluster(f)", "two cluster"),
    ],
)
def test_response_errors(formula, message):
    with pytest.raises(fz.FormulaError, match=message):
        parse_formula(formula)


def test_a_third_column_beside_an_interval_is_no_entry():
    with pytest.raises(fz.FormulaError, match="entry="):
        fz.Model("Surv(e, a, b, type='interval2') ~ 1", {"e": [0, 0], "a": [1, 1], "b": [2, 3]})


@pytest.mark.parametrize(
    ("text", "intervals"),
    [
        ("Surv(a, b, type='interval2', entry=`c d`) ~ ns(x, 2) * strata(g) + cluster(id)", True),
        ("Surv(a, b, resolution=0.5) ~ cut(x, c(-Inf, 0, Inf), include.lowest=T)", True),
        ("Surv(a, b, entry=e) ~ x", False),
    ],
)
def test_these_formulas_can_be_spelt_again(text, intervals):
    first = parse_formula(text)
    again = parse_formula(first.spelt_with(list(first.terms)))
    assert {**vars(again), "text": ""} == {**vars(first), "text": ""}
    assert first.has_intervals == intervals


@pytest.mark.parametrize("response", ["Surv(tstart, tstop, status)", "Surv(tstart, tstop, status, resolution=7)"])
def test_whole_weights_equal_repeated_rows(table, response):
    rows = table("cgd").assign(w=lambda own: 1 + own.index % 4)
    formula = f"{response} ~ age + offset(height / 100)"
    weighted = read(formula, rows, weights="w")
    repeated = read(formula, rows.loc[rows.index.repeat(rows["w"])])
    assert weighted.weighted and not repeated.weighted
    np.testing.assert_allclose(weighted.information, np.bincount(repeated.frame.index, repeated.information))
    for name in ("crude_rate", "landmarks", "spells", "offset_centre", "event_count"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), err_msg=name)
    for method in ("linear", "higher", "nearest", "inverted_cdf"):
        shares = np.linspace(0, 1, 18)
        np.testing.assert_allclose(
            weighted.event_quantiles(shares, method), np.quantile(repeated.event_times, shares, method=method)
        )


def test_weights_and_clusters_follow_their_rows(eyes):
    rows = eyes.assign(w=eyes["risk"].mask(eyes.index == 1, 0).mask(eyes.index == 2))
    with pytest.warns(fz.DataWarning) as caught:
        data = read("Surv(futime, status) ~ trt + cluster(id)", rows, weights="w / 10")
    assert "(w: 1; row 2)" in str(caught[0].message)
    assert "zero are dropped: row 1" in str(caught[1].message)
    kept = eyes.drop([1, 2])
    for own in (data, read_like(data.design, rows.drop([1, 2]), "data"), data.take(np.arange(392))):
        np.testing.assert_allclose(own.weight * own.weight_unit, kept["risk"] / 10)
        np.testing.assert_array_equal(own.robust, pd.factorize(kept["id"], sort=True)[0])
    bare = read_like(data.design, eyes[["futime", "status", "trt"]], "history")
    assert bare.robust is None and not bare.weighted


@pytest.mark.parametrize(
    ("weights", "message"),
    [("bad", r"weight bad is negative in row 3 \(-1"), ("rsk", "Did you mean 'risk'"), ([1, 2], "name of a column")],
)
def test_bad_weights(eyes, weights, message):
    with pytest.raises(fz.DataError, match=message):
        read("Surv(futime, status) ~ trt", eyes.assign(bad=np.where(eyes.index == 3, -1, 1)), weights=weights)


@pytest.mark.parametrize(("rate", "unit"), [(0.35, 1), (0.35, 365.25), (0.05, 0.5)])
def test_heavy_ties_name_their_unit(rate, unit):
    wait = np.random.default_rng(0).exponential(1 / rate, 1000)
    rows = {"t": unit * np.ceil(wait).clip(max=15), "d": wait < 15}
    assert f"resolution={unit:g})" in heavy_ties_note(read("Surv(t, d) ~ 1", rows))
    assert heavy_ties_note(read(f"Surv(t, d, resolution={unit}) ~ 1", rows)) is None


@pytest.mark.parametrize("clock", ["calendar", "gap"])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("retinopathy", "Surv(futime, status) ~ 1"),
        ("veteran", "Surv(time, status) ~ 1"),
        ("lung", "Surv(time, status == 2) ~ 1"),
        ("cgd", "Surv(tstart, tstop, status) ~ (1 | id)"),
        ("bladder", "Surv(start, stop, status == 1) ~ (1 | id)"),
        ("mgus2", "Surv(futime, death) ~ 1"),
    ],
)
def test_the_examples_ties_are_light(table, lenient, name, formula, clock):
    assert heavy_ties_note(read(formula, table(name), clock=clock)) is None


@pytest.mark.parametrize(
    ("times", "distinct"),
    [
        # The counts that R's aeqSurv leaves.
        ([1, 1 + 1e-6, 1000, 2000], 3),
        ([1, 1 + 1e-4, 1000, 2000], 4),
        ([*range(1, 10), 1000, 1000 + 1e-5], 11),
        ([0, 1e-12, 1, 2], 3),
        # R leaves 1 and 2: it merges times for their unit, or for one outlier.
        ([1e-9, 2e-9, 3e-9], 3),
        ([1, 2, 3, 1e9], 4),
    ],
)
def test_near_ties(times, distinct):
    (merged,) = merge_ties(np.array(times, dtype=float))
    assert len(np.unique(merged)) == distinct
    assert (merged <= times).all()
