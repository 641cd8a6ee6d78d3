"""Birth, death and move of a knot. docs/reversible-jump.md derives the ratios.

`value` is a free-knot variable's vector and is changed in place. Inserting a knot into interval i turns the
weights i, ..., i + Q - 1 into Q + 1 new ones; Boehm's rule is ``new[j] = r[j] old[j] + (1 - r[j]) old[j - 1]``.
"""

import math

import numpy as np

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo.terms.bases._bspline import count_intervals, knot_at

MOVE, BIRTH, DEATH = range(3)


@kernel
def _boehm_ratios(breaks: Array, intervals: int, order: int, i: int, place: float) -> Array:
    ratios = np.zeros(order + 1)
    ratios[0] = 1.0
    for j in range(1, order):
        left = breaks[knot_at(i + j, intervals, order)]
        ratios[j] = (place - left) / (breaks[knot_at(i + j + order - 1, intervals, order)] - left)
    return ratios


@kernel
def _new_direction(ratios: Array) -> tuple[Array, float]:
    """The unit vector orthogonal to all that Boehm's rule can give, and the log Jacobian of using it."""
    cofactors = np.ones(len(ratios))
    for j in range(len(ratios)):
        for k in range(len(ratios)):
            if k != j:
                cofactors[j] *= -ratios[k] if k < j else 1.0 - ratios[k]
    length = math.sqrt(np.sum(cofactors * cofactors))
    return cofactors / length, math.log(length)


@kernel
def _shift(vector: Array, position: int, step: int, filler: float) -> None:
    """Repeat the entry at `position` (step 1) or remove it (step -1)."""
    if step > 0:
        for k in range(len(vector) - 1, position, -1):
            vector[k] = vector[k - 1]
    else:
        for k in range(position, len(vector) - 1):
            vector[k] = vector[k + 1]
        vector[-1] = filler


@kernel
def _orthogonal_birth(weights: Array, i: int, ratios: Array, offset: float) -> float:
    order = len(ratios) - 1
    direction, log_jacobian = _new_direction(ratios)
    _shift(weights, i + order - 1, 1, 0.0)
    for j in range(order - 1, 0, -1):
        weights[i + j] = ratios[j] * weights[i + j] + (1.0 - ratios[j]) * weights[i + j - 1]
    for j in range(order + 1):
        weights[i + j] += offset * direction[j]
    return log_jacobian


@kernel
def _orthogonal_death(weights: Array, i: int, ratios: Array) -> tuple[float, float]:
    order = len(ratios) - 1
    direction, log_jacobian = _new_direction(ratios)
    offset = 0.0
    for j in range(order + 1):
        offset += direction[j] * weights[i + j]
    for j in range(order + 1):
        weights[i + j] -= offset * direction[j]
    # Undo Boehm's rule from both ends, so that no division is by less than a half.
    turn = 1
    while ratios[turn] >= 0.5:
        weights[i + turn] = (weights[i + turn] - (1.0 - ratios[turn]) * weights[i + turn - 1]) / ratios[turn]
        turn += 1
    for j in range(order - 1, turn, -1):
        weights[i + j] = (weights[i + j] - ratios[j] * weights[i + j + 1]) / (1.0 - ratios[j])
    _shift(weights, i + turn, -1, 0.0)
    return log_jacobian, offset


@kernel
def _paper_birth(weights: Array, i: int, ratios: Array, u: float) -> float:
    """(3.1) of Sharef et al. (2010): Boehm's rule on exp(weights), with its last ratio drawn uniformly."""
    order = len(ratios) - 1
    last = i + order - 1
    if last == 0:
        return np.nan
    _shift(weights, last, 1, 0.0)
    right = math.exp(weights[last])
    left = math.exp(weights[last - 1])
    weights[last] = math.log(u * right + (1.0 - u) * left)
    log_jacobian = np.log(abs(right - left)) - weights[last]
    for j in range(order - 2, 0, -1):
        old = weights[i + j]
        weights[i + j] = math.log(ratios[j] * math.exp(old) + (1.0 - ratios[j]) * math.exp(weights[i + j - 1]))
        log_jacobian += math.log(ratios[j]) + old - weights[i + j]
    return log_jacobian


