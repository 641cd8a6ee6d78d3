"""The door: a formula and a table become checked arrays."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, check_choice, warn
from frailtyzoo.data._identify import (
    RiskSets,
    check_clusters,
    estimable_columns,
    note_lookalikes,
    note_outcome_in_covariates,
    note_rounded_identifiers,
    note_separation,
)
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._coding import code_terms, learn_grouping, learn_variable
from frailtyzoo.data.formula._design import Design, Rows, Variable, labels_of
from frailtyzoo.data.formula._expressions import parse_expression
from frailtyzoo.data.formula._formula import Formula, Term, columns_of, expand_dot, parse_formula
from frailtyzoo.data.formula._processes import idle_rows, split_by_process, terms_by_process
from frailtyzoo.data.outcome._follow_up import Absent, FollowUp, follow_up, weights_source
from frailtyzoo.data.outcome._weights import Method, are_counts, quantiles, sampling_unit


@dataclass(frozen=True)
class SurvivalData:
    """Rows at risk from `start`, in the user's unit and on the model's clock.

    A row with `event` 1 has it in (lower, stop]: exactly at stop if lower = stop, and left-censored if
    lower = start. A row with `event` 0 is right-censored at lower = stop. A row counts `weight` times.

    `frame` is a copy of the same rows of the user's table. `origin` is the calendar time at which a row's
    clock read zero. `subject` numbers the subjects where they are known, and `robust` the clusters of
    ``cluster()``. Sampling weights have been divided by their `weight_unit`; counts have none.
    """

    design: Design
    rows: Rows
    start: Array
    stop: Array
    event: Array
    origin: Array
    subject: Array | None
    frame: pd.DataFrame
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    lower: Array
    weight: Array
    robust: Array | None = None
    weight_unit: float | None = None

    def __len__(self) -> int:
        return len(self.stop)

    def take(self, where: Array) -> "SurvivalData":
        return SurvivalData(
            self.design,
            self.rows.take(where),
            self.start[where],
            self.stop[where],
            self.event[where],
            self.origin[where],
            None if self.subject is None else self.subject[where],
            self.frame.iloc[where],
            lower=self.lower[where],
            weight=self.weight[where],
            robust=None if self.robust is None else self.robust[where],
            weight_unit=self.weight_unit,
        )

    @property
    def intervals(self) -> Array:
        """The rows whose event is known only to lie in an interval."""
        return self.lower < self.stop

    @property
    def weighted(self) -> bool:
        return bool((self.weight != 1).any())

    @property
    def counted(self) -> bool:
        """Whether each weight is a whole number of rows."""
        return self.weight_unit is None and are_counts(self.weight)

    @cached_property
    def midpoints(self) -> Array:
        """Each row's end, or the middle of its interval: for knots, scales and starting values only."""
        return self.stop - (self.stop - self.lower) / 2

    @cached_property
    def event_times(self) -> Array:
        """The events' `midpoints` in order, one for each row whatever its weight."""
        return np.sort(self.midpoints[self.event == 1])

    @cached_property
    def event_weights(self) -> Array:
        """The weight of each of the `event_times`."""
        return self.weight[self.event == 1][np.argsort(self.midpoints[self.event == 1], kind="stable")]

    @cached_property
    def event_count(self) -> float:
        return round(float(self.event @ self.weight), 9)

    def event_quantiles(self, shares: Any, method: Method = "linear") -> Array:
        """NumPy's quantiles of the event times, as if each row were repeated by its weight."""
        return quantiles(self.event_times, self.event_weights, shares, method)

    @property
    def rows_are_counted_units(self) -> bool:
        """Whether a weight counts independent subjects, because nothing ties a row's copies together."""
        tied = self.rows.clusters or self.robust is not None or self.subject is not None
        return self.weighted and not tied and self.counted

    @cached_property
    def information(self) -> Array:
        """Each row's share in means and spreads: its event plus its Nelson-Aalen expected events, times its weight.

        Unlike a count of rows, it does not change when a row is split in time; unlike time at risk, it has
        no unit and no outliers.
        """
        times, where = np.unique(self.event_times, return_inverse=True)
        deaths = np.bincount(where, self.event_weights, len(times))
        entered = np.searchsorted(times, self.start, side="right") * (self.start > 0)
        left = np.searchsorted(times, self.midpoints, side="right")
        changes = np.bincount(entered, self.weight, len(times) + 1) - np.bincount(left, self.weight, len(times) + 1)
        at_risk = np.maximum(np.cumsum(changes)[:-1], deaths)
        cumulative = np.append(0.0, np.cumsum(deaths / at_risk))
        return self.weight * (self.event + cumulative[left] - cumulative[entered])

    @cached_property
    def landmarks(self) -> Array:
        """Event times at evenly spaced quantiles."""
        return self.event_quantiles(np.linspace(0, 1, 65))

    @cached_property
    def offset_centre(self) -> float:
        return float(self.information @ self.rows.offset / self.information.sum())

    @cached_property
    def crude_rate(self) -> float:
        """Events over time at risk, up to the time of nine events in ten, so that one huge time does not count."""
        end = self.event_quantiles(0.9, "higher") or self.stop.max()
        at_risk = np.minimum(self.midpoints, end) - np.minimum(self.start, end)
        exposure = (self.weight * at_risk) @ np.exp(self.rows.offset - self.offset_centre)
        if not exposure > 0:
            raise DataError("There is no time at risk: every time is zero.")
        return float(self.event_weights[self.event_times <= end].sum() / exposure)

    @cached_property
    def spells(self) -> int:
        """The number of rows by their weights, where a row that was split in time counts once."""
        times, where = np.unique(np.append(self.start, self.stop), return_inverse=True)
        entries = np.bincount(where[: len(self)], self.weight * (self.start > 0), len(times))
        exits = np.bincount(where[len(self) :], self.weight * (self.event == 0), len(times))
        return max(round(float(self.weight.sum() - np.minimum(entries, exits).sum())), 1)

    @property
    def units(self) -> Array:
        """Codes of the outermost clusters; else of ``cluster()``; else of the subjects; else of the rows."""
        for codes in (*sorted(self.rows.clusters, key=np.max), self.robust, self.subject):
            if codes is not None:
                return codes
        return np.arange(len(self))

    def centre_and_scale(self, x: Array) -> tuple[Array, Array]:
        weights = self.information / self.information.sum()
        centre = weights @ x
        scale = np.sqrt(weights @ (x - centre) ** 2)
        plain = x.std(axis=0)
        return centre, np.where(scale > 1e-6 * plain, scale, np.where(plain > 0, plain, 1.0))


