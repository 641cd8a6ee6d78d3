"""All that a frailty law needs to know of the data, and what it gives back.

Given its frailty U, a cluster's likelihood is its events' hazards times

    L(U) = Π_t U^(α_t D_t) exp(-A_t U^α_t) × Π_j (1 - exp(-B_j U))^w_j.

D_t counts the exact events of transition t, A_t is the hazard that was survived, and α_t the frailty's power. B_j is
the hazard within an interval that holds an event, and w_j that row's weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array


class Intervals(NamedTuple):
    """Cluster c has the entries from ``ends[c]`` up to ``ends[c + 1]``."""

    hazards: Array
    weights: Array
    ends: Array


@dataclass(frozen=True)
class Clusters:
    """`events` and `sums` are D and A, as (transition, cluster). Without `powers` there is one, and α = 1."""

    events: Array
    sums: Array
    powers: Array | None = None
    intervals: Intervals | None = None

    def __len__(self) -> int:
        return self.events.shape[1]

    @property
    def plain(self) -> bool:
        """Whether L(U) is U^D exp(-UA)."""
        return self.powers is None and self.intervals is None


class Moments(NamedTuple):
    """For each cluster, log E[U^D exp(-UA)] and E[U | D, A]; and the weighted sum's gradient by the law's
    parameters."""

    value: Array
    mean: Array
    gradient: Array


class Integral(NamedTuple):
    """Each cluster's log E[L(U)], with its derivatives by A and B; and those of the weighted sum by α and the law."""

    value: Array
    by_sums: Array
    by_intervals: Array
    by_powers: Array
    by_parameters: Array


# A law's `integrate`, or a shortcut that stands for it: from its parameters, the clusters and their weights.
Integrate = Callable[[Array, Clusters, Array | None], Integral]
NOTHING = np.zeros(0)
