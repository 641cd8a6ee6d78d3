"""Does a model of several transitions fit? Aalen-Johansen's estimates, the observed mean count, and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, check_count
from frailtyzoo.data._stacking import read_transitions_like, transitions_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, combine_labels
from frailtyzoo.data.outcome._response import merge_ties
from frailtyzoo.data.outcome._transitions import Layout
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, thinned, tidy
from frailtyzoo.results.assess._scores import SCORE_KINDS, score_residuals
from frailtyzoo.results.predict._asking import read_times
from frailtyzoo.results.predict._cohorts import ask, layout_of
from frailtyzoo.results.predict._curves import GRID_DRAWS, met_between, without_clusters
from frailtyzoo.results.predict._risk_populations import averaged, first_rows
from frailtyzoo.results.predict._risks import labels_of_kind

_MOST_GROUPS = 12


def _observed(state: FitState, data: Any, clusters: bool) -> SurvivalData:
    if data is not None:
        return read_transitions_like(state.design, data, "data", clusters)
    if state.data is None:
        raise DataError("A loaded fit holds none of your rows. Pass the table as data=.")
    return state.data


def aalen_johansen(layout: Layout, data: SurvivalData, at: Array) -> Array:
    """(time, transition): the mean number of each transition so far, Σ_t P(in its state before t) dN(t) / Y(t).

    It is Aalen-Johansen's cumulative incidence; for recurrences, the mean count that stops at death.
    """
    opens, closes = merge_ties(data.start + data.origin, data.stop + data.origin)
    times = np.unique(closes[data.event == 1])
    entered = np.searchsorted(times, opens, side="right") * (opens > 0)
    left = np.searchsorted(times, closes, side="right")
    shares = np.zeros((len(times), len(layout.moves)))
    for k in range(len(layout.moves)):
        weight = data.weight * (transitions_of(data) == k)
        changes = np.bincount(entered, weight, len(times) + 1) - np.bincount(left, weight, len(times) + 1)
        events = np.bincount(left, weight * data.event, len(times) + 1)[1:]
        shares[:, k] = events / np.maximum(np.cumsum(changes)[:-1], events).clip(1e-300)
    states = np.eye(len(layout.states))
    sources = [move.source for move in layout.moves]
    moved = states[[move.target for move in layout.moves]] - states[sources]
    occupancy = states[0]
    flows = np.zeros((len(times) + 1, len(sources)))
    for step, share in enumerate(shares, 1):
        flows[step] = occupancy[sources] * share
        occupancy = occupancy + flows[step] @ moved
    return np.cumsum(flows, axis=0)[np.searchsorted(times, at * (1 + 1e-9), side="right")]


def check_incidence(
    state: FitState, by: Any = None, times: Any = None, *, draws: int = 200, prob: float = 0.95, data: Any = None
) -> pd.DataFrame:
    """What was observed of each transition, beside the fit's marginal curve for the same subjects.

    For fits of `JointFrailty`, `CompetingRisks` and `IllnessDeath`. A transition that happens once has its cumulative
    incidence, which is observed by Aalen-Johansen's estimate. A recurrence has its mean count before death.

    Parameters
    ----------
    by : str or list of str, optional
        Columns that make groups of subjects, by their first rows.
    times : list, optional
        By default 30, up to the time by which 95% of the events have happened.
    draws : int
        The most draws of the fit to use.
    prob : float
        The probability of the intervals.
    data : data frame, optional
        Needed after `load`.

    Returns
    -------
    DataFrame
        `group`, `time`, `event`, the fit's `estimate`, `sd`, `lower` and `upper`, and `observed`. The interval is that
        of the fitted curve, so the noisier observed one may stray from it a little.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> rows = fz.datasets.simulate_competing(random_seed=1)
    >>> fit = fz.CompetingRisks("Surv(time, cause) ~ x + (1 | g)", rows, hazard="weibull").estimate()
    >>> table = fit.check_incidence("x")
    >>> print((table["estimate"] - table["observed"]).abs().max() < 0.06)
    True
    """
    layout = layout_of(state)
    check_count("draws", draws, 2)
    observed = _observed(state, data, clusters=False)
    assert observed.subject is not None
    first = first_rows(state, observed, {})
    codes = np.zeros(len(first), dtype=np.int64)
    groups: tuple[str, ...] = ("all",)
    if by is not None:
        table = Table(observed.frame.iloc[first])
        codes, groups = combine_labels([table[name] for name in ([by] if isinstance(by, str) else by)])
        groups += ("missing",) * bool((codes < 0).any())
        codes = codes % len(groups)
    if len(groups) > _MOST_GROUPS:
        raise DataError(f"by={by!r} makes {len(groups)} groups. Cut it into at most {_MOST_GROUPS}.")
    times = calendar_times(state, times, 30, observed)
    fitted = []
    seen = []
    for code in range(len(groups)):
        own = first[codes == code]
        asked = ask(state, observed.frame.iloc[own], "marginal", times, argument="data")
        fitted.append(summarise(*averaged(state, asked, observed.weight[own], times, "counts", draws), prob))
        rows = np.flatnonzero(np.isin(observed.subject, observed.subject[own]))
        seen.append(aalen_johansen(layout, observed.take(rows), times))
    found = tidy(np.array(fitted), group=groups, time=times, **labels_of_kind(state, "counts"))
    return found.assign(observed=np.ravel(seen))


def calendar_times(state: FitState, times: Any, count: int, data: SurvivalData | None = None) -> Array:
    """By default from the first entry, for as long as there are events and every stratum has follow-up."""
    if times is not None:
        return np.sort(read_times(times))
    design = state.design
    moves = layout_of(state).moves
    owners = [
        design.typical_rows(1, stratum=own).variables[str(design.process)][0] for own in range(len(design.strata))
    ]
    from_entry = np.array([moves[int(k)].source == 0 and not moves[int(k)].restarts for k in owners])
    begin = state.follow.first_entry[from_entry].max()
    end = np.min(state.follow.last_exit + begin * np.array([moves[int(k)].restarts for k in owners]))
    if data is not None:
        end = min(end, np.quantile((data.stop + data.origin)[data.event == 1], 0.95))
    return np.linspace(begin, end if end > begin else state.follow.last_exit[from_entry].max(), count + 1)[1:]


def residuals(
    state: FitState, kind: str = "martingale", frailty: str | None = None, *, data: Any = None
) -> pd.Series | pd.DataFrame:
    """One for each transition and row at risk of it, with both as the index."""
    if kind == "cox_snell" or frailty == "marginal":
        raise ValueError(
            "With several transitions, residuals are 'martingale' or 'deviance', with frailty='cluster' or 'none'. "
            "To check the marginal curves, use check_incidence()."
        )
    check_choice("kind", kind, ("martingale", "deviance", *SCORE_KINDS))
    if kind in SCORE_KINDS:
        return score_residuals(state, kind, frailty, data)
    check_choice("frailty", frailty or "cluster", ("cluster", "none"))
    observed = _observed(state, data, clusters=frailty != "none")
    rows = without_clusters(observed.rows) if frailty == "none" else observed.rows
    drawn = thinned(state, min(GRID_DRAWS, max(20, 3_000_000 // len(observed))))
    parameters = state.point or drawn
    log_frailty = known_log_frailty(parameters, rows)
    if "frailty_power" in drawn:
        # An estimate holds E[U | data], and a power of U needs its draws.
        transition = transitions_of(observed)
        raised = drawn["frailty_power"][:, transition] * known_log_frailty(drawn, rows)
        if state.point is not None:
            mean = special.logsumexp(raised, axis=0, keepdims=True) - np.log(len(raised))
            raised = np.where(parameters["frailty_power"][:, transition] == 1, log_frailty, mean)
        log_frailty = raised
    met = met_between(state, parameters, without_clusters(rows), observed.start, observed.stop) * np.exp(log_frailty)
    expected = (met - state.hazard.spared(parameters, observed, log_frailty)).mean(axis=0)
    values = observed.event - expected
    if kind == "deviance":
        values = np.sign(values) * np.sqrt(np.maximum(-2 * (values + special.xlogy(observed.event, expected)), 0.0))
    names = observed.frame[str(state.design.process)].to_numpy()
    index = pd.MultiIndex.from_arrays([names, observed.frame.index.to_flat_index()], names=["event", "row"])
    return pd.Series(values, index=index, name=kind)
