"""What to tell the user about a finished run."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import listing
from frailtyzoo._quantities import Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import variance_at_zero


def sampling_problems(diagnostics: pd.DataFrame, diverging: Array, chains: int, target_accept: float) -> list[str]:
    problems = []
    if diverging.any():
        problems.append(
            f"{int(diverging.sum())} of {len(diverging)} draws diverged, so part of the posterior may be missed. "
            f"Try target_accept={1 - (1 - target_accept) / 5:.3g}, tighter priors or a simpler model."
        )
    if len(diverging) < 8 * chains:
        problems.append("There are too few draws to judge convergence. Try more draws.")
    if (high := diagnostics["r_hat"] > 1.01).any():
        problems.append(
            f"R-hat is above 1.01 for {listing(diagnostics.index[high], 4)} (at most "
            f"{diagnostics['r_hat'].max():.3f}), "
            "so the chains disagree. Try more tune and draws."
        )
    elif (low := diagnostics["ess_bulk"] < 100).any():
        problems.append(f"There are under 100 effective draws of {listing(diagnostics.index[low], 4)}. Try more draws.")
    return problems


def without_sandwich(data: SurvivalData) -> list[str]:
    """Where an estimate would have sandwich errors, a posterior must say that it has none."""
    notes = []
    if data.robust is not None:
        notes.append(
            "A posterior has no sandwich errors, so cluster() does not widen its intervals. Use estimate(), or a "
            "frailty for those clusters."
        )
    if data.weight_unit is not None and data.design.weights is not None:
        notes.append(
            f"The posterior takes the sampling weights as counts, scaled to their effective number of "
            f"{data.event_count:,.4g} events. For sandwich errors use estimate()."
        )
    elif data.weight_unit is None and not data.counted:
        notes.append(
            f"The posterior takes the weights as counts, of {data.weight.sum():,.6g} rows in all, so its intervals "
            "depend on their scale. For sampling weights use estimate(), which gives sandwich errors."
        )
    return notes


def unlearnt_variances(quantities: tuple[Quantity, ...]) -> list[str]:
    """Variances whose posterior is as dense at zero as anywhere, on the scale of a deviation."""
    notes = []
    for item in quantities:
        if item.prior is None or len(item.draws) < 400:
            continue
        for name, draws in zip(item.names, np.sqrt(item.draws).T, strict=True):
            counts = np.histogram(draws, np.linspace(0, np.quantile(draws, 0.95) + 1e-300, 7))[0]
            if counts[0] == counts.max():
                notes.append(variance_at_zero(f"The posterior mode of {name}"))
    return notes


def unused_priors(names: Collection[str]) -> list[str]:
    note = (
        f"estimate() maximises the likelihood and does not use priors=, so the prior on {listing(list(names))} has no "
        "effect here. For a fit with priors, use sample()."
    )
    return [note] if names else []
