"""What the machine can give: memory, cores, BLAS threads and folders to write in."""

import functools
import math
import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from frailtyzoo._errors import DataError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class TooLarge(DataError, MemoryError):
    """The work was refused before it allocated."""


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The control groups that limit this process, in both versions: a container's, or a cluster job's.

    A limit on any ancestor binds too. In a container the top folder is already the container's own.
    """
    yield _CGROUPS
    yield _CGROUPS / controller
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            top = _CGROUPS / controller if controllers else _CGROUPS
            group = PurePosixPath(name.lstrip("/"))
            yield from (top / folder for folder in (group, *group.parents))


def _memory_held(folder: Path) -> int:
    """A group's own pages. Its cache of files does not count, as the system gives that back."""
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int(counts.get("anon", counts.get("total_rss", 0)))
    return 0


def machine_memory() -> int:
    """The bytes that this process and its workers can still take between them."""
    free = int(psutil.virtual_memory().available)
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            # No limit is written as "max", or as a huge number.
            with suppress(OSError, ValueError):
                free = min(free, int((folder / name).read_text()) - _memory_held(folder))
    return max(free, 0)


def available_memory() -> int:
    """The bytes that this process can still take, under ``ulimit -v`` and ``ulimit -d`` too."""
    free = machine_memory()
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        held = process.memory_info()
        for limit, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (most := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                free = min(free, most - used)
    return max(free, 0)


def require_memory(numbers: float, work: str, remedy: str) -> None:
    """Refuse `work` if this many double-precision numbers do not fit."""
    needed = 8.0 * numbers
    if needed > 2**26 and needed > (free := available_memory()):
        raise TooLarge(
            f"{work} needs about {needed / 2**30:,.1f} GiB of memory and {free / 2**30:,.1f} GiB is free. {remedy}"
        )


def _cpu_quota(folder: Path) -> float:
    """In cores. No limit is written as "max", or as -1."""
    with suppress(OSError, ValueError):
        quota, period = (folder / "cpu.max").read_text().split()
        return int(quota) / int(period)
    with suppress(OSError, ValueError):
        cores = int((folder / "cpu.cfs_quota_us").read_text()) / int((folder / "cpu.cfs_period_us").read_text())
        return cores if cores > 0 else math.inf
    return math.inf


def available_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, *map(_cpu_quota, _cgroup_folders("cpu"))))


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """BLAS has one setting for all threads. So the first fit to begin notes it, and the last to end restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._holders = 0
        self._first: Any = None

    def __enter__(self) -> None:
        with self.lock:
            limit = _controller().limit(limits=1, user_api="blas")
            if not self._holders:
                self._first = limit
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._holders -= 1
            if not self._holders:
                self._first.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    # Another thread may hold the lock at that moment, and would not be there to release it.
    os.register_at_fork(after_in_child=lambda: setattr(_BLAS_LIMIT, "lock", threading.Lock()))


def one_blas_thread() -> AbstractContextManager[None]:
    """Our matrices are small, so BLAS threads only wait on each other; they also change the last digits."""
    return _BLAS_LIMIT


def keep_freed_memory() -> None:
    """Spare a fit the page faults of its working arrays, which can cost twice its arithmetic.

    The GNU C library hands freed memory back to the system beyond twice the largest block that it has freed, up to
    32 MiB. So one such block is made and freed. Its pages are never touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def probe_folder(folder: Path) -> None:
    """Raise an OSError if no file can be made there. On Windows, tempfile would retry almost without end."""
    probe = folder / f".probe-{secrets.token_hex(8)}"
    try:
        probe.touch()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    probe.unlink(missing_ok=True)
