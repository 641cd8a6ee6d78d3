"""Which rows are used, when each is at risk, and what it weighs."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, listing
from frailtyzoo.data.columns._columns import Table, rows
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.formula._expressions import evaluate_numbers, parse_expression, quoted
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.data.outcome._response import (
    gap_origins,
    merge_ties,
    never_at_risk,
    read_bounds,
    read_events,
    read_times,
)


class Absent:
    """The rows that lack a value, by the column or the expression that is to blame."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.by_name: dict[str, Array] = {}

    @property
    def rows(self) -> Array:
        return np.logical_or.reduce([np.zeros(len(self._table), dtype=bool), *self.by_name.values()])

    def add(self, sources: Iterable[str], idle: Array | None = None) -> None:
        """Count the rows, but for the `idle` ones, in which these expressions are missing."""
        used = np.arange(len(self._table)) if idle is None else np.flatnonzero(~idle)
        table = self._table.take(used) if len(used) < len(self._table) else self._table
        for source in filter(None, sources):
            expression = parse_expression(source)
            lacking = table.missing(expression.columns)
            if expression.decides_missing:
                unknown = expression.checked().evaluate(table).isna().to_numpy()
                lacking = {name: where & unknown for name, where in lacking.items()}
                if expression.makes_missing:
                    lacking[expression.label] = unknown & ~np.logical_or.reduce(list(lacking.values()))
            for name, where in lacking.items():
                self.by_name.setdefault(name, np.zeros(len(self._table), dtype=bool))[used[where]] = True


@dataclass(frozen=True)
class FollowUp:
    """The outcomes of the rows `kept`; `SurvivalData` explains them."""

    kept: Array
    start: Array
    lower: Array
    stop: Array
    event: Array
    origin: Array
    weight: Array
    one_is_censored: bool


def weights_source(weights: str | None, table: Table) -> str | None:
    """``weights=`` as an expression: a column, or arithmetic on columns."""
    if weights is None:
        return None
    if not isinstance(weights, str):
        raise DataError(
            f"weights must be the name of a column, not {type(weights).__name__}. "
            "Add them to the table, as in data.assign(w=weights), and pass weights='w'."
        )
    if weights in table:
        return quoted(weights)
    try:
        return parse_expression(weights).checked().source
    except FormulaError:
        return quoted(weights.replace("`", ""))


def follow_up(
    formula: Formula,
    table: Table,
    absent: Absent,
    *,
    missing: str,
    clock: str,
    clock_owner: tuple[str, ...],
    weights: str | None,
    one_is_censored: bool | None = None,
) -> FollowUp:
    """`absent` has the covariates' missing values. Each combination of `clock_owner` has its own gap clock."""
    # A missing bound says how a row is censored.
    timing = (*((formula.entry or "",) if formula.interval2 else formula.response), *clock_owner)
    untimed = Absent(table)
    untimed.add(timing)
    absent.add((*timing, weights or ""))
    _note_missing(absent, table, missing)

    # A row that lacks only a covariate, or has no weight, still restarts its subject's clock.
    timed = np.flatnonzero(~untimed.rows)
    known = table.take(timed)
    if formula.interval2:
        start, lower, stop, event = read_bounds(formula.response, formula.entry, known)
        one_two = False
    else:
        event, one_two = read_events(formula.response[-1], known, one_is_censored)
        start, stop = read_times(formula.response[:-1], event, known)
        lower = stop
    weight = read_weights(weights, table)[timed]
    counted = ~absent.rows[timed] & (weight > 0)
    empty = never_at_risk(start, stop, event, known, counted)
    if formula.resolution is not None:
        lower = _rounded(formula.resolution, start, lower, stop, event, known)
        start, lower, stop = merge_ties(start, lower, stop)
    origin = np.zeros(len(timed))
    if clock == "gap" and formula.has_entry:
        owner = labels_of(clock_owner, known)[0] if clock_owner else np.zeros(len(known), dtype=np.int64)
        origin[~empty] = gap_origins(start[~empty], stop[~empty], event[~empty], owner[~empty], known.index[~empty])
        start, lower, stop = merge_ties(start - origin, lower - origin, stop - origin)
    use = counted & ~empty
    return FollowUp(timed[use], start[use], lower[use], stop[use], event[use], origin[use], weight[use], one_two)


def _note_missing(absent: Absent, table: Table, missing: str) -> None:
    incomplete = absent.rows
    if not incomplete.any():
        return
    by_place = sorted(absent.by_name.items(), key=lambda item: [*table.names, item[0]].index(item[0]))
    counts = ", ".join(f"{name}: {where.sum()}" for name, where in by_place if where.any())
    found = f"{incomplete.sum()} of {len(table)} rows have missing values ({counts}; {rows(table.index, incomplete)})"
    if missing == "raise" or incomplete.all():
        raise DataError(f"{found}. Fill them in or remove them.")
    table.note(f"{found} and are dropped. To refuse them instead, pass missing='raise'.")


def _rounded(resolution: float, start: Array, lower: Array, stop: Array, event: Array, table: Table) -> Array:
    """Lower bounds, when an event recorded at t lies in (t - resolution, t] and after the row's start."""
    if (at_zero := (event == 1) & (stop == 0)).any():
        raise DataError(
            f"There is an event at time 0 in {rows(table.index, at_zero)}, but with resolution={resolution:g} an event "
            f"at t lies in (t - {resolution:g}, t]. If times were rounded down, add {resolution:g} to those of events."
        )
    return np.where((event == 1) & (lower == stop), np.maximum(stop - resolution, start), lower)


def read_weights(source: str | None, table: Table) -> Array:
    if source is None:
        return np.ones(len(table))
    label = parse_expression(source).label
    weight = evaluate_numbers(source, table)
    lacking = Absent(table)
    lacking.add([source])
    for bad, what in ((weight < 0, "negative"), (~np.isfinite(weight) & ~lacking.rows, "infinite or undefined")):
        if bad.any():
            raise DataError(
                f"The weight {label} is {what} in {rows(table.index, bad)} ({listing(weight[bad])}). "
                "Correct or remove those rows."
            )
    if not (weight > 0).any():
        raise DataError(f"The weight {label} is zero in every row.")
    if (weight == 0).any():
        table.note(f"Rows whose weight {label} is zero are dropped: {rows(table.index, weight == 0)}.")
    return weight
