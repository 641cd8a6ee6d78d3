"""Reversible jump over the knots of B-splines, as a PyMC step method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from scipy.optimize import nnls

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_between, check_choice, check_count
from frailtyzoo.samplers._density import Layout, central_point, compile_density, run_once
from frailtyzoo.samplers._hamiltonian import geometric_root
from frailtyzoo.samplers._jumps import DEATH, MOVE, propose, spans
from frailtyzoo.terms._free_knots import FreeKnotsRV, log_set_counts

_FIRST_WINDOW = 25
_MOST_LEAPS = 48
_MOST_HASTE = 2.0
_LENGTHS = (0.8, 2.8)
# Between two Hamiltonian transitions, which then take about half of the time.
_MOST_JUMPS = 10


@dataclass(frozen=True)
class _Spline:
    where: slice
    places: Array
    chances: Array
    log_sets: Array
    order: int

    @property
    def most(self) -> int:
        return self.chances.shape[1] - 1


class Jumped(NamedTuple):
    """Where some proposals led, whether each was `accepted`, and the `kind` of the last."""

    x: Array
    logp: float
    accepted: list[bool]
    kind: int


class Plan(NamedTuple):
    """An iteration. In each of its `turns` some splines `jump`, and a trajectory of one of the `lengths` follows."""

    turns: list[list[int]]
    lengths: tuple[float, float]
    jump: Callable[[list[int], Array, float, list[Array]], Jumped]


class _Visit(NamedTuple):
    x: Array
    gradient: Array


class _Weights(NamedTuple):
    """A spline's weights in use: their positions in the vector, and their shares of the candidates."""

    positions: Array
    shares: Array


class _Transition(NamedTuple):
    probability: float
    step_size: float
    leaps: int
    diverging: bool


@dataclass
class _Tuning:
    """All that warm-up learns. A weight's momentum has precision ``stiffness @ (1, its share of the candidates)``.

    `GuidedJumps` learns the length of a `walk`, and how many `changes` it makes on average.
    """

    birth_scale: list[float]
    reach: list[float]
    walk: list[float]
    changes: list[float]
    stiffness: list[Array]
    root: Array
    log_step: float = math.log(0.1)
    mean_log_step: float = math.log(0.1)
    iteration: int = 0
    since_update: int = 0
    window: list[_Visit] = field(default_factory=list)


@dataclass_state
class _State(StepMethodState):
    tune: bool
    tuning: Any


