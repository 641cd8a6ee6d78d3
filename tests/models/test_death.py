"""JointFrailty, CompetingRisks and IllnessDeath: their likelihoods, and their awkward rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from death_twin import illness_spells, joint_spells, maximise
from helpers import SHORT, split_in_time
from scipy import integrate, optimize, stats

import frailtyzoo as fz
from frailtyzoo.laws._choice import law_of
from frailtyzoo.laws._clusters import Clusters, Intervals
from frailtyzoo.laws.integrals._quadrature import integrate as quadrature

JOINT = "Surv(start, stop, event) ~ x + (1 | id)"
ILLNESS = "Surv(t1, ill) ~ x + (1 | id)"
DEATH = "Surv(t2, died)"
QUICK = {"draws": 20, "random_seed": 1}


def estimates(model):
    return model.estimate(**QUICK).summary()["estimate"]


def assert_matches(fit, twin, names):
    found = fit.summary()["estimate"]
    assert fit.info["log_marginal_likelihood"] == pytest.approx(twin.log_likelihood, abs=1e-3)
    assert found[[f"{name}.x" for name in names]].to_numpy() == pytest.approx(twin.slopes, abs=3e-3)
    assert found["frailty_var[id]"] == pytest.approx(twin.variance, abs=5e-3)
    assert found.filter(like="frailty_power").to_numpy() == pytest.approx(twin.powers[twin.powers != 1], abs=5e-3)


@pytest.mark.parametrize(("law", "clock", "power"), [("gamma", "calendar", -0.5), ("lognormal", "gap", 1.0)])
def test_the_joint_fit_is_the_brute_force_maximum(lenient, law, clock, power):
    rows = fz.datasets.simulate_joint(150, 0.7, power, clock=clock, frailty=law, random_seed=1)
    fit = fz.JointFrailty(JOINT, rows, "death", clock, hazard="weibull", frailty=law).estimate(**QUICK)
    assert_matches(fit, maximise(joint_spells(rows, clock == "gap"), [1, np.nan], law), ["recurrence", "terminal"])


def test_left_truncation_conditions_on_being_alive_but_not_on_recurrences():
    rows = fz.datasets.simulate_joint(200, 0.7, random_seed=2)
    entry = rows["id"] % 5 / 4
    rows = rows.assign(start=np.maximum(rows["start"], entry))[rows["stop"] > entry]
    fit = fz.JointFrailty(JOINT, rows, hazard="weibull", left_truncation=True).estimate(**QUICK)
    assert_matches(fit, maximise(joint_spells(rows), [1, np.nan], truncated=[1]), ["recurrence", "terminal"])


@pytest.mark.parametrize("clock", ["markov", pytest.param("restart", marks=pytest.mark.slow)])
def test_illness_and_death_with_late_entry_is_the_brute_force_maximum(clock):
    rows = fz.datasets.simulate_illness_death(250, clock=clock, random_seed=1)
    rows = rows.assign(entry=rows["id"] % 4 / 8).query("t1 > entry")
    formula = "Surv(entry, t1, ill) ~ x + (1 | id)"
    fit = fz.IllnessDeath(formula, rows, DEATH, clock, hazard="weibull", left_truncation=True).estimate(**QUICK)
    twin = maximise(illness_spells(rows, clock == "restart"), [1, 1, 1], truncated=[0, 1])
    assert_matches(fit, twin, ["illness", "death", "death_after_illness"])


@pytest.mark.parametrize("hazard", ["weibull", "penalized"])
def test_with_power_zero_the_joint_fit_is_two_separate_fits(hazard):
    rows = fz.datasets.simulate_joint(150, random_seed=3)
    joint = fz.JointFrailty(JOINT, rows, hazard=hazard, power=0).estimate(**QUICK)
    recurrence = fz.Model(JOINT, rows, hazard).estimate(**QUICK)
    terminal = fz.Model("Surv(start, stop, death) ~ x", rows, hazard).estimate(**QUICK)
    apart = pd.concat([recurrence.summary().loc[["x", "frailty_var[id]"]], terminal.summary().loc[["x"]]])
    together = joint.summary().loc[["recurrence.x", "frailty_var[id]", "terminal.x"]]
    # The search for a spline's smoothing stops within a tolerance.
    tolerance = 1e-5 if hazard == "weibull" else 2e-3
    assert together[["estimate", "sd"]].to_numpy() == pytest.approx(apart[["estimate", "sd"]].to_numpy(), abs=tolerance)
    total = recurrence.info["log_marginal_likelihood"] + terminal.info["log_marginal_likelihood"]
    assert joint.info["log_marginal_likelihood"] == pytest.approx(total, abs=50 * tolerance)


def log_density_of_log(law, variance):
    if law == "gamma":
        shape = 1 / variance
        constant = stats.gamma.logpdf(1, shape, scale=variance)
        return lambda y: constant + shape * (y - np.expm1(y))
    if law == "lognormal":
        spread = np.log1p(variance)
        return lambda y: -((y + spread / 2) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
    return lambda y: -((np.expm1(y) ** 2) * np.exp(-y) / variance + y + np.log(2 * np.pi * variance)) / 2


@pytest.mark.parametrize("law", ["gamma", "lognormal", "inverse_gaussian"])
@pytest.mark.parametrize("variance", [0.01, 0.3, 2.0, 10.0])
def test_the_integral_matches_adaptive_quadrature(law, variance):
    events = np.array([[0, 0, 1, 7, 60, 500, 500], [0, 1, 0, 1, 0, 1, 0]], dtype=float)
    sums = np.array([[0.01, 3, 0.5, 2, 90, 400, 30], [0.002, 0.2, 2, 0.05, 1, 0.5, 0.1]])
    density = log_density_of_log(law, variance)
    for power in (-1.5, 0.0, 0.6, 2.5):
        found = law_of(law).integrate(np.array([variance]), Clusters(events, sums, np.array([1.0, power]))).value
        for value, (count, died), (met, risk) in zip(found, events.T, sums.T, strict=True):

            def height(y, count=count + power * died, met=met, risk=risk, power=power):
                return density(y) + count * y - met * np.exp(y) - risk * np.exp(min(power * y, 600))

            mode = optimize.minimize_scalar(lambda y: -height(y), bounds=(-20, 10)).x
            cuts = mode + np.array([-300, -30, -3, -0.3, 0, 0.3, 3, 30])
            peak = height(mode)
            area = integrate.quad(lambda y, peak=peak: np.exp(height(y) - peak), *cuts[[0, -1]], points=cuts[1:-1])[0]
            assert value == pytest.approx(peak + np.log(area), abs=1e-6)


@pytest.mark.parametrize(("law", "variance", "power"), [("gamma", 4.0, -1.5), ("gamma", 1.3, 0.3), ("lognormal", 2, 2)])
def test_shared_nodes_give_the_adaptive_gradients_and_draws(law, variance, power):
    rng = np.random.default_rng(1)
    sums = np.exp(rng.normal([[0.0], [-1.5]], 1.8, (2, 60)))
    clusters = Clusters(np.array([rng.poisson(sums[0]), rng.random(60) < 0.3], dtype=float), sums, np.array([1, power]))
    # Intervals, even none, take the adaptive way.
    adaptive = dataclasses.replace(clusters, intervals=Intervals(np.zeros(0), np.zeros(0), np.zeros(61, dtype=int)))
    draws = np.tile([0.05, 0.5, 0.95], (2, 60, 1))
    weights = rng.random(60)
    with np.errstate(all="ignore"):
        found = [
            quadrature(law_of(law), np.array([float(variance)]), own, weights, drawn)
            for own, drawn in zip((clusters, adaptive), draws, strict=True)
        ]
    for quick, slow in zip(*found, strict=True):
        assert quick == pytest.approx(slow, rel=1e-5, abs=1e-6)
    assert (np.abs(draws[0] - draws[1]).max(axis=1) < 0.015 * np.ptp(draws[1], axis=1)).all()


def test_cox_fits_of_mgus2_and_rotterdam_match_r(table):
    mgus = table("mgus2")
    mgus["cause"] = np.where(mgus["pstat"] == 1, "progression", np.where(mgus["death"] == 1, "death", "Censored"))
    found = estimates(fz.CompetingRisks("Surv(ptime, cause) ~ age + sex", mgus, hazard="cox"))
    assert found.round(6).to_dict() == {
        "death.age": 0.064824,
        "death.sex[M]": 0.393226,
        "progression.age": 0.013039,
        "progression.sex[M]": -0.025138,
    }
    clean = table("rotterdam").query("(recur == 1) == (rtime < dtime)")
    model = fz.IllnessDeath("Surv(rtime, recur) ~ age + nodes + hormon", clean, "Surv(dtime, death)", hazard="cox")
    expected = [-0.003851, 0.090982, -0.029045, 0.131039, 0.063016, -0.237659, 0.004718, 0.032684, 0.173617]
    assert estimates(model).round(6).tolist() == expected


def test_the_awkward_rows_of_rotterdam_are_treated_as_the_warnings_say(table):
    rows = table("rotterdam")
    formula = "Surv(rtime, recur) ~ age"
    with pytest.warns(fz.DataWarning) as caught:
        found = estimates(fz.IllnessDeath(formula, rows, "Surv(dtime, death)", hazard="cox"))
    early, last_day, one_day = (str(own.message) for own in caught)
    assert "rows 39, 40" in early and "43 deaths" in early
    assert "and 5 more" in last_day
    assert "rows 2398, 2981" in one_day and "0.5 earlier" in one_day
    rows["rtime"] = rows["rtime"] - 0.5 * rows.eval("rtime == dtime and recur == 1 and death == 1")
    alone = [
        fz.Model(formula, rows, "cox"),
        fz.Model("Surv(rtime, death == 1 & recur == 0 & rtime == dtime) ~ age", rows, "cox"),
        fz.Model("Surv(rtime, dtime, death) ~ age", rows.query("recur == 1 and rtime < dtime"), "cox"),
    ]
    assert found.to_numpy() == pytest.approx([estimates(model)["age"] for model in alone], abs=1e-7)


def test_each_transition_has_its_own_terms_and_needs_no_others():
    rows = fz.datasets.simulate_illness_death(200, random_seed=4)
    rows["onset"] = rows["t1"].where(rows["ill"] == 1)
    covariates = {"illness": "x", "death": "1"}
    hazard = {"illness": "weibull", "death": "exponential", "death_after_illness": "weibull"}
    formula = "Surv(t1, ill) ~ x + onset"
    found = estimates(fz.IllnessDeath(formula, rows, DEATH, "restart", hazard=hazard, covariates=covariates))
    after = estimates(fz.Model("Surv(t2 - t1, died) ~ x + onset", rows.query("ill == 1"), "weibull"))
    assert list(found.index[:3]) == ["illness.x", "death_after_illness.x", "death_after_illness.onset"]
    assert found.iloc[1:3].to_numpy() == pytest.approx(after.iloc[:2].to_numpy(), abs=1e-4)


def test_order_units_splits_and_a_death_on_its_own_row_change_nothing():
    rows = fz.datasets.simulate_joint(100, clock="gap", random_seed=5)
    dying = rows[rows["death"] == 1]
    other = pd.concat(
        [split_in_time(rows.assign(death=0), "stop", "event", "start"), dying.assign(start=dying["stop"])]
    )
    other = other.assign(start=other["start"] * 365, stop=other["stop"] * 365).sample(frac=1, random_state=1)
    one, two = (estimates(fz.JointFrailty(JOINT, own, clock="gap", hazard="weibull")) for own in (rows, other))
    assert two.iloc[:6].to_numpy() == pytest.approx(one.iloc[:6].to_numpy(), abs=1e-4)


def test_split_rows_are_one_subject_under_left_truncation():
    rows = fz.datasets.simulate_competing(40, random_seed=1).assign(entry=lambda own: own.index % 3 / 5)
    rows = rows.query("time > entry")
    formula = "Surv(entry, time, cause) ~ x + (1 | g)"
    one, two = (
        estimates(fz.CompetingRisks(formula, own, hazard="weibull", left_truncation=True))
        for own in (rows, split_in_time(rows, "time", "cause", "entry"))
    )
    assert two.iloc[:5].to_numpy() == pytest.approx(one.iloc[:5].to_numpy(), abs=1e-4)


def test_bladder_with_a_recurrence_on_the_day_of_death(bladder):
    formula = "Surv(start, stop, status == 1) ~ number"
    bladder = bladder.assign(died=bladder["status"] >= 2)
    bladder.loc[bladder.index[bladder["died"]][-1], "status"] = 1
    with pytest.warns(fz.DataWarning, match="both are counted"):
        found = estimates(fz.JointFrailty(formula, bladder, "died", hazard="cox"))
    alone = [estimates(fz.Model(own, bladder, "cox")) for own in (formula, "Surv(start, stop, died) ~ number")]
    assert found.to_numpy() == pytest.approx(pd.concat(alone).to_numpy(), abs=1e-7)


def test_causes_as_words_with_one_that_never_happens():
    rows = fz.datasets.simulate_competing(30, random_seed=2)
    words = pd.Categorical.from_codes(rows["cause"], ["lost", "relapse", "death", "transplant"])
    formula = "Surv(time, cause) ~ x + (1 | g)"
    with pytest.warns(fz.DataWarning, match="'transplant' of cause has no events"):
        found = estimates(fz.CompetingRisks(formula, rows.assign(cause=words), "lost", hazard="weibull"))
    assert list(found.index[:2]) == ["relapse.x", "death.x"]
    assert found.to_numpy() == pytest.approx(estimates(fz.CompetingRisks(formula, rows, hazard="weibull")).to_numpy())


def test_missing_values_are_counted_in_the_rows_of_the_table():
    rows = fz.datasets.simulate_competing(30, random_seed=2).astype(float)
    rows.loc[3, "x"] = rows.loc[5, "cause"] = np.nan
    with pytest.warns(fz.DataWarning, match=r"2 of 240 rows have missing values \(cause: 1, x: 1; rows 3, 5\)"):
        found = estimates(fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="cox"))
    assert found.equals(estimates(fz.CompetingRisks("Surv(time, cause) ~ x", rows.dropna(), hazard="cox")))


RECURRENT = pd.DataFrame(
    {"id": [1, 1, 2, 3], "x": [0, 0, 1, 1], "start": [0, 2, 0, 0], "stop": [2, 5, 4, 3], "event": [1, 0, 1, 0]}
).assign(death=[0, 1, 0, 1])
ILL = pd.DataFrame({"id": [1, 2, 3], "x": [0, 1, 1], "t1": [1, 2, 3], "ill": [1, 0, 1], "t2": [2, 2, 5], "died": 1})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fz.JointFrailty(JOINT, RECURRENT.assign(death=[1, 1, 0, 0])), "goes on after death in row 1"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT.assign(death=0)), "no events of 'terminal'"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT.assign(stop=[2, 5, 4, 0])), "row 3, so no time at risk"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT.assign(start=[0, 1, 0, 0])), "overlap in time: rows 0, 1"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, "daeth"), "Did you mean 'death'"),
        (lambda: fz.JointFrailty("Surv(stop, event) ~ x", RECURRENT), r"need Surv\(start, stop, event\)"),
        (lambda: fz.JointFrailty("Surv(start, stop, event) ~ (1 + x | id)", RECURRENT), "need frailty='lognormal'"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, power="free"), "must be 'estimate'"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, frailty="stable"), "need a law with a density"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, hazard="cox").sample(), "cannot have a power"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, hazard={"terminal": "weibull"}), "none for 'recurrence'"),
        (lambda: fz.JointFrailty(JOINT, RECURRENT, covariates={"termnal": "x"}), "Did you mean 'terminal'"),
        (lambda: fz.IllnessDeath(ILLNESS, ILL.assign(t1=[1, 2, 7]), DEATH), r"t1 \(7.0\) is after t2 \(5.0\) in row 2"),
        (lambda: fz.IllnessDeath(ILLNESS, ILL.assign(t1=[0, 2, 3]), DEATH), "at entry .* in row 0"),
        (lambda: fz.IllnessDeath(ILLNESS, ILL, "died"), "must give the time of death"),
        (lambda: fz.CompetingRisks("Surv(t1, 0 * ill) ~ x", ILL), "has no events"),
        (lambda: fz.CompetingRisks("Surv(t1, id) ~ x", ILL, censored=9), "censored='9' is not a value of id"),
        (lambda: fz.IllnessDeath("Surv(t1, ill, resolution=1) ~ x", ILL, DEATH), "need exact times"),
    ],
)
def test_refusals(build, message, lenient):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_the_joint_posterior_is_near_the_estimate(lenient):
    # With a few hundred subjects the variance may be small, and α then has heavy tails that no normal law follows.
    rows = fz.datasets.simulate_joint(800, 0.7, -0.5, random_seed=1)
    model = fz.JointFrailty(JOINT, rows, hazard="weibull")
    fit = model.sample(**SHORT)
    exact = model.estimate(random_seed=1)
    for ask in (
        lambda own: own.summary().iloc[:4],
        lambda own: own.predict({"x": 1}, 2, "cumulative_incidence"),
        lambda own: own.expected_events({"x": 0, "id": 7}, 2, "cluster"),
    ):
        assert ((ask(fit)["estimate"] - ask(exact)["estimate"]).abs() < 0.6 * ask(exact)["sd"]).all()
        assert ask(fit)["sd"].to_numpy() == pytest.approx(ask(exact)["sd"].to_numpy(), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["competing", "illness"])
def test_the_other_posteriors_are_near_their_estimates(design, lenient):
    if design == "competing":
        rows = fz.datasets.simulate_competing(random_seed=1)
        model = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | g)", rows, hazard="weibull")
    else:
        rows = fz.datasets.simulate_illness_death(random_seed=1)
        model = fz.IllnessDeath("Surv(t1, ill) ~ x + (1 | id)", rows, "Surv(t2, died)", hazard="weibull")
    fit = model.sample(**SHORT)
    exact = model.estimate(random_seed=1)
    for ask in (lambda own: own.summary(), lambda own: own.predict({"x": 1}, 1, "cumulative_incidence")):
        assert ((ask(fit)["estimate"] - ask(exact)["estimate"]).abs() < 0.6 * ask(exact)["sd"]).all()
        assert ask(fit)["sd"].to_numpy() == pytest.approx(ask(exact)["sd"].to_numpy(), rel=0.35)
