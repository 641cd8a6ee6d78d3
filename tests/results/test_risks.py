"""Absolute risks of several transitions, against R, integrals and simulated lives."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import frailtyzoo as fz
from frailtyzoo._command import main

JOINT = "Surv(start, stop, event) ~ x + (1 | id)"
ILLNESS = "Surv(t1, ill) ~ x + (1 | id)"
QUICK = {"draws": 20, "random_seed": 1}
ONE = {"x": 1}
LOG_U = np.arange(-25, 5, 0.1)
LIVES = 200_000


def values(table):
    return table["estimate"].to_numpy()


class Weibulls:
    """A fit's hazards for x = 1 as rate × t^shape, and its gamma frailty on a fine grid."""

    def __init__(self, fit):
        found = fit.summary()["estimate"]
        self.shapes = found.filter(like="weibull_shape").to_numpy()
        self.rates = values(fit.predict(ONE, 1, "hazard", "none", entry=1)) / self.shapes
        self.powers = np.append(1.0, found.filter(like="frailty_power"))
        self.variance = found.filter(like="frailty_var").iloc[0]
        self.mass = special.softmax(stats.loggamma.logpdf(LOG_U, 1 / self.variance, loc=np.log(self.variance)))

    def cumulative(self, k, t):
        return np.exp(self.powers[k] * LOG_U) * self.rates[k] * t ** self.shapes[k]

    def hazard(self, k, t):
        return self.cumulative(k, t) * self.shapes[k] / t

    def after(self, k, since, u, rng):
        """The time of the next event."""
        met = rng.exponential(size=len(u)) / (self.rates[k] * u ** self.powers[k])
        return (since ** self.shapes[k] + met) ** (1 / self.shapes[k])


def area(function, low, high):
    return integrate.quad(function, low, high, epsabs=1e-7)[0]


@pytest.fixture(scope="module")
def joint():
    rows = fz.datasets.simulate_joint(200, 1.2, 0.6, random_seed=1)
    return fz.JointFrailty(JOINT, rows, hazard="weibull").estimate(**QUICK)


@pytest.fixture(scope="module", params=["markov", "restart"])
def illness(request):
    rows = fz.datasets.simulate_illness_death(400, clock=request.param, random_seed=1)
    model = fz.IllnessDeath(ILLNESS, rows, "Surv(t2, died)", request.param, hazard="weibull", power="estimate")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data say little")
        return model.estimate(**QUICK), request.param == "restart"


def test_mgus2_matches_r(table):
    """R's figures are with Breslow's ties. With Efron's, the multi-state survfit of survival 3.5-3 loses part of each
    tied jump: it gives 0.0294 for the first figure, and 0.0373 once the ties are broken by a hundredth of a month."""
    rows = table("mgus2").assign(cause=lambda own: np.where(own["pstat"] == 1, 1, 2 * own["death"]))
    fit = fz.CompetingRisks("Surv(ptime, cause) ~ age + sex", rows, hazard="cox", ties="breslow").estimate(**QUICK)
    times = [60, 120, 240]
    found = fit.predict({"age": 70, "sex": "F"}, times, "cumulative_incidence")
    assert found["event"].tolist() == ["1", "2"] * 3
    assert values(found) == pytest.approx([0.037170, 0.220621, 0.074269, 0.425041, 0.122476, 0.695689], abs=1e-6)
    observed = [0.0341, 0.3204, 0.0637, 0.5318, 0.0998, 0.7240]
    assert fit.check_incidence(times=times)["observed"].to_numpy() == pytest.approx(observed, abs=6e-5)
    plain = fz.CompetingRisks("Surv(ptime, cause) ~ 1", rows, hazard="cox").estimate(**QUICK)
    assert values(plain.standardize(times, kind="cumulative_incidence")) == pytest.approx(observed, abs=0.002)


def test_the_states_of_rotterdam_match_r(table):
    clean = table("rotterdam").query("(recur == 1) == (rtime < dtime)")
    formula = "Surv(rtime, recur) ~ age + nodes + hormon"
    fit = fz.IllnessDeath(formula, clean, "Surv(dtime, death)", hazard="cox", ties="breslow").estimate(**QUICK)
    found = fit.predict({"age": 55, "nodes": 3, "hormon": 0}, [365, 1825, 3650], "state")
    expected = [0.917821, 0.068461, 0.013718, 0.575098, 0.196348, 0.228555, 0.409462, 0.176567, 0.413971]
    assert values(found) == pytest.approx(expected, abs=5e-5)


