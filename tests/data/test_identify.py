"""Columns that the data cannot identify, and separation."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.formula._formula import parse_formula


@pytest.fixture
def split(table):
    trial = table("veteran")
    pieces = (
        trial[trial["time"] > cut].assign(a=cut, b=lambda own: own["time"].clip(upper=own["a"] + 30))
        for cut in range(0, 1000, 30)
    )
    return pd.concat(pieces).assign(
        e=lambda own: own["status"] * (own["b"] == own["time"]), late=lambda own: own["a"] >= 90
    )


def test_cox_drops_a_function_of_time_and_a_weibull_keeps_it(split):
    with pytest.warns(fz.DataWarning, match="late is the same for everybody at risk") as caught:
        fit = fz.AdditiveFrailty("Surv(a, b, e) ~ karno * late", split).estimate(draws=2)
    assert len(caught) == 1
    np.testing.assert_allclose(fit.summary()["estimate"], [-0.04891549, 0.04956189], rtol=1e-5)  # coxph
    weibull = fz.SplineFrailty("Surv(a, b, e) ~ karno * late", split, hazard="weibull")
    assert weibull._data.design.names == ["karno", "late", "karno:late"]


def test_a_combination_that_is_a_function_of_time(split):
    with pytest.warns(fz.DataWarning, match="is collinear with the terms before it in every risk set"):
        model = fz.AdditiveFrailty("Surv(a, b, e) ~ age + I(age + a / 365)", split)
    assert model._data.design.names == ["age"]
    with pytest.raises(fz.DataError, match=r"s\(a\) is the same for everybody"):
        fz.AdditiveFrailty("Surv(a, b, e) ~ s(a)", split)


@pytest.mark.parametrize("cls", [fz.AdditiveFrailty, fz.SplineFrailty])
def test_separation_within_strata(table, cls):
    rows = table("veteran").assign(q=lambda own: own["status"] + 2 * own["trt"])
    with pytest.warns(fz.DataWarning, match="Perfect separation by 'q'"):
        cls("Surv(time, status) ~ q + strata(trt)", rows)


def test_flat_and_separating_columns_against_their_definitions(lenient):
    rng = np.random.default_rng(0)
    seen = set()
    for _ in range(150):
        rows = pd.DataFrame(rng.integers(0, [6, 6, 2, 2, 2], (7, 5)), columns=["a", "b", "e", "g", "x"])
        rows["b"] += rows["a"] + 1
        if not rows["e"].any():
            continue
        differences = np.concatenate(
            [
                row.x - rows["x"][(rows["g"] == row.g) & (rows["a"] < row.b) & (rows["b"] >= row.b)]
                for row in rows[rows["e"] == 1].itertuples()
            ]
        )
        flat = not differences.any()
        separates = not flat and bool((differences >= 0).all() or (differences <= 0).all())
        data = read_survival(parse_formula("Surv(a, b, e) ~ x + strata(g)"), rows, risk_sets=True)
        assert (not data.design.names) == flat
        assert any("separation" in note for note in data.notes) == separates
        seen.add((flat, separates))
    assert len(seen) == 3


def test_a_cubic_in_calendar_year(table):
    rows = table("veteran").assign(year=lambda own: 1990 + own["age"] % 21)
    fit = fz.AdditiveFrailty("Surv(time, status) ~ year + I(year^2) + I(year^3)", rows).estimate(draws=2)
    summary = fit.summary()
    np.testing.assert_allclose(summary["estimate"], [2811.9735, -1.4085822, 0.0002351951], rtol=1e-4)  # coxph
    # coxph's error when the year is centred; as it stands, coxph itself keeps three digits.
    assert summary["sd"].iloc[2] == pytest.approx(0.00049551, rel=2e-3)
    with pytest.warns(fz.DataWarning, match="so nearly collinear"):
        fz.BivariateFrailty("Surv(time, status) ~ poly(year, 3, raw=TRUE)", rows)
    with pytest.warns(fz.DataWarning, match="centre it, or use poly"):
        fz.AdditiveFrailty("Surv(time, status) ~ poly(year, 4, raw=TRUE)", rows)
