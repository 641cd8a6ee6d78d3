"""Moment estimators of the frailties' covariances, sections 3.2.3.2 and 3.5 of Sharef (2008)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo.estimators._blup import Predictor

_LARGEST = 50.0


@dataclass(frozen=True)
class Dispersions:
    """Each covariance is a sum of free amounts of its patterns. `correction` is m / (m - r) of (3.56), or 1."""

    between: Array
    within: Array
    correction: float = 1.0

    def start(self) -> tuple[Array, Array]:
        between, within = (
            0.1 * sum((own for own in patterns if own.trace()), np.zeros((2, 2)))
            for patterns in (self.between, self.within)
        )
        return between, within

    def pearson(self, predictor: Predictor, residuals: Array) -> tuple[Array, Array]:
        """One scoring step toward the fixed point of (3.19), which plain iteration nears only slowly.

        There the predictors' mean square equals its expectation; that is so of their scores too.
        """
        weights = (np.full(len(predictor.sizes), 1.0), 1 / predictor.sizes[predictor.cluster])
        found = []
        for patterns, now, scores, variances, weight in zip(
            (self.between, self.within),
            (predictor.between, predictor.within),
            predictor.scores(residuals),
            predictor.score_variances(),
            weights,
            strict=True,
        ):
            excess, bend, surplus = _mean_squares(scores, variances, weight / weight.sum())
            if self.correction > 1:
                inverse = np.linalg.pinv(now, hermitian=True)
                excess += (1 - 1 / self.correction) * inverse
                bend += (1 - 1 / self.correction) * np.multiply.outer(inverse, inverse)
            bend, surplus = np.einsum("sabcd,kbc,lda->skl", np.array([bend, surplus]), patterns, patterns)
            # Frailties are far from normal, so the observed curvature can be several times the expected one.
            values, vectors = np.linalg.eigh(surplus + surplus.T)
            information = bend + (vectors * np.maximum(values, 0.0)) @ vectors.T
            flat = patterns.reshape(-1, 4)
            target = information @ (flat @ now.ravel() / flat.sum(axis=1)) + flat @ excess.ravel()
            new = _feasible(patterns, information, target)
            # The correction has a pole at zero, which a whole step could cross.
            found.append(new if self.correction == 1 else 0.75 * new + 0.25 * now)
        return found[0], found[1]

    def marginal(self, predictor: Predictor, residuals: Array) -> tuple[Array, Array]:
        """Section 3.5.2: products of residuals between subjects of a cluster, then within a subject."""
        means = predictor.means[:, :, None]

        def squares(values: Array) -> tuple[Array, Array]:
            own = values[:, :, 0].T @ values[:, :, 0]
            sums = predictor.by_cluster(values)[:, :, 0]
            return sums.T @ sums - own, own

        def ratios(patterns: Array, observed: Array, expected: Array) -> Array:
            return _feasible(
                patterns,
                np.diag(np.einsum("kab,ab->k", patterns, expected)),
                self.correction * np.einsum("kab,ab->k", patterns, observed),
            )

        apart, together = squares(residuals)
        apart_means, together_means = squares(means)
        between = ratios(self.between, apart, apart_means)
        return between, ratios(
            self.within,
            together - np.diag(predictor.means.sum(axis=0)) - between / self.correction * together_means,
            together_means,
        )


@kernel
def _mean_squares(scores: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Weighted means of E, V ⊗ V and E ⊗ V, where E is the excess of a score's square over its variance V."""
    excess = np.zeros((2, 2))
    bend = np.zeros((2, 2, 2, 2))
    surplus = np.zeros((2, 2, 2, 2))
    for n in range(len(weights)):
        for a in range(2):
            for b in range(2):
                own = weights[n] * (scores[n, a, 0] * scores[n, b, 0] - variances[n, a, b])
                excess[a, b] += own
                for c in range(2):
                    for d in range(2):
                        bend[a, b, c, d] += weights[n] * variances[n, a, b] * variances[n, c, d]
                        surplus[a, b, c, d] += own * variances[n, c, d]
    return excess, bend, surplus


def _feasible(patterns: Array, information: Array, target: Array) -> Array:
    """The covariance whose amounts solve the equations, or the nearest possible one in their metric."""
    amounts = np.linalg.lstsq(information, target, rcond=None)[0]
    covariance = (amounts @ patterns.reshape(-1, 4)).reshape(2, 2)
    (first, cross), (_, second) = covariance.tolist()
    if first + second - math.hypot(first - second, 2 * cross) >= -2e-14 * max(abs(first), abs(second)):
        return possible(covariance)
    # It lies on a ray of the cone's boundary: one variance alone, or (1, x², x) with a correlation of ±1.
    rays = [ray for ray, pattern in zip(np.eye(len(patterns)), patterns, strict=True) if pattern.trace()]
    if len(patterns) == 3:
        powers = np.array([0, 2, 1])
        size = np.zeros(5)
        np.add.at(size, powers[:, None] + powers, information)
        length = Polynomial(size)
        pull = Polynomial(target[powers])
        rays += [x**powers for x in (2 * pull.deriv() * length - pull * length.deriv()).cutdeg(4).roots().real]
    options = [ray * np.maximum(ray @ target, 0.0) / np.maximum(ray @ information @ ray, 1e-300) for ray in rays]
    return possible(np.tensordot(max(options, key=lambda option: option @ target), patterns, 1))


def possible(covariance: Array) -> Array:
    first, second = (min(max(variance, 0.0), _LARGEST) for variance in covariance.diagonal().tolist())
    cross = math.copysign(min(abs(covariance[0, 1]), math.sqrt(first * second)), covariance[0, 1])
    return np.array([[first, cross], [cross, second]])
