"""Fits and models as HTML. All text passes through `escape`."""

import base64
import io
import os
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from frailtyzoo._quantities import count_draws
from frailtyzoo.data.outcome._transitions import Layout
from frailtyzoo.results._state import FitState
from frailtyzoo.results._storage import replacing
from frailtyzoo.results._summary import summary
from frailtyzoo.results._with_transitions import answering
from frailtyzoo.results.predict._basis_effects import basis_terms
from frailtyzoo.results.predict._heterogeneity import heterogeneity
from frailtyzoo.results.present._arms import plot_survival_by, plot_typical_by, report_arms
from frailtyzoo.results.present._check_plots import curve_name, plot_check, plot_residuals
from frailtyzoo.results.present._forest import forest_size, plot_forest
from frailtyzoo.results.present._frailty_plots import plot_frailties, plot_frailty_density, plot_prior_posterior
from frailtyzoo.results.present._plots import plot_effect, plot_hazard, plot_survival
from frailtyzoo.results.present._ratios import hazard_ratios, interpretable_terms
from frailtyzoo.results.present._risk_plots import plot_incidence, plot_states
from frailtyzoo.results.present._table import table

_TYPICAL = "with numbers at their means and factors at their first levels"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2127; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #d8dde3; }
tbody th, thead th:first-child { text-align: left; }
pre { background: #f4f6f8; padding: .8rem; overflow-x: auto; font-size: 13px; }
.warning { background: #fff4dc; border-left: 4px solid #d99100; padding: .5rem .8rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(22rem, 1fr)); gap: 1rem; }
.forest { max-width: 46rem; }
figure { margin: 0; } img { width: 100%; } figcaption { color: #4b5560; font-size: 13px; }
"""


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" if abs(value) >= 1 else f"{value:.3g}"


def assumptions(state: FitState) -> list[str]:
    """What a reader of the summary must know, and cannot see in the formula."""
    lines = []
    if state.design.weights is not None:
        lines.append(f"Rows are weighted by {state.design.weights.replace('`', '')}.")
    if (groups := (state.info or {}).get("robust_clusters")) and state.method != "bootstrap":
        lines.append(f"Errors are sandwich errors, from {groups:,} independent groups.")
    if state.assumption:
        lines.append(f"With delayed entry, {state.assumption}.")
    return lines


def notes(state: FitState) -> tuple[str, ...]:
    """What the method has to say of its own figures, short of a warning."""
    return tuple((state.info or {}).get("notes", ()))


def table_html(frame: pd.DataFrame) -> str:
    return frame.to_html(escape=True, border=0, float_format=number, na_rep="", index_names=False)


def warnings_html(messages: tuple[str, ...]) -> str:
    return "".join(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in messages)


def notes_html(state: FitState) -> str:
    return "".join(f"<p><b>Note.</b> {escape(note)}</p>" for note in notes(state))


def _heading(state: FitState) -> str:
    count = count_draws(state.parameters)
    return {
        "posterior": f"Posterior medians from {state.chains} chains of {count // state.chains} draws.",
        "prior": f"Prior medians from {count} draws.",
    }.get(state.method, f"Estimates, with {count} draws from their {state.method}.")


def as_text(state: FitState) -> str:
    rows = summary(state)
    shown = rows.to_string(float_format=number, index_names=False) if len(rows) else "No coefficients."
    lines = [f"{state.model}: {state.design.formula}", _heading(state), *assumptions(state), "", shown]
    lines += [f"\nNote: {note}" for note in notes(state)]
    return "\n".join(lines + [f"\nWarning: {message}" for message in state.warnings])


def as_html(state: FitState) -> str:
    heading = "<br>".join(map(escape, [_heading(state), *assumptions(state)]))
    title = f"<p><b>{escape(state.model)}</b> <code>{escape(state.design.formula)}</code><br>{heading}</p>"
    return f"<div>{title}{table_html(summary(state))}{notes_html(state)}{warnings_html(state.warnings)}</div>"


def _figure(caption: str, draw: Callable[[Any], Any], size: tuple[float, float] = (5.2, 3.6)) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def _risk_plots(state: FitState, layout: Layout, arms: list[str], has_data: bool) -> dict[str, Callable[[Any], Any]]:
    plots: dict[str, Callable[[Any], Any]] = {
        f"The probability of each state, {_TYPICAL}.": lambda ax: plot_states(state, ax=ax),
        f"Cumulative incidence, {_TYPICAL}.": lambda ax: plot_incidence(state, ax=ax),
    }
    if any(move.recurs for move in layout.moves):
        plots[f"Recurrences before death, {_TYPICAL}."] = lambda ax: plot_incidence(
            state, kind="expected_events", ax=ax
        )
    if has_data:
        caption = f"What was observed{f' by {arms[0]}' if arms else ''} should keep near the fit's bands."
        plots[caption] = lambda ax: answering(state, plot_check)(state, arms[0] if arms else None, draws=100, ax=ax)
    return plots


def _survival_plots(state: FitState, has_data: bool) -> dict[str, Callable[[Any], Any]]:
    """By caption: the curves of each arm, as far as the fit can give them."""
    arms = report_arms(state)
    if state.design.transitions is not None:
        return _risk_plots(state, state.design.transitions, arms[:1], has_data)
    if state.design.process is not None:
        return {f"Survival, {_TYPICAL}.": lambda ax: plot_survival(state, ax=ax)}
    if not arms and has_data:
        return {
            "Survival, averaged over the subjects, with numbers at risk.": lambda ax: plot_survival_by(state, ax=ax)
        }
    if not arms:
        return {f"Survival, {_TYPICAL}.": lambda ax: plot_survival(state, ax=ax)}
    if not has_data:
        return {f"Survival by {arm}, and otherwise {_TYPICAL}.": partial(plot_typical_by, state, arm) for arm in arms}

    def by_arm(arm: str) -> Callable[[Any], Any]:
        return lambda ax: plot_survival_by(state, arm, ax=ax)

    return {f"Survival by {arm}, averaged over all subjects, with numbers at risk.": by_arm(arm) for arm in arms}


def _page(state: FitState) -> str:
    has_data = state.data is not None
    plots = _survival_plots(state, has_data)
    plots[f"The hazard, {_TYPICAL}."] = lambda ax: answering(state, plot_hazard)(state, ax=ax)
    for term in map(":".join, [*state.hazard.effect_terms(), *basis_terms(state)][:12]):
        plots[f"The term {term}."] = lambda ax, term=term: plot_effect(state, term, ax=ax)  # type: ignore[misc]
    sections = [f"<h2>Parameters</h2>{table_html(summary(state))}"]
    if interpretable_terms(state.design):
        title = f"{hazard_ratios(state, None, None, None, 0.95, 2, None).measure.capitalize()}s"
        sections.append(f"<h2>{title}</h2>{table(state, 'html')}")
        if size := forest_size(state):
            forest = _figure(f"{title}, with their intervals.", lambda ax: plot_forest(state, ax=ax), size)
            sections.append(f'<div class="forest">{forest}</div>')
    if state.design.groupings:
        plots["The law of the frailty."] = lambda ax: plot_frailty_density(state, ax=ax)
        plots["Each cluster's frailty."] = lambda ax: plot_frailties(state, ax=ax)
        sections.append(
            f"<h2>How much clusters differ</h2>{table_html(heterogeneity(state).set_index(['grouping', 'measure']))}"
        )
    if any(item.prior is not None for item in state.quantities):
        plots["The frailty variance before and after the data."] = lambda ax: plot_prior_posterior(state, ax=ax)
    if has_data and state.design.transitions is None:
        plots[f"{curve_name(state)} should keep inside the band."] = lambda ax: answering(state, plot_check)(
            state, draws=100, random_seed=0, ax=ax
        )
        plots["Cox-Snell residuals should follow the line."] = lambda ax: plot_residuals(state, ax=ax)
    figures = "".join(_figure(caption, draw) for caption, draw in plots.items())
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
        f"<title>{escape(state.model)} report</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(state.model)}</h1><p><code>{escape(state.design.formula)}</code></p>"
        f"<p>{escape(_heading(state))} Intervals hold 95%. {escape(' '.join(assumptions(state)))}</p>"
        f"{warnings_html(state.warnings)}{notes_html(state)}"
        f'{"".join(sections)}<h2>Plots</h2><div class="plots">{figures}</div>'
        f"<h2>The model</h2><pre>{escape(state.description)}</pre></body></html>"
    )


def report(state: FitState, path: str | os.PathLike[str]) -> None:
    """Write the summary, plots and checks as one HTML file that needs no other.

    Parameters
    ----------
    path : path
        The file, usually ending in ``.html``. One that exists is replaced.
    """
    with replacing(path) as scratch:
        scratch.write_text(_page(state), encoding="utf-8")
