"""Columns as people keep them, turned into numbers, dates or labels."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, listing, nearest
from frailtyzoo._jit import Array


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, of a mapping of columns, or of a list of rows as mappings."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        lengths = {name: len(value) for name, value in data.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise DataError(f"The columns of {argument} differ in length: {sizes}. Give each row a value in each.")
        return pd.DataFrame(data if lengths else [data])
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise DataError(
        f"{argument} must be a data frame (pandas or Polars) or a dict of columns, not {type(data).__name__}. "
        "To read a file, use fz.read_table(path)."
    )


class Table:
    """A user's frame, read column by column and never changed."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.frame = as_frame(data, argument)
        self.index = self.frame.index
        self._argument = argument
        self._names = [str(name) for name in self.frame.columns]
        self._read: dict[str, pd.Series] = {}
        self.labels: dict[tuple[str, ...], tuple[Array, tuple[str, ...]]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self._names or name in self.index.names

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._read:
            if name not in self:
                raise DataError(f"{self._argument} has no column {name!r}. {nearest(name, self._names)}")
            if self._names.count(name) > 1:
                raise DataError(f"{self._argument} has {self._names.count(name)} columns named {name!r}. Rename one.")
            if name in self._names:
                column = self.frame.iloc[:, self._names.index(name)]
            else:
                column = self.index.get_level_values(name).to_series()
            self._read[name] = _plain(column.reset_index(drop=True))
        return self._read[name]

    def take(self, positions: Array) -> "Table":
        taken = Table(self.frame.iloc[positions], self._argument)
        if np.array_equal(positions, np.arange(len(self))):
            taken.labels = self.labels
        return taken

    def missing(self, names: Iterable[str]) -> dict[str, Array]:
        return {name: self[name].isna().to_numpy() for name in names}


def _plain(column: pd.Series) -> pd.Series:
    """The column as NumPy numbers, dates, days, a categorical or trimmed text."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        column = pyarrow.array(column).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("date", "datetime"):
            return pd.to_datetime(column)
        if kind == "timedelta":
            column = pd.to_timedelta(column)
        elif kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
            column = column.where(column.notna(), np.nan).astype(float)
    if column.dtype.kind == "m":
        return column / datetime.timedelta(days=1)
    if column.dtype.kind == "M":
        return column
    if column.dtype.kind in "iu":
        # Identifiers beyond 2**53 would merge as floats.
        return column if isinstance(column.dtype, np.dtype) else column.astype("Int64")
    if column.dtype.kind in "bf":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    codes, values = pd.factorize(column)
    trimmed = np.array([*(label_text(value) or None for value in values), None], dtype=object)
    return pd.Series(trimmed[codes], dtype=object)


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
    """The user's own labels of some rows."""
    labels = index[where]
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def label_text(value: Any) -> str:
    """One spelling for a label, so that 5, 5.0 and "5" are the same cluster."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return str(value).strip()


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
            sorted(levels)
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
    return np.append(pd.Index(known).get_indexer(list(found)), -1)[codes].astype(np.int64)
