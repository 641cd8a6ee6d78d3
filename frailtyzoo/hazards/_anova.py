"""The hazard of Du and Ma (2010): its log is any smooth function of time and covariates, as main effects and
interactions."""

import dataclasses

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import check_count
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.hazards._anova_fitted import AnovaHazard
from frailtyzoo.hazards._part import HazardPart, Sampling, Spans
from frailtyzoo.hazards.sums._anova_quadrature import panel_edges
from frailtyzoo.hazards.sums._anova_sums import SurfaceSums
from frailtyzoo.terms._anova_design import basis_for, coefficient_map, free_names, with_hierarchy
from frailtyzoo.terms._penalties import (
    LOG_HAZARD_REACH,
    Block,
    Coordinates,
    WeakPrior,
    block_slices,
    penalised_variables,
    ridge_for,
)
from frailtyzoo.terms.bases._anova import STRATA, TIME

# The most that keeps a term's band within a quarter of the paper's width. `terms._terms` says why it is needed.
_UNDERSMOOTHING = 2.5


class Anova(HazardPart):
    sampling = Sampling(draws=1500, tune=800, target_accept=0.97, low_rank=True)
    draws_smoothing = False
    profiled = 0

    def __init__(self, knots: int | None = None) -> None:
        if knots is not None:
            check_count("knots", knots, 3)
        self._knots = knots

    def __str__(self) -> str:
        coordinates = self.coordinates
        return f"ANOVA with {coordinates.size} basis functions, {len(coordinates.blocks)} smoothing parameters"

    def prepare(self, formula: Formula) -> Formula:
        return with_hierarchy(formula)

    def learn(self, data: SurvivalData) -> None:
        basis, knots = basis_for(data, self._knots)
        time = basis.marginals[TIME]
        edges = time.low + panel_edges(knots - time.low, time.high - time.low, data.stop.max() - time.low)
        self._record = AnovaHazard(basis, edges, float(np.log(data.crude_rate) - data.offset_centre), data.design.terms)
        self._to_coefficients = coefficient_map(basis, data)
        self._free = free_names(basis, data)
        self._rate = data.crude_rate
        self._typical = data.design.typical_rows(1)
        self._shown_times = np.unique(data.event_quantiles([0.1, 0.5, 0.9], "nearest"))
        spelling = {frozenset(term): ":".join(term) for term in data.design.terms}
        terms = [spelling.get(basis.term_of(own.start), f"{TIME}:{STRATA}") for own in block_slices(basis.blocks)]
        blocks = []
        for k, (term, size) in enumerate(zip(terms, basis.blocks, strict=True)):
            # A term with several penalised subspaces numbers them.
            name = term if terms.count(term) == 1 else f"{term}, {terms[: k + 1].count(term)}"
            typical, undersmoothing = (2.0, 1.0) if name == TIME else (1.0, _UNDERSMOOTHING)
            blocks.append(Block(name, term, size, typical, undersmoothing=undersmoothing))
        ridge = np.full(basis.size, ridge_for(data.design.least_remainder))
        # A standardised column spans about two units. The last column is the level.
        reach = np.where(np.arange(basis.size) < sum(basis.blocks), np.inf, LOG_HAZARD_REACH / 2)
        reach[-1] = LOG_HAZARD_REACH
        if_flat = WeakPrior(reach, np.zeros(basis.size, dtype=bool))
        self.coordinates = Coordinates(np.zeros(basis.size), ridge, tuple(blocks), if_flat)
        self.level = np.eye(1, basis.size, basis.size - 1)[0]

    def begins(self, data: SurvivalData) -> Array:
        return np.full(len(data.design.strata), self._record.edges[0])

    def offset(self, data: SurvivalData) -> Array:
        return data.rows.offset + self._record.level

    def predictor(self, data: SurvivalData, spans: Spans) -> SurfaceSums:
        predictor = self._record.predictor(data, spans)
        predictor.coordinates = self.coordinates
        return predictor

    def declare(self, table: Priors) -> None:
        meaning = f"log of the hazard over the crude rate, {self._rate:.3g}"
        table.declare("hazard_level", priors.Normal(0, 2.5), "real", meaning)
        table.declare_coefficients(*self._free)
        for block in self.coordinates.blocks:
            default = priors.OnSD(priors.Exponential(1 / block.typical))
            table.declare(
                f"smoothing_var[{block.name}]", default, "variance", "the mean square of the term's penalised part"
            )

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        # An interval's middle stands for its event here, which only chooses coordinates.
        spans = Spans.of(dataclasses.replace(data, lower=data.midpoints, stop=data.midpoints))
        sums = self.predictor(data, spans)
        flat = sums.at(self.coordinates.start, self.offset(data))
        weights = spans.event_weights
        expected = flat.information(spans.weight * weights.sum() / (spans.weight @ flat.cumulative))
        observed = (sums.at_events.T * weights) @ sums.at_events
        deviations = [table.deviation(f"smoothing_var[{block.name}]") for block in self.coordinates.blocks]
        # The smoothing variances mix best in coordinates more centred than the information alone suggests.
        information = 4 * (0.1 * expected + 0.9 * observed)
        wiggles, rotation = penalised_variables(information, self.coordinates.sizes, deviations)
        # The level is the log hazard's mean over the events, which the data fix apart from the other terms.
        rotation[-1, :-1] = -(sums.event_sums / weights.sum() @ rotation)[:-1]
        variables = pt.concatenate([*wiggles, table.coefficients(*self._free), table.variable("hazard_level", (1,))])
        return {
            "coefficients": pt.dot(rotation, variables),
            "smoothing": pt.stack(deviations) ** 2,
            "coef": pt.dot(self._to_coefficients.T @ rotation, variables),
        }

    def parameters(self, coefficients: Array) -> Parameters:
        return {"smooth": coefficients, "coef": coefficients @ self._to_coefficients}

    def record(self) -> AnovaHazard:
        return self._record

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if "smoothing" not in parameters:
            return []
        curve = self._record.curves(parameters, self._typical, self._shown_times[None])[0][:, 0]
        names = [block.name for block in self.coordinates.blocks]
        return [
            quantity("smoothing_var", parameters["smoothing"], "smooth", names),
            quantity("log_hazard", curve, "time", [f"{time:.8g}" for time in self._shown_times], hidden=True),
        ]
