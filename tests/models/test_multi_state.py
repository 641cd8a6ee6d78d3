"""MultiState against R, against IllnessDeath and against paper; and its awkward rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT
from scipy import linalg

import frailtyzoo as fz

FORMULA = "Surv(start, stop, to) ~ trt"
QUICK = {"draws": 20, "random_seed": 1}
STATES = ["entry", "response", "transplant", "relapse", "death"]
B = {"trt": "B"}


def values(table):
    return table["estimate"].to_numpy()


@pytest.fixture(scope="module")
def myeloid(table):
    return table("myeloid")


@pytest.fixture(scope="module")
def cox(myeloid):
    return fz.MultiState(FORMULA, myeloid, from_state="from", subject="id", hazard="cox", ties="breslow").estimate(
        **QUICK
    )


@pytest.fixture(scope="module")
def constant(myeloid):
    """A fit with constant hazards, and arm B's matrix of rates."""
    fit = fz.MultiState(FORMULA, myeloid, hazard="exponential").estimate(**QUICK)
    rates = np.zeros((5, 5))
    for name, rate in fit.predict(B, 1, "hazard")[["event", "estimate"]].to_numpy():
        rates[tuple(map(STATES.index, name.split("->")))] = rate
    return fit, rates - np.diag(rates.sum(axis=1))


def test_myeloid_matches_r(cox):
    expected = [0.204065, -0.269351, -0.466141, -0.196111, -0.012673, -0.154129, -0.880974]
    expected += [0.623182, -0.282729, -0.194414, -0.033343, -0.438736]
    assert values(cox.summary()) == pytest.approx(expected, abs=1e-5)
    assert cox.summary().index[-1] == "relapse->death.trt[B]"
    states = cox.predict(B, [180, 730], "state")
    assert states["state"].tolist() == STATES * 2
    expected = [0.06227, 0.47831, 0.30977, 0.05417, 0.09548, 0.01485, 0.21771, 0.31567, 0.07148, 0.38028]
    assert values(states) == pytest.approx(expected, abs=1e-5)


def test_without_covariates_it_is_near_aalen_and_johansen(myeloid):
    """Theirs takes 1 - a where ours takes exp(-a)."""
    fit = fz.MultiState("Surv(start, stop, to) ~ 1", myeloid, hazard="cox").estimate(**QUICK)
    expected = np.array([0.01136, 0.18949, 0.29983, 0.06293, 0.43639])
    assert values(fit.predict({}, 730, "state")) == pytest.approx(expected, abs=0.002)
    assert values(fit.time_in_states({}, 730)) == pytest.approx([76.79, 226.16, 199.34, 45.58, 182.13], abs=1.5)
    counts = fit.check_incidence(times=730).set_index("event")["observed"]
    assert counts.filter(like="->death").sum() == pytest.approx(expected[-1], abs=1e-5)


def test_constant_hazards_give_the_matrix_exponential(constant):
    fit, rates = constant
    for k, state in enumerate(STATES[:4]):
        assert values(fit.predict(B, 400, "state", state=state)) == pytest.approx(linalg.expm(400 * rates)[k], abs=1e-6)
    assert values(fit.predict(B, 500, "state", state="relapse", given=100)) == pytest.approx(
        linalg.expm(400 * rates)[3], abs=1e-6
    )
    days = linalg.expm(400 * np.block([[rates, np.eye(5)], [np.zeros((5, 10))]]))[0, 5:]
    assert values(fit.time_in_states(B, 400)) == pytest.approx(days, abs=0.02)
    assert values(fit.restricted_mean(B, 400)) == pytest.approx(days[:4].sum(), abs=0.02)
    counts = fit.expected_events(B, 400).set_index("event")["estimate"]
    assert counts["relapse->transplant"] == pytest.approx(days[3] * rates[3, 2], rel=1e-4)
    assert "entry->death" not in counts
    # The first transplant after a relapse, as a way into a state of its own.
    stopped = np.pad(rates, (0, 1))
    stopped[3, [2, 5]] = [0, rates[3, 2]]
    once = fit.predict(B, 400, "cumulative_incidence").set_index("event")["estimate"]
    assert once["relapse->transplant"] == pytest.approx(linalg.expm(400 * stopped)[0, 5], abs=1e-6)


def test_a_history_and_a_path_set_where_a_curve_goes_on(constant):
    fit, rates = constant
    past = B | {"start": [0, 40], "stop": [40, 100], "from": ["entry", "response"], "to": ["response", "relapse"]}
    assert values(fit.predict(B, 500, "state", history=past)) == pytest.approx(linalg.expm(400 * rates)[3], abs=1e-6)
    path = fit.predict_path({"start": [0, 100], "trt": ["A", "B"]}, 500, "state", given=20)
    at_change = values(fit.predict({"trt": "A"}, 100, "state", given=20))
    assert values(path) == pytest.approx(at_change @ linalg.expm(400 * rates), abs=1e-6)


