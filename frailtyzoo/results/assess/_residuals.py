"""Martingale, deviance and Cox-Snell residuals."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.assess._scores import SCORE_KINDS, score_residuals
from frailtyzoo.results.predict._cumulative import (
    GRID_DRAWS,
    cumulative_before_entry,
    cumulative_between,
    cumulative_in_intervals,
    known_log_multipliers,
    powers_of,
    without_clusters,
)
from frailtyzoo.results.predict._subjects import FRAILTIES, observed_data
from frailtyzoo.terms._membership import Membership

# A row is cut in so many pieces, within which its transitions' hazards are taken to keep their ratios.
_PIECES = 8


def residuals(
    fit: FitState, kind: str = "martingale", frailty: str | None = None, *, data: Any = None
) -> pd.Series | pd.DataFrame:
    """One residual for each fitted row, under the table's own index. As in R, it is not multiplied by the weight.

    With several transitions there is one for each transition and row at risk of it, with both as the index.
    For an event in an interval they are Farrington's (2000): the Cox-Snell residual is the cumulative hazard's
    expected value at the event, given the interval.

    Parameters
    ----------
    kind : {"martingale", "deviance", "cox_snell", "score", "dfbeta", "dfbetas", "schoenfeld", "scaled_schoenfeld"}
        The last five are those of Cox's partial likelihood, as in R, at the fit's coefficients and frailties. They
        come as a frame with a column for each coefficient. "dfbeta" is about how much a coefficient would fall
        without the row, and "dfbetas" is that in standard errors. Schoenfeld's have a row for each event, under the
        index (row, time).
    frailty : {"cluster", "marginal", "none"}, optional
        By default "marginal" for Cox-Snell residuals, which are then a censored unit exponential sample
        once a split row's pieces are summed, and "cluster" for the others, as in R. A marginal residual is
        given the subject's own past since its entry. It needs a frailty that all transitions share, with no power.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    """
    check_choice("kind", kind, ("martingale", "deviance", "cox_snell", *SCORE_KINDS))
    if fit.design.layout.needs_sandwich and "schoenfeld" not in kind:
        return _summed_by_row(fit, kind, observed_data(fit, data))
    if kind in SCORE_KINDS:
        return score_residuals(fit, kind, frailty, data)
    frailty = frailty or (cox_snell_frailty(fit) if kind == "cox_snell" else "cluster")
    check_choice("frailty", frailty, FRAILTIES)
    observed = observed_data(fit, data, frailty == "cluster" or not fit.design.layout.stacks)
    survived, within = cumulative_hazards(fit, observed, frailty)
    values = survived + _mean_within(within)
    if kind == "martingale":
        values = observed.event - values
    elif kind == "deviance":
        values = np.sign(observed.event - values) * np.sqrt(_deviance(observed.event, survived, within).clip(0))
    index = observed.frame.index
    if fit.design.layout.stacks:
        names = np.array(fit.design.graph.names, dtype=object)[observed.transition]
        index = pd.MultiIndex.from_arrays([names, index.to_flat_index()], names=["event", "row"])
    return pd.Series(values, index=index, name=kind)


def _summed_by_row(fit: FitState, kind: str, data: SurvivalData) -> pd.Series | pd.DataFrame:
    """Fine and Gray's: each of the user's rows has the weighted sum over those that were made from it."""
    check_choice("With FineGray, kind", kind, ("martingale", *SCORE_KINDS))
    periods, period = periods_of(data)
    shares = np.ones(len(data)) if kind.startswith("dfbeta") else data.weight / periods.data.weight[period]
    sums = Membership.each(period, shares).transposed
    index = periods.data.frame.index
    if kind == "martingale":
        return pd.Series(sums @ (data.event - cumulative_hazards(fit, data, "none")[0]), index, name=kind)
    table = score_residuals(dataclasses.replace(fit, data=data), kind, None, None)
    return pd.DataFrame(sums @ table.to_numpy(), index, table.columns)


def cox_snell_frailty(fit: FitState) -> str:
    """Marginal, unless the transitions' multipliers differ."""
    own_frailties = any(fit.design.process in column.variables for g in fit.design.groupings for column in g.columns)
    differ = (own_frailties and fit.design.layout.stacks) or (powers_of(fit, fit.parameters) != 1).any()
    return "cluster" if differ else "marginal"


