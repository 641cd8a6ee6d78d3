"""The `Predictor` of proportional hazards: a row's hazard is exp(η + x'β) times its stratum's baseline."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, vector_exp, vector_kernel
from frailtyzoo._backend._resources import require_memory
from frailtyzoo.hazards._baseline import Curve, Times, Values
from frailtyzoo.hazards._part import Hazards, Predictor, Spans
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._penalties import Coordinates, block_slices

# Of the central differences that give a baseline's second derivatives, to eight digits.
_STEP = 1e-4


class Piece(NamedTuple):
    """A baseline's curve, on times over `unit`, with `width` parameters for each of its strata.

    The first so many of those are the `log_weights` of a spline.
    """

    curve: Curve
    strata: range
    width: int
    unit: float = 1.0
    log_weights: int = 0


@vector_kernel
def _accumulate(linear: Array, row: Array, entry: Array, leaving: Array, baseline: Array) -> tuple[Array, Array]:
    """Each row's risk, and each span's hazard."""
    risk = np.empty(len(linear))
    for i in range(len(linear)):
        risk[i] = vector_exp(linear[i])
    cumulative = np.empty(len(row))
    for j in range(len(row)):
        cumulative[j] = risk[row[j]] * max(baseline[leaving[j]] - baseline[entry[j]], 0.0)
    return risk, cumulative


@vector_kernel
def _distribute(
    weights: Array, cumulative: Array, risk: Array, exact: Array, row: Array, entry: Array, leaving: Array, times: int
) -> tuple[Array, Array]:
    """The derivatives of Q by each row's linear predictor, and by the cumulative baseline at each time."""
    by_linear = exact.copy()
    by_baseline = np.zeros(times)
    for j in range(len(row)):
        by_linear[row[j]] -= weights[j] * cumulative[j]
        amount = weights[j] * risk[row[j]] * (leaving[j] != entry[j])
        by_baseline[leaving[j]] -= amount
        by_baseline[entry[j]] += amount
    return by_linear, by_baseline


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class ProportionalSums(Predictor):
    """The coefficients are each piece's parameters, stratum by stratum, and then those of the columns `x`.

    A baseline is evaluated once at each distinct time of each stratum.
    """

    def __init__(self, pieces: Sequence[Piece], x: Array, stratum: Array, spans: Spans) -> None:
        self.x = np.asfortranarray(x)
        self.spans = spans
        values, ranks = np.unique(np.concatenate([spans.start, spans.stop]), return_inverse=True)
        keys, where = np.unique(np.tile(stratum[spans.row], 2) * len(values) + ranks, return_inverse=True)
        self.entry, self.leaving = np.split(where, 2)
        self.at_event = self.leaving[spans.events]
        self.deaths = np.bincount(self.at_event, spans.event_weights, len(keys))
        self.stratum_of_time, rank = np.divmod(keys, len(values))
        self._pieces = []
        self._time_slices = []
        parameter_slices = block_slices(tuple(len(piece.strata) * piece.width for piece in pieces))
        for piece, parameters in zip(pieces, parameter_slices, strict=True):
            bounds = np.searchsorted(self.stratum_of_time, np.arange(piece.strata.start, piece.strata.stop + 1))
            within = slice(bounds[0], bounds[-1])
            strata = self.stratum_of_time[within] - piece.strata.start
            times = Times(values[rank[within]] / piece.unit, bounds - bounds[0], strata)
            self._pieces.append((piece, parameters, times))
            self._time_slices.append(within)
        by_stratum = [piece for piece in pieces for _ in piece.strata]
        self.log_units = np.log([piece.unit for piece in by_stratum])[stratum[spans.events]]
        self.to_own_units = float(spans.event_weights @ self.log_units)
        # Each of the baselines' parameters has a stratum, and a place among that stratum's.
        self.stratum_of_parameter = np.repeat(np.arange(len(by_stratum)), [piece.width for piece in by_stratum])
        self.place = np.concatenate([np.arange(piece.width) for piece in by_stratum])
        self.is_log_weight = np.concatenate([np.arange(piece.width) < piece.log_weights for piece in by_stratum])
        self.baseline_size = len(self.place)

    def baseline(self, coefficients: Array) -> Values:
        """The pieces as one curve, over the times of all strata."""
        curves = [piece.curve.at(coefficients[at].reshape(-1, piece.width), times) for piece, at, times in self._pieces]

        def pull_back(by_log: Array, by_cumulative: Array) -> Array:
            pieces = zip(curves, self._time_slices, strict=True)
            return _joined([curve.pull_back(by_log[at], by_cumulative[at]).ravel() for curve, at in pieces])

        log_hazard = _joined([curve.log_hazard for curve in curves])
        return Values(log_hazard, _joined([curve.cumulative for curve in curves]), pull_back)

    def at(self, coefficients: Array, eta: Array) -> "ProportionalHazards":
        return ProportionalHazards(self, coefficients, eta)


