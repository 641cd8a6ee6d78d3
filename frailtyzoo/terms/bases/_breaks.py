"""Where a piecewise-constant baseline breaks, section 3.4.3 of Sharef (2008)."""

import numpy as np

from frailtyzoo._backend._jit import Array


def quantile_breaks(times: Array, count: int, end: float, begin: float = 0.0) -> Array:
    """From `begin` to `end`, with about equally many of the sorted event times in each; each ends at an event."""
    inner = np.unique(times[np.ceil(np.arange(1, count) * len(times) / count).astype(int) - 1])
    return np.array([begin, *inner[(inner > begin) & (inner < times.max(initial=0.0))], end])


def equal_breaks(times: Array, count: int, end: float, begin: float = 0.0) -> Array:
    """Pieces as equal in length as they can be while each holds an event."""
    times = np.unique(times[times > 0])
    breaks = [end]
    top = times[-1] if len(times) else end
    for pieces in range(min(count, len(times)), 1, -1):
        # The piece above keeps an event, and each of those below can have one.
        top = max(begin + (top - begin) * (pieces - 1) / pieces, times[pieces - 2])
        top = times[-2] if top >= times[-1] else top
        times = times[: np.searchsorted(times, top, side="right")]
        breaks.append(top)
    return np.array([begin, *breaks[::-1]])


def with_events(breaks: Array, times: Array, end: float, begin: float = 0.0) -> Array:
    """The user's breaks, less those that would leave a piece without an event."""
    inner = breaks[(breaks > begin) & (breaks < times.max(initial=0.0))]
    return np.array([begin, *inner[np.diff(np.searchsorted(times, inner, side="right"), prepend=0) > 0], end])
