"""The penalised likelihood with explicit frailties, whose variances and smoothing a criterion chooses.

This is the estimator of Yu, Lin and Tu (2012) and of Du and Ma (2010), and serves any hazard.
"""

from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import square_root
from frailtyzoo._errors import listing
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._criteria import CrossValidation, Laplace
from frailtyzoo.estimators._draws import (
    Draws,
    add_effect_bands,
    hazard_errors,
    information_criterion,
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
from frailtyzoo.estimators._sandwich import rescaled, robust_groups, sandwich, with_covariance, without_collapse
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

    def for_refits(self, found: Draws) -> "LaplaceEstimator":
        return LaplaceEstimator(self.criterion, self.alpha, False, held_smoothing(self.criterion, found))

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
        found = _report(_fitted(parts, data, mode, None, rng), optimum, effects)
        if not draws:
            return found

        scale = point.variances.scale
        frailty = problem.roles != "smoothing"
        found.surface = surface = joint_surface(point)
        groups = robust_groups(data)
        few = (
            with_frailty(data, variance_components(point, data), self.criterion == "reml")
            if groups is None
            else with_sandwich(data, groups)
        )
        found.few_clusters = few

        centre = point.coefficients[:, None]
        coefficients = at_estimate = centre + scale[:, None] * point.factor.draw_coefficients(draws, rng)
        if self.sampled:
            coefficients = short_run(surface, draws, rng, hazard.draws_smoothing)
        elif hazard.draws_smoothing and problem.blocks:
            coefficients = over_smoothing(point, draws, rng)
        covariance = for_draws = plain = point.factor.covariance()
        by_group = None
        if groups is not None:
            scores = _scores(point, groups)
            covariance = sandwich(plain, scores, problem.precision)
            for_draws = without_collapse(sandwich(plain, scores * np.sqrt(few.inflation), problem.precision), plain)
            few = few.beside(covariance, for_draws, scale)
            coefficients = centre + with_covariance(coefficients - centre, scale, plain, for_draws, self.sampled, rng)
            at_estimate = centre + rescaled(at_estimate - centre, scale, plain, for_draws)
            by_group = GroupInfluence(groups, scores @ plain * scale, few.inflation)
        variances = np.zeros((draws, 0))
        if frailty.any():
            found.point |= _gamma_statistics(found, point) if effects.multiplier else effect_spreads(point)
            variances = self._add_variances(found, effects, search, optimum, draws, rng)
            if self.criterion != "cv" and not effects.multiplier:
                remark_on_small_clusters(found, parts, data, mode)
        drawn = with_effects(coefficients.T, mode, variances, effects, hazard, rng)
        add_few_cluster_noise(drawn, point, few, hazard, surface, rng)
        found.parameters |= _fitted(parts, data, mode, drawn, rng, by_group).parameters
        found.errors |= hazard_errors(
            hazard, _levelled(hazard, mode, point.coefficients), scale[:, None] * square_root(covariance)
        )
        found.info["criterion"] = self.criterion
        found.info["log_partial_likelihood" if hazard.partial else "log_likelihood"] = point.evaluation.value
        add_smoothing(found, point, parts)
        held_back = np.diag(plain)[problem.coordinates.standard_normal].sum()
        degrees = problem.free + sum(_kept(point)) + int(frailty.sum()) - held_back
        unpenalised = Laplace(problem.size)(point, point) + 0.5 * problem.precision @ point.x[: problem.size] ** 2
        found.info["log_marginal_likelihood"] = float(
            likelihoods["ml"](point, point) if hazard.partial else unpenalised
        )
        found.info |= information_criterion(unpenalised, degrees, hazard.partial)
        found.info |= {} if groups is None else {"robust_clusters": int(groups.max()) + 1}
        if not hazard.draws_smoothing and not data.intervals.any():
            found.info["cv_score"] = float(-score(point, point) / data.spells)
        if hazard.draws_smoothing and "smooth" in found.parameters:
            _add_bands(found, hazard, point, at_estimate, rng)
        elif problem.blocks and not hazard.draws_smoothing:
            shifts = over_smoothing(point, draws, rng) - point.coefficients[:, None]
            shifts = shifts if groups is None else rescaled(shifts, scale, plain, for_draws)
            add_effect_bands(found, hazard, point.coefficients + shifts.T)
        return found

    def _add_variances(
        self, found: Draws, effects: Effects, search: Search, optimum: Optimum, count: int, rng: np.random.Generator
    ) -> Array:
        frailty = search.problem.roles != "smoothing"
        highest = optimum
        if self.criterion == "cv":
            # The score is no likelihood, so it gives neither an information nor a profile.
            search = Search(search.problem, Laplace(), search.units)
            highest = search.run(optimum.parameters, ~frailty, optimum.point)
            found.remark(
                "Cross-validation chose the frailty's variance, but its interval and test are the marginal "
                "likelihood's, so the estimate can lie at an end of the interval, or beyond it."
            )
        intervals = VarianceIntervals(search, highest, resmooth=self.resmooth)
        return intervals.add(
            found, effects, optimum.parameters[frailty], search.covariance(optimum, frailty), count, rng
        )


def _gamma_statistics(found: Draws, point: Point) -> Parameters:
    """Each cluster's D and A. A gamma frailty's mode is its conditional mean, so its expected events are A E[U]."""
    problem = point.problem
    exposure = problem.z.sums(point.evaluation.expected) * np.exp(-found.point["effects_0"][0, :, 0])
    return {"effects_events": problem.events_by_effect[None, :, None], "effects_exposure": exposure[None, :, None]}


def held_smoothing(criterion: str, found: Draws) -> Array | None:
    """A resample repeats rows, which defeats cross-validation, so refits keep its choice of smoothing."""
    return np.sqrt(list(found.info["smoothing_var"].values())) if criterion == "cv" else None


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

    def natural(own: Drawn) -> Drawn:
        return Drawn(hazard.natural(_levelled(hazard, mode, own.coefficients)), own.effects)

    centre = Drawn(mode.point.coefficients[None], mode.effects[None])
    record, point, parameters = hazard.fitted(data, natural(centre), drawn and natural(drawn), rng, by_group=by_group)
    parameters |= {} if drawn is None else split_effects(groupings, drawn.effects)
    return Draws(record, parts.frailty.fitted(), parameters, point | split_effects(groupings, centre.effects))


def _scores(point: Point, groups: Array) -> Array:
    """(group, u)."""
    problem = point.problem
    scale = point.variances.scale
    by_effects = (
        problem.z.matrix @ point.variances.root.times(point.factor.loadings()) / np.where(scale != 0, scale, np.inf)
    )
    return point.evaluation.scores(groups, by_effects) * scale


def _add_bands(found: Draws, hazard: HazardPart, point: Point, at_estimate: Array, rng: np.random.Generator) -> None:
    """The two bands of Yu, Lin and Tu, at the estimated smoothing.

    The frequentist one leaves out what the penalty adds.
    """
    covariance = point.factor.covariance()
    noise = square_root(covariance - (covariance * point.problem.precision) @ covariance) @ rng.standard_normal(
        at_estimate.shape
    )
    bands = {
        "bayesian": at_estimate,
        "frequentist": point.coefficients[:, None] + point.variances.scale[:, None] * noise,
    }
    for name, coefficients in bands.items():
        found.parameters[f"smooth_{name}"] = hazard.parameters(hazard.natural(coefficients.T))["smooth"]


def _kept(point: Point) -> list[float]:
    """Each block's effective degrees of freedom."""
    kept = 1 - np.diag(point.factor.covariance())
    return [float(kept[own].sum()) for own in block_slices(point.problem.blocks)]


def add_smoothing(found: Draws, point: Point, parts: Parts[Effects]) -> None:
    """Report the smoothing at `point`, and the effective degrees of freedom of each term and grouping."""
    problem = point.problem
    variances = point.variances
    blocks = problem.coordinates.blocks
    edf = dict.fromkeys((block.term for block in blocks), 0.0)
    for block, kept in zip(blocks, _kept(point), strict=True):
        edf[block.term] += kept + block.unpenalised
    prior = variances.prior(point.x)[2]
    for grouping, own in zip(
        parts.frailty.groupings, block_slices(tuple(item.size for item in problem.structures)), strict=False
    ):
        # The trace of a block of the inverse is a derivative of the log determinant.
        raised = prior.copy()
        raised[own] *= 1 + 1e-6
        other = Factor(point.information, variances.scale, problem.precision, variances.root, raised)
        trace = (other.log_determinant(problem.size) - point.factor.log_determinant(problem.size)) / 1e-6
        edf[grouping.name] = float(max(own.stop - own.start - trace, 0.0))
    found.info["edf"] = edf
    if blocks:
        found.info["smoothing_var"] = {
            block.name: float(deviation * block.unit) ** 2
            for block, deviation in zip(blocks, variances.parameters, strict=False)
        }
    note_vanished(found, parts.names)


def note_vanished(found: Draws, names: tuple[str, ...]) -> None:
    errors = found.errors["coef"]
    if gone := [
        name
        for name, error in zip(names, errors, strict=True)
        if error < 1e-10 * errors.max() + 1e-14 and not np.ptp(found.parameters["coef"][:, names.index(name)]) > 1e-8
    ]:
        found.notes.append(
            f"The penalty has shrunk {listing(gone)} to exactly zero, so those intervals say nothing. sample() "
            "gives honest ones."
        )


def _report(found: Draws, optimum: Optimum, effects: Effects) -> Draws:
    """Add the frailty's parameters to the point, and say what the user should know of the search."""
    roles = optimum.point.problem.roles
    frailty = roles != "smoothing"
    found.point |= effects.from_variances(optimum.parameters[None, frailty])
    found.info |= {"converged": optimum.converged, "iterations": optimum.iterations}
    if not optimum.converged:
        found.problems.append("The estimator did not converge. Try another criterion, fewer terms, or sample().")
    rows = effects.quantities(found.point)
    zeros = {name for item in rows for name, value in zip(item.names, item.draws[0], strict=True) if value == 0}
    for name, role, value, at_bound in zip(
        effects.variance_names(), roles[frailty], optimum.parameters[frailty], optimum.at_bound[frailty], strict=True
    ):
        if at_bound:
            found.problems.append(variance_at_bound(name))
        elif role == "deviation" and value == 0 and name in zeros:
            found.notes.append(variance_at_zero(name))
        elif role == "deviation" and value == 0:
            found.notes.append(
                f"The covariance of {name} is singular: its correlation with the other effects of its cluster is at "
                "1 or -1."
            )
    return found
