"""Curves averaged over a population of subjects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import individuals_of, population_of
from frailtyzoo.data._survival import read_like
from frailtyzoo.data.columns._columns import Table, as_frame, rows
from frailtyzoo.data.formula._formula import columns_of, parse_formula
from frailtyzoo.data.outcome._follow_up import read_weights
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarised, tidy
from frailtyzoo.results.predict._asking import has_start_times, read_rows, read_times, subjects_of
from frailtyzoo.results.predict._curves import GRID_DRAWS, KINDS, Subjects, chunks, hazards, of_kind, time_grid


def _shares(source: str | None, table: Table) -> Array:
    """Of each row in a population: by the fit's case weights, if it has their columns."""
    weighted = source is not None and len(table) and all(name in table for name in columns_of(source))
    weights = read_weights(source if weighted else None, table)
    if (lacking := np.isnan(weights)).any():
        raise DataError(
            f"The weight is missing in {rows(table.index, lacking)} of population. Fill it in or remove those."
        )
    return weights / (weights.sum() or 1.0)


def _members(fit: FitState, population: Any, values: Mapping[str, Any]) -> tuple[pd.DataFrame, Array]:
    """One row for each individual, with the covariates that it entered with, and its weight."""
    design = fit.design
    data = fit.data
    if population is not None:
        frame = as_frame(population, "population")
        response = list(columns_of(*parse_formula(design.formula).outcome_sources))
        has_outcomes = all(name in frame for name in response) and frame[response].notna().all(axis=None)
        if not (has_outcomes and len(frame) and (design.subject or has_start_times(fit))):
            return frame, _shares(design.weights, Table(frame, "population"))
        absent = {name: value for name, value in values.items() if name not in frame}
        data = read_like(design, frame.assign(**absent), "population", clusters=False)
    if data is None:
        raise DataError("A loaded fit holds none of your rows. Pass population=.")
    individuals = individuals_of(data)
    if individuals.doubtful:
        warn(
            "Many rows start when another is censored, and each is counted as a subject. If they are pieces of one "
            "subject's follow-up, fit with subject=, or pass population= with one row for each."
        )
    first, weights = population_of(data, individuals)
    return data.frame.iloc[first], weights


def _population(
    fit: FitState, population: Any, values: Mapping[str, Any] | None, frailty: str, times: Array, entry: Any
) -> tuple[Subjects, Array]:
    """The distinct subjects, and their weights."""
    design = fit.design
    sources = [*(item.source for item in design.variables.values()), *design.strata_sources, *design.offsets]
    sources += [source for grouping in design.groupings for source in grouping.sources]
    for name in values or {}:
        check_choice("A column to set", name, columns_of(*sources))
    frame, weights = _members(fit, population, values or {})
    coded = read_rows(fit, frame.assign(**(values or {})), frailty, "population")
    subjects, inverse = subjects_of(fit, coded, frailty, times, entry).distinct()
    return subjects, np.bincount(inverse, weights)


def _average(
    fit: FitState, parameters: Parameters, population: tuple[Subjects, Array], times: Array, kind: str
) -> Array:
    """(draw, time). Hazards are those of the averaged survival curve."""
    subjects, weights = population
    asked = times
    if kind == "restricted_mean":
        asked = np.union1d(time_grid(fit, min(subjects.since.min(), times[0]), times[-1], 100), times)
    survival = np.zeros((count_draws(parameters), len(asked)))
    density = np.zeros(survival.shape)
    for chunk in chunks(fit, len(subjects), len(asked), GRID_DRAWS):
        log_hazard, cumulative = hazards(fit, parameters, subjects.take(chunk), asked)
        survival += weights[chunk] @ np.exp(-cumulative)
        if kind in ("hazard", "log_hazard"):
            density += weights[chunk] @ np.exp(log_hazard - cumulative)
    if kind == "restricted_mean":
        areas = integrate.cumulative_trapezoid(survival, asked, axis=1, initial=0)
        before_entry = weights @ np.minimum(subjects.since[:, None], times) - asked[0]
        return areas[:, np.searchsorted(asked, times)] - before_entry
    with np.errstate(divide="ignore", invalid="ignore"):
        return survival if kind == "survival" else of_kind(kind, np.log(density / survival), -np.log(survival))


def standardize(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any] | None = None,
    *,
    population: Any = None,
    kind: str = "survival",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
) -> pd.DataFrame:
    """The curve of a population, by default the fitted subjects, with some columns set to `values` for all.

    A subject with several rows counts once, with the covariates and the case weight of its first. A `population` is
    weighted if it has the column of the fit's weights. `kind` is one of `predict`'s, or "restricted_mean" up to each
    time.
    With several transitions, the kinds are the absolute risks.

    Parameters
    ----------
    times, kind, frailty, simultaneous, entry
        As in `predict`.
    values : dict, optional
        The columns to set, as in ``{"trt": 1}``.
    population : data frame, optional
        The subjects to average over. A loaded fit needs it.
    prob : float
        The probability of the intervals.
    """
    check_choice("kind", kind, (*KINDS, "restricted_mean"))
    times = np.sort(read_times(times))
    group = _population(fit, population, values, frailty, times, entry)
    level = level_of(prob, simultaneous, kind)
    return tidy(summarised(fit, lambda p: _average(fit, p, group, times, kind), level, GRID_DRAWS), time=times)


def contrast(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any],
    reference: Mapping[str, Any],
    *,
    population: Any = None,
    kind: str = "survival",
    scale: str = "difference",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
) -> pd.DataFrame:
    """The difference or ratio of two standardised curves: with `values` set, against `reference`.

    Parameters
    ----------
    times, frailty, simultaneous, entry
        As in `predict`.
    values : dict
        The columns to set, as in ``{"trt": 1}``.
    reference : dict
        The same for the curve to compare with, as in ``{"trt": 0}``.
    population, kind
        As in `standardize`.
    scale : {"difference", "ratio"}
        How the two curves are compared.
    prob : float
        The probability of the intervals.
    """
    check_choice("kind", kind, (*KINDS, "restricted_mean"))
    check_choice("scale", scale, ("difference", "ratio"))
    times = np.sort(read_times(times))
    groups = [_population(fit, population, setting, frailty, times, entry) for setting in (values, reference)]

    def compared(parameters: Parameters) -> Array:
        first, second = (_average(fit, parameters, group, times, kind) for group in groups)
        with np.errstate(divide="ignore", invalid="ignore"):
            return first - second if scale == "difference" else first / second

    return tidy(summarised(fit, compared, level_of(prob, simultaneous, scale), GRID_DRAWS), time=times)
