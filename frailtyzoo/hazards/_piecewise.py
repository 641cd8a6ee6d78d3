"""The piecewise-constant baselines of Sharef (2008), chapter 3.

For the sampler each rate has a gamma prior with shape α and rate β, and is integrated out. With a piece's d events and
its exposure E, weighted by the rows' risks, that leaves

    log likelihood = Σ_events η - Σ_pieces (α + d) log(β + E).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array, exponentials, logarithms
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._errors import FormulaError, check_between, check_choice
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.hazards._part import Drawn, Fitted, GroupInfluence, HazardPart, Predictor, Sampling
from frailtyzoo.hazards._partial import block_starts
from frailtyzoo.hazards._proportional import ProportionalHazard
from frailtyzoo.hazards._step import StepBaseline
from frailtyzoo.hazards.sums._exposure import Exposure, by_piece, by_piece_and_draw, by_row, exposure_in
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._terms import Terms, check_proportional
from frailtyzoo.terms.bases._breaks import equal_breaks, quantile_breaks, with_events

Breaks = str | Sequence[float] | Mapping[str, Sequence[float]]


def place_breaks(data: SurvivalData, discretization: float, breaks: Breaks) -> list[Array]:
    """The breaks of each stratum."""
    check_between("discretization", discretization, 0, 1, reach=True)
    design = data.design
    names = () if design.process is None else design.variables[design.process].levels
    if isinstance(breaks, str):
        check_choice("breaks", breaks, ("quantile", "equal"))
    for name in breaks if isinstance(breaks, Mapping) else ():
        check_choice("A key of breaks", name, names)
    placed = []
    for stratum in range(len(design.strata)):
        members = np.flatnonzero(data.rows.stratum == stratum)
        times = np.sort(data.stop[members][data.event[members] == 1])
        begin = data.start[members].min() if len(members) else 0.0
        end = data.stop[members].max(initial=0.0) or float(data.stop.max()) or 1.0
        process = data.process[members].max(initial=0)
        asked = breaks.get(names[process], "quantile") if isinstance(breaks, Mapping) else breaks
        if isinstance(asked, str):
            place = quantile_breaks if asked == "quantile" else equal_breaks
            placed.append(place(times, max(round(discretization * len(times)), 1), end, begin))
            continue
        given = np.asarray(asked)
        if given.ndim != 1 or given.dtype.kind not in "iuf" or not (np.diff(given, prepend=-1e-300) > 0).all():
            raise ValueError(f"breaks={asked!r} must be times that increase.")
        placed.append(with_events(given.astype(float), times, end, begin))
    return placed


@dataclass(frozen=True)
class _AtRates:
    value: float
    expected: Array
    gradient: Array


@dataclass(frozen=True)
class IntegratedRates:
    """`shapes` and `rates` are the prior's, by piece."""

    exposure: Exposure
    x: Array
    event: Array
    deaths: Array
    shapes: Array
    rates: Array

    def at(self, coefficients: Array, eta: Array) -> _AtRates:
        eta = eta + self.x @ coefficients
        risk = exponentials(eta)
        shapes = self.shapes + self.deaths
        rates = self.rates + np.maximum(by_piece(risk, *self.exposure), 0.0)
        expected = risk * by_row(shapes / rates, *self.exposure)
        return _AtRates(self.event @ eta - shapes @ logarithms(rates), expected, (self.event - expected) @ self.x)


