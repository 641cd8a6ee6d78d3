"""Wald tests of whole terms. A smooth term's is that of Wood (2013), Biometrika 100."""

import re
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, nearest
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._calls import without_packages
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess._assessed import assessed_rows, centre_of, refuse_prior

# Points along each variable of a smooth term that has one, two, or more.
_GRID = (200, 30, 10)


def chi_square_table(rows: list[tuple[str, float, float]]) -> pd.DataFrame:
    """From each term's name, χ² statistic and degrees of freedom."""
    table = pd.DataFrame(rows, columns=["term", "statistic", "df"]).set_index("term")
    return table.assign(p_value=stats.chi2.sf(table["statistic"], table["df"]))


def matching_terms(fit: FitState, term: str, names: Iterable[str]) -> list[str]:
    """The names that `term` spells, whatever its spaces and order. Without a process, it is that of each."""
    names = list(names)
    if not isinstance(term, str):
        raise ValueError(f"term={term!r} must be a term of the formula, as text. {nearest(term, names)}")
    design = fit.design
    prefixes = {*map(design.prefix, design.columns), *(f"{process}." for process in design.processes)}

    def factors(text: str) -> frozenset[str]:
        return frozenset(re.sub(r"[\s`]", "", without_packages(text)).split(":"))

    def spellings(name: str) -> list[frozenset[str]]:
        bare = [name.removeprefix(prefix) for prefix in prefixes]
        return [factors(text) for text in (name, *bare)]

    for spelling in (term, f"s({term})", f"C({term})", f"factor({term})", f"{term}()"):
        if found := [name for name in names if factors(spelling) in spellings(name)]:
            return found
    raise ValueError(f"{term!r} is not a term of this fit. {nearest(term, names)}")


def _covariance(fit: FitState, name: str) -> Array:
    """An estimator's own, so that no seed changes the test; else that of the draws."""
    if name in (fit.covariances or {}):
        return (fit.covariances or {})[name]
    covariance = np.atleast_2d(np.cov(fit.parameters[name].T))
    error = next((item.error for item in fit.quantities if item.variable == name), None)
    if error is None:
        return covariance
    # An older file holds the exact errors, but not their correlations.
    factors = error / np.sqrt(np.diag(covariance)).clip(1e-300)
    return covariance * np.outer(factors, factors)


def _linear_test(fit: FitState, columns: list[int]) -> tuple[float, float, float]:
    """W = β' V⁻¹ β over the q directions in which a penalty has left β free; q; and the p-value.

    With few clusters V is corrected as in the summary, and W (ν - q + 1) / νq is F on q and ν - q + 1 degrees of
    freedom, as Hotelling's T² is. If a coefficient is flat, the draws' mean and covariance stand for β and V.
    """
    row = next(item for item in fit.quantities if item.variable == "coef")
    centre = centre_of(fit)["coef"][0, columns]
    covariance = _covariance(fit, "coef")[np.ix_(columns, columns)]
    flat = row.flat is not None and row.flat[columns].any()
    if flat:
        centre = row.draws[:, columns].mean(axis=0)
        covariance = np.atleast_2d(np.cov(row.draws[:, columns].T))
    errors = np.sqrt(np.diag(covariance)).clip(1e-150)
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = values > 1e-12
    degrees = np.inf
    if row.corrected_error is not None and row.degrees is not None and not flat:
        errors = row.corrected_error[columns].clip(1e-150)
        degrees = row.degrees[columns].min()
    statistic = float(np.sum(((centre / errors) @ vectors[:, kept]) ** 2 / values[kept]))
    rank = float(kept.sum())
    if np.isinf(degrees) or not rank:
        return statistic, rank, float(stats.chi2.sf(statistic, rank))
    left = max(degrees - rank + 1, 1.0)
    return statistic, rank, float(stats.f.sf(statistic * left / (left + rank - 1) / rank, rank, left))


def _smooth_terms(fit: FitState) -> dict[str, tuple[tuple[str, ...], int | None]]:
    """By name, each smooth or time-varying term and the process whose part of it is meant."""
    design = fit.design
    found: dict[str, tuple[tuple[str, ...], int | None]] = {}
    for term in fit.hazard.effect_terms():
        name = ":".join(label for label in term if label != design.process)
        if not any(design.variables[label].kind in ("smooth", "time") for label in term):
            continue
        if design.process is None or design.process not in term:
            found[name] = (term, None)
            continue
        for code, process in enumerate(design.processes):
            if (name, code) not in design.unused:
                found[f"{process}.{name}"] = (term, code)
    return found


