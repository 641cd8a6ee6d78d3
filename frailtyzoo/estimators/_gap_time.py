"""The estimator of Du, Jiang and Wang (2011): the maximum of their penalised marginal likelihood (10).

The smoothing is chosen by their score (13), given each row's expected frailty. This file finds that maximum by
quadrature; `samplers._complete_algorithm` finds it by the paper's stochastic approximation.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import square_root
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._criteria import CrossValidation, Laplace, integrated_over_frailties
from frailtyzoo.estimators._draws import (
    Draws,
    add_effect_bands,
    hazard_errors,
    information_criterion,
    normal_scores,
    variance_at_zero,
)
from frailtyzoo.estimators._exact import marginal_draws, shifts_given_deviation
from frailtyzoo.estimators._few_clusters import with_frailty
from frailtyzoo.estimators._laplace import add_smoothing, held_smoothing
from frailtyzoo.estimators._marginal import MarginalPoint, MarginalProblem, Setting, Tilt, maximise
from frailtyzoo.estimators._marginal_profiles import against_zero, deviation_error, frailty_test, profile_of
from frailtyzoo.estimators._marginal_surface import few_cluster_noise, frailty_allowance, sampled_shifts
from frailtyzoo.estimators._mode import (
    Mode,
    add_few_cluster_noise,
    carried,
    effect_spreads,
    joint_surface,
    over_smoothing,
    variance_components,
)
from frailtyzoo.estimators._penalized import Point, Problem, Variances, find_mode
from frailtyzoo.estimators._short_run import short_run
from frailtyzoo.estimators._variance_intervals import VarianceIntervals
from frailtyzoo.estimators._variances import LARGEST_DEVIATION, Search
from frailtyzoo.hazards._part import Drawn
from frailtyzoo.laws._effects import Effects, split_effects
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._membership import Membership


class Smoother:
    """Chooses the smoothing by the score (13), given each row's expected frailty; or once, by REML."""

    def __init__(self, problem: Problem, options: "GapTimeEstimator", spells: int) -> None:
        self._restricted = options.restricted
        self._fixed = options.criterion == "reml" or options.held is not None
        self.plain = dataclasses.replace(problem, z=Membership.nobody(len(problem.offset)), structures=(), gamma=False)
        self.score = CrossValidation(options.alpha, spells)
        # The score has local optima, so its search starts from the marginal likelihood's choice.
        search = Search(problem, Laplace())
        self.first = search.run_holding(options.held)
        self._units = search.units[: len(problem.blocks)]
        self.deviations = self.first.point.variances.smoothing
        self.u = self.first.point.x[: problem.size]
        self.converged = self.first.converged

    @property
    def scale(self) -> Array:
        return Variances(self.plain, self.deviations).scale

    def point(self, log_frailty: Array) -> Point:
        problem = dataclasses.replace(self.plain, offset=self.plain.offset + log_frailty)
        return Point(Variances(problem, self.deviations), self.u)

    def restriction(self, mode: Point) -> float:
        """What integrating the coefficients out adds to the frailty parameters' log likelihood, by Laplace."""
        volume = mode.factor.log_determinant(mode.problem.size) - mode.factor.log_determinant(0)
        return -0.5 * volume * self._restricted

    def tilt(self, deviation: float) -> Tilt:
        """The tilt with the restriction's slope here, for one shared frailty.

        Its second derivative changes no solution. Without it, steps toward a small variance overshoot and can cycle.
        """
        at = max(deviation, 0.05)
        near = self.first.point
        counts = near.problem.events_by_effect
        events = counts @ counts / counts.sum()
        low, high = (
            find_mode(Variances(near.problem, np.append(self.deviations, at + step)), near) for step in (-0.005, 0.005)
        )
        return Tilt((self.restriction(high) - self.restriction(low)) / 0.01 / Tilt(1.0, events).at(at)[1], events)

    def intervals(self, mode: Point) -> VarianceIntervals:
        """For frailties of any structure. Draws give no likelihood to profile, so this is Laplace's."""
        problem = mode.problem
        search = Search(problem, Laplace(0 if self._restricted else problem.size))
        highest = search.run(mode.variances.parameters, problem.roles == "smoothing", mode)
        return VarianceIntervals(search, highest, recentre=True)

    def choose(self, log_frailty: Array) -> None:
        """The coefficients change only by what the new smoothing makes of them."""
        if self._fixed:
            return
        here = self.point(log_frailty)
        old = find_mode(here.variances, here)
        new = Search(here.problem, self.score, self._units).run(self.deviations, near=old, tolerance=1e-5)
        self.deviations = new.parameters
        self.converged = new.converged
        larger = np.maximum(self.scale**2, here.variances.scale**2).clip(1e-300)
        self.u = new.point.x + (here.coefficients - old.coefficients) * self.scale / larger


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


