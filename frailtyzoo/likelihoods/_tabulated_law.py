"""A frailty law that is known only through a PyMC distribution, integrated on a grid of log U."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

from frailtyzoo._compat import python_mode
from frailtyzoo._jit import Array

_NODES = 400
_EXAMPLE = "lambda v: pm.Wald.dist(mu=1, lam=1 / v)"


def tabulated_moments(events: Array, sums: Array, grid: Array, log_mass: Array) -> tuple[Array, Array]:
    """log E[U**D exp(-UA)] and E[U | D, A]."""
    terms = log_mass + events[:, None] * grid - sums[:, None] * np.exp(grid)
    peak = terms.max(axis=1)
    weights = np.exp(terms - peak[:, None])
    total = weights.sum(axis=1)
    return peak + np.log(total), weights @ np.exp(grid) / total


def tabulator(distribution: Callable[[Any], Any]) -> Callable[[float], tuple[Array, Array]]:
    """From ``variance -> pm.Distribution.dist``, a function that gives nodes and log masses at a variance."""
    variance, log_u = pt.dscalar(), pt.dvector()
    try:
        log_density = pm.logp(distribution(variance), pt.exp(log_u)) + log_u
    except (TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"frailty= takes a function from a variance to a PyMC distribution, as in {_EXAMPLE}: {error}"
        ) from None
    function = pytensor.function([variance, log_u], log_density, mode=python_mode(), on_unused_input="ignore")

    def tabulate(value: float) -> tuple[Array, Array]:
        value = max(value, 1e-8)
        sd = np.sqrt(np.log1p(value))
        # A gamma law's left tail, the longest among the usual ones, falls as u ** (1 / variance).
        grid = np.linspace(-8 * sd - min(12 * value, 50.0), 8 * sd, _NODES)
        with np.errstate(all="ignore"):
            log_mass = np.nan_to_num(function(value, grid), nan=-1e30, neginf=-1e30)
        return grid, log_mass - special.logsumexp(log_mass)

    grid, log_mass = tabulate(0.25)
    mean, square = (float(np.exp(log_mass + power * grid).sum()) for power in (1, 2))
    if abs(mean - 1) > 0.01 or abs(square - 1.25) > 0.02:
        raise ValueError(
            f"The frailty law must have mean one and the variance that it is given, as {_EXAMPLE} has. "
            f"Given 0.25, it has mean {mean:.3g} and variance {square - mean**2:.3g}."
        )
    return tabulate
