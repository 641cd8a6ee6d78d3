"""The `Predictor` of proportional hazards: a row's hazard is exp(η + x'β) times its stratum's baseline."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, vector_exp, vector_kernel
from frailtyzoo._backend._resources import require_memory
from frailtyzoo.hazards._baseline import Curve, Times, Values
from frailtyzoo.hazards._part import Hazards, Predictor, Spans
from frailtyzoo.hazards.sums._proportional_totals import ProportionalTotals, joined
from frailtyzoo.hazards.sums._totals import totals_of
from frailtyzoo.terms._membership import Membership
from frailtyzoo.terms._penalties import Coordinates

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
    pull: Array, cumulative: Array, risk: Array, exact: Array, row: Array, entry: Array, leaving: Array, times: int
) -> tuple[Array, Array]:
    """The derivatives of Q by each row's linear predictor, and by the cumulative baseline at each time."""
    by_linear = exact.copy()
    by_baseline = np.zeros(times)
    for j in range(len(row)):
        by_linear[row[j]] -= pull[j] * cumulative[j]
        amount = pull[j] * risk[row[j]] * (leaving[j] != entry[j])
        by_baseline[leaving[j]] -= amount
        by_baseline[entry[j]] += amount
    return by_linear, by_baseline


class ProportionalSums(Predictor):
    """The coefficients are each piece's parameters, stratum by stratum, and then those of the columns `x`.

    A baseline is evaluated once at each distinct time of each stratum.
    """

    def __init__(self, pieces: Sequence[Piece], x: Array, stratum: Array, spans: Spans) -> None:
        self.pieces = pieces
        self.x = np.asfortranarray(x)
        self.spans = spans
        values, ranks = np.unique(np.concatenate([spans.start, spans.stop]), return_inverse=True)
        keys, where = np.unique(np.tile(stratum[spans.row], 2) * len(values) + ranks, return_inverse=True)
        self.entry, self.leaving = np.split(where, 2)
        self.at_event = self.leaving[spans.events]
        self.deaths = np.bincount(self.at_event, spans.event_weights, len(keys))
        owners = keys // len(values)
        self.times: list[Times] = []
        self.own_times: list[slice] = []
        self.own_parameters: list[slice] = []
        log_units = np.zeros(len(keys))
        self.baseline_size = 0
        for piece in pieces:
            bounds = np.searchsorted(owners, np.arange(piece.strata.start, piece.strata.stop + 1))
            own = slice(bounds[0], bounds[-1])
            log_units[own] = np.log(piece.unit)
            self.times.append(
                Times(
                    values[keys[own] % len(values)] / piece.unit, bounds - bounds[0], owners[own] - piece.strata.start
                )
            )
            self.own_times.append(own)
            self.own_parameters.append(slice(self.baseline_size, self.baseline_size + len(piece.strata) * piece.width))
            self.baseline_size = self.own_parameters[-1].stop
        self.log_units = log_units[self.at_event]
        self.to_own_units = float(spans.event_weights @ self.log_units)

    def curves(self, coefficients: Array) -> list[Values]:
        return [
            piece.curve.at(coefficients[own].reshape(-1, piece.width), times)
            for piece, own, times in zip(self.pieces, self.own_parameters, self.times, strict=True)
        ]

    def at(self, coefficients: Array, eta: Array) -> "ProportionalHazards":
        return ProportionalHazards(self, coefficients, eta)


totals_of.register(ProportionalSums, ProportionalTotals)


