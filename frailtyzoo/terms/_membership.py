"""Z: which frailties each row has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo.data.formula._design import Grouping, Rows


@kernel
def add_effects(eta: Array, index: Array, value: Array, effects: Array) -> Array:
    """eta + Z b."""
    result = eta.copy()
    for i in range(len(eta)):
        for m in range(index.shape[1]):
            result[i] += value[i, m] * effects[np.uint64(index[i, m])]
    return result


@kernel
def sum_by_effect(index: Array, value: Array, size: int, by_eta: Array) -> Array:
    """Z' r."""
    result = np.zeros(size)
    for i in range(len(by_eta)):
        for m in range(index.shape[1]):
            result[np.uint64(index[i, m])] += value[i, m] * by_eta[i]
    return result


@dataclass(frozen=True)
class Membership:
    """Row i has ``value[i, m]`` times effect ``index[i, m]``. Effects run by grouping, cluster, then column."""

    index: Array
    value: Array
    size: int

    @classmethod
    def of(cls, groupings: tuple[Grouping, ...], rows: Rows) -> "Membership":
        index = [np.zeros((len(rows), 0), dtype=np.int64)]
        first = 0
        for grouping, codes in zip(groupings, rows.clusters[: len(groupings)], strict=True):
            width = len(grouping.columns)
            index.append(first + codes[:, None] * width + np.arange(width))
            first += len(grouping.levels) * width
        return cls(np.hstack(index), np.hstack([np.zeros((len(rows), 0)), *rows.slopes[: len(groupings)]]), first)

    @classmethod
    def nobody(cls, rows: int) -> "Membership":
        return cls(np.zeros((rows, 0), dtype=np.int64), np.zeros((rows, 0)), 0)

    @classmethod
    def each(cls, codes: Array, value: Array | None = None, size: int | None = None) -> "Membership":
        """One column a row."""
        value = np.ones(len(codes)) if value is None else value
        return cls(codes.reshape(-1, 1), value.reshape(-1, 1), int(codes.max(initial=-1)) + 1 if size is None else size)

    def add(self, eta: Array, effects: Array) -> Array:
        return add_effects(eta, self.index, self.value, effects)

    def sums(self, by_eta: Array) -> Array:
        return sum_by_effect(self.index, self.value, self.size, by_eta)

    def squares(self, weights: Array) -> Array:
        """The diagonal of Z' W Z."""
        return sum_by_effect(self.index, self.value**2, self.size, weights)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        rows, width = self.index.shape
        return sparse.csr_array(
            (self.value.ravel(), self.index.ravel(), np.arange(rows + 1) * width), shape=(rows, self.size)
        )

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def _pairs(self) -> tuple[sparse.csr_array, Array, Array]:
        keys = (self.index[:, :, None] * self.size + self.index[:, None, :]).reshape(len(self.index), -1)
        distinct, place = np.unique(keys, return_inverse=True)
        pattern = sparse.csr_array(
            (np.ones(len(distinct)), np.divmod(distinct, self.size)), shape=(self.size, self.size)
        )
        return pattern, place.reshape(keys.shape), (self.value[:, :, None] * self.value[:, None, :]).reshape(keys.shape)

    def gram(self, weights: Array) -> Array | sparse.csr_array:
        """Z' W Z, as a vector if it is diagonal."""
        if self.index.shape[1] <= 1:
            return self.squares(weights)
        pattern, place, products = self._pairs
        return sparse.csr_array(
            (sum_by_effect(place, products, pattern.nnz, weights), pattern.indices, pattern.indptr), shape=pattern.shape
        )
