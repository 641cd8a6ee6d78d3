"""Cox's baseline, which is left unspecified: it jumps at each event time.

Given the frailties, the partial likelihood takes it out. With a shared frailty integrated out, the jumps are
parameters.
"""

import dataclasses

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import FormulaError, check_choice
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.hazards._part import Drawn, Fitted, GroupInfluence, HazardPart, Predictor, Sampling, Spans
from frailtyzoo.hazards._partial import Blocks, PartialEvaluation, PartialLikelihood, block_starts
from frailtyzoo.hazards._proportional import ProportionalHazard
from frailtyzoo.hazards._robust_counts import robust_counts
from frailtyzoo.hazards._step import StepBaseline, smoothing_edges
from frailtyzoo.hazards.sums._exposure import by_effect_and_piece, by_piece, by_piece_and_draw, by_row
from frailtyzoo.hazards.sums._risk_sets import RiskSets, index_risk_sets, risk_sets_of
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._penalties import RIDGE, Coordinates, WeakPrior
from frailtyzoo.terms._terms import Terms, check_proportional

# A draw of the baseline has one factor for each of about so many blocks of event times.
_BLOCKS = 48
# With more, there are so many strata that few of them can share a cluster's error.
_MOST_ROBUST_BLOCKS = 400


class Cox(HazardPart):
    partial = True
    risk_sets = True
    allows_for_ties = True
    sampling = Sampling(draws=1000, tune=600, target_accept=0.95, low_rank=False)

    def __init__(self, ties: str = "efron") -> None:
        check_choice("ties", ties, ("efron", "breslow"))
        self._ties = ties

    def __str__(self) -> str:
        return f"unspecified, {self._ties.capitalize()}'s ties{self._terms}"

    def likelihood_info(self) -> dict[str, str]:
        return super().likelihood_info() | {"ties": self._ties}

    def prepare(self, formula: Formula) -> Formula:
        check_proportional(formula)
        if formula.has_intervals:
            raise FormulaError(
                "Cox's baseline needs exact times. For intervals use the spline hazard: SplineFrailty, or Model with "
                "hazard='penalized'."
            )
        return formula

    def learn(self, data: SurvivalData) -> None:
        self._terms = Terms(data)
        self.coordinates = self._terms.coordinates
        self.profiled = len(self._terms.scale)
        # The baseline is found last, beside the frailties, so it takes up any level by itself.
        self.level = np.zeros(self.coordinates.size)

    def arranged(self, data: SurvivalData) -> SurvivalData:
        return data.take(np.lexsort((data.stop, data.rows.stratum)))

    def offset(self, data: SurvivalData) -> Array:
        return self._terms.offset(data.rows)

    def partial_likelihood(self, data: SurvivalData, effects: int) -> PartialLikelihood:
        return PartialLikelihood(risk_sets_of(data, self._ties)[0], self._terms.matrix(data.rows), data.weight, effects)

    def predictor(self, data: SurvivalData, spans: Spans) -> Predictor:
        event = np.append(spans.exact, np.zeros(len(spans) - len(data)))
        sets = index_risk_sets(spans.start, spans.stop, event, data.rows.stratum[spans.row], self._ties)[0]
        blocks = Blocks.of(sets, block_starts(sets.weighted_deaths, sets.opens, _BLOCKS, early=sets.opens.sum() < 20))
        size = len(blocks.starts) + self.coordinates.size
        require_memory(
            6.0 * size * (size + len(data)),
            "Cox's baseline with this law",
            "Use fewer strata, or frailty='gamma' in AdditiveFrailty.",
        )
        x = self._terms.matrix(data.rows)[spans.row]
        at_risk = np.where(np.arange(len(spans)) < len(data), spans.weight, 0.0)
        likelihood = PartialLikelihood(sets, x, at_risk, event=event)
        first = likelihood.at(self.coordinates.start, self.offset(data)[spans.row])
        return Jumps(first, blocks, spans, self.coordinates)

    def declare(self, table: Priors) -> None:
        self._terms.declare(table)

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        at_zero = self.partial_likelihood(data, 0).at(self.coordinates.start, self.offset(data))
        columns, tensors = self._terms.build(table, at_zero.information(Membership.nobody(len(data))).dense)
        return tensors | {"coefficients": columns, "coef": self._terms.linear(columns)}

    def parameters(self, coefficients: Array) -> Parameters:
        return self._terms.parameters(coefficients[:, : self.coordinates.size])

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        return self._terms.quantities(parameters)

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
        sets, times, owners = risk_sets_of(data, self._ties)
        if isinstance(predictor, Jumps):
            starts = predictor.blocks.starts
            jumps, factors = predictor.baseline(centre, drawn)
        else:
            starts = block_starts(sets.weighted_deaths, sets.opens, _BLOCKS, early=True)
            jumps, factors = self._breslow(data, sets, starts, centre, drawn, rng, by_group)
        ends = np.zeros(len(data.design.strata))
        np.maximum.at(ends, data.rows.stratum, data.stop)
        ends[ends == 0] = ends.max() or 1.0
        firsts = np.searchsorted(owners, np.arange(1, len(ends)))
        by_stratum = np.split(times, firsts)
        edges = list(map(smoothing_edges, by_stratum, np.split(sets.weighted_deaths, firsts), ends))
        baseline = StepBaseline.of(by_stratum, jumps, starts, edges, jumps=True)
        baseline = dataclasses.replace(baseline, efron=self._ties == "efron")
        record = ProportionalHazard(baseline, self._terms.centre, self._terms.offset_centre, self._terms.smooths)
        point = self.parameters(centre.coefficients) | {"baseline_factors": np.ones((1, len(starts)))}
        parameters = {} if drawn is None else self.parameters(drawn.coefficients) | {"baseline_factors": factors}
        return Fitted(record, point, parameters)

    def _breslow(
        self,
        data: SurvivalData,
        sets: RiskSets,
        starts: Array,
        centre: Drawn,
        drawn: Drawn | None,
        rng: np.random.Generator,
        by_group: GroupInfluence | None,
    ) -> tuple[Array, Array]:
        """Breslow's jumps at the centre, and each draw's factors on their blocks.

        Given a draw, a block's increment is a gamma variable over the block's weighted exposure. With a sandwich, those
        variables covary as the groups' martingale residuals do.
        """
        x = self._terms.matrix(data.rows)
        z = Membership.of(data.design.groupings, data.rows)
        offset = self.offset(data)
        eta = z.add(offset, centre.effects[0])
        evaluation = PartialLikelihood(sets, x, data.weight).at(centre.coefficients[0], eta)
        if drawn is None:
            return evaluation.jumps, np.ones((1, len(starts)))
        blocks = Blocks.of(sets, starts)
        exposure = evaluation.exposure(blocks, evaluation.jumps)
        totals = by_piece_and_draw(offset + np.log(data.weight), x, z, drawn, exposure)
        shapes = np.add.reduceat(sets.weighted_deaths, starts)
        if by_group is None or z.size or len(starts) > _MOST_ROBUST_BLOCKS:
            counts = rng.gamma(shapes[:, None], size=totals.shape)
        else:
            residuals = evaluation.residuals_by_block(blocks, by_group.groups)
            counts = robust_counts(shapes, residuals, by_group, drawn.coefficients, rng)
        return evaluation.jumps, (counts / np.maximum(totals, 1e-100)).T


