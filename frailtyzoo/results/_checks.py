"""Does the model fit? Simulated data, Kaplan-Meier curves and residuals."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._errors import DataError, check_choice, check_count
from frailtyzoo._jit import Array
from frailtyzoo._quantities import Parameters, count_draws
from frailtyzoo._resources import require_memory
from frailtyzoo.data._columns import Table, combine_labels
from frailtyzoo.data._design import labels_of
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._effects import known_log_frailty
from frailtyzoo.results._asking import (
    FRAILTIES,
    has_start_times,
    observed_data,
)
from frailtyzoo.results._curves import (
    GRID_DRAWS,
    chunks,
    conditional,
    distinct_rows,
    met_between,
    over_frailty,
    time_grid,
    without_clusters,
)
from frailtyzoo.results._replicates import Replicate, kaplan_meier, nelson_aalen, replicate
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, thinned, tidy

if TYPE_CHECKING:
    from frailtyzoo.results._fit import Fit

_MOST_GROUPS = 30


def _excess_clustering(spells: Replicate, cluster: Array) -> float:
    """How far the variance of the clusters' summed martingale residuals exceeds that of independent rows."""
    times, shares = nelson_aalen(spells.start, spells.stop, spells.event)
    cumulative = np.append(0.0, np.cumsum(shares))
    met = np.diff(cumulative[np.searchsorted(times, [spells.start, spells.stop], side="right")], axis=0)[0]
    events = max(spells.event.sum(), 1.0)
    return float(np.sum(np.bincount(cluster[spells.row], spells.event - met) ** 2) / events - 1)


def _replicates(state: FitState, data: SurvivalData, count: int, frailty: str, random_seed: Any) -> Iterator[Replicate]:
    check_count("draws", count)
    check_choice("frailty", frailty, ("new", "cluster"))
    rng = np.random.default_rng(random_seed)
    individuals = individuals_of(data)
    restarts = state.design.clock == "gap" and data.subject is not None and has_start_times(state)
    begin = 0.0 if restarts else data.start.min()
    grid = time_grid(state, begin, max(state.horizon, (data.stop + data.origin * restarts).max()), 120)
    require_memory(4.0 * len(data) * len(grid), "Simulating these rows", "Pass a sample of the clusters as data=.")
    rows = data.rows
    if frailty == "cluster" and any((codes < 0).any() for codes in rows.clusters):
        frailty = "new"
    if frailty == "new":
        table = Table(data.frame)
        rows = dataclasses.replace(rows, clusters=tuple(labels_of(g.sources, table)[0] for g in state.design.groupings))
    first, pattern_of_row = distinct_rows(without_clusters(rows))
    patterns = [without_clusters(rows.take(first[chunk])) for chunk in chunks(state, len(first), len(grid), 1)]
    total = count_draws(state.parameters)
    for draw in rng.choice(total, count, replace=count > total):
        parameters = {name: values[draw : draw + 1] for name, values in state.parameters.items()}
        if frailty == "new":
            for g, codes in enumerate(rows.clusters):
                parameters[f"effects_{g}"] = state.frailty.new_effects(parameters, g, codes.max() + 1, rng)
        cumulative = np.concatenate([conditional(state, parameters, part, grid)[1][0] for part in patterns])
        with np.errstate(over="ignore"):
            multipliers = np.exp(known_log_frailty(parameters, rows).T)
            cumulative = np.minimum(cumulative[pattern_of_row] * multipliers, 1e12)
        yield replicate(data, individuals, grid, cumulative, restarts, rng)


