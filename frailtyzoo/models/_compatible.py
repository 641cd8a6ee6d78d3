"""Which parts combine, with each other and with the data. Each refusal says what to use instead."""

import numpy as np

from frailtyzoo._errors import DataError, FormulaError
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import rows
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.likelihoods._parts import Parts

_WITH_DENSITY = "frailty='gamma', 'lognormal', 'inverse_gaussian' or 'penalized'"


def check_parts(parts: Parts[Frailty], data: SurvivalData) -> None:
    law = parts.frailty.law
    if parts.hazard.partial and law.is_flexible:
        raise ValueError(
            "Cox's baseline cannot have a spline frailty law. Use hazard='penalized', or a parametric law."
        )
    if not law.has_density and (data.intervals.any() or parts.powers is not None):
        what = "Events in intervals" if data.intervals.any() else "Powers of the frailty"
        raise ValueError(
            f"{what} need a law with a density in closed form, and the {law} has none. Use {_WITH_DENSITY}."
        )
    fractions = (data.weight != np.round(data.weight)) & (data.event == 1)
    if not law.takes_fractions and fractions.any():
        raise DataError(
            f"The {law} takes only whole weights, and there are others in {rows(data.frame.index, fractions)}. Use "
            f"{_WITH_DENSITY}."
        )
    if parts.survived and not parts.frailty.shared:
        raise FormulaError(
            "left_truncation=True needs one shared frailty, (1 | g). Without it, other structures take the frailties' "
            "law as that of the clusters as they enter."
        )
    if parts.survived and data.design.clock == "gap" and data.design.process is None:
        raise ValueError(
            "A gap clock starts at each subject's entry, so left_truncation=True needs the calendar clock."
        )


def check_sampling(parts: Parts[Frailty]) -> None:
    if not parts.hazard.partial or not parts.frailty.shared:
        return
    if parts.powers is not None:
        raise ValueError(
            "With Cox's baseline, the posterior cannot have a power of the frailty. Use estimate(), "
            "hazard='penalized', power=1 or frailty='correlated'."
        )
    if not parts.frailty.law.can_be_explicit:
        raise ValueError(
            f"With Cox's baseline, the posterior takes frailty='gamma' or 'lognormal', not the {parts.frailty.law} "
            "law. "
            "Use estimate(), or hazard='penalized'."
        )
    if parts.survived and parts.frailty.structures:
        raise ValueError(
            "With Cox's baseline, the posterior cannot have left_truncation=True. Use estimate(), or "
            "hazard='penalized'."
        )


def check_estimating(parts: Parts[Frailty]) -> None:
    if parts.hazard.has_free_knots or parts.frailty.law.has_free_knots:
        raise ValueError(
            "Free knots have a posterior but no estimate. Use sample(), or 'penalized' in place of 'adaptive'."
        )
