"""The Weibull hazard: H(t) = exp(a) t^κ, with the shape κ = exp(b). Users see it as (t / scale)^κ."""

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._parametric import LOG, Family, Formula, Shape, named_family


@named_family
class Weibull(Family):
    name = "weibull"
    shapes = (Shape("weibull_shape", priors.LogNormal(0, 1), LOG),)

    def formula(self, p: Array, t: Array) -> Formula:
        a, b = p
        shape = np.exp(b)
        log_t = np.log(t)
        cumulative = np.exp(a + shape * log_t)
        # At a shape of 1 the hazard is constant, even at time 0.
        log_hazard = a + b + np.where(b == 0, 0.0, (shape - 1) * log_t)
        return Formula(log_hazard, cumulative, (1.0, 1 + shape * log_t), (cumulative, cumulative * shape * log_t))

    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        a, b = p
        return {"weibull_shape": np.exp(b), "weibull_scale": unit * np.exp(-(a + log_scale) / np.exp(b))}
