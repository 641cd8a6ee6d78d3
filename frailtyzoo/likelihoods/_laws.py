"""Frailty laws for a PyMC model, and the integral of a cluster's likelihood over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from frailtyzoo._errors import check_count
from frailtyzoo._jit import Array, kernel
from frailtyzoo.likelihoods._law_kernels import FAMILIES, law_moments
from frailtyzoo.likelihoods._op import KernelOp
from frailtyzoo.likelihoods._spline_law import SCORE_BOUND


@dataclass(frozen=True)
class FrailtyLaw:
    """A frailty law with mean one. Make one with `gamma_law`, `lognormal_law`, `spline_law` or `mixed_law`."""

    _variance: Any = 0.0
    _family: str | None = None
    _scores: Any = ()
    _shape: Any = ()
    _order: int = 0
    _share: Any = 1.0

    def _inputs(self) -> tuple[Any, Any, Any, Array]:
        """(variance, share), shape, scores and (order, family), as kernels take them."""
        shape, scores = (np.zeros(1), np.zeros(1)) if not self._order else (self._shape, self._scores)
        return (
            pt.stack([scalar(self._variance), scalar(self._share)]),
            shape,
            scores,
            np.array([self._order, FAMILIES[self._family]]),
        )


def scalar(value: Any) -> Any:
    tensor = floats(value).astype("float64")
    if tensor.ndim:
        raise ValueError(f"Expected one number, not an array with {tensor.ndim} dimensions.")
    return tensor


def floats(value: Any) -> Any:
    return value if isinstance(value, pt.TensorVariable) else pt.as_tensor_variable(np.array(value, dtype=float))


def check_spline(breaks: Any, weights: Any, order: int) -> Any:
    """The weights, with their length asserted, since a kernel does not check its indices."""
    check_count("order", order)
    weights = floats(weights)
    if not isinstance(breaks, pt.TensorVariable):
        edges = np.asarray(breaks, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
            raise ValueError(f"breaks={breaks!r} must be two or more increasing numbers.")
    count = floats(breaks).type.shape[-1]
    if count is None:
        raise ValueError("breaks must have a known length. Use pt.specify_shape.")
    if weights.ndim == 0 or weights.type.shape[-1] not in (None, count + order - 2):
        raise ValueError(
            f"{count} breaks and order {order} need {count + order - 2} weights, not {weights.type.shape}."
        )
    return pt.specify_shape(weights, (*[None] * (weights.ndim - 1), count + order - 2))


def gamma_law(variance: Any) -> FrailtyLaw:
    """Gamma frailty with mean one.

    Examples
    --------
    >>> from frailtyzoo.likelihoods import frailty_integral, gamma_law
    >>> print(frailty_integral([0], [1.0], gamma_law(1.0)).eval().round(4))  # log(1 / 2)
    -0.6931
    """
    return FrailtyLaw(variance, "gamma")


def lognormal_law(variance: Any) -> FrailtyLaw:
    """Lognormal frailty with mean one. `variance` is the multiplier's; its log has ``log(1 + variance)``."""
    return FrailtyLaw(variance, "lognormal")


def spline_law(variance: Any, shape: Any, breaks: Any = None, order: int = 4) -> FrailtyLaw:
    """A B-spline density with mean one and this variance.

    Parameters
    ----------
    variance : scalar
    shape : vector
        The log of each weight's departure from a gamma-like law. Zeros give that law.
    breaks : vector, optional
        Bounds and interior knots, as normal scores; ``len(breaks) + order - 2`` must be the length of
        `shape`. By default they are equally spaced from -4 to 4.
    order : int
        4 is cubic.
    """
    if breaks is None:
        size = floats(shape).type.shape[-1]
        if size is None or size < order:
            raise ValueError(f"shape must have a known length of at least {order}, or breaks must be given.")
        breaks = np.linspace(-SCORE_BOUND, SCORE_BOUND, size - order + 2)
    return FrailtyLaw(variance, None, floats(breaks), check_spline(breaks, shape, order), order)


def mixed_law(spline: FrailtyLaw, family: str, weight: Any) -> FrailtyLaw:
    """``weight × spline + (1 - weight) × family``, where the "gamma" or "lognormal" part has the same variance."""
    if not spline._order or family not in ("gamma", "lognormal"):
        raise ValueError("mixed_law takes a spline_law, then 'gamma' or 'lognormal', then the spline's weight.")
    return FrailtyLaw(spline._variance, family, spline._scores, spline._shape, spline._order, weight)


@kernel
def frailty_integral_kernel(
    sums: Array, law: Array, shape: Array, scores: Array, kinds: Array, events: Array
) -> tuple[Array, Array, Array, Array]:
    by_shape = np.zeros(len(shape))
    values, by_sums, by_variance, by_share = law_moments(
        events, sums, law[0], law[1], scores, shape, kinds[0], kinds[1], by_shape
    )
    return np.full(1, values.sum()), by_sums.copy(), np.array([by_variance, by_share]), by_shape


def frailty_integral(events: Any, cumulative_hazard: Any, frailty: FrailtyLaw) -> Any:
    """Σ log E[U**D exp(-U A)] over clusters: all that a shared frailty adds to a likelihood.

    Parameters
    ----------
    events : array of int
        D, each cluster's count of events.
    cumulative_hazard : vector
        A, each cluster's summed cumulative hazard without frailty.
    frailty : FrailtyLaw

    Returns
    -------
    scalar tensor
        Add the log hazards of the events, and give the total to ``pm.Potential``.
    """
    counts = np.array(events, dtype=float)
    if counts.ndim != 1 or not ((counts >= 0) & (counts == np.round(counts)) & (counts < 1e9)).all():
        raise ValueError("events must be a vector of counts, one for each cluster.")
    sums = pt.specify_shape(floats(cumulative_hazard), counts.shape)
    return KernelOp(frailty_integral_kernel, 3).value(sums, *frailty._inputs(), counts)
