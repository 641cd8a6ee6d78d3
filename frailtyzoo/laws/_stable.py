"""The positive stable law with index γ in (0, 1]: E[exp(-sU)] = exp(-s^γ).

It has no mean and no variance. Hazards stay proportional in the population, with coefficients times γ, and Kendall's
tau is 1 - γ. In the terms of `_tempered`, w = γ A^γ and z = A.
"""

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._clusters import Moments
from frailtyzoo.laws._law import named_law
from frailtyzoo.laws._table import LawTable, even_grid
from frailtyzoo.laws._tempered import (
    MOST_EVENTS,
    TemperedLaw,
    check_events,
    draw_tempered,
    invert_transform,
    power_sums,
)
from frailtyzoo.terms._penalties import Coordinates

_LARGEST_INDEX = 1 - 1e-9


@named_law
class Stable(TemperedLaw):
    """`p` is the index."""

    name = "stable"

    def __str__(self) -> str:
        return "positive stable"

    def check_mean(self) -> None:
        raise ValueError(
            f"The {self} law has no mean, so an average over new clusters is infinite. "
            "Ask for frailty='cluster' or 'none'."
        )

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        check_events(events, MOST_EVENTS, f"{self} law")
        index = min(p[0], _LARGEST_INDEX)
        log_sums = np.log(np.maximum(sums, 1e-300))
        raised = np.exp(index * log_sums)
        total = power_sums(events, np.log(index) + index * log_sums, index)
        value = total.value - raised - events * log_sums
        mean = (events + index * (raised - total.by_log_mass)) * np.exp(-log_sums)
        by_index = total.by_index + total.by_log_mass * (1 / index + log_sums) - raised * log_sums
        return Moments(value, mean, np.array([0.0 if weights is None else weights @ by_index]))

    def draw_given(self, p: Array, events: Array, sums: Array, count: int, rng: np.random.Generator) -> Array:
        index = float(np.clip(p[0], 0.02, _LARGEST_INDEX))
        # A rate so small that it tempers nothing, and yet leaves U / rate a number.
        log_sums = np.log(np.maximum(sums, 1e-100))
        return draw_tempered(events, np.log(index) + index * log_sums, log_sums, index, count, rng).clip(max=80.0)

    def table(self, ps: Array) -> LawTable:
        indices, which = np.unique(ps[:, 0].clip(0.05, 0.998).round(4), return_inverse=True)
        # Below, log P(U < u) is -(1 - γ) (γ / u)^(γ / (1 - γ)); above, P(U > u) is about (1 - γ) u^-γ.
        low = np.log(indices) - (1 - indices) / indices * np.log(18 / (1 - indices))
        high = np.log(1 + 1e5 * (1 - indices)) / indices
        cdf = [
            invert_transform(lambda s, index=index: -(s**index), first, last, (1 - index) / index)  # type: ignore[misc]
            for index, first, last in zip(indices, low, high, strict=True)
        ]
        return LawTable(even_grid(low, high)[which], np.array(cdf)[which])

    def strength_name(self, grouping: str) -> str:
        return f"kendall_tau[{grouping}]"

    def declare(self, table: Priors, grouping: str) -> None:
        table.declare(self.strength_name(grouping), priors.Beta(1, 2), "share", "one less the stable law's index")

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        return 1 - table.variable(self.strength_name(grouping))[None]

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(np.array([0.4]), np.zeros(1))

    def natural(self, xs: Array) -> Array:
        return 1 / (1 + xs**2)

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        index = parameters["frailty_law"][:, 0]
        return [
            quantity("frailty_index", index, "grouping", [grouping]),
            quantity("kendall_tau", 1 - index, "grouping", [grouping]),
        ]
