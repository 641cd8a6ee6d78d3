"""What is left unknown of a subject's frailty, and the average over it.

Transition k has the log multiplier y_k. Given D_k events under the cumulative hazards A_k, the law of y is tilted by
exp Σ_k (D_k y_k - A_k exp(y_k)). Where all transitions have one multiplier U, the chance of escaping a further hazard H
is E[U^D exp(-U (A + H))] / E[U^D exp(-UA)]. Any other answer is averaged over a few weighted points of the tilted law.
A *case* is one draw of one row.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import warn
from frailtyzoo.laws._clusters import Clusters, Intervals
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.laws._lognormal import NormalLog
from frailtyzoo.laws._table import TAIL, LawTable
from frailtyzoo.results.predict._occupancy import LANES

# Gauss-Hermite points on each axis, by the number of axes. More axes take Sobol's points.
_PER_AXIS = {1: 21, 2: 11, 3: 9}
# Numbers in one array of (case, point, cell), which then stays in the processor's cache.
_BATCH = 120_000


@dataclass(frozen=True)
class Evidence:
    """`events` is D as (row, transition), and `sums` is A as (draw, row, transition).

    Events in intervals have the hazards `within`, as (draw, interval), and these `weights`. All rows share those.
    """

    events: Array
    sums: Array
    within: Array | None = None
    weights: Array | None = None

    @cached_property
    def any(self) -> bool:
        return bool(self.events.any() or self.sums.any() or self.within is not None)

    def log_likelihood(self, y: Array, draw: Array, row: Array) -> Array:
        """(case, point), from y as (case, point, transition)."""
        multipliers = np.exp(np.minimum(y, 200.0))
        value = np.sum(self.events[row, None] * y - self.sums[draw, row, None] * multipliers, axis=2)
        if self.within is not None:
            value += np.log(-np.expm1(-multipliers[:, :, :1] * self.within[draw, None]) + 1e-300) @ self.weights
        return value


class Points(NamedTuple):
    """`multipliers` is (case, point, transition). `weights` is (case, point), and sums to one."""

    multipliers: Array
    weights: Array


class Frailty(ABC):
    """It is `common` if every transition has the same multiplier."""

    common = True
    varies = True

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of points."""

    @abstractmethod
    def marginal(self, ahead: Array) -> tuple[Array, Array]:
        """The cumulative hazard `ahead`, (draw, row, time), with a common U integrated out; and U's mean at its end."""

    @abstractmethod
    def _points(self, draw: Array, row: Array) -> tuple[Array, Array]:
        """y and its weights."""

    def check_mean(self) -> None:  # noqa: B027
        """Raise if the multiplier has no mean."""

    def batches(self, width: int) -> Iterator[tuple[slice, Points]]:
        """The cases in turn, for work that holds so many numbers for each point."""
        draws, rows = self.evidence.sums.shape[:2]
        step = max(_BATCH // (self.size * width), 1)
        # Whole blocks of the product integral, where they fit in memory.
        step = -(-step // LANES) * LANES if LANES * self.size * width < 40 * _BATCH else step
        for first in range(0, draws * rows, step):
            y, weights = self._points(*np.divmod(np.arange(first, min(first + step, draws * rows)), rows))
            yield slice(first, first + step), Points(np.exp(y.clip(-100, 100)), weights)


def _integrated(law: SharedLaw, ps: Array, evidence: Evidence, ahead: Array) -> tuple[Array, Array]:
    """`Frailty.marginal` under a law, with each row and time as a cluster."""
    before = evidence.sums.sum(axis=2, keepdims=True)
    sums = np.concatenate([before, before + ahead], axis=2).clip(max=1e100)
    count = sums[0].size
    events = np.repeat(evidence.events.sum(axis=1), sums.shape[2]).astype(float)
    log_moments, means = np.empty((2, *sums.shape))
    intervals = None
    for draw, p in enumerate(ps):
        if evidence.within is not None and evidence.weights is not None:
            ends = np.arange(count + 1) * len(evidence.weights)
            intervals = Intervals(np.tile(evidence.within[draw], count), np.tile(evidence.weights, count), ends)
        with np.errstate(all="ignore"):
            integral = law.integrate(p, Clusters(events[None], sums[draw].reshape(1, -1), None, intervals))
        log_moments[draw] = integral.value.reshape(sums.shape[1:])
        means[draw] = -integral.by_sums.reshape(sums.shape[1:])
    return np.where(ahead > 0, np.maximum(log_moments[:, :, :1] - log_moments[:, :, 1:], 0.0), 0.0), means[:, :, 1:]


class Known(Frailty):
    """Nothing is left to average over."""

    varies = False
    size = 1

    def __init__(self, draws: int, rows: int) -> None:
        super().__init__(Evidence(np.zeros((rows, 0)), np.zeros((draws, rows, 0))))

    def marginal(self, ahead: Array) -> tuple[Array, Array]:
        return ahead, np.ones(1)

    def _points(self, draw: Array, row: Array) -> tuple[Array, Array]:
        return np.zeros((len(draw), 1, 1)), np.ones((len(draw), 1))


class Quantiles:
    """A shared law on each draw, at even normal scores, where the trapezoid rule converges fast."""

    def __init__(self, law: SharedLaw, ps: Array, powers: Array) -> None:
        self.law = law
        self.ps = ps
        self.powers = powers

    @cached_property
    def _table(self) -> LawTable:
        return self.law.table(self.ps)

    @cached_property
    def scores(self) -> Array:
        spread = np.diff(self._table.log_quantiles(special.ndtr(np.array([-1.0, 1.0]))))[:, 0] / 2
        steepest = np.quantile(spread * np.abs(self.powers).max(axis=1), 0.75)
        reach = -special.ndtri(2 * TAIL)
        return np.linspace(-reach, reach, int(np.clip(2 * reach * steepest / 0.65, 17, 101)))

    @cached_property
    def untilted(self) -> Array:
        return self._table.log_quantiles(special.ndtr(self.scores))

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        return self.law.cells(self.ps, self._table)

    def tilted(self, evidence: Evidence, draw: Array, row: Array) -> Array:
        grid, log_mass = (values[draw] for values in self._cells)
        middles = (grid[:, 1:] + grid[:, :-1]) / 2
        tilt = evidence.log_likelihood(middles[:, :, None] * self.powers[draw, None], draw, row)
        mass = special.softmax(log_mass + tilt, axis=1)
        if np.median(mass[:, -1]) > 1e-3:
            warn("This history is far beyond what the fitted frailty law allows, so its risks are understated.")
        table = LawTable(grid, np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0))))
        return table.log_quantiles(special.ndtr(self.scores))


