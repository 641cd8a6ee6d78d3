"""Each row's hazard given its frailty, and the grids of time on which it is summed."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned

# Quantities that need a fine grid for every draw use no more draws than this.
GRID_DRAWS = 1000
# Numbers in one array of (draw, row, time); a prediction holds about ten such arrays at once.
_CHUNK = 3_000_000


def distinct_rows(rows: tuple[Rows, ...], *more: Array) -> tuple[Array, Array]:
    """The positions of the rows that differ in some transition, and which of them each row is."""
    keys = [key for coded in rows for key in (coded.offset, coded.stratum, *coded.variables.values())]
    _, first, inverse = np.unique(
        np.column_stack([*keys, *rows[0].clusters, *more]), axis=0, return_index=True, return_inverse=True
    )
    return first, inverse.ravel()


def without_clusters(rows: Rows) -> Rows:
    return dataclasses.replace(rows, clusters=tuple(np.full(len(rows), -1) for _ in rows.clusters))


def chunks(fit: FitState, rows: int, times: int, draws: int | None = None) -> Iterator[slice]:
    draws = draws or count_draws(fit.parameters)
    require_memory(12.0 * draws * times, f"A curve at {times:,} times", "Ask for fewer times.")
    entries = fit.follow.entries
    width = fit.hazard.width + (0 if entries is None else entries[0].size * len(fit.design.graph.moves))
    size = max(_CHUNK // (draws * (times + width)), 1)
    return (slice(first, first + size) for first in range(0, rows, size))


def time_grid(fit: FitState, begin: float, end: float, size: int = 200) -> Array:
    """Times from `begin` to `end` that are dense where the events are, and straddle each jump."""
    landmarks = np.append(begin, fit.landmarks[fit.landmarks > begin])
    by_events = np.interp(np.linspace(0, len(landmarks) - 1, size // 2), np.arange(len(landmarks)), landmarks)
    corners = np.unique(fit.hazard.corners())
    corners = corners[(corners >= begin) & (corners <= end)]
    corners = corners[:: len(corners) // (2 * size) + 1]
    early = begin + np.geomspace(1e-3, 1, 16) * (landmarks[1:].min(initial=end) - begin)
    times = np.concatenate([np.linspace(begin, end, size // 2), by_events, early, corners, corners * (1 - 1e-7)])
    return np.unique(times[(times >= begin) & (times <= end)])


def powers_of(fit: FitState, parameters: Parameters) -> Array:
    """(draw, transition): the power α to which each raises the frailty."""
    return parameters.get("frailty_power", np.ones((count_draws(parameters), len(fit.design.graph.moves))))


def known_log_multipliers(fit: FitState, parameters: Parameters, rows: Rows, averaged: bool = True) -> Array:
    """(draw, row): α log U of the clusters that the fit has seen.

    An estimate holds E[U | data], so a power of U is `averaged` over the draws.
    """
    transition = fit.design.transition_codes(rows)
    powers = powers_of(fit, parameters)[:, transition]
    log_multipliers = powers * known_log_frailty(parameters, rows)
    if averaged and parameters is fit.point and len(raised := np.flatnonzero(powers[0] != 1)):
        drawn = powers[0, raised] * known_log_frailty(thinned(fit, max(20, _CHUNK // len(raised))), rows.take(raised))
        log_multipliers[0, raised] = special.logsumexp(drawn, axis=0) - np.log(len(drawn))
    return log_multipliers


def _earliest(fit: FitState, rows: Rows) -> Array:
    """(row, 1): where each row's fitted hazard begins."""
    first_entry = fit.follow.first_entry[rows.stratum] * (not fit.hazard.parametric)
    return fit.follow.law_holds_at(first_entry, rows.stratum)[:, None]


def conditional(fit: FitState, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
    """Log hazard and cumulative hazard with each known cluster's frailty, and a multiplier of 1 otherwise.

    Outside a stratum's follow-up the nearest hazard is carried on; but Cox's baseline is zero until somebody has
    reached its state. Only differences of the cumulative hazard have a meaning.
    """
    inside = np.clip(times, _earliest(fit, rows), fit.follow.last_exit[rows.stratum, None])
    outside = times - inside
    shared = (inside == inside[0]).all()
    log_hazard, cumulative = fit.hazard.curves(parameters, rows, inside[:1] if shared else inside)
    if outside.any() and len(fit.hazard.jump_times()):
        later = fit.design.graph.sources[fit.design.transition_codes(rows)] != 0
        outside[later] = outside[later].clip(0)
    if outside.any():
        cumulative += np.exp(np.where(outside != 0, log_hazard, 0.0)) * outside
    if any((codes >= 0).any() for codes in rows.clusters):
        # An estimate in format 2 keeps the curves that it had, at E[U] to the power.
        known = known_log_multipliers(fit, parameters, rows, "effects_events" in parameters)[:, :, None]
        log_hazard += known
        cumulative *= np.exp(known)
    return log_hazard, cumulative


def from_starts(
    fit: FitState, parameters: Parameters, rows: Rows, starts: Array, times: Array
) -> tuple[Array, Array, Array]:
    """The cumulative hazard at `starts`, which is (row, start), and then `conditional` at `times`.

    A subject who starts at time 0 is at risk of an event at time 0.
    """
    count = starts.shape[1]
    asked = np.hstack([starts, np.broadcast_to(times, (len(rows), times.shape[-1]))])
    log_hazard, cumulative = conditional(fit, parameters, rows, asked)
    at_starts = cumulative[:, :, :count] * ((starts > 0) | (_earliest(fit, rows) > 0))
    return at_starts, log_hazard[:, :, count:], cumulative[:, :, count:]


def cumulative_between(fit: FitState, parameters: Parameters, rows: Rows, start: Array, stop: Array) -> Array:
    """(draw, row): the conditional cumulative hazard over (start, stop]."""
    pieces = [np.zeros((count_draws(parameters), 0))]
    for chunk in chunks(fit, len(rows), 2, max(count_draws(parameters), 8)):
        before, _, after = from_starts(fit, parameters, rows.take(chunk), start[chunk, None], stop[chunk, None])
        pieces.append((after - before)[:, :, 0])
    return np.concatenate(pieces, axis=1)


def cumulative_in_intervals(fit: FitState, parameters: Parameters, rows: Rows, data: SurvivalData) -> Array:
    """(draw, row): the same over the interval that holds a row's event, and zero if there is none."""
    cumulative = np.zeros((count_draws(parameters), len(data)))
    within = np.flatnonzero(data.intervals)
    cumulative[:, within] = cumulative_between(
        fit, parameters, rows.take(within), data.lower[within], data.stop[within]
    )
    return cumulative


def cumulative_before_entry(fit: FitState, parameters: Parameters, rows: Rows, entry: Array) -> Array:
    """(draw, row): the same from the time at which the frailty has its law. It is zero without left truncation."""
    cumulative = np.zeros((count_draws(parameters), len(rows)))
    since = fit.follow.law_holds_at(entry, rows.stratum)
    late = np.flatnonzero(since < entry)
    cumulative[:, late] = cumulative_between(fit, parameters, rows.take(late), since[late], entry[late])
    return cumulative
