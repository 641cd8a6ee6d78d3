"""The likelihood of proportional hazards with a shared frailty integrated out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from frailtyzoo._jit import Array, exponentials, kernel, vector_kernel
from frailtyzoo.likelihoods._hazard_kernels import FAMILIES, baseline, baseline_pullback
from frailtyzoo.likelihoods._law_kernels import law_moments
from frailtyzoo.likelihoods._laws import FrailtyLaw, check_spline, floats, scalar
from frailtyzoo.likelihoods._op import KernelOp


@dataclass(frozen=True)
class Hazard:
    """A baseline hazard. Make one with the ``*_hazard`` functions.

    With strata, give each parameter a leading dimension with one entry for each stratum.
    """

    _breaks: Any = None
    _log_weights: Any = None
    _order: int = 0
    _family: str | None = None
    _first: Any = 0.0
    _second: Any = 0.0
    _share: Any = 1.0

    def _inputs(self, strata: int) -> tuple[Any, Any, Any, Any]:
        """log weights, parameters, share and breaks, as kernels take them."""

        def by_stratum(value: Any, *inner: int) -> Any:
            tensor = floats(value)
            if tensor.type.shape == (strata, *inner):
                return tensor
            if isinstance(tensor, pt.TensorConstant):
                return floats(np.broadcast_to(tensor.data, (strata, *inner)))
            return pt.broadcast_to(tensor, (strata, *inner))

        log_weights = breaks = np.zeros((strata, 1))
        parameters = np.zeros((strata, 2))
        if self._order:
            log_weights = by_stratum(self._log_weights, self._log_weights.type.shape[-1])
            breaks = by_stratum(self._breaks, self._breaks.type.shape[-1])
        if self._family:
            parameters = pt.stack([by_stratum(self._first), by_stratum(self._second)], axis=1)
        return log_weights, parameters, scalar(self._share)[None], breaks


def spline_hazard(breaks: Any, log_weights: Any, order: int = 4) -> Hazard:
    """``Σ exp(log_weights[k]) B_k(t)``, and its last value beyond the last break.

    `breaks` holds 0, the interior knots and the upper bound; there are ``len(breaks) + order - 2`` weights.
    """
    log_weights = check_spline(breaks, log_weights, order)
    if not isinstance(breaks, pt.TensorVariable) and np.asarray(breaks)[0] != 0:
        raise ValueError(f"breaks={breaks!r} must begin at time 0.")
    return Hazard(floats(breaks), log_weights, order)


def piecewise_hazard(breaks: Any, log_rates: Any) -> Hazard:
    """``exp(log_rates[k])`` on ``(breaks[k], breaks[k + 1]]``."""
    return spline_hazard(breaks, log_rates, order=1)


def exponential_hazard(log_rate: Any) -> Hazard:
    """A constant hazard."""
    return Hazard(_family="exponential", _first=log_rate)


def weibull_hazard(log_rate: Any, log_shape: Any) -> Hazard:
    """The hazard whose integral is ``exp(log_rate) * t ** exp(log_shape)``."""
    return Hazard(_family="weibull", _first=log_rate, _second=log_shape)


def lognormal_hazard(mu: Any, log_sigma: Any) -> Hazard:
    """The hazard of a time whose log is normal with mean `mu` and deviation ``exp(log_sigma)``."""
    return Hazard(_family="lognormal", _first=mu, _second=log_sigma)


def mixed_hazard(spline: Hazard, parametric: Hazard, weight: Any) -> Hazard:
    """``weight × spline + (1 - weight) × parametric``."""
    if not spline._order or parametric._order:
        raise ValueError("mixed_hazard takes a spline hazard, then a parametric one, then the spline's weight.")
    return Hazard(
        spline._breaks,
        spline._log_weights,
        spline._order,
        parametric._family,
        parametric._first,
        parametric._second,
        weight,
    )


class Spells(NamedTuple):
    """Rows as the kernel reads them: `places` holds each row's entry, exit, cluster and event."""

    times: Array
    bounds: Array
    deaths: Array
    places: Array
    events: Array


