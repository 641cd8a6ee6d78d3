"""A basis such as ``ns(age, 3)`` as one function of its argument, where the design knows it column by column."""

import ast
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data.columns._columns import Learnt, Reading, Table
from frailtyzoo.data.formula._design import Design, Variable
from frailtyzoo.data.formula._expressions import Expression, parse_expression


@dataclass(frozen=True)
class Basis:
    """The fitted `call`, with its `columns` and the knots or recurrence that it `learnt`."""

    call: Expression
    columns: tuple[Variable, ...]
    learnt: Learnt

    def at(self, values: Array) -> dict[str, Array]:
        """Each column at these values of the argument."""
        tree = self.call.tree
        assert isinstance(tree, ast.Call)
        of_value = Expression(ast.Call(tree.func, [ast.Name("_0"), *tree.args[1:]], tree.keywords), ("value",))
        table = Table({"value": values}, reading=Reading(learnt={of_value.source: self.learnt}))
        every = of_value.basis_columns()
        return {column.label: every[column.basis[1] - 1].numbers(table) for column in self.columns}

    @property
    def axis(self) -> Variable:
        """The argument as a variable: over the range of the data, or for a spline between its boundary knots."""
        assert isinstance(self.call.tree, ast.Call)
        source = Expression(self.call.tree.args[0], self.call.names).source
        if self.call.call != "poly":
            return Variable(self.call.label, "smooth", source, low=self.learnt[0], high=self.learnt[-1])
        # A polynomial's first column is a rising line, whose range the design has kept.
        line = self.columns[0]
        at_zero, at_one = self.at(np.array([0.0, 1.0]))[line.label]
        low, high = ((end - at_zero) / (at_one - at_zero) for end in (line.low, line.high))
        return Variable(self.call.label, "smooth", source, low=low, high=high)


def bases_of(design: Design) -> dict[str, Basis]:
    """By label, the bases whose columns are all in the formula."""
    members: dict[str, list[Variable]] = {}
    for variable in sorted(design.variables.values(), key=lambda variable: variable.basis[1]):
        if variable.basis[1]:
            members.setdefault(variable.basis[0], []).append(variable)
    bases = {}
    for label, columns in members.items():
        call = parse_expression(columns[0].source.rpartition("[")[0])
        if len(columns) == len(call.basis_columns()):
            bases[label] = Basis(call, tuple(columns), (design.learnt or {})[call.source])
    return bases
