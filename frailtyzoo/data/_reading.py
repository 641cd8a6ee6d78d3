"""The one reader: a formula and a table become checked rows, one for each transition that they are at risk of."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo.data._identify import (
    RiskSets,
    check_clusters,
    estimable_columns,
    note_logicals,
    note_lookalikes,
    note_outcome_in_covariates,
    note_rounded_identifiers,
    note_separation,
)
from frailtyzoo.data._individuals import subjects_of_stacked
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, rows
from frailtyzoo.data.formula._coding import code_terms, learn_grouping, learn_variable
from frailtyzoo.data.formula._design import Design, Rows, Variable, labels_of
from frailtyzoo.data.formula._expressions import parse_expression, quoted
from frailtyzoo.data.formula._formula import Formula, Term, columns_of, expand_dot, parse_formula
from frailtyzoo.data.formula._processes import idle_rows, split_by_process, terms_by_process, with_shared_terms
from frailtyzoo.data.outcome._missing import Absent, read_weights, weights_source
from frailtyzoo.data.outcome._one_event import OneEvent
from frailtyzoo.data.outcome._response import merge_ties
from frailtyzoo.data.outcome._transitions import Layout, Stacked
from frailtyzoo.data.outcome._weights import are_counts, sampling_unit


def read_survival(
    formula: Formula,
    data: Any,
    layout: Layout | None = None,
    *,
    missing: str = "drop",
    clock: str = "calendar",
    subject: str | None = None,
    process: str | None = None,
    covariates: Mapping[str, str] | None = None,
    weights: str | None = None,
    risk_sets: bool = False,
    one_frailty: bool = False,
    shared: Mapping[str, Any] | None = None,
) -> SurvivalData:
    """Check a table against the input contract and learn its coding. By default it holds one event on this `clock`.

    `risk_sets` is for Cox's baseline, which absorbs any function of time: a column must then vary within the
    risk sets. With `one_frailty`, the processes or transitions share their frailties. They share the coefficients
    of the `shared` terms.
    """
    check_choice("missing", missing, ("drop", "raise"))
    layout = layout or OneEvent(clock == "gap")
    layout.check(formula)
    whole = Table(data)
    if not len(whole):
        raise DataError("data has no rows.")
    weights = weights_source(weights, whole)
    outcome = layout.sources(formula)
    taken = [*columns_of(*outcome, weights or ""), *filter(None, (subject, process))]
    formula = expand_dot(formula, whole.names, taken)
    if layout.stacks:
        process = _unused_name("transition", whole)
    process_source = () if process is None else (quoted(process),)
    strata = (*process_source, *formula.strata)
    subject_sources = _subject_sources(formula, subject, layout, whole)
    identifiers = (*(source for term in formula.random for source in term.groups), *formula.robust, *subject_sources)
    slopes = [slope for term in formula.random for slope in term.slopes]
    atoms = {atom.label: atom for term in (*formula.terms, *slopes) for atom in term}

    reading = _Reading(whole, formula, layout, process, subject_sources)
    layout = layout.learn(formula, reading.timed, reading.subject if subject_sources else None)
    table = reading.stack(layout, known_subjects=bool(subject_sources))
    by_process = terms_by_process(formula, table, process_source, covariates)

    def idle(label: str, table: Table) -> Array:
        return idle_rows(label, by_process, table, process_source)

    variable_sources = {label: atom.source for label, atom in atoms.items()}
    table, stacked = reading.keep((*identifiers, *strata, *formula.offsets), variable_sources, idle, weights, missing)
    for k, move in enumerate(layout.graph.moves):
        if not stacked.event[stacked.transition == k].any():
            raise DataError(_no_events(layout, move.name, formula))
    stacked, unit = _without_scale(stacked, formula, layout, formula.robust, table)

    variables = {}
    for label, atom in atoms.items():
        used = np.flatnonzero(~idle(label, table))
        variables[label] = learn_variable(atom, table.take(used), stacked.weight[used])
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
        clock=clock,
        subject=subject_sources,
        weights=weights,
        robust_sources=formula.robust,
        transitions=layout,
    )
    if process is not None:
        design = split_by_process(design, process, by_process, terms, table, absorbed, one_frailty)
        design = with_shared_terms(design, shared or {})
    design, coded = _identified(design, table, stacked, risk_sets)

    sources = (*variable_sources.values(), *identifiers, *strata, *formula.offsets)
    # Event words are read in any case, unless an expression compares them.
    compared = [source for source in outcome if not parse_expression(source).is_column]
    note_lookalikes(columns_of(*sources, *compared), table)
    note_rounded_identifiers(columns_of(*identifiers), table)
    note_logicals(terms, table)
    note_outcome_in_covariates(formula, layout.exit_columns(formula), table, stacked)
    types = {name: table.type_of(name) for name in columns_of(*sources, *outcome, weights or "")}
    design = dataclasses.replace(design, types=types, learnt=dict(table.reading.learnt))
    return _assemble(design, coded, stacked, table, unit, formula)


def read_like(design: Design, data: Any, argument: str, clusters: bool = True) -> SurvivalData:
    """Read rows with their outcomes in a fit's own coding.

    They need not have its weights or cluster(). Rows that do not name their subjects are one subject's.
    """
    formula = parse_formula(design.formula)
    whole = design.as_fitted(Table(data, argument))
    if not len(whole):
        raise DataError(f"{argument} has no rows.")

    def if_present(*sources: str) -> tuple[str, ...]:
        return sources if all(name in whole for name in columns_of(*sources)) else ()

    def idle(label: str, table: Table) -> Array:
        unused = [code for name, code in design.unused if name == label]
        if not unused:
            return np.zeros(len(table), dtype=bool)
        return np.isin(design.variables[str(design.process)].read(table), unused)

    known_subjects = bool(design.subject)
    design = dataclasses.replace(
        design,
        subject=if_present(*design.subject),
        robust_sources=if_present(*design.robust_sources),
        weights=design.weights if if_present(design.weights or "") else None,
    )
    reading = _Reading(whole, formula, design.layout, design.process, design.subject)
    # Competing events need no earlier rows.
    competing = design.layout.stacks and design.graph.one_stay
    reading.stack(design.layout, bool(design.subject) if competing else known_subjects)
    groups = [source for grouping in design.groupings for source in grouping.sources if clusters]
    common = (*groups, *design.offsets, *design.strata_sources, *design.robust_sources)
    variable_sources = {label: item.source for label, item in design.variables.items()}
    table, stacked = reading.keep(common, variable_sources, idle, design.weights, "drop")
    if not len(table):
        raise DataError(f"{argument} has no time at risk.")
    stacked, unit = _without_scale(stacked, formula, design.layout, design.robust_sources, table)
    read = _assemble(design, design.code(table, clusters), stacked, table, unit, formula)
    if known_subjects and not design.subject and design.graph.sources.any():
        return dataclasses.replace(read, subject=np.zeros(len(read), dtype=np.int64))
    return read


class _Reading:
    """From the user's rows to those that are used. First come the `timed` ones, which have all of their outcome.

    A row that lacks only a covariate, or has no weight, is stacked before it is dropped, so that it restarts its clock.
    """

    def __init__(
        self, whole: Table, formula: Formula, layout: Layout, process: str | None, subject: tuple[str, ...]
    ) -> None:
        self._whole = whole
        self._formula = formula
        self._process = process
        self._stacks = layout.stacks
        # Each of a subject's own processes has its own clock.
        owner = subject if process is None or layout.stacks else (*subject, quoted(process))
        self._absent = Absent(whole)
        self._absent.add((*layout.required(formula), *owner))
        self._row = np.flatnonzero(~self._absent.rows)
        if not len(self._row):
            self._absent.report("raise")
        self.timed = whole.take(self._row)
        codes, labels = labels_of(owner, self.timed) if owner else (0 * self._row, ("",))
        self.subject = pd.Categorical.from_codes(codes, labels)

    def stack(self, layout: Layout, known_subjects: bool) -> Table:
        """The stacked table, which names each row's transition if there are several."""
        stacked = layout.stack(self._formula, self.timed, self.subject if known_subjects else None)
        self._stacked = dataclasses.replace(stacked, row=self._row[stacked.row])
        self._table = self.timed.take(stacked.row)
        if self._stacks:
            names = pd.Categorical.from_codes(stacked.transition, layout.graph.names)
            self._table = self._table.assign(str(self._process), names)
        return self._table

    def keep(
        self,
        common: tuple[str, ...],
        variables: dict[str, str],
        idle: Callable[[str, Table], Array],
        weights: str | None,
        missing: str,
    ) -> tuple[Table, Stacked]:
        """The rows with a weight, the `common` expressions, and the `variables` in which they are not `idle`."""
        stacked = self._stacked
        lacking = Absent(self._table)
        lacking.add((*common, weights or ""))
        for label, source in variables.items():
            lacking.add([source], idle(label, self._table))
        self._absent.include(lacking, stacked.row)
        fate = "dropped from the transitions that need them" if self._stacks else "dropped"
        self._absent.report("raise" if lacking.rows.all() else missing, fate)
        stacked = dataclasses.replace(stacked, weight=read_weights(weights, self._whole)[stacked.row])
        used = ~lacking.rows & (stacked.weight > 0)
        at_zero = used & (stacked.stop == 0)
        if at_zero.any() and not stacked.event[at_zero].any():
            # The events at time 0, of which such rows were at risk, have been dropped.
            empty = np.unique(stacked.row[at_zero])
            self._whole.note(f"Censored with no time at risk, and dropped: {rows(self._whole.index, empty)}.")
            used &= ~at_zero
        return self._table.take(np.flatnonzero(used)), _on_own_clocks(stacked.take(used))


