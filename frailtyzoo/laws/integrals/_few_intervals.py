"""A sampler's short way through clusters with up to three intervals, such as a pair of eyes.

Multiplied out, Π_j (1 - exp(-B_j U)) is Σ_S (-1)^|S| exp(-U Σ_{j in S} B_j) over the subsets S of the intervals. The
likelihood is then a sum of at most eight of those that exact times have, which cost far less than a quadrature.
Clusters with more intervals, and those whose terms cancel too nearly, take the quadrature.
"""

import itertools

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Intervals
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.laws.integrals._interpolation import Interpolant

_MOST_INTERVALS = 3
# Of a sum over its first term. Below it, the error of the terms would show.
_LEAST_SUM = 1e-5
# Proposals for a cluster's frailty, in rounds.
_PROPOSALS = (1, 6, 40)


def _some(clusters: Clusters, chosen: Array) -> tuple[Clusters, Array]:
    """The clusters of a mask, and the mask of their intervals."""
    assert clusters.intervals is not None
    hazards, weights, ends = clusters.intervals
    sizes = np.diff(ends)
    own = np.repeat(chosen, sizes)
    intervals = Intervals(hazards[own], weights[own], np.append(0, np.cumsum(sizes[chosen])))
    return Clusters(clusters.events.compress(chosen, 1), clusters.sums.compress(chosen, 1), None, intervals), own


class FewIntervals:
    """Stands for a law's `integrate`, on clusters with the events and intervals of these, whatever their hazards."""

    def __init__(self, law: SharedLaw, clusters: Clusters) -> None:
        assert clusters.intervals is not None
        _, weights, ends = clusters.intervals
        self._law = law
        owners: list[int] = []
        subsets: list[tuple[int, ...]] = []
        for cluster, (first, last) in enumerate(itertools.pairwise(ends)):
            own = weights[first:last]
            if own.sum() <= _MOST_INTERVALS and (own == np.round(own)).all():
                factors = np.repeat(np.arange(first, last), own.astype(int))
                for size in range(len(factors) + 1):
                    subsets += itertools.combinations(factors, size)
                owners += [cluster] * 2 ** len(factors)
        # By term: its cluster, its sign, and the term of that cluster's empty subset.
        self._owner = np.array(owners, dtype=np.int64)
        sizes = np.array(list(map(len, subsets)), dtype=np.int64)
        self._sign = (-1.0) ** sizes
        self._first = np.searchsorted(self._owner, self._owner)
        # Pairs of a term and one of its intervals.
        self._term = np.repeat(np.arange(len(subsets)), sizes)
        self._interval = np.array(list(itertools.chain(*subsets)), dtype=np.int64)
        self._events = clusters.events[:, self._owner]
        self.pays = bool(len(np.unique(self._owner)) > 0.8 * len(clusters))
        self._plain = law.integrate
        if self.pays and law.is_costly and (interpolant := Interpolant(law, self._events[0])).pays:
            self._plain = interpolant.integrate

    def integrate(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        assert clusters.intervals is not None
        hazards = clusters.intervals.hazards
        count = len(clusters)
        owner = self._owner
        sums = clusters.sums[0][owner] + np.bincount(self._term, hazards[self._interval], len(owner))
        terms = Clusters(self._events, sums[None])
        plain = self._plain(p, terms, None)
        largest = plain.value[self._first]
        ratios = self._sign * np.exp(plain.value - largest)
        totals = np.bincount(owner, ratios, count)
        summed = totals > _LEAST_SUM
        # Each term's share of its cluster's likelihood weighs its derivatives.
        shares = np.where(summed[owner], ratios / totals[owner], 0.0)
        by_sums = shares * plain.by_sums[0]
        found = Integral(
            value=np.log(totals),
            by_sums=np.bincount(owner, by_sums, count)[None],
            by_intervals=np.bincount(self._interval, by_sums[self._term], len(hazards)),
            by_powers=NOTHING,
            by_parameters=0 * p if weights is None else self._plain(p, terms, shares * weights[owner]).by_parameters,
        )
        found.value[owner] += largest
        if not summed.all():
            others, own = _some(clusters, ~summed)
            rest = self._law.integrate(p, others, None if weights is None else weights[~summed])
            found.value[~summed] = rest.value
            found.by_sums[:, ~summed] = rest.by_sums
            found.by_intervals[own] = rest.by_intervals
            found.by_parameters[:] += rest.by_parameters
        return found

    def draw(self, p: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """One log U for each cluster, by rejection.

        1 - exp(-BU) is below BU, which is an exact event's factor, and below 1. Each interval takes the bound that is
        likely to be closer.
        """
        drawn = np.empty(len(clusters))
        pending = np.arange(len(clusters))
        for count in _PROPOSALS:
            assert clusters.intervals is not None
            hazards, weights, ends = clusters.intervals
            sizes = np.diff(ends)
            owner = np.repeat(np.arange(len(clusters)), sizes)
            as_event = hazards * (1 + clusters.events[0] + sizes)[owner] < 1 + clusters.sums[0][owner]
            events = clusters.events + np.bincount(owner, weights * as_event, len(clusters))
            log_u = self._law.draw(p, Clusters(events, clusters.sums), count, rng)
            met = hazards * np.exp(log_u[:, owner])
            losses = -weights * np.log(special.exprel(-met) * np.where(as_event, 1.0, met))
            cells = (np.arange(count)[:, None] * len(clusters) + owner).ravel()
            kept = rng.exponential(size=log_u.shape) >= np.bincount(cells, losses.ravel(), log_u.size).reshape(
                count, -1
            )
            drawn[pending] = log_u[kept.argmax(axis=0), np.arange(len(clusters))]
            again = ~kept.any(axis=0)
            if not again.any():
                return drawn
            pending = pending[again]
            clusters = _some(clusters, again)[0]
        drawn[pending] = self._law.draw(p, clusters, 1, rng)[0]
        return drawn
