"""Checks of what a user's own model passes, because kernels trust what they get."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_count
from frailtyzoo.hazards._part import Spans


def floats(value: Any) -> TensorVariable:
    return value if isinstance(value, TensorVariable) else pt.as_tensor_variable(np.array(value, dtype=float))


def scalar(value: Any) -> TensorVariable:
    tensor = floats(value).astype("float64")
    if tensor.ndim:
        raise ValueError(f"Expected one number, not an array with {tensor.ndim} dimensions.")
    return tensor


def row_vector(eta: Any, rows: int) -> TensorVariable:
    tensor = floats(eta)
    return pt.broadcast_to(tensor, (rows,)) if tensor.ndim == 0 else pt.specify_shape(tensor, (rows,))


def check_spline(breaks: Any, weights: Any, order: int) -> TensorVariable:
    """The weights, with their length asserted."""
    check_count("order", order)
    weights = floats(weights)
    if not isinstance(breaks, TensorVariable):
        edges = np.asarray(breaks, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise ValueError(f"breaks={breaks!r} must be two or more increasing numbers.")
    count = floats(breaks).type.shape[-1]
    if count is None:
        raise ValueError("breaks must have a known length. Use pt.specify_shape.")
    if weights.ndim == 0 or weights.type.shape[-1] not in (None, count + order - 2):
        raise ValueError(
            f"{count} breaks and order {order} need {count + order - 2} weights, not {weights.type.shape}."
        )
    return pt.specify_shape(weights, (*[None] * (weights.ndim - 1), count + order - 2))


def checked_spans(time: Any, event: Any, start: Any) -> Spans:
    stop = np.array(time, dtype=float)
    event = np.array(event, dtype=float)
    start = np.zeros_like(stop) if start is None else np.array(start, dtype=float)
    if stop.ndim != 1 or not len(stop) or not stop.shape == event.shape == start.shape:
        raise ValueError("time, event and start must be vectors of one length.")
    if not (np.isfinite(stop) & (start >= 0) & (start <= stop)).all():
        raise ValueError("Times must be finite, with 0 <= start <= time in every row.")
    if not np.isin(event, (0, 1)).all():
        raise ValueError("event must be 0 or 1 in every row.")
    none = slice(len(stop), len(stop))
    return Spans(np.arange(len(stop)), start, stop, np.ones(len(stop)), event, none, none)


def checked_codes(labels: Any, argument: str, default: Array) -> Array:
    if labels is None:
        return default
    codes = pd.factorize(np.asarray(labels), sort=True)[0].astype(np.int64)
    if codes.shape != default.shape or (codes < 0).any():
        raise ValueError(f"{argument} must have a label for every row.")
    return codes
