"""Sharef (2008), Nonparametric Frailty Models for Clustered Survival Data, PhD thesis, chapter 3."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from frailtyzoo._errors import DataError, FormulaError, check_choice, listing, reject_keywords
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.estimators._moments import MomentEstimator
from frailtyzoo.hazards._piecewise import Breaks, PiecewiseRates
from frailtyzoo.laws._paired import PairedFrailties
from frailtyzoo.models._estimation import Request, Seed
from frailtyzoo.models._model import Model
from frailtyzoo.results._fit import Fit


class BivariateFrailty(Model):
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
    frailty : {"lognormal"}
        The law of `sample`, and of marginal predictions.
    subject, priors, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> spells = fz.datasets.simulate_bivariate(centres=10, size=10, random_seed=1)
    >>> model = fz.BivariateFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", spells, process="type")
    >>> model.estimate().summary().loc[["a.z", "b.z"], "estimate"].round().tolist()
    [1.0, 1.0]
    """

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
        breaks: Breaks = "quantile",
        frailty: str = "lognormal",
        subject: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        for name in unknown.keys() & {"weights", "left_truncation"}:
            raise ValueError(
                f"BivariateFrailty follows each subject once from its entry, so it takes no {name}=. Fit each process "
                "with Model, which does."
            )
        reject_keywords(BivariateFrailty.__init__, unknown)
        check_choice("clock", clock, ("gap", "calendar"))
        check_choice("frailty", frailty, ("lognormal",))
        self._hazard = PiecewiseRates(discretization, breaks)
        parsed = self._hazard.prepare(parse_formula(formula))
        if parsed.has_intervals or parsed.robust:
            raise FormulaError(
                "BivariateFrailty's moment equations need exact times, and have errors of their own. For intervals or "
                "cluster(), fit each process with Model and hazard='penalized'."
            )
        if len(parsed.random) > 2 or any(term.slopes for term in parsed.random):
            raise FormulaError(
                "BivariateFrailty takes (1 | subject) or (1 | centre/subject). "
                "Other structures need AdditiveFrailty or GapTimeFrailty."
            )
        read = read_survival(
            parsed, data, missing=missing, clock=clock, subject=subject, process=process, covariates=covariates
        )
        frailties = PairedFrailties(read, structure)
        names = frailties.processes
        if len(names) > 2:
            raise DataError(
                f"{process} has {len(names)} processes, {listing(names)}; the model takes two. "
                "Keep the rows of two of them."
            )
        if idle := [name for d, name in enumerate(names) if not read.event[read.process == d].any()]:
            raise DataError(f"The process {idle[0]!r} has no events. Check the coding, or leave its rows out.")
        self._assemble(read, self._hazard, frailties, priors)

    def estimate(
        self,
        *,
        discretization: float | None = None,
        dispersion: str = "pearson",
        breaks: Breaks | None = None,
        auxiliary: str = "thesis",
        df_correction: bool = False,
        zero: Sequence[str] = (),
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Solve the thesis's moment equations, which assume no law for the frailties.

        Coefficients have Godambe's standard errors. The dispersions have an interval only from a `bootstrap`. Where the
        equations have no solution, as with a few large clusters, the frailties' mean is held at one, the errors are
        a sandwich's, and the fit says so.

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
            As in `Model.estimate`.
        """
        reject_keywords(BivariateFrailty.estimate, unknown)
        check_choice("dispersion", dispersion, ("pearson", "marginal"))
        check_choice("auxiliary", auxiliary, ("thesis", "exposure"))
        zero = [zero] if isinstance(zero, str) else list(zero)
        for name in zero:
            check_choice("A name in zero", name, self._parts.frailty.patterns())
        clusters = self._parts.frailty.cluster_of(self._data).max() + 1
        size = len(self._parts.names)
        if df_correction and clusters <= size:
            raise DataError(
                f"df_correction needs more clusters than coefficients, but there are {clusters} and {size}."
            )
        estimator = MomentEstimator(
            discretization=self._hazard.discretization if discretization is None else discretization,
            breaks=self._hazard.asked if breaks is None else breaks,
            dispersion=dispersion,
            exact_means=auxiliary == "exposure",
            zero=zero,
            correction=clusters / (clusters - size) if df_correction else 1.0,
        )
        return self._estimate(estimator, Request(draws, bootstrap, executor, random_seed, progressbar))
