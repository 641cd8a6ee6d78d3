"""Fitted hazards without frailty, evaluated draw by draw.

`Parameters` maps names to arrays whose first dimension is the draw. `times` has one row for each covariate
row, or one row for all. Curves come back as (draw, row, time).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from frailtyzoo._errors import DataError
from frailtyzoo._jit import Array
from frailtyzoo._records import record
from frailtyzoo.data._design import Rows
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.likelihoods._hazard_kernels import FAMILIES, baseline
from frailtyzoo.likelihoods._partial import JUMP, SPARED, index_risk_sets, partial_likelihood

Parameters = dict[str, Array]


def count_draws(parameters: Parameters) -> int:
    return len(parameters["coef"])


def spline_curves(
    times: Array,
    breaks: Array,
    log_weights: Array,
    order: int,
    family: str | None = None,
    pair: Array | None = None,
    share: Array | None = None,
) -> tuple[Array, Array]:
    """The kernel's log hazard and integral, with each row of the arguments taken as a stratum."""
    count, length = times.shape
    if order and log_weights.shape != (count, breaks.shape[1] + order - 2):
        raise DataError("The fit is damaged: its knots and weights do not match.")
    breaks, log_weights = np.array(breaks, order="C"), np.array(log_weights, order="C")
    pair = np.zeros((count, 2)) if pair is None else np.array(pair, order="C")
    share = np.ones(count) if share is None else np.array(share)
    flat, bounds = np.array(times).ravel(), np.arange(count + 1) * length
    log_hazard, cumulative, _ = baseline(
        flat, bounds, np.ones(times.size), breaks, log_weights, pair, share, order, FAMILIES[family]
    )
    return log_hazard.reshape(count, length), cumulative.reshape(count, length)


@record("spline-baseline")
class SplineBaseline:
    """A spline, a parametric curve or their mixture, on times divided by `unit`."""

    unit: float
    order: int
    family: str | None

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        own = [parameters[f"hazard_{name}"][:, stratum] for name in ("breaks", "log_weights", "parameters")]
        scaled = np.broadcast_to(times / self.unit, (len(own[0]), len(times)))
        log_hazard, cumulative = spline_curves(
            scaled, own[0], own[1], self.order, self.family, own[2], parameters["hazard_share"][:, 0]
        )
        return log_hazard - np.log(self.unit), cumulative

    def corners(self) -> Array:
        return np.zeros(0)

    @property
    def parametric(self) -> bool:
        return not self.order

    def jump_times(self) -> Array:
        return np.zeros(0)

    def last_exits(self) -> Array | None:
        return None

    def completed(self, first_entry: Array, efron: bool) -> "SplineBaseline":
        return self

    def spared(self, parameters: Parameters, data: SurvivalData, log_risk: Array) -> Array:
        return np.zeros(log_risk.shape)

    def knots(self, parameters: Parameters) -> Array:
        return parameters["hazard_breaks"] * self.unit


