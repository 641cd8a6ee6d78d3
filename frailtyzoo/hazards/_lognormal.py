"""The hazard of a time whose log is normal with mean a and deviation σ = exp(b).

With z = (log t - a) / σ, H = -log Φ(-z) and h = φ(z) / (Φ(-z) σ t).
"""

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._parametric import LOG, Family, Formula, Shape, named_family


@named_family
class Lognormal(Family):
    name = "lognormal"
    shapes = (Shape("lognormal_sigma", priors.LogNormal(0, 1), LOG),)
    closed = False

    def formula(self, p: Array, t: Array) -> Formula:
        a, b = p
        sigma = np.exp(b)
        log_t = np.log(t)
        z = (log_t - a) / sigma
        cumulative = -special.log_ndtr(-z)
        # The normal density over its upper tail. Far above the median, their logs would cancel.
        log_ratio = np.where(z < 5, cumulative - z * z / 2, -np.log(special.erfcx(z / np.sqrt(2)) / 2))
        log_ratio -= np.log(2 * np.pi) / 2
        ratio = np.exp(log_ratio)
        log_hazard = np.where(t > 0, log_ratio - b - log_t, -np.inf)
        return Formula(log_hazard, cumulative, ((z - ratio) / sigma, (z - ratio) * z - 1), (-ratio / sigma, -ratio * z))

    def mapping(self, event_times: Array) -> Array:
        return np.diag([-1.0, 1.0])

    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        a, b = p
        return {"lognormal_mu": a + np.log(unit), "lognormal_sigma": np.exp(b)}
