"""The complete algorithm of Du, Jiang and Wang (2011), through `StochasticApproximation`.

Rows with the same frailties form a cell, which enters the frailties' law only by its events D and its summed
hazard A. The step moves the frailty parameters in a PyMC model of the cells; the log hazard and its smoothing
move between its iterations.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from frailtyzoo._errors import ConvergenceWarning
from frailtyzoo._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._penalized import Problem, Variances, find_mode
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.models._effects import Effects
from frailtyzoo.models._gap_algorithm import Smoother
from frailtyzoo.models._mixed import Mode
from frailtyzoo.models._priors import Priors
from frailtyzoo.samplers._density import Layout, central_point, compile_function
from frailtyzoo.samplers._latent import LatentStep
from frailtyzoo.samplers._stochastic import StochasticApproximation


class _NoPriors(Priors):
    """Deviations on the whole line, where zero is an ordinary point."""

    def deviation(self, name: str) -> Any:
        return pm.Flat(f"deviation_{len(pm.modelcontext(None).free_RVs)}", initval=np.array(0.5))


@dataclass(frozen=True)
class Approximated:
    """The structures' parameters with their covariance and Monte Carlo covariance, and the effects.

    An effect is log E[exp(b) | data], or in a grouping with slopes E[b | data].
    """

    variances: Array
    covariance: Array
    error: Array
    effects: Array
    log_frailty: Array
    info: dict[str, Any]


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
        settings: dict[str, Any],
    ) -> None:
        self._problem, self._smoother, self._effects = problem, smoother, effects.for_rows(data)
        z, table = problem.z, _NoPriors(None)
        _, first, cell = np.unique(np.hstack([z.index, z.value]), axis=0, return_index=True, return_inverse=True)
        self._cells = Membership(cell.reshape(-1, 1), np.ones((len(data), 1)), len(first))
        self._effects.declare(table)
        with pm.Model(model=None, check_bounds=False) as model:
            vector, tensors = self._effects.build(table, data)
            latent = [rv for rv in model.free_RVs if rv.name.endswith("_z")]
            parameters = [rv for rv in model.free_RVs if rv not in latent]
            x = pt.concatenate(
                [
                    (
                        model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs) if model.rvs_to_transforms[rv] else rv
                    ).ravel()
                    for rv in parameters
                ]
            )
            count = sum(int(np.prod(rv.type.shape)) for rv in parameters)
            shapes = {
                "x": (count,),
                "pull": (count,),
                "bend": (count, count),
                "sums": (len(first),),
                "growth": (count, len(first)),
            }
            self._shared = held = {
                name: pytensor.shared(np.zeros(shape), shape=shape) for name, shape in shapes.items()
            }
            plain = (
                np.array_equal(z.index[first].ravel(), np.arange(z.size))
                and (z.value == 1).all()
                and z.index.shape[1] == 1
            )
            eta, moved = vector if plain else pt.sum(vector[z.index[first]] * z.value[first], axis=1), x - held["x"]
            rest = pt.sum(moved * (held["pull"] - 0.5 * pt.sum(held["bend"] * moved, axis=1)))
            pm.Potential(
                "events",
                rest
                + pt.sum(
                    self._cells.sums(data.event) * eta
                    - held["sums"] * pt.exp(eta + pt.sum(moved[:, None] * held["growth"], axis=0))
                ),
            )
        self._start = point = central_point(model)
        point |= {name: np.array(float(start)) for name in point if name.startswith("deviation_") and start is not None}
        self._step = StochasticApproximation(parameters, model=model, initial_point=point, **settings)
        self._latent, self._everything = LatentStep(model, latent, point), Layout(model, [], point)
        # The mean of exp(b) would depend on the unit and the zero of a slope's covariate.
        self._sloped = effects.sloped(problem.structures)
        averaged = pt.switch(self._sloped, vector, pt.exp(vector))
        self._multipliers = compile_function(model.value_vars, model.replace_rvs_by_values([pt.exp(eta), averaged]))
        self._names = [name for name in tensors if name != "effects"]
        self._laws = compile_function(
            model.value_vars, model.replace_rvs_by_values([tensors[name] for name in self._names])
        )
        self._x, self._slopes = self._step._layout.flatten(point), np.zeros((count, problem.size))
        self._restriction, self._near = np.zeros(count), smoother.first.point
        self._totals, self._averages, self._kept = (
            [np.zeros(len(first)), np.zeros(z.size)],
            [np.ones(len(first)), np.ones(z.size)],
            0,
        )

    def _variances(self, x: Array) -> Array:
        values = self._everything.other_values(self._start | self._step._layout.unflatten(x))
        return self._effects.to_variances(dict(zip(self._names, self._laws(*values), strict=True)))

    def _under(self, x: Array) -> Variances:
        return Variances(self._problem, np.append(self._smoother.deviations, self._variances(x)))

    def _find_slopes(self) -> None:
        """From the Laplace approximation. A wrong slope costs efficiency, and leaves the solution as it is."""
        near = find_mode(self._under(self._x), self._near)
        modes = [
            Mode.of(own, self._effects)
            for own in (near, *(find_mode(self._under(self._x + row), near) for row in 1e-3 * np.eye(len(self._x))))
        ]
        coefficients = np.array(
            [np.append(mode.point.coefficients[:-1], mode.point.coefficients[-1] - mode.level) for mode in modes]
        )
        restrictions = np.array([self._smoother.restriction(mode.point) for mode in modes])
        self._slopes, self._restriction, self._near = (
            (coefficients[1:] - coefficients[0]) / 1e-3,
            (restrictions[1:] - restrictions[0]) / 1e-3,
            near,
        )

    def _directions(self) -> Array:
        """The slopes, for the standardised coefficients; smoothing that has since grown damps them."""
        scale = self._smoother.scale
        return self._slopes * scale / (scale**2 + self._slopes**2 / 25 + 1e-300)

    def _publish(self) -> None:
        """Give the PyMC model the cells' sums, and the likelihood's expansion along the slopes."""
        problem, directions, means = self._problem, self._directions(), self._averages[0]
        evaluation, slopes = (
            self._smoother.point(np.log(means)[self._cells.index[:, 0]]).evaluation,
            directions * self._smoother.scale,
        )
        information, expected = evaluation.information(self._cells), self._cells.sums(evaluation.expected).clip(1e-300)
        growth = slopes @ information.cross.T / expected
        values = {
            "x": self._x,
            "pull": self._restriction
            + slopes @ problem.likelihood.event_sums
            - directions @ (problem.precision * self._smoother.u),
            "bend": slopes @ information.dense @ slopes.T
            - (growth * expected) @ growth.T
            + (directions * problem.precision) @ directions.T,
            "sums": expected / means,
            "growth": growth,
        }
        for name, value in values.items():
            self._shared[name].set_value(value)

    def _move_hazard(self, move: Array, gain: float = 1.0) -> None:
        change = self._problem.likelihood.at_events @ (self._smoother.scale * move)
        self._smoother.u = self._smoother.u + gain * move / max(float(np.abs(change).max()), 1.0)

    def _after_draw(self, point: dict[str, Array], ends_iteration: bool) -> None:
        for total, drawn in zip(self._totals, self._multipliers(*self._everything.other_values(point)), strict=True):
            total += drawn
        if not ends_iteration:
            return
        problem, smoother, progress, cell = self._problem, self._smoother, self._step.progress, self._cells.index[:, 0]
        size = progress.path[-1][2]
        self._kept += size * bool(progress.batches)
        gain, here = size / (self._kept or size), smoother.point(np.log(self._totals[0] / size)[cell])
        for total, running in zip(self._totals, self._averages, strict=True):
            running += gain * (total / size - running)
            total[:] = 0.0
        # Equation (11), but with the curvature of the marginal likelihood: its own takes tiny steps in whatever
        # the frailties could also explain.
        factor = self._under(self._x).factor(
            here.evaluation.information(problem.z), np.zeros(problem.size + problem.z.size)
        )
        self._move_hazard(factor.solve(np.append(here.gradient, np.zeros(problem.z.size)))[: problem.size], gain)
        if len(progress.path) % (10 if progress.batches else 2) == 0:
            smoother.choose(np.log(self._averages[0])[cell])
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
        x, average = self._x, self._step.progress.average
        slopes = np.column_stack(
            [(self._variances(x + row) - self._variances(x)) / 1e-6 for row in 1e-6 * np.eye(len(x))]
        )
        covariance, error = (np.eye(len(x)),) * 2 if average is None else (average.covariances[0], average.error)
        path = np.array(
            [
                self._variances(own)
                for own in (self._step._layout.flatten(self._start), *(entry[0] for entry in self._step.progress.path))
            ]
        )
        info = {
            "converged": found.converged,
            "iterations": len(found.path),
            "sweeps": int(found.path["sample_size"].sum()),
            "optimization_path": path,
        }
        log_frailty = np.log(self._averages[0])[self._cells.index[:, 0]]
        return Approximated(
            self._variances(x),
            slopes @ covariance @ slopes.T,
            slopes @ error @ slopes.T,
            np.log(self._averages[1], out=self._averages[1].copy(), where=~self._sloped),
            log_frailty,
            info,
        )
