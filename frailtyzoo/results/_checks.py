"""Does the model fit? Simulated data, Kaplan-Meier curves and residuals."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._errors import DataError, check_choice, check_count
from frailtyzoo._jit import Array
from frailtyzoo._resources import require_memory
from frailtyzoo.data._columns import Table, combine_labels
from frailtyzoo.data._design import labels_of
from frailtyzoo.data._formula import parse_formula
from frailtyzoo.data._survival import SurvivalData, read_like
from frailtyzoo.results._answers import GRID_DRAWS, Answering
from frailtyzoo.results._frailties import known_log_frailty
from frailtyzoo.results._hazards import count_draws
from frailtyzoo.results._predict import distinct_rows, without_clusters
from frailtyzoo.results._replicates import Replicate, kaplan_meier, nelson_aalen, replicate
from frailtyzoo.results._summary import summarise, tidy

_MOST_GROUPS = 30


def _excess_clustering(spells: Replicate, cluster: Array) -> float:
    """How far the variance of the clusters' summed martingale residuals exceeds that of independent rows."""
    times, shares = nelson_aalen(spells.start, spells.stop, spells.event)
    cumulative = np.append(0.0, np.cumsum(shares))
    met = np.diff(cumulative[np.searchsorted(times, [spells.start, spells.stop], side="right")], axis=0)[0]
    events = max(spells.event.sum(), 1.0)
    return float(np.sum(np.bincount(cluster[spells.row], spells.event - met) ** 2) / events - 1)


