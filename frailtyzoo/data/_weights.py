"""Case weights: a row of weight 2 counts as two rows."""

from typing import Any, Literal

import numpy as np

from frailtyzoo._jit import Array

Method = Literal["linear", "higher", "nearest", "inverted_cdf"]


def are_counts(weight: Array) -> bool:
    return bool((weight == np.round(weight)).all())


def quantiles(values: Array, weight: Array, shares: Any, method: Method = "linear") -> Array:
    """NumPy's quantiles, as if each value were repeated by its weight."""
    if (weight == 1).all():
        return np.quantile(values, shares, method=method)
    order = np.argsort(values, kind="stable")
    repeats = np.cumsum(weight[order] / min(weight.min(), 1.0))

    def ranked(rank: Array) -> Array:
        return values[order[np.searchsorted(repeats, rank, side="right").clip(0, len(repeats) - 1)]]

    if method == "inverted_cdf":
        return ranked(np.ceil(np.asarray(shares) * repeats[-1]) - 1)
    rank = np.asarray(shares) * (repeats[-1] - 1)
    if method != "linear":
        return ranked(np.ceil(rank) if method == "higher" else np.round(rank))
    below = ranked(np.floor(rank))
    return below + (ranked(np.ceil(rank)) - below) * (rank - np.floor(rank))
