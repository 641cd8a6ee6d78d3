"""The likelihood with one shared frailty integrated out: Σ_exact weight × log hazard + Σ_clusters log E[L(U)].

L(U) is in `laws._clusters`. It reads the spans' hazards only through a few sums for each cluster, its *channels*: what
each transition survived, what each met before entry, and each interval's own. Under left truncation, a cluster's
likelihood counts the hazard before entry too, and is divided by E[exp(-Σ_t A_t U^α_t)] over that hazard alone: the
chance that the cluster was seen.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._part import Hazards, Predictor, Spans
from frailtyzoo.hazards.sums._totals import Channels
from frailtyzoo.laws._clusters import Clusters, Integrate, Intervals
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.terms._membership import Membership


class Integrated(NamedTuple):
    """Each cluster's log E[L(U)], and the total's derivatives."""

    value: Array
    by_channel: Array
    by_powers: Array
    by_parameters: Array


class MarginalLikelihood:
    """`cluster` and `transition` are by row.

    `powers` is empty throughout if all transitions have the frailty itself.
    """

    def __init__(
        self,
        predictor: Predictor,
        spans: Spans,
        offset: Array,
        law: SharedLaw,
        cluster: Array,
        transition: Array | None = None,
    ) -> None:
        self.predictor = predictor
        self.spans = spans
        self.offset = offset
        self.law = law
        self._integral: Integrate = law.integrate
        self.cluster = cluster
        self.count = count = int(cluster.max()) + 1
        cell = cluster if transition is None else transition * count + cluster
        self._cells = count * (1 if transition is None else int(transition.max()) + 1)
        self.events = np.bincount(cell, spans.exact, self._cells).reshape(-1, count)
        self._truncated = spans.entries.stop > spans.entries.start
        self._signs = np.repeat([1.0, -1.0], [count, count * self._truncated])
        self._sums = self._cells * (1 + self._truncated)

        channel = cell[spans.row]
        channel[spans.entries] += self._cells
        owners = cluster[spans.row[spans.intervals]]
        order = np.argsort(owners, kind="stable")
        channel[spans.intervals.start + order] = self._sums + np.arange(len(order))
        self._interval_weights = spans.weight[spans.intervals][order]
        self._interval_ends = np.searchsorted(owners[order], np.arange(len(self._signs) + 1))
        self._channel = channel
        self._share = spans.weight.copy()
        self._share[spans.intervals] = 1.0
        # Each channel's cluster.
        self.owner = np.append(np.arange(self._sums) % count, owners[order])

    def with_predictor(self, predictor: Predictor) -> "MarginalLikelihood":
        other = copy.copy(self)
        other.predictor = predictor
        return other

    def with_integral(self, integral: Integrate) -> "MarginalLikelihood":
        """With something else in place of the law's `integrate`, for the likelihood itself."""
        other = copy.copy(self)
        other._integral = integral
        return other

    @property
    def layout(self) -> Channels:
        return Channels(self._channel, self._share, len(self.owner))

    @cached_property
    def to_channels(self) -> Membership:
        return Membership.each(self._channel, self._share, len(self.owner))

    @cached_property
    def slots(self) -> Array:
        """Each channel's place among its cluster's."""
        within = np.arange(len(self.owner) - self._sums) - self._interval_ends[self.owner[self._sums :]]
        return np.append(np.arange(self._sums) // self.count, self._sums // self.count + within)

    def channels(self, hazards: Hazards) -> Array:
        return np.bincount(self._channel, self._share * hazards.cumulative, len(self.owner))

    def pull(self, by_channel: Array) -> Array:
        """Minus the derivative by each span's hazard."""
        return -by_channel[self._channel] * self._share

    def clusters(self, channels: Array, powers: Array, unseen: bool = False) -> Clusters:
        """With `unseen`, the clusters are followed by themselves at entry, if there is truncation."""
        events = self.events
        sums = channels[: self._cells].reshape(events.shape)
        if self._truncated:
            entered = channels[self._cells : self._sums].reshape(events.shape)
            sums = np.hstack([sums + entered, entered]) if unseen else sums + entered
            events = np.hstack([events, 0 * events]) if unseen else events
        intervals = None
        if len(self._interval_weights):
            ends = self._interval_ends[: events.shape[1] + 1]
            intervals = Intervals(channels[self._sums :], self._interval_weights, ends)
        return Clusters(events, sums, powers if len(powers) else None, intervals)

    def integrate(self, channels: Array, p: Array, powers: Array, gradient: bool = True) -> Integrated:
        integral = self._integral(p, self.clusters(channels, powers, unseen=True), self._signs if gradient else None)
        value = integral.value
        by_channel = integral.by_sums.ravel()
        if self._truncated:
            value = value[: self.count] - value[self.count :]
            by_seen, by_unseen = np.split(integral.by_sums, 2, axis=1)
            by_channel = np.append(by_seen, by_seen - by_unseen)
        if len(integral.by_intervals):
            more, by_intervals = self._within_intervals(channels, integral.by_intervals)
            value = value + more
            by_channel = np.append(by_channel, by_intervals)
        # No coefficient moves a hazard of zero, where a law without a mean has an infinite derivative.
        by_channel = np.where(channels > 0, by_channel, 0.0)
        return Integrated(value, by_channel, integral.by_powers, integral.by_parameters)

    def _within_intervals(self, channels: Array, by_intervals: Array) -> tuple[Array | float, Array]:
        """What the intervals add to each cluster beside its integral, and the derivatives by their channels."""
        return 0.0, by_intervals

    def mean_frailties(self, channels: Array, p: Array, powers: Array) -> Array:
        """E[U | data] is the likelihood with one more event of the first transition, over the likelihood."""
        clusters = self.clusters(channels, powers)
        integral = self.law.integrate(p, clusters)
        if clusters.intervals is None:
            return -integral.by_sums[0]
        more = Clusters(clusters.events + 1, clusters.sums, None, clusters.intervals)
        return np.exp(self.law.integrate(p, more).value - integral.value)

    def __call__(self, coefficients: Array, p: Array, powers: Array) -> tuple[float, Array, Array, Array]:
        """The log likelihood, and its gradients. `SampledLikelihood` is held to this."""
        hazards = self.predictor.at(coefficients, self.offset)
        integral = self.integrate(self.channels(hazards), p, powers)
        value = self.spans.event_weights @ hazards.log_hazard + integral.value.sum() + self.predictor.to_own_units
        return value, hazards.gradient(self.pull(integral.by_channel)), integral.by_parameters, integral.by_powers
