"""Models of several transitions: transition k has the hazard U^α_k h_k(t) exp(x'β_k)."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, check_choice, listing, reject_keywords
from frailtyzoo._quantities import Quantity
from frailtyzoo.data._individuals import individuals_of
from frailtyzoo.data._periods import periods_of
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._many_states import ManyStates
from frailtyzoo.data.outcome._transitions import Layout
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.hazards._choice import HazardChoice, hazard_of
from frailtyzoo.laws._choice import FrailtyChoice, law_of
from frailtyzoo.laws._law import LAWS
from frailtyzoo.laws._powers import Powers
from frailtyzoo.models._model import Model, effects_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results.present._graph_plot import draw_graph

# A power with a larger sd than this is hardly estimated.
_VAGUE_POWER = 1.5
Hazards = HazardChoice | Mapping[Any, HazardChoice]
Power = float | str | None
PowerChoice = Power | Mapping[Any, Power]


@dataclass(frozen=True)
class Options:
    """What every model of several transitions takes."""

    hazard: Hazards
    frailty: FrailtyChoice
    power: PowerChoice
    covariates: Mapping[Any, str] | None
    shared: str | Mapping[str, Any] | None
    subject: str | None
    weights: str | None
    left_truncation: bool
    ties: str | None
    missing: str

    def __post_init__(self) -> None:
        if not isinstance(self.left_truncation, bool | np.bool_):
            raise ValueError(f"left_truncation={self.left_truncation!r} must be True or False.")
        if isinstance(self.frailty, str):
            check_choice("frailty", self.frailty, [*LAWS, "correlated"])
        if self.hazard == "anova":
            raise ValueError("Hazards are proportional here. For hazard='anova', fit each event alone with Model.")


def labels_from(values: Any) -> tuple[str, ...]:
    """Of one value or a list."""
    return tuple(map(label_text, values if isinstance(values, list | tuple | set) else [values]))


def restarts(clock: str) -> bool:
    check_choice("clock", clock, ("markov", "restart", "calendar", "gap"))
    return clock in ("restart", "gap")


class _ByTransition(dict[str, HazardChoice]):
    """The hazards that the user named, which must be of known transitions and leave none out."""

    def check(self, names: list[str]) -> None:
        for name in self:
            check_choice("A key of hazard", name, names)
        if lacking := [name for name in names if name not in self]:
            raise ValueError(f"hazard= has none for {listing(lacking)}. Name a hazard for every transition.")


def _powers(choice: PowerChoice, names: list[str]) -> Powers | None:
    """None if all are 1. A single free power of a model with two transitions has no prefix."""
    chosen: dict[str, Power] = dict.fromkeys(names, 1.0)
    for name, value in choice.items() if isinstance(choice, Mapping) else ((own, choice) for own in names[1:]):
        check_choice("A key of power", label_text(name), names[1:])
        free = value is None or (isinstance(value, str) and value == "estimate")
        if not free and (isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) <= 10):
            raise ValueError(f"power={value!r} must be 'estimate', or a number from -10 to 10.")
        chosen[label_text(name)] = np.nan if free else value
    values = np.array(list(chosen.values()), dtype=float)
    prefixes = [f"{name}." * (len(names) > 2) for name, value in zip(names, values, strict=True) if np.isnan(value)]
    return None if (values == 1).all() else Powers(values, tuple(prefixes))


class MultiState(Model):
    """A hazard U^α_k h_k(t) exp(x'β_k) for each transition k that the data have, between any states.

    Parameters
    ----------
    formula : str
        As in ``"Surv(start, stop, to) ~ x + (1 | g)"``, where `to` is the state that a row ends in. Times count from
        the study's origin, and a subject may enter late.
    data : data frame
        A row for each period of a subject in one state.
    from_state : str
        The column of that state.
    subject : str or None
        The column that says which rows are one subject's. With None each row is a subject, and all begin in one state.
    censored : value or list
        What `to` is on a row that ends with no transition. The default also takes 0, and with a warning words such as
        "lost to follow-up". A row whose `to` is its own state is a recurrence.
    clock : {"markov", "restart"}
        The time since the origin, or since the last transition. "calendar" and "gap" mean the same.
    hazard : str, Spline, Hazard or dict
        As for `Model`, or one for each transition, by names such as ``"low->death"``.
    frailty : str, Spline or Law
        As for `Model`; or "correlated", for a lognormal frailty of each transition's own.
    power : float, "estimate" or dict
        α of each transition but the first, for all or by transition.
    covariates : dict, optional
        For a transition, those of the formula's terms that it has, as in ``{"low->death": "age"}``.
    shared : str or dict, optional
        Terms that have one coefficient in all transitions, as in ``"age + sex"``; or in some, as in
        ``{"age": ["low->death", "high->death"]}``.
    absorbing : list, optional
        The states that no row may follow. By default those that nobody leaves, those named as death, and those in
        which four in five arrivals have their last row.
    weights, left_truncation, ties, priors, missing
        As for `Model`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> rows = fz.datasets.load("myeloid")
    >>> fit = fz.MultiState("Surv(start, stop, to) ~ trt", rows, hazard="cox", ties="breslow").estimate(draws=100)
    >>> fit.predict({"trt": "B"}, 730, kind="state")["estimate"].round(2).tolist()
    [0.01, 0.22, 0.32, 0.07, 0.38]
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        from_state: str = "from",
        subject: str | None = "id",
        censored: Any = "censored",
        *,
        clock: str = "markov",
        hazard: Hazards = "penalized",
        frailty: FrailtyChoice = "gamma",
        power: PowerChoice = 1.0,
        covariates: Mapping[Any, str] | None = None,
        shared: str | Mapping[str, Any] | None = None,
        absorbing: Any = None,
        weights: str | None = None,
        left_truncation: bool = False,
        ties: str | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        reject_keywords(MultiState.__init__, unknown)
        if not isinstance(from_state, str):
            raise ValueError(f"from_state must name a column, as in from_state='from', not {from_state!r}.")
        labels = labels_from(censored)
        final = None if absorbing is None else labels_from(absorbing)
        layout = ManyStates(f"`{from_state}`", restarts(clock), None if labels == ("censored",) else labels, final)
        options = Options(hazard, frailty, power, covariates, shared, subject, weights, left_truncation, ties, missing)
        self._read(layout, formula, data, options, priors)

    def plot_graph(self, *, ax: Any = None) -> Any:
        """The states, and an arrow for each transition with its number of events.

        Parameters
        ----------
        ax : axes, optional
            Where to draw; by default a new figure. They are returned.
        """
        return draw_graph(self._data.design.graph, self._data.transition_counts, ax)

    def _state(
        self,
        found: Draws,
        method: str,
        quantities: tuple[Quantity, ...],
        chains: int = 1,
        statistics: dict[str, Array] | None = None,
    ) -> FitState:
        for item in quantities if method != "prior" else ():
            if item.variable == "frailty_power" and (item.draws.std(axis=0) > _VAGUE_POWER).any():
                found.notes.append(
                    f"The data say little of {item.names[item.draws.std(axis=0).argmax()]}, as when the frailty "
                    "varies little or an event is rare, so predictions have poor intervals. Fix it, as in power=1."
                )
        return super()._state(found, method, quantities, chains, statistics)

    def _read(
        self, layout: Layout, formula: str, data: Any, options: Options, priors: Mapping[str, Any] | None
    ) -> None:
        """A recipe names its table's layout, and this does the rest."""
        hazard = options.hazard
        if isinstance(hazard, Mapping):
            hazard = _ByTransition({label_text(name): choice for name, choice in hazard.items()})
        one_frailty = options.frailty != "correlated"
        part = hazard_of(hazard, options.ties)
        parsed = part.prepare(parse_formula(formula))
        if not one_frailty and any(term.slopes for term in parsed.random):
            raise FormulaError("Random slopes are shared by the transitions. Use frailty='lognormal', or (1 | g).")
        read = read_survival(
            parsed,
            data,
            layout,
            one_frailty=one_frailty,
            covariates=options.covariates,
            shared=options.shared
            if isinstance(options.shared, Mapping)
            else dict.fromkeys(labels_from(options.shared or ())),
            subject=options.subject,
            weights=options.weights,
            missing=options.missing,
            risk_sets=part.risk_sets,
        )
        graph = read.design.graph
        if isinstance(hazard, _ByTransition):
            hazard.check(graph.names)
        law = law_of(options.frailty if one_frailty else "lognormal")
        read, effects = effects_of(read, law, None, part.mean_one_frailty)
        powers = _powers(options.power, graph.names)
        # A power to estimate is then idle, or is part of the transition's own variance.
        if powers is not None and not (one_frailty and read.design.groupings):
            if (powers.values[~np.isnan(powers.values)] != 1).any():
                raise ValueError("power= is that of one shared frailty, (1 | g), and this model has none.")
            powers = None
        if powers is not None and not effects.shared:
            raise FormulaError(
                "A power needs one frailty term, (1 | g). With more, use power=1 or frailty='correlated'."
            )
        if options.left_truncation:
            periods = periods_of(read)[0]
            if periods.state[individuals_of(periods.data).first].any():
                raise DataError(
                    f"left_truncation=True takes subjects as seen because they were still in {graph.states[0]!r}, but "
                    "some enter in another state. Leave it out."
                )
        self._assemble(read, part, effects, priors, powers, tuple(graph.exits(0)) * bool(options.left_truncation))
