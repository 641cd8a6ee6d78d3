"""What each method of `Fit` does on a fit of several transitions. One that is not listed here is refused."""

from collections.abc import Callable
from typing import Any

from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess import _risk_checks
from frailtyzoo.results.predict import _risk_answers
from frailtyzoo.results.present import _risk_plots

_OWN: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        _risk_answers.predict,
        _risk_answers.predict_draws,
        _risk_answers.hazard_ratio,
        _risk_answers.median_survival,
        _risk_answers.restricted_mean,
        _risk_answers.expected_events,
        _risk_answers.standardize,
        _risk_answers.contrast,
        _risk_checks.check_incidence,
        _risk_checks.residuals,
        _risk_plots.plot_states,
        _risk_plots.plot_incidence,
        _risk_plots.plot_survival,
        _risk_plots.plot_hazard,
        _risk_plots.plot_hazard_ratio,
        _risk_plots.plot_check,
    )
}
# These read only the draws of the parameters, or each transition's own risk sets.
_UNCHANGED = {
    "summary",
    "frailties",
    "heterogeneity",
    "frailty_density",
    "effect",
    "knots",
    "dic",
    "test",
    "table",
    "proportional_hazards_test",
    "influence",
    "concordance",
    "plot_forest",
    "plot_proportional_hazards",
    "plot_effect",
    "plot_frailty_density",
    "plot_frailties",
    "plot_frailty_pairs",
    "plot_knots",
    "plot_prior_posterior",
    "save",
    "report",
}
_CHECK = "Use check_incidence() or plot_check(), which hold the fit against Aalen-Johansen's estimates."
_INSTEAD = {
    "check": _CHECK,
    "check_survival": _CHECK,
    "brier_score": _CHECK,
    "calibration": _CHECK,
    "plot_calibration": _CHECK,
    "plot_survival_by": "Use plot_check(by) for each arm's observed and fitted curves, or plot_incidence(new).",
    "simulate": "Use simulate_joint, simulate_competing or simulate_illness_death of fz.datasets.",
    "predict_path": "Use predict() with the rows so far as history=, and the covariates from now on as new.",
    "plot_surface": "Use plot_hazard() with a few values of the covariate.",
    "plot_residuals": "Use residuals(), which gives them by event, or plot_check().",
}


def answering(fit: FitState, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function that does this method's work for this fit."""
    name = function.__name__
    if fit.design.transitions is None or name in _UNCHANGED:
        return function
    if name in _OWN:
        return _OWN[name]
    instead = _INSTEAD.get(name, "Fit each event alone with Model, with the other events censored.")
    raise ValueError(f"{name}() is for one kind of event, and {fit.model} has several. {instead}")
