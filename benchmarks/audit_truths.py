"""What is true of a design, in closed form or by quadrature. Nothing here comes from the library.

Transition k of a subject with the frailty U has the cumulative hazard U^power × exp(η_k) × H(speed_k × t). A stratum
or a transition has its own speed, not its own factor, since that keeps every baseline within its family.
"""

from functools import cache

import numpy as np
from scipy import special, stats

# H(t, shape) and its inverse.
FAMILIES = {
    "exponential": (lambda t, k: t, lambda h, k: h),
    "weibull": (lambda t, k: t**k, lambda h, k: h ** (1 / k)),
    "gompertz": (lambda t, k: np.expm1(k * t) / k, lambda h, k: np.log1p(k * h) / k),
    "loglogistic": (lambda t, k: np.log1p(t**k), lambda h, k: np.expm1(h) ** (1 / k)),
    "lognormal": (lambda t, k: -special.log_ndtr(-np.log(t) / k), lambda h, k: np.exp(-k * special.ndtri_exp(-h))),
}
# The variance of a random slope, or of the centres above the clusters.
SECOND_VARIANCE = 0.3
# The log of a hazard ratio so low that no event is ever seen.
NEVER = -30.0


def transitions(design):
    """By name: the cumulative hazard at the horizon over the design's level, and a factor on the coefficients."""
    if design.model == "CompetingRisks":
        rare = {"accident": (2 / design.subjects / design.level, 0.0)} if design.has("rare_cause") else {}
        return {"relapse": (0.6, 1.0), "death": (0.5, -0.5)} | rare
    if design.model == "IllnessDeath":
        return {"illness": (1.0, 1.0), "death": (0.5, -0.5), "death_after_illness": (1.3, 0.5)}
    if design.model == "JointFrailty":
        return {"recurrence": (1.8, 1.0), "terminal": (0.5, 0.5)}
    return {"event": (1.5 if design.recurrent else 1.0, 1.0)}


def coefficients(design, transition):
    """By their names in a summary."""
    values = {"trt": -0.5, "noise": 0.0}
    if design.has("linear"):
        values["x"] = 0.4
    if design.has("factor"):
        values |= {"grade[b]": 0.3, "grade[c]": -0.4}
    if design.has("interaction"):
        values |= {"sex": 0.2, "trt:sex": 0.4}
    factor = design.effect * transitions(design)[transition][1]
    return {name: factor * value for name, value in values.items()}


def relative_risk(design, transition, rows):
    columns = {name: rows[name] for name in ("trt", "noise", "x", "sex")}
    columns |= {"grade[b]": rows["grade"] == "b", "grade[c]": rows["grade"] == "c"}
    columns["trt:sex"] = rows["trt"] * rows["sex"]
    eta = sum(value * np.asarray(columns[name], float) for name, value in coefficients(design, transition).items())
    if design.has("smooth"):
        eta = eta + 0.5 * design.effect * transitions(design)[transition][1] * np.sin(2.5 * np.asarray(rows["z"]))
    return np.exp(eta + NEVER * np.asarray(rows["group"] == "rare"))


class Transition:
    """One transition's hazard at a frailty of 1, for each of some rows. Times are (row, time), or broadcast to that."""

    def __init__(self, design, name, rows):
        self.family, self.inverse = FAMILIES[design.baseline]
        self.shape = design.shape
        self.power = design.power if name == "terminal" else 1.0
        self.risk = relative_risk(design, name, rows)[:, None]
        site = np.asarray(rows["site"])
        by_site = np.select([site == "south", site == "empty"], [1.5, np.exp(NEVER)], 1.0)
        level = design.level * transitions(design)[name][0] * by_site
        self.speed = self.inverse(level, self.shape)[:, None] / design.horizon

    def cumulative(self, times):
        with np.errstate(divide="ignore"):
            return self.risk * self.family(self.speed * times, self.shape)

    def hazard(self, times):
        step = 1e-5 * times
        return (self.cumulative(times + step) - self.cumulative(times - step)) / (2 * step)

    def time_of(self, cumulative):
        with np.errstate(over="ignore"):
            return self.inverse(cumulative / self.risk, self.shape) / self.speed


def true_law(design):
    """The power variance family is given its member of index 0.5. Dependent recurrences have a mean-one frailty."""
    if design.law == "cluster" and design.recurrent:
        return "gamma"
    if not design.has_frailty or design.variance == 0:
        return "none"
    return "inverse_gaussian" if design.law == "pvf" else design.law


def stable_index(design):
    """Kendall's tau is then that of a gamma law with the design's variance."""
    return 2 / (2 + design.variance)


def log_mean(design):
    """The mean of a lognormal frailty's log, as docs/parts.md gives it."""
    return 0.0 if design.hazard in ("cox", "anova") or design.has("slope", "nested") else -design.variance / 2


def log_kanter(angle, index):
    """log A(θ). With θ uniform on (0, π) and E exponential, (A(θ) / E)^((1 - index) / index) is positive stable."""
    above = index * np.log(np.sin(index * angle)) + (1 - index) * np.log(np.sin((1 - index) * angle))
    return (above - np.log(np.sin(angle))) / (1 - index)


def _stable_density(log_u, index):
    share = special.expit(np.arange(-20, 20, 0.04))
    log_e = log_kanter(np.pi * share, index) - log_u[:, None] * index / (1 - index)
    return np.exp(log_e - np.exp(np.minimum(log_e, 50))) @ (share * (1 - share))


