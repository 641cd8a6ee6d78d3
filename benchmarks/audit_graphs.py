"""The audit's designs for `MultiState`, on random graphs, and for `FineGray`. They have the seeds from `FIRST` on.

Their truths come from lives that are simulated here, with no code of the library's. A Weibull fit is also held against
lives simulated from its own parameters.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd
from audit_questions import DRAWS, Question, call, row_of_summary

import frailtyzoo as fz

FIRST = 10_000
LIVES = 100_000
HORIZON = 1.0
ENTRY = 0.25


@dataclass(frozen=True)
class Design:
    """Edge k of `edges` has the cumulative hazard U rates[k] exp(effects[k] trt) t^shapes[k]."""

    seed: int
    model: str
    edges: tuple
    rates: tuple
    shapes: tuple
    effects: tuple
    clock: str
    hazard: str
    law: str
    variance: float
    subjects: int
    cluster_size: int
    delayed: bool
    shared: bool
    weights: str

    @property
    def states(self):
        return max(map(max, self.edges)) + 1

    @property
    def features(self):
        named = [f"{name}={getattr(self, name)}" for name in ("model", "hazard", "law", "weights")]
        outcome = "right" if self.model == "FineGray" else self.clock
        named += [f"outcome={outcome}"] + ["outcome=entry"] * self.delayed + ["term=shared"] * self.shared
        return named + ["graph=cycles"] * any(source >= target for source, target in self.edges)


def draw_design(seed):
    rng = np.random.default_rng([seed, 0])
    fine_gray = rng.random() < 0.25
    states = 3 if fine_gray else int(rng.integers(3, 6))
    edges = {(0, 1), (0, 2)}
    if not fine_gray:
        # Each state can be reached and left. Other edges go back, or make a loop.
        edges = {(int(rng.integers(max(state - 2, 0), state)), state) for state in range(1, states)}
        edges |= {(state, states - 1) for state in range(1, states - 1)}
        edges |= {tuple(rng.integers([states - 1, states]).tolist()) for _ in range(rng.integers(4))}
    law = str(rng.choice(["none", "cluster"] if fine_gray else ["none", "cluster", "gamma", "gamma", "lognormal"]))
    shared = not fine_gray and rng.random() < 0.3

    def each(low, high):
        return tuple(rng.uniform(low, high, len(edges)).round(2).tolist())

    return Design(
        seed=seed,
        model="FineGray" if fine_gray else "MultiState",
        edges=tuple(sorted(edges)),
        rates=each(0.5, 1.2),
        shapes=each(0.9, 1.5),
        effects=(0.4,) * len(edges) if shared else each(-0.6, 0.6),
        clock="markov" if fine_gray or rng.random() < 0.5 else "restart",
        hazard="cox" if fine_gray else str(rng.choice(["weibull", "weibull", "cox", "penalized"])),
        law=law,
        variance=round(rng.uniform(0.2, 0.8), 2) if law in ("gamma", "lognormal") else 0.0,
        subjects=int(rng.integers(200, 600)),
        cluster_size=int(rng.choice([2, 5])),
        delayed=bool(rng.random() < 0.3),
        shared=bool(shared),
        weights="sampling" if law in ("none", "cluster") and rng.random() < 0.3 else "none",
    )


def _frailties(design, count, rng):
    """With mean one. The lognormal's `variance` is that of its log."""
    if not design.variance:
        return np.ones(count)
    if design.law == "gamma":
        return rng.gamma(1 / design.variance, design.variance, count)
    return rng.lognormal(-design.variance / 2, np.sqrt(design.variance), count)


def lives(design, trt, u, entry, end, rng):
    """A row for each stay. Everybody is in state 0 at entry, whose clock has run since time 0."""
    sources, targets = np.transpose(design.edges)
    shapes = np.array(design.shapes)
    rates = u[:, None] * np.array(design.rates) * np.exp(np.outer(trt, design.effects))
    who, now = np.arange(len(u)), entry
    state, origin = 0 * who, np.zeros(len(u))
    stays = []
    while len(who):
        cumulative = (now - origin)[:, None] ** shapes + rng.exponential(size=rates[who].shape) / rates[who]
        times = np.where(sources == state[:, None], origin[:, None] + cumulative ** (1 / shapes), np.inf)
        stop = np.minimum(np.maximum(times.min(axis=1), now + 1e-6), end[who])
        target = np.where(stop < end[who], targets[times.argmin(axis=1)], -1)
        stays.append(pd.DataFrame({"subject": who, "start": now, "stop": stop, "from": state, "to": target}))
        going = np.isin(target, sources)
        who, now, state = who[going], stop[going], target[going]
        origin = now * (design.clock == "restart")
    return pd.concat(stays, ignore_index=True)


def _incidence(design, trt, time):
    """Fine and Gray's (1999) own design: 1 - (1 - 0.4 (1 - exp(-t)))^exp(β trt)."""
    return 1 - (1 - 0.4 * -np.expm1(-time)) ** np.exp(design.effects[0] * trt)


