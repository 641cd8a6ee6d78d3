"""From the hazards of several transitions to the chance of each state, given the frailty.

Time is cut into cells. Within a cell the hazards are taken to keep their ratios, so its matrix of transition
probabilities is the exponential of the hazards' increments a_k. With a = Σ a_k over the exits of state 0, a share
(a_k / a)(1 - exp(-a)) of those in it takes exit k. For Cox's baseline a cell is one jump, and this is what R's
multi-state ``survfit`` computes. For a smooth hazard the error is of second order in the cell's width.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data.outcome._transitions import Layout, final_states, first_exits


class Gaps(NamedTuple):
    """Cumulative hazards as (draw, step) on an even grid: of the `first` gap, and of each `later` one. `places` are the
    cells' ends in steps, after the curve's own start."""

    first: Array
    later: Array
    places: Array


@dataclass(frozen=True)
class Cells:
    """The hazards of a reference subject, who is in `state` when the first cell opens.

    `cumulative` is (draw, transition, cell) up to each cell's end, and `asked` numbers the cells that end at the times
    asked for. If they are `jumps`, everything happens at a cell's end. For a transition whose clock restarts on entry
    to its state, `since_entry` has for each time asked the (draw, cell) hazard from each cell to then.
    """

    layout: Layout
    state: int
    cumulative: Array
    asked: Array
    jumps: bool
    since_entry: dict[int, list[Array]]
    gaps: dict[int, Gaps]


def _share_left(rise: Array) -> Array:
    """(1 - exp(-a)) / a: the mean over a cell of the chance of not having left."""
    rise = np.maximum(rise, 1e-300)
    return -np.expm1(-rise) / rise


def _delayed_renewals(first: Array, later: Array) -> Array:
    """The expected count on an even grid, by the trapezoid rule in M = G + M * dF, as a power series.

    G is the distribution function of the first gap, and F that of the others.
    """
    steps = np.diff(later, prepend=0.0, append=later[..., -1:])
    weights = (steps[..., :-1] + steps[..., 1:]) / 2
    size = later.shape[-1]
    # Damping makes the wrap-around of the Fourier transform negligible.
    damping = np.exp(-np.arange(size) * 10.0 / size)
    transform = np.fft.rfft(first * damping, 2 * size) / (1 - np.fft.rfft(weights * damping, 2 * size))
    return np.fft.irfft(transform, 2 * size)[..., :size] / damping


class Paths:
    """Cases that each have a `draw`, with `multipliers` of (case, point, transition) on the reference hazards.

    Answers are (case, point, time asked).
    """

    def __init__(self, cells: Cells, draw: Array, multipliers: Array) -> None:
        self._cells = cells
        self._moves = cells.layout.moves
        self._draw = draw
        self._multipliers = multipliers
        self._occupied: dict[int, Array] = {}

    def _scaled(self, k: int, reference: Array) -> Array:
        return self._multipliers[:, :, k, None] * reference[self._draw, None]

    def _cumulative(self, k: int) -> Array:
        return self._scaled(k, self._cells.cumulative[:, k])

    def _rise(self, k: int) -> Array:
        return self._multipliers[:, :, k, None] * np.diff(self._cells.cumulative[self._draw, None, k], prepend=0.0)

    def _to_date(self, by_cell: Array) -> Array:
        return np.cumsum(by_cell, axis=2)[:, :, self._cells.asked]

    @cached_property
    def _exits(self) -> Array:
        return np.sum([self._rise(k) for k in first_exits(self._cells.layout)], axis=0)

    @cached_property
    def _before(self) -> Array:
        """The chance of state 0 as each cell opens."""
        return self._surviving(self._exits) * (self._cells.state == 0)

    @staticmethod
    def _surviving(rise: Array) -> Array:
        met = np.zeros(rise.shape)
        np.cumsum(rise[:, :, :-1], axis=2, out=met[:, :, 1:])
        return np.exp(-met)

    @cached_property
    def _during(self) -> Array:
        return self._before * _share_left(self._exits)

    def incidence(self, k: int) -> Array:
        """The chance of having made transition k, at least once."""
        move = self._moves[k]
        if move.recurs:
            leaving = self._exits + self._rise(k)
            return self._to_date(self._surviving(leaving) * _share_left(leaving) * self._rise(k))
        if move.source == 0:
            return self._to_date(self._during * self._rise(k))
        return np.maximum(self._entered(move.source) - self.occupancy(move.source), 0.0)

    def count(self, k: int) -> Array:
        """The expected number of times. One who dies at a jump may still have a recurrence at it."""
        if not self._moves[k].recurs:
            return self.incidence(k)
        rise = self._renewed(k) if k in self._cells.gaps else self._rise(k)
        return self._to_date((self._before if self._cells.jumps else self._during) * rise)

    def _renewed(self, k: int) -> Array:
        first, later, places = self._cells.gaps[k]
        counts = _delayed_renewals(-np.expm1(-self._scaled(k, first)), -np.expm1(-self._scaled(k, later)))
        below = np.minimum(places.astype(int), counts.shape[2] - 2)
        counts = counts[:, :, below] + (places - below) * (counts[:, :, below + 1] - counts[:, :, below])
        return np.maximum(np.diff(counts, prepend=counts[:, :, :1]), 0.0)

    def _entered(self, state: int) -> Array:
        into = [self.incidence(k) for k, move in enumerate(self._moves) if move.target == state]
        return np.sum(into, axis=0) + (self._cells.state == state)

    def occupancy(self, state: int) -> Array:
        """The chance of being in the state."""
        if state not in self._occupied:
            asked = self._cells.asked
            if state == 0:
                self._occupied[state] = self._before[:, :, asked] * np.exp(-self._exits[:, :, asked])
            elif state in final_states(self._cells.layout):
                self._occupied[state] = self._entered(state)
            else:
                self._occupied[state] = self._passing_through(state)
        return self._occupied[state]

    def _passing_through(self, state: int) -> Array:
        cells = self._cells
        (way_in,) = (k for k, move in enumerate(self._moves) if move.target == state)
        (way_out,) = (k for k, move in enumerate(self._moves) if move.source == state)
        if cells.state == state:
            return np.exp(-self._cumulative(way_out)[:, :, cells.asked])
        found = np.empty((*self._multipliers.shape[:2], len(cells.asked)))
        if way_out in cells.since_entry:
            arrivals = self._during * self._rise(way_in)
            for j, met in enumerate(cells.since_entry[way_out]):
                staying = np.exp(-self._scaled(way_out, met))
                found[:, :, j] = np.einsum("cpi,cpi->cp", arrivals[:, :, : met.shape[1]], staying)
            return found

        # Those who arrive within a cell and are still there at its end.
        leaving = self._rise(way_out)
        arrivals = self._before * self._rise(way_in) * np.exp(-np.minimum(self._exits, leaving))
        arrivals *= _share_left(np.abs(self._exits - leaving))
        met = self._cumulative(way_out)
        first = 0
        for j, last in enumerate(cells.asked):
            # Those found at the time before are carried on in that cell.
            own = slice(first, last + 1)
            found[:, :, j] = np.sum(arrivals[:, :, own] * np.exp(met[:, :, own] - met[:, :, last, None]), axis=2)
            arrivals[:, :, last] = found[:, :, j]
            first = last
        return found
