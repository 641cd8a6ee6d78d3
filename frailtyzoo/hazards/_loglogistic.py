"""The log-logistic hazard: H(t) = log(1 + (t / scale)^κ), with scale = exp(-a) and the shape κ = exp(b)."""

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._parametric import LOG, Family, Formula, Shape, named_family


@named_family
class LogLogistic(Family):
    name = "loglogistic"
    shapes = (Shape("loglogistic_shape", priors.LogNormal(0, 1), LOG),)
    closed = False

    def formula(self, p: Array, t: Array) -> Formula:
        a, b = p
        shape = np.exp(b)
        log_t = np.log(t)
        log_odds = shape * (log_t + a)
        cumulative = np.logaddexp(0.0, log_odds)
        failed = special.expit(log_odds)
        # h = κ × failed / t. In this form no large terms cancel under a steep shape.
        at_zero = np.where(b == 0, a, (1 - shape) * np.inf)
        log_hazard = np.where(t > 0, b - log_t + special.log_expit(log_odds), at_zero)
        log_hazard_gradient = (shape * (1 - failed), 1 + log_odds * (1 - failed))
        return Formula(log_hazard, cumulative, log_hazard_gradient, (shape * failed, log_odds * failed))

    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        a, b = p
        return {"loglogistic_shape": np.exp(b), "loglogistic_scale": unit * np.exp(-a)}
