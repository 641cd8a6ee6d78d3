"""Hamiltonian Monte Carlo whose trajectories have a random length, learnt in warm-up.

On a posterior that its metric makes nearly round, three quarters of the way to a U-turn gives an independent draw. NUTS
goes the whole way and beyond, at twice the cost. Warm-up tells whether the posterior is that easy.

A trajectory *fails* if its energy changes by more than a few units, as it does where the posterior bends sharply. It is
then tried again with the same momentum and smaller steps. That proposal may be accepted only if the coarse trajectory
back from its end fails too, which keeps the balance exact: the two states would each propose the other.
"""

import math
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.samplers._density import Density
from frailtyzoo.samplers._start import Start

# The shares of warm-up at which the metric is estimated again, each time from the draws since the last.
_WINDOWS = (0.025, 0.06, 0.11, 0.18, 0.32, 0.65)
# A trajectory's length as a share of the way to a U-turn, and the spread of its step.
_LENGTHS = (0.5, 1.0)
_STEPS = (0.7, 1.15)
_MEASURE_EVERY = 8
_MOST_LEAPS = 100
_EARLY_LEAPS = 15
_MOST_HASTE = 2.0
_FAILURE = 5.0
_FINER = 4
_DIVERGENCE = 1000.0
# An easy posterior turns within so many steps, and no more than this share of its trajectories fail.
_EASY_LEAPS = 40
_EASY_FAILURES = 0.05


class Transition(NamedTuple):
    """The names are those of ArviZ's sampler statistics. `acceptance_rate` is that of the first try."""

    diverging: bool
    energy: float
    lp: float
    n_steps: int
    step_size: float
    acceptance_rate: float


class _State(NamedTuple):
    x: Array
    logp: float
    gradient: Array
    momentum: Array

    @property
    def energy(self) -> float:
        return 0.5 * self.momentum.dot(self.momentum) - self.logp


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T


