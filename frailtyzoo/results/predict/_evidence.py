"""What is known of a subject's frailties: from its survival so far, from a history, or from its fitted cluster."""

import dataclasses
from typing import cast

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._lognormal import NormalEffects
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._cumulative import (
    cumulative_before_entry,
    cumulative_between,
    cumulative_in_intervals,
    without_clusters,
)
from frailtyzoo.results.predict._frailties import Evidence, Normal
from frailtyzoo.results.predict._subjects import Subjects


def _of_history(fit: FitState, parameters: Parameters, past: SurvivalData) -> tuple[Array, Array, Array]:
    """By row of a history: its weighted exact events, and as (draw, row) its A and the hazard within its interval."""
    rows = without_clusters(past.rows)
    sums = cumulative_between(fit, parameters, rows, past.start, past.lower)
    if fit.left_truncation:
        first = individuals_of(dataclasses.replace(past, rows=rows), fit.follow.own_history).first
        sums[:, first] += cumulative_before_entry(fit, parameters, rows.take(first), past.start[first])
    within = cumulative_in_intervals(fit, parameters, rows, past)
    return past.weight * past.event * ~past.intervals, past.weight * sums, within


def with_rows(fit: FitState, parameters: Parameters, evidence: Evidence, past: SurvivalData) -> Evidence:
    """The evidence with that of rows which have the subject's own multipliers."""
    events, sums, within = _of_history(fit, parameters, past)
    by_transition = np.eye(len(fit.design.graph.moves))[past.transition]
    joined = Evidence(evidence.events + events @ by_transition, evidence.sums + (sums @ by_transition)[:, None])
    if not past.intervals.any():
        return joined
    fit.frailty.unknown_law(parameters, without_clusters(past.rows.take(slice(1))))[0].check_history()
    return dataclasses.replace(joined, within=within[:, past.intervals], weights=past.weight[past.intervals])


def of_fitted_clusters(point: Parameters, clusters: Array, transitions: int) -> Evidence:
    """The D and A of clusters that an estimate has seen. Without powers, they are summed over the transitions."""
    events, sums = (point[f"effects_{name}"][0, clusters] for name in ("events", "exposure"))
    padding = ((0, 0), (0, transitions - events.shape[1]))
    return Evidence(np.pad(events, padding), np.pad(sums, padding)[None])


def normal_frailty(
    fit: FitState, parameters: Parameters, subjects: Subjects, evidence: Evidence, spread: bool
) -> Normal:
    """The normal effects of the clusters that the fit has not seen.

    With `spread`, an estimate's E[U] of each cluster that it has seen becomes a lognormal law with that mean.
    """
    rows = subjects.rows
    mean = np.zeros(evidence.sums.shape)
    covariance = np.zeros((*mean.shape, len(rows)))
    for g, codes in enumerate(rows[0].clusters):
        z = np.stack([coded.slopes[g] for coded in rows], axis=1)
        if codes[0] < 0:
            part = z @ parameters[f"covariance_{g}"][:, None] @ z.swapaxes(1, 2)
        elif spread:
            part = z @ parameters[f"effects_spread_{g}"][:, codes] @ z.swapaxes(1, 2)
        else:
            continue
        covariance += part
        mean -= np.einsum("srkk->srk", part) / 2 * (codes[0] >= 0 or cast(NormalEffects, fit.frailty).mean_one)
    if (past := subjects.history) is None:
        return Normal(evidence, mean, covariance)

    own = ~past.intervals
    for g, (codes, z) in enumerate(zip(past.rows.clusters, past.rows.slopes, strict=True)):
        theirs = np.array([coded.slopes[g][0] for coded in rows])[past.transition]
        own &= (codes == subjects.kin[0, g]) & (z == theirs).all(axis=1)
    if own.any():
        evidence = with_rows(fit, parameters, evidence, past.take(np.flatnonzero(own)))
    if not own.all():
        others = past.take(np.flatnonzero(~own))
        mean[:], covariance[:] = (values[:, None] for values in _given_others(fit, parameters, subjects, others))
    return Normal(evidence, mean, covariance)