def test_joint_risks_match_integrals(joint):
    own = Weibulls(joint)

    def alive(t):
        return np.exp(-own.cumulative(1, t))

    count = area(lambda t: own.mass @ (own.hazard(0, t) * alive(t)), 0, 3)
    first = area(lambda t: own.mass @ (own.hazard(0, t) * alive(t) * np.exp(-own.cumulative(0, t))), 0, 3)
    survival = own.mass @ alive(3)
    assert values(joint.expected_events(ONE, 3)) == pytest.approx(count, rel=5e-4)
    assert values(joint.predict(ONE, 3, "cumulative_incidence")) == pytest.approx([first, 1 - survival], abs=2e-4)
    assert values(joint.predict(ONE, 3, given=1)) == pytest.approx(survival / (own.mass @ alive(1)), abs=2e-4)
    assert values(joint.predict(ONE, 3, entry=1)) == pytest.approx(
        own.mass @ np.exp(own.cumulative(1, 1) - own.cumulative(1, 3)), abs=2e-4
    )
    assert values(joint.restricted_mean(ONE, 3)) == pytest.approx(area(lambda t: own.mass @ alive(t), 0, 3), abs=5e-4)
    (time,) = values(joint.median_survival(ONE, quantile=0.3))
    assert own.mass @ alive(time) == pytest.approx(0.7, abs=2e-4)
    rates = [own.mass @ (own.hazard(k, 3) * alive(3)) / survival for k in (0, 1)]
    assert values(joint.predict(ONE, 3, "hazard")) == pytest.approx(rates, rel=1e-3)
    assert values(joint.predict(ONE, 3, "cumulative_hazard"))[1] == pytest.approx(-np.log(survival), rel=1e-3)


@pytest.mark.parametrize("count", [0, 2, 12])
def test_the_risk_of_death_given_the_recurrences_so_far(joint, count):
    own = Weibulls(joint)
    edges = np.linspace(0, 1, count + 2)
    past = pd.DataFrame({"x": 1, "start": edges[:-1], "stop": edges[1:], "event": [1] * count + [0], "death": 0})
    for given in (1.0, 1.5):
        mass = own.mass * np.exp(count * LOG_U - own.cumulative(0, given) - own.cumulative(1, given))
        risk = 1 - mass @ np.exp(own.cumulative(1, given) - own.cumulative(1, 3)) / mass.sum()
        found = joint.predict(ONE, 3, "state", history=past, given=None if given == 1 else given)
        assert values(found) == pytest.approx([1 - risk, risk], abs=2e-4)


def test_a_cluster_has_its_frailty_to_each_power(joint):
    ratio = joint.predict_draws({"x": 1, "id": 5}, 2, "hazard", "cluster") / joint.predict_draws(
        ONE, 2, "hazard", "none"
    )
    u = joint.idata["frailties"]["frailty"].sel(cluster=5).to_numpy().ravel()
    power = joint.idata["posterior"]["frailty_power"].to_numpy().ravel()
    assert ratio.to_numpy().reshape(-1, 2) == pytest.approx(np.column_stack([u, u**power]), rel=1e-5)
    assert values(joint.predict({"x": 1, "id": -1}, 2, frailty="cluster")) == values(joint.predict(ONE, 2))


def test_recurrences_on_a_gap_clock_match_simulated_lives():
    rows = fz.datasets.simulate_joint(200, 0.6, clock="gap", random_seed=1)
    fit = fz.JointFrailty(JOINT, rows, clock="gap", hazard="weibull").estimate(**QUICK)
    own = Weibulls(fit)
    rng = np.random.default_rng(1)

    def mean_count(u, since, origin):
        end = np.minimum(own.after(1, since, u, rng), 2.5)
        now = origin + own.after(0, since - origin, u, rng)
        total = 0
        while (going := now < end).any():
            total += going.sum()
            u = u[going]
            end = end[going]
            now = now[going] + own.after(0, 0.0, u, rng)
        return total / LIVES

    u = rng.gamma(1 / own.variance, own.variance, LIVES)
    assert values(fit.expected_events(ONE, 2.5)) == pytest.approx(mean_count(u, 0.0, 0.0), abs=0.012)
    past = pd.DataFrame({"x": 1, "start": [0, 0.3], "stop": [0.3, 1.2], "event": [1, 0], "death": 0})
    mass = own.mass * np.exp(LOG_U - own.cumulative(0, 0.3) - own.cumulative(0, 0.9) - own.cumulative(1, 1.2))
    u = rng.choice(np.exp(LOG_U), LIVES, p=mass / mass.sum())
    found = fit.predict(ONE, 2.5, "expected_events", history=past)
    assert values(found) == pytest.approx(mean_count(u, 1.2, 0.3), abs=0.009)


