"""How a model shows itself."""

import dataclasses
from html import escape

import numpy as np
import pandas as pd

from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.results.present._report import table_html, warnings_html


def entry_assumption(parts: Parts[Frailty], data: SurvivalData) -> str | None:
    """Which clusters have the frailty's law, if some subjects enter late."""
    if not data.design.groupings or data.design.clock == "gap" or not parts.enters_late(data):
        return None
    if parts.survived:
        begins = np.unique(parts.hazard.begins(data))
        when = f"time {begins[0]:g}" if len(begins) == 1 else "the start of each baseline"
        return (
            f"the frailty's law is the whole population's at {when}, and clusters are conditioned on survival to entry"
        )
    return "the frailty's law is that of the clusters as they enter; left_truncation=True makes it the population's"


def _transition_lines(parts: Parts[Frailty], data: SurvivalData) -> dict[str, str]:
    counts = np.bincount(data.transition, data.event)
    events = []
    for k, move in enumerate(data.design.graph.moves):
        power = 1.0 if parts.powers is None else parts.powers.values[k]
        details = ["on a restarted clock"] * move.restarts
        details += [] if power == 1 else [f"frailty to the power {'alpha' if np.isnan(power) else f'{power:g}'}"]
        events.append(f"{counts[k]:,.0f} {move.name}" + f" ({', '.join(details)})" * bool(details))
    subjects = len(np.unique(data.units if data.subject is None else data.subject))
    return {
        "Data": f"{subjects:,} subjects, time up to {(data.stop + data.origin).max():g}",
        "Events": ", ".join(events),
    }


def overview(parts: Parts[Frailty], data: SurvivalData) -> dict[str, str]:
    design = data.design
    if design.layout.needs_sandwich:
        periods = periods_of(data)[0]
        data = dataclasses.replace(periods.data, event=periods.moved[:, 0] * 1.0)
    clock = "gap time" if design.clock == "gap" else "time"
    within = f" ({int(data.intervals.sum()):,} in intervals)" if data.intervals.any() else ""
    lines = {"Data": f"{len(data):,} rows, {int(data.event.sum()):,} events{within}, {clock} up to {data.stop.max():g}"}
    strata = design.strata_sources
    if design.layout.stacks:
        lines = _transition_lines(parts, data)
        strata = strata[1:]
    if design.weights is not None:
        total = data.weight.sum() * (data.weight_unit or 1)
        lines["Weights"] = f"{design.weights.replace('`', '')}, summing to {total:,.6g}"
        if data.weight_unit is not None:
            lines["Weights"] += f"; sampling weights, worth {data.event_count:,.4g} events"
    if design.groupings:
        lines["Clusters"] = ", ".join(f"{len(g.levels):,} of {g.name}" for g in design.groupings)
    if strata:
        lines["Strata"] = f"{len(design.strata)} of {', '.join(design.strata_sources).replace('`', '')}"
    lines["Terms"] = ", ".join(":".join(term) for term in design.terms) or "none"
    factors = {
        label: item.levels[0] for label, item in design.variables.items() if item.levels and label != design.process
    }
    if factors:
        lines["Reference"] = ", ".join(f"{label} = {level}" for label, level in factors.items())
    lines |= {"Hazard": str(parts.hazard), "Frailty": str(parts.frailty)}
    if assumption := entry_assumption(parts, data):
        lines["Entry"] = assumption
    return lines


def as_text(name: str, parts: Parts[Frailty], data: SurvivalData, priors: pd.DataFrame) -> str:
    lines = [f"{name}: {data.design.formula}", *(f"  {key:10} {text}" for key, text in overview(parts, data).items())]
    if len(priors):
        first, second = (max(map(len, column)) for column in (priors.index, priors["prior"]))
        lines.append("Priors of sample()")
        lines += [f"  {label:{first}}  {prior:{second}}  {of}" for label, prior, of in priors.itertuples()]
    return "\n".join(lines + [f"Note: {note}" for note in data.notes])


def as_html(name: str, parts: Parts[Frailty], data: SurvivalData, priors: pd.DataFrame) -> str:
    lines = "".join(f"<br><b>{escape(key)}</b> {escape(text)}" for key, text in overview(parts, data).items())
    title = f"<b>{escape(name)}</b> <code>{escape(data.design.formula)}</code>"
    return f"<div><p>{title}{lines}</p>{table_html(priors)}{warnings_html(data.notes)}</div>"