@record("step-baseline")
class StepBaseline:
    """A cumulative hazard with one increment for each time: Breslow's jumps, or pieces of constant hazard.

    Each tuple has an entry for each stratum. The increments are grouped in blocks, which end at the
    `levels` of the cumulative hazard, and a draw has one factor for each block. The hazard is the
    cumulative hazard's slope between `edges`.
    """

    times: tuple[Array, ...]
    cumulative: tuple[Array, ...]
    levels: tuple[Array, ...]
    edges: tuple[Array, ...]
    jumps: bool
    efron: bool = False

    @classmethod
    def from_jumps(
        cls, times: Array, owners: Array, jumps: Array, deaths: Array, starts: Array, ends: Array
    ) -> "StepBaseline":
        """From the event times of all strata in one sequence, and where its blocks start."""
        closes = np.isin(np.arange(1, len(times) + 1), np.append(starts, len(times)))
        bounds = np.searchsorted(owners, np.arange(len(ends) + 1))
        strata = []
        for first, last, end in zip(bounds, bounds[1:], ends, strict=False):
            own, cumulative, events = times[first:last], np.cumsum(jumps[first:last]), np.cumsum(deaths[first:last])
            pieces = min(int(np.sqrt(events[-1]) * 0.8), 30) if len(own) else 0
            inner = (
                np.unique(own[np.searchsorted(events, np.arange(1, pieces) * events[-1] / pieces)])
                if pieces
                else own[:0]
            )
            edges = np.array([0.0, *inner[(inner > 0) & (inner < own.max(initial=0))], end or ends.max() or 1.0])
            strata.append((own, cumulative, cumulative[closes[first:last]], edges))
        own_times, heights, levels, all_edges = zip(*strata, strict=True)
        return cls(own_times, heights, levels, all_edges, jumps=True)

    def factors_of(self, other: "StepBaseline") -> Array:
        """The factors on this baseline's blocks that come nearest to the other."""
        factors = []
        for stratum, levels in enumerate(self.levels):
            ends = self.times[stratum][np.searchsorted(self.cumulative[stratum], levels)]
            factors.append(np.diff(other.plain(stratum, ends), prepend=0.0) / np.diff(levels, prepend=0.0))
        return np.concatenate(factors)

    def plain(self, stratum: int, times: Array) -> Array:
        knots = np.append(self.edges[stratum][0], self.times[stratum])
        heights = np.append(0.0, self.cumulative[stratum])
        if self.jumps:
            # Times were merged within this tolerance when they were read.
            return heights[np.searchsorted(knots[1:], times * (1 + 1.5e-8), side="right")]
        return np.interp(times, knots, heights)

    def _cumulative(self, factors: Array, stratum: int, times: Array) -> Array:
        levels, plain = np.append(0.0, self.levels[stratum]), self.plain(stratum, times)
        if len(levels) == 1:
            return np.zeros((len(factors), len(times)))
        first = sum(map(len, self.levels[:stratum]))
        factors = factors[:, first : first + len(levels) - 1]
        increments = factors * np.diff(levels)
        block = np.clip(np.searchsorted(levels, plain) - 1, 0, len(levels) - 2)
        return (np.cumsum(increments, axis=1) - increments)[:, block] + factors[:, block] * (plain - levels[block])

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        edges, factors = self.edges[stratum], parameters["baseline_factors"]
        piece = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
        rise = self._cumulative(factors, stratum, edges[piece + 1]) - (piece > 0) * self._cumulative(
            factors, stratum, edges[piece]
        )
        hazard = np.maximum(rise, 0.0) / np.diff(edges)[piece]
        with np.errstate(divide="ignore"):
            return np.log(hazard), self._cumulative(factors, stratum, times) + hazard * np.maximum(
                times - edges[-1], 0.0
            )

    def corners(self) -> Array:
        return np.concatenate(self.times)

    @property
    def parametric(self) -> bool:
        return False

    def jump_times(self) -> Array:
        return self.corners() if self.jumps else np.zeros(0)

    def last_exits(self) -> Array | None:
        return np.array([edges[-1] for edges in self.edges])

    def completed(self, first_entry: Array, efron: bool) -> "StepBaseline":
        if not self.jumps:
            return self
        edges = tuple(
            np.append(first, own[1:]) if first < own[1] else own
            for first, own in zip(first_entry, self.edges, strict=True)
        )
        return replace(self, edges=edges, efron=self.efron or efron)

    def spared(self, parameters: Parameters, data: SurvivalData, log_risk: Array) -> Array:
        """Under Efron's rule, the k-th of d tied events leaves a share k / d of each of them out of the risk set."""
        spared = np.zeros(log_risk.shape)
        if not self.efron or not data.event.any():
            return spared
        sets, times, owners = index_risk_sets(data.start, data.stop, data.event, data.rows.stratum, "efron")
        table = partial_likelihood(log_risk.mean(axis=0), *sets)[3]
        amounts = np.zeros((len(log_risk), len(times)))
        for stratum in np.unique(owners[sets.deaths > 1]):
            tied = (owners == stratum) & (sets.deaths > 1)
            # Just outside the tolerance of `plain`.
            ends = np.concatenate([times[tied], times[tied] * (1 - 3e-8) - 1e-300])
            after, before = np.split(self._cumulative(parameters["baseline_factors"], stratum, ends), 2, axis=1)
            amounts[:, tied] = (after - before) * table[SPARED, tied] / table[JUMP, tied]
        died = data.event == 1
        spared[:, died] = amounts[:, sets.leaving[died] - 1] * np.exp(log_risk[:, died])
        return spared

    def knots(self, parameters: Parameters) -> Array:
        raise ValueError("A step baseline has no free knots.")


