"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from frailtyzoo._backend._kernel_cache import cached_jit, inner_jit
from frailtyzoo._backend._kernel_cache import source_digest as source_digest

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_REORDER = {"reassoc", "contract", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first use and keep the result on disk. Division by zero gives inf, as in NumPy."""
    return cast(_Function, cached_jit(function, nogil=True, error_model="numpy"))


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that its loops use vector instructions."""
    return cast(_Function, cached_jit(function, nogil=True, error_model="numpy", fastmath=_REORDER))


def inner_kernel(function: _Function) -> _Function:
    """A `vector_kernel` that only kernels call. Without a door to Python it compiles in half the time."""
    return cast(_Function, inner_jit(function, error_model="numpy", fastmath=_REORDER))


@vector_kernel
def vector_log(x: float) -> float:
    """log(x) to 1e-15 for x above 1e-300, inlined as `vector_exp` is."""
    # The exponent of x / sqrt(1/2), so that the rest lies about one.
    bits = np.float64(x).view(np.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)
    r = (rest - 1) / (rest + 1)
    s = r * r
    series = 1 + s * (
        1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15 + s / 17))))))
    )
    return 2 * r * series + np.int32(power) * 0.6931471805599453


@vector_kernel
def exponentials(x: Array) -> Array:
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = vector_exp(x[i])
    return result


@vector_kernel
def logarithms(x: Array) -> Array:
    result = np.empty(len(x))
    for i in range(len(x)):
        result[i] = vector_log(x[i])
    return result


@vector_kernel
def vector_exp(x: float) -> float:
    """exp(x) to 1e-13 for x in [-700, 700], clipped to that range.

    The C library's exp is a call that keeps a loop from being vectorised; this one is inlined.
    """
    x = min(max(x, -700.0), 700.0)
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - power * 0.6931471805599453
    high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r / 39916800))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
    return series * np.int64(np.int64(np.int32(power) + 1023) << 52).view(np.float64)
