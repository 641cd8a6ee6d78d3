"""What every model with an estimator does: its normal approximation, and the bootstrap."""

import dataclasses
from abc import abstractmethod
from collections import Counter
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from frailtyzoo._errors import DataError, check_count
from frailtyzoo._jit import Array
from frailtyzoo._resources import one_blas_thread
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._bootstrap import independent_units, refit_all, resample
from frailtyzoo.estimators._identified import unidentified
from frailtyzoo.estimators._structures import Structure
from frailtyzoo.models._base import Draws, Model, spawn
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._hazards import Parameters, StepBaseline
from frailtyzoo.results._state import Quantity

NUDGE = 1e-4


def variance_draws(
    estimate: Array, covariance: Array, roles: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of variance parameters, and the estimate nudged along each axis.

    They are normal on the scale of deviations, and stop at zero. Each axis takes every quantile once, so that
    the interval of a lone variance has no Monte Carlo error.
    """
    values, vectors = np.linalg.eigh(covariance)
    axes = (vectors * np.sqrt(values.clip(0))).T
    scores = special.ndtri(np.linspace(0.5 / count, 1 - 0.5 / count, count))
    draws = estimate + rng.permuted(np.tile(scores, (len(estimate), 1)), axis=1).T @ axes
    crossed = (roles == "deviation") & (draws * np.where(estimate < 0, -1, 1) < 0)
    return np.where(crossed, 0.0, draws), estimate + NUDGE * axes


class Estimated(Model):
    _structures: tuple[Structure, ...] = ()

    @abstractmethod
    def _solve(self, data: SurvivalData, options: dict[str, Any], draws: int, rng: np.random.Generator) -> Draws:
        """Fit these rows in the model's own bases. Without `draws`, only the point is needed."""

    def _estimate(
        self,
        options: dict[str, Any],
        draws: int,
        bootstrap: int | None,
        executor: Executor | None,
        random_seed: Any,
        progressbar: bool,
    ) -> Fit:
        check_count("draws", draws, 2)
        if bootstrap:
            check_count("bootstrap", bootstrap, 2)
            if not all(item.independent for item in self._structures):
                raise DataError("The bootstrap resamples independent clusters, and these are correlated. Use sample().")
            units = independent_units(self._data)
        elif executor is not None:
            raise ValueError("An executor runs the refits of a bootstrap. Add bootstrap=1000.")
        self._require_room((bootstrap or draws) // 2)
        first, *seeds = spawn(random_seed, 1 + (bootstrap or 0))
        with one_blas_thread():
            found = self._solve(
                self._data, options | {"progressbar": progressbar}, bootstrap or draws, np.random.default_rng(first)
            )
        if bootstrap:
            self._merge(
                found,
                refit_all(
                    partial(self._refit, units, self._refit_options(options, found), found.hazard),
                    seeds,
                    executor,
                    progressbar,
                ),
            )
        return Fit(
            self._state(found, "bootstrap" if bootstrap else "normal approximation", self._estimates(found)), self._data
        )

    def _refit_options(self, options: dict[str, Any], found: Draws) -> dict[str, Any]:
        return options

    def _refit(
        self, units: Array, options: dict[str, Any], hazard: Any, seed: np.random.SeedSequence
    ) -> Parameters | str:
        """One resample's parameters, or why it failed."""
        rng = np.random.default_rng(seed)
        data = resample(self._data, units, rng)
        if not data.event.any():
            return "no events"
        if lacking := unidentified(data):
            return f"the resample says nothing of {lacking[0]}"
        absent = np.bincount(data.rows.stratum, minlength=len(data.design.strata)) == 0
        if absent.any() and hazard.last_exits() is None:
            return f"the resample lacks the stratum {data.design.strata[absent.argmax()]!r}"
        try:
            with one_blas_thread():
                found = self._solve(data, options, 0, rng)
        except (DataError, np.linalg.LinAlgError) as error:
            return str(error)
        assert found.point is not None
        point = {name: value for name, value in found.point.items() if not name.startswith("effects_")}
        if isinstance(baseline := getattr(hazard, "baseline", None), StepBaseline):
            point["baseline_factors"] = baseline.factors_of(found.hazard.baseline)[None]
        if found.problems or not all(np.isfinite(value).all() for value in point.values()):
            return "no convergence"
        if isinstance(baseline, StepBaseline):
            point["baseline_factors"][0, np.repeat(absent, list(map(len, baseline.levels)))] = np.nan
        return point

    def _merge(self, found: Draws, refits: list[Any]) -> None:
        """Frailties keep the draws of the normal approximation, as does the baseline of a stratum a resample lacks."""
        good = [refit for refit in refits if not isinstance(refit, str)]
        reasons = ", ".join(
            f"{reason} ({count})" for reason, count in Counter(r for r in refits if isinstance(r, str)).most_common(3)
        )
        if len(good) < 2:
            raise DataError(f"The bootstrap failed: {reasons}. There may be too few clusters to resample.")
        if reasons:
            found.problems.append(
                f"{len(refits) - len(good)} of {len(refits)} bootstrap refits failed and are left out: {reasons}."
            )
        effects = {name: value[: len(good)] for name, value in found.parameters.items() if name.startswith("effects_")}
        refitted = {name: np.concatenate([refit[name] for refit in good]) for name in good[0]}
        for name, values in refitted.items():
            if (lacking := np.isnan(values)).any():
                values[lacking] = found.parameters[name][: len(good)][lacking]
        found.parameters = effects | refitted
        found.errors, found.nudged = {}, None
        found.info |= {"bootstrap_refits": len(refits), "bootstrap_failures": len(refits) - len(good)}

    def _estimates(self, found: Draws) -> tuple[Quantity, ...]:
        assert found.point is not None
        nudged = {item.variable: item.draws for item in self._quantities(found.nudged)} if found.nudged else {}
        rows = []
        for item, exact in zip(self._rows(found.parameters), self._rows(found.point), strict=True):
            error = found.errors.get(item.variable)
            if item.variable in nudged:
                delta = np.linalg.norm(nudged[item.variable] - exact.draws, axis=0) / NUDGE
                # At a boundary the delta method says nothing.
                error = np.where(
                    np.isin(np.abs(exact.draws[0]).round(9), (0, 1)), item.draws.std(axis=0, ddof=1), delta
                )
            rows.append(
                dataclasses.replace(
                    item, estimate=exact.draws[0], error=error, wald=item.variable == "coef" and error is not None
                )
            )
        return tuple(rows)
