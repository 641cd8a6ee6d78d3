"""``Surv(...)``: event codes, times and the gap clock."""

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, listing
from frailtyzoo.data.columns._columns import Table, as_labels, rows
from frailtyzoo.data.columns._labels import label_key
from frailtyzoo.data.formula._expressions import evaluate, evaluate_numbers, parse_expression
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.data.outcome._outcome_words import (
    ANSWERS,
    CENSORED_WORDS,
    EVENT_WORDS,
    likely_events,
    means_no_event,
    names_censoring,
)
from frailtyzoo.io._units import unit_key
from frailtyzoo.io._value_labels import codes_of

# The tolerance of R's survival package, so that both see the same ties.
_TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def read_events(source: str, table: Table, one_is_censored: bool | None = None) -> tuple[Array, bool]:
    """1.0 for an event and 0.0 for a censored row, and whether the codes were 1 and 2.

    `one_is_censored` carries a fit's coding over to new rows, which may hold one code only.
    """
    codes, levels = as_labels(_zero_one(evaluate(source, table)))
    words = [label_key(level).lower().removesuffix(".0").removesuffix(".") for level in levels]
    one_two = bool(one_is_censored) or (set(words) in ({"1", "2"}, {"2"}))
    if one_two and set(words) <= {"1", "2"}:
        meaning = [word == "2" for word in words]
        if one_is_censored is None:
            table.note(
                f"{source} is coded 1/2 and is read as R reads it: 2 is the event, 1 is censored. "
                f"To say so, or otherwise, write `{source} == 2` or `{source} == 1` in Surv()."
            )
    elif set(words) <= EVENT_WORDS | CENSORED_WORDS | {"0", "1"}:
        meaning = [word == "1" or word in EVENT_WORDS for word in words]
        if one_is_censored is None and set(words) <= ANSWERS and marks_censoring(source):
            _note_reversed(source, levels, meaning, table)
    else:
        raise DataError(
            f"{source} has the codes {listing(levels, 10)}, and which of them is the event is not known. "
            f"Say which in Surv(), as in {_example(source, levels)}."
        )
    return np.array(meaning, dtype=float)[codes], one_two


def marks_censoring(source: str) -> bool:
    """Whether this is a bare column, whose name says that it marks the rows without an event."""
    expression = parse_expression(source)
    return expression.is_column and names_censoring(expression.label)


def _spelt(level: str) -> str:
    """A label as a formula compares with it."""
    return repr(level) if pd.isna(pd.to_numeric(level, errors="coerce")) else level


def _note_reversed(source: str, levels: tuple[str, ...], meaning: list[bool], table: Table) -> None:
    if all(meaning) or not any(meaning):
        yes, no = ("1", "0")
    else:
        yes, no = (_spelt(levels[meaning.index(is_event)]) for is_event in (True, False))
    table.note(
        f"{source} is read with {yes} as the event, but its name suggests that {yes} means censored, as in CDISC's "
        f"CNSR. If so, this fits the censorings: write `{source} == {no}` in its place. If {yes} is the event, write "
        f"`{source} == {yes}`."
    )


def _example(source: str, levels: tuple[str, ...]) -> str:
    """A test for the event. People copy it, so it picks no label without a reason."""
    if pd.to_numeric(pd.Series(levels), errors="coerce").notna().all():
        if "0" in levels and marks_censoring(source):
            return f"`{source} == 0` if the other codes are reasons for censoring"
        code = next((code for code in ("2", "1") if code in levels), levels[-1])
        return f"`{source} == {code}` if {code} is the event"
    if marks_censoring(source) and any(level.lower() in ANSWERS for level in levels):
        events = [level for level in levels if level.lower() in ANSWERS - EVENT_WORDS - {"1"}]
    else:
        events = likely_events(levels)
    if len(events) > 1:
        return f"`{source} in [{', '.join(map(repr, events[:10]))}]`"
    return " or ".join(f"`{source} == {level!r}`" for level in events or levels[:2])


