"""What was learnt from the covariates, so that new rows are coded as the fitted ones were."""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, listing, nearest, warn
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import ColumnType, Learnt, Reading, Table, as_labels, combine_labels, recode, rows
from frailtyzoo.data.columns._labels import label_key
from frailtyzoo.data.formula._expressions import evaluate, evaluate_numbers, parse_expression
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._one_event import OneEvent
from frailtyzoo.data.outcome._transitions import Layout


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
    def basis(self) -> tuple[str, int]:
        """Of a basis column such as ``ns(x, 3)[2]``, the basis and the column's number. Else the label and 0."""
        if self.kind == "linear" and self.source.endswith("]"):
            return parse_expression(self.source).basis
        return self.label, 0

    @property
    def constant(self) -> bool:
        return self.kind != "time" and (len(self.levels) == 1 if self.levels else self.low == self.high)

    def read(self, table: Table) -> Array:
        """Numbers, or the codes of the levels."""
        if self.levels:
            codes, found = as_labels(evaluate(self.source, table))
            known = recode(codes, found, self.levels)
            if (known < 0).any():
                if codes[known < 0][0] < 0:
                    raise DataError(
                        f"{self.label} is missing in {rows(table.index, codes < 0)}. "
                        f"Give a value that falls in one of its levels: {listing(self.levels, 15)}."
                    )
                value = found[codes[known < 0][0]]
                raise DataError(
                    f"{self.label} is {value!r} in {rows(table.index, known < 0)}, a category that the fit has "
                    f"not seen. {nearest(value, self.levels)}"
                )
            return known.astype(float)
        return finite_numbers(self.source, self.label, table)


def finite_numbers(source: str, label: str, table: Table) -> Array:
    values = evaluate_numbers(source, table, label)
    if (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"{label} is not a finite number in {rows(table.index, bad)} ({listing(values[bad])}). "
            "Correct or remove those rows, or use a transformation that is defined there."
        )
    return values


@record("column")
class Column:
    """A product of variables; `levels[i]` is the level whose indicator stands for variable i, or -1.

    With processes, the first variable is the process. A coefficient may be shared with those numbered in `also`.
    """

    name: str
    variables: tuple[str, ...]
    levels: tuple[int, ...]
    also: tuple[int, ...] = ()

    @property
    def owners(self) -> tuple[int, ...]:
        return (self.levels[0], *self.also)

    def values(self, read: dict[str, Array], count: int) -> Array:
        product = np.ones(count)
        for place, (label, level) in enumerate(zip(self.variables, self.levels, strict=True)):
            if self.also and not place:
                product *= np.isin(read[label], self.owners)
            else:
                product *= read[label] if level < 0 else read[label] == level
        return product


