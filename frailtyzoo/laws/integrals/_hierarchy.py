"""The likelihood of each outermost cluster, with nested or sloped normal log frailties integrated out.

Each effect is a standard normal v times a loading, and is one *level* of a tree: a grouping with an intercept and a
slope makes two. Given the levels above it, a cluster is independent of its siblings, so the integral is a recursion of
one-dimensional Gauss-Hermite rules. They are placed by the normal approximation at the joint mode, as in Pinheiro and
Chao (2006), Journal of Computational and Graphical Statistics 15, 58-81.

Arrays are (cell or cluster, draw), and both run in the order of the tree.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from frailtyzoo._backend._jit import Array

# Nodes in each dimension, by the number of levels.
NODES = {1: 15, 2: 9, 3: 7, 4: 5, 5: 5}
_MOST_STEPS = 60
_MOST_MOVES = 6


@dataclass(frozen=True)
class Cells:
    """Rows that share a log frailty s. A cell's log likelihood is D s - A exp(s).

    Those numbered in `within` also hold an event in an interval, which adds w log(1 - exp(-B exp(s))).
    """

    events: Array
    sums: Array
    within: Array
    weights: Array
    hazards: Array

    def value(self, s: Array) -> Array:
        u = np.exp(s)
        value = self.events * s - self.sums * u
        value[self.within] += self.weights * np.log(-np.expm1(-self._within_hazards(u)))
        return value

    def score_and_curvature(self, s: Array) -> tuple[Array, Array]:
        """The first derivative by s, and minus the second."""
        u = np.exp(s)
        curvature = self.sums * u
        score = self.events - curvature
        x = self._within_hazards(u)
        ratio = x / np.expm1(x)
        score[self.within] += self.weights * ratio
        curvature[self.within] += self.weights * ratio * (ratio + x - 1)
        return score, curvature

    def _within_hazards(self, u: Array) -> Array:
        return (self.hazards * u[self.within]).clip(1e-300, 600)


@dataclass(frozen=True)
class Level:
    """`cluster` is each cell's, and `parent` each cluster's in the level above. The top level is its own parent."""

    cluster: Array
    parent: Array
    loading: Array

    @cached_property
    def _firsts(self) -> Array:
        return _firsts(self.parent)

    def to_parents(self, values: Array) -> Array:
        return values if len(self._firsts) == len(self.parent) else np.add.reduceat(values, self._firsts, axis=-2)


class _Normal(NamedTuple):
    """A level given those above: v is normal about mode - Σ gain × (their departures from their modes)."""

    mode: Array
    precision: Array
    gains: Array


def _firsts(codes: Array) -> Array:
    return np.flatnonzero(np.diff(codes, prepend=-1))


def _joint_mode(cells: Cells, levels: list[Level]) -> tuple[list[_Normal], Array]:
    """By Newton's method, eliminating the levels from the innermost outward. Also gives s at the mode."""
    firsts = _firsts(levels[-1].cluster)
    loadings = np.array([level.loading for level in levels])
    modes = [np.zeros((len(level.parent), loadings.shape[2])) for level in levels]
    s = np.zeros(loadings.shape[1:])
    for _ in range(_MOST_STEPS):
        score, curvature = cells.score_and_curvature(s)
        gradient = np.add.reduceat(loadings * score, firsts, axis=1)
        information = np.add.reduceat(loadings[:, None] * (loadings * curvature), firsts, axis=2)
        normals: list[_Normal] = []
        steps: list[Array] = []
        for k in reversed(range(len(levels))):
            precision = 1 + information[k, k]
            cross = information[k, :k]
            normals.insert(0, _Normal(modes[k], precision, cross / precision))
            steps.insert(0, (gradient[k] - modes[k]) / precision)
            gradient = levels[k].to_parents(gradient[:k] - cross * steps[0])
            information = levels[k].to_parents(information[:k, :k] - cross[:, None] * normals[0].gains)

        above = np.zeros((0, *modes[0].shape))
        change = np.zeros(s.shape)
        for level, normal, step in zip(levels, normals, steps, strict=True):
            above = above[:, level.parent]
            step -= np.sum(normal.gains * above, axis=0)
            above = np.concatenate([above, step[None]])
            change += level.loading * step[level.cluster]
        largest = np.abs(change).max(axis=0)
        share = 1 / np.maximum(largest, 1.0)
        s += share * change
        for mode, step in zip(modes, steps, strict=True):
            mode += share * step
        if largest.max() < 0.01:
            break
    return normals, s


def log_integrals(cells: Cells, levels: list[Level]) -> Array:
    """(outermost cluster, draw): log E[the product of its cells' likelihoods]."""
    normals, at_mode = _joint_mode(cells, levels)
    nodes, weights = hermegauss(NODES[len(levels)])
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2
    firsts = _firsts(levels[-1].cluster)

    def integral(k: int, above: Array, s: Array) -> Array:
        """Over level k and those within it, for each cluster of the level above, given those levels' departures."""
        if k == len(levels):
            return np.add.reduceat(cells.value(s), firsts, axis=0)
        level = levels[k]
        normal = normals[k]
        above = above[:, level.parent]
        deviation = normal.precision**-0.5
        centre = -np.sum(normal.gains * above, axis=0)
        for _ in range(_MOST_MOVES):
            heights = np.empty((len(nodes), *centre.shape))
            for j, node in enumerate(nodes):
                departure = centre + node * deviation
                moved = s + level.loading * departure[level.cluster]
                heights[j] = integral(k + 1, np.concatenate([above, departure[None]]), moved)
                heights[j] += log_weights[j] - (normal.mode + departure) ** 2 / 2
            peak = heights.max(axis=0)
            masses = np.exp(heights - peak)
            total = masses.sum(axis=0)
            # Over many small clusters, the joint mode misses the middle of an outer level's own posterior.
            miss = np.tensordot(nodes, masses, 1) / total
            if k == len(levels) - 1 or not np.abs(miss).max() > 1:
                break
            centre = centre + miss * deviation
        return level.to_parents(peak + np.log(total * deviation))

    return integral(0, np.zeros((0, *normals[0].mode.shape)), at_mode)
