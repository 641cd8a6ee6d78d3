"""Tests on columns, in R's three-valued logic: 1, 0 or missing."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, listing, nearest
from frailtyzoo.data.columns._columns import Table, as_dates, as_labels, order_of, rows
from frailtyzoo.data.columns._labels import label_key, label_text, positions

Test = Callable[[Any, Any], Any]


def truth(result: Any, operands: list[Any]) -> Any:
    """A test's result as 0 or 1, and missing where an operand is."""
    if not isinstance(result, pd.Series):
        return float(result)
    missing = functools.reduce(operator.or_, [pd.isna(operand) for operand in operands])
    return pd.Series(result.to_numpy(dtype=float, na_value=np.nan)).mask(missing)


def any_of(values: list[Any]) -> Any:
    """True where one is true, whatever is missing."""
    found = functools.reduce(operator.or_, [(value != 0) & pd.notna(value) for value in values])
    result = truth(found, values)
    return result.mask(found, 1.0) if isinstance(result, pd.Series) else result


def all_of(values: list[Any]) -> Any:
    """False where one is false, whatever is missing."""
    return 1 - any_of([truth(value == 0, [value]) for value in values])


def compare_labels(test: Test, sides: list[Any], names: list[str | None], label: str, table: Table) -> pd.Series:
    """Compare text: by the order of an ordered categorical, else alphabetically. `names` are the sides' columns."""
    columns = [
        side if isinstance(side, pd.Series) else pd.Series([label_text(side)] * len(table), dtype=object)
        for side in sides
    ]
    coded = [as_labels(column) for column in columns]
    order = () if test in (operator.eq, operator.ne) else _order(sides, names, label, table)
    ranks: list[Array] = []
    if order:
        for codes, levels in coded:
            ranks.append(np.append(positions(levels, order), 0)[codes])
            if (unknown := ranks[-1] < 0).any():
                value = levels[codes[unknown][0]]
                raise DataError(
                    f"{label} needs the rank of {value!r} in {rows(table.index, unknown)}, which is not one of the "
                    f"ordered levels. {nearest(value, order)}"
                )
    else:
        alphabet = pd.Index(sorted({label_key(level) for _, levels in coded for level in levels}), dtype=object)
        for codes, levels in coded:
            ranks.append(np.append(alphabet.get_indexer([label_key(level) for level in levels]), 0)[codes])
    return truth(pd.Series(test(*ranks)), columns)


def _order(sides: list[Any], names: list[str | None], label: str, table: Table) -> tuple[str, ...]:
    """The order that the fit used; else the column's own; none for the alphabet's."""
    known = table.reading.orders
    orders = [known[name] if name in known else order_of(side) for side, name in zip(sides, names, strict=True)]
    distinct = list(dict.fromkeys(order for order in orders if order))
    if len(distinct) > 1:
        raise DataError(f"{label} compares two orders of levels: {listing(distinct[0])} and {listing(distinct[1])}.")
    if distinct:
        return distinct[0]
    for side, name in zip(sides, names, strict=True):
        if not isinstance(side, pd.Series) or name in known or as_dates(side) is not None:
            continue
        if isinstance(side.dtype, pd.CategoricalDtype):
            raise DataError(f"{label} needs an order, and this categorical has none. Make it with ordered=True.")
        if table.reading.fitted is None:
            table.note(
                f"This saved fit has no record of the order of {name}'s levels, so {label} is taken alphabetically. "
                f"If {name} was an ordered categorical, that is wrong: give it as one, or fit and save again."
            )
    return ()
