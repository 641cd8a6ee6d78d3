"""Smooth and time-varying terms, and free knots."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_choice, nearest
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._bases import bases_of
from frailtyzoo.data.formula._design import Design, Variable
from frailtyzoo.data.formula._formula import parse_terms
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import COLUMNS, summarised, thinned
from frailtyzoo.results.predict._basis_effects import as_written, basis_effect, basis_terms
from frailtyzoo.results.predict._subjects import (
    note_follow_up,
    observed_data,
    read_times,
)


def find_term(fit: FitState, term: str) -> tuple[str, ...]:
    """The labels of a term that has a curve. A lone variable also names its smooth, or its basis."""
    design = fit.design
    known = [*fit.hazard.effect_terms(), *basis_terms(fit)]
    terms = {frozenset(labels) - {design.process}: labels for labels in known}
    terms |= {frozenset(labels): labels for labels in known}
    if not terms:
        raise ValueError(
            f"{design.formula!r} has no smooth or time-varying term, and no basis such as ns(). Its coefficients are "
            "in summary()."
        )
    for spelling in _spellings(fit, term):
        if spelling in terms:
            return terms[spelling]
    raise ValueError(f"{term!r} is not a term of this fit. {nearest(term, dict.fromkeys(map(':'.join, known)))}")


def _spellings(fit: FitState, term: str) -> Iterator[frozenset[str]]:
    """The sets of labels that `term` may stand for, from the most literal."""
    yield frozenset(term.split(":"))
    products = [frozenset(atom.label for atom in atoms) for atoms in parse_terms(term)]
    if len(products) == 1:
        yield products[0]
    if len(whole := {frozenset(re.sub(r"\[\d+\]$", "", label) for label in labels) for labels in products}) == 1:
        yield whole.pop()
    bases = [label for label in bases_of(fit.design) if axis_name(fit, label) == term]
    yield from (frozenset([label]) for label in (f"s({term})", f"{term}()", *bases))


def _axis(design: Design, label: str) -> Variable:
    return design.variables[label] if label in design.variables else bases_of(design)[label].axis


def axis_name(fit: FitState, label: str) -> str:
    variable = _axis(fit.design, label)
    return "time" if variable.kind == "time" else variable.source.replace("`", "")


def effect(
    fit: FitState,
    term: str,
    at: Any = None,
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    band: str | None = None,
) -> pd.DataFrame:
    """The part of the log hazard, which averages zero, of a smooth or time-varying term or of a basis.

    Parameters
    ----------
    term : str
        As in the formula: ``"s(age)"``, ``"ns(age, 3)"``, ``"time():treatment"``.
    at : list or dict, optional
        Values of the term's variable, or a dict of them by column, with ``"time"`` for time. By default
        a grid over the range of the data, or between the boundary knots of ``ns()`` and ``bs()``.
    prob : float
        The probability of the intervals.
    simultaneous : bool
        Let the band hold the whole term, at all the values of `at` together, with probability `prob`.
    band : {"bayesian", "frequentist"}, optional
        An estimate's default band allows for the choice of smoothing and for its bias. These are the papers'
        narrower ones, which take the smoothing as known. The second, of `AdditiveFrailty`, leaves out all bias.

    Returns
    -------
    DataFrame
        One column for each of the term's variables, then `estimate`, `sd`, `lower` and `upper`.
    """
    check_choice("band", "bayesian" if band is None else band, ("bayesian", "frequentist"))
    labels = find_term(fit, term)
    begin = fit.follow.first_entry.min()
    has_basis = labels not in fit.hazard.effect_terms()
    if band == "frequentist" and (has_basis or "smooth_frequentist" not in fit.parameters):
        raise ValueError(
            "Only the s() terms of AdditiveFrailty.estimate() without a bootstrap have a frequentist band."
        )
    names = [axis_name(fit, label) for label in labels]
    if at is not None and not isinstance(at, Mapping | pd.DataFrame):
        at = {names[0]: at}
    for name in [] if at is None else at:
        check_choice("A key of at", name, names)
    axes = []
    for label, name in zip(labels, names, strict=True):
        variable = _axis(fit.design, label)
        if at is not None and name in at:
            given = np.atleast_1d(at[name])
            own = dataclasses.replace(variable, source="value")
            axes.append(read_times(given, "at") if variable.kind == "time" else own.read(Table({"value": given})))
            if variable.kind == "time":
                note_follow_up(fit, fit.follow.first_entry.argmin(keepdims=True), axes[-1].min(), begin)
                note_follow_up(fit, fit.follow.last_exit.argmax(keepdims=True), fit.horizon, axes[-1].max())
        elif variable.levels:
            axes.append(np.arange(len(variable.levels), dtype=float))
        else:
            ends = (begin, fit.landmarks[-1]) if variable.kind == "time" else (variable.low, variable.high)
            axes.append(np.linspace(ends[0], ends[1], (101, 41, 11)[min(len(labels), 3) - 1]))
    values = dict(zip(labels, np.array(list(itertools.product(*axes))).T, strict=True))

    def draws(parameters: Parameters) -> Array:
        if (widened := parameters.get(f"smooth_{band or 'effects'}")) is not None:
            parameters = parameters | {"smooth": widened}
        if has_basis:
            return basis_effect(fit, parameters, labels, values)
        return fit.hazard.effect(parameters, labels, values)

    keys = {}
    for label, name in zip(labels, names, strict=True):
        levels = _axis(fit.design, label).levels
        keys[f"{name}_" if name in COLUMNS else name] = (
            np.array(levels)[values[label].astype(int)] if levels else values[label]
        )
    table = summarised(fit, draws, level_of(prob, simultaneous, "log_hazard"))
    return pd.concat([pd.DataFrame(keys), pd.DataFrame(table, columns=COLUMNS)], axis=1)


def knots(fit: FitState, curve: str = "hazard") -> pd.DataFrame:
    """The free knots of "hazard" or "frailty": `draw`, `stratum` and `place` (a time or a normal score).

    Parameters
    ----------
    curve : {"hazard", "frailty"}
        Whose knots.
    """
    check_choice("curve", curve, ("hazard", "frailty"))
    if f"{curve}_knots" not in [item.variable for item in fit.quantities]:
        raise ValueError(f"The {curve} has no free knots. Fit with {curve}='adaptive'.")
    breaks = fit.hazard.knots(fit.parameters) if curve == "hazard" else fit.parameters["frailty_scores"][:, None]
    draw, stratum, position = np.nonzero(breaks[:, :, 1:] < breaks[:, :, -1:])
    names = np.array(fit.design.strata if curve == "hazard" else [""])
    return pd.DataFrame({"draw": draw, "stratum": names[stratum], "place": breaks[draw, stratum, position + 1]})


def projection_ratio(fit: FitState, drop: Any, *, data: Any = None) -> float:
    """The share of the fitted log hazard's structure that is lost without the terms in `drop`.

    It is the Kullback-Leibler ratio of Du and Ma (2010), section 2.5. Below 0.05, the terms can go.

    Parameters
    ----------
    drop : str or list
        Terms as in the formula, such as ``"time():trt"``.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    """
    if not fit.hazard.projects:
        raise ValueError("Only fits of AnovaFrailty and GapTimeFrailty have projections.")
    asked = [find_term(fit, term) for term in ([drop] if isinstance(drop, str) else drop)]
    terms = [term for term in fit.hazard.effect_terms() if term in asked or as_written(fit.design, term) in asked]
    return ratio_without(fit, terms, observed_data(fit, data))


def ratio_without(fit: FitState, terms: list[tuple[str, ...]], observed: SurvivalData) -> float:
    parameters = fit.point or thinned(fit, 200)
    log_frailties = known_log_frailty(parameters, observed.rows)
    log_mean = special.logsumexp(log_frailties, axis=0) - np.log(count_draws(parameters))
    return fit.hazard.projection_ratio(parameters, observed, log_mean, terms)
