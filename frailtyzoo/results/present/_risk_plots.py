"""Plots of a fit of several transitions. Each takes optional axes and returns the axes that it drew on."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import check_choice
from frailtyzoo.data.columns._columns import as_frame
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import COLUMNS
from frailtyzoo.results.assess._risk_checks import calendar_times, check_incidence
from frailtyzoo.results.predict._asking import read_times
from frailtyzoo.results.predict._cohorts import ask, layout_of
from frailtyzoo.results.predict._risk_answers import hazard_ratio, risk_table
from frailtyzoo.results.present._figures import as_label, axes_of, draw_band, finish, ratio_axis
from frailtyzoo.results.present._plots import row_labels

_MOST_ROWS = 10
_DRAWS = 400


def _table(
    fit: FitState, kind: str, new: Any, times: Any, frailty: str, prob: Level, entry: Any, given: Any, history: Any
) -> pd.DataFrame:
    """By default the times run from where the curves start."""
    if new is not None and len(as_frame(new, "new")) > _MOST_ROWS:
        raise ValueError("new has too many rows for one plot. Pass a few, or use standardize().")
    own = calendar_times(fit, times, 60)
    if times is None:
        since = max(cohort.start.since for cohort in ask(fit, new, frailty, None, entry, given, history).cohorts)
        own = np.linspace(since, max(own[-1], since), 61)[kind.endswith("hazard") :]
    return risk_table(fit, ask(fit, new, frailty, own, entry, given, history), own, kind, prob, _DRAWS)


def _curves(table: pd.DataFrame, new: Any, ylabel: str, ax: Any) -> Any:
    ax = axes_of(ax)
    labels = [""] if new is None else row_labels(new)
    for row, label in enumerate(labels):
        own = table[table["row"] == row]
        for event, curve in own.groupby("event", sort=False) if "event" in own else [("", own)]:
            draw_band(ax, curve["time"], curve[COLUMNS], ": ".join(filter(None, (event, label))))
    ax.set_xlim(left=table["time"].min())
    return finish(ax, "time", ylabel)


def plot_incidence(
    fit: FitState,
    new: Any = None,
    times: Any = None,
    kind: str = "cumulative_incidence",
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    ax: Any = None,
) -> Any:
    """Each event's "cumulative_incidence", or with ``kind="expected_events"`` the recurrences before death.

    For fits of `JointFrailty`, `CompetingRisks` and `IllnessDeath`. By default
    the subject has numbers at their means and factors at their first levels.

    Parameters
    ----------
    new : data frame or dict, optional
        The covariates, a row for each curve.
    times : list, optional
        By default a grid over the follow-up.
    kind : {"cumulative_incidence", "expected_events"}
        What to draw.
    frailty, entry, given, history, simultaneous
        As in `predict`.
    prob : float
        The probability of the intervals.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    check_choice("kind", kind, ("cumulative_incidence", "expected_events"))
    table = _table(fit, kind, new, times, frailty, level_of(prob, simultaneous, kind), entry, given, history)
    ax = _curves(table, new, "recurrences before death" if kind == "expected_events" else "cumulative incidence", ax)
    ax.set_ylim(bottom=0)
    return ax


def plot_states(
    fit: FitState,
    new: Any = None,
    times: Any = None,
    frailty: str = "marginal",
    *,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    ax: Any = None,
) -> Any:
    """One subject's probability of each state, stacked. For the fits that `plot_incidence` takes.

    Parameters
    ----------
    new : data frame or dict, optional
        One subject's covariates.
    times : list, optional
        By default a grid over the follow-up.
    frailty, entry, given, history
        As in `predict`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    if new is not None and len(as_frame(new, "new")) > 1:
        raise ValueError("plot_states stacks the states of one subject. Pass one row as new, and axes for each.")
    table = _table(fit, "state", new, times, frailty, 0.95, entry, given, history)
    states = layout_of(fit).states
    heights = table["estimate"].to_numpy().reshape(-1, len(states))
    ax = axes_of(ax)
    # Posterior medians need not quite sum to one.
    shares = (heights / heights.sum(axis=1, keepdims=True)).T
    ax.stackplot(table["time"][:: len(states)], shares, labels=list(map(as_label, states)), alpha=0.6)
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return finish(ax, "time", "probability of each state")


def plot_survival(
    fit: FitState,
    new: Any = None,
    times: Any = None,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    ax: Any = None,
) -> Any:
    table = _table(fit, "survival", new, times, frailty, level_of(prob, simultaneous, "survival"), entry, None, None)
    ax = _curves(table, new, "survival", ax)
    ax.set_ylim(0, 1)
    return ax


def plot_hazard(
    fit: FitState,
    new: Any = None,
    times: Any = None,
    frailty: str = "none",
    *,
    log: bool = False,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    ax: Any = None,
) -> Any:
    kind = "log_hazard" if log else "hazard"
    table = _table(fit, kind, new, times, frailty, level_of(prob, simultaneous, kind), entry, None, None)
    return _curves(table, new, "log " * log + "hazard, on each event's own clock", ax)


def plot_hazard_ratio(
    fit: FitState,
    new: Any,
    reference: Any,
    times: Any = None,
    frailty: str = "none",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    ax: Any = None,
) -> Any:
    asked = calendar_times(fit, times, 60)
    if times is None and entry is not None:
        asked = np.linspace(read_times(entry, "entry").max(), asked[-1], 60)
    table = hazard_ratio(fit, new, reference, asked, frailty, prob=prob, simultaneous=simultaneous, entry=entry)
    ax = _curves(table, new, "hazard ratio", ax)
    ratio_axis(ax)
    return ax


def plot_check(
    fit: FitState,
    by: Any = None,
    *,
    draws: int = 200,
    prob: float = 0.95,
    data: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """`check_incidence`, which draws nothing at random."""
    table = check_incidence(fit, by, draws=draws, prob=prob, data=data)
    recurring = [move.name for move in layout_of(fit).moves if move.recurs]
    ax = axes_of(ax)
    for (group, event), own in table.groupby(["group", "event"], sort=False):
        line = draw_band(ax, own["time"], own[COLUMNS])
        line.set(linestyle=":", linewidth=1)
        label = event + " (mean count)" * (event in recurring) + ("" if by is None else f": {by} = {group}")
        ax.step(own["time"], own["observed"], where="mid", color=line.get_color(), label=as_label(label))
    ax.set_ylim(bottom=0)
    return finish(ax, "time", "observed (steps) and the fit (band)")
