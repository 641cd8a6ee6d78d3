"""Is the normal approximation good enough for the intervals that rest on it?

A screen that needs no likelihood comes first. Where it raises doubt, the likelihood is compared with its quadratic
model in two ways, both before any sandwich:

- along each weakly determined coefficient, two standard errors to either side, where it should have fallen by 2;
- at draws of the approximation, few of which should lie far from the model.

The second asks what harms an interval: draws that the data rule out. A Pareto k would also fail a harmless skew in many
dimensions, as that of Cox's jumps.
"""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._surface import Surface

_EVENTS_PER_PARAMETER = 10
# A coefficient is weakly determined if its standard error exceeds this share of its reach.
_WEAK = 0.25
# The falls allowed at two standard errors. The log of a rate with one event has 1.1 and 4.4.
_FALLS = (1.0, 6.0)
_DRAWS = 100
# So many of those would make up one tail of a 95% interval.
_TOO_MANY = 3


@dataclass(frozen=True)
class Verdict:
    """`doubts` are the screen's. The `flat` coordinates need a prior; `ruled_out` says that too many draws were."""

    doubts: tuple[str, ...]
    flat: Array
    ruled_out: bool = False

    @property
    def failed(self) -> bool:
        return self.ruled_out or bool(self.flat.any())


def check(surface: Surface, data: SurvivalData, converged: bool) -> Verdict:
    coordinates = surface.coordinates
    errors = np.sqrt(np.diag(surface.covariance))
    reach = coordinates.weak_prior.reach
    weak = ~(errors < _WEAK * reach)
    if not converged:
        weak |= np.abs(surface.estimate - coordinates.start) > 4 * reach
    doubts = _screen(surface, data, weak, converged)
    flat = np.zeros(coordinates.size, dtype=bool)
    if not doubts:
        return Verdict(doubts, flat)
    for j in np.flatnonzero(weak):
        flat[j] = not converged or not _is_quadratic_along(surface, surface.covariance[j] / errors[j])
    return Verdict(doubts, flat, not flat.any() and _draws_are_ruled_out(surface))


def _screen(surface: Surface, data: SurvivalData, weak: Array, converged: bool) -> tuple[str, ...]:
    coordinates = surface.coordinates
    parameters = np.isfinite(coordinates.weak_prior.reach).sum() + 3 * len(coordinates.blocks)
    diagonal = np.abs(np.diag(surface.information))
    mirrored = np.diag(surface.curvature(surface.information)) - coordinates.ridge
    doubts = {
        "no convergence": not converged,
        "a weakly determined parameter": weak.any(),
        "an indefinite information": (mirrored > 1.01 * diagonal + 1e-6).any(),
        "few events a parameter": data.event_count < _EVENTS_PER_PARAMETER * parameters,
        "events between visits": data.intervals.any(),
    }
    return tuple(name for name, raised in doubts.items() if raised)


def _is_quadratic_along(surface: Surface, one_error: Array) -> bool:
    falls = [2 + surface.excess_fall(surface.estimate + side * one_error) for side in (-2, 2)]
    return _FALLS[0] < min(falls) and max(falls) < _FALLS[1]


def _draws_are_ruled_out(surface: Surface) -> bool:
    """The draws have a seed of their own, so that the verdict is the data's and not the user's seed's."""
    blocks = surface.coordinates.blocks
    draws = surface.quadratic.draw(surface.scale, blocks, surface.slices, _DRAWS, np.random.default_rng(0))
    # Each parameter's skew adds a little to every draw's excess.
    limit = 8 + (~surface.penalised).sum() / 4
    failures = 0
    for coefficients in draws.T:
        failures += abs(surface.excess_fall(coefficients)) > limit
        if failures == _TOO_MANY:
            return True
    return False
