"""A hazard and frailties, joined into a likelihood for any rows."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._part import Conditional, HazardPart, Spans
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.laws._powers import Powers
from frailtyzoo.likelihoods._causes import CausesInIntervals, in_pieces
from frailtyzoo.likelihoods._conditional import FullLikelihood
from frailtyzoo.likelihoods._marginal import MarginalLikelihood

_Frailty = TypeVar("_Frailty", bound=Frailty, covariant=True)
# The summary ends with rows of these kinds, the hazard's before the frailty's.
_LAST_ROWS = ("_spline_weight", "_knots", "log_hazard")


@dataclass(frozen=True)
class Parts(Generic[_Frailty]):
    """`survived` lists the transitions that a subject must have escaped in order to be seen: under left truncation,
    ``(0,)`` for a model of one event. It is empty if the frailty's law is that of the clusters as they enter."""

    hazard: HazardPart
    frailty: _Frailty
    names: tuple[str, ...]
    grouping: str = ""
    powers: Powers | None = None
    survived: tuple[int, ...] = ()

    @property
    def integrated(self) -> bool:
        """Whether the sampler sees the frailties integrated out."""
        return self.frailty.shared and not self.hazard.partial

    def _late(self, data: SurvivalData) -> Array:
        """The first rows of those who enter after the hazard has begun."""
        if not data.start.any():
            return np.zeros(0, dtype=np.int64)
        first = individuals_of(data).first
        first = first[np.isin(data.transition[first], data.design.graph.exits(0))]
        return first[data.start[first] > self.hazard.begins(data)[data.rows.stratum[first]]]

    def enters_late(self, data: SurvivalData) -> bool:
        return bool(len(self._late(data)))

    def conditional(self, data: SurvivalData, effects: int, estimated: bool = False) -> Conditional:
        if self.hazard.partial:
            return self.hazard.partial_likelihood(data, effects)
        spans = Spans.of(data)
        return FullLikelihood((self.hazard.estimated if estimated else self.hazard.predictor)(data, spans), spans)

    def marginal(self, data: SurvivalData, estimated: bool = False) -> MarginalLikelihood:
        hazard = self.hazard
        transition = data.process
        spans = Spans.of(data)
        if self.survived:
            late = self._late(data)
            spans = Spans.of(data, late[np.isin(transition[late], self.survived)], hazard.begins(data))
        predictor_of = hazard.estimated if estimated else hazard.predictor
        if data.causes_in_intervals:
            spans = in_pieces(data, spans)
            return CausesInIntervals(predictor_of(data, spans), spans, hazard.offset(data), self.frailty.law, data)
        predictor = predictor_of(data, spans)
        by_transition = None if self.powers is None else transition
        return MarginalLikelihood(predictor, spans, hazard.offset(data), self.frailty.law, data.units, by_transition)

    def frailty_quantities(self, parameters: Parameters) -> list[Quantity]:
        powers = [] if self.powers is None else self.powers.quantities(parameters, self.grouping)
        return self.frailty.quantities(parameters) + powers

    def quantities(self, parameters: Parameters) -> tuple[Quantity, ...]:
        """The rows of the summary."""
        coefficients = [quantity("coef", parameters["coef"], "term", self.names)] if self.names else []
        frailty = self.frailty_quantities(parameters)
        hazard = self.hazard.quantities(parameters)
        first = [item for item in frailty + hazard if not item.variable.endswith(_LAST_ROWS)]
        last = [item for kind in _LAST_ROWS for item in hazard + frailty if item.variable.endswith(kind)]
        return (*coefficients, *first, *last)
