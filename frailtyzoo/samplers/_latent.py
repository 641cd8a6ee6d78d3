"""A light Hamiltonian step for latent variables that are already on a scale near one."""

import math
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.samplers._density import Layout, compile_density


class LatentStep:
    """A quarter turn of the dynamics, which gives a nearly independent draw of a normal variable."""

    def __init__(self, model: Any, variables: list[Any], point: dict[str, Array]) -> None:
        self._layout = Layout(model, [model.rvs_to_values[rv] for rv in variables], point)
        self._density = compile_density(model.logp(), self._layout)
        # The point that the last step gave, and its latent vector with the log density and the gradient there.
        self._point: dict[str, Array] | None = None
        self._logp = 0.0
        self.position = self.gradient = np.zeros(self._layout.size)
        self.reset_tuning()

    def set_rng(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def reset_tuning(self) -> None:
        self.tune = True
        self._size = 0.8 * self._layout.size ** (-0.25)

    def stop_tuning(self) -> None:
        self.tune = False

    def gradient_at(self, point: dict[str, Array]) -> Array:
        return self._density(self._layout.flatten(point), *self._layout.other_values(point))[1]

    def moved(self, point: dict[str, Array], position: Array) -> dict[str, Array]:
        return point | self._layout.unflatten(position)

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Whoever changes the model between steps must pass a new `point`."""
        others = self._layout.other_values(point)
        if point is not self._point:
            self.position = self._layout.flatten(point)
            self._logp, self.gradient = self._density(self.position, *others)
        x = self.position
        logp = self._logp
        gradient = self.gradient
        size = self._size * self._rng.uniform(0.7, 1.2)
        momentum = self._rng.standard_normal(len(x))
        energy = 0.5 * momentum @ momentum - logp
        leaps = min(math.ceil(1.4 / self._size), 40)
        with np.errstate(all="ignore"):
            for leap in range(leaps):
                momentum += gradient * (size if leap else size / 2)
                x = x + size * momentum
                logp, gradient = self._density(x, *others)
            momentum += gradient * (size / 2)
            error = float(0.5 * momentum @ momentum - logp - energy)
        probability = math.exp(min(-error, 0.0)) if math.isfinite(error) else 0.0
        if self.tune:
            self._size = min(self._size * math.exp(0.1 * (probability - 0.8)), 1.2)
        if self._rng.random() < probability:
            point = self.moved(point, x)
            self.position = x
            self._logp = logp
            self.gradient = gradient
        self._point = point
        return point, [{}]
