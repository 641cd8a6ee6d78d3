"""One event has the same answers however it is written; and the answers that two engines once gave differently."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import weibull_gamma
from scipy import linalg, special, stats

import frailtyzoo as fz

QUICK = {"draws": 20, "random_seed": 1}
NEW = {"x": [0, 1], "id": [3, 999]}
OTHERS = {"x": [0, 1], "entry": 0.0, "time": [0.4, 0.9], "event": [1, 0], "to": ["dead", "censored"], "from": "well"}
ANSWERS = {
    **{
        f"{kind} {frailty}": lambda fit, kind=kind, frailty=frailty: fit.predict(NEW, [0.6, 1.2], kind, frailty)
        for kind in ("survival", "hazard", "cumulative_hazard", "cumulative_incidence", "state")
        for frailty in ("marginal", "cluster", "none")
    },
    "given": lambda fit: fit.predict(NEW, 1.2, entry=0.3, given=0.5),
    "history": lambda fit: fit.predict({"x": 1}, 1.2, entry=0.3, history=OTHERS),
    "path": lambda fit: fit.predict_path({"start": [0.3, 0.8], "x": [0, 1]}, 1.2, entry=0.3, given=0.5),
    "ratio": lambda fit: fit.hazard_ratio({"x": 1}, {"x": 0}, 1, "marginal"),
    "median": lambda fit: fit.median_survival(NEW, quantile=0.3),
    "mean": lambda fit: fit.restricted_mean(NEW, 1.2),
    "time in states": lambda fit: fit.time_in_states(NEW, 1.2),
    "standardize": lambda fit: fit.standardize(1, {"x": 1}),
    "contrast": lambda fit: fit.contrast(1, {"x": 1}, {"x": 0}, kind="restricted_mean"),
    "heterogeneity": lambda fit: fit.heterogeneity(),
    "martingale": lambda fit: fit.residuals(),
    "cox_snell": lambda fit: fit.residuals("cox_snell"),
    "brier": lambda fit: fit.brier_score(1, given=0.5),
    "calibration": lambda fit: fit.calibration(1, given=0.5),
    "at risk": lambda fit: fit.numbers_at_risk("x", [0.5, 1]),
    "incidence check": lambda fit: fit.check_incidence("x", [0.6, 1]),
    "survival check": lambda fit: fit.check_survival(times=[0.6, 1], draws=3, random_seed=1),
    "check": lambda fit: fit.check(draws=3, random_seed=1),
    "simulate": lambda fit: fit.simulate(random_seed=1)[["sim_start", "sim_stop", "sim_event"]],
}


def values(table):
    return table["estimate"].to_numpy()


def numbers(answer):
    return pd.DataFrame(answer).select_dtypes("number").to_numpy(dtype=float)


def staggered(rows, rng, latest):
    """Four clusters in five enter at their own times. The hazard must be constant."""
    entry = latest * rng.uniform(-0.25, 1, rows["id"].max() + 1).clip(0)[rows["id"]]
    return rows.assign(entry=entry, time=rows["time"] + entry)


@pytest.mark.parametrize(
    ("seed", "hazard", "law", "latest"),
    [(0, "weibull", "gamma", 0.0), (1, "cox", "lognormal", 0.0), (2, "penalized", "inverse_gaussian", 0.3)],
)
def test_one_event_is_the_same_in_every_class(seed, hazard, law, latest, lenient):
    rng = np.random.default_rng(seed)
    rows = staggered(weibull_gamma(40, 4, rng, shape=1.0), rng, latest)
    rows = rows.assign(to=np.where(rows["event"], "dead", "censored"), who=rows.index, **{"from": "well"})
    options = {"hazard": hazard, "frailty": law}
    formula = "Surv(entry, time, to) ~ x + (1 | id)"
    model, *graphs = (
        fz.Model(formula.replace("to", "event"), rows, **options).estimate(**QUICK),
        fz.CompetingRisks(formula, rows, **options).estimate(**QUICK),
        fz.MultiState(formula, rows, subject="who", clock=["markov", "restart"][seed % 2], **options).estimate(**QUICK),
    )
    for name, answer in ANSWERS.items():
        expected = numbers(answer(model))
        for fit in graphs:
            np.testing.assert_allclose(numbers(answer(fit)), expected, rtol=1e-4, atol=1e-6, err_msg=name)


def test_another_patients_history_tells_only_of_the_centre(table, lenient):
    """Against a sum over both levels' log frailties."""
    formula = "Surv(tstart, tstop, status) ~ treat + (1 | center/id)"
    rows = table("cgd").assign(center=lambda rows: rows["id"] % 12)
    rows["status"] = rows["status"].where(rows["center"] > 3, 0)
    fit = fz.Model(formula, rows, "weibull", "lognormal").estimate(**QUICK)
    outer, inner = np.sqrt(fit.summary()["estimate"].filter(like="log_frailty_var"))
    assert min(outer, inner) > 0.4
    past = {
        "treat": "placebo",
        "center": 99,
        "id": 1,
        "tstart": [0, 30, 60, 90],
        "tstop": [30, 60, 90, 120],
        "status": 1,
    }
    seen, ahead = values(fit.predict({"treat": "placebo"}, [120, 300], "cumulative_hazard", "none"))
    z = np.linspace(-7, 7, 281)
    mass = special.softmax(-(z**2) / 2)
    u = np.exp(outer * z[:, None] + inner * z)
    likelihood = u**4 * np.exp(-u * seen)
    centre = mass * (likelihood @ mass)
    other = centre @ np.exp(-u * ahead) @ mass / centre.sum()
    own = mass @ (likelihood * np.exp(-u * (ahead - seen))) @ mass / centre.sum()
    new = {"treat": "placebo", "center": 99}
    assert values(fit.predict(new | {"id": 2}, 300, history=past)) == pytest.approx(other, abs=0.002)
    assert values(fit.predict(new | {"id": 1}, 300, given=120, history=past)) == pytest.approx(own, abs=1e-5)
    both = fit.predict({"treat": "placebo", "center": [99, 98], "id": 2}, 300, history=past)
    assert values(both)[1] == pytest.approx(values(fit.predict(new, 300))[0])


