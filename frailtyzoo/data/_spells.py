"""Spells at risk, as `BivariateFrailty` takes them, from the tables in which studies keep their events."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_between, listing, warn
from frailtyzoo.data.columns._columns import Table, as_frame, as_labels, rows
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.formula._expressions import evaluate_numbers
from frailtyzoo.data.formula._formula import columns_of

_ADDED = ["process", "episode", "start", "stop", "event"]


class _Subjects:
    def __init__(self, data: Any, subject: Any, end: str, used: list[str]) -> None:
        self.table = table = Table(data)
        names = [subject] if isinstance(subject, str) else list(subject)
        self.codes, self.labels = labels_of(tuple(f"`{name}`" for name in names), table)
        ends = self.times(end)
        if (bad := (self.codes < 0) | ~(ends >= 0) | np.isinf(ends)).any():
            raise DataError(
                f"{', '.join(names)} or {end} is missing or negative in {rows(table.index, bad)}. Fill them in."
            )
        first = np.unique(self.codes, return_index=True)[1]
        if (varies := ends != ends[first][self.codes]).any():
            raise DataError(f"{end} differs between rows of one subject: {rows(table.index, varies)}.")
        frame = as_frame(data)
        spelt = [table.spelling(name) for name in used]
        others = [name for name in frame.columns if name not in spelt]
        varying = [
            name for name in others if ((codes := pd.factorize(frame[name])[0]) != codes[first][self.codes]).any()
        ]
        if varying:
            warn(f"These columns vary within a subject, and are left out of the spells: {listing(varying)}.")
        self.ends = ends[first]
        self.covariates = frame.iloc[first][[name for name in others if name not in varying]]
        if clash := [name for name in _ADDED if name in self.covariates]:
            raise DataError(f"The spells have columns named {listing(clash)} of their own. Rename yours.")

    def times(self, source: str) -> Array:
        source = f"`{source}`" if source in self.table else source
        return evaluate_numbers(source, self.table)

    def in_order(self, times: Array, wanted: Array) -> list[Array]:
        """Each subject's wanted rows, by time."""
        order = np.flatnonzero(wanted)[np.lexsort((times[wanted], self.codes[wanted]))]
        return np.split(order, np.searchsorted(self.codes[order], np.arange(1, len(self.ends))))

    def frame(self, spells: list[tuple[int, str, int, float, float, int]]) -> pd.DataFrame:
        for note in self.table.reading.notes:
            warn(note)
        made = pd.DataFrame(spells, columns=["subject", *_ADDED])
        return pd.concat([self.covariates.iloc[made["subject"]].reset_index(drop=True), made[_ADDED]], axis=1)


def _columns(data: Any, *sources: str) -> list[str]:
    table = Table(data)
    return [name for source in sources for name in ([source] if source in table else columns_of(source))]


def spells_from_events(log: Any, *, subject: Any, time: str, process: str, end: str) -> pd.DataFrame:
    """From one row an event, to spells in which each subject is at risk of each process from 0 to its `end`.

    Parameters
    ----------
    log : data frame
        A subject without events has one row, with `time` empty.
    subject : str or list of str
        The column, or columns, that identify a subject.
    time, end : str
        Columns or expressions, such as ``"date - entry"``: the event's time, and the end of follow-up.
    process : str
        The column that says which event it was.

    Returns
    -------
    DataFrame
        The columns that are constant within a subject, and `process`, `episode`, `start`, `stop` and `event`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> log = {"id": [1, 1], "day": [3, 5], "kind": ["fall", "fit"], "last": [9, 9]}
    >>> fz.spells_from_events(log, subject="id", time="day", process="kind", end="last")["stop"].tolist()
    [3.0, 9.0, 5.0, 9.0]
    """
    subjects = _Subjects(log, subject, end, [*_columns(log, time), process])
    times = subjects.times(time)
    kinds, names = as_labels(subjects.table[process])
    index = subjects.table.index
    if (bad := (kinds < 0) != np.isnan(times)).any():
        raise DataError(f"An event needs both {time} and {process}, but one is missing in {rows(index, bad)}.")
    if (bad := (times <= 0) | (times > subjects.ends[subjects.codes])).any():
        raise DataError(f"{time} is not after 0 and up to {end} in {rows(index, bad)}. Correct or remove those rows.")
    spells = []
    for kind, name in enumerate(names):
        for code, own in enumerate(subjects.in_order(times, kinds == kind)):
            if (twice := np.diff(times[own]) == 0).any():
                raise DataError(
                    f"A subject has two {name!r} events at one time: {rows(index, own[1:][twice])}. Keep one."
                )
            edges = [0.0, *times[own], subjects.ends[code]]
            spells += [
                (code, name, k + 1, edges[k], edges[k + 1], int(k < len(own)))
                for k in range(len(own) + 1)
                if edges[k + 1] > edges[k]
            ]
    return subjects.frame(sorted(spells))


