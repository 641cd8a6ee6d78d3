"""The names of `frailtyzoo.likelihoods`."""

from frailtyzoo.likelihoods._laws import FrailtyLaw, frailty_integral, gamma_law, lognormal_law, mixed_law, spline_law
from frailtyzoo.likelihoods._partial import partial_loglik
from frailtyzoo.likelihoods._shared_frailty import (
    BaselineHazard,
    exponential_hazard,
    lognormal_hazard,
    mixed_hazard,
    piecewise_hazard,
    shared_frailty_loglik,
    spline_hazard,
    weibull_hazard,
)
from frailtyzoo.likelihoods._surface import surface_loglik

Hazard = BaselineHazard

__all__ = [
    "BaselineHazard",
    "FrailtyLaw",
    "Hazard",
    "exponential_hazard",
    "frailty_integral",
    "gamma_law",
    "lognormal_hazard",
    "lognormal_law",
    "mixed_hazard",
    "mixed_law",
    "partial_loglik",
    "piecewise_hazard",
    "shared_frailty_loglik",
    "spline_hazard",
    "spline_law",
    "surface_loglik",
    "weibull_hazard",
]
