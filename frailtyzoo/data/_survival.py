"""The door: a formula and a table become checked arrays."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, FormulaError, check_choice, nearest, warn
from frailtyzoo._jit import Array
from frailtyzoo.data._columns import Table, as_labels, label_text, rows
from frailtyzoo.data._design import Column, Design, Grouping, Rows, code_terms, labels_of, learn_variable
from frailtyzoo.data._expressions import evaluate
from frailtyzoo.data._formula import Atom, Formula, Term, columns_of, parse_formula, parse_terms, term_label
from frailtyzoo.data._identify import check_clusters, estimable_columns, note_separation
from frailtyzoo.data._response import gap_origins, merge_ties, read_events, read_times


@dataclass(frozen=True)
class SurvivalData:
    """Rows at risk on (start, stop], in the user's unit and on the model's clock.

    `frame` is a copy of the same rows of the user's table. `origin` is the calendar time at which a row's
    clock read zero, and `subject` numbers the subjects where they are known.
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

    def __len__(self) -> int:
        return len(self.stop)

    def take(self, where: Array) -> "SurvivalData":
        subject = None if self.subject is None else self.subject[where]
        times = (self.start[where], self.stop[where], self.event[where], self.origin[where])
        return SurvivalData(self.design, self.rows.take(where), *times, subject, self.frame.iloc[where])

    @cached_property
    def event_times(self) -> Array:
        return np.sort(self.stop[self.event == 1])

    @cached_property
    def information(self) -> Array:
        """Each row's weight in means and spreads: its event plus its Nelson-Aalen expected events.

        Unlike a count of rows, it does not change when a row is split in time; unlike time at risk, it has
        no unit and no outliers.
        """
        times, deaths = np.unique(self.event_times, return_counts=True)
        entered = np.searchsorted(times, self.start, side="right") * (self.start > 0)
        left = np.searchsorted(times, self.stop, side="right")
        changes = np.bincount(entered, minlength=len(times) + 1) - np.bincount(left, minlength=len(times) + 1)
        cumulative = np.append(0.0, np.cumsum(deaths / np.cumsum(changes)[:-1]))
        return self.event + cumulative[left] - cumulative[entered]

    @cached_property
    def landmarks(self) -> Array:
        """Event times at evenly spaced quantiles."""
        return np.quantile(self.event_times, np.linspace(0, 1, 65))

    @cached_property
    def offset_centre(self) -> float:
        return float(self.information @ self.rows.offset / self.information.sum())

    @cached_property
    def crude_rate(self) -> float:
        """Events over time at risk, up to the time of nine events in ten, so that one huge time does not count."""
        end = np.quantile(self.event_times, 0.9, method="higher") or self.stop.max()
        exposure = (np.minimum(self.stop, end) - np.minimum(self.start, end)) @ np.exp(
            self.rows.offset - self.offset_centre
        )
        if not exposure > 0:
            raise DataError("There is no time at risk: every time is zero.")
        return float(np.sum(self.event_times <= end) / exposure)

    @cached_property
    def spells(self) -> int:
        """The number of rows, where a row that was split in time counts once."""
        times, entries = np.unique(self.start[self.start > 0], return_counts=True)
        exits = np.sort(self.stop[self.event == 0])
        return len(self) - int(
            np.minimum(entries, np.searchsorted(exits, times, "right") - np.searchsorted(exits, times)).sum()
        )

    @property
    def units(self) -> Array:
        """Codes of the first grouping's clusters; else of the subjects; else each row is its own."""
        return (
            self.rows.clusters[0]
            if self.rows.clusters
            else np.arange(len(self))
            if self.subject is None
            else self.subject
        )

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
) -> SurvivalData:
    """Check a table against the input contract and learn its coding."""
    check_choice("missing", missing, ("drop", "raise"))
    notes: list[str] = []
    table = Table(data)
    if not len(table):
        raise DataError("data has no rows.")
    process_source = () if process is None else (f"`{process}`",)
    subject_sources = _subject_sources(formula, subject, clock, table)
    atoms = {atom.label: atom for term in _all_terms(formula) for atom in term}
    by_process = _terms_by_process(formula, table, process_source, covariates)
    idle = {label: _idle_rows(label, by_process, table, process_source) for label in atoms}

    timing = columns_of(*formula.response, *subject_sources, *process_source)
    groups = [source for term in formula.random for source in term.groups]
    absent = table.missing(columns_of(*formula.response, *subject_sources, *process_source, *groups))
    absent |= table.missing(columns_of(*formula.strata, *formula.offsets))
    for label, atom in atoms.items():
        for name, where in table.missing(columns_of(atom.source)).items():
            absent[name] = absent.get(name, np.False_) | (where & ~idle[label])
    follow = _follow_up(formula, table, absent, timing, missing, clock, (*subject_sources, *process_source), notes)
    table = table.take(follow.kept)
    if not follow.event.any():
        raise DataError(f"There are no events: {formula.response[-1]} marks every row as censored. Check its coding.")

    variables = {
        label: learn_variable(
            atom, table.take(np.flatnonzero(~idle[label][follow.kept])) if idle[label].any() else table, notes
        )
        for label, atom in atoms.items()
    }
    terms = _varying_terms(formula.terms, variables, notes)
    design = Design(
        formula.text,
        variables,
        tuple(tuple(atom.label for atom in term) for term in terms),
        tuple(code_terms(terms, variables)),
        formula.offsets,
        (*process_source, *formula.strata),
        labels_of((*process_source, *formula.strata), table)[1] if process_source or formula.strata else ("",),
        tuple(_grouping(term, variables, table) for term in formula.random),
        one_is_censored=follow.one_is_censored,
        clock=clock,
        subject=subject_sources,
    )
    if process is not None:
        design = _split_by_process(design, process, by_process, terms, table, notes)
    coded = design.encode(table)
    keep = estimable_columns(design, coded, notes)
    design = dataclasses.replace(design, columns=tuple(c for c, kept in zip(design.columns, keep, strict=True) if kept))
    coded = dataclasses.replace(coded, x=np.ascontiguousarray(coded.x[:, keep]))
    note_separation(design, coded, follow.stop, follow.event, notes)
    for grouping, codes in zip(design.groupings, coded.clusters, strict=True):
        check_clusters(grouping, codes, notes)
    for note in notes:
        warn(note)
    return follow.with_rows(design, coded, table, tuple(notes))


