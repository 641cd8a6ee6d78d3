"""What the parametric baselines share. Each family has two parameters, a and b, made from a level and a shape."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import DataError
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import rows
from frailtyzoo.hazards._baseline import Baseline, Curve, FittedBaseline, Scope, Times, Values, require_coordinates
from frailtyzoo.hazards.sums._spline_curve import MixedCurve, SplineCurve
from frailtyzoo.terms._penalties import LOG_HAZARD_REACH, Coordinates, WeakPrior

# Of a log shape, as under the sampler's default prior.
_SHAPE_REACH = 1.0


class Formula(NamedTuple):
    """The log hazard and the cumulative hazard, and for each parameter their derivatives by it."""

    log_hazard: Array
    cumulative: Array
    log_slopes: tuple[Array | float, ...]
    slopes: tuple[Array | float, ...]


class ParametricCurve(ABC):
    @abstractmethod
    def formula(self, p: Array, t: Array) -> Formula:
        """`p` is (parameter, time), or (parameter, 1) for all times."""

    def at(self, p: Array, times: Times) -> Values:
        with np.errstate(all="ignore"):
            found = self.formula(p.T if len(p) == 1 else p[times.stratum].T, times.values)
        # Whatever the formula makes of time 0, nothing has accumulated there.
        at_zero = times.bounds[:-1][times.values.take(times.bounds[:-1], mode="clip") == 0]
        at_zero = at_zero[at_zero < len(times.values)]
        found.cumulative[at_zero] = 0.0

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            gradient = np.empty(p.shape)
            for k, (log_slope, slope) in enumerate(zip(found.log_slopes, found.slopes, strict=True)):
                by_time = by_cumulative * slope
                by_time[at_zero] = 0.0
                by_time += by_log * np.where(by_log != 0, log_slope, 0.0)
                gradient[:, k] = np.bincount(times.stratum, by_time, len(p))
            return gradient

        return Values(found.log_hazard, found.cumulative, pull_back)


class Family(ParametricCurve):
    """`shape` names the prior of the second parameter, if there is one.

    That parameter is the log of a positive shape.
    """

    name: ClassVar[str]
    shape: ClassVar[str | None]
    positive_shape: ClassVar[bool] = True
    shape_meaning: ClassVar[str] = "the parametric hazard's shape"
    # Whether the hazard times a constant stays in the family. If not, the level stretches time instead.
    closed: ClassVar[bool] = True
    finite_at_zero: ClassVar[bool] = False

    def mapping(self, event_times: Array) -> Array:
        """(2, 2): from the level and the shape to a and b."""
        return np.eye(2)

    @abstractmethod
    def rows(self, a: Array, b: Array, unit: float, log_scale: float) -> dict[str, Array]:
        """The usual parameters, in the user's unit of time."""


FAMILIES: dict[str, Family] = {}
_Family = TypeVar("_Family", bound=type[Family])


def named_family(family: _Family) -> _Family:
    """Offer a family under its name, to ``hazard=`` and to saved fits."""
    FAMILIES[family.name] = family()
    return family


class ParametricBaseline(Baseline):
    width = 2

    def __init__(self, scope: Scope, family: Family) -> None:
        data = scope.data
        if not family.finite_at_zero and data.event_times[0] == 0:
            raise DataError(
                f"There is an event at time 0 in {rows(data.frame.index, (data.stop == 0) & (data.event == 1))}, "
                "where a "
                f"{family.name} hazard is zero or infinite. Add half a unit of time there, or use a spline hazard."
            )
        # A family that is not closed takes no factor, so its unit must make the crude rate one.
        super().__init__(scope, None if family.closed else 1 / data.crude_rate)
        require_coordinates(self.strata * self.width, self.strata)
        self.curve = self.family = family
        self.pair = family.mapping(data.landmarks / self.unit)[:, : 1 + bool(family.shape)]
        self.mapping = np.kron(np.eye(self.strata), self.pair)
        is_level = np.tile(np.arange(self.pair.shape[1]) == 0, self.strata)
        if_flat = WeakPrior(np.where(is_level, LOG_HAZARD_REACH, _SHAPE_REACH), is_level)
        self.coordinates = Coordinates.free(np.zeros(len(is_level)), if_flat)
        if family.closed:
            self.level = np.tile(np.eye(self.pair.shape[1])[0], self.strata)

    def __str__(self) -> str:
        return self.family.name

    def declare(self, table: Priors) -> None:
        super().declare(table)
        family = self.family
        if family.shape and family.positive_shape:
            self._declare(table, family.shape, priors.LogNormal(0, 1), "positive", family.shape_meaning)
        elif family.shape:
            self._declare(table, family.shape, priors.Normal(0, 2.5), "real", family.shape_meaning)

    def build(self, table: Priors) -> TensorVariable:
        return self.at_level(table, self._variable(table, "hazard_level"))

    def at_level(self, table: Priors, level: TensorVariable) -> TensorVariable:
        p = level[:, None] * self.pair[:, 0]
        if self.family.shape:
            shape = self._variable(table, self.family.shape)
            p += (pt.log(shape) if self.family.positive_shape else shape)[:, None] * self.pair[:, 1]
        return p

    def record(self) -> FittedBaseline:
        return SmoothBaseline(self.unit, 0, self.family.name)

    def parameters(self, ps: Array) -> Parameters:
        return {"hazard_parameters": ps}

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        a, b = np.moveaxis(parameters["hazard_parameters"], 2, 0)
        with np.errstate(over="ignore"):
            return [self._row(*row) for row in self.family.rows(a, b, self.unit, self.log_scale).items()]


@record("spline-baseline")
class SmoothBaseline(FittedBaseline):
    """A spline of this `order`, a parametric `family` or their mixture, on times divided by `unit`."""

    unit: float
    order: int
    family: str | None

    def _curve(self, parameters: Parameters, stratum: int) -> tuple[Curve, Array]:
        if not self.order:
            return FAMILIES[str(self.family)], parameters["hazard_parameters"][:, stratum]
        log_weights = parameters["hazard_log_weights"][:, stratum]
        breaks = parameters["hazard_breaks"][:, stratum]
        if log_weights.shape[1] != breaks.shape[1] + self.order - 2:
            raise DataError("The fit is damaged: its knots and weights do not match.")
        if self.family is None:
            return SplineCurve(self.order), np.hstack([log_weights, breaks])
        with np.errstate(divide="ignore"):
            logit = np.log(parameters["hazard_share"]) - np.log1p(-parameters["hazard_share"])
        p = np.hstack([log_weights, breaks, parameters["hazard_parameters"][:, stratum], logit])
        return MixedCurve(SplineCurve(self.order), FAMILIES[self.family]), p

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        curve, ps = self._curve(parameters, stratum)
        log_hazard, cumulative, _ = curve.at(ps, Times.repeated(times / self.unit, len(ps)))
        return log_hazard.reshape(len(ps), -1) - np.log(self.unit), cumulative.reshape(len(ps), -1)

    @property
    def parametric(self) -> bool:
        return not self.order

    def knots(self, parameters: Parameters) -> Array:
        return parameters["hazard_breaks"] * self.unit
