"""What every hazard does. With the formula's terms, it gives each row's hazard at a frailty of one.

Likelihoods see it as a `Predictor`: from coefficients to the log hazard at each exact event, and to the hazard H_j
accumulated over each span of time. They give span j a weight w_j, and ask for derivatives of

    Q = Σ_events weight × log hazard - Σ_j w_j H_j.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._penalties import Coordinates


@dataclass(frozen=True)
class Spans:
    """Stretches (start, stop] of the rows' time: what each row survived, in order; then the `intervals` that hold an
    event; then the `entries`, from the hazard's beginning to a subject's entry.

    `exact` is each row's weight if its event's time is known, and else zero.
    """

    row: Array
    start: Array
    stop: Array
    weight: Array
    exact: Array
    intervals: slice
    entries: slice

    @classmethod
    def of(cls, data: SurvivalData, entering: Array | None = None, begins: Array | None = None) -> "Spans":
        """The rows numbered in `entering` get an entry, from the time at which their stratum `begins`."""
        within = np.flatnonzero(data.intervals)
        entering = within[:0] if entering is None else entering
        since = np.zeros(len(entering)) if begins is None else begins[data.rows.stratum[entering]]
        row = np.concatenate([np.arange(len(data)), within, entering])
        return cls(
            row=row,
            start=np.concatenate([data.start, data.lower[within], np.minimum(since, data.start[entering])]),
            stop=np.concatenate([data.lower, data.stop[within], data.start[entering]]),
            weight=data.weight[row],
            exact=data.event * data.weight * ~data.intervals,
            intervals=slice(len(data), len(data) + len(within)),
            entries=slice(len(data) + len(within), len(row)),
        )

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def events(self) -> Array:
        """The rows with an exact event. Their own spans end at it."""
        return np.flatnonzero(self.exact)

    @cached_property
    def event_weights(self) -> Array:
        return self.exact[self.events]

    def by_row(self, values: Array) -> Array:
        return values if len(self.row) == len(self.exact) else np.bincount(self.row, values)


class Hazards(Protocol):
    """A predictor at some coefficients."""

    log_hazard: Array
    cumulative: Array

    def gradient(self, weights: Array) -> Array:
        """Of Q."""

    def information(self, weights: Array) -> Array:
        """Minus the Hessian of Q."""

    def slopes(self, z: Membership) -> Array:
        """(column of Z, coefficient): the derivatives of Z' H, where Z has a row for each span."""

    def event_slopes(self) -> Array:
        """(event, coefficient): the derivatives of the log hazards."""


class Predictor(ABC):
    """`nuisance` counts coefficients that are no degrees of freedom of the model."""

    coordinates: Coordinates
    nuisance = 0
    # What turns the log likelihood into that of its own scaled times, which no unit changes.
    to_own_units = 0.0

    @abstractmethod
    def at(self, coefficients: Array, eta: Array) -> Hazards:
        """`eta` adds to each row's log hazard."""

    def settled(self, coefficients: Array, eta: Array, weights: Array) -> "Predictor | None":
        """One with a higher Q at these coefficients, if it holds more than they say."""
        return None

    @property
    def mean_less_mode(self) -> Array:
        """What its record adds to normal draws of each coefficient, for their skew."""
        return np.zeros(self.coordinates.size)

    def skew_of_widening(self, before: Array, after: Array) -> Array:
        """What keeps the curves' draws centred, once a sandwich has widened these shifts, each (coefficient, draw)."""
        return np.zeros(len(after))

    def level(self, of_hazard: Array | None) -> Array | None:
        """The direction that adds one to every log hazard, given that in the hazard's coordinates."""
        return of_hazard


