"""The audit's data. Nothing here comes from the library.

A design's subjects and weights are the same in all its studies, so a population's truth is too. Frailties, events and
follow-up are drawn anew.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from audit_truths import SECOND_VARIANCE, Transition, log_kanter, log_mean, stable_index, transitions, true_law
from scipy import special

# In horizons.
VISITS = {"one_visit": (1.0,), "few_visits": (0.5, 1.0, 1.5)}
LAST_ENTRY = 0.5


@lru_cache(maxsize=4)
def cohort(design):
    """One row a subject. A column that the design lacks is constant. `noise` never has an effect."""
    rng = np.random.default_rng([design.seed, 1])
    count = design.subjects
    cluster = np.arange(count) // design.cluster_size

    def balanced(levels, by_cluster=False):
        values = rng.permutation(np.resize(levels, design.clusters if by_cluster else count))
        return values[cluster] if by_cluster else values

    sites = ["north", "north"] + ["south", "south"] * design.has("strata") + ["empty"] * design.has("empty_stratum")
    rare = rng.permutation(count) < 4 * design.has("rare_level")
    rows = {
        "subject": np.arange(count),
        "id": cluster,
        "centre": cluster // 4,
        "trt": balanced([0, 1], design.treated_by_cluster),
        "noise": balanced([0, 1]),
        "x": rng.normal(size=count) * design.has("linear"),
        "z": rng.uniform(-1, 1, count) * design.has("smooth"),
        "sex": balanced([0, 1]) * design.has("interaction"),
        "grade": balanced(["a", "b", "c"] if design.has("factor") else ["a"]),
        "site": balanced(sites),
        "group": np.where(rare, "rare", "common"),
    }
    if design.weights == "sampling":
        weights = design.weight_scale * rng.uniform(0.4, 1.6, design.clusters)[cluster]
        # Whole weights are sampling weights only with cluster().
        rows["w"] = weights.round() if design.law == "cluster" and design.weight_scale > 100 else weights
    return pd.DataFrame(rows)


def draw_frailties(design, count, rng):
    law, variance = true_law(design), design.variance
    if law == "gamma":
        return rng.gamma(1 / variance, variance, count)
    if law == "inverse_gaussian":
        return rng.wald(1, 1 / variance, count)
    if law == "lognormal":
        return rng.lognormal(log_mean(design), np.sqrt(variance), count)
    if law == "stable":
        index = stable_index(design)
        ratio = log_kanter(rng.uniform(0, np.pi, count), index) - np.log(rng.exponential(size=count))
        return np.exp(ratio * (1 - index) / index)
    return np.ones(count)


class Subjects:
    """One study's frailties and follow-up. Arrays are (subject, 1), but for `cluster_frailty`."""

    def __init__(self, design, rng):
        self.design, self.rng, self.rows = design, rng, cohort(design)
        self.transitions = {name: Transition(design, name, self.rows) for name in transitions(design)}
        self.first = next(iter(self.transitions.values()))
        self.cluster = self.rows["id"].to_numpy()
        shape = (design.subjects, 1)
        self.entry = np.zeros(shape)
        if design.delayed:
            self.entry = design.horizon * rng.uniform(0, LAST_ENTRY, shape)
            # A curve, and under left truncation the law, begin at a stratum's first entry.
            self.entry[self.rows.drop_duplicates("site").index] = 0.0
        # A common end makes equal rows, which counts need.
        self.end = design.horizon * (np.full(shape, 1.2) if design.weights == "counts" else rng.uniform(0.6, 2, shape))

        self.cluster_frailty = self._survivors() if design.outcome == "survivors" else self._frailties()
        self.frailty = self.cluster_frailty[self.cluster, None]
        second = rng.normal(0, np.sqrt(SECOND_VARIANCE), design.clusters)
        if design.has("slope"):
            self.frailty = self.frailty * np.exp(second[self.cluster] * self.rows["trt"].to_numpy())[:, None]
        if design.has("nested"):
            self.frailty = self.frailty * np.exp(second[self.rows["centre"].to_numpy()])[:, None]

    def _frailties(self):
        return draw_frailties(self.design, self.design.clusters, self.rng)

    def _survivors(self):
        """Draw each cluster's frailty again until all its members reach their entries."""
        before = np.bincount(self.cluster, self.first.cumulative(self.entry)[:, 0])
        frailties = np.full(len(before), np.nan)
        while np.isnan(frailties).any():
            proposed = self._frailties()
            accepted = np.isnan(frailties) & (self.rng.exponential(size=len(before)) > proposed * before)
            frailties[accepted] = proposed[accepted]
        return frailties

    def _exponentials(self):
        """With cluster(), a Gaussian copula joins them and leaves each subject's own law as it is."""
        design = self.design
        correlation = design.variance / (1 + design.variance) if design.law == "cluster" and not design.recurrent else 0
        shared = self.rng.normal(size=design.clusters)[self.cluster]
        normal = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * self.rng.normal(size=design.subjects)
        return -special.log_ndtr(normal)[:, None]

    def next_time(self, name, start):
        way = self.transitions[name]
        with np.errstate(over="ignore", divide="ignore"):
            return way.time_of(way.cumulative(start) + self._exponentials() / self.frailty**way.power)

    def table(self, **columns):
        return self.rows.assign(**{name: np.ravel(values) for name, values in columns.items()})