@record("grouping")
class Grouping:
    """A frailty term: its clusters, and the columns that each cluster's effects multiply.

    Where each cluster has only one of the columns, `own_column` says which. Where the clusters make an AR(1) series
    `within` each value of a column, `correlation` is that of neighbours unless it was estimated.
    """

    name: str
    sources: tuple[str, ...]
    levels: tuple[str, ...]
    columns: tuple[Column, ...]
    numbered: bool = False
    own_column: Array | None = None
    within: str | None = None
    correlation: float | None = None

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
    """The coding of a formula's right-hand side. With a `process`, that variable leads the strata.

    `weights` and `robust_sources` are the sources of the case weights and of ``cluster()``. `types` says how the
    fitted table kept each column, and `learnt` holds the knots, centres and levels of calls such as ``ns()``.
    `least_remainder` is the smallest share of a column's length that the columns before it leave. `transitions` is
    the `layout`. Older files have none for one event, and `one_is_censored` in its place.
    """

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
    weights: str | None = None
    robust_sources: tuple[str, ...] = ()
    types: dict[str, ColumnType] | None = None
    learnt: dict[str, Learnt] | None = None
    least_remainder: float = 1.0
    transitions: Layout | None = None

    @property
    def layout(self) -> Layout:
        return self.transitions or OneEvent(self.clock == "gap", self.one_is_censored)

    @property
    def graph(self) -> Graph:
        return self.layout.graph

    @property
    def processes(self) -> tuple[str, ...]:
        """The names of the processes or of the stacked transitions, if there are any."""
        return () if self.process is None else self.variables[self.process].levels

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def shares_one_frailty(self) -> bool:
        return len(self.groupings) == 1 and self.groupings[0].is_intercept

    def prefix(self, column: Column) -> str:
        """What begins a coefficient's name: its processes, unless several are all there are."""
        if self.process is None or 1 < len(column.owners) == len(self.processes):
            return ""
        return "+".join(self.processes[code] for code in column.owners) + "."

    def process_codes(self, rows: Rows) -> Array:
        return np.zeros(len(rows), dtype=np.int64) if self.process is None else rows.variables[self.process].astype(int)

    def transition_codes(self, rows: Rows) -> Array:
        """Each row's edge of the graph. Processes that were not stacked all have the one edge."""
        return self.process_codes(rows) * self.layout.stacks

    def process_of(self, stratum: int) -> int:
        owners = [name for name in self.processes if f"{self.strata[stratum]}:".startswith(f"{name}:")]
        return self.processes.index(max(owners, key=len)) if owners else 0

    def by_transition(self, table: Table, clusters: bool = True) -> tuple[Rows, ...]:
        """New rows, coded for each transition."""
        if not self.layout.stacks:
            return (self.encode(table, clusters),)
        row = np.tile(np.arange(len(table)), len(self.processes))
        names = np.repeat(np.array(self.processes, dtype=object), len(table))
        coded = self.encode(table.take(row).assign(str(self.process), names), clusters)
        return tuple(coded.take(slice(first, first + len(table))) for first in range(0, len(row), len(table)))

    @property
    def columns_by_term(self) -> dict[str, list[int]]:
        """The positions of each written term's columns: all those of a factor, or of a basis such as ``ns()``."""
        terms: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            term = ":".join(self.variables[label].basis[0] for label in column.variables if label != self.process)
            terms.setdefault(self.prefix(column) + term, []).append(position)
        return terms

    def as_fitted(self, table: Table) -> Table:
        """The table, read with the types and the learnt constants of the fitted one."""
        return table.read_as(Reading(self.types, dict(self.learnt or {}), self._orders()))

    def _orders(self) -> dict[str, tuple[str, ...]]:
        """The order of each column of labels, where it is known; none means the alphabet's."""
        if self.types is not None:
            return {name: own.levels for name, own in self.types.items()}
        # An older saved fit shows the order only where the column is also a factor, a stratum or a grouping.
        moved = "ref" in self.formula
        factors = [item for item in self.variables.values() if item.levels]
        uses: list[tuple[tuple[str, ...], tuple[str, ...]]] = []
        uses += [((item.source,), item.levels) for item in factors if not (moved and item.label.startswith("C("))]
        uses += [(self.strata_sources, self.strata), *((item.sources, item.levels) for item in self.groupings)]
        return {
            columns_of(*sources)[0]: () if list(levels) == sorted(levels, key=label_key) else levels
            for sources, levels in uses
            if len(sources) == 1 and parse_expression(sources[0]).is_column
        }

    def encode(self, table: Table, clusters: bool = True) -> Rows:
        """Code new rows as the fitted ones were. Without `clusters`, they need not name them."""
        table = self.as_fitted(table)
        coded = self.code(table, clusters)
        for note in table.reading.notes:
            warn(note)
        return coded

    def code(self, table: Table, clusters: bool = True) -> Rows:
        """Code the fitted table, or one that is read `as_fitted`."""
        count = len(table)
        require_memory(3 * count * len(self.columns), f"A design of {len(self.columns):,} columns", FEWER_COLUMNS)
        read = {label: self._read(label, table) for label, item in self.variables.items() if item.kind != "time"}
        offset = np.zeros(count)
        for source in self.offsets:
            offset += finite_numbers(source, f"offset({source})", table)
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
            read[self.process] = np.full(count, float(self.process_of(stratum)))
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


FEWER_COLUMNS = "A factor with many levels belongs in a frailty, (1 | g), or in strata(g)."


def labels_of(sources: tuple[str, ...], table: Table) -> tuple[Array, tuple[str, ...]]:
    if sources not in table.labels:
        table.labels[sources] = combine_labels([evaluate(source, table) for source in sources])
    codes, levels = table.labels[sources]
    return codes.copy(), levels
