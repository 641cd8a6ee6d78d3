"""Data as they are observed, from one truth: H(t | U, x) = U t**1.5 exp(0.7 x), with a gamma U of variance 0.8."""

import numpy as np
from helpers import weibull_gamma

BOUNDS = "Surv(lower, upper, type='interval2') ~ "
QUICK = {"random_seed": 1, "draws": 100}


def true_survival(times, x=0):
    return (1 + 0.8 * np.exp(0.7 * x) * np.asarray(times, dtype=float) ** 1.5) ** (-1 / 0.8)


def at_visits(clusters, size, seed, schedule=None):
    """Each row has visits of its own, unless all share a `schedule`. `time` is the true one, and `w` a count."""
    rng = np.random.default_rng(seed)
    rows = weibull_gamma(clusters, size, rng, censoring=1e9)
    count = len(rows)
    visits = np.cumsum(rng.uniform(0.2, 0.6, (count, 6)), axis=1) if schedule is None else np.tile(schedule, (count, 1))
    passed = np.sum(visits < rows[["time"]].to_numpy(), axis=1)
    visits = np.column_stack([np.zeros(count), visits, np.full(count, np.nan)])
    own = np.arange(count)
    return rows.assign(
        lower=visits[own, passed], upper=visits[own, passed + 1], w=rng.integers(1, 4, count), ward=rows["id"] // 5
    )


def survivors(clusters, seed):
    """Pairs, of which those are seen whose members both reach their entry."""
    rng = np.random.default_rng(seed)
    rows = weibull_gamma(clusters, 2, rng, censoring=5.0)
    rows = rows.assign(entry=rng.uniform(0, 0.8, len(rows)), w=rng.integers(1, 4, len(rows)))
    return rows[(rows["time"] > rows["entry"]).groupby(rows["id"]).transform("all")].reset_index(drop=True)


def repeated(rows):
    return rows.loc[rows.index.repeat(rows["w"])].reset_index(drop=True)
