"""Plots of fitted curves. Each takes optional axes and returns the axes that it drew on."""

from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_choice
from frailtyzoo.data.columns._columns import as_frame
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._asking import read_rows, read_times, subjects_of, times_by_row, typical_rows
from frailtyzoo.results.predict._curves import GRID_DRAWS, summarised_curves
from frailtyzoo.results.predict._predict import hazard_ratio
from frailtyzoo.results.predict._terms import axis_name, effect, find_term
from frailtyzoo.results.present._figures import as_label, axes_of, draw_band, finish, ratio_axis

_MOST_CURVES = 10


def row_labels(new: Any) -> list[str]:
    frame = as_frame(new).iloc[:, :4]
    return [
        ", ".join(f"{name} = {value}" for name, value in zip(frame.columns, row, strict=True))
        for row in frame.astype(object).to_numpy()
    ]


def _plot_times(fit: FitState, times: Any, strata: Array) -> Array:
    """By default up to the last event, within the follow-up of all these strata."""
    if times is not None:
        return np.sort(read_times(times))
    begin = fit.follow.first_entry[strata].max()
    end = fit.follow.last_exit[strata].min()
    end = min(fit.landmarks[-1], end) if fit.landmarks[-1] > begin else end
    return np.linspace(begin + (end - begin) / 200, end, 150)


def _plot_curves(fit: FitState, kind: str, new: Any, times: Any, frailty: str, entry: Any, prob: Level, ax: Any) -> Any:
    design = fit.design
    if new is None:
        check_choice("frailty", frailty, ("marginal", "none"))
        labels = list(design.strata[:_MOST_CURVES])
        each = [typical_rows(fit, 1, stratum=stratum) for stratum in range(len(labels))]
    else:
        rows = read_rows(fit, new, frailty)
        if len(rows) > 2 * _MOST_CURVES:
            raise ValueError(f"new has {len(rows)} rows, too many for one plot. Pass a few, or use standardize().")
        labels = row_labels(new)
        each = [rows.take(slice(row, row + 1)) for row in range(len(rows))]
    entries = [None] * len(each) if entry is None else list(times_by_row(entry, "entry", len(each), None))
    ax = axes_of(ax)
    starts = []
    for row, label, entered in zip(each, labels, entries, strict=True):
        own = _plot_times(fit, times, row.stratum)
        if entered is not None:
            own = np.append(entered, own[own > entered])
        subject = subjects_of(fit, row, frailty, own, entered)
        draw_band(ax, own, summarised_curves(fit, subject, own, kind, prob, GRID_DRAWS)[0], label)
        starts.append(min(subject.since[0], own[0]))
    ax.set_xlim(left=min(starts))
    if kind != "log_hazard":
        ax.set_ylim(0, 1 if kind == "survival" else None)
    which = {"marginal": "marginal", "cluster": "the cluster's own", "none": "frailty 1"}[frailty]
    xlabel = "gap time" if design.clock == "gap" else "time"
    return finish(ax, xlabel, kind.replace("_", " ") + (f" ({which})" if design.groupings else ""))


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
    return _plot_curves(fit, kind, new, times, frailty, entry, level_of(prob, simultaneous, kind), ax)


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
    return _plot_curves(fit, "survival", new, times, frailty, entry, level_of(prob, simultaneous, "survival"), ax)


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
    sides = [read_rows(fit, new, frailty), read_rows(fit, reference, frailty, "reference")]
    asked = _plot_times(fit, times, np.concatenate([rows.stratum for rows in sides]))
    if times is None and entry is not None:
        entered = read_times(entry, "entry").max()
        asked = np.append(entered, asked[asked > entered])
    ratios = hazard_ratio(fit, new, reference, asked, frailty, prob=prob, simultaneous=simultaneous, entry=entry)
    ax = axes_of(ax)
    for (_, own), label in zip(ratios.groupby("row"), row_labels(new), strict=True):
        draw_band(ax, own["time"], own.iloc[:, -4:], label)
    ratio_axis(ax)
    return finish(ax, "time", "hazard ratio")


def plot_surface(fit: FitState, covariate: str, times: Any = None, *, ax: Any = None) -> Any:
    """The log hazard over time and one numeric covariate, with the others as in `plot_hazard`.

    Parameters
    ----------
    covariate : str
        The numeric column for the second axis.
    times : list, optional
        By default a grid over the follow-up.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    design = fit.design
    times = _plot_times(fit, times, np.zeros(1, dtype=int))
    numeric = {label: item for label, item in design.variables.items() if item.kind in ("linear", "smooth")}
    check_choice("covariate", covariate, dict.fromkeys(axis_name(fit, label) for label in numeric))
    own = [label for label in numeric if axis_name(fit, label) == covariate]
    values = np.linspace(numeric[own[0]].low, numeric[own[0]].high, 40)
    rows = typical_rows(fit, len(values), dict.fromkeys(own, values))
    surface = summarised_curves(fit, subjects_of(fit, rows, "none", times), times, "log_hazard", 0.95, 200)
    ax = axes_of(ax)
    ax.figure.colorbar(ax.contourf(times, values, surface[..., 0], levels=15), ax=ax, label="log hazard")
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
