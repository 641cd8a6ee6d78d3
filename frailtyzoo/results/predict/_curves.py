"""Curves for new rows."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, warn
from frailtyzoo.data.columns._columns import Table, as_numbers
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._older import note_unknown_entries
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import tidy
from frailtyzoo.results.predict._cumulative import GRID_DRAWS
from frailtyzoo.results.predict._engine import HAZARDS, RISKS, Engine, by_rows, labels_of, read_kind, summarised_curves
from frailtyzoo.results.predict._history import with_history
from frailtyzoo.results.predict._subjects import (
    Path,
    Subjects,
    counted_from_entry,
    note_follow_up,
    read_rows,
    read_times,
    subjects_of,
)

KINDS = (*RISKS, *HAZARDS)


def ask(
    fit: FitState,
    new: Any,
    times: Array | None,
    kind: str,
    frailty: str,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    state: Any = None,
) -> Subjects:
    """The subjects of `predict`'s arguments."""
    rows = read_rows(fit, new, frailty)
    if fit.design.clock == "gap" and kind in ("expected_events", "rate_while_alive") and given is history is None:
        return counted_from_entry(fit, rows, frailty, times, entry)
    # A history may move the start, so it has the times checked.
    later = history is not None and fit.design.layout.stacks
    subjects = subjects_of(fit, rows, frailty, None if later else times, entry, given, state)
    if history is not None:
        known = with_history(fit, subjects, new, history, times, given is not None)
        if state is not None and (other := known.state != subjects.state).any():
            reached = fit.design.graph.states[known.state[other][0]]
            raise DataError(f"history ends in the state {reached!r}, and state= names another. Leave state= out.")
        return known
    if given is not None and entry is None:
        note_unknown_entries(fit, subjects)
    return subjects


def _shown(fit: FitState, subjects: Subjects, kind: str) -> tuple[dict[str, list[str]], slice]:
    """A kind's labels, without a recurrence that cannot be predicted. That is the first transition."""
    labels = labels_of(fit, kind)
    unwatched = ~subjects.watched & (subjects.since > subjects.origin)
    if kind == "cumulative_incidence" and fit.design.graph.restarts and unwatched.any():
        warn("On a gap clock the next recurrence depends on the last, so it is left out. For it, pass history=.")
        return {"event": labels["event"][1:]}, slice(1, None)
    return labels, slice(None)


def _note_eventless(fit: FitState, subjects: Subjects) -> None:
    if fit.follow.eventless is None or not len(fit.hazard.jump_times()):
        return
    strata = np.unique([coded.stratum for coded in subjects.rows])
    if len(empty := strata[fit.follow.eventless[strata]]):
        warn(
            f"The stratum {fit.design.strata[empty[0]]!r} has no events, so Cox's baseline is zero there, and the "
            "interval does not allow for that. For one that does, use a parametric or spline hazard."
        )


def curve_table(
    fit: FitState, subjects: Subjects, times: Array, kind: str, level: Level, most: int | None = None
) -> pd.DataFrame:
    _note_eventless(fit, subjects)
    labels, shown = _shown(fit, subjects, kind)
    size = len(subjects) * len(times) * len(fit.design.graph.moves)
    require_memory(16.0 * size, "This prediction", "Ask for fewer rows or times.")
    table = summarised_curves(fit, subjects, times, kind, level, most)[:, :, shown]
    return tidy(table, row=np.arange(len(subjects)), time=times, **labels)


