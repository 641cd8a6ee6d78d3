"""A user's own law, known through a PyMC distribution. A fit keeps it as a table of numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from frailtyzoo._backend._compat import fast_function
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pm, pt, pytensor
from frailtyzoo._quantities import Parameters
from frailtyzoo._records import record
from frailtyzoo.laws._law import LEAST_VARIANCE, ExplicitLaw, FittedFrailty, FittedLaw, SharedLaw
from frailtyzoo.laws._table import LawTable
from frailtyzoo.laws.integrals._quadrature import STEP, Nodes, Reach, even_nodes

_NODES = 400
_EXAMPLE = "lambda variance: pm.Wald.dist(mu=1, lam=1 / variance)"


@dataclass(frozen=True)
class Law:
    """A frailty law of your own, for ``frailty=``.

    The fit predicts, saves and opens without your code.

    Parameters
    ----------
    distribution : function
        From a variance to an unnamed PyMC distribution of a positive variable, with mean one and that variance.

    Examples
    --------
    >>> import frailtyzoo as fz, pymc as pm
    >>> law = fz.Law(lambda variance: pm.InverseGamma.dist(alpha=2 + 1 / variance, beta=1 + 1 / variance))
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.Model("Surv(tstart, tstop, status) ~ treat + (1 | id)", cgd, "weibull", law).estimate()
    >>> print(fit.summary().loc["treat[rIFN-g]", "estimate"].round())
    -1.0
    """

    distribution: Callable[[TensorVariable], TensorVariable]

    def __post_init__(self) -> None:
        if not callable(self.distribution):
            raise ValueError(f"Law takes a function from a variance to a PyMC distribution, as in {_EXAMPLE}.")

    def _law(self) -> SharedLaw:
        return OwnLaw(self.distribution)


class OwnLaw(ExplicitLaw):
    name = "own"

    def __init__(self, distribution: Callable[[TensorVariable], TensorVariable]) -> None:
        self._distribution = distribution
        grid = np.linspace(-12, 6, 4000)
        mass = np.exp(self.log_density(np.array([0.25]), grid)) * (grid[1] - grid[0])
        total, mean, square = (mass @ np.exp(power * grid) for power in range(3))
        if not (abs(total - 1) < 0.01 and abs(mean - 1) < 0.01 and abs(square - 1.25) < 0.02):
            raise ValueError(
                f"The frailty law must be positive, with mean one and the variance that it is given, as {_EXAMPLE} "
                f"is. Given 0.25, its positive part has mass {total:.3g}, mean {mean:.3g} and variance "
                f"{square - mean**2:.3g}."
            )

    def __str__(self) -> str:
        return "your own law"

    def __getstate__(self) -> dict[str, Any]:
        return {"_distribution": self._distribution}

    def as_penalty(self) -> None:
        return None

    def _graph(self, log_u: TensorVariable, variance: TensorVariable) -> TensorVariable:
        return pm.logp(self._distribution(variance), pt.exp(log_u)) + log_u

    @cached_property
    def _function(self) -> Callable[[float, Array], list[Array]]:
        variance = pt.dscalar()
        log_u = pt.dvector()
        try:
            graph = self._graph(log_u, variance)
        except (TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"frailty= takes a function from a variance to a PyMC distribution, as in {_EXAMPLE}: {error}"
            ) from None
        # A variance that the distribution refuses then has no density, and raises nothing.
        to_minus_infinity = pytensor.graph.rewriting.basic.in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch)
        graph = pytensor.graph.rewrite_graph(graph, include=(), custom_rewrite=to_minus_infinity)
        return fast_function([variance, log_u], [graph])

    def log_density(self, p: Array, log_u: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._function(np.float64(p[0]), log_u)[0]
        return np.where(values < np.inf, values, -np.inf)

    def log_density_over_normal(self, log_u: TensorVariable, variance: TensorVariable) -> TensorVariable:
        return self._graph(log_u, variance) + (log_u**2 / variance + pt.log(2 * np.pi * variance)) / 2

    def reach(self, p: Array) -> Reach:
        """Its shape is not known, so the steps are short enough for humps a tenth as wide as the whole."""
        low, high, *_ = super().reach(p)
        return Reach(max(low, -60.0), high, high / 75)

    def fitted(self) -> FittedFrailty:
        return TabulatedLaw()

    def parameters(self, ps: Array) -> Parameters:
        grids = np.empty((len(ps), _NODES))
        log_masses = np.empty(grids.shape)
        for draw, p in enumerate(np.maximum(ps, LEAST_VARIANCE)):
            low, high, *_ = self.reach(p)
            wide = np.linspace(low, 2 * high, _NODES)
            log_density = self.log_density(p, wide)
            # Where it has mass, or on the right a part of its mean.
            first, last = np.flatnonzero(log_density + wide.clip(0) >= log_density.max() - 30)[[0, -1]]
            grids[draw] = np.linspace(wide[max(first - 1, 0)], wide[min(last + 1, _NODES - 1)], _NODES)
            log_masses[draw] = self.log_density(p, grids[draw]).clip(-1e30)
        log_masses -= special.logsumexp(log_masses, axis=1, keepdims=True)
        return {"frailty_law": ps, "frailty_grid": grids, "frailty_log_mass": log_masses}


class _Tabulated(SharedLaw):
    """`p` is an even grid of log U, and then the log of each node's mass. Between nodes, that is interpolated."""

    name = "tabulated"

    def log_density(self, p: Array, log_u: Array) -> Array:
        grid, log_mass = np.split(p, 2)
        step = grid[1] - grid[0]
        log_mass = log_mass.clip(-1e3)
        # A cubic through four nodes, kept from overshooting where the density ends.
        node = np.clip((log_u - grid[0]) // step, 1, len(grid) - 3).astype(int)
        x = (log_u - grid[node]) / step
        a, b, c, d = (log_mass[node + k] for k in range(-1, 3))
        cubic = b + x * (c - b) + x * (x - 1) * ((2 - x) * (a - 2 * b + c) + (x + 1) * (b - 2 * c + d)) / 6
        return np.minimum(cubic, np.interp(log_u, grid, log_mass) + 0.1) - np.log(step)

    def reach(self, p: Array) -> Reach:
        grid = p[: len(p) // 2]
        return Reach(grid[0], grid[-1], 3 * (grid[1] - grid[0]), closed=True)

    def nodes(self, p: Array, ranges: Array) -> Nodes:
        """The saved nodes themselves, if they are fine enough."""
        grid, log_mass = np.split(p, 2)
        if (
            ranges.shape[1] == 1
            and np.array_equal(ranges[:STEP, 0], grid[[0, -1]])
            and ranges[STEP, 0] >= grid[1] - grid[0]
        ):
            return Nodes(grid, log_mass, np.array([0, len(grid)]), lambda by_mass, by_place: np.zeros(len(p)))
        return self.nodes_at(p, *even_nodes(ranges))

    def table(self, ps: Array) -> LawTable:
        grid, log_mass = np.split(ps, 2, axis=1)
        mass = np.exp(log_mass)
        return LawTable(grid, np.cumsum(mass, axis=1) - mass / 2)

    def stacked(self, parameters: Parameters) -> Array:
        return np.hstack([parameters["frailty_grid"], parameters["frailty_log_mass"]])


@record("tabulated-law")
class TabulatedLaw(FittedLaw):
    """``frailty_grid`` and ``frailty_log_mass`` give log U's nodes and masses."""

    @property
    def law(self) -> SharedLaw:
        return _Tabulated()
