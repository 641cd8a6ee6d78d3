"""The tables of recurrences with death, of competing causes, and of illness and death, with their awkward rows."""

import dataclasses

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, listing, nearest
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import Table, as_labels, recode, rows
from frailtyzoo.data.columns._labels import label_text, positions
from frailtyzoo.data.formula._expressions import evaluate, evaluate_numbers, parse_expression
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.data.outcome._graph import Graph, Transition
from frailtyzoo.data.outcome._outcome_words import may_mean_censored, means_censored
from frailtyzoo.data.outcome._response import (
    gap_origins,
    marks_censoring,
    merge_ties,
    never_at_risk,
    read_bounds,
    read_events,
    read_times,
    rounded,
)
from frailtyzoo.data.outcome._transitions import Layout, Stacked

_NO_CAUSE = {"0", "censored", "censor", "alive", "none", "no", "false"}


def _label(source: str) -> str:
    return parse_expression(source).label


def _refuse_rows_after(final: Array, stop: Array, subject: Array, table: Table, what: str, remedy: str) -> None:
    """Nothing follows the `final` row of a subject."""
    ended = np.full(int(subject.max()) + 1, np.inf)
    np.minimum.at(ended, subject[final], stop[final])
    if (after := stop > ended[subject]).any():
        raise DataError(
            f"Follow-up goes on after {what} in {rows(table.index, after)} (to {stop[after][0]:g}, after "
            f"{ended[subject][after][0]:g}). {remedy}"
        )


@record("recurrences-and-death")
class RecurrencesAndDeath(Layout):
    """Rows (start, stop] that may end in a recurrence, in the `terminal` event, or in both."""

    terminal: str
    gap: bool
    one_is_censored: tuple[bool, ...] = ()

    clock_starts_at_entry = True

    @property
    def graph(self) -> Graph:
        return Graph(("alive", "dead"), (Transition("recurrence", 0, 0, self.gap), Transition("terminal", 0, 1)))

    def check(self, formula: Formula) -> None:
        super().check(formula)
        if len(formula.response) != 3:
            raise FormulaError(
                "Recurrences and death need Surv(start, stop, event) in calendar time. For the time since the last "
                "recurrence, add clock='gap'."
            )

    def sources(self, formula: Formula) -> tuple[str, ...]:
        return (*formula.response, self.terminal)

    def needs_subjects(self, formula: Formula) -> bool:
        return True

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "RecurrencesAndDeath":
        codings = tuple(read_events(source, table)[1] for source in (formula.response[-1], self.terminal))
        return dataclasses.replace(self, one_is_censored=codings)

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        event = read_events(formula.response[-1], table, self.one_is_censored[0])[0]
        death = read_events(self.terminal, table, self.one_is_censored[1])[0]
        start, stop = read_times(formula.response[:-1], event, table)
        name = _label(self.terminal)
        used = ~never_at_risk(start, stop, event + death, table)
        origin = np.zeros(len(table))
        if subject is not None:
            remedy = f"Mark {name} on a subject's last row only, or remove the rows after it."
            _refuse_rows_after(death == 1, stop, subject.codes, table, name, remedy)
            death, used = _with_last_day(death, used, start, stop, subject.codes)
        if (instant := used & (start == stop)).any():
            raise DataError(
                f"There is {name} with {formula.response[0]} = {formula.response[1]} ({listing(stop[instant])}) in "
                f"{rows(table.index, instant)}, so no time at risk. Add half a unit of time to {formula.response[1]} "
                "there, or remove those rows."
            )
        if subject is not None or self.gap:
            origin = gap_origins(start, stop, event, subject, used, table.index)
        if (both := used & (event * death == 1)).any():
            table.note(
                f"A recurrence and {name} fall at one time in {rows(table.index, both)}, and both are counted. If they "
                f"are one event, set {_label(formula.response[-1])} to censored there."
            )
        return Stacked.joined(
            Stacked.of(0, used, start, stop, event, origin * self.gap),
            Stacked.of(1, used, start, stop, death, 0 * origin),
        )


def _with_last_day(death: Array, used: Array, start: Array, stop: Array, subject: Array) -> tuple[Array, Array]:
    """A death on a row of no length goes to the subject's row that ends then."""
    instant = (start == stop) & (death == 1)
    dies = np.full(int(subject.max()) + 1, np.nan)
    dies[subject[instant]] = stop[instant]
    receives = (start < stop) & (stop == dies[subject])
    moved = instant & np.isin(subject, subject[receives])
    return np.maximum(death, receives), used & ~moved