class Approximator(Protocol):
    def quiet(self) -> "Approximator": ...

    def __call__(
        self,
        problem: Problem,
        smoother: Smoother,
        effects: Effects,
        data: SurvivalData,
        start: float | None,
        rng: np.random.Generator,
    ) -> Approximated: ...


def _by_quadrature(
    marginal: MarginalProblem, problem: Problem, smoother: Smoother, start: float | None
) -> tuple[MarginalPoint, int]:
    def maximum(deviation: float) -> MarginalPoint:
        setting = Setting(marginal, np.append(smoother.scale, 1.0), smoother.tilt(deviation))
        point = maximise(MarginalPoint(setting, np.append(smoother.u, max(deviation, 0.02))))
        smoother.u = point.x[:-1]
        return point

    point = maximum(abs(smoother.first.parameters[-1]) if start is None else start)
    for iteration in range(1, 201):
        before = point
        smoother.choose(np.log(point.mean_frailties())[problem.z.index[:, 0]])
        point = maximum(point.x[-1])
        change = problem.at_events @ (point.coefficients - before.coefficients)
        # In units of a standard error, summed over all directions.
        if point.likelihood.spans.event_weights @ change**2 < 1e-4 and abs(point.x[-1] - before.x[-1]) < 2e-4:
            point.converged &= smoother.converged
            return point, iteration
    point.converged = False
    return point, iteration


@dataclass(frozen=True)
class GapTimeEstimator:
    """`method` is what was asked for.

    A shared frailty takes quadrature in refits, and if its law cannot be explicit. If `sampled`, the hazard's
    coefficients are drawn by a short run of the sampler.
    """

    method: str
    criterion: str
    alpha: float
    restricted: bool
    start: float | None
    approximate: Approximator
    held: Array | None = None
    sampled: bool = False

    def for_refits(self, fit: Draws) -> "GapTimeEstimator":
        return dataclasses.replace(self, approximate=self.approximate.quiet(), held=held_smoothing(self.criterion, fit))

    @np.errstate(all="ignore")
    def __call__(self, parts: Parts[Effects], data: SurvivalData, draws: int, rng: np.random.Generator) -> Draws:
        effects = parts.frailty
        problem = Problem.of(parts, data)
        smoother = Smoother(problem, self, data.spells)
        log_frailty = np.zeros(len(data))
        info: dict[str, Any] = {"criterion": self.criterion, "method": self.method}
        if not problem.structures:
            smoother.choose(log_frailty)
            near = smoother.point(log_frailty)
            here = find_mode(near.variances, near)
            smoother.u = here.x
            info |= {"converged": smoother.converged, "log_marginal_likelihood": here.evaluation.value}
            fit = _about_mode(self, parts, data, here, here.coefficients, np.zeros(0), np.zeros((0, 0)), draws, rng)
        elif effects.shared and (effects.law.integration_method(self.method) == "quadrature" or not draws):
            point, iterations = _by_quadrature(MarginalProblem(parts, data), problem, smoother, self.start)
            if self.restricted and effects.law.as_penalty() is None and point.x[-1] > LARGEST_DEVIATION:
                # The restriction is a normal law's, and can outgrow the likelihood of one whose log spreads less.
                fit = dataclasses.replace(self, restricted=False)(parts, data, draws, rng)
                fit.notes.append(
                    f"Under this law ({effects.law}) the restricted likelihood has no maximum at a plausible "
                    "variance, so the fit is that of restricted=False, whose variance tends to be too small."
                )
                return fit
            info |= {"method": "quadrature", "iterations": iterations, "converged": bool(point.converged)}
            log_frailty = np.log(point.mean_frailties())[data.units]
            fit = _about_maximum(self, point, point.setting.tilt, data, draws, rng)
        else:
            result = self.approximate(problem, smoother, effects, data, self.start, rng)
            info |= result.info
            info["mcse"] = dict(zip(effects.variance_names(), np.sqrt(np.diag(result.error)).tolist(), strict=True))
            log_frailty = result.log_frailty
            if effects.shared:
                setting = Setting(MarginalProblem(parts, data), np.append(smoother.scale, 1.0))
                point = MarginalPoint(setting, np.append(smoother.u, result.variances))
                fit = _about_maximum(self, point, smoother.tilt(point.x[-1]), data, draws, rng)
            else:
                mode = find_mode(Variances(problem, np.append(smoother.deviations, result.variances)))
                fit = _about_mode(
                    self, parts, data, mode, smoother.scale * smoother.u, result.effects, result.covariance, draws, rng
                )
                if draws:
                    smoother.intervals(mode).add(fit, effects, result.variances, result.covariance, draws, rng)
                info["log_marginal_likelihood"] = integrated_over_frailties(mode)
        fit.info |= info
        fit.note_convergence(info["converged"], "criterion='reml', more max_iterations, fewer terms")
        if draws:
            here = smoother.point(log_frailty)
            score = smoother.score(here, here) - problem.likelihood.event @ log_frailty
            fit.info["cv_score"] = float(-score / data.spells)
            add_smoothing(fit, here, parts)
            degrees = problem.free + sum(fit.info["edf"].values()) + len(problem.roles) - len(problem.blocks)
            fit.info |= information_criterion(fit.info["log_marginal_likelihood"], degrees, partial=False)
        return fit