def _zero_one(column: pd.Series) -> pd.Series:
    """The 0 and 1 behind value labels, unless a label says the opposite, as "dead" on 0 does. Else the column."""
    codes = codes_of(column)
    if codes is None:
        return column
    labels = column.cat.categories
    agree = all(
        (label.code == 0 and label.lower() not in EVENT_WORDS) or (label.code == 1 and not means_no_event(label))
        for label in labels
    )
    return codes if agree else column


def read_times(sources: tuple[str, ...], event: Array, table: Table) -> tuple[Array, Array]:
    """Checked start and stop, with near-ties merged."""
    times = [_read_time(source, table) for source in sources]
    _check_one_unit(sources, table)
    start, stop = merge_ties(times[0] if len(times) == 2 else np.zeros(len(table)), times[-1])
    if (backwards := stop < start).any():
        raise DataError(
            f"{sources[1]} is before {sources[0]} in {rows(table.index, backwards)} "
            f"({stop[backwards][0]:g} before {start[backwards][0]:g}). Correct or remove those rows."
        )
    if len(times) == 2 and (instant := (stop == start) & (event == 1)).any():
        raise DataError(
            f"There is an event with {sources[0]} = {sources[1]} ({listing(stop[instant])}) in "
            f"{rows(table.index, instant)}, so no time at risk. Add half a unit of time to {sources[1]} there."
        )
    return start, stop


def never_at_risk(start: Array, stop: Array, event: Array, table: Table) -> Array:
    """The censored rows of no length, with a note that they are dropped.

    Censoring follows the events of its own time. So a row censored at 0 was at risk, if another has its event at 0.
    """
    empty = (start == stop) & (event == 0)
    if ((event == 1) & (stop == 0)).any():
        empty &= stop > 0
    if empty.any():
        table.note(f"Censored with no time at risk, and dropped: {rows(table.index, empty)}.")
    return empty


def read_bounds(sources: tuple[str, ...], entry: str | None, table: Table) -> tuple[Array, Array, Array, Array]:
    """Start, lower, stop and event, from the bounds of ``type="interval2"``.

    Equal bounds are exact. A missing or infinite upper bound is right-censoring, and a missing or zero lower
    bound is left-censoring.
    """
    lower_name, upper_name = (parse_expression(source).label for source in sources)
    lower = _read_time(sources[0], table, open_end=-np.inf)
    upper = _read_time(sources[1], table, open_end=np.inf)
    start = np.zeros(len(table)) if entry is None else _read_time(entry, table)
    _check_one_unit((*sources, entry or ""), table)

    def refuse(bad: Array, problem: str, remedy: str = "Correct or remove those rows.") -> None:
        if bad.any():
            raise DataError(f"{problem} in {rows(table.index, bad)}. {remedy}")

    refuse(
        np.isnan(lower) & np.isnan(upper),
        f"There is neither bound, {lower_name} nor {upper_name},",
        f"Give {lower_name}, the last time seen without the event, or remove those rows.",
    )
    event = ~np.isnan(upper)
    exact = lower == upper
    lower = np.where(np.isnan(lower) | (lower == 0), start, lower)
    start, lower, stop = merge_ties(start, lower, np.where(event, upper, lower))
    for name, bound in ((lower_name, lower), (upper_name, stop)):
        early = bound < start
        refuse(early, f"{name} ({listing(bound[early])}) is before the entry {entry} ({listing(start[early])})")
    crossed = stop < lower
    refuse(
        crossed,
        f"The bounds cross: {upper_name} ({listing(stop[crossed])}) is before {lower_name} ({listing(lower[crossed])})",
    )
    refuse(
        event & (stop == start) & ~(exact & (start == 0)),
        f"There is an event with no time at risk: {upper_name} equals {entry or 0}",
    )
    return start, lower, stop, event.astype(float)


