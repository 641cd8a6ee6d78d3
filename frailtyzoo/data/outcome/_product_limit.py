"""Kaplan-Meier's curve and one cause's incidence, with delayed entry, case weights and each row's influence."""

import numpy as np

from frailtyzoo._backend._jit import Array


def covering(first: Array, last: Array, weight: Array, count: int) -> Array:
    """For each of so many cells, the weight of the ranges from `first` up to, but without, `last` that hold it."""
    return np.cumsum(np.bincount(first, weight, count + 1) - np.bincount(last, weight, count + 1))[:-1]


class ProductLimit:
    """Rows are at risk on (start, stop], and from the very beginning if they start at zero.

    At each of the event `times`, `shares` is the part d / n of those at risk who have the event: Nelson-Aalen's step.
    """

    def __init__(self, start: Array, stop: Array, event: Array, weight: Array) -> None:
        self._weight = weight
        self._died = event * weight > 0
        self.times = np.unique(stop[self._died])
        self._entry = np.searchsorted(self.times, start, side="right") * (start > 0)
        self._leaving = np.searchsorted(self.times, stop, side="right")
        deaths = self._count(self._died)
        self.at_risk = np.maximum(covering(self._entry, self._leaving, weight, len(self.times)), deaths)
        self.shares = deaths / self.at_risk
        self._curve = np.append(1.0, np.cumprod(1 - self.shares))

    def _count(self, rows: Array) -> Array:
        return np.bincount(self._leaving[rows] - 1, self._weight[rows], len(self.times))

    def at(self, times: Array | float) -> Array:
        return self._curve[np.searchsorted(self.times, times, side="right")]

    def before(self, times: Array | float) -> Array:
        return self._curve[np.searchsorted(self.times, times)]

    def cumulative_hazard(self, times: Array) -> Array:
        return np.append(0.0, np.cumsum(self.shares))[np.searchsorted(self.times, times, side="right")]

    def incidence(self, time: float, cause: Array) -> tuple[float, Array]:
        """F(t) = Σ S(u-) d_k / n, for the events of the rows flagged as `cause`; and each row's influence on it.

        That is w Σ [S(u-) dM_k / n - (F(t) - F(u)) dM / (n - d)], where dM is a row's event less its share. For one
        cause the squares add up to Greenwood's variance.
        """
        cause = cause & self._died
        shares = self._count(cause) / self.at_risk
        before = self._curve[:-1] * (self.times <= time)
        incidence = np.append(0.0, np.cumsum(before * shares))
        survivors = np.where(self.shares < 1 - 1e-12, self.at_risk * (1 - self.shares), np.inf)

        def martingale(event: Array, expected: Array, factor: Array) -> Array:
            cumulative = np.append(0.0, np.cumsum(factor * expected))
            return event * np.append(0.0, factor)[self._leaving] - cumulative[self._leaving] + cumulative[self._entry]

        direct = martingale(cause, shares, before / self.at_risk)
        through_survival = martingale(self._died, self.shares, (incidence[-1] - incidence[1:]) / survivors)
        return float(incidence[-1]), self._weight * (direct - through_survival)
