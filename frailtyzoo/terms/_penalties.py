"""How an estimator sees a part's parameters, and how a sampler sees penalised ones."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from frailtyzoo._jit import Array
from frailtyzoo._linear_algebra import residual_information
from frailtyzoo._prior_table import shrunk

# On standardised coefficients; it ends the climb where a covariate separates the events.
RIDGE = 1e-9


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


@dataclass(frozen=True)
class Coordinates:
    """Unbounded parameters: the `blocks` first, then the free ones. Each has a weak `ridge` about its `start`."""

    start: Array
    ridge: Array
    blocks: tuple[Block, ...] = ()

    @classmethod
    def free(cls, start: Array) -> "Coordinates":
        return cls(start, np.full(len(start), RIDGE))

    @property
    def size(self) -> int:
        return len(self.start)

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
    for own in block_slices(sizes):
        values, vectors = np.linalg.eigh(residual[own, own])
        rotation[own, own] = vectors * np.where(vectors.sum(axis=0) < 0, -1.0, 1.0)
        strengths.append(values)
    spread = deviations[0] if len(sizes) == 1 else pt.stack(deviations)[np.repeat(np.arange(len(sizes)), sizes)]
    return [shrunk("smooth", spread, np.concatenate(strengths))], rotation


def mode_deviations(smoothing: TensorVariable, strengths: Array, reach: float) -> TensorVariable:
    """Of a spline's modes, whose precision is strength / smoothing² + 1 / reach².

    The second part keeps the prior proper, which the penalty alone does not.
    """
    return smoothing / pt.sqrt(strengths + smoothing**2 / reach**2)
