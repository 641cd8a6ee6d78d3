"""Kaplan-Meier's curve with each row's influence on it, for errors that allow for clusters."""

import numpy as np

from frailtyzoo._backend._jit import Array


class ProductLimit:
    """Rows are at risk on (start, stop], and from the very beginning if they start at zero."""

    def __init__(self, start: Array, stop: Array, event: Array, weight: Array) -> None:
        self._weight = weight
        self._died = event * weight > 0
        self.times = np.unique(stop[self._died])
        count = len(self.times)
        self._entry = np.searchsorted(self.times, start, side="right") * (start > 0)
        self._leaving = np.searchsorted(self.times, stop, side="right")
        self._deaths = np.bincount(self._leaving[self._died] - 1, weight[self._died], count)
        changes = np.bincount(self._entry, weight, count + 1) - np.bincount(self._leaving, weight, count + 1)
        self._at_risk = np.maximum(np.cumsum(changes)[:-1], self._deaths)
        self._curve = np.append(1.0, np.cumprod(1 - self._deaths / self._at_risk))

    def at(self, times: Array | float) -> Array:
        return self._curve[np.searchsorted(self.times, times, side="right")]

    def before(self, times: Array | float) -> Array:
        return self._curve[np.searchsorted(self.times, times)]

    def influence(self, time: float) -> Array:
        """-w S(t) Σ (dN - Y d / n) / (n - d) over the times up to t. The squares add up to Greenwood's variance."""
        survivors = self._at_risk - self._deaths
        counted = (self.times <= time) & (survivors > 1e-12 * self._at_risk)
        inverse = np.divide(1.0, survivors, out=np.zeros(len(survivors)), where=counted)
        expected = np.append(0.0, np.cumsum(inverse * self._deaths / self._at_risk))
        observed = self._died * np.append(0.0, inverse)[self._leaving]
        return -self._weight * self.at(time) * (observed - expected[self._leaving] + expected[self._entry])
