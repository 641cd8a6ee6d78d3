"""Published trials, and simulators of the papers' designs."""

from frailtyzoo.datasets._examples import describe, load, names
from frailtyzoo.datasets._simulators import (
    simulate_additive,
    simulate_anova,
    simulate_bivariate,
    simulate_gap_time,
    simulate_spline,
)

__all__ = [
    "describe",
    "load",
    "names",
    "simulate_additive",
    "simulate_anova",
    "simulate_bivariate",
    "simulate_gap_time",
    "simulate_spline",
]