def read_survival(
    formula: Formula,
    data: Any,
    *,
    missing: str = "drop",
    clock: str = "calendar",
    subject: str | None = None,
    process: str | None = None,
    covariates: Mapping[str, str] | None = None,
    weights: str | None = None,
    risk_sets: bool = False,
    exits: list[set[str]] | None = None,
) -> SurvivalData:
    """Check a table against the input contract and learn its coding.

    `risk_sets` is for Cox's baseline, which absorbs any function of time: a column must then vary within the
    risk sets. `exits` are the user's `Formula.exit_columns`, where the response has been rewritten.
    """
    check_choice("missing", missing, ("drop", "raise"))
    table = Table(data)
    if not len(table):
        raise DataError("data has no rows.")
    weights = weights_source(weights, table)
    formula = expand_dot(formula, table.names, [*columns_of(weights or ""), *filter(None, (subject, process))])
    process_source = () if process is None else (f"`{process}`",)
    strata = (*process_source, *formula.strata)
    subject_sources = _subject_sources(formula, subject, clock, table)
    identifiers = (*(source for term in formula.random for source in term.groups), *formula.robust, *subject_sources)
    slopes = [slope for term in formula.random for slope in term.slopes]
    atoms = {atom.label: atom for term in (*formula.terms, *slopes) for atom in term}
    by_process = terms_by_process(formula, table, process_source, covariates)
    idle = {label: idle_rows(label, by_process, table, process_source) for label in atoms}

    absent = Absent(table)
    absent.add((*identifiers, *strata, *formula.offsets))
    for label, atom in atoms.items():
        absent.add([atom.source], idle[label])
    owner = (*subject_sources, *process_source)
    follow = follow_up(formula, table, absent, missing=missing, clock=clock, clock_owner=owner, weights=weights)
    table = table.take(follow.kept)
    if not follow.event.any():
        raise DataError(f"There are no events: {formula.response[-1]} marks every row as censored. Check its coding.")
    follow, unit = _without_scale(follow, formula, formula.robust, table)

    variables = {}
    for label, atom in atoms.items():
        used = np.flatnonzero(~idle[label][follow.kept])
        variables[label] = learn_variable(atom, table.take(used), follow.weight[used])
    terms, absorbed = _varying_terms(formula, variables, table)
    design = Design(
        formula.text,
        variables,
        tuple(tuple(atom.label for atom in term) for term in terms),
        tuple(code_terms(terms, variables, absorbed=absorbed)),
        formula.offsets,
        strata,
        labels_of(strata, table)[1] if strata else ("",),
        tuple(learn_grouping(term, variables, table) for term in formula.random),
        one_is_censored=follow.one_is_censored,
        clock=clock,
        subject=subject_sources,
        weights=weights,
        robust_sources=formula.robust,
    )
    if process is not None:
        design = split_by_process(design, process, by_process, terms, table, absorbed)
    design, coded = _identified(design, table, follow, risk_sets)

    sources = (*(atom.source for atom in atoms.values()), *identifiers, *strata, *formula.offsets)
    # Event words are read in any case, unless an expression compares them.
    compared = [source for source in formula.outcome_sources if not parse_expression(source).is_column]
    note_lookalikes(columns_of(*sources, *compared), table)
    note_rounded_identifiers(columns_of(*identifiers), table)
    note_outcome_in_covariates(formula, exits or formula.exit_columns, table, follow)
    types = {name: table.type_of(name) for name in columns_of(*sources, *formula.outcome_sources, weights or "")}
    design = dataclasses.replace(design, types=types, learnt=dict(table.reading.learnt))
    for note in table.reading.notes:
        warn(note)
    return _assemble(design, coded, follow, table, tuple(table.reading.notes), unit)


