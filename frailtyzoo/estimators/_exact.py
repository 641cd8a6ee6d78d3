"""The estimate with one shared frailty or none: the maximum of the exact marginal likelihood, penalised where there are
splines.

Each smoothing maximises the restricted likelihood of the quadratic model at the estimate; the two are found in turn
until neither moves. The frailty's deviation is drawn from its profile likelihood, and the rest are normal given it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._linear_algebra import nearest_positive, square_root
from frailtyzoo._errors import DataError
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import (
    Draws,
    delta_errors,
    hazard_errors,
    information_criterion,
    normal_scores,
    report_smoothing,
    variance_at_bound,
    variance_at_zero,
)
from frailtyzoo.estimators._few_clusters import FewClusters, with_sandwich
from frailtyzoo.estimators._marginal import (
    LEAST_DEVIATION,
    Curvature,
    MarginalPoint,
    MarginalProblem,
    Setting,
    highest,
    maximise,
)
from frailtyzoo.estimators._marginal_profiles import (
    against_zero,
    deviation_error,
    frailty_test,
    profile_of,
    profiled_powers,
)
from frailtyzoo.estimators._marginal_surface import (
    cluster_statistics,
    few_cluster_noise,
    frailty_allowance,
    log_channel_changes,
    marginal_surface,
    sampled_shifts,
)
from frailtyzoo.estimators._sandwich import Sandwich, robust_groups
from frailtyzoo.estimators._smoothing import Quadratic
from frailtyzoo.hazards._part import Drawn
from frailtyzoo.laws._effects import Effects
from frailtyzoo.likelihoods._conditional import group_scores
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._membership import Membership

# A smoothing is sought up to so many times its prior mean.
_LARGEST_SMOOTHING = 60.0
_MOST_ITERATIONS = 60
# Draws with similar parameters share one conditional law of each frailty.
_GROUPS = 20


@dataclass(frozen=True)
class ExactEstimator:
    """If `sampled`, the hazard's coefficients are drawn by a short run of the sampler."""

    sampled: bool = False

    def for_refits(self, fit: Draws) -> "ExactEstimator":
        return self

    @np.errstate(all="ignore")
    def __call__(self, parts: Parts[Effects], data: SurvivalData, draws: int, rng: np.random.Generator) -> Draws:
        data = parts.hazard.arranged(data)
        problem = MarginalProblem(parts, data)
        groups = robust_groups(data)
        point, iterations = _smoothed(problem)
        null = point
        if not point.setting.held and (draws or point.x[-1] < 0.1):
            point, null = against_zero(point)
        thetas = root = few = None
        notes: list[str] = []
        if draws:
            few = frailty_allowance(point, data) if groups is None else with_sandwich(data, groups)
            thetas, root = _draw(point, null, groups, few, self.sampled, draws, notes, rng)
        fit = marginal_draws(point, data, thetas, root, rng, self.sampled)
        if thetas is not None and root is not None and point is not null and groups is None:
            _profile_powers(fit, point, thetas, root)
        fit.notes += notes
        fit.few_clusters = few
        fit.note_convergence(point.converged, "a simpler hazard or law, fewer terms")
        fit.info |= {"iterations": iterations, "criterion": "exact"}
        if draws:
            _describe(fit, point, null)
        if groups is not None:
            fit.info["robust_clusters"] = int(groups.max()) + 1
        return fit


def _quadratic(point: MarginalPoint, mirrored: bool = False) -> Quadratic:
    """In all but the deviation. Negative curvature is set to zero, or if `mirrored` to its size."""
    ridge = np.diag(point.problem.ridge[:-1])
    information = nearest_positive(point.information[:-1, :-1] - ridge, mirrored) + ridge
    precision = point.problem.precision[:-1] + 1e-12
    return Quadratic(information, information @ point.theta[:-1] + point.score[:-1], precision)


def _restricted(point: MarginalPoint) -> float:
    """The log likelihood with all but the deviation integrated out, by Laplace's approximation."""
    if not point.converged:
        return -np.inf
    gain = point.gradient @ point.step_from(point) / 2
    return point.value + gain - float(np.log(np.diag(point.curvature.lower)).sum())


def _resmoothed(point: MarginalPoint, model: Quadratic, smoothing: Array) -> MarginalPoint:
    """The maximum under another smoothing."""
    setting = point.setting._replace(scale=point.problem.scale(smoothing))
    # Where the smoothing has grown, the model's own mode may lie beyond its reach.
    kept = point.theta / np.maximum(setting.scale, point.setting.scale).clip(1e-300)
    guesses = [kept, np.append(model.mode(setting.scale[:-1]), point.x[-1])]
    start = highest(*(point.at(x, setting) for x in guesses))
    return maximise(start, 1e-4, Curvature(setting, point.information, point.x[-1]))


