"""How near the predicted risks of a first event come to what happened: the Brier score and calibration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_between, check_choice, check_count
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import Periods, periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.assess._assessed import Units, assessed_rows, read_horizon, refuse_prior
from frailtyzoo.results.predict._cumulative import without_clusters
from frailtyzoo.results.predict._engine import Engine
from frailtyzoo.results.predict._populations import refuse_lacking
from frailtyzoo.results.predict._subjects import FRAILTIES, read_rows, read_times, subjects_of
from frailtyzoo.results.present._figures import COLOURS, INK, as_label, axes_of, plain_frame

# A posterior's prediction is its mean over so many draws.
_DRAWS = 200


@dataclass(frozen=True)
class _Cohort:
    """Those at risk of a first event at the time `since`, each with the `row` that it was then in, in that `state`.

    Each had entered at `entry`. It is followed to `stop`, with an `event` in (lower, stop] or none. That is the
    transition in question where `cause` says so, and else one that rules it out. `left` is when its whole follow-up
    ends, and `censored` whether it was then still going on.
    """

    row: Array
    since: float
    entry: Array
    state: Array
    lower: Array
    stop: Array
    event: Array
    cause: Array
    weight: Array
    left: Array
    censored: Array

    def observed(self, time: float, members: Array | slice = slice(None)) -> tuple[float, Array]:
        """Aalen-Johansen's risk, which for one cause is Kaplan-Meier's, and each subject's influence on it."""
        curve = ProductLimit(0 * self.stop[members], self.stop[members], self.event[members], self.weight[members])
        return curve.incidence(time, self.cause[members])

    def uncensored_before(self, times: Array) -> Array:
        """Kaplan-Meier's curve of censoring, G(t-). At a tied time the events come first."""
        left = np.where(self.censored, self.left, np.nextafter(self.left, -1))
        return ProductLimit(0 * left, left, self.censored, self.weight).before(times)


def _cohorts(periods: Periods, given: float | None) -> list[_Cohort]:
    """One for each transition, of the same subjects."""
    data = periods.data
    individuals = individuals_of(data)
    order = individuals.order
    entry = data.start[individuals.first][individuals.code]
    if given is None and np.ptp(entry):
        raise DataError(
            "These subjects enter at different times, so they have no common start. Pass given=, to follow those who "
            "are at risk at that time."
        )
    since = float(entry[0]) if given is None else read_horizon(given, "given")
    first_stay = individuals.before(periods.moved.any(axis=1)) == 0
    row = np.flatnonzero(first_stay & (data.start <= since) & ((data.stop > since) | (since == 0)) & (data.weight > 0))
    if not len(row):
        raise DataError(f"Nobody is at risk of a first event at given={since:g}.")
    joined = (np.diff(individuals.code[order]) == 0) & (data.start[order][1:] == data.stop[order][:-1])

    def last_rows(ended: Array) -> Array:
        """Follow-up runs on to one of these, or to a break in the subject's rows."""
        ends = np.flatnonzero(np.append(~joined, True) | ended[order])
        return order[ends[np.searchsorted(ends, np.argsort(order)[row])]]

    final = last_rows(data.event == 1)
    cohorts = []
    for moved in periods.moved.T:
        ended = moved | (data.event == 1)
        last = last_rows(ended)
        outcome = (data.lower[last], data.stop[last], ended[last], moved[last], data.weight[row])
        cohorts.append(
            _Cohort(row, since, entry[row], periods.state[row], *outcome, data.stop[final], data.event[final] == 0)
        )
    return cohorts


def _check_horizons(cohort: _Cohort, times: Array) -> None:
    if times[0] <= cohort.since:
        raise DataError(f"horizon ({times[0]:g}) must be later than the start of follow-up ({cohort.since:g}).")
    if times[-1] > cohort.left.max():
        raise DataError(
            f"horizon ({times[-1]:g}) is beyond these rows' follow-up, which ends at {cohort.left.max():g}."
        )
    for time in (cohort.since, *times):
        if unknown := int(np.sum((cohort.lower < time) & (time < cohort.stop))):
            raise DataError(
                f"{unknown} events lie in intervals about the time {time:g}, so it is not known whether they had "
                "happened by then. Choose a time at which all were seen, or use check_survival()."
            )


