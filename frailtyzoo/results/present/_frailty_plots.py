"""Plots of the frailties, of a spline's knots, and of a variance beside its prior."""

from typing import Any

import numpy as np

from frailtyzoo._errors import check_choice
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import frailties
from frailtyzoo.results.predict._heterogeneity import frailty_density
from frailtyzoo.results.predict._terms import knots
from frailtyzoo.results.present._figures import as_label, axes_of, draw_band, finish


def plot_frailty_density(fit: FitState, values: Any = None, *, prob: float = 0.95, ax: Any = None) -> Any:
    """`frailty_density` with its band.

    Parameters
    ----------
    values, prob
        As in `frailty_density`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    table = frailty_density(fit, values, prob=prob)
    ax = axes_of(ax)
    for name, own in table.groupby("grouping", sort=False):
        draw_band(ax, own["frailty"], own.iloc[:, -4:], name)
    ax.set(xlim=(0, None), ylim=(0, min(1.05 * table["upper"].max(), 2.5 * table["estimate"].max()) or 1))
    return finish(ax, "frailty", "density")


def plot_frailties(
    fit: FitState, grouping: str | None = None, term: str | None = None, *, prob: float = 0.95, ax: Any = None
) -> Any:
    """Each cluster's frailty with its interval, in rising order; by default of the first grouping and term.

    Parameters
    ----------
    grouping
        As in `frailties`.
    term : str, optional
        "1" for the intercept, a slope's covariate, or a process.
    prob : float
        The probability of the intervals.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    table = frailties(fit, grouping, prob)
    table = table[table["grouping"] == table["grouping"].iloc[0]]
    term = table["term"].iloc[0] if term is None else term
    check_choice("term", term, table["term"].unique())
    table = table[table["term"] == term].sort_values("estimate")
    ax = axes_of(ax)
    ranks = np.arange(len(table))
    few = len(table) <= 40
    ax.vlines(
        ranks, table["lower"], table["upper"], alpha=0.8 if few else 0.3, linewidth=min(1.5, 300 / len(table) + 0.2)
    )
    ax.plot(ranks, table["estimate"], "o", markersize=4 if few else 1.5)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set_yscale("log")
    if few:
        ax.set_xticks(ranks, map(as_label, table["cluster"]), rotation=90, fontsize="small")
    return finish(
        ax,
        table["grouping"].iloc[0] + ("" if few else ", in order of frailty"),
        "frailty" + ("" if term == "1" else f" of {term}"),
    )


def plot_frailty_pairs(fit: FitState, grouping: str | None = None, *, ax: Any = None) -> Any:
    """Two frailties of each cluster against each other: two processes', or an intercept's and a slope's.

    Parameters
    ----------
    grouping : str, optional
        By default the last that has two frailties a cluster.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    paired = [item.name for item in fit.design.groupings if len(item.columns) > 1]
    if not paired:
        raise ValueError("This fit has one frailty a cluster. Pairs need two processes or a random slope.")
    grouping = paired[-1] if grouping is None else grouping
    check_choice("grouping", grouping, paired)
    (first, x), (second, y), *_ = frailties(fit, grouping).groupby("term", sort=False)["estimate"]
    ax = axes_of(ax)
    ax.scatter(x, y, s=12, alpha=0.5, linewidths=0)
    ax.set(xscale="log", yscale="log")
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.axvline(1, color="grey", linewidth=0.8)
    return finish(ax, f"frailty of {first}, by {grouping}", f"frailty of {second}, by {grouping}")


def plot_knots(fit: FitState, curve: str = "hazard", *, ax: Any = None) -> Any:
    """The posterior of the number of free knots and of their places, on a pair of axes.

    Parameters
    ----------
    curve
        As in `knots`.
    ax : pair of axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    places = knots(fit, curve)
    counts = next(item.draws for item in fit.quantities if item.variable == f"{curve}_knots")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    if np.size(ax) != 2:
        raise ValueError("plot_knots draws on two axes. Pass ax=(left, right).")
    ax[0].bar(np.arange(counts.max() + 1), np.bincount(counts.astype(int).ravel()) / counts.size)
    shares = places["place"].value_counts() / counts.size
    ax[1].vlines(shares.index, 0, shares)
    ax[1].set_ylim(bottom=0)
    finish(ax[0], f"knots of the {curve}", "probability")
    finish(ax[1], "time" if curve == "hazard" else "normal score of the frailty", "probability of a knot")
    return ax


def plot_prior_posterior(fit: FitState, parameter: str | None = None, *, ax: Any = None) -> Any:
    """The prior of a frailty variance over its posterior: where they agree, the data have said nothing.

    Parameters
    ----------
    parameter : str, optional
        A row of the summary; by default the first variance.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    pairs = {
        name: (item.prior[:, k], item.draws[:, k])
        for item in fit.quantities
        if item.prior is not None
        for k, name in enumerate(item.names)
        if not np.isnan(item.prior[0, k])
    }
    if not pairs:
        raise ValueError("This fit has no proper prior on a frailty variance. Use sample() on a model with a frailty.")
    parameter = next(iter(pairs)) if parameter is None else parameter
    check_choice("parameter", parameter, pairs)
    prior, posterior = pairs[parameter]
    edges = np.linspace(0, 1.5 * np.quantile(posterior, 0.995), 50)
    ax = axes_of(ax)
    for label, values in (("prior", prior), ("posterior", posterior)):
        ax.stairs(np.histogram(values, edges)[0] / len(values) / edges[1], edges, fill=True, alpha=0.45, label=label)
    return finish(ax, parameter, "density")
