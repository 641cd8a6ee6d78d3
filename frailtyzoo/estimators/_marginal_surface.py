"""The exact marginal likelihood as the self-check, its repair and the allowance for few clusters need it."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import few_cluster_shifts
from frailtyzoo.estimators._few_clusters import Component, FewClusters, with_frailty
from frailtyzoo.estimators._marginal import MarginalPoint
from frailtyzoo.estimators._short_run import short_run
from frailtyzoo.estimators._surface import Surface


def marginal_surface(point: MarginalPoint) -> Surface:
    problem = point.problem
    likelihood = point.likelihood
    size = problem.size
    (law_parameters,), (powers,) = problem.natural(point.psi[None])
    unscaled = point.setting._replace(scale=np.ones(len(point.x)))

    def value_and_score(coefficients: Array) -> tuple[float, Array]:
        hazards = likelihood.predictor.at(coefficients, likelihood.offset)
        channels = likelihood.channels(hazards)
        if not channels.max() < 1e100:
            return -np.inf, np.zeros(size)
        integral = likelihood.integrate(channels, law_parameters, powers, gradient=False)
        value = likelihood.spans.event_weights @ hazards.log_hazard + integral.value.sum()
        return float(value), hazards.gradient(likelihood.pull(integral.by_channel))

    def information_of(other: MarginalPoint) -> Array:
        return (other.information - np.diag(problem.ridge))[:size, :size]

    return Surface(
        likelihood.predictor.coordinates,
        point.coefficients,
        point.setting.scale[:size],
        information_of(point),
        value_and_score,
        lambda coefficients: information_of(MarginalPoint(unscaled, np.append(coefficients, point.psi), likelihood)),
    )


def sampled_shifts(point: MarginalPoint, shifts: Array, rng: np.random.Generator, over_smoothing: bool = True) -> Array:
    """Normal (θ, draw) given σ, with the hazard's part from a short run. It keeps its regression on the rest of ψ."""
    size = point.problem.size
    surface = marginal_surface(point)
    drawn = short_run(surface, shifts.shape[1], rng, over_smoothing)
    # These draws have the skew that the record would add.
    drawn -= (point.coefficients + point.likelihood.predictor.mean_less_mode)[:, None]
    return np.vstack([drawn - surface.covariance @ point.information[:size, size:] @ shifts[size:], shifts[size:]])


def cluster_statistics(point: MarginalPoint) -> Parameters:
    """Each cluster's D and A, which give the law of its frailty at the estimate, as (1, cluster, transition).

    An interval's factor 1 - exp(-BU) becomes the U^d exp(-aU) that has its two derivatives in log U at E[U].
    """
    powers = point.problem.natural(point.psi[None])[1][0]
    clusters = point.likelihood.clusters(point.channels, powers)
    events, sums = clusters.events, clusters.sums
    if clusters.intervals is not None:
        hazards, weights, ends = clusters.intervals
        owner = np.repeat(np.arange(len(clusters)), np.diff(ends))
        mean = point.mean_frailties()[owner].clip(1e-30)
        x = (hazards * mean).clip(1e-8, 500)
        score = x / np.expm1(x)
        events = events + np.bincount(owner, weights * score * (score + x), len(clusters))
        sums = sums + np.bincount(owner, weights * score * (score + x - 1) / mean, len(clusters))
    return {"effects_events": events.T[None], "effects_exposure": sums.T[None]}


def log_channel_changes(point: MarginalPoint, coefficients: Array) -> Array:
    """(draw, channel): log a at each draw, less that at the point."""
    likelihood = point.likelihood
    channels = np.array([likelihood.channels(likelihood.predictor.at(row, likelihood.offset)) for row in coefficients])
    return np.log(channels.clip(1e-300) / point.channels.clip(1e-300)).clip(-30, 30)


def frailty_allowance(point: MarginalPoint, data: SurvivalData, restricted: bool = False) -> FewClusters:
    """σ² stands for the variance of the log frailty, which it is to first order."""
    components = [Component(codes, np.ones(len(data)), point.x[-1] ** 2) for codes in data.rows.clusters]
    return with_frailty(data, components, restricted)


def few_cluster_noise(point: MarginalPoint, few: FewClusters, count: int, rng: np.random.Generator) -> Array | float:
    """(draw, θ)."""
    if not few.add_noise:
        return 0.0
    hazard = point.problem.parts.hazard
    shifts, of_level = few_cluster_shifts(few, hazard, marginal_surface(point), count, rng)
    if (level := point.likelihood.predictor.level(hazard.level)) is not None:
        shifts += np.outer(level, of_level)
    return np.pad(shifts.T, ((0, 0), (0, len(point.psi))))
