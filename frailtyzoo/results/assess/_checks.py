"""Does the model fit? Its curves and its simulated data, beside Kaplan-Meier's, Turnbull's and Aalen-Johansen's."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, check_count
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import Periods, periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, combine_labels
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.data.outcome._weights import quantiles
from frailtyzoo.describe._aalen_johansen import aalen_johansen
from frailtyzoo.describe._turnbull import turnbull
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, tidy
from frailtyzoo.results.assess._simulation import observed_periods, replicates
from frailtyzoo.results.predict._populations import Population, members_of
from frailtyzoo.results.predict._subjects import default_span, observed_data, read_times

_MOST_GROUPS = 30


def _excess_clustering(graph: Graph, periods: Periods, cluster: Array) -> float:
    """How far the variance of the clusters' summed martingale residuals exceeds that of independent rows.

    An interval's middle stands for its event, in the observed and the simulated data alike.
    """
    data = periods.data
    residuals = periods.moved.sum(axis=1) * 1.0
    events = data.weight @ residuals
    for k, move in enumerate(graph.moves):
        rows = periods.state == move.source
        start, stop = (
            np.stack([data.start, data.midpoints])[:, rows] + (data.origin - periods.restarted)[rows] * move.restarts
        )
        curve = ProductLimit(start, stop, periods.moved[rows, k], data.weight[rows])
        residuals[rows] -= curve.cumulative_hazard(stop) - curve.cumulative_hazard(start)
    sums = np.bincount(cluster[data.source], data.weight * residuals)
    return float(sums @ sums / (events or 1.0) - 1)


def _labels(data: SurvivalData, columns: Any) -> tuple[Array, tuple[str, ...]]:
    names = [columns] if isinstance(columns, str) else list(columns)
    table = Table(data.frame)
    codes, levels = combine_labels([table[name] for name in names])
    if (codes < 0).any():
        return np.where(codes < 0, len(levels), codes), (*levels, "missing")
    return codes, levels


def _compared_times(periods: Periods) -> Array:
    """Where the curves of the observed and the simulated data mean the same."""
    data = periods.data
    died = periods.moved.any(axis=1)
    shares = np.linspace(0.01, 0.99, 50)
    times = np.unique(quantiles(data.stop[died], data.weight[died], shares, "inverted_cdf"))
    if data.intervals.any():
        # Turnbull's curve is known at visits.
        return times
    # Between recorded times, rounding to days or months does not matter.
    recorded = np.union1d(data.stop[died], data.stop[individuals_of(data).last])
    return (times + recorded[np.minimum(np.searchsorted(recorded, times) + 1, len(recorded) - 1)]) / 2


def _groups(data: SurvivalData, by: Any, most: int) -> tuple[Array, tuple[str, ...]]:
    by = data.design.process if by is None else by
    codes, groups = (np.zeros(len(data), dtype=int), ("all",)) if by is None else _labels(data, by)
    if len(groups) > most:
        raise DataError(f"by={by!r} makes {len(groups)} groups. Cut it into at most {most}.")
    return codes, groups


def _first_states(graph: Graph, periods: Periods) -> Array:
    first = individuals_of(periods.data).first
    weights = np.bincount(periods.state[first], periods.data.weight[first], len(graph.states))
    return weights / weights.sum()


def _curves(
    fit: FitState, data: SurvivalData, by: Any, draws: int, random_seed: Any, times: Any = None, counts: bool = False
) -> tuple[tuple[str, ...], Array, Array]:
    """Groups, times, and curves as (1 + replicate, group, time, curve) with the observed first.

    The first curve is survival. With `counts`, each transition's mean count follows.
    """
    graph = fit.design.graph
    observed = observed_periods(data)
    codes, groups = _groups(observed.data, by, _MOST_GROUPS)
    times = _compared_times(observed) if times is None else np.sort(read_times(times))
    check_count("draws", draws)
    numbers = draws * len(groups) * (4.0 * len(times) * len(graph.moves) + 30)
    require_memory(
        numbers, f"A check by {draws:,} simulated data sets", "Ask for fewer draws; 200 to 2,000 are enough."
    )
    first_states = _first_states(graph, observed)

    def curves(periods: Periods, members: Array) -> Array:
        rows = periods.data
        start, lower, stop = rows.start[members], rows.lower[members], rows.stop[members]
        survival = turnbull(start, lower, stop, rows.event[members], rows.weight[members], times)
        moves = [aalen_johansen(graph, periods.take(np.flatnonzero(members)), first_states, times)] if counts else []
        return np.column_stack([survival, *moves])

    found = [
        [curves(periods, members) for members in codes[periods.data.source] == np.arange(len(groups))[:, None]]
        for periods in itertools.chain([observed], replicates(fit, data, draws, "cluster", random_seed))
    ]
    return groups, times, np.array(found)


def check_survival(
    fit: FitState,
    by: Any = None,
    *,
    times: Any = None,
    draws: int = 200,
    prob: float = 0.95,
    data: Any = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """The Kaplan-Meier curve of each group, beside the curves of data simulated from the fit.

    Where events lie in intervals it is Turnbull's, which extends it to them. Both use the case weights. With several
    transitions, the event is that of reaching a final state.

    Parameters
    ----------
    by : str or list, optional
        The columns that make the groups.
    times : float or list, optional
        By default up to 50, spread as the events are.
    draws : int
        Simulated data sets.
    prob : float
        The probability of the intervals.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    random_seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `group`, `time`, the simulated curves' summary, and `kaplan_meier`, which should keep between
        `lower` and `upper`.
    """
    groups, times, curves = _curves(fit, observed_data(fit, data), by, draws, random_seed, times)
    return tidy(summarise(curves[1:], None, prob), group=groups, time=times).assign(kaplan_meier=curves[0].ravel())


def check(
    fit: FitState, by: Any = None, cluster: Any = None, *, draws: int = 200, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Predictive p-values; one below 0.05 points at a fault.

    "survival" is the mean squared distance of the Kaplan-Meier curves, in groups `by`, from the fit's. With several
    transitions, "incidence" is the same for Aalen-Johansen's estimate of each.
    "clustering" is how alike the rows of a cluster are. Name `cluster` to test a grouping that the model
    ignores; by default the model's own groupings are tested.

    Parameters
    ----------
    by : str or list, optional
        The columns that make the groups.
    cluster : str, optional
        The column of the clusters to test.
    draws : int
        Simulated data sets.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    """
    observed = observed_data(fit, data)
    rng = np.random.default_rng(random_seed)
    graph = fit.design.graph
    several = len(graph.moves) > 1
    curves = _curves(fit, observed, by, draws, rng, counts=several)[2]
    distances = (curves - curves.mean(axis=0)) ** 2 / (curves.var(axis=0) + 1e-6)
    statistics = {"survival": distances[..., 0].mean(axis=(1, 2))}
    if several:
        statistics["incidence"] = distances[..., 1:].mean(axis=(1, 2, 3))
    periods = observed_periods(observed)
    clusters = {g.name: labels_of(g.sources, Table(periods.data.frame))[0] for g in fit.design.groupings}
    if cluster is not None:
        clusters = {str(cluster): _labels(periods.data, cluster)[0]}
    if clusters:
        excess = [
            [_excess_clustering(graph, replicate, codes) for codes in clusters.values()]
            for replicate in itertools.chain([periods], replicates(fit, observed, draws, "new", rng))
        ]
        statistics |= {f"clustering[{name}]": column for name, column in zip(clusters, np.array(excess).T, strict=True)}
    table = [(values[0], np.median(values[1:]), np.mean(values >= values[0])) for values in statistics.values()]
    return pd.DataFrame(table, index=pd.Index(statistics, name="check"), columns=["observed", "simulated", "p_value"])