def read_like(design: Design, data: Any, argument: str, clusters: bool = True) -> SurvivalData:
    """Read rows with their outcomes in a fit's own coding."""
    formula = parse_formula(design.formula)
    table = Table(data, argument)
    process = () if design.process is None else (design.variables[design.process].source,)
    subject = design.subject if all(name in table for name in columns_of(*design.subject)) else ()
    timing = columns_of(*formula.response, *subject, *process)
    optional = {label for label, _ in design.unused}
    sources = [item.source for label, item in design.variables.items() if label not in optional]
    sources += [source for grouping in design.groupings for source in grouping.sources if clusters]
    absent = table.missing((*timing, *columns_of(*sources, *design.offsets, *design.strata_sources)))
    notes: list[str] = []
    follow = _follow_up(
        formula, table, absent, timing, "drop", design.clock, (*subject, *process), notes, design.one_is_censored
    )
    for note in notes:
        if "dropped" in note:
            warn(note)
    table = table.take(follow.kept)
    return follow.with_rows(dataclasses.replace(design, subject=subject), design.encode(table, clusters), table, ())


@dataclass(frozen=True)
class _FollowUp:
    kept: Array
    start: Array
    stop: Array
    event: Array
    origin: Array
    one_is_censored: bool

    def with_rows(self, design: Design, coded: Rows, table: Table, notes: tuple[str, ...]) -> SurvivalData:
        subject = labels_of(design.subject, table)[0] if design.subject else None
        return SurvivalData(design, coded, self.start, self.stop, self.event, self.origin, subject, table.frame, notes)


def _follow_up(
    formula: Formula,
    table: Table,
    absent: dict[str, Array],
    timing: tuple[str, ...],
    missing: str,
    clock: str,
    clock_owner: tuple[str, ...],
    notes: list[str],
    one_is_censored: bool | None = None,
) -> _FollowUp:
    incomplete = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *absent.values()])
    if incomplete.any():
        counts = ", ".join(f"{name}: {where.sum()}" for name, where in absent.items() if where.any())
        found = (
            f"{incomplete.sum()} of {len(table)} rows have missing values ({counts}; {rows(table.index, incomplete)})"
        )
        if missing == "raise" or incomplete.all():
            raise DataError(f"{found}. Fill them in or remove them.")
        notes.append(f"{found} and are dropped. To refuse them instead, pass missing='raise'.")

    # A row that lacks only a covariate still restarts its subject's clock.
    timed = np.flatnonzero(~np.logical_or.reduce([np.zeros(len(table), dtype=bool), *(absent[n] for n in timing)]))
    known = table.take(timed) if len(timed) < len(table) else table
    event, one_two = read_events(formula.response[-1], known, notes, one_is_censored)
    start, stop = read_times(formula.response[:-1], event, known)
    empty = (start == stop) & (event == 0)
    if empty.any():
        notes.append(f"Censored with no time at risk, and dropped: {rows(known.index, empty)}.")
    origin = np.zeros(len(timed))
    if clock == "gap" and len(formula.response) == 3:
        owner = labels_of(clock_owner, known)[0] if clock_owner else np.zeros(len(known), dtype=np.int64)
        origin[~empty] = gap_origins(start[~empty], stop[~empty], event[~empty], owner[~empty], known.index[~empty])
        start, stop = merge_ties(start - origin, stop - origin)
    use = ~empty & ~incomplete[timed]
    return _FollowUp(timed[use], start[use], stop[use], event[use], origin[use], one_two)


