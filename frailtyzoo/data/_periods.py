"""The rows at risk of each transition, put together again as the periods that subjects spent in each state."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._one_event import OneEvent
from frailtyzoo.data.outcome._response import merge_ties


@dataclass(frozen=True)
class Periods:
    """`data` has a row for each, whose event is that of reaching a final state. Those of a graph are in calendar time.

    `moved` is (period, transition): what happened at its end. A restarted clock last read zero at `restarted`.
    """

    data: SurvivalData
    state: Array
    moved: Array
    restarted: Array

    def take(self, where: Array) -> "Periods":
        return Periods(self.data.take(where), self.state[where], self.moved[where], self.restarted[where])


def periods_of(data: SurvivalData) -> tuple[Periods, Array]:
    """The periods, and which of them each row is in."""
    design = data.design
    if not design.layout.expands:
        return Periods(data, data.transition, data.event[:, None] == 1, data.origin), np.arange(len(data))
    assert data.source is not None
    graph = design.graph
    state = graph.sources[data.transition]
    _, first, period = np.unique(data.source * len(graph.states) + state, return_index=True, return_inverse=True)
    moved = np.zeros((len(first), len(graph.moves)), dtype=bool)
    moved[period[data.event == 1], data.transition[data.event == 1]] = True
    restarted = np.zeros(len(first))
    np.maximum.at(restarted, period, data.origin)
    rows = data.take(first)
    start, lower, stop = merge_ties(*(times + rows.origin for times in (rows.start, rows.lower, rows.stop)))
    otherwise = design.layout.ends_otherwise(parse_formula(design.formula), design.as_fitted(Table(rows.frame)))
    rows = dataclasses.replace(
        rows,
        design=dataclasses.replace(design, process=None, transitions=OneEvent()),
        start=start,
        lower=lower,
        stop=stop,
        origin=0 * start,
        event=(moved[:, graph.final[graph.targets]].any(axis=1) | otherwise) * 1.0,
    )
    return Periods(rows, state[first], moved, restarted), period
