"""Competing risks in clusters."""

from collections.abc import Mapping
from typing import Any

from frailtyzoo._errors import reject_keywords
from frailtyzoo.data.outcome._layouts import Causes
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._multi_state import Hazards, MultiState, Options, PowerChoice, labels_from


class CompetingRisks(MultiState):
    """A hazard U h_k(t) exp(x'β_k) for each cause k, of which only the first to act is seen.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, cause) ~ x + (1 | g)"`` or ``"Surv(entry, time, cause) ~ x"``. Causes are codes or words.
        For events found at visits, ``Surv(lower, upper, cause, type='interval2')``; for rounded times, ``resolution=``.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    censored : value or list
        What `cause` is on a censored row. The default also takes the words "censored", "alive" and "none", and with
        a warning others such as "lost to follow-up".
    hazard : str, Spline, Hazard or dict
        As for `Model`, or one for each cause.
    frailty : str, Spline or Law
        As for `Model`, shared by the causes; or "correlated", for a lognormal frailty of each cause's own.
    power : float, "estimate" or dict
        The power of a shared frailty in each cause but the first, for all or by cause.
    covariates : dict, optional
        For a cause, those of the formula's terms that it has, as in ``{"relapse": "age"}``.
    shared : str or dict, optional
        As for `MultiState`.
    subject, weights, left_truncation, ties, priors, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> mgus = fz.datasets.load("mgus2")
    >>> mgus["cause"] = mgus["death"].map({0: "censored", 1: "death"}).mask(mgus["pstat"] == 1, "progression")
    >>> fit = fz.CompetingRisks("Surv(ptime, cause) ~ age + sex", mgus, hazard="cox").estimate()
    >>> fit.predict({"age": 70, "sex": "F"}, 120, kind="cumulative_incidence")["estimate"].round(3).tolist()
    [0.426, 0.074]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        censored: Any = 0,
        *,
        hazard: Hazards = "penalized",
        frailty: FrailtyChoice = "gamma",
        power: PowerChoice = 1.0,
        covariates: Mapping[Any, str] | None = None,
        shared: str | Mapping[str, Any] | None = None,
        subject: str | None = None,
        weights: str | None = None,
        left_truncation: bool = False,
        ties: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(CompetingRisks.__init__, unknown)
        labels = labels_from(censored)
        layout = Causes(() if labels == ("0",) else labels)
        options = Options(hazard, frailty, power, covariates, shared, subject, weights, left_truncation, ties, missing)
        self._read(layout, formula, data, options, priors)
