"""Sharef, Strawderman, Ruppert, Cowen and Halasyamani (2010), Electronic Journal of Statistics 4, 606-642."""

from typing import Any

from frailtyzoo.hazards._choice import HazardChoice
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._model import Model, options_of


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
    **options
        Those of `Model`: `priors`, `weights`, `left_truncation`, `missing`, `subject` and the rest.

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
        **options: Any,
    ) -> None:
        super().__init__(formula, data, hazard, frailty, **options_of(self, options))