def _censoring_labels(source: str, listed: tuple[str, ...], used: tuple[str, ...], table: Table) -> list[str]:
    """Those of a column's `listed` labels that mean censored. What had to be guessed of the `used` ones is noted."""
    name = _label(source)
    plain = [label for label in listed if label.lower() in _NO_CAUSE]
    censored = [label for label in listed if label in plain or (len(label) > 1 and means_censored(label))]
    if sum(label not in censored for label in used) < 2:
        # Beside one other cause, loss to follow-up can only have been meant as the second.
        censored = plain or censored
    if guessed := [label for label in used if label in censored and label not in plain]:
        table.note(
            f"In {name}, {listing(guessed)} is read as censored, and not as a cause. To say so, pass "
            f"censored={censored!r}; what you leave out of that list is a cause."
        )
    if censored and (doubtful := [label for label in used if label not in censored and may_mean_censored(label)]):
        table.note(
            f"In {name}, {listing(doubtful)} is fitted as a cause. If it means censored, pass "
            f"censored={[*censored, *doubtful]!r}; if not, censored={censored!r}."
        )
    if "0" in censored and marks_censoring(source):
        table.note(
            f"{name} is read with 0 as censored and its other codes as causes, but its name suggests the reverse, as "
            "in CDISC's CNSR. If so, this fits the censorings: give a column of causes. If not, rename it."
        )
    return censored


