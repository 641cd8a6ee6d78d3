"""Markov chain Monte Carlo stochastic approximation, (15) of Du, Jiang and Wang (2011), as a PyMC step method."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from frailtyzoo._backend._compat import give_generator, inference_data, python_mode
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._progress import progress
from frailtyzoo._errors import ConvergenceWarning, check_between, check_choice, check_count, warn
from frailtyzoo.samplers._averaging import Average, Batch, average, positive, trend
from frailtyzoo.samplers._controls import Controls
from frailtyzoo.samplers._density import Layout, central_point, compile_density

# The information is a difference of scores, and varies far less than they do.
_INFORMATION_EVERY = 5
_DIFFERENCE = 1e-05


@dataclass(frozen=True)
class Schedule:
    """The step sizes and sample sizes of `StochasticApproximation`.

    Iteration k of the burn-in takes a whole step on `size` draws, plus k² if `growing`. After it, with r the
    correlation of the last `window` estimates with their iteration and t = 1 - r², the step is ``k ** -t`` and
    the sample ``size + k ** (2 * (1 - t))``. The paper's is ``Schedule(300, 20, 300, growing=True)``.

    Parameters
    ----------
    burn_in : int, optional
        Iterations before the first window. By default the burn-in ends once a window shows no trend.
    window, size : int
        The iterations over which a trend is judged, and the least draws in an iteration.
    growing : bool
        Whether the burn-in's samples grow.
    """

    burn_in: int | None = None
    window: int = 20
    size: int = 100
    growing: bool = False

    def __post_init__(self) -> None:
        check_count("burn_in", self.burn_in or 0, 0)
        check_count("window", self.window, 5)
        check_count("size", self.size, 10)


@dataclass(frozen=True)
class MarginalEstimate:
    """What `StochasticApproximation.run` returns.

    Attributes
    ----------
    summary : DataFrame
        By parameter: `estimate`, its standard error `sd`, and their Monte Carlo errors `mcse` and `sd_mcse`.
    path : DataFrame
        By iteration: the parameters, `gain` and `sample_size`.
    converged : bool
    """

    summary: pd.DataFrame
    path: pd.DataFrame
    converged: bool

    @property
    def idata(self) -> Any:
        """The path for ArviZ, in the group ``optimization_path``. It has no posterior."""
        return inference_data(
            {
                "optimization_path": xr.Dataset.from_dataframe(
                    self.path.rename(columns=lambda name: name.replace("/", "_"))
                )
            }
        )


class Iteration(NamedTuple):
    """Where an iteration left the parameters, the gain of its step, and the number of latent draws that it took."""

    x: Array
    gain: float
    sample_size: int


class _Errors(NamedTuple):
    """The columns of `MarginalEstimate.summary`, on the parameters' own scale."""

    estimate: Array
    sd: Array
    mcse: Array
    sd_mcse: Array


@dataclass
class _Progress:
    proxy: Array
    size: int
    gain: float = 1.0
    scores: list[Array] = field(default_factory=list)
    informations: list[Array] = field(default_factory=list)
    path: list[Iteration] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)
    burnt_in: bool = False
    converged: bool = False
    average: Average | None = None
    table: _Errors | None = None


@dataclass_state
class _State(StepMethodState):
    tune: bool
    progress: Any