def test_illness_and_death_match_integrals(illness):
    fit, restart = illness
    own = Weibulls(fit)

    def healthy(t):
        return np.exp(-own.cumulative(0, t) - own.cumulative(1, t))

    def staying(onset, since, t):
        return np.exp(own.cumulative(2, since - onset * restart) - own.cumulative(2, t - onset * restart))

    times = [1.0, 3.0]
    states = values(fit.predict(ONE, times, "state")).reshape(2, 3)
    events = values(fit.predict(ONE, times, "cumulative_incidence")).reshape(2, 3)
    for t, state, event in zip(times, states, events, strict=True):
        ill = area(lambda s, t=t: own.mass @ (healthy(s) * own.hazard(0, s) * staying(s, s, t)), 0, t)
        exits = [area(lambda s, k=k: own.mass @ (healthy(s) * own.hazard(k, s)), 0, t) for k in (0, 1)]
        assert state[:2] == pytest.approx([own.mass @ healthy(t), ill], abs=2e-4)
        assert event == pytest.approx([*exits, exits[0] - ill], abs=2e-4)
    assert fit.predict_draws({"x": [0, 1]}, [0, 1, 3], "state").sum("state").to_numpy() == pytest.approx(1, abs=1e-12)

    mass = own.mass * healthy(0.5) * own.hazard(0, 0.5) * staying(0.5, 0.5, 1)
    alive = mass @ staying(0.5, 1, 3) / mass.sum()
    found = fit.predict(ONE, 3, "state", history={"x": 1, "t1": 0.5, "ill": 1, "t2": 1, "died": 0})
    assert values(found) == pytest.approx([0, alive, 1 - alive], abs=2e-4)


def test_under_left_truncation_a_late_entrant_is_a_survivor():
    rows = fz.datasets.simulate_competing(40, random_seed=1).assign(entry=0.2).query("time > entry")
    formula = "Surv(entry, time, cause) ~ x + (1 | g)"
    fit = fz.CompetingRisks(formula, rows, hazard="weibull", left_truncation=True).estimate(**QUICK)
    own = Weibulls(fit)
    met = own.rates @ np.array([1.0, 3.0]) ** own.shapes[:, None]
    seen, alive = (1 + own.variance * met) ** (-1 / own.variance)
    assert values(fit.predict(ONE, 3, entry=1)) == pytest.approx(alive / seen, abs=2e-4)


def test_correlated_frailties_given_the_other_members_of_a_cluster():
    rows = fz.datasets.simulate_competing(60, frailty="correlated", random_seed=1)
    model = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | g)", rows, hazard="exponential", frailty="correlated")
    fit = model.estimate(**QUICK)
    found = fit.summary()["estimate"]
    deviations = np.sqrt(found.filter(like="log_frailty_var").to_numpy())
    r = found["log_frailty_corr[1,2|g]"]
    y = np.stack(np.meshgrid(*[np.linspace(-5, 5, 101)] * 2), axis=2).reshape(-1, 2)
    mass = stats.multivariate_normal.pdf(y, cov=np.outer(deviations, deviations) * [[1, r], [r, 1]])
    rates = np.exp(y) * values(fit.predict(ONE, 1, "hazard", "none"))
    total = rates.sum(axis=1, keepdims=True)
    risks = rates / total * -np.expm1(-2 * total)
    assert values(fit.predict(ONE, 2, "cumulative_incidence")) == pytest.approx(mass @ risks / mass.sum(), abs=2e-4)
    others = pd.DataFrame({"x": 1, "time": [0.2, 0.3, 0.1, 0.4], "cause": [2, 2, 2, 0]})
    mass *= rates[:, 1] ** 3 * np.exp(-total[:, 0])
    given = fit.predict(ONE, 2, "cumulative_incidence", history=others)
    assert values(given) == pytest.approx(mass @ risks / mass.sum(), abs=2e-4)


def test_a_standardised_contrast_is_the_mean_over_subjects():
    rows = fz.datasets.simulate_joint(50, random_seed=2).assign(
        age=lambda own: np.log(own["frailty"]) + np.sin(own["id"])
    )
    fit = fz.JointFrailty("Surv(start, stop, event) ~ x + age + (1 | id)", rows, hazard="weibull").estimate(**QUICK)
    subjects = rows.drop_duplicates("id")
    kind = "expected_events"
    found = fit.contrast(2, {"x": 1}, {"x": 0}, kind=kind)
    sides = [subjects.assign(x=x) for x in (1, 0)]
    exact = [values(fit.predict(own, 2, kind)).reshape(50, -1).mean(axis=0) for own in sides]
    draws = [fit.predict_draws(own, 2, kind).mean("row").to_numpy().reshape(20, -1) for own in sides]
    assert values(found) == pytest.approx(exact[0] - exact[1], abs=1e-9)
    assert found["sd"].to_numpy() == pytest.approx(np.std(draws[0] - draws[1], axis=0, ddof=1), rel=0.02)


