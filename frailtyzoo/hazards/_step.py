"""The saved record of a baseline that is known at given times: Cox's, or a piecewise-constant one."""

from dataclasses import replace

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo._records import record
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._baseline import FittedBaseline
from frailtyzoo.hazards.sums._risk_sets import JUMP, SPARED, denominators, index_risk_sets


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
    def from_jumps(
        cls, times: Array, owners: Array, jumps: Array, deaths: Array, starts: Array, ends: Array
    ) -> "StepBaseline":
        """From the event times of all strata in one sequence, and where its blocks start."""
        closes = np.isin(np.arange(1, len(times) + 1), np.append(starts, len(times)))
        bounds = np.searchsorted(owners, np.arange(len(ends) + 1))
        strata = []
        for first, last, end in zip(bounds, bounds[1:], ends, strict=False):
            own = times[first:last]
            cumulative = np.cumsum(jumps[first:last])
            events = np.cumsum(deaths[first:last])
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

    def as_draw(self, refitted: FittedBaseline, absent: Array) -> Parameters:
        """The factors on this baseline's blocks that come nearest to the other."""
        assert isinstance(refitted, StepBaseline)
        factors = []
        for stratum, levels in enumerate(self.levels):
            ends = self.times[stratum][np.searchsorted(self.cumulative[stratum], levels)]
            own = np.diff(refitted.plain(stratum, ends), prepend=0.0) / np.diff(levels, prepend=0.0)
            factors.append(np.nan * own if absent[stratum] else own)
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
        rise = self._cumulative(factors, stratum, edges[piece + 1]) - (piece > 0) * self._cumulative(
            factors, stratum, edges[piece]
        )
        hazard = np.maximum(rise, 0.0) / np.diff(edges)[piece]
        with np.errstate(divide="ignore"):
            return np.log(hazard), self._cumulative(factors, stratum, times) + hazard * np.maximum(
                times - edges[-1], 0.0
            )

    @property
    def ties(self) -> str:
        return "breslow" if self.jumps and not self.efron else "efron"

    def corners(self) -> Array:
        return np.concatenate(self.times)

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
        sets, times, owners = index_risk_sets(
            data.start, data.stop, data.event * data.weight, data.rows.stratum, "efron"
        )
        table = denominators(log_risk.mean(axis=0), data.weight, *sets)[3]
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
