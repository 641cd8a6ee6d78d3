"""The partial likelihood given the frailties, for Newton's method and for the sampler."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._part import Information
from frailtyzoo.hazards.sums._exposure import Exposure, as_matrix, by_effect_and_piece
from frailtyzoo.hazards.sums._risk_sets import JUMP, SPARED, RiskSets, denominators, information_times, risk_set_sums
from frailtyzoo.terms._membership import Membership

# The baseline's share in the frailties' information is found on blocks of event times; the rest is exact. What
# blocks lose does not grow with the number of frailties, so the more there are, the fewer blocks they need.
_BLOCKS_TIMES_EFFECTS = 100_000
_FEWEST_BLOCKS = 24
_MOST_BLOCKS = 128
_MOST_NUISANCE = 400


def block_starts(deaths: Array, opens: Array, blocks: int, early: bool = False) -> Array:
    """Where each block of event times begins: about `blocks` in all, with equal events, within strata.

    With `early`, blocks also end after 1, 2, 4, ... events, so that the start of a curve has its own error.
    """
    before = np.cumsum(deaths) - deaths
    before = before - before[opens == 1][np.cumsum(opens) - 1]
    size = max(deaths.sum() / blocks, 1.0)
    label = before // size + (np.floor(np.log2(np.minimum(before, size) + 0.5)) if early else 0)
    return np.flatnonzero((opens == 1) | (np.diff(label, prepend=-1) != 0))


class Blocks(NamedTuple):
    """Where blocks of event times start, the block of each time, and those in which each row enters and leaves."""

    starts: Array
    of_time: Array
    first: Array
    last: Array

    @classmethod
    def of(cls, sets: RiskSets, starts: Array) -> "Blocks":
        block = np.searchsorted(starts, np.arange(len(sets.deaths)), side="right") - 1
        last = block[np.maximum(sets.leaving - 1, 0)]
        return cls(starts, block, np.minimum(block[np.minimum(sets.entry, len(block) - 1)], last), last)


class PartialLikelihood:
    """`weight` multiplies a row's risk. It is the case weight, unless `event` gives that apart."""

    def __init__(self, sets: RiskSets, x: Array, weight: Array, effects: int = 0, event: Array | None = None) -> None:
        self.sets = sets
        self.x = np.ascontiguousarray(x)
        self.weight = weight
        self.event = sets.event * weight if event is None else event
        self._blocks = int(np.clip(_BLOCKS_TIMES_EFFECTS / max(effects, 1), _FEWEST_BLOCKS, _MOST_BLOCKS))

    @cached_property
    def blocks(self) -> Blocks:
        """Of equal cumulative hazard, within which the risk set changes least.

        Very many strata are held sparsely: each time alone if the risk sets are small, else each stratum whole.
        """
        sets = self.sets
        count = len(sets.deaths)
        changes = np.bincount(sets.entry, self.weight, count + 1) - np.bincount(sets.leaving, self.weight, count + 1)
        at_risk = np.cumsum(changes)[:-1]
        starts = np.arange(count)
        if sets.opens.sum() > _MOST_NUISANCE / 2:
            starts = starts if at_risk.sum() < 30 * self.weight.sum() else np.flatnonzero(sets.opens)
        elif count > self._blocks:
            jumps = sets.weighted_deaths / at_risk
            starts = block_starts(jumps / jumps.min(), sets.opens, self._blocks)
        return Blocks.of(sets, starts)

    def at(self, coefficients: Array, eta: Array) -> "PartialEvaluation":
        return PartialEvaluation(self, eta + self.x @ coefficients)