def _given_others(fit: FitState, parameters: Parameters, subjects: Subjects, past: SurvivalData) -> tuple[Array, Array]:
    """The mean and covariance of a subject's log multipliers, given rows that share only some of its effects.

    Rows with one multiplier make a cell. The cells' log multipliers and the subject's are jointly normal.
    """
    keys = np.column_stack([*past.rows.clusters, *past.rows.slopes])
    _, first, cell = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    to_cells = np.eye(len(first))[cell.ravel()]
    events, sums, within = _of_history(fit, parameters, past)
    transitions = len(subjects.rows)
    size = len(first) + transitions
    step = max(2_000_000 // (size * (size + 40)), 1)
    moments = []
    for draws in (slice(begin, begin + step) for begin in range(0, count_draws(parameters), step)):
        prior = np.zeros((len(sums[draws]), size, size))
        for g, (codes, z) in enumerate(zip(past.rows.clusters, past.rows.slopes, strict=True)):
            cluster = np.append(codes[first], np.full(transitions, subjects.kin[0, g]))
            loadings = np.vstack([z[first], *(coded.slopes[g][:1] for coded in subjects.rows)])
            prior += loadings @ parameters[f"covariance_{g}"][draws] @ loadings.T * (cluster[:, None] == cluster)
        centre = -np.einsum("sii->si", prior) / 2 * cast(NormalEffects, fit.frailty).mean_one
        intervals = (to_cells[past.intervals], past.weight[past.intervals], within[draws][:, past.intervals])
        mean, covariance = _propagate(centre, prior, events @ to_cells, sums[draws] @ to_cells, *intervals)
        moments.append((mean[:, -transitions:], covariance[:, -transitions:, -transitions:]))
    means, covariances = zip(*moments, strict=True)
    return np.concatenate(means), np.concatenate(covariances)


def _propagate(
    centre: Array, prior: Array, events: Array, sums: Array, to_cells: Array, weights: Array, within: Array
) -> tuple[Array, Array]:
    """Expectation propagation (Minka 2001) for a normal vector whose first entries η have a likelihood each.

    That is exp(Dη - A e^η) Π (1 - exp(-B e^η))^w. Each is replaced by the exp(νη - τη² / 2) under which η keeps its
    posterior mean and variance.
    """
    cells = len(events)
    scores, masses = np.polynomial.hermite_e.hermegauss(31)
    precision = np.minimum(events, 1e3 * sums)
    shift = precision * np.log(precision.clip(1e-3) / sums.clip(1e-100))
    for _ in range(50):
        # With τ on a diagonal T, the posterior is N(m + K W (ν - T m), K - K W T K), where W = (I + T K)⁻¹.
        cross = prior[:, :cells]
        right = np.concatenate([precision[:, :, None] * cross, (shift - precision * centre[:, :cells])[:, :, None]], 2)
        change = cross.swapaxes(1, 2) @ np.linalg.solve(np.eye(cells) + right[:, :, :cells], right)
        mean = centre + change[:, :, -1]
        covariance = prior - change[:, :, :-1]
        sd = np.sqrt(np.einsum("sii->si", covariance)[:, :cells].clip(1e-12))
        eta = mean[:, :cells, None] + sd[:, :, None] * scores
        multipliers = np.exp(eta.clip(max=100.0))
        log_ratio = (
            (events - shift)[:, :, None] * eta - sums[:, :, None] * multipliers + precision[:, :, None] * eta**2 / 2
        )
        if len(weights):
            inside = np.log(-np.expm1(-within[:, :, None] * (to_cells @ multipliers)) + 1e-300)
            log_ratio += (to_cells.T * weights) @ inside
        tilted = special.softmax(np.log(masses) + log_ratio, axis=2)
        moved = tilted @ scores
        stretch = (tilted @ scores**2 - moved**2).clip(0.1)
        if max(np.abs(moved).max(), np.abs(stretch - 1).max()) < 1e-4:
            break
        # A damped step, since all cells move at once.
        gain = np.maximum(0.7 * (1 / stretch - 1) / sd**2, -precision)
        precision = precision + gain
        shift = shift + gain * mean[:, :cells] + 0.7 * moved / stretch / sd
    return mean, covariance