class StochasticApproximation(BlockedStep):
    """Climb to the maximum of the marginal likelihood, beside any step that samples the latent variables.

    Each call takes the score of `vars` from the model's graph at the current latent draw. Once it has the
    iteration's sample, it moves them by (15). The priors of `vars` are ignored. The estimate is the average of
    the Newton steps after the burn-in, and standard errors are Louis's (1982).

    Use `run`, which stops by itself. In ``pm.sample(step=[this, latent])`` the variables stay at the estimate
    once it has converged, and the statistics ``<name>_sd`` and ``<name>_mcse`` hold its errors. That trace is
    an optimisation path and no posterior: the statistic `optimization_path` marks it, and a warning says so.

    Parameters
    ----------
    vars : list
        The parameters, which must be continuous.
    schedule : "adaptive", "paper" or Schedule
        The paper's takes 11 million draws before it starts to adapt.
    tolerance : float
        Stop when each Monte Carlo error is below this share of the standard error.
    max_iterations : int
        Stop after so many, converged or not.
    model, rng, initial_point, compile_kwargs, blocked
        As for any of PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> from frailtyzoo.samplers import StochasticApproximation
    >>> with pm.Model():
    ...     mean = pm.Flat("mean")
    ...     latent = pm.Normal("latent", mean, 1, shape=4)
    ...     y = pm.Normal("y", latent, 1, observed=[1.0, 2.0, 4.0, 5.0])
    ...     found = StochasticApproximation([mean], tolerance=0.05).run(random_seed=1, progressbar=False)
    >>> round(found.summary.loc["mean", "estimate"])
    3
    """

    name = "stochastic_approximation"
    default_blocked = True
    _state_class = _State

    def __init__(
        self,
        vars: Any,
        *,
        schedule: str | Schedule = "adaptive",
        tolerance: float = 0.02,
        max_iterations: int = 1000,
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        blocked: bool = True,
    ) -> None:
        if not isinstance(schedule, Schedule):
            check_choice("schedule", schedule, ("adaptive", "paper"))
            schedule = Schedule(300, 20, 300, growing=True) if schedule == "paper" else Schedule()
        check_between("tolerance", tolerance, 0, 1)
        check_count("max_iterations", max_iterations)
        self._model = model = pm.modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        if not self.vars or any(not variable.dtype.startswith("float") for variable in self.vars):
            raise ValueError("StochasticApproximation needs one or more continuous variables in vars.")
        self._start = initial_point or central_point(model)
        self._layout = layout = Layout(model, self.vars, self._start)
        own = [model.values_to_rvs[variable] for variable in self.vars]
        logp = model.logp(vars=[rv for rv in (*model.basic_RVs, *model.potentials) if rv not in own])
        self._score = compile_density(logp, layout)
        x, natural = layout.on_vector(model.replace_rvs_by_values(own))
        self._natural = pytensor.function([x], natural, mode=python_mode())
        shapes = [np.shape(value) for value in self._natural(layout.flatten(self._start))]
        self._names = [
            rv.name + (str(list(index)) if shape else "")
            for rv, shape in zip(own, shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        self._columns = [f"{name.replace('/', '_')}_{what}" for name in self._names for what in ("sd", "mcse")]
        kinds = {
            "optimization_path": bool,
            "converged": bool,
            "iteration": np.int64,
            "gain": np.float64,
            "sample_size": np.int64,
        }
        kinds |= dict.fromkeys(self._columns, np.float64)
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes: dict[str, Any] = {name: (kind, []) for name, kind in kinds.items()}
        self._schedule = schedule
        self._tolerance = tolerance
        self._most = max_iterations
        self.rng = get_random_generator(rng)
        self.tune = True
        self._warned = False
        self._controls: Controls | None = None
        self.reset_tuning()

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """It does not sample, so PyMC must never choose it unasked."""
        return Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        self.progress = _Progress(np.eye(self._layout.size), self._schedule.size + self._schedule.growing)

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        if not self._warned:
            self._warned = True
            warn("With StochasticApproximation the trace is an optimisation path, not a posterior.", UserWarning)
        point = self._advance(point)
        state = self.progress
        errors = np.full(len(self._columns), np.nan)
        if state.table is not None:
            errors = np.column_stack([state.table.sd, state.table.mcse]).ravel()
        statistics = {
            "optimization_path": True,
            "converged": state.converged,
            "iteration": len(state.path),
            "gain": state.gain,
            "sample_size": state.size,
        }
        return point, [statistics | dict(zip(self._columns, errors, strict=True))]

    def _advance(self, point: dict[str, Array]) -> dict[str, Array]:
        state = self.progress
        if state.converged or len(state.path) >= self._most:
            return point
        x = self._layout.flatten(point)
        others = self._layout.other_values(point)
        logp, score = self._score(x, *others)
        if len(state.scores) % _INFORMATION_EVERY == 0:
            steps = _DIFFERENCE * np.maximum(np.abs(x), 0.1)
            state.informations.append(
                np.array(
                    [
                        (score - self._score(x + row, *others)[1]) / size
                        for row, size in zip(np.diag(steps), steps, strict=True)
                    ]
                )
            )
            if self._controls is not None:
                moved = [point | self._layout.unflatten(x + row) for row in np.diag(steps)]
                self._controls.keep_difference(moved, steps)
        state.scores.append(score)
        if self._controls is not None:
            self._controls.keep_draw()
        if len(state.scores) < state.size:
            return point

        batch = Batch.of(x, np.array(state.scores), np.array(state.informations))
        if not np.isfinite(batch.score).all() or not np.isfinite(batch.complete).all():
            raise ValueError("The score is not finite. Start the parameters and the latent variables elsewhere.")
        information = positive(batch.complete)
        if self._controls is not None:
            batch = self._controls.applied(batch, np.array(state.scores))
            # The observed information is now precise enough to step by, up to five times as far.
            information = 0.2 * information + 0.8 * positive(batch.complete - batch.missing)
        state.scores = []
        state.informations = []
        state.proxy = (1 - state.gain) * state.proxy + state.gain * information
        move = state.gain * np.linalg.solve(state.proxy, batch.score)
        # Far from the optimum a Newton step can overshoot without bound.
        for _ in range(30):
            if self._score(x + move, *others)[0] > logp - 10.0 * len(x) - move @ state.proxy @ move:
                break
            move /= 2
        state.path.append(Iteration(x + move, state.gain, state.size))
        if state.burnt_in:
            state.batches.append(batch)
            self._summarise()
        self._plan()
        return point | self._layout.unflatten(state.average.estimate if state.converged and state.average else x + move)

    def _plan(self) -> None:
        state = self.progress
        schedule = self._schedule
        k = len(self.progress.path) + 1
        drift = trend(np.array([entry.x for entry in state.path[-schedule.window :]])) if k > schedule.window else 1.0
        state.burnt_in |= drift < 0.25 if schedule.burn_in is None else k > schedule.burn_in + schedule.window
        if state.burnt_in:
            state.gain = k ** (drift - 1)
            state.size = schedule.size + min(int(k ** (2 * drift)), 20 * schedule.size + k * k * schedule.growing)
        else:
            state.size = schedule.size + k * k * schedule.growing

    def _on_own_scale(self, x: Array) -> Array:
        return np.concatenate([np.ravel(value) for value in self._natural(x)])

    def _summarise(self) -> None:
        state = self.progress
        if len(state.batches) < 5:
            return
        state.average = found = average(state.batches)
        estimate = self._on_own_scale(found.estimate)
        slopes = np.column_stack(
            [(self._on_own_scale(found.estimate + row) - estimate) / 1e-6 for row in 1e-6 * np.eye(len(found.estimate))]
        )
        errors = np.sqrt(np.einsum("jk,bkl,jl->bj", slopes, found.covariances, slopes))
        state.table = _Errors(
            estimate=estimate,
            sd=errors[0],
            mcse=np.sqrt(np.diag(slopes @ found.error @ slopes.T)),
            sd_mcse=errors[1:].std(axis=0) * np.sqrt(len(errors) - 2),
        )
        state.converged = len(state.batches) >= self._schedule.window and bool(
            (state.table.mcse <= self._tolerance * state.table.sd).all()
        )

    def run(
        self,
        latent_step: Any = None,
        *,
        start: dict[str, Array] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        callback: Callable[[dict[str, Array], bool], None] | None = None,
    ) -> MarginalEstimate:
        """Alternate with the latent variables' step until the Monte Carlo error is small enough.

        Parameters
        ----------
        latent_step : step method, optional
            By default, what PyMC assigns to the other variables.
        start : dict, optional
            Values of some variables, by the names in ``model.initial_point()``.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        progressbar : bool
            Whether to show progress.
        callback : function, optional
            Called with each point, and whether it ends an iteration.
        """
        if latent_step is None:
            steps, others = pm.sampling.mcmc.assign_step_methods(self._model, self)
            latent = pm.sampling.mcmc.instantiate_steppers(self._model, steps[1:], others, initial_point=self._start)
            latent_step = pm.step_methods.CompoundStep(latent) if isinstance(latent, list) else latent
        for name in start or {}:
            check_choice("A key of start", name, self._start)
        point = copy.deepcopy(self._start) | {
            name: np.asarray(value, dtype=float) for name, value in (start or {}).items()
        }
        give_generator(latent_step, np.random.default_rng(random_seed), 10 * self._schedule.size, 10**6)
        self.reset_tuning()
        latent_step.tune = True
        if hasattr(latent_step, "reset_tuning"):
            latent_step.reset_tuning()
        state = self.progress
        tuning = True
        for _ in range(self._schedule.size):
            point = latent_step.step(point)[0]
        with progress("Stochastic approximation", 100, progressbar) as update:
            while not state.converged and len(state.path) < self._most:
                point = self._advance(latent_step.step(point)[0])
                if callback is not None:
                    callback(point, not state.scores)
                if state.burnt_in and tuning:
                    latent_step.stop_tuning()
                    tuning = False
                if not state.scores and state.table is not None:
                    # The Monte Carlo variance falls as one over the work done.
                    share_done = min((self._tolerance * state.table.sd / state.table.mcse).min() ** 2, 1.0)
                    update(100 if state.converged else int(99 * np.nan_to_num(share_done)))
        if not state.converged:
            warn(
                f"Stochastic approximation did not reach its tolerance in {self._most} iterations. "
                "Raise max_iterations or tolerance.",
                ConvergenceWarning,
            )
        path = pd.DataFrame(
            [[*self._on_own_scale(entry.x), entry.gain, entry.sample_size] for entry in state.path],
            columns=[*self._names, "gain", "sample_size"],
        )
        table = (
            np.column_stack([path.iloc[-1, :-2], np.full((len(self._names), 3), np.nan)])
            if state.table is None
            else np.column_stack(state.table)
        )
        return MarginalEstimate(
            pd.DataFrame(table, index=self._names, columns=list(_Errors._fields)),
            path.rename_axis("iteration"),
            state.converged,
        )
