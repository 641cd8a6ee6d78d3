"""All that a fit holds and saves."""

from dataclasses import field
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Quantity
from frailtyzoo._records import UNSAVED, record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Design
from frailtyzoo.hazards._part import FittedHazard
from frailtyzoo.laws._law import FittedFrailty
from frailtyzoo.results._follow_up import FollowUp


@record("fit")
class FitState:
    """`method` is "posterior", "prior", "normal approximation" or "bootstrap".

    `point` holds an estimator's exact parameters as one draw. `landmarks` are event times at evenly spaced
    quantiles and `horizon` the end of follow-up. With delayed entry and a frailty, `assumption` says which clusters
    have its law. Where the frailties are `separable`, each cluster's are independent of the others' in its grouping.
    `covariances` are an estimator's own, of the parameters "coef" and "smooth". The fitted rows, `data`, are not saved;
    nor is the `memo` of what is worked out once.
    """

    model: str
    description: str
    method: str
    design: Design
    hazard: FittedHazard
    frailty: FittedFrailty
    horizon: float
    landmarks: Array
    chains: int
    quantities: tuple[Quantity, ...]
    parameters: dict[str, Array]
    point: dict[str, Array] | None = None
    statistics: dict[str, Array] | None = None
    log_likelihood: Array | None = None
    info: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    follow_up: FollowUp | None = None
    left_truncation: bool = False
    assumption: str | None = None
    separable: bool = False
    covariances: dict[str, Array] | None = None
    data: SurvivalData | None = field(default=None, metadata=UNSAVED)
    memo: dict[Any, Any] = field(default_factory=dict, init=False, metadata=UNSAVED)

    @property
    def follow(self) -> FollowUp:
        """`follow_up`, which a `Fit` infers if an older file lacks it."""
        assert self.follow_up is not None
        return self.follow_up


def huge_variances(quantities: tuple[Quantity, ...]) -> list[str]:
    """A comment on each frailty variance that is too large to be read as a spread."""
    return [
        f"{name} is {value:,.0f}. So large a variance of the multiplier comes from its far tail, which no cluster "
        "shows: report log_frailty_var or heterogeneity() instead. Beside a random slope it holds where the "
        "covariate is zero, so centre that."
        for item in quantities
        if item.variable == "frailty_var"
        for name, value in zip(
            item.names, np.median(item.draws, axis=0) if item.estimate is None else item.estimate, strict=True
        )
        if value > 100
    ]
