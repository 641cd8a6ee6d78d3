"""What every baseline of a proportional hazard does.

A baseline works on times divided by its `unit`, and its curve is multiplied by exp(`log_scale`), so that at level zero
it is near the crude rate whatever the user's units. Its parameters `p` are (stratum, entry), and `ps` is a stack of
those with one for each draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._part import FittedCurve
from frailtyzoo.terms._penalties import Coordinates


class Times(NamedTuple):
    """Stratum s has its sorted times in ``values[bounds[s]:bounds[s + 1]]``."""

    values: Array
    bounds: Array
    stratum: Array

    @classmethod
    def repeated(cls, times: Array, count: int) -> "Times":
        """The same times for so many draws, each taken as a stratum."""
        return cls(np.tile(times, count), np.arange(count + 1) * len(times), np.repeat(np.arange(count), len(times)))


class Values(NamedTuple):
    """`pull_back` turns derivatives by the log hazard and by the cumulative hazard into those by `p`."""

    log_hazard: Array
    cumulative: Array
    pull_back: Callable[[Array, Array], Array]


class Curve(Protocol):
    def at(self, p: Array, times: Times) -> Values: ...


class FittedBaseline(FittedCurve, ABC):
    """The saved record of a baseline."""

    @abstractmethod
    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        """(draw, time), for sorted times."""


class Scope(NamedTuple):
    """The rows and the strata that a baseline serves, and what begins the names of its priors."""

    data: SurvivalData
    strata: range
    prefix: str = ""

    @property
    def labels(self) -> list[str]:
        """Of the strata, without their process."""
        return [self.data.design.strata[s][len(self.prefix) :] for s in self.strata]


def require_coordinates(parameters: int, strata: int) -> None:
    """The baselines' parameters of all strata meet in square matrices, of which an estimate holds about eight."""
    require_memory(
        8.0 * parameters**2,
        f"A hazard of {parameters:,} parameters" + f" in {strata:,} strata" * (strata > 1),
        "For matched sets use hazard='cox', which has no parameters by stratum, or (1 | g) in place of strata(g). "
        "Otherwise use fewer knots.",
    )


class Baseline(ABC):
    """An estimator's `coordinates` x give ``p.ravel() = origin + mapping @ x``; along `level` the log hazard rises."""

    curve: Curve
    # The number of parameters of each stratum, and how many of the first are a spline's log weights.
    width: int
    log_weights = 0
    coordinates: Coordinates
    mapping: Array
    origin: Array | float = 0.0
    level: Array | None = None
    has_free_knots = False

    def __init__(self, scope: Scope, unit: float | None = None) -> None:
        self.scope = scope
        self.strata = len(scope.strata)
        self.rate = scope.data.crude_rate
        times = scope.data.event_times
        typical = scope.data.event_quantiles(0.5) if times[0] else np.median(times[times > 0]) if times.any() else 0.0
        self.unit = unit or float(typical) or 1 / self.rate
        self.log_scale = float(np.log(self.rate * self.unit))

    def _declare(self, table: Priors, name: str, default: priors.Prior, kind: str, meaning: str) -> None:
        table.declare(self.scope.prefix + name, default, kind, meaning, name)

    def _variable(self, table: Priors, name: str) -> TensorVariable:
        """One for each stratum."""
        return table.variable(self.scope.prefix + name, (self.strata,))

    def _row(self, name: str, draws: Array) -> Quantity:
        """From (draw, stratum)."""
        return quantity(name, draws, "stratum", self.scope.labels) if self.strata > 1 else quantity(name, draws)

    def declare(self, table: Priors) -> None:
        meaning = f"log of the hazard over the crude rate, {self.rate:.3g}"
        self._declare(table, "hazard_level", priors.Normal(0, 2.5), "real", meaning)

    @abstractmethod
    def build(self, table: Priors) -> TensorVariable:
        """Add its variables to the open PyMC model, and give `p`."""

    @abstractmethod
    def record(self) -> FittedBaseline: ...

    @abstractmethod
    def parameters(self, ps: Array) -> Parameters:
        """What its record reads."""

    @abstractmethod
    def quantities(self, parameters: Parameters) -> list[Quantity]: ...
