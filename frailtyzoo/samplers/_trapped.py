"""Start again the chains that warm-up left in a far worse local mode."""

from collections.abc import Callable

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.samplers._chains import Trace

_FEWEST_DRAWS = 100
_TRIES = 2


def _trapped(log_density: Array) -> Array:
    """The chains whose best draw is worse than the best chain's worst, unless they are the majority.

    A lone chain far above the rest may be in the neck of a funnel, where the density is high and the mass is not.
    """
    below = np.flatnonzero(log_density.max(axis=1) < log_density.min(axis=1).max())
    return below if 2 * len(below) <= len(log_density) else below[:0]


def restart_trapped(
    trace: Trace, seeds: list[np.random.SeedSequence], run: Callable[[list[np.random.SeedSequence]], Trace]
) -> list[str]:
    """Replace those chains in `trace` by new ones from `run`, and give what the user must be told."""
    if "lp" not in trace or trace["lp"].shape[1] < _FEWEST_DRAWS:
        return []
    gaps: list[float] = []
    for _ in range(_TRIES):
        if not len(chains := _trapped(trace["lp"])):
            break
        try:
            again = run([seeds[chain].spawn(1)[0] for chain in chains])
        except KeyboardInterrupt:
            break
        if again["lp"].shape != trace["lp"][chains].shape:
            break
        means = trace["lp"].mean(axis=1)
        gaps += list(means.max() - means[chains])
        for name, column in again.items():
            trace[name][chains] = column
    if not gaps:
        return []
    return [
        f"{len(gaps)} run(s) of a chain ended in a local mode, at least {min(gaps):.0f} lower in log density, and were "
        "started again. The draws leave that mode out. If R-hat is fine, nothing more is needed."
    ]
