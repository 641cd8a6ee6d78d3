"""Absolute risks averaged over a population.

A subject's risks depend on it only through one log hazard ratio for each transition. For the draws, subjects that are
close in those ratios are pooled at their mean, and the little that pooling changes is measured on a few draws and put
back. An estimate's own value is the mean over every subject.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._stacking import read_transitions_like
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, as_frame, rows
from frailtyzoo.data.formula._formula import columns_of, parse_formula
from frailtyzoo.data.outcome._follow_up import Absent
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.predict._cohorts import Asked, Cohort, layout_of
from frailtyzoo.results.predict._risks import Risks

_POOLS = 32
_CHECKED_DRAWS = 6
_ROWS_AT_ONCE = 1000


def first_rows(fit: FitState, data: SurvivalData, values: Mapping[str, Any]) -> Array:
    """Each subject's first row, if that has the covariates of every transition once `values` are set."""
    assert data.subject is not None
    order = np.lexsort((data.start + data.origin, data.subject))
    first = order[np.diff(data.subject[order], prepend=-1) != 0]
    table = fit.design.as_fitted(Table(data.frame.iloc[first].assign(**values)))
    absent = Absent(table)
    absent.add(item.source for item in fit.design.variables.values())
    if absent.rows.any():
        lacking = ", ".join(name for name, where in absent.by_name.items() if where.any())
        warn(f"Subjects without {lacking} are left out of the population: {rows(table.index, absent.rows)}.")
    return first[~absent.rows]


def members(fit: FitState, population: Any, values: Mapping[str, Any]) -> tuple[pd.DataFrame, Array]:
    """One row for each subject, with `values` set, and its weight."""
    design = fit.design
    sources = [*(item.source for item in design.variables.values()), *design.strata_sources, *design.offsets]
    sources += [source for grouping in design.groupings for source in grouping.sources]
    for name in values:
        check_choice("A column to set", name, [own for own in columns_of(*sources) if own != design.process])
    data = fit.data
    if population is not None:
        frame = as_frame(population, "population").assign(**values)
        outcome = columns_of(*layout_of(fit).sources(parse_formula(design.formula)))
        if not all(name in frame for name in outcome):
            return frame, np.ones(len(frame))
        data = read_transitions_like(design, frame, "population", clusters=False)
    if data is None:
        raise DataError("A loaded fit holds none of your rows. Pass population=.")
    first = first_rows(fit, data, values)
    return data.frame.iloc[first].assign(**values), data.weight[first]


def _pools(places: Array, weights: Array, count: int) -> Array:
    """Each row's pool: the one with the largest sum of squares is cut in two, until there are so many."""
    pool = np.zeros(len(places), dtype=np.int64)
    for fresh in range(1, count):
        totals = np.bincount(pool, weights)
        apart = places - np.column_stack([np.bincount(pool, weights * x) / totals for x in places.T])[pool]
        squares = np.column_stack([np.bincount(pool, weights * x**2) for x in apart.T])
        if squares.max() < 1e-12 * weights.sum():
            break
        widest, axis = np.unravel_index(squares.argmax(), squares.shape)
        pool[(pool == widest) & (apart[:, axis] > 0)] = fresh
    return pool


def _sum(risks: Risks, cohort: Cohort, weights: Array, pool: Array | None, times: Array, kind: str) -> Array:
    """(draw, time, label): the weighted sum over subjects, or over their pools."""
    chunks = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(cohort), _ROWS_AT_ONCE)]
    if pool is None:
        parts = [(weights[own], risks.log_ratios(cohort, own)) for own in chunks]
    else:
        totals = np.bincount(pool, weights)
        shares = np.eye(len(totals))[pool].T * weights / totals[:, None]
        parts = [(totals, np.sum([shares[:, own] @ risks.log_ratios(cohort, own) for own in chunks], axis=0))]
    return np.sum(
        [np.einsum("r,srtl->stl", w, risks.of_kind(kind, cohort, times, ratios)) for w, ratios in parts], axis=0
    )


def averaged(
    fit: FitState, asked: Asked, weights: Array, times: Array, kind: str, most: int
) -> tuple[Array, Array | None]:
    """The population's mean as (draw, time, label), and an estimate's own."""
    drawn = Risks(fit, thinned(fit, most))
    few = Risks(fit, thinned(fit, _CHECKED_DRAWS))
    exact = None if fit.point is None else Risks(fit, fit.point)
    draws = []
    points = []
    for cohort, own in asked.with_weights(weights / weights.sum()):
        count = max(round(_POOLS * own.sum()), 8)
        if len(cohort) <= count:
            draws.append(_sum(drawn, cohort, own, None, times, kind))
        else:
            # The pools must not be fitted to the draws that check them.
            other = exact or Risks(fit, {name: values[1:2] for name, values in drawn.parameters.items()})
            pool = _pools(other.log_ratios(cohort)[0], own, count)
            lost = _sum(few, cohort, own, None, times, kind) - _sum(few, cohort, own, pool, times, kind)
            draws.append(_sum(drawn, cohort, own, pool, times, kind) + lost.mean(axis=0))
        if exact is not None:
            points.append(_sum(exact, cohort, own, None, times, kind)[0])
    return np.sum(draws, axis=0), np.sum(points, axis=0) if points else None
