"""Profiles of the exact marginal likelihood: in the frailty's deviation σ, and in its powers α.

Where the data say little of a power, its likelihood is far from normal: flat toward large values, and steep toward
zero. So its row of the summary takes draws that follow the signed root of its profile, as σ's do.
"""

import copy
from functools import partial

import numpy as np
from scipy.interpolate import PchipInterpolator

from frailtyzoo._backend._jit import Array
from frailtyzoo.estimators._draws import normal_scores
from frailtyzoo.estimators._marginal import Curvature, MarginalPoint, highest, maximise
from frailtyzoo.estimators._profile import Pace, Profile, Stop, deviation_profile, walk
from frailtyzoo.estimators._variances import boundary_test, error_near_zero
from frailtyzoo.laws._powers import levelled

_POWER_PACE = Pace(stride=1.2, farthest=2.8, growth=4.0, tries=12)
# Of α's coordinate.
_LARGEST = 8.0
# Of σ. Beyond it a free power runs off along a ridge, on which one integral takes thousands of nodes a cluster.
_LARGEST_BESIDE_POWERS = 2.5
# The precision of the ridge that holds α.
_HOLD = 1e6
# The normal approximation stays if the roots at the ends of its 95% interval are within this of 1.96.
_NEAR = 0.25

_Stop = Stop[MarginalPoint]


def _stop(point: MarginalPoint, k: int = -1) -> _Stop:
    return Stop(float(point.x[k]), point.value, np.delete(point.theta, k), point)


def _predicted_step(position: float, last: _Stop, before: _Stop | None, path: Array) -> Array:
    """In x, along the line through the last two stops; or from the maximum, along its `path`."""
    if before is not None:
        path = (last.point.x - before.point.x) / (last.position - before.position)
    return (position - last.position) * path


def _held_at(deviation: float, near: MarginalPoint, x: Array, curvature: Curvature | None = None) -> MarginalPoint:
    """The maximum at this deviation, from x or from the `near` point, whichever is better."""
    setting = near.setting._replace(held=True)
    start = near.at(np.append(x[:-1], deviation), setting)
    if not start.value > near.value - 10 and x is not near.x:
        start = highest(start, near.at(np.append(near.x[:-1], deviation), setting))
    return maximise(start, 1e-8 if deviation == 0 else 2e-4, curvature) if np.isfinite(start.value) else start


def against_zero(point: MarginalPoint) -> tuple[MarginalPoint, MarginalPoint]:
    """The maximum, which is this point unless σ = 0 is as good; and the maximum at σ = 0."""
    null = _held_at(0.0, point, point.x)
    if null.value > point.value - 1e-6:
        null.converged = point.converged
        return null, null
    return point, null


def frailty_test(point: MarginalPoint, null: MarginalPoint) -> dict[str, float]:
    """Powers and an index mean nothing without frailty; counting them makes the test conservative."""
    problem = point.problem
    extra = int(np.sum(~problem.precision[problem.size : -1]))
    return boundary_test(point.value - null.value, np.array(["deviation"] + ["cross"] * extra))


def profile_of(point: MarginalPoint, null: MarginalPoint, error: float) -> Profile:
    """Of σ about the maximum, with the rest of θ at their best and the smoothing held."""

    def held(deviation: float, last: _Stop, before: _Stop | None) -> _Stop:
        guess = last.point.x + _predicted_step(deviation, last, before, point.curvature.path)
        return _stop(_held_at(deviation, last.point, guess, point.curvature))

    p_value = frailty_test(point, null)["p_value"]
    largest = point.problem.law.largest_deviation
    if point.problem.powers:
        largest = min(largest, max(_LARGEST_BESIDE_POWERS, 1.5 * point.x[-1]))
    return deviation_profile(_stop(point), _stop(null), p_value, error, largest, held, Pace())


def deviation_error(point: MarginalPoint) -> float:
    """The standard error of σ."""
    curvature = point.curvature
    error = max(curvature.profile + point.setting.tilt.at(point.x[-1])[2], 0.25) ** -0.5

    def fall(distance: float) -> float:
        far = point.at(point.x + distance * curvature.path, point.setting._replace(held=True))
        return point.value - far.value - far.gradient @ far.step_from(far) / 2

    return error_near_zero(fall, error) if point.x[-1] < error else error


