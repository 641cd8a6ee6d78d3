"""New outcomes for the fitted rows, under the observed censoring."""

import itertools
from dataclasses import dataclass

import numpy as np

from frailtyzoo._errors import warn
from frailtyzoo._jit import Array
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
    low, high = cumulative[curve, cell], cumulative[curve, cell + 1]
    target = low + (high - low) * (since - grid[cell]) / np.diff(grid)[cell] + rng.exponential(size=len(curve))
    below, above = cell, np.full(len(curve), len(grid) - 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        passed = cumulative[curve, middle] >= target
        below, above = np.where(passed, below, middle), np.where(passed, middle, above)
    low, high = cumulative[curve, below], cumulative[curve, above]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        time = grid[below] + (grid[above] - grid[below]) * (target - low) / (high - low)
    return np.where(high >= target, np.maximum(time, since * (1 + 1e-7) + 1e-12 * grid[1]), np.inf)


def replicate(
    data: SurvivalData, grid: Array, cumulative: Array, recurrent: bool, rng: np.random.Generator
) -> Replicate:
    """`cumulative` is (row, time): each row's cumulative hazard on `grid`, with its frailty."""
    if recurrent:
        return _renewals(data, grid, cumulative, rng)
    # A row that ended in an event gets a censoring time from the censoring law beyond that event.
    times, shares = nelson_aalen(data.start, data.stop, 1 - data.event)
    uncensored = np.append(0.0, np.cumsum(-np.log1p(-np.minimum(shares, 1 - 1e-12))))
    target = uncensored[np.searchsorted(times, data.stop)] + rng.exponential(size=len(data))
    later = np.append(times, data.stop.max())[np.searchsorted(uncensored[1:], target)]
    censoring = np.where(data.event == 1, later, data.stop)
    time = _next_event(grid, cumulative, np.arange(len(data)), data.start, rng)
    return Replicate(
        np.arange(len(data)), data.start, np.minimum(time, censoring), (time <= censoring) * 1.0, data.origin
    )


def _renewals(data: SurvivalData, grid: Array, cumulative: Array, rng: np.random.Generator) -> Replicate:
    """Walk each subject through its observed time at risk, restarting its clock at each new event."""
    assert data.subject is not None
    process = data.design.process
    owner = data.subject if process is None else data.subject + len(data) * data.rows.variables[process].astype(int)
    opens, closes = data.start + data.origin, data.stop + data.origin
    order = np.lexsort((opens, owner))
    continues = owner[order][1:] == owner[order][:-1]
    following = np.full(len(data), -1)
    following[order[:-1][continues]] = order[1:][continues]
    row = order[np.append(True, ~continues)]
    now, origin = opens[row], data.origin[row]
    pieces, most = [], 200 + 10 * int(np.bincount(owner).max())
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
        after = np.where(event, row, following[row])
        # After a break that followed an observed event, the clock restarts as it did in the data.
        restarts = ~event & (data.start[after] == 0) & (opens[after] > closes[row] * (1 + 1e-7))
        now = np.where(event, time, opens[after])
        origin = np.where(event | restarts, now, origin)
        row, now, origin = after[after >= 0], now[after >= 0], origin[after >= 0]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    in_order = np.lexsort((columns[1] + columns[4], columns[0]))
    return Replicate(*(column[in_order] for column in columns))
