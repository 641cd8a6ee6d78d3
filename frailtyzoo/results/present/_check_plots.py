"""Plots of a fit against its data."""

from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table, is_text
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.describe._turnbull import turnbull
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import COLUMNS
from frailtyzoo.results.assess._checks import check_incidence, check_survival
from frailtyzoo.results.assess._residuals import cox_snell_frailty, cumulative_hazards, residuals
from frailtyzoo.results.predict._subjects import observed_data
from frailtyzoo.results.present._figures import as_label, axes_of, draw_band, finish


def curve_name(fit: FitState) -> str:
    """Of the survival curve that assumes no model."""
    return "Turnbull's curve" if parse_formula(fit.design.formula).has_intervals else "Kaplan-Meier"


def plot_check(
    fit: FitState,
    by: Any = None,
    *,
    draws: int = 200,
    prob: float = 0.95,
    data: Any = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """`check_survival`: each Kaplan-Meier or Turnbull curve, as steps, over the band that the fit predicts for it.

    With several transitions it is `check_incidence`.

    Parameters
    ----------
    by, draws, prob, data, random_seed
        As in `check_survival`.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    graph = fit.design.graph
    if by_event := fit.design.layout.expands:
        table = check_incidence(fit, by, draws=draws, prob=prob, data=data)
    else:
        table = check_survival(fit, by, draws=draws, prob=prob, data=data, random_seed=random_seed).assign(event="")
    counted = [name for k, name in enumerate(graph.names) if graph.repeats(k)]
    ax = axes_of(ax)
    for (group, event), curve in table.groupby(["group", "event"], sort=False):
        line = draw_band(ax, curve["time"], curve[COLUMNS])
        line.set(linestyle=":", linewidth=1)
        group = f"{by} = {group}" if isinstance(by, str) else group * (by is not None or not by_event)
        label = ": ".join(filter(None, [event + " (mean count)" * (event in counted), group]))
        observed = curve["observed" if by_event else "kaplan_meier"]
        ax.step(curve["time"], observed, where="mid", color=line.get_color(), label=as_label(label))
    ax.set(xlim=(fit.follow.first_entry.min(), None), ylim=(0, None if by_event else 1))
    return finish(ax, "time", f"{'observed' if by_event else curve_name(fit)} (steps) and the fit (band)")


def _cox_snell_hazard(fit: FitState, data: SurvivalData) -> tuple[Array, Array]:
    """The residuals' own cumulative hazard: Nelson and Aalen's, or with intervals Turnbull's."""
    # The pieces of a split row make one spell, which ends at an event or with the individual's follow-up.
    individuals = individuals_of(data)
    spell = np.unique(individuals.code + len(data) * individuals.before(data.event), return_inverse=True)[1]
    survived, within, event = (
        np.bincount(spell, own) for own in (*cumulative_hazards(fit, data, cox_snell_frailty(fit)), data.event)
    )
    weight = np.bincount(spell, data.weight) / np.bincount(spell)
    if not within.any():
        curve = ProductLimit(0 * survived, survived, event, weight)
        return curve.times, np.cumsum(curve.shares)
    values = np.unique((survived + within)[event == 1])
    survival = turnbull(0 * survived, survived, survived + within, event, weight, values)
    return values[survival > 0], -np.log(survival[survival > 0])


def plot_residuals(
    fit: FitState, kind: str = "cox_snell", against: str | None = None, *, data: Any = None, ax: Any = None
) -> Any:
    """Cox-Snell residuals against their own cumulative hazard; others against a column or the row's position.

    Parameters
    ----------
    kind : {"cox_snell", "martingale", "deviance"}
        As in `residuals`.
    against : str, optional
        A column of the fitted table.
    data : data frame, optional
        The fitted table, which a loaded fit needs.
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    observed = observed_data(fit, data)
    if kind == "cox_snell" and against is None:
        ax = axes_of(ax)
        ax.step(*_cox_snell_hazard(fit, observed), where="post")
        ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
        return finish(ax, "Cox-Snell residual", "its cumulative hazard")
    values = residuals(fit, kind, data=data).to_numpy()
    ax = axes_of(ax)
    rows = periods_of(observed)[0].data if fit.design.layout.needs_sandwich else observed
    x = np.arange(len(values)) if against is None else Table(rows.frame)[against]
    ax.scatter([as_label(value) for value in x] if is_text(x) else x, values, s=10, alpha=0.5, linewidths=0)
    ax.axhline(0, color="grey", linewidth=0.8)
    return finish(ax, against or "row", f"{kind} residual")