def test_with_constant_hazards_a_restart_changes_nothing(myeloid, constant):
    fit = fz.MultiState(FORMULA, myeloid, hazard="exponential", clock="restart").estimate(**QUICK)
    for kind in ("state", "cumulative_incidence", "expected_events"):
        expected = values(constant[0].predict(B, [30, 400], kind))
        assert values(fit.predict(B, [30, 400], kind)) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(("clock", "options"), [("markov", {"power": 0.5}), ("restart", {"left_truncation": True})])
def test_it_is_illness_and_death_on_that_graph(clock, options, lenient):
    wide = fz.datasets.simulate_illness_death(200, clock=clock, random_seed=1)
    wide = wide.assign(start=wide["id"] % 4 / 8).query("t1 > start")
    ending = np.where(wide["died"], "dead", "censored")
    first = wide.assign(stop=wide["t1"], state="healthy", to=np.where(wide["ill"], "ill", ending))
    rows = pd.concat([first, wide.assign(start=wide["t1"], stop=wide["t2"], state="ill", to=ending).query("ill == 1")])
    options = options | {"clock": clock, "hazard": "weibull"}
    fits = (
        fz.MultiState("Surv(start, stop, to) ~ x + (1 | id)", rows, "state", **options).estimate(**QUICK),
        fz.IllnessDeath("Surv(start, t1, ill) ~ x + (1 | id)", wide, "Surv(t2, died)", **options).estimate(**QUICK),
    )
    for ask in (fz.Fit.summary, lambda fit: fit.predict({"x": 1}, [1, 2], "state", entry=0.2)):
        assert values(ask(fits[0])) == pytest.approx(values(ask(fits[1])), abs=1e-4)


def test_a_shared_coefficient_is_that_of_the_stacked_rows(myeloid):
    deaths = [f"{state}->death" for state in STATES[1:4]]
    fit = fz.MultiState(
        FORMULA + " + sex",
        myeloid,
        hazard="cox",
        shared={"trt": deaths, "sex": None},
        covariates=dict.fromkeys(deaths, "trt"),
    )
    fit = fit.estimate(**QUICK)
    stacked = fz.Model(
        "Surv(start, stop, to == 'death') ~ trt + strata(`from`)", myeloid[myeloid["from"] != "entry"], "cox"
    )
    row = fit.summary().loc["+".join(deaths) + ".trt[B]", ["estimate", "sd"]]
    assert row.to_numpy() == pytest.approx(stacked.estimate(**QUICK).summary().iloc[0, :2].to_numpy(), abs=1e-6)
    assert "relapse->death: trt" in str(fit.table(terms="trt")) and len(fit.test("trt")) == 10
    everywhere = fz.MultiState(FORMULA, myeloid, hazard="exponential", shared="trt").estimate(**QUICK)
    ratios = everywhere.hazard_ratio(B, {"trt": "A"}, 100)
    assert values(ratios) == pytest.approx(np.exp(everywhere.summary().loc["trt[B]", "estimate"]))


def test_a_random_slope_is_shared_by_the_causes(lenient):
    """With constant hazards and one effect, splitting an event at random into causes changes nothing."""
    rng = np.random.default_rng(0)
    g, x = np.arange(400) // 20, rng.normal(size=400)
    rows = pd.DataFrame(
        {
            "g": g,
            "x": x,
            "time": rng.exponential(np.exp(-x * rng.normal(0, 0.7, 20)[g])),
            "cause": rng.integers(1, 3, 400),
        }
    )
    causes = fz.CompetingRisks(
        "Surv(time, cause) ~ x + (1 + x | g)", rows, hazard="exponential", frailty="lognormal", shared="x"
    )
    merged = fz.Model("Surv(time, cause > 0) ~ x + (1 + x | g)", rows, "exponential", "lognormal")
    fits = [model.estimate(**QUICK) for model in (causes, merged)]
    slope = [fit.summary().loc["log_frailty_var[x|g]", "estimate"] for fit in fits]
    assert slope[0] == pytest.approx(slope[1], rel=0.01)
    assert values(fits[0].predict({"x": 2}, 1)) == pytest.approx(values(fits[1].predict({"x": 2}, 1)), abs=0.002)


def test_simulated_rows_are_read_again_and_follow_the_fit(constant):
    fit = constant[0]
    rows = fit.simulate(4, random_seed=1).assign(who=lambda rows: rows["id"] + 1000 * rows["sim_draw"])
    again = fz.MultiState("Surv(sim_start, sim_stop, sim_to) ~ 1", rows, "sim_from", "who", hazard="cox").estimate(
        **QUICK
    )
    states = [
        table.set_index("state")["estimate"][STATES]
        for table in (again.predict({}, 300, "state"), fit.standardize(300, kind="state"))
    ]
    # Three standard errors of a share among 2,600.
    assert states[0].to_numpy() == pytest.approx(states[1].to_numpy(), abs=0.03)


