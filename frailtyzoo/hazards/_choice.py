"""From ``hazard=`` to a hazard."""

from collections.abc import Mapping
from functools import partial

from frailtyzoo._errors import check_choice
from frailtyzoo.hazards._anova import Anova
from frailtyzoo.hazards._cox import Cox
from frailtyzoo.hazards._own import Hazard, OwnBaseline
from frailtyzoo.hazards._parametric import FAMILIES, ParametricBaseline
from frailtyzoo.hazards._part import HazardPart
from frailtyzoo.hazards._proportional import MakeBaseline, Proportional
from frailtyzoo.hazards._spline import SplineBaseline
from frailtyzoo.terms._splines import AdaptiveSpline, Spline

HazardChoice = str | Spline | AdaptiveSpline | Hazard
_SPLINES: dict[str, Spline | AdaptiveSpline] = {
    "penalized": Spline(),
    "adaptive": AdaptiveSpline(),
    "piecewise": Spline(order=1),
}


def hazard_names() -> list[str]:
    return [*_SPLINES, *FAMILIES, "anova", "cox"]


def _baseline(choice: HazardChoice) -> MakeBaseline:
    if isinstance(choice, Hazard):
        return partial(OwnBaseline, hazard=choice)
    if isinstance(choice, Spline | AdaptiveSpline):
        return partial(SplineBaseline, spec=choice)
    check_choice("hazard", choice, [*_SPLINES, *FAMILIES])
    return _baseline(_SPLINES[choice]) if choice in _SPLINES else partial(ParametricBaseline, family=FAMILIES[choice])


def hazard_of(
    choice: HazardChoice | Mapping[str, HazardChoice], ties: str | None = None, knots: int | None = None
) -> HazardPart:
    """A mapping gives each transition its own baseline."""
    if not isinstance(choice, Hazard | Spline | AdaptiveSpline | Mapping):
        check_choice("hazard", choice, hazard_names())
    if ties is not None and choice != "cox":
        raise ValueError("ties= is for hazard='cox'. With another hazard, write Surv(time, event, resolution=1).")
    if knots is not None and choice != "anova":
        raise ValueError("knots= is for hazard='anova'. A spline hazard takes fz.Spline(knots=...).")
    if isinstance(choice, Mapping):
        return Proportional({name: _baseline(own) for name, own in choice.items()})
    if choice == "cox":
        return Cox("efron" if ties is None else ties)
    return Anova(knots) if choice == "anova" else Proportional(_baseline(choice))