def _risks(fit: FitState, data: SurvivalData, cohort: _Cohort, times: Array, frailty: str) -> Array:
    """(transition, subject, time): the predicted probability of each."""
    rows: tuple[Rows, ...] = (data.rows.take(cohort.row),)
    if fit.design.layout.stacks:
        refuse_lacking(fit.design, data.frame.iloc[cohort.row])
        rows = read_rows(fit, data.frame.iloc[cohort.row], frailty, "data")
    rows = rows if frailty == "cluster" else tuple(map(without_clusters, rows))
    states = np.array(fit.design.graph.states)[cohort.state]
    subjects = subjects_of(fit, rows, frailty, times, cohort.entry, cohort.since, states).without_recurrences(fit)
    subjects, inverse = subjects.distinct()
    engine = Engine(fit, fit.point or thinned(fit, _DRAWS))
    kind = "cumulative_incidence"
    risks = [
        engine.answer(kind, subjects.take(chunk), times).mean(axis=0)
        for chunk in engine.chunks(len(subjects), kind, len(times))
    ]
    return np.moveaxis(np.concatenate(risks)[inverse], 2, 0)


def _predicted(
    fit: FitState, what: str, times: Array, data: Any, frailty: str, given: float | None, cluster: str | None
) -> tuple[dict[str, tuple[_Cohort, Array]], Units]:
    """By transition, the subjects and their risks."""
    refuse_prior(fit, what)
    check_choice("frailty", frailty, FRAILTIES)
    if fit.design.processes and not fit.design.layout.stacks:
        raise ValueError(
            f"{what} is for one kind of event, and this fit has several. Use concordance() and check_survival()."
        )
    periods = periods_of(assessed_rows(fit, data, frailty))[0]
    cohorts = _cohorts(periods, given)
    _check_horizons(cohorts[0], times)
    risks = _risks(fit, periods.data, cohorts[0], times, frailty)
    return dict(zip(fit.design.graph.names, zip(cohorts, risks, strict=True), strict=True)), Units(
        periods.data, cluster
    )