class PiecewiseRates(HazardPart):
    partial = True
    allows_for_ties = True
    sampling = Sampling(draws=1000, tune=400, target_accept=0.9, low_rank=False)

    def __init__(self, discretization: float, breaks: Breaks) -> None:
        self.discretization = discretization
        self.asked = breaks

    def __str__(self) -> str:
        return f"{sum(len(edges) - 1 for edges in self.breaks):,} constant pieces in all"

    def prepare(self, formula: Formula) -> Formula:
        if formula.has("s"):
            raise FormulaError(
                f"BivariateFrailty cannot fit {formula.text!r}. s() needs AdditiveFrailty, AnovaFrailty or "
                "GapTimeFrailty."
            )
        check_proportional(formula)
        return formula

    def learn(self, data: SurvivalData) -> None:
        self.terms = Terms(data, pooled=True)
        self.breaks = place_breaks(data, self.discretization, self.asked)
        exposure = exposure_in(self.breaks, data.start, data.stop, data.rows.stratum)
        stratum = np.repeat(np.arange(len(self.breaks)), [len(edges) - 1 for edges in self.breaks])
        at_risk = np.bincount(stratum, by_piece(np.exp(self.offset(data)), *exposure))
        deaths = np.bincount(data.rows.stratum, data.event, len(self.breaks))
        self._crude_rates = (deaths.clip(0.5) / at_risk.clip(1e-300))[stratum]

    def offset(self, data: SurvivalData) -> Array:
        return self.terms.offset(data.rows)

    def declare(self, table: Priors) -> None:
        self.terms.declare(table)
        weight = min(2 / np.mean([len(edges) - 1 for edges in self.breaks]), 0.5)
        table.declare(
            "hazard_rates", priors.Gamma(weight, weight), "gamma", "each piece's hazard over its baseline's crude rate"
        )
        self._prior = table["hazard_rates"]

    def partial_likelihood(self, data: SurvivalData, effects: int) -> IntegratedRates:  # type: ignore[override]
        exposure = exposure_in(self.breaks, data.start, data.stop, data.rows.stratum)
        deaths = np.bincount(exposure.last, data.event, len(exposure.widths))
        shapes = np.full(len(deaths), float(self._prior.alpha))
        x = np.asfortranarray(self.terms.matrix(data.rows))
        return IntegratedRates(exposure, x, data.event, deaths, shapes, self._prior.beta / self._crude_rates)

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        standardized = table.coefficients(self.terms.names, self.terms.scale)
        return {"coefficients": standardized, "coef": self.terms.linear(standardized)}

    def parameters(self, coefficients: Array) -> Parameters:
        return self.terms.parameters(coefficients)

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        return []

    def with_rates(
        self, breaks: list[Array], deaths: Array, rates: Array, blocks: int
    ) -> tuple[ProportionalHazard, Array]:
        """The record of these rates, and the pieces at which its blocks start."""
        firsts = np.cumsum([0, *(len(edges) - 1 for edges in breaks)])
        starts = block_starts(deaths, np.isin(np.arange(len(rates)), firsts) * 1, blocks, early=True)
        widths = np.concatenate([np.diff(edges) for edges in breaks])
        baseline = StepBaseline.of([edges[1:] for edges in breaks], rates * widths, starts, breaks, jumps=False)
        return ProportionalHazard(baseline, self.terms.centre, self.terms.offset_centre), starts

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
        """Given a draw, each rate is gamma with shape α + d and rate β + E."""
        assert drawn is not None
        pieces = self.partial_likelihood(data, 0)
        totals = np.zeros((len(pieces.shapes), len(drawn.effects)))
        if posterior:
            z = Membership.of(data.design.groupings, data.rows)
            totals = by_piece_and_draw(self.offset(data), pieces.x, z, drawn, pieces.exposure)
        rates = rng.gamma((pieces.shapes + pieces.deaths * posterior)[:, None], size=totals.shape)
        rates /= pieces.rates[:, None] + totals.clip(0)
        mean = rates.mean(axis=1).clip(1e-9 * pieces.shapes / pieces.rates)
        record, starts = self.with_rates(self.breaks, pieces.deaths, mean, 64)
        widths = pieces.exposure.widths
        factors = np.add.reduceat(rates * widths[:, None], starts).T / np.add.reduceat(mean * widths, starts)
        return Fitted(record, {}, self.parameters(drawn.coefficients) | {"baseline_factors": factors})
