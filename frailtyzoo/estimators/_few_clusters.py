"""Intervals where a coefficient rests on few clusters: a larger variance V*, and Student's t for the normal law.

Both come from a working linear model on the rows, each weighted by its expected number of events. They therefore depend
on the design alone, and are the same for every hazard.

With a sandwich, fitting absorbs a share l of the clusters' squared scores (Bell and McCaffrey 2002). If cluster g has
the share a_g of the variance, of which b_g lies in its mean, and that mean has the leverage h_g,

    l = Σ_g a_g max(a_g, b_g h_g),    V* = (1 + l + l² + l³) V_sandwich + l⁴ V_model,    df = (1 - l) / Σ_g a_g².

The series is that of 1 / (1 - l). The model stands in for its remainder, since a lone cluster's score is zero.

With a frailty, maximum likelihood takes no account of the k degrees of freedom that are fitted among G clusters. If a
share f of the coefficient's variance lies between clusters,

    V* = (1 + f k / (G - k)) V,    df = (G - k) / f²    (Satterthwaite 1946).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._sandwich import Sandwich
from frailtyzoo.terms._membership import Membership

# From here on Student's quantile is within 2.5% of the normal one, and the intervals are R's.
ENOUGH = 50.0
_FEWEST = 2.0


class Allowance(NamedTuple):
    """For each coefficient: V* = `factor` × its variance + `of_model` × the model's, and its degrees of freedom."""

    factor: Array
    of_model: Array
    degrees: Array

    @classmethod
    def none(cls, size: int) -> "Allowance":
        return cls(np.ones(size), np.zeros(size), np.full(size, np.inf))

    @property
    def for_normal_draws(self) -> Array:
        """The factor on a variance at which normal draws have Student's central 95%."""
        return (special.stdtrit(self.degrees.clip(max=1e12), 0.975) / special.ndtri(0.975)) ** 2

    @property
    def level_inflation(self) -> float:
        """The whole factor for normal draws of the last coefficient, which is the hazard's level."""
        return float(self.factor[-1] * self.for_normal_draws[-1]) if np.isfinite(self.degrees[-1]) else 1.0


@dataclass(frozen=True)
class FewClusters:
    """The summary takes the allowance of the `coefficients`. The rest is for the draws.

    There every score's variance is raised by `inflation`. Each coefficient has variance `added`, and the log hazard's
    level gets `level_variance` more.
    """

    coefficients: Allowance
    inflation: float = 1.0
    level_variance: float = 0.0
    sandwich: Sandwich | None = None

    def added(self, contrasts: Array, of_model: Array) -> Array:
        """The share of its model-based variance that makes each coefficient's draws as wide as its interval."""
        reported = drawn = of_model
        if self.sandwich is not None:
            size = contrasts.shape[1]
            on_u = contrasts * self.sandwich.scale[:size]
            reported = np.sum(on_u @ self.sandwich.reported[:size, :size] * on_u, axis=1)
            drawn = np.sum(on_u @ self.sandwich.drawn[:size, :size] * on_u, axis=1)
        lacking = self.variances(reported, of_model) * self.coefficients.for_normal_draws - drawn
        return np.where(np.isfinite(self.coefficients.degrees), lacking.clip(0) / of_model, 0.0)

    @property
    def add_noise(self) -> bool:
        return bool(np.isfinite(self.coefficients.degrees).any()) or self.level_variance > 0

    def variances(self, reported: Array, of_model: Array) -> Array:
        """V*."""
        return self.coefficients.factor * reported + self.coefficients.of_model * of_model


class Component(NamedTuple):
    """Each row's `cluster` has an effect of this `variance` on the column `z`."""

    cluster: Array
    z: Array
    variance: float


class _Rows(NamedTuple):
    """One process's rows and columns. `x` is centred in each stratum and scaled, and ends with ones."""

    rows: Array
    columns: Array
    x: Array
    weight: Array


def _by_process(data: SurvivalData) -> list[_Rows]:
    """The process with the most events comes last."""
    design = data.design
    process = data.process
    owners = np.array([0 if design.process is None else column.levels[0] for column in design.columns])
    parts = []
    for code in np.unique(process):
        rows = np.flatnonzero((process == code) & (data.information > 0))
        columns = np.flatnonzero(owners == code)
        if not len(rows):
            continue
        weight = data.information[rows] / 2
        strata = Membership.each(data.rows.stratum[rows])
        x = data.rows.x[np.ix_(rows, columns)]
        means = strata.transposed @ (x * weight[:, None]) / strata.sums(weight).clip(1e-300)[:, None]
        x = x - means[data.rows.stratum[rows]]
        x /= np.sqrt(weight @ x**2 / weight.sum()).clip(1e-300)
        parts.append(_Rows(rows, columns, np.column_stack([x, np.ones(len(x))]), weight))
    return sorted(parts, key=lambda part: part.weight.sum())


