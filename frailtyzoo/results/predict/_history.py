"""``history=``: which of its rows share a subject's frailties, and where the subject's own rows leave it."""

import dataclasses
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, warn
from frailtyzoo.data._individuals import take_turns
from frailtyzoo.data._reading import read_like
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._subjects import Subjects, has_start_times, note_times


def with_history(
    fit: FitState, subjects: Subjects, new: Any, history: Any, times: Array | None, has_given: bool
) -> Subjects:
    """The subjects as members of the clusters whose rows are `history`. Time that it covers is counted once."""
    stacks = fit.design.layout.stacks
    if subjects.frailty != "marginal" or not (fit.design.groupings or stacks):
        raise ValueError("history= updates a new cluster's frailty, so it needs a frailty term and frailty='marginal'.")
    past = read_like(fit.design, history, "history", clusters=False)
    if past.causes_in_intervals:
        raise DataError("history cannot have competing events in intervals. Refit with it, and use frailty='cluster'.")
    table = Table([{}] if new is None else new, "new")
    clusters, kin = _kinship(fit, past, table)
    own = _own_rows(fit, past, table, (kin[:, None] == clusters).all(axis=2))
    if subjects.as_studied and not own.any(axis=1).all():
        warn(
            "Subjects entered this study at different times, and this one is taken as followed from the first. "
            "Pass entry=, the time from which it was followed."
        )
    past = dataclasses.replace(past, rows=dataclasses.replace(past.rows, clusters=tuple(clusters.T)))
    subjects = dataclasses.replace(subjects, kin=kin, history=past, as_studied=False)
    if not stacks:
        return _until_next_event(fit, subjects, past, own)
    subjects = _from_their_ends(subjects, past, own, times, has_given)
    note_times(fit, subjects, subjects.since, times)
    return subjects


def _same_labels(sources: tuple[str, ...], new: Table, past: Table) -> Array:
    """(new row, past row): whether they agree in those of the `sources` that both tables have."""
    named = tuple(source for source in sources if all(name in new and name in past for name in columns_of(source)))
    if not named:
        return np.ones((len(new), len(past)), dtype=bool)
    labels = []
    for table in (new, past):
        codes, levels = labels_of(named, table)
        labels.append(np.array([*levels, None], dtype=object)[codes])
    return labels[0][:, None] == labels[1]


def _kinship(fit: FitState, past: SurvivalData, new: Table) -> tuple[Array, Array]:
    """The clusters of the history as (past row, grouping), and which of them each subject is in, or -1.

    A subject is in a cluster if that is the only one whose labels agree with those that it has.
    """
    groupings = fit.design.groupings
    table = Table(past.frame)
    clusters = np.zeros((len(past), len(groupings)), dtype=np.int64)
    kin = np.zeros((len(new), len(groupings)), dtype=np.int64)
    for g, grouping in enumerate(groupings):
        if named := tuple(source for source in grouping.sources if all(name in table for name in columns_of(source))):
            clusters[:, g] = np.unique(labels_of(named, table)[0], return_inverse=True)[1]
        agree = _same_labels(grouping.sources, new, table)
        highest = np.where(agree, clusters[:, g], -1).max(axis=1)
        lowest = np.where(agree, clusters[:, g], len(past)).min(axis=1)
        kin[:, g] = np.where(lowest == highest, highest, -1)
    if groupings and (kin < 0).all():
        outermost = int(np.argmin([len(grouping.levels) for grouping in groupings]))
        name = groupings[outermost].name
        warn(
            f"new is in no one cluster of history, so all their rows are taken as one cluster of {name}. If they are "
            f"not, keep only the rows of the subject's own {name}."
        )
        clusters[:, outermost] = kin[:, outermost] = 0
    return clusters, kin


def _own_rows(fit: FitState, past: SurvivalData, new: Table, same_clusters: Array) -> Array:
    """(new row, past row): whether the two are of one individual."""
    clusters_are_subjects = fit.follow.own_history or not fit.design.groupings
    if not fit.follow.digest and has_start_times(fit):
        # An older file does not say, so go by the history's own look.
        clusters_are_subjects = take_turns(past, np.zeros(len(past))) and (len(past) > 1 or not past.start.any())
    sources = past.design.subject
    if not sources or not all(name in new for name in columns_of(*sources)):
        return same_clusters & clusters_are_subjects
    same_subject = _same_labels(sources, new, Table(past.frame))
    if clusters_are_subjects:
        return same_clusters & (same_subject | ~(same_subject & same_clusters).any(axis=1, keepdims=True))
    assert past.subject is not None
    return same_subject & take_turns(past, past.subject * len(past.design.graph.moves) + past.transition)


def _until_next_event(fit: FitState, subjects: Subjects, past: SurvivalData, own: Array) -> Subjects:
    """With one kind of event, the curve is that of the next one, on the clock that the last has restarted."""
    known = own.any(axis=1)
    last = np.where(own, past.stop + past.origin, -1.0).argmax(axis=1)
    covered = past.stop[last] * known
    if fit.design.clock == "gap":
        covered = covered * (past.event[last] == 0)
        calendar = known & np.isclose(subjects.since, (past.stop + past.origin)[last]) & (subjects.since > covered)
        if (calendar & ~np.isclose(subjects.since, covered)).any():
            warn(
                f"given={subjects.since[calendar][0]:g} is where history ends in calendar time, but given and times "
                f"count from the last event. To go on from there, pass given={covered[calendar][0]:g}."
            )
    exposed = np.maximum(subjects.exposed, np.minimum(covered, subjects.since)[:, None])
    return dataclasses.replace(subjects, exposed=exposed)


def _from_their_ends(subjects: Subjects, past: SurvivalData, own: Array, times: Array | None, given: bool) -> Subjects:
    """A subject goes on from the state and the time at which its own rows end. From then to `given`, nothing moved."""
    graph = past.design.graph
    since, state, origin, exposed, watched = (
        np.array(values)
        for values in (subjects.since, subjects.state, subjects.origin, subjects.exposed, subjects.watched)
    )
    for row in np.flatnonzero(own.any(axis=1)):
        rows = past.take(np.flatnonzero(own[row]))
        if rows.subject is not None and np.ptp(rows.subject):
            raise DataError("history must hold the rows of one subject, but has several. Predict for each in turn.")
        closes = rows.stop + rows.origin
        end = closes.max()
        last = closes >= end * (1 - 1e-9)
        source = graph.sources[rows.transition[last][0]]
        targets = graph.targets[rows.transition[last & (rows.event == 1)]]
        state[row] = next((target for target in targets if target != source), source)
        if graph.final[state[row]]:
            raise DataError(
                f"history ends in the state {graph.states[state[row]]!r} at {end:g}, so nothing is left to predict."
            )
        since[row] = since[row] if given else end
        earliest = since[row] if times is None else min(since[row], times.min())
        if earliest < end * (1 - 1e-7):
            raise DataError(
                f"history runs to {end:g}, but given or times has {earliest:g}. Times count from the study's origin: "
                "ask for later ones, or cut the history."
            )
        since[row] = max(since[row], end)
        origin[row] = max(rows.origin.max(), closes[rows.event == 1].max(initial=0.0))
        exposed[row] = np.where(graph.sources == state[row], end, since[row])
        watched[row] = True
    return dataclasses.replace(subjects, since=since, state=state, origin=origin, exposed=exposed, watched=watched)
