"""From ``covariance=`` and the formula's frailty terms to their structures."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, FormulaError, check_choice, listing, warn
from frailtyzoo.data._individuals import take_turns
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Reading, Table, is_text, rows
from frailtyzoo.data.columns._frames import plain_column
from frailtyzoo.data.columns._labels import label_text, positions
from frailtyzoo.data.formula._design import Grouping, finite_numbers, labels_of
from frailtyzoo.data.formula._expressions import evaluate, parse_expression, quoted
from frailtyzoo.data.formula._formula import Atom, Formula
from frailtyzoo.laws._correlations import AR1, GroupVariances, Spatial
from frailtyzoo.laws._series import Series
from frailtyzoo.laws._structures import Structure


def with_covariance(formula: Formula, covariance: Mapping[str, Any] | None) -> Formula:
    """What the reading of the rows must know of it.

    A variance for each level of a factor is an independent random slope on each level. A gap clock belongs to the
    owner of a series, and not to each of its clusters.
    """
    if covariance is not None and not isinstance(covariance, Mapping):
        raise ValueError("covariance must be a dict by grouping, as in covariance={'centre': frame}.")
    for name in covariance or {}:
        check_choice("A key of covariance", name, [term.name for term in formula.random])
    terms = []
    for term in formula.random:
        if isinstance(spec := (covariance or {}).get(term.name), GroupVariances):
            if term.slopes:
                raise FormulaError(f"GroupVariances needs a plain (1 | {term.name}).")
            label = f"C({spec.by})" if any(atom.label == spec.by for own in formula.terms for atom in own) else spec.by
            term = dataclasses.replace(term, intercept=False, slopes=((Atom(label, "C", f"`{spec.by}`"),),))
        elif isinstance(spec, AR1) and spec.within is not None:
            term = dataclasses.replace(term, within=_series_and_steps(term.groups, spec.within)[0])
        terms.append(term)
    return dataclasses.replace(formula, random=tuple(terms))


def _series_and_steps(sources: tuple[str, ...], within: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of a grouping's sources, those that name a series and those that order it.

    In ``centre:id:k``, subjects may be numbered afresh in each centre.
    """
    names = [parse_expression(source).label.casefold() for source in sources]
    if within.casefold() not in names:
        return (quoted(within),), sources
    if len(sources) == 1:
        raise FormulaError(
            f"AR1(within={within!r}) needs several clusters of each {within}. Write (1 | {sources[0]}:k), where the "
            "column k numbers the gaps or the periods."
        )
    end = names.index(within.casefold()) + 1
    return (sources[:end], sources[end:]) if end < len(sources) else (sources[-1:], sources[:-1])


def _by_cluster(values: Array, codes: Array, grouping: Grouping, what: str) -> Array:
    first = np.unique(codes, return_index=True)[1]
    if (varies := (values != values[first][codes]).any(axis=1)).any():
        clusters = [grouping.levels[code] for code in np.unique(codes[varies])]
        raise DataError(
            f"{what} must be the same throughout a cluster of {grouping.name}, but varies in {listing(clusters)}."
        )
    return values[first]


def _known_matrix(frame: Any, grouping: Grouping) -> Array:
    where = f"covariance[{grouping.name!r}]"
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"{where} must be a data frame with the clusters as its index and columns, or AR1, Spatial or "
            "GroupVariances."
        )
    places = []
    for side, labels in (("index", frame.index), ("columns", frame.columns)):
        known = pd.Index([label_text(label) for label in plain_column(pd.Series(labels.to_flat_index()))])
        if not known.is_unique:
            raise DataError(f"{where} repeats {listing(known[known.duplicated()])} in its {side}.")
        places.append(positions(grouping.levels, list(known)))
        if (places[-1] < 0).any():
            raise DataError(
                f"{where} lacks the clusters {listing(np.array(grouping.levels)[places[-1] < 0])} in its {side}."
            )
    matrix = (
        frame.iloc[places[0], places[1]].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    )
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=1e-6) or (np.diag(matrix) <= 0).any():
        raise DataError(f"{where} must be a symmetric matrix of numbers with a positive diagonal.")
    return (matrix + matrix.T) / 2


def _fitted_table(data: SurvivalData) -> Table:
    return Table(data.frame, reading=Reading(learnt=dict(data.design.learnt or {})))


