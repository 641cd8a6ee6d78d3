"""What the variance parameters are chosen to maximise, each on the scale of a log likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.estimators._penalized import Point
from frailtyzoo.laws._gamma import stirling_error


def _gamma_integral(events: Array, variance: float) -> float:
    """Summed over clusters, the exact integral over a gamma frailty less its integrand's peak."""
    if variance < 1e-12:
        return 0.0

    shape = np.array(1 / variance)
    return float(np.sum(stirling_error(shape + events) - stirling_error(shape) - 0.5 * np.log1p(events * variance)))


@dataclass(frozen=True)
class Laplace:
    """The marginal likelihood, with all coefficients integrated out but the last so many, which are `profiled`.

    With `frozen`, the information counts as a constant of the variances. That gives the estimating equations
    (11) and (12) of Yu, Lin and Tu (2012).
    """

    profiled: int = 0
    frozen: bool = False

    def __call__(self, point: Point, anchor: Point) -> float:
        problem = point.problem
        factor = (
            point.variances.factor(anchor.information, point.x) if self.frozen and anchor is not point else point.factor
        )
        volume = factor.log_determinant(problem.size - self.profiled)
        if not problem.gamma:
            return point.value - 0.5 * volume
        integral = _gamma_integral(problem.events_by_effect, point.variances.frailty[-1] ** 2)
        return point.value - 0.5 * (volume - factor.log_determinant(0)) + integral


def integrated_over_frailties(point: Point) -> float:
    """The log likelihood of the coefficients, without their penalty."""
    return float(Laplace(point.problem.size)(point, point) + point.penalty)


@dataclass(frozen=True)
class CrossValidation:
    """Minus n times the score (2.7) of Du and Ma (2010), for n `spells`."""

    alpha: float
    spells: int

    def optimism(self, point: Point, factor: Factor) -> float:
        """By how much the events' log hazards would fall if each row were left out of its own fit."""
        problem = point.problem
        root = point.variances.root
        died = problem.likelihood.event > 0
        weights = problem.likelihood.event[died]
        dense = problem.at_events * point.variances.scale
        total = np.concatenate([weights @ dense, root.transposed(problem.z.sums(problem.likelihood.event))])
        dense *= np.sqrt(weights)[:, None]
        effects = None
        if problem.z.size:
            effects = sparse.csr_array(sparse.diags_array(np.sqrt(weights)) @ problem.z.matrix[died] @ root.as_sparse())
        count = max(self.spells, 2)
        return (factor.quadratic_sum(dense, effects) - total @ factor.solve(total) / count) * count / (count - 1)

    def __call__(self, point: Point, anchor: Point) -> float:
        return point.evaluation.value - self.alpha * self.optimism(point, point.factor)


Criterion = Laplace | CrossValidation
