"""Each row's exposure in each of some consecutive pieces of time, without the matrix of rows × pieces."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array, kernel, vector_exp, vector_kernel
from frailtyzoo.hazards._part import Drawn
from frailtyzoo.terms._membership import Membership


class Exposure(NamedTuple):
    """A row enters `skipped` into piece `first` and leaves `reached` into piece `last`.

    The pieces of all strata stand in one sequence.
    """

    widths: Array
    first: Array
    last: Array
    skipped: Array
    reached: Array


def exposure_in(breaks: list[Array], start: Array, stop: Array, stratum: Array) -> Exposure:
    """Pieces are (break, next break]; the last of a stratum runs on without end."""
    first = np.zeros(len(stop), dtype=np.int64)
    last = np.zeros(len(stop), dtype=np.int64)
    before = 0
    for s, edges in enumerate(breaks):
        own = np.flatnonzero(stratum == s)
        last[own] = before + np.searchsorted(edges[1:-1], stop[own])
        first[own] = np.minimum(before + np.searchsorted(edges[1:-1], start[own], side="right"), last[own])
        before += len(edges) - 1
    lefts = np.concatenate([edges[:-1] for edges in breaks])
    return Exposure(
        np.concatenate([np.diff(edges) for edges in breaks]), first, last, start - lefts[first], stop - lefts[last]
    )


def as_matrix(exposure: Exposure) -> sparse.csc_array:
    """(piece, row), for rows that each span few pieces."""
    ends = np.append(0, np.cumsum(exposure.last - exposure.first + 1))
    pieces = np.arange(ends[-1]) + np.repeat(exposure.first - ends[:-1], np.diff(ends))
    values = exposure.widths[pieces]
    values[ends[1:] - 1] = exposure.reached
    values[ends[:-1]] -= exposure.skipped
    return sparse.csc_array((values, pieces, ends), shape=(len(exposure.widths), len(exposure.first)))


@kernel
def by_row(rates: Array, widths: Array, first: Array, last: Array, skipped: Array, reached: Array) -> Array:
    """Each row's integral of the rates."""
    before = np.zeros(len(rates))
    for k in range(1, len(rates)):
        before[k] = before[k - 1] + rates[k - 1] * widths[k - 1]
    result = np.empty(len(first))
    for i in range(len(first)):
        leaving = np.uint64(last[i])
        entry = np.uint64(first[i])
        result[i] = (before[leaving] - before[entry]) + (rates[leaving] * reached[i] - rates[entry] * skipped[i])
    return result


@kernel
def by_piece(risk: Array, widths: Array, first: Array, last: Array, skipped: Array, reached: Array) -> Array:
    """Each piece's exposure, weighted by the rows' risks."""
    whole = np.zeros(len(widths))
    result = np.zeros(len(widths))
    for i in range(len(risk)):
        leaving = np.uint64(last[i])
        entry = np.uint64(first[i])
        own = risk[i]
        whole[leaving] += own
        whole[entry] -= own
        result[leaving] += own * reached[i]
        result[entry] -= own * skipped[i]
    later = 0.0
    for k in range(len(widths) - 1, -1, -1):
        result[k] += later * widths[k]
        later += whole[k]
    return result


@kernel
def by_effect_and_piece(risk: Array, index: Array, value: Array, size: int, exposure: Exposure) -> Array:
    """`by_piece` for each column of Z, as (effect, piece)."""
    widths, first, last, skipped, reached = exposure
    result = np.zeros((size, len(widths)))
    # Steps in the cumulated exposure, so that one running sum finishes each effect.
    for i in range(len(risk)):
        for m in range(index.shape[1]):
            row = result[index[i, m]]
            amount = risk[i] * value[i, m]
            for k, share, sign in ((last[i], reached[i], amount), (first[i], skipped[i], -amount)):
                part = share / widths[k] if widths[k] > 0.0 else 0.0
                row[k] += sign * part
                if k and part != 1.0:
                    row[k - 1] += sign * (1.0 - part)
    for j in range(size):
        later = 0.0
        for k in range(len(widths) - 1, -1, -1):
            later += result[j, k]
            result[j, k] = later * widths[k]
    return result


def by_piece_and_draw(offset: Array, x: Array, z: Membership, drawn: Drawn, exposure: Exposure) -> Array:
    """(piece, draw): `by_piece` of exp(offset + X β + Z b)."""
    coefficients = np.ascontiguousarray(drawn.coefficients.T)
    effects = np.ascontiguousarray(drawn.effects.T, dtype=np.float32)
    return _by_piece_and_draw(offset, np.ascontiguousarray(x), coefficients, z.index, z.value, effects, exposure)


@vector_kernel
def _by_piece_and_draw(
    offset: Array, x: Array, coefficients: Array, index: Array, value: Array, effects: Array, exposure: Exposure
) -> Array:
    """Draws are the last dimension throughout."""
    widths, first, last, skipped, reached = exposure
    draws = coefficients.shape[1]
    whole = np.zeros((len(widths), draws))
    result = np.zeros((len(widths), draws))
    risk = np.empty(draws)
    for i in range(len(offset)):
        risk[:] = offset[i]
        for j in range(x.shape[1]):
            weight = x[i, j]
            drawn = coefficients[j]
            for s in range(draws):
                risk[s] += weight * drawn[s]
        for m in range(index.shape[1]):
            weight = value[i, m]
            effect = effects[index[i, m]]
            for s in range(draws):
                risk[s] += weight * effect[s]
        for s in range(draws):
            risk[s] = vector_exp(min(risk[s], 200.0))
        for k, share, sign in ((last[i], reached[i], 1.0), (first[i], skipped[i], -1.0)):
            if k or share:
                steps = whole[k]
                parts = result[k]
                for s in range(draws):
                    steps[s] += sign * risk[s]
                    parts[s] += sign * share * risk[s]
    risk[:] = 0.0
    for k in range(len(widths) - 1, -1, -1):
        for s in range(draws):
            result[k, s] += risk[s] * widths[k]
            risk[s] += whole[k, s]
    return result