class Shared(Frailty):
    """y_k = α_k log U, for one shared frailty U of any law."""

    def __init__(self, evidence: Evidence, quantiles: Quantiles) -> None:
        super().__init__(evidence)
        self._quantiles = quantiles
        self.common = bool((quantiles.powers == 1).all())

    @property
    def size(self) -> int:
        return len(self._quantiles.scores)

    def check_mean(self) -> None:
        self._quantiles.law.check_mean()

    def marginal(self, ahead: Array) -> tuple[Array, Array]:
        return _integrated(self._quantiles.law, self._quantiles.ps, self.evidence, ahead)

    def _points(self, draw: Array, row: Array) -> tuple[Array, Array]:
        law = self._quantiles
        log_u = law.tilted(self.evidence, draw, row) if self.evidence.any else law.untilted[draw]
        weights = special.softmax(-(law.scores**2) / 2)
        return log_u[:, :, None] * law.powers[draw, None], np.broadcast_to(weights, log_u.shape)


class Normal(Frailty):
    """y is normal, with a `mean` of (draw, row, transition) and such a `covariance`.

    The points are Gauss-Hermite's, on the tilted law's mode and curvature.
    """

    def __init__(self, evidence: Evidence, mean: Array, covariance: Array) -> None:
        super().__init__(evidence)
        self._mean = mean
        self._covariance = covariance
        self.common = np.allclose(covariance, covariance[:, :, :1, :1]) and np.allclose(mean, mean[:, :, :1])

    def marginal(self, ahead: Array) -> tuple[Array, Array]:
        scale = np.exp(self._mean[:, :, :1])
        variance = self._covariance[:, :, 0, 0].clip(0.0, 200.0)
        cumulative, means = np.empty((2, *ahead.shape))
        kind_of_row = np.unique(variance.sum(axis=0), return_inverse=True)[1]
        for kind in range(kind_of_row.max() + 1):
            rows = np.flatnonzero(kind_of_row == kind)
            evidence = Evidence(self.evidence.events[rows], self.evidence.sums[:, rows] * scale[:, rows])
            cumulative[:, rows], means[:, rows] = _integrated(
                NormalLog(), variance[:, rows[:1]], evidence, ahead[:, rows] * scale[:, rows]
            )
        return cumulative, means * scale

    @cached_property
    def _root(self) -> Array:
        """(draw, row, transition, axis)."""
        values, vectors = np.linalg.eigh(self._covariance)
        axes = max(int(np.sum(values > 1e-9 * values[..., -1:], axis=2).max()), 1)
        return (vectors * np.sqrt(values.clip(0))[:, :, None])[..., -axes:]

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """Scores as (point, axis), and their log weights."""
        axes = self._root.shape[3]
        if axes not in _PER_AXIS:
            half = special.ndtri(stats.qmc.Sobol(axes, scramble=False).random(512) + 1 / 1024)
            return np.vstack([half, -half]), np.zeros(2 * len(half))
        scores, weights = np.polynomial.hermite_e.hermegauss(_PER_AXIS[axes])
        chosen = np.array(list(itertools.product(range(len(scores)), repeat=axes)))
        chosen = chosen[(weights / weights.sum())[chosen].prod(axis=1) > 1e-6]
        return scores[chosen], np.log(weights)[chosen].sum(axis=1)

    @property
    def size(self) -> int:
        return len(self._rule[0])

    def _points(self, draw: Array, row: Array) -> tuple[Array, Array]:
        scores, log_weights = self._rule
        root = self._root[draw, row]
        mean = self._mean[draw, row]
        mode = np.zeros((len(draw), root.shape[2]))
        for _ in range(60):
            expected = self.evidence.sums[draw, row] * np.exp(mean + np.einsum("cka,ca->ck", root, mode))
            curvature = np.einsum("cka,ck,ckb->cab", root, expected, root) + np.eye(mode.shape[1])
            gradient = np.einsum("cka,ck->ca", root, self.evidence.events[row] - expected) - mode
            step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
            mode += step / np.maximum(np.abs(np.einsum("cka,ca->ck", root, step)).max(axis=1, keepdims=True), 1.0)
            if np.abs(step).max() < 1e-4:
                break
        places = mode[:, None] + scores @ np.linalg.inv(np.linalg.cholesky(curvature))
        y = mean[:, None] + places @ root.transpose(0, 2, 1)
        moved = np.sum(scores**2 - places**2, axis=2) / 2
        return y, special.softmax(log_weights + moved + self.evidence.log_likelihood(y, draw, row), axis=1)
