"""The moment estimator of Sharef (2008), chapter 3, from the rows to a fit's draws. `_paired` solves its equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo._backend._linear_algebra import cholesky, solve_cholesky
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._dispersion import Dispersions
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.estimators._few_clusters import Component, with_frailty
from frailtyzoo.estimators._paired import LEAST_FRAILTY, Paired, State, solve
from frailtyzoo.estimators._paired_sandwich import at_least, sandwich_covariance
from frailtyzoo.hazards._piecewise import Breaks, PiecewiseRates, place_breaks
from frailtyzoo.hazards.sums._exposure import Exposure, exposure_in
from frailtyzoo.laws._paired import PairedFrailties
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.terms._terms import Terms


@dataclass(frozen=True)
class MomentEstimator:
    """The options of `BivariateFrailty.estimate`. `correction` is m / (m - r), or 1."""

    discretization: float
    breaks: Breaks
    dispersion: str
    exact_means: bool
    zero: Sequence[str]
    correction: float

    def for_refits(self, found: Draws) -> "MomentEstimator":
        return self

    def __call__(
        self, parts: Parts[PairedFrailties], data: SurvivalData, draws: int, rng: np.random.Generator
    ) -> Draws:
        hazard = parts.hazard
        assert isinstance(hazard, PiecewiseRates)
        frailties = parts.frailty
        scale = hazard.terms.scale
        breaks = place_breaks(data, self.discretization, self.breaks)
        paired = paired_rows(data, hazard.terms, frailties, breaks, self.exact_means)
        dispersions = dispersions_of(frailties, self.zero, self.correction)
        state = solve(paired, dispersions, self.dispersion, 1e-10 if draws else 1e-6)
        record, starts = hazard.with_rates(breaks, paired.deaths, np.exp(state.log_rates), 16)
        moments = frailties.from_moments(state.predictor.between[None], state.predictor.within[None])
        point = {"coef": state.beta[None] / scale, "baseline_factors": np.ones((1, len(starts)))}
        found = Draws(record, frailties.fitted(), {}, point | moments | _effects(frailties, state))
        found.info = {"converged": state.converged, "iterations": state.iterations, "anchored": state.anchored}
        if state.anchored:
            found.remark(
                "The frailties' mean is held at one, since under the thesis's equations it drifts away on these data. "
                "The coefficients then have sandwich errors."
            )
        if not state.converged:
            found.problems.append(
                "The estimator did not converge. Try auxiliary='exposure', zero= for a dispersion, or sample()."
            )
        if not draws:
            return found

        covariance = state.coefficient_covariance()
        if state.anchored and len(covariance):
            # With few subjects a sandwich runs low.
            covariance = at_least(sandwich_covariance(state), covariance)
        own, cross = state.block_information(starts)
        shifts = rng.standard_normal((draws, len(covariance))) @ cholesky(covariance).T
        # A block without events has no information, and no hazard to be uncertain of.
        lower = cholesky(own + np.diag(np.diag(own) < 1e-6))
        log_factors = solve_cholesky(lower, lower @ rng.standard_normal((len(own), draws)) - cross @ shifts.T).T
        found.parameters = {name: np.repeat(value, draws, axis=0) for name, value in moments.items()}
        found.parameters |= _effects(frailties, state, draws, rng)
        found.parameters |= {
            "coef": (state.beta + shifts) / scale,
            "baseline_factors": np.exp(log_factors.clip(-30, 30)),
        }
        found.errors = {item.variable: np.full(len(item.names), np.nan) for item in frailties.quantities(moments)}
        found.errors["coef"] = np.sqrt(np.diag(covariance)) / scale
        found.errors["coef_covariance"] = covariance / np.outer(scale, scale)
        found.few_clusters = with_frailty(data, _components(frailties, state, data), restricted=False)
        found.remark(
            "The moment equations give the variances and their correlation no error, so those intervals are NaN and "
            "curves and heterogeneity() take them as known. For intervals, use bootstrap= or sample()."
        )
        found.info["pieces"] = len(state.log_rates)
        found.notes += _boundaries(frailties, state, self.zero)
        return found


def _components(frailties: PairedFrailties, state: State, data: SurvivalData) -> list[Component]:
    """Each level with each process. A multiplier's variance stands for that of its log."""
    covariances = (state.predictor.within, state.predictor.between)
    return [
        Component(data.rows.clusters[g], (data.process == process) * 1.0, covariance[process, process])
        for g, covariance in zip(frailties.levels[::-1], covariances, strict=False)
        for process in range(frailties.width)
    ]