@record("proportional-hazard")
class ProportionalHazard:
    """baseline(t) × exp((x - centre) β + offset - offset_centre + smooth terms)."""

    baseline: SplineBaseline | StepBaseline
    centre: Array
    offset_centre: float
    smooths: tuple[Any, ...] = ()

    @property
    def width(self) -> int:
        """Numbers held for each draw and row, beside those for each time."""
        return 1

    def corners(self) -> Array:
        """Times at which the cumulative hazard is not smooth."""
        return self.baseline.corners()

    @property
    def parametric(self) -> bool:
        """Whether the hazard is defined from time 0, whenever the first subject entered."""
        return self.baseline.parametric

    def jump_times(self) -> Array:
        """Times at which the cumulative hazard jumps; if there are any, it is flat between them."""
        return self.baseline.jump_times()

    def last_exits(self) -> Array | None:
        """The end of each stratum's follow-up, if the hazard holds it."""
        return self.baseline.last_exits()

    def completed(self, first_entry: Array, efron: bool = False) -> "ProportionalHazard":
        """With a smoothed hazard that begins at each stratum's first entry; `efron` is for older files."""
        return replace(self, baseline=self.baseline.completed(first_entry, efron))

    def spared(self, parameters: Parameters, data: SurvivalData, log_frailty: Array) -> Array:
        """(draw, row): the part of a row's cumulative hazard, with this frailty, that a tied event does not meet."""
        return self.baseline.spared(parameters, data, self.log_risk(parameters, data.rows) + log_frailty)

    def knots(self, parameters: Parameters) -> Array:
        """(draw, stratum, break), padded with the last."""
        return self.baseline.knots(parameters)

    @property
    def projects(self) -> bool:
        """Whether it has a `projection_ratio`."""
        return False

    def log_risk(self, parameters: Parameters, rows: Rows) -> Array:
        eta = parameters["coef"] @ (rows.x - self.centre).T + (rows.offset - self.offset_centre)
        for smooth in self.smooths:
            eta += self.effect(parameters, (smooth.label,), rows.variables)
        return eta

    def effect_terms(self) -> list[tuple[str, ...]]:
        return [(smooth.label,) for smooth in self.smooths]

    def effect(self, parameters: Parameters, term: tuple[str, ...], values: dict[str, Array]) -> Array:
        position = self.effect_terms().index(term)
        first = sum(smooth.size for smooth in self.smooths[:position])
        smooth = self.smooths[position]
        return parameters["smooth"][:, first : first + smooth.size] @ smooth.design(values[smooth.label]).T

    def curves(self, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
        eta = self.log_risk(parameters, rows)[:, :, None]
        log_hazard, cumulative = np.empty((2, len(eta), len(rows), times.shape[1]))
        for stratum in np.unique(rows.stratum):
            own = rows.stratum == stratum
            asked = times if len(times) == 1 else times[own]
            distinct, where = np.unique(asked, return_inverse=True)
            for out, curve in zip(
                (log_hazard, cumulative), self.baseline.curves(parameters, stratum, distinct), strict=True
            ):
                out[:, own] = curve[:, where.reshape(asked.shape)]
        log_hazard += eta
        cumulative *= np.exp(np.minimum(eta, 300.0))
        return log_hazard, cumulative