def _smoothed(problem: MarginalProblem) -> tuple[MarginalPoint, int]:
    """The quadratic model changes with the smoothing, so its choice is followed only as far as it truly gains."""
    means = np.array([block.mean for block in problem.blocks])
    smoothing = 0.25 * means
    setting = Setting(problem, problem.scale(smoothing), held=not problem.parts.frailty.structures)
    point = MarginalPoint(setting, problem.start)
    if not np.isfinite(point.value):
        raise DataError("The likelihood is zero where the search starts. Try another hazard, or rescale the times.")
    if not problem.blocks:
        return maximise(point), 0
    point = maximise(point, 1e-4)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        model = _quadratic(point)
        wanted = smoothing.copy()
        predicted_gain = 0.0
        for k, (block, mean) in enumerate(zip(problem.slices, means, strict=True)):
            wanted[k], gain = model.best(problem.scale(wanted)[:-1], block, _LARGEST_SMOOTHING * mean)
            predicted_gain += gain
        improved = False
        for share in (1.0, 0.4, 0.15) if predicted_gain > 0.02 else (1.0,):
            trial = smoothing + share * (wanted - smoothing)
            other = _resmoothed(point, model, trial)
            if improved := _restricted(other) > _restricted(point):
                smoothing = trial
                point = other
                break
        if not improved or predicted_gain < 0.002 * iteration:
            return maximise(point, curvature=point.curvature), iteration
    point.converged = False
    return point, iteration


def shifts_given_deviation(point: MarginalPoint, count: int, rng: np.random.Generator) -> Array:
    """(θ, draw) less the estimate, with σ held and the smoothing drawn too."""
    problem = point.problem
    # Without curvature, a direction would be as free as the largest smoothing allows.
    drawn = _quadratic(point, mirrored=True).draw(point.setting.scale[:-1], problem.blocks, problem.slices, count, rng)
    return np.vstack([drawn - point.theta[:-1, None], np.zeros(count)])


