"""What a sampler asks of a hazard at every step: the spans' hazards, summed into channels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._part import Predictor, Spans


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
    """A function of the coefficients. A predictor may register a faster one."""
    return functools.partial(_totals, predictor, spans, eta, channels)


def _totals(predictor: Predictor, spans: Spans, eta: Array, channels: Channels, coefficients: Array) -> Totals:
    hazards = predictor.at(coefficients, eta)
    return Totals(
        at_events=float(spans.event_weights @ hazards.log_hazard),
        channels=np.bincount(channels.of_span, channels.share * hazards.cumulative, channels.size),
        gradient=lambda by_channel: hazards.gradient(-by_channel[channels.of_span] * channels.share),
        log_hazard=lambda: hazards.log_hazard,
    )