class Jumps(Predictor):
    """The full likelihood of the jumps, on the scale of the partial one.

    The coefficients are the terms', and then the log of each block's summed jumps. Within a block, the jumps keep the
    proportions of Breslow's estimate `latest`, which `settled` renews: a step of the EM algorithm. Newton's method
    thus takes the slow directions of that algorithm, at a cost that is linear in the rows.
    """

    def __init__(self, latest: PartialEvaluation, blocks: Blocks, spans: Spans, terms: Coordinates) -> None:
        self.sets = latest.likelihood.sets
        self.x = latest.likelihood.x
        self.event = latest.likelihood.event
        self.blocks = blocks
        self.spans = spans
        self._terms = terms
        self.nuisance = len(blocks.starts)
        totals = np.add.reduceat(latest.jumps, blocks.starts)
        self._proportions = latest.jumps / totals[blocks.of_time]
        self.exposure = latest.exposure(blocks, self._proportions)
        self.deaths = np.add.reduceat(self.sets.weighted_deaths, blocks.starts)
        # The mean log proportion of an event's jump; plus one, since the partial likelihood has no term -Σ H.
        self.constant = (latest.log_jumps - self.deaths @ np.log(totals)) / self.deaths.sum() + 1
        ridge = np.append(terms.ridge, np.full(self.nuisance, RIDGE))
        if_flat = WeakPrior.joined([terms.weak_prior, WeakPrior.none(self.nuisance)])
        self.coordinates = Coordinates(np.append(terms.start, np.log(totals)), ridge, terms.blocks, if_flat)

    def at(self, coefficients: Array, eta: Array) -> "_JumpHazards":
        beta, log_totals = np.split(coefficients, [self._terms.size])
        return _JumpHazards(self, eta[self.spans.row] + self.x @ beta, log_totals)

    def weighted(self, linear: Array, weights: Array) -> PartialEvaluation:
        return PartialEvaluation(PartialLikelihood(self.sets, self.x, weights, event=self.event), linear)

    def settled(self, coefficients: Array, eta: Array, weights: Array) -> Predictor:
        beta = coefficients[: self._terms.size]
        latest = self.weighted(eta[self.spans.row] + self.x @ beta, weights)
        return Jumps(latest, self.blocks, self.spans, self._terms)

    @property
    def mean_less_mode(self) -> Array:
        """The log of a gamma variable of shape k has its mean about 1 / 2k below its mode."""
        return np.append(np.zeros(self._terms.size), -0.5 / self.deaths.clip(1.0))

    def skew_of_widening(self, before: Array, after: Array) -> Array:
        """Noise of variance v in the logs of the blocks, about their common level, raises their sum by exp(v / 2)."""
        shares = self.deaths / self.deaths.sum()
        old, new = (
            np.var(logs - shares @ logs, axis=1) for logs in (before[-self.nuisance :], after[-self.nuisance :])
        )
        return np.append(np.zeros(self._terms.size), (old - new) / 2)

    def level(self, of_hazard: Array | None) -> Array:
        return np.append(np.zeros(self._terms.size), np.ones(self.nuisance))

    def baseline(self, centre: Drawn, drawn: Drawn | None) -> tuple[Array, Array]:
        """The jumps at the centre, and each draw's factors. Given all else a factor has mean one, as a gamma's has."""
        log_totals = centre.coefficients[:, self._terms.size :]
        shifts = (centre if drawn is None else drawn).coefficients[:, self._terms.size :] - log_totals
        jumps = self._proportions * np.exp(log_totals[0])[self.blocks.of_time]
        return jumps, np.exp((shifts + self.mean_less_mode[self._terms.size :]).clip(-30, 30))


