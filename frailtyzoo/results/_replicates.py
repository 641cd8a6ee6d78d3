"""New outcomes for the fitted rows, under the observed censoring."""

import itertools
from dataclasses import dataclass

import numpy as np

from frailtyzoo._errors import warn
from frailtyzoo._jit import Array
from frailtyzoo.data._individuals import Individuals
from frailtyzoo.data._survival import SurvivalData


@dataclass(frozen=True)
class Replicate:
    """Spells on the model's clock, each with the observed row whose covariates it has."""

    row: Array
    start: Array
    stop: Array
    event: Array
    origin: Array


def nelson_aalen(start: Array, stop: Array, event: Array) -> tuple[Array, Array]:
    """The distinct event times, and the share of those at risk who have the event at each."""
    times, deaths = np.unique(stop[event == 1], return_counts=True)
    entered = np.searchsorted(np.sort(np.where(start > 0, start, -1.0)), times)
    return times, deaths / (entered - np.searchsorted(np.sort(stop), times))


def kaplan_meier(start: Array, stop: Array, event: Array, at: Array) -> Array:
    times, shares = nelson_aalen(start, stop, event)
    return np.append(1.0, np.cumprod(1 - shares))[np.searchsorted(times, at, side="right")]


def _next_event(grid: Array, cumulative: Array, curve: Array, since: Array, rng: np.random.Generator) -> Array:
    """Invert the cumulative hazards numbered `curve`, from the times `since`; inf if the grid ends first."""
    cell = np.clip(np.searchsorted(grid, since, side="right") - 1, 0, len(grid) - 2)
    low = cumulative[curve, cell]
    high = cumulative[curve, cell + 1]
    target = low + (high - low) * (since - grid[cell]) / np.diff(grid)[cell] + rng.exponential(size=len(curve))
    below = cell
    above = np.full(len(curve), len(grid) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        passed = cumulative[curve, middle] >= target
        below = np.where(passed, below, middle)
        above = np.where(passed, middle, above)
    low = cumulative[curve, below]
    high = cumulative[curve, above]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        time = grid[below] + (grid[above] - grid[below]) * (target - low) / (high - low)
    return np.where(high >= target, np.maximum(time, since * (1 + 1e-7) + 1e-12 * grid[1]), np.inf)


def _censoring(entry: Array, leaving: Array, event: Array, rng: np.random.Generator) -> Array:
    """Each individual's censoring time. One who had the event gets it from the censoring law beyond that event.

    After delayed entry, that law is on the time since entry if the observed censoring is more alike there.
    """
    censored = event == 0
    by_duration = censored.sum() > 1 and (leaving - entry)[censored].std() < leaving[censored].std()
    zero = entry * by_duration
    ends = leaving - zero
    times, shares = nelson_aalen(entry - zero, ends, 1 - event)
    uncensored = np.append(0.0, np.cumsum(-np.log1p(-np.minimum(shares, 1 - 1e-12))))
    target = uncensored[np.searchsorted(times, ends)] + rng.exponential(size=len(ends))
    later = zero + np.append(times, ends.max())[np.searchsorted(uncensored[1:], target)]
    return np.where(censored, leaving, np.clip(later, leaving, leaving.max()))


def replicate(
    data: SurvivalData,
    individuals: Individuals,
    grid: Array,
    cumulative: Array,
    restarts: bool,
    rng: np.random.Generator,
) -> Replicate:
    """Walk each individual through its time at risk: to its event, or if events recur, to the end.

    `cumulative` is (row, time): each row's cumulative hazard on `grid`, with its frailty. With `restarts`, the
    clock is set to zero at each new event.
    """
    opens = data.start + data.origin
    closes = data.stop + data.origin
    row = individuals.first
    last = individuals.last
    following = np.full(len(data), -1)
    following[individuals.order[:-1]] = individuals.order[1:]
    following[last] = -1
    recurrent = restarts or data.event[following >= 0].any()
    if not recurrent:
        closes[last] = _censoring(opens[row], closes[last], data.event[last], rng)

    now = opens[row]
    origin = data.origin[row]
    pieces = []
    most = 200 + 10 * int(np.bincount(individuals.code).max())
    for rounds in itertools.count():
        if not len(row):
            break
        if rounds > most:
            warn(
                f"A draw gives some subjects over {most} rows, and their follow-up is cut there. "
                "A weak prior often does."
            )
            break
        time = origin + _next_event(grid, cumulative, row, now - origin, rng)
        event = time < closes[row]
        pieces.append((row, now - origin, np.where(event, time, closes[row]) - origin, event * 1.0, origin))
        after = np.where(event, row if recurrent else -1, following[row])
        now = np.where(event, time, opens[after])
        if restarts:
            # After a break that followed an observed event, the clock restarts as it did in the data.
            resumed = (data.start[after] == 0) & (opens[after] > closes[row] * (1 + 1e-7))
            origin = np.where(event | resumed, now, origin)
        going = after >= 0
        row = after[going]
        now = now[going]
        origin = origin[going]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    in_order = np.lexsort((columns[1] + columns[4], columns[0]))
    return Replicate(*(column[in_order] for column in columns))
