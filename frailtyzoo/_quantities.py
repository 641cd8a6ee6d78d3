"""Draws by name, and the rows of the summary that parts make of them."""

from collections.abc import Collection

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record

# Arrays whose first dimension is the draw.
Parameters = dict[str, Array]


def count_draws(parameters: Parameters) -> int:
    return len(parameters["coef"])


@record("quantity")
class Quantity:
    """One ArviZ variable and its rows of the summary. `draws` is (draw, row).

    Without `labels` it is one number. An estimator gives `estimate`, and `error` if it has an exact
    standard error; with `wald`, intervals are estimate ± z × error. A `hidden` quantity is only diagnosed.
    `profiled` draws, where there are any, give the summary's interval.

    With few clusters, Wald's interval takes the `corrected_error` and Student's t on so many `degrees` of freedom.
    A row that is marked `flat` takes the interval of its draws instead.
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
    profiled: Array | None = None
    corrected_error: Array | None = None
    degrees: Array | None = None
    flat: Array | None = None

    @property
    def names(self) -> list[str]:
        if self.variable == "coef":
            return list(self.labels)
        prefixes = self.prefixes or ("",) * max(len(self.labels), 1)
        suffixes = [f"[{label}]" if label or not self.prefixes else "" for label in self.labels] or [""]
        return [f"{prefix}{self.variable}{suffix}" for prefix, suffix in zip(prefixes, suffixes, strict=True)]

    @property
    def coordinates(self) -> list[str]:
        prefixes = self.prefixes or ("",) * len(self.labels)
        return [prefix + label for prefix, label in zip(prefixes, self.labels, strict=True)]


def quantity(
    variable: str,
    draws: Array,
    dimension: str | None = None,
    labels: Collection[str] = (),
    *,
    prefixes: tuple[str, ...] = (),
    hidden: bool = False,
) -> Quantity:
    table = np.reshape(draws, (len(draws), max(len(labels), 1)))
    return Quantity(variable, table, dimension, tuple(labels), prefixes, hidden=hidden)
