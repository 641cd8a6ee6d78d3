"""Does the model fit? Simulated data, Kaplan-Meier's and Turnbull's curves, and residuals."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, check_choice, check_count
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import Individuals, individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, combine_labels
from frailtyzoo.data.formula._design import Rows, labels_of
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._weights import quantiles
from frailtyzoo.describe._nonparametric import nelson_aalen, turnbull
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws._covariances import series_of
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.laws._series import Series
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, thinned, tidy
from frailtyzoo.results.assess._recording import recording_of
from frailtyzoo.results.assess._replicates import Replicate, copies, replicate
from frailtyzoo.results.assess._scores import SCORE_KINDS, score_residuals
from frailtyzoo.results.predict._asking import (
    FRAILTIES,
    has_start_times,
    observed_data,
    read_times,
)
from frailtyzoo.results.predict._curves import (
    GRID_DRAWS,
    chunks,
    conditional,
    distinct_rows,
    met_before_entry,
    met_between,
    met_within_intervals,
    over_frailty,
    time_grid,
    without_clusters,
)

_MOST_GROUPS = 30


def _excess_clustering(spells: Replicate, cluster: Array) -> float:
    """How far the variance of the clusters' summed martingale residuals exceeds that of independent rows.

    An interval's middle stands for its event, in the observed and the simulated data alike.
    """
    stop = spells.stop - (spells.stop - spells.lower) / 2
    times, shares = nelson_aalen(spells.start, stop, spells.event, spells.weight)
    cumulative = np.append(0.0, np.cumsum(shares))
    met = np.diff(cumulative[np.searchsorted(times, [spells.start, stop], side="right")], axis=0)[0]
    sums = np.bincount(cluster[spells.row], spells.weight * (spells.event - met))
    return float(sums @ sums / (spells.weight @ spells.event or 1.0) - 1)


def _new_effects(
    fit: FitState,
    parameters: Parameters,
    data: SurvivalData,
    individuals: Individuals,
    rows: Rows,
    rng: np.random.Generator,
) -> Parameters:
    """One draw's log frailties for new clusters. Under left truncation they are those of clusters that were seen."""
    if not fit.left_truncation:
        return {
            f"effects_{g}": fit.frailty.new_effects(parameters, g, codes.max() + 1, rng)
            for g, codes in enumerate(rows.clusters)
        }
    first = individuals.first
    unknown = without_clusters(rows.take(first))
    met = met_before_entry(fit, parameters, unknown, data.start[first])[0]
    sums = np.bincount(rows.clusters[0][first], data.weight[first] * met)[None]
    law, ps = fit.frailty.unknown_law(parameters, unknown.take(slice(1)))
    return {"effects_0": law.draw(ps[0], Clusters(0 * sums, sums), 1, rng)[:, :, None]}


def _along_series(effects: Parameters, parameters: Parameters, series: dict[int, Series]) -> Parameters:
    """One draw's independent effects, correlated along the series of the groupings that have them."""
    correlated = {}
    for g, chain in series.items():
        correlation = parameters[f"decay_{g}"].item() if chain.correlation is None else chain.correlation
        correlated[f"effects_{g}"] = (chain.root(correlation) @ effects[f"effects_{g}"][0])[None]
    return effects | correlated


def _replicates(fit: FitState, data: SurvivalData, count: int, frailty: str, random_seed: Any) -> Iterator[Replicate]:
    check_choice("frailty", frailty, ("new", "cluster"))
    rng = np.random.default_rng(random_seed)
    restarts = fit.design.clock == "gap" and data.subject is not None and has_start_times(fit)
    begin = 0.0 if restarts else data.start.min()
    grid = time_grid(fit, begin, max(fit.horizon, (data.stop + data.origin * restarts).max()), 120)
    source, data, individuals = copies(data, individuals_of(data))
    recording = recording_of(data, individuals)
    require_memory(4.0 * len(data) * len(grid), "Simulating these rows", "Pass a sample of the clusters as data=.")
    rows = data.rows
    if frailty == "cluster" and any((codes < 0).any() for codes in rows.clusters):
        frailty = "new"
    if frailty == "new":
        table = Table(data.frame)
        rows = dataclasses.replace(rows, clusters=tuple(labels_of(g.sources, table)[0] for g in fit.design.groupings))
    first, pattern_of_row = distinct_rows(without_clusters(rows))
    patterns = [without_clusters(rows.take(first[chunk])) for chunk in chunks(fit, len(first), len(grid), 1)]
    series = {g: series_of(data, grouping, []) for g, grouping in enumerate(fit.design.groupings) if grouping.within}
    total = count_draws(fit.parameters)
    for draw in rng.choice(total, count, replace=count > total):
        parameters = {name: values[draw : draw + 1] for name, values in fit.parameters.items()}
        if frailty == "new":
            parameters |= _along_series(_new_effects(fit, parameters, data, individuals, rows, rng), parameters, series)
        cumulative = np.concatenate([conditional(fit, parameters, part, grid)[1][0] for part in patterns])
        with np.errstate(over="ignore"):
            multipliers = np.exp(known_log_frailty(parameters, rows).T)
            cumulative = np.minimum(cumulative[pattern_of_row] * multipliers, 1e12)
        spells = replicate(data, individuals, recording, grid, cumulative, restarts, rng)
        yield dataclasses.replace(spells, row=source[spells.row])


