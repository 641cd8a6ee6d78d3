"""Profile likelihoods, and draws that follow them.

The signed root r(σ) = ±sqrt(2 (ℓ(σ̂) - ℓ(σ))) is nearly a standard normal. So a draw takes the σ at which r is a normal
score, and the central interval of such draws is the profile likelihood interval.

A frailty's deviation is zero if that score is below r(0). So its interval leaves out zero exactly when the test of no
frailty rejects at half its level. Where that test allows for parameters that vanish with σ, r(0) is the normal score of
its p-value.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from frailtyzoo._backend._jit import Array

_Point = TypeVar("_Point")


class Stop(NamedTuple, Generic[_Point]):
    """The maximum with one parameter held at `position`: its value, the other parameters there, and the point."""

    position: float
    value: float
    others: Array
    point: _Point

    def root(self, top: "Stop[_Point]") -> float:
        """Without its sign. It is infinite where the likelihood could not be found."""
        return float(np.sqrt(2 * max(top.value - self.value, 0.0))) if np.isfinite(self.value) else np.inf


class Pace(NamedTuple):
    """Each of so many `tries` aims to raise the root by `stride`, with a step of at most `growth` times the last. The
    walk ends beyond the `farthest` root."""

    stride: float = 0.9
    farthest: float = 3.2
    growth: float = 2.5
    tries: int = 20


# Maximises with the parameter held at a position, starting from the last stop and any before it.
Held = Callable[[float, Stop[_Point], Stop[_Point] | None], Stop[_Point]]


def walk(
    top: Stop[_Point], held: Held[_Point], error: float, reach: Callable[[float], tuple[float, float]], pace: Pace
) -> Iterator[Stop[_Point]]:
    """The `top`, and then the stops on one side of it: that of the sign of `error`, a guess at the standard error.

    `reach` gives the lowest and highest position to which a step from a position may go.
    """
    yield top
    last = top
    before = None
    step = pace.stride * error
    for _ in range(pace.tries):
        position = float(np.clip(last.position + step, *reach(last.position)))
        step = position - last.position
        if last.root(top) > pace.farthest or step * error <= 0:
            return
        stop = held(position, last, before)
        rise = stop.root(top) - last.root(top)
        step *= np.clip(pace.stride / max(rise, 1e-9), 0.25, pace.growth)
        if rise < 2 * pace.stride:
            before, last = last, stop
            yield stop


@dataclass(frozen=True)
class Profile:
    """`bounded` says that the likelihood had not fallen to the end of a 95% interval at the largest σ."""

    roots: Array
    deviations: Array
    others: Array
    error: float

    @property
    def bounded(self) -> bool:
        return bool(self.roots[-1] < 1.96)

    def at(self, scores: Array) -> tuple[Array, Array]:
        """σ, and the other parameters. The root is nearly linear in log(σ² + error²), near zero and far from it."""
        if len(self.roots) < 2:
            return np.repeat(self.deviations, len(scores)), np.repeat(self.others, len(scores), axis=0)
        table = np.column_stack([np.log1p((self.deviations / self.error) ** 2), self.others])
        values = PchipInterpolator(self.roots, table)(scores.clip(self.roots[0], self.roots[-1]))
        deviations = self.error * np.sqrt(np.expm1(values[:, 0]).clip(0))
        return np.where(scores <= self.roots[0], self.deviations[0], deviations), values[:, 1:]


def deviation_profile(
    top: Stop[_Point], null: Stop[_Point], p_value: float, error: float, largest: float, held: Held[_Point], pace: Pace
) -> Profile:
    """`null` is the stop at zero, and `p_value` that of the test against it. `error` is a first guess at σ's."""
    null = null._replace(value=top.value - float(np.clip(-special.ndtri(p_value), 0.01, 40.0)) ** 2 / 2)

    def reach(deviation: float) -> tuple[float, float]:
        return deviation / 2.5, largest

    stops = list(walk(top, held, error, reach, pace))[1:]
    for stop in walk(top, held, -error, reach, pace):
        stops.insert(0, stop)
        if top.position and null.root(top) < stop.root(top) + 1.35:
            stops.insert(0, null)
            break
    deviations = np.array([stop.position for stop in stops])
    roots = np.array([stop.root(top) for stop in stops]) * np.sign(deviations - top.position)
    # Rounding can leave a flat stretch that does not rise.
    kept = np.diff(np.maximum.accumulate(roots), prepend=-np.inf) > 1e-9
    return Profile(roots[kept], deviations[kept], np.array([stop.others for stop in stops])[kept], error)