@dataclass(frozen=True)
class Information:
    """Minus a log likelihood's Hessian in coefficients d and effects b.

    `cross` is (effect, coefficient). The block of the effects is ``gram - nuisance @ nuisance.T``, where
    the second part is what profiling out a baseline hazard costs.
    """

    dense: Array
    cross: Array
    gram: Array | sparse.csr_array
    nuisance: Array

    def times(self, d: Array, b: Array) -> tuple[Array, Array]:
        own = self.gram * b if self.gram.ndim == 1 else self.gram @ b
        return self.dense @ d + b @ self.cross, self.cross @ d + own - self.nuisance @ (b @ self.nuisance)


class Evaluation(Protocol):
    """A log likelihood given the frailties. Its derivative by a row's η is the row's event less its `expected`."""

    value: float
    expected: Array

    @property
    def gradient(self) -> Array: ...

    def information(self, z: Membership) -> Information: ...

    def scores(self, groups: Array, carried: Array) -> Array:
        """(group, coefficient): the gradient's parts, for a sandwich.

        `carried` is what the effects take of each column.
        """


class Conditional(Protocol):
    """`event` is each row's weight if it has an event."""

    event: Array

    def at(self, coefficients: Array, eta: Array) -> Evaluation: ...


class Drawn(NamedTuple):
    """Coefficients and explicit log frailties, each as (draw, entry)."""

    coefficients: Array
    effects: Array


class GroupInfluence(NamedTuple):
    """What a sandwich knows: each row's group, and each group's `influence` on the coefficients.

    The draws have `inflation` times the covariance that these give.
    """

    groups: Array
    influence: Array
    inflation: float


class FittedCurve:
    """What the record of a hazard, or of its baseline, says of its course in time. The defaults are a spline's."""

    @property
    def parametric(self) -> bool:
        """Whether the hazard is defined from time 0, whenever the first subject entered."""
        return False

    @property
    def ties(self) -> str:
        """The rule for tied times under which its residuals are found: "efron", unless it was fitted by Breslow's."""
        return "efron"

    def corners(self) -> Array:
        """Times at which the cumulative hazard is not smooth."""
        return np.zeros(0)

    def jump_times(self) -> Array:
        """Times at which the cumulative hazard jumps; if there are any, it is flat between them."""
        return np.zeros(0)

    def last_exits(self) -> Array | None:
        """The end of each stratum's follow-up, if the hazard holds it."""
        return None

    def completed(self, first_entry: Array, efron: bool = False) -> Self:
        """With a smoothed hazard that begins at each stratum's first entry; `efron` is for older files."""
        return self

    def spared(self, parameters: Parameters, data: SurvivalData, log_factor: Array) -> Array:
        """(draw, row): the part of a row's cumulative hazard, times this factor, that a tied event does not meet."""
        return np.zeros(log_factor.shape)

    def knots(self, parameters: Parameters) -> Array:
        """(draw, stratum, break), padded with the last."""
        raise ValueError("This hazard has no free knots.")

    def as_draw(self, refitted: Self, absent: Array) -> Parameters:
        """What a refit holds in its record, as a draw of this one; NaN for the strata that were `absent` from it."""
        return {}


