"""How the audit fits a design, and what it asks of the fit. Only public calls are used."""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from audit_designs import PARAMETRIC
from audit_simulators import cohort
from audit_truths import Truth, coefficients, heterogeneity, transitions, true_law

import frailtyzoo as fz

DRAWS = 400
SUBJECT = {"trt": 0, "noise": 0, "x": 0.5, "z": 0.3, "sex": 0, "grade": "a", "site": "north", "group": "common"}
_TERMS = {"linear": "x", "factor": "grade", "interaction": "sex + trt:sex", "smooth": "s(z)", "rare_level": "group"}


def formula(design):
    response = "start, stop" if design.delayed or design.recurrent else "stop"
    response += ", cause" if design.model == "CompetingRisks" else ", event"
    if design.outcome == "interval":
        response = "lower, upper, type='interval2'"
    terms = ["trt", "noise", *(term for name, term in _TERMS.items() if design.has(name))]
    terms += ["strata(site)"] * design.stratified + ["cluster(id)"] * (design.law == "cluster")
    if design.has_frailty:
        terms.append(
            "(1 + trt | id)" if design.has("slope") else "(1 | centre / id)" if design.has("nested") else "(1 | id)"
        )
    return f"Surv({response}) ~ {' + '.join(terms)}"


def _model(design, table, **options):
    if design.recurrent:
        options |= {"subject": "subject", "clock": "gap" if design.outcome == "gaps" else "calendar"}
    if design.outcome == "survivors":
        options["left_truncation"] = True
    if design.recipe:
        recipe = {"cox": fz.AdditiveFrailty, "anova": fz.AnovaFrailty}[options.pop("hazard")]
        return recipe(formula(design), table, **options)
    return fz.Model(formula(design), table, **options)


def _gap_time(design, table, hazard, **options):
    return fz.GapTimeFrailty(formula(design), table, subject="subject", **options)


MODELS = {
    "Model": _model,
    "GapTimeFrailty": _gap_time,
    "CompetingRisks": lambda design, table, **options: fz.CompetingRisks(formula(design), table, **options),
    "JointFrailty": lambda design, table, **options: fz.JointFrailty(
        formula(design), table, terminal="died", **options
    ),
    "IllnessDeath": lambda design, table, **options: fz.IllnessDeath(
        formula(design), table, terminal="Surv(last, died)", clock=design.outcome, **options
    ),
}


def fitted(design, table, seed):
    options = {"hazard": design.hazard}
    options |= {"frailty": design.law} if design.has_frailty else {}
    options |= {"weights": "w"} if design.weights != "none" else {}
    method = {"method": "quadrature"} if design.model == "GapTimeFrailty" else {}
    return MODELS[design.model](design, table, **options).estimate(draws=DRAWS, random_seed=seed, **method)


class Question(NamedTuple):
    """`ask` takes a fit and gives one row of an answer. The data need not identify what is asked."""

    family: str
    name: str
    ask: object
    truth: float
    identified: bool = True
    probability: bool = False


def call(method, *arguments, where=None, **options):
    def ask(fit):
        table = getattr(fit, method)(*arguments, **options)
        return (table if where is None else table.query(where)).iloc[0]

    return ask


def _seen_at(design, share):
    """Whether the data tell the curve at this share of the horizon."""
    return share == 1 or not design.has("one_visit") or design.hazard == "exponential"


def _seen_throughout(design):
    by_shape = design.has("few_visits") and design.hazard in PARAMETRIC
    return design.hazard == "exponential" or by_shape or not design.has("one_visit", "few_visits")


