"""Draws of the events in each block of time, for Breslow's baseline under a sandwich.

With M_gb the martingale residual of group g in block b, the counts have the covariance Σ_g M_g M_g'. With the group's
influence I_g on the coefficients, they have the covariance Σ_g M_g I_g' with those (Lin, Wei, Yang and Ying 2000).
"""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import square_root
from frailtyzoo.hazards._part import GroupInfluence


def robust_counts(
    events: Array, residuals: Array, by_group: GroupInfluence, coefficients: Array, rng: np.random.Generator
) -> Array:
    """(block, draw), given the (draw, coefficient). Each is nearly a gamma variable with the mean `events`.

    That is Wilson and Hilferty's cube of a normal score z: events × (1 - c / 9 + z √c / 3)³, where c is the count's
    variance over its squared mean.
    """
    covariance = by_group.inflation * residuals.T @ residuals
    # A stratum's residuals sum to zero, so where it is one group, its counts keep their Poisson variance.
    covariance += np.diag(events * np.exp(-((np.diag(covariance) / events / 1e-3) ** 2)))
    deviations = np.sqrt(np.diag(covariance)).clip(1e-12)
    c = (deviations / events).clip(max=2.0) ** 2
    # The cube weakens correlations by this factor, so the scores' are raised by it.
    units = deviations * ((1 - c / 9) ** 2 + c / 9)
    correlation = covariance / np.outer(units, units)
    np.fill_diagonal(correlation, 1.0)

    with_coefficients = by_group.inflation * (residuals / units).T @ by_group.influence
    shifts = coefficients - coefficients.mean(axis=0)
    # The coefficients' draws vary at least as the groups make them, and more if they are few or penalised.
    least = by_group.inflation * by_group.influence.T @ by_group.influence
    drawn = shifts.T @ shifts / len(shifts)
    scales = np.sqrt(np.diag(least + drawn)).clip(1e-150)
    variance = least + _positive_part(drawn - least, scales)
    regression = with_coefficients / scales @ np.linalg.pinv(variance / np.outer(scales, scales), 1e-10, True) / scales
    rest = square_root(correlation - regression @ with_coefficients.T)
    scores = regression @ shifts.T + rest @ rng.standard_normal((len(events), len(shifts)))
    return events[:, None] * (1 - c[:, None] / 9 + scores * np.sqrt(c[:, None]) / 3).clip(0) ** 3


def _positive_part(matrix: Array, scales: Array) -> Array:
    root = scales[:, None] * square_root(matrix / np.outer(scales, scales))
    return root @ root.T
