"""The auxiliary Poisson means (3.11) of Sharef (2008), summed over rows or pieces in linear time.

Row i has the mean 1 - exp(-r[i] x[s]) in each piece s in which it is at risk. Rows that continue one
another share a piece by their lengths. The mean does not separate into row and piece, but its power series does;
the few pieces for which the series would converge slowly are summed directly.
"""

import math

import numpy as np

from frailtyzoo._backend._jit import Array, kernel, vector_kernel
from frailtyzoo.hazards.sums._exposure import Exposure, by_piece, by_row

_TERMS = 12
_REACH = 0.75


@kernel
def _tables(risk: Array, masses: Array) -> tuple[Array, Array, Array]:
    """The series' terms by row and by piece, and the pieces that are left out of it."""
    top = risk.max()
    row_terms = np.empty((len(risk), _TERMS))
    piece_terms = np.zeros((len(masses), _TERMS))
    for i in range(len(risk)):
        term = -1.0
        for k in range(_TERMS):
            term *= -risk[i] / top / (k + 1)
            row_terms[i, k] = term
    for s in range(len(masses)):
        term = 1.0
        for k in range(_TERMS if masses[s] * top <= _REACH else 0):
            term *= masses[s] * top
            piece_terms[s, k] = term
    return row_terms, piece_terms, np.flatnonzero(masses * top > _REACH)


@kernel
def _direct_terms(
    risk: Array, masses: Array, large: Array, first: Array, last: Array, skipped: Array, reached: Array
) -> tuple[Array, Array, Array]:
    """Rows, pieces and means of all that the series lacks: the large pieces, and each row's partial ends."""
    begins = np.searchsorted(large, first)
    ends = np.searchsorted(large, last)
    count = np.sum(ends - begins) + 2 * len(risk)
    rows = np.empty(count, np.int32)
    pieces = np.empty(count, np.int32)
    means = np.empty(count)
    at = 0
    for i in range(len(risk)):
        for k in range(begins[i] - 2, ends[i]):
            s, share = (
                (first[i], -skipped[i])
                if k == begins[i] - 2
                else (last[i], reached[i])
                if k == begins[i] - 1
                else (large[k], 1.0)
            )
            if share != 0.0:
                rows[at] = i
                pieces[at] = s
                means[at] = -math.expm1(-risk[i] * masses[s]) * share
                at += 1
    return rows[:at], pieces[:at], means[:at]


@vector_kernel
def _times(
    v: Array, row_terms: Array, piece_terms: Array, first: Array, last: Array, rows: Array, pieces: Array, means: Array
) -> Array:
    before = np.zeros((len(v) + 1, _TERMS))
    result = np.empty(len(first))
    for s in range(len(v)):
        for k in range(_TERMS):
            before[s + 1, k] = before[s, k] + v[s] * piece_terms[s, k]
    for i in range(len(first)):
        total = 0.0
        for k in range(_TERMS):
            total += row_terms[i, k] * (before[last[i], k] - before[first[i], k])
        result[i] = total
    for at in range(len(rows)):
        result[rows[at]] += means[at] * v[pieces[at]]
    return result


@vector_kernel
def _transposed_times(
    w: Array, row_terms: Array, piece_terms: Array, first: Array, last: Array, rows: Array, pieces: Array, means: Array
) -> Array:
    steps = np.zeros(piece_terms.shape)
    later = np.zeros(_TERMS)
    result = np.zeros(len(piece_terms))
    for i in range(len(first)):
        for k in range(_TERMS):
            steps[last[i], k] += w[i] * row_terms[i, k]
            steps[first[i], k] -= w[i] * row_terms[i, k]
    for s in range(len(result) - 1, -1, -1):
        for k in range(_TERMS):
            result[s] += piece_terms[s, k] * later[k]
            later[k] += steps[s, k]
    for at in range(len(rows)):
        result[pieces[at]] += means[at] * w[rows[at]]
    return result


class AuxiliaryMeans:
    """The matrix of (row, piece), as its two products."""

    def __init__(self, exposure: Exposure, continued: Array, risk: Array, rates: Array) -> None:
        widths, first, last, skipped, reached = exposure
        *series, large = _tables(risk, rates * widths)
        shares = (skipped / widths[first], np.where(continued, reached / widths[last], 1.0))
        self._parts = (*series, first, last, *_direct_terms(risk, rates * widths, large, first, last, *shares))

    def times(self, v: Array) -> Array:
        return _times(v, *self._parts)

    def transposed_times(self, w: Array) -> Array:
        return _transposed_times(w, *self._parts)


class ExposureMeans:
    """The same for the means rate × risk × time at risk, with which the Poisson likelihood is (3.10) exactly."""

    def __init__(self, exposure: Exposure, continued: Array, risk: Array, rates: Array) -> None:
        self._exposure = exposure
        self._risk = risk
        self._rates = rates

    def times(self, v: Array) -> Array:
        return self._risk * by_row(self._rates * v, *self._exposure)

    def transposed_times(self, w: Array) -> Array:
        return self._rates * by_piece(self._risk * w, *self._exposure)
