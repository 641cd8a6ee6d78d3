"""The joint frailty model of recurrences and a terminal event."""

from collections.abc import Mapping
from typing import Any

from frailtyzoo._errors import check_choice, reject_keywords
from frailtyzoo.data.columns._columns import Table
from frailtyzoo.data.formula._expressions import parse_expression, quoted
from frailtyzoo.data.outcome._layouts import RecurrencesAndDeath
from frailtyzoo.laws._choice import FrailtyChoice
from frailtyzoo.models._multi_state import Hazards, MultiState, Options, PowerChoice


class JointFrailty(MultiState):
    """Recurrences at the rate U r(t) exp(x'β), until a terminal event with the hazard U^α h(t) exp(x'γ).

    Parameters
    ----------
    formula : str
        As in ``"Surv(start, stop, event) ~ x + (1 | id)"``, with rows in calendar time that end in a recurrence or not.
    data : data frame
        A pandas or Polars frame, a dict of columns or a list of rows. It is never changed.
    terminal : str
        The column, or an expression such as ``"status >= 2"``, that marks the row which ends in death.
    clock : {"calendar", "gap"}
        That of the recurrences. On the gap clock it restarts after each. Death is always in calendar time.
    hazard : str, Spline, Hazard or dict
        As for `Model`, or one for each of "recurrence" and "terminal".
    frailty : str, Spline or Law
        As for `Model`; or "correlated", for a lognormal frailty of each transition's own.
    power : "estimate" or float
        α. At 0, death does not depend on the frailty.
    covariates : dict, optional
        For a transition, those of the formula's terms that it has, as in ``{"terminal": "age"}``.
    shared : str or dict, optional
        As for `MultiState`.
    subject : str, optional
        The column that says which rows are one subject's; by default the innermost grouping.
    weights, left_truncation, ties, priors, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> rows = fz.datasets.simulate_joint(300, random_seed=1)
    >>> model = fz.JointFrailty("Surv(start, stop, event) ~ x + (1 | id)", rows, terminal="death", hazard="weibull")
    >>> list(model.estimate().summary().index[:4])
    ['recurrence.x', 'terminal.x', 'frailty_var[id]', 'frailty_power[id]']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        terminal: str = "death",
        clock: str = "calendar",
        *,
        hazard: Hazards = "penalized",
        frailty: FrailtyChoice = "gamma",
        power: PowerChoice = "estimate",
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
        reject_keywords(JointFrailty.__init__, unknown)
        check_choice("clock", clock, ("calendar", "gap"))
        if not isinstance(terminal, str):
            raise ValueError(f"terminal must name a column, as in terminal='death', not {type(terminal).__name__}.")
        source = quoted(terminal) if terminal in Table(data) else parse_expression(terminal).checked().source
        layout = RecurrencesAndDeath(source, gap=clock == "gap")
        options = Options(hazard, frailty, power, covariates, shared, subject, weights, left_truncation, ties, missing)
        self._read(layout, formula, data, options, priors)
