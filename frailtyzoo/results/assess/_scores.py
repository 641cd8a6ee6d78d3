"""Residuals of Cox's partial likelihood at a fit's coefficients and frailties, and each cluster's influence.

They compare those at risk with each other, so they hold for any proportional hazard, whatever its baseline.
"""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import cholesky
from frailtyzoo._errors import DataError, listing, warn
from frailtyzoo._quantities import count_draws
from frailtyzoo.data._identify import independent_columns
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._design import labels_of
from frailtyzoo.data.formula._formula import columns_of
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.hazards._partial import PartialLikelihood
from frailtyzoo.hazards.sums._risk_sets import index_risk_sets
from frailtyzoo.laws._structures import Root, Structure
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import thinned
from frailtyzoo.results.assess._assessed import (
    assessed_rows,
    centre_of,
    changing_terms,
    groups_of,
    log_risks,
    refuse_prior,
)
from frailtyzoo.results.predict._cumulative import powers_of, without_clusters
from frailtyzoo.terms._membership import Membership

SCORE_KINDS = ("schoenfeld", "scaled_schoenfeld", "score", "dfbeta", "dfbetas")


class RiskSetModel:
    """The fit as a Cox model whose frailties are an offset.

    The columns of `x` are the linear terms' and then one for each smooth term: its fitted curve, with coefficient one.
    Each is standardised, and `scale` leads back to the user's units.
    """

    def __init__(self, fit: FitState, data: SurvivalData, what: str) -> None:
        _check(fit, data, what)
        self.data = data
        centre = centre_of(fit)
        curves = _smooth_curves(fit, data)
        self.names = [*fit.design.names, *curves]
        if not self.names:
            raise ValueError(f"{what} needs a covariate, and {fit.design.formula!r} has none.")
        first = len(fit.design.names)
        self.terms = fit.design.columns_by_term | {name: [first + k] for k, name in enumerate(curves)}
        columns = np.column_stack([data.rows.x, *curves.values()])
        middle, self.scale = data.centre_and_scale(columns)
        self.x = (columns - middle) / self.scale
        self.coefficients = np.append(centre["coef"][0], np.ones(len(curves))) * self.scale
        self.offset = log_risks(fit, data.rows) - self.x @ self.coefficients
        self.sets, self.times, self.strata = index_risk_sets(
            data.start, data.stop, data.event * data.weight, data.rows.stratum, fit.hazard.ties
        )
        self.likelihood = PartialLikelihood(self.sets, self.x, data.weight)
        self.at = self.likelihood.at(self.coefficients, self.offset)
        if not np.isfinite(self.at.value):
            raise DataError(f"{what} cannot be found, as some risks are infinite. Remove the term that separates.")
        died = np.flatnonzero(data.event * data.weight)
        self.events = died[np.argsort(self.sets.leaving[died], kind="stable")]
        self.separated = np.zeros(len(self.names), dtype=bool)
        self.set_aside_separated(what)

    def set_aside_separated(self, what: str) -> None:
        """A column whose coefficient has run off to infinity joins the offset, and is zero in `x`."""
        silent = ~_identified(self.information(), self.data.event_count) & ~self.separated
        if not silent.any():
            return
        at_zero = self.likelihood.at(0 * self.coefficients, 0 * self.offset)
        absent = silent & ~_identified(self.x.T @ at_zero.information_times(self.x), self.data.event_count)
        if absent.any() or (silent | self.separated).all():
            raise DataError(
                f"{what} compares those at risk at one time, and among them these rows say nothing of "
                f"{self.names[(absent if absent.any() else silent).argmax()]}. Pass data= with more rows, or fit "
                "without that term."
            )
        warn(f"{what} leaves out {listing(np.array(self.names, dtype=object)[silent])}, whose effect has no bound.")
        self.separated |= silent
        self.offset = self.offset + self.x[:, silent] @ self.coefficients[silent]
        self.x = self.x * ~silent
        self.likelihood = PartialLikelihood(self.sets, self.x, self.data.weight)
        self.at = self.likelihood.at(self.coefficients, self.offset)

    def information(self) -> Array:
        return self.x.T @ self.at.information_times(self.x)

    def schoenfeld(self, x: Array) -> Array:
        """(event, column): x less its mean over those at risk, each weighted by its risk."""
        return x[self.events] - self.at.risk_set_means(x)[self.sets.leaving[self.events] - 1]

    def scaled_schoenfeld(self, x: Array, coefficients: Array) -> tuple[Array, Array]:
        """β + events × I⁻¹ r, whose mean at time t is about β(t) (Grambsch and Therneau 1994); and its variance.

        An event says nothing of a column that is constant in its stratum, as another process's are, and gets NaN.
        """
        stratum = self.data.rows.stratum
        apart = np.abs(x - x[np.unique(stratum, return_index=True)[1]][np.unique(stratum, return_inverse=True)[1]])
        varies = (Membership.each(stratum).transposed @ apart > 1e-9)[stratum[self.events]]
        counts = self.data.weight[self.events] @ varies
        covariance = np.linalg.pinv(x.T @ self.at.information_times(x), hermitian=True)
        scaled = coefficients + self.schoenfeld(x) @ covariance * counts
        return np.where(varies, scaled, np.nan), np.diag(covariance) * counts