def _on_own_clocks(stacked: Stacked) -> Stacked:
    if not stacked.origin.any():
        return stacked
    start, lower, stop = merge_ties(*(times - stacked.origin for times in (stacked.start, stacked.lower, stacked.stop)))
    if ((start == stop) & (stacked.start < stacked.stop)).any():
        raise DataError("Some rows are so short that their start and stop are one time. Round the times.")
    return dataclasses.replace(stacked, start=start, lower=lower, stop=stop)


def _unused_name(name: str, table: Table) -> str:
    while name in table or name in map(str.casefold, table.names):
        name += "_"
    return name


def _no_events(layout: Layout, name: str, formula: Formula) -> str:
    if not layout.stacks:
        return f"There are no events: {formula.response[-1]} marks every row as censored. Check its coding."
    return (
        f"There are no events of {name!r}, so its hazard cannot be fitted. Check the coding of "
        f"{', '.join(columns_of(*layout.sources(formula)))}, or fit the other events with a model that lacks this one."
    )


def _subject_sources(formula: Formula, subject: str | None, layout: Layout, table: Table) -> tuple[str, ...]:
    groupings = [term.within or term.groups for term in formula.random] + ([formula.robust] if formula.robust else [])
    if subject is not None:
        # Subjects are often numbered afresh in each centre.
        return next((groups for groups in groupings if columns_of(groups[-1]) == (subject,)), (quoted(subject),))
    if not layout.needs_subjects(formula):
        return ()
    return max(groupings, key=lambda groups: (len(labels_of(groups, table)[1]), len(groups)), default=())


