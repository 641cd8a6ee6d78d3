"""Sharef, Strawderman, Ruppert, Cowen and Halasyamani (2010), Electronic Journal of Statistics 4, 606-642."""

from collections.abc import Mapping
from typing import Any

from frailtyzoo._errors import reject_keywords
from frailtyzoo.hazards._choice import HazardChoice
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._model import Model


class SplineFrailty(Model):
    """Proportional hazards with a shared frailty, where B-splines give the hazard and the frailty's density.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ x + strata(g) + (1 | id)"``.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    hazard, frailty
        As in `Model`; both are "penalized" by default.
    covariance, priors, weights, left_truncation, clock, subject, missing, ties, knots
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> model = fz.SplineFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes, frailty="gamma")
    >>> fit = model.sample(random_seed=1, progressbar=False)
    >>> list(fit.summary().index)
    ['trt', 'frailty_var[id]']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        hazard: HazardChoice = "penalized",
        frailty: FrailtyChoice = "penalized",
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
        reject_keywords(SplineFrailty.__init__, unknown)
        super().__init__(
            formula,
            data,
            hazard,
            frailty,
            covariance=covariance,
            priors=priors,
            weights=weights,
            left_truncation=left_truncation,
            clock=clock,
            subject=subject,
            missing=missing,
            ties=ties,
            knots=knots,
        )
