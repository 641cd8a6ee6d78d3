"""The illness-death model."""

from collections.abc import Mapping
from typing import Any

from frailtyzoo._errors import FormulaError, reject_keywords
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._layouts import IllnessAndDeath
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._multi_state import Hazards, MultiState, Options, PowerChoice, restarts


class IllnessDeath(MultiState):
    """Hazards U^α_k h_k(t) exp(x'β_k) of "illness", of "death" without it, and of "death_after_illness".

    Parameters
    ----------
    formula : str
        As in ``"Surv(t1, ill) ~ x + (1 | id)"``, or ``"Surv(entry, t1, ill) ~ x"`` for subjects who enter late and
        healthy. t1 is the time of illness, or else the end of follow-up for it.
    data : data frame
        One row a subject.
    terminal : str
        As in ``"Surv(t2, died)"``, with t2 from the same origin as t1.
    clock : {"markov", "restart"}
        That of death after illness: the time since the origin, or since the illness. "calendar" and "gap" mean the
        same.
    hazard : str, Spline, Hazard or dict
        As for `Model`, or one for each transition.
    frailty : str, Spline or Law
        As for `Model`; or "correlated", for a lognormal frailty of each transition's own.
    power : float, "estimate" or dict
        α of the two kinds of death, for both or by transition. That of illness is 1.
    covariates : dict, optional
        For a transition, those of the formula's terms that it has, as in ``{"death": "age"}``.
    shared : str or dict, optional
        As for `MultiState`.
    subject, weights, left_truncation, ties, priors, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> rows = fz.datasets.simulate_illness_death(300, random_seed=1)
    >>> model = fz.IllnessDeath("Surv(t1, ill) ~ x + (1 | id)", rows, terminal="Surv(t2, died)", hazard="weibull")
    >>> model.estimate().predict({"x": 1}, 2, kind="state")["state"].tolist()
    ['healthy', 'ill', 'dead']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        terminal: str | None = None,
        clock: str = "markov",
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
        reject_keywords(IllnessDeath.__init__, unknown)
        if not isinstance(terminal, str) or not terminal.strip().startswith("Surv(") or "~" in terminal:
            raise FormulaError(
                f"terminal= must give the time of death and its event, as in 'Surv(t2, died)', not {terminal!r}."
            )
        death = parse_formula(f"{terminal} ~ 1")
        if death.has_intervals:
            raise FormulaError(f"terminal={terminal!r} needs exact times, as in 'Surv(t2, died)'.")
        layout = IllnessAndDeath(death.response, restarts(clock))
        options = Options(hazard, frailty, power, covariates, shared, subject, weights, left_truncation, ties, missing)
        self._read(layout, formula, data, options, priors)
