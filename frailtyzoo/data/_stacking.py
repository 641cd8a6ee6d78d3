"""The door for several transitions: a table's rows are stacked, once for each transition that they are at risk of."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, check_choice, warn
from frailtyzoo.data._identify import check_clusters
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData, read_survival
from frailtyzoo.data.columns._columns import Table, rows
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._design import Column, Design, Rows, labels_of
from frailtyzoo.data.formula._expressions import evaluate_numbers, quoted
from frailtyzoo.data.formula._formula import Formula, columns_of, expand_dot, parse_formula, parse_terms
from frailtyzoo.data.outcome._follow_up import Absent, weights_source
from frailtyzoo.data.outcome._transitions import Layout, Stacked, final_states


def _unused_name(name: str, table: Table) -> str:
    while name in table or name in map(str.casefold, table.names):
        name += "_"
    return name


def _note_missing(absent: Absent, table: Table, missing: str) -> None:
    incomplete = absent.rows
    if not incomplete.any():
        return
    counts = ", ".join(f"{name}: {where.sum()}" for name, where in absent.by_name.items() if where.any())
    found = f"{incomplete.sum()} of {len(table)} rows have missing values ({counts}; {rows(table.index, incomplete)})"
    if missing == "raise" or incomplete.all():
        raise DataError(f"{found}. Fill them in or remove them.")
    table.note(f"{found} and are dropped from the transitions that need them. To refuse them, pass missing='raise'.")


def _timed(layout: Layout, formula: Formula, table: Table, subject: tuple[str, ...]) -> tuple[Absent, Array]:
    """What is missing of the outcome, and the rows that have all of it."""
    absent = Absent(table)
    absent.add((*layout.required(formula), *subject))
    if absent.rows.all():
        _note_missing(absent, table, "raise")
    return absent, np.flatnonzero(~absent.rows)


def _complete(stacked: Stacked, needs: list[list[str]], table: Table, absent: Absent) -> Stacked:
    """Without the rows that lack what their own transition `needs`, which are added to `absent`."""
    keep = np.ones(len(stacked.row), dtype=bool)
    for k, sources in enumerate(needs):
        own = stacked.transition == k
        idle = np.ones(len(table), dtype=bool)
        idle[stacked.row[own]] = False
        lacking = Absent(table)
        lacking.add(sources, idle)
        keep[own] = ~lacking.rows[stacked.row[own]]
        for name, where in lacking.by_name.items():
            absent.by_name[name] = absent.by_name.get(name, False) | where
    return stacked.take(keep)


def _stacked(layout: Layout, formula: Formula, table: Table, timed: Array, subject: Array | None) -> Stacked:
    stacked = layout.stack(formula, table.take(timed), subject)
    return dataclasses.replace(stacked, row=timed[stacked.row])


def _frame(table: Table, stacked: Stacked, process: str, layout: Layout) -> pd.DataFrame:
    names = [move.name for move in layout.moves]
    return table.frame.iloc[stacked.row].assign(**{process: pd.Categorical.from_codes(stacked.transition, names)})


def subject_sources(formula: Formula, subject: str | None, table: Table, innermost: bool) -> tuple[str, ...]:
    """Those of `subject`, within its centre if it is nested; or else of the `innermost` grouping."""
    groupings = [term.groups for term in formula.random] + ([formula.robust] if formula.robust else [])
    if subject is not None:
        return next((groups for groups in groupings if columns_of(groups[-1]) == (subject,)), (quoted(subject),))
    if not innermost:
        return ()
    return max(groupings, key=lambda groups: (len(labels_of(groups, table)[1]), len(groups)), default=())


def read_transitions(
    layout: Layout,
    formula: Formula,
    data: Any,
    *,
    shared: bool,
    covariates: Mapping[str, str] | None,
    subject: str | None,
    weights: str | None,
    missing: str,
    risk_sets: bool,
) -> SurvivalData:
    """As `read_survival`, with the transition as the process. Unless `shared`, each has its own frailty."""
    check_choice("missing", missing, ("drop", "raise"))
    if formula.has_intervals:
        raise FormulaError("Several transitions need exact times: write Surv() without type= and resolution=.")
    if any(term.slopes for term in formula.random):
        raise FormulaError("Several transitions take no random slopes. Write (1 | g), or fit one event with Model.")
    table = Table(data)
    if not len(table):
        raise DataError("data has no rows.")
    weight = weights_source(weights, table)
    outcome = columns_of(*layout.sources(formula))
    formula = expand_dot(formula, table.names, [*outcome, *columns_of(weight or ""), *filter(None, [subject])])
    owners = subject_sources(formula, subject, table, innermost=any(move.recurs for move in layout.moves))
    absent, timed = _timed(layout, formula, table, owners)
    layout = layout.learn(formula, table.take(timed))
    stacked = _stacked(layout, formula, table, timed, labels_of(owners, table.take(timed))[0] if owners else None)
    stacked = _complete(stacked, _needs(layout, formula, covariates, weight), table, absent)
    _note_missing(absent, table, missing)
    counted = np.ones(len(table), dtype=bool) if weight is None else evaluate_numbers(weight, table) != 0
    if not counted.all():
        table.note(f"Rows whose weight {weights} is zero are dropped: {rows(table.index, ~counted)}.")
        stacked = stacked.take(counted[stacked.row])
    if not stacked.event[stacked.stop == 0].any():
        # The events at time 0, of which such rows were at risk, have been dropped.
        stacked = stacked.take(stacked.stop > 0)
    for k, move in enumerate(layout.moves):
        if not stacked.event[stacked.transition == k].any():
            raise DataError(
                f"There are no events of {move.name!r}, so its hazard cannot be fitted. Check the coding of "
                f"{', '.join(outcome)}, or fit the other events with a model that lacks this one."
            )

    process = _unused_name("transition", table)
    frame = _frame(table, stacked, process, layout)
    times = {"start": stacked.start - stacked.origin, "stop": stacked.stop - stacked.origin, "event": stacked.event}
    if not times["start"].any():
        del times["start"]
    times = {_unused_name(f"transition_{name}", table): values for name, values in times.items()}
    read = read_survival(
        dataclasses.replace(formula, response=tuple(times)),
        frame.assign(**times),
        process=process,
        covariates=covariates,
        weights=weights,
        risk_sets=risk_sets,
        # The time of an illness is known to the transitions that follow it.
        exits=None if any(move.source for move in layout.moves) else formula.exit_columns,
    )
    if len(read) < len(frame):
        raise DataError("Some rows are so short that their start and stop are one time. Round the times.")
    design = dataclasses.replace(read.design, transitions=layout, subject=owners)
    read = dataclasses.replace(read, design=design, origin=stacked.origin, frame=frame)
    read = dataclasses.replace(read, subject=_subjects(read, table, stacked.row, outcome))
    read = _with_shared_frailty(read) if shared else read
    if all(move.target in final_states(layout) for move in layout.moves):
        first = np.unique(read.subject, return_index=True)[1]  # type: ignore[call-overload]
        for grouping, codes in zip(design.groupings, read.rows.clusters, strict=True):
            check_clusters(grouping, codes[first], table.reading.notes)
    notes = [note for note in table.reading.notes if note not in read.notes]
    for note in notes:
        warn(note)
    return dataclasses.replace(read, notes=(*notes, *read.notes))


def _needs(
    layout: Layout, formula: Formula, covariates: Mapping[str, str] | None, weight: str | None
) -> list[list[str]]:
    """The expressions that each transition reads, beside the outcome."""
    names = [move.name for move in layout.moves]
    if covariates is not None and not isinstance(covariates, Mapping):
        raise ValueError(f"covariates must be a dict by transition, as in covariates={{{names[-1]!r}: 'age + sex'}}.")
    terms = dict.fromkeys(names, formula.terms)
    for name, text in (covariates or {}).items():
        check_choice("A key of covariates", label_text(name), names)
        terms[label_text(name)] = parse_terms(text)
    groups = [source for term in formula.random for source in term.groups]
    common = [*groups, *formula.robust, *formula.strata, *formula.offsets, weight or ""]
    return [[*(atom.source for term in own for atom in term), *common] for own in terms.values()]


def _subjects(data: SurvivalData, table: Table, row: Array, outcome: tuple[str, ...]) -> Array:
    """Each stacked row's subject. Where none is named, a row is one, with the rows that evidently continue it."""
    layout = data.design.transitions
    assert layout is not None
    if data.design.subject:
        return labels_of(data.design.subject, table.take(row))[0]
    transition = transitions_of(data)
    code = np.unique(row, return_inverse=True)[1]
    if any(move.source for move in layout.moves) or not np.ptp(data.start):
        return code
    leaves = np.array([not move.recurs for move in layout.moves])[transition]
    ended = np.bincount(code, data.event * leaves)[code]
    others = data.frame.drop(columns=[table.spelling(name) for name in outcome], errors="ignore")
    chain = individuals_of(dataclasses.replace(data, event=ended, frame=others)).code
    links = sparse.coo_array((np.ones(len(code)), (code, len(code) + chain)), shape=(2 * len(code),) * 2)
    return np.unique(connected_components(links, directed=False)[1][code], return_inverse=True)[1]