def _steps(sources: tuple[str, ...], table: Table, notes: list[str]) -> Array:
    """The place on AR(1)'s axis of each level of `sources`.

    Whole numbers are the steps, also inside labels that differ only by one, as "wk1" to "wk40" do. Other labels
    take a step each: in the order of numbers, dates or a categorical, or else with their digits read as numbers.
    """
    levels = labels_of(sources, table)[1]
    columns = [evaluate(source, table) for source in sources]
    in_order = np.arange(float(len(levels)))
    categoricals = [column for column in columns if isinstance(column.dtype, pd.CategoricalDtype)]
    if any(column.cat.ordered for column in categoricals):
        return in_order
    pieces = [re.split(r"(\d+)", level) for level in levels]
    if all(re.fullmatch(r"-?\d+", level) for level in levels):
        numbers = [int(level) for level in levels]
    elif not any(map(is_text, columns)) or pd.to_numeric(pd.Series(levels), errors="coerce").notna().all():
        return in_order
    elif all(len(own) == 3 and own[::2] == pieces[0][::2] for own in pieces):
        numbers = [int(own[1]) for own in pieces]
    else:
        numbers = []
    if len(set(numbers)) == len(levels):
        first = min(numbers)
        return np.array([number - first for number in numbers], dtype=float)
    if categoricals and list(levels) != sorted(levels):
        return in_order
    keys = [[int(piece) if k % 2 else piece for k, piece in enumerate(own)] for own in pieces]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    if not all(re.match(r"\d{4}\D", level) for level in levels):
        name = ":".join(sources).replace("`", "")
        notes.append(
            f"AR1 takes the clusters of {name} in the order {listing(levels[k] for k in order)}. "
            "To say otherwise, or that this is right, number them or make them an ordered categorical."
        )
    return np.argsort(order).astype(float)


def series_of(data: SurvivalData, grouping: Grouping, notes: list[str]) -> Series:
    """Over the clusters that these rows have, for a grouping that is AR(1) `within` a column."""
    within = str(grouping.within)
    table = _fitted_table(data)
    owners, periods = _series_and_steps(grouping.sources, within)
    owner = labels_of(owners, table)[0]
    if (owner < 0).any():
        raise DataError(f"{within} is missing in {rows(table.index, owner < 0)}. Fill it in, or remove those rows.")
    steps = _steps(periods, table, notes)[labels_of(periods, table)[0]].astype(np.int64)
    codes, levels = labels_of(grouping.sources, table)
    present = dataclasses.replace(grouping, levels=levels)
    owner, steps = _by_cluster(np.column_stack([owner, steps]), codes, present, within).T
    return Series(":".join(owners).replace("`", ""), owner, steps, grouping.correlation)


def _check_series(series: Series, grouping: Grouping) -> None:
    sizes = np.bincount(series.owner)
    if sizes.max() == 1:
        raise DataError(
            f"Each {series.name} has one cluster of {grouping.name}, so no two frailties are correlated. Check "
            "within=, or leave out AR1."
        )
    require_memory(10.0 * (sizes**2.0).sum(), f"Series of up to {sizes.max():,} clusters", "Use longer periods.")


def _with_subjects(data: SurvivalData, grouping: Grouping) -> SurvivalData:
    """The owners of series are the subjects, if none are named and each is at risk in one row at a time."""
    if grouping.within is None or data.subject is not None:
        return data
    sources = _series_and_steps(grouping.sources, grouping.within)[0]
    owner = labels_of(sources, _fitted_table(data))[0]
    if not take_turns(data, owner):
        return data
    return dataclasses.replace(data, subject=owner, design=dataclasses.replace(data.design, subject=sources))


def _note_chained(data: SurvivalData, g: int, steps: Array, notes: list[str]) -> None:
    """Warn if one series runs through what may be different subjects."""
    grouping = data.design.groupings[g]
    codes = data.rows.clusters[g]
    owners = grouping.sources[:-1] or data.design.subject
    if not owners:
        return
    by_row = labels_of(owners, _fitted_table(data))[0]
    owner = by_row[np.unique(codes, return_index=True)[1]]
    nested = (owner[codes] == by_row).all() and np.bincount(owner).max() > 1
    order = np.argsort(steps)
    if nested and len(joints := np.flatnonzero(np.diff(owner[order]))):
        last, first = (grouping.levels[k] for k in order[joints[0] : joints[0] + 2])
        name = parse_expression(owners[-1]).label
        notes.append(
            f"AR1 chains all clusters of {grouping.name} into one series, so that {last!r} is followed by {first!r}. "
            f"If each {name} has a series, write AR1(within={name!r}). If there is one series, number its steps in "
            "one column."
        )


