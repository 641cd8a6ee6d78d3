"""Simultaneous bands, which hold a whole curve with the stated probability.

On a scale where the draws are nearly normal, the pointwise band is stretched about the median by one factor: the least
under which that share of the drawn curves lies wholly inside. Its two sides keep their own widths, as in the
directional quantile envelope of Myllymäki et al. (2017).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array


@dataclass(frozen=True)
class Link:
    """An increasing map of a curve's `bounds` onto the whole line, and its inverse."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    bounds: tuple[float, float]


_IDENTITY = Link(np.asarray, np.asarray, (-np.inf, np.inf))
_LOG = Link(np.log, np.exp, (0.0, np.inf))
_SURVIVAL = Link(lambda s: -np.log(-np.log(s)), lambda x: np.exp(-np.exp(-x)), (0.0, 1.0))
_PROBABILITY = Link(lambda p: np.log(-np.log1p(-p)), lambda x: -np.expm1(-np.exp(x)), (0.0, 1.0))
# By the kind of curve. Survival and its cumulative hazard get the same band, as do a hazard and its log.
_LINKS = {
    "survival": _SURVIVAL,
    "cumulative_incidence": _PROBABILITY,
    "state": _PROBABILITY,
    "expected_events": _LOG,
    "cumulative_hazard": _LOG,
    "hazard": _LOG,
    "log_hazard": _IDENTITY,
    "ratio": _LOG,
    "difference": _IDENTITY,
    "restricted_mean": _LOG,
    "time_in_states": _LOG,
    "rate_while_alive": _LOG,
}


@dataclass(frozen=True)
class Simultaneous:
    """A band that holds all of a curve with probability `prob`."""

    prob: float
    link: Link

    def stretched(self, draws: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """From (draw, ..., point) and the pointwise band; each curve runs along the last dimension."""
        with np.errstate(all="ignore"):
            linked = self.link.forward(draws)
            # Where a draw is at a bound, as survival is before the first event, the curve keeps its own scale.
            inside = np.isfinite(linked).all(axis=0)
            linked = np.where(inside, linked, draws)
            ends = [np.where(inside, self.link.forward(end), end) for end in (lower, upper)]
            middle = np.median(linked, axis=0)
            below, above = (end - middle for end in ends)
            distances = (linked - middle) / np.where(linked < middle, below, above)
            distances = np.where(np.isfinite(distances), distances, 0.0)
            factor = np.quantile(distances.max(axis=-1, keepdims=True), self.prob, axis=0).clip(1.0)
            low, high = (
                np.where(inside, self.link.inverse(end), end.clip(*self.link.bounds))
                for end in (middle + factor * below, middle + factor * above)
            )
        # A side without width cannot be stretched, so it takes in every draw.
        low = np.where(below == 0, draws.min(axis=0), np.fmin(low, lower))
        high = np.where(above == 0, draws.max(axis=0), np.fmax(high, upper))
        return low, high


# A probability alone asks for an interval at each point.
Level = float | Simultaneous


def level_of(prob: float, simultaneous: bool, kind: str) -> Level:
    """What the arguments `prob` and `simultaneous` ask of this kind of curve."""
    if not isinstance(simultaneous, bool | np.bool_):
        raise ValueError(f"simultaneous={simultaneous!r} must be True or False.")
    return Simultaneous(prob, _LINKS[kind]) if simultaneous else prob