def _all_terms(formula: Formula) -> list[Term]:
    return [*formula.terms, *(slope for term in formula.random for slope in term.slopes)]


def _subject_sources(formula: Formula, subject: str | None, clock: str, table: Table) -> tuple[str, ...]:
    if subject is not None:
        # Subjects are often numbered afresh in each centre.
        nested = [term.groups for term in formula.random if columns_of(term.groups[-1]) == (subject,)]
        return nested[0] if nested else (f"`{subject}`",)
    if clock != "gap" or (not formula.random and len(formula.response) == 2):
        return ()
    if not formula.random:
        raise FormulaError("The gap clock needs to know the subjects. Add a frailty, (1 | id), or pass subject='id'.")
    return max(
        (term.groups for term in formula.random), key=lambda groups: (len(labels_of(groups, table)[1]), len(groups))
    )


def _varying_terms(terms: tuple[Term, ...], variables: dict[str, Any], notes: list[str]) -> tuple[Term, ...]:
    for label, variable in variables.items():
        if variable.constant:
            notes.append(f"{label} is constant, and is dropped with its interactions.")
    return tuple(term for term in terms if not any(variables[atom.label].constant for atom in term))


def _grouping(term: Any, variables: dict[str, Any], table: Table) -> Grouping:
    slopes = tuple(slope for slope in term.slopes if not any(variables[atom.label].constant for atom in slope))
    columns = [*([Column("1", (), ())] if term.intercept else []), *code_terms(slopes, variables, term.intercept)]
    if not columns:
        raise DataError(f"The slopes on {term.name} are all constant. Write (1 | {term.name}).")
    levels = labels_of(term.groups, table)[1]
    numbers = len(term.groups) == 1 and evaluate(term.groups[0], table).dtype.kind in "iuf"
    numbered = numbers and all(level.lstrip("-").isdigit() and len(level) < 19 for level in levels)
    return Grouping(term.name, term.groups, levels, tuple(columns), numbered)


def _terms_by_process(
    formula: Formula, table: Table, process: tuple[str, ...], covariates: Mapping[str, str] | None
) -> dict[str, set[frozenset[str]]]:
    """The terms of each process whose covariates the user narrowed."""
    if not covariates:
        return {}
    if not process:
        raise FormulaError("covariates= chooses terms for each process, so it needs process=.")
    levels = labels_of(process, table)[1]
    offered = {frozenset(atom.label for atom in term) for term in formula.terms}
    chosen = {}
    for name, text in covariates.items():
        check_choice("A key of covariates", label_text(name), levels)
        terms = {frozenset(atom.label for atom in term): term for term in parse_terms(text)}
        for key, term in terms.items():
            if key not in offered:
                choices = nearest(term_label(term), map(term_label, formula.terms))
                raise FormulaError(f"covariates[{name!r}] has {term_label(term)}, which the formula lacks. {choices}")
        chosen[label_text(name)] = set(terms)
    return chosen


def _idle_rows(label: str, chosen: dict[str, set[frozenset[str]]], table: Table, process: tuple[str, ...]) -> Array:
    """The rows of the processes that do not use a variable."""
    names = [name for name, terms in chosen.items() if not any(label in term for term in terms)]
    if not names:
        return np.zeros(len(table), dtype=bool)
    codes, levels = as_labels(evaluate(process[0], table))
    if len(names) == len(levels):
        raise FormulaError(f"covariates= leaves {label} out of every process. Remove it from the formula.")
    return np.isin(codes, [levels.index(name) for name in names])


def _split_by_process(
    design: Design,
    process: str,
    chosen: dict[str, set[frozenset[str]]],
    terms: tuple[Term, ...],
    table: Table,
    notes: list[str],
) -> Design:
    """Give each process its own coefficients and its own frailties."""
    if any(process in columns_of(variable.source) for variable in design.variables.values()):
        raise FormulaError(
            f"{process} names the process, so each term already differs by it. Remove it from the formula."
        )
    variable = learn_variable(Atom(process, "C", f"`{process}`"), table, notes)
    columns: list[Column] = []
    unused: list[tuple[str, int]] = []
    for code, name in enumerate(variable.levels):
        own = tuple(term for term in terms if name not in chosen or frozenset(a.label for a in term) in chosen[name])
        for column in code_terms(own, design.variables):
            columns.append(Column(f"{name}.{column.name}", (process, *column.variables), (code, *column.levels)))
        unused += [
            (label, code) for label in design.variables if name in chosen and not any(label in t for t in chosen[name])
        ]
    indicators = tuple(Column(name, (process,), (code,)) for code, name in enumerate(variable.levels))
    return dataclasses.replace(
        design,
        variables=design.variables | {process: variable},
        columns=tuple(columns),
        groupings=tuple(dataclasses.replace(grouping, columns=indicators) for grouping in design.groupings),
        process=process,
        unused=tuple(unused),
    )