def test_competing_risks_follow_a_study_with_staggered_entry():
    rng = np.random.default_rng(0)
    rows = staggered(weibull_gamma(700, 3, rng, variance=1.5, shape=1.0, censoring=1.5), rng, 2.0)
    rows["cause"] = rows["event"] * rng.integers(1, 3, len(rows))
    causes = fz.CompetingRisks("Surv(entry, time, cause) ~ x + (1 | id)", rows, hazard="exponential").estimate(**QUICK)
    merged = fz.Model("Surv(entry, time, event) ~ x + (1 | id)", rows, "exponential").estimate(**QUICK)
    assert values(causes.predict(NEW, [1, 2])) == pytest.approx(values(merged.predict(NEW, [1, 2])), abs=1e-3)
    assert values(causes.predict({"x": 0}, 2, entry=0)) > values(causes.predict({"x": 0}, 2)) + 0.1
    check = causes.check_incidence(times=[1, 2, 3])
    assert values(check) == pytest.approx(check["observed"].to_numpy(), abs=0.05)


@pytest.mark.parametrize("clock", ["markov", "restart"])
def test_so_does_what_follows_an_illness(clock, lenient):
    """After 1, when many have entered, the observed curves have a standard error of about 0.015."""
    rng = np.random.default_rng(1)
    u = rng.gamma(1 / 1.5, 1.5, 5000)
    entry = rng.uniform(-1, 3, len(u)).clip(0)
    onset, death, later = rng.exponential(size=(3, len(u))) / np.outer([0.5, 0.2, 1.0], u)
    end = np.minimum(np.where(onset < death, onset + later, death), 1.5)
    rows = pd.DataFrame({"id": range(len(u)), "entry": entry, "t1": entry + np.minimum(onset, end), "t2": entry + end})
    rows = rows.assign(ill=onset < end, died=end < 1.5)
    model = fz.IllnessDeath("Surv(entry, t1, ill) ~ (1 | id)", rows, "Surv(t2, died)", clock, hazard="exponential")
    check = model.estimate(**QUICK).check_incidence(times=[1, 2, 3])
    assert values(check) == pytest.approx(check["observed"].to_numpy(), abs=0.04)


