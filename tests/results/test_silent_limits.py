"""Where the data give less than a number seems to say, the fit says so."""

import numpy as np
import pytest

import frailtyzoo as fz

QUICK = {"draws": 200, "random_seed": 1}


def test_a_sandwich_widens_coxs_band_beside_a_frailty_and_does_not_move_it(table):
    model = fz.Model("Surv(tstart, tstop, status) ~ treat + (1 | id) + cluster(center)", table("cgd"), "cox")
    fit = model.estimate(draws=1000, random_seed=1)
    asked = ({"treat": "placebo"}, 300)
    assert 0.35 < (fit.predict_draws(*asked) > fit.predict(*asked)["estimate"].item()).mean() < 0.65


def test_a_stratum_without_events_has_no_interval_under_coxs_baseline(table, lenient):
    rows = table("veteran").assign(status=lambda rows: rows["status"] * (rows["trt"] == 1))
    fit = fz.Model("Surv(time, status) ~ karno + strata(trt)", rows, "cox").estimate(**QUICK)
    with pytest.warns(fz.DataWarning, match="'2' has no events"):
        fit.predict({"karno": 60, "trt": 2}, 90)


def test_a_table_names_an_unbounded_line_and_an_empty_combination(table, lenient):
    rows = table("veteran").assign(a=lambda rows: rows["trt"] - 1, b=lambda rows: (rows["prior"] > 0) * 1)
    eventless = rows.assign(status=rows["status"].mask((rows["a"] == 0) & (rows["b"] == 1), 0))
    assert "rests on a weak prior" in str(
        fz.Model("Surv(time, status) ~ a * b", eventless, "cox").estimate(**QUICK).table()
    )
    empty = rows.query("not (celltype == 'adeno' and trt == 2)")
    fit = fz.Model("Surv(time, status) ~ celltype * C(trt)", empty, "cox").estimate(**QUICK)
    assert "other levels than the reference" in " ".join(str(fit.table()).split())


@pytest.mark.parametrize("term", ["male / age", "age:I(sex == 1)"])
def test_a_logical_in_an_interaction_is_not_a_factor(table, term):
    rows = table("lung").assign(male=lambda rows: rows["sex"] == 1)
    with pytest.warns(fz.DataWarning, match="R takes it as a factor"):
        fz.Model(f"Surv(time, status == 2) ~ {term}", rows, "cox")
    fz.Model("Surv(time, status == 2) ~ male * age", rows, "cox")


def test_a_row_that_was_commented_out(tmp_path):
    (tmp_path / "rows.csv").write_text("id,time,event\n1,2,1\n#2,3,0\n3,4,1\n")
    with pytest.warns(fz.DataWarning, match="lines 3 begin with #"):
        fz.read_table(tmp_path / "rows.csv")


def test_a_column_named_for_being_free_of_the_event():
    with pytest.warns(fz.DataWarning, match="suggests that 1 means censored"):
        fz.Model("Surv(time, event_free) ~ 1", {"time": np.arange(1, 5), "event_free": [1, 0, 1, 0]}, "cox")
