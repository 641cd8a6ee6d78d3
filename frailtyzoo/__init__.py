"""Frailty survival models on PyMC."""

from frailtyzoo import datasets, likelihoods, priors, samplers
from frailtyzoo._errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from frailtyzoo.models._specifications import AR1, AdaptiveSpline, GroupVariances, Spatial, Spline
from frailtyzoo.models._spline import SplineFrailty
from frailtyzoo.results._fit import Fit, compare, load
from frailtyzoo.models._additive import AdditiveFrailty
from frailtyzoo.models._anova import AnovaFrailty
from frailtyzoo.models._gap_time import GapTimeFrailty
from frailtyzoo.models._bivariate import BivariateFrailty
