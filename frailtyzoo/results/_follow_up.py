"""What a fit remembers of its data, so that it answers rightly once the rows are gone."""

import hashlib

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record
from frailtyzoo.data._individuals import (
    Individuals,
    clusters_are_individuals,
    has_recurrences,
    individuals_of,
    population_of,
)
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.outcome._weights import quantiles

_CELLS = 32
_ENTRIES = 4
_MOST_TABLES = 32


@record("follow-up")
class FollowUp:
    """Who was followed, and when.

    Attributes
    ----------
    first_entry, last_exit
        By stratum.
    delayed
        Whether anyone entered after time 0.
    cuts, entries
        Only if there is a frailty and individuals entered at different times. `cuts` is (stratum, cell + 1) and
        makes cells with equally many first events; `entries` is (stratum, cell, quantile), the entry times of
        those at risk in the cell. Very many strata share one table.
    typical, offset
        The subjects' mean of each numeric variable, and of the offset.
    binary
        The numeric variables that have two values.
    own_history
        Whether rows that share all their frailties are one subject's.
    digest, unit_order
        A hash of the outcomes of the independent clusters, and an order of those that ignores their labels.
        The digest is empty where this record was inferred from an older file.
    outcomes
        A hash of the outcomes that ignores the clusters.
    unit_counts
        Only where rows are the independent units and have whole weights: how many units each stands for.
    law_times
        Only under left truncation. By stratum, the time at which the whole population has the frailty's law; inf if
        nobody is lost to the stratum's event before entry.
    recurrent
        Whether somebody is known to have had one kind of event twice.
    """

    first_entry: Array
    last_exit: Array
    cuts: Array | None = None
    entries: Array | None = None
    typical: dict[str, float] | None = None
    offset: float = 0.0
    binary: tuple[str, ...] = ()
    own_history: bool = False
    digest: str = ""
    unit_order: Array | None = None
    delayed: bool = False
    unit_counts: Array | None = None
    law_times: Array | None = None
    outcomes: str = ""
    recurrent: bool = False

    def law_holds_at(self, entry: Array, stratum: Array) -> Array:
        """The time at which the frailty of those who enter at `entry` has the fitted law."""
        return entry if self.law_times is None else np.minimum(entry, self.law_times[stratum])


def follow_up_of(data: SurvivalData, law_times: Array | None = None) -> FollowUp:
    stratum = data.rows.stratum
    first_entry = np.full(len(data.design.strata), data.start.max())
    last_exit = np.zeros(len(data.design.strata))
    np.minimum.at(first_entry, stratum, data.start)
    np.maximum.at(last_exit, stratum, data.stop)

    individuals = individuals_of(data)
    first, weights = population_of(data, individuals)
    cuts = entries = None
    staggered = (data.start[first] > first_entry[stratum[first]]).any()
    if staggered and data.design.groupings and data.design.clock != "gap" and law_times is None:
        cuts, entries = _entry_tables(data, individuals)

    numbers = {
        label: data.rows.variables[label]
        for label, item in data.design.variables.items()
        if item.kind in ("linear", "smooth")
    }
    marks = _marks(data)
    return FollowUp(
        first_entry,
        last_exit,
        cuts,
        entries,
        typical={label: float(weights @ values[first]) for label, values in numbers.items()},
        offset=float(weights @ data.rows.offset[first]),
        binary=tuple(label for label, values in numbers.items() if np.isin(values, [values.min(), values.max()]).all()),
        own_history=clusters_are_individuals(data),
        digest=hashlib.sha256(np.sort(marks).astype("<u8").tobytes()).hexdigest(),
        unit_order=np.argsort(marks, kind="stable").astype(np.int32),
        delayed=bool(data.start[first].any()),
        unit_counts=data.weight if data.rows_are_counted_units else None,
        law_times=law_times,
        outcomes=f"{marks.sum():x}",
        recurrent=has_recurrences(data),
    )


def _entry_tables(data: SurvivalData, individuals: Individuals) -> tuple[Array, Array]:
    entry = data.start[individuals.first][individuals.code]
    before_first_event = individuals.before(data.event) == 0
    count = len(data.design.strata)
    groups = [data.rows.stratum == s for s in range(count)] if count <= _MOST_TABLES else [before_first_event]
    cuts = np.empty((len(groups), _CELLS + 1))
    entries = np.empty((len(groups), _CELLS, _ENTRIES))
    for table, group in enumerate(groups):
        own = group & before_first_event
        own = own if data.event[own].any() else before_first_event
        start = data.start[own]
        stop = data.midpoints[own]
        weight = data.weight[own]
        died = data.event[own] == 1
        times = quantiles(stop[died], weight[died], np.linspace(0, 1, 2 * _CELLS + 1), "inverted_cdf")
        cuts[table] = [start.min(), *times[2::2]]
        for cell, middle in enumerate(times[1::2]):
            at_risk = ((start < middle) | (start == 0)) & (middle <= stop)
            entries[table, cell] = quantiles(
                entry[own][at_risk], weight[at_risk], (np.arange(_ENTRIES) + 0.5) / _ENTRIES
            )
    return cuts, entries


def _marks(data: SurvivalData) -> Array:
    """A hash of each independent cluster's outcomes. It is a sum in which the cut of a split row cancels, and a
    whole weight repeats its row."""

    def hashed(times: Array) -> Array:
        # Single precision forgives rounding.
        return pd.util.hash_array((times + 0.0).astype(np.float32).view(np.uint32).astype(np.uint64))

    at_risk = hashed(data.lower) - hashed(data.start)
    intervals = pd.util.hash_array(hashed(data.lower) + np.uint64(2)) * data.intervals
    repeats = np.where(data.weight == np.round(data.weight), data.weight.astype(np.uint64), hashed(data.weight) | 1)
    events = pd.util.hash_array(hashed(data.stop) + np.uint64(1)) * (data.event == 1)
    marks = np.zeros(data.units.max() + 1, dtype=np.uint64)
    np.add.at(marks, data.units, repeats * (at_risk + intervals + events))
    return marks
