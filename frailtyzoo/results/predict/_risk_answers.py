"""The answers of a fit of several transitions. Each takes the arguments of the `Fit` method of its name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, check_between, check_choice
from frailtyzoo._quantities import count_draws
from frailtyzoo.results._bands import Level, level_of
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import summarise, thinned, tidy
from frailtyzoo.results.predict._asking import read_times
from frailtyzoo.results.predict._cohorts import Asked, Cohort, ask, knows_next_recurrence, layout_of
from frailtyzoo.results.predict._curves import GRID_DRAWS, KINDS
from frailtyzoo.results.predict._risk_populations import averaged, members
from frailtyzoo.results.predict._risks import Risks, labels_of_kind

RISKS = ("survival", "cumulative_incidence", "state", "expected_events")
# Numbers in one array of (draw, row, time, label).
_CHUNK = 3_000_000


def _summary(fit: FitState, draws: Array, exact: Array | None, level: Level) -> Array:
    """Of (draw, ..., time, label), where a band runs along the times."""
    along = None if exact is None else exact.swapaxes(-1, -2)
    return summarise(draws.swapaxes(-1, -2), along, level, fit).swapaxes(-2, -3)


def by_rows(
    fit: FitState, asked: Asked, answer: Callable[[Risks, Cohort], Array], size: int, prob: Level, most: int | None
) -> Array:
    """The summary of an answer that has `size` numbers for each draw and row, a few subjects at a time."""
    drawn = Risks(fit, thinned(fit, most))
    exact = None if fit.point is None else Risks(fit, fit.point)
    step = max(_CHUNK // (drawn.draws * size), 1)
    tables = []
    for cohort in asked.cohorts:
        for first in range(0, len(cohort), step):
            part = cohort.take(slice(first, first + step))
            tables.append(_summary(fit, answer(drawn, part), None if exact is None else answer(exact, part)[0], prob))
    return np.concatenate(tables)[asked.place]


def _shown(fit: FitState, asked: Asked, kind: str) -> tuple[dict[str, list[str]], slice]:
    """A kind's labels, without a recurrence that cannot be predicted. That is the first transition."""
    labels = labels_of_kind(fit, kind)
    if kind == "cumulative_incidence" and not knows_next_recurrence(layout_of(fit), asked):
        return {"event": labels["event"][1:]}, slice(1, None)
    return labels, slice(None)


def risk_table(fit: FitState, asked: Asked, times: Array, kind: str, prob: Level, most: int | None) -> pd.DataFrame:
    labels, shown = _shown(fit, asked, kind)
    size = len(times) * len(layout_of(fit).states)
    require_memory(16.0 * len(asked.place) * size, "This prediction", "Ask for fewer rows or times.")
    table = by_rows(fit, asked, lambda risks, own: risks.of_kind(kind, own, times)[..., shown], size, prob, most)
    return tidy(table, row=np.arange(len(asked.place)), time=times, **labels)


def _asked(
    fit: FitState, new: Any, times: Any, kind: str, frailty: str, entry: Any, given: Any, history: Any
) -> tuple[Asked, Array]:
    check_choice("kind", kind, dict.fromkeys((*RISKS, *KINDS)))
    times = np.sort(read_times(times))
    return ask(fit, new, frailty, times, entry, given, history), times


def predict(
    fit: FitState,
    new: Any,
    times: Any,
    kind: str = "survival",
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
) -> pd.DataFrame:
    asked, times = _asked(fit, new, times, kind, frailty, entry, given, history)
    return risk_table(fit, asked, times, kind, level_of(prob, simultaneous, kind), None)


def _all_rows(risks: Risks, asked: Asked, times: Array, kind: str) -> Array:
    return np.concatenate([risks.of_kind(kind, cohort, times) for cohort in asked.cohorts], axis=1)[:, asked.place]


