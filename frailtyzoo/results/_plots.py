"""Plots. Each takes optional axes and returns the axes that it drew on."""

from typing import TYPE_CHECKING, Any

import numpy as np

from frailtyzoo._errors import check_choice
from frailtyzoo._jit import Array
from frailtyzoo.data._columns import Table, as_frame, is_text
from frailtyzoo.data._formula import parse_formula
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.results._asking import observed_data, read_rows, read_times, subjects_of, times_by_row, typical_rows
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._checks import hazards_met
from frailtyzoo.results._curves import GRID_DRAWS, summarised_curves
from frailtyzoo.results._figures import ratio_axis
from frailtyzoo.results._nonparametric import nelson_aalen, turnbull
from frailtyzoo.results._state import FitState
from frailtyzoo.results._terms import axis_name, find_term

if TYPE_CHECKING:
    from frailtyzoo.results._fit import Fit

_MOST_CURVES = 10


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _text(label: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics or hide from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _band(ax: Any, x: Any, table: Any, label: str | None = None) -> Any:
    table = np.asarray(table, dtype=float)
    (line,) = ax.plot(x, table[:, 0], label=label and _text(label))
    ax.fill_between(x, table[:, 2], table[:, 3], color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=_text(xlabel), ylabel=_text(ylabel))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _row_labels(new: Any) -> list[str]:
    frame = as_frame(new).iloc[:, :4]
    return [
        ", ".join(f"{name} = {value}" for name, value in zip(frame.columns, row, strict=True))
        for row in frame.astype(object).to_numpy()
    ]


def _plot_times(state: FitState, times: Any, strata: Array) -> Array:
    """By default up to the last event, within the follow-up of all these strata."""
    if times is not None:
        return np.sort(read_times(times))
    begin = state.follow.first_entry[strata].max()
    end = state.follow.last_exit[strata].min()
    end = min(state.landmarks[-1], end) if state.landmarks[-1] > begin else end
    return np.linspace(begin + (end - begin) / 200, end, 150)


def _plot_curves(
    state: FitState, kind: str, new: Any, times: Any, frailty: str, entry: Any, prob: Level, ax: Any
) -> Any:
    design = state.design
    if new is None:
        check_choice("frailty", frailty, ("marginal", "none"))
        labels = list(design.strata[:_MOST_CURVES])
        each = [typical_rows(state, 1, stratum=stratum) for stratum in range(len(labels))]
    else:
        rows = read_rows(state, new, frailty)
        if len(rows) > 2 * _MOST_CURVES:
            raise ValueError(f"new has {len(rows)} rows, too many for one plot. Pass a few, or use standardize().")
        labels = _row_labels(new)
        each = [rows.take(slice(row, row + 1)) for row in range(len(rows))]
    entries = [None] * len(each) if entry is None else list(times_by_row(entry, "entry", len(each), None))
    ax = _axes(ax)
    starts = []
    for row, label, entered in zip(each, labels, entries, strict=True):
        own = _plot_times(state, times, row.stratum)
        if entered is not None:
            own = np.append(entered, own[own > entered])
        subject = subjects_of(state, row, frailty, own, entered)
        _band(ax, own, summarised_curves(state, subject, own, kind, prob, GRID_DRAWS)[0], label)
        starts.append(min(subject.since[0], own[0]))
    ax.set_xlim(left=min(starts))
    if kind != "log_hazard":
        ax.set_ylim(0, 1 if kind == "survival" else None)
    which = {"marginal": "marginal", "cluster": "the cluster's own", "none": "frailty 1"}[frailty]
    xlabel = "gap time" if design.clock == "gap" else "time"
    return _finish(ax, xlabel, kind.replace("_", " ") + (f" ({which})" if design.groupings else ""))


def plot_hazard(
    fit: "Fit",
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
    return _plot_curves(fit._state, kind, new, times, frailty, entry, level_of(prob, simultaneous, kind), ax)


def plot_survival(
    fit: "Fit",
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
    return _plot_curves(
        fit._state, "survival", new, times, frailty, entry, level_of(prob, simultaneous, "survival"), ax
    )


def plot_hazard_ratio(
    fit: "Fit",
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
    sides = [read_rows(fit._state, new, frailty), read_rows(fit._state, reference, frailty, "reference")]
    asked = _plot_times(fit._state, times, np.concatenate([rows.stratum for rows in sides]))
    if times is None and entry is not None:
        entered = read_times(entry, "entry").max()
        asked = np.append(entered, asked[asked > entered])
    ratios = fit.hazard_ratio(new, reference, asked, frailty, prob=prob, simultaneous=simultaneous, entry=entry)
    ax = _axes(ax)
    for (_, own), label in zip(ratios.groupby("row"), _row_labels(new), strict=True):
        _band(ax, own["time"], own.iloc[:, -4:], label)
    ratio_axis(ax)
    return _finish(ax, "time", "hazard ratio")


def plot_surface(fit: "Fit", covariate: str, times: Any = None, *, ax: Any = None) -> Any:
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
    state = fit._state
    design = state.design
    times = _plot_times(state, times, np.zeros(1, dtype=int))
    numeric = {label: item for label, item in design.variables.items() if item.kind in ("linear", "smooth")}
    check_choice("covariate", covariate, dict.fromkeys(axis_name(state, label) for label in numeric))
    own = [label for label in numeric if axis_name(fit._state, label) == covariate]
    values = np.linspace(numeric[own[0]].low, numeric[own[0]].high, 40)
    rows = typical_rows(state, len(values), dict.fromkeys(own, values))
    surface = summarised_curves(state, subjects_of(state, rows, "none", times), times, "log_hazard", 0.95, 200)
    ax = _axes(ax)
    ax.figure.colorbar(ax.contourf(times, values, surface[..., 0], levels=15), ax=ax, label="log hazard")
    return _finish(ax, "time", covariate)


def plot_effect(
    fit: "Fit",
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
    table = fit.effect(term, at, prob=prob, simultaneous=simultaneous, band=band)
    ax = _axes(ax)
    keys = list(table.columns[:-4])
    numeric = sorted((key for key in keys if table[key].dtype.kind == "f"), key=lambda key: key != "time")
    label = f"{':'.join(find_term(fit._state, term))}, on the log hazard"
    if len(keys) == len(numeric) == 2:
        grid = table.pivot_table(index=numeric[1], columns=numeric[0], values="estimate")
        ax.figure.colorbar(
            ax.contourf(grid.columns, grid.index, grid, levels=15, cmap="RdBu_r"), ax=ax, label=_text(label)
        )
        return _finish(ax, *numeric)
    ax.axhline(0, color="grey", linewidth=0.8)
    if not numeric:
        ax.errorbar(
            range(len(table)),
            table["estimate"],
            np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy()),
            fmt="o",
        )
        ax.set_xticks(range(len(table)), [_text(":".join(row)) for row in table[keys].to_numpy()])
        return _finish(ax, ":".join(keys), label)
    others = [key for key in keys if key != numeric[0]]
    for name, own in table.groupby(others, sort=False) if others else [((), table)]:
        _band(
            ax,
            own[numeric[0]],
            own.iloc[:, -4:],
            ", ".join(f"{k} = {v}" for k, v in zip(others, name, strict=True)),
        )
    return _finish(ax, numeric[0], label)


def plot_frailty_density(fit: "Fit", values: Any = None, *, prob: float = 0.95, ax: Any = None) -> Any:
    """`frailty_density` with its band.

    Parameters
    ----------
    values, prob
        As in `frailty_density`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    table = fit.frailty_density(values, prob=prob)
    ax = _axes(ax)
    for name, own in table.groupby("grouping", sort=False):
        _band(ax, own["frailty"], own.iloc[:, -4:], name)
    ax.set(xlim=(0, None), ylim=(0, min(1.05 * table["upper"].max(), 2.5 * table["estimate"].max()) or 1))
    return _finish(ax, "frailty", "density")


def plot_frailties(
    fit: "Fit", grouping: str | None = None, term: str | None = None, *, prob: float = 0.95, ax: Any = None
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
    table = fit.frailties(grouping, prob)
    table = table[table["grouping"] == table["grouping"].iloc[0]]
    term = table["term"].iloc[0] if term is None else term
    check_choice("term", term, table["term"].unique())
    table = table[table["term"] == term].sort_values("estimate")
    ax = _axes(ax)
    ranks = np.arange(len(table))
    few = len(table) <= 40
    ax.vlines(
        ranks, table["lower"], table["upper"], alpha=0.8 if few else 0.3, linewidth=min(1.5, 300 / len(table) + 0.2)
    )
    ax.plot(ranks, table["estimate"], "o", markersize=4 if few else 1.5)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set_yscale("log")
    if few:
        ax.set_xticks(ranks, map(_text, table["cluster"]), rotation=90, fontsize="small")
    return _finish(
        ax,
        table["grouping"].iloc[0] + ("" if few else ", in order of frailty"),
        "frailty" + ("" if term == "1" else f" of {term}"),
    )


def plot_frailty_pairs(fit: "Fit", grouping: str | None = None, *, ax: Any = None) -> Any:
    """Two frailties of each cluster against each other: two processes', or an intercept's and a slope's.

    Parameters
    ----------
    grouping : str, optional
        By default the last that has two frailties a cluster.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    paired = [item.name for item in fit._state.design.groupings if len(item.columns) > 1]
    if not paired:
        raise ValueError("This fit has one frailty a cluster. Pairs need two processes or a random slope.")
    grouping = paired[-1] if grouping is None else grouping
    check_choice("grouping", grouping, paired)
    (first, x), (second, y), *_ = fit.frailties(grouping).groupby("term", sort=False)["estimate"]
    ax = _axes(ax)
    ax.scatter(x, y, s=12, alpha=0.5, linewidths=0)
    ax.set(xscale="log", yscale="log")
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.axvline(1, color="grey", linewidth=0.8)
    return _finish(ax, f"frailty of {first}, by {grouping}", f"frailty of {second}, by {grouping}")


def plot_knots(fit: "Fit", curve: str = "hazard", *, ax: Any = None) -> Any:
    """The posterior of the number of free knots and of their places, on a pair of axes.

    Parameters
    ----------
    curve
        As in `knots`.
    ax : pair of axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    knots = fit.knots(curve)
    counts = next(item.draws for item in fit._state.quantities if item.variable == f"{curve}_knots")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    if np.size(ax) != 2:
        raise ValueError("plot_knots draws on two axes. Pass ax=(left, right).")
    ax[0].bar(np.arange(counts.max() + 1), np.bincount(counts.astype(int).ravel()) / counts.size)
    shares = knots["place"].value_counts() / counts.size
    ax[1].vlines(shares.index, 0, shares)
    ax[1].set_ylim(bottom=0)
    _finish(ax[0], f"knots of the {curve}", "probability")
    _finish(ax[1], "time" if curve == "hazard" else "normal score of the frailty", "probability of a knot")
    return ax


def curve_name(state: FitState) -> str:
    """Of the survival curve that assumes no model."""
    return "Turnbull's curve" if parse_formula(state.design.formula).has_intervals else "Kaplan-Meier"


def plot_check(
    fit: "Fit",
    by: Any = None,
    *,
    draws: int = 200,
    prob: float = 0.95,
    data: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """`check_survival`: each Kaplan-Meier or Turnbull curve, as steps, over the band that the fit predicts for it.

    Parameters
    ----------
    by, draws, prob, data, random_seed
        As in `check_survival`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    table = fit.check_survival(by, draws=draws, prob=prob, data=data, random_seed=random_seed)
    ax = _axes(ax)
    for name, own in table.groupby("group", sort=False):
        line = _band(ax, own["time"], own.iloc[:, 2:6])
        line.set(linestyle=":", linewidth=1)
        ax.step(
            own["time"],
            own["kaplan_meier"],
            where="mid",
            color=line.get_color(),
            label=_text(f"{by} = {name}" if isinstance(by, str) else name),
        )
    ax.set(xlim=(fit._state.follow.first_entry.min(), None), ylim=(0, 1))
    return _finish(ax, "time", f"{curve_name(fit._state)} (steps) and the fit (band)")


def _cox_snell_hazard(state: FitState, data: SurvivalData) -> tuple[Array, Array]:
    """The residuals' own cumulative hazard: Nelson and Aalen's, or with intervals Turnbull's."""
    # The pieces of a split row make one spell, which ends at an event or with the individual's follow-up.
    individuals = individuals_of(data)
    spell = np.unique(individuals.code + len(data) * individuals.before(data.event), return_inverse=True)[1]
    survived, within, event = (np.bincount(spell, own) for own in (*hazards_met(state, data, "marginal"), data.event))
    weight = np.bincount(spell, data.weight) / np.bincount(spell)
    if not within.any():
        values, shares = nelson_aalen(0 * survived, survived, event, weight)
        return values, np.cumsum(shares)
    values = np.unique((survived + within)[event == 1])
    survival = turnbull(0 * survived, survived, survived + within, event, weight, values)
    return values[survival > 0], -np.log(survival[survival > 0])


def plot_residuals(
    fit: "Fit", kind: str = "cox_snell", against: str | None = None, *, data: Any = None, ax: Any = None
) -> Any:
    """Cox-Snell residuals against their own cumulative hazard; others against a column or the row's position.

    Parameters
    ----------
    kind : {"cox_snell", "martingale", "deviance"}
        As in `residuals`.
    against : str, optional
        A column of the fitted table.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    observed = observed_data(fit, data)
    if kind == "cox_snell" and against is None:
        ax = _axes(ax)
        ax.step(*_cox_snell_hazard(fit._state, observed), where="post")
        ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        return _finish(ax, "Cox-Snell residual", "its cumulative hazard")
    residuals = fit.residuals(kind, data=data).to_numpy()
    ax = _axes(ax)
    x = np.arange(len(residuals)) if against is None else Table(observed.frame)[against]
    ax.scatter([_text(value) for value in x] if is_text(x) else x, residuals, s=10, alpha=0.5, linewidths=0)
    ax.axhline(0, color="grey", linewidth=0.8)
    return _finish(ax, against or "row", f"{kind} residual")


def plot_prior_posterior(fit: "Fit", parameter: str | None = None, *, ax: Any = None) -> Any:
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
        for item in fit._state.quantities
        if item.prior is not None
        for k, name in enumerate(item.names)
        if not np.isnan(item.prior[0, k])
    }
    if not pairs:
        raise ValueError("This fit has no prior on a frailty variance. Use sample() on a model with a frailty.")
    parameter = next(iter(pairs)) if parameter is None else parameter
    check_choice("parameter", parameter, pairs)
    prior, posterior = pairs[parameter]
    edges = np.linspace(0, 1.5 * np.quantile(posterior, 0.995), 50)
    ax = _axes(ax)
    for label, values in (("prior", prior), ("posterior", posterior)):
        ax.stairs(np.histogram(values, edges)[0] / len(values) / edges[1], edges, fill=True, alpha=0.45, label=label)
    return _finish(ax, parameter, "density")
