"""Du and Ma (2010), Statistica Sinica 20, 561-580."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from frailtyzoo._errors import check_between, check_choice, reject_keywords
from frailtyzoo.estimators._laplace import LaplaceEstimator
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._estimation import Request, Seed
from frailtyzoo.models._selection import SurfaceModel
from frailtyzoo.results._fit import Fit


class AnovaFrailty(SurfaceModel):
    """A log hazard that is any smooth function of time and covariates, as main effects and interactions.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ time() * treatment + s(age) + (1 | centre)"``. The main effect of time,
        and every term that an interaction contains, are always in the model.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    frailty
        "lognormal", or for a single ``(1 | g)`` any law of `Model`.
    knots : int, optional
        For each smooth variable and each penalised subspace; by default ``10 * rows ** (2 / 9)``.
    covariance, priors, weights, left_truncation, clock, subject, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> trial = fz.datasets.load("veteran")
    >>> fit = fz.AnovaFrailty("Surv(time, status) ~ time() * karno + (1 | celltype)", trial).estimate()
    >>> fit.projection_ratio(drop=["time():karno"]) > 0.05
    True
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
        clock: str = "calendar",
        subject: str | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(AnovaFrailty.__init__, unknown)
        super().__init__(
            formula,
            data,
            "anova",
            frailty,
            knots=knots,
            covariance=covariance,
            priors=priors,
            weights=weights,
            left_truncation=left_truncation,
            clock=clock,
            subject=subject,
            missing=missing,
        )

    def estimate(
        self,
        *,
        criterion: str = "reml",
        alpha: float = 1.4,
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the penalised joint likelihood.

        Parameters
        ----------
        criterion : {"reml", "cv", "exact"}
            What chooses the smoothing parameters and the frailty variance: the Laplace marginal likelihood, or
            the paper's cross-validation score (2.7), which barely determines the variance of a few clusters.
            "exact" is `Model.estimate`, which integrates one shared frailty out exactly. Laws but the lognormal and
            gamma, intervals and `left_truncation` always take that.
        alpha : float
            The score's guard against undersmoothing.
        draws, bootstrap, executor, random_seed, progressbar
            As in `Model.estimate`.
        """
        reject_keywords(AnovaFrailty.estimate, unknown)
        check_choice("criterion", criterion, ("reml", "cv", "exact"))
        check_between("alpha", alpha, 0, 100)
        papers = LaplaceEstimator(criterion, alpha, resmooth=False)
        estimator = self._papers_or_general(papers, criterion, "reml", self._has_laplace)
        return self._estimate(estimator, Request(draws, bootstrap, executor, random_seed, progressbar))
