"""Several transitions between states, and how a table holds them."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._formula import Formula


@record("transition")
class Transition:
    """A move from the state `source` to the state `target`, which for a recurrence is the same.

    Its clock `restarts` whenever its source is entered, or else runs from time 0.
    """

    name: str
    source: int
    target: int
    restarts: bool = False

    @property
    def recurs(self) -> bool:
        return self.source == self.target


@dataclass(frozen=True)
class Stacked:
    """Time at risk of one transition each, in calendar time. `row` is the table's, and `origin` the clock's zero."""

    row: Array
    transition: Array
    start: Array
    stop: Array
    event: Array
    origin: Array

    @classmethod
    def of(cls, transition: int, used: Array, start: Array, stop: Array, event: Array, origin: Array) -> "Stacked":
        """The `used` rows of a table, for one transition."""
        row = np.flatnonzero(used)
        return cls(row, np.full(len(row), transition), start[row], stop[row], event[row] * 1.0, origin[row])

    @classmethod
    def joined(cls, *parts: "Stacked") -> "Stacked":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, where: Array) -> "Stacked":
        return Stacked(*(values[where] for values in vars(self).values()))


class Layout(Protocol):
    """The saved record of a model's states, and of how its table says who moved when.

    Everybody starts in state 0. Each other state is entered from state 0 and left by one transition, or it is final.
    """

    @property
    def states(self) -> tuple[str, ...]: ...

    @property
    def moves(self) -> tuple[Transition, ...]: ...

    def sources(self, formula: Formula) -> tuple[str, ...]:
        """The expressions of the outcome."""

    def required(self, formula: Formula) -> tuple[str, ...]:
        """Those of them without which a row is missing."""

    def learn(self, formula: Formula, table: Table) -> Self:
        """With the codes of this table, by which later ones are read."""

    def stack(self, formula: Formula, table: Table, subject: Array | None) -> Stacked:
        """Check the rows, and note what is made of awkward ones. `subject` numbers the subjects, if they are known."""


def final_states(layout: Layout) -> list[int]:
    left = {move.source for move in layout.moves}
    return [state for state in range(len(layout.states)) if state not in left]


def first_exits(layout: Layout) -> list[int]:
    """The transitions that end the stay in state 0."""
    return [k for k, move in enumerate(layout.moves) if move.source == 0 and not move.recurs]