def spells_from_episodes(
    episodes: Any, *, subject: Any, begin: str, finish: str, end: str, washout: float = 0.0
) -> pd.DataFrame:
    """From one row an episode of illness, to spells at risk of its "onset" and of "recovery" from it.

    A subject is at risk of onset from 0, and again from `washout` after each episode. An episode that began
    before time 0 gives no spell, but delays the first. One that begins during the last or its wash-out is part
    of it. One that finishes at `end` or later is censored. The result is as in
    `spells_from_events`.

    Parameters
    ----------
    episodes : data frame
        A subject without episodes has one row, with `begin` empty.
    subject : str or list of str
        The column, or columns, that identify a subject.
    begin : str
        A column or an expression: the time at which the episode begins.
    finish : str
        The same, at which it finishes.
    end : str
        The same, at which the subject's follow-up ends.
    washout : float
        The time after an episode in which no other can begin.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> trial = fz.datasets.load("rhdnase")
    >>> times = {"begin": "ivstart", "finish": "ivstop", "end": "end.dt - entry.dt"}
    >>> spells = fz.spells_from_episodes(trial, subject="id", washout=6, **times)
    >>> print(spells.query("process == 'onset'")["event"].sum())
    361
    """
    check_between("washout", washout, -1e-300, np.inf)
    subjects = _Subjects(episodes, subject, end, _columns(episodes, begin, finish))
    begins = subjects.times(begin)
    finishes = subjects.times(finish)
    index = subjects.table.index
    if (bad := (finishes < begins) | (np.isnan(begins) & ~np.isnan(finishes))).any():
        raise DataError(f"{begin} is missing or after {finish} in {rows(index, bad)}. Correct or remove those rows.")
    spells = []
    merged = []
    late = []
    for code, own in enumerate(subjects.in_order(begins, ~np.isnan(begins))):
        last = subjects.ends[code]
        courses: list[list[float]] = []
        for row in own:
            until = np.inf if np.isnan(finishes[row]) else finishes[row]
            if begins[row] > last:
                late.append(row)
            elif courses and begins[row] <= courses[-1][1] + washout:
                courses[-1][1] = max(courses[-1][1], until)
                merged.append(row)
            else:
                courses.append([begins[row], until])
        now = 0.0
        count = 1
        for first, until in courses:
            if first > now:
                spells.append((code, "onset", count, now, first, 1))
                if min(until, last) > first:
                    spells.append((code, "recovery", count, first, min(until, last), int(until < last)))
                count += 1
            now = max(until + washout, now)
        if now < last:
            spells.append((code, "onset", count, now, last, 0))
    if merged:
        warn(f"Episodes that begin during the last or its wash-out are joined to it: {rows(index, np.array(merged))}.")
    if late:
        warn(f"Episodes that begin after {end} are left out: {rows(index, np.array(late))}.")
    return subjects.frame(spells)