def predict(
    fit: FitState,
    new: Any,
    times: Any,
    kind: str = "survival",
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    state: Any = None,
) -> pd.DataFrame:
    """Curves for new rows, in memory that does not grow with rows × draws.

    Parameters
    ----------
    new : data frame or dict
        The covariates, and with ``frailty="cluster"`` the clusters.
    times : float or list
        On the model's clock, in the data's unit.
    kind : str
        "survival", the chance of no final state; "hazard", "log_hazard" or "cumulative_hazard"; "state" or
        "cumulative_incidence"; "expected_events", or "rate_while_alive", which is that over the mean time alive. With
        several transitions the result has a column `event` or `state`. docs/states.md has the details.
    frailty : {"marginal", "cluster", "none"}
        Averaged over the frailty law; with the row's own cluster's frailty (marginal if the fit has not
        seen that cluster); or with a multiplier of 1.
    prob : float
        The probability of the intervals.
    simultaneous : bool
        Let each row's band hold its curve at all the `times` at once with probability `prob`, not at each alone.
    entry : float or list, optional
        The time from which the subject is followed, and at which the fitted frailty law holds; one for all
        rows, or one for each. By default a curve starts at its stratum's first entry, and a marginal one is
        that of subjects who enter as the fitted ones did, which follows Kaplan-Meier's.
    given : float or list, optional
        Condition on still being in that state at this time; one for all rows, or one for each.
    history : data frame, optional
        Rows of one new cluster, with their outcomes. The rows of `new` share that cluster's frailty. If they
        are the subject's own recurrences, the curve is that of its next event after `given`. With several
        transitions, a subject's own rows also set the state and the time at which its curves start.
    state : str or list, optional
        The state in which the curve starts; one for all rows, or one for each. By default the commonest first one.

    Returns
    -------
    DataFrame
        `row` (the position in `new`), `time`, `estimate`, `sd`, `lower`, `upper`, by row and then time.
    """
    read_kind(fit, kind, KINDS)
    times = np.sort(read_times(times))
    subjects = ask(fit, new, times, kind, frailty, entry, given, history, state)
    return curve_table(fit, subjects, times, kind, level_of(prob, simultaneous, kind))