@cache
def frailty_nodes(design, treated=False):
    """Values of U and their chances, by the trapezoid rule in log U."""
    law, variance = true_law(design), design.variance
    if law == "none":
        return np.ones(1), np.ones(1)
    log_u = np.arange(-100, 70, 0.05 if law == "stable" and variance < 1 else 0.2)
    u = np.exp(log_u)
    if law == "gamma":
        density = np.exp((log_u - u) / variance)
    elif law == "inverse_gaussian":
        density = np.exp(-log_u / 2 - (u - 1) ** 2 / (2 * variance * u))
    elif law == "stable":
        density = _stable_density(log_u, stable_index(design))
    else:
        second = design.has("nested") or (design.has("slope") and treated)
        density = stats.norm.pdf(log_u, log_mean(design), np.sqrt(variance + SECOND_VARIANCE * second))
    kept = density > 1e-10 * density.max()
    return u[kept], density[kept] / density[kept].sum()


def _time_nodes(start, stop, count=40):
    """Gauss-Legendre's nodes and weights, crowded toward `start`, where a hazard may be infinite."""
    nodes, weights = special.roots_legendre(count)
    share = (nodes + 1) / 2
    return start + (stop - start) * share**5, (stop - start) * 2.5 * share**4 * weights


class Truth:
    """Marginal answers for each of some rows, all treated or all not, which are followed from `entry`."""

    def __init__(self, design, rows, entry=0.0):
        self.design, self.entry = design, entry
        self.transitions = {name: Transition(design, name, rows) for name in transitions(design)}
        self.first = next(iter(self.transitions.values()))
        u, chances = frailty_nodes(design, bool(np.all(rows["trt"])))
        # Arrays are (frailty, row, time).
        self.u, self.chances = u[:, None, None], chances[:, None, None]
        if design.outcome == "survivors":
            self.chances = self.chances * np.exp(-self.u * self.first.cumulative(entry))
            self.chances /= self.chances.sum(axis=0)

    def _mean(self, values):
        return (self.chances * values).sum(axis=0)

    def _staying(self, times):
        """The chance of the first state, given U."""
        leaving = [way for name, way in self.transitions.items() if name not in ("recurrence", "death_after_illness")]
        total = sum(self.u**way.power * (way.cumulative(times) - way.cumulative(self.entry)) for way in leaving)
        return np.exp(-total)

    def event_free(self, time):
        return self._mean(self._staying(time))[:, 0]

    def incidence(self, name, time):
        """∫ S dH: the chance of that transition, or a joint model's mean number of recurrences."""
        times, weights = _time_nodes(self.entry, time)
        return self._mean(self.u * self._staying(times)) * self.transitions[name].hazard(times) @ weights

    def ill(self, time):
        times, weights = _time_nodes(self.entry, time)
        dying = self.transitions["death_after_illness"].cumulative
        since = dying(time - times) if self.design.outcome == "restart" else dying(time) - dying(times)
        return self._mean(self.u * self._staying(times) * np.exp(-self.u * since)) * self.first.hazard(times) @ weights

    def survival(self, time):
        return self.event_free(time) + (self.ill(time) if self.design.model == "IllnessDeath" else 0)

    def restricted_mean(self, horizon):
        return sum(w * self.survival(time) for time, w in zip(*_time_nodes(self.entry, horizon, 20), strict=True))

    def hazard(self, time):
        staying = self._staying(time)
        return (self.first.hazard(time) * self._mean(self.u * staying) / self._mean(staying))[:, 0]

    def survival_after_event(self, time, event_time):
        """Of a subject whose like in the same cluster had the event at `event_time`."""
        likelihood = self.u * self._staying(event_time)
        return (self._mean(likelihood * self._staying(time)) / self._mean(likelihood))[:, 0]

    def expected_events(self, time):
        if self.design.model == "JointFrailty":
            return self.incidence("recurrence", time)
        if self.design.outcome == "gaps":
            return self._mean(self._renewals(time))[:, 0]
        return self._mean(self.u * self.first.cumulative(time))[:, 0]

    def _renewals(self, time, steps=500):
        """Solve M(t) = F(t) + ∫ M(t - s) dF(s), with M straight within each step and Simpson's rule for F."""
        staying = self._staying(np.linspace(0, time, 2 * steps + 1))
        ends = staying[..., ::2]
        average = (ends[..., :-1] + 4 * staying[..., 1::2] + ends[..., 1:]) / 6
        # Integrated by parts, the equation is F(t) = Σ (M's rise in a step) × (the mean of 1 - F over that step's lag).
        rises = np.zeros(average.shape)
        for i in range(steps):
            earlier = (rises[..., :i] * average[..., i:0:-1]).sum(axis=-1)
            rises[..., i] = (1 - ends[..., i + 1] - earlier) / average[..., 0]
        return rises.sum(axis=-1, keepdims=True)


def heterogeneity(design):
    """Kendall's tau and the median hazard ratio of the clusters' own frailty."""
    variance = design.variance
    law = true_law(design)
    if law == "gamma":
        share = stats.beta.ppf(0.75, 1 / variance, 1 / variance)
        return {"kendall_tau": variance / (variance + 2), "median_hazard_ratio": share / (1 - share)}
    if law == "stable":
        return {"kendall_tau": 1 - stable_index(design)}
    if law == "inverse_gaussian":
        tail = np.exp(2 / variance) * special.exp1(2 / variance)
        return {"kendall_tau": 0.5 - 1 / variance + 2 * tail / variance**2}
    apart = stats.norm(0, np.sqrt(2 * variance))
    return {"kendall_tau": apart.expect(lambda d: np.tanh(d / 2) ** 2), "median_hazard_ratio": np.exp(apart.ppf(0.75))}
