"""The coverage of the models in which death ends follow-up."""

from functools import partial

import designs

import frailtyzoo as fz


def joint(power, clock, hazard, rng):
    data = fz.datasets.simulate_joint(400, 1.0, power, clock=clock, random_seed=rng)
    model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", data, "death", clock, hazard=hazard)
    return designs.against_truth(model.estimate(random_seed=rng), data)


def competing(frailty, hazard, rng):
    data = fz.datasets.simulate_competing(frailty=frailty, random_seed=rng)
    model = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | g)", data, hazard=hazard, frailty=frailty)
    return designs.against_truth(model.estimate(random_seed=rng), data)


def illness(clock, hazard, power, rng):
    data = fz.datasets.simulate_illness_death(clock=clock, random_seed=rng)
    if power == "estimate":
        data.attrs["truth"] |= {f"{name}.frailty_power[id]": 1.0 for name in ("death", "death_after_illness")}
    model = fz.IllnessDeath("Surv(t1, ill) ~ x + (1 | id)", data, "Surv(t2, died)", clock, hazard=hazard, power=power)
    return designs.against_truth(model.estimate(random_seed=rng), data)


REPLICATES = {
    "death-joint-weibull": partial(joint, 1.0, "calendar", "weibull"),
    "death-joint-spline": partial(joint, 1.0, "calendar", "penalized"),
    "death-joint-gap-negative": partial(joint, -0.5, "gap", "weibull"),
    "death-competing-spline": partial(competing, "gamma", "penalized"),
    "death-competing-correlated-cox": partial(competing, "correlated", "cox"),
    "death-illness-weibull": partial(illness, "markov", "weibull", 1.0),
    "death-illness-spline": partial(illness, "markov", "penalized", 1.0),
    "death-illness-restart": partial(illness, "restart", "weibull", 1.0),
    "death-illness-powers": partial(illness, "markov", "weibull", "estimate"),
}
STUDIES = {name: designs.Study(replicate) for name, replicate in REPLICATES.items()}
