"""A fit whose normal approximation has failed its check is made again.

The flat coordinates get a weak normal prior, and the draws come from a short run of the sampler. The estimate stays the
likelihood's own maximum wherever that describes a hazard.
"""

import copy
import dataclasses

import numpy as np

from frailtyzoo._errors import listing
from frailtyzoo.estimators._draws import Draws, coefficient_map, depends_on
from frailtyzoo.estimators._self_check import Verdict
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.likelihoods._parts import Parts


def with_weak_prior(parts: Parts[Frailty], verdict: Verdict) -> Parts[Frailty]:
    hazard = copy.copy(parts.hazard)
    coordinates = hazard.coordinates
    precision = verdict.flat[: coordinates.size] / coordinates.weak_prior.reach**2
    hazard.coordinates = dataclasses.replace(coordinates, ridge=np.maximum(coordinates.ridge, precision))
    return dataclasses.replace(parts, hazard=hazard)


def _describes_a_hazard(first: Draws, second: Draws) -> bool:
    """Whether the first estimate is a maximum at which only levels and indicators have run off to infinity."""
    assert first.surface is not None and second.surface is not None
    prior = first.surface.coordinates.weak_prior
    strayed = np.abs(first.surface.estimate - second.surface.estimate) > 4 * prior.reach
    finite = all(np.isfinite(values).all() for values in first.point.values())
    return first.info["converged"] and finite and not (strayed & ~prior.may_vanish).any()


def repaired(first: Draws, second: Draws, verdict: Verdict, parts: Parts[Frailty], strata: int) -> Draws:
    """The draws of the `second` fit, which had the prior, about the estimate of the `first` if that can stay."""
    fit = second
    stays = _describes_a_hazard(first, second)
    if stays:
        point = first.point | second.hazard.as_draw(first.hazard, np.zeros(strata, dtype=bool))
        fit = dataclasses.replace(first, hazard=second.hazard, parameters=second.parameters, point=point)
    fit.flat = depends_on(coefficient_map(parts.hazard), verdict.flat)
    fit.info["self_check"] = "repaired"
    if not verdict.flat.any():
        fit.remark(
            "The likelihood rules out many draws of the normal approximation, so the draws come from a short run of "
            "the sampler instead."
        )
        return fit
    names = np.array(parts.names, dtype=object)[fit.flat]
    text = (
        f"The likelihood is too flat or too skewed in {listing(names) if len(names) else 'the baseline hazard'} for a "
        "normal approximation. The draws come from a short run of the sampler, with a weak prior there. An answer that "
        "the data cannot give rests on that prior."
    )
    if stays:
        fit.remark(text)
    else:
        fit.notes.append(f"{text} The likelihood has no usable maximum, so the estimate has that prior too.")
    return fit