class PartialEvaluation:
    def __init__(self, likelihood: PartialLikelihood, eta: Array) -> None:
        self.likelihood = likelihood
        self.top = eta.max()
        self.log_jumps, self._risk, self.expected, self._table = denominators(eta, likelihood.weight, likelihood.sets)
        self.value = self.log_jumps + float(likelihood.event @ eta)

    @cached_property
    def gradient(self) -> Array:
        return (self.likelihood.event - self.expected) @ self.likelihood.x

    @property
    def jumps(self) -> Array:
        """Breslow's increments; under Efron's rule, his."""
        return self._table[JUMP] * np.exp(-self.top)

    def exposure(self, blocks: Blocks, jumps: Array) -> Exposure:
        """Each row's share of each block, in units of the sum of these jumps."""
        sets = self.likelihood.sets
        cumulative = np.append(0.0, np.cumsum(jumps))
        before = cumulative[blocks.starts]
        skipped = cumulative[sets.entry] - before[blocks.first]
        # The part of each jump that those who die at its time do not meet.
        spared = jumps * (self._table[SPARED] / self._table[JUMP])
        reached = cumulative[sets.leaving] - before[blocks.last] - sets.event * spared[sets.leaving - 1]
        return Exposure(np.diff(before, append=cumulative[-1]), blocks.first, blocks.last, skipped, reached)

    def over_time(self, g: Array) -> "PartialEvaluation":
        """A copy whose `expected` and `information_times` weigh each event time by its entry of g."""
        sets = self.likelihood.sets
        other = copy.copy(self)
        other._table = self._table * g
        cumulative = np.append(0.0, np.cumsum(other._table[JUMP]))
        spared = sets.event * other._table[SPARED, sets.leaving - 1]
        other.expected = self._risk * (cumulative[sets.leaving] - cumulative[sets.entry] - spared)
        return other

    def information_times(self, x: Array) -> Array:
        return information_times(x, self._risk, self.expected, self._table, self.likelihood.sets)

    def information(self, z: Membership) -> Information:
        likelihood = self.likelihood
        product = self.information_times(likelihood.x)
        dense = likelihood.x.T @ product
        gram = z.gram(self.expected)
        nuisance = np.zeros((z.size, 0))
        if not z.size:
            return Information(dense, np.zeros((0, len(dense))), gram, nuisance)
        roots = np.sqrt(np.add.reduceat(likelihood.sets.weighted_deaths, likelihood.blocks.starts))
        exposure = self.exposure(likelihood.blocks, self._table[JUMP])
        if len(roots) <= _MOST_NUISANCE:
            nuisance = by_effect_and_piece(self._risk, z.index, z.value, z.size, exposure) / roots
        else:
            shares = sparse.diags_array(1 / roots) @ (as_matrix(exposure) * self._risk) @ z.matrix
            gram = sparse.csr_array((sparse.diags_array(gram) if gram.ndim == 1 else gram) - shares.T @ shares)
        return Information(dense, z.transposed @ product, gram, nuisance)

    def risk_set_means(self, x: Array) -> Array:
        """(time, column): the mean of x over those at risk, averaged over Efron's denominators."""
        sets = self.likelihood.sets
        at_risk, dying = risk_set_sums(x, self._risk, sets)
        totals = self._table[JUMP, :, None] * at_risk - self._table[SPARED, :, None] * dying
        return totals / sets.weighted_deaths[:, None]

    def score_residuals(self, x: Array) -> Array:
        """(row, column): ∫ (x - the risk set's mean) dM, times the row's weight."""
        likelihood = self.likelihood
        at_event = x - self.risk_set_means(x)[likelihood.sets.leaving - 1]
        return likelihood.event[:, None] * at_event - self.information_times(x)

    def residuals_by_block(self, blocks: Blocks, groups: Array) -> Array:
        """(group, block): the weighted events less those expected."""
        z = Membership.each(groups)
        exposure = self.exposure(blocks, self._table[JUMP])
        residuals = -by_effect_and_piece(self._risk, z.index, z.value, z.size, exposure)
        np.add.at(residuals, (groups, blocks.last), self.likelihood.event)
        return residuals

    def scores(self, groups: Array, carried: Array) -> Array:
        """A group's own effects are at their mode, but through the risk sets it moves the others'."""
        likelihood = self.likelihood
        by_row = self.score_residuals(likelihood.x - carried) + (likelihood.event - self.expected)[:, None] * carried
        return Membership.each(groups).transposed @ by_row
