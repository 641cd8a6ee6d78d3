"""What was learnt from the covariates, so that new rows are coded as the fitted ones were."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, FormulaError, listing, nearest
from frailtyzoo._jit import Array
from frailtyzoo._records import record
from frailtyzoo._resources import require_memory
from frailtyzoo.data._columns import Table, as_labels, as_numbers, combine_labels, label_text, recode, rows
from frailtyzoo.data._expressions import evaluate
from frailtyzoo.data._formula import Atom, Term, columns_of


@record("variable")
class Variable:
    """One factor of the formula. `kind` is "linear", "smooth", "nominal", "ordinal" or "time".

    `typical`, `low` and `high` are the mean and range of a number, which plots need once the rows are gone.
    """

    label: str
    kind: str
    source: str
    levels: tuple[str, ...] = ()
    knots: int | None = None
    typical: float = 0.0
    low: float = 0.0
    high: float = 0.0

    @property
    def constant(self) -> bool:
        return self.kind != "time" and (len(self.levels) == 1 if self.levels else self.low == self.high)

    def read(self, table: Table) -> Array:
        """Numbers, or the codes of the levels."""
        column = evaluate(self.source, table)
        if self.levels:
            codes, found = as_labels(column)
            known = recode(codes, found, self.levels)
            if (known < 0).any():
                value = found[codes[known < 0][0]] if codes[known < 0][0] >= 0 else "missing"
                raise DataError(
                    f"{self.label} is {value!r} in {rows(table.index, known < 0)}, a category that the fit has "
                    f"not seen. {nearest(value, self.levels)}"
                )
            return known.astype(float)
        return finite_numbers(column, self.label, table)


def finite_numbers(column: pd.Series, label: str, table: Table) -> Array:
    values = as_numbers(column, label, table.index)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"{label} is not a finite number in {rows(table.index, bad)} ({listing(values[bad])}). "
            "Correct or remove those rows, or use a transformation that is defined there."
        )
    return values


@record("column")
class Column:
    """A product of variables; `levels[i]` is the level whose indicator stands for variable i, or -1."""

    name: str
    variables: tuple[str, ...]
    levels: tuple[int, ...]

    def values(self, read: dict[str, Array], count: int) -> Array:
        product = np.ones(count)
        for label, level in zip(self.variables, self.levels, strict=True):
            product *= read[label] if level < 0 else read[label] == level
        return product


@record("grouping")
class Grouping:
    """A frailty term: its clusters, and the columns that each cluster's effects multiply.

    Where each cluster has only one of the columns, `own_column` says which.
    """

    name: str
    sources: tuple[str, ...]
    levels: tuple[str, ...]
    columns: tuple[Column, ...]
    numbered: bool = False
    own_column: Array | None = None

    @property
    def is_intercept(self) -> bool:
        return len(self.columns) == 1 and not self.columns[0].variables

    @property
    def labels(self) -> Array:
        """The clusters as the user wrote them."""
        return np.array(self.levels, dtype=np.int64 if self.numbered else object)


@dataclass(frozen=True)
class Rows:
    """Coded covariates. A cluster code of -1 is a cluster that the fit has not seen."""

    x: Array
    offset: Array
    stratum: Array
    variables: dict[str, Array]
    clusters: tuple[Array, ...]
    slopes: tuple[Array, ...]

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, where: Array | slice) -> "Rows":
        return Rows(
            self.x[where],
            self.offset[where],
            self.stratum[where],
            {label: values[where] for label, values in self.variables.items()},
            tuple(codes[where] for codes in self.clusters),
            tuple(z[where] for z in self.slopes),
        )


@record("design")
class Design:
    """The coding of a formula's right-hand side. With a `process`, that variable leads the strata."""

    formula: str
    variables: dict[str, Variable]
    terms: tuple[tuple[str, ...], ...]
    columns: tuple[Column, ...]
    offsets: tuple[str, ...]
    strata_sources: tuple[str, ...]
    strata: tuple[str, ...]
    groupings: tuple[Grouping, ...]
    process: str | None = None
    unused: tuple[tuple[str, int], ...] = ()
    one_is_censored: bool = False
    clock: str = "calendar"
    subject: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def encode(self, table: Table, clusters: bool = True) -> Rows:
        """Code a table. Without `clusters`, it need not name them."""
        count = len(table)
        require_memory(3 * count * len(self.columns), f"A design of {len(self.columns):,} columns", _FEWER_COLUMNS)
        read = {label: self._read(label, table) for label, item in self.variables.items() if item.kind != "time"}
        offset = np.zeros(count)
        for source in self.offsets:
            offset += finite_numbers(evaluate(source, table), f"offset({source})", table)
        stratum = np.zeros(count, dtype=np.int64)
        if self.strata_sources:
            stratum = recode(*labels_of(self.strata_sources, table), self.strata)
            if (stratum < 0).any():
                raise DataError(
                    f"The stratum ({', '.join(self.strata_sources)}) of {rows(table.index, stratum < 0)} is one that "
                    f"the fit has not seen. Choose from {listing(self.strata, 15)}."
                )
        codes = [
            recode(*labels_of(grouping.sources, table), grouping.levels) if clusters else np.full(count, -1)
            for grouping in self.groupings
        ]
        return self.assemble(read, offset, stratum, tuple(codes))

    def assemble(self, read: dict[str, Array], offset: Array, stratum: Array, clusters: tuple[Array, ...]) -> Rows:
        def matrix(columns: tuple[Column, ...]) -> Array:
            x = np.empty((len(offset), len(columns)))
            for position, column in enumerate(columns):
                x[:, position] = column.values(read, len(offset))
            return x

        slopes = tuple(matrix(grouping.columns) for grouping in self.groupings)
        return Rows(matrix(self.columns), offset, stratum, read, clusters, slopes)

    def typical_rows(self, count: int, changes: dict[str, Array] | None = None, stratum: int = 0) -> Rows:
        """Rows with numbers at their means and factors at their first levels, but for `changes`."""
        read = {label: np.full(count, item.typical) for label, item in self.variables.items()}
        if self.process is not None:
            levels = self.variables[self.process].levels
            owner = max((level for level in levels if f"{self.strata[stratum]}:".startswith(f"{level}:")), key=len)
            read[self.process] = np.full(count, float(levels.index(owner)))
        clusters = tuple(np.full(count, -1) for _ in self.groupings)
        return self.assemble(read | (changes or {}), np.zeros(count), np.full(count, stratum), clusters)

    def _read(self, label: str, table: Table) -> Array:
        """A variable's values; zero in the rows of a process that does not use it."""
        idle = [level for name, level in self.unused if name == label]
        if self.process is None or not idle:
            return self.variables[label].read(table)
        values = np.zeros(len(table))
        used = np.flatnonzero(~np.isin(self.variables[self.process].read(table), idle))
        if len(used):
            values[used] = self.variables[label].read(table.take(used))
        return values


