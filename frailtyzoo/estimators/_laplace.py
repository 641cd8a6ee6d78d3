"""The penalised likelihood with explicit frailties, whose variances and smoothing a criterion chooses.

This is the estimator of Yu, Lin and Tu (2012) and of Du and Ma (2010), and serves any hazard.
"""

from dataclasses import dataclass, replace

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import square_root
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._criteria import CrossValidation, Laplace, integrated_over_frailties
from frailtyzoo.estimators._draws import (
    Draws,
    add_effect_bands,
    hazard_errors,
    information_criterion,
    report_smoothing,
    variance_at_bound,
    variance_at_zero,
)
from frailtyzoo.estimators._factor import Factor
from frailtyzoo.estimators._few_clusters import with_frailty, with_sandwich
from frailtyzoo.estimators._laplace_bias import remark_on_small_clusters
from frailtyzoo.estimators._mode import (
    Mode,
    add_few_cluster_noise,
    effect_spreads,
    joint_surface,
    over_smoothing,
    variance_components,
    with_effects,
)
from frailtyzoo.estimators._penalized import Point, Problem
from frailtyzoo.estimators._sandwich import Sandwich, robust_groups
from frailtyzoo.estimators._short_run import short_run
from frailtyzoo.estimators._variance_intervals import VarianceIntervals
from frailtyzoo.estimators._variances import Optimum, Search
from frailtyzoo.hazards._part import Drawn, GroupInfluence, HazardPart
from frailtyzoo.laws._effects import Effects, split_effects
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._penalties import block_slices


