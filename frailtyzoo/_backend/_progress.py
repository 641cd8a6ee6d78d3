"""One progress bar for all long work, and the word that kernels are compiling."""

import functools
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_FORMAT = "{desc} |{bar:30}| {n}/{total} [{elapsed}<{remaining}]"
_open_bars: list[str] = []


class _Bar(tqdm):
    """Without tqdm's thread and its lock between processes, so that workers can be forked while it runs."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


def _on_screen() -> bool:
    """Whether standard error is a terminal or a notebook, which redraw a line, and not a log."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextmanager
def progress(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done. A screen gets a moving bar, and a log one line at the end."""
    if not shown or sys.stderr is None:
        yield lambda done: None
        return
    began = time.monotonic()
    moving = _on_screen()
    bar = None
    latest = 0

    def update(done: int) -> None:
        nonlocal bar, latest
        latest = done
        if not moving:
            return
        # Made late, so that compiling does not count towards the time left.
        if bar is None:
            bar = _Bar(desc=label, total=total, bar_format=_FORMAT, mininterval=0.25, miniters=1, file=sys.stderr)
        bar.update(done - bar.n)

    _open_bars.append(label)
    try:
        yield update
    finally:
        _open_bars.remove(label)
        if bar is not None:
            bar.close()
        elif latest:
            print(f"{label}: {latest}/{total} in {time.monotonic() - began:.0f} s", file=sys.stderr, flush=True)


def say_compiling() -> None:
    """Explain a long wait once. A log hears of it only where progress was asked for, and never from a worker."""
    if (_open_bars or _on_screen()) and not multiprocessing.current_process().daemon:
        _say_once("frailtyzoo is compiling its kernels, which can take a minute. Later fits reuse them.")


@functools.cache
def _say_once(message: str) -> None:
    _Bar.write(message, file=sys.stderr)
