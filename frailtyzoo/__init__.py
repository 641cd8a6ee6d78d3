"""Frailty survival models on PyMC."""

from frailtyzoo import datasets, likelihoods, priors, samplers
from frailtyzoo._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from frailtyzoo.data._spells import spells_from_episodes, spells_from_events
from frailtyzoo.hazards._own import Hazard
from frailtyzoo.io._files import read_table
from frailtyzoo.laws._correlations import AR1, GroupVariances, Spatial
from frailtyzoo.laws._own import Law
from frailtyzoo.laws._power_variance import PVF
from frailtyzoo.models._additive import AdditiveFrailty
from frailtyzoo.models._anova import AnovaFrailty
from frailtyzoo.models._bivariate import BivariateFrailty
from frailtyzoo.models._competing import CompetingRisks
from frailtyzoo.models._fine_gray import FineGray
from frailtyzoo.models._gap_time import GapTimeFrailty
from frailtyzoo.models._illness_death import IllnessDeath
from frailtyzoo.models._joint import JointFrailty
from frailtyzoo.models._model import Model
from frailtyzoo.models._multi_state import MultiState
from frailtyzoo.models._spline import SplineFrailty
from frailtyzoo.results._fit import Fit, compare, load
from frailtyzoo.terms._splines import AdaptiveSpline, Spline

__version__ = "0.3.0"

__all__ = [
    "AR1",
    "PVF",
    "AdaptiveSpline",
    "AdditiveFrailty",
    "AnovaFrailty",
    "BivariateFrailty",
    "CompetingRisks",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FineGray",
    "Fit",
    "FormulaError",
    "GapTimeFrailty",
    "GroupVariances",
    "Hazard",
    "IllnessDeath",
    "JointFrailty",
    "Law",
    "Model",
    "MultiState",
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
