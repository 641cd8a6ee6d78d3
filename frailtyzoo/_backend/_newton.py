"""Newton's method, for every objective that is maximised here."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from frailtyzoo._backend._jit import Array


class Climber(Protocol):
    """An objective at one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    def step_from(self, other: Self) -> Array:
        """Newton's step from the other point, with the curvature at this one."""

    def moved(self, step: Array) -> Self: ...


_Point = TypeVar("_Point", bound=Climber)


def climb(
    point: _Point, tolerance: float, step_from: Callable[[_Point], Array] | None = None, fall: float = 0.01
) -> tuple[_Point, bool]:
    """The maximum, and whether it was reached: whether the Newton decrement g' H⁻¹ g is below `tolerance`.

    A curvature, at first that of `step_from`, serves for as long as each step cuts the decrement to `fall` of the last.
    """
    decrement = np.inf
    with np.errstate(all="ignore"):
        for _ in range(150):
            step = None if step_from is None else step_from(point)
            if step is None or not 0 <= point.gradient @ step <= max(min(fall * decrement, 1.0), tolerance):
                step_from = point.step_from
                step = step_from(point)
            decrement = float(point.gradient @ step)
            if decrement < tolerance:
                return point, True
            floor = point.value - 1e-12 * abs(point.value)
            trials = (point.moved(step * 0.5**halving) for halving in range(40))
            better = next((trial for trial in trials if trial.value >= floor), None)
            # A curvature that is not this point's own gets no last word.
            if better is None and step_from != point.step_from:
                step_from = None
            elif better is None or (decrement < 1e-5 and better.value <= point.value and step_from == point.step_from):
                return point, decrement < 1e-5
            else:
                point = better
    return point, False
