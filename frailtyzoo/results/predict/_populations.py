"""Curves averaged over a population of subjects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._individuals import individuals_of, population_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._reading import read_like
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, as_frame, rows
from frailtyzoo.data.formula._design import Design
from frailtyzoo.data.formula._formula import columns_of, parse_formula
from frailtyzoo.data.outcome._missing import Absent, read_weights
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned, tidy
from frailtyzoo.results.predict._cumulative import GRID_DRAWS, cumulative_between
from frailtyzoo.results.predict._engine import AREAS, HAZARDS, RISKS, Engine, needs_grid, read_kind, summary_of
from frailtyzoo.results.predict._subjects import (
    Subjects,
    counted_from_entry,
    has_start_times,
    read_rows,
    read_times,
    subjects_of,
)

_POOLS = 32
_CHECKED_DRAWS = 6


@dataclass(frozen=True)
class Members:
    """A row for each subject, with the covariates that it entered with, its weight, and its first state if known."""

    frame: pd.DataFrame
    weights: Array
    states: Array | None = None


def _shares(source: str | None, table: Table) -> Array:
    """Of each row in a population: by the fit's case weights, if it has their columns."""
    weighted = source is not None and len(table) and all(name in table for name in columns_of(source))
    weights = read_weights(source if weighted else None, table)
    if (lacking := np.isnan(weights)).any():
        raise DataError(
            f"The weight is missing in {rows(table.index, lacking)} of population. Fill it in or remove those."
        )
    return weights / (weights.sum() or 1.0)


def _lacking(design: Design, frame: pd.DataFrame) -> tuple[Array, str]:
    """The rows without a covariate that only some transitions have, and which those covariates are."""
    absent = Absent(design.as_fitted(Table(frame)))
    absent.add(design.variables[label].source for label, _ in design.unused if design.layout.stacks)
    return absent.rows, ", ".join(name for name, where in absent.by_name.items() if where.any())


def refuse_lacking(design: Design, frame: pd.DataFrame) -> None:
    """For what follows a subject through states that it did not reach."""
    absent, lacking = _lacking(design, frame)
    if absent.any():
        raise DataError(
            f"This follows each subject through every transition, and {lacking} is missing in "
            f"{rows(frame.index, absent)}. Pass the table with the value that each would have had there. Leaving "
            "those rows out would keep only the subjects who got that far."
        )


def members_of(data: SurvivalData, values: Mapping[str, Any]) -> Members:
    """Those who have the covariates of every transition once `values` are set."""
    periods = periods_of(data)[0]
    individuals = individuals_of(periods.data)
    if individuals.doubtful:
        warn(
            "Many rows start when another is censored, and each is counted as a subject. If they are pieces of one "
            "subject's follow-up, fit with subject=, or pass population= with one row for each."
        )
    first, weights = population_of(periods.data, individuals)
    frame = periods.data.frame.iloc[first].assign(**values)
    absent, lacking = _lacking(data.design, frame)
    if absent.all():
        refuse_lacking(data.design, frame)
    if absent.any():
        warn(f"Subjects without {lacking} are left out of the population: {rows(frame.index, absent)}.")
    kept = ~absent
    return Members(frame[kept], weights[kept], np.array(data.design.graph.states)[periods.state[first[kept]]])


def _members(fit: FitState, population: Any, values: Mapping[str, Any]) -> Members:
    design = fit.design
    sources = [*(item.source for item in design.variables.values()), *design.strata_sources, *design.offsets]
    sources += [source for grouping in design.groupings for source in grouping.sources]
    for name in values:
        check_choice(
            "A column to set",
            name,
            [c for c in columns_of(*sources) if c != design.process or not design.layout.stacks],
        )
    if population is None:
        if fit.data is None:
            raise DataError("A loaded fit holds none of your rows. Pass population=.")
        return members_of(fit.data, values)
    frame = as_frame(population, "population")
    formula = parse_formula(design.formula)
    has_outcomes = all(name in frame for name in columns_of(*design.layout.sources(formula))) and (
        frame[list(columns_of(*design.layout.required(formula)))].notna().all(axis=None)
    )
    if not (has_outcomes and len(frame) and (design.subject or has_start_times(fit))):
        return Members(frame.assign(**values), _shares(design.weights, Table(frame, "population")))
    absent = {name: value for name, value in values.items() if name not in frame}
    return members_of(read_like(design, frame.assign(**absent), "population", clusters=False), values)


