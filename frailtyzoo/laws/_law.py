"""What every law of one shared frailty U does.

A law gives `log_density` or `moments`, and inherits the rest. Its parameters are one vector `p`; `ps` is a stack of
them, one row a draw. By default U has mean one, and `p` is its variance.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pm
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, count_draws, quantity
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.hazards._part import Sampling
from frailtyzoo.laws._clusters import NOTHING, Clusters, Integral, Integrate, Moments
from frailtyzoo.laws._table import TAIL, LawTable, even_grid
from frailtyzoo.laws.integrals._few_intervals import FewIntervals
from frailtyzoo.laws.integrals._quadrature import Nodes, Reach, even_nodes, integrate
from frailtyzoo.terms._penalties import Coordinates

# Below this variance a density is too sharp to evaluate, and no data could tell it from none.
LEAST_VARIANCE = 1e-8
_STEP = 1e-5


class SharedLaw:
    name: ClassVar[str]
    # Whether log U is normal with mean zero, so that it can be one of several effects.
    is_normal = False
    # Where the search for the deviation stops.
    largest_deviation: ClassVar[float] = 10.0

    def __str__(self) -> str:
        return self.name.replace("_", " ")

    def beside(self, mean_one: bool) -> "SharedLaw":
        """The law as it stands beside a hazard that does, or does not, ask for a frailty of mean one."""
        return self

    def mixture_part(self) -> "SharedLaw | None":
        """The law as a spline density's partner, for which it needs a density and no parameter but its variance."""
        return self

    # What it refuses. Each message says what to use instead.

    def check_data(self, data: SurvivalData, with_powers: bool) -> None:
        """Raise if it cannot integrate the likelihood of these rows."""

    def check_history(self) -> None:
        """Raise if it cannot condition on past events in intervals."""

    def check_mean(self) -> None:
        """Raise if an average over new clusters is infinite."""

    def check_cox(self) -> None:
        """Raise if it cannot stand beside Cox's baseline."""

    def check_estimating(self) -> None:
        """Raise if it has no estimate."""

    def check_cox_posterior(self) -> None:
        """Raise if a sampler cannot keep U explicit, as Cox's partial likelihood needs."""
        raise ValueError(
            f"With Cox's baseline, the posterior takes frailty='gamma' or 'lognormal', not the {self} law. "
            "Use estimate(), or hazard='penalized'."
        )

    # How it is fitted.

    def sampling(self, defaults: Sampling) -> Sampling:
        """The defaults of `sample`, from those of the other parts."""
        return defaults

    def integration_method(self, asked: str) -> str:
        """Stochastic approximation, if it is `asked` for, needs an explicit U."""
        return "quadrature"

    def as_penalty(self) -> "SharedLaw | None":
        """The law as a penalty on log U, if the papers' penalised likelihood has it."""
        return None

    # Its piece of the likelihood.

    def log_density(self, p: Array, log_u: Array) -> Array:
        """The log density of log U."""
        raise TypeError(f"The {self} law has no density in closed form.")

    def log_density_over_normal(self, log_u: TensorVariable, variance: TensorVariable) -> TensorVariable:
        """`log_density`, less that of a normal variable with mean zero and this variance."""
        raise TypeError(f"The {self} law is always integrated out.")

    def reach(self, p: Array) -> Reach:
        """A gamma law's left tail, the longest among the usual ones, falls as u^(1 / variance)."""
        variance = max(p[0], LEAST_VARIANCE)
        sd = np.sqrt(np.log1p(variance))
        return Reach(-7.5 * sd - 24 * variance, 7.5 * sd, np.sqrt(variance))

    def nodes(self, p: Array, ranges: Array) -> Nodes:
        return self.nodes_at(np.maximum(p, LEAST_VARIANCE), *even_nodes(ranges))

    def nodes_at(self, p: Array, log_u: Array, log_spacing: Array, ends: Array) -> Nodes:
        def by_parameters(by_mass: Array, by_place: Array) -> Array:
            used = by_mass != 0
            gradient = np.empty(len(p))
            for k, step in enumerate(np.diag(_STEP * p)):
                change = self.log_density(p + step, log_u[used]) - self.log_density(p - step, log_u[used])
                gradient[k] = by_mass[used] @ np.where(np.isfinite(change), change, 0.0) / (2 * step[k])
            return gradient

        return Nodes(log_u, self.log_density(p, log_u) + log_spacing, ends, by_parameters)

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        """log E[U^D exp(-UA)]. The gradient is that of the clusters' sum under `weights`, if they are given."""
        with np.errstate(all="ignore"):
            integral = integrate(self, p, Clusters(events[None], sums[None]), weights)
        return Moments(integral.value, -integral.by_sums[0], integral.by_parameters)

    def integrate(self, p: Array, clusters: Clusters, weights: Array | None = None) -> Integral:
        if not clusters.plain:
            return integrate(self, p, clusters, weights)
        value, mean, gradient = self.moments(p, clusters.events[0], clusters.sums[0], weights)
        return Integral(value, -mean[None], NOTHING, NOTHING, gradient)

    def integral_for_events(self, events: Array) -> Integrate:
        """The quickest `integrate` for plain clusters with these events."""
        return self.integrate

    def integral_for_sampler(self, clusters: Clusters) -> Integrate:
        """The quickest `integrate` for clusters with the events and intervals of these, whatever their hazards."""
        # With several transitions there are powers, and a cluster's integral is no function of one sum.
        if len(clusters.events) > 1:
            return self.integrate
        if clusters.intervals is None:
            return self.integral_for_events(clusters.events[0])
        by_subsets = FewIntervals(self.integrate, self.integral_for_events, clusters)
        return by_subsets if by_subsets.pays else self.integrate

    # Its draws and curves.

    def draw_given(self, p: Array, events: Array, sums: Array, count: int, rng: np.random.Generator) -> Array | None:
        """(draw, cluster): log U given D and A, if the law has an exact way."""
        return None

    def draw(self, p: Array, clusters: Clusters, count: int, rng: np.random.Generator) -> Array:
        """(draw, cluster): log U given the data."""
        exact = self.draw_given(p, clusters.events[0], clusters.sums[0], count, rng) if clusters.plain else None
        if exact is not None:
            return exact
        draws = rng.random((len(clusters), count))
        with np.errstate(all="ignore"):
            integrate(self, p, clusters, None, draws)
        return draws.T

    def possible(self, ps: Array) -> Array:
        """Which parameters give a law at all."""
        return np.ones(len(ps), dtype=bool)

    def table(self, ps: Array) -> LawTable:
        def distribution(p: Array, grid: Array) -> Array:
            with np.errstate(all="ignore"):
                mass = np.exp(self.log_density(np.maximum(p, LEAST_VARIANCE), (grid[1:] + grid[:-1]) / 2))
            return np.append(0.0, np.cumsum(mass)) / mass.sum()

        low, high = np.array([self.reach(p)[:2] for p in ps]).clip(-150, 150).T
        wide = even_grid(low, high)
        rough = LawTable(wide, np.array(list(map(distribution, ps, wide))))
        grid = even_grid(*rough.log_quantiles(np.array([TAIL, 1 - TAIL])).T)
        return LawTable(grid, np.array(list(map(distribution, ps, grid))))

    def cells(self, ps: Array, table: LawTable) -> tuple[Array, Array]:
        """Edges in log U, and log masses up to a constant. Many events draw U beyond the `table`."""
        grid = even_grid(table.grid[:, 0], table.grid[:, -1] + np.ptp(table.grid, axis=1).clip(max=3.0))
        middles = (grid[:, 1:] + grid[:, :-1]) / 2
        with np.errstate(all="ignore"):
            heights = list(map(self.log_density, np.where(ps == 0, LEAST_VARIANCE, ps), middles))
        return grid, np.nan_to_num(heights, nan=-1e100).clip(-1e100)

    # Its priors and PyMC variables.

    def strength_name(self, grouping: str) -> str:
        """The row of the summary that says how much the clusters differ."""
        return f"frailty_var[{grouping}]"

    def learn(self, data: SurvivalData) -> None:
        """Take from the data whatever its default priors depend on."""

    def declare(self, table: Priors, grouping: str) -> None:
        default = priors.OnSD(priors.Exponential(1))
        table.declare(self.strength_name(grouping), default, "variance", "the variance of the mean-one multiplier")

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        """Add its variables to the open PyMC model, and give `p`."""
        return pm.Deterministic("frailty_var", table.variable(self.strength_name(grouping)))[None]

    # Its coordinates for an estimator. The last is a deviation, even about the zero that means no frailty.

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(np.array([0.7]), np.zeros(1))

    def natural(self, xs: Array) -> Array:
        """From (draw, coordinate) to `ps`."""
        return xs**2

    # Its part of a fit.

    def fitted(self) -> "FittedFrailty":
        return FittedLaw(self.name)

    def restored(self, family: str | None, order: int) -> "SharedLaw":
        """The law that a saved `FittedLaw` stands for."""
        return self

    def parameters(self, ps: Array) -> Parameters:
        return {"frailty_law": ps}

    def stacked(self, parameters: Parameters) -> Array:
        """The inverse of `parameters`."""
        return parameters["frailty_law"][:, :1]

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        return [quantity("frailty_var", parameters["frailty_law"][:, 0], "grouping", [grouping])]


