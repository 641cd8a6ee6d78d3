"""The general model: any hazard with any frailty, by either method."""

import dataclasses
import inspect
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._compat import under_pytensor_settings
from frailtyzoo._backend._interrupts import keeping_work
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import available_cores, one_blas_thread, require_memory
from frailtyzoo._errors import (
    ConvergenceWarning,
    FormulaError,
    check_between,
    check_choice,
    check_count,
    reject_keywords,
    warn,
)
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data._ties import heavy_ties_note
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.estimators._exact import ExactEstimator
from frailtyzoo.estimators._laplace import LaplaceEstimator
from frailtyzoo.hazards._choice import HazardChoice, hazard_of
from frailtyzoo.hazards._part import HazardPart
from frailtyzoo.laws._choice import FrailtyChoice, law_of
from frailtyzoo.laws._covariances import structures_of, with_covariance
from frailtyzoo.laws._effects import Effects, Frailty
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.laws._powers import Powers
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.models._compatible import check_estimating, check_parts, check_sampling
from frailtyzoo.models._description import as_html, as_text, entry_assumption
from frailtyzoo.models._diagnosis import sampling_problems, unlearnt_variances, unused_priors, without_sandwich
from frailtyzoo.models._estimation import Estimator, Request, Seed, estimated_rows, run_estimator, spawn
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._follow_up import follow_up_of
from frailtyzoo.results._state import FitState, huge_variances
from frailtyzoo.results._summary import diagnose
from frailtyzoo.results.predict._as_studied import with_entry_tables

if TYPE_CHECKING:
    import pymc

    from frailtyzoo.models._posterior import Posterior


