"""Times and counts in a clinician's terms, each computed draw by draw."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import tidy
from frailtyzoo.results.predict._cumulative import GRID_DRAWS
from frailtyzoo.results.predict._curves import ask, curve_table
from frailtyzoo.results.predict._engine import Engine, by_rows, labels_of
from frailtyzoo.results.predict._subjects import Subjects, read_times

# The renewal equation is solved for no more draws than this.
_RENEWAL_DRAWS = 400


def _crossings(engine: Engine, subjects: Subjects, ends: Array, survival: float) -> Array:
    """(draw, row): the first time at which survival falls to this; inf if that is after the row's end."""
    fit = engine.fit

    def cumulative_hazard(subjects: Subjects, times: Array) -> Array:
        return -np.log(engine.answer("survival", subjects, times)[..., 0].clip(1e-300))

    target = -np.log(survival)
    grid = engine.grid(subjects, max(fit.horizon, ends.max(), subjects.since.max() * (1 + 1e-6)))
    cumulative = cumulative_hazard(subjects, grid)
    reached = cumulative[:, :, -1] >= target
    after = np.maximum(np.argmax(cumulative >= target, axis=2), 1)
    low = np.take_along_axis(cumulative, after[:, :, None] - 1, axis=2)[:, :, 0]
    high = np.take_along_axis(cumulative, after[:, :, None], axis=2)[:, :, 0]
    share = ((target - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
    crossing = grid[after - 1] + share * np.diff(grid)[after - 1]

    # A step curve crosses at one of its jumps: look at every one between the draws' brackets.
    jumps = np.unique(fit.hazard.jump_times())
    for row in np.flatnonzero(reached.any(axis=0)) if len(jumps) and not fit.design.graph.semi_markov else ():
        brackets = after[reached[:, row], row]
        near = jumps[(jumps >= grid[brackets.min() - 1]) & (jumps <= grid[brackets.max()])]
        passed = np.zeros(len(crossing), dtype=int)
        for first in range(0, len(near), 1000):
            at_jumps = cumulative_hazard(subjects.take(slice(row, row + 1)), near[first : first + 1000])
            passed += np.sum(at_jumps[:, 0] < target, axis=1)
        crossing[:, row] = np.append(near, np.inf)[passed]
    return np.where(reached & (crossing <= ends), crossing, np.inf)


def median_survival(
    fit: FitState,
    new: Any,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    quantile: float = 0.5,
    entry: Any = None,
    state: Any = None,
) -> pd.DataFrame:
    """The time by which this share of such rows has had the event; inf if that is beyond the stratum's follow-up.

    It is a time on the data's clock. With several transitions, the event is that of reaching a final state.

    Parameters
    ----------
    new, frailty, entry, state
        As in `predict`.
    prob : float
        The probability of the intervals.
    quantile : float
        The share that has had the event: 0.25 gives the lower quartile.
    """
    if not 0 < quantile < 1:
        raise ValueError(f"quantile={quantile!r} must lie between 0 and 1.")
    labels_of(fit, "survival")
    subjects, inverse = ask(fit, new, None, "survival", frailty, entry, state=state).distinct()
    ends = np.max([fit.follow.reach[coded.stratum] for coded in subjects.rows], axis=0)
    if fit.design.graph.semi_markov:
        ends = np.maximum(ends, fit.follow.end)

    def crossings(engine: Engine, chunk: slice) -> Array:
        return _crossings(engine, subjects.take(chunk), ends[chunk], 1 - quantile)[..., None, None]

    table = by_rows(fit, crossings, len(subjects), ("restricted_mean", 1), prob, GRID_DRAWS)
    return tidy(table[inverse], row=np.arange(len(inverse)))


def _area(
    fit: FitState, kind: str, new: Any, horizon: float, frailty: str, prob: float, entry: Any, state: Any
) -> pd.DataFrame:
    labels_of(fit, kind)
    end = read_times(horizon, "horizon")[:1]
    subjects = ask(fit, new, end, kind, frailty, entry, state=state)
    return curve_table(fit, subjects, end, kind, prob, GRID_DRAWS).drop(columns="time")


def restricted_mean(
    fit: FitState,
    new: Any,
    horizon: float,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    entry: Any = None,
    state: Any = None,
) -> pd.DataFrame:
    """The expected time without the event, or in no final state, from entry up to the time `horizon`.

    Parameters
    ----------
    new, frailty, entry, state
        As in `predict`.
    horizon : float
        The time up to which the survival curve is integrated.
    prob : float
        The probability of the intervals.
    """
    return _area(fit, "restricted_mean", new, horizon, frailty, prob, entry, state)


def time_in_states(
    fit: FitState,
    new: Any,
    horizon: float,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    entry: Any = None,
    state: Any = None,
) -> pd.DataFrame:
    """The expected time in each state, from entry up to the time `horizon`.

    Parameters
    ----------
    new, frailty, entry, state
        As in `predict`.
    horizon : float
        The time up to which each state's probability is integrated.
    prob : float
        The probability of the intervals.

    Returns
    -------
    DataFrame
        `row`, `state`, `estimate`, `sd`, `lower` and `upper`.
    """
    return _area(fit, "time_in_states", new, horizon, frailty, prob, entry, state)


def expected_events(
    fit: FitState,
    new: Any,
    times: Any,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    entry: Any = None,
    state: Any = None,
) -> pd.DataFrame:
    """The expected number of recurrences from `entry` to each calendar time, for a subject who stays at risk.

    On a gap clock this is the renewal function, averaged over the frailty; on a calendar clock, the
    cumulative hazard times the mean frailty. With several transitions the count stops at a final state, and there
    is one for each transition that can happen twice.

    Parameters
    ----------
    new, frailty, entry, state
        As in `predict`.
    times : float or list
        Calendar times, even on a gap clock.
    prob : float
        The probability of the intervals.
    """
    kind = "expected_events"
    labels_of(fit, kind)
    times = np.sort(read_times(times))
    subjects = ask(fit, new, times, kind, frailty, entry, state=state)
    return curve_table(fit, subjects, times, kind, prob, _RENEWAL_DRAWS if fit.design.graph.restarts else None)
