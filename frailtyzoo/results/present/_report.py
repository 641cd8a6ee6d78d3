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
from frailtyzoo.results._state import FitState
from frailtyzoo.results._storage import replacing
from frailtyzoo.results._summary import summary
from frailtyzoo.results.predict._basis_effects import basis_terms
from frailtyzoo.results.predict._heterogeneity import heterogeneity
from frailtyzoo.results.present._arms import plot_survival_by, plot_typical_by, report_arms
from frailtyzoo.results.present._check_plots import curve_name, plot_check, plot_residuals
from frailtyzoo.results.present._forest import forest_size, plot_forest
from frailtyzoo.results.present._frailty_plots import plot_frailties, plot_frailty_density, plot_prior_posterior
from frailtyzoo.results.present._graph_plot import plot_graph
from frailtyzoo.results.present._plots import plot_effect, plot_hazard, plot_incidence, plot_states, plot_survival
from frailtyzoo.results.present._ratios import hazard_ratios, interpretable_terms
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


def assumptions(fit: FitState) -> list[str]:
    """What a reader of the summary must know, and cannot see in the formula."""
    lines = []
    if fit.design.weights is not None:
        lines.append(f"Rows are weighted by {fit.design.weights.replace('`', '')}.")
    if (groups := (fit.info or {}).get("robust_clusters")) and fit.method != "bootstrap":
        lines.append(f"Errors are sandwich errors, from {groups:,} independent groups.")
    if fit.assumption:
        lines.append(f"With delayed entry, {fit.assumption}.")
    return lines


def notes(fit: FitState) -> tuple[str, ...]:
    """What the method has to say of its own figures, short of a warning."""
    return tuple((fit.info or {}).get("notes", ()))


def table_html(frame: pd.DataFrame) -> str:
    return frame.to_html(escape=True, border=0, float_format=number, na_rep="", index_names=False)


def warnings_html(messages: tuple[str, ...]) -> str:
    return "".join(f'<p class="warning"><b>Warning.</b> {escape(message)}</p>' for message in messages)


def notes_html(fit: FitState) -> str:
    return "".join(f"<p><b>Note.</b> {escape(note)}</p>" for note in notes(fit))


def _heading(fit: FitState) -> str:
    count = count_draws(fit.parameters)
    return {
        "posterior": f"Posterior medians from {fit.chains} chains of {count // fit.chains} draws.",
        "prior": f"Prior medians from {count} draws.",
    }.get(fit.method, f"Estimates, with {count} draws from their {fit.method}.")


def as_text(fit: FitState) -> str:
    rows = summary(fit)
    shown = rows.to_string(float_format=number, index_names=False) if len(rows) else "No coefficients."
    lines = [f"{fit.model}: {fit.design.formula}", _heading(fit), *assumptions(fit), "", shown]
    lines += [f"\nNote: {note}" for note in notes(fit)]
    return "\n".join(lines + [f"\nWarning: {message}" for message in fit.warnings])


def as_html(fit: FitState) -> str:
    heading = "<br>".join(map(escape, [_heading(fit), *assumptions(fit)]))
    title = f"<p><b>{escape(fit.model)}</b> <code>{escape(fit.design.formula)}</code><br>{heading}</p>"
    return f"<div>{title}{table_html(summary(fit))}{notes_html(fit)}{warnings_html(fit.warnings)}</div>"


def _figure(caption: str, draw: Callable[[Any], Any], size: tuple[float, float] = (5.2, 3.6)) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def _risk_plots(fit: FitState, arms: list[str], has_data: bool) -> dict[str, Callable[[Any], Any]]:
    plots: dict[str, Callable[[Any], Any]] = {
        "The states, and the events of each transition.": lambda ax: plot_graph(fit, ax=ax),
        f"The probability of each state, {_TYPICAL}.": lambda ax: plot_states(fit, ax=ax),
        f"Cumulative incidence, {_TYPICAL}.": lambda ax: plot_incidence(fit, ax=ax),
    }
    if any(move.recurs for move in fit.design.graph.moves):
        plots[f"Recurrences before death, {_TYPICAL}."] = lambda ax: plot_incidence(fit, kind="expected_events", ax=ax)
    if has_data:
        caption = f"What was observed{f' by {arms[0]}' if arms else ''} should keep near the fit's bands."
        plots[caption] = lambda ax: plot_check(fit, arms[0] if arms else None, draws=100, ax=ax)
    return plots