@record("causes")
class Causes(Layout):
    """Rows that end in one of the `causes`, or with one of the `censored` labels. With none of those given, 0 or a word
    such as "censored" is one."""

    censored: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()

    @property
    def graph(self) -> Graph:
        states = ("event_free" + "_" * ("event_free" in self.causes), *self.causes)
        return Graph(states, tuple(Transition(name, 0, k + 1) for k, name in enumerate(self.causes)))

    def check(self, formula: Formula) -> None:
        if formula.interval2 and len(formula.response) < 3:
            raise FormulaError("Competing events in intervals need Surv(lower, upper, cause, type='interval2').")

    def required(self, formula: Formula) -> tuple[str, ...]:
        """A missing bound says how a row is censored."""
        return (formula.entry or "", formula.response[-1]) if formula.interval2 else formula.response

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "Causes":
        name = _label(formula.response[-1])
        column = evaluate(formula.response[-1], table)
        found = as_labels(column)[1]
        listed = (
            tuple(map(label_text, column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else found
        )
        places = positions(self.censored, listed)
        if (places < 0).any():
            lacking = self.censored[int(places.argmin())]
            raise DataError(f"censored={lacking!r} is not a value of {name}. {nearest(lacking, listed)}")
        censored = [listed[place] for place in places] or _censoring_labels(formula.response[-1], listed, found, table)
        causes = tuple(own for own in found if own not in censored)
        if not censored:
            table.note(
                f"{name} has no 0, so no row is censored and the causes are {listing(causes, 10)}. If one of them "
                "means censored, name it with censored=."
            )
        if not causes:
            raise DataError(f"{name} has no events. Check its coding.")
        if len(causes) > 20:
            raise DataError(
                f"{name} has {len(causes)} causes: {listing(causes)}. Check the column, or merge rare ones."
            )
        if idle := [own for own in listed if own not in (*found, *censored)]:
            table.note(f"The cause {listing(idle)} of {name} has no events, and is left out.")
        return Causes(tuple(censored), causes)

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        name = _label(formula.response[-1])
        known = (*self.causes, *self.censored)
        codes, found = as_labels(evaluate(formula.response[-1], table))
        cause = recode(codes, found, known)
        if (unknown := cause < 0).any():
            value = found[codes[unknown][0]]
            raise DataError(f"{name} is {value!r} in {rows(table.index, unknown)}. {nearest(value, known)}")
        event = cause < len(self.causes)
        if formula.interval2:
            start, lower, stop, bounded = read_bounds(formula.response[:2], formula.entry, table)
            if (odd := bounded != event).any():
                raise DataError(
                    f"{name} and {_label(formula.response[1])} disagree in {rows(table.index, odd)}. An event needs an "
                    "upper bound, and a censored row has none."
                )
        else:
            start, stop = read_times(formula.response[:-1], event, table)
            lower = stop
        if formula.resolution is not None:
            start, lower, stop = rounded(formula.resolution, start, lower, stop, event, table)
        used = ~never_at_risk(start, stop, event, table)
        if subject is not None and formula.has_entry:
            _refuse_rows_after(event, stop, subject.codes, table, f"an event of {name}", "Remove the rows after it.")
        each = (Stacked.of(k, used, start, stop, cause == k, 0 * start) for k in range(len(self.causes)))
        stacked = Stacked.joined(*each)
        # Every cause competes within the interval.
        return dataclasses.replace(stacked, lower=lower[stacked.row])


@record("illness-and-death")
class IllnessAndDeath(Layout):
    """A row a subject: the formula has the time of illness, and `terminal` the arguments of death's Surv()."""

    terminal: tuple[str, ...]
    restarts: bool
    one_is_censored: tuple[bool, ...] = ()

    @property
    def graph(self) -> Graph:
        after_illness = Transition("death_after_illness", 1, 2, self.restarts)
        return Graph(
            ("healthy", "ill", "dead"), (Transition("illness", 0, 1), Transition("death", 0, 2), after_illness)
        )

    def exit_columns(self, formula: Formula) -> list[set[str]]:
        """The time of an illness is known to the transition that follows it."""
        return []

    def _entry(self, formula: Formula) -> tuple[str, ...]:
        entry = tuple(dict.fromkeys((*formula.response[:-2], *self.terminal[:-2])))
        if len(entry) > 1:
            raise FormulaError(f"A subject enters once, but there are the entries {listing(entry)}. Keep one.")
        return entry

    def sources(self, formula: Formula) -> tuple[str, ...]:
        return (formula.response[-2], *self.required(formula))

    def required(self, formula: Formula) -> tuple[str, ...]:
        """Those who never fell ill may have no time of illness."""
        return (*self._entry(formula), formula.response[-1], *self.terminal[-2:])

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "IllnessAndDeath":
        codings = tuple(read_events(source, table)[1] for source in (formula.response[-1], self.terminal[-1]))
        return dataclasses.replace(self, one_is_censored=codings)

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        ill = read_events(formula.response[-1], table, self.one_is_censored[0])[0] == 1
        died = read_events(self.terminal[-1], table, self.one_is_censored[1])[0] == 1
        first, last = (_label(own[-2]) for own in (formula.response, self.terminal))
        entry, onset, end = self._times(formula, table, ill)
        if subject is not None and (twice := np.bincount(subject.codes)[subject.codes] > 1).any():
            raise DataError(f"A subject has one row here, but several are in {rows(table.index, twice)}. Keep one.")
        if (instant := (ill & (onset == entry)) | (died & (end == entry))).any():
            raise DataError(
                f"There is illness or death at entry ({listing(entry[instant])}) in {rows(table.index, instant)}, so "
                f"no time at risk. Add half a unit of time to {first} and {last} there, or remove those rows."
            )
        if (unseen := ~ill & (onset < end)).any():
            table.note(
                f"Follow-up for illness ({first}) ends before that for death ({last}) in {rows(table.index, unseen)}. "
                f"Whether they fell ill between is not known, so they are censored at {first}, which leaves out "
                f"{np.sum(died & unseen)} deaths. If they stayed free of illness, set {first} to {last} there."
            )
        if (last_day := ill & ~died & (onset == end)).any():
            table.note(
                f"Illness falls at the end of follow-up ({first} = {last}) in {rows(table.index, last_day)}. It is "
                "counted, with no time at risk after it."
            )
        if (tied := ill & died & (onset == end)).any():
            half = np.diff(np.unique(np.concatenate([entry, onset, end]))).min() / 2
            onset = onset - half * tied
            table.note(
                f"Illness and death fall at one time ({first} = {last}) in {rows(table.index, tied)}. The illness is "
                f"placed {half:.3g} earlier, half the smallest step between times. To count these as deaths without "
                f"illness, set {_label(formula.response[-1])} to censored there."
            )
        used = ~never_at_risk(entry, onset, ill, table)
        zero = np.zeros(len(table))
        return Stacked.joined(
            Stacked.of(0, used, entry, onset, ill, zero),
            Stacked.of(1, used, entry, onset, died & ~ill & ~unseen, zero),
            Stacked.of(2, ill & (onset < end), onset, end, died, onset * self.restarts),
        )

    def _times(self, formula: Formula, table: Table, ill: Array) -> list[Array]:
        """Entry, the end of the stay in health, and the end of follow-up."""
        first, last = (_label(own[-2]) for own in (formula.response, self.terminal))
        entry, end = read_times((*self._entry(formula), self.terminal[-2]), np.zeros(len(table)), table)
        onset = evaluate_numbers(formula.response[-2], table)
        if (blank := np.isnan(onset) & ~ill).any():
            table.note(f"{first} is empty without illness in {rows(table.index, blank)}, and is taken as {last}.")
            onset = np.where(blank, end, onset)
        if (bad := ~np.isfinite(onset)).any():
            raise DataError(f"{first} is missing or infinite in {rows(table.index, bad)}. Fill it in, or remove those.")
        entry, onset, end = merge_ties(entry, onset, end)
        for bad, where, other in ((onset < entry, "before entry", entry), (onset > end, f"after {last}", end)):
            if bad.any():
                raise DataError(
                    f"{first} ({listing(onset[bad])}) is {where} ({listing(other[bad])}) in {rows(table.index, bad)}. "
                    "Correct or remove those rows."
                )
        return [entry, onset, end]