def _start_at(x: Array, k: int, near: MarginalPoint) -> MarginalPoint:
    """The point x, in a problem that holds its entry k."""
    problem = copy.copy(near.problem)
    is_held = np.arange(len(x)) == k
    problem.ridge = np.where(is_held, _HOLD, problem.ridge)
    problem.start = np.where(is_held, x, problem.start)
    return near.at(x, near.setting._replace(problem=problem))


def _moved(point: MarginalPoint, step: Array) -> Array:
    """x + step, with σ moved on the scale of its log."""
    x = point.x + step
    x[-1] = min(point.x[-1] * np.exp(np.clip(step[-1] / point.x[-1], -1, 1)), point.problem.law.largest_deviation)
    return x


def _is_normal(top: MarginalPoint, k: int, path: Array, error: float) -> bool:
    """Judged by one Newton step from each end."""
    information = top.information + np.diag(_HOLD * (np.arange(len(path)) == k))
    for distance in (-1.96 * error, 1.96 * error):
        if abs(top.x[k] + distance) > _LARGEST:
            return False
        end = _start_at(_moved(top, distance * path), k, top)
        gain = end.gradient @ Curvature(end.setting, information, end.x[-1]).step_from(end) / 2
        if not abs(np.sqrt(2 * (top.value - end.value - gain)) - 1.96) < _NEAR:
            return False
    return True


def _power_held(k: int, path: Array, power: float, last: _Stop, before: _Stop | None) -> _Stop:
    near = last.point
    guesses = (
        _moved(near, _predicted_step(power, last, before, path)),
        np.where(np.arange(len(path)) == k, power, near.x),
    )
    start = highest(*(_start_at(x, k, near) for x in guesses))
    return _stop(maximise(start, 5e-3) if np.isfinite(start.value) else start, k)


def _power_reach(power: float) -> tuple[float, float]:
    """A long step can leave the ridge of the likelihood."""
    longest = 0.4 + 0.5 * abs(power)
    return max(power - longest, -_LARGEST), min(power + longest, _LARGEST)


def _side(top: _Stop, k: int, path: Array, error: float) -> list[tuple[float, float]]:
    """The signed root and α at each stop. Where the profile turns back, the interval spans the dip."""
    _, *stops = walk(top, partial(_power_held, k, path), error, _power_reach, _POWER_PACE)
    roots = [max(stop.root(top), 1e-6) for stop in stops]
    return [
        (np.sign(error) * roots[i], stop.position)
        for i, stop in enumerate(stops)
        if roots[i] < min(roots[i + 1 :], default=np.inf) - 1e-9
    ]


def profiled_powers(top: MarginalPoint, drawn: Array, covariance: Array) -> tuple[Array, Array]:
    """(draw, free power) in the ranks of those `drawn`, and which powers the data leave without a limit.

    `covariance` is that of θ.
    """
    problem = top.problem
    profiled = drawn.copy()
    unlimited = np.zeros(problem.powers, dtype=bool)
    for j, k in enumerate(range(problem.size, problem.size + problem.powers)):
        error = float(np.sqrt(covariance[k, k]))
        path = covariance[k] / covariance[k, k] / np.where(top.setting.scale > 0, top.setting.scale, np.inf)
        if _is_normal(top, k, path, error):
            continue
        below, above = (_side(_stop(top, k), k, path, sign * error) for sign in (-1, 1))
        roots, powers = np.transpose([*below[::-1], (0.0, top.x[k]), *above])
        unlimited[j] = roots[0] > -1.96 or roots[-1] < 1.96
        if len(roots) > 1:
            # The root is nearly linear in α near zero, and in its log far from it.
            curve = PchipInterpolator(roots, np.arcsinh(powers))
            scores = normal_scores(len(drawn)).clip(roots[0], roots[-1])
            profiled[np.argsort(drawn[:, j], kind="stable"), j] = np.sinh(curve(scores))
    return levelled(profiled), unlimited