def _read_time(source: str, table: Table, open_end: float | None = None) -> Array:
    """Times of zero or more. A bound may also be missing or at its `open_end`, and is then NaN."""
    values = evaluate_numbers(source, table)
    undefined = ~np.isfinite(values)
    if open_end is not None:
        values = np.where(values == open_end, np.nan, values)
        undefined = np.isinf(values)
    for bad, what in ((undefined, "infinite or undefined"), (values < 0, "negative")):
        if bad.any():
            raise DataError(
                f"The time {parse_expression(source).label} is {what} in {rows(table.index, bad)} "
                f"({listing(values[bad])}). Correct or remove those rows."
            )
    return values


def _check_one_unit(sources: tuple[str, ...], table: Table) -> None:
    names = [columns_of(source)[0] for source in sources if source and parse_expression(source).is_column]
    measured = table.reading.measured
    units = {name: measured[name].unit for name in names if name in measured and measured[name].unit}
    if len(set(map(unit_key, units.values()))) > 1:
        found = ", ".join(f"{name} in {unit!r}" for name, unit in units.items())
        raise DataError(f"The times are in different units: {found}. Convert them to one.")


def merge_ties(*times: Array) -> list[Array]:
    """Give times that differ only by rounding the smallest of their values.

    As in R's aeqSurv, neighbours are one time if they differ by at most 1.5e-8, absolutely or relative to the
    mean of the distinct times. Unlike R, the scale stops at 100 times the median, so that neither a tiny unit
    nor one huge time merges all the others.
    """
    values, inverse = np.unique(np.concatenate(times), return_inverse=True)
    if not len(values):
        return list(times)
    scale = min(max(float(values.mean()), 1.0), 100 * float(np.median(values)))
    distinct = np.append(True, np.diff(values) > _TIE_TOLERANCE * scale)
    merged = values[distinct][np.cumsum(distinct) - 1][inverse]
    return np.split(merged, np.cumsum([len(own) for own in times])[:-1])


def gap_origins(
    start: Array,
    stop: Array,
    event: Array,
    subject: pd.Categorical | None,
    used: Array,
    index: pd.Index,
    at_events: bool = False,
) -> Array:
    """The calendar time at which each `used` row's clock was last set to zero.

    A clock starts at a subject's first row, and again at the first row after each of its events, or `at_events`
    themselves. It keeps running through a change of covariates and through a break in observation.
    """
    if subject is None:
        raise FormulaError("The gap clock needs to know the subjects. Add a frailty, (1 | id), or pass subject='id'.")
    order = np.lexsort((stop, start, subject.codes))
    order = order[used[order]]
    same = np.diff(subject.codes[order]) == 0
    overlap = same & (start[order][1:] < stop[order][:-1])
    if overlap.any():
        earlier = order[:-1][overlap]
        later = order[1:][overlap]
        raise DataError(
            f"Rows of one subject overlap in time: {rows(index, np.union1d(earlier, later))}. The first pair is "
            f"({start[earlier[0]]:g}, {stop[earlier[0]]:g}] and ({start[later[0]]:g}, {stop[later[0]]:g}]. "
            "Give calendar times, or name the column that identifies a subject with subject=. "
            "Rows of two kinds of event need BivariateFrailty's process=."
        )
    restarts = np.append(True, ~same | (event[order][:-1] == 1))[: len(order)]
    origin = np.zeros(len(start))
    zeros = np.where(np.append(False, same)[: len(order)] & at_events, np.roll(stop[order], 1), start[order])
    origin[order] = zeros[restarts][np.cumsum(restarts) - 1]
    return origin


def rounded(resolution: float, start: Array, lower: Array, stop: Array, event: Array, table: Table) -> list[Array]:
    """Start, lower and stop, when an event recorded at t lies in (t - resolution, t] and after the row's start."""
    if (at_zero := (event == 1) & (stop == 0)).any():
        raise DataError(
            f"There is an event at time 0 in {rows(table.index, at_zero)}, but with resolution={resolution:g} an event "
            f"at t lies in (t - {resolution:g}, t]. If times were rounded down, add {resolution:g} to those of events."
        )
    lower = np.where((event == 1) & (lower == stop), np.maximum(stop - resolution, start), lower)
    return merge_ties(start, lower, stop)