def _draw(
    point: MarginalPoint,
    null: MarginalPoint,
    groups: Array | None,
    few: FewClusters,
    sampled: bool,
    count: int,
    notes: list[str],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """(draw, θ), and a root of θ's covariance."""
    problem = point.problem
    scale = point.setting.scale
    curvature = point.curvature
    shifts = shifts_given_deviation(point, count, rng)
    if sampled:
        shifts = sampled_shifts(point, shifts, rng)
    covariance = np.pad(curvature.covariance(), (0, 1))
    free = len(covariance) - 1
    if problem.parts.frailty.structures:
        error = deviation_error(point)
        covariance += error**2 * np.outer(curvature.path, curvature.path)
        free += 1
        profile = profile_of(point, null, error)
        deviations, others = profile.at(rng.permutation(normal_scores(count)))
        shifts += (np.column_stack([others, deviations]) - point.theta).T
        if profile.bounded and point.x[-1] < problem.law.largest_deviation:
            name = problem.parts.frailty.variance_names()[0]
            notes.append(f"The data give {name} no upper limit, so its interval ends where the search did.")
    if groups is not None:
        plain = covariance[:free, :free].copy()
        penalty = (problem.precision + problem.ridge * scale**2)[:free]
        if problem.parts.frailty.structures and point.x[-1] == 0:
            # At zero the deviation has no score, and keeps the profile's interval.
            penalty[-1] += 1 / plain[-1, -1]
        sandwich = Sandwich(plain, (_scores(point, groups) * scale)[:, :free], penalty, scale[:free], few.inflation)
        covariance[:free, :free] = sandwich.reported
        few = replace(few, sandwich=sandwich)
        before = shifts[: problem.size].copy()
        shifts[:free] = sandwich.widened(shifts[:free], rng) if sampled else sandwich.rescaled(shifts[:free])
        shifts[: problem.size] += point.likelihood.predictor.skew_of_widening(before, shifts[: problem.size])[:, None]
    thetas = point.theta + shifts.T + few_cluster_noise(point, few, count, rng)
    thetas[:, -1] = thetas[:, -1].clip(0, problem.law.largest_deviation)
    impossible = ~problem.law.possible(problem.natural(thetas[:, problem.size :])[0])
    thetas[impossible, problem.size :] = point.psi
    return thetas, scale[:, None] * square_root(covariance)


def _profile_powers(fit: Draws, point: MarginalPoint, thetas: Array, root: Array) -> None:
    """For the summary alone. Predictions keep the draws in which a power goes with its transition's hazard."""
    problem = point.problem
    if problem.parts.powers is None or not problem.powers:
        return
    drawn = thetas[:, problem.size : problem.size + problem.powers]
    fit.parameters["profiled_power"], unlimited = profiled_powers(point, drawn, root @ root.T)
    fit.notes += [
        f"The data set no limit to {name} on one side or both, so its interval ends where the search did. Fix that "
        "power with power=, or use sample()."
        for name in np.array(problem.parts.powers.names(problem.parts.grouping))[unlimited]
    ]


def _scores(point: MarginalPoint, groups: Array) -> Array:
    """(group, θ)."""
    likelihood = point.likelihood
    by_cluster = np.zeros((likelihood.count, len(point.psi)))
    for k, step in enumerate(1e-4 * np.eye(len(point.psi))):
        up, down = (point.problem.integrate(point.channels, point.psi + sign * step)[0].value for sign in (1, -1))
        by_cluster[:, k] = (up - down) / 2e-4
    group_of_cluster = np.zeros(likelihood.count, dtype=np.int64)
    group_of_cluster[likelihood.cluster] = groups
    by_psi = Membership.each(group_of_cluster, size=int(groups.max()) + 1).transposed @ by_cluster
    return np.hstack([group_scores(point.hazards, likelihood.spans, point.pull, groups), by_psi])


def _draw_frailties(point: MarginalPoint, thetas: Array, sampled: bool, rng: np.random.Generator) -> Array:
    """(draw, cluster): each log frailty given the data and a draw of θ.

    A group of draws uses the exact conditional law at its mean. The rest of a draw's change in the cluster's log hazard
    then lowers log U by a share Var(U) A / E[U] of it, which is how E[U] responds. That change is linear in θ, unless
    the draws were `sampled` because nothing is.
    """
    problem = point.problem
    likelihood = point.likelihood
    changes = thetas[:, : problem.size] - point.coefficients
    to_log_channels: Any = point.log_slopes
    if sampled:
        changes = log_channel_changes(point, thetas[:, : problem.size])
        to_log_channels = sparse.eye_array(changes.shape[1], format="csr")
    effects = np.empty((len(thetas), likelihood.count), dtype=np.float32)
    for members in np.array_split(np.argsort(thetas[:, -1], kind="stable"), min(_GROUPS, len(thetas))):
        middle = changes[members].mean(axis=0)
        ps, powers = problem.natural(thetas[members[len(members) // 2], None, problem.size :])
        channels = point.channels * np.exp((to_log_channels @ middle).clip(-30, 30))
        effects[members] = problem.law.draw(ps[0], likelihood.clusters(channels, powers[0]), len(members), rng)
        changes[members] -= middle
    expected = Membership.each(likelihood.owner, np.abs(point.channels * point.integrated.by_channel), likelihood.count)
    totals = expected.sums(np.ones(len(likelihood.owner))).clip(1e-300)
    multipliers = np.exp((effects[:200] - effects[:200].max(axis=0)).clip(-60))
    share = (totals * multipliers.var(axis=0) / multipliers.mean(axis=0) ** 2).clip(max=1.0)
    slopes = expected.transposed @ to_log_channels * (share / totals)[:, None]
    effects -= changes.astype(np.float32) @ slopes.T.astype(np.float32)
    return effects


def marginal_draws(
    point: MarginalPoint,
    data: SurvivalData,
    thetas: Array | None,
    root: Array | None,
    rng: np.random.Generator,
    sampled: bool = False,
) -> Draws:
    """The fit at a point, with these draws of θ and this root of its covariance, if there are any."""
    problem = point.problem
    parts = problem.parts
    hazard = parts.hazard
    size = problem.size

    def natural(values: Array) -> Drawn:
        return Drawn(hazard.natural(values[:, :size]), values[:, :0])

    drawn = None if thetas is None else natural(thetas)
    fitted = hazard.fitted(data, natural(point.theta[None]), drawn, rng, predictor=point.likelihood.predictor)
    estimate = fitted.point | problem.frailty_parameters(point.psi[None])
    fit = Draws(fitted.record, problem.law.fitted(), fitted.parameters, estimate)
    fit.info["log_marginal_likelihood"] = point.log_likelihood
    if parts.frailty.structures:
        name = parts.frailty.variance_names()[0]
        fit.point["effects_0"] = np.log(point.mean_frailties().clip(1e-30, 1e30)).astype(np.float32)[None, :, None]
        fit.point |= cluster_statistics(point)
        if point.x[-1] <= LEAST_DEVIATION:
            fit.notes.append(variance_at_zero(name))
        if point.x[-1] >= problem.law.largest_deviation:
            fit.problems.append(variance_at_bound(name))
    if thetas is None or root is None:
        return fit
    fit.parameters |= problem.frailty_parameters(thetas[:, size:])
    if parts.frailty.structures:
        fit.parameters["effects_0"] = _draw_frailties(point, thetas, sampled, rng)[:, :, None]
    fit.surface = marginal_surface(point)
    fit.errors = hazard_errors(hazard, point.coefficients, root[:size])
    axes = square_root(root[size:] @ root[size:].T)
    fit.errors |= delta_errors(lambda psis: parts.frailty_quantities(problem.frailty_parameters(psis)), point.psi, axes)
    return fit


def _describe(fit: Draws, point: MarginalPoint, null: MarginalPoint) -> None:
    problem = point.problem
    parts = problem.parts
    scale = point.setting.scale
    kept = 1 - np.diag(point.curvature.covariance()) * (problem.precision + problem.ridge * scale**2)[:-1]
    report_smoothing(fit, problem.blocks, problem.slices, scale, kept, parts.names)
    free = int(np.sum(~problem.precision)) - point.likelihood.predictor.nuisance - (not parts.frailty.structures)
    held_back = np.sum(1 - kept[: problem.size][point.likelihood.predictor.coordinates.standard_normal])
    degrees = free + kept[problem.precision[:-1]].sum() - held_back
    fit.info |= information_criterion(point.log_likelihood, degrees, parts.hazard.partial)
    if parts.frailty.structures:
        fit.info["frailty_test"] = frailty_test(point, null)