class Model:
    """Any hazard with any frailty law. The papers' classes are recipes over it.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ x + s(age) + strata(g) + (1 | id)"``.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    hazard : str, Spline, AdaptiveSpline or Hazard
        "penalized", "adaptive" or "piecewise" for a B-spline; "exponential", "weibull", "gompertz", "lognormal" or
        "loglogistic"; "anova" for effects that change with time; or "cox".
    frailty : str, Spline, AdaptiveSpline, PVF or Law
        "gamma", "lognormal", "inverse_gaussian", "stable" or "pvf"; "penalized" or "adaptive" for a B-spline density.
        All but "lognormal" need a single ``(1 | g)``.
    covariance : dict, optional
        For a grouping: its correlation matrix as a labelled data frame, `AR1`, `Spatial` or `GroupVariances`.
    priors : dict, optional
        For `sample`, by the names that the model prints.
    weights : str, optional
        The column of case weights. A row of weight 2 counts as two rows of its cluster. Without a frailty, fractions
        and any weights beside ``cluster()`` are sampling weights, whose scale changes nothing.
    left_truncation : bool
        Take the frailty's law as that of the whole population, and condition each cluster on survival to its entry.
        Otherwise the law is that of the clusters as they enter.
    clock : {"calendar", "gap"}
        On the gap clock, time restarts at a subject's first row after each of its events.
    subject : str, optional
        The column that says which rows are one subject's. Without a frailty, LOO and the bootstrap take subjects as
        independent.
    missing : {"drop", "raise"}
        What happens to rows with a missing value.
    ties : {"efron", "breslow"}, optional
        For Cox's baseline; Efron's by default.
    knots : int, optional
        For the ANOVA hazard, as in `AnovaFrailty`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> model = fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes, hazard="weibull", frailty="inverse_gaussian")
    >>> list(model.estimate().summary().index)
    ['trt', 'frailty_var[id]', 'weibull_shape', 'weibull_scale']
    """

    _parts: Parts[Any]
    _data: SurvivalData
    _priors: Priors

    def __init__(
        self,
        formula: str,
        data: Any,
        hazard: HazardChoice = "penalized",
        frailty: FrailtyChoice = "gamma",
        *,
        covariance: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        weights: str | None = None,
        left_truncation: bool = False,
        clock: str = "calendar",
        subject: str | None = None,
        missing: str = "drop",
        ties: str | None = None,
        knots: int | None = None,
        **unknown: Any,
    ) -> None:
        reject_keywords(Model.__init__, unknown)
        check_choice("clock", clock, ("calendar", "gap"))
        if not isinstance(left_truncation, bool | np.bool_):
            raise ValueError(f"left_truncation={left_truncation!r} must be True or False.")
        if isinstance(hazard, Mapping):
            raise ValueError(
                "A hazard for each transition needs MultiState, JointFrailty, CompetingRisks or IllnessDeath."
            )
        part = hazard_of(hazard, ties, knots)
        law = law_of(frailty)
        parsed = with_covariance(part.prepare(parse_formula(formula)), covariance)
        read = read_survival(
            parsed, data, missing=missing, clock=clock, subject=subject, weights=weights, risk_sets=part.risk_sets
        )
        read, effects = effects_of(read, law, covariance, part.mean_one_frailty)
        self._assemble(read, part, effects, priors, survived=(0,) * bool(left_truncation))

    def _assemble(
        self,
        data: SurvivalData,
        hazard: HazardPart,
        frailty: Frailty,
        priors: Mapping[str, Any] | None,
        powers: Powers | None = None,
        survived: tuple[int, ...] = (),
    ) -> None:
        if not hazard.allows_for_ties and (note := heavy_ties_note(data)) and note not in data.notes:
            warn(note)
            data = dataclasses.replace(data, notes=(*data.notes, note))
        grouping = data.design.groupings[0].name if data.design.groupings else ""
        self._data = data
        self._parts = Parts(hazard, frailty, tuple(data.design.names), grouping, powers, survived * bool(grouping))
        check_parts(self._parts, data)
        hazard.learn(data)
        frailty.law.learn(data)
        self._priors = Priors(priors)
        hazard.declare(self._priors)
        frailty.declare(self._priors)
        if powers is not None:
            powers.declare(self._priors, grouping)
        self._priors.check()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_posterior"}

    def __repr__(self) -> str:
        return as_text(type(self).__name__, self._parts, self._data, self.priors)

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._parts, self._data, self.priors)

    @cached_property
    def _posterior(self) -> "Posterior":
        from frailtyzoo.models._posterior import Posterior

        check_sampling(self._parts)
        return Posterior(self._parts, self._data, self._priors)

    @property
    def pymc_model(self) -> "pymc.Model":
        """An ordinary ``pm.Model``, on which ``pm.sample`` works. `to_fit` takes the trace."""
        return self._posterior.built[0]

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior, by the name under which ``priors=`` replaces it."""
        return self._priors.table()

    @keeping_work
    @under_pytensor_settings
    def sample(
        self,
        draws: int | None = None,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        target_accept: float | None = None,
        **unknown: Any,
    ) -> Fit:
        """Draw from the posterior. An interrupt keeps the draws made so far.

        Parameters
        ----------
        draws, tune : int, optional
            Draws kept, and warm-up iterations, in each chain. The defaults depend on the model.
        chains : int
            Independent runs, whose agreement `r_hat` measures.
        cores : int, optional
            By default all, up to one a chain. The draws do not depend on it.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        progressbar : bool
            Whether to show progress.
        target_accept : float, optional
            Nearer to 1 gives smaller steps and fewer divergences.
        """
        reject_keywords(inspect.unwrap(Model.sample), unknown)
        posterior = self._posterior
        draws = posterior.defaults.draws if draws is None else draws
        tune = posterior.defaults.tune if tune is None else tune
        cores = available_cores() if cores is None else cores
        target_accept = posterior.defaults.target_accept if target_accept is None else target_accept
        for name, value in (("draws", draws), ("tune", tune), ("chains", chains), ("cores", cores)):
            check_count(name, value)
        check_between("target_accept", target_accept, 0, 1)
        self._require_room(draws * chains)
        *seeds, last = spawn(random_seed, chains + 1)
        drawn, statistics, kept_chains = posterior.sample(seeds, cores, tune, draws, target_accept, progressbar)
        problems = []
        if (kept := len(drawn["coef"])) < chains * draws:
            problems.append(
                f"Sampling was interrupted. The fit keeps {kept_chains} chains of {kept // kept_chains} draws."
            )
        return self._posterior_fit(drawn, kept_chains, statistics, problems, target_accept, np.random.default_rng(last))

    @under_pytensor_settings
    def to_fit(self, idata: Any, *, random_seed: Seed = None) -> Fit:
        """Turn a trace of `pymc_model`, from any sampler, into a fit.

        Parameters
        ----------
        idata : InferenceData, DataTree or Dataset
            Its posterior must hold every free variable of `pymc_model`, by chain and draw.
        random_seed : int or Generator, optional
            For what is drawn afterwards: each cluster's frailty, and Cox's baseline.

        Examples
        --------
        >>> import frailtyzoo as fz, pymc as pm
        >>> model = fz.Model("Surv(time, status) ~ karno", fz.datasets.load("veteran"), hazard="weibull")
        >>> trace = pm.sample(500, chains=2, model=model.pymc_model, random_seed=1, progressbar=False)
        >>> print(model.to_fit(trace).summary().loc["karno", "estimate"].round(2))
        -0.03
        """
        drawn, statistics, chains = self._posterior.read(idata, self._require_room)
        rng = np.random.default_rng(spawn(random_seed, 1)[0])
        return self._posterior_fit(drawn, chains, statistics, [], self._posterior.defaults.target_accept, rng)

    def _posterior_fit(
        self,
        values: Parameters,
        chains: int,
        statistics: dict[str, Array],
        problems: list[str],
        target_accept: float,
        rng: np.random.Generator,
    ) -> Fit:
        with one_blas_thread():
            found = self._posterior.draws(values, True, rng)
        quantities = tuple(self._with_prior(item, rng) for item in self._parts.quantities(found.parameters))
        diagnostics = diagnose(quantities, chains)
        diverging = statistics.get("diverging", np.zeros(len(values["coef"]), dtype=bool))
        found.problems += problems + sampling_problems(diagnostics, diverging, chains, target_accept)
        found.notes += unlearnt_variances(quantities) + without_sandwich(self._data)
        fit = Fit(self._state(found, "posterior", quantities, chains, statistics))
        fit._state.memo["diagnostics"] = diagnostics
        return fit

    def sample_prior(self, draws: int = 500, *, random_seed: Seed = None) -> Fit:
        """Draw from the prior. The result predicts, plots and simulates data like any fit.

        Parameters
        ----------
        draws : int
            How many.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        """
        check_count("draws", draws)
        self._require_room(draws)
        rng = np.random.default_rng(spawn(random_seed, 1)[0])
        with np.errstate(all="ignore"):
            found = self._posterior.draws(self._posterior.prior_values(draws, rng), False, rng)
            return Fit(self._state(found, "prior", self._parts.quantities(found.parameters)))

    def estimate(
        self,
        *,
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the marginal likelihood, penalised where there are splines, with the smoothing chosen from the data.

        With one shared frailty the likelihood is exact. With other structures it is Laplace's approximation.

        Parameters
        ----------
        draws : int
            From the normal approximation, for predictions.
        bootstrap : int, optional
            Refit so many resamples of the independent clusters, and use those as the draws.
        executor : concurrent.futures.Executor or Dask client, optional
            For the refits; by default, local processes. The result does not depend on it.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        progressbar : bool
            Whether to show progress.
        """
        reject_keywords(Model.estimate, unknown)
        return self._estimate(self._general_estimator(), Request(draws, bootstrap, executor, random_seed, progressbar))

    def _general_estimator(self) -> Estimator:
        frailty = self._parts.frailty
        # Without frailty, the partial likelihood is exact as it stands.
        exact = frailty.shared and (frailty.structures or not self._parts.hazard.partial)
        return ExactEstimator() if exact else LaplaceEstimator("ml")

    @property
    def _has_laplace(self) -> bool:
        """Whether the papers' penalised likelihood, with its explicit frailties, can fit this model."""
        frailty = self._parts.frailty
        return (
            frailty.law.as_penalty() is not None
            and not self._parts.survived
            and not (frailty.shared and self._data.intervals.any())
        )

    def _papers_or_general(self, papers: Estimator, criterion: str, default: str, applies: bool) -> Estimator:
        if criterion == "exact" and not self._parts.frailty.shared:
            raise ValueError(f"criterion='exact' needs one shared frailty, (1 | g). Use criterion={default!r}.")
        if criterion not in ("exact", default) and (not applies or self._data.intervals.any()):
            raise ValueError(
                f"criterion={criterion!r} needs exact times, a lognormal or gamma frailty, and no left_truncation. "
                "Leave it out."
            )
        return papers if applies and criterion != "exact" else self._general_estimator()

    @keeping_work
    def _estimate(self, estimator: Estimator, request: Request) -> Fit:
        check_estimating(self._parts)
        self._require_room(request.bootstrap or request.draws, copies=1.5)
        found = run_estimator(estimator, self._parts, self._data, request)
        found.notes += unused_priors(self._priors.given)
        method = "bootstrap" if request.bootstrap else "normal approximation"
        return Fit(self._state(found, method, estimated_rows(self._parts, found)))

    def _require_room(self, draws: int, copies: float = 3.0) -> None:
        width = sum(len(g.levels) * len(g.columns) for g in self._data.design.groupings) or len(self._data) / 3
        numbers = copies * (width + 70) + 6 * len(self._data.design.strata)
        require_memory(draws * numbers, f"Keeping {draws:,} draws", "Ask for fewer draws or chains.")

    def _with_prior(self, item: Quantity, rng: np.random.Generator) -> Quantity:
        """A frailty's variance, or what stands for it, with draws from its prior."""
        if not item.variable.endswith(("frailty_var", "kendall_tau")):
            return item
        names = [name for name in self.priors.index if "frailty_var[" in name or "kendall_tau[" in name]
        known = self._parts.frailty.variance_priors({name: self._priors.draws(name, rng) for name in names})
        if not any(name in known for name in item.names):
            return item
        absent = np.nan * next(iter(known.values()))
        return dataclasses.replace(item, prior=np.column_stack([known.get(name, absent) for name in item.names]))

    def _law_times(self) -> Array | None:
        """As `FollowUp` keeps them."""
        if not self._parts.survived:
            return None
        times = np.full(len(self._data.design.strata), np.inf)
        strata = self._data.rows.stratum[np.isin(self._data.transition, self._parts.survived)]
        times[strata] = self._parts.hazard.begins(self._data)[strata]
        return times

    def _state(
        self,
        found: Draws,
        method: str,
        quantities: tuple[Quantity, ...],
        chains: int = 1,
        statistics: dict[str, Array] | None = None,
    ) -> FitState:
        found.notes += huge_variances(quantities) if method != "prior" else []
        for note in found.notes:
            warn(note)
        for problem in found.problems:
            warn(problem, ConvergenceWarning)
        data = self._data
        state = FitState(
            model=type(self).__name__,
            description=repr(self),
            method=method,
            design=data.design,
            hazard=found.hazard,
            frailty=found.frailty,
            horizon=float(data.stop.max()),
            landmarks=data.landmarks,
            chains=chains,
            quantities=quantities,
            parameters=found.parameters,
            point=found.point or None,
            covariances=found.covariances or None,
            statistics=statistics,
            log_likelihood=found.log_likelihood,
            info=found.info | self._parts.hazard.likelihood_info(),
            warnings=(*data.notes, *found.notes, *found.problems),
            follow_up=follow_up_of(data, self._law_times()),
            left_truncation=bool(self._parts.survived),
            assumption=entry_assumption(self._parts, data),
            separable=self._parts.frailty.separable,
            data=data,
        )
        with np.errstate(all="ignore"):
            return with_entry_tables(state, data)


def effects_of(
    data: SurvivalData, law: SharedLaw, covariance: Mapping[str, Any] | None, mean_one: bool
) -> tuple[SurvivalData, Effects]:
    """The frailties, and the data with what their structures add to the design."""
    data, structures = structures_of(data, covariance)
    effects = Effects(data, structures, law.beside(mean_one=False))
    if not effects.shared and effects.multiplier:
        raise FormulaError(
            f"The frailty law ({law}) is for one shared frailty, (1 | g). Nested, crossed, sloped and correlated "
            "frailties need frailty='lognormal'."
        )
    return data, Effects(data, structures, law.beside(mean_one)) if effects.shared else effects
