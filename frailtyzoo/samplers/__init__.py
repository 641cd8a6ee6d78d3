"""Step methods for your own PyMC model."""

from frailtyzoo.samplers._free_knots import FreeKnotSpline
from frailtyzoo.samplers._reversible_jump import ReversibleJump
from frailtyzoo.samplers._stochastic import MarginalEstimate, Schedule, StochasticApproximation

__all__ = ["FreeKnotSpline", "MarginalEstimate", "ReversibleJump", "Schedule", "StochasticApproximation"]
