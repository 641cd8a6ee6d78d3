"""Data sets like the observed one, drawn from a fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import check_choice, check_count
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo.data._individuals import Individuals
from frailtyzoo.data._periods import Periods, periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._design import Rows, labels_of
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws._covariances import series_of
from frailtyzoo.laws._series import Series
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess._replicates import Walk, copies
from frailtyzoo.results.predict._cumulative import (
    chunks,
    conditional,
    cumulative_before_entry,
    distinct_rows,
    known_log_multipliers,
    powers_of,
    time_grid,
    without_clusters,
)
from frailtyzoo.results.predict._populations import refuse_lacking
from frailtyzoo.results.predict._subjects import has_start_times, observed_data


def _new_effects(
    fit: FitState,
    parameters: Parameters,
    data: SurvivalData,
    individuals: Individuals,
    rows: tuple[Rows, ...],
    rng: np.random.Generator,
) -> Parameters:
    """One draw's log frailties for new clusters. Under left truncation they are those of clusters that were seen."""
    if not fit.left_truncation:
        return {
            f"effects_{g}": fit.frailty.new_effects(parameters, g, codes.max() + 1, rng)
            for g, codes in enumerate(rows[0].clusters)
        }
    first = individuals.first
    clusters = rows[0].clusters[0]
    sums = np.zeros((len(rows), clusters.max() + 1))
    for k, coded in enumerate(rows):
        escaped = cumulative_before_entry(fit, parameters, without_clusters(coded.take(first)), data.start[first])[0]
        sums[k] = np.bincount(clusters[first], data.weight[first] * escaped, sums.shape[1])
    law, ps = fit.frailty.unknown_law(parameters, without_clusters(rows[0].take(slice(1))))
    seen = Clusters(0 * sums, sums, powers_of(fit, parameters)[0] if len(rows) > 1 else None)
    if seen.powers is not None and (seen.powers == 1).all():
        seen = Clusters(0 * sums[:1], sums.sum(axis=0, keepdims=True))
    return {"effects_0": law.draw(ps[0], seen, 1, rng)[:, :, None]}


def _along_series(effects: Parameters, parameters: Parameters, series: dict[int, Series]) -> Parameters:
    """One draw's independent effects, correlated along the series of the groupings that have them."""
    correlated = {}
    for g, chain in series.items():
        correlation = parameters[f"decay_{g}"].item() if chain.correlation is None else chain.correlation
        correlated[f"effects_{g}"] = (chain.root(correlation) @ effects[f"effects_{g}"][0])[None]
    return effects | correlated


def replicates(fit: FitState, observed: SurvivalData, count: int, frailty: str, random_seed: Any) -> Iterator[Periods]:
    """New outcomes. Each period's `source` is the observed period whose covariates it has."""
    check_choice("frailty", frailty, ("new", "cluster"))
    design = fit.design
    design.layout.check_survival()
    rng = np.random.default_rng(random_seed)
    periods, individuals = copies(observed_periods(observed))
    data = periods.data
    restarts = design.clock == "gap" and data.subject is not None and has_start_times(fit)
    continues = data.event[np.setdiff1d(individuals.order, individuals.last)].any()
    graph = design.layout.recurring if restarts or continues else design.graph
    begin = 0.0 if graph.restarts and not graph.one_stay else data.start.min()
    grid = time_grid(fit, begin, max(fit.horizon, (data.stop + data.origin * restarts).max()), 120)
    walk = Walk(graph, periods, individuals, grid)
    size = len(data) * len(grid) * len(graph.moves)
    require_memory(4.0 * size, "Simulating these rows", "Pass a sample of the clusters as data=.")

    table = Table(data.frame)
    refuse_lacking(design, data.frame)
    rows = design.by_transition(table, clusters=False) if design.layout.stacks else (without_clusters(data.rows),)
    clusters = data.rows.clusters
    if frailty == "new" or any((codes < 0).any() for codes in clusters):
        frailty = "new"
        clusters = tuple(labels_of(grouping.sources, table)[0] for grouping in design.groupings)
    first, pattern_of_row = distinct_rows(rows)
    patterns = [[coded.take(first[chunk]) for chunk in chunks(fit, len(first), len(grid), 1)] for coded in rows]
    rows = tuple(dataclasses.replace(coded, clusters=clusters) for coded in rows)
    series = {g: series_of(data, grouping, []) for g, grouping in enumerate(design.groupings) if grouping.within}
    total = count_draws(fit.parameters)
    for draw in rng.choice(total, count, replace=count > total):
        parameters = {name: values[draw : draw + 1] for name, values in fit.parameters.items()}
        if frailty == "new":
            parameters |= _along_series(_new_effects(fit, parameters, data, individuals, rows, rng), parameters, series)
        cumulative = []
        for coded, parts in zip(rows, patterns, strict=True):
            at_one = np.concatenate([conditional(fit, parameters, part, grid)[1][0] for part in parts])
            with np.errstate(over="ignore"):
                multipliers = np.exp(known_log_multipliers(fit, parameters, coded).T)
                cumulative.append(np.minimum(at_one[pattern_of_row] * multipliers, 1e12))
        yield walk.replicate(cumulative, rng)


def observed_periods(data: SurvivalData) -> Periods:
    """Each is its own `source`."""
    periods = periods_of(data)[0]
    return dataclasses.replace(periods, data=dataclasses.replace(periods.data, source=np.arange(len(periods.data))))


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
        `sim_weight` replaces them: whole weights have become repeated rows. With several transitions, `sim_from` and
        `sim_to` are the states as `MultiState` reads them.
    """
    check_count("draws", draws)
    fit.design.layout.check_survival()
    observed = observed_data(fit, data)
    # Each data set is a frame of its own before all are joined.
    numbers = 2.0 * len(copies(observed_periods(observed))[0].data) * (observed.frame.shape[1] + 7) + 1000
    require_memory(draws * numbers, f"Simulating {draws:,} data sets", "Ask for fewer draws at a time.")
    frames = []
    graph = fit.design.graph
    frailty = frailty or ("cluster" if fit.method == "prior" and not fit.left_truncation else "new")
    for draw, periods in enumerate(replicates(fit, observed, draws, frailty, random_seed)):
        rows = periods.data
        moved = periods.moved.any(axis=1)
        stop = rows.stop + rows.origin
        columns = {"sim_start": rows.start + rows.origin, "sim_stop": stop, "sim_event": moved.astype(int)}
        frame = rows.frame
        if fit.design.layout.stacks:
            frame = frame.drop(columns=fit.design.process)
            states = np.array(graph.states, dtype=object)
            columns["sim_from"] = states[periods.state]
            columns["sim_to"] = np.where(moved, states[graph.targets[periods.moved.argmax(axis=1)]], "censored")
        if parse_formula(fit.design.formula).has_intervals:
            columns["sim_lower"] = rows.lower + rows.origin
            columns["sim_upper"] = np.where(moved, stop, np.nan)
        if observed.design.weights is not None:
            columns["sim_weight"] = rows.weight
        frames.append(frame.assign(sim_draw=draw, **columns))
    return pd.concat(frames, ignore_index=True)
