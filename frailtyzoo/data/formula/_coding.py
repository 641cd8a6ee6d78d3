"""From the formula's terms and the fitted rows to variables, columns and groupings."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, FormulaError, nearest
from frailtyzoo.data.columns._columns import Table, as_labels
from frailtyzoo.data.columns._labels import label_text, positions
from frailtyzoo.data.formula._design import FEWER_COLUMNS, Column, Grouping, Variable, finite_numbers, labels_of
from frailtyzoo.data.formula._expressions import evaluate, evaluate_numbers
from frailtyzoo.data.formula._formula import Atom, RandomTerm, Term, columns_of
from frailtyzoo.io._units import mostly_measured


def learn_variable(atom: Atom, table: Table, weight: Array | None = None) -> Variable:
    if atom.role == "time":
        return Variable(atom.label, "time", "")
    if not columns_of(atom.source):
        raise FormulaError(f"The term {atom.label} uses no column.")
    column = evaluate(atom.source, table)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if atom.role == "C" or (atom.role != "s" and (categorical or _holds_labels(column, atom, table))):
        levels = as_labels(column)[1]
        if atom.option is not None:
            first = positions([label_text(atom.option)], levels)[0]
            if first < 0:
                raise DataError(f"ref={atom.option!r} is not a level of {atom.label}. {nearest(atom.option, levels)}")
            levels = (levels[first], *levels[:first], *levels[first + 1 :])
        ordinal = categorical and column.cat.ordered and atom.option is None
        return Variable(atom.label, "ordinal" if ordinal else "nominal", atom.source, levels)
    values = finite_numbers(atom.source, atom.label, table)
    typical = float(np.average(values, weights=weight))
    variable = Variable(atom.label, "linear", atom.source, (), None, typical, values.min(), values.max())
    if atom.role == "plain":
        return variable
    if len(np.unique(values)) == 2:
        raise DataError(f"{atom.label} has only two values, which a line fits exactly. Write {atom.source} instead.")
    return dataclasses.replace(variable, kind="smooth", knots=None if atom.option is None else int(atom.option))


def _holds_labels(column: pd.Series, atom: Atom, table: Table) -> bool:
    """Text is a factor, unless it is plainly a measurement that was stored as text."""
    if column.dtype != object:
        return False
    values = pd.Series(column.dropna().unique(), dtype=object)
    # A few values that recur, such as doses of "5 mg" and "10 mg", are levels.
    if len(values) <= 10 and (len(values) < 5 or 2 * len(values) <= len(column)):
        return True
    if not mostly_measured(list(values)) and values.str.match(r"\d{4}-\d\d-\d\d").mean() < 0.7:
        return True
    evaluate_numbers(atom.source, table, f"{atom.label} (write C({atom.source}) if it is a factor)")
    if not table.type_of(columns_of(atom.source)[0]).unit:
        table.note(f"{atom.label} holds numbers as text and is read as numbers. For a factor, write C({atom.source}).")
    return False


def learn_grouping(term: RandomTerm, variables: dict[str, Variable], table: Table) -> Grouping:
    slopes = tuple(slope for slope in term.slopes if not any(variables[atom.label].constant for atom in slope))
    columns = [*([Column("1", (), ())] if term.intercept else []), *code_terms(slopes, variables, term.intercept)]
    if not columns:
        raise DataError(f"The slopes on {term.name} are all constant. Write (1 | {term.name}).")
    levels = labels_of(term.groups, table)[1]
    numbers = len(term.groups) == 1 and evaluate(term.groups[0], table).dtype.kind in "iuf"
    numbered = numbers and all(level.lstrip("-").isdigit() and len(level) < 19 for level in levels)
    within = columns_of(*term.within)[-1] if term.within else None
    return Grouping(term.name, term.groups, levels, tuple(columns), numbered, within=within)


def code_terms(
    terms: tuple[Term, ...], variables: dict[str, Variable], intercept: bool = True, absorbed: tuple[str, ...] = ()
) -> list[Column]:
    """Treatment coding by R's rule: a factor loses its first level where the term without it is in the model.

    The `absorbed` strata count as being in it. As in R, a term's first factor or basis varies fastest.
    """
    present = {frozenset(atom.label for atom in term) for term in terms}
    present |= {frozenset([label]) for label in absorbed}
    if intercept:
        present.add(frozenset())

    def place(column: Column) -> list[int]:
        pairs = zip(column.variables[::-1], column.levels[::-1], strict=True)
        return [variables[label].basis[1] or level for label, level in pairs]

    columns = []
    for _, parts in itertools.groupby(terms, lambda term: [variables[atom.label].basis[0] for atom in term]):
        columns += sorted((column for term in parts for column in _columns(term, variables, present)), key=place)
    return columns


def _columns(term: Term, variables: dict[str, Variable], present: set[frozenset[str]]) -> list[Column]:
    labels = tuple(atom.label for atom in term)
    if any(variables[label].kind in ("smooth", "time") for label in labels):
        return []
    choices = [
        range(int(frozenset(labels) - {label} in present), len(variables[label].levels))
        if variables[label].levels
        else range(-1, 0)
        for label in labels
    ]
    require_memory(float(np.prod([len(c) for c in choices], dtype=float)) ** 2 * 4, ":".join(labels), FEWER_COLUMNS)
    columns = []
    for levels in itertools.product(*choices):
        parts = (
            label if level < 0 else f"{label}[{variables[label].levels[level]}]"
            for label, level in zip(labels, levels, strict=True)
        )
        columns.append(Column(":".join(parts), labels, levels))
    return columns
