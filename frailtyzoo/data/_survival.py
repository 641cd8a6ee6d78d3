"""Checked rows at risk, as every likelihood and every check reads them."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError
from frailtyzoo.data.formula._design import Design, Rows
from frailtyzoo.data.outcome._weights import Method, are_counts, quantiles


@dataclass(frozen=True)
class SurvivalData:
    """Rows at risk from `start`, in the user's unit and on the model's clock.

    A row with `event` 1 has it in (lower, stop]: exactly at stop if lower = stop, and left-censored if
    lower = start. A row with `event` 0 is right-censored at lower = stop, or ends in the interval of a
    competing event. A row counts `weight` times.

    `frame` is a copy of the same rows of the user's table. `origin` is the calendar time at which a row's
    clock read zero. `subject` numbers the subjects where they are known, and `robust` the clusters of
    ``cluster()``. Sampling weights have been divided by their `weight_unit`; counts have none. `source` is the
    position of the user's row, from which several may have been stacked.
    """

    design: Design
    rows: Rows
    start: Array
    stop: Array
    event: Array
    origin: Array
    subject: Array | None
    frame: pd.DataFrame
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    lower: Array
    weight: Array
    robust: Array | None = None
    weight_unit: float | None = None
    source: Array | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def take(self, where: Array) -> "SurvivalData":
        return SurvivalData(
            self.design,
            self.rows.take(where),
            self.start[where],
            self.stop[where],
            self.event[where],
            self.origin[where],
            None if self.subject is None else self.subject[where],
            self.frame.iloc[where],
            lower=self.lower[where],
            weight=self.weight[where],
            robust=None if self.robust is None else self.robust[where],
            weight_unit=self.weight_unit,
            source=None if self.source is None else self.source[where],
        )

    @property
    def process(self) -> Array:
        return self.design.process_codes(self.rows)

    @property
    def transition(self) -> Array:
        return self.design.transition_codes(self.rows)

    @property
    def transition_counts(self) -> Array:
        """The events of each transition, by their weights if those are counts."""
        return np.bincount(self.transition, self.event * (self.weight if self.counted else 1.0))

    @property
    def intervals(self) -> Array:
        """The rows whose event is known only to lie in an interval."""
        return self.lower < self.stop

    @property
    def causes_in_intervals(self) -> bool:
        return len(self.design.graph.moves) > 1 and bool(self.intervals.any())

    @property
    def weighted(self) -> bool:
        return bool((self.weight != 1).any())

    @property
    def counted(self) -> bool:
        """Whether each weight is a whole number of rows."""
        return self.weight_unit is None and are_counts(self.weight)

    @cached_property
    def midpoints(self) -> Array:
        """Each row's end, or the middle of its interval: for knots, scales and starting values only."""
        return self.stop - (self.stop - self.lower) / 2

    @cached_property
    def event_times(self) -> Array:
        """The events' `midpoints` in order, one for each row whatever its weight."""
        return np.sort(self.midpoints[self.event == 1])

    @cached_property
    def event_weights(self) -> Array:
        """The weight of each of the `event_times`."""
        return self.weight[self.event == 1][np.argsort(self.midpoints[self.event == 1], kind="stable")]

    @cached_property
    def event_count(self) -> float:
        return round(float(self.event @ self.weight), 9)

    def event_quantiles(self, shares: Any, method: Method = "linear") -> Array:
        """NumPy's quantiles of the event times, as if each row were repeated by its weight."""
        return quantiles(self.event_times, self.event_weights, shares, method)

    @property
    def rows_are_counted_units(self) -> bool:
        """Whether a weight counts independent subjects, because nothing ties a row's copies together."""
        tied = self.rows.clusters or self.robust is not None or self.subject is not None
        return self.weighted and not tied and self.counted

    @cached_property
    def information(self) -> Array:
        """Each row's share in means and spreads: its event plus its Nelson-Aalen expected events, times its weight.

        Unlike a count of rows, it does not change when a row is split in time; unlike time at risk, it has
        no unit and no outliers.
        """
        times, where = np.unique(self.event_times, return_inverse=True)
        deaths = np.bincount(where, self.event_weights, len(times))
        entered = np.searchsorted(times, self.start, side="right") * (self.start > 0)
        left = np.searchsorted(times, self.midpoints, side="right")
        changes = np.bincount(entered, self.weight, len(times) + 1) - np.bincount(left, self.weight, len(times) + 1)
        at_risk = np.maximum(np.cumsum(changes)[:-1], deaths)
        cumulative = np.append(0.0, np.cumsum(deaths / at_risk))
        return self.weight * (self.event + cumulative[left] - cumulative[entered])

    @cached_property
    def landmarks(self) -> Array:
        """Event times at evenly spaced quantiles."""
        return self.event_quantiles(np.linspace(0, 1, 65))

    @cached_property
    def offset_centre(self) -> float:
        return float(self.information @ self.rows.offset / self.information.sum())

    @cached_property
    def crude_rate(self) -> float:
        """Events over time at risk, up to the time of nine events in ten, so that one huge time does not count."""
        end = self.event_quantiles(0.9, "higher") or self.stop.max()
        at_risk = np.minimum(self.midpoints, end) - np.minimum(self.start, end)
        exposure = (self.weight * at_risk) @ np.exp(self.rows.offset - self.offset_centre)
        if not exposure > 0:
            raise DataError("There is no time at risk: every time is zero.")
        return float(self.event_weights[self.event_times <= end].sum() / exposure)

    @cached_property
    def spells(self) -> int:
        """The number of rows by their weights, where a row that was split in time counts once."""
        times, where = np.unique(np.append(self.start, self.stop), return_inverse=True)
        entries = np.bincount(where[: len(self)], self.weight * (self.start > 0), len(times))
        exits = np.bincount(where[len(self) :], self.weight * (self.event == 0), len(times))
        return max(round(float(self.weight.sum() - np.minimum(entries, exits).sum())), 1)

    @property
    def units(self) -> Array:
        """Codes of the outermost clusters; else of ``cluster()``; else of the subjects; else of the rows."""
        for codes in (*sorted(self.rows.clusters, key=np.max), self.robust, self.subject):
            if codes is not None:
                return codes
        return np.arange(len(self))

    def centre_and_scale(self, x: Array) -> tuple[Array, Array]:
        weights = self.information / self.information.sum()
        centre = weights @ x
        scale = np.sqrt(weights @ (x - centre) ** 2)
        plain = x.std(axis=0)
        return centre, np.where(scale > 1e-6 * plain, scale, np.where(plain > 0, plain, 1.0))
