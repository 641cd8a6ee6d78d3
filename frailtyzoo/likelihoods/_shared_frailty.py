"""Proportional hazards with a shared frailty integrated out, for a user's own PyMC model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards._baseline import Curve
from frailtyzoo.hazards._parametric import FAMILIES, Family
from frailtyzoo.hazards.sums._proportional_sums import Piece, ProportionalSums
from frailtyzoo.hazards.sums._spline_curve import MixedCurve, SplineCurve
from frailtyzoo.likelihoods._arguments import check_spline, checked_codes, checked_spans, floats, row_vector, scalar
from frailtyzoo.likelihoods._laws import FrailtyLaw
from frailtyzoo.likelihoods._marginal import MarginalLikelihood
from frailtyzoo.likelihoods._op import log_likelihood


@dataclass(frozen=True)
class BaselineHazard:
    """A baseline hazard whose parameters are tensors of your model. Make one with the ``*_hazard`` functions.

    With strata, give each parameter a leading dimension with one entry for each stratum.
    """

    _curve: Curve
    _parameters: tuple[TensorVariable, ...]


def _parametric(family: str, *p: Any) -> BaselineHazard:
    """From the entries of `p` that the family's formula reads."""
    return BaselineHazard(FAMILIES[family], tuple(floats(entry)[..., None] for entry in p))


def spline_hazard(breaks: Any, log_weights: Any, order: int = 4) -> BaselineHazard:
    """``Σ exp(log_weights[k]) B_k(t)``, and its last value beyond the last break.

    `breaks` holds 0, the interior knots and the upper bound; there are ``len(breaks) + order - 2`` weights.

    Parameters
    ----------
    breaks : vector
        Rising times, from 0.
    log_weights : vector
        One for each basis function.
    order : int
        1 is a step function, 2 a broken line, 4 a cubic spline.
    """
    log_weights = check_spline(breaks, log_weights, order)
    if not isinstance(breaks, pt.TensorVariable) and np.asarray(breaks)[0] != 0:
        raise ValueError(f"breaks={breaks!r} must begin at time 0.")
    return BaselineHazard(SplineCurve(order), (log_weights, disconnected_grad(floats(breaks))))


def piecewise_hazard(breaks: Any, log_rates: Any) -> BaselineHazard:
    """``exp(log_rates[k])`` on ``(breaks[k], breaks[k + 1]]``.

    Parameters
    ----------
    breaks : vector
        Rising times, from 0.
    log_rates : vector
        One for each piece.
    """
    return spline_hazard(breaks, log_rates, order=1)


def exponential_hazard(log_rate: Any) -> BaselineHazard:
    """A constant hazard.

    Parameters
    ----------
    log_rate : scalar
        The log of the cumulative hazard at time 1.
    """
    return _parametric("exponential", log_rate, 0.0)


def weibull_hazard(log_rate: Any, log_shape: Any) -> BaselineHazard:
    """The hazard whose integral is ``exp(log_rate) * t ** exp(log_shape)``.

    Parameters
    ----------
    log_rate : scalar
        The log of the cumulative hazard at time 1.
    log_shape : scalar
        0 gives a constant hazard, and more a rising one.
    """
    return _parametric("weibull", log_rate, log_shape)


def lognormal_hazard(mu: Any, log_sigma: Any) -> BaselineHazard:
    """The hazard of a time whose log is normal with mean `mu` and deviation ``exp(log_sigma)``.

    Parameters
    ----------
    mu : scalar
        The log of the median time.
    log_sigma : scalar
        The log of the log time's standard deviation.
    """
    return _parametric("lognormal", mu, log_sigma)


def mixed_hazard(spline: BaselineHazard, parametric: BaselineHazard, weight: Any) -> BaselineHazard:
    """``weight × spline + (1 - weight) × parametric``.

    Parameters
    ----------
    spline : BaselineHazard
        From `spline_hazard`.
    parametric : BaselineHazard
        From `exponential_hazard`, `weibull_hazard` or `lognormal_hazard`.
    weight : scalar
        The spline's share, between 0 and 1.
    """
    if not isinstance(spline._curve, SplineCurve) or not isinstance(parametric._curve, Family):
        raise ValueError("mixed_hazard takes a spline hazard, then a parametric one, then the spline's weight.")
    logit = pt.log(scalar(weight)) - pt.log1p(-scalar(weight))
    mixture = MixedCurve(spline._curve, parametric._curve, len(parametric._parameters))
    return BaselineHazard(mixture, (*spline._parameters, *parametric._parameters, logit[None]))


def _with_eta(
    likelihood: MarginalLikelihood, coefficients: Array, eta: Array, p: Array
) -> tuple[float, Array, Array, Array]:
    hazards = likelihood.predictor.at(coefficients, eta)
    integral = likelihood.integrate(likelihood.channels(hazards), p, np.zeros(0))
    weights = likelihood.pull(integral.by_channel)
    by_eta = likelihood.spans.exact - weights * hazards.cumulative
    return hazards.log_hazard.sum() + integral.value.sum(), hazards.gradient(weights), by_eta, integral.by_parameters


def shared_frailty_loglik(
    time: Any,
    event: Any,
    eta: Any,
    hazard: BaselineHazard,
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
    hazard : BaselineHazard
        From one of the ``*_hazard`` functions.
    frailty : FrailtyLaw, optional
        From one of the ``*_law`` functions.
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
    spans = checked_spans(time, event, start)
    stratum = checked_codes(strata, "strata", 0 * spans.row)
    count = int(stratum.max()) + 1
    p = pt.concatenate([pt.broadcast_to(part, (count, part.type.shape[-1])) for part in hazard._parameters], axis=1)
    piece = Piece(hazard._curve, range(count), sum(part.type.shape[-1] for part in hazard._parameters))
    sums = ProportionalSums([piece], np.zeros((len(spans), 0)), stratum, spans)
    law = frailty or FrailtyLaw()
    likelihood = MarginalLikelihood(sums, spans, np.zeros(0), law._law, checked_codes(cluster, "cluster", spans.row))
    return log_likelihood(partial(_with_eta, likelihood), p.ravel(), row_vector(eta, len(spans)), law._vector())
