"""Labels, types and units of columns, in the fitted table and in new rows."""

import dataclasses
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._expressions import evaluate
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.io._units import read_measurements
from frailtyzoo.io._value_labels import with_labels

GRADES = ["low", "medium", "high"]


@pytest.fixture
def trial(table):
    return table("veteran").assign(k=lambda rows: pd.cut(rows["karno"], [0, 40, 70, 100], labels=GRADES))


def read(terms, rows, response="Surv(time, status)"):
    return read_survival(parse_formula(f"{response} ~ {terms}"), rows)


def coded(design, new):
    return design.encode(Table(new, "new")).x[:, 0].tolist()


def test_new_rows_keep_the_fitted_order(trial, tmp_path):
    fz.AdditiveFrailty('Surv(time, status) ~ I(k >= "medium")', trial).estimate(draws=2).save(tmp_path / "fit.nc")
    fit = fz.load(tmp_path / "fit.nc")
    for high in ("high", pd.Categorical(["high"]), pd.Categorical(["high"], sorted(GRADES), ordered=True)):
        assert fit.predict({"k": high}, 100)["estimate"][0] == pytest.approx(0.518, abs=5e-4)  # survfit
    with pytest.raises(fz.DataError, match=r"rank of 'hihg'.*Did you mean 'high'"):
        fit.predict({"k": "hihg"}, 100)


def test_new_rows_keep_the_other_types(trial):
    rows = trial.assign(text=trial["k"].astype(str), code=trial["trt"].astype(str))
    rows["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["age"], unit="D")
    assert coded(read("I(text >= 'medium')", rows).design, {"text": pd.Categorical(GRADES, GRADES, True)}) == [0, 1, 0]
    assert coded(read("I(code == '2')", rows).design, {"code": [1, 2]}) == [0, 1]
    assert coded(read("I(karno > age)", rows).design, {"karno": "100", "age": "60"}) == [1]
    with pytest.raises(fz.DataError, match="day held dates"):
        coded(read("I(day > '2020-03-01')", rows).design, {"day": "5/5/2020"})


def test_a_fit_saved_without_types_uses_what_it_has(trial):
    def older(terms):
        return dataclasses.replace(read(terms, trial).design, types=None, learnt=None)

    assert coded(older("I(k >= 'medium'):age + strata(k)"), {"k": GRADES, "age": 1}) == [0, 1, 1]
    assert coded(older("I(k >= 'medium')"), {"k": pd.Categorical(GRADES, GRADES, ordered=True)}) == [0, 1, 1]
    with pytest.warns(fz.DataWarning, match="no record of the order of k"):
        coded(older("I(k >= 'medium')"), {"k": "high"})


HUGE = {
    "polars": lambda rows: polars.DataFrame(rows),
    "polars 128": lambda rows: polars.DataFrame(rows, schema_overrides={"id": polars.Int128}),
    "arrow table": lambda rows: pyarrow.table(rows),
    "arrow column": lambda rows: pyarrow.table(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda rows: rows,
    "records": lambda rows: [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)],
    "objects": lambda rows: pd.DataFrame(rows, dtype=object),
    "decimals": lambda rows: rows | {"id": [own and Decimal(own) for own in rows["id"]]},
    "unsigned": lambda rows: rows | {"id": pd.array([own and own + 2**63 for own in rows["id"]], "UInt64")},
    "past 64 bits": lambda rows: rows | {"id": [own and own + 10**30 for own in rows["id"]]},
    "categorical": lambda rows: rows | {"id": pd.Categorical(pd.array(rows["id"], "Int64"))},
}


@pytest.mark.parametrize("form", HUGE)
def test_identifiers_never_pass_through_floats(eyes, form):
    rows = eyes[["futime", "status"]].to_dict("list") | {"id": [None, *(2**60 + own for own in eyes["id"][1:])]}
    with pytest.warns(fz.DataWarning, match="id: 1"):
        data = read("(1 | id)", HUGE[form](rows), "Surv(futime, status)")
    np.testing.assert_array_equal(data.rows.clusters[0], pd.factorize(eyes["id"][1:], sort=True)[0])


def test_huge_identifiers_are_compared_exactly_and_floats_are_named(eyes):
    assert evaluate(f"id == {2**60 + 1}", Table({"id": [2**60, 2**60 + 1]})).tolist() == [0, 1]
    with pytest.warns(fz.DataWarning, match="as floats.*may have merged"):
        read("(1 | id)", eyes.assign(id=eyes["id"] + 2.0**60), "Surv(futime, status)")


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]", "category"])
def test_float32_levels(trial, kind):
    design = read("C(dose)", trial.assign(dose=(trial["trt"] / 10).astype("float32").astype(kind))).design
    assert design.names == ["C(dose)[0.2]"]
    assert coded(design, {"dose": [0.1, 0.2, float(np.float32(0.2))]}) == [0, 1, 1]


