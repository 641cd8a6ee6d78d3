"""The names of `frailtyzoo.samplers`."""

from frailtyzoo.samplers._reversible_jump import ReversibleJump
from frailtyzoo.samplers._stochastic import MarginalEstimate, Schedule, StochasticApproximation
from frailtyzoo.terms._free_knots import FreeKnotSpline

__all__ = ["FreeKnotSpline", "MarginalEstimate", "ReversibleJump", "Schedule", "StochasticApproximation"]
