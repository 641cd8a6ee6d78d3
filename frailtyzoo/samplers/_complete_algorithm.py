"""The complete algorithm of Du, Jiang and Wang (2011), through `StochasticApproximation`.

Rows with the same frailties form a cell, which enters the frailties' law only by its events D and its summed
hazard A. The step moves the frailty parameters x in a PyMC model of the cells; the log hazard and its smoothing
move between its iterations. About the last x, where the hazard has the cells' `sums`, that model's log likelihood is

    δ'pull - δ' bend δ / 2 + Σ_cells [D b - sums exp(b + δ'growth)],   δ = the change in x.
"""

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import ConvergenceWarning
from frailtyzoo._prior_table import Priors
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._gap_time import Approximated, Smoother
from frailtyzoo.estimators._mode import Mode
from frailtyzoo.estimators._penalized import Problem, Variances, find_mode
from frailtyzoo.laws._effects import Effects
from frailtyzoo.samplers._controls import Controls
from frailtyzoo.samplers._density import Layout, central_point, compile_values
from frailtyzoo.samplers._latent import LatentStep
from frailtyzoo.samplers._stochastic import Schedule, StochasticApproximation
from frailtyzoo.terms._membership import Membership


@dataclass(frozen=True)
class Stochastic:
    """The settings of `StochasticApproximation`, as the estimator's `Approximator`."""

    schedule: str | Schedule
    tolerance: float
    max_iterations: int
    progressbar: bool

    def quiet(self) -> "Stochastic":
        return dataclasses.replace(self, progressbar=False)

    def __call__(
        self,
        problem: Problem,
        smoother: Smoother,
        effects: Effects,
        data: SurvivalData,
        start: float | None,
        rng: np.random.Generator,
    ) -> Approximated:
        return CompleteAlgorithm(problem, smoother, effects, data, start, self).run(self.progressbar, rng)


class _NoPriors(Priors):
    """Deviations on the whole line, where zero is an ordinary point."""

    def deviation(self, name: str) -> TensorVariable:
        return pm.Flat(f"deviation_{len(pm.modelcontext(None).free_RVs)}", initval=np.array(0.5))


def _unbounded(model: pm.Model, rv: TensorVariable) -> TensorVariable:
    transform = model.rvs_to_transforms[rv]
    return (transform.forward(rv, *rv.owner.inputs) if transform else rv).ravel()


