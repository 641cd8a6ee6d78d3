"""Proportional hazards with a parametric or spline baseline: one for all rows, or one for each transition."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from scipy import linalg

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.hazards._baseline import Baseline, FittedBaseline, Scope, require_coordinates
from frailtyzoo.hazards._part import FittedHazard, HazardPart, Predictor, Sampling, Spans
from frailtyzoo.hazards.sums._proportional_sums import Mapped, Piece, ProportionalSums
from frailtyzoo.terms._penalties import Coordinates, WeakPrior, block_slices
from frailtyzoo.terms._terms import Terms, check_proportional
from frailtyzoo.terms.bases._natural import NaturalSpline

MakeBaseline = Callable[[Scope], Baseline]


class Proportional(HazardPart):
    """`make` gives the baseline; with processes, it may differ by their names."""

    mean_one_frailty = True
    sampling = Sampling(draws=1000, tune=300, target_accept=0.9, low_rank=True)

    def __init__(self, make: MakeBaseline | Mapping[str, MakeBaseline]) -> None:
        self._make = make

    def __str__(self) -> str:
        names = [f"{baseline.scope.prefix[:-1]} {baseline}".strip() for baseline in self._baselines]
        return "; ".join(names) + str(self._terms)

    def prepare(self, formula: Formula) -> Formula:
        check_proportional(formula)
        return formula

    def learn(self, data: SurvivalData) -> None:
        self._terms = Terms(data)
        self._baselines = []
        for name, scope in _scopes(data).items():
            self._baselines.append((self._make[name] if isinstance(self._make, Mapping) else self._make)(scope))
        self.has_free_knots = any(baseline.has_free_knots for baseline in self._baselines)
        self._by_stratum = [baseline for baseline in self._baselines for _ in baseline.scope.strata]
        if not self.has_free_knots:
            self._set_coordinates()

    def _set_coordinates(self) -> None:
        """Every part's blocks, then the smooth terms' lines, the baselines' free coordinates and the linear terms."""
        require_coordinates(sum(baseline.width for baseline in self._by_stratum), len(self._by_stratum))
        parts = [*(baseline.coordinates for baseline in self._baselines), self._terms.coordinates]
        ranks = [np.where(np.arange(part.size) < part.penalised, 0, 2) for part in parts]
        ranks[-1][parts[-1].penalised : parts[-1].size - len(self._terms.scale)] = 1
        order = np.argsort(np.concatenate(ranks), kind="stable")
        blocks = tuple(block for part in parts for block in part.blocks)
        ridge = np.concatenate([part.ridge for part in parts])[order]
        if_flat = WeakPrior.joined((part.weak_prior for part in parts), order)
        self.coordinates = Coordinates(np.zeros(len(order)), ridge, blocks, if_flat)
        self.profiled = int(np.sum(np.concatenate(ranks) == 2))
        mappings = [baseline.mapping for baseline in self._baselines]
        self._mapping = linalg.block_diag(*mappings, np.eye(parts[-1].size))[:, order]
        origins = [np.broadcast_to(baseline.origin, len(baseline.mapping)) for baseline in self._baselines]
        self._origin = np.concatenate([*origins, parts[-1].start])
        levels = [baseline.level for baseline in self._baselines if baseline.level is not None]
        self.level = np.concatenate([*levels, parts[-1].start])[order] if len(levels) == len(self._baselines) else None

    def begins(self, data: SurvivalData) -> Array:
        parametric = [baseline.record().parametric for baseline in self._by_stratum]
        return np.where(parametric, 0.0, super().begins(data))

    def offset(self, data: SurvivalData) -> Array:
        log_scales = np.array([baseline.log_scale for baseline in self._by_stratum])
        return self._terms.offset(data.rows) + log_scales[data.rows.stratum]

    def predictor(self, data: SurvivalData, spans: Spans) -> Predictor:
        pieces = [Piece(b.curve, b.scope.strata, b.width, b.unit, b.log_weights) for b in self._baselines]
        return ProportionalSums(pieces, self._terms.matrix(data.rows), data.rows.stratum, spans)

    def estimated(self, data: SurvivalData, spans: Spans) -> Predictor:
        return Mapped(self.predictor(data, spans), self._mapping, self._origin, self.coordinates)

    def natural(self, coordinates: Array) -> Array:
        return self._origin + coordinates @ self._mapping.T

    def declare(self, table: Priors) -> None:
        self._terms.declare(table)
        for baseline in self._baselines:
            baseline.declare(table)

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        x = self._terms.matrix(data.rows)
        columns, tensors = self._terms.build(table, (x.T * data.information / 2) @ x)
        baselines = [baseline.build(table).ravel() for baseline in self._baselines]
        return tensors | {"coefficients": pt.concatenate([*baselines, columns]), "coef": self._terms.linear(columns)}

    def parameters(self, coefficients: Array) -> Parameters:
        parameters: Parameters = {}
        for baseline in self._baselines:
            ps, coefficients = np.split(coefficients, [baseline.strata * baseline.width], axis=1)
            drawn = baseline.parameters(ps.reshape(len(ps), baseline.strata, baseline.width))
            parameters |= {baseline.scope.prefix + name: values for name, values in drawn.items()}
        return parameters | self._terms.parameters(coefficients)

    def record(self) -> FittedHazard:
        terms = self._terms
        first = self._baselines[0]
        if not first.scope.prefix:
            offset_centre = terms.offset_centre - first.log_scale
            return ProportionalHazard(first.record(), terms.centre, offset_centre, terms.smooths)
        by_transition = TransitionBaselines(
            tuple(baseline.record() for baseline in self._baselines),
            tuple(baseline.scope.prefix for baseline in self._baselines),
            tuple(baseline.scope.strata.start for baseline in self._baselines),
            tuple(baseline.log_scale for baseline in self._baselines),
        )
        return ProportionalHazard(by_transition, terms.centre, terms.offset_centre, terms.smooths)

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if not self._baselines[0].scope.prefix:
            return self._baselines[0].quantities(parameters) + self._terms.quantities(parameters)
        rows: dict[tuple[str, bool], list[Quantity]] = {}
        for baseline in self._baselines:
            for item in baseline.quantities(_without_prefix(parameters, baseline.scope.prefix)):
                labels = item.labels or ("",)
                prefixed = dataclasses.replace(item, labels=labels, prefixes=(baseline.scope.prefix,) * len(labels))
                rows.setdefault((item.variable, item.hidden), []).append(prefixed)
        return [_side_by_side(items) for items in rows.values()] + self._terms.quantities(parameters)