def geometric_root(of_points: Array, of_gradients: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the inverse of the gradients'.

    For a normal posterior that mean is its covariance, however few the draws.
    """
    half = _power(of_points, 0.5)
    return _power(half @ _power(half @ of_gradients @ half, -0.5) @ half, 0.5)


def _better_root(root: Array, points: Array, gradients: Array) -> Array:
    """Where the draws say little, the old root stays."""
    points = points - points.mean(axis=0)
    gradients = gradients - gradients.mean(axis=0)
    if root.ndim == 1:
        spread = np.sum((points / root) ** 2, axis=0) + 0.1
        steepness = np.sum((gradients * root) ** 2, axis=0) + 0.1
        # A variance above many effects is far wider than it is given them. Those few coordinates get faster steps.
        wider = (spread * steepness / len(points) ** 2) ** 0.25
        return root * (spread / steepness) ** 0.25 * np.clip(wider, 1.0, _MOST_HASTE)
    points = np.linalg.solve(root, points.T).T
    gradients = gradients @ root
    old = (1 + len(root) / 2) * np.eye(len(root))
    return root @ geometric_root(points.T @ points + old, gradients.T @ gradients + old)


class Hamiltonian:
    """One chain. Momenta are standard normal, and move x by `root` times themselves."""

    def __init__(
        self, density: Density, start: Start, tune: int, target_accept: float, rng: np.random.Generator
    ) -> None:
        self._state = _State(start.x, *density(start.x), 0 * start.x)
        self._density = density
        self._root = start.root
        self._times = np.multiply if start.root.ndim == 1 else np.dot
        self._leaps = 0
        self._rng = rng
        self._tune = tune
        self._target = target_accept
        self._log_step = self._mean_log_step = math.log(0.7 * len(start.x) ** -0.25)
        self._turn = math.pi
        self._updates = {round(share * tune) for share in _WINDOWS}
        self._iteration = 0
        self._window: list[tuple[_State, Transition]] = []
        self._turns: list[float] = []

    @property
    def x(self) -> Array:
        return self._state.x

    @property
    def _is_early(self) -> bool:
        """Whether the metric is still too rough for long trajectories to pay."""
        return self._iteration < _WINDOWS[3] * self._tune

    def _with_momentum(self) -> _State:
        return self._state._replace(momentum=self._rng.standard_normal(len(self.x)))

    def _follow(self, state: _State, size: float, leaps: int) -> _State:
        """So many leapfrog steps, or fewer if they diverge."""
        times = self._times
        root = size * self._root
        floor = -state.energy - _DIVERGENCE
        x, logp, gradient, momentum = state
        kick = 0.5 * times(gradient, root)
        for _ in range(leaps):
            momentum = momentum + kick
            x = x + times(root, momentum)
            logp, gradient = self._density(x)
            kick = times(gradient, root)
            self._leaps += 1
            if not logp > floor:
                break
        return _State(x, logp, gradient, momentum + 0.5 * kick)

    def step(self) -> Transition:
        rng = self._rng
        size = math.exp(self._log_step) * rng.uniform(*_STEPS)
        most = _EARLY_LEAPS if self._is_early else _MOST_LEAPS
        leaps = min(max(round(self._turn * rng.uniform(*_LENGTHS) / size), 1), most)
        self._leaps = 0
        here = self._with_momentum()
        there = self._follow(here, size, leaps)
        error = there.energy - here.energy
        chance = first_chance = math.exp(min(-error, 0.0)) if abs(error) < _FAILURE else 0.0
        if not first_chance and not self._is_early:
            there = self._follow(here, size / _FINER, leaps * _FINER)
            error = there.energy - here.energy
            if abs(error) < _DIVERGENCE:
                back = self._follow(there._replace(momentum=-there.momentum), size, leaps)
                chance = 0.0 if abs(back.energy - there.energy) < _FAILURE else math.exp(min(-error, 0.0))
        self._state = there if rng.random() < chance else here
        diverging = not abs(error) < _DIVERGENCE
        return Transition(diverging, self._state.energy, self._state.logp, self._leaps, size, first_chance)

    def _time_to_turn(self) -> float | None:
        """How long a trajectory from here moves away, unless it fails first."""
        size = math.exp(self._log_step)
        here = state = self._with_momentum()
        gone = 0.5 * here.momentum
        for leap in range(1, _MOST_LEAPS):
            state = self._follow(state, size, 1)
            if not abs(state.energy - here.energy) < 4 * _FAILURE:
                return None
            if (gone + 0.5 * state.momentum).dot(state.momentum) < 0:
                return leap * size
            gone = gone + state.momentum
        return _MOST_LEAPS * size

    def warm_up(self) -> None:
        """One of the `tune` iterations."""
        transition = self.step()
        self._iteration += 1
        self._window.append((self._state, transition))
        count = len(self._window)
        gain = 2.0 / (count + (3 if self._is_early else 25)) ** 0.6
        self._log_step += gain * (transition.acceptance_rate - self._target)
        self._log_step = min(self._log_step, 0.3)
        self._mean_log_step += (self._log_step - self._mean_log_step) * min(2.0 / count, 1.0)
        if not self._is_early and self._iteration % _MEASURE_EVERY == 0 and (turn := self._time_to_turn()):
            self._turns.append(turn)
            self._turn = float(np.mean(self._turns[-20:]))
        if self._iteration == self._tune:
            self._log_step = self._mean_log_step
        elif self._iteration in self._updates and count >= 5:
            points = np.array([state.x for state, _ in self._window])
            gradients = np.array([state.gradient for state, _ in self._window])
            self._root = _better_root(self._root, points, gradients)
            self._window = []
            self._turns = self._turns[-2:]

    @property
    def is_easy(self) -> bool:
        """Whether the end of warm-up showed a posterior that needs no NUTS."""
        transitions = [transition for _, transition in self._window]
        failures = sum(transition.acceptance_rate == 0 for transition in transitions)
        few_failures = failures <= 1 + _EASY_FAILURES * len(transitions)
        return few_failures and self._turn < _EASY_LEAPS * math.exp(self._log_step)
