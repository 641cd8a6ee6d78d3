"""Survival by arm, with the numbers at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._expressions import parse_expression
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.describe._turnbull import turnbull
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess._assessed import assessed_rows, groups_of
from frailtyzoo.results.predict._engine import labels_of, summarised_curves, summary_of
from frailtyzoo.results.predict._populations import Population, members_of
from frailtyzoo.results.predict._subjects import default_span, read_times, subjects_of, typical_subject
from frailtyzoo.results.present._figures import COLOURS, DASHES, as_label, axes_of, plain_frame
from frailtyzoo.results.present._ratios import Names

MOST_ARMS = len(COLOURS)
_DRAWS = 500
_TIMES = 80


@dataclass(frozen=True)
class _Arm:
    """`rows` are those of its subjects up to their first event; `value` is the level as the table has it."""

    level: str
    value: Any
    rows: Array


def _arms(data: SurvivalData, by: str | None) -> list[_Arm]:
    if data.design.process is not None:
        raise ValueError("Curves by arm are for one kind of event, and this fit has several. Use plot_survival(new).")
    first_spell = (individuals_of(data).before(data.event) == 0) & (data.weight > 0)
    if by is None:
        return [_Arm("all", None, np.flatnonzero(first_spell))]
    codes, levels = groups_of(data, by, "by")
    if len(levels) > MOST_ARMS:
        raise DataError(
            f"by={by!r} makes {len(levels)} arms. Cut it into at most {MOST_ARMS}, or use plot_survival(new)."
        )
    members = [np.flatnonzero(first_spell & (codes == code)) for code in range(len(levels))]
    values = Table(data.frame)[by]
    return [_Arm(level, values.iloc[rows[0]], rows) for level, rows in zip(levels, members, strict=True) if len(rows)]


def _at_risk(data: SurvivalData, rows: Array, times: Array) -> Array:
    """As Kaplan-Meier counts them, but that those who enter at the very start are counted there."""
    start = data.start[rows]
    entered = (start < times[:, None]) | ((start == times[:, None]) & (start == data.start.min()))
    return (entered & (data.lower[rows] >= times[:, None])) @ data.weight[rows]


def _round_times(data: SurvivalData) -> Array:
    from matplotlib.ticker import MaxNLocator

    begin = data.start.min()
    end = data.stop.max()
    ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(begin, end)).round(12)
    return ticks[(ticks >= begin) & (ticks <= end)]


def numbers_at_risk(fit: FitState, by: str | None = None, times: Any = None, *, data: Any = None) -> pd.DataFrame:
    """How many of each arm are at risk of a first event, by their weights; with intervals, known to be.

    With several transitions, it is how many are followed and in no final state.

    Parameters
    ----------
    by : str, optional
        The column of the arms. By default all subjects are one.
    times : list, optional
        By default, round ones.
    data : data frame, optional
        By default the fitted rows.

    Returns
    -------
    DataFrame
        A row for each arm and a column for each time.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt", fz.datasets.load("retinopathy")).estimate()
    >>> fit.numbers_at_risk("trt", [0, 60]).to_numpy().tolist()
    [[197.0, 22.0], [197.0, 33.0]]
    """
    observed = periods_of(assessed_rows(fit, data, "marginal"))[0].data
    times = _round_times(observed) if times is None else np.sort(read_times(times))
    arms = _arms(observed, by)
    counts = [_at_risk(observed, arm.rows, times) for arm in arms]
    return pd.DataFrame(counts, pd.Index([arm.level for arm in arms], name=by), pd.Index(times, name="time"))


def _times(fit: FitState, begin: float, end: float) -> tuple[Array, bool]:
    """Where to find a curve, and whether it is flat in between: at its jumps if they are few enough to be seen."""
    jumps = np.unique(fit.hazard.jump_times())
    jumps = jumps[(jumps >= begin) & (jumps <= end)]
    if 0 < len(jumps) <= 2 * _TIMES and not fit.design.graph.semi_markov:
        return np.union1d(jumps, [begin, end]), True
    times = np.union1d(np.linspace(begin, end, _TIMES), fit.landmarks[::2])
    return times[(times >= begin) & (times <= end)], False


def _draw(ax: Any, times: Array, table: Array, stepped: bool, k: int, label: str) -> None:
    colour = COLOURS[k]
    style = "steps-post" if stepped else "default"
    ax.plot(times, table[:, 0], color=colour, linestyle=DASHES[k % len(DASHES)], drawstyle=style, label=label)
    step = "post" if stepped else None
    ax.fill_between(times, table[:, 2], table[:, 3], color=colour, alpha=0.15, linewidth=0, step=step)


def report_arms(fit: FitState) -> list[str]:
    """The columns that look like arms: the formula's first three plain variables and strata that have few values."""
    design = fit.design
    binary = fit.follow.binary
    sources = [
        item.source for label, item in design.variables.items() if label in binary or 0 < len(item.levels) <= MOST_ARMS
    ]
    sources += design.strata_sources if len(design.strata) <= MOST_ARMS else ()
    columns = dict.fromkeys(columns_of(own)[0] for own in sources if parse_expression(own).is_column)
    return [name for name in columns if name != design.process][:3]


