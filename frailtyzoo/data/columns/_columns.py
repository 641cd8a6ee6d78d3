"""Columns as people keep them, turned into numbers, dates or labels."""

import dataclasses
import datetime
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, listing, nearest
from frailtyzoo._records import record
from frailtyzoo.data.columns._frames import LARGEST_EXACT, as_frame, as_text, plain_column
from frailtyzoo.data.columns._labels import label_key, label_text, positions
from frailtyzoo.io._units import read_measurements, unit_key
from frailtyzoo.io._value_labels import ValueLabel, codes_of

Learnt = tuple[Any, ...]


@record("column-type")
class ColumnType:
    """How the fitted table kept a column, under the spelling `name`.

    `kind` is "numbers", "dates", "text", "ordered" (with its `levels`) or "measured": text that was read as
    numbers, with its `unit` and `decimal` mark. `codes` has the numbers behind Stata's or SPSS's value labels.
    """

    name: str
    kind: str
    levels: tuple[str, ...] = ()
    unit: str = ""
    decimal: str | None = None
    codes: dict[str, float] | None = None


@dataclass
class Reading:
    """What a table shares with its subsets.

    `learnt` holds what each call such as ``ns(age, 3)`` took from the first rows that it saw. For new rows,
    `fitted` holds the fitted table's types, and is None if a saved fit has no record of them.
    """

    fitted: dict[str, ColumnType] | None = field(default_factory=dict)
    learnt: dict[str, Learnt] = field(default_factory=dict)
    orders: dict[str, tuple[str, ...]] = field(default_factory=dict)
    measured: dict[str, ColumnType] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Table:
    """A user's frame, read column by column and never changed."""

    def __init__(self, data: Any, argument: str = "data", reading: Reading | None = None) -> None:
        self.frame = as_frame(data, argument)
        self.index = self.frame.index
        self.names = [str(name) for name in self.frame.columns]
        self.reading = reading or Reading()
        self.labels: dict[tuple[str, ...], tuple[Array, tuple[str, ...]]] = {}
        self._argument = argument
        self._read: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return self.spelling(name) is not None

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._read:
            self._read[name] = self._as_fitted(name, plain_column(self._find(name).reset_index(drop=True)))
        return self._read[name]

    def spelling(self, name: str) -> str | None:
        """The table's own name for a column: `name`, or the only one that matches it but for case."""
        names = [*self.names, *(own for own in self.index.names if isinstance(own, str))]
        if name in names:
            return name
        fitted = self.reading.fitted or {}
        taken = {own.name for own in fitted.values()} - {fitted[name].name if name in fitted else name}
        key = label_key(name).strip().casefold()
        alike = {own for own in names if label_key(own).strip().casefold() == key} - taken
        return alike.pop() if len(alike) == 1 else None

    def note(self, message: str) -> None:
        if message not in self.reading.notes:
            self.reading.notes.append(message)

    def take(self, where: Array) -> "Table":
        taken = Table(self.frame.iloc[where], self._argument, self.reading)
        if np.array_equal(where, np.arange(len(self))):
            taken.labels = self.labels
            taken._read = self._read
        return taken

    def assign(self, name: str, values: Any) -> "Table":
        return Table(self.frame.assign(**{name: values}), self._argument, self.reading)

    def read_as(self, reading: Reading) -> "Table":
        return Table(self.frame, self._argument, reading)

    def missing(self, names: Iterable[str]) -> dict[str, Array]:
        return {name: self[name].isna().to_numpy() for name in names}

    def numbers(self, name: str, label: str | None = None) -> Array:
        """A column as floats, with NaN for missing values. Cells may carry one unit, as in "72 kg"."""
        column = self[name]
        label = label or name
        if (numbered := codes_of(column)) is not None:
            return numbered.to_numpy()
        if not is_text(column) or as_dates(column) is not None:
            return as_numbers(column, label, self.index)
        own = ColumnType(str(self.spelling(name)), "measured")
        codes, cells = pd.factorize(column.astype(object))
        if pd.to_numeric(pd.Series(cells), errors="coerce").notna().all():
            self.reading.measured.setdefault(name, own)
            return as_numbers(column, label, self.index)
        fitted = self._fitted(name) or own
        found = read_measurements(list(cells), fitted.decimal)
        values = np.append(found.values, np.nan)[codes]
        unread = np.isnan(values) & (codes >= 0)
        if not found.unit:
            unread = pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy() & (codes >= 0)
        if unread.any():
            raise DataError(
                f"{label} must hold numbers, but has {listing(column[unread].unique())} in {rows(self.index, unread)}"
                f"{found.reason and ': '}{found.reason}. Correct those values or leave them empty."
            )
        if fitted.unit and unit_key(found.unit) != unit_key(fitted.unit):
            raise DataError(
                f"{name} was fitted in {fitted.unit!r}, but has {listing(cells)} in {rows(self.index, codes >= 0)} "
                f"of {self._argument}. Convert it to {fitted.unit!r}."
            )
        if not fitted.unit and not self.reading.measured.get(name, own).unit:
            self.note(f"{name} is read as numbers in the unit {found.unit!r}: {cells[0]!r} is {found.values[0]:.12g}.")
        self.reading.measured[name] = dataclasses.replace(own, unit=found.unit, decimal=found.decimal)
        return values

    def type_of(self, name: str) -> ColumnType:
        """How a column has been read."""
        column = self[name]
        spelling = str(self.spelling(name))
        if name in self.reading.measured:
            return self.reading.measured[name]
        if not is_text(column):
            return ColumnType(spelling, "dates" if column.dtype.kind == "M" else "numbers")
        levels = order_of(column)
        codes = None if codes_of(column) is None else {label_text(own): own.code for own in column.cat.categories}
        return ColumnType(spelling, "ordered" if levels else "text", levels, codes=codes)

    def _fitted(self, name: str) -> ColumnType | None:
        return (self.reading.fitted or {}).get(name)

    def _find(self, name: str) -> pd.Series:
        own = self.spelling(name)
        if own is None:
            raise DataError(f"{self._argument} has no column {name!r}. {nearest(name, self.names)}")
        if self.names.count(own) > 1:
            raise DataError(f"{self._argument} has {self.names.count(own)} columns named {own!r}. Rename one.")
        fitted = self._fitted(name)
        if own != name and (fitted is None or fitted.name != own):
            self.note(f"{self._argument} has no column {name!r}, so {own!r} is used.")
        if own in self.names:
            return self.frame.iloc[:, self.names.index(own)]
        return self.index.get_level_values(own).to_series()

    def _as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        """New rows take the fitted column's type, so that an expression means what it meant in the fit."""
        fitted = self._fitted(name)
        if fitted is None or column.dtype.kind == "M":
            return column
        if fitted.codes:
            return _with_value_labels(column, fitted.codes)
        if fitted.kind in ("text", "ordered"):
            return as_text(column)
        if not is_text(column):
            return column
        column = as_text(column)
        if fitted.kind == "dates":
            dates = as_dates(column)
            if dates is None:
                raise DataError(
                    f"{name} held dates in the fit, but has {listing(column.unique())} in {self._argument}. "
                    "Give dates, or text such as '2020-12-31'."
                )
            return dates
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        exact = numbers.isna().equals(column.isna()) and not (numbers.abs() >= LARGEST_EXACT).any()
        return numbers if exact and fitted.kind == "numbers" else column