def read_like(design: Design, data: Any, argument: str, clusters: bool = True) -> SurvivalData:
    """Read rows with their outcomes in a fit's own coding. They need not have its weights, subjects or cluster()."""
    formula = parse_formula(design.formula)
    table = design.as_fitted(Table(data, argument))

    def if_present(*sources: str) -> tuple[str, ...]:
        return sources if all(name in table for name in columns_of(*sources)) else ()

    design = dataclasses.replace(
        design,
        subject=if_present(*design.subject),
        robust_sources=if_present(*design.robust_sources),
        weights=design.weights if if_present(design.weights or "") else None,
    )
    process = () if design.process is None else (design.variables[design.process].source,)
    optional = {label for label, _ in design.unused}
    absent = Absent(table)
    absent.add(item.source for label, item in design.variables.items() if label not in optional)
    absent.add(source for grouping in design.groupings for source in grouping.sources if clusters)
    absent.add((*design.offsets, *design.strata_sources, *design.robust_sources))
    follow = follow_up(
        formula,
        table,
        absent,
        missing="drop",
        clock=design.clock,
        clock_owner=(*design.subject, *process),
        weights=design.weights,
        one_is_censored=design.one_is_censored,
    )
    if not len(follow.kept):
        raise DataError(f"{argument} has no time at risk.")
    table = table.take(follow.kept)
    follow, unit = _without_scale(follow, formula, design.robust_sources, table)
    coded = design.code(table, clusters)
    for note in table.reading.notes:
        warn(note)
    return _assemble(design, coded, follow, table, (), unit)


