"""From what the user asks of a fit of several transitions, to subjects who start alike."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._stacking import read_transitions_like, rows_by_transition, transitions_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._design import Rows, labels_of
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.data.outcome._transitions import Layout, final_states, first_exits
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._asking import FRAILTIES, note_follow_up, times_by_row, typical_rows


def layout_of(state: FitState) -> Layout:
    if state.design.transitions is None:
        raise ValueError(f"This needs a fit of JointFrailty, CompetingRisks or IllnessDeath, not of {state.model}.")
    return state.design.transitions


@dataclass(frozen=True, order=True)
class Start:
    """A curve starts at `since`, in `state`, where a restarted clock last read zero at `origin`.

    The subject stayed in that state from `quiet` on, which its frailty must account for. It is `watched` if it had no
    recurrence in that time either. If not, recurrences since `origin` are not known.
    """

    since: float
    quiet: float
    origin: float
    state: int = 0
    watched: bool = False


@dataclass(frozen=True)
class Cohort:
    """Subjects with the same strata, the same kinds of known cluster, and the same start.

    `rows` codes them for each transition. A `history` has other rows that share their frailty. At an estimate, the
    rows that were fitted in the `cluster` of this number do so.
    """

    rows: tuple[Rows, ...]
    frailty: str
    start: Start
    history: SurvivalData | None = None
    cluster: int | None = None

    def __len__(self) -> int:
        return len(self.rows[0])

    def take(self, where: Array | slice) -> "Cohort":
        return dataclasses.replace(self, rows=tuple(own.take(where) for own in self.rows))


@dataclass(frozen=True)
class Asked:
    """The distinct subjects, in cohorts. Row i of the user's is number `place[i]` when those are laid end to end."""

    cohorts: tuple[Cohort, ...]
    place: Array

    def with_weights(self, weights: Array) -> Iterator[tuple[Cohort, Array]]:
        ends = np.cumsum([len(cohort) for cohort in self.cohorts])
        return zip(self.cohorts, np.split(np.bincount(self.place, weights), ends[:-1]), strict=True)


def _typical(state: FitState) -> list[Rows]:
    design = state.design
    process = str(design.process)
    # A variable that some transitions lack is zero in their rows, which would dilute its mean.
    means = {label: np.full(1, design.variables[label].typical) for label, _ in design.unused}
    owners = [design.typical_rows(1, stratum=own).variables[process][0] for own in range(len(design.strata))]
    return [typical_rows(state, 1, means, int(first)) for first in np.unique(owners, return_index=True)[1]]


def ask(
    state: FitState,
    new: Any,
    frailty: str,
    times: Array | None,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    argument: str = "new",
) -> Asked:
    """Without `new`, one subject with numbers at their means and factors at their first levels."""
    layout = layout_of(state)
    check_choice("frailty", frailty, FRAILTIES if new is not None else ("marginal", "none"))
    table = None if new is None else Table(new, argument)
    if table is not None and not len(table):
        raise DataError(f"{argument} has no rows.")
    rows = _typical(state) if table is None else rows_by_transition(state.design, table, argument, frailty == "cluster")
    count = len(rows[0])
    exits = [rows[k] for k in first_exits(layout)]
    first_entry = np.max([state.follow.first_entry[own.stratum] for own in exits], axis=0)
    entered = first_entry if entry is None else times_by_row(entry, "entry", count, times)
    since = entered if given is None else times_by_row(given, "given", count, times)
    if entry is not None and (early := since < entered).any():
        raise DataError(f"given ({since[early][0]:g}) must not be before entry ({entered[early][0]:g}).")
    entered = np.minimum(entered, since)
    quiet = np.min([state.follow.law_holds_at(entered, own.stratum) for own in exits], axis=0)
    starts = [Start(float(since[k]), float(quiet[k]), float(entered[k])) for k in range(count)]

    past = None
    if history is not None:
        if frailty != "marginal":
            raise ValueError("history= updates a new cluster's frailty, so it needs frailty='marginal'.")
        past = read_transitions_like(state.design, history, "history", clusters=False)
        for row, own in enumerate(_own_rows(state, past, table, count)):
            if own.any():
                starts[row] = _after(past.take(np.flatnonzero(own)), None if given is None else since[row], times)
    _note_times(state, rows, starts, entered, times)
    return _in_cohorts(rows, frailty, starts, past)