def predict_draws(
    fit: FitState,
    new: Any,
    times: Any,
    kind: str = "survival",
    frailty: str = "marginal",
    *,
    entry: Any = None,
    given: Any = None,
    history: Any = None,
) -> xr.DataArray:
    asked, times = _asked(fit, new, times, kind, frailty, entry, given, history)
    labels, shown = _shown(fit, asked, kind)
    draws = count_draws(fit.parameters)
    size = draws * len(asked.place) * len(times) * len(layout_of(fit).states)
    require_memory(3.0 * size, "Keeping every draw", "Use predict(), or fewer rows or times.")
    values = _all_rows(Risks(fit, fit.parameters), asked, times, kind)[..., shown]
    sizes = {"chain": fit.chains, "draw": draws // fit.chains, "row": len(asked.place)}
    coordinates: dict[str, Any] = {**{name: range(size) for name, size in sizes.items()}, "time": times, **labels}
    shape = [len(own) for own in coordinates.values()]
    return xr.DataArray(values.reshape(shape), coords=coordinates, dims=list(coordinates), name=kind)


def expected_events(
    fit: FitState, new: Any, times: Any, frailty: str = "marginal", *, prob: float = 0.95, entry: Any = None
) -> pd.DataFrame:
    return predict(fit, new, times, "expected_events", frailty, prob=prob, entry=entry)


def restricted_mean(
    fit: FitState, new: Any, horizon: float, frailty: str = "marginal", *, prob: float = 0.95, entry: Any = None
) -> pd.DataFrame:
    end = read_times(horizon, "horizon")[:1]
    asked = ask(fit, new, frailty, end, entry)
    table = by_rows(fit, asked, lambda risks, own: risks.of_kind("restricted_mean", own, end), 500, prob, GRID_DRAWS)
    return tidy(table, row=np.arange(len(asked.place)))


def median_survival(
    fit: FitState,
    new: Any,
    frailty: str = "marginal",
    *,
    prob: float = 0.95,
    quantile: float = 0.5,
    entry: Any = None,
) -> pd.DataFrame:
    check_between("quantile", quantile, 0, 1)
    asked = ask(fit, new, frailty, None, entry)

    def crossing(risks: Risks, cohort: Cohort) -> Array:
        on_study = [own for own, move in zip(cohort.rows, risks.layout.moves, strict=True) if not move.restarts]
        end = max(cohort.start.since, *(fit.follow.last_exit[own.stratum[0]] for own in on_study))
        grid, survival, flat = risks.survival_curve(cohort, np.array([end]))
        after = np.argmax(survival <= 1 - quantile, axis=2)
        before = np.maximum(after - 1, 0)
        high, low = (np.take_along_axis(survival, own[:, :, None], axis=2)[:, :, 0] for own in (before, after))
        share = 1.0 if flat else ((high - 1 + quantile) / np.maximum(high - low, 1e-300)).clip(0, 1)
        time = grid[before] + share * (grid[after] - grid[before])
        return np.where(low <= 1 - quantile, time, np.inf)[..., None, None]

    return tidy(by_rows(fit, asked, crossing, 500, prob, GRID_DRAWS), row=np.arange(len(asked.place)))


def hazard_ratio(
    fit: FitState,
    new: Any,
    reference: Any,
    times: Any,
    frailty: str = "none",
    *,
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: Any = None,
) -> pd.DataFrame:
    times = np.sort(read_times(times))
    top = ask(fit, new, frailty, times, entry)
    bottom = ask(fit, reference, frailty, times, entry, argument="reference")
    count = len(top.place)
    if len(bottom.place) not in (1, count):
        raise DataError(f"reference must have 1 or {count} rows, not {len(bottom.place)}.")
    require_memory(12.0 * GRID_DRAWS * count * len(times), "These ratios", "Ask for fewer rows or times.")

    def ratio(risks: Risks) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.exp(_all_rows(risks, top, times, "log_hazard") - _all_rows(risks, bottom, times, "log_hazard"))

    exact = None if fit.point is None else ratio(Risks(fit, fit.point))[0]
    table = _summary(fit, ratio(Risks(fit, thinned(fit, GRID_DRAWS))), exact, level_of(prob, simultaneous, "ratio"))
    return tidy(table, row=np.arange(count), time=times, **labels_of_kind(fit, "hazard"))


def _standardised(
    fit: FitState,
    times: Array,
    values: Mapping[str, Any] | None,
    population: Any,
    kind: str,
    frailty: str,
    entry: Any,
) -> tuple[Array, Array | None]:
    check_choice("kind", kind, (*RISKS, "restricted_mean"))
    labels_of_kind(fit, kind)
    frame, weights = members(fit, population, values or {})
    asked = ask(fit, frame, frailty, times, entry, argument="population")
    return averaged(fit, asked, weights, times, kind, GRID_DRAWS)


def standardize(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any] | None = None,
    *,
    population: Any = None,
    kind: str = "survival",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
) -> pd.DataFrame:
    times = np.sort(read_times(times))
    drawn, exact = _standardised(fit, times, values, population, kind, frailty, entry)
    table = _summary(fit, drawn, exact, level_of(prob, simultaneous, kind))
    return tidy(table, time=times, **labels_of_kind(fit, kind))


def contrast(
    fit: FitState,
    times: Any,
    values: Mapping[str, Any],
    reference: Mapping[str, Any],
    *,
    population: Any = None,
    kind: str = "survival",
    scale: str = "difference",
    frailty: str = "marginal",
    prob: float = 0.95,
    simultaneous: bool = False,
    entry: float | None = None,
) -> pd.DataFrame:
    check_choice("scale", scale, ("difference", "ratio"))
    times = np.sort(read_times(times))
    first, second = (_standardised(fit, times, own, population, kind, frailty, entry) for own in (values, reference))
    compare = np.subtract if scale == "difference" else np.divide
    with np.errstate(divide="ignore", invalid="ignore"):
        exact = None if first[1] is None or second[1] is None else compare(first[1], second[1])
        table = _summary(fit, compare(first[0], second[0]), exact, level_of(prob, simultaneous, scale))
    return tidy(table, time=times, **labels_of_kind(fit, kind))
