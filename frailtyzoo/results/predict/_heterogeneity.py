"""The fitted law of the frailty, and how much it makes clusters differ."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo.laws._table import LawTable
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarised, thinned, tidy
from frailtyzoo.results.predict._cumulative import GRID_DRAWS
from frailtyzoo.results.predict._subjects import typical_rows


def dependence(table: LawTable) -> Array:
    """(draw, 2): Kendall's tau and the median hazard ratio, from the law of |log U - log U'|."""
    mass = np.diff(table.cdf)
    mass = mass / mass.sum(axis=1, keepdims=True)
    apart = signal.fftconvolve(mass, mass[:, ::-1], axes=1)[:, mass.shape[1] - 1 :].clip(0)
    apart[:, 1:] *= 2
    step = table.grid[:, 1:2] - table.grid[:, :1]
    lags = np.arange(mass.shape[1])
    tau = np.sum(apart * np.tanh(lags * step / 2) ** 2, axis=1)
    median = [np.interp(0.5, np.append(0, cdf), np.append(0, lags + 0.5)) for cdf in np.cumsum(apart, axis=1)]
    return np.column_stack([tau, np.exp(median * step[:, 0])])


def _components(fit: FitState) -> list[tuple[str, int, Array]]:
    """Each frailty that has a law of its own: its name, its grouping, and the weights of that grouping's columns."""
    design = fit.design
    if not design.groupings:
        raise ValueError(f"{design.formula!r} has no frailty term.")
    lowest = {label: np.full(1, design.variables[label].low) for label in fit.follow.binary}
    typical = typical_rows(fit, 1, lowest)
    components = []
    for g, grouping in enumerate(design.groupings):
        if not grouping.columns[0].variables:
            components.append((grouping.name, g, typical.slopes[g][0]))
            continue
        for column, z in zip(grouping.columns, np.eye(len(grouping.columns)), strict=True):
            components.append((f"{column.name}|{grouping.name}", g, z))
    return components


def heterogeneity(fit: FitState, prob: float = 0.95) -> pd.DataFrame:
    """How much clusters differ, for each grouping alone.

    `kendall_tau` is the rank correlation of the times of two members of a cluster. `median_hazard_ratio`
    is the median, over pairs of clusters, of the larger frailty over the smaller. The covariate of a random slope
    is at its mean, or if it has two values or levels, at the first. Where some clusters never fail, both measures
    are among the others.

    Parameters
    ----------
    prob : float
        The probability of the intervals.
    """
    components = _components(fit)
    law = fit.frailty

    def measures(parameters: Parameters) -> Array:
        return np.stack([dependence(law.table(parameters, g, z)) for _, g, z in components], axis=1)

    names = [name for name, _, _ in components]
    return tidy(
        summarised(fit, measures, prob, GRID_DRAWS),
        grouping=names,
        measure=["kendall_tau", "median_hazard_ratio"],
    )


def frailty_density(fit: FitState, values: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
    """The density of the frailty: `grouping`, `frailty` and the summary's columns.

    Parameters
    ----------
    values : list, optional
        Positive multipliers; by default a grid over most of the law.
    prob : float
        The probability of the intervals.
    """
    components = _components(fit)
    law = fit.frailty
    if values is None:
        reach = max(
            np.median(law.table(thinned(fit, 50), g, z).log_quantiles(np.array([0.99]))) for _, g, z in components
        )
        values = np.linspace(0.01, 1, 200) * max(np.exp(min(reach, 3.0)), 2.0)
    u = np.atleast_1d(np.asarray(values, dtype=float))
    if not (u > 0).all():
        raise ValueError("A frailty is positive, so all values must be.")

    def densities(parameters: Parameters) -> Array:
        return np.stack([law.table(parameters, g, z).density(u) for _, g, z in components], axis=1)

    return tidy(summarised(fit, densities, prob, GRID_DRAWS), grouping=[name for name, _, _ in components], frailty=u)
