"""Hazard ratios laid out for a reader: the lines that the table and the forest plot share."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyzoo._errors import check_choice, check_count
from frailtyzoo.data.formula._design import Column, Design
from frailtyzoo.data.formula._expressions import parse_expression
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summary
from frailtyzoo.results.assess._assessed import changing_terms
from frailtyzoo.results.assess._wald import matching_terms
from frailtyzoo.results.present._comparisons import (
    always_move_together,
    companions_of,
    conditions_of,
    covariates_of,
    modifiers_of,
)


@dataclass(frozen=True)
class Line:
    """A ratio with its interval; or without one, a factor's heading or, if `indented`, its reference level.

    A level that is `dropped` has neither.
    """

    label: str
    ratio: tuple[float, float, float] | None = None
    p_value: float = np.nan
    indented: bool = False
    dropped: bool = False


@dataclass(frozen=True)
class Ratios:
    """`measure` and `interval` name the figures, and the `notes` say what a reader must know beside them."""

    lines: list[Line]
    measure: str
    interval: str
    notes: list[str]
    digits: int
    has_p_values: bool

    @property
    def heading(self) -> str:
        return f"{self.measure.capitalize()} ({self.interval})"

    def text(self, line: Line) -> str:
        if line.dropped:
            return "not estimable"
        if line.ratio is None:
            return "1 (reference)" * line.indented
        return with_interval(line.ratio, self.digits)


def _figure(value: float, digits: int) -> str:
    if not np.isfinite(value):
        return "not estimable" if np.isnan(value) else "infinity"
    if 0 < value < 1e-4 or value >= 1e5:
        return f"{value:.1e}"
    # A small ratio must not read as zero.
    return f"{value:.{digits}f}" if value >= 10.0**-digits or value <= 0 else f"{value:.2g}"


def with_interval(values: Sequence[float], digits: int) -> str:
    estimate, lower, upper = (_figure(value, digits) for value in values)
    return estimate if np.isnan(values[1]) else f"{estimate} ({lower} to {upper})"


def p_text(p_value: float) -> str:
    if np.isnan(p_value):
        return ""
    if p_value < 0.001 or p_value > 0.995:
        return "<0.001" if p_value < 0.001 else ">0.99"
    return f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


class Names:
    """The user's words for variables, as ``"age"``, and for levels, as ``"sex[f]"``; else the table's own."""

    def __init__(
        self, labels: Mapping[str, str] | None, valid: Sequence[str], plain: Mapping[str, str] | None = None
    ) -> None:
        """`plain` gives some keys a second spelling, which is also the default."""
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError("labels must be a dict, as in labels={'trt': 'Laser', 'sex[f]': 'Women'}.")
        self._labels = dict(labels or {})
        self._plain = dict(plain or {})
        for key in self._labels:
            check_choice("A key of labels", key, dict.fromkeys([*valid, *self._plain.values()]))

    def of(self, key: str, default: str | None = None) -> str:
        plain = self._plain.get(key, key)
        return str(self._labels.get(key, self._labels.get(plain, plain if default is None else default)))

    def level(self, variable: str, level: str) -> str:
        return self.of(f"{variable}[{level}]", level)


def _label(design: Design, column: Column, conditions: set[str], names: Names) -> str:
    """``a × b`` for a ratio of ratios, and ``a, in f (level)`` for a ratio where the `conditions` are met."""
    compared: list[str] = []
    held: list[str] = []
    for label, level in covariates_of(design, column):
        shown = "" if level < 0 else f" ({names.level(label, design.variables[label].levels[level])})"
        (held if label in conditions else compared).append(names.of(label) + shown)
    return names.of(column.name, ", in ".join(filter(None, [" × ".join(compared), " and ".join(held)])))


def _plain_keys(design: Design) -> dict[str, str]:
    """Each variable and level by its column's own name: ``C(dose)[2]`` is ``dose[2]``."""
    keys = {}
    for label, item in design.variables.items():
        bare = item.levels and parse_expression(item.source).is_column
        keys[label] = (item.source if bare else label).replace("`", "")
        keys |= {f"{label}[{level}]": f"{keys[label]}[{level}]" for level in item.levels}
    return keys


