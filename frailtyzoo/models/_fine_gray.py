"""Fine and Gray's model of one cause's cumulative incidence."""

from functools import cached_property
from typing import Any, NoReturn

from frailtyzoo._errors import FormulaError, reject_keywords
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._layouts import Causes
from frailtyzoo.data.outcome._subdistribution import Subdistribution
from frailtyzoo.hazards._choice import hazard_of
from frailtyzoo.laws._choice import law_of
from frailtyzoo.models._model import Model, effects_of
from frailtyzoo.models._multi_state import labels_from


class FineGray(Model):
    """The cumulative incidence F of one cause, as 1 - F(t) = (1 - F_0(t))^exp(x'β), with F_0 left unspecified.

    Errors are a sandwich's, by subject or by ``cluster()``. Censoring may depend on the ``strata()``, but not on other
    covariates. There is `estimate`, and no posterior.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, cause) ~ x + cluster(centre)"`` or ``"Surv(entry, time, cause) ~ x"``.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    event : value
        The cause whose incidence is modelled.
    censored : value or list
        As for `CompetingRisks`.
    weights : str, optional
        The column of sampling weights.
    subject, ties, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> mgus = fz.datasets.load("mgus2")
    >>> mgus["cause"] = mgus["death"].map({0: "censored", 1: "death"}).mask(mgus["pstat"] == 1, "progression")
    >>> fit = fz.FineGray("Surv(ptime, cause) ~ age + sex", mgus, event="progression").estimate(draws=100)
    >>> fit.summary()["estimate"].round(3).tolist()
    [-0.017, -0.26]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        event: Any = None,
        censored: Any = 0,
        *,
        subject: str | None = None,
        weights: str | None = None,
        ties: str = "efron",
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(FineGray.__init__, unknown)
        if event is None:
            raise ValueError("FineGray models one cause. Name it, as in event='progression'.")
        part = hazard_of("cox", ties)
        parsed = part.prepare(parse_formula(formula))
        if parsed.random:
            raise FormulaError(
                "FineGray has no frailty. Write cluster(g) for errors that allow for clusters, or use CompetingRisks."
            )
        labels = labels_from(censored)
        layout = Subdistribution(Causes(() if labels == ("0",) else labels), label_text(event))
        read = read_survival(parsed, data, layout, missing=missing, subject=subject, weights=weights, risk_sets=True)
        read, effects = effects_of(read, law_of("lognormal"), None, part.mean_one_frailty)
        self._assemble(read, part, effects, None)

    @cached_property
    def _posterior(self) -> NoReturn:
        raise ValueError(
            "Fine and Gray's weighted risk sets are no likelihood, so there is no posterior. Use estimate(), or "
            "CompetingRisks."
        )
