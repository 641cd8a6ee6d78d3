"""Profile likelihood intervals for the frailty's powers α.

Where the data say little of a power, its likelihood is far from normal: flat toward large values, and steep toward
zero. So its row of the summary takes draws that follow the signed root of its profile, as σ's do in `_profile`.
"""

import copy

import numpy as np
from scipy.interpolate import PchipInterpolator

from frailtyzoo._backend._jit import Array
from frailtyzoo.estimators._draws import normal_scores
from frailtyzoo.estimators._marginal import Curvature, MarginalPoint, maximise
from frailtyzoo.laws._powers import levelled

# The profile is followed to this root in steps of about this much, or to this size of α's coordinate.
_FARTHEST = 2.8
_STRIDE = 1.2
_LARGEST = 8.0
# The precision of the ridge that holds α.
_HOLD = 1e6
# The normal approximation stays if the roots at the ends of its 95% interval are within this of 1.96.
_NEAR = 0.25


def _start_at(x: Array, k: int, near: MarginalPoint) -> MarginalPoint:
    """The point x, in a problem that holds its entry k."""
    problem = copy.copy(near.setting.problem)
    own = np.arange(len(x)) == k
    problem.ridge = np.where(own, _HOLD, problem.ridge)
    problem.start = np.where(own, x, problem.start)
    return near.at(x, near.setting._replace(problem=problem))


def _moved(point: MarginalPoint, step: Array) -> Array:
    """x + step, with σ moved on the scale of its log."""
    x = point.x + step
    x[-1] = min(
        point.x[-1] * np.exp(np.clip(step[-1] / point.x[-1], -1, 1)), point.setting.problem.law.largest_deviation
    )
    return x


def _root(top: MarginalPoint, value: float) -> float:
    return float(np.sqrt(2 * max(top.value - value, 0.0))) if np.isfinite(value) else np.inf


def _is_normal(top: MarginalPoint, k: int, path: Array, error: float) -> bool:
    """Judged by one Newton step from each end."""
    information = top.information + np.diag(_HOLD * (np.arange(len(path)) == k))
    for distance in (-1.96 * error, 1.96 * error):
        if abs(top.x[k] + distance) > _LARGEST:
            return False
        end = _start_at(_moved(top, distance * path), k, top)
        gain = end.gradient @ Curvature(end.setting, information, end.x[-1]).step_from(end) / 2
        if not abs(_root(top, end.value + gain) - 1.96) < _NEAR:
            return False
    return True


def _side(top: MarginalPoint, k: int, path: Array, step: float) -> list[tuple[float, float]]:
    """The signed root and α at each stop, in the direction of the first `step`."""
    stops = []
    last = top
    for _ in range(12):
        if _root(top, last.value) > _FARTHEST or np.sign(step) * last.x[k] >= _LARGEST:
            break
        # A long step can leave the ridge of the likelihood.
        reach = 0.4 + 0.5 * abs(last.x[k])
        step = float(np.clip(step, max(-reach, -_LARGEST - last.x[k]), min(reach, _LARGEST - last.x[k])))
        guesses = (_moved(last, step * path), last.x + step * (np.arange(len(path)) == k))
        start = max((_start_at(x, k, last) for x in guesses), key=lambda own: np.nan_to_num(own.value, nan=-np.inf))
        stop = maximise(start, 5e-3) if np.isfinite(start.value) else start
        gain = _root(top, stop.value) - _root(top, last.value)
        if gain < 2 * _STRIDE:
            path = (stop.x - last.x) / (stop.x[k] - last.x[k])
            last = stop
            stops.append((np.sign(step) * max(_root(top, stop.value), 1e-6), stop.x[k]))
        step *= np.clip(_STRIDE / max(gain, 1e-9), 0.25, 4.0)
    return stops


def _rising(stops: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Where the profile turns back, the interval spans the dip."""
    sizes = np.abs([root for root, _ in stops])
    later = np.minimum.accumulate(np.append(sizes, np.inf)[::-1])[::-1][1:]
    return [stop for stop, size, least in zip(stops, sizes, later, strict=True) if size < least - 1e-9]


def profiled_powers(top: MarginalPoint, drawn: Array, covariance: Array) -> tuple[Array, Array]:
    """(draw, free power) in the ranks of those `drawn`, and which powers the data leave without a limit.

    `covariance` is that of θ.
    """
    problem = top.setting.problem
    found = drawn.copy()
    unlimited = np.zeros(problem.powers, dtype=bool)
    for j, k in enumerate(range(problem.size, problem.size + problem.powers)):
        error = float(np.sqrt(covariance[k, k]))
        path = covariance[k] / covariance[k, k] / np.where(top.setting.scale > 0, top.setting.scale, np.inf)
        if _is_normal(top, k, path, error):
            continue
        below, above = (_rising(_side(top, k, path, sign * _STRIDE * error)) for sign in (-1, 1))
        roots, powers = np.transpose([*below[::-1], (0.0, top.x[k]), *above])
        unlimited[j] = roots[0] > -1.96 or roots[-1] < 1.96
        if len(roots) > 1:
            # The root is nearly linear in α near zero, and in its log far from it.
            curve = PchipInterpolator(roots, np.arcsinh(powers))
            scores = normal_scores(len(drawn)).clip(roots[0], roots[-1])
            found[np.argsort(drawn[:, j], kind="stable"), j] = np.sinh(curve(scores))
    return levelled(found), unlimited
