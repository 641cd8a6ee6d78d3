"""Draws of the hazard's coefficients from their penalised likelihood, where the normal approximation fails.

This is split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014). In the coordinates z that whiten the
approximation, -log density = z'z / 2 + R(z). The first part is integrated exactly, so only R limits the step. Several
points of one trajectory are kept, each by a Metropolis test of its own (Nishimura and Dunson 2020).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import solve_cholesky
from frailtyzoo._backend._newton import climb
from frailtyzoo._errors import ConvergenceWarning, warn
from frailtyzoo.estimators._surface import Surface

_WARM_UP = 40
_TARGET_ACCEPTANCE = 0.8
_MOST_STEPS = 24
_GRADIENTS_A_DRAW = 3
# So many rejections in a row are no chance at the target's acceptance. The run then starts again with half the step.
_STUCK = 6
_MOST_HALVINGS = 5
# A quarter turn makes a normal draw independent of the last.
_DURATION = np.pi / 2


class _Point:
    """The penalised log likelihood at d = scale × u."""

    def __init__(self, surface: Surface, scale: Array, u: Array) -> None:
        self.surface = surface
        self.scale = scale
        self.u = u
        value, score = surface.with_ridge(scale * u)
        self.value = value - surface.penalised @ u**2 / 2
        self.gradient = scale * score - surface.penalised * u

    @cached_property
    def factor(self) -> Array:
        return self.surface.factor(self.surface.information_at(self.scale * self.u), self.scale)

    def step_from(self, other: "_Point") -> Array:
        return solve_cholesky(self.factor, other.gradient)

    def moved(self, step: Array) -> "_Point":
        return _Point(self.surface, self.scale, self.u + step)


class _State(NamedTuple):
    """z, the log density there, and the gradient of -R."""

    position: Array
    log_density: float
    force: Array


class _Chain:
    def __init__(self, mode: _Point, rng: np.random.Generator) -> None:
        self._mode = mode
        self._rng = rng
        self._root = solve_triangular(mode.factor, np.eye(len(mode.u)), lower=True, trans="T")
        self._state = self._at(np.zeros(len(mode.u)))

    def _at(self, position: Array) -> _State:
        point = self._mode.moved(self._root @ position)
        return _State(position, point.value, point.gradient @ self._root + position)

    def _trajectory(self, step: float, steps: int) -> list[tuple[_State, float]]:
        """Each point with its chance of acceptance. Past a divergence that is zero."""
        state = self._state
        momentum = self._rng.standard_normal(len(state.position))
        start = state.log_density - momentum @ momentum / 2
        points = []
        for _ in range(steps):
            momentum = momentum + step / 2 * state.force
            position = np.cos(step) * state.position + np.sin(step) * momentum
            momentum = np.cos(step) * momentum - np.sin(step) * state.position
            state = self._at(position)
            momentum = momentum + step / 2 * state.force
            gain = state.log_density - momentum @ momentum / 2 - start
            if not -1000 < gain < 1000:
                break
            points.append((state, float(np.exp(min(gain, 0.0)))))
        return points + [(self._state, 0.0)] * (steps - len(points))

    def advance(self, step: float, kept: int = 1) -> tuple[list[Array], float]:
        """So many draws of d from one trajectory, of which the last is the next state; and its chance of acceptance."""
        steps = _steps(step)
        points = self._trajectory(step * self._rng.uniform(0.7, 1.3), steps)
        chosen = [points[int(np.ceil(steps * (k + 1) / kept)) - 1] for k in range(kept)]
        states = [state if self._rng.random() < chance else self._state for state, chance in chosen]
        self._state = states[-1]
        return [self._mode.scale * (self._mode.u + self._root @ state.position) for state in states], points[-1][1]

    def run(self, step: float, count: int, patient: bool) -> Array | None:
        """(draw, coefficient). Unless `patient`, it gives up where the chain sticks, as in the tail of a bent ridge."""
        kept = int(np.ceil(_steps(step) / _GRADIENTS_A_DRAW))
        draws: list[Array] = []
        rejections = longest = 0
        while len(draws) < count:
            before = self._state
            draws += self.advance(step, kept)[0]
            rejections = rejections + 1 if self._state is before else 0
            longest = max(longest, rejections)
            if longest >= _STUCK and not patient:
                return None
        if longest * kept > max(_STUCK * kept, count / 10):
            warn(
                "The short run of the sampler got stuck, so intervals may be too narrow. Use sample().",
                ConvergenceWarning,
            )
        return np.array(draws[:count])


def _steps(step: float) -> int:
    return min(int(np.ceil(_DURATION / step - 1e-9)), _MOST_STEPS)


def short_run(surface: Surface, count: int, rng: np.random.Generator, over_smoothing: bool = True) -> Array:
    """(coefficient, draw). With `over_smoothing`, a block's variance is the mean of those that normal draws take."""
    scale = surface.scale
    if over_smoothing:
        scales = surface.quadratic.scales(scale, surface.coordinates.blocks, surface.slices, rng)
        scale = np.sqrt(np.mean(scales**2, axis=0))
    start = _Point(surface, scale, surface.estimate / np.maximum(scale, surface.scale).clip(1e-300))
    chain = _Chain(climb(start, 1e-3, fall=0.25)[0], rng)
    step = 0.5
    for iteration in range(_WARM_UP):
        chance = chain.advance(step)[1]
        step = min(step * np.exp((chance - _TARGET_ACCEPTANCE) * 2 / np.sqrt(iteration + 4)), _DURATION)
    for halvings in range(_MOST_HALVINGS + 1):
        if (draws := chain.run(step / 2**halvings, count, patient=halvings == _MOST_HALVINGS)) is not None:
            break
    assert draws is not None
    return rng.permutation(draws).T