@kernel
def _paper_death(weights: Array, i: int, ratios: Array) -> float:
    """The birth's log Jacobian, or NaN where no birth leads here."""
    order = len(ratios) - 1
    last = i + order - 1
    log_jacobian = 0.0
    if last == 0:
        return np.nan
    for j in range(1, order - 1):
        recovered = (math.exp(weights[i + j]) - (1.0 - ratios[j]) * math.exp(weights[i + j - 1])) / ratios[j]
        if not recovered > 0.0:
            return np.nan
        log_jacobian += math.log(ratios[j] * recovered) - weights[i + j]
        weights[i + j] = math.log(recovered)
    right = math.exp(weights[last + 1])
    left = math.exp(weights[last - 1])
    if not 0.0 < (math.exp(weights[last]) - left) / (right - left) < 1.0:
        return np.nan
    log_jacobian += math.log(abs(right - left)) - weights[last]
    _shift(weights, last, -1, 0.0)
    return log_jacobian


@kernel
def propose(
    value: Array,
    places: Array,
    chances: Array,
    order: int,
    paper: bool,
    scale: float,
    reach: int,
    uniforms: Array,
    normal: float,
) -> tuple[int, float, float, float]:
    """Make one proposal: its kind, log proposal ratio (NaN to reject), log Jacobian and a death's offset.

    ``chances[:, n]`` are the probabilities of a birth and of a death with n knots.
    """
    most = chances.shape[1] - 1
    candidates = len(places) - 2
    breaks = value[: most + 2]
    weights = value[most + 2 :]
    count = count_intervals(breaks) - 1
    birth = chances[0, count]
    death = chances[1, count]
    if uniforms[0] >= birth + death:
        if not count:
            return MOVE, np.nan, 0.0, 0.0
        k = 1 + int(uniforms[1] * count)
        low = np.searchsorted(places, breaks[k - 1])
        high = np.searchsorted(places, breaks[k + 1])
        if uniforms[3] < 0.5:
            target = low + 1 + int(uniforms[2] * (high - low - 1))
        else:
            target = np.searchsorted(places, breaks[k]) + (1 + int(uniforms[2] * reach)) * (1 if normal > 0 else -1)
        if not low < target < high or places[target] == breaks[k]:
            return MOVE, np.nan, 0.0, 0.0
        breaks[k] = places[target]
        return MOVE, 0.0, 0.0, 0.0

    is_birth = uniforms[0] < birth
    if is_birth:
        target = 1 + int(uniforms[1] * (candidates - count))
        i = 0
        while i < count and breaks[i + 1] <= places[target]:
            target = target + 1
            i = i + 1
        ratios = _boehm_ratios(breaks, count + 1, order, i, places[target])
        offset = scale * normal
        log_jacobian = (
            _paper_birth(weights, i, ratios, uniforms[2]) if paper else _orthogonal_birth(weights, i, ratios, offset)
        )
        _shift(breaks, i + 1, 1, 0.0)
        breaks[i + 1] = places[target]
    else:
        i = int(uniforms[1] * count)
        place = breaks[i + 1]
        count = count - 1
        _shift(breaks, i + 1, -1, places[-1])
        ratios = _boehm_ratios(breaks, count + 1, order, i, place)
        log_jacobian, offset = (
            (_paper_death(weights, i, ratios), 0.0) if paper else _orthogonal_death(weights, i, ratios)
        )
    # The birth's ratio from `count` knots; a death has its inverse.
    log_ratio = math.log(chances[1, count + 1] / (count + 1) * (candidates - count) / chances[0, count])
    if not paper:
        log_ratio += 0.5 * (offset / scale) ** 2 + math.log(scale * math.sqrt(2.0 * math.pi))
    if not math.isfinite(log_jacobian):
        log_ratio = np.nan
    return (BIRTH, log_ratio, log_jacobian, 0.0) if is_birth else (DEATH, -log_ratio, -log_jacobian, offset)


@kernel
def spans(value: Array, places: Array, most: int, order: int) -> Array:
    """The share of the candidates under each basis function in use."""
    intervals = count_intervals(value[: most + 2])
    shares = np.empty(intervals + order - 1)
    for k in range(len(shares)):
        low = value[knot_at(k, intervals, order)]
        high = value[knot_at(k + order, intervals, order)]
        shares[k] = (np.searchsorted(places, high) - np.searchsorted(places, low)) / (order * (len(places) - 1))
    return shares
