"""The one way from a fit's draws to curves: where they start, and how the frailty is integrated out.

With H the cumulative hazard at a frailty of one and L the law's Laplace transform, a subject for whom the law
holds at time e, and who is alive at g, survives to t with probability L(H(t) - H(e)) / L(H(g) - H(e)). That time is
the subject's entry, or under left truncation the hazard's beginning.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.laws._clusters import Clusters, Intervals
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.results._bands import Level
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarised

KINDS = ("survival", "hazard", "log_hazard", "cumulative_hazard")
# Quantities that need a fine grid for every draw use no more draws than this.
GRID_DRAWS = 1000
# Numbers in one array of (draw, row, time); a prediction holds about ten such arrays at once.
_CHUNK = 3_000_000


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for. Each curve starts at `since`, and the frailty has met the hazard from `exposed` on.

    Where the subjects enter `as_studied`, at many times as the fitted ones did, `exposed` is not used.
    A `history` holds other rows that share their frailty.
    """

    rows: Rows
    frailty: str
    since: Array
    exposed: Array
    as_studied: bool = False
    history: SurvivalData | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, where: Array | slice) -> "Subjects":
        return dataclasses.replace(
            self, rows=self.rows.take(where), since=self.since[where], exposed=self.exposed[where]
        )

    def distinct(self) -> tuple["Subjects", Array]:
        first, inverse = distinct_rows(self.rows, self.since, self.exposed)
        return self.take(first), inverse


def distinct_rows(rows: Rows, *more: Array) -> tuple[Array, Array]:
    """The positions of rows that differ, and which of them each row is."""
    keys = np.column_stack([rows.offset, rows.stratum, *rows.variables.values(), *rows.clusters, *more])
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, inverse.ravel()


def without_clusters(rows: Rows) -> Rows:
    return dataclasses.replace(rows, clusters=tuple(np.full(len(rows), -1) for _ in rows.clusters))


