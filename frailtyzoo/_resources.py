"""What the machine can give: memory, cores and BLAS threads."""

import functools
import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from frailtyzoo._errors import DataError


class TooLarge(DataError, MemoryError):
    """The work was refused before it allocated."""


def available_memory() -> int:
    free = psutil.virtual_memory().available
    # A container's limit is invisible to psutil.
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return int(free)


def require_memory(numbers: float, work: str, remedy: str) -> None:
    """Refuse `work` if this many double-precision numbers do not fit."""
    needed = 8.0 * numbers
    if needed > 2**26 and needed > (free := available_memory()):
        raise TooLarge(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory and {free / 2**30:,.1f} GiB is free. {remedy}"
        )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our matrices are small, so BLAS threads only wait on each other; they also change the last digits."""
    return _controller().limit(limits=1, user_api="blas")
