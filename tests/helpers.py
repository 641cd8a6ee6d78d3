"""What several test files share."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

from frailtyzoo._backend._compat import python_mode

SHORT = {"draws": 150, "tune": 150, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
FULL = {"random_seed": 1, "progressbar": False}


def split_in_time(rows, stop, event, start=None, share=0.37):
    """The same follow-up with each row cut in two, and the entry time in the column `start` or "entry"."""
    entry = rows[start] if start else 0.0 * rows[stop]
    cut = entry + share * (rows[stop] - entry)
    halves = [rows.assign(**{start or "entry": entry, stop: cut, event: 0}), rows.assign(**{start or "entry": cut})]
    return pd.concat(halves, ignore_index=True)


def numeric_gradient(function, x, step=1e-6):
    return np.array([(function(x + row) - function(x - row)) / (2 * step) for row in step * np.eye(len(x))])


def value_and_gradient(build, size):
    """`build` makes a scalar tensor from a vector."""
    x = pt.tensor("x", shape=(size,))
    value = build(x)
    return pytensor.function([x], [value, pt.grad(value, x)], mode=python_mode())


def weibull_gamma(clusters, size, rng, variance=0.8, shape=1.5, slope=0.7, censoring=3.0):
    """H(t | U, x) = U t**shape exp(slope x)."""
    cluster = np.repeat(np.arange(clusters), size)
    x = rng.integers(0, 2, len(cluster))
    frailty = rng.gamma(1 / variance, variance, clusters)[cluster] if variance else 1.0
    time = (rng.exponential(size=len(x)) / (frailty * np.exp(slope * x))) ** (1 / shape)
    end = rng.uniform(0.3, 1, len(x)) * censoring
    return pd.DataFrame({"id": cluster, "x": x, "time": np.minimum(time, end), "event": (time < end) * 1})


def z_score(series, expected):
    """By the means of 30 batches."""
    means = series[: len(series) // 30 * 30].reshape(30, -1).mean(axis=1)
    return (means.mean() - expected) / (means.std(ddof=1) / np.sqrt(30) + 1e-9)
