"""Who is asked about: checked rows, and where their curves start."""

import dataclasses
from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._reading import read_like
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, as_numbers
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._cumulative import distinct_rows

FRAILTIES = ("marginal", "cluster", "none")


class Path(NamedTuple):
    """One subject's covariates: for each transition, `rows` that hold from the times `changes` on."""

    changes: Array
    rows: tuple[Rows, ...]


@dataclass(frozen=True)
class Subjects:
    """Subjects to predict for, with their `rows` coded for each transition.

    Attributes
    ----------
    since, state
        When each curve starts, and in which state.
    origin
        When a restarted clock last read zero.
    exposed
        (row, transition): from this time to `since` the transition did not happen, which tells of the frailty.
    watched
        Whether that is known of recurrences too. If not, they may have happened since `origin`.
    kin
        (row, grouping): which of the clusters in `history` is the subject's, or -1.
    as_studied
        Whether the subjects enter at many times, as the fitted ones did. `exposed` is then not used.
    """

    rows: tuple[Rows, ...]
    frailty: str
    since: Array
    state: Array
    origin: Array
    exposed: Array
    watched: Array
    kin: Array
    as_studied: bool = False
    history: SurvivalData | None = None
    path: Path | None = None

    def __len__(self) -> int:
        return len(self.since)

    def _arrays(self) -> dict[str, Array]:
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}

    def take(self, where: Array | slice) -> "Subjects":
        taken: dict[str, Any] = {name: values[where] for name, values in self._arrays().items()}
        return dataclasses.replace(self, rows=tuple(coded.take(where) for coded in self.rows), **taken)

    def without_recurrences(self, fit: FitState) -> "Subjects":
        """The same subjects, known to have had no recurrence between their entry and `since`."""
        graph = fit.design.graph
        quiet = (graph.sources == graph.targets) & (graph.sources == self.state[:, None])
        exposed = np.where(quiet, np.maximum(self.exposed.min(axis=1), self.origin)[:, None], self.exposed)
        return dataclasses.replace(self, exposed=exposed, watched=np.ones(len(self), dtype=bool))

    def distinct(self) -> tuple["Subjects", Array]:
        first, inverse = distinct_rows(self.rows, *self._arrays().values())
        return self.take(first), inverse


def observed_data(fit: FitState, data: Any, clusters: bool = True) -> SurvivalData:
    if data is not None:
        return read_like(fit.design, data, "data", clusters)
    if fit.data is None:
        raise DataError("A loaded fit holds none of your rows. Pass the table as data=.")
    return fit.data


def has_start_times(fit: FitState) -> bool:
    return parse_formula(fit.design.formula).has_entry


def read_rows(fit: FitState, new: Any, frailty: str, argument: str = "new") -> tuple[Rows, ...]:
    """For each transition. Without `new`, the `typical_subject`."""
    check_choice("frailty", frailty, FRAILTIES if new is not None else ("marginal", "none"))
    if new is None:
        return typical_subject(fit, 1)
    table = Table(new, argument)
    if not len(table):
        raise DataError(f"{argument} has no rows.")
    return fit.design.by_transition(table, clusters=frailty == "cluster")


def typical_rows(fit: FitState, count: int, changes: dict[str, Array] | None = None, stratum: int = 0) -> Rows:
    """Rows with numbers and the offset at the subjects' means and factors at their first levels, but for `changes`."""
    means = {label: np.full(count, mean) for label, mean in (fit.follow.typical or {}).items()}
    rows = fit.design.typical_rows(count, means | (changes or {}), stratum)
    return dataclasses.replace(rows, offset=np.full(count, fit.follow.offset))


def typical_subject(
    fit: FitState, count: int, changes: dict[str, Array] | None = None, stratum: int = 0
) -> tuple[Rows, ...]:
    """`typical_rows` for each transition. Stacked transitions each have their first stratum."""
    design = fit.design
    if not design.layout.stacks:
        return (typical_rows(fit, count, changes, stratum),)
    # A variable that some transitions lack is zero in their rows, which would dilute its mean.
    means = {label: np.full(count, design.variables[label].typical) for label, _ in design.unused}
    firsts = np.unique([design.process_of(code) for code in range(len(design.strata))], return_index=True)[1]
    return tuple(typical_rows(fit, count, means | (changes or {}), int(first)) for first in firsts)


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

    ends = fit.follow.reach[strata]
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