def _note_times(state: FitState, rows: list[Rows], starts: list[Start], entered: Array, times: Array | None) -> None:
    latest = np.maximum([start.since for start in starts], 0.0 if times is None else times.max())
    origin = np.array([start.origin for start in starts])
    earliest = entered if times is None else np.minimum(entered, times.min())
    for move, own in zip(layout_of(state).moves, rows, strict=True):
        # A later state has nobody in it at first, and a restarted clock has its own times.
        from_entry = move.source == 0 and not move.restarts
        note_follow_up(state, own.stratum, earliest if from_entry else np.inf, latest - origin * move.restarts)


def _own_rows(state: FitState, past: SurvivalData, new: Table | None, count: int) -> Array:
    """(new row, past row): whether the two are of one subject."""
    sources = past.design.subject
    if state.follow.own_history or not state.design.groupings:
        if past.subject is not None and past.subject.any():
            raise DataError("history must hold the rows of one subject, but has several. Predict for each in turn.")
        return np.ones((count, len(past)), dtype=bool)
    if new is None or not sources or not all(name in new for name in columns_of(*sources)):
        return np.zeros((count, len(past)), dtype=bool)
    labels = []
    for table in (new, Table(past.frame)):
        codes, levels = labels_of(sources, table)
        labels.append(np.array(levels, dtype=object)[codes])
    return labels[0][:, None] == labels[1]


def _after(own: SurvivalData, given: float | None, times: Array | None) -> Start:
    """Where a subject's own rows leave it. From their end to `given`, nothing happened."""
    layout = own.design.transitions
    assert layout is not None
    closes = own.stop + own.origin
    end = float(closes.max())
    happened = np.flatnonzero(own.event == 1)
    state = max((layout.moves[k].target for k in transitions_of(own)[happened]), default=0)
    if state in final_states(layout):
        raise DataError(
            f"history ends in the state {layout.states[state]!r} at {end:g}, so nothing is left to predict."
        )
    since = end if given is None else given
    earliest = since if times is None else min(since, times.min())
    if earliest < end * (1 - 1e-7):
        raise DataError(
            f"history runs to {end:g}, but given or times has {earliest:g}. Times count from the study's origin: ask "
            "for later ones, or cut the history."
        )
    origin = max(own.origin.max(), closes[happened].max(initial=0.0))
    return Start(float(max(since, end)), end, float(origin), state, watched=True)


def _in_cohorts(rows: list[Rows], frailty: str, starts: list[Start], history: SurvivalData | None) -> Asked:
    kinds = {start: code for code, start in enumerate(sorted(set(starts)))}
    unseen = [codes < 0 for codes in rows[0].clusters]
    alike = np.column_stack([[kinds[start] for start in starts], *(own.stratum for own in rows), *unseen])
    cohort = np.unique(alike, axis=0, return_inverse=True)[1].ravel()
    values = [column for own in rows for column in (own.offset, *own.variables.values())]
    keys = np.column_stack([cohort, *rows[0].clusters, *values])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    members = np.split(first, np.flatnonzero(np.diff(cohort[first])) + 1)
    cohorts = (
        Cohort(tuple(own.take(chosen) for own in rows), frailty, starts[chosen[0]], history) for chosen in members
    )
    return Asked(tuple(cohorts), place.ravel())


def knows_next_recurrence(layout: Layout, asked: Asked) -> bool:
    """On a gap clock, the chance of a recurrence after `given` depends on when the last was."""
    on_gaps = any(move.recurs and move.restarts for move in layout.moves)
    if on_gaps and any(not own.start.watched and own.start.since > own.start.origin for own in asked.cohorts):
        warn("On a gap clock the next recurrence depends on the last, so it is left out. For it, pass history=.")
        return False
    return True
