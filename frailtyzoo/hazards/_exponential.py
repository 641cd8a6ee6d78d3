"""The constant hazard exp(a)."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._parametric import Family, Formula, named_family


@named_family
class Exponential(Family):
    name = "exponential"
    finite_at_zero = True

    def formula(self, p: Array, t: Array) -> Formula:
        cumulative = np.exp(p[0]) * t
        return Formula(p[0] + 0 * t, cumulative, (1.0, 0.0), (cumulative, 0.0))

    def mapping(self, event_times: Array) -> Array:
        """The file format gives `p` a second entry, which is zero."""
        return np.eye(2, 1)

    def rows(self, p: Array, unit: float, log_scale: float) -> dict[str, Array]:
        return {"exponential_rate": np.exp(p[0] + log_scale) / unit}