@pytest.mark.parametrize(("sign", "count", "from_r"), [("|", 208, -0.19817687), ("&", 200, 0.05877757)])
def test_missing_values_follow_r_in_and_and_or(table, sign, count, from_r):
    with pytest.warns(fz.DataWarning, match=f"{228 - count} of 228 rows"):
        model = fz.AdditiveFrailty(f"Surv(time, status == 2) ~ I(ph.ecog == 1 {sign} meal.cal > 1000)", table("lung"))
    assert model.estimate(draws=2).summary()["estimate"].iloc[0] == pytest.approx(from_r, rel=1e-5)


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["$8947.65", "$1,200", "-$5", "($4.50)"], [8947.65, 1200, -5, -4.5], "$"),
        (["8.947,65 €", "12 €"], [8947.65, 12], "€"),
        (["72 kg", "80.5kg", "７０ Kg"], [72, 80.5, 70], "kg"),
        (["12%", "0,5 %"], [12, 0.5], "%"),
        (["1 day", "2 days"], [1, 2], "day"),
        (["1.2 mg/dL", "<0.5 mg/dL", "3 mmol/L", "4"], [1.2, np.nan, np.nan, np.nan], "mg/dL"),
        (["1,250 kg", "3 kg"], [np.nan, 3], "kg"),
        (["12B", "3rd", "wk4", "50-60"], [np.nan] * 4, ""),
    ],
)
def test_measurements(cells, values, unit):
    found = read_measurements(cells)
    np.testing.assert_array_equal(found.values, values)
    assert found.unit == unit


