"""Du, Jiang and Wang (2011), Biometrics 67, 1330-1339."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from frailtyzoo._errors import check_between, check_choice, reject_keywords
from frailtyzoo.estimators._gap_time import GapTimeEstimator
from frailtyzoo.estimators._sandwich import robust_groups
from frailtyzoo.estimators._variances import LARGEST_DEVIATION
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._estimation import Request, Seed
from frailtyzoo.models._selection import SurfaceModel
from frailtyzoo.results._fit import Fit

if TYPE_CHECKING:
    from frailtyzoo.samplers._stochastic import Schedule


class GapTimeFrailty(SurfaceModel):
    """Recurrent events whose log hazard is any smooth function of the time since the last one, and of covariates.

    Parameters
    ----------
    formula : str
        As in ``"Surv(start, stop, event) ~ time() * treatment + s(x) + (1 | id)"``, in calendar time. A
        subject's clock restarts at the first row after each of its events.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    frailty, knots, covariance, priors, weights, left_truncation, subject, missing
        As for `AnovaFrailty`. The `subject` is by default the innermost grouping.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.GapTimeFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", cgd).estimate(method="quadrature")
    >>> print(fit.summary().loc["treat[rIFN-g]", "estimate"].round())
    -1.0
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        frailty: FrailtyChoice = "lognormal",
        knots: int | None = None,
        covariance: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        weights: str | None = None,
        left_truncation: bool = False,
        subject: str | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(GapTimeFrailty.__init__, unknown)
        super().__init__(
            formula,
            data,
            "anova",
            frailty,
            knots=knots,
            clock="gap",
            covariance=covariance,
            priors=priors,
            weights=weights,
            left_truncation=left_truncation,
            subject=subject,
            missing=missing,
        )

    def estimate(
        self,
        *,
        method: str = "stochastic",
        criterion: str = "cv",
        alpha: float = 1.4,
        restricted: bool = True,
        initial_sd: float | None = None,
        schedule: "str | Schedule" = "adaptive",
        tolerance: float = 0.02,
        max_iterations: int = 1000,
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the penalised marginal likelihood.

        Intervals, sandwich errors and laws with more parameters than a variance go beyond the paper, and take
        `Model.estimate` instead.

        Parameters
        ----------
        method : {"stochastic", "quadrature"}
            The paper's stochastic approximation; or, for a single ``(1 | g)``, the same maximum without Monte
            Carlo, which is also how a bootstrap refits such a model.
        criterion : {"cv", "reml"}
            What chooses the smoothing: the paper's score (13), or the Laplace marginal likelihood.
        alpha : float
            The score's guard against undersmoothing.
        restricted : bool
            Allow for the log hazard's degrees of freedom in the frailty's likelihood, as REML does. Without
            that, as in the paper, the variance is too small.
        initial_sd : float, optional
            Where the frailty's standard deviation σ starts.
        schedule, tolerance, max_iterations
            As in `samplers.StochasticApproximation`.
        draws, bootstrap, executor, random_seed, progressbar
            As in `Model.estimate`.
        """
        from frailtyzoo.samplers._complete_algorithm import Stochastic

        reject_keywords(GapTimeFrailty.estimate, unknown)
        check_choice("method", method, ("stochastic", "quadrature"))
        check_choice("criterion", criterion, ("cv", "reml"))
        check_between("alpha", alpha, 0, 100)
        if initial_sd is not None:
            check_between("initial_sd", initial_sd, 0, LARGEST_DEVIATION)
        if method == "quadrature" and not self._parts.frailty.shared:
            raise ValueError(
                "method='quadrature' needs one independent frailty a cluster, (1 | g). Use method='stochastic'."
            )
        stochastic = Stochastic(schedule, tolerance, max_iterations, progressbar)
        papers = GapTimeEstimator(method, criterion, alpha, bool(restricted), initial_sd, stochastic)
        law = self._parts.frailty.law
        applies = law.coordinates.size == 1 and not self._data.intervals.any() and robust_groups(self._data) is None
        estimator = papers if applies else self._general_estimator()
        return self._estimate(estimator, Request(draws, bootstrap, executor, random_seed, progressbar))