def plot_typical_by(fit: FitState, by: str, ax: Any) -> Any:
    """For a fit without its rows: a curve for each arm, with other numbers at their means and factors at reference."""
    design = fit.design
    label = next((label for label, item in design.variables.items() if item.source.strip("`") == by), None)
    if label is None:
        arms = {name: typical_subject(fit, 1, stratum=code) for code, name in enumerate(design.strata)}
    else:
        item = design.variables[label]
        codes = {level: float(code) for code, level in enumerate(item.levels)}
        values = codes or {f"{x:g}": x for x in (item.low, item.high)}
        arms = {f"{by} = {name}": typical_subject(fit, 1, {label: np.full(1, x)}) for name, x in values.items()}
    for k, (name, row) in enumerate(arms.items()):
        grid, stepped = _times(
            fit, *(ends[row[0].stratum[0]] for ends in (fit.follow.first_entry, fit.follow.last_exit))
        )
        table = summarised_curves(fit, subjects_of(fit, row, "marginal", grid), grid, "survival", 0.95, _DRAWS)
        _draw(ax, grid, table[0, :, 0], stepped, k, as_label(name))
    ax.set(ylim=(0, 1.02), xlabel="time", ylabel="survival", xmargin=0)
    ax.legend(frameon=False)
    plain_frame(ax)
    return ax


