"""The marginal likelihood as a sampler asks for it: many thousand times, and with first derivatives only."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards.sums._totals import totals_of
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.likelihoods._marginal import MarginalLikelihood


class SampledLikelihood:
    """It takes the hazard's fastest way to the sums by cluster, and the law's to its integral."""

    def __init__(self, exact: MarginalLikelihood) -> None:
        self.count = exact.count
        self._totals = totals_of(exact.predictor, exact.spans, exact.offset, exact.layout)
        self._cluster_of_event = exact.cluster[exact.spans.events]
        clusters = exact.clusters(np.zeros(exact.layout.size), np.zeros(0), unseen=True)
        self._marginal = exact.with_integral(exact.law.integral_for_sampler(clusters))

    def __call__(self, coefficients: Array, p: Array, powers: Array) -> tuple[float, Array, Array, Array]:
        """The log likelihood, and its gradients."""
        totals = self._totals(coefficients)
        integrated = self._marginal.integrate(totals.channels, p, powers)
        value = totals.at_events + integrated.value.sum() + self._marginal.predictor.to_own_units
        return value, totals.gradient(integrated.by_channel), integrated.by_parameters, integrated.by_powers

    def value(self, coefficients: Array, p: Array, powers: Array) -> float:
        totals = self._totals(coefficients)
        integrated = self._marginal.integrate(totals.channels, p, powers, gradient=False)
        return totals.at_events + integrated.value.sum() + self._marginal.predictor.to_own_units

    def by_cluster(self, coefficients: Array, p: Array, powers: Array) -> tuple[Array, Clusters]:
        """Each cluster's log likelihood, and what its frailty's conditional law depends on."""
        marginal = self._marginal
        totals = self._totals(coefficients)
        at_events = np.bincount(self._cluster_of_event, marginal.spans.event_weights * totals.log_hazard(), self.count)
        integrated = marginal.integrate(totals.channels, p, powers, gradient=False)
        return at_events + integrated.value, marginal.clusters(totals.channels, powers)
