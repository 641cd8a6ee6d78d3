"""Case weights, of two kinds.

A count of 2 makes a row two rows. Sampling weights say only how the rows compare, so their scale is taken from them.
"""

from typing import Any, Literal

import numpy as np

from frailtyzoo._backend._jit import Array

Method = Literal["linear", "higher", "nearest", "inverted_cdf"]


def are_counts(weight: Array) -> bool:
    return bool((weight == np.round(weight)).all())


def sampling_unit(weight: Array, outcomes: Array) -> float:
    """The weight of one event's worth of information: Σ w² / Σ w over the events (Kish 1965).

    Rows of `outcomes` are equal if their events have the same cluster and time. Where every event comes k times, the
    copies tell nothing new, and the unit is k times as large.
    """
    copies = np.unique(np.column_stack([outcomes, weight]), axis=0, return_counts=True)[1]
    largest = weight.max()
    return float(np.gcd.reduce(copies) * largest * np.average(weight / largest, weights=weight))


def quantiles(values: Array, weight: Array, shares: Any, method: Method = "linear") -> Array:
    """NumPy's quantiles, as if each value were repeated by its weight."""
    if (weight == 1).all():
        return np.quantile(values, shares, method=method)
    order = np.argsort(values, kind="stable")
    # Rounded, so that a rank at the end of a value's repeats falls the same way at any scale of the weights.
    repeats = np.cumsum(weight[order] / min(weight.sum(), 1.0)).round(7)

    def ranked(rank: Array) -> Array:
        return values[order[np.searchsorted(repeats, np.round(rank, 7), side="right").clip(0, len(repeats) - 1)]]

    if method == "inverted_cdf":
        return ranked(np.ceil(np.asarray(shares) * repeats[-1]) - 1)
    rank = np.asarray(shares) * (repeats[-1] - 1)
    if method != "linear":
        return ranked(np.ceil(rank) if method == "higher" else np.round(rank))
    below = ranked(np.floor(rank))
    return below + (ranked(np.ceil(rank)) - below) * (rank - np.floor(rank))
