"""The table of a multi-state history: a row for each period of a subject, with its state and the next."""

import dataclasses

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, listing, nearest
from frailtyzoo._records import record
from frailtyzoo.data._identify import note_lookalikes
from frailtyzoo.data.columns._columns import Table, as_labels, recode, rows
from frailtyzoo.data.columns._labels import label_text, positions
from frailtyzoo.data.formula._expressions import evaluate, parse_expression
from frailtyzoo.data.formula._formula import Formula, columns_of
from frailtyzoo.data.outcome._graph import Graph, Transition
from frailtyzoo.data.outcome._outcome_words import may_mean_censored, means_censored
from frailtyzoo.data.outcome._response import gap_origins, never_at_risk, read_times
from frailtyzoo.data.outcome._transitions import Layout, Stacked

_MOST_TRANSITIONS = 60
_DEAD = {"dead", "death", "died", "deceased"}


@record("many-states")
class ManyStates(Layout):
    """`from_state` is the column of each row's state. The response ends in the next, or in a `censored` label.

    Without those labels, or without the `absorbing` states, they are inferred.
    """

    from_state: str
    restarts: bool
    censored: tuple[str, ...] | None = None
    absorbing: tuple[str, ...] | None = None
    states: tuple[str, ...] = ()
    moves: tuple[Transition, ...] = ()

    @property
    def graph(self) -> Graph:
        return Graph(self.states, self.moves)

    def sources(self, formula: Formula) -> tuple[str, ...]:
        return (*formula.response, self.from_state)

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "ManyStates":
        sources = (self.from_state, formula.response[-1])
        note_lookalikes(columns_of(*sources), table)
        starts, ends = (as_labels(evaluate(source, table))[1] for source in sources)
        censored = self._censoring_labels(sources[1], starts, ends, table)
        states = tuple(dict.fromkeys((*starts, *(label for label in ends if label not in censored))))
        layout = dataclasses.replace(self, censored=censored, states=states)
        history = _History(layout, formula, table, subject)
        moved = history.target >= 0
        if not moved.any():
            raise DataError(f"There are no transitions: {sources[1]} marks every row as censored. Check its coding.")
        absorbing = layout._absorbing(history)
        history.check(absorbing)
        if subject is None and np.ptp(history.source):
            raise DataError("Rows in several states need to know their subjects. Pass subject=, the column of those.")

        # The commonest first state leads and the final ones end; the others are in the order of their mean arrival.
        arrivals = np.bincount(history.target[moved], minlength=len(states))
        when = np.bincount(history.target[moved], history.stop[moved], len(states)) / np.maximum(arrivals, 1)
        final = ~np.isin(np.arange(len(states)), history.source[moved])
        first = np.argmax(np.bincount(history.source[history.is_first], minlength=len(states)) * ~final)
        order = np.lexsort((when.round(9), final, np.arange(len(states)) != first))
        place = np.argsort(order)
        pairs = np.unique(np.column_stack([place[history.source[moved]], place[history.target[moved]]]), axis=0)
        if len(pairs) > _MOST_TRANSITIONS:
            raise DataError(f"There are {len(pairs)} kinds of transition. Check the columns, or merge rare states.")
        names = tuple(states[code] for code in order)
        moves = tuple(Transition(f"{names[a]}->{names[b]}", a, b, self.restarts) for a, b in pairs.tolist())
        if never_left := [states[code] for code in np.flatnonzero(final) if code in history.source]:
            table.note(f"Nobody is seen to leave {listing(never_left)}, so it is final, and time in it is not used.")
        if not censored and any(move.recurs for move in moves):
            table.note(
                f"No row is censored, and a row whose {sources[1]} is its own state counts as a recurrence. If that "
                "means that nothing happened, write 'censored' there."
            )
        return dataclasses.replace(
            layout, absorbing=tuple(np.array(states)[absorbing].tolist()), states=names, moves=moves
        )

    def _censoring_labels(
        self, source: str, starts: tuple[str, ...], ends: tuple[str, ...], table: Table
    ) -> tuple[str, ...]:
        name = parse_expression(source).label
        if self.censored is not None:
            if lacking := [
                label for label, place in zip(self.censored, positions(self.censored, ends), strict=True) if place < 0
            ]:
                raise DataError(f"censored={lacking[0]!r} is not a value of {name}. {nearest(lacking[0], ends)}")
            if both := [label for label in self.censored if label in starts]:
                raise DataError(
                    f"censored={both[0]!r} is also a state in {self.from_state}. Give censoring its own label."
                )
            return self.censored
        unseen = [label for label in ends if label not in starts]
        censored = [
            label for label in unseen if label.lower() in ("0", "none") or (len(label) > 1 and means_censored(label))
        ]
        if guessed := [label for label in censored if label.lower() not in ("0", "censor", "censored")]:
            table.note(f"In {name}, {listing(guessed)} is read as censored. To say so, pass censored={censored!r}.")
        if doubtful := [label for label in unseen if label not in censored and may_mean_censored(label)]:
            table.note(
                f"In {name}, {listing(doubtful)} is fitted as a final state. If it means censored, pass "
                f"censored={[*censored, *doubtful]!r}; if not, censored={censored!r}."
            )
        return tuple(censored)

    def _absorbing(self, history: "_History") -> Array:
        """By default those that nobody leaves, those named as death, and those where nearly all end."""
        if self.absorbing is not None:
            for name in self.absorbing:
                if name not in self.states:
                    raise DataError(f"absorbing={name!r} is not a state. {nearest(name, self.states)}")
            return np.isin(self.states, self.absorbing)
        moved = history.target >= 0
        count = len(self.states)
        arrivals = np.bincount(history.target[moved], minlength=count)
        endings = np.bincount(history.target[moved & history.is_last], minlength=count)
        begun = np.isin(np.arange(count), history.source[history.is_first & moved])
        never_left = ~np.isin(np.arange(count), history.source[moved])
        dead = np.array([name.lower() in _DEAD for name in self.states])
        return (never_left & (endings > 0)) | dead | ((endings >= 0.8 * arrivals) & (arrivals >= 5) & ~begun)

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        history = _History(self, formula, table, subject)
        history.check(np.isin(self.states, self.absorbing or ()))
        moved = history.target >= 0
        graph = self.graph
        count = len(self.states)
        if (
            new := moved & ~np.isin(history.source * count + history.target, graph.sources * count + graph.targets)
        ).any():
            name = f"{self.states[history.source[new][0]]}->{self.states[history.target[new][0]]}"
            raise DataError(f"{name!r} in {rows(table.index, new)} is a transition that the fit has not seen.")
        used = ~never_at_risk(history.start, history.stop, moved, table)
        origin = np.zeros(len(table))
        if self.restarts:
            origin = gap_origins(history.start, history.stop, moved * 1, history.subject, used, table.index, True)
            first_stay = origin == history.entry
            # The first state has been held since time 0.
            origin[first_stay & (history.source == 0)] = 0.0
            if (late := history.is_first & (history.source != 0) & (history.start > 0)).any():
                table.note(
                    f"Follow-up begins in a later state in {rows(table.index, late)}, where the clock is taken to "
                    "start with it. If the state was entered earlier, leave those subjects out or use clock='markov'."
                )
        return Stacked.joined(
            *(
                Stacked.of(
                    k,
                    used & (history.source == move.source),
                    history.start,
                    history.stop,
                    history.target == move.target,
                    origin,
                )
                for k, move in enumerate(self.moves)
            )
        )


