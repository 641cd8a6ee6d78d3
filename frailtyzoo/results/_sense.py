"""No interval is NaN, or leaves out its own estimate, in silence."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import ConvergenceWarning, warn
from frailtyzoo._quantities import count_draws
from frailtyzoo.results._state import FitState

# Relative. The draws of frailties are in single precision.
_ROUNDING = 1e-5
# Fewer draws may all lie to one side by chance.
_FEWEST_DRAWS = 20


def make_sense(fit: FitState, table: Array, usual: tuple[Array, Array]) -> None:
    """Check a summary (..., 4), given the `usual` 95% interval of its draws.

    An estimate can lie just outside its draws, as one at a boundary does, and the interval then reaches out to it. So
    does any of a repaired fit, whose prior keeps the draws from an infinite estimate. A fit that was saved without a
    verdict keeps its intervals.
    """
    estimate, lower, upper = table[..., 0], table[..., 2], table[..., 3]
    if count := int(np.sum(np.isnan(lower) | np.isnan(upper))):
        warn(
            f"{count} of {lower.size} intervals are NaN, because the hazard is zero or overflows there in some draws. "
            "Ask within the times and covariates that have events.",
            ConvergenceWarning,
        )
    verdict = (fit.info or {}).get("self_check")
    with np.errstate(invalid="ignore"):
        margin = (usual[1] - usual[0]) / 2 + _ROUNDING * np.abs(estimate) + 1e-12
        if verdict == "repaired" or count_draws(fit.parameters) < _FEWEST_DRAWS:
            margin = np.inf
        outside = (estimate < usual[0] - margin) | (estimate > usual[1] + margin)
        if verdict is not None:
            np.copyto(lower, estimate, where=~outside & (estimate < lower))
            np.copyto(upper, estimate, where=~outside & (estimate > upper))
        outside &= (estimate < lower) | (estimate > upper)
    if outside.any():
        warn(
            f"{int(outside.sum())} of {lower.size} intervals leave out their own estimate, because {_cause(fit)}",
            ConvergenceWarning,
        )


def _cause(fit: FitState) -> str:
    if fit.method == "bootstrap":
        return "the refits are few, or biased against the estimate. Use more of them, or sample()."
    if (fit.info or {}).get("self_check") is None:
        return "this fit's normal approximation was not checked against its likelihood. Fit it again, or use sample()."
    return "the answer is far from linear in the parameters that are drawn. Use sample()."
