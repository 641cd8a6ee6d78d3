"""From what the user asks of a fit to checked rows, times and starts."""

import dataclasses
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._individuals import take_turns
from frailtyzoo.data._survival import SurvivalData, read_like
from frailtyzoo.data.columns._columns import Table, as_numbers
from frailtyzoo.data.formula._design import Rows, labels_of
from frailtyzoo.data.formula._formula import columns_of, parse_formula
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._curves import Subjects

FRAILTIES = ("marginal", "cluster", "none")


def observed_data(fit: FitState, data: Any) -> SurvivalData:
    if data is not None:
        return read_like(fit.design, data, "data")
    if fit.data is None:
        raise DataError("A loaded fit holds none of your rows. Pass the table as data=.")
    return fit.data


def has_start_times(fit: FitState) -> bool:
    return parse_formula(fit.design.formula).has_entry


def read_rows(fit: FitState, new: Any, frailty: str, argument: str = "new") -> Rows:
    check_choice("frailty", frailty, FRAILTIES)
    table = Table(new, argument)
    if not len(table):
        raise DataError(f"{argument} has no rows.")
    return fit.design.encode(table, clusters=frailty == "cluster")


def typical_rows(fit: FitState, count: int, changes: dict[str, Array] | None = None, stratum: int = 0) -> Rows:
    """Rows with numbers and the offset at the subjects' means and factors at their first levels, but for `changes`."""
    means = {label: np.full(count, mean) for label, mean in (fit.follow.typical or {}).items()}
    rows = fit.design.typical_rows(count, means | (changes or {}), stratum)
    return dataclasses.replace(rows, offset=np.full(count, fit.follow.offset))


def read_times(times: Any, argument: str = "times") -> Array:
    if isinstance(times, Set | Iterator):
        times = list(times)
    if np.ndim(times) > 1 or not np.size(times):
        raise DataError(f"{argument} must be one time or a list of times.")
    column = Table({argument: list(times) if np.ndim(times) else [times]})[argument]
    values = as_numbers(column, argument, column.index)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise DataError(f"{argument} must be finite and not negative, but has {values[bad][0]}.")
    return values


def note_follow_up(fit: FitState, strata: Array, earliest: Array | float, latest: Array | float) -> None:
    """Warn of times outside the follow-up of these strata. The times are one for all, or one for each."""

    def where(row: int) -> str:
        return f" in the stratum {fit.design.strata[strata[row]]!r}" if len(fit.design.strata) > 1 else ""

    ends = fit.follow.last_exit[strata]
    latest = np.broadcast_to(latest, ends.shape)
    if (late := latest > ends * (1 + 1e-7)).any():
        row = int(late.argmax())
        warn(
            f"Time {latest[row]:g} is beyond follow-up, which ends at {ends[row]:g}{where(row)}. "
            "The last hazard is carried on."
        )
    begins = fit.follow.first_entry[strata]
    earliest = np.broadcast_to(earliest, begins.shape)
    if (early := earliest < begins * (1 - 1e-7)).any():
        row = int(early.argmax())
        hazard = "The parametric hazard is extrapolated" if fit.hazard.parametric else "The first hazard is carried"
        warn(
            f"Time {earliest[row]:g} is before follow-up: nobody is at risk until {begins[row]:g}{where(row)}. "
            f"{hazard} back, and a curve starts at the first entry unless you pass entry=."
        )


def times_by_row(values: Any, argument: str, count: int, times: Array | None) -> Array:
    found = read_times(values, argument)
    if len(found) not in (1, count):
        raise DataError(f"{argument} must be one time, or one for each of the {count} rows, not {len(found)}.")
    if times is not None and times.min() < found.min():
        raise DataError(f"{argument} ({found.min():g}) must be no later than the first of times ({times.min():g}).")
    return np.broadcast_to(found, count)


def subjects_of(
    fit: FitState, rows: Rows, frailty: str, times: Array | None = None, entry: Any = None, given: Any = None
) -> Subjects:
    """Where the rows' curves start: at `given`, else at `entry`, else at their stratum's first entry."""
    follow = fit.follow
    entered = follow.first_entry[rows.stratum] if entry is None else times_by_row(entry, "entry", len(rows), times)
    since = entered if given is None else times_by_row(given, "given", len(rows), times)
    if entry is not None and (early := since < entered).any():
        raise DataError(f"given ({since[early][0]:g}) must not be before entry ({entered[early][0]:g}).")
    earliest = np.minimum(entered, since)
    if times is None:
        note_follow_up(fit, rows.stratum, earliest, since)
    else:
        note_follow_up(fit, rows.stratum, np.minimum(earliest, times.min()), np.maximum(since, times.max()))
    as_studied = entry is None and follow.cuts is not None and frailty != "none"
    return Subjects(rows, frailty, since, follow.law_holds_at(earliest, rows.stratum), as_studied)


def with_history(fit: FitState, subjects: Subjects, new: Any, history: Any) -> Subjects:
    """The subjects as members of the cluster whose rows are `history`. Time that it covers is counted once."""
    rows = subjects.rows
    if subjects.frailty != "marginal" or not rows.clusters:
        raise ValueError("history= updates a new cluster's frailty, so it needs a frailty term and frailty='marginal'.")
    past = read_like(fit.design, history, "history", clusters=False)
    for grouping, old, own in zip(fit.design.groupings, past.rows.slopes, rows.slopes, strict=True):
        if np.ptp(np.vstack([old, own]), axis=0).any():
            raise DataError(
                f"history and new must share one frailty, but differ in the process or the slopes of {grouping.name}. "
                "Keep the rows that agree, or refit with this cluster and use frailty='cluster'."
            )
    own = _own_rows(fit, past, Table(new, "new"))
    known = own.any(axis=1)
    last = np.where(own, past.stop + past.origin, -1.0).argmax(axis=1)
    covered = past.stop[last] * known
    if fit.design.clock == "gap":
        covered = covered * (past.event[last] == 0)
        calendar = known & np.isclose(subjects.since, (past.stop + past.origin)[last]) & (subjects.since > covered)
        if (calendar & ~np.isclose(subjects.since, covered)).any():
            warn(
                f"given={subjects.since[calendar][0]:g} is where history ends in calendar time, but given and times "
                f"count from the last event. To go on from there, pass given={covered[calendar][0]:g}."
            )
    if subjects.as_studied and not known.all():
        warn(
            "Subjects entered this study at different times, and this one is taken as followed from the first. "
            "Pass entry=, the time from which it was followed."
        )
    exposed = np.maximum(subjects.exposed, np.minimum(covered, subjects.since))
    return dataclasses.replace(subjects, exposed=exposed, as_studied=False, history=past)


def _own_rows(fit: FitState, past: SurvivalData, new: Table) -> Array:
    """(new row, past row): whether the two are of one individual."""
    own = fit.follow.own_history
    if not fit.follow.digest and has_start_times(fit):
        # An older file does not say, so go by the history's own look.
        own = take_turns(past, np.zeros(len(past))) and (len(past) > 1 or not past.start.any())
    sources = past.design.subject
    if own or past.subject is None or not all(name in new for name in columns_of(*sources)):
        return np.full((len(new), len(past)), own)
    labels = []
    for table in (new, Table(past.frame)):
        codes, levels = labels_of(sources, table)
        labels.append(np.array(levels, dtype=object)[codes])
    return (labels[0][:, None] == labels[1]) & take_turns(past, past.subject)
