"""Published trials, and simulators of the papers' designs."""

from frailtyzoo.datasets._examples import describe, load, names
from frailtyzoo.datasets._simulators import (
    simulate_additive,
    simulate_anova,
    simulate_bivariate,
    simulate_gap_time,
    simulate_spline,
)
from frailtyzoo.datasets._with_death import simulate_competing, simulate_illness_death, simulate_joint

__all__ = [
    "describe",
    "load",
    "names",
    "simulate_additive",
    "simulate_anova",
    "simulate_bivariate",
    "simulate_competing",
    "simulate_gap_time",
    "simulate_illness_death",
    "simulate_joint",
    "simulate_spline",
]
