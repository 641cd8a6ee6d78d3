"""Fine and Gray's (1999) risk sets, as weighted rows (Geskus 2011).

A subject who has had a competing event at T stays at risk of the event in question, with the weight c(t) / c(T). Here
c(t) = Y(t) / S(t-) is the number at risk over Kaplan-Meier's chance of no event yet, and so is in proportion to the
chance of being under observation. It allows for censoring and for delayed entry.
"""

import dataclasses

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, nearest
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import Table, as_labels, recode
from frailtyzoo.data.columns._labels import positions
from frailtyzoo.data.formula._expressions import evaluate
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.data.outcome._graph import Graph, Transition
from frailtyzoo.data.outcome._layouts import Causes
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.data.outcome._transitions import Layout, Stacked

# Neighbouring event times share the mean of their weights if c takes more values, so that the cost stays linear.
_MOST_WEIGHTS = 64


@record("subdistribution")
class Subdistribution(Layout):
    """A table of `causes`, of which one `event` is modelled."""

    causes: Causes
    event: str

    stacks = False
    needs_sandwich = True
    measure = "subdistribution hazard ratio"

    @property
    def graph(self) -> Graph:
        return Graph((f"no {self.event}", self.event), (Transition(self.event, 0, 1),))

    def check_survival(self) -> None:
        raise ValueError(
            f"FineGray models the incidence of {self.event!r} alone, so it has no survival and cannot simulate. Ask "
            "for kind='cumulative_incidence' or use check_incidence(); or fit every cause with CompetingRisks."
        )

    def check_later_start(self) -> None:
        raise ValueError(
            "FineGray does not model who is still event-free at a later time, so its curves start at the first entry. "
            "For entry=, given= or scores after delayed entry, fit every cause with CompetingRisks."
        )

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "Subdistribution":
        causes = self.causes.learn(formula, table, subject)
        place = positions([self.event], causes.causes)[0]
        if place < 0:
            raise DataError(f"event={self.event!r} is not one of the causes. {nearest(self.event, causes.causes)}")
        return Subdistribution(causes, causes.causes[place])

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        stacked = self.causes.stack(formula, table, subject)
        stacked = stacked.take(stacked.transition == self.causes.causes.index(self.event))
        return dataclasses.replace(stacked, transition=0 * stacked.transition)

    def ends_otherwise(self, formula: Formula, table: Table) -> Array:
        others = tuple(cause for cause in self.causes.causes if cause != self.event)
        return recode(*as_labels(evaluate(formula.response[-1], table)), others) >= 0

    def further_rows(self, formula: Formula, table: Table, stacked: Stacked, stratum: Array) -> Stacked | None:
        competing = self.ends_otherwise(formula, table)
        numbered = dataclasses.replace(stacked, row=np.arange(len(table)))
        return Stacked.joined(
            *(_staying(numbered.take(stratum == s), competing[stratum == s]) for s in np.unique(stratum))
        )


def _staying(rows: Stacked, competing: Array) -> Stacked:
    """The further rows of one stratum's subjects who had a competing event."""
    if not rows.event.any():
        return rows.take(rows.event == 1)
    curve = ProductLimit(rows.start, rows.stop, rows.event + competing, rows.weight)
    if not curve.before(curve.times[-1]) > 0:
        raise DataError(
            "Everybody at risk had an event before others entered, so the incidence cannot be estimated. Start "
            "follow-up later, when more are at risk."
        )
    observed = curve.at_risk / curve.before(curve.times)
    times, where = np.unique(rows.stop[rows.event == 1], return_inverse=True)
    events = np.bincount(where, rows.weight[rows.event == 1])
    at_events = observed[np.searchsorted(curve.times, times)]
    changes = np.abs(np.diff(np.sqrt(at_events / at_events.max()), prepend=np.sqrt(at_events[0] / at_events.max())))
    block = np.cumsum(changes > 1e-10)
    if block[-1] >= _MOST_WEIGHTS:
        block = np.unique(np.floor(np.cumsum(changes) / changes.sum() * (_MOST_WEIGHTS - 1)), return_inverse=True)[1]
    weights = np.bincount(block, events * at_events) / np.bincount(block, events)
    closes = times[np.diff(block, append=-1) != 0]

    left = rows.take(competing)
    row, piece = np.nonzero(left.stop[:, None] < closes)
    further = left.take(row)
    # A row that starts at 0 would be at risk of the events at 0 again.
    start = np.maximum(further.stop, np.append(0.0, closes)[piece]).clip(1e-9 * closes[-1])
    weight = further.weight * weights[piece] / observed[np.searchsorted(curve.times, further.stop)]
    return dataclasses.replace(further, start=start, lower=closes[piece], stop=closes[piece], weight=weight)
