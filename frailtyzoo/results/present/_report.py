"""Fits and models as HTML. All text passes through `escape`."""

import base64
import io
from collections.abc import Callable
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtyzoo.data.outcome._transitions import Layout
from frailtyzoo.results._state import FitState
from frailtyzoo.results.predict._basis_effects import basis_terms
from frailtyzoo.results.present._arms import plot_typical_by, report_arms
from frailtyzoo.results.present._check_plots import curve_name
from frailtyzoo.results.present._forest import forest_size
from frailtyzoo.results.present._ratios import hazard_ratios, interpretable_terms

if TYPE_CHECKING:
    from frailtyzoo.results._fit import Fit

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


def _figure(caption: str, draw: Callable[[Any], Any], size: tuple[float, float] = (5.2, 3.6)) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def _risk_plots(fit: "Fit", layout: Layout, arms: list[str], has_data: bool) -> dict[str, Callable[[Any], Any]]:
    plots: dict[str, Callable[[Any], Any]] = {
        f"The probability of each state, {_TYPICAL}.": lambda ax: fit.plot_states(ax=ax),
        f"Cumulative incidence, {_TYPICAL}.": lambda ax: fit.plot_incidence(ax=ax),
    }
    if any(move.recurs for move in layout.moves):
        plots[f"Recurrences before death, {_TYPICAL}."] = lambda ax: fit.plot_incidence(kind="expected_events", ax=ax)
    if has_data:
        caption = f"What was observed{f' by {arms[0]}' if arms else ''} should keep near the fit's bands."
        plots[caption] = lambda ax: fit.plot_check(arms[0] if arms else None, draws=100, ax=ax)
    return plots


def _survival_plots(fit: "Fit", state: FitState, has_data: bool) -> dict[str, Callable[[Any], Any]]:
    """By caption: the curves of each arm, as far as the fit can give them."""
    arms = report_arms(state)
    if state.design.transitions is not None:
        return _risk_plots(fit, state.design.transitions, arms[:1], has_data)
    if state.design.process is not None:
        return {f"Survival, {_TYPICAL}.": lambda ax: fit.plot_survival(ax=ax)}
    if not arms and has_data:
        return {"Survival, averaged over the subjects, with numbers at risk.": lambda ax: fit.plot_survival_by(ax=ax)}
    if not arms:
        return {f"Survival, {_TYPICAL}.": lambda ax: fit.plot_survival(ax=ax)}
    if not has_data:
        return {f"Survival by {arm}, and otherwise {_TYPICAL}.": partial(plot_typical_by, state, arm) for arm in arms}

    def by_arm(arm: str) -> Callable[[Any], Any]:
        return lambda ax: fit.plot_survival_by(arm, ax=ax)

    return {f"Survival by {arm}, averaged over all subjects, with numbers at risk.": by_arm(arm) for arm in arms}


def report_html(fit: "Fit", state: FitState, heading: str, has_data: bool) -> str:
    plots = _survival_plots(fit, state, has_data)
    plots[f"The hazard, {_TYPICAL}."] = lambda ax: fit.plot_hazard(ax=ax)
    for term in map(":".join, [*state.hazard.effect_terms(), *basis_terms(state)][:12]):
        plots[f"The term {term}."] = lambda ax, term=term: fit.plot_effect(term, ax=ax)  # type: ignore[misc]
    sections = [f"<h2>Parameters</h2>{table_html(fit.summary())}"]
    if interpretable_terms(state.design):
        title = f"{hazard_ratios(fit, None, None, None, 0.95, 2, None).measure.capitalize()}s"
        sections.append(f"<h2>{title}</h2>{fit.table('html')}")
        if size := forest_size(fit):
            forest = _figure(f"{title}, with their intervals.", lambda ax: fit.plot_forest(ax=ax), size)
            sections.append(f'<div class="forest">{forest}</div>')
    if state.design.groupings:
        plots["The law of the frailty."] = lambda ax: fit.plot_frailty_density(ax=ax)
        plots["Each cluster's frailty."] = lambda ax: fit.plot_frailties(ax=ax)
        sections.append(
            f"<h2>How much clusters differ</h2>{table_html(fit.heterogeneity().set_index(['grouping', 'measure']))}"
        )
    if any(item.prior is not None for item in state.quantities):
        plots["The frailty variance before and after the data."] = lambda ax: fit.plot_prior_posterior(ax=ax)
    if has_data and state.design.transitions is None:
        plots[f"{curve_name(state)} should keep inside the band."] = lambda ax: fit.plot_check(
            draws=100, random_seed=0, ax=ax
        )
        plots["Cox-Snell residuals should follow the line."] = lambda ax: fit.plot_residuals(ax=ax)
    figures = "".join(_figure(caption, draw) for caption, draw in plots.items())
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
        f"<title>{escape(state.model)} report</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(state.model)}</h1><p><code>{escape(fit.formula)}</code></p><p>{escape(heading)} Intervals "
        f"hold 95%. {escape(' '.join(assumptions(state)))}</p>"
        f"{warnings_html(fit.warnings)}{notes_html(state)}"
        f'{"".join(sections)}<h2>Plots</h2><div class="plots">{figures}</div>'
        f"<h2>The model</h2><pre>{escape(state.description)}</pre></body></html>"
    )
