"""One shared frailty, integrated out of a cluster's likelihood. Its parameter is a deviation."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from frailtyzoo._jit import Array
from frailtyzoo.likelihoods._law_kernels import FAMILIES, parametric_moments
from frailtyzoo.likelihoods._tabulated_law import tabulated_moments
from frailtyzoo.models._effects import Effects
from frailtyzoo.results._frailties import SharedLaw
from frailtyzoo.results._hazards import Parameters


class SharedIntegral:
    """A lognormal frailty has a log with mean zero and this deviation; a multiplier has mean one and it."""

    def __init__(self, effects: Effects) -> None:
        self._effects = effects
        self.family = FAMILIES[None if not effects.structures else "gamma" if effects.multiplier else "lognormal"]

    @staticmethod
    def applies(effects: Effects) -> bool:
        return len(effects.structures) == 1 and effects.groupings[0].is_intercept and effects.structures[0].independent

    def law(self, deviation: Any) -> tuple[Any, Any]:
        """The variance at mean one and the log of the mean, for NumPy and PyTensor alike."""
        expm1 = pt.expm1 if isinstance(deviation, pt.TensorVariable) else np.expm1
        return (deviation**2, 0.0 * deviation) if self._effects.multiplier else (expm1(deviation**2), deviation**2 / 2)

    def __call__(self, deviation: float, events: Array, sums: Array) -> tuple[Array, Array]:
        """log E[U**D exp(-UA)] and E[U | D, A]."""
        if self._effects.custom is not None:
            return tabulated_moments(events, sums, *self._effects.tabulate(deviation**2))
        variance, shift = self.law(deviation)
        value, slope, _ = parametric_moments(events, sums * np.exp(shift), variance, self.family)
        return value + events * shift, -slope * np.exp(shift)

    def draw(self, parameters: Parameters, events: Array, sums: Array, rng: np.random.Generator) -> Array:
        """``effects_0`` from their exact conditional laws, given each draw's sums."""
        if self._effects.multiplier:
            return self._effects.law.conditional_effects(parameters, events, sums, rng)
        variance, shift = self.law(np.sqrt(parameters["covariance_0"][:, 0]))
        drawn = SharedLaw("lognormal").conditional_effects({"frailty_law": variance}, events, sums * np.exp(shift), rng)
        return drawn + shift[:, None].astype(np.float32)