@dataclass(frozen=True)
class LaplaceEstimator:
    """`criterion` is "ml", "reml", "paper" or "cv". The blocks' deviations stay at `held`, if that is given.

    With `resmooth`, the test of no frailty chooses the smoothing anew. If `sampled`, the hazard's coefficients are
    drawn by a short run of the sampler.
    """

    criterion: str
    alpha: float = 1.4
    resmooth: bool = True
    held: Array | None = None
    sampled: bool = False

    def for_refits(self, fit: Draws) -> "LaplaceEstimator":
        return LaplaceEstimator(self.criterion, self.alpha, False, held_smoothing(self.criterion, fit))

    def __call__(self, parts: Parts[Effects], data: SurvivalData, draws: int, rng: np.random.Generator) -> Draws:
        hazard = parts.hazard
        effects = parts.frailty
        data = hazard.arranged(data)
        problem = Problem.of(parts, data)
        score = CrossValidation(self.alpha, data.spells)
        likelihoods = {"ml": Laplace(hazard.profiled), "reml": Laplace(), "paper": Laplace(problem.free, frozen=True)}
        search = Search(problem, score if self.criterion == "cv" else likelihoods[self.criterion])
        optimum = search.run_holding(self.held)
        point = optimum.point
        mode = Mode.of(point, effects, hazard.level is not None)
        fit = _report(_fitted(parts, data, mode, None, rng), optimum, effects)
        if not draws:
            return fit

        scale = point.variances.scale
        frailty = problem.roles != "smoothing"
        fit.surface = surface = joint_surface(point)
        groups = robust_groups(data)
        if groups is None:
            few = with_frailty(data, variance_components(point, data), self.criterion == "reml")
        else:
            few = with_sandwich(data, groups)
        fit.few_clusters = few

        centre = point.coefficients[:, None]
        coefficients = at_estimate = centre + scale[:, None] * point.factor.draw_coefficients(draws, rng)
        if self.sampled:
            coefficients = short_run(surface, draws, rng, hazard.draws_smoothing)
        elif hazard.draws_smoothing and problem.blocks:
            coefficients = over_smoothing(point, draws, rng)
        covariance = plain = point.factor.covariance()
        sandwich = by_group = None
        if groups is not None:
            scores = _scores(point, groups)
            sandwich = Sandwich(plain, scores, problem.precision, scale, few.inflation)
            covariance = sandwich.reported
            few = replace(few, sandwich=sandwich)
            shifts = coefficients - centre
            coefficients = centre + (sandwich.widened(shifts, rng) if self.sampled else sandwich.rescaled(shifts))
            at_estimate = centre + sandwich.rescaled(at_estimate - centre)
            by_group = GroupInfluence(groups, scores @ plain * scale, few.inflation)
        variances = np.zeros((draws, 0))
        if frailty.any():
            fit.point |= _gamma_statistics(fit, point) if effects.multiplier else effect_spreads(point)
            variances = self._add_variances(fit, effects, search, optimum, draws, rng)
            if self.criterion != "cv" and not effects.multiplier:
                remark_on_small_clusters(fit, parts, data, mode)
        drawn = with_effects(coefficients.T, mode, variances, effects, hazard, rng)
        add_few_cluster_noise(drawn, point, few, hazard, surface, rng)
        fit.parameters |= _fitted(parts, data, mode, drawn, rng, by_group).parameters
        root = scale[:, None] * square_root(covariance)
        fit.errors |= hazard_errors(hazard, _levelled(hazard, mode, point.coefficients), root)
        fit.info["criterion"] = self.criterion
        fit.info["log_partial_likelihood" if hazard.partial else "log_likelihood"] = point.evaluation.value
        add_smoothing(fit, point, parts)
        under_a_prior = surface.penalised | problem.coordinates.standard_normal
        degrees = problem.size - np.diag(plain)[under_a_prior].sum() + frailty.sum()
        unpenalised = integrated_over_frailties(point)
        fit.info["log_marginal_likelihood"] = float(likelihoods["ml"](point, point)) if hazard.partial else unpenalised
        fit.info |= information_criterion(unpenalised, degrees, hazard.partial)
        fit.info |= {} if groups is None else {"robust_clusters": int(groups.max()) + 1}
        if not hazard.draws_smoothing and not data.intervals.any():
            fit.info["cv_score"] = float(-score(point, point) / data.spells)
        if hazard.draws_smoothing and "smooth" in fit.parameters:
            _add_bands(fit, hazard, point, at_estimate, rng)
        elif problem.blocks and not hazard.draws_smoothing:
            shifts = over_smoothing(point, draws, rng) - centre
            shifts = shifts if sandwich is None else sandwich.rescaled(shifts)
            add_effect_bands(fit, hazard, (centre + shifts).T)
        return fit

    def _add_variances(
        self, fit: Draws, effects: Effects, search: Search, optimum: Optimum, count: int, rng: np.random.Generator
    ) -> Array:
        frailty = search.problem.roles != "smoothing"
        highest = optimum
        if self.criterion == "cv":
            # The score is no likelihood, so it gives neither an information nor a profile.
            search = Search(search.problem, Laplace(), search.units)
            highest = search.run(optimum.parameters, ~frailty, optimum.point)
            fit.remark(
                "Cross-validation chose the frailty's variance, but its interval and test are the marginal "
                "likelihood's, so the estimate can lie at an end of the interval, or beyond it."
            )
        intervals = VarianceIntervals(search, highest, resmooth=self.resmooth)
        covariance = search.covariance(optimum, frailty)
        return intervals.add(fit, effects, optimum.parameters[frailty], covariance, count, rng)


def _gamma_statistics(fit: Draws, point: Point) -> Parameters:
    """Each cluster's D and A. A gamma frailty's mode is its conditional mean, so its expected events are A E[U]."""
    problem = point.problem
    exposure = problem.z.sums(point.evaluation.expected) * np.exp(-fit.point["effects_0"][0, :, 0])
    return {"effects_events": problem.events_by_effect[None, :, None], "effects_exposure": exposure[None, :, None]}


def held_smoothing(criterion: str, fit: Draws) -> Array | None:
    """A resample repeats rows, which defeats cross-validation, so refits keep its choice of smoothing."""
    return np.sqrt(list(fit.info["smoothing_var"].values())) if criterion == "cv" else None


def _levelled(hazard: HazardPart, mode: Mode, coefficients: Array) -> Array:
    return coefficients if hazard.level is None else coefficients - mode.level * hazard.level


