"""The algorithm of Sharef (2008), figure 3.1, and its Godambe information."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky, solve_cholesky
from frailtyzoo.estimators._auxiliary import AuxiliaryMeans, ExposureMeans
from frailtyzoo.estimators._blup import Predictor
from frailtyzoo.estimators._dispersion import Dispersions, possible
from frailtyzoo.hazards.sums._exposure import Exposure, by_piece, by_row

LEAST_FRAILTY = 1e-3
_MEMORY = 8
# The thesis's solution is sought for so many iterations, and kept if its predictors average one within this factor.
_PATIENCE = 100
_LARGEST_DRIFT = 1.25


@dataclass(frozen=True)
class Paired:
    """`unit` is twice a row's subject plus its process; `cluster` is by subject. A row is `continued` if its
    subject's next row starts where it stops, on the same clock.
    """

    exposure: Exposure
    event: Array
    x: Array
    offset: Array
    unit: Array
    cluster: Array
    continued: Array
    exact_means: bool = False

    def by_unit(self, values: Array) -> Array:
        return np.bincount(self.unit, values, 2 * len(self.cluster)).reshape(-1, 2)

    @cached_property
    def deaths(self) -> Array:
        return np.bincount(self.exposure.last, self.event, len(self.exposure.widths))

    @cached_property
    def counts(self) -> Array:
        return self.by_unit(self.event)

    def m_step(self, beta: Array, frailties: Array) -> tuple[Array, Array]:
        """One Newton step on the profile likelihood (3.21), and the log rates (3.20) that go with it."""
        risk = np.exp(self.offset + self.x @ beta) * frailties.ravel()[self.unit]
        totals = by_piece(risk, *self.exposure).clip(1e-300)
        expected = risk * by_row(self.deaths / totals, *self.exposure)
        means = (
            np.array([by_piece(risk * column, *self.exposure) for column in self.x.T]).reshape(len(beta), len(totals))
            / totals
        )
        information = (self.x.T * expected) @ self.x - (means * self.deaths) @ means.T
        step = solve_cholesky(
            cholesky(information + 1e-6 * np.eye(len(beta))), (self.event - expected) @ self.x - 1e-6 * beta
        )
        step /= max(np.abs(step).max(initial=0.0), 1.0)
        return beta + step, np.log(self.deaths.clip(1e-30) / totals) - step @ means


class State:
    """All that follows from the coefficients, the log rates and the two covariances."""

    converged = False
    anchored = False
    iterations = 0

    def __init__(self, data: Paired, beta: Array, log_rates: Array, between: Array, within: Array) -> None:
        self.data = data
        self.beta = beta
        self.log_rates = log_rates
        self.means = (ExposureMeans if data.exact_means else AuxiliaryMeans)(
            data.exposure, data.continued, np.exp(data.offset + data.x @ beta), np.exp(log_rates)
        )
        self.by_row = self.means.times(np.ones(len(log_rates)))
        self.predictor = Predictor(data.by_unit(self.by_row), data.cluster, between, within)
        self.residuals = (data.counts - self.predictor.means)[:, :, None]
        self.clusters, self.subjects = (1 + own[:, :, 0] for own in self.predictor.predict(self.residuals))

    @property
    def level(self) -> Array:
        """Each process's mean predictor. It is one if the auxiliary means, times the predictors, sum to the events."""
        return self.clusters.mean(axis=0) + np.mean(self.subjects - self.clusters[self.data.cluster], axis=0)

    @cached_property
    def _by_piece(self) -> Array:
        return self.means.transposed_times(np.ones(len(self.by_row)))

    def information_times(self, rates: Array, beta: Array) -> tuple[Array, Array]:
        """G (log rates, β), where G = X' D Var(δ)⁻¹ D X is (3.25). By Woodbury's identity it needs one prediction."""
        data = self.data
        linear = self.data.x @ beta
        rows = self.means.times(rates) + self.by_row * linear
        absorbed = self.predictor.predict(data.by_unit(rows)[:, :, None])[1].ravel()[data.unit]
        return self._by_piece * rates + self.means.transposed_times(linear - absorbed), (
            rows - self.by_row * absorbed
        ) @ data.x

    def coefficient_covariance(self) -> Array:
        """The coefficients' block of G⁻¹, with the rates eliminated by conjugate gradients."""
        count = len(self.log_rates)
        size = len(self.beta)
        rates = LinearOperator(
            (count, count), lambda v: self.information_times(np.ascontiguousarray(v), np.zeros(size))[0], dtype=float
        )
        diagonal = LinearOperator((count, count), lambda v: v / self._by_piece.clip(1e-300), dtype=float)
        profile = np.empty((size, size))
        for j, unit in enumerate(np.eye(size)):
            # The error of a Schur complement is the square of the solve's.
            solved = cg(rates, self.information_times(np.zeros(count), unit)[0], rtol=1e-9, maxiter=2000, M=diagonal)[0]
            profile[j] = self.information_times(-solved, unit)[1]
        return solve_cholesky(cholesky((profile + profile.T) / 2 + 1e-12 * np.eye(size)), np.eye(size))

    def block_information(self, starts: Array) -> tuple[Array, Array]:
        """G between blocks of pieces whose log rates move together, and between them and the coefficients."""
        block = np.searchsorted(starts, np.arange(len(self.log_rates)), side="right") - 1
        columns = [self.information_times((block == k) * 1.0, np.zeros(len(self.beta))) for k in range(len(starts))]
        return np.array([np.bincount(block, rates) for rates, _ in columns]), np.array([beta for _, beta in columns])


