"""Curves for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, check_choice
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data.columns._columns import Table, as_numbers
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._older import note_unknown_entries
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarised, tidy
from frailtyzoo.results.predict._asking import note_follow_up, read_rows, read_times, subjects_of, with_history
from frailtyzoo.results.predict._curves import (
    KINDS,
    Subjects,
    chunks,
    curves,
    from_starts,
    of_kind,
    over_frailty,
    over_known_frailty,
    summarised_curves,
)


def _asked(
    fit: FitState, new: Any, times: Any, kind: str, frailty: str, entry: Any, given: Any, history: Any
) -> tuple[Subjects, Array]:
    check_choice("kind", kind, KINDS)
    rows = read_rows(fit, new, frailty)
    times = np.sort(read_times(times))
    subjects = subjects_of(fit, rows, frailty, times, entry, given)
    if history is not None:
        return with_history(fit, subjects, new, history), times
    if given is not None and entry is None:
        note_unknown_entries(fit, subjects)
    return subjects, times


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
) -> pd.DataFrame:
    """Curves for new rows, in memory that does not grow with rows × draws.

    Parameters
    ----------
    new : data frame or dict
        The covariates, and with ``frailty="cluster"`` the clusters.
    times : float or list
        On the model's clock, in the data's unit.
    kind : {"survival", "hazard", "log_hazard", "cumulative_hazard"}
        With several transitions also "cumulative_incidence", "state" and "expected_events". The result then has a
        column `event` or `state`, "survival" is being in no final state, and a subject's own `history` sets where
        its curves start. docs/death.md has the details.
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
        Condition on survival to this time; one for all rows, or one for each.
    history : data frame, optional
        Rows of one new cluster, with their outcomes. The rows of `new` share that cluster's frailty. If they
        are the subject's own recurrences, the curve is that of its next event after `given`.

    Returns
    -------
    DataFrame
        `row` (the position in `new`), `time`, `estimate`, `sd`, `lower`, `upper`, by row and then time.
    """
    subjects, times = _asked(fit, new, times, kind, frailty, entry, given, history)
    require_memory(16.0 * len(subjects) * len(times), "This prediction", "Ask for fewer rows or times.")
    level = level_of(prob, simultaneous, kind)
    return tidy(summarised_curves(fit, subjects, times, kind, level), row=np.arange(len(subjects)), time=times)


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
) -> xr.DataArray:
    """What `predict` summarises, with dimensions (chain, draw, row, time).

    Parameters
    ----------
    new, times, kind, frailty, entry, given, history
        As in `predict`.
    """
    subjects, times = _asked(fit, new, times, kind, frailty, entry, given, history)
    size = count_draws(fit.parameters) * len(subjects) * len(times)
    require_memory(3.0 * size, "Keeping every draw", "Use predict(), or fewer rows or times.")
    distinct, inverse = subjects.distinct()
    pieces = [
        curves(fit, fit.parameters, distinct.take(chunk), times, kind)
        for chunk in chunks(fit, len(distinct), len(times))
    ]
    values = np.concatenate(pieces, axis=1)[:, inverse].reshape(fit.chains, -1, len(inverse), len(times))
    coordinates = {
        "chain": range(fit.chains),
        "draw": range(values.shape[1]),
        "row": range(len(inverse)),
        "time": times,
    }
    return xr.DataArray(values, coords=coordinates, dims=list(coordinates), name=kind)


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
    if len(others) not in (1, len(rows)):
        raise DataError(f"reference must have 1 or {len(rows)} rows, not {len(others)}.")
    times = np.sort(read_times(times))
    top = subjects_of(fit, rows, frailty, times, entry)
    bottom = subjects_of(fit, others.take(np.arange(len(rows)) % len(others)), frailty, times, entry)

    def ratios(chunk: slice) -> Array:
        def ratio(parameters: Parameters) -> Array:
            above = curves(fit, parameters, top.take(chunk), times, "log_hazard")
            below = curves(fit, parameters, bottom.take(chunk), times, "log_hazard")
            with np.errstate(invalid="ignore", over="ignore"):
                return np.exp(above - below)

        return summarised(fit, ratio, level_of(prob, simultaneous, "ratio"))

    table = np.concatenate([ratios(chunk) for chunk in chunks(fit, len(rows), len(times))])
    return tidy(table, row=np.arange(len(rows)), time=times)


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
) -> pd.DataFrame:
    """One subject's curve as its covariates change: each row of `path` holds from its `start` column on.

    The subject is followed from `entry`. After delayed entry that is by default the path's first start.

    Parameters
    ----------
    path : data frame or dict
        The subject's covariates, a row for each stretch of time.
    times, kind, frailty, simultaneous, entry
        As in `predict`.
    start : str
        The column of the times at which the rows begin to hold.
    prob : float
        The probability of the intervals.
    """
    check_choice("kind", kind, KINDS)
    table = Table(path, "path")
    changes = as_numbers(table[start], start, table.index)
    rows = read_rows(fit, path, frailty, "path").take(np.argsort(changes))
    changes = np.sort(changes)
    times = np.sort(read_times(times))
    first_entry = fit.follow.first_entry[rows.stratum[0]]
    if entry is None and (fit.follow.delayed or first_entry) and changes[0] >= first_entry:
        entry = changes[0]
    first = subjects_of(fit, rows.take(slice(1)), frailty, None, entry)
    since = first.since[0]
    if not (changes[0] <= since and (np.diff(changes) > 0).all()):
        raise DataError(
            f"In path, {start} must begin at {since:g} and hold no time twice, but is {changes.tolist()}. "
            "For a subject who is followed from a later time, pass entry=."
        )
    if frailty != "none" and any(np.ptp(part, axis=0).any() for part in (*rows.clusters, *rows.slopes)):
        raise DataError("A path must keep one cluster, one process and one value of each random slope's covariate.")
    current = np.maximum(np.searchsorted(changes, times) - 1, 0)
    note_follow_up(fit, rows.stratum[current], times, times)
    opens = np.maximum(changes, since)[:, None]
    closes = np.maximum(np.append(changes[1:], np.inf), since)[:, None]

    def curve(parameters: Parameters) -> Array:
        starts = np.column_stack([opens, np.full(len(rows), first.exposed[0])])
        at_starts, log_hazard, cumulative = from_starts(fit, parameters, rows, starts, np.clip(times, opens, closes))
        ahead = np.sum(cumulative - at_starts[:, :, :1], axis=1, keepdims=True)
        log_hazard = log_hazard[:, None, current, np.arange(len(times))]
        if frailty == "cluster" and parameters is fit.point and rows.clusters:
            ahead = over_known_frailty(fit, parameters, first.rows, ahead)
        if frailty != "none":
            met = at_starts[:, :1, :1] - at_starts[:, :1, 1:]
            ahead, mean = over_frailty(fit, parameters, first.rows, ahead, np.zeros(1), met)
            with np.errstate(divide="ignore"):
                log_hazard = log_hazard + np.log(mean)
        return of_kind(kind, log_hazard, ahead)[:, 0]

    return tidy(summarised(fit, curve, level_of(prob, simultaneous, kind)), time=times)