def _scopes(data: SurvivalData) -> dict[str, Scope]:
    """By process. A process leads the strata, so its own are consecutive."""
    design = data.design
    if design.process is None:
        return {"": Scope(data, range(len(design.strata)))}
    scopes = {}
    for code, name in enumerate(design.variables[design.process].levels):
        part = data.take(np.flatnonzero(data.process == code))
        scopes[name] = Scope(part, range(part.rows.stratum.min(), part.rows.stratum.max() + 1), f"{name}.")
    return scopes


def _without_prefix(parameters: Parameters, prefix: str) -> Parameters:
    return {name.removeprefix(prefix): values for name, values in parameters.items() if name.startswith(prefix)}


def _side_by_side(items: list[Quantity]) -> Quantity:
    """The transitions' rows of one kind, as one variable."""
    variable = items[0].variable + "_unshown" * items[0].hidden
    return Quantity(
        variable,
        np.hstack([item.draws for item in items]),
        f"{variable}_of",
        tuple(label for item in items for label in item.labels),
        tuple(prefix for item in items for prefix in item.prefixes),
        hidden=items[0].hidden,
    )


@record("transition-baselines")
class TransitionBaselines(FittedBaseline):
    """Baseline k serves the strata from ``firsts[k]`` on, reads the parameters with its prefix, and has a log
    factor."""

    baselines: tuple[FittedBaseline, ...]
    prefixes: tuple[str, ...]
    firsts: tuple[int, ...]
    log_scales: tuple[float, ...]

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        k = int(np.searchsorted(self.firsts, stratum, side="right")) - 1
        drawn = _without_prefix(parameters, self.prefixes[k])
        log_hazard, cumulative = self.baselines[k].curves(drawn, stratum - self.firsts[k], times)
        return log_hazard + self.log_scales[k], cumulative * np.exp(self.log_scales[k])

    @property
    def parametric(self) -> bool:
        return all(baseline.parametric for baseline in self.baselines)

    def knots(self, parameters: Parameters) -> Array:
        """A transition with fixed knots has none here."""
        parts = []
        for base, prefix in zip(self.baselines, self.prefixes, strict=True):
            drawn = _without_prefix(parameters, prefix)
            breaks = np.zeros((*drawn["hazard_parameters"].shape[:2], 1)) if base.parametric else base.knots(drawn)
            parts.append(breaks * np.ptp(breaks, axis=0).any())
        widest = max(part.shape[2] for part in parts)
        return np.hstack([np.pad(part, ((0, 0), (0, 0), (0, widest - part.shape[2])), mode="edge") for part in parts])


