"""Studies of visits and survivors. In all, H(t | U, x) = U (t / 3)**1.5 exp(0.7 x), and U is gamma of variance 1."""

import numpy as np
import pandas as pd
from designs import Study

import frailtyzoo as fz

TRUTH = {"x": 0.7, "frailty_var[id]": 1.0}
SURVIVAL_AT_2 = 1 / (1 + (2 / 3) ** 1.5)


def lifetimes(clusters, size, rng):
    cluster = np.repeat(np.arange(clusters), size)
    x = rng.integers(2, size=len(cluster))
    risk = rng.gamma(1.0, size=clusters)[cluster] * np.exp(TRUTH["x"] * x)
    return pd.DataFrame({"id": cluster, "x": x, "time": 3 * (rng.exponential(size=len(x)) / risk) ** (1 / 1.5)})


def at_visits(clusters, size, rng):
    """A cluster has five visits, from 0.5 to 2 apart."""
    rows = lifetimes(clusters, size, rng)
    visits = np.cumsum(rng.uniform(0.5, 2, (clusters, 5)), axis=1)
    visits = np.column_stack([np.zeros(clusters), visits, np.full(clusters, np.nan)])[rows["id"]]
    upcoming = np.sum(visits < rows[["time"]].to_numpy(), axis=1)
    return rows.assign(lower=visits[rows.index, upcoming - 1], upper=visits[rows.index, upcoming])


def survivors(clusters, size, rng):
    """Subjects enter between 0 and 3, and are followed for 2 to 6. A cluster is seen if all reach their entry."""
    rows = lifetimes(clusters, size, rng)
    entry = rng.uniform(0, 3, len(rows))
    end = entry + rng.uniform(2, 6, len(rows))
    seen = (rows["time"] > entry).groupby(rows["id"]).transform("all")
    return rows.assign(entry=entry, event=rows["time"] < end, time=np.minimum(rows["time"], end))[seen]


def fitted(response, rows, hazard, rng, prefix, **options):
    fit = fz.Model(response + " ~ x + (1 | id)", rows, hazard, **options).estimate(random_seed=rng)
    columns = ["estimate", "lower", "upper"]
    found = {name: [*fit.summary().loc[name, columns], truth] for name, truth in TRUTH.items()}
    found["S(2)"] = [*fit.predict({"x": 0}, 2, entry=0).loc[0, columns], SURVIVAL_AT_2]
    return {f"{prefix}: {name}": value for name, value in found.items()}


def visits(rng):
    rows = at_visits(200, 2, rng)
    found = {}
    for hazard in ("penalized", "weibull"):
        found |= fitted("Surv(lower, upper, type='interval2')", rows, hazard, rng, hazard)
    rows = rows.assign(time=rows["upper"].fillna(rows["lower"]), event=rows["upper"].notna())
    return found | fitted("Surv(time, event)", rows, "weibull", rng, "weibull, visits as exact times")


def truncation(rng):
    rows = survivors(600, 2, rng)
    found = {}
    for hazard in ("penalized", "weibull"):
        found |= fitted("Surv(entry, time, event)", rows, hazard, rng, hazard, left_truncation=True)
    return found | fitted("Surv(entry, time, event)", rows, "weibull", rng, "weibull, not conditioned")


STUDIES = {"visits-estimate": Study(visits), "truncation-estimate": Study(truncation)}