class Checking(Answering):
    """The layer of `Fit` that compares it with data. After `load`, pass the table as ``data=``."""

    def _observed(self, data: Any) -> SurvivalData:
        if data is not None:
            return read_like(self._state.design, data, "data")
        if self._data is None:
            raise DataError("A loaded fit holds none of your rows. Pass the table as data=.")
        return self._data

    def _replicates(self, data: SurvivalData, count: int, frailty: str, random_seed: Any) -> Iterator[Replicate]:
        check_count("draws", count)
        check_choice("frailty", frailty, ("new", "cluster"))
        state, rng = self._state, np.random.default_rng(random_seed)
        recurrent = (
            state.design.clock == "gap" and data.subject is not None and len(parse_formula(self.formula).response) == 3
        )
        grid = self._grid(max(state.horizon, float((data.stop + data.origin * recurrent).max())), 120)
        require_memory(4.0 * len(data) * len(grid), "Simulating these rows", "Pass a sample of the clusters as data=.")
        rows = data.rows
        if frailty == "cluster" and any((codes < 0).any() for codes in rows.clusters):
            frailty = "new"
        if frailty == "new":
            table = Table(data.frame)
            rows = dataclasses.replace(
                rows, clusters=tuple(labels_of(g.sources, table)[0] for g in state.design.groupings)
            )
        patterns, pattern_of_row = distinct_rows(without_clusters(rows))
        total = count_draws(state.parameters)
        for draw in rng.choice(total, count, replace=count > total):
            parameters = {name: values[draw : draw + 1] for name, values in state.parameters.items()}
            if frailty == "new":
                for g, codes in enumerate(rows.clusters):
                    parameters[f"effects_{g}"] = state.frailty.new_effects(parameters, g, codes.max() + 1, rng)
            chunks = self._chunks(len(patterns), len(grid), 1)
            cumulative = np.concatenate(
                [self._conditional(parameters, patterns.take(chunk), grid)[1][0] for chunk in chunks]
            )
            with np.errstate(over="ignore"):
                cumulative = np.minimum(
                    cumulative[pattern_of_row] * np.exp(known_log_frailty(parameters, rows).T), 1e12
                )
            yield replicate(data, grid, cumulative, recurrent, rng)

    def simulate(
        self, draws: int = 1, *, frailty: str | None = None, data: Any = None, random_seed: Any = None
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
        observed, frames = self._observed(data), []
        frailty = frailty or ("cluster" if self.method == "prior" else "new")
        for draw, spells in enumerate(self._replicates(observed, draws, frailty, random_seed)):
            times = {"sim_start": spells.start + spells.origin, "sim_stop": spells.stop + spells.origin}
            frames.append(
                observed.frame.iloc[spells.row].assign(sim_draw=draw, **times, sim_event=spells.event.astype(int))
            )
        return pd.concat(frames, ignore_index=True)

    def _labels(self, data: SurvivalData, columns: Any) -> tuple[Array, tuple[str, ...]]:
        names = [columns] if isinstance(columns, str) else list(columns)
        table = Table(data.frame)
        codes, levels = combine_labels([table[name] for name in names])
        if (codes < 0).any():
            return np.where(codes < 0, len(levels), codes), (*levels, "missing")
        return codes, levels

    def _survival_curves(
        self, data: SurvivalData, by: Any, draws: int, random_seed: Any
    ) -> tuple[tuple[str, ...], Array, Array]:
        """Groups, times, and Kaplan-Meier curves as (1 + replicate, group, time) with the observed first."""
        by = self._state.design.process if by is None else by
        codes, groups = (np.zeros(len(data), dtype=int), ("all",)) if by is None else self._labels(data, by)
        if len(groups) > _MOST_GROUPS:
            raise DataError(f"by={by!r} makes {len(groups)} groups. Cut it into at most {_MOST_GROUPS}.")
        times = np.unique(np.quantile(data.event_times, np.linspace(0.01, 0.99, 50), method="inverted_cdf"))
        # Compare between recorded times, where rounding to days or months does not matter.
        recorded = np.unique(data.stop)
        times = (times + recorded[np.minimum(np.searchsorted(recorded, times) + 1, len(recorded) - 1)]) / 2
        observed = Replicate(np.arange(len(data)), data.start, data.stop, data.event, data.origin)
        curves = [
            [
                kaplan_meier(s.start[own], s.stop[own], s.event[own], times)
                for own in codes[s.row] == np.arange(len(groups))[:, None]
            ]
            for s in (observed, *self._replicates(data, draws, "cluster", random_seed))
        ]
        return groups, times, np.array(curves)

    def check_survival(
        self, by: Any = None, *, draws: int = 200, prob: float = 0.95, data: Any = None, random_seed: Any = None
    ) -> pd.DataFrame:
        """The Kaplan-Meier curve of each group, beside the curves of data simulated from the fit.

        Returns
        -------
        DataFrame
            `group`, `time`, the simulated curves' summary, and `kaplan_meier`, which should keep between
            `lower` and `upper`.
        """
        groups, times, curves = self._survival_curves(self._observed(data), by, draws, random_seed)
        return tidy(summarise(curves[1:], None, prob), group=groups, time=times).assign(kaplan_meier=curves[0].ravel())

    def check(
        self, by: Any = None, cluster: Any = None, *, draws: int = 200, data: Any = None, random_seed: Any = None
    ) -> pd.DataFrame:
        """Predictive p-values; one below 0.05 points at a fault.

        "survival" is the mean squared distance of the Kaplan-Meier curves, in groups `by`, from the fit's.
        "clustering" is how alike the rows of a cluster are. Name `cluster` to test a grouping that the model
        ignores; by default the model's own groupings are tested.
        """
        observed, rng = self._observed(data), np.random.default_rng(random_seed)
        curves = self._survival_curves(observed, by, draws, rng)[2]
        distances = (curves - curves.mean(axis=0)) ** 2 / (curves.var(axis=0) + 1e-6)
        statistics = {"survival": distances.mean(axis=(1, 2))}
        clusters = {g.name: labels_of(g.sources, Table(observed.frame))[0] for g in self._state.design.groupings}
        if cluster is not None:
            clusters = {str(cluster): self._labels(observed, cluster)[0]}
        if clusters:
            real = Replicate(np.arange(len(observed)), observed.start, observed.stop, observed.event, observed.origin)
            found = [
                [_excess_clustering(s, codes) for codes in clusters.values()]
                for s in (real, *self._replicates(observed, draws, "new", rng))
            ]
            statistics |= {
                f"clustering[{name}]": column for name, column in zip(clusters, np.array(found).T, strict=True)
            }
        table = [(values[0], np.median(values[1:]), np.mean(values >= values[0])) for values in statistics.values()]
        return pd.DataFrame(
            table, index=pd.Index(statistics, name="check"), columns=["observed", "simulated", "p_value"]
        )

    def residuals(self, kind: str = "martingale", frailty: str | None = None, *, data: Any = None) -> pd.Series:
        """One residual for each fitted row, under the table's own index.

        Parameters
        ----------
        kind : {"martingale", "deviance", "cox_snell"}
        frailty : {"cluster", "marginal", "none"}, optional
            By default "marginal" for Cox-Snell residuals, which are then a censored unit exponential sample
            if each subject has one row, and "cluster" for the others, as in R.
        data : data frame, optional
        """
        check_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
        frailty = frailty or ("marginal" if kind == "cox_snell" else "cluster")
        check_choice("frailty", frailty, ("marginal", "cluster", "none"))
        observed = self._observed(data)
        parameters = self._state.point or self._thinned(min(GRID_DRAWS, max(20, 10_000_000 // len(observed))))
        values = self._row_hazards(parameters, observed, frailty).mean(axis=0)
        if kind != "cox_snell":
            martingale = observed.event - values
            deviance = np.maximum(-2 * (martingale + special.xlogy(observed.event, values)), 0.0)
            values = martingale if kind == "martingale" else np.sign(martingale) * np.sqrt(deviance)
        return pd.Series(values, index=observed.frame.index, name=kind)

    def projection_ratio(self, drop: Any, *, data: Any = None) -> float:
        """The share of the fitted log hazard's structure that is lost without the terms in `drop`.

        It is the Kullback-Leibler ratio of Du and Ma (2010), section 2.5. Below 0.05, the terms can go.
        """
        if not hasattr(self._state.hazard, "projection_ratio"):
            raise ValueError("Only fits of AnovaFrailty and GapTimeFrailty have projections.")
        terms = [self._term(term) for term in ([drop] if isinstance(drop, str) else drop)]
        return self._projection_ratio(terms, self._observed(data))

    def _projection_ratio(self, terms: list[tuple[str, ...]], observed: SurvivalData) -> float:
        parameters = self._state.point or self._thinned(200)
        log_frailty = special.logsumexp(known_log_frailty(parameters, observed.rows), axis=0) - np.log(
            count_draws(parameters)
        )
        return self._state.hazard.projection_ratio(parameters, observed, log_frailty, terms)