@pytest.mark.parametrize("terms", ["age", "log(age)", "I(age > 60)", "ns(age, 2)", "offset(age / 50)"])
def test_one_unit_is_read_with_a_note(trial, terms):
    rows = trial.assign(age=trial["age"].map("{} kg".format), time=trial["time"].map("{} days".format))
    with pytest.warns(fz.DataWarning) as caught:
        data = read(terms, rows)
    assert sorted(str(own.message) for own in caught) == [
        "age is read as numbers in the unit 'kg': '69 kg' is 69.",
        "time is read as numbers in the unit 'days': '72 days' is 72.",
    ]
    clean = read(terms, trial)
    for found, expected in zip(
        (data.stop, data.rows.x, data.rows.offset), (clean.stop, clean.rows.x, clean.rows.offset), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_units_in_new_rows(trial):
    with pytest.warns(fz.DataWarning, match="unit 'kg'"):
        design = read("age", trial.assign(age=trial["age"].map("{} kg".format))).design
    assert coded(design, {"age": "72 kg"}) == coded(design, {"age": 72}) == [72]
    with pytest.raises(fz.DataError, match="fitted in 'kg', but has '160 lb'"):
        coded(design, {"age": "160 lb"})
    with pytest.warns(fz.DataWarning, match=r"unit '\$'"):
        assert coded(read("age", trial).design, {"age": "$1,072.5"}) == [1072.5]


@pytest.mark.parametrize(("pattern", "cell"), [("{}", "<0.5"), ("{} kg", "160 lb"), ("{}%", "0.12"), ("${}", "free")])
def test_other_cells_are_named(trial, pattern, cell):
    rows = trial.assign(age=trial["age"].map(pattern.format).mask(trial.index == 7, cell))
    with pytest.raises(fz.DataError, match=f"age .*has '{cell}' in row 7"):
        read("age", rows)
    with pytest.raises(fz.DataError, match="in line 7"):
        read("age", rows.rename_axis("line"))


def test_a_few_doses_stay_a_factor(trial):
    assert read("dose", trial.assign(dose=trial["prior"].map("{} mg".format))).design.names == ["dose[10 mg]"]


def test_numbered_names_stay_a_factor(trial):
    sites = [f"{number:02} {letter}ton" for number, letter in enumerate("ABCDEFGHIJKL")]
    assert len(read("site", trial.assign(site=np.resize(sites, 137))).design.names) == 11


@pytest.mark.parametrize("kind", [object, "category"])
def test_forms_that_look_alike_are_one_label(trial, kind):
    spellings = np.array([["Zürich", unicodedata.normalize("NFD", "Zürich")], ["Ａ１", "A1 "]])
    rows = trial.assign(site=pd.Series(spellings[trial["trt"] - 1, trial.index % 2]).astype(kind))
    data = read("site + (1 | site)", rows)
    assert data.design.groupings[0].levels == ("A1", "Zürich")
    assert coded(data.design, {"site": ["Ａ１", spellings[0, 1]]}) == [0, 1]
    np.testing.assert_array_equal(read("I(site == 'Ａ１')", rows).rows.x[:, 0], trial["trt"] - 1)


@pytest.mark.parametrize("terms", ["celltype", "(1 | celltype)", "strata(celltype)", "I(celltype == 'large')"])
@pytest.mark.parametrize("typed", ["Large", "large."])
def test_labels_that_may_be_one_are_named(trial, terms, typed):
    rows = trial.assign(celltype=trial["celltype"].mask((trial["celltype"] == "large") & (trial["trt"] == 1), typed))
    with pytest.warns(fz.DataWarning, match=" and ".join(map(repr, sorted(["large", typed])))):
        read(terms, rows)


def test_a_blank_category_is_missing(trial):
    rows = trial.assign(celltype=trial["celltype"].mask(trial.index == 3, "").mask(trial.index == 4, " "))
    with pytest.warns(fz.DataWarning, match="celltype: 2; rows 3, 4"):
        data = read("celltype", rows.astype({"celltype": "category"}))
    assert data.design.variables["celltype"].levels == ("adeno", "large", "smallcell", "squamous")


def test_a_name_that_matches_but_for_case(trial):
    with pytest.warns(fz.DataWarning, match="no column 'Karno', so 'karno' is used"):
        design = read("Karno", trial).design
    assert coded(design, {"karno": 1}) == coded(design, {"Karno": 1}) == [1]
    with pytest.warns(fz.DataWarning, match="new has no column 'Karno', so 'KARNO'"):
        coded(design, {"KARNO": 1})
    both = trial.assign(KARNO=trial["age"])
    with pytest.raises(fz.DataError, match="no column 'Karno'"):
        read("Karno", both)
    with pytest.raises(fz.DataError, match="no column 'KARNO'"):
        coded(read("karno + KARNO", both).design, {"karno": 1})


def test_value_labels_answer_to_their_codes(trial):
    rows = trial.assign(
        d=with_labels(trial["status"], {0: "in remission", 1: "relapse"}, "d"),
        arm=with_labels(trial["trt"], {1: "standard", 2: "test"}, "arm"),
    )
    for event in ("d", "d == 1", "d == 'relapse'"):
        np.testing.assert_array_equal(read("1", rows, f"Surv(time, {event})").event, trial["status"])
    for terms in ("arm", "I(arm == 2)", "I(arm == 'test')", "factor(arm, levels=1:2)"):
        design = read(terms, rows).design
        assert coded(design, {"arm": [1, 2]}) == coded(design, {"arm": ["standard", "test"]}) == [0, 1]


WEEKS = np.array([1, 2, 3, 9, 10, 11, 20, 40])


@pytest.mark.parametrize(
    ("labels", "steps"),
    [
        (lambda week: week.map("wk{}".format), WEEKS),
        (lambda week: week.map("wk{}".format).astype("category"), WEEKS),
        (lambda week: week.astype(str), WEEKS),
        (lambda week: week + 2**60, WEEKS),
        (lambda week: week.map(lambda own: f"{2000 + own // 10}-{own}"), np.arange(8)),
        (lambda week: pd.Categorical(week.map("wk{}".format), [f"wk{own}" for own in WEEKS], True), np.arange(8)),
    ],
)
def test_the_steps_of_ar1(trial, labels, steps):
    place = trial.index % 8
    rows = trial.assign(week=labels(pd.Series(WEEKS[place])))
    model = fz.AdditiveFrailty("Surv(time, status) ~ (1 | week)", rows, covariance={"week": fz.AR1()})
    codes = model._data.rows.clusters[0][:8]
    np.testing.assert_array_equal(
        model._parts.frailty.structures[0].distances[np.ix_(codes, codes)], np.abs(steps[:, None] - steps)
    )


def test_ar1_says_when_it_guesses_the_order(trial):
    rows = trial.assign(month=np.array(["Jan", "Feb", "Mar"])[trial.index % 3])
    with pytest.warns(fz.DataWarning, match="in the order 'Feb', 'Jan', 'Mar'"):
        fz.AdditiveFrailty("Surv(time, status) ~ (1 | month)", rows, covariance={"month": fz.AR1()})