def _by_event(fit: FitState, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if not fit.design.layout.stacks:
        return next(iter(tables.values()))
    return pd.concat(tables, names=["event"]).reset_index(level=0).reset_index(drop=True)


def brier_score(
    fit: FitState,
    horizon: Any,
    data: Any = None,
    *,
    frailty: str = "marginal",
    given: float | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """The mean squared difference between the predicted risk of a first event by `horizon` and whether it came.

    Subjects whose outcome is known are weighted by the inverse of Kaplan-Meier's chance of staying uncensored (Graf
    et al. 1999), so censoring must not depend on the covariates. A prediction uses the covariates at the start.
    With several transitions there is a score for each, in a first column `event`: of having made it at least once.

    Parameters
    ----------
    horizon : float or list
        The time by which the event has come or not.
    data : data frame, optional
        New rows with their outcomes. By default the fitted ones, on which the score is a little optimistic.
    frailty : {"marginal", "cluster", "none"}
        As in `predict`. On the fitted rows "cluster" flatters, since the frailties come from the same outcomes.
    given : float, optional
        Follow those who are at risk of a first event at this time. It is needed if subjects enter at different times.
    cluster : str, optional
        The column of independent groups, for `sd`. By default ``cluster()``, the coarsest frailty, or the subject.

    Returns
    -------
    DataFrame
        `time`; `estimate` (lower is better) and its `sd`, which holds the fit and the weights fixed; `reference`, the
        score of Kaplan-Meier's one risk for all; and `skill`, which is 1 - estimate / reference.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> veteran = fz.datasets.load("veteran")
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno", veteran[::2]).estimate()
    >>> bool(fit.brier_score(90, veteran[1::2])["skill"].item() > 0)
    True
    """
    times = np.sort(read_times(horizon, "horizon"))
    predicted, units = _predicted(fit, "brier_score()", times, data, frailty, given, cluster)
    return _by_event(fit, {name: _brier(*outcome, units, times) for name, outcome in predicted.items()})


def _brier(cohort: _Cohort, risks: Array, units: Units, times: Array) -> pd.DataFrame:
    shares = cohort.weight / cohort.weight.sum()
    table = []
    for time, risk in zip(times, risks.T, strict=True):
        happened = cohort.cause & (cohort.stop <= time)
        known = (cohort.event & (cohort.stop <= time)) | (cohort.stop >= time)
        inverse = known / cohort.uncensored_before(np.minimum(cohort.stop, time))
        losses = inverse * (happened - risk) ** 2
        score = shares @ losses
        overall = cohort.observed(time)[0]
        reference = overall * (1 - overall)
        sd = units.sd(shares * (losses - score), cohort.row)
        table.append((time, score, sd, reference, 1 - score / reference if reference > 1e-12 else np.nan))
    return pd.DataFrame(table, columns=["time", "estimate", "sd", "reference", "skill"], dtype=float)


def _risk_groups(risk: Array, weight: Array, count: int) -> Array:
    """Of about equal weight, with equal risks together."""
    where = np.unique(risk.round(10), return_inverse=True)[1]
    shares = np.bincount(where, weight) / weight.sum()
    if len(shares) <= count:
        return where
    return np.unique(np.floor((np.cumsum(shares) - shares / 2) * count + 1e-9), return_inverse=True)[1][where]


def _calibration(cohort: _Cohort, risk: Array, units: Units, time: float, groups: int, prob: float) -> pd.DataFrame:
    check_count("groups", groups)
    check_between("prob", prob, 0, 1)
    codes = _risk_groups(risk, cohort.weight, groups)
    table = []
    for code in range(codes.max() + 1):
        own = np.flatnonzero(codes == code)
        observed, influence = cohort.observed(time, own)
        survival = round(1 - observed, 14)
        if cohort.stop[own].max() < time and not cohort.event[own][cohort.stop[own] == cohort.stop[own].max()].all():
            survival = np.nan
        sd = lower = upper = np.nan
        if 0 < survival < 1:
            sd = units.sd(influence, cohort.row[own])
            # On the scale of log(-log S), so that the interval keeps within 0 and 1.
            stretch = np.exp(min(special.ndtri((1 + prob) / 2) * sd / (survival * -np.log(survival)), 50.0))
            lower = 1 - survival ** (1 / stretch)
            upper = 1 - survival**stretch
        weight = cohort.weight[own]
        table.append((code, weight.sum(), np.average(risk[own], weights=weight), 1 - survival, sd, lower, upper))
    return pd.DataFrame(table, columns=["group", "subjects", "predicted", "estimate", "sd", "lower", "upper"])


def calibration(
    fit: FitState,
    horizon: float,
    data: Any = None,
    *,
    groups: int = 5,
    frailty: str = "marginal",
    given: float | None = None,
    cluster: str | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """The predicted risk of a first event by `horizon` beside the observed one, in groups of rising predicted risk.

    Parameters
    ----------
    horizon : float
        The time by which the event has come or not.
    data, frailty, given, cluster
        As in `brier_score`.
    groups : int
        At most so many, of about equal size.
    prob : float
        The probability of the interval from `lower` to `upper`.

    Returns
    -------
    DataFrame
        `group`, its number of `subjects`, their mean `predicted` risk, and one minus their Kaplan-Meier curve as
        `estimate`, `sd`, `lower` and `upper`. Those are NaN for a group whose follow-up ends before `horizon`. With
        several transitions, a first column `event` names each, and the observed risk is Aalen-Johansen's.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age", fz.datasets.load("veteran")).estimate()
    >>> len(fit.calibration(90, groups=4))
    4
    """
    time = read_horizon(horizon)
    predicted, units = _predicted(fit, "calibration()", np.array([time]), data, frailty, given, cluster)
    tables = {
        name: _calibration(cohort, risks[:, 0], units, time, groups, prob)
        for name, (cohort, risks) in predicted.items()
    }
    return _by_event(fit, tables)


def plot_calibration(
    fit: FitState,
    horizon: float,
    data: Any = None,
    *,
    groups: int = 5,
    frailty: str = "marginal",
    given: float | None = None,
    cluster: str | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """`calibration`, whose points should lie on the diagonal, over a histogram of the predicted risks.

    Parameters
    ----------
    horizon, data, groups, frailty, given, cluster, prob
        As in `calibration`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age", fz.datasets.load("veteran")).estimate()
    >>> ax = fit.plot_calibration(90)
    """
    time = read_horizon(horizon)
    predicted, units = _predicted(fit, "plot_calibration()", np.array([time]), data, frailty, given, cluster)
    tables = [_calibration(cohort, risks[:, 0], units, time, groups, prob) for cohort, risks in predicted.values()]
    highest = max(risks.max() for _, risks in predicted.values())
    top = min(1.1 * max(pd.concat(tables)[["estimate", "upper"]].max(axis=None), highest, 1e-6), 1.0)
    ax = axes_of(ax)
    several = len(tables) > 1
    for k, (table, (name, (cohort, risks))) in enumerate(zip(tables, predicted.items(), strict=True)):
        colour = COLOURS[k % len(COLOURS)] if several else INK
        heights, edges = np.histogram(risks[:, 0], 50, (0, top), weights=cohort.weight)
        ax.stairs(0.08 * top * heights / heights.max(), edges, fill=True, color="0.8")
        style = {"color": colour, "markersize": 5, "clip_on": False, "zorder": 3, "label": as_label(name)}
        ax.plot(table["predicted"], table["estimate"], "o", **style)
        ax.vlines(table["predicted"], table["lower"], table["upper"], color=colour, linewidth=1.2)
    if several:
        ax.legend(frameon=False)
    ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set(
        xlabel=f"predicted risk by time {time:g}",
        ylabel=f"observed risk ({'Aalen-Johansen' if several else 'Kaplan-Meier'})",
    )
    plain_frame(ax)
    return ax
