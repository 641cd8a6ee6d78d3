"""The one result type, and comparing and loading fits."""

import copy
import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pandas as pd
import xarray as xr

from frailtyzoo._backend._compat import inference_data
from frailtyzoo._backend._interrupts import handling_interrupts
from frailtyzoo._errors import UnknownKeyword, nearest
from frailtyzoo.results import _storage, _summary
from frailtyzoo.results._older import completed
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess import (
    _calibration,
    _checks,
    _compare,
    _concordance,
    _proportionality,
    _residuals,
    _scores,
    _simulation,
    _wald,
)
from frailtyzoo.results.predict import _curves, _heterogeneity, _means, _populations, _terms
from frailtyzoo.results.present import (
    _arms,
    _check_plots,
    _forest,
    _frailty_plots,
    _graph_plot,
    _plots,
    _report,
    _table,
)

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


def _method(
    function: Callable[Concatenate[FitState, _Arguments], _Answer],
) -> Callable[Concatenate["Fit", _Arguments], _Answer]:
    """A function of a fit's state, as a method that names the nearest keyword to one that it does not have."""
    signature = inspect.signature(function)
    first, *others = signature.parameters.values()
    valid = [parameter.name for parameter in others]

    @wraps(function)
    def method(fit: "Fit", /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Answer:
        for name in keywords:
            if name not in valid:
                raise UnknownKeyword(f"Fit.{function.__name__}() has no keyword {name!r}. {nearest(name, valid)}")
        with handling_interrupts():
            return function(fit._state, *arguments, **keywords)

    vars(method)["__signature__"] = signature.replace(parameters=[inspect.Parameter("self", first.kind), *others])
    method.__module__ = __name__
    method.__qualname__ = f"Fit.{function.__name__}"
    return method


def _groups(state: FitState) -> dict[str, xr.Dataset]:
    return _summary.arviz_groups(_compare.with_pointwise(state, if_quick=True))


def save(state: FitState, path: str | os.PathLike[str]) -> None:
    """Write one netCDF file that `load` opens. It holds the clusters' labels, but none of your rows.

    Parameters
    ----------
    path : path
        The file, usually ending in ``.nc``. One that exists is replaced.
    """
    for_arviz = ("posterior", "prior", "sample_stats", "log_likelihood")
    state = _compare.with_pointwise(state, if_quick=True)
    _storage.save(state, {name: group for name, group in _groups(state).items() if name in for_arviz}, path)


class Fit:
    """What `sample()`, `estimate()` and `load` return.

    An estimate carries draws from its normal approximation or its bootstrap, so every method works on both.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes).estimate(random_seed=1)
    >>> print(fit.summary(exponentiate=True).loc["trt", "estimate"].round(1))
    0.4
    """

    def __init__(self, state: FitState) -> None:
        self._state = completed(state)

    summary = _method(_summary.summary)
    frailties = _method(_summary.frailties)
    table = _method(_table.table)
    test = _method(_wald.test)

    predict = _method(_curves.predict)
    predict_draws = _method(_curves.predict_draws)
    predict_path = _method(_curves.predict_path)
    hazard_ratio = _method(_curves.hazard_ratio)

    median_survival = _method(_means.median_survival)
    restricted_mean = _method(_means.restricted_mean)
    time_in_states = _method(_means.time_in_states)
    expected_events = _method(_means.expected_events)

    standardize = _method(_populations.standardize)
    contrast = _method(_populations.contrast)

    heterogeneity = _method(_heterogeneity.heterogeneity)
    frailty_density = _method(_heterogeneity.frailty_density)

    effect = _method(_terms.effect)
    knots = _method(_terms.knots)
    projection_ratio = _method(_terms.projection_ratio)

    simulate = _method(_simulation.simulate)
    check = _method(_checks.check)
    check_survival = _method(_checks.check_survival)
    check_incidence = _method(_checks.check_incidence)
    residuals = _method(_residuals.residuals)

    proportional_hazards_test = _method(_proportionality.proportional_hazards_test)
    influence = _method(_scores.influence)
    concordance = _method(_concordance.concordance)
    brier_score = _method(_calibration.brier_score)
    calibration = _method(_calibration.calibration)
    numbers_at_risk = _method(_arms.numbers_at_risk)

    dic = _method(_compare.dic)

    plot_graph = _method(_graph_plot.plot_graph)
    plot_hazard = _method(_plots.plot_hazard)
    plot_survival = _method(_plots.plot_survival)
    plot_incidence = _method(_plots.plot_incidence)
    plot_states = _method(_plots.plot_states)
    plot_hazard_ratio = _method(_plots.plot_hazard_ratio)
    plot_surface = _method(_plots.plot_surface)
    plot_effect = _method(_plots.plot_effect)
    plot_frailty_density = _method(_frailty_plots.plot_frailty_density)
    plot_frailties = _method(_frailty_plots.plot_frailties)
    plot_frailty_pairs = _method(_frailty_plots.plot_frailty_pairs)
    plot_knots = _method(_frailty_plots.plot_knots)
    plot_check = _method(_check_plots.plot_check)
    plot_residuals = _method(_check_plots.plot_residuals)
    plot_prior_posterior = _method(_frailty_plots.plot_prior_posterior)
    plot_forest = _method(_forest.plot_forest)
    plot_survival_by = _method(_arms.plot_survival_by)
    plot_proportional_hazards = _method(_proportionality.plot_proportional_hazards)
    plot_calibration = _method(_calibration.plot_calibration)

    save = _method(save)
    report = _method(_report.report)

    @property
    def method(self) -> str:
        """What the draws are: "posterior", "prior", "normal approximation" or "bootstrap"."""
        return self._state.method

    @property
    def formula(self) -> str:
        """The formula that was fitted."""
        return self._state.design.formula

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning that building and fitting gave."""
        return self._state.warnings

    @property
    def info(self) -> dict[str, Any]:
        """The method's own figures, such as a log likelihood or a test. Each model's page lists them."""
        return copy.deepcopy(self._state.info or {})

    @property
    def idata(self) -> Any:
        """The draws for ArviZ. Each cluster's frailty is in a group of its own, ``idata["frailties"]``."""
        memo = self._state.memo
        # It is made again once the clusters' likelihoods have been worked out.
        if ("idata", "pointwise" in memo) not in memo:
            groups = {name: group.copy(deep=name != "frailties") for name, group in _groups(self._state).items()}
            memo["idata", "pointwise" in memo] = inference_data(groups)
        return memo["idata", "pointwise" in memo]

    def __repr__(self) -> str:
        return _report.as_text(self._state)

    def _repr_html_(self) -> str:
        return _report.as_html(self._state)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : path
        The file.
    """
    return Fit(_storage.read(path))


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same outcomes, best first: posteriors by leave-one-cluster-out LOO, estimates by AIC.

    Parameters
    ----------
    fits : dict
        By name; all from `sample` or all from `estimate`. Cox's baseline is compared only with itself.

    Returns
    -------
    DataFrame
        For posteriors: `elpd_loo` (higher is better), its difference from the best with that difference's standard
        error, `p_loo`, the count of clusters whose Pareto k is above 0.7, and `dic` (lower is better).
        For estimates: `aic` (lower is better), `aic_diff`, the `log_likelihood` with frailties integrated out, and
        the effective degrees of freedom `df`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> formula = "Surv(futime, status) ~ type * trt + (1 | id)"
    >>> fits = {law: fz.Model(formula, eyes, "weibull", law).estimate() for law in ("stable", "inverse_gaussian")}
    >>> list(fz.compare(fits).index)
    ['inverse_gaussian', 'stable']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("compare takes a dict of fits, as in compare({'gamma': one, 'spline': another}).")
    return _compare.comparison({name: fit._state for name, fit in fits.items()})
