"""What every method hands to a fit, and what the estimators share in making it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import listing
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.estimators._few_clusters import FewClusters
from frailtyzoo.estimators._surface import Surface
from frailtyzoo.hazards._part import FittedHazard, HazardPart
from frailtyzoo.laws._law import FittedFrailty
from frailtyzoo.terms._penalties import Block

_NUDGE = 1e-4


@dataclass
class Draws:
    """Draws in the form that `Fit` takes, and for an estimator its exact `point` as one draw.

    An estimator gives standard `errors` by variable; NaN says that a row has no interval. Its `surface` is what the
    self-check examines, and `flat` marks the coefficients that the repair gave a prior.
    """

    hazard: FittedHazard
    frailty: FittedFrailty
    parameters: Parameters
    point: Parameters = field(default_factory=dict)
    log_likelihood: Array | None = None
    errors: dict[str, Array] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    surface: Surface | None = None
    few_clusters: FewClusters | None = None
    flat: Array | None = None

    @property
    def covariances(self) -> dict[str, Array]:
        """Those of whole parameters, which `errors` holds as "coef_covariance" and "smooth_covariance"."""
        return {name: self.errors[key] for name in ("coef", "smooth") if (key := f"{name}_covariance") in self.errors}

    def remark(self, text: str) -> None:
        """Unlike `notes` and `problems`, this is only shown with the fit, and gives no warning."""
        self.info["notes"] = (*self.info.get("notes", ()), text)

    def note_convergence(self, converged: bool, remedy: str) -> None:
        self.info["converged"] = converged
        if not converged:
            self.problems.append(f"The estimator did not converge. Try {remedy}, or sample().")


def delta_errors(rows_at: Callable[[Array], Iterable[Quantity]], centre: Array, axes: Array) -> dict[str, Array]:
    """By the delta method, for the rows that a stack of points gives. The covariance of `centre` is axes' axes."""
    rows = rows_at(np.vstack([centre, centre + _NUDGE * axes]))
    return {item.variable: np.linalg.norm(item.draws[1:] - item.draws[0], axis=0) / _NUDGE for item in rows}


def _linear_maps(hazard: HazardPart, size: int) -> dict[str, Array]:
    """(coefficient, coordinate). The coefficients that users see are linear in the hazard's coordinates."""
    values = hazard.parameters(hazard.natural(np.vstack([np.zeros(size), np.eye(size)])))
    return {name: (values[name][1:] - values[name][0]).T for name in ("coef", "smooth") if name in values}


def coefficient_map(hazard: HazardPart) -> Array:
    return _linear_maps(hazard, hazard.coordinates.size)["coef"]


def few_cluster_shifts(
    few: FewClusters, hazard: HazardPart, surface: Surface, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """What is added to the draws for few clusters: to the coordinates, as (coordinate, draw), and to the level.

    Each coefficient gets normal noise, and the other coordinates follow by their regression on it.
    """
    contrasts = coefficient_map(hazard)
    size = contrasts.shape[1]
    covariances = surface.covariance[:, :size] @ contrasts.T
    variances = np.einsum("jk,kj->j", contrasts, covariances[:size]).clip(1e-300)
    has_prior = hazard.coordinates.ridge > 0.5 / hazard.coordinates.weak_prior.reach**2
    has_prior &= np.isfinite(hazard.coordinates.weak_prior.reach)
    shares = np.where(depends_on(contrasts, has_prior), 0.0, few.added(contrasts, variances))
    noise = np.sqrt(shares / variances)[:, None] * rng.standard_normal((len(shares), count))
    return covariances @ noise, np.sqrt(few.level_variance) * rng.standard_normal(count)


def depends_on(contrasts: Array, coordinates: Array) -> Array:
    """Which rows of a `coefficient_map` involve any of the marked coordinates."""
    weights = np.abs(contrasts)
    return weights[:, coordinates[: weights.shape[1]]].sum(axis=1) > 1e-8 * weights.sum(axis=1)


def hazard_errors(hazard: HazardPart, coefficients: Array, root: Array) -> dict[str, Array]:
    """Of the coefficients and of the hazard's own rows, for an estimate with the covariance root root'."""

    def rows_at(points: Array) -> Iterable[Quantity]:
        return hazard.quantities(hazard.parameters(hazard.natural(points)))

    errors = delta_errors(rows_at, coefficients, root.T)
    roots = {name: contrasts @ root for name, contrasts in _linear_maps(hazard, len(root)).items()}
    errors |= {f"{name}_covariance": factor @ factor.T for name, factor in roots.items()}
    return errors | {"coef": np.linalg.norm(roots["coef"], axis=1)}


def report_smoothing(
    fit: Draws, blocks: tuple[Block, ...], slices: list[slice], scale: Array, edf: Array, names: tuple[str, ...]
) -> None:
    """From each coordinate's `scale` and effective degrees of freedom. `names` are the coefficients'."""
    fit.info["edf"] = by_term = dict.fromkeys((block.term for block in blocks), 0.0)
    for block, columns in zip(blocks, slices, strict=True):
        by_term[block.term] += float(edf[columns].sum()) + block.unpenalised
        fit.info.setdefault("smoothing_var", {})[block.name] = float(scale[columns.start] * block.unit) ** 2
    errors = fit.errors["coef"]
    vanished = [
        name
        for name, error, draws in zip(names, errors, fit.parameters["coef"].T, strict=True)
        if error < 1e-10 * errors.max() + 1e-14 and not np.ptp(draws) > 1e-8
    ]
    if vanished:
        fit.notes.append(
            f"The penalty has shrunk {listing(vanished)} to exactly zero, so those intervals say nothing. sample() "
            "gives honest ones."
        )


def add_effect_bands(fit: Draws, hazard: HazardPart, coefficients: Array) -> None:
    """(draw, coefficient) for the bands of `effect` alone, where the other draws take the smoothing as known."""
    fit.parameters["smooth_effects"] = hazard.parameters(hazard.natural(coefficients))["smooth"]


def normal_scores(count: int) -> Array:
    """Every quantile once, so that an interval has no Monte Carlo error."""
    return special.ndtri(np.linspace(0.5 / count, 1 - 0.5 / count, count))


def information_criterion(log_likelihood: float, degrees: float, partial: bool) -> dict[str, Any]:
    """AIC, from the likelihood with the frailties integrated out and the effective degrees of freedom."""
    return {
        "likelihood": "partial" if partial else "full",
        "degrees_of_freedom": float(degrees),
        "aic": float(2 * degrees - 2 * log_likelihood),
    }


def variance_at_zero(name: str) -> str:
    return (
        f"{name} is at zero: these clusters differ no more than chance would make them. The data cannot tell "
        "a small variance from none, so read the upper end of its interval."
    )


def variance_at_bound(name: str) -> str:
    return (
        f"{name} reached the bound of its search, so the criterion does not determine it. "
        "Try sample() or another criterion."
    )
