import numpy as np
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.formula._formula import parse_formula

ATTACKS = [
    "Surv(futime, status) ~ I(__import__('pathlib').Path('ran').touch())",
    "Surv(futime, status) ~ I(open('ran', 'w'))",
    "Surv(futime, status) ~ {open('ran', 'w')}",
    "Surv(eval(\"open('ran', 'w')\"), status) ~ trt",
    "Surv(futime, status) ~ I(trt.to_csv('ran'))",
    "Surv(futime, status) ~ I((lambda: open('ran', 'w'))())",
    "Surv(futime, status) ~ I([open('ran', 'w') for x in 'a'])",
    "Surv(futime, status) ~ C(trt, ref=open('ran', 'w'))",
    "Surv(futime, status) ~ (1 | open('ran', 'w'))",
    "Surv(futime, status) ~ `open('ran', 'w')`",
    "Surv(futime, status) ~ I(f\"{open('ran', 'w')}\")",
    "Surv(futime, status) ~ I(9**9**9**9)",
]


@pytest.mark.parametrize("formula", ATTACKS)
def test_a_formula_runs_no_code(eyes, formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((fz.FormulaError, fz.DataError)):
        fz.AdditiveFrailty(formula, eyes)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("type * trt", ["type[juvenile]", "trt", "type[juvenile]:trt"]),
        ("type:trt", ["type[adult]:trt", "type[juvenile]:trt"]),
        ("C(trt) + log(age)", ["C(trt)[1]", "log(age)"]),
        ("C(type, ref='juvenile')", ["C(type)[adult]"]),
        ("`odd name` + I(age ^ 2)", ["odd name", "I(age ** 2)"]),
        ("(trt + age + risk) ** 2 - age:risk", ["trt", "age", "risk", "trt:age", "trt:risk"]),
        ("1 + strata(laser) + offset(age / 100)", []),
    ],
)
def test_columns_are_named_as_in_r(eyes, terms, names):
    assert (
        read_survival(
            parse_formula(f"Surv(futime, status) ~ {terms}"), eyes.assign(**{"odd name": eyes["risk"]})
        ).design.names
        == names
    )


@pytest.mark.parametrize(
    ("cls", "terms", "message"),
    [
        (fz.SplineFrailty, "time() * trt", "needs AnovaFrailty"),
        (fz.SplineFrailty, "(1 | laser/id)", "need frailty='lognormal'"),
        (fz.AdditiveFrailty, "time() * trt", "needs AnovaFrailty"),
        (fz.AdditiveFrailty, "s(age) * trt", "needs AnovaFrailty"),
        (fz.BivariateFrailty, "(1 + trt | id)", "need AdditiveFrailty"),
        (fz.BivariateFrailty, "(1 | id) + (1 | risk)", "AdditiveFrailty for crossed"),
        (fz.SplineFrailty, "trt + frailty(id)", r"Write \(1 \| g\)"),
        (fz.SplineFrailty, "trt + 1 | id", "in brackets"),
        (fz.SplineFrailty, "trt + (1 | id", "brackets do not match"),
        (fz.SplineFrailty, "trt +", "missing term"),
        (fz.SplineFrailty, "trt + (. | id)", "name the columns"),
        (fz.SplineFrailty, "strata(g=type)", "in order, without their names"),
    ],
)
def test_formula_errors_say_what_would_work(eyes, cls, terms, message):
    with pytest.raises(fz.FormulaError, match=message):
        cls(f"Surv(futime, status) ~ {terms}", eyes)


def test_a_formula_can_be_spelt_again():
    first = parse_formula(
        "Surv(a - b, `c d` == 'x') ~ time() * s(`e f`, k=5) + C(g, ref='h') + strata(i) + offset(log(j)) + (1 "
        "+ k | l/m)"
    )
    again = parse_formula(first.spelt_with(list(first.terms)))
    assert {**vars(again), "text": ""} == {**vars(first), "text": ""}


def test_gap_clock_on_paper():
    # An event at 3; a change of covariate at 5; a break from 6 to 8; an event at 9; away until 12.
    rows = {
        "id": [1, 2, 1, 1, 1, 1],
        "start": [8, 2, 0, 12, 3, 5],
        "stop": [9, 6, 3, 14, 5, 6],
        "event": [1, 0, 1, 0, 0, 0],
        "x": [1, 0, 0, 1, 0, 1],
    }
    data = read_survival(parse_formula("Surv(start, stop, event) ~ (1 | id)"), rows, clock="gap")
    np.testing.assert_array_equal([data.start, data.stop], [[5, 0, 0, 0, 0, 2], [6, 4, 3, 2, 2, 3]])


@pytest.mark.parametrize(
    ("spelt", "plain"),
    [
        ("Surv(time=t, event=d) ~ x", "Surv(t, d) ~ x"),
        ("Surv(event = d == 2, time = t / 7) ~ x", "Surv(t / 7, d == 2) ~ x"),
        ("Surv(time=T, event=F) ~ x", "Surv(T, F) ~ x"),
        ("Surv(time=t, time2=d) ~ x", "Surv(t, d) ~ x"),
        ("Surv(t, event=d) ~ x", "Surv(t, d) ~ x"),
        ("Surv(b, d, time=a) ~ x", "Surv(a, b, d) ~ x"),
        ("Surv(event=d, time2=b, time=a) ~ x", "Surv(a, b, d) ~ x"),
        ("Surv(time2=b, time=a, type='interval2') ~ x", "Surv(a, b, type='interval2') ~ x"),
        (
            "survival::Surv(t, d) ~ x:survival::strata(g) + survival::cluster(i)",
            "Surv(t, d) ~ x:strata(g) + cluster(i)",
        ),
        ("Surv(t, d) ~ splines::ns(base::log(x), 2) + stats::offset(z)", "Surv(t, d) ~ ns(log(x), 2) + offset(z)"),
    ],
)
def test_the_spellings_of_r_are_one_formula(spelt, plain):
    assert {**vars(parse_formula(spelt)), "text": ""} == {**vars(parse_formula(plain)), "text": ""}


def test_colons_in_a_name_or_a_label_are_no_package():
    assert parse_formula("Surv(`base::t(1)`, d == 'stats::f(x)') ~ 1").response == (
        "`base::t(1)`",
        "d == 'stats::f(x)'",
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time2=b, event=d) ~ 1", "in order or by name"),
        ("Surv(time=t) ~ 1", "in order or by name"),
        ("Surv(a, b, d, event=e) ~ 1", "in order or by name"),
        ("Surv(time=t, event=d, event=e) ~ 1", "event= twice"),
        ("Surv(time=t, status=d) ~ 1", "no keyword 'status'"),
        ("Surv(t, d) ~ rms::rcs(x, 3)", "Leave out rms::"),
    ],
)
def test_wrong_spellings_are_refused(formula, message):
    with pytest.raises(fz.FormulaError, match=message):
        parse_formula(formula)