def index_spells(start: Array, stop: Array, event: Array, cluster: Array, stratum: Array) -> Spells:
    """Find each stratum's distinct times, so that the hazard is evaluated once at each."""
    values, ranks = np.unique(np.concatenate([start, stop]), return_inverse=True)
    keys, where = np.unique(np.tile(stratum, 2) * len(values) + ranks, return_inverse=True)
    entry, leaving = np.split(where, 2)
    return Spells(
        values[keys % len(values)],
        np.searchsorted(keys // len(values), np.arange(stratum.max() + 2)),
        np.bincount(leaving, event, len(keys)),
        np.stack([entry, leaving, cluster, event.astype(np.int64)]),
        np.bincount(cluster, event),
    )


@vector_kernel
def add_product(eta: Array, columns: Array, coefficients: Array) -> Array:
    """eta + X β, where `columns` is X transposed."""
    result = eta.copy()
    for j in range(len(columns)):
        for i in range(len(eta)):
            result[i] += columns[j, i] * coefficients[j]
    return result


@vector_kernel
def transposed_product(columns: Array, by_eta: Array) -> Array:
    result = np.empty(len(columns))
    for j in range(len(columns)):
        total = 0.0
        for i in range(len(by_eta)):
            total += columns[j, i] * by_eta[i]
        result[j] = total
    return result


@kernel
def shared_frailty_kernel(
    coefficients: Array,
    eta: Array,
    log_weights: Array,
    parameters: Array,
    share: Array,
    law: Array,
    shape: Array,
    scores: Array,
    law_kinds: Array,
    breaks: Array,
    hazard_kinds: Array,
    columns: Array,
    times: Array,
    bounds: Array,
    deaths: Array,
    places: Array,
    events: Array,
) -> tuple[Array, ...]:
    """The log likelihood, its seven gradients, and each cluster's log likelihood and cumulative hazard."""
    order, family = hazard_kinds[0], hazard_kinds[1]
    shares = np.full(len(bounds) - 1, share[0])
    log_hazard, cumulative, parts = baseline(
        times, bounds, deaths, breaks, log_weights, parameters, shares, order, family
    )
    entry, leaving, cluster, event = places[0], places[1], places[2], places[3]
    linear = add_product(eta, columns, coefficients)
    risk = exponentials(linear)
    pointwise, sums = np.zeros(len(events)), np.zeros(len(events))
    for i in range(len(eta)):
        if event[i]:
            pointwise[cluster[i]] += log_hazard[leaving[i]] + linear[i]
        sums[cluster[i]] += risk[i] * max(cumulative[leaving[i]] - cumulative[entry[i]], 0.0)

    by_shape = np.zeros(len(shape))
    values, by_sums, by_variance, by_law_share = law_moments(
        events, sums, law[0], law[1], scores, shape, law_kinds[0], law_kinds[1], by_shape
    )
    for c in range(len(events)):
        pointwise[c] += values[c]

    by_eta, by_cumulative = np.empty(len(eta)), np.zeros(len(times))
    for i in range(len(eta)):
        pull = by_sums[cluster[i]] * risk[i]
        by_eta[i] = event[i] + pull * (cumulative[leaving[i]] - cumulative[entry[i]])
        by_cumulative[leaving[i]] += pull
        by_cumulative[entry[i]] -= pull
    by_weights, by_parameters, by_share = baseline_pullback(
        times, bounds, breaks, log_weights, share[0], order, family, log_hazard, parts, deaths, by_cumulative
    )
    return (
        np.full(1, pointwise.sum()),
        transposed_product(columns, by_eta),
        by_eta,
        by_weights,
        by_parameters,
        np.full(1, by_share),
        np.array([by_variance, by_law_share]),
        by_shape,
        pointwise,
        sums,
    )


def shared_frailty_inputs(
    spells: Spells, x: Array, coefficients: Any, eta: Any, hazard: Hazard, frailty: FrailtyLaw
) -> list[Any]:
    log_weights, parameters, share, breaks = hazard._inputs(len(spells.bounds) - 1)
    kinds = np.array([hazard._order, FAMILIES[hazard._family]])
    return [coefficients, eta, log_weights, parameters, share, *frailty._inputs(), breaks, kinds, x.T, *spells]


SHARED_FRAILTY = KernelOp(shared_frailty_kernel, 7, extras=2)


def checked_rows(stop: Any, event: Any, start: Any, strata: Any) -> tuple[Array, Array, Array, Array]:
    """Plain arrays from a user's own model, checked because kernels trust what they get."""
    stop, event = np.array(stop, dtype=float), np.array(event, dtype=float)
    start = np.zeros_like(stop) if start is None else np.array(start, dtype=float)
    stratum = np.zeros(stop.shape, dtype=np.int64) if strata is None else checked_codes(strata, "strata", stop)
    if stop.ndim != 1 or not len(stop) or not stop.shape == event.shape == start.shape:
        raise ValueError("time, event and start must be vectors of one length.")
    if not (np.isfinite(stop) & (start >= 0) & (start <= stop)).all():
        raise ValueError("Times must be finite, with 0 <= start <= time in every row.")
    if not np.isin(event, (0, 1)).all():
        raise ValueError("event must be 0 or 1 in every row.")
    return start, stop, event, stratum


def checked_codes(labels: Any, argument: str, like: Array) -> Array:
    codes = pd.factorize(np.asarray(labels), sort=True)[0].astype(np.int64)
    if codes.shape != like.shape or (codes < 0).any():
        raise ValueError(f"{argument} must have a label for every row.")
    return codes


def row_vector(eta: Any, like: Array) -> Any:
    eta = floats(eta)
    return pt.broadcast_to(eta, like.shape) if eta.ndim == 0 else pt.specify_shape(eta, like.shape)


def shared_frailty_loglik(
    time: Any,
    event: Any,
    eta: Any,
    hazard: Hazard,
    frailty: FrailtyLaw | None = None,
    *,
    cluster: Any = None,
    start: Any = None,
    strata: Any = None,
) -> Any:
    """The log likelihood of the hazard ``U × hazard(t) × exp(eta)``, with U integrated out.

    Parameters
    ----------
    time, event : array
        When each row ends, and 1 if it ends in an event.
    eta : vector
        Each row's linear predictor.
    hazard : Hazard
    frailty : FrailtyLaw, optional
    cluster : array, optional
        Labels of the rows that share a frailty. By default each row has its own.
    start : array, optional
        When each row enters.
    strata : array, optional
        Labels; in sorted order they match the leading dimension of the hazard's parameters.

    Returns
    -------
    scalar tensor
        For ``pm.Potential``.

    Examples
    --------
    >>> from frailtyzoo import likelihoods as lk
    >>> total = lk.shared_frailty_loglik([1.0], [1], 0.0, lk.exponential_hazard(0.0), lk.gamma_law(1.0))
    >>> print(total.eval().round(4))  # log(1 / 4)
    -1.3863
    """
    start, stop, event, stratum = checked_rows(time, event, start, strata)
    codes = np.arange(len(stop)) if cluster is None else checked_codes(cluster, "cluster", stop)
    spells = index_spells(start, stop, event, codes, stratum)
    no_columns = np.zeros((len(stop), 0))
    return SHARED_FRAILTY.value(
        *shared_frailty_inputs(spells, no_columns, np.zeros(0), row_vector(eta, stop), hazard, frailty or FrailtyLaw())
    )
