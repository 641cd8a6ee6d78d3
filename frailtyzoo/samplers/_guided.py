"""Reversible jump by the walks of `_walks`, where warm-up finds that they pay."""

import math
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.samplers._density import Layout, compile_values
from frailtyzoo.samplers._jumps import MOVE
from frailtyzoo.samplers._reversible_jump import Jumped, Plan, ReversibleJump
from frailtyzoo.samplers._walks import KIND, NUDGE, TAKEN, Cheap, walk
from frailtyzoo.terms._free_knots import FreeKnotsRV
from frailtyzoo.terms._guides import NO_COUNTS, Guide

# Warm-up lengthens walks until this share of them is accepted, and tunes the proposals on each one's first steps.
_ACCEPTED = 0.4
_LONGEST = 100.0
_LESSONS = 10
# Walks are measured after so many transitions, and not followed until they pay: poor ones can lead to a local mode.
_FIRST_TRY = 100
# They pay if each changes the knots so many times on average.
_LEAST_CHANGES = 3.0
# One transition then follows all the walks, so it is half as long again.
_LENGTHS = (1.2, 4.0)


class GuidedJumps(ReversibleJump):
    """For all of a model's variables. A spline without a guide walks on its prior.

    Unless every spline's walks pay, it makes its plain `jumps`. In the statistics, a walk is one proposal.
    """

    def __init__(self, *, model: Any, jumps: list[int], point: dict[str, Array], target_accept: float) -> None:
        super().__init__(model.free_RVs, jumps=jumps, model=model, initial_point=point, target_accept=target_accept)
        self._counts = []
        tensors = []
        for rv in model.free_RVs:
            if isinstance(rv.owner.op, FreeKnotsRV):
                mu, sigma = rv.owner.inputs[-5:-3]
                guide = getattr(rv.tag, "guide", Guide(NO_COUNTS, sigma))
                self._counts.append(guide.counts)
                tensors += [mu, sigma, guide.factor]
        self._apart = Layout(model, [], point)
        self._settings = compile_values(model.replace_rvs_by_values(tensors), self._apart)

    @property
    def _walks_pay(self) -> bool:
        return min(self.tuning.changes) >= _LEAST_CHANGES

    def _plan(self) -> Plan:
        if not self._walks_pay:
            return super()._plan()
        # A hazard's knots are slower to mix, and get two walks.
        walks = [1 + bool(len(counts.totals)) for counts in self._counts]
        return Plan([np.repeat(np.arange(len(walks)), walks).tolist()], _LENGTHS, self._walk_each)

    def _jump(self, turn: list[int], x: Array, logp: float, others: list[Array]) -> Jumped:
        jumped = super()._jump(turn, x, logp, others)
        if self.tune and self.tuning.iteration >= _FIRST_TRY:
            self._walk_each(list(range(len(self._splines))), jumped.x, jumped.logp, others)
        return jumped

    def _walk_each(self, turn: list[int], x: Array, logp: float, others: list[Array]) -> Jumped:
        settings = np.reshape(self._settings(*self._apart.other_values(self._layout.unflatten(x))), (-1, 3))
        outcomes = []
        for index in turn:
            spline = self._splines[index]
            mu, sigma, factor = settings[index].tolist()
            cheap = Cheap(spline.places, spline.log_sets, spline.order, mu, sigma, factor, self._counts[index])
            x, logp, accepted, kind = self._try_walk(x, logp, others, index, cheap)
            outcomes += accepted
        return Jumped(x, logp, outcomes, kind)

    def _try_walk(self, x: Array, logp: float, others: list[Array], index: int, cheap: Cheap) -> Jumped:
        proposal = x.copy()
        rise, steps = self._walk(proposal, index, cheap, round(self.tuning.walk[index]))
        new_logp = float(self._density.values(proposal, *others)[0])
        accepted = math.log1p(-self.rng.random()) < new_logp - logp - rise
        if self.tune:
            self._tune_walk(index, accepted, int(steps[steps[:, KIND] != NUDGE, TAKEN].sum()))
        kind = max(int(steps[-1, KIND]), MOVE)
        return Jumped(proposal, new_logp, [True], kind) if accepted else Jumped(x, logp, [False], kind)

    def _walk(self, x: Array, index: int, cheap: Cheap, length: int) -> tuple[float, Array]:
        """Change one spline in `x`: the rise of log π*, and the steps."""
        spline = self._splines[index]
        uniforms = self.rng.random((length, 7))
        normals = self.rng.standard_normal(length + len(cheap.counts.totals))
        steps = np.empty((length, 3))
        scale = self.tuning.birth_scale[index]
        reach = round(self.tuning.reach[index])
        rise = walk(x[spline.where], cheap, spline.chances, scale, reach, uniforms, normals, steps)
        if self.tune and self._walks_pay:
            for (kind, taken, offset), own in zip(steps[:_LESSONS].tolist(), uniforms, strict=False):
                self._tune_jump(index, int(kind), bool(taken), offset, own[3] >= 0.5)
        return rise, steps

    def _tune_walk(self, index: int, accepted: bool, changes: int) -> None:
        tuning = self.tuning
        length = tuning.walk[index] * math.exp(0.1 * (accepted - _ACCEPTED))
        tuning.walk[index] = min(max(length, 1.0), _LONGEST)
        tuning.changes[index] += 0.02 * (accepted * changes - tuning.changes[index])
