"""Orthodox best linear unbiased predictors of nested pairs of frailties, section 3.2.3 of Sharef (2008).

Given its frailties, a subject's pair of event counts is Poisson with means U × `means`. `between` is the
covariance of a cluster's pair, and `within` that of a subject's pair about its cluster's. All algebra is 2 × 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._jit import Array, kernel


@kernel
def _product(a: Array, b: Array) -> Array:
    result = np.empty((max(len(a), len(b)), 2, b.shape[2]))
    for n in range(len(result)):
        left, right = a[n % len(a)], b[n % len(b)]
        for i in range(2):
            for k in range(b.shape[2]):
                result[n, i, k] = left[i, 0] * right[0, k] + left[i, 1] * right[1, k]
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


def _inverse_plus_identity(a: Array) -> Array:
    a = a + np.eye(2)
    adjugate = np.stack([a[:, 1, 1], -a[:, 0, 1], -a[:, 1, 0], a[:, 0, 0]], axis=1).reshape(-1, 2, 2)
    return adjugate / (a[:, 0, 0] * a[:, 1, 1] - a[:, 0, 1] * a[:, 1, 0])[:, None, None]


def _transposed(a: Array) -> Array:
    return a.transpose(0, 2, 1)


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
        pulls = product(_transposed(self._shrinkage), residuals)
        pulls -= product(self._precision, product(self.cluster_errors, self.by_cluster(pulls))[self.cluster])
        return self.by_cluster(pulls), pulls

    def predict(self, residuals: Array) -> tuple[Array, Array]:
        """Each cluster's frailties less one, and each subject's, (3.14), from counts less their means."""
        clusters, subjects = self.scores(residuals)
        clusters = product(self.between, clusters)
        return clusters, clusters[self.cluster] + product(self.within, subjects)

    def score_variances(self) -> tuple[Array, Array]:
        outer, inner = self._cluster_precision, self._precision
        return outer - product(outer, product(self.cluster_errors, outer)), inner - product(
            inner, product(self.cluster_errors[self.cluster], inner)
        )

    def subject_errors(self) -> tuple[Array, Array]:
        """How a subject's prediction error follows its cluster's, and the covariance of the rest."""
        return self._shrinkage, product(self._shrinkage, self.within)