class ExplicitLaw(SharedLaw):
    """One whose frailties can stay in a model as variables: a normal log U, or one with `log_density_over_normal`."""

    def check_cox_posterior(self) -> None:
        pass

    def integration_method(self, asked: str) -> str:
        return asked

    def as_penalty(self) -> SharedLaw | None:
        return self


LAWS: dict[str, Callable[[], SharedLaw]] = {}
_Law = TypeVar("_Law", bound=type[SharedLaw])


def named_law(law: _Law) -> _Law:
    """Offer a law under its name, to ``frailty=`` and to saved fits."""
    LAWS[law.name] = law
    return law


class FittedFrailty(Protocol):
    """The saved record of a fit's frailties, which answers on draws.

    The parameter ``effects_g`` holds the log frailties of grouping g as (draw, cluster, column). Where a row's
    cluster is known its effect is used; what is left of the frailty is integrated over.
    """

    def moments(self, parameters: Parameters, rows: Rows, events: Array, sums: Array) -> tuple[Array, Array]:
        """log E[U^D exp(-UA)] and E[U | D, A] over the frailty that is not known.

        D is by row, A by (draw, row, time).
        """

    def new_effects(self, parameters: Parameters, grouping: int, count: int, rng: np.random.Generator) -> Array:
        """(draw, cluster, column): the log frailties of so many new clusters."""

    def table(self, parameters: Parameters, grouping: int, z: Array) -> LawTable:
        """The law of a grouping's effects times `z`."""

    def unknown_law(self, parameters: Parameters, row: Rows) -> tuple[SharedLaw, Array]:
        """The law of that part of one row's frailty which is not known, with its `ps`."""


