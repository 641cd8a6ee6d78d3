"""What the data cannot tell: collinear columns, separation, clusters without replication."""

import numpy as np

from frailtyzoo._errors import DataError, listing
from frailtyzoo._jit import Array
from frailtyzoo.data._design import Design, Grouping, Rows


def independent_columns(x: Array) -> Array:
    """Which columns add something to those before them, by a Cholesky factor that skips the others."""
    gram = x.T @ x
    factor = np.zeros_like(gram)
    keep = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > 1e-11 * gram[j, j]:
            factor[j:, j], keep[j] = rest / np.sqrt(rest[0]), True
    return keep


def estimable_columns(design: Design, rows: Rows, notes: list[str]) -> Array:
    """Which linear columns vary within strata and are no combination of other terms."""
    smooths = [
        rows.variables[term[0]]
        for term in design.terms
        if design.variables[term[0]].kind == "smooth" and len(term) == 1
    ]
    x = np.column_stack([*smooths, rows.x])
    size = np.abs(x).max(axis=0, initial=0.0)
    counts = np.bincount(rows.stratum)
    for j in range(x.shape[1]):
        x[:, j] -= (np.bincount(rows.stratum, x[:, j]) / counts)[rows.stratum]
    constant = np.abs(x).max(axis=0, initial=0.0) <= 1e-11 * size
    x[:, constant] = 0.0
    keep = independent_columns(x)[len(smooths) :]
    for column, kept, flat in zip(design.columns, keep, constant[len(smooths) :], strict=True):
        if not kept:
            within = " within strata" if len(counts) > 1 else ""
            reason = f"constant{within}" if flat else "collinear with the terms before it"
            notes.append(f"{column.name} is {reason}, and is dropped.")
    return keep


def note_separation(design: Design, rows: Rows, stop: Array, event: Array, notes: list[str]) -> None:
    """Name each covariate along which the likelihood rises for ever."""
    order = np.lexsort((event, -stop))
    had_event = event[order] == 1
    names = []
    for position, column in enumerate(design.columns):
        x = rows.x[order, position]
        if any((x == extreme.accumulate(x))[had_event].all() for extreme in (np.maximum, np.minimum)):
            names.append(column.name)
    for label, variable in design.variables.items():
        in_columns = any(column.variables == (label,) for column in design.columns)
        if len(variable.levels) > 2 and in_columns and not (rows.variables[label][event == 1] == 0).any():
            names.append(f"{label}[{variable.levels[0]}]")
    if names:
        notes.append(
            f"Perfect separation by {listing(names)}: the events all lie at one end of it, so the data give its "
            "effect no bound. An estimate of it is meaningless and a posterior leans on the prior. "
            "Merge its levels or drop it."
        )


def check_clusters(grouping: Grouping, codes: Array, notes: list[str]) -> None:
    if len(grouping.levels) < 2:
        raise DataError(
            f"{grouping.name} has one cluster only ({grouping.levels[0]!r}), so its frailty cannot be told from "
            f"the baseline hazard. Remove (1 | {grouping.name}), or use data from more clusters."
        )
    if len(grouping.levels) == len(codes):
        notes.append(
            f"Every cluster of {grouping.name} has one row. The data cannot tell frailty from the hazard's shape "
            "or from non-proportional hazards, so the frailty variance rests on the model's assumptions."
        )