def _causes(design, trt, entry, end, rng):
    chance = rng.random(len(trt))
    first = chance < _incidence(design, trt, np.inf)
    share = (1 - (1 - chance) ** np.exp(-design.effects[0] * trt)) / 0.4
    time = np.where(first, -np.log1p(-share * first), rng.exponential(size=len(trt)))
    target = np.where(time < end, 2 - first, -1)
    rows = pd.DataFrame(
        {"subject": range(len(trt)), "start": entry, "stop": np.minimum(time, end), "from": 0, "to": target}
    )
    return rows[time > entry]


def simulate(design, replicate):
    rng = np.random.default_rng([design.seed, 1, replicate])
    count = design.subjects
    trt, cluster = np.arange(count) % 2, np.arange(count) // design.cluster_size
    entry = rng.uniform(-2 * ENTRY, 2 * ENTRY, cluster[-1] + 1).clip(0)[cluster] * design.delayed
    end = rng.uniform(0.7, 2.5, count) * HORIZON
    if design.model == "FineGray":
        rows = _causes(design, trt, entry, end, rng)
    else:
        rows = lives(design, trt, _frailties(design, cluster[-1] + 1, rng)[cluster], entry, end, rng)
    columns = {"trt": trt, "id": cluster, "w": rng.uniform(5, 15, count)}
    return rows.assign(**{name: values[rows["subject"]] for name, values in columns.items()}), None


def fitted(design, table, seed):
    term = {"none": "", "cluster": " + cluster(id)"}.get(design.law, " + (1 | id)")
    formula = f"Surv(start, stop, to) ~ trt{term}"
    options = {"censored": -1, "weights": None if design.weights == "none" else "w"}
    if design.model == "FineGray":
        model = fz.FineGray(formula, table, event=1, **options)
    else:
        options |= {"hazard": design.hazard, "clock": design.clock, "shared": "trt" if design.shared else None}
        options |= {"frailty": design.law} if design.variance else {}
        model = fz.MultiState(formula, table, subject="subject", **options)
    return model.estimate(draws=DRAWS, random_seed=seed)


def _outlook(design, trt):
    """For one who enters at the time asked about: the chance of each state at the horizon, and the time alive."""
    rng = np.random.default_rng([design.seed, 2, trt])
    ones = np.ones(LIVES)
    rows = lives(design, trt * ones, _frailties(design, LIVES, rng), ENTRY * design.delayed * ones, HORIZON * ones, rng)
    last = rows.drop_duplicates("subject", keep="last")
    states = np.bincount(last["to"].where(last["to"] >= 0, last["from"]), minlength=design.states) / LIVES
    return states, (rows["stop"] - rows["start"]).sum() / LIVES


@lru_cache(maxsize=1)
def _states(fit, entry):
    return fit.predict({"trt": 0}, HORIZON, "state", entry=entry).set_index("state")


def _state(name, entry, fit):
    return _states(fit, entry).loc[name]


def _against_itself(design, entry, fit):
    """The largest difference from lives of the fitted model, which should be within four Monte Carlo errors of zero."""
    names = [f"{source}->{target}" for source, target in design.edges]
    summary = fit.summary()["estimate"]
    shapes = np.array([summary[f"{name}.weibull_shape"] for name in names])
    hazards = fit.predict({"trt": 0}, 0.3, "hazard", "none").set_index("event")["estimate"][names].to_numpy()
    row = "log_frailty_var[id]" if design.law == "lognormal" else "frailty_var[id]"
    rates = tuple(hazards / shapes / 0.3 ** (shapes - 1))
    twin = replace(design, rates=rates, shapes=tuple(shapes), variance=summary.get(row, 0.0))
    differences = _states(fit, entry)["estimate"][list(map(str, range(design.states)))] - _outlook(twin, 0)[0]
    worst = differences.iloc[differences.abs().argmax()]
    return {"estimate": worst, "lower": worst - 2 / np.sqrt(LIVES), "upper": worst + 2 / np.sqrt(LIVES)}


@cache
def questions(design):
    arms = ({"trt": 1}, {"trt": 0})
    if design.model == "FineGray":
        risks = [_incidence(design, trt, HORIZON) for trt in (1, 0)]
        kind = "cumulative_incidence"
        return [
            Question("curve", "incidence", call("predict", arms[1], HORIZON, kind), risks[1], probability=True),
            Question("contrast", "contrast", call("contrast", HORIZON, *arms, kind=kind), risks[0] - risks[1]),
            Question("coefficient", "trt", partial(row_of_summary, "trt"), design.effects[0]),
        ]
    entry = ENTRY * design.delayed
    (treated, _), (states, alive) = _outlook(design, 1), _outlook(design, 0)
    first = "trt" if design.shared else "{}->{}.trt".format(*design.edges[0])
    return [
        *(
            Question("curve", f"state {state}", partial(_state, str(state), entry), chance, probability=True)
            for state, chance in enumerate(states)
        ),
        Question("restricted mean", "restricted mean", call("restricted_mean", arms[1], HORIZON, entry=entry), alive),
        Question("contrast", "contrast", call("contrast", HORIZON, *arms, entry=entry), states[-1] - treated[-1]),
        Question("coefficient", "trt", partial(row_of_summary, first), design.effects[0]),
        *[Question("own lives", "own lives", partial(_against_itself, design, entry), 0.0)]
        * (design.hazard == "weibull"),
    ]