@record("proportional-hazard")
class ProportionalHazard(FittedHazard):
    """baseline(t) × exp((x - centre) β + offset - offset_centre + smooth terms). `centre` may have a row a stratum."""

    baseline: FittedBaseline
    centre: Array
    offset_centre: float
    smooths: tuple[NaturalSpline, ...] = ()

    @property
    def parametric(self) -> bool:
        return self.baseline.parametric

    @property
    def ties(self) -> str:
        return self.baseline.ties

    def log_risk(self, parameters: Parameters, rows: Rows) -> Array:
        centre = self.centre if self.centre.ndim == 1 else self.centre[rows.stratum]
        eta = parameters["coef"] @ (rows.x - centre).T + (rows.offset - self.offset_centre)
        for term in self.effect_terms():
            eta += self.effect(parameters, term, rows.variables)
        return eta

    def curves(self, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
        eta = self.log_risk(parameters, rows)[:, :, None]
        log_hazard, cumulative = np.empty((2, len(eta), len(rows), times.shape[1]))
        for stratum in np.unique(rows.stratum):
            members = rows.stratum == stratum
            asked = times if len(times) == 1 else times[members]
            distinct, where = np.unique(asked, return_inverse=True)
            curves = self.baseline.curves(parameters, stratum, distinct)
            for out, curve in zip((log_hazard, cumulative), curves, strict=True):
                out[:, members] = curve[:, where.reshape(asked.shape)]
        log_hazard += eta
        cumulative *= np.exp(np.minimum(eta, 300.0))
        return log_hazard, cumulative

    def effect_terms(self) -> list[tuple[str, ...]]:
        return list(dict.fromkeys(smooth.term for smooth in self.smooths))

    def effect(self, parameters: Parameters, term: tuple[str, ...], values: dict[str, Array]) -> Array:
        places = block_slices(tuple(smooth.size for smooth in self.smooths))
        chosen = [(smooth, place) for smooth, place in zip(self.smooths, places, strict=True) if smooth.term == term]
        return np.sum([parameters["smooth"][:, place] @ smooth.columns(values).T for smooth, place in chosen], axis=0)

    def corners(self) -> Array:
        return self.baseline.corners()

    def jump_times(self) -> Array:
        return self.baseline.jump_times()

    def last_exits(self) -> Array | None:
        return self.baseline.last_exits()

    def completed(self, first_entry: Array, efron: bool = False) -> Self:
        return dataclasses.replace(self, baseline=self.baseline.completed(first_entry, efron))

    def spared(self, parameters: Parameters, data: SurvivalData, log_factor: Array) -> Array:
        return self.baseline.spared(parameters, data, self.log_risk(parameters, data.rows) + log_factor)

    def knots(self, parameters: Parameters) -> Array:
        return self.baseline.knots(parameters)

    def as_draw(self, refitted: Self, absent: Array) -> Parameters:
        return self.baseline.as_draw(refitted.baseline, absent)
