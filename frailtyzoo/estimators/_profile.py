"""The profile likelihood of a frailty's deviation σ, and draws that follow it.

Its signed root r(σ) = ±sqrt(2 (ℓ(σ̂) - ℓ(σ))) is nearly a standard normal. So a draw takes the σ at which r is a normal
score, and zero if that score is below r(0). The central interval of such draws is the profile likelihood interval, and
leaves out zero exactly when the test of no frailty rejects at half its level. Where that test allows for parameters
that vanish with σ, r(0) is the normal score of its p-value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from frailtyzoo._backend._jit import Array

_State = TypeVar("_State")
# The profile is followed to this root, in steps of about this much.
_FARTHEST = 3.2
_STRIDE = 0.9


class Stop(NamedTuple, Generic[_State]):
    """The maximum with σ held: its value, the other parameters there, and what the next search starts from."""

    deviation: float
    value: float
    others: Array
    state: _State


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
        found = PchipInterpolator(self.roots, table)(scores.clip(self.roots[0], self.roots[-1]))
        deviations = self.error * np.sqrt(np.expm1(found[:, 0]).clip(0))
        return np.where(scores <= self.roots[0], self.deviations[0], deviations), found[:, 1:]


def follow(
    top: Stop[_State],
    null: Stop[_State],
    p_value: float,
    error: float,
    largest: float,
    held: Callable[[float, Stop[_State], Stop[_State] | None], Stop[_State]],
    stride: float = _STRIDE,
) -> Profile:
    """``held(σ, last, before)`` maximises at σ, near the last two stops. `error` is a first guess at σ's own.

    `null` is the stop at zero, and `p_value` that of the test against it.
    """
    null = null._replace(value=top.value - float(np.clip(-special.ndtri(p_value), 0.01, 40.0)) ** 2 / 2)

    def root(stop: Stop[_State]) -> float:
        return float(np.sqrt(2 * max(top.value - stop.value, 0.0)))

    def side(direction: float) -> list[Stop[_State]]:
        stops = [top]
        step = stride * error
        for _ in range(20):
            last = stops[-1]
            if direction < 0 and root(null) < root(last) + 1.35:
                return [*stops[1:], null]
            if root(last) > _FARTHEST or direction * last.deviation >= largest:
                break
            deviation = float(np.clip(last.deviation + direction * step, last.deviation / 2.5, largest))
            stop = held(deviation, last, stops[-2] if len(stops) > 1 else None)
            gain = root(stop) - root(last) if np.isfinite(stop.value) else np.inf
            step = abs(deviation - last.deviation) * np.clip(stride / max(gain, 1e-9), 0.25, 2.5)
            if gain < 2 * stride:
                stops.append(stop)
        return stops[1:]

    below = side(-1.0)[::-1] if top.deviation else []
    stops = [*below, top, *side(1.0)]
    roots = np.array([root(stop) * np.sign(stop.deviation - top.deviation) for stop in stops])
    # Rounding can leave a flat stretch that does not rise.
    kept = np.diff(np.maximum.accumulate(roots), prepend=-np.inf) > 1e-9
    deviations = np.array([stop.deviation for stop in stops])
    return Profile(roots[kept], deviations[kept], np.array([stop.others for stop in stops])[kept], error)
