"""A table says what each of its lines compares."""

import pytest

import frailtyzoo as fz

QUICK = {"draws": 20, "random_seed": 1}


@pytest.fixture
def cox(table):
    rows = table("veteran").assign(big=lambda rows: rows["celltype"] == "large")
    return lambda terms: fz.AdditiveFrailty(f"Surv(time, status) ~ {terms}", rows).estimate(**QUICK)


def lines(text):
    rows = [line.replace("&emsp;", "").split("|")[1:3] for line in text.splitlines() if line.startswith("|")]
    return {label.strip(): figure.strip() for label, figure in rows}


@pytest.mark.parametrize(
    ("terms", "label", "of_coxph"),
    [
        ("celltype / C(trt)", "trt (2), in celltype (smallcell)", "1.99 (1.06 to 3.73)"),
        ("karno:strata(trt)", "karno, in strata(trt) (2)", "0.96 (0.95 to 0.97)"),
    ],
)
def test_a_ratio_within_a_level_is_a_plain_one(cox, terms, label, of_coxph):
    text = cox(terms).table()
    assert lines(text)[label] == of_coxph
    assert "ratio of" not in text and "×" not in text


@pytest.mark.parametrize("terms", ["celltype * C(trt)", "karno * strata(trt)", "C(prior) * strata(trt)", "age:karno"])
def test_a_difference_of_differences_is_a_ratio_of_ratios(cox, terms):
    assert "A line with × is a ratio of hazard ratios" in cox(terms).table()


def test_a_main_effect_says_where_it_holds_also_when_shown_alone(cox):
    assert "The ratio for celltype is with trt at reference or 0" in cox("celltype / C(trt)").table(terms="celltype")


def test_combinations_of_levels_name_their_reference(cox):
    with pytest.warns(fz.DataWarning, match="collinear"):
        text = cox("C(trt):C(prior)").table()
    assert "trt (1) and prior (0)" in lines(text) and "against those with no line" in text and "ratio of" not in text


def test_a_dropped_level_is_no_second_reference(cox):
    with pytest.warns(fz.DataWarning, match="collinear"):
        fit = cox("big + celltype")
    shown = lines(fit.table())
    assert (shown["adeno"], shown["large"]) == ("1 (reference)", "not estimable")
    hollow = [line for line in fit.plot_forest().lines if line.get_markerfacecolor() == "white"]
    assert len(hollow[0].get_xdata()) == 1


@pytest.mark.parametrize("terms", ["age + I(age^2)", "age + log(age)", "age + karno:I(age^2)"])
def test_a_curve_has_no_ratio_per_decade(cox, terms):
    fit = cox(terms)
    assert "change together" in fit.table()
    for show in (fit.table, fit.plot_forest):
        with pytest.raises(ValueError, match=r"no one ratio.*hazard_ratio\(\)"):
            show(per={"age": 10})


def test_beside_a_step_a_decade_has_its_ratio(cox):
    fit = cox("age + I(age > 60)")
    decade = fit.hazard_ratio({"age": 50}, {"age": 40}, 30)["estimate"].item()
    assert lines(fit.table(per={"age": 10}))["age, per 10"].startswith(f"{decade:.2f} ")


@pytest.mark.parametrize(
    ("terms", "options", "measure"),
    [
        ("treat + (1 | id)", {}, "Rate"),
        ("treat + cluster(id)", {}, "Rate"),
        ("treat", {"subject": "id"}, "Rate"),
        ("treat + (1 | id)", {"clock": "gap"}, "Hazard"),
    ],
)
def test_recurrences_in_calendar_time_have_rate_ratios(table, terms, options, measure):
    fit = fz.AdditiveFrailty(f"Surv(tstart, tstop, status) ~ {terms}", table("cgd"), **options).estimate(**QUICK)
    assert lines(fit.table())["Variable"] == f"{measure} ratio (95% CI)"


def test_a_joint_table_has_rates_hazards_and_the_power():
    rows = fz.datasets.simulate_joint(120, random_seed=1)
    model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", rows, hazard="exponential")
    fit = model.estimate(draws=200, random_seed=1)
    text = fit.table()
    assert lines(text)["Variable"] == "Rate or hazard ratio (95% CI)" and "lines of recurrence are rate ratios" in text
    power = fit.summary().loc["frailty_power[id]"]
    assert "Power alpha of the frailty (terminal): {estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**power) in text
    assert lines(fit.table(terms="terminal.x"))["Variable"] == "Hazard ratio (95% CI)"
    assert fit.plot_forest("recurrence.x").get_xlabel() == "rate ratio (log scale)"
