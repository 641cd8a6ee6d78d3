"""The score test of proportional hazards (Grambsch and Therneau 1994), and its plot.

The alternative is β(t) = β + θ g(t). With r_k the Schoenfeld residual of event k and V_k the covariance of x among
those at risk, the score of θ at zero is U = Σ g_k r_k, and its variance is

    Σ g² V - (Σ g V) (Σ V)⁻¹ (Σ g V).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import CubicSpline

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._newton import climb
from frailtyzoo._errors import DataError, check_between, check_choice, check_count, warn
from frailtyzoo.data.outcome._product_limit import ProductLimit
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess._assessed import Units, assessed_rows
from frailtyzoo.results.assess._scores import RiskSetModel
from frailtyzoo.results.assess._wald import chi_square_table, matching_terms
from frailtyzoo.results.present._figures import INK, as_label, axes_of, plain_frame

Transform = str | Callable[[Array], Array]
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {"log": np.log, "identity": np.asarray}
_AXIS_SCALES = {"km": "time (Kaplan-Meier scale)", "rank": "time (rank scale)", "log": "time (log scale)"}


class _Step:
    """The partial likelihood at some coefficients, for Newton's method."""

    def __init__(self, model: RiskSetModel, coefficients: Array) -> None:
        self._model = model
        self.coefficients = coefficients
        self.at = model.likelihood.at(coefficients, model.offset)
        self.value = self.at.value
        self.gradient = self.at.gradient

    def step_from(self, other: "_Step") -> Array:
        x = self._model.x
        return np.linalg.lstsq(x.T @ self.at.information_times(x), other.gradient, rcond=None)[0]

    def moved(self, step: Array) -> "_Step":
        return _Step(self._model, self.coefficients + step)


def _null_model(fit: FitState, data: Any) -> RiskSetModel:
    """At the partial likelihood's own maximum, so that a wrong baseline or a prior cannot pass for a trend."""
    model = RiskSetModel(fit, assessed_rows(fit, data), "The test of proportional hazards")
    best = climb(_Step(model, model.coefficients), 1e-12)[0]
    model.coefficients = best.coefficients
    model.at = best.at
    model.set_aside_separated("The test of proportional hazards")
    return model


def _transformed(model: RiskSetModel, transform: Transform) -> Array:
    """g at each risk set's time. As in R, the strata are pooled and sampling weights are not used."""
    data = model.data
    times = model.times
    counts = data.weight if data.counted else np.ones(len(data))
    if not callable(transform):
        check_choice("transform", transform, ("km", "rank", "identity", "log"))
    if transform == "km":
        g = 1 - ProductLimit(data.start, data.stop, data.event, counts).before(times)
    elif transform == "rank":
        order = np.argsort(data.stop)
        ranks = np.append(0.0, np.cumsum(counts[order]))
        below = ranks[np.searchsorted(data.stop[order], times)]
        g = (below + ranks[np.searchsorted(data.stop[order], times, side="right")]) / 2
    else:
        function = transform if callable(transform) else _FUNCTIONS[transform]
        with np.errstate(divide="ignore", invalid="ignore"):
            g = np.asarray(function(times.copy()), dtype=float)
    if np.shape(g) != times.shape:
        raise ValueError("transform must give one number for each time of the array that it gets.")
    if not np.isfinite(g).all():
        raise DataError(f"transform is not finite at the event time {times[~np.isfinite(g)][0]:g}. Use 'km'.")
    if not np.ptp(g):
        raise DataError("The test of proportional hazards needs events at two or more values of the transformed time.")
    return np.asarray(g)


def _trend(model: RiskSetModel, g: Array, units: Units | None) -> tuple[Array, Array, Array]:
    """The score of θ, its variance, and for each column the variance below which it is only rounding."""
    x = model.x
    g = (g - np.average(g, weights=model.sets.weighted_deaths)) / g.std()
    weighted = model.at.over_time(g)
    cross = x.T @ weighted.information_times(x)
    own = x.T @ model.at.over_time(g**2).information_times(x)
    regression = np.linalg.lstsq(model.information(), cross, rcond=None)[0]
    at_events = model.schoenfeld(x) * model.data.weight[model.events, None]
    trend = at_events * g[model.sets.leaving[model.events] - 1, None]
    score = trend.sum(axis=0) - model.at.gradient @ regression
    if units is None:
        return score, own - cross @ regression, 1e-9 * np.diag(own)
    by_row = -weighted.information_times(x) - model.at.score_residuals(x) @ regression
    by_row[model.events] += trend
    by_unit = np.column_stack([units.totals(column) for column in by_row.T])
    return score, by_unit.T @ by_unit, 1e-9 * np.diag(own)