def _without_scale(
    follow: FollowUp, formula: Formula, robust: tuple[str, ...], table: Table
) -> tuple[FollowUp, float | None]:
    """Sampling weights in their own unit, and that unit. With a frailty, or if whole without cluster(), they count."""
    events = np.flatnonzero(follow.event)
    if formula.random or not len(events) or (not robust and are_counts(follow.weight)):
        return follow, None
    groups = labels_of(robust, table)[0][events] if robust else events
    unit = sampling_unit(follow.weight[events], np.column_stack([groups, follow.lower[events], follow.stop[events]]))
    if unit == 1 and (follow.weight == 1).all():
        return follow, None
    return dataclasses.replace(follow, weight=follow.weight / unit), unit


def _assemble(
    design: Design, coded: Rows, follow: FollowUp, table: Table, notes: tuple[str, ...], unit: float | None
) -> SurvivalData:
    return SurvivalData(
        design,
        coded,
        follow.start,
        follow.stop,
        follow.event,
        follow.origin,
        labels_of(design.subject, table)[0] if design.subject else None,
        table.frame,
        notes,
        lower=follow.lower,
        weight=follow.weight,
        robust=labels_of(design.robust_sources, table)[0] if design.robust_sources else None,
        weight_unit=unit,
    )


def _identified(design: Design, table: Table, follow: FollowUp, risk_sets: bool) -> tuple[Design, Rows]:
    """The design and the coded rows, without the columns that the data cannot identify."""
    notes = table.reading.notes
    coded = design.code(table)
    sets = RiskSets.of(follow, coded.stratum)
    keep, least_remainder = estimable_columns(design, coded, sets if risk_sets else None, notes)
    columns = tuple(column for column, kept in zip(design.columns, keep, strict=True) if kept)
    design = dataclasses.replace(design, columns=columns, least_remainder=least_remainder)
    coded = dataclasses.replace(coded, x=np.ascontiguousarray(coded.x[:, keep]))
    note_separation(design, coded, follow, sets, notes)
    for grouping, codes in zip(design.groupings, coded.clusters, strict=True):
        check_clusters(grouping, codes, notes)
    if design.robust_sources and len(labels_of(design.robust_sources, table)[1]) < 2:
        term = f"cluster({', '.join(design.robust_sources)})"
        raise DataError(f"{term} has one cluster only, and a sandwich error needs many. Remove it.")
    return design, coded


def _subject_sources(formula: Formula, subject: str | None, clock: str, table: Table) -> tuple[str, ...]:
    if subject is not None:
        # Subjects are often numbered afresh in each centre.
        nested = [term.groups for term in formula.random if columns_of(term.groups[-1]) == (subject,)]
        return nested[0] if nested else (f"`{subject}`",)
    if clock != "gap" or (not formula.random and not formula.has_entry):
        return ()
    groupings = [term.within or term.groups for term in formula.random] + ([formula.robust] if formula.robust else [])
    if not groupings:
        raise FormulaError("The gap clock needs to know the subjects. Add a frailty, (1 | id), or pass subject='id'.")
    return max(groupings, key=lambda groups: (len(labels_of(groups, table)[1]), len(groups)))


def _varying_terms(
    formula: Formula, variables: dict[str, Variable], table: Table
) -> tuple[tuple[Term, ...], tuple[str, ...]]:
    """The terms that need columns, and the labels of the strata whose own term the baseline absorbs."""
    for label, variable in variables.items():
        if variable.constant:
            table.note(f"{label} is constant, and is dropped with its interactions.")
    terms = []
    absorbed = list(formula.absorbed)
    for term in formula.terms:
        if all(atom.role == "strata" for atom in term):
            absorbed += [atom.label for atom in term]
        elif not any(variables[atom.label].constant for atom in term):
            terms.append(term)
    return tuple(terms), tuple(absorbed)
