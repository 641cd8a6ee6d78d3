"""Which rows follow one individual through time."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.formula._formula import columns_of, parse_formula


@dataclass(frozen=True)
class Individuals:
    """An individual is at risk in one row at a time: a patient, one eye, or one process of a subject.

    `code` is each row's individual, and `order` sorts the rows by individual and then by time. It is
    `doubtful` if many rows may continue others, and nothing in the data says whether they do.
    """

    code: Array
    order: Array
    doubtful: bool = False

    @property
    def first(self) -> Array:
        """Each individual's first row."""
        return self.order[np.diff(self.code[self.order], prepend=-1) != 0]

    @property
    def last(self) -> Array:
        return self.order[np.diff(self.code[self.order], append=-1) != 0]

    def before(self, values: Array) -> Array:
        """For each row, on the last axis, the sum over its individual's earlier rows."""
        sums = np.zeros(values.shape)
        opens = np.flatnonzero(np.diff(self.code[self.order], prepend=-1))
        sizes = np.diff(opens, append=len(self.code))
        for step in range(1, sizes.max()):
            opens = opens[sizes > step]
            sizes = sizes[sizes > step]
            previous = self.order[opens + step - 1]
            sums[..., self.order[opens + step]] = sums[..., previous] + values[..., previous]
        return sums


def _codes(count: int, columns: list[Array]) -> Array:
    """Numbers the distinct combinations."""
    codes = np.zeros(count, dtype=np.int64)
    for column in columns:
        codes = pd.factorize(codes * (count + 1) + pd.factorize(column)[0] + 1)[0]
    return codes


def _clusters(data: SurvivalData) -> list[Array]:
    """From the table itself, where clusters that the fit has not seen differ too."""
    table = Table(data.frame)
    named = [item for item in data.design.groupings if all(name in table for name in columns_of(*item.sources))]
    return [
        codes if (codes >= 0).all() else labels_of(item.sources, table)[0]
        for item, codes in zip(data.design.groupings, data.rows.clusters, strict=True)
        if item in named
    ]


def by_process(data: SurvivalData, labels: list[Array]) -> Array:
    return _codes(len(data), [*labels, data.process])


def take_turns(data: SurvivalData, owner: Array) -> bool:
    """Whether no owner has two rows at risk at once."""
    opens = data.start + data.origin
    closes = data.stop + data.origin
    order = np.lexsort((closes, opens, owner))
    same = np.diff(owner[order]) == 0
    return not (same & (opens[order][1:] < closes[order][:-1] * (1 - 1e-7))).any()


def clusters_are_individuals(data: SurvivalData) -> bool:
    """Whether rows that share all their frailties are one subject's own, as recurrences are."""
    clusters = _clusters(data)
    return bool(clusters) and take_turns(data, by_process(data, clusters))


def has_recurrences(data: SurvivalData) -> bool:
    """Whether the subjects, or the clusters of any kind, are at risk in one row at a time and have several events."""
    if not (data.start + data.origin).any():
        return False
    owners = (
        by_process(data, [codes]) for codes in (data.subject, data.robust, *data.rows.clusters) if codes is not None
    )
    return any(np.bincount(owner, data.event).max() > 1 and take_turns(data, owner) for owner in owners)


def _links(data: SurvivalData, key: Array, exits: Array, entries: Array) -> Array:
    """(link, 2): rows of `exits` paired with rows of `entries` that have their key and start as they stop."""
    sides = []
    for rows, times in ((exits, data.stop), (entries, data.start)):
        side = pd.DataFrame({"key": key[rows], "time": times[rows], "row": rows})
        sides.append(side.assign(turn=side.groupby(["key", "time"]).cumcount()))
    return sides[0].merge(sides[1], on=["key", "time", "turn"])[["row_x", "row_y"]].to_numpy()


def _chains(data: SurvivalData, owner: Array) -> tuple[Array, bool]:
    """Join rows that were split in time, and say whether that left doubt.

    A row continues a censored one that stops as it starts and has the same values in all other columns. Where
    only the covariates or only the owner agree, it does if chance cannot explain such meetings: no row starts
    at an event, or every late start is accounted for.
    """
    response = columns_of(*parse_formula(data.design.formula).outcome_sources)
    others = [column.astype(str).to_numpy() for name, column in data.frame.items() if name not in response]
    covariates = [data.rows.stratum, *data.rows.variables.values()]
    late = np.flatnonzero(data.start > data.start.min())
    censored = np.flatnonzero(data.event == 0)
    events = np.flatnonzero(data.event == 1)
    links = _links(data, _codes(len(data), [owner, *others]), censored, late)
    doubtful = False
    for key in (_codes(len(data), [owner, *covariates]), owner):
        entries = np.setdiff1d(late, links[:, 1])
        found = _links(data, key, np.setdiff1d(censored, links[:, 0]), entries)
        if len(found) == len(entries) or not len(_links(data, key, events, entries)):
            links = np.vstack([links, found])
        else:
            doubtful = len(found) > len(late) / 2
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(data), len(data)))
    return connected_components(graph, directed=False)[1], doubtful


def individuals_of(data: SurvivalData, own_clusters: bool | None = None) -> Individuals:
    """The subjects, or else the clusters, if their rows take turns; otherwise chains of rows within them.

    A few rows may take turns by chance, so `own_clusters` can say whether clusters are individuals.
    """
    labels = _clusters(data) if data.subject is None else [data.subject]
    owner = by_process(data, labels)
    code = np.arange(len(data))
    doubtful = False
    named = bool(labels) if own_clusters is None or data.subject is not None else own_clusters
    if named and take_turns(data, owner):
        code = owner
    elif np.isin(data.start, data.stop[data.event == 0]).any():
        code, doubtful = _chains(data, owner)
    return Individuals(code, np.lexsort((data.stop + data.origin, code)), doubtful)


def population_of(data: SurvivalData, individuals: Individuals) -> tuple[Array, Array]:
    """Each individual's first row, and weights that count every subject by its case weight and sum to one."""
    first = individuals.first
    weights = data.weight[first]
    if data.subject is not None:
        subject = by_process(data, [data.subject])[first]
        weights = weights / np.bincount(subject)[subject]
    return first, weights / weights.sum()


def subjects_of_stacked(data: SurvivalData, outcome: list[str]) -> Array:
    """Where no subject is named, each row of the user's is one, with the rows that evidently continue it."""
    graph = data.design.graph
    assert data.source is not None
    code = np.unique(data.source, return_inverse=True)[1]
    if graph.sources.any() or not np.ptp(data.start):
        return code
    ended = np.bincount(code, data.event * np.isin(data.transition, graph.exits(0)))[code]
    others = data.frame.drop(columns=outcome, errors="ignore")
    chain = individuals_of(dataclasses.replace(data, event=ended, frame=others)).code
    links = sparse.coo_array((np.ones(len(code)), (code, len(code) + chain)), shape=(2 * len(code),) * 2)
    return np.unique(connected_components(links, directed=False)[1][code], return_inverse=True)[1]
