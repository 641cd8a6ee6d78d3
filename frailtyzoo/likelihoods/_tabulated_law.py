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
    log_density = pm.logp(distribution(variance), pt.exp(log_u)) + log_u
    function = pytensor.function([variance, log_u], log_density, mode=python_mode(), on_unused_input="ignore")

    def tabulate(value: float) -> tuple[Array, Array]:
        value = max(value, 1e-8)
        sd = np.sqrt(np.log1p(value))
        # A gamma law's left tail, the longest among the usual ones, falls as u ** (1 / variance).
        grid = np.linspace(-8 * sd - min(12 * value, 50.0), 8 * sd, _NODES)
        with np.errstate(all="ignore"):
            log_mass = np.nan_to_num(function(value, grid), nan=-1e30, neginf=-1e30)
        return grid, log_mass - special.logsumexp(log_mass)

    return tabulate
