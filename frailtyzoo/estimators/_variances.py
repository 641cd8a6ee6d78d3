"""Choose smoothing parameters and variance components together, by SciPy's quasi-Newton method SLSQP.

The search runs on w, where a deviation is ``unit × sinh(w)``. That is logarithmic for a large deviation, and
makes zero an ordinary point, which the search reaches in a few steps.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import residual_information
from frailtyzoo.estimators._criteria import Criterion
from frailtyzoo.estimators._penalized import Point, Problem, Variances, find_mode
from frailtyzoo.terms._penalties import block_slices

LARGEST_DEVIATION = 4.0
_STEP = 1e-4
# The loss where no mode can be found. An infinite one would spoil the line search's interpolation.
_HOPELESS = 1e10


@dataclass(frozen=True)
class Optimum:
    point: Point
    converged: bool
    at_bound: Array
    iterations: int

    @property
    def parameters(self) -> Array:
        return self.point.variances.parameters


class Search:
    def __init__(self, problem: Problem, criterion: Criterion, units: Array | None = None) -> None:
        self.problem = problem
        self.criterion = criterion
        self.units = self._units() if units is None else units
        roles = problem.roles
        self.bounds = np.select(
            [roles == "smoothing", roles == "decay"], [12.0, 4.0], np.arcsinh(LARGEST_DEVIATION / self.units)
        )

    def _units(self) -> Array:
        """Deviations at which the data begin to notice each term."""
        problem = self.problem
        units = []
        if problem.blocks:
            null = Point(Variances(problem, np.zeros(len(problem.roles))), np.zeros(problem.size + problem.z.size))
            information = np.diag(residual_information(null.information.dense, problem.free))
            units = [max(information[block].sum(), 1e-12) ** -0.5 for block in block_slices(problem.blocks)]
        for item in problem.structures:
            unit = (problem.likelihood.event.sum() / np.sqrt(item.clusters)) ** -0.5
            units += [1.0 if role == "decay" else unit for role in item.roles]
        return np.array(units)

    def parameters(self, w: Array) -> Array:
        return np.where(self.problem.roles == "decay", w, self.units * np.sinh(w))

    def place(self, parameters: Array) -> Array:
        w = np.where(self.problem.roles == "decay", parameters, np.arcsinh(parameters / self.units))
        return np.clip(w, -self.bounds, self.bounds)

    def at_bound(self, w: Array) -> Array:
        return np.abs(w) > self.bounds - _STEP

    def start(self) -> Array:
        roles = self.problem.roles
        return np.select([roles == "smoothing", roles == "deviation"], [2.0, self.place(np.full(len(roles), 0.5))], 0.0)

    def mode(self, w: Array, near: Point | None) -> Point:
        return find_mode(Variances(self.problem, self.parameters(w)), near, 1e-10)

    def derivatives(self, w: Array, point: Point, which: Array) -> tuple[Array, Array]:
        """The criterion's gradient, by differences along the mode's tangent, and a guess at its curvature."""
        base = self.criterion(point, point)
        gradient = np.zeros(len(w))
        curvature = np.ones(len(w))
        for k in np.flatnonzero(which):
            variances = Variances(self.problem, self.parameters(w + _STEP * (np.arange(len(w)) == k)))
            moved = Point(variances, point.x + point.factor.solve(point.gradient_under(variances) - point.gradient))
            gradient[k] = (self.criterion(moved, point) - base) / _STEP
            # What the term gains in fit and what it pays in complexity both grow as its degrees of freedom.
            gain = (moved.value - point.value) / _STEP
            curvature[k] = 0.3 + (abs(gain) + abs(gradient[k] - gain)) / 2
        return gradient, curvature

    def climb(self, w: Array, point: Point, which: Array, tolerance: float) -> tuple[Array, Point, bool, int]:
        """The best w and its mode, whether the search converged, and its iterations. `which` entries are free."""
        if not which.any():
            return w, point, True, 0
        start = w
        first_gradient, curvature = self.derivatives(w, point, which)
        # SciPy's first Hessian is the identity, so it moves z, where w = start + errors × z.
        errors = np.diag(curvature**-0.5)[:, which]
        least = 0.0

        def loss(z: Array) -> float:
            """Measured from the best point so far, since the paper's criterion only compares near points."""
            nonlocal w, point, least
            if not z.any():
                return 0.0
            new = np.clip(start + errors @ z, -self.bounds, self.bounds)
            with suppress(np.linalg.LinAlgError):
                if (trial := self.mode(new, point)).converged:
                    value = least + self.criterion(point, point) - self.criterion(trial, point)
                    if value < least:
                        w, point, least = new, trial, value
                    return value
            return _HOPELESS

        def gradient(z: Array) -> Array:
            """SLSQP asks for it only at the point that it has accepted."""
            return -(self.derivatives(w, point, which)[0] if z.any() else first_gradient) @ errors

        # Given as bounds, these would make SciPy 1.15 warn whenever rounding crosses one.
        inside = optimize.LinearConstraint(errors, -self.bounds - start, self.bounds - start)
        origin = np.zeros(which.sum())
        result = optimize.minimize(loss, origin, method="SLSQP", jac=gradient, constraints=inside, tol=tolerance)
        # SLSQP counts a line search that stalls as a success. That is so only if under a tenth is left to gain.
        score = result.jac[~self.at_bound(w)[which]]
        return w, point, bool(result.success and score @ score < 0.2), result.nit

    def run(
        self,
        start: Array | None = None,
        held: Array | None = None,
        near: Point | None = None,
        tolerance: float | None = None,
    ) -> Optimum:
        """`start` is on the parameters' own scale; those that are `held` stay there."""
        roles = self.problem.roles
        w = self.start() if start is None else self.place(start)
        which = np.ones(len(w), dtype=bool) if held is None else ~held
        tolerance = tolerance or (1e-6 if which.sum() <= 3 else 2e-4)
        deviations = which & np.isin(roles, ("smoothing", "deviation"))
        w = np.where(deviations & (np.abs(w) < 0.02), 0.02, w)
        w, point, converged, iterations = self.climb(w, self.mode(w, near), which, tolerance)
        # Zero is always level, so a search that ends near it is checked from both sides.
        if (small := deviations & (np.abs(w) < 0.2)).any():
            probe = np.where(small, 0.2, w)
            rising = small & (self.derivatives(probe, self.mode(probe, point), small)[0] > 0.01)
            if rising.any():
                again = np.where(rising, 1.0, w)
                other = self.climb(again, self.mode(again, point), which, tolerance)
                if self.criterion(other[1], point) > self.criterion(point, point):
                    w, point, converged, iterations = *other[:3], iterations + other[3]
        small = deviations & (np.abs(w) < 0.2)
        for candidates in (small, *np.diag(small & (roles == "deviation"))):
            if (w[candidates] != 0).any():
                trial = self.mode(np.where(candidates, 0.0, w), point)
                if self.criterion(trial, point) > self.criterion(point, point) - tolerance:
                    w = np.where(candidates, 0.0, w)
                    point = trial
        point = find_mode(point.variances, point, 1e-14 * len(self.problem.offset))
        return Optimum(point, converged and point.converged, self.at_bound(w), iterations)

    def run_holding(self, smoothing: Array | None) -> Optimum:
        """With the blocks' deviations held at these, if any are given."""
        if smoothing is None:
            return self.run()
        start = np.append(smoothing, self.parameters(self.start())[len(smoothing) :])
        return self.run(start, self.problem.roles == "smoothing")

    def covariance(self, optimum: Optimum, which: Array) -> Array:
        """Of the chosen parameters on their own scale, from the criterion's curvature with the others held."""
        w = self.place(optimum.parameters)
        chosen = np.flatnonzero(which)
        gradient = self.derivatives(w, optimum.point, which)[0]
        hessian = np.empty((len(chosen), len(chosen)))
        for position, k in enumerate(chosen):
            moved = w + 0.01 * (np.arange(len(w)) == k)
            there = self.derivatives(moved, self.mode(moved, optimum.point), which)[0]
            hessian[position] = (gradient - there)[which] / 0.01
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        stretch = np.where(self.problem.roles == "decay", 1.0, self.units * np.cosh(w))[which]
        covariance = (vectors / np.maximum(values, 0.25)) @ vectors.T * np.outer(stretch, stretch)
        shrink = np.ones(len(chosen))
        top = self.criterion(optimum.point, optimum.point)
        for position, k in enumerate(chosen):
            error = np.sqrt(covariance[position, position])
            path = np.zeros(len(w))
            if self.problem.roles[k] == "deviation" and abs(optimum.parameters[k]) < error:
                path[chosen] = np.copysign(1.0, w[k]) * covariance[position] / error**2

                def fall(distance: float, path: Array = path) -> float:
                    moved = self.mode(self.place(optimum.parameters + distance * path), optimum.point)
                    return top - self.criterion(moved, optimum.point)

                shrink[position] = error_near_zero(fall, error) / error
        return covariance * np.outer(shrink, shrink)


def error_near_zero(fall: Callable[[float], float], error: float) -> float:
    """Near zero a deviation's likelihood is flat, then steep, so its curvature overstates the interval.

    This is the error that puts the interval's upper end where the likelihood has fallen by 1.92.
    """
    for _ in range(5):
        fallen = fall(1.96 * error)
        if not fallen > 2.0:
            break
        error *= (1.92 / fallen) ** 0.4
    return error


def boundary_p_value(statistic: float, roles: Array) -> float:
    """For a likelihood ratio against no frailty: each variance is at zero in half of all null samples."""
    variances = int(np.sum(roles == "deviation"))
    others = int(np.isin(roles, ("cross", "decay")).sum())
    counts = np.arange(1, variances + 1)
    tails = stats.chi2.sf(statistic, counts + others)
    return float(stats.binom.pmf(counts, variances, 0.5) @ tails) if statistic > 1e-9 else 1.0


def boundary_test(gain: float, roles: Array) -> dict[str, float]:
    """That test, from the log likelihood that the frailty gains."""
    statistic = max(2 * float(gain), 0.0)
    return {"statistic": statistic, "p_value": boundary_p_value(statistic, roles)}
