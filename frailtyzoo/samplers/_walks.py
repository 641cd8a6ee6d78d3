"""Many jumps for one evaluation of the likelihood: the method of surrogate transitions.

A *walk* is a run of Metropolis steps on a cheap density π*, the spline's prior times its guide's likelihood. It is
reversible under π*, so its end y replaces its start x with the chance min(1, π(y) π*(x) / (π(x) π*(y))).

The guide leaves each block's log total s free, where the data do not. So each walk is tied to a draw z ~ N(s(x), τ²),
and π* has the factor N(z; s, τ²). The joint target has it too, and it cancels from the chance.
"""

import math
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, inner_kernel, kernel
from frailtyzoo.hazards.sums._spline_curve import AREA, LOG_HEIGHT, fill_spline
from frailtyzoo.samplers._jumps import propose, spans
from frailtyzoo.terms._guides import Counts
from frailtyzoo.terms.bases._bspline import count_intervals

# τ, as a share of the data's own 1 / sqrt(events).
_TIE = 0.7
# The share of a guided walk's steps that only nudge a weight, so that the weights follow the knots.
_NUDGES = 0.2
NUDGE = -1
KIND, TAKEN, OFFSET = range(3)


class Cheap(NamedTuple):
    """π*. `log_sets` is the log prior of one set of so many knots."""

    places: Array
    log_sets: Array
    order: int
    mu: float
    sigma: float
    factor: float
    counts: Counts


@inner_kernel
def _log_cheap(value: Array, cheap: Cheap, log_totals: Array) -> float:
    """log prior + Σ events × log h(t) - Σ_blocks total × s, where s = log ∫ at risk × h. Fills `log_totals` with s."""
    most = len(cheap.log_sets) - 1
    breaks = value[: most + 2]
    count = count_intervals(breaks) - 1
    weights = value[most + 2 : most + 2 + count + cheap.order]
    height = cheap.log_sets[count] - len(weights) * math.log(cheap.sigma * math.sqrt(2.0 * math.pi))
    for k in range(len(weights)):
        height -= 0.5 * ((weights[k] - cheap.mu) / cheap.sigma) ** 2
    counts = cheap.counts
    if not len(counts.times):
        return height
    shares = spans(value, cheap.places, most, cheap.order)
    mean = 0.0
    for k in range(len(weights)):
        mean += shares[k] * weights[k]
    log_weights = np.empty((1, len(weights)))
    for k in range(len(weights)):
        log_weights[0, k] = cheap.factor * (weights[k] - mean)
    found = np.empty((3, len(counts.times)))
    bounds = np.empty(2, np.int64)
    bounds[0] = 0
    bounds[1] = len(counts.times)
    fill_spline(counts.times, bounds, breaks.reshape(1, most + 2), log_weights, cheap.order, found)
    for b in range(len(log_totals)):
        log_totals[b] = 0.0
    for j in range(1, len(counts.times)):
        height += counts.events[j] * found[LOG_HEIGHT, j]
        log_totals[counts.block[j]] += counts.at_risk[j] * (found[AREA, j] - found[AREA, j - 1])
    for b in range(len(log_totals)):
        log_totals[b] = np.log(log_totals[b])
        height -= counts.totals[b] * log_totals[b]
    return height


@kernel
def walk(
    value: Array,
    cheap: Cheap,
    chances: Array,
    scale: float,
    reach: int,
    uniforms: Array,
    normals: Array,
    steps: Array,
) -> float:
    """Walk `value` in place, and give the rise of log π* without its tie.

    Each row of `steps` gets the kind of a proposal, whether it was taken, and a death's offset.
    """
    totals = cheap.counts.totals
    most = len(cheap.log_sets) - 1
    log_totals = np.empty(len(totals))
    first = here = _log_cheap(value, cheap, log_totals)
    anchors = np.empty(len(totals))
    tie = 0.0
    for b in range(len(totals)):
        normal = normals[len(steps) + b]
        anchors[b] = log_totals[b] + normal * _TIE / math.sqrt(totals[b])
        tie -= 0.5 * normal * normal
    proposal = np.empty(len(value))
    for step in range(len(steps)):
        for k in range(len(value)):
            proposal[k] = value[k]
        own = uniforms[step]
        width = scale * (1.0 if own[4] < 0.75 else 0.25)
        if own[6] < _NUDGES and len(totals):
            in_use = count_intervals(value[: most + 2]) - 1 + cheap.order
            proposal[most + 2 + int(own[1] * in_use)] += scale * normals[step]
            kind = NUDGE
            log_ratio = log_jacobian = offset = 0.0
        else:
            kind, log_ratio, log_jacobian, offset = propose(
                proposal, cheap.places, chances, cheap.order, False, width, reach, own, normals[step]
            )
        steps[step, KIND] = kind
        steps[step, TAKEN] = 0.0
        steps[step, OFFSET] = offset
        if math.isnan(log_ratio):
            continue
        there = _log_cheap(proposal, cheap, log_totals)
        new_tie = 0.0
        for b in range(len(totals)):
            new_tie -= 0.5 * totals[b] * ((log_totals[b] - anchors[b]) / _TIE) ** 2
        if math.log1p(-own[5]) < there + new_tie - here - tie + log_ratio + log_jacobian:
            for k in range(len(value)):
                value[k] = proposal[k]
            here = there
            tie = new_tie
            steps[step, TAKEN] = 1.0
    return here - first