def _fitted(
    parts: Parts[Effects],
    data: SurvivalData,
    mode: Mode,
    drawn: Drawn | None,
    rng: np.random.Generator,
    by_group: GroupInfluence | None = None,
) -> Draws:
    hazard = parts.hazard
    groupings = data.design.groupings

    def natural(values: Drawn) -> Drawn:
        return Drawn(hazard.natural(_levelled(hazard, mode, values.coefficients)), values.effects)

    centre = Drawn(mode.point.coefficients[None], mode.effects[None])
    record, point, parameters = hazard.fitted(data, natural(centre), drawn and natural(drawn), rng, by_group=by_group)
    parameters |= {} if drawn is None else split_effects(groupings, drawn.effects)
    return Draws(record, parts.frailty.fitted(), parameters, point | split_effects(groupings, centre.effects))


def _scores(point: Point, groups: Array) -> Array:
    """(group, u)."""
    problem = point.problem
    scale = point.variances.scale
    loadings = point.variances.root.times(point.factor.loadings())
    by_effects = problem.z.matrix @ loadings / np.where(scale != 0, scale, np.inf)
    return point.evaluation.scores(groups, by_effects) * scale


def _add_bands(fit: Draws, hazard: HazardPart, point: Point, at_estimate: Array, rng: np.random.Generator) -> None:
    """The two bands of Yu, Lin and Tu, at the estimated smoothing.

    The frequentist one leaves out what the penalty adds.
    """
    covariance = point.factor.covariance()
    root = square_root(covariance - (covariance * point.problem.precision) @ covariance)
    noise = point.variances.scale[:, None] * (root @ rng.standard_normal(at_estimate.shape))
    bands = {"bayesian": at_estimate, "frequentist": point.coefficients[:, None] + noise}
    for name, coefficients in bands.items():
        fit.parameters[f"smooth_{name}"] = hazard.parameters(hazard.natural(coefficients.T))["smooth"]


def add_smoothing(fit: Draws, point: Point, parts: Parts[Effects]) -> None:
    """Report the smoothing at `point`, and the effective degrees of freedom of each term and grouping."""
    problem = point.problem
    variances = point.variances
    edf = 1 - np.diag(point.factor.covariance())
    report_smoothing(fit, problem.coordinates.blocks, block_slices(problem.blocks), variances.scale, edf, parts.names)
    prior = variances.prior(point.x)[2]
    slices = block_slices(tuple(item.size for item in problem.structures))
    for grouping, levels in zip(parts.frailty.groupings, slices, strict=False):
        # The trace of a block of the inverse is a derivative of the log determinant.
        raised = prior.copy()
        raised[levels] *= 1 + 1e-6
        other = Factor(point.information, variances.scale, problem.precision, variances.root, raised)
        trace = (other.log_determinant(problem.size) - point.factor.log_determinant(problem.size)) / 1e-6
        fit.info["edf"][grouping.name] = float(max(levels.stop - levels.start - trace, 0.0))


def _report(fit: Draws, optimum: Optimum, effects: Effects) -> Draws:
    """Add the frailty's parameters to the point, and say what the user should know of the search."""
    roles = optimum.point.problem.roles
    frailty = roles != "smoothing"
    fit.point |= effects.from_variances(optimum.parameters[None, frailty])
    fit.note_convergence(optimum.converged, "another criterion, fewer terms")
    fit.info["iterations"] = optimum.iterations
    rows = effects.quantities(fit.point)
    zeros = {name for item in rows for name, value in zip(item.names, item.draws[0], strict=True) if value == 0}
    for name, role, value, at_bound in zip(
        effects.variance_names(), roles[frailty], optimum.parameters[frailty], optimum.at_bound[frailty], strict=True
    ):
        if at_bound:
            fit.problems.append(variance_at_bound(name))
        elif role == "deviation" and value == 0 and name in zeros:
            fit.notes.append(variance_at_zero(name))
        elif role == "deviation" and value == 0:
            fit.notes.append(
                f"The covariance of {name} is singular: its correlation with the other effects of its cluster is at "
                "1 or -1."
            )
    return fit
