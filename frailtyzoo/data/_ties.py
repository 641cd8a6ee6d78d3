"""Times that were rounded so coarsely that a smooth hazard cannot read them as exact."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._survival import SurvivalData


def heavy_ties_note(data: SurvivalData) -> str | None:
    """A warning for a model that reads times as exact, if its events crowd on a few of them.

    The measure is the chance that two events share their time, Σ d (d - 1) / (D (D - 1)) for d events at a time
    and D in all. One in ten means about ten distinct times. Finer times still matter when each has so many
    events that a flexible hazard can see the spikes.
    """
    exact = (data.event == 1) & ~data.intervals
    times, where = np.unique(data.stop[exact], return_inverse=True)
    weight = data.weight[exact]
    if len(times) == len(weight):
        return None
    # Weights that are not counts say nothing of ties.
    counts = np.bincount(where, weight if (weight == np.round(weight)).all() else None)
    total = counts.sum()
    shared = counts @ (counts - 1) / (total * (total - 1))
    heavy = shared > 0.1 or (shared > 0.025 and total / len(times) >= 12)
    if total < 10 or not heavy or len(weight) < 0.5 * data.event.sum():
        return None
    if data.design.layout.stacks:
        return (
            f"The {total:,.0f} events fall on only {len(times):,} distinct times. This model reads times as exact, "
            "which biases its curves and its frailty variance when they were rounded. Use finer times, or hazard='cox'."
        )
    return (
        f"The {total:,.0f} events fall on only {len(times):,} distinct time{'s' if len(times) > 1 else ''}. This model "
        "reads times as exact, which biases its curves and its frailty variance when they were rounded. If an event "
        f"at t lies within the unit of time before t, write Surv(..., resolution={_unit(times, counts):.6g}). If "
        "events were found at visits, write Surv(lower, upper, type='interval2')."
    )


def _unit(times: Array, counts: Array) -> float:
    """The step that most often parts a tied time from the one before, each counting by its events."""
    tied = (counts > 1) & (times > 0)
    if not tied.any():
        return 1.0
    steps = np.diff(times[tied], prepend=0.0)
    weight = counts[tied]
    # Delayed entry makes the first step long.
    if len(steps) > 1:
        steps = steps[1:]
        weight = weight[1:]
    order = np.argsort(steps)
    return float(steps[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)])