@pytest.mark.parametrize("rate", [3.0, 60.0])
def test_frequent_recurrences_on_a_gap_clock(rate, lenient):
    """With exponential gaps, the count is r (1 - exp(-dt)) / d, and the rate while alive is r."""
    rng = np.random.default_rng(0)
    end = rng.exponential(3, 12).clip(max=4)
    edges = [np.sort(np.append([0, last], rng.uniform(0, last, rng.poisson(rate * last)))) for last in end]
    rows = pd.concat(pd.DataFrame({"id": k, "start": own[:-1], "stop": own[1:]}) for k, own in enumerate(edges))
    last = rows["stop"].to_numpy() == end[rows["id"]]
    rows = rows.assign(event=~last, death=last & (rows["stop"] < 4))
    model = fz.JointFrailty("Surv(start, stop, event) ~ 1", rows, clock="gap", subject="id", hazard="exponential")
    fit = model.estimate(**QUICK)
    recurrence, death = values(fit.predict({}, 1, "hazard"))
    times = np.array([0.01, 0.5, 4.0])
    counts = values(fit.expected_events({}, times))
    assert counts == pytest.approx(recurrence * -np.expm1(-death * times) / death, rel=1e-4)
    assert values(fit.expected_events({}, 0.5)) == pytest.approx(counts[1], rel=1e-7)
    assert values(fit.predict({}, times, "rate_while_alive")) == pytest.approx(recurrence, rel=1e-3)


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_the_count_of_many_weibull_gaps_is_the_renewal_theorems(shape, lenient):
    """M(t) tends to t / μ + (σ² / μ² - 1) / 2."""
    gaps = stats.weibull_min.rvs(shape, size=(5, 80), random_state=1) + 1e-5
    stop = gaps.cumsum(axis=1).ravel()
    rows = {"id": np.repeat(np.arange(5), 80), "start": stop - gaps.ravel(), "stop": stop, "event": 1}
    fit = fz.Model("Surv(start, stop, event) ~ 1", rows, "weibull", clock="gap", subject="id").estimate(**QUICK)
    fitted = fit.summary()["estimate"]
    mean, variance = stats.weibull_min.stats(fitted["weibull_shape"], scale=fitted["weibull_scale"])
    # Beyond the longest gap the fit carries its last hazard on, which moves the mean gap by under 1%.
    times = np.array([60.0, 600.0])
    assert values(fit.expected_events({}, times)) == pytest.approx(
        times / mean + (variance / mean**2 - 1) / 2, rel=0.01
    )


def test_a_population_keeps_its_weights_under_several_transitions():
    rows = fz.datasets.simulate_competing(20, random_seed=3).assign(w=lambda rows: 1 + rows["x"])
    fit = fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="weibull", weights="w").estimate(**QUICK)
    each = values(fit.predict({"x": [0, 1]}, 1, "cumulative_incidence")).reshape(2, 2)
    found = fit.standardize(1, population={"x": [0, 1], "w": [9, 1]}, kind="cumulative_incidence")
    assert values(found) == pytest.approx([0.9, 0.1] @ each)


def test_compare_asks_for_the_same_causes_under_any_names():
    rows = fz.datasets.simulate_competing(20, random_seed=3)

    def fit(cause):
        return fz.CompetingRisks("Surv(time, cause) ~ x", rows.assign(cause=cause), hazard="weibull").estimate(**QUICK)

    coded = fit(rows["cause"])
    renamed = fit(rows["cause"].map({0: "censored", 1: "relapse", 2: "death"}))
    assert fz.compare({"a": coded, "b": renamed})["aic_diff"].max() < 1e-6
    for cause in (rows["cause"].clip(upper=1), (rows["cause"] > 0) * (1 + rows.index % 2)):
        with pytest.raises(ValueError, match="same causes"):
            fz.compare({"a": coded, "b": fit(cause)})


def there_and_back(count, seed):
    """Well and ill in turn until death, with exponential stays and a gamma frailty of variance one."""
    rng = np.random.default_rng(seed)
    rates = {"well": {"ill": 0.5, "dead": 0.12}, "ill": {"well": 0.5, "dead": 0.3}}
    rows = []
    for who in range(count):
        x, u, now, state, end = who % 2, rng.exponential(), 0.0, "well", rng.uniform(3, 6)
        while state in rates:
            waits = {to: rng.exponential() / (rate * u * np.exp(x)) for to, rate in rates[state].items()}
            to = min(waits, key=waits.get)
            stop, to = (now + waits[to], to) if now + waits[to] < end else (end, "censored")
            rows.append({"id": who, "x": x, "start": now, "stop": stop, "from": state, "to": to})
            now, state = stop, to
    return pd.DataFrame(rows)


@pytest.mark.parametrize("kind", ["markov", "restart", "joint"])
def test_one_entry_a_moment_late_changes_nothing(kind, lenient):
    """But for the first stay's mean frailty being constant in each of 32 cells, which the joint model has."""
    rows = there_and_back(80, 0)
    rows.loc[0, "start"] = 1e-4
    if kind == "joint":
        rows = rows.assign(event=rows["to"].isin(["well", "ill"]), death=rows["to"] == "dead")
        model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", rows, hazard="exponential", power=1)
    else:
        model = fz.MultiState("Surv(start, stop, to) ~ x + (1 | id)", rows, hazard="exponential", clock=kind)
    fit = model.estimate(**QUICK)
    for options in [{}, {"given": 2}, {"given": 2, "state": "ill"}][: 2 if kind == "joint" else 3]:
        found, exact = (fit.predict({"x": 1}, 3, "cumulative_incidence", entry=e, **options) for e in (None, 0))
        assert values(found) == pytest.approx(values(exact), abs=5e-3 if kind == "joint" else 1e-9)


