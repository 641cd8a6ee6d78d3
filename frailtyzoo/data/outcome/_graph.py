"""Every model is a graph of states. One event is one edge, and a recurrence is a loop."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record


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
class Graph:
    """Subjects usually begin in state 0. A state without a move out of it is final."""

    states: tuple[str, ...]
    moves: tuple[Transition, ...]

    @property
    def names(self) -> list[str]:
        return [move.name for move in self.moves]

    @property
    def sources(self) -> Array:
        return np.array([move.source for move in self.moves])

    @property
    def targets(self) -> Array:
        return np.array([move.target for move in self.moves])

    @property
    def final(self) -> Array:
        """A flag for each state."""
        return ~np.isin(np.arange(len(self.states)), self.sources)

    @property
    def changes(self) -> Array:
        """(transition, state): -1 for the state that is left, and 1 for the one that is entered."""
        states = np.eye(len(self.states))
        return states[self.targets] - states[self.sources]

    @property
    def restarts(self) -> bool:
        return any(move.restarts for move in self.moves)

    def leaving(self, state: int) -> list[int]:
        """The transitions of which those in a state are at risk."""
        return [k for k, move in enumerate(self.moves) if move.source == state]

    def exits(self, state: int) -> list[int]:
        """Those of them that end the stay."""
        return [k for k in self.leaving(state) if not self.moves[k].recurs]

    def ends_at_once(self, state: int) -> bool:
        """Whether the first transition from this state is also the last."""
        return bool(self.final[self.targets[self.leaving(state)]].all())

    @property
    def one_stay(self) -> bool:
        """Whether it has only competing events."""
        return not self.sources.any() and self.ends_at_once(0)

    @property
    def semi_markov(self) -> bool:
        """Whether a state can be entered, and every clock then restarts."""
        later = [move for move in self.moves if move.source in self.targets]
        return bool(later) and all(move.restarts for move in later)

    def repeats(self, k: int) -> bool:
        """Whether a subject can make this transition twice."""
        reached = {self.moves[k].target}
        for _ in self.states:
            reached |= {move.target for move in self.moves if move.source in reached}
        return self.moves[k].source in reached

    def redirected(self, k: int, target: int) -> "Graph":
        moves = list(self.moves)
        moves[k] = dataclasses.replace(moves[k], target=target)
        return Graph(self.states, tuple(moves))

    def stopped_at(self, k: int) -> "Graph":
        """With a new final state after transition k, which then happens at most once."""
        return Graph((*self.states, ""), self.moves).redirected(k, len(self.states))