@record("shared-law")
class FittedLaw:
    """One frailty a cluster: a law by its name, a spline density of this `order`, their mixture, or none at all."""

    family: str | None = None
    order: int = 0

    @property
    def law(self) -> SharedLaw:
        return LAWS["penalized" if self.order else str(self.family)]().restored(self.family, self.order)

    def moments(self, parameters: Parameters, rows: Rows, events: Array, sums: Array) -> tuple[Array, Array]:
        value = -sums
        mean = np.ones(sums.shape)
        unknown = rows.clusters[0] < 0 if rows.clusters else np.zeros(len(rows), dtype=bool)
        if unknown.any():
            law = self.law
            counts = np.repeat(events[unknown], sums.shape[2]).astype(float)
            for draw, p in enumerate(law.stacked(parameters)):
                found = law.moments(p, counts, np.minimum(sums[draw, unknown].ravel(), 1e100))
                value[draw, unknown] = found.value.reshape(-1, sums.shape[2])
                mean[draw, unknown] = found.mean.reshape(-1, sums.shape[2])
        return value, mean

    def new_effects(self, parameters: Parameters, grouping: int, count: int, rng: np.random.Generator) -> Array:
        law = self.law
        nobody = Clusters(np.zeros((1, 1)), np.zeros((1, 1)))
        effects = np.empty((count_draws(parameters), count, 1), dtype=np.float32)
        for draw, p in enumerate(law.stacked(parameters)):
            effects[draw] = law.draw(p, nobody, count, rng)
        return effects

    def table(self, parameters: Parameters, grouping: int = 0, z: Array | None = None) -> LawTable:
        return self.law.table(self.law.stacked(parameters))

    def unknown_law(self, parameters: Parameters, row: Rows) -> tuple[SharedLaw, Array]:
        return self.law, self.law.stacked(parameters)