_FEWER_COLUMNS = "A factor with many levels belongs in a frailty, (1 | g), or in strata(g)."


def labels_of(sources: tuple[str, ...], table: Table) -> tuple[Array, tuple[str, ...]]:
    if sources not in table.labels:
        table.labels[sources] = combine_labels([evaluate(source, table) for source in sources])
    codes, levels = table.labels[sources]
    return codes.copy(), levels


def learn_variable(atom: Atom, table: Table, notes: list[str]) -> Variable:
    if atom.role == "time":
        return Variable(atom.label, "time", "")
    if not columns_of(atom.source):
        raise FormulaError(f"The term {atom.label} uses no column.")
    column = evaluate(atom.source, table)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if atom.role == "C" or (atom.role == "plain" and (categorical or _holds_labels(column, atom, table, notes))):
        levels = as_labels(column)[1]
        if atom.option is not None:
            first = label_text(atom.option)
            if first not in levels:
                raise DataError(f"ref={atom.option!r} is not a level of {atom.label}. {nearest(first, levels)}")
            levels = (first, *(level for level in levels if level != first))
        if len({level.lower() for level in levels}) < len(levels):
            notes.append(f"Levels of {atom.label} differ only in case and are kept apart: {listing(levels)}.")
        ordinal = categorical and column.cat.ordered and atom.option is None
        return Variable(atom.label, "ordinal" if ordinal else "nominal", atom.source, levels)
    values = finite_numbers(column, atom.label, table)
    variable = Variable(atom.label, "linear", atom.source, (), None, values.mean(), values.min(), values.max())
    if atom.role == "plain":
        return variable
    if len(np.unique(values)) == 2:
        raise DataError(f"{atom.label} has only two values, which a line fits exactly. Write {atom.source} instead.")
    return dataclasses.replace(variable, kind="smooth", knots=None if atom.option is None else int(atom.option))


def _holds_labels(column: pd.Series, atom: Atom, table: Table, notes: list[str]) -> bool:
    """Text is a factor, unless it is plainly a measurement that was stored as text."""
    if column.dtype != object:
        return False
    values = pd.Series(column.dropna().unique())
    numeric = values.str.fullmatch(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?|\d{4}-\d\d-\d\d.*")
    if len(values) <= 10 or numeric.mean() < 0.7:
        return True
    as_numbers(column, f"{atom.label} (write C({atom.source}) if it is a factor)", table.index)
    notes.append(f"{atom.label} holds numbers as text and is read as numbers. For a factor, write C({atom.source}).")
    return False


def code_terms(terms: tuple[Term, ...], variables: dict[str, Variable], intercept: bool = True) -> list[Column]:
    """Treatment coding by R's rule: a factor loses its first level where the term without it is in the model."""
    present: set[frozenset[str]] = {frozenset(atom.label for atom in term) for term in terms} | (
        {frozenset()} if intercept else set()
    )
    columns = []
    for term in terms:
        labels = tuple(atom.label for atom in term)
        if any(variables[label].kind in ("smooth", "time") for label in labels):
            continue
        choices = [
            range(int(frozenset(labels) - {label} in present), len(variables[label].levels))
            if variables[label].levels
            else range(-1, 0)
            for label in labels
        ]
        require_memory(
            float(np.prod([len(c) for c in choices], dtype=float)) ** 2 * 4, ":".join(labels), _FEWER_COLUMNS
        )
        for reversed_levels in itertools.product(*choices[::-1]):
            levels = reversed_levels[::-1]
            parts = (
                label if level < 0 else f"{label}[{variables[label].levels[level]}]"
                for label, level in zip(labels, levels, strict=True)
            )
            columns.append(Column(":".join(parts), labels, levels))
    return columns
