"""Orthodox best linear unbiased predictors of nested pairs of frailties, section 3.2.3 of Sharef (2008).

Given its frailties, a subject's pair of event counts is Poisson with means U × `means`. `between` is the
covariance of a cluster's pair, and `within` that of a subject's pair about its cluster's. All algebra is 2 × 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._backend._jit import Array, kernel


@kernel
def _product(a: Array, b: Array) -> Array:
    result = np.empty((max(len(a), len(b)), 2, b.shape[2]))
    for n in range(len(result)):
        left = min(n, len(a) - 1)
        right = min(n, len(b) - 1)
        for i in range(2):
            for k in range(b.shape[2]):
                result[n, i, k] = a[left, i, 0] * b[right, 0, k] + a[left, i, 1] * b[right, 1, k]
    return result


@kernel
def _sum_by(codes: Array, count: int, values: Array) -> Array:
    result = np.zeros((count, 2, values.shape[2]))
    for n in range(len(codes)):
        for i in range(2):
            for k in range(values.shape[2]):
                result[codes[n], i, k] += values[n, i, k]
    return result


def product(a: Array, b: Array) -> Array:
    """Of stacks of matrices, either of which may be one matrix."""
    return _product(np.ascontiguousarray(a.reshape(-1, 2, 2)), np.ascontiguousarray(b.reshape(-1, *b.shape[-2:])))


@kernel
def _inverse_plus_identity(a: Array) -> Array:
    result = np.empty(a.shape)
    for n in range(len(a)):
        first = 1.0 + a[n, 0, 0]
        second = 1.0 + a[n, 1, 1]
        scale = 1.0 / (first * second - a[n, 0, 1] * a[n, 1, 0])
        result[n, 0, 0] = second * scale
        result[n, 0, 1] = -a[n, 0, 1] * scale
        result[n, 1, 0] = -a[n, 1, 0] * scale
        result[n, 1, 1] = first * scale
    return result


@kernel
def _scores(residuals: Array, cluster: Array, shrinkage: Array, precision: Array, errors: Array) -> tuple[Array, Array]:
    pulls = _product(shrinkage.transpose(0, 2, 1), residuals)
    shared = _product(errors, _sum_by(cluster, len(errors), pulls))
    for n in range(len(pulls)):
        for i in range(2):
            for k in range(pulls.shape[2]):
                own = cluster[n]
                pulls[n, i, k] -= precision[n, i, 0] * shared[own, 0, k] + precision[n, i, 1] * shared[own, 1, k]
    return _sum_by(cluster, len(errors), pulls), pulls


@dataclass(frozen=True)
class Predictor:
    means: Array
    cluster: Array
    between: Array
    within: Array

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.cluster)

    def by_cluster(self, values: Array) -> Array:
        return _sum_by(self.cluster, len(self.sizes), np.ascontiguousarray(values))

    @cached_property
    def _shrinkage(self) -> Array:
        return _inverse_plus_identity(self.within * self.means[:, None, :])

    @cached_property
    def _precision(self) -> Array:
        """What a subject's counts say of its cluster's frailties."""
        return self.means[:, :, None] * self._shrinkage

    @cached_property
    def _cluster_precision(self) -> Array:
        return self.by_cluster(self._precision)

    @cached_property
    def cluster_errors(self) -> Array:
        """The covariance of each cluster's prediction error."""
        return product(_inverse_plus_identity(product(self.between, self._cluster_precision)), self.between)

    def scores(self, residuals: Array) -> tuple[Array, Array]:
        """(cluster, 2, k) and (subject, 2, k) from (subject, 2, k): the predictors without their covariance."""
        return _scores(
            np.ascontiguousarray(residuals), self.cluster, self._shrinkage, self._precision, self.cluster_errors
        )

    def predict(self, residuals: Array) -> tuple[Array, Array]:
        """Each cluster's frailties less one, and each subject's, (3.14), from counts less their means."""
        clusters, subjects = self.scores(residuals)
        clusters = product(self.between, clusters)
        return clusters, clusters.take(self.cluster, axis=0) + product(self.within, subjects)

    def score_variances(self) -> tuple[Array, Array]:
        outer = self._cluster_precision
        inner = self._precision
        errors = self.cluster_errors
        return (
            outer - product(outer, product(errors, outer)),
            inner - product(inner, product(errors.take(self.cluster, axis=0), inner)),
        )

    def subject_errors(self) -> tuple[Array, Array]:
        """How a subject's prediction error follows its cluster's, and the covariance of the rest."""
        return self._shrinkage, product(self._shrinkage, self.within)
