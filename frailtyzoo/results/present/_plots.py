"""Plots of fitted curves. Each takes optional axes and returns the axes that it drew on."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_choice
from frailtyzoo.data.columns._columns import as_frame
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import COLUMNS
from frailtyzoo.results.predict._cumulative import GRID_DRAWS
from frailtyzoo.results.predict._curves import ask, curve_table, hazard_ratio
from frailtyzoo.results.predict._engine import HAZARDS, labels_of, summarised_curves
from frailtyzoo.results.predict._subjects import (
    default_span,
    note_times,
    read_rows,
    read_times,
    subjects_of,
    typical_subject,
)
from frailtyzoo.results.predict._terms import axis_name, effect, find_term
from frailtyzoo.results.present._figures import as_label, axes_of, draw_band, finish, ratio_axis

_MOST_CURVES = 10
# Of curves that follow several transitions.
_GRAPH_DRAWS = 400


def row_labels(new: Any) -> list[str]:
    frame = as_frame(new).iloc[:, :4]
    return [
        ", ".join(f"{name} = {value}" for name, value in zip(frame.columns, row, strict=True))
        for row in frame.astype(object).to_numpy()
    ]


def _plot_times(fit: FitState, times: Any, rows: tuple[Rows, ...], since: float | None = None) -> Array:
    """By default up to the last event, within the follow-up of all these rows. They may begin at `since`."""
    if times is None:
        begin, end = default_span(fit, np.unique(np.concatenate([coded.stratum for coded in rows])))
        times = np.linspace(begin + (end - begin) / 200, end, 60 if fit.design.layout.stacks else 150)
    times = np.sort(read_times(times))
    return times if since is None else np.append(since, times[times > since])


def _tables(
    fit: FitState, kind: str, new: Any, times: Any, frailty: str, level: Level, **start: Any
) -> list[tuple[str, float, pd.DataFrame]]:
    """Each curve's label, start and table. By default there is one for each stratum of a fit of one event."""
    labels_of(fit, kind)
    design = fit.design
    if new is None and not design.layout.stacks:
        check_choice("frailty", frailty, ("marginal", "none"))
        labels = list(design.strata[:_MOST_CURVES])
        each = [
            subjects_of(fit, typical_subject(fit, 1, stratum=s), frailty, None, start["entry"])
            for s in range(len(labels))
        ]
    else:
        labels = [""] if new is None else row_labels(new)
        if len(labels) > 2 * _MOST_CURVES:
            raise ValueError(f"new has {len(labels)} rows, too many for one plot. Pass a few, or use standardize().")
        subjects = ask(fit, new, None, kind, frailty, **start)
        each = [subjects.take(slice(row, row + 1)) for row in range(len(labels))]
    moved = any(start.get(name) is not None for name in ("entry", "given", "history"))
    tables = []
    for subject, label in zip(each, labels, strict=True):
        from_start = moved or (times is None and design.layout.stacks and kind not in HAZARDS)
        grid = _plot_times(fit, times, subject.rows, subject.since[0] if from_start else None)
        note_times(fit, subject, subject.since, grid)
        table = curve_table(fit, subject, grid, kind, level, _GRAPH_DRAWS if design.layout.stacks else GRID_DRAWS)
        tables.append((label, min(subject.since[0], grid[0]), table))
    return tables


def _draw_curves(ax: Any, table: pd.DataFrame, label: str) -> None:
    for event, curve in table.groupby("event", sort=False) if "event" in table else [("", table)]:
        draw_band(ax, curve["time"], curve[COLUMNS], ": ".join(filter(None, (event, label))))