def _read_states(fit: FitState, state: Any, count: int) -> Array:
    """One state for all rows, or one for each. By default, the first."""
    graph = fit.design.graph
    if state is None:
        return np.zeros(count, dtype=np.int64)
    names = [label_text(name) for name in (state if np.ndim(state) else [state])]
    if len(names) not in (1, count):
        raise DataError(f"state must be one state, or one for each of the {count} rows, not {len(names)}.")
    for name in set(names):
        check_choice("state", name, graph.states)
        if graph.final[graph.states.index(name)]:
            raise DataError(f"Nobody leaves the state {name!r}, so there is nothing to predict from it.")
    return np.broadcast_to([graph.states.index(name) for name in names], count)


def subjects_of(
    fit: FitState,
    rows: tuple[Rows, ...],
    frailty: str,
    times: Array | None = None,
    entry: Any = None,
    given: Any = None,
    state: Any = None,
) -> Subjects:
    """Where the rows' curves start: at `given`, else at `entry`, else at their stratum's first entry."""
    follow = fit.follow
    graph = fit.design.graph
    count = len(rows[0])
    start = _read_states(fit, state, count)
    first_entry = np.max([follow.first_entry[rows[k].stratum] for k in graph.exits(0) or [0]], axis=0)
    entered = first_entry if entry is None else times_by_row(entry, "entry", count, times)
    since = entered if given is None else times_by_row(given, "given", count, times)
    if entry is not None and (early := since < entered).any():
        raise DataError(f"given ({since[early][0]:g}) must not be before entry ({entered[early][0]:g}).")
    if (since > first_entry * (1 + 1e-7)).any():
        fit.design.layout.check_later_start()
    entered = np.minimum(entered, since)
    exposed = [
        np.where((start == move.source) & (not move.recurs), follow.law_holds_at(entered, coded.stratum), since)
        for move, coded in zip(graph.moves, rows, strict=True)
    ]
    watched = not fit.design.layout.clock_starts_at_entry
    subjects = Subjects(
        rows,
        frailty,
        since,
        start,
        origin=np.where(watched & (start == 0), 0.0, entered),
        exposed=np.column_stack(exposed),
        watched=np.full(count, watched),
        kin=np.full((count, len(fit.design.groupings)), -1),
        as_studied=entry is None and follow.cuts is not None and frailty != "none",
    )
    note_times(fit, subjects, entered, times)
    return subjects


def note_times(fit: FitState, subjects: Subjects, earliest: Array, times: Array | None) -> None:
    """Warn of what is asked outside each transition's follow-up, on its own clock."""
    latest = np.maximum(subjects.since, 0.0 if times is None else times.max())
    earliest = earliest if times is None else np.minimum(earliest, times.min())
    for move, coded in zip(fit.design.graph.moves, subjects.rows, strict=True):
        # A later state has nobody in it at first.
        from_entry = (subjects.state == 0) & (move.source == 0) & ~(move.restarts & (subjects.origin > 0))
        on_clock = latest - subjects.origin * move.restarts
        note_follow_up(fit, coded.stratum, np.where(from_entry, earliest, np.inf), on_clock)


def counted_from_entry(
    fit: FitState, rows: tuple[Rows, ...], frailty: str, times: Array | None, entry: Any
) -> Subjects:
    """On a gap clock, events are counted in calendar time from an `entry` at which the first gap begins."""
    subjects = subjects_of(fit, rows, frailty)
    entered = np.zeros(len(subjects)) if entry is None else times_by_row(entry, "entry", len(subjects), times)
    subjects = dataclasses.replace(subjects, since=entered, origin=entered, exposed=entered[:, None])
    note_times(fit, subjects, np.full(len(entered), np.inf), None if times is None else times[-1:])
    return subjects


def default_span(fit: FitState, strata: Array, to_last_event: bool = True) -> tuple[float, float]:
    """From when all these strata are entered, for as long as there are events and all have follow-up."""
    design = fit.design
    moves = [design.graph.moves[design.process_of(stratum) * design.layout.stacks] for stratum in strata]
    from_entry = np.array([move.source == 0 for move in moves])
    restarts = np.array([move.restarts and not design.graph.one_stay for move in moves])
    begin = fit.follow.first_entry[strata][from_entry].max(initial=0.0)
    end = np.min(fit.follow.reach[strata] + begin * restarts)
    if to_last_event and not restarts.any() and fit.landmarks[-1] > begin:
        end = min(end, fit.landmarks[-1])
    return float(begin), float(end if end > begin else fit.horizon)