def _units(design: Design, per: Mapping[str, float] | None) -> dict[str, float]:
    if per is not None and not isinstance(per, Mapping):
        raise ValueError("per must be a dict, as in per={'age': 10}.")
    for label, unit in (per or {}).items():
        check_choice("A key of per", label, [key for key, item in design.variables.items() if item.kind == "linear"])
        if not isinstance(unit, numbers.Real) or not 0 < float(unit) < np.inf:
            raise ValueError(f"per[{label!r}]={unit!r} must be a positive number.")
        for other in companions_of(design, label):
            if always_move_together(design.variables[label], other):
                raise ValueError(
                    f"per[{label!r}] has no one ratio: {other.basis[0]} changes with {label}, so the ratio depends on "
                    "where the rise starts. Compare two values with hazard_ratio()."
                )
    return dict(per or {})


def interpretable_terms(design: Design) -> dict[str, list[int]]:
    """The linear terms but those of a basis such as ``ns()``, whose coefficients are no hazard ratios."""
    return {
        term: own
        for term, own in design.columns_by_term.items()
        if all(design.variables[label].basis[0] == label for label in design.columns[own[0]].variables)
    }


def hazard_ratios(
    fit: FitState,
    terms: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
    per: Mapping[str, float] | None,
    prob: float,
    digits: int,
    p_values: bool | None,
) -> Ratios:
    design = fit.design
    check_count("digits", digits)
    offered = interpretable_terms(design)
    if not offered:
        raise ValueError(
            f"{fit.design.formula!r} has no term with one hazard ratio. Use plot_effect() or hazard_ratio()."
        )
    asked = list(offered) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    chosen = asked if terms is None else [name for own in asked for name in matching_terms(fit, own, offered)]
    if not chosen:
        raise ValueError("terms is empty. Name some, or leave it out for all.")
    p_values = fit.point is not None if p_values is None else p_values
    estimates = summary(fit, prob, p_values=p_values)
    plain = _plain_keys(design)
    processes = design.processes
    names = Names(labels, [*plain, *design.columns_by_term, *processes, *estimates.index], plain)
    units = _units(design, per)

    def line(column: Column, label: str, indented: bool = False) -> Line:
        unit = float(np.prod([units.get(own, 1.0) for own in column.variables]))
        row = estimates.loc[column.name]
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp(unit * row[["estimate", "lower", "upper"]].to_numpy(dtype=float))
        label += "" if unit == 1 else f", per {unit:g}"
        return Line(label, (estimate, lower, upper), row.get("p_value", np.nan), indented)

    lines = []
    for term in dict.fromkeys(chosen):
        columns = [design.columns[position] for position in offered[term]]
        owners = [names.of(processes[code]) for code in columns[0].owners] if design.prefix(columns[0]) else []
        lead = f"{' and '.join(owners)}: " if owners else ""
        (label, level), *others = covariates_of(design, columns[0])
        if others or level < 0:
            conditions = conditions_of(design, columns)
            lines += [line(column, lead + _label(design, column, conditions, names)) for column in columns]
            continue
        lines.append(Line(lead + names.of(label)))
        by_level = {covariates_of(design, column)[0][1]: column for column in columns}
        for code, name in enumerate(design.variables[label].levels):
            shown = names.level(label, name)
            if column := by_level.get(code):
                lines.append(line(column, names.of(column.name, shown), True))
            else:
                lines.append(Line(shown, indented=True, dropped=code > 0))

    interval = {"posterior": "CrI", "prior": "prior interval"}.get(fit.method, "CI")
    shown_terms = {term: [design.columns[position] for position in offered[term]] for term in chosen}
    measure, notes = _measure(fit, [columns[0] for columns in shown_terms.values()], names)
    notes += _notes_on_terms(design, list(shown_terms.values()), measure, names)
    if any(line.dropped for line in lines):
        notes.append("A level that is not estimable follows from the other terms, and is merged with the reference.")
    notes += _notes_on_limits(fit, [column for columns in shown_terms.values() for column in columns], names)
    notes += _notes_on_fit(fit, chosen, names) + _notes_on_frailty(fit, estimates, names, digits)
    return Ratios(lines, measure, f"{100 * prob:g}% {interval}", notes, digits, p_values)


def _measure(fit: FitState, columns: list[Column], names: Names) -> tuple[str, list[str]]:
    """What the ratios are of, and a note if they are of both. Recurrences in calendar time have a rate."""
    if not fit.design.layout.stacks:
        return "rate ratio" if fit.follow.recurrent and fit.design.clock != "gap" else fit.design.layout.measure, []
    moves = [fit.design.graph.moves[k] for k in sorted({k for column in columns for k in column.owners})]
    rates = [names.of(move.name) for move in moves if move.recurs and not move.restarts]
    if len(rates) in (0, len(moves)):
        return "rate ratio" if rates else "hazard ratio", []
    return "rate or hazard ratio", [f"The lines of {', '.join(rates)} are rate ratios, and the others hazard ratios."]


