"""A cheap likelihood for a free-knot hazard, which guides its jumps. It decides their speed, and never their target.

It is that of a Poisson process with the crude numbers at risk. Covariates and frailties multiply those by a factor that
changes slowly with time. So time is cut into a few blocks, and each block's events are conditioned on their total.
"""

from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable

_BLOCKS = 3
# More times than this are merged with their neighbours, so a guide costs the same whatever the size of the data.
_MOST_TIMES = 300


class Counts(NamedTuple):
    """Stretch j ends at ``times[j]``, with so many `events`. It has `at_risk` on average, and lies in a `block`.

    The first time only begins the second stretch. `totals` holds each block's events.
    """

    times: Array
    events: Array
    at_risk: Array
    block: Array
    totals: Array


class Guide(NamedTuple):
    """The log weights are `factor` times a spline's own, about their mean."""

    counts: Counts
    factor: TensorVariable


NO_COUNTS = Counts(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, dtype=np.int64), np.zeros(0))


def _time_before(times: Array, ends: Array, weight: Array) -> Array:
    """Σ weight × min(end, t), at each of the times."""
    order = np.argsort(ends)
    ended = np.searchsorted(ends[order], times)
    whole = np.append(0.0, np.cumsum((weight * ends)[order]))
    weight_ended = np.append(0.0, np.cumsum(weight[order]))
    return whole[ended] + times * (weight_ended[-1] - weight_ended[ended])


def counts_of(start: Array, stop: Array, event: Array, weight: Array) -> Counts:
    """From rows whose events are at exact times."""
    seen = event * weight > 0
    if not seen.any():
        return NO_COUNTS
    distinct, which = np.unique(stop[seen], return_inverse=True)
    group = which * min(len(distinct), _MOST_TIMES) // len(distinct)
    events = np.bincount(group, weight[seen])
    times = np.bincount(group, weight[seen] * stop[seen]) / events
    times = np.maximum.accumulate(np.concatenate([[min(start.min(), times[0])], times, [stop.max()]]))
    events = np.pad(events, 1)
    exposure = np.diff(_time_before(times, stop, weight) - _time_before(times, start, weight))
    at_risk = np.append(0.0, np.maximum(exposure, 0.0) / np.maximum(np.diff(times), 1e-300))
    earlier = np.minimum(np.cumsum(events) - events, events[:-2].sum())
    block = np.unique((_BLOCKS * earlier / events.sum()).astype(np.int64), return_inverse=True)[1]
    if not (np.bincount(block[1:], exposure) > 0).all():
        return NO_COUNTS
    return Counts(times, events, at_risk, block, np.bincount(block, events))