def _chi_square(score: Array, variance: Array, least: float) -> tuple[float, float]:
    values, vectors = np.linalg.eigh(variance)
    kept = values > least
    return float(np.sum((score @ vectors[:, kept]) ** 2 / values[kept])), float(kept.sum())


def proportional_hazards_test(
    fit: FitState, transform: Transform = "km", *, terms: bool = True, robust: bool | None = None, data: Any = None
) -> pd.DataFrame:
    """Does an effect drift with time? The score test of R's ``cox.zph``.

    It uses the risk sets alone, so it serves every baseline, and a posterior too. As in R, each cluster's fitted
    frailty is an offset, so it tests the hazard ratio within a cluster. A smooth term's fitted curve is one column.

    Parameters
    ----------
    transform : {"km", "rank", "identity", "log"} or function
        The scale of time along which an effect may drift.
    terms : bool
        One test for each term, such as a whole factor; otherwise one for each coefficient.
    robust : bool, optional
        Take the score's variance from its spread between independent clusters, which needs many of them. By default,
        as in R, it comes from the model, with a warning if the fit itself has sandwich errors. False gives R's very
        statistic, which grows with the scale of sampling weights.
    data : data frame, optional
        The rows to test on; by default the fitted ones.

    Returns
    -------
    DataFrame
        `statistic`, `df` and `p_value` by term, and last for "GLOBAL".

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> veteran = fz.datasets.load("veteran")
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age + trt", veteran).estimate()
    >>> fit.proportional_hazards_test()["statistic"].round(3).tolist()
    [12.003, 2.1, 0.284, 19.102]
    """
    model = _null_model(fit, data)
    if robust is None and (model.data.robust is not None or not model.data.counted):
        warn(
            "Like R's cox.zph, this test takes the rows as independent. Pass robust=True to allow for cluster() and "
            "for sampling weights, or robust=False for R's test, which takes the weights as counts."
        )
    units = Units(model.data) if robust else None
    if units is not None and (count := len(np.unique(units.code))) < 10 * len(model.names):
        warn(f"robust=True rests on {count} independent clusters, too few for {len(model.names)} columns.")
    score, variance, least = _trend(model, _transformed(model, transform), units)
    if robust is not None and not robust:
        score *= np.sqrt(model.data.weight_unit or 1)
    groups = list(model.terms.items()) if terms else [(name, [j]) for j, name in enumerate(model.names)]
    groups.append(("GLOBAL", list(range(len(score)))))
    return chi_square_table(
        [(name, *_chi_square(score[own], variance[np.ix_(own, own)], least[own].max())) for name, own in groups]
    )


def _by_term(model: RiskSetModel) -> tuple[Array, Array, Array]:
    """A column for each term, its coefficient and its scale. Several columns become their part of the log hazard."""
    columns = []
    coefficients = []
    scales = []
    for own in model.terms.values():
        single = len(own) == 1
        column = model.x[:, own[0]] if single else model.x[:, own] @ model.coefficients[own]
        size = 1.0 if single else column.std() or 1.0
        columns.append(column / size)
        coefficients.append(model.coefficients[own[0]] if single else size)
        scales.append(model.scale[own[0]] if single else size)
    return np.column_stack(columns), np.array(coefficients), np.array(scales)


def _smoothed(g: Array, values: Array, weights: Array, df: int) -> tuple[Array, Array, Array]:
    """A grid, a natural spline fitted by least squares, and its sd where a residual has variance one."""
    knots = np.linspace(g.min(), g.max(), min(df, len(np.unique(g))))
    grid = np.linspace(g.min(), g.max(), 100)
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    design = basis(g)
    covariance = np.linalg.pinv((design.T * weights) @ design, hermitian=True)
    curve = basis(grid) @ covariance @ ((weights * values) @ design)
    return grid, curve, np.sqrt(np.sum(basis(grid) @ covariance * basis(grid), axis=1))


