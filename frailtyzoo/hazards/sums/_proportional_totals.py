"""The `Totals` of proportional hazards, in one pass over the spans each way."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from frailtyzoo._backend._jit import Array, vector_exp, vector_kernel
from frailtyzoo.hazards._baseline import Values
from frailtyzoo.hazards._part import Spans
from frailtyzoo.hazards.sums._totals import Channels, Totals

# Spans at a time, so that a block's numbers stay in the processor's nearest cache.
_BLOCK = 512
ENTRY, LEAVING, CHANNEL = range(3)


@vector_kernel
def _forwards(
    columns: Array, places: Array, coefficients: Array, baseline: Array, risk: Array, channels: Array
) -> None:
    """Fill each span's risk, and add its hazard to its channel. The last of the `columns` is the offset."""
    for first in range(0, len(risk), _BLOCK):
        own = risk[first : first + _BLOCK]
        offset = columns[len(coefficients)][first : first + _BLOCK]
        for j in range(len(own)):
            own[j] = offset[j]
        for k in range(len(coefficients)):
            column = columns[k][first : first + _BLOCK]
            coefficient = coefficients[k]
            for j in range(len(own)):
                own[j] += coefficient * column[j]
        for j in range(len(own)):
            own[j] = vector_exp(own[j])
        where = places[first : first + _BLOCK]
        for j in range(len(own)):
            channels[where[j, CHANNEL]] += own[j] * max(baseline[where[j, LEAVING]] - baseline[where[j, ENTRY]], 0.0)


@vector_kernel
def _backwards(
    columns: Array, places: Array, by_channel: Array, baseline: Array, risk: Array, by_baseline: Array, gradient: Array
) -> None:
    """Add the channels' part of the derivatives by the cumulative baseline, and by the columns' coefficients."""
    by_linear = np.empty(_BLOCK)
    for first in range(0, len(risk), _BLOCK):
        own = risk[first : first + _BLOCK]
        where = places[first : first + _BLOCK]
        # Most spans share their entry. Summed in memory, each would wait for the one before.
        usual = where[0, ENTRY]
        at_usual = 0.0
        for j in range(len(own)):
            entry = where[j, ENTRY]
            leaving = where[j, LEAVING]
            amount = by_channel[where[j, CHANNEL]] * own[j] if leaving != entry else 0.0
            by_linear[j] = amount * max(baseline[leaving] - baseline[entry], 0.0)
            by_baseline[leaving] += amount
            if entry == usual:
                at_usual += amount
            else:
                by_baseline[entry] -= amount
        by_baseline[usual] -= at_usual
        for k in range(len(gradient)):
            column = columns[k][first : first + _BLOCK]
            total = 0.0
            for j in range(len(own)):
                total += by_linear[j] * column[j]
            gradient[k] += total


@vector_kernel
def _at_deaths(deaths: Array, log_hazard: Array) -> float:
    """Σ deaths × log hazard, where that may be infinite at a time without any."""
    total = 0.0
    for j in range(len(deaths)):
        height = log_hazard[j]
        total += deaths[j] * (height if deaths[j] != 0.0 else 0.0)
    return total


class Baselines(Protocol):
    """The part of `ProportionalSums` that this file reads."""

    x: Array
    entry: Array
    leaving: Array
    at_event: Array
    deaths: Array
    log_units: Array
    own_times: list[slice]
    baseline_size: int

    def curves(self, coefficients: Array) -> list[Values]: ...


def joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class ProportionalTotals:
    """The spans are kept in the order of their ends, so that they read the baseline in its own."""

    def __init__(self, owner: Baselines, spans: Spans, eta: Array, channels: Channels) -> None:
        order = np.argsort(owner.leaving, kind="stable")
        row = spans.row[order]
        self._owner = owner
        self._count = channels.size
        self._columns = np.ascontiguousarray(np.vstack([owner.x[row].T, eta[row] + np.log(channels.share[order])]))
        self._places = np.column_stack([owner.entry, owner.leaving, channels.of_span])[order].astype(np.uint32)
        self._event_offsets = eta[spans.events] - owner.log_units
        self._event_columns = np.asfortranarray(owner.x[spans.events])
        self._offset_total = float(spans.event_weights @ self._event_offsets)
        self._column_totals = spans.event_weights @ self._event_columns

    def __call__(self, coefficients: Array) -> Totals:
        owner = self._owner
        linear = coefficients[owner.baseline_size :]
        curves = owner.curves(coefficients)
        baseline = joined([curve.cumulative for curve in curves])
        log_baseline = joined([curve.log_hazard for curve in curves])
        risk = np.empty(len(self._places))
        channels = np.zeros(self._count)
        _forwards(self._columns, self._places, linear, baseline, risk, channels)

        def gradient(by_channel: Array) -> Array:
            by_baseline = np.zeros(len(baseline))
            by_linear = self._column_totals.copy()
            _backwards(self._columns, self._places, by_channel, baseline, risk, by_baseline, by_linear)
            by_curves = [
                curve.pull_back(owner.deaths[own], by_baseline[own]).ravel()
                for curve, own in zip(curves, owner.own_times, strict=True)
            ]
            return np.concatenate([*by_curves, by_linear])

        def log_hazard() -> Array:
            return log_baseline[owner.at_event] + self._event_columns @ linear + self._event_offsets

        at_events = _at_deaths(owner.deaths, log_baseline) + self._column_totals.dot(linear)
        return Totals(at_events + self._offset_total, channels, gradient, log_hazard)
