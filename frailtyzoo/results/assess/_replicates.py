"""New outcomes for the fitted rows, under the observed censoring."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo.data._individuals import Individuals
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.describe._nonparametric import nelson_aalen
from frailtyzoo.results.assess._recording import Recording

# Beyond so many, a simulated row stands for several of those that whole weights count.
_MOST_COPIES = 50_000


@dataclass(frozen=True)
class Replicate:
    """Spells on the model's clock, each with the observed row whose covariates it has. `SurvivalData` explains them."""

    row: Array
    start: Array
    lower: Array
    stop: Array
    event: Array
    origin: Array
    weight: Array

    @classmethod
    def observed(cls, data: SurvivalData) -> "Replicate":
        return cls(np.arange(len(data)), data.start, data.lower, data.stop, data.event, data.origin, data.weight)


def copies(data: SurvivalData, individuals: Individuals) -> tuple[Array, SurvivalData, Individuals]:
    """Whole weights as repeated individuals, each to get its own outcome. First comes the row that each row repeats."""
    count = data.weight[individuals.first][np.unique(individuals.code, return_inverse=True)[1]]
    if not data.weighted or (count != np.round(data.weight)).any():
        return np.arange(len(data)), data, individuals
    count = np.ceil(count * min(_MOST_COPIES / count.sum(), 1.0)).astype(np.int64)
    source = np.repeat(np.arange(len(data)), count)
    turn = np.arange(len(source)) - (np.cumsum(count) - count)[source]
    code = np.unique(individuals.code[source] * count.max() + turn, return_inverse=True)[1]
    repeated = dataclasses.replace(data.take(source), weight=(data.weight / count)[source])
    return source, repeated, Individuals(code, np.lexsort((repeated.stop + repeated.origin, code)))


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


def _censoring(data: SurvivalData, individuals: Individuals, rng: np.random.Generator) -> Array:
    """Each individual's censoring time. One who had the event gets it from the censoring law beyond that event.

    After delayed entry, that law is on the time since entry if the observed censoring is more alike there.
    """
    last = individuals.last
    entry = (data.start + data.origin)[individuals.first]
    leaving = (data.stop + data.origin)[last]
    censored = data.event[last] == 0
    by_duration = censored.sum() > 1 and (leaving - entry)[censored].std() < leaving[censored].std()
    zero = entry * by_duration
    ends = (data.midpoints + data.origin)[last] - zero
    times, shares = nelson_aalen(entry - zero, ends, 1 - data.event[last], data.weight[last])
    uncensored = np.append(0.0, np.cumsum(-np.log1p(-np.minimum(shares, 1 - 1e-12))))
    target = uncensored[np.searchsorted(times, ends)] + rng.exponential(size=len(ends))
    later = zero + np.append(times, (leaving - zero).max())[np.searchsorted(uncensored[1:], target)]
    return np.where(censored, leaving, np.clip(later, leaving, leaving.max()))


def replicate(
    data: SurvivalData,
    individuals: Individuals,
    recording: Recording,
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
    if not recurrent and not recording.one_visit:
        closes[last] = _censoring(data, individuals, rng)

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
        lower = closes[row]
        stop = closes[row]
        lower[event], stop[event] = recording.bounds(row[event], time[event], stop[event], rng)
        # Rounding up must not reach into the next row.
        stop = np.where(following[row] >= 0, np.minimum(stop, closes[row]), stop)
        pieces.append((row, now - origin, np.maximum(lower, now) - origin, stop - origin, event * 1.0, origin))
        stays = event & (stop < closes[row] * (1 - 1e-9))
        after = np.where(event & (not recurrent), -1, np.where(stays, row, following[row]))
        now = np.where(stays, stop, opens[after])
        if restarts:
            # After a break that followed an observed event, the clock restarts as it did in the data.
            resumed = (data.start[after] == 0) & (opens[after] > closes[row] * (1 + 1e-7))
            origin = np.where(event | resumed, now, origin)
        going = after >= 0
        row = after[going]
        now = now[going]
        origin = origin[going]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    in_order = np.lexsort((columns[1] + columns[5], columns[0]))
    row, start, lower, stop, event, origin = (column[in_order] for column in columns)
    return Replicate(row, start, lower, stop, event, origin, data.weight[row])