def _mark_times(ax: Any, times: Array, g: Array) -> None:
    """Ticks evenly along the axis, each moved to a round time."""
    order = np.argsort(g)
    wanted = np.interp(np.linspace(g.min(), g.max(), 13)[1::2], g[order], times[order])
    digits = 2 + int(np.log10(max(times.max() / np.ptp(times), 1.0)))
    marks = np.unique([float(f"{time:.{digits}g}") for time in wanted])
    marks = marks[(marks >= times.min()) & (marks <= times.max())]
    order = np.argsort(times)
    ax.set_xticks(np.interp(marks, times[order], g[order]), [f"{time:g}" for time in marks])


def plot_proportional_hazards(
    fit: FitState,
    term: str | None = None,
    transform: Transform = "km",
    *,
    df: int = 4,
    prob: float = 0.95,
    data: Any = None,
    ax: Any = None,
) -> Any:
    """A term's scaled Schoenfeld residuals, with a smooth curve that estimates its coefficient over time.

    Under proportional hazards the curve follows the dashed line. For a factor of several levels or a smooth term it is
    the multiple of the fitted effect, so the line is at one.

    Parameters
    ----------
    term : str, optional
        A term or one coefficient. By default every term, each in a panel of its own.
    transform : {"km", "rank", "identity", "log"} or function
        As in `proportional_hazards_test`.
    df : int
        The degrees of freedom of the curve; 2 gives a line.
    prob : float
        The probability of the pointwise band.
    data : data frame, optional
        By default the fitted rows.
    ax : axes, or one for each term, optional
        Where to draw; by default a new figure. They are returned.

    Returns
    -------
    The axes, or an array of them if there are several terms.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age", fz.datasets.load("veteran")).estimate()
    >>> ax = fit.plot_proportional_hazards("karno")
    """
    check_between("prob", prob, 0, 1)
    check_count("df", df, 2)
    model = _null_model(fit, data)
    g = _transformed(model, transform)
    if term in model.names and term not in model.terms:
        model.terms = {name: [j] for j, name in enumerate(model.names)}
    names = list(model.terms) if term is None else matching_terms(fit, term, model.terms)
    x, coefficients, scales = _by_term(model)
    residuals, variances = model.scaled_schoenfeld(x, coefficients)
    score, variance, least = _trend(model, g, None)
    panels = _panels(ax, len(names))
    for name, panel in zip(names, panels, strict=True):
        j = list(model.terms).index(name)
        used = ~np.isnan(residuals[:, j])
        events = model.events[used]
        at_events = g[model.sets.leaving[events] - 1]
        values = residuals[used, j] / scales[j]
        panel.scatter(at_events, values, s=9, color="0.55", alpha=0.6, linewidths=0, rasterized=len(values) > 5000)
        if len(at_events) and np.ptp(at_events):
            grid, curve, sd = _smoothed(at_events, values, model.data.weight[events], df)
            half = special.ndtri((1 + prob) / 2) * sd * np.sqrt(variances[j]) / scales[j]
            panel.plot(grid, curve, color=INK)
            panel.fill_between(grid, curve - half, curve + half, color=INK, alpha=0.2, linewidth=0)
        panel.axhline(coefficients[j] / scales[j], color="black", linestyle="--", linewidth=0.8)
        if transform != "identity":
            _mark_times(panel, model.times, g)
        own = model.terms[name]
        linear = len(own) == 1 and own[0] < len(fit.design.names)
        panel.set_xlabel(_AXIS_SCALES.get(str(transform), "time"))
        panel.set_ylabel("log hazard ratio" if linear else "multiple of the fitted effect")
        panel.set_title(as_label(model.names[own[0]] if linear else name), loc="left", fontsize="medium")
        if model.data.robust is None and model.data.counted:
            p_value = stats.chi2.sf(*_chi_square(score[own], variance[np.ix_(own, own)], least[own].max()))
            panel.set_title("p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}", loc="right", fontsize="medium")
        plain_frame(panel)
    return panels[0] if len(panels) == 1 else panels


def _panels(ax: Any, count: int) -> Array:
    if ax is None and count > 1:
        import matplotlib.pyplot as plt

        columns = 2 if count == 4 else min(count, 3)
        lines = -(-count // columns)
        figure = plt.figure(figsize=(3.6 * columns, 2.9 * lines), layout="constrained")
        ax = [figure.add_subplot(lines, columns, k + 1) for k in range(count)]
    panels = np.ravel(axes_of(ax))
    if len(panels) != count:
        raise ValueError(f"There are {count} terms to draw, but ax has {len(panels)} axes. Name one term.")
    return panels