class Population:
    """The distinct subjects among the members, whose curves of one `kind` are averaged.

    Where that takes a grid of time, the draws are those of pools. A subject's risks depend on it through one log hazard
    ratio for each transition, so subjects that are close in those are pooled at their mean. The little that this
    changes is measured on a few draws and put back. An estimate's own value is always the mean over every subject.
    """

    def __init__(
        self,
        fit: FitState,
        members: Members,
        times: Array,
        kind: str,
        frailty: str,
        entry: Any = None,
        state: Any = None,
    ) -> None:
        self._fit = fit
        self._times = times
        self._kind = kind
        coded = read_rows(fit, members.frame, frailty, "population")
        if fit.design.clock == "gap" and kind in ("expected_events", "rate_while_alive"):
            subjects = counted_from_entry(fit, coded, frailty, times, entry)
        else:
            subjects = subjects_of(fit, coded, frailty, times, entry, state=members.states if state is None else state)
        self._subjects, inverse = subjects.distinct()
        self._weights = np.bincount(inverse, members.weights) / members.weights.sum()

    def mean(self, most: int = GRID_DRAWS, pooled: bool = False) -> tuple[Array, Array | None]:
        """(draw, time, label), and an estimate's own."""
        fit = self._fit
        drawn = Engine(fit, thinned(fit, most))
        exact = None if fit.point is None else Engine(fit, fit.point)
        pool = None
        if (pooled or needs_grid(fit, self._kind)) and len(self._subjects) > _POOLS:
            # The pools must not be fitted to the draws that check them.
            pool = self._pools(exact or Engine(fit, {name: values[-1:] for name, values in thinned(fit, 7).items()}))
        sums = self._sums(drawn, pool)
        if pool is not None:
            few = Engine(fit, thinned(fit, _CHECKED_DRAWS))
            lost = self._sums(few, None) - self._sums(few, pool)
            sums += lost.mean(axis=1, keepdims=True)
        return self._combined(sums), None if exact is None else self._combined(self._sums(exact, None))[0]

    def _combined(self, sums: Array) -> Array:
        """Hazards are those of the averaged survival curve, and a rate is a ratio of averages."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._kind == "cumulative_hazard":
                return -np.log(sums[0])
            ratio = sums[0] if len(sums) == 1 else sums[0] / sums[1]
            return np.log(ratio) if self._kind == "log_hazard" else ratio

    def _terms(self, engine: Engine, subjects: Subjects, log_ratios: Array | None) -> list[Array]:
        """What is averaged: the answer itself, or the two sides of its ratio."""

        def answer(kind: str) -> Array:
            return engine.answer(kind, subjects, self._times, log_ratios)

        if self._kind == "rate_while_alive":
            return list(np.broadcast_arrays(answer("expected_events"), answer("restricted_mean")))
        if self._kind not in HAZARDS:
            return [answer(self._kind)]
        survival = answer("survival")
        return [survival] if self._kind == "cumulative_hazard" else [answer("hazard") * survival, survival]

    def _sums(self, engine: Engine, pool: Array | None) -> Array:
        """(term, draw, time, label): over the subjects, or over their pools."""
        subjects, weights, log_ratios = self._subjects, self._weights, None
        if pool is not None:
            first = np.unique(pool, return_index=True)[1]
            weights = np.bincount(pool, weights)
            log_ratios = -self._log_risks(engine, first)
            for chunk in engine.chunks(len(pool), "survival", 1):
                shares = np.eye(len(first))[pool[chunk]].T * self._weights[chunk] / weights[:, None]
                log_ratios += shares @ self._log_risks(engine, chunk)
            subjects = subjects.take(first)
        total = 0.0
        for chunk in engine.chunks(len(subjects), self._kind, len(self._times)):
            terms = self._terms(engine, subjects.take(chunk), None if log_ratios is None else log_ratios[:, chunk])
            total += np.einsum("r,psrtl->pstl", weights[chunk], np.array(terms))
        return np.asarray(total)

    def _log_risks(self, engine: Engine, which: Array | slice) -> Array:
        """(draw, row, transition): the log cumulative hazard over the follow-up."""
        follow = self._fit.follow
        cumulative = [
            cumulative_between(
                self._fit, engine.parameters, coded, follow.first_entry[coded.stratum], follow.last_exit[coded.stratum]
            )
            for coded in self._subjects.take(which).rows
        ]
        return np.log(np.stack(cumulative, axis=2).clip(1e-100, 1e100))

    def _pools(self, engine: Engine) -> Array:
        """Each subject's pool. The one with the largest sum of squares is cut in two, so many times."""
        subjects = self._subjects
        places = self._log_risks(engine, slice(None))[0]
        apart = [
            subjects.since,
            *(coded.stratum for coded in subjects.rows),
            *(coded for coded in subjects.rows[0].slopes),
        ]
        pool = np.unique(np.column_stack([engine.alike(subjects), *apart]), axis=0, return_inverse=True)[1].ravel()
        for _ in range(_POOLS - 1):
            totals = np.bincount(pool, self._weights)
            deviations = (
                places - np.column_stack([np.bincount(pool, self._weights * x) / totals for x in places.T])[pool]
            )
            squares = np.column_stack([np.bincount(pool, self._weights * x**2) for x in deviations.T])
            if squares.max() < 1e-12:
                break
            widest, axis = np.unravel_index(squares.argmax(), squares.shape)
            pool[(pool == widest) & (deviations[:, axis] > 0)] = len(totals)
        return pool