def _plot_curves(
    fit: FitState, kind: str, new: Any, times: Any, frailty: str, level: Level, ax: Any, **start: Any
) -> Any:
    design = fit.design
    tables = _tables(fit, kind, new, times, frailty, level, **start)
    ax = axes_of(ax)
    for label, _, table in tables:
        _draw_curves(ax, table, label)
    ax.set_xlim(left=min(begin for _, begin, _ in tables))
    if kind != "log_hazard":
        ax.set_ylim(0, 1 if kind == "survival" else None)
    which = {"marginal": "marginal", "cluster": "the cluster's own", "none": "frailty 1"}[frailty]
    on_gaps = design.clock == "gap" and kind != "expected_events"
    xlabel = (
        "time on each event's own clock"
        if kind in HAZARDS and design.layout.stacks and design.graph.restarts
        else "time"
    )
    return finish(
        ax, "gap time" if on_gaps else xlabel, kind.replace("_", " ") + (f" ({which})" if design.groupings else "")
    )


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
    """The hazard of each row of `new`; by default, of numbers at their means and factors at their first levels.

    Parameters
    ----------
    new : data frame or dict, optional
        The covariates, a row for each curve.
    times : list, optional
        By default a grid over the follow-up.
    frailty, simultaneous, entry
        As in `predict`.
    log : bool
        Draw the log hazard.
    prob : float
        The probability of the intervals.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    kind = "log_hazard" if log else "hazard"
    return _plot_curves(fit, kind, new, times, frailty, level_of(prob, simultaneous, kind), ax, entry=entry)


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
    """The survival curve of each row of `new`, with the default of `plot_hazard`.

    Parameters
    ----------
    new : data frame or dict, optional
        The covariates, a row for each curve.
    times : list, optional
        By default a grid over the follow-up.
    frailty, simultaneous, entry
        As in `predict`.
    prob : float
        The probability of the intervals.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    return _plot_curves(fit, "survival", new, times, frailty, level_of(prob, simultaneous, "survival"), ax, entry=entry)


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
    state: Any = None,
    ax: Any = None,
) -> Any:
    """Each event's "cumulative_incidence", or with ``kind="expected_events"`` the recurrences before death.

    By default the subject has numbers at their means and factors at their first levels.

    Parameters
    ----------
    new : data frame or dict, optional
        The covariates, a row for each curve.
    times : list, optional
        By default a grid over the follow-up.
    kind : {"cumulative_incidence", "expected_events"}
        What to draw.
    frailty, entry, given, history, state, simultaneous
        As in `predict`.
    prob : float
        The probability of the intervals.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    check_choice("kind", kind, ("cumulative_incidence", "expected_events"))
    level = level_of(prob, simultaneous, kind)
    return _plot_curves(
        fit, kind, new, times, frailty, level, ax, entry=entry, given=given, history=history, state=state
    )


def plot_states(
    fit: FitState,
    new: Any = None,
    times: Any = None,
    frailty: str = "marginal",
    *,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    state: Any = None,
    ax: Any = None,
) -> Any:
    """One subject's probability of each state, stacked.

    Parameters
    ----------
    new : data frame or dict, optional
        One subject's covariates.
    times : list, optional
        By default a grid over the follow-up.
    frailty, entry, given, history, state
        As in `predict`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    if new is not None and len(as_frame(new, "new")) > 1:
        raise ValueError("plot_states stacks the states of one subject. Pass one row as new, and axes for each.")
    table = _tables(fit, "state", new, times, frailty, 0.95, entry=entry, given=given, history=history, state=state)[0][
        2
    ]
    states = fit.design.graph.states
    heights = table["estimate"].to_numpy().reshape(-1, len(states))
    ax = axes_of(ax)
    # Posterior medians need not quite sum to one.
    shares = (heights / heights.sum(axis=1, keepdims=True)).T
    ax.stackplot(table["time"][:: len(states)], shares, labels=list(map(as_label, states)), alpha=0.6)
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return finish(ax, "time", "probability of each state")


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
    """`hazard_ratio` over time.

    Parameters
    ----------
    new, reference, frailty
        As in `hazard_ratio`.
    times : list, optional
        By default a grid over the follow-up.
    prob : float
        The probability of the intervals.
    simultaneous, entry
        As in `predict`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    rows = (*read_rows(fit, new, frailty), *read_rows(fit, reference, frailty, "reference"))
    asked = _plot_times(
        fit, times, rows, read_times(entry, "entry").max() if times is None and entry is not None else None
    )
    ratios = hazard_ratio(fit, new, reference, asked, frailty, prob=prob, simultaneous=simultaneous, entry=entry)
    ax = axes_of(ax)
    for (_, table), label in zip(ratios.groupby("row"), row_labels(new), strict=True):
        _draw_curves(ax, table, label)
    ratio_axis(ax)
    return finish(ax, "time", "hazard ratio")


def plot_surface(fit: FitState, covariate: str, times: Any = None, *, event: str | None = None, ax: Any = None) -> Any:
    """The log hazard over time and one numeric covariate, with the others as in `plot_hazard`.

    Parameters
    ----------
    covariate : str
        The numeric column for the second axis.
    times : list, optional
        By default a grid over the follow-up.
    event : str, optional
        Which of several transitions; by default the first.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    design = fit.design
    check_choice("event", event or design.graph.names[0], design.graph.names)
    numeric = {label: item for label, item in design.variables.items() if item.kind in ("linear", "smooth")}
    check_choice("covariate", covariate, dict.fromkeys(axis_name(fit, label) for label in numeric))
    own = [label for label in numeric if axis_name(fit, label) == covariate]
    values = np.linspace(numeric[own[0]].low, numeric[own[0]].high, 40)
    rows = typical_subject(fit, len(values), dict.fromkeys(own, values))
    times = _plot_times(fit, times, rows)
    surface = summarised_curves(fit, subjects_of(fit, rows, "none", times), times, "log_hazard", 0.95, 200)
    ax = axes_of(ax)
    ax.figure.colorbar(
        ax.contourf(times, values, surface[:, :, design.graph.names.index(event) if event else 0, 0], levels=15),
        ax=ax,
        label="log hazard",
    )
    return finish(ax, "time", covariate)


def plot_effect(
    fit: FitState,
    term: str,
    at: Any = None,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    band: str | None = None,
    ax: Any = None,
) -> Any:
    """`effect` as curves, or as a surface if the term has two numeric variables.

    Parameters
    ----------
    term, at, prob, simultaneous, band
        As in `effect`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    table = effect(fit, term, at, prob=prob, simultaneous=simultaneous, band=band)
    ax = axes_of(ax)
    keys = list(table.columns[:-4])
    numeric = sorted((key for key in keys if table[key].dtype.kind == "f"), key=lambda key: key != "time")
    label = f"{':'.join(find_term(fit, term))}, on the log hazard"
    if len(keys) == len(numeric) == 2:
        grid = table.pivot_table(index=numeric[1], columns=numeric[0], values="estimate")
        ax.figure.colorbar(
            ax.contourf(grid.columns, grid.index, grid, levels=15, cmap="RdBu_r"), ax=ax, label=as_label(label)
        )
        return finish(ax, *numeric)
    ax.axhline(0, color="grey", linewidth=0.8)
    if not numeric:
        ax.errorbar(
            range(len(table)),
            table["estimate"],
            np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy()),
            fmt="o",
        )
        ax.set_xticks(range(len(table)), [as_label(":".join(row)) for row in table[keys].to_numpy()])
        return finish(ax, ":".join(keys), label)
    others = [key for key in keys if key != numeric[0]]
    for name, own in table.groupby(others, sort=False) if others else [((), table)]:
        draw_band(
            ax,
            own[numeric[0]],
            own.iloc[:, -4:],
            ", ".join(f"{k} = {v}" for k, v in zip(others, name, strict=True)),
        )
    return finish(ax, numeric[0], label)
