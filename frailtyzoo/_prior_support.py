"""Where a user's PyMC distribution has its mass.

PyMC states no support. Its transform is only a hint: a truncated exponential with one bound gets the whole line
below that bound. So the density is tried on both sides of each number at which it could begin or end.
"""

import functools
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyzoo._backend._compat import pytensor_settings, python_mode
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pm, pt, pytensor

# A prior with no more than this outside a parameter's range is cut off there.
_STRAY_MASS = 0.01
_WITH_ATOMS = ("Censored", "DiracDelta", "Hurdle")
# An unconstrained coordinate that a transform takes to the end of its range.
_FAR = 800.0
_PYMC_FAILURES = (ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError)


class UnusablePrior(ValueError):
    """Its text ends a sentence that begins with the prior's name."""


@dataclass(frozen=True)
class Support:
    """With `loose_transform`, PyMC's own coordinate would stray beyond the ends."""

    low: float
    high: float
    loose_transform: bool


def _or_none(*ends: float) -> list[float | None]:
    return [end if np.isfinite(end) else None for end in ends]


def _transform_range(prior: TensorVariable) -> tuple[float, float]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="No safe default transform")
        transform = pm.distributions.transforms._default_transform(prior.owner.op, prior)
    if transform is None:
        return -np.inf, np.inf
    ends = transform.backward(pt.as_tensor_variable(np.array([-_FAR, _FAR])), *prior.owner.inputs)
    low, high = np.sort(ends.eval(mode=python_mode()))
    return low if low != -_FAR else -np.inf, high if high != _FAR else np.inf


def _density_range(prior: TensorVariable, low: float, high: float) -> tuple[float, float]:
    """The transform's range, narrowed where the density ends sharply. A tail that only underflows has no end."""
    numbers = [
        np.ravel(node.data)
        for node in pytensor.graph.traversal.ancestors([prior])
        if isinstance(node, pt.TensorConstant)
    ]
    edges = np.unique(np.concatenate([[-np.pi, 0.0, 1.0, np.pi, low, high], *numbers]))
    edges = edges[np.isfinite(edges)]
    gap = 1e-9 * np.abs(edges).clip(1e-100)
    graph = pm.logp(prior, np.column_stack([edges - gap, edges + gap]), warn_rvs=False)
    log_density, again = pm.draw(graph, 2, random_seed=0, mode=python_mode())
    if not np.array_equal(log_density, again, equal_nan=True):
        raise ValueError("its parameters are random")
    if not (log_density > -np.inf).any():
        raise ValueError("its parameters are out of range")
    just_below, just_above = (log_density > -np.inf).T
    first, last = np.flatnonzero(just_below | just_above)[[0, -1]]
    return float(low if just_below[first] else edges[first]), float(high if just_above[last] else edges[last])


@functools.lru_cache(maxsize=64)
def support_of(prior: TensorVariable) -> Support:
    if (
        prior.owner is None
        or prior.name is not None
        or not isinstance(prior.owner.op, pm.logprob.abstract.MeasurableOp)
    ):
        raise UnusablePrior("must be an unnamed PyMC distribution, as pm.Normal.dist(0, 1) is, without arithmetic")
    has_atoms = any(word in type(prior.owner.op).__name__ for word in _WITH_ATOMS)
    if prior.ndim or has_atoms or not prior.dtype.startswith("float"):
        raise UnusablePrior("must be the continuous distribution of one number")
    try:
        with pytensor_settings(), np.errstate(all="ignore"):
            outer_low, outer_high = _transform_range(prior)
            low, high = _density_range(prior, outer_low, outer_high)
    except _PYMC_FAILURES as error:
        reason = str(error).partition("\n")[0]
        raise UnusablePrior(f"has no density ({reason})") from None
    return Support(low, high, low > outer_low or high < outer_high)


def within(prior: TensorVariable, low: float, high: float) -> TensorVariable:
    """The prior itself; or if only a far tail of it lies outside the range, without that tail."""
    support = support_of(prior)
    if low <= support.low and support.high <= high:
        return prior
    with suppress(*_PYMC_FAILURES), pytensor_settings(), np.errstate(all="ignore"):
        ends = np.array([low, high])
        shares = np.exp(pm.logcdf(prior, np.nan_to_num(ends, posinf=0, neginf=0)).eval(mode=python_mode()))
        below_low, below_high = np.where(np.isfinite(ends), shares, [0.0, 1.0])
        if below_high - below_low >= 1 - _STRAY_MASS:
            return pm.Truncated.dist(prior, *_or_none(low, high))
    raise UnusablePrior(
        f"reaches from {support.low:g} to {support.high:g}, but the parameter lies between {low:g} and {high:g}. "
        "Cut it off with pm.Truncated.dist"
    )


def sampling_options(prior: TensorVariable, shape: tuple[int, ...]) -> dict[str, Any]:
    """What ``register_rv`` needs so that a chain starts inside the support and keeps to it."""
    support = support_of(prior)
    if not support.loose_transform:
        return {}
    low, high = support.low, support.high
    with pytensor_settings(), np.errstate(all="ignore"):
        usual = float(pm.distributions.distribution.support_point(prior).eval(mode=python_mode()))
    start = next(value for value in (usual, (low + high) / 2, low + 1, high - 1) if low < value < high)
    return {
        "default_transform": pm.distributions.transforms.Interval(*_or_none(low, high)),
        "initval": np.full(shape, start),
    }


def draw(distribution: TensorVariable, rng: np.random.Generator) -> Array | None:
    """None where PyMC cannot draw, as from a flat prior."""
    with suppress(*_PYMC_FAILURES), pytensor_settings(), np.errstate(all="ignore"):
        return pm.draw(distribution, random_seed=rng, mode=python_mode())
    return None