class ReversibleJump(BlockedStep):
    """Birth, death and move of knots, with Hamiltonian Monte Carlo on the weights between jumps.

    ``pm.sample()`` picks this step for every `FreeKnotSpline`. Name other continuous variables in `vars` to
    move them together with the weights, which mixes better and is faster than a NUTS step beside this one.

    Parameters
    ----------
    vars : list, optional
        Free-knot variables, and any continuous ones. By default, all of the model's free-knot variables.
    jumps : int or list of int
        Proposals in each iteration, for every spline or for each in the order of `vars`. A Hamiltonian
        transition follows every ten at most.
    c : float
        The largest probability of a birth, and of a death.
    birth : {"orthogonal", "paper"}
        "paper" is (3.1) of Sharef et al. (2010). "orthogonal" mixes better; its death is always possible.
    target_accept : float
        For the Hamiltonian step.
    model, rng, initial_point, compile_kwargs, blocked
        As for any of PyMC's step methods.

    Notes
    -----
    Statistics: `move` (0 move, 1 birth, 2 death) and `accepted` describe an iteration's last proposal,
    `jump_rate` is the share of its proposals accepted, and `n_knots` counts the knots of all splines.
    """

    name = "reversible_jump"
    default_blocked = True
    _state_class = _State
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "move": (np.int64, []),
        "accepted": (bool, []),
        "jump_rate": (np.float64, []),
        "n_knots": (np.int64, []),
        "acceptance_rate": (np.float64, []),
        "step_size": (np.float64, []),
        "n_steps": (np.int64, []),
        "diverging": (bool, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        jumps: int | Sequence[int] = 16,
        c: float = 0.4,
        birth: str = "orthogonal",
        target_accept: float = 0.85,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        check_between("c", c, 0, 0.5)
        check_choice("birth", birth, ("orthogonal", "paper"))
        check_between("target_accept", target_accept, 0, 1)
        model = pm.modelcontext(model)
        free = {model.rvs_to_values[rv]: rv for rv in model.free_RVs if isinstance(rv.owner.op, FreeKnotsRV)}
        chosen = [getattr(item, "variable", item) for item in (vars if isinstance(vars, list | tuple) else [vars])]
        self.vars = list(free) if vars is None else get_value_vars_from_user_vars(chosen, model)
        if not any(v in free for v in self.vars) or any(v.dtype.startswith("int") for v in self.vars):
            raise ValueError("ReversibleJump needs a FreeKnotSpline among vars, and takes no discrete variable.")
        self._layout = Layout(model, self.vars, initial_point or central_point(model))
        self._density = compile_density(model.logp(), self._layout)
        self._splines = [self._describe(free[v], self._layout.slices[v.name], c) for v in self.vars if v in free]
        plain = [self._layout.slices[v.name] for v in self.vars if v not in free]
        self._plain = np.array([i for where in plain for i in range(where.start, where.stop)], dtype=np.int64)
        counts = list(jumps) if isinstance(jumps, Sequence) else [jumps] * len(self._splines)
        if len(counts) != len(self._splines):
            raise ValueError(
                f"jumps={jumps!r} must be one number, or one for each of the {len(self._splines)} splines."
            )
        for count in counts:
            check_count("jumps", count)
        proposals = np.repeat(np.arange(len(counts)), counts).tolist()
        turns = math.ceil(sum(counts) / _MOST_JUMPS)
        self._turns = [proposals[first::turns] for first in range(turns)]
        self._paper = birth == "paper"
        self._target = target_accept
        self.rng = get_random_generator(rng)
        self.tune = True
        self.reset_tuning()

    @staticmethod
    def _describe(rv: Any, where: slice, c: float) -> _Spline:
        places, log_prior, template = run_once([], rv.owner.inputs[-3:])
        odds = np.diff(log_prior)
        chances = c * np.exp(np.minimum([np.append(odds, -np.inf), np.append(-np.inf, -odds)], 0.0))
        log_sets = log_prior - log_set_counts(len(places) - 2, len(log_prior) - 1)
        return _Spline(where, np.array(places), chances, log_sets, len(template) - 2 * len(log_prior))

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if isinstance(getattr(var.owner, "op", None), FreeKnotsRV) else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        count = len(self._splines)
        self.tuning = _Tuning(
            birth_scale=[0.7] * count,
            reach=[3.0] * count,
            walk=[40.0] * count,
            changes=[0.0] * count,
            stiffness=[np.array([1.0, 0.0])] * count,
            root=0.3 * np.eye(len(self._plain)),
        )

    def stop_tuning(self) -> None:
        self.tune = False
        self.tuning.log_step = self.tuning.mean_log_step

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        others = self._layout.other_values(point)

        def density(x: Array) -> tuple[float, Array]:
            return self._density(x, *others)

        x = self._layout.flatten(point)
        logp = float(self._density.values(x, *others)[0])
        accepted: list[bool] = []
        transitions: list[_Transition] = []
        plan = self._plan()
        for turn in plan.turns:
            jumped = plan.jump(turn, x, logp, others)
            accepted += jumped.accepted
            x = jumped.x
            if any(jumped.accepted) or not transitions:
                logp, gradient = density(x)
            x, logp, gradient, transition = self._leapfrog(density, x, logp, gradient, plan.lengths)
            transitions.append(transition)
        statistics = {
            "move": jumped.kind,
            "accepted": accepted[-1],
            "jump_rate": sum(accepted) / len(accepted),
            "n_knots": sum(int(np.sum(x[s.where][1 : s.most + 1] < s.places[-1])) for s in self._splines),
            "acceptance_rate": sum(item.probability for item in transitions) / len(transitions),
            "step_size": transitions[-1].step_size,
            "n_steps": sum(item.leaps for item in transitions),
            "diverging": any(item.diverging for item in transitions),
        }
        return point | self._layout.unflatten(x), [statistics]

    def _plan(self) -> Plan:
        return Plan(self._turns, _LENGTHS, self._jump)

    def _jump(self, turn: list[int], x: Array, logp: float, others: list[Array]) -> Jumped:
        """One proposal for each of these splines."""
        outcomes = []
        for index, uniforms, normal in zip(
            turn, self.rng.random((len(turn), 6)), self.rng.normal(size=len(turn)), strict=True
        ):
            proposal = x.copy()
            kind, log_ratio, offset = self._propose(proposal, index, uniforms, normal)
            accepted = False
            if not math.isnan(log_ratio):
                new_logp = float(self._density.values(proposal, *others)[0])
                accepted = math.log1p(-uniforms[5]) < new_logp - logp + log_ratio
            if accepted:
                x = proposal
                logp = new_logp
            outcomes.append(accepted)
            if self.tune:
                self._tune_jump(index, kind, accepted, offset, uniforms[3] >= 0.5)
        return Jumped(x, logp, outcomes, kind)

    def _propose(self, x: Array, index: int, uniforms: Array, normal: float) -> tuple[int, float, float]:
        """Change one spline in `x`: the kind of proposal, its log ratio with the Jacobian, and a death's offset."""
        spline = self._splines[index]
        # Two widths, because a knot may be needed for a fine detail or for a sharp turn.
        scale = self.tuning.birth_scale[index] * (1.0 if uniforms[4] < 0.75 else 0.25)
        reach = round(self.tuning.reach[index])
        kind, log_ratio, log_jacobian, offset = propose(
            x[spline.where], spline.places, spline.chances, spline.order, self._paper, scale, reach, uniforms, normal
        )
        return kind, log_ratio + log_jacobian, offset

    def _tune_jump(self, index: int, kind: int, accepted: bool, offset: float, local: bool) -> None:
        tuning = self.tuning
        if kind == DEATH and offset:
            # Births should propose what deaths find.
            tuning.birth_scale[index] += 0.01 * (1.25 * abs(offset) - tuning.birth_scale[index])
        elif kind == MOVE and local:
            tuning.reach[index] = min(max(tuning.reach[index] * math.exp(0.05 * (accepted - 0.35)), 1.0), 20.0)

    def _shares(self, x: Array) -> list[_Weights]:
        shares = [spans(x[s.where], s.places, s.most, s.order) for s in self._splines]
        return [
            _Weights(s.where.start + s.most + 2 + np.arange(len(share)), share)
            for s, share in zip(self._splines, shares, strict=True)
        ]

    def _leapfrog(
        self, density: Any, x: Array, logp: float, gradient: Array, lengths: tuple[float, float]
    ) -> tuple[Array, float, Array, _Transition]:
        """One Hamiltonian transition with the knots held, so that the metric may depend on them."""
        tuning = self.tuning
        shares = self._shares(x)
        plain = len(self._plain)
        active = np.concatenate([self._plain, *(weights.positions for weights in shares)])
        precisions = [
            constant + slope * weights.shares
            for (constant, slope), weights in zip(tuning.stiffness, shares, strict=True)
        ]
        # From the momenta to x, whose breaks and padding stay.
        root = np.zeros((len(x), len(active)))
        root[self._plain, :plain] = tuning.root
        root[active[plain:], np.arange(plain, len(active))] = np.concatenate(precisions).clip(1e-12) ** -0.5
        size = math.exp(tuning.log_step) * self.rng.uniform(0.6, 1.2)
        leaps = min(math.ceil(self.rng.uniform(*lengths) / size), _MOST_LEAPS)
        root *= size
        kicks = root[active]
        momentum = self.rng.normal(size=len(active))
        energy = 0.5 * momentum @ momentum - logp
        new = x.copy()
        new_logp = logp
        new_gradient = gradient
        with np.errstate(all="ignore"):
            momentum += 0.5 * gradient[active].dot(kicks)
            for leap in range(leaps):
                new += root.dot(momentum)
                new_logp, new_gradient = density(new)
                if not new_logp > -energy - 1000.0:
                    break
                kick = new_gradient[active].dot(kicks)
                momentum += kick if leap < leaps - 1 else 0.5 * kick
            error = float(0.5 * momentum @ momentum - new_logp - energy)
        # Leaving the support is an ordinary rejection.
        diverging = not error < 1000.0 and new_logp != -math.inf
        probability = math.exp(min(-error, 0.0)) if error < 1000.0 else 0.0
        if self.rng.random() < probability:
            x = new
            logp = new_logp
            gradient = new_gradient
        if self.tune:
            self._tune_leapfrog(x, gradient, probability)
        return x, logp, gradient, _Transition(probability, size, leaps, diverging)

    def _tune_leapfrog(self, x: Array, gradient: Array, probability: float) -> None:
        tuning = self.tuning
        tuning.iteration += 1
        tuning.since_update += 1
        tuning.log_step = min(
            tuning.log_step + 2.0 * (probability - self._target) / (tuning.since_update + 3) ** 0.6, 0.5
        )
        tuning.mean_log_step += (tuning.log_step - tuning.mean_log_step) * min(2.0 / tuning.since_update, 1.0)
        windows = tuning.iteration / _FIRST_WINDOW
        if windows <= 16:
            tuning.window.append(_Visit(x, gradient))
        if windows not in (1, 2, 4, 8, 16):
            return
        points = np.array([visit.x for visit in tuning.window])
        gradients = np.array([visit.gradient for visit in tuning.window])
        tuning.window = []
        tuning.since_update = 0
        shares = [self._shares(point) for point in points]
        for index in range(len(self._splines)):
            # The mean squared gradient is the precision.
            share = np.concatenate([own[index].shares for own in shares])
            squares = np.concatenate([g[own[index].positions] ** 2 for g, own in zip(gradients, shares, strict=True)])
            constant, slope = nnls(np.column_stack([np.ones(len(share)), share]), squares)[0]
            tuning.stiffness[index] = np.array([max(constant, 0.1 * squares.mean(), 1e-8), slope])
        if len(self._plain):
            tuning.root = _metric_root(points[:, self._plain], gradients[:, self._plain])


def _metric_root(points: Array, gradients: Array) -> Array:
    """Each covariance is shrunk toward its diagonal.

    A variable that leans on the weights is wider than it is given them, and gets steps as wide as its draws.
    """

    def covariance(sample: Array) -> Array:
        matrix = np.atleast_2d(np.cov(sample.T))
        weight = len(sample) / (len(sample) + 3.0 * len(matrix))
        return weight * matrix + np.diag((1 - weight) * np.diag(matrix) + 1e-10)

    of_points = covariance(points)
    root = geometric_root(of_points, covariance(gradients))
    wider = np.sqrt(np.diag(of_points) / np.sum(root**2, axis=1))
    return wider.clip(1.0, _MOST_HASTE)[:, None] * root


pm.step_methods.STEP_METHODS.append(ReversibleJump)
