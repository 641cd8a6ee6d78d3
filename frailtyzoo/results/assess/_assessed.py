"""Each row's relative risk under a fit, and which rows are independent of which."""

from typing import Any

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, combine_labels
from frailtyzoo.data.formula._design import Rows, labels_of
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.predict._cumulative import known_log_multipliers
from frailtyzoo.results.predict._subjects import observed_data, read_times


def centre_of(fit: FitState) -> Parameters:
    """The estimate; or as one draw, the posterior mean of the terms and the log of each frailty's mean."""
    if fit.point is not None:
        return fit.point
    centre = {}
    for name, draws in fit.parameters.items():
        if name.startswith("effects_"):
            centre[name] = special.logsumexp(draws, axis=0, keepdims=True) - np.log(count_draws(fit.parameters))
        elif name in ("coef", "smooth", "frailty_power"):
            centre[name] = draws.mean(axis=0, keepdims=True)
    return centre


def changing_terms(fit: FitState) -> list[str]:
    """The effects that change with time."""
    variables = fit.design.variables
    return [
        ":".join(term)
        for term in fit.design.terms
        if len(term) > 1 and any(variables[label].kind == "time" for label in term)
    ]


def refuse_prior(fit: FitState, what: str) -> None:
    if fit.method == "prior":
        raise ValueError(f"{what} needs a fit to data, and this is the prior. Use estimate() or sample().")


def assessed_rows(fit: FitState, data: Any, frailty: str = "cluster") -> SurvivalData:
    """The fitted rows, or new ones, which need not name their clusters unless each one's frailty is asked for."""
    design = fit.design
    if data is None:
        return observed_data(fit, None)
    table = Table(data, "data")
    named = all(name in table for item in design.groupings for name in columns_of(*item.sources))
    return observed_data(fit, data, named or frailty == "cluster")


def log_risks(fit: FitState, rows: Rows) -> Array:
    """Each row's terms, and the log of its known frailty's mean. Under a power α, that is the mean of U^α."""
    drawn = known_log_multipliers(fit, fit.point or thinned(fit, max(20, 3_000_000 // len(rows))), rows)
    return fit.hazard.log_risk(centre_of(fit), rows)[0] + special.logsumexp(drawn, axis=0) - np.log(len(drawn))


def named_clusters(data: SurvivalData) -> dict[str, Array]:
    """Each row's cluster in each grouping that the table names, whether or not the fit has seen it."""
    table = Table(data.frame)
    return {
        item.name: codes if (codes >= 0).all() else labels_of(item.sources, table)[0]
        for item, codes in zip(data.design.groupings, data.rows.clusters, strict=True)
        if (codes >= 0).all() or all(name in table for name in columns_of(*item.sources))
    }


def groups_of(data: SurvivalData, column: str, argument: str) -> tuple[Array, tuple[str, ...]]:
    """The codes and the labels of a column that the user names."""
    if not isinstance(column, str):
        raise ValueError(f"{argument}={column!r} must be the name of one column.")
    codes, levels = combine_labels([Table(data.frame)[column]])
    if (codes < 0).any():
        raise DataError(
            f"{argument}={column!r} is missing in {np.sum(codes < 0)} rows. Fill them in, or pass data= without them."
        )
    return codes, levels


class Units:
    """The independent groups: by a named column, ``cluster()``, the coarsest frailty, or else the subject."""

    def __init__(self, data: SurvivalData, column: str | None = None) -> None:
        known = [data.robust] if data.robust is not None else list(named_clusters(data).values())
        if column is not None:
            known = [groups_of(data, column, "cluster")[0]]
        elif not known and data.subject is not None:
            known = [data.subject]
        self.code = min(known, key=np.max) if known else individuals_of(data).code
        # How many independent subjects a group stands for.
        self._repeats = np.ones(self.code.max() + 1)
        if not known and data.rows_are_counted_units:
            np.maximum.at(self._repeats, self.code, data.weight)

    def totals(self, influence: Array, rows: Array | slice = slice(None)) -> Array:
        """Each group's sum of these rows' weighted influence. Their squares add up to the variance."""
        return np.bincount(self.code[rows], influence, len(self._repeats)) / np.sqrt(self._repeats)

    def sd(self, influence: Array, rows: Array | slice = slice(None)) -> float:
        """By the infinitesimal jackknife, which one group alone cannot give."""
        return float(np.linalg.norm(self.totals(influence, rows))) if self._repeats.sum() > 1 else np.nan


def read_horizon(time: Any, argument: str = "horizon") -> float:
    times = read_times(time, argument)
    if len(times) != 1:
        raise DataError(f"{argument} must be one time, not {len(times)}.")
    return float(times[0])
