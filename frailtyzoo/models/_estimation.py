"""Running any estimator: its normal approximation, or the bootstrap."""

import dataclasses
from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import keep_freed_memory, one_blas_thread
from frailtyzoo._errors import DataError, check_count
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._bootstrap import independent_units, refit_all, resample
from frailtyzoo.estimators._draws import Draws, coefficient_map
from frailtyzoo.estimators._identified import unidentified
from frailtyzoo.estimators._limits import beyond_the_sandwich, untold_stretches
from frailtyzoo.estimators._repair import repaired, with_weak_prior
from frailtyzoo.estimators._self_check import check
from frailtyzoo.hazards._part import FittedHazard
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.likelihoods._parts import Parts

Seed = int | np.random.Generator | None


def spawn(random_seed: Seed, count: int) -> list[np.random.SeedSequence]:
    entropy = int(random_seed.integers(2**63)) if isinstance(random_seed, np.random.Generator) else random_seed
    try:
        return np.random.SeedSequence(entropy).spawn(count)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed={random_seed!r} must be a whole number, 0 or more, or a NumPy generator."
        ) from None


class Estimator(Protocol):
    def __call__(self, parts: Parts[Any], data: SurvivalData, draws: int, rng: np.random.Generator) -> Draws:
        """Fit these rows in the parts' own bases. Without `draws`, only the point is needed."""

    def for_refits(self, found: Draws) -> Self:
        """The estimator of resamples, given the fit to the data themselves."""


@dataclass(frozen=True)
class Request:
    """The arguments that every `estimate` takes."""

    draws: int
    bootstrap: int | None
    executor: Executor | None
    random_seed: Seed
    progressbar: bool

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 2)
        if self.bootstrap:
            check_count("bootstrap", self.bootstrap, 2)
        elif self.executor is not None:
            raise ValueError("An executor runs the refits of a bootstrap. Add bootstrap=1000.")


def run_estimator(estimator: Estimator, parts: Parts[Frailty], data: SurvivalData, request: Request) -> Draws:
    if request.bootstrap and not all(item.independent for item in parts.frailty.structures):
        raise DataError("The bootstrap resamples independent clusters, and these are correlated. Use sample().")
    units = independent_units(data) if request.bootstrap else None
    first, *seeds = spawn(request.random_seed, 1 + (request.bootstrap or 0))
    keep_freed_memory()
    rng = np.random.default_rng(first)
    with one_blas_thread(), np.errstate(all="ignore"):
        found = estimator(parts, data, request.bootstrap or request.draws, rng)
        if not request.bootstrap and found.surface is not None:
            found = _checked(found, estimator, parts, data, request.draws, rng)
    found.info.setdefault("self_check", "not applicable")
    if not request.bootstrap:
        found.notes += beyond_the_sandwich(found, parts.names, data)
    for text in untold_stretches(data, parts.hazard.partial):
        found.remark(text)
    if units is not None:
        refit = partial(_refit, estimator.for_refits(found), parts, data, units, found.hazard)
        _merge(found, refit_all(refit, seeds, request.executor, request.progressbar))
    return found


def _checked(
    first: Draws, estimator: Any, parts: Parts[Frailty], data: SurvivalData, draws: int, rng: np.random.Generator
) -> Draws:
    """The fit, repaired if its normal approximation fails. An estimator that gives a surface can be `sampled`."""
    assert first.surface is not None
    verdict = check(first.surface, data, first.info["converged"])
    if not verdict.failed:
        first.info["self_check"] = "passed"
        return first
    second = dataclasses.replace(estimator, sampled=True)(with_weak_prior(parts, verdict), data, draws, rng)
    return repaired(first, second, verdict, parts, len(data.design.strata))


def _refit(
    estimator: Estimator,
    parts: Parts[Frailty],
    data: SurvivalData,
    units: Array,
    hazard: FittedHazard,
    seed: np.random.SeedSequence,
) -> Parameters | str:
    """One resample's parameters, or why it failed."""
    rng = np.random.default_rng(seed)
    data = resample(data, units, rng)
    if not data.event.any():
        return "no events"
    if lacking := unidentified(data):
        return f"the resample says nothing of {lacking[0]}"
    absent = np.bincount(data.rows.stratum, minlength=len(data.design.strata)) == 0
    if absent.any() and hazard.last_exits() is None:
        return f"the resample lacks the stratum {data.design.strata[absent.argmax()]!r}"
    try:
        with one_blas_thread():
            found = estimator(parts, data, 0, rng)
    except (DataError, np.linalg.LinAlgError) as error:
        return str(error)
    point = {name: value for name, value in found.point.items() if not name.startswith("effects_")}
    if found.problems or not all(np.isfinite(value).all() for value in point.values()):
        return "no convergence"
    return point | hazard.as_draw(found.hazard, absent)


def _merge(found: Draws, refits: list[Parameters | str]) -> None:
    """Frailties keep the draws of the normal approximation, as does the baseline of a stratum a resample lacks."""
    good = [refit for refit in refits if not isinstance(refit, str)]
    failures = Counter(refit for refit in refits if isinstance(refit, str))
    reasons = ", ".join(f"{reason} ({count})" for reason, count in failures.most_common(3))
    if len(good) < 2:
        raise DataError(f"The bootstrap failed: {reasons}. There may be too few clusters to resample.")
    if reasons:
        found.problems.append(
            f"{failures.total()} of {len(refits)} bootstrap refits failed and are left out: {reasons}."
        )
    effects = {name: value[: len(good)] for name, value in found.parameters.items() if name.startswith("effects_")}
    refitted = {name: np.concatenate([refit[name] for refit in good]) for name in good[0]}
    for name, values in refitted.items():
        if (lacking := np.isnan(values)).any():
            values[lacking] = found.parameters[name][: len(good)][lacking]
    found.parameters = effects | refitted
    found.errors = {}
    found.info |= {"bootstrap_refits": len(refits), "bootstrap_failures": failures.total()}


def estimated_rows(parts: Parts[Frailty], found: Draws) -> tuple[Quantity, ...]:
    rows = []
    for item, exact in zip(parts.quantities(found.parameters), parts.quantities(found.point), strict=True):
        error = found.errors.get(item.variable)
        if error is not None and item.variable != "coef":
            # At a boundary the delta method says nothing.
            at_boundary = np.isin(np.abs(exact.draws[0]).round(9), (0, 1)) & ~np.isnan(error)
            with np.errstate(invalid="ignore", over="ignore"):
                error = np.where(at_boundary, item.draws.std(axis=0, ddof=1), error)
        wald = item.variable == "coef" and error is not None
        row = dataclasses.replace(item, estimate=exact.draws[0], error=error, wald=wald)
        rows.append(_corrected(row, parts, found) if wald else row)
    return tuple(rows)


def _corrected(coefficients: Quantity, parts: Parts[Frailty], found: Draws) -> Quantity:
    """With what the repair and few clusters make of Wald's intervals."""
    if found.flat is not None and found.flat.any():
        coefficients = dataclasses.replace(coefficients, flat=found.flat.astype(np.int8))
    few = found.few_clusters
    if few is None or not np.isfinite(few.coefficients.degrees).any():
        return coefficients
    of_model = np.zeros(len(coefficients.labels))
    if found.surface is not None:
        contrasts = coefficient_map(parts.hazard)
        size = contrasts.shape[1]
        of_model = np.sum(contrasts @ found.surface.covariance[:size, :size] * contrasts, axis=1)
    corrected = np.sqrt(few.variances(found.errors["coef"] ** 2, of_model))
    return dataclasses.replace(coefficients, corrected_error=corrected, degrees=few.coefficients.degrees)
