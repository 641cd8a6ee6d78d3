"""The Gompertz hazard exp(a + bt), whose integral is exp(a) (exp(bt) - 1) / b.

A negative b leaves some never failing.
"""

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._parametric import IDENTITY, Family, Formula, Shape, named_family

_MEANING = "the log hazard's rise over one deviation of the event times"


@named_family
class Gompertz(Family):
    name = "gompertz"
    shapes = (Shape("gompertz_growth", priors.Normal(0, 2.5), IDENTITY, _MEANING),)
    finite_at_zero = True

    def formula(self, p: Array, t: Array) -> Formula:
        a, b = p
        x = b * t
        # The integral is taken from its larger end, so that a very low rate and a steep growth do not overflow.
        falling = special.exprel(-np.abs(x))
        cumulative = t * np.exp(a + np.maximum(x, 0)) * falling
        # The mean of s / t under the hazard on (0, t].
        middle = np.where(np.abs(x) < 1e-3, 1 / 2 + x / 12, -1 / np.expm1(-x) - 1 / x)
        return Formula(a + x, cumulative, (1.0, t), (cumulative, cumulative * t * middle))

    def mapping(self, event_times: Array) -> Array:
        """The level holds at the mean event time."""
        spread = event_times.std() or 1.0
        return np.array([[1.0, -event_times.mean() / spread], [0.0, 1 / spread]])

    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        a, b = p
        return {"gompertz_rate": np.exp(a + log_scale) / unit, "gompertz_shape": b / unit}
