"""Draws of the coefficients and of explicit frailties, about their joint mode."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import few_cluster_shifts
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.estimators._few_clusters import Component, FewClusters
from frailtyzoo.estimators._penalized import Point, Variances, find_mode
from frailtyzoo.estimators._smoothing import Quadratic
from frailtyzoo.estimators._surface import Surface
from frailtyzoo.hazards._part import Drawn, HazardPart
from frailtyzoo.laws._effects import Effects
from frailtyzoo.laws._structures import Structure, split_parameters
from frailtyzoo.terms._penalties import block_slices

_BATCH = 4_000_000
# So many modes stand for all the draws of the variances. Each is found to within a fraction of its standard errors.
_MOST_GROUPS = 6
_ROUGHLY = 0.5
# Deviations that are known to this share of themselves add under 1% to a frailty's variance.
_WELL_KNOWN = 0.06


@dataclass(frozen=True)
class Mode:
    """Coefficients and effects at a penalised optimum, with the effects as posterior means on the log scale.

    `level` has moved from the baseline to the effects; `spread` is each level's posterior variance.
    """

    point: Point
    effects: Array
    spread: Array
    level: float

    @classmethod
    def of(cls, point: Point, effects: Effects, shifted: bool = True) -> "Mode":
        """Unless `shifted`, the baseline has no level to give, and the effects stay at their modes."""
        z = point.problem.z
        expected = point.evaluation.expected
        of_v = 1 / point.factor.effects.diagonal
        spread = effects.level_variances(point.problem.structures, point.variances.root, of_v)
        shifts = effects.mean_shifts(point.problem.structures, z, expected, point.variances.root, of_v) * shifted
        return cls(point, point.effects + shifts, spread, float(shifts @ z.sums(expected) / expected.sum()))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients and effects from the normal approximation, with the draw as the last dimension."""
        point = self.point
        variances = self.point.variances
        coefficients = np.empty((point.problem.size, count))
        effects = np.empty((len(self.effects), count), dtype=np.float32)
        # Centred so that the multipliers' mean is the estimate; a slope has no such level.
        centre = (self.effects - self.spread / 2).astype(np.float32)
        size = max(_BATCH // max(len(effects), 1), 50)
        for first in range(0, count, size):
            u, v = point.factor.draw(min(size, count - first), rng)
            coefficients[:, first : first + size] = point.coefficients[:, None] + variances.scale[:, None] * u
            np.add(centre[:, None], variances.root.times(v), out=effects[:, first : first + size])
        return coefficients, effects


def _unit_factor(point: Point) -> Factor:
    """With the coefficients unscaled, and a precision of one on each."""
    ones = np.ones(point.problem.size)
    return Factor(point.information, ones, ones, point.variances.root, point.variances.prior(point.x)[2])


def over_smoothing(point: Point, count: int, rng: np.random.Generator) -> Array:
    """(coefficient, draw), with each block's deviation drawn too."""
    problem = point.problem
    information = _unit_factor(point).marginal_information() - np.eye(problem.size)
    model = Quadratic(information, information @ point.coefficients + point.evaluation.gradient, problem.precision)
    return model.draw(point.variances.scale, problem.coordinates.blocks, block_slices(problem.blocks), count, rng)


def carried(point: Point, changes: Array) -> Array:
    """By how much the effects fall when the coefficients change so."""
    return point.variances.root.times(_unit_factor(point).loadings()).astype(np.float32) @ changes.astype(np.float32)


def joint_surface(point: Point) -> Surface:
    """The effects follow the coefficients by their regression on them, which stands for integrating them out."""
    problem = point.problem
    size = problem.size
    factor = _unit_factor(point)
    loadings = factor.loadings()
    unscaled = Variances(problem, np.append(np.ones(len(problem.blocks)), point.variances.frailty))

    def at(coefficients: Array) -> Point:
        return Point(unscaled, np.append(coefficients, point.x[size:] - loadings @ (coefficients - point.coefficients)))

    def value_and_score(coefficients: Array) -> tuple[float, Array]:
        other = at(coefficients)
        # A point's value and gradient hold a penalty on the coefficients.
        penalty = problem.precision * coefficients
        score = other.gradient[:size] + penalty - other.gradient[size:] @ loadings
        return other.value + penalty @ coefficients / 2, score

    def information_of(factor: Factor) -> Array:
        return factor.marginal_information() - np.eye(size)

    penalised = np.arange(size) < problem.coordinates.penalised
    return Surface(
        dataclasses.replace(problem.coordinates, ridge=problem.coordinates.ridge * ~penalised),
        point.coefficients,
        point.variances.scale,
        information_of(factor),
        value_and_score,
        lambda coefficients: information_of(_unit_factor(at(coefficients))),
    )


def variance_components(point: Point, data: SurvivalData) -> list[Component]:
    """On the standardised columns, so that nothing depends on where a slope's covariate is zero."""
    structures = point.problem.structures
    parameters = split_parameters(structures, point.variances.frailty)
    components = []
    for item, values, codes, slopes in zip(structures, parameters, data.rows.clusters, data.rows.slopes, strict=True):
        root = np.linalg.solve(item.standardize, item.column_root(values))
        components += [
            Component(codes, z, row @ row) for z, row in zip((slopes @ item.standardize).T, root, strict=True)
        ]
    return components


def effect_spreads(point: Point) -> Parameters:
    """Each cluster's covariance given the data and the other effects, as (1, cluster, column, column)."""
    of_v = 1 / point.factor.effects.diagonal
    root = point.variances.root.as_sparse()
    structures = point.problem.structures
    spreads = {}
    for g, (item, block) in enumerate(zip(structures, block_slices(tuple(s.size for s in structures)), strict=True)):
        by_column = [root[block][j :: item.width] for j in range(item.width)]
        entries = np.array([[first.multiply(second) @ of_v for first in by_column] for second in by_column])
        spreads[f"effects_spread_{g}"] = entries.transpose(2, 0, 1)[None]
    return spreads


def add_few_cluster_noise(
    drawn: Drawn, point: Point, few: FewClusters, hazard: HazardPart, surface: Surface, rng: np.random.Generator
) -> None:
    """What the level gains, the first grouping's intercepts lose, so that each cluster keeps its hazard."""
    if not few.add_noise:
        return
    coefficients, effects = drawn
    shifts, of_level = few_cluster_shifts(few, hazard, surface, len(coefficients), rng)
    coefficients += shifts.T
    effects -= carried(point, shifts).T
    z = point.problem.z
    if few.level_variance and hazard.level is not None and (z.value[:, 0] == 1).all():
        coefficients += np.outer(of_level, hazard.level)
        effects[:, np.unique(z.index[:, 0])] -= of_level[:, None]


def with_effects(
    coefficients: Array, mode: Mode, variances: Array, frailty: Effects, hazard: HazardPart, rng: np.random.Generator
) -> Drawn:
    """Complete (draw, coefficient) at the estimated variances, for these (draw, variance parameter).

    Draws with similar variances share the mode at their mean. Their coefficients move as the mode's do, and their
    effects come from the normal approximation there, given the coefficients.
    """
    coefficients = coefficients.copy()
    effects = np.empty((len(mode.effects), len(coefficients)), dtype=np.float32)
    if not len(effects):
        return Drawn(coefficients, effects.T)
    scale = mode.point.variances.scale
    for members, other in _modes(mode, variances, frailty, hazard):
        there = other.point
        coefficients[members] += there.coefficients - mode.point.coefficients
        at_mode, drawn = other.draw(len(coefficients[members]), rng)
        changes = (coefficients[members].T - at_mode) / np.where(scale != 0, scale, np.inf)[:, None]
        drawn -= there.variances.root.times(there.factor.loadings()).astype(np.float32) @ changes.astype(np.float32)
        effects[:, members] = drawn
        if hazard.level is not None:
            coefficients[members] -= (other.level - mode.level) * hazard.level
    return Drawn(coefficients, effects.T)


def _modes(mode: Mode, variances: Array, frailty: Effects, hazard: HazardPart) -> Iterator[tuple[Array | slice, Mode]]:
    """Groups of draws, each with its mode. Where that cannot be found, the estimate's serves."""
    if (variances.std(axis=0) < _WELL_KNOWN * np.abs(variances.mean(axis=0))).all():
        yield slice(None), mode
        return
    point = mode.point
    problem = point.problem
    for members, typical in _similar(_off_the_edge(problem.structures, variances)):
        other = mode
        with suppress(np.linalg.LinAlgError):
            there = find_mode(Variances(problem, np.append(point.variances.smoothing, typical)), point, _ROUGHLY)
            other = Mode.of(there, frailty, hazard.level is not None) if there.converged else mode
        yield members, other


def _off_the_edge(structures: tuple[Structure, ...], variances: Array) -> Array:
    """The draws with each correlation r under the sampler's default prior, 1 - r², and their variances as they were.

    Normal draws of a Cholesky factor crowd at r = ±1, where one effect of a cluster would tell the other exactly. They
    are even in the angle, so with s = √(1 - r²), that prior weighs them by s³. Each s moves to its weighted quantile.
    """
    variances = variances.copy()
    for item, entries in zip(structures, split_parameters(structures, variances), strict=True):
        for row in range(1, item.width * item.correlated):
            places = np.flatnonzero(item.entries[0] == row)
            length = np.linalg.norm(entries[:, places], axis=1).clip(1e-150)
            s = (np.abs(entries[:, places[-1]]) / length).clip(1e-9, 1 - 1e-9)
            order = np.argsort(s)
            weights = s[order] ** 3
            moved = np.empty(len(s))
            levels = (np.arange(len(s)) + 0.5) / len(s)
            moved[order] = np.interp(levels, (np.cumsum(weights) - weights / 2) / weights.sum(), s[order])
            entries[:, places[:-1]] *= np.sqrt((1 - moved**2) / (1 - s**2))[:, None]
            entries[:, places[-1]] = moved * length
    return variances


def _similar(variances: Array) -> list[tuple[Array, Array]]:
    """Groups of rows, by halving the widest again and again, each with its mean."""
    # Equal spreads would leave the first cut to rounding.
    units = variances / variances.std(axis=0).clip(1e-6) * 0.97 ** np.arange(variances.shape[1])
    groups = [np.arange(len(units))]
    while len(groups) < min(2 * units.shape[1] + 1, _MOST_GROUPS, len(units)):
        spreads = np.array([len(members) * units[members].var(axis=0) for members in groups])
        if not spreads.max() > 0:
            break
        widest, column = np.unravel_index(spreads.argmax(), spreads.shape)
        members = groups.pop(widest)
        values = units[members, column]
        low = values <= min(values.mean(), values[values < values.max()].max())
        groups += [members[low], members[~low]]
    return [(members, variances[members].mean(axis=0)) for members in groups]