def _one_event(subjects):
    time = subjects.next_time("event", subjects.entry)
    return subjects.table(start=subjects.entry, stop=np.minimum(time, subjects.end), event=1 * (time < subjects.end))


def _visits(subjects):
    design = subjects.design
    common = next((times for name, times in VISITS.items() if design.has(name)), None)
    if common is None and design.weights == "counts":
        common = np.arange(1, 7) / 4
    visits = (
        np.array([common]) if common is not None else subjects.rng.uniform(0.1, 0.5, (design.subjects, 5)).cumsum(1)
    )
    visits = design.horizon * visits
    time = subjects.next_time("event", 0.0)
    lower = np.where(visits < time, visits, 0).max(axis=1)
    return subjects.table(lower=lower, upper=np.where(visits >= time, visits, np.inf).min(axis=1))


def _causes(subjects):
    times = np.hstack([*(subjects.next_time(name, subjects.entry) for name in subjects.transitions), subjects.end])
    cause = np.array([*subjects.transitions, "censored"])[times.argmin(axis=1)]
    return subjects.table(start=subjects.entry, stop=times.min(axis=1), cause=cause)


def _illness_death(subjects):
    illness, death = subjects.next_time("illness", 0.0), subjects.next_time("death", 0.0)
    ill = illness < np.minimum(death, subjects.end)
    onset = np.where(ill, illness, 0.0)
    if subjects.design.outcome == "restart":
        later = onset + subjects.next_time("death_after_illness", 0.0)
    else:
        later = subjects.next_time("death_after_illness", onset)
    death = np.where(ill, later, death)
    last = np.minimum(death, subjects.end)
    return subjects.table(stop=np.where(ill, illness, last), event=1 * ill, last=last, died=1 * (death < subjects.end))


def _recurrences(subjects):
    name = next(iter(subjects.transitions))
    death = subjects.next_time("terminal", 0.0) if "terminal" in subjects.transitions else np.inf
    end = np.minimum(death, subjects.end)
    start, spells = subjects.entry, []
    while (start < end).any():
        gaps = subjects.design.outcome == "gaps"
        time = start + subjects.next_time(name, 0.0) if gaps else subjects.next_time(name, start)
        stop = np.minimum(time, end)
        spells.append((np.arange(len(end))[:, None], start, stop, time < end, stop == death))
        start = stop
    subject, start, stop, event, died = (np.concatenate(column)[:, 0] for column in zip(*spells, strict=True))
    rows = subjects.rows.iloc[subject].assign(start=start, stop=stop, event=1 * event, died=1 * died)
    return rows[stop > start].sort_values(["subject", "start"], ignore_index=True)


# By model, or else by outcome.
SIMULATORS = {"CompetingRisks": _causes, "IllnessDeath": _illness_death, "interval": _visits}
SIMULATORS |= dict.fromkeys(("right", "entry", "survivors"), _one_event)
SIMULATORS |= dict.fromkeys(("recurrent", "gaps"), _recurrences)


def simulate(design, replicate):
    """One study's table, and its clusters' true frailties."""
    subjects = Subjects(design, np.random.default_rng([design.seed, 2, replicate]))
    table = SIMULATORS.get(design.model, SIMULATORS.get(design.outcome))(subjects)
    if design.weights == "counts":
        table = table.drop(columns=["subject", "id", "centre"] if design.law == "none" else ["subject"])
        table = table.groupby(list(table)).size().rename("w").reset_index()
    return table, subjects.cluster_frailty
