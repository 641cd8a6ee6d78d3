"""Piecewise-constant hazards whose rates have gamma priors, and are integrated out."""

import numpy as np

from frailtyzoo._jit import Array, exponentials, kernel, logarithms
from frailtyzoo.likelihoods._exposure import by_piece, by_row
from frailtyzoo.likelihoods._membership import add_effects, sum_by_effect
from frailtyzoo.likelihoods._shared_frailty import add_product, transposed_product


@kernel
def integrated_rates_kernel(
    coefficients: Array,
    effects: Array,
    offset: Array,
    columns: Array,
    index: Array,
    value: Array,
    event: Array,
    shapes: Array,
    prior_exposure: Array,
    widths: Array,
    first: Array,
    last: Array,
    skipped: Array,
    reached: Array,
) -> tuple[Array, Array, Array]:
    """Σ δ η - Σ shape × log(exposure), up to a constant. `shapes` are the prior's plus each piece's events."""
    eta = add_effects(add_product(offset, columns, coefficients), index, value, effects)
    risk, total = exponentials(eta), np.sum(event * eta)
    exposure = np.maximum(by_piece(risk, widths, first, last, skipped, reached), 0.0) + prior_exposure
    by_eta = event - risk * by_row(shapes / exposure, widths, first, last, skipped, reached)
    return (
        np.full(1, total - np.sum(shapes * logarithms(exposure))),
        transposed_product(columns, by_eta),
        sum_by_effect(index, value, len(effects), by_eta),
    )
