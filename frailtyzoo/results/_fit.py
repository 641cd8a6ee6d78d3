"""The one result type, and comparing and loading fits."""

import copy
import inspect
import os
from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from html import escape
from typing import Any, TypeVar, cast

import pandas as pd
import xarray as xr

from frailtyzoo._backend._compat import inference_data
from frailtyzoo._backend._interrupts import handling_interrupts
from frailtyzoo._errors import UnknownKeyword, nearest
from frailtyzoo._quantities import count_draws
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.results import _storage, _summary
from frailtyzoo.results._older import completed
from frailtyzoo.results._state import FitState
from frailtyzoo.results._with_transitions import answering
from frailtyzoo.results.assess import (
    _calibration,
    _checks,
    _compare,
    _concordance,
    _proportionality,
    _risk_checks,
    _scores,
    _wald,
)
from frailtyzoo.results.predict import _answers, _heterogeneity, _populations, _predict, _terms
from frailtyzoo.results.present import _arms, _check_plots, _forest, _frailty_plots, _plots, _risk_plots, _table
from frailtyzoo.results.present._report import (
    assumptions,
    notes,
    notes_html,
    number,
    report_html,
    table_html,
    warnings_html,
)

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _keywords_checked(function: _Method) -> _Method:
    """The function as a method of `Fit` that names the nearest keyword to one that it does not have."""
    valid = list(inspect.signature(function).parameters)[1:]

    @wraps(function)
    def method(fit: "Fit", *arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in valid:
                raise UnknownKeyword(f"Fit.{function.__name__}() has no keyword {name!r}. {nearest(name, valid)}")
        with handling_interrupts():
            return answering(fit._state, function)(fit, *arguments, **keywords)

    method.__module__ = __name__
    method.__qualname__ = f"Fit.{function.__name__}"
    return cast(_Method, method)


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

    def __init__(
        self, state: FitState, data: SurvivalData | None = None, diagnostics: pd.DataFrame | None = None
    ) -> None:
        self._state = completed(state)
        self._data = data
        if diagnostics is not None:
            self._diagnostics = diagnostics

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _state=completed(attributes["_state"]))

    summary = _keywords_checked(_summary.summary)
    frailties = _keywords_checked(_summary.frailties)
    table = _keywords_checked(_table.table)
    test = _keywords_checked(_wald.test)

    predict = _keywords_checked(_predict.predict)
    predict_draws = _keywords_checked(_predict.predict_draws)
    predict_path = _keywords_checked(_predict.predict_path)
    hazard_ratio = _keywords_checked(_predict.hazard_ratio)

    median_survival = _keywords_checked(_answers.median_survival)
    restricted_mean = _keywords_checked(_answers.restricted_mean)
    expected_events = _keywords_checked(_answers.expected_events)

    standardize = _keywords_checked(_populations.standardize)
    contrast = _keywords_checked(_populations.contrast)

    heterogeneity = _keywords_checked(_heterogeneity.heterogeneity)
    frailty_density = _keywords_checked(_heterogeneity.frailty_density)

    effect = _keywords_checked(_terms.effect)
    knots = _keywords_checked(_terms.knots)
    projection_ratio = _keywords_checked(_terms.projection_ratio)

    simulate = _keywords_checked(_checks.simulate)
    check = _keywords_checked(_checks.check)
    check_survival = _keywords_checked(_checks.check_survival)
    check_incidence = _keywords_checked(_risk_checks.check_incidence)
    residuals = _keywords_checked(_checks.residuals)

    proportional_hazards_test = _keywords_checked(_proportionality.proportional_hazards_test)
    influence = _keywords_checked(_scores.influence)
    concordance = _keywords_checked(_concordance.concordance)
    brier_score = _keywords_checked(_calibration.brier_score)
    calibration = _keywords_checked(_calibration.calibration)
    numbers_at_risk = _keywords_checked(_arms.numbers_at_risk)

    dic = _keywords_checked(_compare.dic)

    plot_hazard = _keywords_checked(_plots.plot_hazard)
    plot_survival = _keywords_checked(_plots.plot_survival)
    plot_incidence = _keywords_checked(_risk_plots.plot_incidence)
    plot_states = _keywords_checked(_risk_plots.plot_states)
    plot_hazard_ratio = _keywords_checked(_plots.plot_hazard_ratio)
    plot_surface = _keywords_checked(_plots.plot_surface)
    plot_effect = _keywords_checked(_plots.plot_effect)
    plot_frailty_density = _keywords_checked(_frailty_plots.plot_frailty_density)
    plot_frailties = _keywords_checked(_frailty_plots.plot_frailties)
    plot_frailty_pairs = _keywords_checked(_frailty_plots.plot_frailty_pairs)
    plot_knots = _keywords_checked(_frailty_plots.plot_knots)
    plot_check = _keywords_checked(_check_plots.plot_check)
    plot_residuals = _keywords_checked(_check_plots.plot_residuals)
    plot_prior_posterior = _keywords_checked(_frailty_plots.plot_prior_posterior)
    plot_forest = _keywords_checked(_forest.plot_forest)
    plot_survival_by = _keywords_checked(_arms.plot_survival_by)
    plot_proportional_hazards = _keywords_checked(_proportionality.plot_proportional_hazards)
    plot_calibration = _keywords_checked(_calibration.plot_calibration)
    _projection_ratio = _terms.ratio_without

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

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return _summary.diagnose(self._state.quantities, self._state.chains)

    def _groups(self) -> dict[str, xr.Dataset]:
        return _summary.arviz_groups(_compare.with_pointwise(self, if_quick=True))

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. Each cluster's frailty is in a group of its own, ``idata["frailties"]``."""
        return inference_data({name: group.copy(deep=name != "frailties") for name, group in self._groups().items()})

    def _heading(self) -> str:
        count = count_draws(self._state.parameters)
        chains = self._state.chains
        return {
            "posterior": f"Posterior medians from {chains} chains of {count // chains} draws.",
            "prior": f"Prior medians from {count} draws.",
        }.get(self.method, f"Estimates, with {count} draws from their {self.method}.")

    def __repr__(self) -> str:
        table = (
            self.summary().to_string(float_format=number, index_names=False)
            if len(self.summary())
            else "No coefficients."
        )
        lines = [f"{self._state.model}: {self.formula}", self._heading(), *assumptions(self._state), "", table]
        lines += [f"\nNote: {note}" for note in notes(self._state)]
        return "\n".join(lines + [f"\nWarning: {message}" for message in self.warnings])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(escape, [self._heading(), *assumptions(self._state)]))
        title = f"<p><b>{escape(self._state.model)}</b> <code>{escape(self.formula)}</code><br>{heading}</p>"
        return f"<div>{title}{table_html(self.summary())}{notes_html(self._state)}{warnings_html(self.warnings)}</div>"

    @_keywords_checked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `load` opens. It holds the clusters' labels, but none of your rows.

        Parameters
        ----------
        path : path
            The file, usually ending in ``.nc``. One that exists is replaced.
        """
        for_arviz = ("posterior", "prior", "sample_stats", "log_likelihood")
        readable = {name: group for name, group in self._groups().items() if name in for_arviz}
        _storage.save(self._state, readable, path)

    @_keywords_checked
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, plots and checks as one HTML file that needs no other.

        Parameters
        ----------
        path : path
            The file, usually ending in ``.html``. One that exists is replaced.
        """
        with _storage.replacing(path) as scratch:
            scratch.write_text(
                report_html(self, self._state, self._heading(), self._data is not None), encoding="utf-8"
            )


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
    return _compare.comparison(fits)
