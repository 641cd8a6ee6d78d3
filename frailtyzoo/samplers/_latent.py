"""A light Hamiltonian step for latent variables that are already on a scale near one."""

import math
from typing import Any

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.samplers._density import Layout, compile_density


class LatentStep:
    """A quarter turn of the dynamics, which gives a nearly independent draw of a normal variable."""

    def __init__(self, model: Any, variables: list[Any], point: dict[str, Array]) -> None:
        self._layout = Layout(model, [model.rvs_to_values[rv] for rv in variables], point)
        self._density = compile_density(model.logp(), self._layout)
        self.reset_tuning()

    def set_rng(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def reset_tuning(self) -> None:
        self.tune = True
        self._size = 0.8 * self._layout.size ** (-0.25)

    def stop_tuning(self) -> None:
        self.tune = False

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        x = self._layout.flatten(point)
        others = self._layout.other_values(point)
        size = self._size * self._rng.uniform(0.7, 1.2)
        momentum = self._rng.standard_normal(len(x))
        logp, gradient = self._density(x, *others)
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
        return (point | self._layout.unflatten(x) if self._rng.random() < probability else point), [{}]