def simulate(
    fit: FitState, draws: int = 1, *, frailty: str | None = None, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Data sets like the observed one, each from one draw and under the observed entry, censoring and visits.

    Parameters
    ----------
    draws : int
        How many data sets.
    frailty : {"new", "cluster"}, optional
        Draw new clusters from the frailty law, independent but for ``AR1(within=)``, or keep each one's frailty. The
        default is "new", but "cluster" for a prior, whose clusters are new already. Under left truncation, new
        clusters are conditioned on survival to entry, and are always the default.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    random_seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        The observed columns, and `sim_draw`, `sim_start`, `sim_stop` and `sim_event` in calendar time. With
        intervals, `sim_lower` and `sim_upper` are the bounds as ``type="interval2"`` reads them. With weights,
        `sim_weight` replaces them: whole weights have become repeated rows.
    """
    check_count("draws", draws)
    observed = observed_data(fit, data)
    # Each data set is a frame of its own before all are joined.
    numbers = 2.0 * len(copies(observed, individuals_of(observed))[0]) * (observed.frame.shape[1] + 7) + 1000
    require_memory(draws * numbers, f"Simulating {draws:,} data sets", "Ask for fewer draws at a time.")
    frames = []
    frailty = frailty or ("cluster" if fit.method == "prior" and not fit.left_truncation else "new")
    for draw, spells in enumerate(_replicates(fit, observed, draws, frailty, random_seed)):
        stop = spells.stop + spells.origin
        columns = {"sim_start": spells.start + spells.origin, "sim_stop": stop, "sim_event": spells.event.astype(int)}
        if parse_formula(fit.design.formula).has_intervals:
            columns["sim_lower"] = spells.lower + spells.origin
            columns["sim_upper"] = np.where(spells.event == 1, stop, np.nan)
        if observed.design.weights is not None:
            columns["sim_weight"] = spells.weight
        frames.append(observed.frame.iloc[spells.row].assign(sim_draw=draw, **columns))
    return pd.concat(frames, ignore_index=True)


def _labels(data: SurvivalData, columns: Any) -> tuple[Array, tuple[str, ...]]:
    names = [columns] if isinstance(columns, str) else list(columns)
    table = Table(data.frame)
    codes, levels = combine_labels([table[name] for name in names])
    if (codes < 0).any():
        return np.where(codes < 0, len(levels), codes), (*levels, "missing")
    return codes, levels


def _compared_times(data: SurvivalData) -> Array:
    """Where the curves of the observed and the simulated data mean the same."""
    died = data.event == 1
    shares = np.linspace(0.01, 0.99, 50)
    times = np.unique(quantiles(data.stop[died], data.weight[died], shares, "inverted_cdf"))
    if data.intervals.any():
        # Turnbull's curve is known at visits.
        return times
    # Between recorded times, rounding to days or months does not matter.
    recorded = np.union1d(data.event_times, data.stop[individuals_of(data).last])
    return (times + recorded[np.minimum(np.searchsorted(recorded, times) + 1, len(recorded) - 1)]) / 2


def _survival_curves(
    fit: FitState, data: SurvivalData, by: Any, draws: int, random_seed: Any, times: Any = None
) -> tuple[tuple[str, ...], Array, Array]:
    """Groups, times, and curves as (1 + replicate, group, time) with the observed first."""
    by = fit.design.process if by is None else by
    codes, groups = (np.zeros(len(data), dtype=int), ("all",)) if by is None else _labels(data, by)
    if len(groups) > _MOST_GROUPS:
        raise DataError(f"by={by!r} makes {len(groups)} groups. Cut it into at most {_MOST_GROUPS}.")
    times = _compared_times(data) if times is None else np.sort(read_times(times))
    check_count("draws", draws)
    numbers = draws * len(groups) * (4.0 * len(times) + 30)
    require_memory(
        numbers, f"A check by {draws:,} simulated data sets", "Ask for fewer draws; 200 to 2,000 are enough."
    )
    curves = [
        [
            turnbull(s.start[own], s.lower[own], s.stop[own], s.event[own], s.weight[own], times)
            for own in codes[s.row] == np.arange(len(groups))[:, None]
        ]
        for s in itertools.chain([Replicate.observed(data)], _replicates(fit, data, draws, "cluster", random_seed))
    ]
    return groups, times, np.array(curves)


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

    Where events lie in intervals it is Turnbull's, which extends it to them. Both use the case weights.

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
    groups, times, curves = _survival_curves(fit, observed_data(fit, data), by, draws, random_seed, times)
    return tidy(summarise(curves[1:], None, prob), group=groups, time=times).assign(kaplan_meier=curves[0].ravel())


def check(
    fit: FitState, by: Any = None, cluster: Any = None, *, draws: int = 200, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Predictive p-values; one below 0.05 points at a fault.

    "survival" is the mean squared distance of the Kaplan-Meier curves, in groups `by`, from the fit's.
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
    curves = _survival_curves(fit, observed, by, draws, rng)[2]
    distances = (curves - curves.mean(axis=0)) ** 2 / (curves.var(axis=0) + 1e-6)
    statistics = {"survival": distances.mean(axis=(1, 2))}
    clusters = {g.name: labels_of(g.sources, Table(observed.frame))[0] for g in fit.design.groupings}
    if cluster is not None:
        clusters = {str(cluster): _labels(observed, cluster)[0]}
    if clusters:
        found = [
            [_excess_clustering(s, codes) for codes in clusters.values()]
            for s in itertools.chain([Replicate.observed(observed)], _replicates(fit, observed, draws, "new", rng))
        ]
        statistics |= {f"clustering[{name}]": column for name, column in zip(clusters, np.array(found).T, strict=True)}
    table = [(values[0], np.median(values[1:]), np.mean(values >= values[0])) for values in statistics.values()]
    return pd.DataFrame(table, index=pd.Index(statistics, name="check"), columns=["observed", "simulated", "p_value"])


def residuals(
    fit: FitState, kind: str = "martingale", frailty: str | None = None, *, data: Any = None
) -> pd.Series | pd.DataFrame:
    """One residual for each fitted row, under the table's own index. As in R, it is not multiplied by the weight.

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
        given the subject's own past since its entry.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    """
    check_choice("kind", kind, ("martingale", "deviance", "cox_snell", *SCORE_KINDS))
    if kind in SCORE_KINDS:
        return score_residuals(fit, kind, frailty, data)
    frailty = frailty or ("marginal" if kind == "cox_snell" else "cluster")
    check_choice("frailty", frailty, FRAILTIES)
    observed = observed_data(fit, data)
    survived, within = hazards_met(fit, observed, frailty)
    values = survived + _met_within(within)
    if kind == "martingale":
        values = observed.event - values
    elif kind == "deviance":
        values = np.sign(observed.event - values) * np.sqrt(_deviance(observed.event, survived, within).clip(0))
    return pd.Series(values, index=observed.frame.index, name=kind)


def _met_within(hazard: Array) -> Array:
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


def hazards_met(fit: FitState, data: SurvivalData, frailty: str) -> tuple[Array, Array]:
    """The cumulative hazard that each observed row survived, and that within the interval of its event."""
    parameters = fit.point or thinned(fit, min(GRID_DRAWS, max(20, 3_000_000 // len(data))))
    rows = data.rows if frailty == "cluster" else without_clusters(data.rows)
    survived = met_between(fit, parameters, rows, data.start, data.lower)
    survived -= fit.hazard.spared(parameters, data, known_log_frailty(parameters, rows))
    within = met_within_intervals(fit, parameters, rows, data)
    if frailty == "none" or all((codes >= 0).all() for codes in rows.clusters):
        return survived.mean(axis=0), within.mean(axis=0)
    individuals = individuals_of(data)
    first = individuals.first
    # An earlier event in an interval counts as one at its expected place.
    met = individuals.before(survived + _met_within(within))
    met += met_before_entry(fit, parameters, rows.take(first), data.start[first])[:, individuals.code]
    ahead = np.stack([survived, survived + within] if within.any() else [survived], axis=2)
    marginal = over_frailty(fit, parameters, rows, ahead, individuals.before(data.event), met[:, :, None])[0]
    at_bounds = marginal.mean(axis=0)
    return at_bounds[:, 0], (at_bounds[:, -1] - at_bounds[:, 0]) * data.intervals
