"""The draws of a fit, their one summariser, and their ArviZ form."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import az
from frailtyzoo._errors import check_between, check_choice
from frailtyzoo._quantities import Parameters, Quantity, count_draws
from frailtyzoo.results._bands import Level, Simultaneous
from frailtyzoo.results._sense import make_sense
from frailtyzoo.results._state import FitState

COLUMNS = ["estimate", "sd", "lower", "upper"]


def summarise(draws: Array, estimate: Array | None, level: Level, fit: FitState | None = None) -> Array:
    """(..., 4): the estimate, by default the median; the sd; and the central interval.

    A simultaneous band takes the last dimension of `draws` as one curve. An answer of a fit is checked, given that
    `fit`.
    """
    prob = level.prob if isinstance(level, Simultaneous) else level
    check_between("prob", prob, 0, 1)
    ordered = np.sort(np.moveaxis(draws, 0, -1), axis=-1)

    def quantile(p: float) -> Array:
        place = p * (len(draws) - 1)
        below = ordered[..., int(np.floor(place))]
        above = ordered[..., int(np.ceil(place))]
        # Infinite draws, such as a median that is not reached, must not turn into NaN.
        return np.where(np.isfinite(above) & np.isfinite(below), below + (above - below) * (place % 1), above)

    with np.errstate(invalid="ignore", over="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Degrees of freedom")
        middle = quantile(0.5) if estimate is None else estimate
        sd = ordered.std(axis=-1, ddof=1, dtype=float)
        ends = (quantile((1 - prob) / 2), quantile((1 + prob) / 2))
        usual = (quantile(0.025), quantile(0.975))
    if isinstance(level, Simultaneous):
        ends = level.stretched(draws, *ends)
    table = np.stack([middle, sd, *ends], axis=-1)
    if fit is not None:
        make_sense(fit, table, usual)
    return table


def tidy(table: Array, **axes: Any) -> pd.DataFrame:
    """A summary as a frame with one column for each of its leading dimensions."""
    mesh = np.meshgrid(*(np.arange(len(values)) for values in axes.values()), indexing="ij")
    keys = {
        name: np.asarray(values)[positions.ravel()]
        for (name, values), positions in zip(axes.items(), mesh, strict=True)
    }
    return pd.DataFrame(keys | dict(zip(COLUMNS, table.reshape(-1, 4).T, strict=True)))


def diagnose(quantities: tuple[Quantity, ...], chains: int) -> pd.DataFrame:
    """Effective sample sizes and R-hat by row; NaN for a row that never varies."""
    names = [name for item in quantities for name in item.names]
    draws = np.concatenate([item.draws for item in quantities], axis=1).astype(float)
    table = pd.DataFrame(np.nan, index=names, columns=["ess_bulk", "ess_tail", "r_hat"])
    varying = np.ptp(draws, axis=0) > 0
    if varying.any() and len(draws) >= 8 * chains:
        data = xr.Dataset({"x": (("chain", "draw", "name"), draws[:, varying].reshape(chains, -1, varying.sum()))})
        # One chain is compared with itself, half against half.
        halves = (
            data
            if chains > 1
            else xr.Dataset(
                {"x": (data["x"].dims, data["x"].to_numpy()[:, : len(draws) // 2 * 2].reshape(2, len(draws) // 2, -1))}
            )
        )
        with np.errstate(all="ignore"):
            found = [az.ess(data, method="bulk"), az.ess(data, method="tail", prob=(0.05, 0.95)), az.rhat(halves)]
        table.iloc[varying] = np.column_stack([np.asarray(result["x"]) for result in found])
    return table


def diagnostics_of(fit: FitState) -> pd.DataFrame:
    if "diagnostics" not in fit.memo:
        fit.memo["diagnostics"] = diagnose(fit.quantities, fit.chains)
    return fit.memo["diagnostics"]


def thinned(fit: FitState, most: int | None) -> Parameters:
    parameters = fit.parameters
    if most is None or count_draws(parameters) <= most:
        return parameters
    chosen = np.linspace(0, count_draws(parameters) - 1, most).astype(int)
    return {name: values[chosen] for name, values in parameters.items()}


def summarised(fit: FitState, function: Callable[[Parameters], Array], prob: Level, most: int | None = None) -> Array:
    point = fit.point
    return summarise(function(thinned(fit, most)), None if point is None else function(point)[0], prob, fit)


def _coefficient_tests(item: Quantity, table: Array, prob: float) -> Array:
    """The p-values. An estimator's own errors also put their intervals in the `table`, in place of the draws'."""
    estimate = table[:, 0]
    error = table[:, 1] if item.corrected_error is None else item.corrected_error
    degrees = np.full(len(table), np.inf) if item.degrees is None else item.degrees
    by_draws = np.zeros(len(table), dtype=bool) if item.flat is None else item.flat > 0
    if item.wald:
        half = special.stdtrit(degrees, (1 + prob) / 2) * error
        table[:, 2] = np.where(by_draws, np.minimum(table[:, 2], estimate), estimate - half)
        table[:, 3] = np.where(by_draws, np.maximum(table[:, 3], estimate), estimate + half)
    # The draws on the far side of zero from the estimate, as in a Monte Carlo test.
    beyond = (np.sum(item.draws * estimate <= 0, axis=0) + 1) / (len(item.draws) + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * np.where(by_draws, beyond.clip(max=0.5), special.stdtr(degrees, -np.abs(estimate / error)))


def summary(fit: FitState, prob: float = 0.95, exponentiate: bool = False, *, p_values: bool = False) -> pd.DataFrame:
    """One row a parameter.

    Parameters
    ----------
    prob : float
        The probability of the central interval from `lower` to `upper`.
    exponentiate : bool
        Show coefficients as hazard ratios. The other rows stay as they are.
    p_values : bool
        Add the column `p_value`: for each coefficient of an estimate, the two-sided test of zero that goes with its
        interval. That is Wald's, with Student's t if clusters are few. `test` tests a whole term.

    Returns
    -------
    DataFrame
        `estimate` is the posterior median or the estimator's exact value. After sampling, the columns
        `ess_bulk`, `ess_tail` and `r_hat` follow `estimate`, `sd`, `lower` and `upper`.
    """
    if p_values and fit.point is None:
        raise ValueError(f"A {fit.method} has no p-values. Report its intervals, or use estimate().")
    tables = [pd.DataFrame(np.zeros((0, 4)), columns=COLUMNS)]
    tests = {}
    for item in fit.quantities:
        if item.hidden:
            continue
        draws = item.draws if item.profiled is None else item.profiled
        table = summarise(draws, item.estimate, prob, None if item.wald else fit)
        if item.error is not None:
            table[:, 1] = item.error
            table[np.isnan(item.error), 2:] = np.nan
        if item.variable == "coef":
            tests = dict(zip(item.names, _coefficient_tests(item, table, prob), strict=True))
        if exponentiate and item.variable == "coef":
            with np.errstate(over="ignore", invalid="ignore"):
                spread = np.exp(table[:, 0]) * table[:, 1] if item.wald else np.exp(item.draws).std(axis=0, ddof=1)
                table = np.exp(table)
            table[:, 1] = spread
        tables.append(pd.DataFrame(table, index=item.names, columns=COLUMNS))
    result = pd.concat(tables)
    if p_values:
        result["p_value"] = pd.Series(tests, dtype=float)
    if fit.method == "posterior":
        result = result.join(diagnostics_of(fit))
    return result.rename_axis("parameter")


def frailties(fit: FitState, grouping: str | None = None, prob: float = 0.95) -> pd.DataFrame:
    """Each cluster's frailty as a multiplier of the hazard.

    Parameters
    ----------
    grouping : str, optional
        As in the formula: ``"id"``, ``"centre:ward"``. By default all.
    prob : float
        The probability of the intervals.

    Returns
    -------
    DataFrame
        `grouping`, `cluster`, `term` ("1", a slope's covariate or a process) and the summary's columns.
    """
    groupings = fit.design.groupings
    if not groupings:
        raise ValueError(f"{fit.design.formula!r} has no frailty term.")
    if grouping is not None:
        check_choice("grouping", grouping, [item.name for item in groupings])
    frames = []
    for g, item in enumerate(groupings):
        if grouping in (None, item.name):
            table = summarised(fit, lambda p, g=g: np.exp(np.minimum(p[f"effects_{g}"], 80.0)), prob)  # type: ignore[misc]
            frames.append(
                tidy(table, grouping=[item.name], cluster=item.labels, term=[column.name for column in item.columns])
            )
            if item.own_column is not None:
                frames[-1] = frames[-1].iloc[np.arange(len(item.levels)) * len(item.columns) + item.own_column]
    return pd.concat(frames, ignore_index=True)


def arviz_groups(fit: FitState) -> dict[str, xr.Dataset]:
    count = count_draws(fit.parameters)
    sizes = {"chain": np.arange(fit.chains), "draw": np.arange(count // fit.chains)}

    def array(values: Array, **coordinates: Any) -> xr.DataArray:
        shape = (fit.chains, -1, *map(len, coordinates.values()))
        return xr.DataArray(values.reshape(shape), coords=sizes | coordinates, dims=(*sizes, *coordinates))

    shown = {
        item.variable: array(item.draws, **({item.dimension: item.coordinates} if item.dimension else {}))
        for item in fit.quantities
    }
    attributes = {"draws_are": fit.method, "inference_library": "frailtyzoo"}
    groups = {"prior" if fit.method == "prior" else "posterior": xr.Dataset(shown, attrs=attributes)}
    if fit.statistics:
        groups["sample_stats"] = xr.Dataset({name: array(values) for name, values in fit.statistics.items()})
    groupings = fit.design.groupings
    if fit.log_likelihood is not None:
        units = min((item.labels for item in groupings), key=len, default=np.arange(fit.log_likelihood.shape[1]))
        groups["log_likelihood"] = xr.Dataset({"events": array(fit.log_likelihood, cluster=units)})
    frailties = {}
    for g, item in enumerate(groupings):
        name = "cluster" if len(groupings) == 1 else f"cluster_{g}"
        slopes = {} if item.is_intercept else {f"term_{g}": [column.name for column in item.columns]}
        values = np.exp(np.minimum(fit.parameters[f"effects_{g}"], 80.0))
        frailties[name.replace("cluster", "frailty")] = array(values, **{name: item.labels}, **slopes).assign_attrs(
            grouping=item.name
        )
    return groups | ({"frailties": xr.Dataset(frailties)} if frailties else {})
