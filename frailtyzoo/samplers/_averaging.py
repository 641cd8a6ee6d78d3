"""From stochastic approximation's iterations to one estimate, its standard errors and their Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array


@dataclass(frozen=True)
class Batch:
    """One iteration: the parameters, and the mean score, mean information and scores' covariance over its draws."""

    x: Array
    size: int
    score: Array
    complete: Array
    missing: Array

    @classmethod
    def of(cls, x: Array, scores: Array, informations: Array) -> "Batch":
        complete = informations.mean(axis=0)
        centred = scores - scores.mean(axis=0)
        return cls(x, len(scores), scores.mean(axis=0), (complete + complete.T) / 2, centred.T @ centred / len(scores))


@dataclass(frozen=True)
class Average:
    """`covariances` holds the estimate's, then the same with each batch left out.

    `error` is its Monte Carlo covariance.
    """

    estimate: Array
    covariances: Array
    error: Array


def positive(matrix: Array, least: float = 1e-8) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(np.abs(values), least * np.abs(values).max() + 1e-300)) @ vectors.T


def trend(path: Array) -> float:
    """The largest squared correlation of a parameter with the iteration."""
    steps = np.arange(len(path)) - (len(path) - 1) / 2
    centred = path - path.mean(axis=0)
    return float(np.max((steps @ centred) ** 2 / (steps @ steps * np.sum(centred**2, axis=0) + 1e-300)))


def average(batches: list[Batch]) -> Average:
    """One Newton step from the mean of the path, with Louis's information; errors by the jackknife over batches."""
    x = np.array([batch.x for batch in batches])
    score = np.array([batch.score for batch in batches])
    complete = np.array([batch.complete for batch in batches])
    missing = np.array([batch.missing for batch in batches])
    size = np.array([batch.size for batch in batches])
    weights = np.vstack([np.ones(len(size)), 1 - np.eye(len(size))]) * size
    weights /= weights.sum(axis=1, keepdims=True)
    mean_x = weights @ x
    mean_score = weights @ score
    mean_complete = np.tensordot(weights, complete, 1)
    observed = mean_complete - np.tensordot(weights, missing, 1)
    # The variance between batches, less what the path explains, is missing information too.
    residuals = score - mean_score[0] + (x - mean_x[0]) @ observed[0]
    observed -= np.tensordot(weights, residuals[:, :, None] * residuals[:, None, :], 1)
    # Where noise swamps the information, it is kept to a hundredth of the complete one.
    root = np.linalg.inv(np.linalg.cholesky(positive(mean_complete[0])))
    values, vectors = np.linalg.eigh(root @ observed @ root.T)
    covariances = root.T @ (vectors / np.maximum(values, 0.01)[:, None, :]) @ vectors.transpose(0, 2, 1) @ root
    estimates = mean_x + np.einsum("bjk,bk->bj", covariances, mean_score)
    spread = estimates[1:] - estimates[1:].mean(axis=0)
    return Average(estimates[0], covariances, spread.T @ spread * (len(size) - 1) / len(size))