def chunks(fit: FitState, rows: int, times: int, draws: int | None = None) -> Iterator[slice]:
    draws = draws or count_draws(fit.parameters)
    require_memory(12.0 * draws * times, f"A curve at {times:,} times", "Ask for fewer times.")
    entries = fit.follow.entries
    width = fit.hazard.width + (0 if entries is None else entries[0].size)
    size = max(_CHUNK // (draws * (times + width)), 1)
    return (slice(first, first + size) for first in range(0, rows, size))


def by_chunks(
    fit: FitState,
    function: Callable[[Parameters, Subjects], Array],
    subjects: Subjects,
    times: int,
    prob: Level,
    most: int | None = None,
) -> Array:
    """The summary of `function`, a few distinct subjects at a time."""
    distinct, inverse = subjects.distinct()

    def summary(part: Subjects) -> Array:
        return summarised(fit, lambda parameters: function(parameters, part), prob, most)

    tables = [summary(distinct.take(chunk)) for chunk in chunks(fit, len(distinct), times, most)]
    return np.concatenate(tables)[inverse]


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


def _earliest(fit: FitState, rows: Rows) -> Array:
    """(row, 1): where each row's fitted hazard begins."""
    first_entry = fit.follow.first_entry[rows.stratum] * (not fit.hazard.parametric)
    return fit.follow.law_holds_at(first_entry, rows.stratum)[:, None]


def conditional(fit: FitState, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
    """Log hazard and cumulative hazard with each known cluster's frailty, and a multiplier of 1 otherwise.

    Outside a stratum's follow-up the nearest hazard is carried on. Only differences of the cumulative hazard
    have a meaning.
    """
    inside = np.clip(times, _earliest(fit, rows), fit.follow.last_exit[rows.stratum, None])
    outside = times - inside
    shared = (inside == inside[0]).all()
    log_hazard, cumulative = fit.hazard.curves(parameters, rows, inside[:1] if shared else inside)
    if outside.any():
        cumulative += np.exp(np.where(outside != 0, log_hazard, 0.0)) * outside
    if any((codes >= 0).any() for codes in rows.clusters):
        known = known_log_frailty(parameters, rows)[:, :, None]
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


def met_between(fit: FitState, parameters: Parameters, rows: Rows, start: Array, stop: Array) -> Array:
    """(draw, row): the conditional cumulative hazard over (start, stop]."""
    pieces = []
    for chunk in chunks(fit, len(rows), 2, max(count_draws(parameters), 8)):
        before, _, after = from_starts(fit, parameters, rows.take(chunk), start[chunk, None], stop[chunk, None])
        pieces.append((after - before)[:, :, 0])
    return np.concatenate(pieces, axis=1)


def met_within_intervals(fit: FitState, parameters: Parameters, rows: Rows, data: SurvivalData) -> Array:
    """(draw, row): the same over the interval that holds a row's event, and zero if there is none."""
    met = np.zeros((count_draws(parameters), len(data)))
    if len(own := np.flatnonzero(data.intervals)):
        met[:, own] = met_between(fit, parameters, rows.take(own), data.lower[own], data.stop[own])
    return met


def met_before_entry(fit: FitState, parameters: Parameters, rows: Rows, entry: Array) -> Array:
    """(draw, row): the same from the time at which the frailty has its law. It is zero without left truncation."""
    met = np.zeros((count_draws(parameters), len(rows)))
    since = fit.follow.law_holds_at(entry, rows.stratum)
    if len(own := np.flatnonzero(since < entry)):
        met[:, own] = met_between(fit, parameters, rows.take(own), since[own], entry[own])
    return met


def over_frailty(
    fit: FitState, parameters: Parameters, rows: Rows, ahead: Array, events: Array, met: Array
) -> tuple[Array, Array]:
    """The cumulative hazard `ahead` with the unknown frailty integrated out, and that frailty's mean at its end.

    The frailty has so far given `events` under the cumulative hazard `met`.
    """
    log_survival, mean = fit.frailty.moments(parameters, rows, events, ahead + met)
    if events.any() or met.any():
        log_survival -= fit.frailty.moments(parameters, rows, events, met)[0]
    return np.where(ahead > 0, np.maximum(-log_survival, 0.0), 0.0), mean


def over_known_frailty(fit: FitState, point: Parameters, rows: Rows, ahead: Array) -> Array:
    """An estimate's cumulative hazard `ahead` has E[U] of each known cluster. This is -log E[exp(-UH)] instead.

    U has the law that the cluster's D and A give it. With normal effects of any structure, it is taken as lognormal.
    """
    known = np.flatnonzero(np.any([codes >= 0 for codes in rows.clusters], axis=0))
    if not len(known):
        return ahead
    ahead = ahead.copy()
    rows = rows.take(known)
    if "effects_events" in point:
        events, sums = (point[f"effects_{name}"][:, rows.clusters[0]] for name in ("events", "exposure"))
        new = without_clusters(rows)
        mean = fit.frailty.moments(point, new, events[0, :, 0], sums)[1]
        # A cluster that was never at risk has no mean under the stable law.
        at_one = ahead[:, known] / np.where(np.isfinite(mean), mean, np.exp(known_log_frailty(point, rows))[..., None])
        ahead[:, known] = over_frailty(fit, point, new, at_one, events[0, :, 0], sums)[0]
    elif "effects_spread_0" in point:
        variance = sum(
            np.einsum("rk,rkl,rl->r", z, point[f"effects_spread_{g}"][0, codes], z) * (codes >= 0)
            for g, (codes, z) in enumerate(zip(rows.clusters, rows.slopes, strict=True))
        )
        variance = np.reshape(variance, (-1, 1, 1)).clip(0)
        scores, weights = np.polynomial.hermite_e.hermegauss(15)
        exponents = -ahead[:, known, :, None] * np.exp(np.sqrt(variance) * scores - variance / 2)
        ahead[:, known] = np.maximum(-special.logsumexp(exponents, axis=3, b=weights / weights.sum()), 0.0)
    return ahead


def _given_history(
    fit: FitState, parameters: Parameters, rows: Rows, ahead: Array, met: Array, past: SurvivalData
) -> tuple[Array, Array]:
    """`over_frailty`, when the frailty is shared with the rows `past`."""
    seen = met_between(fit, parameters, past.rows, past.start, past.lower) @ past.weight
    if fit.left_truncation:
        first = individuals_of(past, fit.follow.own_history).first
        seen += met_before_entry(fit, parameters, past.rows.take(first), past.start[first]) @ past.weight[first]
    met = met + seen[:, None, None]
    events = past.weight @ (past.event * ~past.intervals)
    if not past.intervals.any():
        return over_frailty(fit, parameters, rows, ahead, np.full(len(rows), events), met)

    # Each row and time is a cluster with the history's intervals.
    sums = np.concatenate([met, met + ahead], axis=2).clip(max=1e100)
    count = sums[0].size
    within = met_within_intervals(fit, parameters, past.rows, past)[:, past.intervals]
    weights = np.tile(past.weight[past.intervals], count)
    ends = np.arange(count + 1) * within.shape[1]
    value, mean = np.empty((2, *sums.shape))
    law, ps = fit.frailty.unknown_law(parameters, rows.take(slice(1)))
    if not law.has_density:
        raise DataError(f"The {law} has no density in closed form, so history cannot have events in intervals.")
    for draw, p in enumerate(ps):
        intervals = Intervals(np.tile(within[draw], count), weights, ends)
        with np.errstate(all="ignore"):
            found = law.integrate(p, Clusters(np.full((1, count), events), sums[draw].reshape(1, -1), None, intervals))
        value[draw] = found.value.reshape(len(rows), -1)
        mean[draw] = -found.by_sums.reshape(len(rows), -1)
    return np.maximum(value[:, :, :1] - value[:, :, 1:], 0.0), mean[:, :, 1:]


def _as_studied(
    fit: FitState, parameters: Parameters, rows: Rows, times: Array, cumulative: Array
) -> tuple[Array, Array]:
    """The same for a population that is replenished as the study's was, which is what Kaplan-Meier estimates.

    Its hazard is h(t) × the mean of E[U | survival from e to t] over the entries e of those at risk at t. That
    factor is taken as constant within each cell of time. `times` is (row, time).
    """
    follow = fit.follow
    assert follow.cuts is not None and follow.entries is not None
    table = rows.stratum * (len(follow.cuts) > 1)
    cuts = follow.cuts[table]
    entries = np.maximum(follow.entries[table].reshape(len(rows), -1), follow.first_entry[rows.stratum, None])
    at_starts, _, at_ends = from_starts(fit, parameters, rows, np.hstack([cuts[:, :1], entries]), cuts[:, 1:])
    at_cuts = np.concatenate([at_starts[:, :, :1], at_ends], axis=2)
    at_entries = at_starts[:, :, 1:].reshape(*at_ends.shape, -1)
    met = np.maximum((at_cuts[:, :, :-1] + at_ends)[..., None] / 2 - at_entries, 0.0)
    means = fit.frailty.moments(parameters, rows, np.zeros(len(rows)), met.reshape(*met.shape[:2], -1))[1]
    factors = means.reshape(met.shape).mean(axis=3)

    increments = factors * np.diff(at_cuts, axis=2)
    cell = np.sum(cuts[:, None, 1:-1] < times[:, :, None] * (1 - 1e-12), axis=2)[None]
    before = np.take_along_axis(np.cumsum(increments, axis=2) - increments, cell, axis=2)
    factor = np.take_along_axis(factors, cell, axis=2)
    return before + factor * (cumulative - np.take_along_axis(at_cuts, cell, axis=2)), factor


def hazards(fit: FitState, parameters: Parameters, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    """The subjects' log hazard and cumulative hazard, as (draw, row, time)."""
    rows = subjects.rows
    starts = np.column_stack([subjects.exposed, subjects.since])
    at_starts, log_hazard, cumulative = from_starts(fit, parameters, rows, starts, times)
    at_since = at_starts[:, :, 1:]
    ahead = np.maximum(cumulative - at_since, 0.0)
    if subjects.frailty == "none":
        return log_hazard, ahead
    if parameters is fit.point and subjects.frailty == "cluster" and rows.clusters:
        ahead = over_known_frailty(fit, parameters, rows, ahead)
        cumulative = at_since + ahead
    if subjects.as_studied:
        asked = np.column_stack([subjects.since, np.broadcast_to(times, (len(rows), len(times)))])
        total, factor = _as_studied(fit, parameters, rows, asked, np.concatenate([at_since, cumulative], axis=2))
        ahead = np.maximum(total[:, :, 1:] - total[:, :, :1], 0.0)
        mean = factor[:, :, 1:]
    else:
        met = np.maximum(at_since - at_starts[:, :, :1], 0.0)
        if subjects.history is None:
            ahead, mean = over_frailty(fit, parameters, rows, ahead, np.zeros(len(rows)), met)
        else:
            ahead, mean = _given_history(fit, parameters, rows, ahead, met, subjects.history)
    with np.errstate(divide="ignore"):
        return log_hazard + np.log(mean), ahead


def of_kind(kind: str, log_hazard: Array, cumulative: Array) -> Array:
    if kind in ("log_hazard", "cumulative_hazard"):
        return log_hazard if kind == "log_hazard" else cumulative
    with np.errstate(over="ignore"):
        return np.exp(log_hazard if kind == "hazard" else -cumulative)


def curves(fit: FitState, parameters: Parameters, subjects: Subjects, times: Array, kind: str) -> Array:
    return of_kind(kind, *hazards(fit, parameters, subjects, times))


def summarised_curves(
    fit: FitState, subjects: Subjects, times: Array, kind: str, prob: Level, most: int | None = None
) -> Array:
    """(row, time, 4)."""
    return by_chunks(fit, lambda p, part: curves(fit, p, part, times, kind), subjects, len(times), prob, most)