class ProportionalHazards:
    def __init__(self, owner: ProportionalSums, coefficients: Array, eta: Array) -> None:
        self._owner = owner
        self._coefficients = coefficients
        self._values = owner.curves(coefficients)
        linear = eta + owner.x @ coefficients[owner.baseline_size :]
        baseline = joined([values.cumulative for values in self._values])
        self._risk, self.cumulative = _accumulate(linear, owner.spans.row, owner.entry, owner.leaving, baseline)
        self.log_hazard = joined([values.log_hazard for values in self._values])[owner.at_event]
        self.log_hazard += linear[owner.spans.events] - owner.log_units

    def _distributed(self, pull: Array) -> tuple[Array, Array]:
        owner = self._owner
        places = (owner.spans.row, owner.entry, owner.leaving)
        return _distribute(pull, self.cumulative, self._risk, owner.spans.exact, *places, len(owner.deaths))

    def gradient(self, pull: Array) -> Array:
        owner = self._owner
        by_linear, by_baseline = self._distributed(pull)
        by_curves = [
            values.pull_back(owner.deaths[own], by_baseline[own]).ravel()
            for values, own in zip(self._values, owner.own_times, strict=True)
        ]
        return np.concatenate([*by_curves, by_linear @ owner.x])

    @cached_property
    def _moved(self) -> list[tuple[int, Array, Values, Values]]:
        """For each piece and parameter: the piece, the parameter's place in each stratum, and the curves either side.

        Strata do not interact, so one step serves them all.
        """
        found = []
        for k, (piece, times) in enumerate(zip(self._owner.pieces, self._owner.times, strict=True)):
            p = self._coefficients[self._owner.own_parameters[k]].reshape(-1, piece.width)
            for column, step in enumerate(_STEP * np.eye(piece.width)):
                places = self._owner.own_parameters[k].start + column + piece.width * np.arange(len(p))
                found.append((k, places, piece.curve.at(p + step, times), piece.curve.at(p - step, times)))
        return found

    def _by_time(self, curve: str) -> Array:
        """(time, baseline parameter): the derivatives of the "log_hazard" or of the "cumulative" baseline."""
        owner = self._owner
        slopes = np.zeros((len(owner.deaths), owner.baseline_size))
        for k, places, up, down in self._moved:
            times = np.arange(owner.own_times[k].start, owner.own_times[k].stop)
            with np.errstate(invalid="ignore"):
                slopes[times, places[owner.times[k].stratum]] = (getattr(up, curve) - getattr(down, curve)) / (
                    2 * _STEP
                )
        return slopes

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

    def information(self, pull: Array) -> Array:
        owner = self._owner
        size = owner.baseline_size
        information = np.zeros((self._jacobian.shape[1],) * 2)
        information[size:] = (owner.x[owner.spans.row].T * pull) @ self._jacobian
        information[:size, size:] = information[size:, :size].T
        by_baseline = self._distributed(pull)[1]
        for k, places, up, down in self._moved:
            own = owner.own_times[k]
            change = down.pull_back(owner.deaths[own], by_baseline[own]) - up.pull_back(
                owner.deaths[own], by_baseline[own]
            )
            columns = np.arange(owner.own_parameters[k].start, owner.own_parameters[k].stop).reshape(change.shape)
            information[places[:, None], columns] = change / (2 * _STEP)
        # Q is concave in a spline's weights, but its curvature in their logs has their score too, of either sign.
        # Leaving that out gives Fisher's information. Half the curvature always stays, for a weight that meets no
        # event.
        score = self.gradient(pull)
        # An event in an interval adds to that curvature as an exact one does, though not within Q.
        within = owner.spans.intervals
        curvature = np.diag(information) - (pull / self.cumulative.clip(1e-100))[within] @ self._jacobian[within] ** 2
        for piece, own in zip(owner.pieces, owner.own_parameters, strict=True):
            places = np.arange(own.start, own.stop).reshape(-1, piece.width)[:, : piece.log_weights]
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

    def gradient(self, pull: Array) -> Array:
        return self._inner.gradient(pull) @ self._mapping

    def information(self, pull: Array) -> Array:
        return self._mapping.T @ self._inner.information(pull) @ self._mapping

    def slopes(self, z: Membership) -> Array:
        return self._inner.slopes(z) @ self._mapping

    def event_slopes(self) -> Array:
        return self._inner.event_slopes() @ self._mapping
