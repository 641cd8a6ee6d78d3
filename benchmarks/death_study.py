"""The coverage of the models in which death ends follow-up. It takes the arguments of study.py.

python benchmarks/death_study.py run 'death-*' --folder /tmp/replicates
"""

from functools import partial

import designs
import study

import frailtyzoo as fz


def fitted(model, data, method, rng):
    fit = model.sample(**designs.CHAIN, random_seed=rng) if method == "sample" else model.estimate(random_seed=rng)
    return designs.against_truth(fit, data)


def joint(power, clock, hazard, method, rng):
    data = fz.datasets.simulate_joint(400, 1.0, power, clock=clock, random_seed=rng)
    model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", data, "death", clock, hazard=hazard)
    return fitted(model, data, method, rng)


def competing(frailty, hazard, method, rng):
    data = fz.datasets.simulate_competing(frailty=frailty, random_seed=rng)
    model = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | g)", data, hazard=hazard, frailty=frailty)
    return fitted(model, data, method, rng)


def illness(clock, hazard, power, method, rng):
    data = fz.datasets.simulate_illness_death(clock=clock, random_seed=rng)
    if power == "estimate":
        data.attrs["truth"] |= {f"{name}.frailty_power[id]": 1.0 for name in ("death", "death_after_illness")}
    model = fz.IllnessDeath("Surv(t1, ill) ~ x + (1 | id)", data, "Surv(t2, died)", clock, hazard=hazard, power=power)
    return fitted(model, data, method, rng)


REPLICATES = {
    "death-joint-weibull": partial(joint, 1.0, "calendar", "weibull", "estimate"),
    "death-joint-spline": partial(joint, 1.0, "calendar", "penalized", "estimate"),
    "death-joint-gap-negative": partial(joint, -0.5, "gap", "weibull", "estimate"),
    "death-competing-spline": partial(competing, "gamma", "penalized", "estimate"),
    "death-competing-correlated-cox": partial(competing, "correlated", "cox", "estimate"),
    "death-illness-weibull": partial(illness, "markov", "weibull", 1.0, "estimate"),
    "death-illness-spline": partial(illness, "markov", "penalized", 1.0, "estimate"),
    "death-illness-restart": partial(illness, "restart", "weibull", 1.0, "estimate"),
    "death-illness-powers": partial(illness, "markov", "weibull", "estimate", "estimate"),
    "death-joint-sample": partial(joint, 1.0, "calendar", "weibull", "sample"),
}
designs.STUDIES.update({name: designs.Study(replicate) for name, replicate in REPLICATES.items()})

if __name__ == "__main__":
    study.main()
