"""``Surv(...)``: event codes, times and the gap clock."""

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, listing
from frailtyzoo._jit import Array
from frailtyzoo.data._columns import Table, as_labels, as_numbers, rows
from frailtyzoo.data._expressions import evaluate, parse_expression
from frailtyzoo.data._value_labels import codes_of

_EVENT_WORDS = {"yes", "y", "true", "t", "dead", "died", "death", "event"}
_CENSORED_WORDS = {"no", "n", "false", "f", "alive", "censored", "censor"}
# The tolerance of R's survival package, so that both see the same ties.
_TIE_TOLERANCE = 1.5e-8


def read_events(source: str, table: Table, notes: list[str], one_is_censored: bool | None = None) -> tuple[Array, bool]:
    """1.0 for an event and 0.0 for a censored row, and whether the codes were 1 and 2.

    `one_is_censored` carries a fit's coding over to new rows, which may hold one code only.
    """
    codes, levels = as_labels(_zero_one(evaluate(source, table)))
    words = [level.lower().removesuffix(".0") for level in levels]
    one_two = bool(one_is_censored) or (set(words) in ({"1", "2"}, {"2"}))
    if one_two and set(words) <= {"1", "2"}:
        meaning = [word == "2" for word in words]
        notes.append(
            f"{source} is coded 1/2 and is read as R reads it: 2 is the event, 1 is censored. "
            f"To say so, or otherwise, write `{source} == 2` or `{source} == 1` in Surv()."
        )
    elif set(words) <= _EVENT_WORDS | _CENSORED_WORDS | {"0", "1"}:
        meaning = [word == "1" or word in _EVENT_WORDS for word in words]
    else:
        numeric = pd.to_numeric(pd.Series(levels), errors="coerce").notna().all()
        example = ("2" if "2" in levels else levels[-1]) if numeric else repr(levels[-1])
        raise DataError(
            f"{source} has the codes {listing(levels, 10)}, and which of them is the event is not known. "
            f"Say which in Surv(), as in `{source} == {example}`."
        )
    return np.array(meaning, dtype=float)[codes], one_two


def _zero_one(column: pd.Series) -> pd.Series:
    """The 0 and 1 behind value labels, unless a label says the opposite, as "dead" on 0 does. Else the column."""
    codes = codes_of(column)
    if codes is None:
        return column
    opposite = {0: _EVENT_WORDS, 1: _CENSORED_WORDS}
    agree = all(label.code in opposite and label.lower() not in opposite[label.code] for label in column.cat.categories)
    return codes if agree else column


def read_times(sources: tuple[str, ...], event: Array, table: Table) -> tuple[Array, Array]:
    """Checked start and stop, with near-ties merged."""
    times = []
    for source in sources:
        label = parse_expression(source).label
        values = as_numbers(evaluate(source, table), label, table.index)
        for bad, what in ((~np.isfinite(values), "infinite or undefined"), (values < 0, "negative")):
            if bad.any():
                raise DataError(
                    f"The time {label} is {what} in {rows(table.index, bad)} ({listing(values[bad])}). "
                    "Correct or remove those rows."
                )
        times.append(values)
    start, stop = merge_ties(*times) if len(times) == 2 else merge_ties(np.zeros(len(table)), times[0])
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


def merge_ties(start: Array, stop: Array) -> tuple[Array, Array]:
    """Give times that differ only by rounding the smallest of their values."""
    values, inverse = np.unique(np.concatenate([start, stop]), return_inverse=True)
    distinct = np.append(True, np.diff(values) > _TIE_TOLERANCE * values[1:])
    merged = values[distinct][np.cumsum(distinct) - 1][inverse]
    return merged[: len(start)], merged[len(start) :]


def gap_origins(start: Array, stop: Array, event: Array, subject: Array, index: pd.Index) -> Array:
    """The calendar time at which each row's clock was last set to zero.

    A clock starts at a subject's first row, and again at the first row after each of its events. It keeps
    running through a change of covariates and through a break in observation.
    """
    order = np.lexsort((stop, start, subject))
    same = subject[order][1:] == subject[order][:-1]
    overlap = same & (start[order][1:] < stop[order][:-1])
    if overlap.any():
        earlier, later = order[:-1][overlap], order[1:][overlap]
        raise DataError(
            f"Rows of one subject overlap in time: {rows(index, np.union1d(earlier, later))}. The first pair is "
            f"({start[earlier[0]]:g}, {stop[earlier[0]]:g}] and ({start[later[0]]:g}, {stop[later[0]]:g}]. "
            "Give calendar times, or name the column that identifies a subject with subject=. "
            "Rows of two kinds of event need BivariateFrailty's process=."
        )
    restarts = np.append(True, ~same | (event[order][:-1] == 1))
    origin = np.empty(len(start))
    origin[order] = start[order][restarts][np.cumsum(restarts) - 1]
    return origin