def _survival_plots(fit: FitState, has_data: bool) -> dict[str, Callable[[Any], Any]]:
    """By caption: the curves of each arm, as far as the fit can give them."""
    arms = report_arms(fit)
    if fit.design.layout.expands:
        return _risk_plots(fit, arms[:1], has_data)
    if fit.design.process is not None:
        return {f"Survival, {_TYPICAL}.": lambda ax: plot_survival(fit, ax=ax)}
    if not arms and has_data:
        return {"Survival, averaged over the subjects, with numbers at risk.": lambda ax: plot_survival_by(fit, ax=ax)}
    if not arms:
        return {f"Survival, {_TYPICAL}.": lambda ax: plot_survival(fit, ax=ax)}
    if not has_data:
        return {f"Survival by {arm}, and otherwise {_TYPICAL}.": partial(plot_typical_by, fit, arm) for arm in arms}

    def by_arm(arm: str) -> Callable[[Any], Any]:
        return lambda ax: plot_survival_by(fit, arm, ax=ax)

    return {f"Survival by {arm}, averaged over all subjects, with numbers at risk.": by_arm(arm) for arm in arms}


def _page(fit: FitState) -> str:
    has_data = fit.data is not None
    plots = _survival_plots(fit, has_data)
    plots[f"The hazard, {_TYPICAL}."] = lambda ax: plot_hazard(fit, ax=ax)
    for term in map(":".join, [*fit.hazard.effect_terms(), *basis_terms(fit)][:12]):
        plots[f"The term {term}."] = lambda ax, term=term: plot_effect(fit, term, ax=ax)  # type: ignore[misc]
    sections = [f"<h2>Parameters</h2>{table_html(summary(fit))}"]
    if interpretable_terms(fit.design):
        title = f"{hazard_ratios(fit, None, None, None, 0.95, 2, None).measure.capitalize()}s"
        sections.append(f"<h2>{title}</h2>{table(fit, 'html')}")
        if size := forest_size(fit):
            forest = _figure(f"{title}, with their intervals.", lambda ax: plot_forest(fit, ax=ax), size)
            sections.append(f'<div class="forest">{forest}</div>')
    if fit.design.groupings:
        plots["The law of the frailty."] = lambda ax: plot_frailty_density(fit, ax=ax)
        plots["Each cluster's frailty."] = lambda ax: plot_frailties(fit, ax=ax)
        sections.append(
            f"<h2>How much clusters differ</h2>{table_html(heterogeneity(fit).set_index(['grouping', 'measure']))}"
        )
    if any(item.prior is not None for item in fit.quantities):
        plots["The frailty variance before and after the data."] = lambda ax: plot_prior_posterior(fit, ax=ax)
    if has_data and not fit.design.layout.expands:
        plots[f"{curve_name(fit)} should keep inside the band."] = lambda ax: plot_check(
            fit, draws=100, random_seed=0, ax=ax
        )
        plots["Cox-Snell residuals should follow the line."] = lambda ax: plot_residuals(fit, ax=ax)
    figures = "".join(_figure(caption, draw) for caption, draw in plots.items())
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
        f"<title>{escape(fit.model)} report</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(fit.model)}</h1><p><code>{escape(fit.design.formula)}</code></p>"
        f"<p>{escape(_heading(fit))} Intervals hold 95%. {escape(' '.join(assumptions(fit)))}</p>"
        f"{warnings_html(fit.warnings)}{notes_html(fit)}"
        f'{"".join(sections)}<h2>Plots</h2><div class="plots">{figures}</div>'
        f"<h2>The model</h2><pre>{escape(fit.description)}</pre></body></html>"
    )


def report(fit: FitState, path: str | os.PathLike[str]) -> None:
    """Write the summary, plots and checks as one HTML file that needs no other.

    Parameters
    ----------
    path : path
        The file, usually ending in ``.html``. One that exists is replaced.
    """
    with replacing(path) as scratch:
        scratch.write_text(_page(fit), encoding="utf-8")
