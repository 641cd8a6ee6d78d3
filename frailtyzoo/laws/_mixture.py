"""weight × spline + (1 - weight) × parametric, (2.14) of Sharef et al. (2010). Both parts have the same variance."""

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._part import Sampling
from frailtyzoo.laws._clusters import Clusters, Integral, Integrate, Moments
from frailtyzoo.laws._law import FittedFrailty, FittedLaw, SharedLaw
from frailtyzoo.laws._table import LawTable, even_grid
from frailtyzoo.laws.integrals._interpolation import Interpolant
from frailtyzoo.terms._penalties import Coordinates
from frailtyzoo.terms._splines import WEIGHT_RIDGE


class FlexibleLaw(SharedLaw):
    """What holds of a spline density, alone or in a mixture."""

    largest_deviation = 4.0

    def mixture_part(self) -> None:
        return None

    def check_cox(self) -> None:
        raise ValueError(
            "Cox's baseline cannot have a spline frailty law. Use hazard='penalized', or a parametric law."
        )

    def sampling(self, defaults: Sampling) -> Sampling:
        return defaults._replace(target_accept=max(defaults.target_accept, 0.93))

    def integral_for_events(self, events: Array) -> Integrate:
        """The density ends near U = 20, so the shift can be large. Many clusters can show its fine detail."""
        interpolant = Interpolant(self.moments, events, shift=0.2, effort=2.0 if len(events) >= 1500 else 1.0)
        return interpolant if interpolant.pays else self.integrate

    def cells(self, ps: Array, table: LawTable) -> tuple[Array, Array]:
        return table.cells()


class Mixture(FlexibleLaw):
    """`p` is the spline's, which begins with the variance, and then the weight."""

    name = "mixture"

    def __init__(self, spline: SharedLaw, parametric: SharedLaw, order: int) -> None:
        self._spline = spline
        self._parametric = parametric
        self._order = order

    def __str__(self) -> str:
        return f"{self._spline}, mixed with {self._parametric}"

    def check_estimating(self) -> None:
        self._spline.check_estimating()

    def sampling(self, defaults: Sampling) -> Sampling:
        return self._spline.sampling(defaults)

    def _values(self, p: Array, clusters: Clusters) -> tuple[Array, Array, Array]:
        """Each cluster's log likelihood under the spline, under the other part, and under their mixture."""
        first = self._spline.integrate(p[:-1], clusters).value
        second = self._parametric.integrate(p[:1], clusters).value
        with np.errstate(divide="ignore"):
            mixed = np.logaddexp(np.log(p[-1]) + first, np.log1p(-p[-1]) + second)
        return first, second, np.where(first > -np.inf, mixed, -np.inf)

    def integrate(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        """Each derivative is the parts', weighted by the chance that the cluster's frailty came from that part."""
        first, second, value = self._values(p, clusters)
        weights = np.zeros(len(clusters)) if weights is None else weights
        with np.errstate(invalid="ignore"):
            chance = p[-1] * np.exp(first - value)
            by_weight = weights @ (np.exp(first - value) - np.exp(second - value))
        spline = self._spline.integrate(p[:-1], clusters, weights * chance)
        other = self._parametric.integrate(p[:1], clusters, weights * (1 - chance))
        gradient = np.append(spline.by_parameters, by_weight)
        gradient[0] += other.by_parameters[0]
        of_interval = 0.0 if clusters.intervals is None else np.repeat(chance, np.diff(clusters.intervals.ends))
        return Integral(
            value=value,
            by_sums=chance * spline.by_sums + (1 - chance) * other.by_sums,
            by_intervals=of_interval * spline.by_intervals + (1 - of_interval) * other.by_intervals,
            by_powers=spline.by_powers + other.by_powers,
            by_parameters=gradient,
        )

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        found = self.integrate(p, Clusters(events[None], sums[None]), weights)
        return Moments(found.value, -found.by_sums[0], found.by_parameters)

    def draw(self, p: Array, clusters: Clusters, count: int, rng: np.random.Generator) -> Array:
        first, _, value = self._values(p, clusters)
        from_spline = rng.random((count, len(clusters))) < p[-1] * np.exp(first - value)
        spline = self._spline.draw(p[:-1], clusters, count, rng)
        return np.where(from_spline, spline, self._parametric.draw(p[:1], clusters, count, rng))

    def possible(self, ps: Array) -> Array:
        return self._spline.possible(ps[:, :-1])

    def table(self, ps: Array) -> LawTable:
        first = self._spline.table(ps[:, :-1])
        second = self._parametric.table(ps[:, :1])
        grid = even_grid(
            np.minimum(first.grid[:, 0], second.grid[:, 0]), np.maximum(first.grid[:, -1], second.grid[:, -1])
        )
        spline, other = (
            np.array(list(map(np.interp, grid, *part))) for part in ((first.grid, first.cdf), (second.grid, second.cdf))
        )
        return LawTable(grid, ps[:, -1:] * spline + (1 - ps[:, -1:]) * other)

    def learn(self, data: SurvivalData) -> None:
        self._spline.learn(data)

    def declare(self, table: Priors, grouping: str) -> None:
        self._spline.declare(table, grouping)
        table.declare("frailty_spline_weight", priors.Beta(1, 2), "share", "the spline's part of the mixture")

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        return pt.concatenate(
            [self._spline.build(table, grouping, data), table.variable("frailty_spline_weight")[None]]
        )

    @property
    def coordinates(self) -> Coordinates:
        """The weight's logit comes just before the deviation."""
        own = self._spline.coordinates
        return Coordinates(np.insert(own.start, -1, 0.0), np.insert(own.ridge, -1, WEIGHT_RIDGE), own.blocks)

    def natural(self, xs: Array) -> Array:
        return np.column_stack([self._spline.natural(np.delete(xs, -2, axis=1)), special.expit(xs[:, -2])])

    def fitted(self) -> FittedFrailty:
        return FittedLaw(self._parametric.name, self._order)

    def parameters(self, ps: Array) -> Parameters:
        return self._spline.parameters(ps[:, :-1]) | {"frailty_law": ps[:, [0, -1]]}

    def stacked(self, parameters: Parameters) -> Array:
        return np.column_stack([self._spline.stacked(parameters), parameters["frailty_law"][:, 1]])

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        variance, *rest = self._spline.quantities(parameters, grouping)
        return [variance, quantity("frailty_spline_weight", parameters["frailty_law"][:, 1]), *rest]
