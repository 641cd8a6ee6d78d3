"""Moment estimators of the frailties' covariances, sections 3.2.3.2 and 3.5 of Sharef (2008)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from frailtyzoo._jit import Array
from frailtyzoo.estimators._blup import Predictor

FIRST, SECOND, CROSS, BOTH = np.array(
    [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [1, 1]]], dtype=float
)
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
            weight, flat = weight / weight.sum(), variances.reshape(-1, 4)
            excess = (scores[:, :, 0].T * weight) @ scores[:, :, 0] - (weight @ flat).reshape(2, 2)
            bend = ((flat.T * weight) @ flat).reshape(2, 2, 2, 2)
            if self.correction > 1:
                inverse = np.linalg.pinv(now, hermitian=True)
                excess, bend = (
                    excess + (1 - 1 / self.correction) * inverse,
                    bend + (1 - 1 / self.correction) * np.multiply.outer(inverse, inverse),
                )
            # Frailties are far from normal, so the observed curvature can be several times the expected one.
            squares = (scores * scores.transpose(0, 2, 1)).reshape(-1, 4)
            surplus = np.einsum(
                "abcd,kbc,lda->kl", (((squares - flat).T * weight) @ flat).reshape(2, 2, 2, 2), patterns, patterns
            )
            values, vectors = np.linalg.eigh(surplus + surplus.T)
            information = (
                np.einsum("abcd,kbc,lda->kl", bend, patterns, patterns) + (vectors * values.clip(0)) @ vectors.T
            )
            target = information @ (np.einsum("kab,ab->k", patterns, now) / patterns.sum(axis=(1, 2))) + np.einsum(
                "kab,ab->k", patterns, excess
            )
            new = _feasible(patterns, information, target)
            # The correction has a pole at zero, which a whole step could cross.
            found.append(new if self.correction == 1 else 0.75 * new + 0.25 * now)
        return found[0], found[1]

    def marginal(self, predictor: Predictor, residuals: Array) -> tuple[Array, Array]:
        """Section 3.5.2: products of residuals between subjects of a cluster, then within a subject."""
        means = predictor.means[:, :, None]

        def squares(values: Array) -> tuple[Array, Array]:
            own, sums = values[:, :, 0].T @ values[:, :, 0], predictor.by_cluster(values)[:, :, 0]
            return sums.T @ sums - own, own

        def ratios(patterns: Array, observed: Array, expected: Array) -> Array:
            return _feasible(
                patterns,
                np.diag(np.einsum("kab,ab->k", patterns, expected)),
                self.correction * np.einsum("kab,ab->k", patterns, observed),
            )

        (apart, together), (apart_means, together_means) = squares(residuals), squares(means)
        between = ratios(self.between, apart, apart_means)
        return between, ratios(
            self.within,
            together - np.diag(predictor.means.sum(axis=0)) - between / self.correction * together_means,
            together_means,
        )


def _feasible(patterns: Array, information: Array, target: Array) -> Array:
    """The covariance whose amounts solve the equations, or the nearest possible one in their metric."""
    amounts = np.linalg.lstsq(information, target, rcond=None)[0]
    covariance = np.tensordot(amounts, patterns, 1)
    if np.linalg.eigvalsh(covariance)[0] >= -1e-14 * np.abs(covariance).max():
        return possible(covariance)
    # It lies on a ray of the cone's boundary: one variance alone, or (1, x², x) with a correlation of ±1.
    rays = [ray for ray, pattern in zip(np.eye(len(patterns)), patterns, strict=True) if pattern.trace()]
    if len(patterns) == 3:
        powers, size = np.array([0, 2, 1]), np.zeros(5)
        np.add.at(size, powers[:, None] + powers, information)
        length, pull = Polynomial(size), Polynomial(target[powers])
        rays += [x**powers for x in (2 * pull.deriv() * length - pull * length.deriv()).cutdeg(4).roots().real]
    options = [ray * np.maximum(ray @ target, 0.0) / np.maximum(ray @ information @ ray, 1e-300) for ray in rays]
    return possible(np.tensordot(max(options, key=lambda option: option @ target), patterns, 1))


def possible(covariance: Array) -> Array:
    variances = np.diag(covariance).clip(0, _LARGEST)
    bound = np.sqrt(variances.prod())
    return np.diag(variances) + CROSS * np.clip(covariance[0, 1], -bound, bound)