class ProportionalHazards:
    def __init__(self, owner: ProportionalSums, coefficients: Array, eta: Array) -> None:
        self._owner = owner
        self._p = coefficients[: owner.baseline_size]
        self._baseline = baseline = owner.baseline(self._p)
        linear = eta + owner.x @ coefficients[owner.baseline_size :]
        spans = owner.spans
        self._risk, self.cumulative = _accumulate(linear, spans.row, owner.entry, owner.leaving, baseline.cumulative)
        self.log_hazard = baseline.log_hazard[owner.at_event] + (linear[spans.events] - owner.log_units)

    def _distributed(self, weights: Array) -> tuple[Array, Array]:
        owner = self._owner
        places = (owner.spans.row, owner.entry, owner.leaving)
        return _distribute(weights, self.cumulative, self._risk, owner.spans.exact, *places, len(owner.deaths))

    def gradient(self, weights: Array) -> Array:
        by_linear, by_baseline = self._distributed(weights)
        return np.concatenate([self._baseline.pull_back(self._owner.deaths, by_baseline), by_linear @ self._owner.x])

    @cached_property
    def _moved(self) -> list[tuple[Values, Values]]:
        """The baseline a step up and down, for each place. Strata do not interact, so one step serves them all."""
        owner = self._owner
        steps = [_STEP * (owner.place == place) for place in np.unique(owner.place)]
        return [(owner.baseline(self._p + step), owner.baseline(self._p - step)) for step in steps]

    def _by_time(self, curve: str) -> Array:
        """(time, baseline parameter): the derivatives of the "log_hazard" or of the "cumulative" baseline."""
        owner = self._owner
        with np.errstate(invalid="ignore"):
            changes = np.column_stack([getattr(up, curve) - getattr(down, curve) for up, down in self._moved])
        same_stratum = owner.stratum_of_time[:, None] == owner.stratum_of_parameter
        return np.where(same_stratum, (changes / (2 * _STEP)).take(owner.place, axis=1), 0.0)

    @cached_property
    def _jacobian(self) -> Array:
        """(span, coefficient): the derivatives of H."""
        owner = self._owner
        size = owner.baseline_size + owner.x.shape[1]
        require_memory(
            8.0 * size * (len(owner.spans) + size), "This estimate", "Use fewer strata or knots, or sample()."
        )
        baseline = self._by_time("cumulative")
        row = owner.spans.row
        by_baseline = (baseline[owner.leaving] - baseline[owner.entry]) * self._risk[row, None]
        return np.hstack([by_baseline, owner.x[row] * self.cumulative[:, None]])

    def information(self, weights: Array) -> Array:
        owner = self._owner
        size = owner.baseline_size
        information = np.zeros((self._jacobian.shape[1],) * 2)
        information[size:] = (owner.x[owner.spans.row].T * weights) @ self._jacobian
        information[:size, size:] = information[size:, :size].T
        adjoints = (owner.deaths, self._distributed(weights)[1])
        changes = np.array([down.pull_back(*adjoints) - up.pull_back(*adjoints) for up, down in self._moved])
        same_stratum = owner.stratum_of_parameter[:, None] == owner.stratum_of_parameter
        information[:size, :size] = np.where(same_stratum, changes[owner.place] / (2 * _STEP), 0.0)
        # Q is concave in a spline's weights, but its curvature in their logs has their score too, of either sign.
        # Leaving that out gives Fisher's information. Half the curvature always stays, for a weight that meets no
        # event.
        score = self.gradient(weights)
        # An event in an interval adds to that curvature as an exact one does, though not within Q.
        within = owner.spans.intervals
        of_intervals = (weights / self.cumulative.clip(1e-100))[within] @ self._jacobian[within] ** 2
        curvature = np.diag(information) - of_intervals
        places = np.flatnonzero(owner.is_log_weight)
        information[places, places] += np.maximum(score[places], -np.abs(curvature[places]) / 2)
        return (information + information.T) / 2

    def slopes(self, z: Membership) -> Array:
        return z.transposed @ self._jacobian

    def event_slopes(self) -> Array:
        owner = self._owner
        return np.hstack([self._by_time("log_hazard")[owner.at_event], owner.x[owner.spans.events]])


class Mapped(Predictor):
    """Another predictor, whose coefficients are ``origin + mapping @ coordinates``."""

    def __init__(self, inner: Predictor, mapping: Array, origin: Array, coordinates: Coordinates) -> None:
        self._inner = inner
        self._mapping = mapping
        self._origin = origin
        self.coordinates = coordinates

    def at(self, coefficients: Array, eta: Array) -> "_MappedHazards":
        return _MappedHazards(self._inner.at(self._origin + self._mapping @ coefficients, eta), self._mapping)


class _MappedHazards:
    def __init__(self, inner: Hazards, mapping: Array) -> None:
        self._inner = inner
        self._mapping = mapping
        self.log_hazard = inner.log_hazard
        self.cumulative = inner.cumulative

    def gradient(self, weights: Array) -> Array:
        return self._inner.gradient(weights) @ self._mapping

    def information(self, weights: Array) -> Array:
        return self._mapping.T @ self._inner.information(weights) @ self._mapping

    def slopes(self, z: Membership) -> Array:
        return self._inner.slopes(z) @ self._mapping

    def event_slopes(self) -> Array:
        return self._inner.event_slopes() @ self._mapping