def test_the_observed_mean_count_stops_at_death(lenient):
    rows = pd.DataFrame(
        [(1, 0, 1, 1, 0), (1, 1, 2, 0, 1), (2, 0, 3, 1, 0), (2, 3, 4, 1, 0), (2, 4, 5, 0, 0), (3, 0, 3.5, 0, 0)],
        columns=["id", "start", "stop", "event", "death"],
    )
    fit = fz.JointFrailty("Surv(start, stop, event) ~ 1", rows, subject="id", hazard="exponential").estimate(**QUICK)
    count = 1 / 3 + 2 / 3 * (1 / 2 + 1)
    assert fit.check_incidence(times=4)["observed"].tolist() == pytest.approx([count, 1 / 3])


def test_residuals_of_each_transition_are_those_of_its_own_fit():
    rows = fz.datasets.simulate_competing(20, random_seed=3).round(1).query("time > 0")
    fit = fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="cox").estimate(**QUICK)
    alone = fz.Model("Surv(time, cause == 2) ~ x", rows, "cox").estimate(**QUICK)
    assert fit.residuals().loc["2"].to_numpy() == pytest.approx(alone.residuals().to_numpy(), abs=1e-6)


def test_a_saved_fit_answers_alike(illness, tmp_path):
    fit = illness[0]
    fit.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    asked = {"kind": "state", "history": {"x": 1, "t1": 0.5, "ill": 1, "t2": 1, "died": 0}}
    pd.testing.assert_frame_equal(loaded.predict(ONE, 2, **asked), fit.predict(ONE, 2, **asked))
    rows = fz.datasets.simulate_illness_death(400, clock="restart" if illness[1] else "markov", random_seed=1)
    pd.testing.assert_frame_equal(loaded.check_incidence("x", 2, data=rows), fit.check_incidence("x", 2))


def test_plots_show_the_tables(joint):
    stack = joint.plot_states(ONE, [1, 2])
    assert [text.get_text() for text in stack.get_legend().get_texts()] == ["alive", "dead"]
    assert stack.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(values(joint.predict(ONE, 1))[0])
    (line,) = joint.plot_incidence(ONE, [1, 2], "expected_events").lines
    assert line.get_ydata() == pytest.approx(values(joint.expected_events(ONE, [1, 2])))
    observed = joint.check_incidence().query("event == 'recurrence'")["observed"]
    assert joint.plot_check().lines[1].get_ydata() == pytest.approx(observed.to_numpy())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.residuals("cox_snell", "marginal"), "different multipliers"),
        (lambda fit: fit.predict(ONE, 1, "states"), "Did you mean 'state'"),
        (lambda fit: fit.predict(ONE, 2, history={"x": 1, "start": 0, "stop": 1, "event": 0, "death": 1}), "'dead'"),
        (lambda fit: fit.predict(ONE, 2, history={"x": 1, "start": 0, "stop": 3, "event": 0, "death": 0}), "runs to 3"),
    ],
)
def test_refusals(joint, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(joint)


def test_a_band_holds_each_curve_at_all_times():
    rows = fz.datasets.simulate_competing(20, random_seed=3)
    fit = fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="weibull").estimate(draws=200, random_seed=1)
    asked = (ONE, [0.1, 0.5, 1, 3], "cumulative_incidence")
    band = fit.predict(*asked, prob=0.8, simultaneous=True)
    lower, upper = (band[end].to_numpy().reshape(4, 2) for end in ("lower", "upper"))
    draws = fit.predict_draws(*asked).to_numpy().reshape(-1, 4, 2)
    assert ((lower <= draws) & (draws <= upper)).all(axis=1).mean(axis=0) == pytest.approx(0.8, abs=0.011)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "formula", "flags", "row"),
    [
        (fz.datasets.simulate_joint(100, random_seed=1), JOINT, ["joint", "--power", "0.5"], "terminal.x"),
        (
            fz.datasets.simulate_illness_death(150, random_seed=1),
            "Surv(t1, ill) ~ x",
            ["illness-death", "--terminal", "Surv(t2, died)", "--clock", "restart", "--covariates", "death: 1"],
            "death_after_illness.x",
        ),
        (
            fz.datasets.simulate_competing(20, random_seed=1).replace({"cause": {0: "lost", 1: "<b>$x^$", 2: "=2"}}),
            "Surv(time, cause) ~ x + (1 | g)",
            ["competing-risks", "--censored", "lost"],
            "'=2.x",
        ),
    ],
)
def test_the_command_writes_a_fit_and_its_report(rows, formula, flags, row, tmp_path):
    rows.to_csv(file := tmp_path / "rows.csv", index=False)
    options = ["--hazard", "weibull", "--draws", "20", "--seed", "1", "--out", str(tmp_path), "--model", *flags]
    assert main(["fit", str(file), formula, *options]) == 0
    assert row in pd.read_csv(tmp_path / "summary.csv", index_col=0).index
    report = (tmp_path / "report.html").read_text()
    assert "The probability of each state" in report and "What was observed by x" in report and "<b>$" not in report