def test_the_check_sees_that_hazards_are_not_constant(constant, cox):
    assert constant[0].check(draws=25, random_seed=1).loc["incidence", "p_value"] < 0.05
    assert cox.check(draws=25, random_seed=1).loc["incidence", "p_value"] > 0.05


def test_scores_by_cause_where_nobody_is_censored(lenient):
    rows = fz.datasets.simulate_competing(20, random_seed=3).query("cause > 0")
    fit = fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="weibull").estimate(**QUICK)
    risks = values(fit.predict(rows, 0.5, "cumulative_incidence")).reshape(-1, 2)
    happened = (rows[["cause"]].to_numpy() == [1, 2]) & (rows[["time"]].to_numpy() <= 0.5)
    scores = fit.brier_score(0.5)
    assert scores["event"].tolist() == ["1", "2"]
    assert values(scores) == pytest.approx(np.mean((happened - risks) ** 2, axis=0))
    overall = fit.calibration(0.5, groups=1)
    assert values(overall) == pytest.approx(happened.mean(axis=0))
    assert overall["sd"].to_numpy() == pytest.approx(happened.std(axis=0) / np.sqrt(len(rows)))


def test_counts_plots_and_a_saved_fit(cox, myeloid, tmp_path):
    ends = myeloid.groupby("id")["stop"].max()
    assert cox.numbers_at_risk(times=[0, 365]).to_numpy().tolist() == [[646, (ends >= 365).sum()]]
    cox.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    counts = myeloid.query("to != 'censored'").groupby(["from", "to"]).size()
    assert sorted(filter(None, (text.get_text() for text in loaded.plot_graph().texts))) == sorted(
        [*STATES, *map(str, counts)]
    )
    pd.testing.assert_frame_equal(
        loaded.time_in_states(B, 100, state="response"), cox.time_in_states(B, 100, state="response")
    )
    pd.testing.assert_series_equal(loaded.residuals("cox_snell", data=myeloid), cox.residuals("cox_snell"))
    line = cox.plot_survival_by("trt", [0, 200]).lines[1]
    assert line.get_ydata()[-1] == pytest.approx(values(cox.predict(B, 200))[0])


def changed(rows, subject, position, **columns):
    rows = rows.copy()
    for name, value in columns.items():
        rows.loc[rows.index[rows["id"] == subject][position], name] = value
    return rows


def after_death(rows, source, target):
    row = {"id": 1, "trt": "B", "start": 235, "stop": 300, "from": source, "to": target}
    return pd.concat([rows, pd.DataFrame([row])], ignore_index=True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: changed(rows, 1, 1, start=30), "Subject 1 has rows that overlap in time: in rows 0, 1"),
        (
            lambda rows: changed(rows, 1, 1, **{"from": "relapse", "to": "censored"}),
            "Subject 1 jumps from the state 'response' to 'relapse'",
        ),
        (lambda rows: changed(rows, 1, 0, to="censored"), "Subject 1 jumps from the state 'entry' to 'response'"),
        (
            lambda rows: after_death(rows, "relapse", "censored"),
            "Subject 1 has a row after the absorbing state 'death'",
        ),
        (lambda rows: after_death(rows, "death", "censored"), "Subject 1 has a row after the absorbing state 'death'"),
        (lambda rows: after_death(rows, "death", "relapse").replace("death", "end"), "after the absorbing state 'end'"),
        (lambda rows: changed(rows, 1, 1, stop=44), "Subject 1 has a transition with no time at risk"),
        (lambda rows: rows.assign(to="censored"), "no transitions"),
        (lambda rows: rows.drop(columns="id"), "no column 'id'"),
    ],
)
def test_awkward_rows(myeloid, spoil, message):
    with pytest.raises(fz.DataError, match=message):
        fz.MultiState(FORMULA, spoil(myeloid), hazard="cox")


def test_order_splits_and_codes_change_nothing(myeloid, cox):
    middle = (myeloid["start"] + myeloid["stop"]) / 2
    rows = pd.concat([myeloid.assign(stop=middle, to="censored"), myeloid.assign(start=middle)]).sample(
        frac=1, random_state=1
    )
    codes = {name: code for code, name in enumerate(["censored", *STATES])}
    rows = rows.assign(to=rows["to"].map(codes), **{"from": rows["from"].map(codes)})
    fit = fz.MultiState(FORMULA, rows, censored=0, hazard="cox", ties="breslow").estimate(**QUICK)
    assert values(fit.predict(B, 400, "state", state=2)) == pytest.approx(
        values(cox.predict(B, 400, "state", state="response"))
    )


@pytest.mark.slow
def test_the_posterior_is_near_the_estimate(myeloid, lenient):
    model = fz.MultiState(FORMULA, myeloid, hazard="weibull", shared="trt")
    drawn, exact = (fit.predict(B, 365, "state") for fit in (model.sample(**SHORT), model.estimate(random_seed=1)))
    assert (np.abs(values(drawn) - values(exact)) < 0.5 * exact["sd"]).all()
