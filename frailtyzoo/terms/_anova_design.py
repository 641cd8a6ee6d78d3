"""From a formula and its rows to an ANOVA basis."""

import dataclasses
import itertools

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError
from frailtyzoo.data._identify import independent_columns
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows, Variable
from frailtyzoo.data.formula._formula import Atom, Formula
from frailtyzoo.terms.bases._anova import (
    STRATA,
    TIME,
    AnovaBasis,
    Marginal,
    anova_basis,
    cubic_marginal,
    distinct_products,
    factor_marginal,
    linear_marginal,
)
from frailtyzoo.terms.bases._natural import spread_knots


def basis_values(rows: Rows) -> dict[str, Array]:
    return rows.variables | {STRATA: rows.stratum}


def with_hierarchy(formula: Formula) -> Formula:
    """Add time's main effect, and every term that an interaction contains."""
    time = Atom(TIME, "time", "")
    terms = {frozenset([TIME]): (time,)} | {frozenset(atom.label for atom in term): term for term in formula.terms}
    for term in formula.terms:
        for size in range(1, len(term)):
            for inner in itertools.combinations(term, size):
                terms.setdefault(frozenset(atom.label for atom in inner), inner)
    return dataclasses.replace(formula, terms=tuple(sorted(terms.values(), key=len)))


def _marginal(variable: Variable, data: SurvivalData, knots: int, rank: int) -> Marginal:
    if variable.levels:
        return factor_marginal(len(variable.levels), variable.kind == "ordinal")
    values = data.rows.variables[variable.label]
    if variable.kind == "smooth":
        places = spread_knots(values, variable.knots or knots)
        return cubic_marginal(places, variable.low, variable.high, variable.knots or rank)
    if len(np.unique(values)) == 2:
        return linear_marginal((variable.low + variable.high) / 2, (variable.high - variable.low) / 2)
    centre, scale = data.centre_and_scale(values[:, None])
    return linear_marginal(float(centre[0]), float(scale[0]))


def basis_for(data: SurvivalData, knots: int | None) -> tuple[AnovaBasis, Array]:
    """The basis, and its knots in time."""
    design = data.design
    horizon = float(data.stop.max())
    if not horizon:
        raise DataError("There is no time at risk: every time is zero.")
    count = knots or max(round(10 * data.spells ** (2 / 9)), 20)
    rank = knots or min(max(count // 2, 16), 32)
    most = max(count, len(design.strata), *(len(variable.levels) for variable in design.variables.values()))
    require_memory(
        4.0 * most**2,
        f"A basis over {most:,} knots, levels or strata",
        "Use fewer knots=, (1 | g) for a factor of many levels, or hazard='cox' for matched sets.",
    )
    # One huge time must not squeeze the data into a corner of the domain.
    begin = float(data.start.min())
    upper = min(horizon, begin + (20 * float(data.event_quantiles(0.9) - begin) or horizon))
    in_time = np.unique(data.event_quantiles(np.linspace(0, 1, count)).clip(0, upper))
    marginals = {TIME: cubic_marginal(in_time, begin, upper, rank)}
    used = dict.fromkeys(label for term in design.terms for label in term if label != TIME)
    marginals |= {label: _marginal(design.variables[label], data, count, rank) for label in used}
    terms = list(design.terms)
    if len(design.strata) > 1:
        marginals[STRATA] = factor_marginal(len(design.strata), free=True)
        terms += [(STRATA,), (TIME, STRATA)]
    widest = max(np.prod([marginals[label].weights.shape[1] + 1.0 for label in term]) for term in terms)
    require_memory(
        20 * widest * len(marginals), "The basis of these interactions", "Leave out those of the highest order."
    )
    return _without_collinear(anova_basis(marginals, terms, count), data), in_time


def _without_collinear(basis: AnovaBasis, data: SurvivalData) -> AnovaBasis:
    """Drop the free columns that those before them give; the data layer has warned of them."""
    free = np.roll(np.arange(sum(basis.blocks), basis.size), 1)
    values = basis_values(data.rows)
    x = np.vstack(
        [basis.design(values | {TIME: times}, len(data), free) for times in (data.stop, (data.start + data.stop) / 2)]
    )
    return dataclasses.replace(basis, columns=np.delete(basis.columns, free[~independent_columns(x)], axis=0))


def free_names(basis: AnovaBasis, data: SurvivalData) -> tuple[list[str], Array]:
    """Names of the free columns but the constant, and the user's units in one of theirs."""
    names = []
    scales = []
    for functions in basis.columns[sum(basis.blocks) : -1]:
        parts = []
        scale = 1.0
        for (label, marginal), function in zip(basis.marginals.items(), functions, strict=True):
            if function:
                levels = data.design.strata if label == STRATA else data.design.variables[label].levels
                level = levels[1] if len(levels) == 2 else f"contrast {function}"
                parts.append(f"{label}[{level}]" if levels else label)
                scale *= marginal.scale
        names.append(":".join(parts))
        scales.append(scale)
    return names, np.array(scales)


def coefficient_map(basis: AnovaBasis, data: SurvivalData) -> Array:
    """(column, coefficient): from the basis to the treatment-coded coefficients of the terms without s() or time().

    An effect that changes with time or with a smooth variable is averaged over the events.
    """
    design = data.design
    if not design.columns:
        return np.zeros((basis.size, 0))
    values = basis_values(data.rows) | {TIME: data.midpoints}
    columns = basis.columns.copy()
    averages = np.ones(basis.size)
    died = data.event == 1
    for v, (label, marginal) in enumerate(basis.marginals.items()):
        if len(marginal.knots):
            functions = basis.in_time if label == TIME else marginal.functions
            averages *= np.average(functions(values[label][died]), axis=0, weights=data.weight[died])[columns[:, v]]
            columns[:, v] = 0
    distinct, which = distinct_products(columns)
    centre, scale = data.centre_and_scale(data.rows.x)
    x = np.column_stack([(data.rows.x - centre) / scale, np.eye(len(design.strata))[data.rows.stratum]])
    fitted = np.linalg.lstsq(x, basis.in_covariates(values, len(data), distinct), rcond=None)[0][: len(scale)]
    return averages[:, None] * fitted.T[which] / scale