def simulate(
    fit: "Fit", draws: int = 1, *, frailty: str | None = None, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Data sets like the observed one, each from one draw and under the observed censoring.

    Parameters
    ----------
    draws : int
    frailty : {"new", "cluster"}, optional
        Draw new, independent clusters from the frailty law, or keep each cluster's own frailty. The
        default is "new", but "cluster" for a prior, whose clusters are new already.
    data : data frame, optional
    random_seed : int, optional

    Returns
    -------
    DataFrame
        The observed columns, and `sim_draw`, `sim_start`, `sim_stop` and `sim_event` in calendar time.
    """
    observed = observed_data(fit, data)
    frames = []
    frailty = frailty or ("cluster" if fit.method == "prior" else "new")
    for draw, spells in enumerate(_replicates(fit._state, observed, draws, frailty, random_seed)):
        times = {"sim_start": spells.start + spells.origin, "sim_stop": spells.stop + spells.origin}
        frames.append(
            observed.frame.iloc[spells.row].assign(sim_draw=draw, **times, sim_event=spells.event.astype(int))
        )
    return pd.concat(frames, ignore_index=True)


def _labels(data: SurvivalData, columns: Any) -> tuple[Array, tuple[str, ...]]:
    names = [columns] if isinstance(columns, str) else list(columns)
    table = Table(data.frame)
    codes, levels = combine_labels([table[name] for name in names])
    if (codes < 0).any():
        return np.where(codes < 0, len(levels), codes), (*levels, "missing")
    return codes, levels


def _survival_curves(
    fit: "Fit", data: SurvivalData, by: Any, draws: int, random_seed: Any
) -> tuple[tuple[str, ...], Array, Array]:
    """Groups, times, and Kaplan-Meier curves as (1 + replicate, group, time) with the observed first."""
    by = fit._state.design.process if by is None else by
    codes, groups = (np.zeros(len(data), dtype=int), ("all",)) if by is None else _labels(data, by)
    if len(groups) > _MOST_GROUPS:
        raise DataError(f"by={by!r} makes {len(groups)} groups. Cut it into at most {_MOST_GROUPS}.")
    times = np.unique(np.quantile(data.event_times, np.linspace(0.01, 0.99, 50), method="inverted_cdf"))
    # Compare between recorded times, where rounding to days or months does not matter.
    recorded = np.union1d(data.event_times, data.stop[individuals_of(data).last])
    times = (times + recorded[np.minimum(np.searchsorted(recorded, times) + 1, len(recorded) - 1)]) / 2
    observed = Replicate(np.arange(len(data)), data.start, data.stop, data.event, data.origin)
    curves = [
        [
            kaplan_meier(s.start[own], s.stop[own], s.event[own], times)
            for own in codes[s.row] == np.arange(len(groups))[:, None]
        ]
        for s in (observed, *_replicates(fit._state, data, draws, "cluster", random_seed))
    ]
    return groups, times, np.array(curves)


def check_survival(
    fit: "Fit", by: Any = None, *, draws: int = 200, prob: float = 0.95, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """The Kaplan-Meier curve of each group, beside the curves of data simulated from the fit.

    Returns
    -------
    DataFrame
        `group`, `time`, the simulated curves' summary, and `kaplan_meier`, which should keep between
        `lower` and `upper`.
    """
    groups, times, curves = _survival_curves(fit, observed_data(fit, data), by, draws, random_seed)
    return tidy(summarise(curves[1:], None, prob), group=groups, time=times).assign(kaplan_meier=curves[0].ravel())


def check(
    fit: "Fit", by: Any = None, cluster: Any = None, *, draws: int = 200, data: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Predictive p-values; one below 0.05 points at a fault.

    "survival" is the mean squared distance of the Kaplan-Meier curves, in groups `by`, from the fit's.
    "clustering" is how alike the rows of a cluster are. Name `cluster` to test a grouping that the model
    ignores; by default the model's own groupings are tested.
    """
    observed = observed_data(fit, data)
    rng = np.random.default_rng(random_seed)
    curves = _survival_curves(fit, observed, by, draws, rng)[2]
    distances = (curves - curves.mean(axis=0)) ** 2 / (curves.var(axis=0) + 1e-6)
    statistics = {"survival": distances.mean(axis=(1, 2))}
    clusters = {g.name: labels_of(g.sources, Table(observed.frame))[0] for g in fit._state.design.groupings}
    if cluster is not None:
        clusters = {str(cluster): _labels(observed, cluster)[0]}
    if clusters:
        real = Replicate(np.arange(len(observed)), observed.start, observed.stop, observed.event, observed.origin)
        found = [
            [_excess_clustering(s, codes) for codes in clusters.values()]
            for s in (real, *_replicates(fit._state, observed, draws, "new", rng))
        ]
        statistics |= {f"clustering[{name}]": column for name, column in zip(clusters, np.array(found).T, strict=True)}
    table = [(values[0], np.median(values[1:]), np.mean(values >= values[0])) for values in statistics.values()]
    return pd.DataFrame(table, index=pd.Index(statistics, name="check"), columns=["observed", "simulated", "p_value"])


def residuals(fit: "Fit", kind: str = "martingale", frailty: str | None = None, *, data: Any = None) -> pd.Series:
    """One residual for each fitted row, under the table's own index.

    Parameters
    ----------
    kind : {"martingale", "deviance", "cox_snell"}
    frailty : {"cluster", "marginal", "none"}, optional
        By default "marginal" for Cox-Snell residuals, which are then a censored unit exponential sample
        once a split row's pieces are summed, and "cluster" for the others, as in R. A marginal residual is
        given the subject's own past since its entry.
    data : data frame, optional
    """
    check_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
    frailty = frailty or ("marginal" if kind == "cox_snell" else "cluster")
    check_choice("frailty", frailty, FRAILTIES)
    observed = observed_data(fit, data)
    state = fit._state
    parameters = state.point or thinned(state, min(GRID_DRAWS, max(20, 3_000_000 // len(observed))))
    values = _expected_events(state, parameters, observed, frailty).mean(axis=0)
    if kind != "cox_snell":
        martingale = observed.event - values
        deviance = np.maximum(-2 * (martingale + special.xlogy(observed.event, values)), 0.0)
        values = martingale if kind == "martingale" else np.sign(martingale) * np.sqrt(deviance)
    return pd.Series(values, index=observed.frame.index, name=kind)


def _expected_events(state: FitState, parameters: Parameters, data: SurvivalData, frailty: str) -> Array:
    """(draw, row): the cumulative hazard that each observed row has met."""
    rows = data.rows if frailty == "cluster" else without_clusters(data.rows)
    own = met_between(state, parameters, rows, data.start, data.stop)
    own -= state.hazard.spared(parameters, data, known_log_frailty(parameters, rows))
    if frailty == "none" or all((codes >= 0).all() for codes in rows.clusters):
        return own
    individuals = individuals_of(data)
    met = individuals.before(own)
    first = individuals.first
    law_time = state.follow.law_holds_at(data.start[first])
    if (law_time < data.start[first]).any():
        unseen = met_between(state, parameters, rows.take(first), law_time, data.start[first])
        met += (unseen * (law_time < data.start[first]))[:, individuals.code]
    events = individuals.before(data.event)
    return over_frailty(state, parameters, rows, own[:, :, None], events, met[:, :, None])[0][:, :, 0]
