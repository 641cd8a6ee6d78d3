"""Is the normal approximation good enough for the intervals that rest on it?

A screen that needs no likelihood comes first. It doubts a fit that did not converge, or has an indefinite information,
events between visits, a weakly determined parameter or few events a parameter. The likelihood is then compared with its
quadratic model in two ways, both before any sandwich:

- along each weakly determined coefficient, two standard errors to either side, where it should have fallen by 2;
- at draws of the approximation, few of which should lie far from the model.

The second asks what harms an interval: draws that the data rule out. A Pareto k would also fail a harmless skew in many
dimensions, as that of Cox's jumps.

Where the likelihood is concave and times are exact, the penalised coefficients are held. Their prior is proper, so they
cannot be flat, and their skew only widens a band where there are no events.
"""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import square_root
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
    """The `flat` coordinates need a prior; `ruled_out` says that too many draws were."""

    flat: Array
    ruled_out: bool = False

    @property
    def failed(self) -> bool:
        return self.ruled_out or bool(self.flat.any())


def check(surface: Surface, data: SurvivalData, converged: bool) -> Verdict:
    coordinates = surface.coordinates
    concave = converged and not data.intervals.any() and not _is_indefinite(surface)
    covariance = surface.covariance_given_wiggles if concave else surface.covariance
    errors = np.sqrt(np.diag(covariance))
    reach = coordinates.weak_prior.reach
    weak = ~(errors < _WEAK * reach)
    if not converged:
        weak |= np.abs(surface.estimate - coordinates.start) > 4 * reach
    parameters = np.isfinite(reach).sum()
    flat = np.zeros(coordinates.size, dtype=bool)
    if concave and not weak.any() and data.event_count >= _EVENTS_PER_PARAMETER * parameters:
        return Verdict(flat)
    for j in np.flatnonzero(weak):
        flat[j] = not converged or not _is_quadratic_along(surface, covariance[j] / errors[j])
    return Verdict(flat, not flat.any() and _are_ruled_out(surface, _draws(surface, concave), 8 if concave else 4))


def _is_indefinite(surface: Surface) -> bool:
    mirrored = np.diag(surface.curvature(surface.information)) - surface.coordinates.ridge
    return bool((mirrored > 1.01 * np.abs(np.diag(surface.information)) + 1e-6).any())


def _is_quadratic_along(surface: Surface, one_error: Array) -> bool:
    falls = [2 + surface.excess_fall(surface.estimate + side * one_error) for side in (-2, 2)]
    return _FALLS[0] < min(falls) and max(falls) < _FALLS[1]


def _draws(surface: Surface, given_wiggles: bool) -> Array:
    """(coefficient, draw). They have a seed of their own, so that the verdict is the data's and not the user's."""
    rng = np.random.default_rng(0)
    if not given_wiggles:
        return surface.quadratic.draw(surface.scale, surface.coordinates.blocks, surface.slices, _DRAWS, rng)
    root = square_root(surface.covariance_given_wiggles)
    return surface.estimate[:, None] + root @ rng.standard_normal((root.shape[1], _DRAWS))


def _are_ruled_out(surface: Surface, draws: Array, limit: float) -> bool:
    # Each parameter's skew adds a little to every draw's excess.
    limit += (~surface.penalised).sum() / 4
    failures = 0
    for coefficients in draws.T:
        failures += abs(surface.excess_fall(coefficients)) > limit
        if failures == _TOO_MANY:
            return True
    return False
