"""The partial likelihood for Newton's method, and Breslow's baseline."""

from functools import cached_property

import numpy as np
from scipy import sparse

from frailtyzoo._jit import Array
from frailtyzoo.estimators._factor import Information
from frailtyzoo.likelihoods._exposure import Exposure, as_matrix, by_effect_and_piece
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.likelihoods._partial import JUMP, SPARED, RiskSets, information_times, partial_likelihood

# The baseline's share in the frailties' information is found on blocks of event times; the rest is exact. What
# blocks lose does not grow with the number of frailties, so the more there are, the fewer blocks they need.
_BLOCKS_TIMES_EFFECTS, _FEWEST_BLOCKS, _MOST_BLOCKS = 100_000, 24, 128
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


class CoxLikelihood:
    def __init__(self, sets: RiskSets, x: Array, effects: int) -> None:
        self.sets, self.x, self.event = sets, np.ascontiguousarray(x), sets.event
        self._blocks = int(np.clip(_BLOCKS_TIMES_EFFECTS / max(effects, 1), _FEWEST_BLOCKS, _MOST_BLOCKS))

    @cached_property
    def starts(self) -> Array:
        """Blocks of equal cumulative hazard, within which the risk set changes least.

        Very many strata are held sparsely: each time alone if the risk sets are small, else each stratum whole.
        """
        sets, count = self.sets, len(self.sets.deaths)
        at_risk = np.cumsum(
            np.bincount(sets.entry, minlength=count + 1) - np.bincount(sets.leaving, minlength=count + 1)
        )
        if sets.opens.sum() > _MOST_NUISANCE / 2:
            return np.arange(count) if at_risk.sum() < 30 * len(sets.entry) else np.flatnonzero(sets.opens)
        jumps = sets.deaths / at_risk[:-1]
        return (
            np.arange(count) if count <= self._blocks else block_starts(jumps / jumps.min(), sets.opens, self._blocks)
        )

    @cached_property
    def places(self) -> tuple[Array, Array, Array]:
        return self.locate(self.starts)

    def locate(self, starts: Array) -> tuple[Array, Array, Array]:
        """The block of each event time, and those in which each row enters and leaves."""
        block = np.searchsorted(starts, np.arange(len(self.sets.deaths)), side="right") - 1
        last = block[np.maximum(self.sets.leaving - 1, 0)]
        return block, np.minimum(block[np.minimum(self.sets.entry, len(block) - 1)], last), last

    def at(self, coefficients: Array, eta: Array) -> "CoxEvaluation":
        return CoxEvaluation(self, eta + self.x @ coefficients)


class CoxEvaluation:
    def __init__(self, likelihood: CoxLikelihood, eta: Array) -> None:
        self._likelihood, self._top = likelihood, eta.max()
        self.value, self._risk, self.expected, self._table = partial_likelihood(eta, *likelihood.sets)

    @cached_property
    def gradient(self) -> Array:
        return (self._likelihood.event - self.expected) @ self._likelihood.x

    @property
    def jumps(self) -> Array:
        """Breslow's increments; under Efron's rule, his."""
        return self._table[JUMP] * np.exp(-self._top)

    def exposure(self, starts: Array, places: tuple[Array, Array, Array], scale: float = 1.0) -> Exposure:
        """Each row's share of each block, in units of cumulative hazard."""
        sets, (_, first, last) = self._likelihood.sets, places
        cumulative = np.append(0.0, np.cumsum(self._table[JUMP])) * scale
        before = cumulative[starts]
        reached = cumulative[sets.leaving] - before[last] - sets.event * scale * self._table[SPARED][sets.leaving - 1]
        return Exposure(
            np.diff(before, append=cumulative[-1]), first, last, cumulative[sets.entry] - before[first], reached
        )

    def information(self, z: Membership) -> Information:
        own, sets = self._likelihood, self._likelihood.sets
        product = information_times(
            own.x, self._risk, self.expected, self._table, sets.entry, sets.leaving, sets.event, sets.opens
        )
        dense, gram, nuisance = own.x.T @ product, z.gram(self.expected), np.zeros((z.size, 0))
        if not z.size:
            return Information(dense, np.zeros((0, len(dense))), gram, nuisance)
        roots = np.sqrt(np.add.reduceat(sets.deaths, own.starts))
        exposure = self.exposure(own.starts, own.places)
        if len(own.starts) <= _MOST_NUISANCE:
            nuisance = by_effect_and_piece(self._risk, z.index, z.value, z.size, *exposure) / roots
        else:
            shares = sparse.diags_array(1 / roots) @ (as_matrix(exposure) * self._risk) @ z.matrix
            gram = sparse.csr_array((sparse.diags_array(gram) if gram.ndim == 1 else gram) - shares.T @ shares)
        return Information(dense, z.transposed @ product, gram, nuisance)