def _structure(data: SurvivalData, g: int, spec: Any, notes: list[str]) -> Structure:
    grouping = data.design.groupings[g]
    codes = data.rows.clusters[g]
    z = data.rows.slopes[g]
    count = len(grouping.levels)
    if isinstance(spec, GroupVariances):
        return Structure(count, np.eye(z.shape[1]), correlated=False)
    centre, scale = data.centre_and_scale(z)
    if grouping.columns[0].variables:
        standardize = np.diag(np.abs(z).max(axis=0).clip(1e-300) ** -1.0)
    else:
        standardize = np.diag(1 / np.append(1.0, scale[1:]))
        standardize[0, 1:] = -centre[1:] / scale[1:]
    plain = Structure(count, standardize)
    if spec is None:
        return plain
    if grouping.within is not None:
        series = series_of(data, grouping, notes)
        _check_series(series, grouping)
        return dataclasses.replace(plain, series=series, decay="ar1" if spec.correlation is None else None)
    require_memory(6.0 * plain.size**2, f"A correlation matrix over {count:,} clusters", "Use independent frailties.")
    if isinstance(spec, AR1):
        steps = _steps(grouping.sources, _fitted_table(data), notes)
        _note_chained(data, g, steps, notes)
        decaying = dataclasses.replace(plain, decay="ar1", distances=np.abs(steps[:, None] - steps))
        fixed = spec.correlation
    elif isinstance(spec, Spatial):
        table = Table(data.frame)
        places = np.column_stack([finite_numbers(f"`{name}`", name, table) for name in spec.coordinates])
        distances = squareform(pdist(_by_cluster(places, codes, grouping, "The place")))
        if not distances.any():
            raise DataError(f"All clusters of {grouping.name} are at one place. Check {listing(spec.coordinates)}.")
        notes += table.reading.notes
        decaying = dataclasses.replace(plain, decay="spatial", distances=distances)
        fixed = spec.range
    else:
        matrix = _known_matrix(spec, grouping)
        known = dataclasses.replace(plain, known=matrix)
        if np.abs((known.known_root**2).sum(axis=1) - np.diag(matrix)).max() > 1e-4 * matrix.max():
            raise DataError(
                f"covariance[{grouping.name!r}] is not positive semi-definite, so no frailties can have it."
            )
        return known
    return decaying if fixed is None else dataclasses.replace(plain, known=decaying.correlation(float(fixed)))


def _grouping(data: SurvivalData, g: int, spec: Any) -> Grouping:
    """With what a saved fit needs of its structure."""
    grouping = data.design.groupings[g]
    if isinstance(spec, GroupVariances):
        levels = _by_cluster(data.rows.slopes[g], data.rows.clusters[g], grouping, spec.by)
        return dataclasses.replace(grouping, own_column=levels.argmax(axis=1))
    if grouping.within is not None and spec.correlation is not None:
        return dataclasses.replace(grouping, correlation=float(spec.correlation))
    return grouping


def structures_of(
    data: SurvivalData, covariance: Mapping[str, Any] | None
) -> tuple[SurvivalData, tuple[Structure, ...]]:
    """The structures, and the data with what they add to the design."""
    specs = [(covariance or {}).get(grouping.name) for grouping in data.design.groupings]
    groupings = tuple(_grouping(data, g, spec) for g, spec in enumerate(specs))
    data = dataclasses.replace(data, design=dataclasses.replace(data.design, groupings=groupings))
    notes: list[str] = []
    structures = tuple(_structure(data, g, spec, notes) for g, spec in enumerate(specs))
    for grouping in groupings:
        data = _with_subjects(data, grouping)
    for note in notes:
        warn(note)
    return dataclasses.replace(data, notes=(*data.notes, *notes)), structures