def _of_one_subject(design, entry):
    rows = pd.DataFrame([SUBJECT])
    truth = Truth(design, rows, entry)
    horizon = design.horizon
    since = {"entry": entry} if design.delayed else {}
    for share in (0.5, 1):
        ask = call("predict", SUBJECT, share * horizon, **since)
        yield Question(
            "curve", f"survival at {share}", ask, truth.survival(share * horizon)[0], _seen_at(design, share), True
        )
    ask = call("restricted_mean", SUBJECT, horizon, **since)
    yield Question(
        "restricted mean", "restricted mean", ask, truth.restricted_mean(horizon)[0], _seen_throughout(design)
    )
    if design.recurrent:
        yield Question(
            "curve", "expected events", call("expected_events", SUBJECT, horizon), truth.expected_events(horizon)[0]
        )
    if design.model == "CompetingRisks":
        ask = call("predict", SUBJECT, horizon, "cumulative_incidence", where="event == 'relapse'", **since)
        yield Question("curve", "incidence", ask, truth.incidence("relapse", horizon)[0], probability=True)
    if design.model == "IllnessDeath":
        ask = call("predict", SUBJECT, horizon, "state", where="state == 'ill'")
        yield Question("curve", "ill", ask, truth.ill(horizon)[0], probability=True)
    if design.model not in ("Model", "GapTimeFrailty"):
        return
    if design.delayed:
        # Hardly anybody is at risk at first, so only a parametric shape tells of that time.
        ask = call("predict", SUBJECT, horizon, entry=0)
        yield Question(
            "curve",
            "survival from the start",
            ask,
            Truth(design, rows).survival(horizon)[0],
            design.hazard in PARAMETRIC,
        )
    if design.hazard != "cox":
        ask = call("predict", SUBJECT, 0.7 * horizon, "hazard", **since)
        yield Question("other", "hazard", ask, truth.hazard(np.array([[0.7 * horizon]]))[0], _seen_throughout(design))
    if design.has("rare_level"):
        yield Question(
            "other", "rare level", call("predict", SUBJECT | {"group": "rare"}, horizon, **since), 1.0, False
        )
    if design.outcome == "right" and design.has_frailty and not design.has("slope", "nested"):
        history = SUBJECT | {"stop": 0.3 * horizon, "event": 1}
        ask = call("predict", SUBJECT, horizon, history=history)
        yield Question("other", "given a history", ask, truth.survival_after_event(horizon, 0.3 * horizon)[0])


def _of_the_population(design, entry):
    people = cohort(design)
    horizon = design.horizon
    since = {"entry": entry} if design.delayed else {}
    if len(transitions(design)) > 1:
        # Each subject's risks take a grid of times and frailties, so two stand for the population.
        people = people.drop(columns="w", errors="ignore").iloc[:2]
        since["population"] = people
    untreated, treated = (
        np.average(Truth(design, people.assign(trt=trt), entry).survival(horizon), weights=people.get("w"))
        for trt in (0, 1)
    )
    yield Question(
        "curve", "standardised", call("standardize", horizon, {"trt": 0}, **since), untreated, probability=True
    )
    yield Question(
        "contrast", "contrast", call("contrast", horizon, {"trt": 1}, {"trt": 0}, **since), treated - untreated
    )


def row_of_summary(name, fit):
    return fit.summary().loc[name]


@lru_cache(maxsize=1)
def _heterogeneity(fit):
    return fit.heterogeneity()


def _measure(name, fit):
    return _heterogeneity(fit).query("measure == @name").iloc[0]


def _of_the_parameters(design):
    first = next(iter(transitions(design)))
    prefix = "" if first == "event" else f"{first}."
    for name, value in coefficients(design, first).items():
        if name in ("trt", "noise", "x"):
            yield Question("coefficient", name, partial(row_of_summary, prefix + name), value)
    if true_law(design) != "none" and design.law != "cluster" and not design.has("nested") and design.law != "pvf":
        for measure, value in heterogeneity(design).items():
            yield Question("heterogeneity", measure, partial(_measure, measure), value)


@cache
def questions(design):
    entry = 0.25 * design.horizon * design.delayed
    return [*_of_one_subject(design, entry), *_of_the_population(design, entry), *_of_the_parameters(design)]


def frailty_question(design, frailties):
    """Of the first cluster. A frailty with no other beside it has the scale of the simulator's."""
    if (
        frailties is not None
        and design.has_frailty
        and design.variance
        and not design.has("nested")
        and design.cluster_size + design.recurrent > 1
    ):
        ask = call("frailties", where="cluster == '0' or cluster == 0")
        yield Question("heterogeneity", "a cluster's frailty", ask, frailties[0])
