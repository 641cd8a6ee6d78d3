"""Studies of intervals where the clusters are few. A subject's hazard is a gamma frailty of variance 0.5, times one."""

from functools import partial

import numpy as np
import pandas as pd
from designs import Study

import frailtyzoo as fz

VARIANCE = 0.5
# At time 1, in the population.
SURVIVAL = (1 + VARIANCE) ** (-1 / VARIANCE)


def trial(clusters, size, rng):
    """Every other cluster is treated, to no effect. Follow-up ends between 1 and 3."""
    cluster = np.repeat(np.arange(clusters), size)
    time = rng.exponential(size=len(cluster)) / rng.gamma(1 / VARIANCE, VARIANCE, clusters)[cluster]
    end = rng.uniform(1, 3, len(cluster))
    return pd.DataFrame({"id": cluster, "trt": cluster % 2, "time": np.minimum(time, end), "event": time < end})


def null_trial(term, hazard, law, rng):
    model = fz.Model(f"Surv(time, event) ~ trt + {term}", trial(10, 30, rng), hazard, law)
    row = model.estimate(draws=20, random_seed=rng).summary(p_values=True).loc["trt"]
    return {"rejects at 5%": row["p_value"] < 0.05, "R's test rejects": abs(row["estimate"]) > 1.96 * row["sd"]}


def centres(hazard, rng):
    fit = fz.Model("Surv(time, event) ~ trt + cluster(id)", trial(50, 20, rng), hazard).estimate(random_seed=rng)
    return {"S(1)": [*fit.predict({"trt": 0}, 1).loc[0, ["estimate", "lower", "upper"]], SURVIVAL]}


STUDIES = {
    **{
        f"few-clusters-{hazard}-{name}": Study(partial(null_trial, term, hazard, law), 1000)
        for hazard in ("cox", "weibull")
        for name, term, law in (("frailty", "(1 | id)", "gamma"), ("sandwich", "cluster(id)", "gamma"))
    },
    "few-clusters-cox-lognormal": Study(partial(null_trial, "(1 | id)", "cox", "lognormal"), 1000),
    **{f"centres-{hazard}": Study(partial(centres, hazard), 400) for hazard in ("cox", "weibull")},
}