class CompleteAlgorithm:
    """The log hazard follows the frailty parameters along `_slopes`, so that the step sees their profile
    likelihood. With the hazard held it would creep, and understate its Monte Carlo error."""

    def __init__(
        self,
        problem: Problem,
        smoother: Smoother,
        effects: Effects,
        data: SurvivalData,
        start: float | None,
        settings: Stochastic,
    ) -> None:
        self._problem = problem
        self._smoother = smoother
        self._effects = effects.for_rows(data)
        z = problem.z
        _, first, self._cell = np.unique(np.hstack([z.index, z.value]), axis=0, return_index=True, return_inverse=True)
        self._cells = Membership.each(self._cell)
        self._event_weights = problem.likelihood.event[problem.likelihood.event > 0]
        table = _NoPriors(None)
        self._effects.declare(table)
        with pm.Model(model=None, check_bounds=False) as model:
            tensors = self._effects.build(table, data)
            vector = tensors.pop("effects")
            latent = [rv for rv in model.free_RVs if rv.name.endswith("_z")]
            parameters = [rv for rv in model.free_RVs if rv not in latent]
            plain = (
                z.index.shape[1] == 1 and (z.value == 1).all() and np.array_equal(z.index[first, 0], np.arange(z.size))
            )
            eta = vector if plain else pt.sum(vector[z.index[first]] * z.value[first], axis=1)
            count = sum(int(np.prod(rv.type.shape)) for rv in parameters)
            self._add_likelihood(pt.concatenate([_unbounded(model, rv) for rv in parameters]), count, eta)
        self._start = point = central_point(model)
        point |= {name: np.array(float(start)) for name in point if name.startswith("deviation_") and start is not None}
        controlled = effects.shared and settings.schedule == "adaptive"
        self._step = StochasticApproximation(
            parameters,
            model=model,
            initial_point=point,
            schedule=Schedule(size=50) if controlled else settings.schedule,
            tolerance=settings.tolerance,
            max_iterations=settings.max_iterations,
        )
        self._latent = LatentStep(model, latent, point)
        self._step._controls = Controls(self._latent) if controlled else None
        self._everything = Layout(model, [], point)
        # The mean of exp(b) would depend on the unit and the zero of a slope's covariate.
        self._sloped = effects.sloped(problem.structures)
        averaged = pt.switch(self._sloped, vector, pt.exp(vector))
        self._multipliers = compile_values(model.replace_rvs_by_values([pt.exp(eta), averaged]), self._everything)
        self._names = list(tensors)
        self._laws = compile_values(model.replace_rvs_by_values(list(tensors.values())), self._everything)
        self._x = self._step._layout.flatten(point)
        self._slopes = np.zeros((count, problem.size))
        self._restriction = np.zeros(count)
        self._near = smoother.first.point
        # Of the cells' multipliers and of the effects: sums over this iteration's draws, and the running means.
        self._totals = (np.zeros(len(first)), np.zeros(z.size))
        self._cell_means = np.ones(len(first))
        self._effect_means = np.ones(z.size)
        self._kept = 0

    def _add_likelihood(self, x: TensorVariable, count: int, eta: TensorVariable) -> None:
        cells = self._cells.size
        shapes = {"x": (count,), "pull": (count,), "bend": (count, count), "sums": (cells,), "growth": (count, cells)}
        self._shared = held = {name: pytensor.shared(np.zeros(shape), shape=shape) for name, shape in shapes.items()}
        change = x - held["x"]
        hazard_part = pt.sum(change * (held["pull"] - 0.5 * pt.sum(held["bend"] * change, axis=1)))
        met = held["sums"] * pt.exp(eta + pt.sum(change[:, None] * held["growth"], axis=0))
        pm.Potential("events", hazard_part + pt.sum(self._cells.sums(self._problem.likelihood.event) * eta - met))

    def _variances(self, x: Array) -> Array:
        values = self._everything.other_values(self._start | self._step._layout.unflatten(x))
        return self._effects.to_variances(dict(zip(self._names, self._laws(*values), strict=True)))

    def _under(self, x: Array) -> Variances:
        return Variances(self._problem, np.append(self._smoother.deviations, self._variances(x)))

    def _find_slopes(self) -> None:
        """From the Laplace approximation. A wrong slope costs efficiency, and leaves the solution as it is."""
        self._near = find_mode(self._under(self._x), self._near)
        points = [
            self._near,
            *(find_mode(self._under(self._x + row), self._near) for row in 1e-3 * np.eye(len(self._x))),
        ]
        coefficients = np.array([own.coefficients for own in points])
        coefficients[:, -1] -= [Mode.of(own, self._effects).level for own in points]
        restrictions = np.array([self._smoother.restriction(own) for own in points])
        self._slopes = (coefficients[1:] - coefficients[0]) / 1e-3
        self._restriction = (restrictions[1:] - restrictions[0]) / 1e-3

    def _directions(self) -> Array:
        """The slopes, for the standardised coefficients; smoothing that has since grown damps them."""
        scale = self._smoother.scale
        return self._slopes * scale / (scale**2 + self._slopes**2 / 25 + 1e-300)

    def _publish(self) -> None:
        """Give the PyMC model the cells' sums, and the likelihood's expansion along the slopes."""
        problem = self._problem
        directions = self._directions()
        slopes = directions * self._smoother.scale
        evaluation = self._smoother.point(np.log(self._cell_means)[self._cell]).evaluation
        information = evaluation.information(self._cells)
        expected = self._cells.sums(evaluation.expected).clip(1e-300)
        growth = slopes @ information.cross.T / expected
        penalised = directions * problem.precision
        values = {
            "x": self._x,
            "pull": self._restriction
            + slopes @ (self._event_weights @ problem.at_events)
            - penalised @ self._smoother.u,
            "bend": slopes @ information.dense @ slopes.T - (growth * expected) @ growth.T + penalised @ directions.T,
            "sums": expected / self._cell_means,
            "growth": growth,
        }
        for name, value in values.items():
            self._shared[name].set_value(value)

    def _move_hazard(self, move: Array, gain: float = 1.0) -> None:
        change = self._problem.at_events @ (self._smoother.scale * move)
        self._smoother.u = self._smoother.u + gain * move / max(float(np.abs(change).max()), 1.0)

    def _control_totals(self, point: dict[str, Array], size: int) -> None:
        controls = self._step._controls
        if controls is None or controls.either_side is None:
            return
        point = point | self._step._layout.unflatten(self._x)
        above, below = (
            self._multipliers(*self._everything.other_values(self._latent.moved(point, z)))
            for z in controls.either_side
        )
        for total, high, low in zip(self._totals, above, below, strict=True):
            # The bound keeps a mean positive, and binds only while the parameters are far from the maximum.
            total += np.clip(size * (high - low) / 2, -total / 2, total / 2)

    def _after_draw(self, point: dict[str, Array], ends_iteration: bool) -> None:
        for total, drawn in zip(self._totals, self._multipliers(*self._everything.other_values(point)), strict=True):
            total += drawn
        if not ends_iteration:
            return
        problem = self._problem
        progress = self._step.progress
        size = progress.path[-1].sample_size
        self._control_totals(point, size)
        self._kept += size * bool(progress.batches)
        gain = size / (self._kept or size)
        here = self._smoother.point(np.log(self._totals[0] / size)[self._cell])
        for total, running in zip(self._totals, (self._cell_means, self._effect_means), strict=True):
            running += gain * (total / size - running)
            total[:] = 0.0
        # Equation (11), but with the curvature of the marginal likelihood: its own takes tiny steps in whatever
        # the frailties could also explain.
        factor = self._under(self._x).factor(
            here.evaluation.information(problem.z), np.zeros(problem.size + problem.z.size)
        )
        self._move_hazard(factor.solve(np.append(here.gradient, np.zeros(problem.z.size)))[: problem.size], gain)
        if len(progress.path) % (10 if progress.batches else 2) == 0:
            self._smoother.choose(np.log(self._cell_means)[self._cell])
        x = self._step._layout.flatten(point)
        self._move_hazard((x - self._x) @ self._directions())
        self._x = x
        self._find_slopes()
        self._publish()

    def run(self, progressbar: bool, rng: np.random.Generator) -> Approximated:
        self._publish()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = self._step.run(self._latent, random_seed=rng, progressbar=progressbar, callback=self._after_draw)
        x = self._x
        average = self._step.progress.average
        slopes = np.column_stack(
            [(self._variances(x + row) - self._variances(x)) / 1e-6 for row in 1e-6 * np.eye(len(x))]
        )
        covariance, error = (np.eye(len(x)),) * 2 if average is None else (average.covariances[0], average.error)
        visited = [self._step._layout.flatten(self._start), *(entry.x for entry in self._step.progress.path)]
        return Approximated(
            variances=self._variances(x),
            covariance=slopes @ covariance @ slopes.T,
            error=slopes @ error @ slopes.T,
            effects=np.log(self._effect_means, out=self._effect_means.copy(), where=~self._sloped),
            log_frailty=np.log(self._cell_means)[self._cell],
            info={
                "converged": found.converged,
                "iterations": len(found.path),
                "sweeps": int(found.path["sample_size"].sum()),
                "optimization_path": np.array([self._variances(own) for own in visited]),
            },
        )
