"""A sampler's short way through clusters with up to three intervals, such as a pair of eyes.

Multiplied out, Π_j (1 - exp(-B_j U)) is Σ_S (-1)^|S| exp(-U Σ_{j in S} B_j) over the subsets S of the intervals. The
likelihood is then a sum of at most eight of those that exact times have, which cost far less than a quadrature.
Clusters with more intervals, and those whose terms cancel too nearly, take the quadrature.
"""

import itertools
from collections.abc import Callable

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Integrate, Intervals

_MOST_INTERVALS = 3
# Of a sum over its first term. Below it, the error of the terms would show.
_LEAST_SUM = 1e-5


def _some(clusters: Clusters, chosen: Array) -> tuple[Clusters, Array]:
    """The clusters of a mask, and the mask of their intervals."""
    assert clusters.intervals is not None
    hazards, weights, ends = clusters.intervals
    sizes = np.diff(ends)
    kept = np.repeat(chosen, sizes)
    intervals = Intervals(hazards[kept], weights[kept], np.append(0, np.cumsum(sizes[chosen])))
    return Clusters(clusters.events.compress(chosen, 1), clusters.sums.compress(chosen, 1), None, intervals), kept


class FewIntervals:
    """Stands for a law's `general` integral, on clusters with the events and intervals of these.

    `for_events` gives its quickest integral for plain clusters with some events.
    """

    def __init__(self, general: Integrate, for_events: Callable[[Array], Integrate], clusters: Clusters) -> None:
        assert clusters.intervals is not None
        _, weights, ends = clusters.intervals
        self._general = general
        owners: list[int] = []
        subsets: list[tuple[int, ...]] = []
        for cluster, (first, last) in enumerate(itertools.pairwise(ends)):
            counts = weights[first:last]
            if counts.sum() <= _MOST_INTERVALS and (counts == np.round(counts)).all():
                factors = np.repeat(np.arange(first, last), counts.astype(int))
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
        self._plain = for_events(self._events[0])

    def __call__(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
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
        integral = Integral(
            value=np.log(totals),
            by_sums=np.bincount(owner, by_sums, count)[None],
            by_intervals=np.bincount(self._interval, by_sums[self._term], len(hazards)),
            by_powers=NOTHING,
            by_parameters=0 * p if weights is None else self._plain(p, terms, shares * weights[owner]).by_parameters,
        )
        integral.value[owner] += largest
        if not summed.all():
            others, their_intervals = _some(clusters, ~summed)
            rest = self._general(p, others, None if weights is None else weights[~summed])
            integral.value[~summed] = rest.value
            integral.by_sums[:, ~summed] = rest.by_sums
            integral.by_intervals[their_intervals] = rest.by_intervals
            integral.by_parameters[:] += rest.by_parameters
        return integral