def check_incidence(
    fit: FitState, by: Any = None, times: Any = None, *, draws: int = 200, prob: float = 0.95, data: Any = None
) -> pd.DataFrame:
    """What was observed of each transition, beside the fit's marginal curve for the same subjects.

    A transition that happens once has its cumulative incidence, which is observed by Aalen-Johansen's estimate. One
    that can happen again has its mean count.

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
    check_count("draws", draws, 2)
    graph = fit.design.graph
    observed = observed_data(fit, data, clusters=False)
    periods, period = periods_of(observed)
    individuals = individuals_of(periods.data)
    codes, groups = _groups(periods.data, by, _MOST_GROUPS)
    codes = codes[individuals.first][np.unique(individuals.code, return_inverse=True)[1]]
    if times is None:
        begin, end = default_span(fit, np.arange(len(fit.design.strata)))
        end = min(end, np.quantile(periods.data.stop[periods.moved.any(axis=1)], 0.95))
        times = np.linspace(begin, max(end, begin), 31)[1:]
    times = np.sort(read_times(times))
    fitted = []
    seen = []
    for code in np.unique(codes):
        members = members_of(observed.take(np.flatnonzero(codes[period] == code)), {})
        fitted.append(summarise(*Population(fit, members, times, "counts", "marginal").mean(draws), prob))
        group = periods.take(np.flatnonzero(codes == code))
        if len(graph.moves) > 1:
            seen.append(aalen_johansen(graph, group, _first_states(graph, group), times))
        else:
            rows = observed.take(np.flatnonzero(codes[period] == code))
            rows = rows.take(np.flatnonzero(individuals_of(rows).before(rows.event) == 0))
            seen.append(1 - turnbull(rows.start, rows.lower, rows.stop, rows.event, rows.weight, times)[:, None])
    table = tidy(np.array(fitted), group=np.array(groups)[np.unique(codes)], time=times, event=graph.names)
    return table.assign(observed=np.ravel(seen))
