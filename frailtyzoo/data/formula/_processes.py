"""Rows of several kinds of event in one table, each kind with its own coefficients."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import FormulaError, check_choice, nearest
from frailtyzoo.data.columns._columns import Table, as_labels
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._coding import code_terms, learn_variable
from frailtyzoo.data.formula._design import Column, Design, labels_of
from frailtyzoo.data.formula._expressions import evaluate
from frailtyzoo.data.formula._formula import Atom, Formula, Term, columns_of, parse_terms, term_label


def terms_by_process(
    formula: Formula, table: Table, process: tuple[str, ...], covariates: Mapping[str, str] | None
) -> dict[str, set[frozenset[str]]]:
    """The terms of each process whose covariates the user narrowed."""
    if covariates is not None and not isinstance(covariates, Mapping):
        raise ValueError("covariates must be a dict of terms by name, as in covariates={'death': 'age + sex'}.")
    if not covariates:
        return {}
    if not process:
        raise FormulaError("covariates= chooses terms for each process, so it needs process=.")
    levels = labels_of(process, table)[1]
    offered = {frozenset(atom.label for atom in term) for term in formula.terms}
    chosen = {}
    for name, text in covariates.items():
        check_choice("A key of covariates", label_text(name), levels)
        terms = {frozenset(atom.label for atom in term): term for term in parse_terms(text)}
        for key, term in terms.items():
            if key not in offered:
                choices = nearest(term_label(term), map(term_label, formula.terms))
                raise FormulaError(f"covariates[{name!r}] has {term_label(term)}, which the formula lacks. {choices}")
        # Every process reads the covariates of random slopes. No term has the mark that is added to them.
        slopes = {frozenset([atom.label, "|"]) for term in formula.random for slope in term.slopes for atom in slope}
        chosen[label_text(name)] = set(terms) | slopes
    return chosen


def idle_rows(label: str, chosen: dict[str, set[frozenset[str]]], table: Table, process: tuple[str, ...]) -> Array:
    """The rows of the processes that do not use a variable."""
    names = [name for name, terms in chosen.items() if not any(label in term for term in terms)]
    if not names:
        return np.zeros(len(table), dtype=bool)
    codes, levels = as_labels(evaluate(process[0], table))
    if len(names) == len(levels):
        raise FormulaError(f"covariates= leaves {label} out of every process. Remove it from the formula.")
    return np.isin(codes, [levels.index(name) for name in names])


def split_by_process(
    design: Design,
    process: str,
    chosen: dict[str, set[frozenset[str]]],
    terms: tuple[Term, ...],
    table: Table,
    absorbed: tuple[str, ...],
    one_frailty: bool,
) -> Design:
    """Give each process its own coefficients; and its own frailties, unless they share `one_frailty`."""
    if any(process in columns_of(variable.source) for variable in design.variables.values()):
        raise FormulaError(
            f"{process} names the process, so each term already differs by it. Remove it from the formula."
        )
    variable = learn_variable(Atom(process, "C", f"`{process}`"), table)
    columns: list[Column] = []
    unused: list[tuple[str, int]] = []
    for code, name in enumerate(variable.levels):
        own = tuple(term for term in terms if name not in chosen or frozenset(a.label for a in term) in chosen[name])
        for column in code_terms(own, design.variables, absorbed=absorbed):
            columns.append(Column(f"{name}.{column.name}", (process, *column.variables), (code, *column.levels)))
        unused += [
            (label, code) for label in design.variables if name in chosen and not any(label in t for t in chosen[name])
        ]
    indicators = tuple(Column(name, (process,), (code,)) for code, name in enumerate(variable.levels))
    groupings = tuple(dataclasses.replace(grouping, columns=indicators) for grouping in design.groupings)
    return dataclasses.replace(
        design,
        variables=design.variables | {process: variable},
        columns=tuple(columns),
        groupings=design.groupings if one_frailty else groupings,
        process=process,
        unused=tuple(unused),
    )


def with_shared_terms(design: Design, shared: Mapping[str, Any]) -> Design:
    """One coefficient for each column of these terms, in the processes listed for it, or in all that have it."""
    columns = list(design.columns)
    for text, names in shared.items():
        listed = (
            None if names is None else [label_text(name) for name in ([names] if isinstance(names, str) else names)]
        )
        for name in listed or ():
            check_choice(f"A transition of shared[{text!r}]", name, design.processes)
        for term in parse_terms(text):
            labels = {atom.label for atom in term}
            alike: dict[tuple[Any, ...], list[Column]] = {}
            for column in columns:
                if set(column.variables[1:]) == labels and (not listed or design.processes[column.levels[0]] in listed):
                    alike.setdefault((column.variables, column.levels[1:]), []).append(column)
            if not alike or any(len(group) < max(len(listed or ()), 1) for group in alike.values()):
                linear = dict.fromkeys(":".join(column.variables[1:]) for column in design.columns)
                raise FormulaError(
                    f"shared= has {term_label(term)}, which is no linear term of each of those transitions. "
                    f"{nearest(term_label(term), linear)}"
                )
            for first, *others in alike.values():
                merged = dataclasses.replace(
                    first, also=(*first.also, *(code for other in others for code in other.owners))
                )
                merged = dataclasses.replace(
                    merged, name=design.prefix(merged) + first.name.removeprefix(design.prefix(first))
                )
                columns = [merged if column is first else column for column in columns if column not in others]
    return dataclasses.replace(design, columns=tuple(sorted(columns, key=lambda column: not column.also)))