def _identified(information: Array, events: float) -> Array:
    """Which standardised columns add information to those before them."""
    kept = np.diag(information) > 1e-9 * events
    kept[kept] = independent_columns(information[np.ix_(kept, kept)])
    return kept


def _check(fit: FitState, data: SurvivalData, what: str) -> None:
    refuse_prior(fit, what)
    if changing := changing_terms(fit):
        raise ValueError(
            f"{what} needs proportional hazards, and this fit lets an effect change with time. "
            f"Use test({changing[0]!r}) and plot_effect({changing[0]!r}), or fit without time()."
        )
    if data.intervals.any():
        raise DataError(
            f"{what} needs exact event times, and {data.intervals.sum()} are intervals. To test proportional hazards, "
            "fit time() * x with hazard='anova' and use test('time():x'). For a cluster's influence, refit without it."
        )
    if not data.event.any():
        raise DataError(f"{what} needs events, and data has none.")


def _smooth_curves(fit: FitState, data: SurvivalData) -> dict[str, Array]:
    """Each smooth term at the rows, and apart for each process. One that has shrunk to nothing is left out."""
    design = fit.design
    centre = centre_of(fit)
    curves = {}
    for term in fit.hazard.effect_terms():
        if not any(design.variables[label].kind == "smooth" for label in term):
            continue
        values = fit.hazard.effect(centre, term, data.rows.variables)[0]
        name = ":".join(label for label in term if label != design.process)
        if design.process in term:
            for code, process in enumerate(design.processes):
                curves[f"{process}.{name}"] = values * (data.rows.variables[design.process] == code)
        else:
            curves[name] = values
    return {name: values for name, values in curves.items() if np.ptp(values) > 1e-8}


def _penalty(fit: FitState, model: RiskSetModel, z: Membership) -> tuple[Root, Array]:
    """The frailties' law as a normal one: the root of its covariance, and a factor on each effect's precision.

    One shared frailty gets the precision at which a cluster's variance is that of its own law, Var(U) / E[U]² given
    its events D and hazard A. Other structures are normal, with the spread that the frailties have at the
    estimate, or in their draws.
    """
    groupings = fit.design.groupings
    structures = tuple(Structure(len(item.levels), np.eye(len(item.columns))) for item in groupings)
    if len(groupings) == 1 and groupings[0].is_intercept:
        events = z.sums(model.likelihood.event)
        expected = z.sums(model.at.expected)
        sums = (expected * np.exp(-centre_of(fit)["effects_0"][0, :, 0])).clip(1e-8)
        parameters = fit.point or thinned(fit, 20)
        sums = np.tile(sums[:, None], (count_draws(parameters), 1, 1))
        rows = without_clusters(model.data.rows.take(np.zeros(z.size, dtype=int)))
        mean, tilted = (fit.frailty.moments(parameters, rows, events + more, sums)[1] for more in (0, 1))
        spread = np.mean(tilted / mean - 1, axis=(0, 2)).clip(1e-10)
        return Root(structures, np.ones(1)), (1 / spread - expected).clip(1e-2)
    roots = [np.zeros(0)]
    for g, item in enumerate(structures):
        covariance = np.atleast_2d(np.cov(fit.parameters[f"effects_{g}"][:500].reshape(-1, item.width).T))
        if fit.point is not None and f"effects_spread_{g}" in fit.point:
            between = np.cov(fit.point[f"effects_{g}"][0].T, ddof=0)
            covariance = between + fit.point[f"effects_spread_{g}"][0].mean(axis=0)
        roots.append(cholesky(covariance + 1e-10 * np.diag(np.diag(covariance) + 1e-10))[item.entries])
    return Root(structures, np.concatenate(roots)), np.ones(z.size)


class _Jackknife:
    """One Newton step of the penalised partial likelihood, in the coefficients and the log frailties together.

    Without frailties, the step is R's dfbeta.
    """

    def __init__(self, fit: FitState, model: RiskSetModel) -> None:
        rows = model.data.rows
        if any((codes < 0).any() for codes in rows.clusters):
            raise DataError("Influence is that of the fitted rows, but data has clusters that the fit has not seen.")
        self._model = model
        if (powers_of(fit, fit.parameters) != 1).any():
            raise ValueError(
                "With a power of the frailty, one step does not foretell a refit. Find the unusual clusters by "
                "frailties() or residuals('score'), and refit without them."
            )
        self._z = Membership.of(fit.design.groupings, rows)
        root, precision = _penalty(fit, model, self._z)
        ones = np.ones(len(model.names))
        factor = Factor(model.at.information(self._z), ones, model.separated * 1.0, root, precision)
        self._sizes = [len(item.levels) * len(item.columns) for item in fit.design.groupings]
        self._loadings = root.times(factor.loadings())
        self._covariance = factor.covariance()
        self.errors = np.sqrt(np.diag(self._covariance)) / model.scale

    def of_rows(self, whole: list[bool]) -> Array:
        """(row, column). A cluster of a `whole` grouping goes with all its rows, and takes its frailty's penalty."""
        model = self._model
        scores = model.at.score_residuals(model.x - self._z.matrix @ self._loadings)
        leaving = self._loadings * np.repeat(np.array(whole, dtype=bool), self._sizes)[:, None]
        scores += (model.likelihood.event - model.at.expected)[:, None] * (self._z.matrix @ leaving)
        return np.where(model.separated, np.nan, scores @ self._covariance / model.scale)