class _JumpHazards:
    def __init__(self, owner: Jumps, linear: Array, log_totals: Array) -> None:
        self._owner = owner
        self._linear = linear
        self._risk = np.exp(linear)
        self._totals = np.exp(log_totals)
        self.cumulative = self._risk * by_row(self._totals, *owner.exposure).clip(0)
        events = owner.spans.events
        self.log_hazard = linear[events] + log_totals[owner.blocks.last[events]] + owner.constant

    def _by_block(self, weights: Array) -> Array:
        return by_piece(weights * self._risk, *self._owner.exposure) * self._totals

    def gradient(self, weights: Array) -> Array:
        owner = self._owner
        return np.append((owner.event - weights * self.cumulative) @ owner.x, owner.deaths - self._by_block(weights))

    def information(self, weights: Array) -> Array:
        """The terms' own block is such that profiling out the blocks leaves the partial likelihood's information."""
        x = self._owner.x
        expected = self._by_block(weights)
        cross = np.array([self._by_block(weights * column) for column in x.T]).reshape(x.shape[1], len(expected))
        partial = x.T @ self._owner.weighted(self._linear, weights).information_times(x)
        return np.block([[partial + (cross / expected) @ cross.T, cross], [cross.T, np.diag(expected)]])

    def slopes(self, z: Membership) -> Array:
        by_block = by_effect_and_piece(self._risk, z.index, z.value, z.size, self._owner.exposure) * self._totals
        return np.hstack([z.transposed @ (self._owner.x * self.cumulative[:, None]), by_block])

    def event_slopes(self) -> Array:
        events = self._owner.spans.events
        return np.hstack([self._owner.x[events], np.eye(len(self._totals))[self._owner.blocks.last[events]]])