def _read_kind(fit: FitState, kind: str) -> dict[str, list[str]]:
    return read_kind(fit, kind, (*RISKS, *AREAS, *HAZARDS * (len(fit.design.graph.moves) == 1)))


def standardize(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any] | None = None,
    *,
    population: Any = None,
    kind: str = "survival",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
    state: Any = None,
) -> pd.DataFrame:
    """The curve of a population, by default the fitted subjects, with some columns set to `values` for all.

    A subject with several rows counts once, with the covariates and the case weight of its first. A `population` is
    weighted if it has the column of the fit's weights. `kind` is one of `predict`'s, or "restricted_mean" or
    "time_in_states" up to each time. With several transitions there are no hazards among them.

    Parameters
    ----------
    times, kind, frailty, simultaneous, entry
        As in `predict`.
    values : dict, optional
        The columns to set, as in ``{"trt": 1}``.
    population : data frame, optional
        The subjects to average over. A loaded fit needs it.
    state : str, optional
        The state in which all start. By default each starts where its rows do.
    prob : float
        The probability of the intervals.
    """
    labels = _read_kind(fit, kind)
    times = np.sort(read_times(times))
    drawn, exact = Population(fit, _members(fit, population, values or {}), times, kind, frailty, entry, state).mean()
    return tidy(summary_of(fit, drawn, exact, level_of(prob, simultaneous, kind)), time=times, **labels)


def contrast(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any],
    reference: Mapping[str, Any],
    *,
    population: Any = None,
    kind: str = "survival",
    scale: str = "difference",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
    state: Any = None,
) -> pd.DataFrame:
    """The difference or ratio of two standardised curves: with `values` set, against `reference`.

    Parameters
    ----------
    times, frailty, simultaneous, entry
        As in `predict`.
    values : dict
        The columns to set, as in ``{"trt": 1}``.
    reference : dict
        The same for the curve to compare with, as in ``{"trt": 0}``.
    population, kind, state
        As in `standardize`.
    scale : {"difference", "ratio"}
        How the two curves are compared.
    prob : float
        The probability of the intervals.
    """
    labels = _read_kind(fit, kind)
    check_choice("scale", scale, ("difference", "ratio"))
    times = np.sort(read_times(times))
    first, second = (
        Population(fit, _members(fit, population, setting or {}), times, kind, frailty, entry, state).mean()
        for setting in (values, reference)
    )
    compare = np.subtract if scale == "difference" else np.divide
    with np.errstate(divide="ignore", invalid="ignore"):
        exact = None if first[1] is None or second[1] is None else compare(first[1], second[1])
        table = summary_of(fit, compare(first[0], second[0]), exact, level_of(prob, simultaneous, scale))
    return tidy(table, time=times, **labels)
