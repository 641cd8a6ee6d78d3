"""Hazard ratios laid out for a reader: the lines that the table and the forest plot share."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from frailtyzoo._errors import check_choice, check_count
from frailtyzoo.data._design import Column, Design
from frailtyzoo.data._expressions import parse_expression
from frailtyzoo.results._assessed import changing_terms
from frailtyzoo.results._wald import matching_terms

if TYPE_CHECKING:
    from frailtyzoo.results._fit import Fit


@dataclass(frozen=True)
class Line:
    """A ratio with its interval; or without one, a factor's heading or, if `indented`, its reference level."""

    label: str
    ratio: tuple[float, float, float] | None = None
    p_value: float = np.nan
    indented: bool = False


@dataclass(frozen=True)
class Ratios:
    """`heading` names the figures, and the `notes` say what a reader must know beside them."""

    lines: list[Line]
    heading: str
    notes: list[str]
    digits: int
    has_p_values: bool

    def text(self, line: Line) -> str:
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


def _own(design: Design, column: Column) -> list[tuple[str, int]]:
    """A column's variables and their levels, but its process."""
    return [pair for pair in zip(column.variables, column.levels, strict=True) if pair[0] != design.process]


def _label(design: Design, column: Column, names: Names) -> str:
    parts = [
        names.of(label) + ("" if level < 0 else f" ({names.level(label, design.variables[label].levels[level])})")
        for label, level in _own(design, column)
    ]
    return names.of(column.name, " × ".join(parts))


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
    return dict(per or {})


def interpretable_terms(design: Design) -> dict[str, list[int]]:
    """The linear terms but those of a basis such as ``ns()``, whose coefficients are no hazard ratios."""
    return {
        term: own
        for term, own in design.columns_by_term.items()
        if all(design.variables[label].basis[0] == label for label in design.columns[own[0]].variables)
    }


def hazard_ratios(
    fit: "Fit",
    terms: str | Sequence[str] | None,
    labels: Mapping[str, str] | None,
    per: Mapping[str, float] | None,
    prob: float,
    digits: int,
    p_values: bool | None,
) -> Ratios:
    state = fit._state
    design = state.design
    check_count("digits", digits)
    offered = interpretable_terms(design)
    if not offered:
        raise ValueError(f"{fit.formula!r} has no term with one hazard ratio. Use plot_effect() or hazard_ratio().")
    asked = list(offered) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    chosen = asked if terms is None else [name for own in asked for name in matching_terms(state, own, offered)]
    if not chosen:
        raise ValueError("terms is empty. Name some, or leave it out for all.")
    p_values = state.point is not None if p_values is None else p_values
    summary = fit.summary(prob, p_values=p_values)
    plain = _plain_keys(design)
    processes = () if design.process is None else design.variables[design.process].levels
    names = Names(labels, [*plain, *design.columns_by_term, *processes, *summary.index], plain)
    units = _units(design, per)

    def line(column: Column, label: str, indented: bool = False) -> Line:
        unit = float(np.prod([units.get(own, 1.0) for own in column.variables]))
        row = summary.loc[column.name]
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp(unit * row[["estimate", "lower", "upper"]].to_numpy(dtype=float))
        label += "" if unit == 1 else f", per {unit:g}"
        return Line(label, (estimate, lower, upper), row.get("p_value", np.nan), indented)

    lines = []
    for term in dict.fromkeys(chosen):
        columns = [design.columns[position] for position in offered[term]]
        lead = f"{names.of(processes[columns[0].levels[0]])}: " if processes else ""
        (label, level), *others = _own(design, columns[0])
        if others or level < 0:
            lines += [line(column, lead + _label(design, column, names)) for column in columns]
            continue
        lines.append(Line(lead + names.of(label)))
        by_level = {_own(design, column)[0][1]: column for column in columns}
        for code, name in enumerate(design.variables[label].levels):
            # A level whose column was dropped is merged with the reference.
            shown = names.level(label, name)
            column = by_level.get(code)
            lines.append(line(column, names.of(column.name, shown), True) if column else Line(shown, indented=True))

    interval = {"posterior": "CrI", "prior": "prior interval"}.get(fit.method, "CI")
    spreads = [
        f"{names.of(name, _spread_name(name))}: {with_interval(row[['estimate', 'lower', 'upper']].tolist(), digits)}."
        for name, row in summary.iterrows()
        if "frailty_var[" in name
        and name not in design.names
        and name.replace("frailty_", "log_frailty_") not in summary.index
    ]
    notes = _notes(fit, chosen, offered, names) + spreads
    return Ratios(lines, f"Hazard ratio ({100 * prob:g}% {interval})", notes, digits, p_values)


def _spread_name(row: str) -> str:
    """``onset.log_frailty_var[id]`` in words."""
    process, rest = row.split("frailty_var[", 1)
    kind = "the log frailty" if process.endswith("log_") else "the frailty"
    process = process.removesuffix("log_").removesuffix(".")
    return f"Variance of {kind} ({process + ', ' if process else ''}{rest[:-1]})"


def _notes(fit: "Fit", chosen: list[str], offered: dict[str, list[int]], names: Names) -> list[str]:
    design = fit._state.design
    notes = []
    if design.groupings:
        notes.append("Ratios are at equal frailty, as within a cluster.")
    if any(len(_own(design, design.columns[offered[term][0]])) > 1 for term in chosen):
        notes.append(
            "A line with × is a ratio of hazard ratios; each variable's own line is with the other at reference or 0."
        )
    if changing_terms(fit._state):
        notes.append("An effect that changes with time is averaged over the events.")
    smooth = [label for label, item in design.variables.items() if item.kind == "smooth"]
    if unshown := [*(term for term in design.columns_by_term if term not in chosen), *smooth]:
        notes.append(f"Also adjusted for {', '.join(map(names.of, unshown))}.")
    if fit.method == "bootstrap":
        notes.append("Intervals are from the bootstrap.")
    elif "robust_clusters" in fit.info:
        notes.append("Intervals use robust standard errors.")
    return notes