def _mean_within(hazard: Array) -> Array:
    """The mean of a unit exponential that is below B: 1 - B / (exp(B) - 1)."""
    return 1 - 1 / special.exprel(hazard)


def _deviance(event: Array, survived: Array, within: Array) -> Array:
    """Twice what a row's log likelihood gains from its best multiplier of the hazard.

    For an interval the likelihood is exp(-A) (1 - exp(-B)), and that multiplier is log(1 + B / A) / B.
    """
    with np.errstate(all="ignore"):
        share = within / (survived + within)
        best = special.xlog1py(survived / within, -share) + np.log(share)
        interval = best + survived - np.log(-np.expm1(-within))
    return 2 * np.where(within > 0, interval, survived - event - special.xlogy(event, survived))


def cumulative_hazards(fit: FitState, data: SurvivalData, frailty: str) -> tuple[Array, Array]:
    """The cumulative hazard that each observed row survived, and that within the interval of its event."""
    if data.causes_in_intervals:
        raise DataError("Competing events in intervals have no residuals by cause. Use check() or check_incidence().")
    parameters = fit.point or thinned(fit, min(GRID_DRAWS, max(20, 3_000_000 // len(data))))
    rows = data.rows if frailty == "cluster" else without_clusters(data.rows)
    survived = cumulative_between(fit, parameters, rows, data.start, data.lower)
    survived -= fit.hazard.spared(parameters, data, known_log_multipliers(fit, parameters, rows))
    within = cumulative_in_intervals(fit, parameters, rows, data)
    if frailty == "none" or all((codes >= 0).all() for codes in rows.clusters):
        return survived.mean(axis=0), within.mean(axis=0)
    if cox_snell_frailty(fit) != "marginal":
        raise ValueError(
            "These transitions have different multipliers, so residuals need frailty='cluster' or 'none', and clusters "
            "that the fit has seen. To check the marginal curves, use check_incidence()."
        )
    cuts = np.arange(1, _PIECES)[:, None] / _PIECES if len(fit.design.graph.moves) > 1 else np.zeros((0, 1))
    nodes = [
        cumulative_between(fit, parameters, rows, data.start, stop)
        for stop in data.start + cuts * (data.lower - data.start)
    ]
    ahead = np.stack([*nodes, survived, survived + within], axis=2)
    marginal = _marginal(fit, parameters, data, rows, ahead, survived + _mean_within(within)).mean(axis=0)
    return marginal[:, -2], (marginal[:, -1] - marginal[:, -2]) * data.intervals


def _marginal(
    fit: FitState, parameters: Parameters, data: SurvivalData, rows: Rows, ahead: Array, whole: Array
) -> Array:
    """The cumulative hazards `ahead`, (draw, row, piece), with the frailty integrated out given the subject's past.

    An earlier row adds its `whole` hazard to that past. The transitions of one period share out its marginal hazard.
    """
    periods, period = periods_of(data)
    to_periods = Membership.each(period).transposed
    individuals = individuals_of(periods.data)
    entering = np.flatnonzero(np.isin(period, individuals.first))
    at_entry = np.zeros(whole.shape)
    at_entry[:, entering] = cumulative_before_entry(fit, parameters, rows.take(entering), data.start[entering])
    past = (
        individuals.before((to_periods @ whole.T).T)
        + (to_periods @ at_entry.T).T[:, individuals.first[individuals.code]]
    )
    total = np.stack([to_periods @ of_draw for of_draw in ahead])
    sums = past[:, :, None] + np.pad(total, ((0, 0), (0, 0), (1, 0)))
    events = individuals.before(periods.moved.sum(axis=1))
    first_rows = rows.take(np.unique(period, return_index=True)[1])
    steps = -np.diff(fit.frailty.moments(parameters, first_rows, events, sums)[0], axis=2)
    rises = np.diff(total, axis=2, prepend=0.0)
    mean_frailty = np.divide(steps, rises, out=np.zeros(steps.shape), where=np.abs(rises) > 1e-14)
    return np.cumsum(mean_frailty[:, period] * np.diff(ahead, axis=2, prepend=0.0), axis=2).clip(0)
