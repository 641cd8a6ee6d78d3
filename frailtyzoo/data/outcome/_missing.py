"""The rows that are left out, for a missing value or a weight of zero."""

from collections.abc import Iterable

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, listing
from frailtyzoo.data.columns._columns import Table, rows
from frailtyzoo.data.formula._expressions import evaluate_numbers, parse_expression, quoted


class Absent:
    """The rows that lack a value, by the column or the expression that is to blame."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.by_name: dict[str, Array] = {}

    @property
    def rows(self) -> Array:
        return np.logical_or.reduce([np.zeros(len(self._table), dtype=bool), *self.by_name.values()])

    def add(self, sources: Iterable[str], idle: Array | None = None) -> None:
        """Count the rows, but for the `idle` ones, in which these expressions are missing."""
        used = np.arange(len(self._table)) if idle is None else np.flatnonzero(~idle)
        table = self._table.take(used) if len(used) < len(self._table) else self._table
        for source in filter(None, sources):
            expression = parse_expression(source)
            lacking = table.missing(expression.columns)
            if expression.decides_missing:
                unknown = expression.checked().evaluate(table).isna().to_numpy()
                lacking = {name: where & unknown for name, where in lacking.items()}
                if expression.makes_missing:
                    lacking[expression.label] = unknown & ~np.logical_or.reduce(list(lacking.values()))
            for name, where in lacking.items():
                self.by_name.setdefault(name, np.zeros(len(self._table), dtype=bool))[used[where]] = True

    def include(self, other: "Absent", row: Array) -> None:
        """Count what another table lacks, whose rows were made from the rows numbered `row` of this one."""
        for name, where in other.by_name.items():
            self.by_name.setdefault(name, np.zeros(len(self._table), dtype=bool))[row[where]] = True

    def report(self, missing: str, fate: str = "dropped") -> None:
        """An error if `missing` is "raise", and else a note."""
        table = self._table
        incomplete = self.rows
        if not incomplete.any():
            return
        counts = ", ".join(f"{name}: {where.sum()}" for name, where in self.by_name.items() if where.any())
        lack = (
            f"{incomplete.sum()} of {len(table)} rows have missing values ({counts}; {rows(table.index, incomplete)})"
        )
        if missing == "raise":
            raise DataError(f"{lack}. Fill them in or remove them.")
        table.note(f"{lack} and are {fate}. To refuse them instead, pass missing='raise'.")


def weights_source(weights: str | None, table: Table) -> str | None:
    """``weights=`` as an expression: a column, or arithmetic on columns."""
    if weights is None:
        return None
    if not isinstance(weights, str):
        raise DataError(
            f"weights must be the name of a column, not {type(weights).__name__}. "
            "Add them to the table, as in data.assign(w=weights), and pass weights='w'."
        )
    if weights in table:
        return quoted(weights)
    try:
        return parse_expression(weights).checked().source
    except FormulaError:
        return quoted(weights.replace("`", ""))


def read_weights(source: str | None, table: Table) -> Array:
    if source is None:
        return np.ones(len(table))
    label = parse_expression(source).label
    weight = evaluate_numbers(source, table)
    lacking = Absent(table)
    lacking.add([source])
    for bad, what in ((weight < 0, "negative"), (~np.isfinite(weight) & ~lacking.rows, "infinite or undefined")):
        if bad.any():
            raise DataError(
                f"The weight {label} is {what} in {rows(table.index, bad)} ({listing(weight[bad])}). "
                "Correct or remove those rows."
            )
    if not (weight > 0).any():
        raise DataError(f"The weight {label} is zero in every row.")
    if (weight == 0).any():
        table.note(f"Rows whose weight {label} is zero are dropped: {rows(table.index, weight == 0)}.")
    return weight
