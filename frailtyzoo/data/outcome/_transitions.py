"""How a table says who moved when, and the rows at risk of each transition that are made from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import FormulaError
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.data.outcome._graph import Graph


@dataclass(frozen=True)
class Stacked:
    """Time at risk of one transition each. `row` is the table's, and `SurvivalData` explains the others.

    A layout gives calendar times, and the reader then puts them on the clocks that start at `origin`.
    """

    row: Array
    transition: Array
    start: Array
    lower: Array
    stop: Array
    event: Array
    origin: Array
    weight: Array

    @classmethod
    def of(cls, transition: int, used: Array, start: Array, stop: Array, event: Array, origin: Array) -> "Stacked":
        """The `used` rows of a table, for one transition with exact times."""
        row = np.flatnonzero(used)
        times = (start[row], stop[row], stop[row])
        return cls(row, np.full(len(row), transition), *times, event[row] * 1.0, origin[row], np.ones(len(row)))

    @classmethod
    def joined(cls, *parts: "Stacked") -> "Stacked":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, where: Array) -> "Stacked":
        return Stacked(*(values[where] for values in vars(self).values()))


class Layout(ABC):
    """The saved record of a model's graph, and of how its table is read."""

    # Whether the user's rows are stacked by transition, whose names then lead the strata and label the answers.
    stacks: ClassVar[bool] = True
    # Whether the first stay's restarted clock counts from a subject's entry, and not from time 0.
    clock_starts_at_entry: ClassVar[bool] = False
    # Whether a subject's rows are weighted by estimates, so that its errors are a sandwich's.
    needs_sandwich: ClassVar[bool] = False
    measure: ClassVar[str] = "hazard ratio"

    @property
    def expands(self) -> bool:
        """Whether one of the user's rows may become several."""
        return self.stacks or self.needs_sandwich

    @property
    @abstractmethod
    def graph(self) -> Graph: ...

    @property
    def recurring(self) -> Graph:
        """The graph on which events are counted."""
        return self.graph

    def check(self, formula: Formula) -> None:
        """Refuse a response that does not suit the layout."""
        if formula.has_intervals:
            raise FormulaError(
                "These transitions need exact times: write Surv() without type= and resolution=. Of the models with "
                "several, only CompetingRisks takes intervals."
            )

    def check_survival(self) -> None:  # noqa: B027
        """Refuse the chance of no final state, if the graph does not give it."""

    def check_later_start(self) -> None:  # noqa: B027
        """Refuse a curve that starts after the first entry, if the graph does not say who is event-free then."""

    def sources(self, formula: Formula) -> tuple[str, ...]:
        """The expressions of the outcome."""
        return formula.outcome_sources

    def required(self, formula: Formula) -> tuple[str, ...]:
        """Those of them without which a row is missing."""
        return self.sources(formula)

    def exit_columns(self, formula: Formula) -> list[set[str]]:
        """The sets of columns that say when a row ends, so that no covariate may be made from them."""
        return formula.exit_columns

    def needs_subjects(self, formula: Formula) -> bool:
        """Whether the innermost grouping stands for the subjects where none are named."""
        return False

    def ends_otherwise(self, formula: Formula, table: Table) -> Array:
        """The rows that end in an event which the graph leaves out."""
        return np.zeros(len(table), dtype=bool)

    def further_rows(self, formula: Formula, table: Table, stacked: Stacked, stratum: Array) -> Stacked | None:
        """Time at risk to add to the rows that are used. Its `row` is the position among those."""
        return None

    @abstractmethod
    def learn(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Self:
        """With the codes of this table, by which later ones are read."""

    @abstractmethod
    def stack(self, formula: Formula, table: Table, subject: pd.Categorical | None) -> Stacked:
        """Check the rows, and note what is made of awkward ones. `subject` labels the subjects, if they are known."""
