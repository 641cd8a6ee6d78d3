"""The powers α to which transitions raise their shared frailty. The first transition's is 1."""

from dataclasses import dataclass, replace

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.terms._penalties import Coordinates

# As σ falls to zero a power can grow without end, and the integral's nodes with it. So an estimator's coordinate is the
# power itself up to `_STRAIGHT`, and the power levels off within `_BEND` beyond that.
_STRAIGHT = 5.0
_BEND = 3.0


def _bent(xs: Array) -> Array:
    return np.tanh((xs - xs.clip(-_STRAIGHT, _STRAIGHT)) / _BEND)


def levelled(xs: Array) -> Array:
    """The powers at these coordinates."""
    return xs.clip(-_STRAIGHT, _STRAIGHT) + _BEND * _bent(xs)


@dataclass(frozen=True)
class Powers:
    """`values` has one for each transition, and NaN for one to estimate. `prefixes` begin the rows of those."""

    values: Array
    prefixes: tuple[str, ...]

    @property
    def _free(self) -> Array:
        return np.flatnonzero(np.isnan(self.values))

    def names(self, grouping: str) -> list[str]:
        return [f"{prefix}frailty_power[{grouping}]" for prefix in self.prefixes]

    def declare(self, table: Priors, grouping: str) -> None:
        for name in self.names(grouping):
            table.declare(name, priors.Normal(0, 2), "real", "the power of the frailty", "frailty_power")

    def build(self, table: Priors, grouping: str) -> TensorVariable:
        free = dict(zip(self._free, map(table.variable, self.names(grouping)), strict=True))
        return pt.stack([free.get(t, value) for t, value in enumerate(self.values)])

    @property
    def coordinates(self) -> Coordinates:
        """Without frailty the data say nothing of a power, so a faint ridge holds it."""
        return Coordinates(np.full(len(self._free), 0.5), np.full(len(self._free), 1e-3))

    def natural(self, xs: Array) -> Array:
        powers = np.tile(self.values, (len(xs), 1))
        powers[:, self._free] = levelled(xs)
        return powers

    def gradient(self, x: Array, by_powers: Array) -> Array:
        return by_powers[self._free] * (1 - _bent(x) ** 2)

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        if not self.prefixes:
            return []
        draws = parameters["frailty_power"][:, self._free]
        row = quantity("frailty_power", draws, "power", [grouping] * len(self.prefixes), prefixes=self.prefixes)
        return [replace(row, profiled=parameters.get("profiled_power"))]
