"""The table of one kind of event, which may recur."""

import dataclasses

import numpy as np
import pandas as pd

from frailtyzoo._errors import FormulaError
from frailtyzoo._records import record
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.data.outcome._graph import Graph, Transition
from frailtyzoo.data.outcome._response import (
    gap_origins,
    never_at_risk,
    read_bounds,
    read_events,
    read_times,
    rounded,
)
from frailtyzoo.data.outcome._transitions import Layout, Stacked


@record("one-event")
class OneEvent(Layout):
    """Rows that end in the event or not. With `gap`, a subject's clock restarts after each event."""

    gap: bool = False
    one_is_censored: bool = False

    stacks = False

    @property
    def graph(self) -> Graph:
        return Graph(("event_free", "event"), (Transition("event", 0, 1, self.gap),))

    @property
    def recurring(self) -> Graph:
        return self.graph.redirected(0, target=0)

    def check(self, formula: Formula) -> None:
        if formula.interval2 and len(formula.response) > 2:
            raise FormulaError(
                "Surv() has 3 columns, and type='interval2' takes 2. Give a time of entry as entry=; or if the third "
                "is a cause, use CompetingRisks."
            )

    def required(self, formula: Formula) -> tuple[str, ...]:
        """A missing bound says how a row is censored."""
        return (formula.entry or "",) if formula.interval2 else formula.response

    def needs_subjects(self, formula: Formula) -> bool:
        return self.gap and bool(formula.random or formula.has_entry)

    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> "OneEvent":
        if formula.interval2:
            return self
        return dataclasses.replace(self, one_is_censored=read_events(formula.response[-1], table)[1])

    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        if formula.interval2:
            start, lower, stop, event = read_bounds(formula.response, formula.entry, table)
        else:
            event = read_events(formula.response[-1], table, self.one_is_censored)[0]
            start, stop = read_times(formula.response[:-1], event, table)
            lower = stop
        used = ~never_at_risk(start, stop, event, table)
        if formula.resolution is not None:
            start, lower, stop = rounded(formula.resolution, start, lower, stop, event, table)
        origin = np.zeros(len(table))
        if self.gap and formula.has_entry:
            origin = gap_origins(start, stop, event, subject, used, table.index)
        return dataclasses.replace(Stacked.of(0, used, start, stop, event, origin), lower=lower[used])
