"""The smoothing of Du, Jiang and Wang (2011), and their estimate without Monte Carlo."""

import dataclasses
from typing import Any

import numpy as np

from frailtyzoo._jit import Array
from frailtyzoo.estimators._criteria import CrossValidation, Laplace
from frailtyzoo.estimators._marginal import MarginalPoint, Tilt, maximise_marginal
from frailtyzoo.estimators._penalized import Point, Problem, Variances, find_mode
from frailtyzoo.estimators._variances import Search
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.models._shared_integral import SharedIntegral


class Smoother:
    """Chooses the smoothing by the score (13), given each row's expected frailty; or once, by REML."""

    def __init__(self, problem: Problem, options: dict[str, Any], spells: int) -> None:
        criterion, alpha, held, self._restricted = (
            options["criterion"],
            options["alpha"],
            options.get("held"),
            options["restricted"],
        )
        self.plain = dataclasses.replace(problem, z=Membership.nobody(len(problem.offset)), structures=(), gamma=False)
        self.score, self._fixed = CrossValidation(alpha, spells), criterion == "reml" or held is not None
        # The score has local optima, so its search starts from the marginal likelihood's choice.
        search = Search(problem, Laplace())
        self.first = first = search.run_holding(held)
        self._units = search.units[: len(problem.blocks)]
        self.deviations, self.u = first.parameters[: len(problem.blocks)], first.point.x[: problem.size]
        self.converged = first.converged

    @property
    def scale(self) -> Array:
        return Variances(self.plain, self.deviations).scale

    def point(self, log_frailty: Array) -> Point:
        return Point(
            Variances(dataclasses.replace(self.plain, offset=self.plain.offset + log_frailty), self.deviations), self.u
        )

    def restriction(self, mode: Point) -> float:
        """What integrating the coefficients out adds to the frailty parameters' log likelihood, by Laplace."""
        return (
            -0.5 * (mode.factor.log_determinant(mode.problem.size) - mode.factor.log_determinant(0)) * self._restricted
        )

    def tilt(self, deviation: float) -> Tilt:
        """The tilt with the restriction's slope here, for one shared frailty.

        Its bend changes no solution. Without it, steps toward a small variance overshoot and can cycle.
        """
        at, counts = max(deviation, 0.05), self.first.point.problem.events_by_effect
        events = counts @ counts / counts.sum()
        low, high = (
            find_mode(Variances(self.first.point.problem, np.append(self.deviations, at + step)), self.first.point)
            for step in (-0.005, 0.005)
        )
        return Tilt((self.restriction(high) - self.restriction(low)) / 0.01 / Tilt(1.0, events).at(at)[1], events)

    def choose(self, log_frailty: Array) -> None:
        """The coefficients change only by what the new smoothing makes of them."""
        if not self._fixed:
            here = self.point(log_frailty)
            old = find_mode(here.variances, here)
            new = Search(here.problem, self.score, self._units).run(self.deviations, near=old, tolerance=1e-5)
            self.deviations, self.converged = new.parameters, new.converged
            self.u = new.point.x + (here.coefficients - old.coefficients) * self.scale / np.maximum(
                self.scale**2, here.variances.scale**2
            ).clip(1e-300)


def by_quadrature(
    problem: Problem, smoother: Smoother, integral: SharedIntegral, start: float | None
) -> tuple[MarginalPoint, int]:
    deviation = abs(smoother.first.parameters[-1]) if start is None else start
    point = maximise_marginal(
        problem, integral, smoother.scale, np.append(smoother.u, deviation), smoother.tilt(deviation)
    )
    for iteration in range(1, 201):
        smoother.u, before = point.x[:-1], point
        smoother.choose(np.log(point.means)[problem.z.index[:, 0]])
        point = maximise_marginal(
            problem, integral, smoother.scale, np.append(smoother.u, point.x[-1]), smoother.tilt(point.x[-1])
        )
        change = problem.likelihood.at_events @ (point.scale * point.x[:-1] - before.scale * before.x[:-1])
        # In units of a standard error, summed over all directions.
        if change @ change < 1e-4 and abs(point.x[-1] - before.x[-1]) < 2e-4:
            smoother.u = point.x[:-1]
            point.converged &= smoother.converged
            return point, iteration
    point.converged = False
    return point, iteration