def solve(data: Paired, dispersions: Dispersions, method: str, tolerance: float = 1e-10) -> State:
    """The thesis's solution, or where it has none near the model, an `anchored` one.

    Only the frailties' mean of one tells their level from the baseline's. The auxiliary means (3.11) miss the events by
    a few, e, and m clusters make up for that with the level 1 + eσ² / m. But that drift adds its square to σ², so
    there is no solution once e exceeds m / 2σ, as it does with a few large clusters. The anchored equations divide the
    predictors by their level before the rates are fitted to them.
    """
    beta = np.zeros(data.x.shape[1])
    for _ in range(3):
        beta, log_rates = data.m_step(beta, np.ones((len(data.cluster), 2)))
    ends = np.cumsum([len(beta), len(log_rates), 4])
    update = dispersions.pearson if method == "pearson" else dispersions.marginal

    def state(vector: Array) -> State:
        beta, log_rates, between, within = np.split(vector, ends)
        return State(data, beta, log_rates, possible(between.reshape(2, 2)), possible(within.reshape(2, 2)))

    def iterate(vector: Array, anchored: bool) -> Array:
        now = state(vector)
        between, within = update(now.predictor, now.residuals)
        frailties = now.subjects / now.level.clip(LEAST_FRAILTY) if anchored else now.subjects
        return np.concatenate([*data.m_step(now.beta, frailties.clip(LEAST_FRAILTY)), between.ravel(), within.ravel()])

    weights = np.concatenate([np.ones(len(beta)), np.sqrt(data.deaths / data.deaths.sum()), np.full(8, 0.5)])
    start = np.concatenate([beta, log_rates, *(own.ravel() for own in dispersions.start())])

    def solution(anchored: bool, most: int) -> State:
        vector, iterations, converged = _fixed_point(
            partial(iterate, anchored=anchored), start, weights, tolerance, most
        )
        found = state(vector)
        found.converged = converged
        found.anchored = anchored
        found.iterations = iterations
        return found

    with np.errstate(all="ignore"):
        found = solution(False, _PATIENCE)
        if found.converged and (np.abs(np.log(found.level)) < np.log(_LARGEST_DRIFT)).all():
            return found
        return solution(True, 1000)


def _fixed_point(
    function: Callable[[Array], Array], x: Array, weights: Array, tolerance: float, most: int
) -> tuple[Array, int, bool]:
    """Anderson's acceleration. When it strays, it goes back to its best point and takes damped plain steps."""
    images: list[Array] = []
    residuals: list[Array] = []
    best = x
    least = np.inf
    plain = 3
    setbacks = 0
    stalled = 0
    for iteration in range(1, most + 1):
        image = function(x)
        residual = (image - x) * weights
        size = float(np.linalg.norm(residual))
        if size < tolerance:
            return image, iteration, True
        stalled += 1
        if size < least:
            best = x
            least = size
            stalled = 0
        if not np.isfinite(size) or (not plain and (size > 30 * least or stalled > 25)):
            setbacks += 1
            x = best
            least = np.inf
            plain = 10 * setbacks
            stalled = 0
            images = []
            residuals = []
            continue
        images = [*images[-_MEMORY:], image]
        residuals = [*residuals[-_MEMORY:], residual]
        if plain or len(images) < 2:
            x = x + (image - x) / (1 + setbacks)
            plain = max(plain - 1, 0)
        else:
            jump = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual, rcond=1e-10)[0] @ np.diff(images, axis=0)
            x = image - jump / max(np.linalg.norm(jump * weights) / 0.3, 1.0)
    return best, iteration, least < 1e-6
