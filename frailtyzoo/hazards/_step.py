"""The saved record of a baseline that is known at given times: Cox's, or a piecewise-constant one."""

from dataclasses import replace
from typing import Self

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._baseline import FittedBaseline
from frailtyzoo.hazards.sums._risk_sets import JUMP, SPARED, denominators, risk_sets_of


def smoothing_edges(times: Array, deaths: Array, end: float) -> Array:
    """Of the pieces over which a stratum's jumps are averaged into a hazard. They hold about equally many events."""
    events = np.cumsum(deaths)
    total = events.max(initial=0.0)
    pieces = min(int(np.sqrt(total) * 0.8), 30)
    inner = np.unique(times[np.searchsorted(events, np.arange(1, pieces) * total / pieces)])
    return np.array([0.0, *inner[(inner > 0) & (inner < times.max(initial=0))], end])


@record("step-baseline")
class StepBaseline(FittedBaseline):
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
    def of(cls, times: list[Array], increments: Array, starts: Array, edges: list[Array], jumps: bool) -> Self:
        """From the increments of all strata in one sequence, and the places in it at which blocks start."""
        firsts = np.cumsum([len(stratum) for stratum in times])[:-1]
        closes_block = np.isin(np.arange(1, len(increments) + 1), np.append(starts, len(increments)))
        cumulative = tuple(map(np.cumsum, np.split(increments, firsts)))
        levels = [heights[closes] for heights, closes in zip(cumulative, np.split(closes_block, firsts), strict=True)]
        return cls(tuple(times), cumulative, tuple(levels), tuple(edges), jumps)

    def as_draw(self, refitted: Self, absent: Array) -> Parameters:
        """The factors on this baseline's blocks that come nearest to the other."""
        factors = []
        for stratum, levels in enumerate(self.levels):
            ends = self.times[stratum][np.searchsorted(self.cumulative[stratum], levels)]
            ratios = np.diff(refitted.plain(stratum, ends), prepend=0.0) / np.diff(levels, prepend=0.0)
            factors.append(np.nan * ratios if absent[stratum] else ratios)
        return {"baseline_factors": np.concatenate(factors)[None]}

    def plain(self, stratum: int, times: Array) -> Array:
        knots = np.append(self.edges[stratum][0], self.times[stratum])
        heights = np.append(0.0, self.cumulative[stratum])
        if self.jumps:
            # Times were merged within this tolerance when they were read.
            return heights[np.searchsorted(knots[1:], times * (1 + 1.5e-8), side="right")]
        return np.interp(times, knots, heights)

    def _cumulative(self, factors: Array, stratum: int, times: Array) -> Array:
        levels = np.append(0.0, self.levels[stratum])
        plain = self.plain(stratum, times)
        if len(levels) == 1:
            return np.zeros((len(factors), len(times)))
        first = sum(map(len, self.levels[:stratum]))
        factors = factors[:, first : first + len(levels) - 1]
        increments = factors * np.diff(levels)
        block = np.clip(np.searchsorted(levels, plain) - 1, 0, len(levels) - 2)
        return (np.cumsum(increments, axis=1) - increments)[:, block] + factors[:, block] * (plain - levels[block])

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        edges = self.edges[stratum]
        factors = parameters["baseline_factors"]
        piece = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
        rises = np.diff(self._cumulative(factors, stratum, edges[1:]), prepend=0.0)
        hazard = np.maximum(rises, 0.0) / np.diff(edges)
        cumulative = self._cumulative(factors, stratum, times)
        beyond = times > edges[-1]
        cumulative[:, beyond] += hazard[:, -1:] * (times[beyond] - edges[-1])
        with np.errstate(divide="ignore"):
            return np.log(hazard)[:, piece], cumulative

    @property
    def ties(self) -> str:
        return "breslow" if self.jumps and not self.efron else "efron"

    def corners(self) -> Array:
        return np.concatenate(self.times)

    def jump_times(self) -> Array:
        return self.corners() if self.jumps else np.zeros(0)

    def last_exits(self) -> Array | None:
        return np.array([edges[-1] for edges in self.edges])

    def completed(self, first_entry: Array, efron: bool = False) -> Self:
        if not self.jumps:
            return self
        edges = tuple(
            np.append(first, own[1:]) if first < own[1] else own
            for first, own in zip(first_entry, self.edges, strict=True)
        )
        return replace(self, edges=edges, efron=self.efron or efron)

    def spared(self, parameters: Parameters, data: SurvivalData, log_factor: Array) -> Array:
        """Under Efron's rule, the k-th of d tied events leaves a share k / d of each of them out of the risk set."""
        spared = np.zeros(log_factor.shape)
        if not self.efron or not data.event.any():
            return spared
        sets, times, owners = risk_sets_of(data, "efron")
        table = denominators(log_factor.mean(axis=0), data.weight, sets)[3]
        amounts = np.zeros((len(log_factor), len(times)))
        for stratum in np.unique(owners[sets.deaths > 1]):
            tied = (owners == stratum) & (sets.deaths > 1)
            # Just outside the tolerance of `plain`.
            ends = np.concatenate([times[tied], times[tied] * (1 - 3e-8) - 1e-300])
            after, before = np.split(self._cumulative(parameters["baseline_factors"], stratum, ends), 2, axis=1)
            amounts[:, tied] = (after - before) * table[SPARED, tied] / table[JUMP, tied]
        died = data.event == 1
        spared[:, died] = amounts[:, sets.leaving[died] - 1] * np.exp(log_factor[:, died])
        return spared
