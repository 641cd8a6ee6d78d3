"""R's formula functions. formula_functions.csv has coxph's coefficients on veteran, from R 4.2.2, and its
difference in linear predictor between the rows of NEW, the second of which lies beyond the data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._formula import parse_formula

FROM_R = pd.read_csv(Path(__file__).parents[1] / "files" / "formula_functions.csv")
NEW = {"trt": [1, 2], "celltype": "adeno", "karno": [60, 95], "diagtime": [5, 120], "age": [60, 88], "prior": [0, 10]}


def cox(terms, rows, response="Surv(time, status)"):
    return fz.AdditiveFrailty(f"{response} ~ {terms}", rows).estimate(draws=2, random_seed=1)


def names(terms, rows):
    return read_survival(parse_formula(f"Surv(time, status) ~ {terms}"), rows).design.names


@pytest.mark.parametrize(("terms", "log_ratio", "coefficients"), FROM_R.to_numpy().tolist(), ids=FROM_R["terms"])
def test_coefficients_and_new_rows_are_those_of_r(table, tmp_path, terms, log_ratio, coefficients):
    fit = cox(terms, table("veteran"))
    estimate = fit.summary()["estimate"].to_numpy()
    np.testing.assert_allclose(estimate, np.array(coefficients.split(), dtype=float), rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    design = fz.load(tmp_path / "fit.nc")._state.design
    # One row at a time, so that nothing could be learnt from the new rows.
    first, second = (design.encode(Table(row)).x[0] for _, row in pd.DataFrame(NEW).iterrows())
    assert (second - first) @ estimate == pytest.approx(log_ratio, rel=1e-5)


def test_a_call_inside_another_keeps_what_it_learnt(table):
    rows = table("veteran")
    design = read_survival(parse_formula("Surv(time, status) ~ I(scale(age) ^ 2)"), rows).design
    expected = ((70 - rows["age"].mean()) / rows["age"].std()) ** 2
    assert design.encode(Table({"age": 70})).x[0, 0] == pytest.approx(expected)


def test_knots_and_scales_come_from_all_known_values_as_in_r(table):
    with pytest.warns(fz.DataWarning, match="missing values"):
        fit = cox("ns(age, 3) + scale(wt.loss) + meal.cal", table("lung"), "Surv(time, status == 2)")
    from_r = [0.17176005, 2.21283842, 1.35222158, 0.00242699, 2.3505639e-06]
    np.testing.assert_allclose(fit.summary()["estimate"], from_r, rtol=1e-4)


def test_a_knot_on_the_lower_boundary_loses_a_column_as_in_r(table):
    with pytest.warns(fz.DataWarning, match=r"ns\(nodes, 3\)\[3\] is collinear"):
        fit = cox("ns(nodes, 3)", table("rotterdam"), "Surv(dtime, death)")
    np.testing.assert_allclose(fit.summary()["estimate"], [3.24785409, 2.80902957], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("as.factor(trt)", ["as.factor(trt)[2]"]),
        ("factor(trt, 2:1, ['new', 'old'])", ["factor(trt, [2, 1], ['new', 'old'])[old]"]),
        ("ns(age, 2)", ["ns(age, 2)[1]", "ns(age, 2)[2]"]),
        ("cut(karno, 3)", ["cut(karno, 3)[(39.7,69.3]]", "cut(karno, 3)[(69.3,99.1]]"]),
        ("cut(age, c(0, 60, Inf))", ["cut(age, c(0, 60, Inf))[(60,Inf]]"]),
        ("karno:strata(trt)", ["karno:strata(trt)[1]", "karno:strata(trt)[2]"]),
        (". + strata(trt) + s(age) + (1 | celltype)", ["karno", "diagtime", "prior"]),
        ("I(celltype %in% c('adeno', 'large'))", ["I(celltype in c('adeno', 'large'))"]),
    ],
)
def test_names(table, terms, expected):
    assert names(terms, table("veteran")) == expected


def test_a_basis_is_one_term(table):
    design = read_survival(parse_formula("Surv(time, status) ~ ns(age, 2) * trt + celltype"), table("veteran")).design
    assert design.columns_by_term == {"ns(age, 2)": [0, 1], "trt": [2], "celltype": [3, 4, 5], "ns(age, 2):trt": [6, 7]}


@pytest.mark.parametrize("terms", ["cut(karno, c(10, 50, 99))", "factor(karno > 10, levels=c(1)):age"])
def test_values_outside_the_levels_are_missing(table, lenient, terms):
    rows = table("veteran")
    data = read_survival(parse_formula(f"Surv(time, status) ~ {terms}"), rows)
    assert len(data) == 136
    assert "1 of 137 rows have missing values (" + terms[:9] in data.notes[0]


def test_new_values_outside_the_levels_are_refused(table):
    fit = cox("cut(karno, 3) + factor(trt)", table("veteran"))
    with pytest.raises(fz.DataError, match=r"cut\(karno, 3\) is missing in row 0"):
        fit.predict({"karno": 200, "trt": 1}, 10)
    with pytest.raises(fz.DataError, match="'3' in row 0, a category that the fit has not seen"):
        fit.predict({"karno": 50, "trt": 3}, 10)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ns(age, dff=3)", "no keyword 'dff'. Did you mean 'df'"),
        ("ns(age, knots=200)", "must lie inside the boundary"),
        ("ns(age, karno)", "must be a number or quoted text"),
        ("bs(age, 2)", "df must be 3 or more"),
        ("poly(age, 1.5)", "whole number"),
        ("poly(trt, 2)", "2 distinct values, and needs 3"),
        ("log(ns(age, 2))", "cannot stand inside"),
        ("ns(age, 2)[3]", "not allowed"),
        ("cut(age)", "breaks= must give"),
        ("cut(age, 3, labels=c('a', 'b'))", "2 labels for 3 levels"),
        ("relevel(celltype, ref='larg')", "Did you mean 'large'"),
        ("relevel(factor(prior), ref=10)", "a number is a position"),
        ("scale(celltype)", "must hold numbers"),
        ("age:cluster(trt)", "cannot be part of the interaction"),
    ],
)
def test_errors(table, terms, message):
    with pytest.raises((fz.FormulaError, fz.DataError), match=message):
        names(terms, table("veteran"))


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("poly(karno, 2) + factor(trt)", "karno + I(karno ** 2) + C(trt)"),
        ("karno:strata(trt)", "karno + I(karno * (trt == 2)) + strata(trt)"),
        ("(. - celltype - prior - diagtime - age - trt):time()", "karno * time()"),
    ],
)
def test_the_anova_model_takes_them(table, terms, same):
    fits = [fz.AnovaFrailty(f"Surv(time, status) ~ {own}", table("veteran")).estimate(draws=2) for own in (terms, same)]
    curves = [fit.predict(NEW, [30, 100])["estimate"] for fit in fits]
    np.testing.assert_allclose(*curves, rtol=2e-3)


def test_terms_are_selected_from_a_dot(table):
    rows = table("veteran")[["time", "status", "karno", "diagtime"]]
    chosen = fz.AnovaFrailty("Surv(time, status) ~ .", rows).select(draws=2)
    assert list(chosen.fit.summary().index[:1]) == ["karno"]
    assert "diagtime" not in chosen.fit.formula
