"""Frailty survival models on PyMC."""

from frailtyzoo import datasets, likelihoods, priors, samplers
from frailtyzoo._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from frailtyzoo.data._files import read_table
from frailtyzoo.data._spells import spells_from_episodes, spells_from_events
from frailtyzoo.models._additive import AdditiveFrailty
from frailtyzoo.models._anova import AnovaFrailty
from frailtyzoo.models._bivariate import BivariateFrailty
from frailtyzoo.models._gap_time import GapTimeFrailty
from frailtyzoo.models._specifications import AR1, AdaptiveSpline, GroupVariances, Spatial, Spline
from frailtyzoo.models._spline import SplineFrailty
from frailtyzoo.results._fit import Fit, compare, load

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "AdaptiveSpline",
    "AdditiveFrailty",
    "AnovaFrailty",
    "BivariateFrailty",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Fit",
    "FormulaError",
    "GapTimeFrailty",
    "GroupVariances",
    "Spatial",
    "Spline",
    "SplineFrailty",
    "compare",
    "datasets",
    "likelihoods",
    "load",
    "priors",
    "read_table",
    "samplers",
    "spells_from_episodes",
    "spells_from_events",
]
