"""How an estimator sees a part's parameters, and how a sampler sees penalised ones."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._backend._linear_algebra import residual_information
from frailtyzoo._prior_table import shrunk

# On standardised coefficients; it ends the climb where a covariate separates the events.
RIDGE = 1e-9
# The deviation of a weak prior on a log hazard, or on a log hazard ratio (Gelman, Jakulin, Pittau and Su 2008).
LOG_HAZARD_REACH = 2.5


def ridge_for(least_remainder: float) -> float:
    """The information along nearly collinear columns falls with the square of their remainder. So must the ridge."""
    return RIDGE * min(10 * least_remainder, 1.0) ** 2


@dataclass(frozen=True)
class Block:
    """`size` coefficients that are independent and normal with one unknown deviation, the smoothing.

    The smoothing is reported under `name`, times `unit`; `typical` is its prior mean on that scale. The block's
    degrees of freedom count toward `term`, with so many `unpenalised` ones. An estimate's draws divide the penalty by
    `undersmoothing`.
    """

    name: str
    term: str
    size: int
    typical: float
    unit: float = 1.0
    unpenalised: int = 0
    undersmoothing: float = 1.0

    @property
    def mean(self) -> float:
        """The prior mean of the coefficients' deviation."""
        return self.typical / self.unit


class WeakPrior(NamedTuple):
    """What a coordinate gets if the likelihood is flat in it: a normal prior whose deviation is its `reach`.

    The reach is infinite where the prior is proper already. A coordinate `may_vanish` if it is a level or an indicator,
    so that its running off to infinity only makes some rows' hazard zero.
    """

    reach: Array
    may_vanish: Array

    @classmethod
    def none(cls, size: int) -> "WeakPrior":
        return cls(np.full(size, np.inf), np.zeros(size, dtype=bool))

    @classmethod
    def joined(cls, parts: Iterable["WeakPrior"], order: Array | slice = slice(None)) -> "WeakPrior":
        return cls(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Coordinates:
    """Unbounded parameters: the `blocks` first, then the free ones. Each has a weak `ridge` about its `start`."""

    start: Array
    ridge: Array
    blocks: tuple[Block, ...] = ()
    if_flat: WeakPrior | None = None

    @classmethod
    def free(cls, start: Array, if_flat: WeakPrior | None = None) -> "Coordinates":
        return cls(start, np.full(len(start), RIDGE), if_flat=if_flat)

    @property
    def weak_prior(self) -> WeakPrior:
        return self.if_flat or WeakPrior.none(self.size)

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def standard_normal(self) -> Array:
        """The free coordinates whose ridge is a prior, so that each is less than a degree of freedom."""
        return (np.arange(self.size) >= self.penalised) & (self.ridge == 1)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(block.size for block in self.blocks)

    @property
    def penalised(self) -> int:
        return sum(self.sizes)


def block_slices(sizes: tuple[int, ...], first: int = 0) -> list[slice]:
    ends = np.cumsum([first, *sizes])
    return [slice(low, high) for low, high in itertools.pairwise(ends)]


def penalised_variables(
    information: Array, sizes: tuple[int, ...], deviations: list[TensorVariable]
) -> tuple[list[TensorVariable], Array]:
    """PyMC variables for the penalised blocks, and the rotation from all variables to the coefficients.

    Each block turns to the axes of its information, which leaves its prior as it was.
    """
    rotation = np.eye(len(information))
    if not sizes:
        return [], rotation
    residual = residual_information(information, len(information) - sum(sizes))
    strengths = []
    for block in block_slices(sizes):
        values, vectors = np.linalg.eigh(residual[block, block])
        rotation[block, block] = vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
        strengths.append(values)
    spread = deviations[0] if len(sizes) == 1 else pt.stack(deviations)[np.repeat(np.arange(len(sizes)), sizes)]
    return [shrunk("smooth", spread, np.concatenate(strengths))], rotation


def mode_deviations(smoothing: TensorVariable, strengths: Array, reach: float) -> TensorVariable:
    """Of a spline's modes, whose precision is strength / smoothing² + 1 / reach².

    The second part keeps the prior proper, which the penalty alone does not.
    """
    return smoothing / pt.sqrt(strengths + smoothing**2 / reach**2)
