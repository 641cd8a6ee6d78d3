"""Step methods for your own PyMC model."""

from frailtyzoo.samplers._free_knots import FreeKnotSpline
from frailtyzoo.samplers._reversible_jump import ReversibleJump

__all__ = ["FreeKnotSpline", "ReversibleJump"]