def _kept_where_few(factor: Array, of_model: Array, degrees: Array) -> Allowance:
    few = degrees < ENOUGH
    return Allowance(np.where(few, factor, 1.0), of_model * few, np.where(few, degrees.clip(_FEWEST), np.inf))


def _for_sandwich(part: _Rows, groups: Array, case_weights: Array) -> Allowance:
    clusters = Membership.each(groups[part.rows]).transposed
    weighted = part.x * part.weight[:, None]
    inverse = np.linalg.pinv(weighted.T @ part.x, hermitian=True)
    influence = part.x @ inverse
    totals = clusters @ weighted
    sizes = totals[:, -1].clip(1e-300)
    leverage = np.sum(totals @ inverse * totals, axis=1) / sizes
    squares = influence**2 * part.weight[:, None]
    in_mean = (totals @ inverse) ** 2 / sizes[:, None] / (clusters @ squares).clip(1e-300)
    shares = clusters @ (squares * case_weights[part.rows, None])
    shares /= shares.sum(axis=0).clip(1e-300)
    lost = np.sum(shares * np.maximum(shares, in_mean * leverage[:, None]), axis=0).clip(max=1 - 1e-9)
    degrees = (1 - lost) / np.sum(shares**2, axis=0).clip(1e-300)
    # The model's part of V* is no estimate from the clusters.
    degrees = np.where(degrees < ENOUGH, (degrees / (1 - lost**4) ** 2).clip(max=ENOUGH - 1), degrees)
    return _kept_where_few(1 + lost + lost**2 + lost**3, lost**4, degrees)


def with_sandwich(data: SurvivalData, groups: Array) -> FewClusters:
    """The scores' common inflation is that of the hazard's level."""
    allowance = Allowance.none(len(data.design.columns))
    inflation = 1.0
    for part in _by_process(data):
        needed = _for_sandwich(part, groups, data.weight)
        for whole, values in zip(allowance, needed, strict=True):
            whole[part.columns] = values[:-1]
        inflation = needed.level_inflation
    return FewClusters(allowance, inflation)


def _for_frailty(part: _Rows, component: Component, restricted: bool) -> tuple[Allowance, float]:
    """Also the variance of the level."""
    cluster, z, variance = component
    clusters = Membership.each(cluster[part.rows]).transposed
    weighted = part.x * part.weight[:, None]
    totals = clusters @ (weighted * z[part.rows, None])
    expected = (clusters @ (part.weight * z[part.rows] ** 2)).clip(1e-300)
    precisions = expected / (1 + variance * expected)
    means = totals / expected[:, None]
    between = (means.T * precisions) @ means
    within = weighted.T @ part.x - (means.T * expected) @ means
    inverse = np.linalg.pinv(within + between, hermitian=True)
    share = (np.diag(inverse @ between @ inverse) / np.diag(inverse).clip(1e-300)).clip(1e-9, 1)
    count = precisions.sum() ** 2 / np.sum(precisions**2)
    left = max(count - np.trace(inverse @ between), 1.0)
    factor = 1 + share * (0.0 if restricted else max(count / left - 1, 0.0))
    return _kept_where_few(factor, 0 * share, left / share**2), float(inverse[-1, -1])


def with_frailty(data: SurvivalData, components: list[Component], restricted: bool) -> FewClusters:
    """Each coefficient takes the component that widens it most.

    A `restricted` likelihood has allowed for the fitted degrees of freedom already.
    """
    allowance = Allowance.none(len(data.design.columns))
    level_variance = 0.0
    for part in _by_process(data) if components else []:
        level_variance = 0.0
        for component in components:
            if not component.z[part.rows].any():
                continue
            needed, of_level = _for_frailty(part, component, restricted)
            fewer = needed.degrees[:-1] < allowance.degrees[part.columns]
            for whole, values in zip(allowance, needed, strict=True):
                whole[part.columns[fewer]] = values[:-1][fewer]
            level_variance = max(level_variance, of_level * (needed.level_inflation - 1))
    return FewClusters(allowance, level_variance=level_variance)
