"""Sharef (2008), Nonparametric Frailty Models for Clustered Survival Data, PhD thesis, chapter 3."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm

from frailtyzoo import priors as distributions
from frailtyzoo._errors import DataError, FormulaError, check_between, check_choice, listing, reject_keywords
from frailtyzoo._jit import Array
from frailtyzoo.bases._breaks import equal_breaks, quantile_breaks, with_events
from frailtyzoo.data._survival import SurvivalData, read_survival
from frailtyzoo.estimators._cox import block_starts
from frailtyzoo.estimators._factor import cholesky, solve_cholesky
from frailtyzoo.estimators._paired import LEAST_FRAILTY, Paired, State, solve
from frailtyzoo.estimators._structures import Structure
from frailtyzoo.likelihoods._exposure import Exposure, by_piece, by_piece_and_draw, exposure_in
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.likelihoods._op import KernelOp
from frailtyzoo.likelihoods._piecewise import integrated_rates_kernel
from frailtyzoo.models._base import Draws
from frailtyzoo.models._effects import split_effects
from frailtyzoo.models._estimated import Estimated
from frailtyzoo.models._paired_frailties import PairedFrailties
from frailtyzoo.models._priors import Priors
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._frailties import NormalEffects
from frailtyzoo.results._hazards import Parameters, ProportionalHazard, StepBaseline
from frailtyzoo.results._individuals import individuals_of
from frailtyzoo.results._state import Quantity


class BivariateFrailty(Estimated):
    """Two recurrent event processes with piecewise-constant baselines and nested, correlated frailties.

    Parameters
    ----------
    formula : str
        As in ``"Surv(start, stop, event) ~ trt + (1 | centre/subject)"``, with rows that are spells at risk in
        calendar time. Each process gets its own coefficients, baselines and frailties.
    data : data frame
        `spells_from_events` and `spells_from_episodes` make such rows.
    process : str, optional
        The column that says of which event a row is at risk. Without it there is one process.
    covariates : dict, optional
        For a process, those of the formula's terms that it has, as in ``{"recovery": "trt + fev"}``.
    clock : {"gap", "calendar"}
        On the gap clock, time restarts at a subject's first row after each of its events of that process.
    structure : {"constant", "scaled", "shared"}
        The subjects' covariance is (3.4); or it scales with the cluster's frailties, section 3.5.3.1; or both
        processes share each frailty, section 3.5.3.2.
    discretization : float
        Pieces of each baseline for each event; 1 is the semiparametric model.
    breaks : {"quantile", "equal"}, list or dict
        Pieces with equally many events, or of equal length; or your own break times, for all or by process.
    subject, priors, missing
        As for `GapTimeFrailty`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> spells = fz.datasets.simulate_bivariate(centres=10, size=10, random_seed=1)
    >>> model = fz.BivariateFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", spells, process="type")
    >>> model.estimate().summary().loc[["a.z", "b.z"], "estimate"].round().tolist()
    [1.0, 1.0]
    """

    _can_fit = ("structures",)

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        process: str | None = None,
        covariates: Mapping[str, str] | None = None,
        clock: str = "gap",
        structure: str = "constant",
        discretization: float = 0.25,
        breaks: str | Sequence[float] | Mapping[str, Sequence[float]] = "quantile",
        frailty: str = "lognormal",
        subject: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(BivariateFrailty.__init__, unknown)
        check_choice("clock", clock, ("gap", "calendar"))
        check_choice("frailty", frailty, ("lognormal",))
        parsed = self._parse(formula)
        if len(parsed.random) > 2 or any(term.slopes for term in parsed.random):
            raise FormulaError(
                "BivariateFrailty takes (1 | subject) or (1 | centre/subject). "
                "Other structures need AdditiveFrailty or GapTimeFrailty."
            )
        self._data = read = read_survival(
            parsed, data, missing=missing, clock=clock, subject=subject, process=process, covariates=covariates
        )
        self._frailties = PairedFrailties(read, structure)
        names = self._frailties.processes
        if len(names) > 2:
            raise DataError(
                f"{process} has {len(names)} processes, {listing(names)}; the model takes two. "
                "Keep the rows of two of them."
            )
        if idle := [name for d, name in enumerate(names) if not read.event[self._process(read) == d].any()]:
            raise DataError(f"The process {idle[0]!r} has no events. Check the coding, or leave its rows out.")
        self._centre, self._scale = read.centre_and_scale(read.rows.x)
        self._asked = (discretization, breaks)
        self._breaks = self._place(discretization, breaks)
        self._priors = Priors(priors)
        self._priors.declare_coefficients(read.design.names, self._scale)
        weight = min(2 / np.mean([len(own) - 1 for own in self._breaks]), 0.5)
        self._priors.declare(
            "hazard_rates",
            distributions.Gamma(weight, weight),
            "gamma",
            "each piece's hazard over its baseline's crude rate",
        )
        self._frailties.declare(self._priors)
        self._priors.check()

    def _settings(self) -> dict[str, str]:
        pieces = sum(len(own) - 1 for own in self._breaks)
        return {
            "Hazard": f"{pieces:,} constant pieces in all",
            "Frailty": f"{self._frailties.structure} covariance; lognormal in sample()",
        }

    @staticmethod
    def _process(data: SurvivalData) -> Array:
        return (
            np.zeros(len(data), dtype=np.int64)
            if data.design.process is None
            else data.rows.variables[data.design.process].astype(np.int64)
        )

    def _place(self, discretization: float, breaks: Any, data: SurvivalData | None = None) -> list[Array]:
        """The breaks of each stratum."""
        check_between("discretization", discretization, 0, 1, reach=True)
        data, names, found = data or self._data, self._frailties.processes, []
        if isinstance(breaks, str):
            check_choice("breaks", breaks, ("quantile", "equal"))
        for name in breaks if isinstance(breaks, Mapping) else ():
            check_choice("A key of breaks", name, names)
        for stratum in range(len(data.design.strata)):
            own = np.flatnonzero(data.rows.stratum == stratum)
            times, end = (
                np.sort(data.stop[own][data.event[own] == 1]),
                data.stop[own].max(initial=0.0) or float(data.stop.max()) or 1.0,
            )
            asked = (
                breaks.get(names[self._process(data)[own].max(initial=0)], "quantile")
                if isinstance(breaks, Mapping)
                else breaks
            )
            begin = data.start[own].min() if len(own) else 0.0
            if isinstance(asked, str):
                place = quantile_breaks if asked == "quantile" else equal_breaks
                found.append(place(times, max(round(discretization * len(times)), 1), end, begin))
                continue
            given = np.asarray(asked)
            if given.ndim != 1 or given.dtype.kind not in "iuf" or not (np.diff(given, prepend=-1e-300) > 0).all():
                raise ValueError(f"breaks={asked!r} must be times that increase.")
            found.append(with_events(given.astype(float), times, end, begin))
        return found

    def _paired(self, data: SurvivalData, breaks: list[Array], exact_means: bool = False) -> Paired:
        exposure = exposure_in(breaks, data.start, data.stop, data.rows.stratum)
        x, unit = (data.rows.x - self._centre) / self._scale, 2 * self._frailties.subject(data) + self._process(data)
        owner = individuals_of(data).code
        order, continued = np.lexsort((data.start, data.origin, owner)), np.zeros(len(data), dtype=bool)
        this, following = order[:-1], order[1:]
        continued[this] = (
            (owner[this] == owner[following]) & (data.stop[this] == data.start[following]) & (data.event[this] == 0)
        )
        offset = data.rows.offset - self._data.offset_centre
        return Paired(exposure, data.event, x, offset, unit, self._frailties.cluster_of(data), continued, exact_means)

    def _hazard(
        self, paired: Paired, breaks: list[Array], rates: Array, blocks: int
    ) -> tuple[ProportionalHazard, Array]:
        """The baseline with these rates, and the pieces at which its blocks start."""
        firsts = np.cumsum([0, *(len(own) - 1 for own in breaks)])
        starts = block_starts(paired.deaths, np.isin(np.arange(len(rates)), firsts) * 1, blocks, early=True)
        closes = np.split(np.isin(np.arange(1, len(rates) + 1), np.append(starts, len(rates))), firsts[1:-1])
        cumulative = [np.cumsum(own) for own in np.split(rates * paired.exposure.widths, firsts[1:-1])]
        levels = tuple(own[ends] for own, ends in zip(cumulative, closes, strict=True))
        baseline = StepBaseline(tuple(own[1:] for own in breaks), tuple(cumulative), levels, tuple(breaks), jumps=False)
        return ProportionalHazard(baseline, self._centre, self._data.offset_centre), starts

    def estimate(
        self,
        *,
        discretization: float | None = None,
        dispersion: str = "pearson",
        breaks: Any = None,
        auxiliary: str = "thesis",
        df_correction: bool = False,
        zero: Sequence[str] = (),
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Solve the thesis's moment equations, which assume no law for the frailties.

        Coefficients have Godambe's standard errors. The dispersions have an interval only from a `bootstrap`.

        Parameters
        ----------
        discretization, breaks : optional
            In place of the model's, which are 0.25 and "quantile" by default.
        dispersion : {"pearson", "marginal"}
            The estimators (3.19), or those of section 3.5.2.
        auxiliary : {"thesis", "exposure"}
            The auxiliary Poisson means: (3.11), or hazard × time at risk. The second keeps the predictors' mean
            at exactly one, and suits heavily tied times.
        df_correction : bool
            Multiply them by m / (m - r), for m clusters and r coefficients, as (3.56) does.
        zero : list of str
            Dispersions to fix at zero, by their names in the summary.
        draws, bootstrap, executor, random_seed, progressbar
            As in `AdditiveFrailty.estimate`.
        """
        reject_keywords(BivariateFrailty.estimate, unknown)
        check_choice("dispersion", dispersion, ("pearson", "marginal"))
        check_choice("auxiliary", auxiliary, ("thesis", "exposure"))
        zero = [zero] if isinstance(zero, str) else list(zero)
        for name in zero:
            check_choice("A name in zero", name, self._frailties.patterns())
        clusters, size = self._frailties.cluster_of(self._data).max() + 1, len(self._scale)
        if df_correction and clusters <= size:
            raise DataError(
                f"df_correction needs more clusters than coefficients, but there are {clusters} and {size}."
            )
        asked = (
            self._asked[0] if discretization is None else discretization,
            self._asked[1] if breaks is None else breaks,
        )
        options = {
            "auxiliary": auxiliary,
            "asked": asked,
            "method": dispersion,
            "zero": zero,
            "correction": clusters / (clusters - size) if df_correction else 1.0,
        }
        return self._estimate(options, draws, bootstrap, executor, random_seed, progressbar)

    def _solve(self, data: SurvivalData, options: dict[str, Any], draws: int, rng: np.random.Generator) -> Draws:
        breaks = self._place(options["asked"][0], options["asked"][1], data)
        paired, frailties = self._paired(data, breaks, options["auxiliary"] == "exposure"), self._frailties
        state = solve(
            paired,
            frailties.dispersions(options["zero"], options["correction"]),
            options["method"],
            1e-10 if draws else 1e-6,
        )
        hazard, starts = self._hazard(paired, breaks, np.exp(state.log_rates), 16)
        moments = frailties.from_moments(state.predictor.between[None], state.predictor.within[None])
        exact = {"coef": state.beta[None] / self._scale, "baseline_factors": np.ones((1, len(starts)))} | moments
        found = Draws(
            hazard,
            NormalEffects(mean_one=True),
            {},
            exact | frailties.effects(state),
            info={"converged": state.converged, "iterations": state.iterations},
        )
        if not state.converged:
            found.problems.append(
                "The estimator did not converge. Try auxiliary='exposure', zero= for a dispersion, or sample()."
            )
        if not draws:
            return found

        covariance, (own, cross) = state.coefficient_covariance(), state.block_information(starts)
        shifts = rng.standard_normal((draws, len(covariance))) @ cholesky(covariance).T
        # A block without events has no information, and no hazard to be uncertain of.
        lower = cholesky(own + np.diag(np.diag(own) < 1e-6))
        log_factors = solve_cholesky(lower, lower @ rng.standard_normal((len(own), draws)) - cross @ shifts.T).T
        found.parameters = {
            name: np.repeat(value, draws, axis=0) for name, value in moments.items()
        } | frailties.effects(state, draws, rng)
        found.parameters |= {
            "coef": (state.beta + shifts) / self._scale,
            "baseline_factors": np.exp(log_factors.clip(-30, 30)),
        }
        found.errors = {item.variable: np.full(len(item.names), np.nan) for item in self._quantities(moments)}
        found.errors["coef"] = np.sqrt(np.diag(covariance)) / self._scale
        found.info["pieces"] = len(state.log_rates)
        found.notes += self._boundaries(state, options["zero"])
        return found

    def _boundaries(self, state: State, zero: list[str]) -> list[str]:
        notes, within = [], state.predictor.within
        for name, (inner, pattern) in self._frailties.patterns().items():
            amount = np.sum((within if inner else state.predictor.between) * pattern) / pattern.sum()
            if name not in zero and pattern.trace() and amount < 1e-9:
                notes.append(
                    f"{name} came out negative and is set to zero: the data cannot tell a small variance from none."
                )
            elif not pattern.trace() and amount and amount**2 > (1 - 1e-7) * within[0, 0] * within[1, 1]:
                notes.append(
                    f"{name} came out beyond what the variances allow, and is set to the nearest possible value."
                )
        if low := int(np.sum(state.subjects < LEAST_FRAILTY)):
            notes.append(f"{low} linear predictors of a frailty were below {LEAST_FRAILTY}, and are raised to that.")
        return notes

    def _rate_prior(self, paired: Paired) -> tuple[Array, Array]:
        """Each piece's gamma shape and rate."""
        stratum = np.repeat(np.arange(len(self._breaks)), [len(own) - 1 for own in self._breaks])
        crude = np.bincount(stratum, paired.deaths).clip(0.5) / np.bincount(
            stratum, by_piece(np.exp(paired.offset), *paired.exposure)
        ).clip(1e-300)
        return np.full(len(stratum), float(self._priors["hazard_rates"].alpha)), self._priors[
            "hazard_rates"
        ].beta / crude[stratum]

    def _build(self) -> dict[str, Any]:
        data, paired = self._data, self._paired(self._data, self._breaks)
        standardized, z = (
            self._priors.coefficients(data.design.names, self._scale),
            Membership.of(data.design.groupings, data.rows),
        )
        (effects, tensors), (shapes, rates) = self._frailties.build(self._priors, data), self._rate_prior(paired)
        fixed = (
            paired.offset,
            paired.x.T,
            z.index,
            z.value,
            data.event,
            shapes + paired.deaths,
            rates,
            *paired.exposure,
        )
        pm.Potential("events", KernelOp(integrated_rates_kernel, 2).value(standardized, effects, *fixed))
        return tensors | {"coef": standardized / self._scale}

    def _from_values(self, values: dict[str, Array], posterior: bool, rng: np.random.Generator) -> Draws:
        data, paired = self._data, self._paired(self._data, self._breaks)
        (shapes, rates), z, effects = (
            self._rate_prior(paired),
            Membership.of(data.design.groupings, data.rows),
            values["effects"].astype(np.float32),
        )
        totals = np.zeros((len(shapes), len(effects)))
        if posterior:
            exposure: Exposure = paired.exposure
            totals = by_piece_and_draw(
                paired.offset,
                paired.x,
                np.ascontiguousarray((values["coef"] * self._scale).T),
                z.index,
                z.value,
                np.ascontiguousarray(effects.T),
                *exposure,
            )
        drawn = rng.gamma((shapes + paired.deaths * posterior)[:, None], size=totals.shape) / (
            rates[:, None] + totals.clip(0)
        )
        mean = drawn.mean(axis=1).clip(1e-9 * shapes / rates)
        hazard, starts = self._hazard(paired, self._breaks, mean, 64)
        widths = paired.exposure.widths
        factors = np.add.reduceat(drawn * widths[:, None], starts).T / np.add.reduceat(mean * widths, starts)
        structures = tuple(
            Structure(len(grouping.levels), np.eye(len(grouping.columns))) for grouping in data.design.groupings
        )
        parameters = (
            {"coef": values["coef"], "baseline_factors": factors}
            | self._frailties.from_values(values)
            | split_effects(structures, effects)
        )
        return Draws(hazard, NormalEffects(mean_one=True), parameters)

    def _variance_priors(self, rng: np.random.Generator) -> dict[str, Array]:
        return self._frailties.variance_priors(super()._variance_priors(rng))

    def _quantities(self, parameters: Parameters) -> list[Quantity]:
        return self._frailties.quantities(parameters)
