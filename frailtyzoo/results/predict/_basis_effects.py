"""The curve of a term with a basis such as ``ns(age, 3)``: the sum over its columns."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data.formula._bases import bases_of
from frailtyzoo.data.formula._design import Design
from frailtyzoo.results._state import FitState

Term = tuple[str, ...]


def as_written(design: Design, labels: Term) -> Term:
    """With ``ns(age, 3)`` in place of its column ``ns(age, 3)[2]``, and the process last."""
    return tuple(
        design.variables[label].basis[0] for label in sorted(labels, key=lambda label: label == design.process)
    )


def basis_terms(fit: FitState) -> list[Term]:
    """The terms that hold a basis, `as_written`."""
    design = fit.design
    bases = bases_of(design)
    parts = [*fit.hazard.effect_terms(), *(column.variables for column in design.columns)]
    written = dict.fromkeys(as_written(design, part) for part in parts)
    return [term for term in written if not bases.keys().isdisjoint(term)]


def basis_effect(fit: FitState, parameters: Parameters, term: Term, values: dict[str, Array]) -> Array:
    """(draw, point). Each column of a basis is taken about its mean, so that the curve averages zero over the rows."""
    design = fit.design
    count = len(values[term[0]])
    bases = bases_of(design)
    columns = {label: x for name in term if name in bases for label, x in bases[name].at(values[name]).items()}
    if parts := [part for part in fit.hazard.effect_terms() if as_written(design, part) == term]:
        # An ANOVA hazard has each column as a term, which it centres itself.
        return np.sum([fit.hazard.effect(parameters, part, values | columns) for part in parts], axis=0)
    centred = values | {label: x - design.variables[label].typical for label, x in columns.items()}
    total = np.zeros((count_draws(parameters), count))
    for position, column in enumerate(design.columns):
        if as_written(design, column.variables) == term:
            total += np.outer(parameters["coef"][:, position], column.values(centred, count))
    return total
