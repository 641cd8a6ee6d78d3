"""Yu, Lin and Tu (2012), Biometrics 68, 429-436."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from frailtyzoo._errors import check_choice, reject_keywords
from frailtyzoo.estimators._laplace import LaplaceEstimator
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._estimation import Request, Seed
from frailtyzoo.models._model import Model
from frailtyzoo.results._fit import Fit


class AdditiveFrailty(Model):
    """Cox's model with smooth covariate effects and frailties.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ s(age) + trt + (1 | centre/ward)"``.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    frailty
        "lognormal", or for a single ``(1 | g)`` any parametric law of `Model`.
    ties : {"efron", "breslow"}
        The partial likelihood's rule for tied event times.
    covariance, priors, weights, left_truncation, clock, subject, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.AdditiveFrailty("Surv(tstart, tstop, status) ~ treat + s(age) + (1 | id)", cgd).estimate()
    >>> fit.info["frailty_test"]["p_value"] < 0.05
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        frailty: FrailtyChoice = "lognormal",
        ties: str = "efron",
        covariance: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        weights: str | None = None,
        left_truncation: bool = False,
        clock: str = "calendar",
        subject: str | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(AdditiveFrailty.__init__, unknown)
        super().__init__(
            formula,
            data,
            "cox",
            frailty,
            ties=ties,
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
        criterion: str = "ml",
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the doubly penalised partial likelihood.

        Parameters
        ----------
        criterion : {"ml", "reml", "paper", "exact"}
            What chooses the smoothing parameters and variance components: the Laplace marginal likelihood,
            which is exact for a gamma frailty; the same with the linear coefficients integrated out too; or
            the paper's equations (11) and (12). "exact" is `Model.estimate`, which integrates one shared frailty
            out exactly. Laws but the lognormal and gamma, and `left_truncation`, always take that.
        draws, bootstrap, executor, random_seed, progressbar
            As in `Model.estimate`.
        """
        reject_keywords(AdditiveFrailty.estimate, unknown)
        check_choice("criterion", criterion, ("ml", "reml", "paper", "exact"))
        estimator = self._papers_or_general(LaplaceEstimator(criterion), criterion, "ml", self._has_laplace)
        return self._estimate(estimator, Request(draws, bootstrap, executor, random_seed, progressbar))
