"""What the parametric baselines share.

A family's parameters are a level and any number of named shapes. Each shape's link takes it to the whole line, and the
family's `mapping` turns the level and the linked shapes into `p`, which its formula reads and a fit saves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._errors import DataError
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import rows
from frailtyzoo.hazards._baseline import Baseline, Curve, FittedBaseline, Scope, Times, Values, require_coordinates
from frailtyzoo.hazards.sums._spline_curve import MixedCurve, SplineCurve
from frailtyzoo.terms._penalties import LOG_HAZARD_REACH, Coordinates, WeakPrior

# The deviation of a linked shape's weak prior, as under the sampler's default prior of a log shape.
_SHAPE_REACH = 1.0


class Link(NamedTuple):
    """From the range (low, high) to the whole line, for NumPy and PyTensor alike. Priors must be of its `kind`."""

    low: float
    high: float
    kind: str = "real"

    def __call__(self, value: Any) -> Any:
        if np.isfinite(self.low):
            return np.log(value - self.low) - (np.log(self.high - value) if np.isfinite(self.high) else 0.0)
        return np.log(self.high - value) if np.isfinite(self.high) else value

    def inverse(self, x: Any, expit: Callable[[Any], Any] = special.expit) -> Any:
        if np.isfinite(self.low):
            return self.low + ((self.high - self.low) * expit(x) if np.isfinite(self.high) else np.exp(x))
        return self.high - np.exp(x) if np.isfinite(self.high) else x


IDENTITY = Link(-np.inf, np.inf)
LOG = Link(0.0, np.inf, "positive")
LOGIT = Link(0.0, 1.0, "share")


class Shape(NamedTuple):
    """A parameter beside the level. ``priors=`` knows it by `name`, and an estimate starts where its link is zero."""

    name: str
    prior: priors.Prior
    link: Link
    meaning: str = "the parametric hazard's shape"


class Formula(NamedTuple):
    """The log hazard and the cumulative hazard, and their derivatives by each entry of `p`."""

    log_hazard: Array
    cumulative: Array
    log_hazard_gradient: tuple[Array | float, ...]
    cumulative_gradient: tuple[Array | float, ...]


class ParametricCurve(ABC):
    @abstractmethod
    def formula(self, p: Array, t: Array) -> Formula:
        """`p` is (parameter, time), or (parameter, 1) for all times."""

    def at(self, p: Array, times: Times) -> Values:
        with np.errstate(all="ignore"):
            formula = self.formula(p.T if len(p) == 1 else p[times.stratum].T, times.values)
        # Whatever the formula makes of time 0, nothing has accumulated there.
        at_zero = times.bounds[:-1][times.values.take(times.bounds[:-1], mode="clip") == 0]
        at_zero = at_zero[at_zero < len(times.values)]
        formula.cumulative[at_zero] = 0.0

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            gradient = np.empty(p.shape)
            for k in range(p.shape[1]):
                by_time = by_cumulative * formula.cumulative_gradient[k]
                by_time[at_zero] = 0.0
                by_time += by_log * np.where(by_log != 0, formula.log_hazard_gradient[k], 0.0)
                gradient[:, k] = np.bincount(times.stratum, by_time, len(p))
            return gradient

        return Values(formula.log_hazard, formula.cumulative, pull_back)


class Family(ParametricCurve):
    name: ClassVar[str]
    shapes: ClassVar[tuple[Shape, ...]] = ()
    # Whether the level multiplies the hazard. If no constant factor stays in the family, it stretches time instead.
    closed: ClassVar[bool] = True
    finite_at_zero: ClassVar[bool] = False

    def mapping(self, event_times: Array) -> Array:
        """The matrix from the level and the linked shapes to `p`."""
        return np.eye(1 + len(self.shapes))

    @abstractmethod
    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        """The usual parameters of the hazard exp(log_scale) h(t / unit) / unit. `p` is (parameter, draw, stratum)."""


FAMILIES: dict[str, Family] = {}
_Family = TypeVar("_Family", bound=type[Family])


def named_family(family: _Family) -> _Family:
    """Offer a family under its name, to ``hazard=`` and to saved fits."""
    FAMILIES[family.name] = family()
    return family


class ParametricBaseline(Baseline):
    def __init__(self, scope: Scope, family: Family) -> None:
        data = scope.data
        if not family.finite_at_zero and data.event_times[0] == 0:
            raise DataError(
                f"There is an event at time 0 in {rows(data.frame.index, (data.stop == 0) & (data.event == 1))}, "
                f"where a {family.name} hazard is zero or infinite. Add half a unit of time there, or use a spline "
                "hazard."
            )
        # A family that is not closed takes no factor, so its unit must make the crude rate one.
        super().__init__(scope, None if family.closed else 1 / data.crude_rate)
        self.curve = self.family = family
        self.stratum_mapping = family.mapping(data.landmarks / self.unit)
        self.width = len(self.stratum_mapping)
        require_coordinates(self.strata * self.width, self.strata)
        self.mapping = np.kron(np.eye(self.strata), self.stratum_mapping)
        is_level = np.tile(np.arange(1 + len(family.shapes)) == 0, self.strata)
        if_flat = WeakPrior(np.where(is_level, LOG_HAZARD_REACH, _SHAPE_REACH), is_level)
        self.coordinates = Coordinates.free(np.zeros(len(is_level)), if_flat)
        self.level = is_level * 1.0 if family.closed else None

    def __str__(self) -> str:
        return self.family.name

    def declare(self, table: Priors) -> None:
        super().declare(table)
        for shape in self.family.shapes:
            self._declare(table, shape.name, shape.prior, shape.link.kind, shape.meaning)

    def build(self, table: Priors) -> TensorVariable:
        return self.at_level(table, self._variable(table, "hazard_level"))

    def at_level(self, table: Priors, level: TensorVariable) -> TensorVariable:
        p = level[:, None] * self.stratum_mapping[:, 0]
        for k, shape in enumerate(self.family.shapes, start=1):
            p += shape.link(self._variable(table, shape.name))[:, None] * self.stratum_mapping[:, k]
        return p

    def record(self) -> FittedBaseline:
        return SmoothBaseline(self.unit, 0, self.family.name)

    def parameters(self, ps: Array) -> Parameters:
        return {"hazard_parameters": ps}

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        p = np.moveaxis(parameters["hazard_parameters"], 2, 0)
        with np.errstate(over="ignore"):
            return [self._row(*row) for row in self.family.rows(p, self.unit, self.log_scale).items()]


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
        parametric = parameters["hazard_parameters"][:, stratum]
        mixture = MixedCurve(SplineCurve(self.order), FAMILIES[self.family], parametric.shape[1])
        return mixture, np.hstack([log_weights, breaks, parametric, logit])

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        curve, ps = self._curve(parameters, stratum)
        log_hazard, cumulative, _ = curve.at(ps, Times.repeated(times / self.unit, len(ps)))
        return log_hazard.reshape(len(ps), -1) - np.log(self.unit), cumulative.reshape(len(ps), -1)

    @property
    def parametric(self) -> bool:
        return not self.order

    def knots(self, parameters: Parameters) -> Array:
        return parameters["hazard_breaks"] * self.unit
