"""No frailty: U = 1."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Integrate, Moments
from frailtyzoo.laws._law import ExplicitLaw, FittedFrailty, FittedLaw
from frailtyzoo.terms._penalties import Coordinates


class NoFrailty(ExplicitLaw):
    name = "none"
    is_normal = True

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        return Moments(-sums, np.ones(len(sums)), np.zeros(len(p)))

    def integrate(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        """log L(1) = -Σ A + Σ w log(1 - exp(-B))."""
        value = -clusters.sums.sum(axis=0)
        by_intervals = NOTHING
        if clusters.intervals is not None:
            hazards, counts, ends = clusters.intervals
            owner = np.repeat(np.arange(len(clusters)), np.diff(ends))
            value += np.bincount(owner, counts * np.log(-np.expm1(-hazards)), len(clusters))
            by_intervals = counts / np.expm1(hazards)
        return Integral(value, np.full(clusters.sums.shape, -1.0), by_intervals, NOTHING, np.zeros(len(p)))

    def integral_for_sampler(self, clusters: Clusters) -> Integrate:
        return self.integrate

    def declare(self, table: Priors, grouping: str) -> None:
        pass

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        return pt.as_tensor_variable(NOTHING)

    @property
    def coordinates(self) -> Coordinates:
        """Its deviation stays at zero."""
        return Coordinates(np.zeros(1), np.zeros(1))

    def natural(self, xs: Array) -> Array:
        return xs[:, :0]

    def fitted(self) -> FittedFrailty:
        return FittedLaw()

    def parameters(self, ps: Array) -> Parameters:
        return {}

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        return []
