"""What a sampler asks of a hazard at every step: the spans' hazards, summed into channels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, vector_exp, vector_kernel
from frailtyzoo.hazards._part import Predictor, Spans
from frailtyzoo.hazards.sums._proportional_sums import ProportionalSums

# Spans at a time, so that a block's numbers stay in the processor's nearest cache.
_BLOCK = 512
ENTRY, LEAVING, CHANNEL = range(3)


class Channels(NamedTuple):
    """Span j adds ``share[j]`` times its hazard to channel ``of_span[j]``."""

    of_span: Array
    share: Array
    size: int


class Totals(NamedTuple):
    """`at_events` is Σ weight × log hazard, and `log_hazard` gives its terms without their weights.

    `gradient` is that of ``at_events + by_channel @ channels``, by the coefficients.
    """

    at_events: float
    channels: Array
    gradient: Callable[[Array], Array]
    log_hazard: Callable[[], Array]


@functools.singledispatch
def totals_of(predictor: Predictor, spans: Spans, eta: Array, channels: Channels) -> Callable[[Array], Totals]:
    """A function of the coefficients. Proportional hazards have a faster one, below."""
    return functools.partial(_totals, predictor, spans, eta, channels)


def _totals(predictor: Predictor, spans: Spans, eta: Array, channels: Channels, coefficients: Array) -> Totals:
    hazards = predictor.at(coefficients, eta)
    return Totals(
        at_events=float(spans.event_weights @ hazards.log_hazard),
        channels=np.bincount(channels.of_span, channels.share * hazards.cumulative, channels.size),
        gradient=lambda by_channel: hazards.gradient(-by_channel[channels.of_span] * channels.share),
        log_hazard=lambda: hazards.log_hazard,
    )


@vector_kernel
def _forwards(
    columns: Array, places: Array, coefficients: Array, baseline: Array, risk: Array, channels: Array
) -> None:
    """Fill each span's risk, and add its hazard to its channel. The last of the `columns` is the offset."""
    for first in range(0, len(risk), _BLOCK):
        risks = risk[first : first + _BLOCK]
        offset = columns[len(coefficients)][first : first + _BLOCK]
        for j in range(len(risks)):
            risks[j] = offset[j]
        for k in range(len(coefficients)):
            column = columns[k][first : first + _BLOCK]
            coefficient = coefficients[k]
            for j in range(len(risks)):
                risks[j] += coefficient * column[j]
        for j in range(len(risks)):
            risks[j] = vector_exp(risks[j])
        where = places[first : first + _BLOCK]
        for j in range(len(risks)):
            channels[where[j, CHANNEL]] += risks[j] * max(baseline[where[j, LEAVING]] - baseline[where[j, ENTRY]], 0.0)


@vector_kernel
def _backwards(
    columns: Array, places: Array, by_channel: Array, baseline: Array, risk: Array, by_baseline: Array, gradient: Array
) -> None:
    """Add the channels' part of the derivatives by the cumulative baseline, and by the columns' coefficients."""
    by_linear = np.empty(_BLOCK)
    for first in range(0, len(risk), _BLOCK):
        risks = risk[first : first + _BLOCK]
        where = places[first : first + _BLOCK]
        # Most spans share their entry. Summed in memory, each would wait for the one before.
        usual = where[0, ENTRY]
        at_usual = 0.0
        for j in range(len(risks)):
            entry = where[j, ENTRY]
            leaving = where[j, LEAVING]
            amount = by_channel[where[j, CHANNEL]] * risks[j] if leaving != entry else 0.0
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
            for j in range(len(risks)):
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


@totals_of.register(ProportionalSums)
class ProportionalTotals:
    """The fast case, in one pass over the spans each way.

    The spans are kept in the order of their ends, so that they read the baseline in its own.
    """

    def __init__(self, owner: ProportionalSums, spans: Spans, eta: Array, channels: Channels) -> None:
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
        log_baseline, baseline, pull_back = owner.baseline(coefficients)
        risk = np.empty(len(self._places))
        channels = np.zeros(self._count)
        _forwards(self._columns, self._places, linear, baseline, risk, channels)

        def gradient(by_channel: Array) -> Array:
            by_baseline = np.zeros(len(baseline))
            by_linear = self._column_totals.copy()
            _backwards(self._columns, self._places, by_channel, baseline, risk, by_baseline, by_linear)
            return np.concatenate([pull_back(owner.deaths, by_baseline), by_linear])

        def log_hazard() -> Array:
            return log_baseline[owner.at_event] + self._event_columns @ linear + self._event_offsets

        at_events = _at_deaths(owner.deaths, log_baseline) + self._column_totals.dot(linear)
        return Totals(at_events + self._offset_total, channels, gradient, log_hazard)
