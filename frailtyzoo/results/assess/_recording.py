"""How a study would have recorded a simulated event: exactly, rounded up, or between two visits.

All times here are calendar times.
"""

from typing import Protocol

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._individuals import Individuals
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._formula import parse_formula

_MOST_VISITS = 200


class Recording(Protocol):
    """With `one_visit`, follow-up ends where it did, whatever was found there."""

    one_visit: bool

    def bounds(self, row: Array, time: Array, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The recorded bounds of events at `time` in these rows, whose follow-up reaches `end`."""


def recording_of(data: SurvivalData, individuals: Individuals) -> Recording:
    if not data.intervals.any():
        return Exact()
    entry = (data.start + data.origin)[individuals.first][np.unique(individuals.code, return_inverse=True)[1]]
    resolution = parse_formula(data.design.formula).resolution
    return Visits(data, entry) if resolution is None else Rounded(data, entry, resolution)


class Exact:
    one_visit = False

    def bounds(self, row: Array, time: Array, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return time, time


class Rounded:
    """Up to the next whole unit: of the clock, or of the time since entry if the observed events fall on those.

    If they fall on neither, the units are counted from each row's own recorded time.
    """

    one_visit = False

    def __init__(self, data: SurvivalData, entry: Array, unit: float) -> None:
        self._unit = unit
        self._anchor = data.stop + data.origin
        died = data.event == 1
        for zero in (np.zeros(len(data)), entry):
            since = (data.stop + data.origin - zero)[died]
            turns = np.exp(2j * np.pi * since / unit)
            if abs(turns.mean()) > 0.8:
                self._anchor = zero + since[np.argmax((turns / turns.mean()).real)] % unit
                break

    def bounds(self, row: Array, time: Array, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        anchor = self._anchor[row]
        units = np.ceil((time - anchor) / self._unit)
        return anchor + (units - 1) * self._unit, anchor + units * self._unit


class _Gaps:
    """Observed gaps between visits, by the time since entry of one of their ends."""

    def __init__(self, place: Array, length: Array, chance: Array) -> None:
        order = np.argsort(place, kind="stable")
        self._place = place[order]
        self._length = length[order]
        self._chances = np.append(0.0, np.cumsum(chance[order]))

    def near(self, place: Array, rng: np.random.Generator) -> Array:
        """One of the gaps at each place, or else one of the nearest."""
        low = np.searchsorted(self._place, place * (1 - 1e-7))
        high = np.searchsorted(self._place, place * (1 + 1e-7), side="right")
        reach = int(np.sqrt(len(self._place))) * (low == high)
        low = np.maximum(low - reach, 0)
        high = np.minimum(high + reach, len(self._place))
        drawn = np.searchsorted(self._chances, rng.uniform(self._chances[low], self._chances[high]), side="right")
        return self._length[np.clip(drawn - 1, low, high - 1)]


class Visits:
    """A row's bounds are two of its visits. The others are not in the data, so they are drawn.

    They step away from the known ones by the gaps that others had at that time since entry, which restores a schedule
    that all subjects share. A gap is seen only if it held an event, so a long one is drawn the less often.
    """

    def __init__(self, data: SurvivalData, entry: Array) -> None:
        self._entry = entry
        self._opens = data.start + data.origin
        self._lower = data.lower + data.origin
        self._upper = data.stop + data.origin
        within = data.intervals
        share = data.weight @ within / data.event_count
        # The chance that a row's event would be found at a visit, rather than timed.
        self._at_visits = np.where(data.event == 1, within, share)
        lower = (self._lower - entry)[within]
        upper = (self._upper - entry)[within]
        length = upper - lower
        chance = data.weight[within] / np.maximum(length, np.quantile(length, 0.1))
        self._ahead = _Gaps(lower, length, chance)
        self._behind = _Gaps(upper, np.where(lower > 0, length, np.inf), chance)
        self.one_visit = bool(within[data.event == 1].all() and not lower.any())

    def bounds(self, row: Array, time: Array, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        timed = rng.random(len(row)) >= self._at_visits[row]
        lower = np.where(timed, time, self._lower[row])
        upper = np.where(timed, time, self._upper[row])
        entry = self._entry[row]
        for _ in range(_MOST_VISITS):
            early = np.flatnonzero((time <= lower) & ~timed)
            late = np.flatnonzero(time > upper)
            if not len(early) + len(late):
                return lower, upper
            upper[early] = lower[early]
            lower[early] -= self._behind.near((upper - entry)[early], rng)
            lower[early] = np.maximum(lower[early], self._opens[row[early]])
            lower[late] = upper[late]
            upper[late] += self._ahead.near((lower - entry)[late], rng)
            upper[late] = np.minimum(upper[late], end[late])
        # Visits so close together go on at their last spacing.
        far = ((time <= lower) & ~timed) | (time > upper)
        length = (upper - lower)[far].clip(1e-12 * time[far])
        upper[far] += np.ceil((time - upper)[far] / length) * length
        lower[far] = upper[far] - length
        return lower, upper
