"""Numbers that Stata or SPSS shows as labels."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from frailtyzoo._errors import listing, warn


class ValueLabel(str):
    """A category that remembers its number, through any copy, selection or renaming of its column."""

    code: float


def codes_of(column: pd.Series) -> pd.Series | None:
    """The numbers behind a column of value labels. None for any other column."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    categories = column.cat.categories
    if not len(categories) or not all(isinstance(category, ValueLabel) for category in categories):
        return None
    numbers = np.array([*(category.code for category in categories), np.nan])
    return pd.Series(numbers[column.cat.codes.to_numpy()])


def with_labels(column: pd.Series, labels: Mapping[float, str], subject: str) -> pd.Series:
    """A factor, if the labels name the column's values; the numbers, if they only mark a few of them."""
    codes = np.sort(column.dropna().unique()).tolist()
    labelled = [code for code in codes if labels.get(code)]
    unlabelled = [code for code in codes if not labels.get(code)]
    if not labelled:
        return column
    labelled_rows = column.isin(labelled).sum()
    mostly_labelled = len(labelled) > len(unlabelled) and labelled_rows > column.count() / 2
    if len(unlabelled) > 1 and not mostly_labelled:
        meanings = ", ".join(f"{_spelt(code)} is {labels[code]!r}" for code in labelled[:10])
        warn(
            f"{subject} is read as numbers, since only {len(labelled)} of its {len(codes)} values have a label: "
            f"{meanings} ({labelled_rows} of {len(column)} rows). If such a code means missing, make it missing "
            "before you fit. If the column is a factor, put it in C()."
        )
        return column
    if unlabelled:
        warn(f"{subject} is read as a factor, and has no label for {listing(map(_spelt, unlabelled))}.")
    texts = [labels.get(code) or _spelt(code) for code in codes]
    if shared := [text for text, count in Counter(texts).items() if count > 1]:
        texts = [
            f"{text} ({_spelt(code)})" if text in shared else text for text, code in zip(texts, codes, strict=True)
        ]
        warn(f"{subject} has several codes labelled {listing(shared)}. They are kept apart: {listing(texts, 12)}.")
    positions = pd.Index(codes, dtype=float).get_indexer(column.astype(float))
    return pd.Series(pd.Categorical.from_codes(positions, _categories(texts, codes)))


def _categories(texts: list[str], codes: list[float]) -> pd.Index:
    if pd.to_numeric(pd.Series(texts), errors="coerce").notna().all():
        # Doses labelled "10" and "20" are those numbers in a formula, whatever their codes.
        return pd.Index(texts)
    categories = [ValueLabel(text) for text in texts]
    for category, code in zip(categories, codes, strict=True):
        category.code = float(code)
    return pd.Index(categories, dtype=object)


def _spelt(code: float) -> str:
    return f"{code:.15g}"