def _with_shared_frailty(data: SurvivalData) -> SurvivalData:
    groupings = tuple(dataclasses.replace(own, columns=(Column("1", (), ()),)) for own in data.design.groupings)
    slopes = tuple(np.ones((len(data), 1)) for _ in groupings)
    design = dataclasses.replace(data.design, groupings=groupings)
    return dataclasses.replace(data, design=design, rows=dataclasses.replace(data.rows, slopes=slopes))


def transitions_of(data: SurvivalData) -> Array:
    return data.rows.variables[str(data.design.process)].astype(np.int64)


def rows_by_transition(design: Design, table: Table, argument: str, clusters: bool) -> list[Rows]:
    """New rows, coded for each transition."""
    process = str(design.process)
    each = (table.frame.assign(**{process: name}) for name in design.variables[process].levels)
    return [design.encode(Table(frame, argument), clusters) for frame in each]


def read_transitions_like(design: Design, data: Any, argument: str, clusters: bool = True) -> SurvivalData:
    """Rows with their outcomes, in a fit's own coding. Recurrences that name no subject are one subject's."""
    layout = design.transitions
    assert layout is not None
    formula = parse_formula(design.formula)
    table = design.as_fitted(Table(data, argument))
    if not len(table):
        raise DataError(f"{argument} has no rows.")
    owners = design.subject if all(name in table for name in columns_of(*design.subject)) else ()
    absent, timed = _timed(layout, formula, table, owners)
    subject = labels_of(owners, table)[0] if owners else np.zeros(len(table), dtype=np.int64)
    stacked = _stacked(layout, formula, table, timed, subject[timed] if design.subject else None)
    weights = design.weights if all(name in table for name in columns_of(design.weights or "")) else None
    groups = [source for grouping in design.groupings for source in grouping.sources if clusters]
    common = [*groups, *design.offsets, *design.strata_sources[1:], weights or ""]
    variables = {label: item.source for label, item in design.variables.items() if label != design.process}
    needs = [
        [*(source for label, source in variables.items() if (label, k) not in design.unused), *common]
        for k in range(len(layout.moves))
    ]
    stacked = _complete(stacked, needs, table, absent)
    _note_missing(absent, table, "drop")
    for note in table.reading.notes:
        warn(note)
    if not len(stacked.row):
        raise DataError(f"{argument} has no time at risk.")
    frame = _frame(table, stacked, str(design.process), layout)
    start = stacked.start - stacked.origin
    stop = stacked.stop - stacked.origin
    weight = np.ones(len(frame)) if weights is None else evaluate_numbers(weights, table)[stacked.row]
    coded = design.encode(Table(frame, argument), clusters)
    design = dataclasses.replace(design, subject=owners)
    read = SurvivalData(
        design, coded, start, stop, stacked.event, stacked.origin, None, frame, lower=stop, weight=weight
    )
    return dataclasses.replace(read, subject=_subjects(read, table, stacked.row, columns_of(*layout.sources(formula))))
