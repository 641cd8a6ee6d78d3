"""The marginal likelihood as a sampler asks for it: many thousand times, and with first derivatives only."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards.sums._totals import totals_of
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws.integrals._few_intervals import FewIntervals
from frailtyzoo.laws.integrals._interpolation import Interpolant
from frailtyzoo.likelihoods._marginal import MarginalLikelihood


class SampledLikelihood:
    """It takes the hazard's fastest way to the channels, and a short cut to the law's integral where one pays."""

    def __init__(self, exact: MarginalLikelihood) -> None:
        self.count = exact.count
        self._totals = totals_of(exact.predictor, exact.spans, exact.offset, exact.layout)
        self._marginal = exact
        self._cluster_of_event = exact.cluster[exact.spans.events]
        # With several transitions there are powers, and a cluster's integral is no function of one sum.
        clusters = exact.clusters(np.zeros(exact.layout.size), np.zeros(0), unseen=True)
        if exact.law.is_costly and clusters.plain and len(clusters.events) == 1:
            interpolant = Interpolant(exact.law, clusters.events[0])
            if interpolant.pays:
                self._marginal = exact.with_integral(interpolant.integrate)
        self._few = None
        if exact.law.varies and clusters.intervals is not None and len(clusters.events) == 1:
            few = FewIntervals(exact.law, clusters)
            if few.pays:
                self._few = few
                self._marginal = exact.with_integral(few.integrate)

    def __call__(self, coefficients: Array, p: Array, powers: Array) -> tuple[float, Array, Array, Array]:
        """The log likelihood, and its gradients."""
        totals = self._totals(coefficients)
        found = self._marginal.integrate(totals.channels, p, powers)
        value = totals.at_events + found.value.sum() + self._marginal.predictor.to_own_units
        return value, totals.gradient(found.by_channel), found.by_parameters, found.by_powers

    def value(self, coefficients: Array, p: Array, powers: Array) -> float:
        totals = self._totals(coefficients)
        found = self._marginal.integrate(totals.channels, p, powers, gradient=False)
        return totals.at_events + found.value.sum() + self._marginal.predictor.to_own_units

    def by_cluster(self, coefficients: Array, p: Array, powers: Array) -> tuple[Array, Clusters]:
        """Each cluster's log likelihood, and what its frailty's conditional law depends on."""
        marginal = self._marginal
        totals = self._totals(coefficients)
        at_events = np.bincount(self._cluster_of_event, marginal.spans.event_weights * totals.log_hazard(), self.count)
        found = marginal.integrate(totals.channels, p, powers, gradient=False)
        return at_events + found.value, marginal.clusters(totals.channels, powers)

    def draw(self, p: Array, clusters: Clusters, rng: np.random.Generator) -> Array:
        """One log frailty for each cluster, from its conditional law."""
        return (
            self._marginal.law.draw(p, clusters, 1, rng)[0] if self._few is None else self._few.draw(p, clusters, rng)
        )
