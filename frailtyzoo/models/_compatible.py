"""Which parts combine, with each other and with the data. Each refusal says what to use instead."""

from frailtyzoo._errors import FormulaError
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._effects import Frailty
from frailtyzoo.laws._spline import NO_FREE_KNOT_ESTIMATE
from frailtyzoo.likelihoods._parts import Parts


def check_parts(parts: Parts[Frailty], data: SurvivalData) -> None:
    law = parts.frailty.law
    if parts.hazard.partial:
        law.check_cox()
    law.check_data(data, with_powers=parts.powers is not None)
    if data.causes_in_intervals and (parts.powers is not None or not parts.frailty.shared):
        raise FormulaError("Competing events in intervals take one shared frailty, (1 | g), with power=1; or none.")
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
    parts.frailty.law.check_cox_posterior()
    if parts.survived and parts.frailty.structures:
        raise ValueError(
            "With Cox's baseline, the posterior cannot have left_truncation=True. Use estimate(), or "
            "hazard='penalized'."
        )


def check_estimating(parts: Parts[Frailty]) -> None:
    if parts.hazard.has_free_knots:
        raise ValueError(NO_FREE_KNOT_ESTIMATE)
    parts.frailty.law.check_estimating()