def _with_value_labels(column: pd.Series, codes: dict[str, float]) -> pd.Series:
    """A column that gives labels or their numbers, with both. It is left alone if it has any other value."""
    own, found = as_labels(column)
    by_label = positions(found, list(codes))
    known = np.where(by_label >= 0, by_label, positions(found, [label_text(code) for code in codes.values()]))
    if (known < 0).any():
        return column
    categories = [ValueLabel(label) for label in codes]
    for category in categories:
        category.code = codes[category]
    return pd.Series(pd.Categorical.from_codes(np.append(known, -1)[own], pd.Index(categories, dtype=object)))


def order_of(value: Any) -> tuple[str, ...]:
    """The levels of an ordered categorical; else none."""
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype) and value.cat.ordered:
        return tuple(map(label_text, value.cat.categories))
    return ()


def is_text(value: Any) -> bool:
    if not isinstance(value, pd.Series):
        return False
    if isinstance(value.dtype, pd.CategoricalDtype):
        return value.cat.categories.dtype.kind not in "biuf"
    return bool(value.dtype == object)


def as_dates(value: Any) -> pd.Series | None:
    """The column as dates, if it holds dates or ISO text."""
    if not isinstance(value, pd.Series):
        return None
    if value.dtype.kind == "M":
        return value
    if value.dtype == object and value.dropna().head(50).str.match(r"\d{4}-\d\d-\d\d").all():
        dates = pd.to_datetime(value, format="ISO8601", errors="coerce")
        if dates.notna().any() and dates.isna().equals(value.isna()):
            return dates
    return None


