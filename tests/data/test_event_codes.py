"""Columns whose name or labels say which rows are censored."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.io._value_labels import with_labels


def events(source, **columns):
    count = len(next(iter(columns.values())))
    return read_survival(parse_formula(f"Surv(t, {source}) ~ 1"), {"t": np.arange(count) + 1, **columns}).event.tolist()


@pytest.mark.parametrize("name", ["CNSR", "PFSCNSR", "os_cens", "censor", "isCensored", "censoring.flag", "alive"])
def test_a_name_that_says_censored_warns_until_the_event_is_named(name):
    with pytest.warns(fz.DataWarning, match=f"fits the censorings: write `{name} == 0`"):
        assert events(name, **{name: [0, 0, 1]}) == [0, 0, 1]
    assert events(f"{name} == 0", **{name: [0, 0, 1]}) == events(f"1 - {name}", **{name: [0, 0, 1]}) == [1, 1, 0]
    assert events(f"{name} == 1", **{name: [0, 0, 1]}) == [0, 0, 1]


@pytest.mark.parametrize(("values", "advice"), [(["No", "No", "Yes"], "'No'"), ([False, False, True], "0")])
def test_the_advice_for_yes_and_no_works(values, advice):
    with pytest.warns(fz.DataWarning, match=f"write `censored == {advice}` in its place"):
        events("censored", censored=values)
    assert events(f"censored == {advice}", censored=values) == [1, 1, 0]


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "licensed", "status"])
def test_other_names_are_quiet(name):
    assert events(name, **{name: [0, 1]}) == [0, 1]


def test_words_outrank_the_name():
    assert events("CNSR", CNSR=["event", "censored"]) == events("s", s=["DECEASED", "LIVING"]) == [1, 0]


def test_value_labels_outrank_their_codes():
    def labelled(*labels):
        return with_labels(pd.Series([0.0, 1.0]), dict(enumerate(labels)), "s")

    assert events("s", s=labelled("Deceased", "Living")) == [1, 0]
    assert events("s", s=labelled("In care", "Lost to follow-up")) == [0, 1]
    with pytest.raises(fz.DataError, match="`s == 'Progressed'`"):
        events("s", s=labelled("Progressed", "Censored at last visit"))


@pytest.mark.parametrize(
    ("name", "values", "advice"),
    [
        ("s", ["alive", "dead", "lost to follow-up"], "`s == 'dead'`."),
        ("s", ["0:DiseaseFree", "1:Recurred"], "`s == '1:Recurred'`."),
        ("s", ["Relapse", "no relapse"], "`s == 'Relapse'`."),
        ("s", ["amputation", "censored"], "`s == 'amputation'`."),
        ("s", ["died", "relapsed", "withdrew"], "`s in ['died', 'relapsed']`."),
        ("s", ["A", "B"], "`s == 'A'` or `s == 'B'`."),
        ("s", [0, 1, 9], "`s == 1` if 1 is the event."),
        ("CNSR", [0, 1, 2], "`CNSR == 0` if the other codes are reasons for censoring."),
        ("censored", ["no", "unknown", "yes"], "`censored == 'no'`."),
    ],
)
def test_the_error_never_suggests_the_censored_rows(name, values, advice):
    with pytest.raises(fz.DataError) as raised:
        events(name, **{name: values})
    assert str(raised.value).endswith(f"as in {advice}")


def test_a_terminal_event_named_as_censoring_warns():
    rows = fz.datasets.simulate_joint(20, random_seed=1).rename(columns={"death": "CNSR"})
    with pytest.warns(fz.DataWarning, match="`CNSR == 0`"):
        fz.JointFrailty("Surv(start, stop, event) ~ (1 | id)", rows, terminal="CNSR", hazard="exponential")


def causes(labels, name="why", **options):
    rows = {"t": np.arange(4 * len(labels)) + 1, name: labels * 4}
    return fz.CompetingRisks(f"Surv(t, {name}) ~ 1", rows, hazard="cox", **options)._data.design.transitions.causes


def test_loss_to_follow_up_is_no_cause_unless_asked():
    labels = ["alive", "death", "Lost to follow-up", "relapse"]
    with pytest.warns(fz.DataWarning, match="'Lost to follow-up' is read as censored"):
        assert causes(labels) == ("death", "relapse")
    assert causes(labels, censored=["alive", "Lost to follow-up"]) == ("death", "relapse")
    assert causes(labels, censored="alive") == ("Lost to follow-up", "death", "relapse")


@pytest.mark.parametrize("labels", [["death", "relapse", "withdrawn"], ["death", "lost to follow-up"]])
def test_a_doubtful_cause_stays_and_warns(labels):
    with pytest.warns(fz.DataWarning, match=f"'{labels[-1]}' is fitted as a cause"):
        assert causes(["alive", *labels]) == tuple(labels)


def test_reasons_for_censoring_are_not_quietly_causes():
    with pytest.warns(fz.DataWarning, match="its name suggests the reverse"):
        causes([0, 1, 2], "CNSR")
