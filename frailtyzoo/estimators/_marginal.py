"""The penalised likelihood (10) of Du, Jiang and Wang (2011) with a shared frailty integrated out exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.estimators._factor import cholesky, solve_cholesky
from frailtyzoo.estimators._penalized import Problem
from frailtyzoo.estimators._variances import LARGEST_DEVIATION, error_near_zero

# From a deviation and each cluster's D and A, log E[U**D exp(-UA)] and E[U | D, A].
Integral = Callable[[float, Array, Array], tuple[Array, Array]]
_STEP = 2e-3


@dataclass(frozen=True)
class Tilt:
    """A gain of ``size × log(1 + events × deviation²) / 2``: the form of a restriction, for clusters of `events`."""

    size: float = 0.0
    events: float = 1.0

    def at(self, deviation: float) -> tuple[float, float, float]:
        """The gain, and its first two derivatives."""
        growth = 1 + self.events * deviation**2
        rate = self.size * self.events / growth
        return self.size * np.log(growth) / 2, rate * deviation, rate * (2 / growth - 1)


_NO_TILT = Tilt()


class MarginalPoint:
    """At x = (u, deviation), where the coefficients are `scale` × u."""

    converged = False

    def __init__(self, problem: Problem, integral: Integral, scale: Array, x: Array, tilt: Tilt = _NO_TILT) -> None:
        self._problem, self._integral, self.scale, self.x = problem, integral, scale, x
        self._tilt, self._plain = tilt, problem.likelihood.at(scale * x[:-1], problem.offset)
        self.sums = problem.z.sums(self._plain.expected).clip(1e-300)
        self._moments, self.means = integral(x[-1], problem.events_by_effect, self.sums)
        self.log_likelihood = self._plain.at_events + float(self._moments.sum())
        self.value = self.log_likelihood - 0.5 * float(problem.precision @ x[:-1] ** 2) + tilt.at(x[-1])[0]

    @cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The gradient, the information, and each cluster's derivative of log A by the coefficients."""
        problem, events, u = self._problem, self._problem.events_by_effect, self.x[:-1]
        weighted = self._plain.with_eta(problem.z.add(problem.offset, np.log(self.means)))
        complete = weighted.information(problem.z)
        # E[U²] / E[U] is the mean after one more event.
        spread = self._integral(self.x[-1], events + 1, self.sums)[1] / self.means - 1
        (up, up_means), (down, down_means) = (
            self._integral(self.x[-1] + step, events, self.sums) for step in (_STEP, -_STEP)
        )
        information = np.empty((len(self.x),) * 2)
        information[:-1, :-1] = (complete.dense - (complete.cross.T * spread) @ complete.cross) * np.outer(
            self.scale, self.scale
        ) + np.diag(problem.precision)
        information[-1, :-1] = information[:-1, -1] = (
            ((up_means - down_means) / (2 * _STEP * self.means)) @ complete.cross * self.scale
        )
        information[-1, -1] = -np.sum(up + down - 2 * self._moments) / _STEP**2 - self._tilt.at(self.x[-1])[2]
        gradient = np.append(
            self.scale * weighted.gradient - problem.precision * u,
            np.sum(up - down) / (2 * _STEP) + self._tilt.at(self.x[-1])[1],
        )
        return gradient, information, complete.cross / (self.means * self.sums)[:, None]

    @cached_property
    def _profile(self) -> tuple[Array, Array, float]:
        """The coefficients' factor, their regression on the deviation, and the deviation's own information."""
        information = self.derivatives[1]
        lower = cholesky(information[:-1, :-1])
        slope = -solve_cholesky(lower, information[:-1, -1])
        return lower, slope, float(information[-1, -1] + information[-1, :-1] @ slope)

    def newton_step(self) -> Array:
        gradient, (lower, slope, curvature) = self.derivatives[0], self._profile
        deviation, pull = self.x[-1], gradient[-1] + gradient[:-1] @ slope
        # The likelihood is even in the deviation, so it is convex near a zero that is no maximum.
        change = pull / curvature if curvature > 0 else np.sign(pull or 1.0) * 0.3
        change = np.clip(deviation + np.clip(change, -0.7, 0.7), deviation / 20, LARGEST_DEVIATION) - deviation
        return np.append(solve_cholesky(lower, gradient[:-1]) + slope * change, change)

    def covariance(self) -> tuple[Array, Array, float]:
        """Of the coefficients given the deviation; their regression on it; and its own variance."""
        lower, slope, curvature = self._profile
        error = max(curvature + self._tilt.at(self.x[-1])[2], 0.25) ** -0.5

        def fall(distance: float) -> float:
            moved = self.x + distance * np.append(slope, 1.0)
            far = MarginalPoint(self._problem, self._integral, self.scale, moved, self._tilt)
            gradient = far.derivatives[0][:-1]
            return self.value - far.value - gradient @ solve_cholesky(far._profile[0], gradient) / 2

        error = error_near_zero(fall, error) if self.x[-1] < error else error
        return solve_cholesky(lower, np.diag(self.scale)) * self.scale[:, None], self.scale * slope, error**2


def maximise_marginal(problem: Problem, integral: Integral, scale: Array, start: Array, tilt: Tilt) -> MarginalPoint:
    with np.errstate(all="ignore"):
        point = MarginalPoint(problem, integral, scale, np.append(start[:-1], max(start[-1], 0.02)), tilt)
        for _ in range(100):
            step = point.newton_step()
            promise = point.derivatives[0] @ step
            if promise < 1e-9 and point._profile[2] > 0:
                point.converged = True
                break
            trials = (
                MarginalPoint(problem, integral, scale, point.x + step * 0.5**halving, tilt) for halving in range(25)
            )
            better = next((trial for trial in trials if trial.value > point.value), None)
            if better is None:
                point.converged = bool(promise < 1e-4)
                break
            point = better
    return point