def as_numbers(column: pd.Series, label: str, index: pd.Index) -> Array:
    """Floats, with NaN for missing values. Durations become days."""
    if column.dtype.kind == "m":
        column = column / datetime.timedelta(days=1)
    if as_dates(column) is not None:
        raise DataError(f"{label} holds dates. Use a difference of dates, as in `exit - entry`, which counts days.")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unread = np.isnan(numbers) & column.notna().to_numpy()
    if unread.any():
        raise DataError(
            f"{label} must hold numbers, but has {listing(column[unread].unique())} in {rows(index, unread)}. "
            "Correct those values or leave them empty."
        )
    return numbers


def rows(index: pd.Index, where: Array) -> str:
    """The user's own labels of some rows: lines of a file, if the index is named so."""
    # A row may have been stacked several times.
    labels = index[where].unique()
    return f"{'line' if index.name == 'line' else 'row'}{'s' if len(labels) > 1 else ''} {listing(labels)}"


def as_labels(column: pd.Series) -> tuple[Array, tuple[str, ...]]:
    """Codes (-1 if missing) and the levels in use: in a categorical's own order, else sorted."""
    codes, values = pd.factorize(column, sort=column.dtype != object)
    if values.dtype.kind in "iu":
        return codes.astype(np.int64), tuple(map(str, values.tolist()))
    texts = [label_text(value) for value in values]
    levels = list(dict.fromkeys(texts))
    if column.dtype == object:
        numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        levels = (
            sorted(levels, key=label_key)
            if numbers.isna().any()
            else [level for _, level in sorted(zip(numbers, levels, strict=True))]
        )
    return np.append(pd.Index(levels).get_indexer(texts), -1)[codes].astype(np.int64), tuple(levels)


def combine_labels(columns: list[pd.Series]) -> tuple[Array, tuple[str, ...]]:
    """Codes and levels of the combinations that occur, spelt ``a:b``."""
    codes, levels = as_labels(columns[0])
    for column in columns[1:]:
        inner_codes, inner = as_labels(column)
        # An escaped colon keeps ("a:b", "c") and ("a", "b:c") apart.
        inner = tuple(level.replace(":", r"\:") for level in inner)
        present = (codes >= 0) & (inner_codes >= 0)
        pairs, inverse = np.unique((codes * len(inner) + inner_codes)[present], return_inverse=True)
        codes = np.full(len(codes), -1)
        codes[present] = inverse
        levels = tuple(f"{levels[pair // len(inner)]}:{inner[pair % len(inner)]}" for pair in pairs.tolist())
    return codes, levels


def recode(codes: Array, found: tuple[str, ...], known: tuple[str, ...]) -> Array:
    """Codes among `known` levels, and -1 for a level that is not among them."""
    if found == known:
        return codes
    return np.append(positions(found, known), -1)[codes]
