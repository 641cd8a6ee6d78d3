"""All that a fit holds and saves."""

from typing import Any

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo._records import record
from frailtyzoo.data._design import Design
from frailtyzoo.results._follow_up import FollowUp


@record("quantity")
class Quantity:
    """One ArviZ variable and its rows of the summary. `draws` is (draw, row).

    Without `labels` it is one number. An estimator gives `estimate`, and `error` if it has an exact
    standard error; with `wald`, intervals are estimate ± z × error. A `hidden` quantity is only diagnosed.
    """

    variable: str
    draws: Array
    dimension: str | None = None
    labels: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()
    estimate: Array | None = None
    error: Array | None = None
    wald: bool = False
    hidden: bool = False
    prior: Array | None = None

    @property
    def names(self) -> list[str]:
        if self.variable == "coef":
            return list(self.labels)
        prefixes = self.prefixes or ("",) * max(len(self.labels), 1)
        suffixes = [f"[{label}]" for label in self.labels] or [""]
        return [f"{prefix}{self.variable}{suffix}" for prefix, suffix in zip(prefixes, suffixes, strict=True)]

    @property
    def coordinates(self) -> list[str]:
        return [
            prefix + label for prefix, label in zip(self.prefixes or ("",) * len(self.labels), self.labels, strict=True)
        ]


def quantity(variable: str, draws: Array, dimension: str | None = None, labels: Any = (), **rest: Any) -> Quantity:
    return Quantity(variable, np.reshape(draws, (len(draws), max(len(labels), 1))), dimension, tuple(labels), **rest)


@record("fit")
class FitState:
    """`method` is "posterior", "prior", "normal approximation" or "bootstrap".

    `point` holds an estimator's exact parameters as one draw. `landmarks` are event times at evenly spaced
    quantiles and `horizon` the end of follow-up.
    """

    model: str
    description: str
    method: str
    design: Design
    hazard: Any
    frailty: Any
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