def predict_draws(
    fit: FitState,
    new: Any,
    times: Any,
    kind: str = "survival",
    frailty: str = "marginal",
    *,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
    state: Any = None,
) -> xr.DataArray:
    """What `predict` summarises, with dimensions (chain, draw, row, time), and `event` or `state` if it has them.

    Parameters
    ----------
    new, times, kind, frailty, entry, given, history, state
        As in `predict`.
    """
    read_kind(fit, kind, KINDS)
    times = np.sort(read_times(times))
    subjects = ask(fit, new, times, kind, frailty, entry, given, history, state)
    labels, shown = _shown(fit, subjects, kind)
    engine = Engine(fit, fit.parameters)
    size = engine.draws * len(subjects) * len(times) * len(fit.design.graph.moves)
    require_memory(3.0 * size, "Keeping every draw", "Use predict(), or fewer rows or times.")
    distinct, inverse = subjects.distinct()
    chunks = engine.chunks(len(distinct), kind, len(times))
    values = np.concatenate([engine.answer(kind, distinct.take(chunk), times) for chunk in chunks], axis=1)
    sizes = {"chain": fit.chains, "draw": engine.draws // fit.chains, "row": len(subjects)}
    coordinates: dict[str, Any] = {**{name: range(size) for name, size in sizes.items()}, "time": times, **labels}
    shape = [len(axis) for axis in coordinates.values()]
    return xr.DataArray(
        values[:, inverse, :, shown].reshape(shape), coords=coordinates, dims=list(coordinates), name=kind
    )


def hazard_ratio(
    fit: FitState,
    new: Any,
    reference: Any,
    times: Any,
    frailty: str = "none",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
) -> pd.DataFrame:
    """The hazard of each row of `new` over that of `reference`, which has one row or as many.

    With ``frailty="none"`` the ratio is conditional: between members of one cluster. With ``"marginal"``
    it is between populations, and fades as the frail leave them.

    Parameters
    ----------
    new, times, frailty, simultaneous, entry
        As in `predict`.
    reference : data frame or dict
        The covariates to compare with.
    prob : float
        The probability of the intervals.
    """
    rows = read_rows(fit, new, frailty)
    others = read_rows(fit, reference, frailty, "reference")
    count = len(rows[0])
    if len(others[0]) not in (1, count):
        raise DataError(f"reference must have 1 or {count} rows, not {len(others[0])}.")
    times = np.sort(read_times(times))
    others = tuple(coded.take(np.arange(count) % len(coded)) for coded in others)
    top, bottom = (subjects_of(fit, side, frailty, times, entry) for side in (rows, others))

    def ratio(engine: Engine, chunk: slice) -> Array:
        above, below = (engine.answer("log_hazard", side.take(chunk), times) for side in (top, bottom))
        with np.errstate(invalid="ignore", over="ignore"):
            return np.exp(above - below)

    most = GRID_DRAWS if fit.design.layout.stacks else None
    table = by_rows(fit, ratio, count, ("hazard", len(times)), level_of(prob, simultaneous, "ratio"), most)
    return tidy(table, row=np.arange(count), time=times, **labels_of(fit, "hazard"))


def predict_path(
    fit: FitState,
    path: Any,
    times: Any,
    kind: str = "survival",
    frailty: str = "marginal",
    *,
    start: str = "start",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
    given: float | None = None,
    state: Any = None,
) -> pd.DataFrame:
    """One subject's curve as its covariates change: each row of `path` holds from its `start` column on.

    The subject is followed from `entry`. After delayed entry that is by default the path's first start.

    Parameters
    ----------
    path : data frame or dict
        The subject's covariates, a row for each stretch of time.
    times, kind, frailty, simultaneous, entry, given, state
        As in `predict`.
    start : str
        The column of the times at which the rows begin to hold.
    prob : float
        The probability of the intervals.
    """
    read_kind(fit, kind, KINDS)
    table = Table(path, "path")
    changes = as_numbers(table[start], start, table.index)
    rows = tuple(coded.take(np.argsort(changes)) for coded in read_rows(fit, path, frailty, "path"))
    changes = np.sort(changes)
    times = np.sort(read_times(times))
    _check_path(fit, rows, kind, frailty)
    first_entry = fit.follow.first_entry[rows[0].stratum[0]]
    if entry is None and (fit.follow.delayed or first_entry) and changes[0] >= first_entry:
        entry = changes[0]
    subject = subjects_of(fit, tuple(coded.take(slice(1)) for coded in rows), frailty, None, entry, given, state)
    entered = first_entry if entry is None else read_times(entry, "entry")[0]
    if not (changes[0] <= entered and (np.diff(changes) > 0).all()):
        raise DataError(
            f"In path, {start} must begin at {entered:g} and hold no time twice, but is {changes.tolist()}. "
            "For a subject who is followed from a later time, pass entry=."
        )
    if given is not None and times[0] < subject.since[0]:
        raise DataError(f"given ({subject.since[0]:g}) must be no later than the first of times ({times[0]:g}).")
    current = np.maximum(np.searchsorted(changes, times) - 1, 0)
    for move, coded in zip(fit.design.graph.moves, rows, strict=True):
        note_follow_up(fit, coded.stratum[current], times if move.source == 0 else np.inf, times)
    subject = dataclasses.replace(subject, as_studied=False, path=Path(changes, rows))
    return curve_table(fit, subject, times, kind, level_of(prob, simultaneous, kind)).drop(columns="row")


def _check_path(fit: FitState, rows: tuple[Rows, ...], kind: str, frailty: str) -> None:
    layout = fit.design.layout
    graph = layout.recurring if kind in ("expected_events", "rate_while_alive") else layout.graph
    if graph.restarts and not graph.one_stay:
        raise ValueError(
            "A path is in calendar time, and this fit has clocks that restart. Use predict() with the rows so far as "
            "history=, and the covariates from now on as new."
        )
    parts = [part for coded in rows for part in (*coded.clusters, *coded.slopes)]
    if frailty != "none" and any(np.ptp(part, axis=0).any() for part in parts):
        raise DataError("A path must keep one cluster, one process and one value of each random slope's covariate.")