def score_residuals(fit: FitState, kind: str, frailty: str | None, table: Any) -> pd.DataFrame:
    """A column for each coefficient, and a row for each of the table's rows, or for each event in order of time."""
    if frailty not in (None, "cluster"):
        raise ValueError(f"{kind} residuals use each cluster's own frailty. Leave out frailty={frailty!r}.")
    data = assessed_rows(fit, table)
    model = RiskSetModel(fit, data, f"residuals({kind!r})")
    names = _coefficients(fit)
    keys = pd.DataFrame({"row": data.frame.index.to_flat_index()})
    if stacked := fit.design.layout.stacks:
        keys.insert(0, "event", data.frame[str(fit.design.process)].to_numpy())
    if kind in ("schoenfeld", "scaled_schoenfeld"):
        values = model.schoenfeld(model.x) * model.scale
        if kind == "scaled_schoenfeld":
            values = model.scaled_schoenfeld(model.x, model.coefficients)[0] / model.scale
        index = pd.MultiIndex.from_frame(keys.assign(time=data.stop).iloc[model.events])
        return pd.DataFrame(values[:, : len(names)], index, names)
    if kind == "score":
        values = model.at.score_residuals(model.x) * model.scale / np.where(data.weight > 0, data.weight, 1.0)[:, None]
    else:
        jackknife = _Jackknife(fit, model)
        values = jackknife.of_rows([False] * len(fit.design.groupings))
        values /= jackknife.errors if kind == "dfbetas" else 1.0
    return pd.DataFrame(values[:, : len(names)], pd.MultiIndex.from_frame(keys) if stacked else data.frame.index, names)


def _coefficients(fit: FitState) -> list[str]:
    if not fit.design.names:
        raise ValueError(f"{fit.design.formula!r} has no coefficients. For its smooth terms, use residuals().")
    return fit.design.names


def influence(fit: FitState, cluster: str | None = None, *, scaled: bool = False, data: Any = None) -> pd.DataFrame:
    """About how much each coefficient would fall if a cluster were left out.

    Without a frailty it is R's ``residuals(fit, "dfbeta", collapse=cluster)``. With one, the other clusters'
    frailties adjust too, while the frailty's variance and the shape of each smooth term are held.

    Parameters
    ----------
    cluster : str, optional
        A grouping of the formula, or any column. By default the first grouping, ``cluster()``, or the subject.
    scaled : bool
        In units of the coefficient's standard error.
    data : data frame, optional
        The fitted table, for a loaded fit.

    Returns
    -------
    DataFrame
        A row for each cluster and a column for each coefficient.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.AdditiveFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", cgd).estimate(random_seed=1)
    >>> fit.influence(scaled=True).shape
    (128, 1)
    """
    observed = assessed_rows(fit, data)
    model = RiskSetModel(fit, observed, "influence()")
    names = _coefficients(fit)
    jackknife = _Jackknife(fit, model)
    codes, labels = _clusters(observed, cluster)
    # A grouping is whole if each of its clusters lies in one of these.
    whole = [len(np.unique(own)) == len(np.unique(own * len(labels) + codes)) for own in observed.rows.clusters]
    values = Membership.each(codes, size=len(labels)).transposed @ jackknife.of_rows(whole)
    table = pd.DataFrame((values / jackknife.errors if scaled else values)[:, : len(names)], labels, names)
    return table.iloc[np.unique(codes)]


def _clusters(data: SurvivalData, cluster: str | None) -> tuple[Array, pd.Index]:
    design = data.design
    for grouping, codes in zip(design.groupings, data.rows.clusters, strict=True):
        if cluster in (None, grouping.name):
            return codes, pd.Index(grouping.labels, name=grouping.name)
    if cluster is not None:
        codes, levels = groups_of(data, cluster, "cluster")
    elif sources := design.robust_sources or design.subject:
        codes, levels = labels_of(sources, Table(data.frame))
        cluster = ":".join(columns_of(*sources))
    else:
        raise ValueError("This fit has no clusters. Name a column as cluster=, or use residuals('dfbeta').")
    if cluster in data.frame:
        return codes, pd.Index(data.frame[cluster].iloc[np.unique(codes, return_index=True)[1]], name=cluster)
    return codes, pd.Index(levels, name=cluster)