@pytest.mark.parametrize("clock", ["markov", "restart"])
def test_staggered_entry_pools_cohorts_at_any_covariates(clock, lenient):
    """Half enter at 0 and half at 1, against the product integral of the two cohorts' pooled flows."""
    rows = there_and_back(400, 1)
    rows[["start", "stop"]] += (rows["id"].to_numpy() // 2 % 2)[:, None]
    formula = "Surv(start, stop, to) ~ x + (1 | id)"
    fit = fz.MultiState(formula, rows, hazard="exponential", clock=clock).estimate(**QUICK)
    graph = [name.split("->") for name in fit.predict({"x": 1}, 1, "hazard", "none")["event"]]
    states = list(fit.predict({"x": 1}, 1, "state", "none")["state"])
    rates = np.zeros((3, 3))
    for (source, target), rate in zip(graph, values(fit.predict({"x": 1}, 1, "hazard", "none")), strict=True):
        rates[states.index(source), states.index(target)] = rate
    rates -= np.diag(rates.sum(axis=1))
    variance = fit.summary()["estimate"].filter(like="frailty_var").item()
    u = stats.gamma(1 / variance, scale=variance).ppf((np.arange(200) + 0.5) / 200)
    step = linalg.expm(0.01 * u[:, None, None] * rates)
    cohorts = np.zeros((2, len(u), 3))
    chances = np.eye(3)[0]
    for time in range(300):
        if time % 100 == 0 and time < 200:
            cohorts[time // 100, :, 0] = 1
        pool = cohorts.sum(axis=0)
        moves = np.einsum("us,ust->st", pool + 1e-30, step) / (pool + 1e-30).sum(axis=0)[:, None]
        chances, cohorts = chances @ moves, np.einsum("cus,ust->cut", cohorts, step)
    assert values(fit.predict({"x": 1}, 3, "state")) == pytest.approx(chances, abs=0.01)
    assert abs(values(fit.predict({"x": 1}, 3, "state", entry=0)) - chances).max() > 0.03


def test_a_restarted_clock_runs_through_a_break_after_a_transition(lenient):
    rows = there_and_back(80, 2)
    fit = fz.MultiState("Surv(start, stop, to) ~ x", rows, hazard="weibull", clock="restart").estimate(**QUICK)
    past = {"x": 1, "id": 0, "start": [0, 1], "stop": [1, 2], "from": ["well", "ill"], "to": ["ill", "censored"]}
    whole, broken = (fit.predict({"x": 1}, 2.4, "state", history=past | {"start": [0, back]}) for back in (1, 1.9))
    assert values(broken) == pytest.approx(values(whole))
    with pytest.raises(fz.DataError, match="ends in the state 'ill'"):
        fit.predict({"x": 1}, 2.4, "state", history=past, state="well")


def test_fine_gray_has_no_later_start_and_plots_a_residual_for_each_row():
    rows = there_and_back(80, 3).drop_duplicates("id")
    fit = fz.FineGray("Surv(stop, to) ~ x", rows, event="ill").estimate(**QUICK)
    for ask in (partial(fit.predict, {"x": 1}, 2, "cumulative_incidence"), partial(fit.calibration, 2)):
        with pytest.raises(ValueError, match="still event-free"):
            ask(given=1)
    points = fit.plot_residuals("martingale", "x").collections[0].get_offsets()
    np.testing.assert_allclose(points, np.column_stack([rows["x"], fit.residuals()]))


@pytest.mark.parametrize(
    "ask", [lambda fit: fit.simulate(), lambda fit: fit.brier_score(2), lambda fit: fit.standardize(2)]
)
def test_a_covariate_of_later_states_alone_is_asked_for(ask, lenient):
    rows = there_and_back(60, 4).assign(z=lambda rows: np.sin(rows["start"]).where(rows["from"] == "ill"))
    terms = {"well->ill": "x", "well->dead": "x"}
    fit = fz.MultiState("Surv(start, stop, to) ~ x + z", rows, hazard="exponential", covariates=terms).estimate(**QUICK)
    with pytest.raises(fz.DataError, match=r"z is missing.*would have had"):
        ask(fit)