class _History:
    """Each row's `source` state and its `target`, which is -1 if it is censored; and its place among its subject's."""

    def __init__(self, layout: ManyStates, formula: Formula, table: Table, subject: pd.Categorical | None) -> None:
        self._table = table
        self._states = layout.states
        self.subject = pd.Categorical(np.arange(len(table))) if subject is None else subject
        self.source = self._codes(layout.from_state, layout.states)
        target = self._codes(formula.response[-1], (*layout.states, *(layout.censored or ("censored",))))
        self.target = np.where(target < len(layout.states), target, -1)
        self.start, self.stop = read_times(formula.response[:-1], 0 * target, table)
        if formula.has_entry and (instant := (self.start == self.stop) & (self.target >= 0)).any():
            raise DataError(
                f"{self._who(instant)} has a transition with no time at risk ({formula.response[0]} = "
                f"{formula.response[1]} = {self.stop[instant][0]:g}) in {rows(table.index, instant)}. Put two "
                "transitions of one day half a day apart."
            )
        order = np.lexsort((self.stop, self.start, self.subject.codes))
        same = np.diff(self.subject.codes[order]) == 0
        self._earlier, self._later = order[:-1][same], order[1:][same]
        self.is_first = ~np.isin(np.arange(len(table)), self._later)
        self.is_last = ~np.isin(np.arange(len(table)), self._earlier)
        self.entry = np.empty(len(table))
        self.entry[order] = self.start[order][self.is_first[order]][np.cumsum(self.is_first[order]) - 1]

    def _codes(self, source: str, known: tuple[str, ...]) -> Array:
        codes, labels = as_labels(evaluate(source, self._table))
        recoded = recode(codes, labels, tuple(dict.fromkeys(known)))
        if (unknown := recoded < 0).any():
            value = labels[codes[unknown][0]]
            where = rows(self._table.index, unknown)
            raise DataError(f"{parse_expression(source).label} is {value!r} in {where}. {nearest(value, known)}")
        return recoded

    def _who(self, where: Array) -> str:
        subjects = list(dict.fromkeys(map(label_text, self.subject[where])))
        others = f" (like {listing(subjects[1:])})" if len(subjects) > 1 else ""
        return f"Subject {subjects[0]}{others}" if subjects[0] else "The subject"

    def check(self, absorbing: Array) -> None:
        """Refuse rows that overlap, follow an absorbing state, or begin where the last did not end."""
        earlier, later = self._earlier, self._later
        reached = np.where(self.target >= 0, self.target, self.source)[earlier]

        def pair(bad: Array) -> str:
            return rows(self._table.index, np.array([earlier[bad][0], later[bad][0]]))

        if (bad := self.start[later] < self.stop[earlier]).any():
            raise DataError(
                f"{self._who(later[bad])} has rows that overlap in time: in {pair(bad)}, one runs to "
                f"{self.stop[earlier][bad][0]:g} and the next starts at {self.start[later][bad][0]:g}. Correct the "
                "times, or name the column of subjects with subject=."
            )
        if (bad := absorbing[reached]).any():
            raise DataError(
                f"{self._who(later[bad])} has a row after the absorbing state {self._states[reached[bad][0]]!r}, in "
                f"{pair(bad)}. Remove it; or if that state can be left, list those that cannot as absorbing=."
            )
        if (bad := self.source[later] != reached).any():
            raise DataError(
                f"{self._who(later[bad])} jumps from the state {self._states[reached[bad][0]]!r} to "
                f"{self._states[self.source[later][bad][0]]!r} between {pair(bad)}, with no transition. Add the "
                "missing row, or correct the states."
            )
        if (bad := self.is_first & absorbing[self.source]).any():
            raise DataError(
                f"{self._who(bad)} begins in the absorbing state {self._states[self.source[bad][0]]!r}, in "
                f"{rows(self._table.index, bad)}. Remove it; or list the states that cannot be left as absorbing=."
            )