class FittedHazard(FittedCurve, ABC):
    """The saved record of a hazard, which answers on draws. Curves come back as (draw, row, time)."""

    # Whether it has a `projection_ratio`.
    projects: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """Numbers held for each draw and row, beside those for each time."""
        return 1

    @abstractmethod
    def log_risk(self, parameters: Parameters, rows: Rows) -> Array:
        """(draw, row): the offset and the terms that do not change with time, but for a constant in each stratum."""

    @abstractmethod
    def curves(self, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
        """The log hazard and the cumulative hazard. `times` has one row for each of `rows`, or one for all."""

    @abstractmethod
    def effect_terms(self) -> list[tuple[str, ...]]: ...

    @abstractmethod
    def effect(self, parameters: Parameters, term: tuple[str, ...], values: dict[str, Array]) -> Array: ...

    def projection_ratio(
        self, parameters: Parameters, data: SurvivalData, log_frailty: Array, terms: list[tuple[str, ...]]
    ) -> float:
        raise TypeError("This hazard has no projections.")


class Fitted(NamedTuple):
    """A hazard's record, with its parameters at the centre and on each draw."""

    record: FittedHazard
    point: Parameters
    parameters: Parameters


class Sampling(NamedTuple):
    """Defaults of `sample`."""

    draws: int
    tune: int
    target_accept: float
    low_rank: bool


class HazardPart(ABC):
    """It is made from the user's options, checks the formula, and then learns its bases from the data.

    The sampler's coefficients are those of `predictor`, and an estimator's those of `estimated`.
    """

    # A partial likelihood has the baseline taken out, so it needs exact times and explicit frailties to be sampled.
    partial: ClassVar[bool] = False
    # Whether the baseline absorbs every function of time, and whether it allows for tied times.
    risk_sets: ClassVar[bool] = False
    allows_for_ties: ClassVar[bool] = False
    # Whether a shared lognormal frailty has mean one, rather than a log of mean zero.
    mean_one_frailty: ClassVar[bool] = False
    # Whether an estimate's draws allow for the choice of smoothing, under the Laplace approximation.
    draws_smoothing: ClassVar[bool] = True
    sampling: ClassVar[Sampling]
    has_free_knots = False
    # An estimator's coordinates, how many of the last are not integrated out of its criterion, and the direction in
    # which they add one to every log hazard, if there is one.
    coordinates: Coordinates
    profiled: int
    level: Array | None

    def likelihood_info(self) -> dict[str, str]:
        """What two fits must share for their likelihoods to be on one scale."""
        return {"likelihood": "partial" if self.partial else "full"}

    def prepare(self, formula: Formula) -> Formula:
        """The formula as it is fitted, or an error."""
        return formula

    @abstractmethod
    def learn(self, data: SurvivalData) -> None: ...

    def begins(self, data: SurvivalData) -> Array:
        """For each stratum, the time from which the hazard is defined."""
        first = np.full(len(data.design.strata), data.start.max())
        np.minimum.at(first, data.rows.stratum, data.start)
        return first

    def arranged(self, data: SurvivalData) -> SurvivalData:
        """The rows in the order that suits its likelihood."""
        return data

    @abstractmethod
    def offset(self, data: SurvivalData) -> Array: ...

    def predictor(self, data: SurvivalData, spans: Spans) -> Predictor:
        raise TypeError(f"{self} has a partial likelihood only.")

    def estimated(self, data: SurvivalData, spans: Spans) -> Predictor:
        return self.predictor(data, spans)

    def natural(self, coordinates: Array) -> Array:
        """From an estimator's coefficients to the sampler's, as (draw, coefficient)."""
        return coordinates

    def partial_likelihood(self, data: SurvivalData, effects: int) -> Conditional:
        raise TypeError(f"{self} has a full likelihood only.")

    @abstractmethod
    def declare(self, table: Priors) -> None: ...

    @abstractmethod
    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        """Add its variables to the open PyMC model. The tensors include "coefficients", and "coef" as users see it."""

    @abstractmethod
    def parameters(self, coefficients: Array) -> Parameters:
        """What its record reads, from (draw, coefficient)."""

    def record(self) -> FittedHazard:
        raise TypeError(f"{self} has a record only once it is fitted.")

    def fitted(
        self,
        data: SurvivalData,
        centre: Drawn,
        drawn: Drawn | None,
        rng: np.random.Generator,
        *,
        posterior: bool = True,
        predictor: Predictor | None = None,
        by_group: GroupInfluence | None = None,
    ) -> Fitted:
        """`centre` is an estimate or a mean, as one draw. `predictor` is the one of a marginal likelihood."""
        parameters = {} if drawn is None else self.parameters(drawn.coefficients)
        return Fitted(self.record(), self.parameters(centre.coefficients), parameters)

    @abstractmethod
    def quantities(self, parameters: Parameters) -> list[Quantity]:
        """Its rows of the summary, but the coefficients."""