def _without_scale(
    stacked: Stacked, formula: Formula, layout: Layout, robust: tuple[str, ...], table: Table
) -> tuple[Stacked, float | None]:
    """Sampling weights in their own unit, and that unit. With a frailty, or if whole without cluster(), they count."""
    events = np.flatnonzero(stacked.event)
    if formula.random or not len(events) or (not robust and not layout.needs_sandwich and are_counts(stacked.weight)):
        return stacked, None
    groups = labels_of(robust, table)[0][events] if robust else events
    unit = sampling_unit(stacked.weight[events], np.column_stack([groups, stacked.lower[events], stacked.stop[events]]))
    if unit == 1 and (stacked.weight == 1).all():
        return stacked, None
    return dataclasses.replace(stacked, weight=stacked.weight / unit), unit


def _assemble(
    design: Design, coded: Rows, stacked: Stacked, table: Table, unit: float | None, formula: Formula
) -> SurvivalData:
    data = SurvivalData(
        design,
        coded,
        stacked.start,
        stacked.stop,
        stacked.event,
        stacked.origin,
        labels_of(design.subject, table)[0] if design.subject else None,
        table.frame,
        lower=stacked.lower,
        weight=stacked.weight,
        robust=labels_of(design.robust_sources, table)[0] if design.robust_sources else None,
        weight_unit=unit,
        source=stacked.row,
    )
    layout = design.layout
    if layout.expands and not design.subject:
        columns = [str(table.spelling(name)) for name in columns_of(*layout.sources(formula))]
        ended = np.maximum(data.event, layout.ends_otherwise(formula, table))
        data = dataclasses.replace(data, subject=subjects_of_stacked(dataclasses.replace(data, event=ended), columns))
    if layout.needs_sandwich and data.robust is None:
        data = dataclasses.replace(data, robust=data.subject)
    if (further := layout.further_rows(formula, table, stacked, coded.stratum)) is not None:
        both = Stacked.joined(dataclasses.replace(stacked, row=np.arange(len(data))), further)
        outcome = {name: getattr(both, name) for name in ("start", "lower", "stop", "event", "weight")}
        data = dataclasses.replace(data.take(both.row), **outcome)
    for note in table.reading.notes:
        warn(note)
    return dataclasses.replace(data, notes=tuple(table.reading.notes))


def _identified(design: Design, table: Table, stacked: Stacked, risk_sets: bool) -> tuple[Design, Rows]:
    """The design and the coded rows, without the columns that the data cannot identify."""
    notes = table.reading.notes
    coded = design.code(table)
    sets = RiskSets.of(stacked, coded.stratum)
    keep, least_remainder = estimable_columns(design, coded, sets if risk_sets else None, notes)
    columns = tuple(column for column, kept in zip(design.columns, keep, strict=True) if kept)
    design = dataclasses.replace(design, columns=columns, least_remainder=least_remainder)
    coded = dataclasses.replace(coded, x=np.ascontiguousarray(coded.x[:, keep]))
    note_separation(design, coded, stacked, sets, notes)
    # Competing events are one event to a frailty.
    counted = stacked.transition == 0 if design.graph.one_stay else slice(None)
    for grouping, codes in zip(design.groupings, coded.clusters, strict=True):
        check_clusters(grouping, codes[counted], notes)
    if design.robust_sources and len(labels_of(design.robust_sources, table)[1]) < 2:
        term = f"cluster({', '.join(design.robust_sources)})"
        raise DataError(f"{term} has one cluster only, and a sandwich error needs many. Remove it.")
    return design, coded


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
