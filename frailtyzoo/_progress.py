"""One progress bar for all long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done.

    The bar is plain text on standard error, which terminals and notebooks both redraw. It needs no
    thread, so worker processes can be forked while it runs.
    """
    began = time.monotonic()
    drawn_at, latest = -1.0, 0

    def draw(end: str = "") -> None:
        filled = 30 * min(latest, total) // max(total, 1)
        elapsed = time.monotonic() - began
        bar = "#" * filled + "." * (30 - filled)
        print(f"\r{label} [{bar}] {latest}/{total}, {elapsed:.0f} s", end=end, file=sys.stderr, flush=True)

    def update(done: int) -> None:
        nonlocal drawn_at, latest
        latest = done
        if shown and time.monotonic() - drawn_at > 0.25:
            drawn_at = time.monotonic()
            draw()

    try:
        yield update
    finally:
        if shown:
            draw("\n")