def _notes_on_frailty(fit: FitState, summary: pd.DataFrame, names: Names, digits: int) -> list[str]:
    """Its variances and serial correlations, and the powers to which transitions raise it."""
    notes = []
    for name, row in summary.drop(index=fit.design.names, errors="ignore").iterrows():
        if "frailty_power[" in name:
            words = _power_name(fit, name, names)
        elif "frailty_var[" in name and name.replace("frailty_", "log_frailty_") not in summary.index:
            words = _spread_name(name)
        elif name.startswith("ar1_corr["):
            words = f"Correlation of neighbouring log frailties ({name.removeprefix('ar1_corr[')[:-1]})"
        else:
            continue
        notes.append(f"{names.of(name, words)}: {with_interval(row[['estimate', 'lower', 'upper']].tolist(), digits)}.")
    return notes


def _power_name(fit: FitState, row: str, names: Names) -> str:
    """``frailty_power[id]`` in words. The row names its transition unless there are only two."""
    transition = row.rpartition("frailty_power[")[0].removesuffix(".") or fit.design.graph.names[-1]
    return f"Power alpha of the frailty ({names.of(transition)})"


def _spread_name(row: str) -> str:
    """``onset.log_frailty_var[id]`` in words."""
    process, rest = row.split("frailty_var[", 1)
    kind = "the log frailty" if process.endswith("log_") else "the frailty"
    process = process.removesuffix("log_").removesuffix(".")
    return f"Variance of {kind} ({process + ', ' if process else ''}{rest[:-1]})"


def _notes_on_terms(design: Design, terms: list[list[Column]], measure: str, names: Names) -> list[str]:
    """Where a line is not the plain ratio for its variable."""
    notes = []
    for columns in terms:
        labels = [label for label, _ in covariates_of(design, columns[0])]
        compared = len(labels) - len(conditions_of(design, columns))
        title = " × ".join(map(names.of, labels))
        if compared > 1:
            notes.append(f"A line with × is a ratio of {measure}s.")
        if not compared:
            notes.append(f"The combinations of {' and '.join(map(names.of, labels))} are against those with no line.")
        if modifiers := modifiers_of(design, columns[0]):
            notes.append(f"The ratio for {title} is with {', '.join(map(names.of, modifiers))} at reference or 0.")
        for label in labels:
            if companions := companions_of(design, label):
                linked = sorted({label, *(other.basis[0] for other in companions)})
                notes.append(
                    f"{' and '.join(map(names.of, linked))} change together, so none of them alone gives the effect of "
                    "a change."
                )
    return list(dict.fromkeys(notes))


def _notes_on_limits(fit: FitState, columns: list[Column], names: Names) -> list[str]:
    """Where the data do not give a line what it seems to say."""
    design = fit.design
    notes = []
    row = next(item for item in fit.quantities if item.variable == "coef")
    flat = [] if row.flat is None else [name for name, flag in zip(row.labels, row.flat, strict=True) if flag]
    if unbounded := [names.of(column.name) for column in columns if column.name in flat]:
        notes.append(
            f"The data say too little of {', '.join(unbounded)} to bound it. Its interval rests on a weak prior, and "
            "an estimate at one end of it stands for zero or infinity."
        )
    dropped = re.findall(
        r"^(.*:.*) is (?:collinear|constant).*, and is dropped\.", "\n".join(fit.warnings), re.MULTILINE
    )
    if dropped and any(len(covariates_of(design, column)) > 1 for column in design.columns):
        notes.append(
            f"{', '.join(dropped)} is not estimable and was dropped, as when a combination of levels is empty. The "
            "lines of its factors may then compare other levels than the reference; check them with hazard_ratio()."
        )
    return notes


def _notes_on_fit(fit: FitState, chosen: list[str], names: Names) -> list[str]:
    design = fit.design
    notes = []
    if design.groupings:
        notes.append("Ratios are at equal frailty, as within a cluster.")
    if changing_terms(fit):
        notes.append("An effect that changes with time is averaged over the events.")
    smooth = [label for label, item in design.variables.items() if item.kind == "smooth"]
    if unshown := [*(term for term in design.columns_by_term if term not in chosen), *smooth]:
        notes.append(f"Also adjusted for {', '.join(map(names.of, unshown))}.")
    if fit.method == "bootstrap":
        notes.append("Intervals are from the bootstrap.")
    elif "robust_clusters" in (fit.info or {}):
        notes.append("Intervals use robust standard errors.")
    return notes
