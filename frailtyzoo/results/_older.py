"""What files without a record of follow-up still say about it."""

import dataclasses

import numpy as np

from frailtyzoo._errors import warn
from frailtyzoo.results._follow_up import FollowUp
from frailtyzoo.results._state import FitState, huge_variances
from frailtyzoo.results.predict._subjects import Subjects, has_start_times


def completed(fit: FitState) -> FitState:
    """The state with its follow-up, and a hazard that begins where that does."""
    if fit.follow_up is not None:
        return dataclasses.replace(fit, hazard=fit.hazard.completed(fit.follow_up.first_entry))
    strata = len(fit.design.strata)
    last_exit = fit.hazard.last_exits()
    last_exit = np.full(strata, fit.horizon) if last_exit is None else last_exit
    first_entry = np.minimum(_first_entry(fit), last_exit)
    hazard = fit.hazard.completed(first_entry, efron="Efron's ties" in fit.description)
    fit = dataclasses.replace(fit, hazard=hazard)
    comments = [] if fit.method == "prior" else huge_variances(fit.quantities)
    follow_up = FollowUp(first_entry, last_exit, offset=_typical_offset(fit, first_entry[0]))
    return dataclasses.replace(fit, follow_up=follow_up, warnings=(*fit.warnings, *comments))


def _first_entry(fit: FitState) -> float:
    """Shortly before the first event, if that came so late that nobody can have been followed from 0."""
    first, second = np.unique(np.append(fit.landmarks, fit.horizon * 2))[[0, 1]] if fit.horizon else (0, 0)
    late = first > (fit.landmarks[-1] - first) / 2 and first > 10 * (second - first)
    if not late or fit.design.clock == "gap" or not has_start_times(fit):
        return 0.0
    return float(first - (second - first) / 2)


def _typical_offset(fit: FitState, begin: float) -> float:
    """The offset at which half of the typical rows have had the event by the median event time."""
    if not fit.design.offsets:
        return 0.0
    parameters = fit.point or {name: values[:1] for name, values in fit.parameters.items()}
    times = np.array([[begin, np.median(fit.landmarks)]])
    met = np.diff(fit.hazard.curves(parameters, fit.design.typical_rows(1), times)[1]).item()
    return float(np.log(np.log(2) / met)) if met > 0 else 0.0


def note_unknown_entries(fit: FitState, subjects: Subjects) -> None:
    """Conditioning on survival is where it matters most when the subjects entered."""
    unknown = not fit.follow.digest and fit.design.clock != "gap" and has_start_times(fit)
    if unknown and subjects.frailty != "none" and any((codes < 0).any() for codes in subjects.rows[0].clusters):
        warn(
            "This fit was saved without its entry times, so all subjects are taken as followed from the start. "
            "If entry was delayed, pass entry=, the time from which this subject was followed."
        )
