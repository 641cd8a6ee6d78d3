"""Times and counts in a clinician's terms, each computed draw by draw."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo._quantities import Parameters
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarised, tidy
from frailtyzoo.results.predict._asking import note_follow_up, read_rows, read_times, subjects_of, times_by_row
from frailtyzoo.results.predict._curves import (
    GRID_DRAWS,
    Subjects,
    by_chunks,
    curves,
    from_starts,
    met_between,
    time_grid,
)

_RENEWAL_STEPS = 256


def renewals(cdf: Array) -> Array:
    """The renewal function on an even grid, by the trapezoid rule in M = F + M * dF, as a power series."""
    steps = np.diff(cdf, axis=-1, prepend=0.0, append=cdf[..., -1:])
    weights = (steps[..., :-1] + steps[..., 1:]) / 2
    size = cdf.shape[-1]
    # Damping makes the wrap-around of the Fourier transform negligible.
    damping = np.exp(-np.arange(size) * 10.0 / size)
    transform = np.fft.rfft(cdf * damping, 3 * size) / (1 - np.fft.rfft(weights * damping, 3 * size))
    return np.fft.irfft(transform, 3 * size)[..., :size] / damping


def _crossings(fit: FitState, parameters: Parameters, subjects: Subjects, grid: Array, target: float) -> Array:
    """(draw, row): the first time at which the cumulative hazard reaches `target`; inf if beyond follow-up."""
    cumulative = curves(fit, parameters, subjects, grid, "cumulative_hazard")
    reached = cumulative[:, :, -1] >= target
    after = np.maximum(np.argmax(cumulative >= target, axis=2), 1)
    low = np.take_along_axis(cumulative, after[:, :, None] - 1, axis=2)[:, :, 0]
    high = np.take_along_axis(cumulative, after[:, :, None], axis=2)[:, :, 0]
    share = ((target - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
    found = grid[after - 1] + share * np.diff(grid)[after - 1]

    # A step curve crosses at one of its jumps: look at every one between the draws' brackets.
    jumps = np.unique(fit.hazard.jump_times())
    for row in np.flatnonzero(reached.any(axis=0)) if len(jumps) else ():
        brackets = after[reached[:, row], row]
        near = jumps[(jumps >= grid[brackets.min() - 1]) & (jumps <= grid[brackets.max()])]
        passed = np.zeros(len(found), dtype=int)
        for first in range(0, len(near), 1000):
            own = curves(
                fit, parameters, subjects.take(slice(row, row + 1)), near[first : first + 1000], "cumulative_hazard"
            )
            passed += np.sum(own[:, 0] < target, axis=1)
        found[:, row] = np.append(near, np.inf)[passed]
    return np.where(reached & (found <= fit.follow.last_exit[subjects.rows.stratum]), found, np.inf)


def median_survival(
    fit: FitState,
    new: Any,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    quantile: float = 0.5,
    entry: Any = None,
) -> pd.DataFrame:
    """The time by which this share of such rows has had the event; inf if that is beyond the stratum's follow-up.

    It is a time on the data's clock.

    Parameters
    ----------
    new, frailty, entry
        As in `predict`.
    prob : float
        The probability of the intervals.
    quantile : float
        The share that has had the event: 0.25 gives the lower quartile.
    """
    if not 0 < quantile < 1:
        raise ValueError(f"quantile={quantile!r} must lie between 0 and 1.")
    subjects = subjects_of(fit, read_rows(fit, new, frailty), frailty, None, entry)
    grid = _grid_from(fit, subjects, max(fit.horizon, subjects.since.max() * (1 + 1e-6)))

    def crossings(parameters: Parameters, part: Subjects) -> Array:
        return _crossings(fit, parameters, part, grid, -np.log1p(-quantile))

    return tidy(by_chunks(fit, crossings, subjects, len(grid), prob, GRID_DRAWS), row=np.arange(len(subjects)))


def _grid_from(fit: FitState, subjects: Subjects, end: float) -> Array:
    starts = np.unique(np.minimum(subjects.since, end))
    return np.union1d(time_grid(fit, starts[0], end), starts[:: len(starts) // 100 + 1])


def restricted_mean(
    fit: FitState, new: Any, horizon: float, frailty: str = "marginal", *, prob: float = 0.95, entry: Any = None
) -> pd.DataFrame:
    """The expected time without the event, from entry up to the time `horizon`.

    Parameters
    ----------
    new, frailty, entry
        As in `predict`.
    horizon : float
        The time up to which the survival curve is integrated.
    prob : float
        The probability of the intervals.
    """
    end = read_times(horizon, "horizon")[:1]
    subjects = subjects_of(fit, read_rows(fit, new, frailty), frailty, end, entry)
    grid = _grid_from(fit, subjects, end[0])

    def area(parameters: Parameters, part: Subjects) -> Array:
        before_entry = np.minimum(part.since, end[0]) - grid[0]
        return np.trapezoid(curves(fit, parameters, part, grid, "survival"), grid, axis=2) - before_entry

    return tidy(by_chunks(fit, area, subjects, len(grid), prob, GRID_DRAWS), row=np.arange(len(subjects)))


def expected_events(
    fit: FitState, new: Any, times: Any, frailty: str = "marginal", *, prob: float = 0.95, entry: Any = None
) -> pd.DataFrame:
    """The expected number of recurrences from `entry` to each calendar time, for a subject who stays at risk.

    On a gap clock this is the renewal function, averaged over the frailty; on a calendar clock, the
    cumulative hazard times the mean frailty. After `JointFrailty`, recurrences stop at death.

    Parameters
    ----------
    new, frailty, entry
        As in `predict`.
    times : float or list
        Calendar times, even on a gap clock.
    prob : float
        The probability of the intervals.
    """
    rows = read_rows(fit, new, frailty)
    times = np.sort(read_times(times))
    on_gaps = fit.design.clock == "gap"
    if on_gaps:
        # The entry is a calendar time, at which the first gap begins.
        entered = np.zeros(len(rows)) if entry is None else times_by_row(entry, "entry", len(rows), times)
        note_follow_up(fit, rows.stratum, np.inf, times.max() - entered)
        subjects = Subjects(rows, frailty, entered, entered)
    else:
        subjects = subjects_of(fit, rows, frailty, times, entry)
    subjects, inverse = subjects.distinct()
    scores, weights = np.polynomial.hermite_e.hermegauss(1 if frailty == "none" or not rows.clusters else 15)

    def count(parameters: Parameters, one: Subjects) -> Array:
        multipliers = np.ones((1, len(scores), 1))
        unknown = frailty != "none" and any(codes[0] < 0 for codes in one.rows.clusters)
        if unknown and one.exposed[0] < one.since[0]:
            # Under left truncation, the mean frailty of those who reach their entry.
            met = met_between(fit, parameters, one.rows, one.exposed, one.since)[:, :, None]
            multipliers = multipliers * fit.frailty.moments(parameters, one.rows, np.zeros(1), met)[1]
        elif unknown:
            law = fit.frailty.unknown_table(parameters, one.rows)
            multipliers = np.exp(law.log_quantiles(special.ndtr(scores)))[:, :, None]
        if on_gaps:
            counts = _renewed(fit, parameters, one.rows, multipliers, np.maximum(times - one.since[0], 0.0))
        else:
            before, _, after = from_starts(fit, parameters, one.rows, one.since[:, None], times)
            counts = multipliers * np.maximum(after - before, 0.0)
        return np.einsum("n,snt->st", weights / weights.sum(), counts)

    alone = [subjects.take(slice(row, row + 1)) for row in range(len(subjects))]
    table = np.array([summarised(fit, partial(count, one=one), prob, 400) for one in alone])
    if on_gaps and table[..., 0].max() > _RENEWAL_STEPS / 8:
        warn("So many recurrences are expected that the time grid is coarse for them. Ask for earlier times.")
    return tidy(table[inverse], row=np.arange(len(inverse)), time=times)


def _renewed(fit: FitState, parameters: Parameters, row: Rows, multipliers: Array, times: Array) -> Array:
    """(draw, multiplier, time): the renewal function of one row's gaps."""
    grid = np.linspace(0, max(times.max(), 1e-300), _RENEWAL_STEPS + 1)
    before, _, after = from_starts(fit, parameters, row, np.zeros((1, 1)), grid)
    on_grid = renewals(-np.expm1(-multipliers * (after - before)))
    place = times / grid[1]
    below = np.minimum(place.astype(int), _RENEWAL_STEPS - 1)
    return on_grid[..., below] + (place - below) * (on_grid[..., below + 1] - on_grid[..., below])