def _about_maximum(
    options: GapTimeEstimator,
    point: MarginalPoint,
    tilt: Tilt,
    data: SurvivalData,
    draws: int,
    rng: np.random.Generator,
) -> Draws:
    """The deviation follows its profile likelihood, restricted by the `tilt`. The coefficients are normal given it."""
    error = deviation_error(point)
    problem = point.problem
    curvature = point.curvature
    scale = point.setting.scale
    if point.x[-1] ** 2 <= 0.005 * min(error**2, 1.0):
        point = point.at(np.append(point.x[:-1], 0.0))
    if not draws:
        fit = marginal_draws(point, data, None, None, rng)
        fit.info |= {"sigma": float(point.x[-1]), "sigma_sd": error}
        return fit
    # Stochastic approximation ends near the maximum, and a profile starts from the maximum itself.
    start = point.at(np.append(point.x[:-1], max(point.x[-1], 0.02)), point.setting._replace(tilt=tilt))
    top, null = against_zero(maximise(start, 1e-6, curvature))
    deviations, others = profile_of(top, null, error).at(rng.permutation(normal_scores(draws)))
    on_profile = np.column_stack([others, deviations])
    given = scale[:, None] * np.pad(square_root(curvature.covariance()), ((0, 1), (0, 0)))
    shifts = given @ rng.standard_normal((draws, given.shape[1])).T
    if options.sampled:
        shifts = sampled_shifts(top, shifts, rng, over_smoothing=False)
    few = frailty_allowance(point, data, options.restricted)
    thetas = on_profile + shifts.T + few_cluster_noise(point, few, draws, rng)
    root = np.column_stack([given, error * scale * curvature.path])
    fit = marginal_draws(point, data, thetas, root, rng, options.sampled)
    fit.info |= {"sigma": float(point.x[-1]), "sigma_sd": error, "frailty_test": frailty_test(top, null)}
    fit.few_clusters = few
    if problem.blocks:
        thetas = on_profile + shifts_given_deviation(top, draws, rng).T
        add_effect_bands(fit, problem.parts.hazard, thetas[:, : problem.size])
    return fit


def _about_mode(
    options: GapTimeEstimator,
    parts: Parts[Effects],
    data: SurvivalData,
    mode: Point,
    coefficients: Array,
    effects: Array,
    covariance: Array,
    draws: int,
    rng: np.random.Generator,
) -> Draws:
    """The curvature is that of the joint `mode`, carried to the marginal estimate."""
    hazard = parts.hazard
    frailty = parts.frailty
    problem = mode.problem
    groupings = data.design.groupings
    variances = mode.variances.frailty
    spread = Mode.of(mode, frailty).spread
    effects = effects + spread / 2 * frailty.sloped(problem.structures)
    point = hazard.parameters(coefficients[None]) | frailty.from_variances(variances[None])
    fit = Draws(hazard.record(), frailty.fitted(), {}, point | split_effects(groupings, effects[None]))
    roles = problem.roles[len(problem.blocks) :]
    for name, role, value, variance in zip(
        frailty.variance_names(), roles, variances, np.diag(covariance), strict=True
    ):
        if role == "deviation" and value**2 < 0.005 * variance:
            fit.notes.append(variance_at_zero(name))
    if not draws:
        return fit
    drawn, drawn_effects = Mode(mode, effects, spread, 0.0).draw(draws, rng)
    fit.surface = surface = joint_surface(mode)
    fit.point |= effect_spreads(mode) if problem.structures else {}
    if options.sampled:
        sampled = short_run(surface, draws, rng, over_smoothing=False)
        drawn_effects -= carried(mode, sampled - drawn)
        drawn = sampled
    fit.few_clusters = few = with_frailty(data, variance_components(mode, data), options.restricted)
    add_few_cluster_noise(Drawn(drawn.T, drawn_effects.T), mode, few, hazard, surface, rng)
    shift = coefficients - mode.coefficients
    fit.parameters = hazard.parameters(drawn.T + shift) | split_effects(groupings, drawn_effects.T)
    root = mode.variances.scale[:, None] * square_root(mode.factor.covariance())
    fit.errors = hazard_errors(hazard, coefficients, root)
    if problem.blocks:
        add_effect_bands(fit, hazard, over_smoothing(mode, draws, rng).T + shift)
    return fit
