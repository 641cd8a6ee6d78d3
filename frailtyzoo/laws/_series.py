"""Independent AR(1) series, one for each subject, at a cost linear in the subjects.

In a series with steps t, b[i] = r^g b[i-1] + √(1 - r^(2g)) v[i], where g = t[i] - t[i-1] and b[0] = v[0].
So the root of its correlation matrix r^|t[i] - t[j]| has the entries r^(t[i] - t[j]) √(1 - r^(2g[j])), for j up to i.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array


def _power(correlation: Any, exponents: Array) -> Any:
    """r^k, with a derivative that is defined at r = k = 0."""
    return correlation ** np.maximum(exponents, 1) * (exponents > 0) + (exponents == 0) * 1.0


@dataclass(frozen=True)
class Series:
    """Cluster i is at the whole number `steps[i]` of the series `owner[i]`. The `correlation` may be given."""

    name: str
    owner: Array
    steps: Array
    correlation: float | None = None

    def __str__(self) -> str:
        return f"AR(1) within {self.name}" + ("" if self.correlation is None else f" at {self.correlation:g}")

    @cached_property
    def _order(self) -> Array:
        return np.lexsort((self.steps, self.owner))

    @cached_property
    def _ranks(self) -> Array:
        """How many clusters of its series come before each."""
        owners = self.owner[self._order]
        return (np.arange(len(owners)) - np.searchsorted(owners, owners))[np.argsort(self._order)]

    def _earlier(self, clusters: Array, by: Array | int) -> Array:
        return self._order[np.argsort(self._order)[clusters] - by]

    @cached_property
    def _gaps(self) -> Array:
        """The steps since the cluster before; 0 for a series' first."""
        return (self.steps - self.steps[self._earlier(np.arange(len(self.steps)), 1)]) * (self._ranks > 0)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """Each cluster, with itself and each earlier one of its series."""
        counts = self._ranks + 1
        rows = np.repeat(np.arange(len(counts)), counts)
        return rows, self._earlier(rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows])

    def _innovation_sd(self, correlation: Any) -> Any:
        # The nugget keeps the root's derivative finite where r rounds to 1.
        return (1 - _power(correlation, 2 * self._gaps) * (self._ranks > 0) * (1 - 1e-12)) ** 0.5

    def root(self, correlation: float) -> sparse.csr_array:
        rows, columns = self._entries
        values = _power(correlation, self.steps[rows] - self.steps[columns]) * self._innovation_sd(correlation)[columns]
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.steps),) * 2)

    def mixed(self, correlation: Any, v: Any) -> Any:
        """The root times the vector v, for NumPy and PyTensor alike.

        Each round doubles the number of earlier innovations that a cluster has summed, so the graph stays small.
        """
        clusters = np.arange(len(self.steps))
        total = self._innovation_sd(correlation) * v
        for reach in 2 ** np.arange(int(self._ranks.max()).bit_length()):
            reaches = self._ranks >= reach
            earlier = self._earlier(clusters, reach * reaches)
            total = total + _power(correlation, self.steps - self.steps[earlier]) * reaches * total[earlier]
        return total
