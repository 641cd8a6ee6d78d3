"""What the models of several transitions share: transition k has the hazard U^α_k h_k(t) exp(x'β_k)."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import FormulaError, check_choice, listing
from frailtyzoo._quantities import Quantity
from frailtyzoo.data._reading import read_survival
from frailtyzoo.data.columns._labels import label_text
from frailtyzoo.data.formula._formula import parse_formula
from frailtyzoo.data.outcome._transitions import Layout
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.hazards._choice import HazardChoice, hazard_of
from frailtyzoo.laws._choice import FrailtyChoice, law_of
from frailtyzoo.laws._law import LAWS
from frailtyzoo.laws._powers import Powers
from frailtyzoo.models._model import Model, effects_of
from frailtyzoo.results._state import FitState

# A power with a larger sd than this is hardly estimated.
_VAGUE_POWER = 1.5
Hazards = HazardChoice | Mapping[Any, HazardChoice]
Power = float | str | None
PowerChoice = Power | Mapping[Any, Power]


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


class TransitionModel(Model):
    """A recipe names its table's layout, and `_read` does the rest."""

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
        self,
        layout: Layout,
        formula: str,
        data: Any,
        hazard: Hazards,
        frailty: FrailtyChoice,
        power: PowerChoice,
        *,
        covariates: Mapping[Any, str] | None,
        subject: str | None,
        weights: str | None,
        left_truncation: bool,
        ties: str | None,
        priors: Mapping[str, Any] | None,
        missing: str,
    ) -> None:
        if not isinstance(left_truncation, bool | np.bool_):
            raise ValueError(f"left_truncation={left_truncation!r} must be True or False.")
        if isinstance(frailty, str):
            check_choice("frailty", frailty, [*LAWS, "correlated"])
        if isinstance(hazard, Mapping):
            hazard = _ByTransition({label_text(name): own for name, own in hazard.items()})
        if hazard == "anova":
            raise ValueError("Hazards are proportional here. For hazard='anova', fit each event alone with Model.")
        shared = frailty != "correlated"
        part = hazard_of(hazard, ties)
        law = law_of(frailty if shared else "lognormal")
        parsed = part.prepare(parse_formula(formula))
        if any(term.slopes for term in parsed.random):
            raise FormulaError("Several transitions take no random slopes. Write (1 | g), or fit one event with Model.")
        read = read_survival(
            parsed,
            data,
            layout,
            one_frailty=shared,
            covariates=covariates,
            subject=subject,
            weights=weights,
            missing=missing,
            risk_sets=part.risk_sets,
        )
        names = read.design.graph.names
        if isinstance(hazard, _ByTransition):
            hazard.check(names)
        read, effects = effects_of(read, law, None, part.mean_one_frailty)
        powers = _powers(power, names)
        # A power to estimate is then idle, or is part of the transition's own variance.
        if powers is not None and not (shared and read.design.groupings):
            if (powers.values[~np.isnan(powers.values)] != 1).any():
                raise ValueError("power= is that of one shared frailty, (1 | g), and this model has none.")
            powers = None
        if powers is not None and not effects.shared:
            raise FormulaError(
                "A power needs one frailty term, (1 | g). With more, use power=1 or frailty='correlated'."
            )
        survived = tuple(read.design.graph.exits(0)) * bool(left_truncation)
        self._assemble(read, part, effects, priors, powers, survived)
