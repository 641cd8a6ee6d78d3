"""What a coefficient compares, which depends on the other terms of the formula."""

import ast

from frailtyzoo.data.formula._design import Column, Design, Variable
from frailtyzoo.data.formula._expressions import parse_expression
from frailtyzoo.data.formula._formula import columns_of

_PIECEWISE = {"abs", "ceil", "cut", "floor", "pmax", "pmin"}


def covariates_of(design: Design, column: Column) -> list[tuple[str, int]]:
    """A column's variables and their levels, but its process."""
    return [pair for pair in zip(column.variables, column.levels, strict=True) if pair[0] != design.process]


def conditions_of(design: Design, term: list[Column]) -> set[str]:
    """The factors that only say where an interaction's ratio holds, as f does in ``f / x``.

    Such a factor keeps all its levels, because the rest of the term is not in the model.
    """
    labels = {label for label, _ in covariates_of(design, term[0])}
    present = set(map(frozenset, design.terms))

    def keeps_all_levels(label: str) -> bool:
        rest = frozenset(labels - {label})
        in_model = rest in present or all(other.startswith("strata(") for other in rest)
        return not in_model or any((label, 0) in covariates_of(design, column) for column in term)

    return {label for label in labels if design.variables[label].levels and keeps_all_levels(label)}


def modifiers_of(design: Design, column: Column) -> list[str]:
    """The other variables of the interactions that contain a column. Its ratio holds at their reference, or at 0."""
    labels = set(column.variables)
    wider = [other for other in design.columns if not design.processes or set(other.owners) & set(column.owners)]
    others = (label for other in wider if labels < set(other.variables) for label in other.variables)
    return list(dict.fromkeys(design.variables[label].basis[0] for label in others if label not in labels))


def companions_of(design: Design, label: str) -> list[Variable]:
    """The other variables that are made from a column of this one, as ``I(age ** 2)`` is for ``age``."""
    columns = set(columns_of(design.variables[label].source))
    used = {other for column in design.columns for other in column.variables}
    return [
        other
        for other in design.variables.values()
        if other.label != label
        and (other.label in used or other.kind == "smooth")
        and not other.label.startswith("strata(")
        and columns.intersection(columns_of(other.source))
    ]


def always_move_together(first: Variable, second: Variable) -> bool:
    """Whether both are smooth functions of one column, so that neither can rise while the other is held."""

    def is_smooth(variable: Variable) -> bool:
        return not variable.levels and not any(
            isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and node.id in _PIECEWISE)
            for node in ast.walk(parse_expression(variable.source).tree)
        )

    return len(columns_of(first.source, second.source)) == 1 and is_smooth(first) and is_smooth(second)