def _axis(values: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """The distinct values and their shares, or quantiles if there are too many."""
    distinct, where = np.unique(values, return_inverse=True)
    shares = np.bincount(where, weights) / weights.sum()
    if len(distinct) <= most:
        return distinct, shares
    return distinct[np.searchsorted(np.cumsum(shares), (np.arange(most) + 0.5) / most)], np.full(most, 1 / most)


def _basis(fit: FitState, data: SurvivalData, term: tuple[str, ...], process: int | None) -> Array:
    """(point, coefficient): the term's basis where the information is, less all that its lower terms could take up.

    The points are a grid over the events, weighted by their share, and the basis is centred along each axis.
    """
    design = fit.design
    own = data.event * data.weight > 0
    if process is not None:
        own &= data.rows.variables[str(design.process)] == process
    if not own.any():
        raise DataError(f"The test of {':'.join(term)} needs events, and data has none.")
    labels = [label for label in term if label != design.process]
    axes = []
    for label in labels:
        variable = design.variables[label]
        values = data.midpoints if variable.kind == "time" else data.rows.variables[label]
        axes.append(_axis(values[own], data.weight[own], len(variable.levels) or _GRID[min(len(labels), 3) - 1]))
    mesh = np.meshgrid(*(points for points, _ in axes), indexing="ij")
    at = {label: points.ravel() for label, points in zip(labels, mesh, strict=True)}
    if process is not None:
        at[str(design.process)] = np.full(mesh[0].size, float(process))
    size = fit.parameters["smooth"].shape[1]
    basis = fit.hazard.effect({"smooth": np.eye(size)}, term, at).T.reshape(*mesh[0].shape, size)
    for k, (_, shares) in enumerate(axes):
        basis = basis - np.average(basis, axis=k, weights=shares, keepdims=True)
    shares = reduce(np.multiply.outer, [shares for _, shares in axes])
    return basis.reshape(-1, size) * np.sqrt(shares).reshape(-1, 1)


def _rank(variances: Array, edf: float | None) -> float:
    """Wood's Σ 2F - F², where F is the share of each direction that the penalty leaves.

    Along orthonormal functions the posterior variance is F over the information. So F is in proportion to these
    falling `variances`, is at most one, and adds up to the effective degrees of freedom.
    """
    factor = 1 / variances[0]
    if edf is not None and edf > 1:
        # With the first k shares at one, the rest add up to edf - k.
        factor = max(factor, np.max((edf - np.arange(len(variances))) / np.cumsum(variances[::-1])[::-1]))
    shares = np.minimum(factor * variances, 1.0)
    return float(np.sum(shares * (2 - shares))) if edf is None or edf > 1 else 1.0


def _smooth_test(fit: FitState, basis: Array, edf: float | None) -> tuple[float, float]:
    """f' V⁻ f, where the inverse keeps only as many of V's largest directions as the term has degrees of freedom."""
    root = np.linalg.qr(basis, mode="r")
    values, vectors = np.linalg.eigh(root @ _covariance(fit, "smooth") @ root.T)
    kept = np.flatnonzero(values > max(1e-10 * values[-1], 1e-20))[::-1]
    if not len(kept):
        # The penalty has removed the whole term.
        return 0.0, 1.0
    squares = (root @ centre_of(fit)["smooth"][0] @ vectors[:, kept]) ** 2 / values[kept]
    rank = _rank(values[kept], edf)
    return float(squares @ np.clip(rank - np.arange(len(kept)), 0, 1)), rank


def test(fit: FitState, term: str | Sequence[str] | None = None, *, data: Any = None) -> pd.DataFrame:
    """Is a whole term zero? Wald's test, with sandwich or bootstrap errors if the fit has them.

    A smooth or time-varying term gets the approximate test of Wood (2013), as in mgcv, whose `df` is a fraction.
    After `sample`, the posterior's mean and covariance stand in for the estimate and its own. A main effect that
    also has an interaction is tested at the other variable's reference; list the two to test them together.

    Parameters
    ----------
    term : str or list, optional
        As in the formula: ``"celltype"``, ``"s(age)"``, ``"time():trt"``. By default, each term.
    data : data frame, optional
        The fitted table, which a loaded fit needs for a smooth term.

    Returns
    -------
    DataFrame
        `statistic`, `df` and `p_value` by term. A list of several linear terms ends with the row "together".

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ celltype + s(karno)", fz.datasets.load("veteran")).estimate()
    >>> print(fit.test("celltype").loc["celltype", "df"])
    3.0
    """
    refuse_prior(fit, "test()")
    linear = fit.design.columns_by_term
    smooth = _smooth_terms(fit)
    names = [*linear, *smooth]
    several = term is not None and not isinstance(term, str)
    if term is not None:
        asked = [term] if isinstance(term, str) or not isinstance(term, Iterable) else list(term)
        if any(re.fullmatch(r"\(.*\|.*\)", str(own)) for own in asked):
            raise ValueError("The test of no frailty is in info['frailty_test'], after estimate().")
        names = list(dict.fromkeys(name for own in asked for name in matching_terms(fit, own, names)))
    if not names:
        raise ValueError(f"There is no term to test in {fit.design.formula!r}.")
    observed = assessed_rows(fit, data) if any(name in smooth for name in names) else None
    rows = []
    for name in names:
        if observed is not None and name in smooth:
            edf = (fit.info or {}).get("edf", {}).get(name)
            statistic, rank = _smooth_test(fit, _basis(fit, observed, *smooth[name]), edf)
            rows.append((name, statistic, rank, float(stats.chi2.sf(statistic, rank))))
        else:
            rows.append((name, *_linear_test(fit, linear[name])))
    if several and len(names) > 1 and observed is None:
        rows.append(("together", *_linear_test(fit, [j for name in names for j in linear[name]])))
    return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"]).set_index("term")
