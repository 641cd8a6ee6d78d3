"""What files without a record of follow-up still say about it."""

import dataclasses

import numpy as np

from frailtyzoo._errors import warn
from frailtyzoo.results._follow_up import FollowUp
from frailtyzoo.results._state import FitState, huge_variances
from frailtyzoo.results.predict._asking import has_start_times
from frailtyzoo.results.predict._curves import Subjects


def completed(state: FitState) -> FitState:
    """The state with its follow-up, and a hazard that begins where that does."""
    if state.follow_up is not None:
        return dataclasses.replace(state, hazard=state.hazard.completed(state.follow_up.first_entry))
    strata = len(state.design.strata)
    last_exit = state.hazard.last_exits()
    last_exit = np.full(strata, state.horizon) if last_exit is None else last_exit
    first_entry = np.minimum(_first_entry(state), last_exit)
    hazard = state.hazard.completed(first_entry, efron="Efron's ties" in state.description)
    state = dataclasses.replace(state, hazard=hazard)
    comments = [] if state.method == "prior" else huge_variances(state.quantities)
    follow_up = FollowUp(first_entry, last_exit, offset=_typical_offset(state, first_entry[0]))
    return dataclasses.replace(state, follow_up=follow_up, warnings=(*state.warnings, *comments))


def _first_entry(state: FitState) -> float:
    """Shortly before the first event, if that came so late that nobody can have been followed from 0."""
    first, second = np.unique(np.append(state.landmarks, state.horizon * 2))[[0, 1]] if state.horizon else (0, 0)
    late = first > (state.landmarks[-1] - first) / 2 and first > 10 * (second - first)
    if not late or state.design.clock == "gap" or not has_start_times(state):
        return 0.0
    return float(first - (second - first) / 2)


def _typical_offset(state: FitState, begin: float) -> float:
    """The offset at which half of the typical rows have had the event by the median event time."""
    if not state.design.offsets:
        return 0.0
    parameters = state.point or {name: values[:1] for name, values in state.parameters.items()}
    times = np.array([[begin, np.median(state.landmarks)]])
    met = np.diff(state.hazard.curves(parameters, state.design.typical_rows(1), times)[1]).item()
    return float(np.log(np.log(2) / met)) if met > 0 else 0.0


def note_unknown_entries(state: FitState, subjects: Subjects) -> None:
    """Conditioning on survival is where it matters most when the subjects entered."""
    unknown = not state.follow.digest and state.design.clock != "gap" and has_start_times(state)
    if unknown and subjects.frailty != "none" and any((codes < 0).any() for codes in subjects.rows.clusters):
        warn(
            "This fit was saved without its entry times, so all subjects are taken as followed from the start. "
            "If entry was delayed, pass entry=, the time from which this subject was followed."
        )
