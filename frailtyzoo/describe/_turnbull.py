"""Turnbull's survival curve for events in intervals, with delayed entry and case weights."""

import numpy as np
from scipy.optimize import isotonic_regression

from frailtyzoo._backend._jit import Array
from frailtyzoo.data.outcome._product_limit import ProductLimit, covering
from frailtyzoo.data.outcome._response import merge_ties

_MOST_ITERATIONS = 1000


def turnbull(start: Array, lower: Array, stop: Array, event: Array, weight: Array, at: Array) -> Array:
    """The curve of highest likelihood for events in (lower, stop], which for exact times is Kaplan-Meier's.

    It falls only on the innermost intervals (Turnbull 1976): from a lower bound to an upper bound or an entry, with no
    other bound between. The data do not say where within one it falls, and here it does so in a straight line.
    """
    if (lower == stop).all():
        return ProductLimit(start, stop, event, weight).at(at)
    died = event == 1
    # Each time has two places: just before it, and just after.
    times, ranks = np.unique(np.concatenate(merge_ties(start, lower, stop)), return_inverse=True)
    entry, survived, upper = np.split(2 * ranks + 1, 3)
    entry = entry * (start > 0)
    survived = survived - (died & (survived == upper))
    places = np.unique(np.concatenate([entry, survived, upper]))
    innermost = np.isin(places[:-1], survived) & np.isin(places[1:], np.append(entry, upper[died]))
    opens = places[:-1][innermost]
    closes = places[1:][innermost]

    entry, survived, upper = (np.searchsorted(closes, own, side="right") for own in (entry, survived, upper))
    hazards = _innermost_hazards(entry, survived, upper, died, weight, len(closes))
    survival = np.exp(-np.append(0.0, np.cumsum(hazards)))
    begins = times[opens // 2]
    ends = times[closes // 2]
    passed = np.searchsorted(ends, at * (1 + 1e-9), side="right")
    current = np.minimum(passed, len(ends) - 1)
    share = ((at - begins[current]) / np.maximum(ends - begins, 1e-12 * times[-1])[current]).clip(0, 1)
    return survival[passed] + share * (survival[current + 1] - survival[passed])


def _innermost_hazards(entry: Array, survived: Array, upper: Array, died: Array, weight: Array, count: int) -> Array:
    """The hazard of each cell. It is infinite where an event may lie and nobody is known to have survived."""
    ones = np.ones(len(entry))
    certain = (covering(entry, survived, ones, count) == 0) & (covering(survived, upper, died * ones, count) > 0)
    certain_before = np.append(0, np.cumsum(certain))
    doubtful = died & (certain_before[upper] == certain_before[survived])
    free = covering(survived, upper, doubtful * ones, count) > 0
    hazards = np.where(certain, np.inf, 0.0)
    if free.any():
        free_before = np.append(0, np.cumsum(free))
        pairs = free_before[survived[doubtful]] * (count + 1) + free_before[upper[doubtful]]
        pairs, where = np.unique(pairs, return_inverse=True)
        first, last = np.divmod(pairs, count + 1)
        survivors = covering(entry, survived, weight, count)[free]
        hazards[free] = _most_likely(survivors, first, last, np.bincount(where, weight[doubtful]))
    return hazards


def _most_likely(survivors: Array, first: Array, last: Array, weight: Array) -> Array:
    """The λ ≥ 0 that maximise -Σ_cells survivors × λ + Σ_intervals weight × log(1 - exp(-B)), where B sums an
    interval's λ.

    That is concave. Steps of the EM algorithm alternate with those of the iterative convex minorant, which is Newton's
    method on the cumulative hazard with a diagonal Hessian, kept from falling by isotonic regression.
    """
    count = len(survivors)

    def within(hazards: Array) -> Array:
        cumulative = np.append(0.0, np.cumsum(hazards))
        return (cumulative[last] - cumulative[first]).clip(1e-100, 200.0)

    def log_likelihood(hazards: Array) -> float:
        return float(weight @ np.log(-np.expm1(-within(hazards))) - survivors @ hazards)

    def expectation_step(hazards: Array) -> Array:
        met = covering(first, last, weight / -np.expm1(-within(hazards)), count).clip(0)
        return hazards * met / (survivors + covering(first, last, weight, count))

    def minorant_step(hazards: Array) -> Array:
        odds = 1 / np.expm1(within(hazards))
        by_cumulative = -np.diff(covering(first, last, weight * odds, count) - survivors, append=0.0)
        bends = np.bincount(np.append(first, last), np.tile(weight * odds * (1 + odds), 2), count + 1)[1:]
        bends = np.maximum(bends, 1e-3 * weight.min())
        target = isotonic_regression(np.cumsum(hazards) + by_cumulative / bends, weights=bends).x
        step = np.diff(target.clip(0), prepend=0.0) - hazards
        now = log_likelihood(hazards)
        trials = (hazards + step / 2**halvings for halvings in range(12))
        return next((trial for trial in trials if log_likelihood(trial) > now), hazards)

    hazards = np.log1p(covering(first, last, weight / (last - first), count).clip(0) / survivors)
    value = log_likelihood(hazards)
    for _ in range(_MOST_ITERATIONS):
        hazards = expectation_step(minorant_step(hazards))
        before = value
        value = log_likelihood(hazards)
        if value - before < 1e-10 * weight.sum():
            break
    return hazards
