"""Tables and columns of any library, as plain pandas."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError
from frailtyzoo.data.columns._labels import label_text, one_spelling
from frailtyzoo.io._value_labels import codes_of

# Beyond this, floats skip whole numbers, and identifiers would merge.
LARGEST_EXACT = 2**53


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas, Polars or Arrow table, of a mapping of columns, or of a list of rows as mappings."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return as_frame([data.to_dict()], argument).set_axis([0 if data.name is None else data.name])
    if isinstance(data, Mapping):
        lengths = {name: len(value) for name, value in data.items() if np.ndim(value)}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise DataError(f"The columns of {argument} differ in length: {sizes}. Give each row a value in each.")
        return _with_exact_integers(pd.DataFrame(data if lengths else [data]), data.__getitem__)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return _with_exact_integers(pd.DataFrame(data), lambda name: [row.get(name) for row in data])
    if hasattr(data, "to_pandas"):
        if hasattr(data, "with_columns"):
            # Arrow, through which Polars converts, has no integers this wide.
            wide = [name for name, kind in data.schema.items() if str(kind) in ("Int128", "UInt128")]
            data = data.cast(dict.fromkeys(wide, str))
        return _with_exact_integers(data.to_pandas(), lambda name: data[name])
    raise DataError(
        f"{argument} must be a data frame (pandas or Polars) or a dict of columns, not {type(data).__name__}. "
        "To read a file, use fz.read_table(path)."
    )


def _with_exact_integers(frame: pd.DataFrame, original: Callable[[Any], Any]) -> pd.DataFrame:
    """Fetch again the columns of huge integers that pandas made floats for the sake of a missing value."""
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if frame[name].dtype == np.float64 and _has_huge(frame[name]):
            values = original(name)
            if isinstance(values, pd.Series | np.ndarray) or np.isscalar(values):
                continue
            values = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
            frame[name] = pd.Series(values, index=frame.index, dtype=object)
    return frame


def _has_huge(floats: pd.Series) -> bool:
    return bool(floats.abs().between(LARGEST_EXACT, np.inf, inclusive="left").any())


def plain_column(column: pd.Series) -> pd.Series:
    """The column as numbers, dates, days, a categorical or trimmed text."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        column = pyarrow.array(column).to_pandas(integer_object_nulls=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_categories(column)
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("date", "datetime"):
            return pd.to_datetime(column)
        if kind == "timedelta":
            column = pd.to_timedelta(column)
        elif kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
            return _plain_numbers(column)
    if column.dtype.kind == "m":
        return column / datetime.timedelta(days=1)
    if column.dtype.kind in "Miu":
        return column
    if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8:
        return _widened(column)
    if column.dtype.kind in "bf":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return as_text(column)


def as_text(column: pd.Series) -> pd.Series:
    """Labels as trimmed text, with None for a blank."""
    codes, values = pd.factorize(column)
    texts = one_spelling([label_text(value) for value in values])
    return pd.Series(np.array([*(text or None for text in texts), None], dtype=object)[codes], dtype=object)


def _widened(column: pd.Series) -> pd.Series:
    """A float32 as the decimal that it prints as: 0.2, not 0.20000000298."""
    narrow = column.to_numpy(dtype=f"f{column.dtype.itemsize}", na_value=np.nan)
    distinct, inverse = np.unique(narrow, return_inverse=True)
    whole = distinct == np.round(distinct)
    return pd.Series(np.where(whole, distinct, distinct.astype(str).astype(float))[inverse])


def _plain_numbers(column: pd.Series) -> pd.Series:
    """Python's numbers as floats, unless floats would change or merge them."""
    column = column.where(column.notna(), np.nan)
    present = column.dropna()
    if len(present) and all(isinstance(value, np.float32) for value in present):
        return _widened(column.astype(np.float32))
    floats = column.astype(float)
    if all(isinstance(value, float) for value in present):
        return floats
    if not _has_huge(floats) and floats.nunique() == present.nunique():
        return floats
    texts = as_text(column)
    if all(text.lstrip("-").isdigit() and abs(int(text)) < 2**63 for text in texts.dropna()):
        return pd.Series(pd.array([None if text is None else int(text) for text in texts], dtype="Int64"))
    return texts


def _plain_categories(column: pd.Series) -> pd.Series:
    """Categories are read as any column is: blanks are missing, and two spellings of one label are one."""
    categories = column.cat.categories
    if categories.dtype.kind in "biuMm" or codes_of(column) is not None:
        return column
    new_codes, plain = pd.factorize(plain_column(pd.Series(categories)))
    codes = np.append(new_codes, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, plain, ordered=column.cat.ordered))