def _risk_table(ax: Any, marks: Array, names: list[str], counts: list[Array]) -> None:
    """Below the axis and its label, so that a constrained layout makes room for it."""

    def put(text: str, x: float, line: int, shift: float = 0.0, **style: Any) -> None:
        ax.annotate(
            text,
            (x, 0),
            (shift, -16 - 13 * line),
            xycoords=("data", ax.xaxis.label),
            textcoords="offset points",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    begin = ax.get_xlim()[0]
    margin = 8 + 2.7 * max(len(f"{own[0]:.0f}") for own in counts)
    put("Number at risk", begin, 0, -margin, ha="right", fontweight="bold")
    for k, (name, own) in enumerate(zip(names, counts, strict=True)):
        put(name, begin, k + 1, -margin, ha="right", color=COLOURS[k])
        for time, count in zip(marks, own, strict=True):
            put(f"{count:.0f}", time, k + 1, ha="center")


def plot_survival_by(
    fit: FitState,
    by: str | None = None,
    times: Any = None,
    *,
    adjusted: bool = True,
    kaplan_meier: bool = False,
    at_risk: bool = True,
    labels: Mapping[str, str] | None = None,
    prob: float = 0.95,
    simultaneous: bool = False,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """Each arm's fitted survival, averaged over subjects and frailties, above its numbers at risk.

    With recurrences it is the survival to the first event. A curve ends with its arm's follow-up.

    Parameters
    ----------
    by : str, optional
        The column of the arms. By default all subjects are one.
    times : list, optional
        Where the axis has ticks and the numbers are counted. The curves end at the last.
    adjusted : bool
        Each curve is that of all subjects as if they were in the arm, as in `standardize`. Otherwise, or if the model
        does not use `by`, it is that of the arm's own subjects.
    kaplan_meier : bool
        Add each arm's Kaplan-Meier curve, or with intervals Turnbull's, as thin steps. That is not adjusted.
    at_risk : bool
        Show `numbers_at_risk`. They stand below the axes, so a figure of your own needs ``layout="constrained"``.
    labels : dict, optional
        Words for the column and its levels, as in `table`: ``{"trt[0]": "Control", "trt[1]": "Laser"}``.
    prob : float
        The probability of the bands.
    simultaneous : bool
        Let each band hold its whole curve with that probability, not each point alone.
    data : data frame, optional
        By default the fitted rows.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt", fz.datasets.load("retinopathy")).estimate()
    >>> ax = fit.plot_survival_by("trt", [0, 12, 24, 36, 48, 60], labels={"trt[0]": "Control", "trt[1]": "Laser"})
    """
    design = fit.design
    labels_of(fit, "survival")
    stacked = assessed_rows(fit, data, "marginal")
    periods, period = periods_of(stacked)
    observed = periods.data
    arms = _arms(observed, by)
    names = Names(labels, [str(by), *(f"{by}[{arm.level}]" for arm in arms)])
    marks = _round_times(observed) if times is None else np.unique(read_times(times))
    begin = observed.start.min()
    last = observed.stop.max() if times is None else marks[-1]
    if last <= begin:
        raise DataError(f"times must go beyond the start of follow-up, {begin:g}.")
    used = columns_of(*(item.source for item in design.variables.values()), *design.strata_sources, *design.offsets)
    # The formula may spell the column in another case.
    table_of = Table(observed.frame)
    column = next((name for name in used if by and table_of.spelling(name) == table_of.spelling(by)), "")
    adjusted = adjusted and bool(column)
    ax = axes_of(ax)
    shown = []
    for k, arm in enumerate(arms):
        own = observed.take(arm.rows)
        # A bare number says nothing without its column.
        plain = by is None or isinstance(arm.value, str)
        shown.append(
            as_label(names.of(f"{by}[{arm.level}]", arm.level if plain else f"{names.of(str(by))} = {arm.level}"))
        )
        its_rows = stacked.take(np.flatnonzero(np.isin(period, arm.rows)))
        # The fitted strata of those who are averaged bound the curve.
        strata = (stacked if adjusted and column not in columns_of(*design.strata_sources) else its_rows).rows.stratum
        first_entry, end = default_span(fit, np.unique(strata), to_last_event=False)
        end = min(last, own.stop.max(), end)
        grid, stepped = _times(fit, min(max(begin, first_entry), end), end)
        members = members_of(stacked if adjusted else its_rows, {column: arm.value} if adjusted else {})
        curve = Population(fit, members, grid, "survival", "marginal").mean(_DRAWS, pooled=True)
        table = summary_of(fit, *curve, level_of(prob, simultaneous, "survival"))[:, 0]
        _draw(ax, grid, table, stepped, k, shown[-1])
        if kaplan_meier:
            steps = np.unique(np.append(begin, own.stop).clip(max=last))
            seen = turnbull(own.start, own.lower, own.stop, own.event, own.weight, steps)
            ax.step(steps, seen, where="post", color=COLOURS[k], linewidth=0.7)
    ax.set_xticks(marks, [f"{time:g}" for time in marks])
    ax.set(xlim=(min(begin, marks.min(initial=begin)), last), ylim=(0, 1.02), ylabel="survival")
    ax.set_xlabel("gap time" if design.clock == "gap" else "time")
    if by is not None:
        title = as_label(names.of(by)) if isinstance(arms[0].value, str) or by in (labels or {}) else None
        ax.legend(frameon=False, title=title, alignment="left")
    if at_risk:
        _risk_table(ax, marks, shown, [_at_risk(observed, arm.rows, marks) for arm in arms])
    plain_frame(ax)
    return ax