def paired_rows(
    data: SurvivalData, terms: Terms, frailties: PairedFrailties, breaks: list[Array], exact_means: bool = False
) -> Paired:
    process = data.process
    unit = 2 * frailties.subject(data) + process
    owner = individuals_of(data).code
    order = np.lexsort((data.start, data.origin, owner))
    this = order[:-1]
    following = order[1:]
    continued = np.zeros(len(data), dtype=bool)
    continued[this] = (
        (owner[this] == owner[following]) & (data.stop[this] == data.start[following]) & (data.event[this] == 0)
    )
    exposure = exposure_in(breaks, data.start, data.stop, data.rows.stratum)
    # In the order of their last pieces, the rows read the pieces' tables from the processor's cache.
    rows = np.lexsort((exposure.first, exposure.last))
    return Paired(
        Exposure(exposure.widths, *(own[rows] for own in exposure[1:])),
        data.event[rows],
        terms.matrix(data.rows)[rows],
        terms.offset(data.rows)[rows],
        unit[rows],
        frailties.cluster_of(data),
        continued[rows],
        exact_means,
    )


def dispersions_of(frailties: PairedFrailties, zero: Sequence[str], correction: float) -> Dispersions:
    free = [own for name, own in frailties.patterns().items() if name not in zero]
    if sum(inner and shape.trace() > 0 for inner, shape in free) < 2:
        free = [(inner, shape) for inner, shape in free if shape.trace()]
    between, within = (
        np.array([shape for inner, shape in free if inner == level]).reshape(-1, 2, 2) for level in (False, True)
    )
    return Dispersions(between, within, correction)


def _root(covariance: Array) -> Array:
    """A triangular root of each of a stack of 2 × 2 matrices, singular or not."""
    root = np.zeros(covariance.shape)
    root[:, 0, 0] = np.sqrt(covariance[:, 0, 0].clip(0))
    root[:, 1, 0] = covariance[:, 1, 0] / root[:, 0, 0].clip(1e-150)
    root[:, 1, 1] = np.sqrt((covariance[:, 1, 1] - root[:, 1, 0] ** 2).clip(0))
    return root


@kernel
def _add_normal(draws: Array, roots: Array, rng: np.random.Generator) -> None:
    """Add to each (2, draw) of a stack normal pairs with that triangular root."""
    for n in range(len(draws)):
        for draw in range(draws.shape[2]):
            first = rng.standard_normal()
            second = rng.standard_normal()
            draws[n, 0, draw] += roots[n, 0, 0] * first
            draws[n, 1, draw] += roots[n, 1, 0] * first + roots[n, 1, 1] * second


def _effects(
    frailties: PairedFrailties, state: State, draws: int = 0, rng: np.random.Generator | None = None
) -> Parameters:
    """The predictors' logs, a subject's over its cluster's; or lognormal draws with their prediction errors."""
    predictor = state.predictor
    follows, rest = state.predictor.subject_errors()
    means = [state.clusters.clip(LEAST_FRAILTY), state.subjects.clip(LEAST_FRAILTY)]
    logs = [np.log(own)[:, :, None] for own in means]
    if rng is not None:
        outer = np.zeros((len(predictor.cluster_errors), 2, draws), dtype=np.float32)
        _add_normal(outer, _root(predictor.cluster_errors), rng)
        errors = [outer, follows.astype(np.float32) @ outer[predictor.cluster]]
        _add_normal(errors[1], _root(rest), rng)
        variances = [
            predictor.cluster_errors,
            rest + follows @ predictor.cluster_errors[predictor.cluster] @ follows.transpose(0, 2, 1),
        ]
        for level, (mean, error, covariance) in enumerate(zip(means, errors, variances, strict=True)):
            variance = np.einsum("ndd->nd", covariance).clip(1e-300)
            log_variance = np.log1p(variance / mean**2)
            error *= np.sqrt(log_variance / variance)[:, :, None].clip(max=1e3).astype(np.float32)
            error += (np.log(mean) - log_variance / 2)[:, :, None].astype(np.float32)
            logs[level] = error
    logs[1] -= logs[0][predictor.cluster]
    return {
        f"effects_{g}": log[:, : frailties.width].astype(np.float32, copy=False).transpose(2, 0, 1)
        for g, log in zip(frailties.levels[::-1], logs[::-1], strict=False)
    }


def _boundaries(frailties: PairedFrailties, state: State, zero: Sequence[str]) -> list[str]:
    notes = []
    within = state.predictor.within
    for name, (inner, pattern) in frailties.patterns().items():
        amount = np.sum((within if inner else state.predictor.between) * pattern) / pattern.sum()
        if name not in zero and pattern.trace() and amount < 1e-9:
            notes.append(
                f"{name} came out negative and is set to zero: the data cannot tell a small variance from none."
            )
        elif not pattern.trace() and amount and amount**2 > (1 - 1e-7) * within[0, 0] * within[1, 1]:
            notes.append(
                f"{name} came out beyond what the variances allow, and is set to the nearest possible value. The "
                "moment equations then give no correlation, so do not report this one: sample() estimates it. Their "
                "variances are too low where subjects have few events, or times are tied."
            )
    if low := int(np.sum(state.subjects < LEAST_FRAILTY)):
        notes.append(f"{low} linear predictors of a frailty were below {LEAST_FRAILTY}, and are raised to that.")
    return notes
