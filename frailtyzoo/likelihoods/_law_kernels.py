"""Any frailty law: share × B-spline + (1 - share) × parametric, (2.14) of Sharef et al. (2010).

Both parts have mean one and the same variance. Order 0 means no spline, family 0 no parametric part, and
both together no frailty.
"""

import math

import numpy as np

from frailtyzoo._jit import Array, kernel
from frailtyzoo.likelihoods._parametric_laws import (
    BY_SUM,
    BY_VARIANCE,
    VALUE,
    draw_lognormal,
    gamma_moments,
    lognormal_moments,
)
from frailtyzoo.likelihoods._spline_law import spline_moments

FAMILIES = {None: 0, "gamma": 1, "lognormal": 2}


@kernel
def parametric_moments(events: Array, sums: Array, variance: float, family: int) -> Array:
    out = np.zeros((3, len(events)))
    if family == 1:
        gamma_moments(events, sums, variance, out)
    elif family == 2:
        lognormal_moments(events, sums, variance, out)
    else:
        for i in range(len(events)):
            out[VALUE, i], out[BY_SUM, i] = -sums[i], -1.0
    return out


@kernel
def law_moments(
    events: Array,
    sums: Array,
    variance: float,
    share: float,
    scores: Array,
    shape: Array,
    order: int,
    family: int,
    by_shape: Array,
) -> tuple[Array, Array, float, float]:
    """log E[U**D exp(-UA)] and its derivative by A for each cluster; the total's derivatives by variance and share."""
    plain = parametric_moments(events, sums, variance, family)
    if not order:
        return plain[VALUE], plain[BY_SUM], plain[BY_VARIANCE].sum(), 0.0
    rival = np.full(len(events), -np.inf)
    if family:
        for i in range(len(events)):
            rival[i] = plain[VALUE, i] + np.log((1.0 - share) / share)
    spline = np.empty((3, len(events)))
    by_variance, by_share = (
        spline_moments(events, sums, variance, scores, shape, order, rival, spline, by_shape, None),
        0.0,
    )
    if family:
        for i in range(len(events)):
            if spline[0, i] == -np.inf:
                continue
            part = spline[2, i]
            mixed = np.logaddexp(np.log(share) + spline[0, i], math.log1p(-share) + plain[VALUE, i])
            by_share += math.exp(spline[0, i] - mixed) - math.exp(plain[VALUE, i] - mixed)
            by_variance += (1.0 - part) * plain[BY_VARIANCE, i]
            spline[0, i], spline[1, i] = mixed, part * spline[1, i] + (1.0 - part) * plain[BY_SUM, i]
    return spline[0], spline[1], by_variance, by_share


@kernel
def draw_log_frailties(
    events: Array,
    sums: Array,
    variance: float,
    share: float,
    scores: Array,
    shape: Array,
    order: int,
    family: int,
    rng: np.random.Generator,
) -> Array:
    """log U of each cluster from its exact conditional law."""
    spline = np.zeros((4, len(events)))
    if order:
        rival = np.full(len(events), -np.inf)
        if family:
            rival = parametric_moments(events, sums, variance, family)[VALUE] + np.log((1.0 - share) / share)
        spline_moments(events, sums, variance, scores, shape, order, rival, spline, np.empty(0), rng)
    drawn = spline[3]
    for i in range(len(events)):
        if family and (not order or rng.random() >= spline[2, i]):
            if family == 2:
                drawn[i] = draw_lognormal(events[i], sums[i], variance, rng)
            elif variance > 0.0:
                drawn[i] = math.log(
                    max(rng.standard_gamma(events[i] + 1.0 / variance), 1e-300) / (sums[i] + 1.0 / variance)
                )
    return drawn
