"""Curves for new rows, and the effects of terms."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from frailtyzoo._errors import DataError, check_choice, nearest, warn
from frailtyzoo._jit import Array
from frailtyzoo._resources import require_memory
from frailtyzoo.data._columns import Table, as_numbers
from frailtyzoo.data._design import Rows
from frailtyzoo.data._formula import parse_terms
from frailtyzoo.data._survival import SurvivalData, read_like
from frailtyzoo.results._frailties import known_log_frailty
from frailtyzoo.results._hazards import Parameters, count_draws
from frailtyzoo.results._summary import COLUMNS, Summarised, tidy

KINDS = ("survival", "hazard", "log_hazard", "cumulative_hazard")
# Numbers in one array of (draw, row, time); a prediction holds about ten such arrays at once.
_CHUNK = 3_000_000


def distinct_rows(rows: Rows) -> tuple[Rows, Array]:
    """Rows that differ, and which of them each row is."""
    keys = np.column_stack([rows.offset, rows.stratum, *rows.variables.values(), *rows.clusters])
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return rows.take(first), inverse.ravel()


def for_rows(function: Callable[[Parameters, Rows], Array], rows: Rows) -> Callable[[Parameters], Array]:
    return lambda parameters: function(parameters, rows)


def without_clusters(rows: Rows) -> Rows:
    return dataclasses.replace(rows, clusters=tuple(np.full(len(rows), -1) for _ in rows.clusters))


class Predicting(Summarised):
    """The layer of `Fit` that predicts."""

    def _rows(self, new: Any, frailty: str, argument: str = "new") -> Rows:
        check_choice("frailty", frailty, ("marginal", "cluster", "none"))
        table = Table(new, argument)
        if not len(table):
            raise DataError(f"{argument} has no rows.")
        return self._state.design.encode(table, clusters=frailty == "cluster")

    def _times(self, times: Any, argument: str = "times") -> Array:
        if isinstance(times, Set | Iterator):
            times = list(times)
        if np.ndim(times) > 1 or not np.size(times):
            raise DataError(f"{argument} must be one time or a list of times.")
        column = Table({argument: list(times) if np.ndim(times) else [times]})[argument]
        values = as_numbers(column, argument, column.index)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise DataError(
                f"{argument} must be finite and not negative, but has "
                f"{values[~(np.isfinite(values) & (values >= 0))][0]}."
            )
        if values.max() > self._state.horizon * (1 + 1e-7):
            warn(
                f"Time {values.max():g} is beyond follow-up, which ends at {self._state.horizon:g}. "
                "The last hazard is carried on."
            )
        return values

    def _chunks(self, rows: int, times: int, draws: int | None = None) -> Iterator[slice]:
        draws = draws or count_draws(self._state.parameters)
        require_memory(12.0 * draws * times, f"A curve at {times:,} times", "Ask for fewer times.")
        size = max(_CHUNK // (draws * (times + self._state.hazard.width)), 1)
        return (slice(first, first + size) for first in range(0, rows, size))

    def _conditional(self, parameters: Parameters, rows: Rows, times: Array) -> tuple[Array, Array]:
        """Log hazard and cumulative hazard with each known cluster's frailty, and a multiplier of 1 otherwise."""
        horizon = self._state.horizon
        times = np.atleast_2d(times)
        log_hazard, cumulative = self._state.hazard.curves(parameters, rows, np.minimum(times, horizon))
        if (times > horizon).any():
            cumulative += np.exp(np.where(times > horizon, log_hazard, 0.0)) * np.maximum(times - horizon, 0.0)
        if any((codes >= 0).any() for codes in rows.clusters):
            known = known_log_frailty(parameters, rows)[:, :, None]
            log_hazard += known
            cumulative *= np.exp(known)
        return log_hazard, cumulative

    def _finish(
        self,
        parameters: Parameters,
        rows: Rows,
        curves: tuple[Array, Array],
        kind: str,
        frailty: str,
        past: tuple[Array, Array] | None = None,
    ) -> Array:
        """Integrate over the unknown frailty, given `past`: the events and cumulative hazard that it has met."""
        log_hazard, cumulative = curves
        if frailty != "none":
            moments = self._state.frailty.moments
            if past is None:
                log_survival, mean = moments(parameters, rows, np.zeros(len(rows)), cumulative)
            else:
                log_survival, mean = moments(parameters, rows, past[0], cumulative + past[1])
                log_survival -= moments(parameters, rows, *past)[0]
            cumulative = np.where(cumulative > 0, np.maximum(-log_survival, 0.0), 0.0)
            if kind.endswith("hazard"):
                with np.errstate(divide="ignore"):
                    log_hazard = log_hazard + np.log(mean)
        if kind in ("log_hazard", "cumulative_hazard"):
            return log_hazard if kind == "log_hazard" else cumulative
        with np.errstate(over="ignore"):
            return np.exp(log_hazard if kind == "hazard" else -cumulative)

    def _curves(self, parameters: Parameters, rows: Rows, times: Array, kind: str, frailty: str) -> Array:
        return self._finish(parameters, rows, self._conditional(parameters, rows, times), kind, frailty)

    def _row_hazards(self, parameters: Parameters, data: SurvivalData, frailty: str) -> Array:
        """(draw, row): the cumulative hazard that each observed row has met."""
        rows = data.rows if frailty == "cluster" else without_clusters(data.rows)
        pieces = []
        for chunk in self._chunks(len(data), 2, max(count_draws(parameters), 8)):
            ends = np.column_stack([data.start[chunk], data.stop[chunk]])
            cumulative = self._curves(parameters, rows.take(chunk), ends, "cumulative_hazard", frailty)
            pieces.append(cumulative[:, :, 1] - cumulative[:, :, 0] * (ends[:, 0] > 0))
        return np.concatenate(pieces, axis=1)

    def _predictor(
        self, new: Any, times: Any, kind: str, frailty: str, given: Any, history: Any
    ) -> tuple[Rows, Array, Array, Callable[[Parameters, Rows], Array]]:
        check_choice("kind", kind, KINDS)
        rows, inverse = distinct_rows(self._rows(new, frailty))
        times = np.sort(self._times(times))
        if given is None and history is None:
            return rows, inverse, times, lambda parameters, chunk: self._curves(parameters, chunk, times, kind, frailty)
        since = self._times(0.0 if given is None else given, "given")
        if len(since) > 1 or times[0] < since[0]:
            raise DataError(f"given must be one time, no later than the first of times ({times[0]:g}).")
        past = None if history is None else self._history(history, rows, frailty)
        met: dict[int, Array] = {}

        def conditional(parameters: Parameters, chunk: Rows) -> Array:
            log_hazard, cumulative = self._conditional(parameters, chunk, np.append(since, times))
            so_far = cumulative[:, :, :1] * (since[0] > 0)
            events, sums = 0.0, so_far
            if past is not None:
                if id(parameters) not in met:
                    met[id(parameters)] = self._row_hazards(parameters, past, "none").sum(axis=1)
                events, sums = past.event.sum(), so_far + met[id(parameters)][:, None, None]
            curves = (log_hazard[:, :, 1:], cumulative[:, :, 1:] - so_far)
            return self._finish(parameters, chunk, curves, kind, frailty, (np.full(len(chunk), events), sums))

        return rows, inverse, times, conditional

    def _history(self, history: Any, rows: Rows, frailty: str) -> SurvivalData:
        if frailty != "marginal" or not rows.clusters:
            raise ValueError(
                "history= updates a new cluster's frailty, so it needs a frailty term and frailty='marginal'."
            )
        past = read_like(self._state.design, history, "history", clusters=False)
        for grouping, old, new in zip(self._state.design.groupings, past.rows.slopes, rows.slopes, strict=True):
            if np.ptp(np.vstack([old, new]), axis=0).any():
                raise DataError(
                    "history and new must share one frailty, but differ in the process or the slopes of "
                    f"{grouping.name}. "
                    "Keep the rows that agree, or refit with this cluster and use frailty='cluster'."
                )
        return past

    def predict(
        self,
        new: Any,
        times: Any,
        kind: str = "survival",
        frailty: str = "marginal",
        *,
        prob: float = 0.95,
        given: float | None = None,
        history: Any = None,
    ) -> pd.DataFrame:
        """Curves for new rows, in memory that does not grow with rows × draws.

        Parameters
        ----------
        new : data frame or dict
            The covariates, and with ``frailty="cluster"`` the clusters.
        times : float or list
        kind : {"survival", "hazard", "log_hazard", "cumulative_hazard"}
        frailty : {"marginal", "cluster", "none"}
            Averaged over the frailty law; with the row's own cluster's frailty (marginal if the fit has not
            seen that cluster); or with a multiplier of 1.
        prob : float
        given : float, optional
            Condition on survival to this time.
        history : data frame, optional
            Rows of one new cluster, with their outcomes. The rows of `new` share that cluster's frailty.

        Returns
        -------
        DataFrame
            `row` (the position in `new`), `time`, `estimate`, `sd`, `lower`, `upper`, by row and then time.
        """
        rows, inverse, times, curves = self._predictor(new, times, kind, frailty, given, history)
        require_memory(16.0 * len(inverse) * len(times), "This prediction", "Ask for fewer rows or times.")
        return tidy(self._by_chunks(curves, rows, len(times), prob)[inverse], row=np.arange(len(inverse)), time=times)

    def _by_chunks(
        self,
        function: Callable[[Parameters, Rows], Array],
        rows: Rows,
        times: int,
        prob: float,
        most: int | None = None,
    ) -> Array:
        chunks = (rows.take(chunk) for chunk in self._chunks(len(rows), times, most))
        return np.concatenate([self._summarised(for_rows(function, chunk), prob, most) for chunk in chunks])

    def predict_draws(
        self,
        new: Any,
        times: Any,
        kind: str = "survival",
        frailty: str = "marginal",
        *,
        given: float | None = None,
        history: Any = None,
    ) -> xr.DataArray:
        """What `predict` summarises, with dimensions (chain, draw, row, time)."""
        rows, inverse, times, curves = self._predictor(new, times, kind, frailty, given, history)
        state = self._state
        count = count_draws(state.parameters)
        require_memory(
            3.0 * count * len(inverse) * len(times), "Keeping every draw", "Use predict(), or fewer rows or times."
        )
        pieces = [curves(state.parameters, rows.take(chunk)) for chunk in self._chunks(len(rows), len(times))]
        values = np.concatenate(pieces, axis=1)[:, inverse].reshape(state.chains, -1, len(inverse), len(times))
        coordinates = {
            "chain": range(state.chains),
            "draw": range(values.shape[1]),
            "row": range(len(inverse)),
            "time": times,
        }
        return xr.DataArray(values, coords=coordinates, dims=list(coordinates), name=kind)

    def _term(self, term: str) -> tuple[str, ...]:
        terms = {frozenset(known): known for known in self._state.hazard.effect_terms()}
        if not terms:
            raise ValueError(f"{self.formula!r} has no smooth or time-varying term. Its coefficients are in summary().")
        for spelling in (term, f"s({term})", f"{term}()"):
            with_labels = {frozenset(spelling.split(":"))}
            if not with_labels & set(terms) and spelling == term:
                with_labels = {frozenset(atom.label for atom in parsed) for parsed in parse_terms(term)}
            if len(with_labels) == 1 and (key := with_labels.pop()) in terms:
                return terms[key]
        raise ValueError(f"{term!r} is not a term of this fit. {nearest(term, map(':'.join, terms.values()))}")

    def _axis_name(self, label: str) -> str:
        variable = self._state.design.variables[label]
        return "time" if variable.kind == "time" else variable.source.replace("`", "")

    def effect(self, term: str, at: Any = None, *, prob: float = 0.95, band: str | None = None) -> pd.DataFrame:
        """A smooth or time-varying term's part of the log hazard, which averages zero.

        Parameters
        ----------
        term : str
            As in the formula: ``"s(age)"``, ``"time():treatment"``.
        at : list or dict, optional
            Values of the term's variable, or a dict of them by column, with ``"time"`` for time. By default
            a grid over the range of the data.
        prob : float
        band : {"bayesian", "frequentist"}, optional
            After `AdditiveFrailty.estimate`, the default band allows for the choice of smoothing. These are the
            paper's two narrower ones, which take it as known; the second leaves out the smoothing bias too.

        Returns
        -------
        DataFrame
            One column for each of the term's variables, then `estimate`, `sd`, `lower` and `upper`.
        """
        check_choice("band", "bayesian" if band is None else band, ("bayesian", "frequentist"))
        state, labels = self._state, self._term(term)
        if band == "frequentist" and "smooth_frequentist" not in state.parameters:
            raise ValueError("Only AdditiveFrailty.estimate() without a bootstrap has a frequentist band.")
        names = [self._axis_name(label) for label in labels]
        if at is not None and not isinstance(at, Mapping | pd.DataFrame):
            at = {names[0]: at}
        for name in [] if at is None else at:
            check_choice("A key of at", name, names)
        axes = []
        for label, name in zip(labels, names, strict=True):
            variable = state.design.variables[label]
            if at is not None and name in at:
                given = np.atleast_1d(at[name])
                own = dataclasses.replace(variable, source="value")
                axes.append(self._times(given, "at") if variable.kind == "time" else own.read(Table({"value": given})))
            elif variable.levels:
                axes.append(np.arange(len(variable.levels), dtype=float))
            else:
                ends = (0.0, state.landmarks[-1]) if variable.kind == "time" else (variable.low, variable.high)
                axes.append(np.linspace(ends[0], ends[1], (101, 41, 11)[min(len(labels), 3) - 1]))
        values = dict(zip(labels, np.array(list(itertools.product(*axes))).T, strict=True))

        def draws(parameters: Parameters) -> Array:
            return state.hazard.effect(
                parameters | {"smooth": parameters.get(f"smooth_{band}", parameters["smooth"])}, labels, values
            )

        keys = {}
        for label, name in zip(labels, names, strict=True):
            levels = state.design.variables[label].levels
            keys[f"{name}_" if name in COLUMNS else name] = (
                np.array(levels)[values[label].astype(int)] if levels else values[label]
            )
        return pd.concat([pd.DataFrame(keys), pd.DataFrame(self._summarised(draws, prob), columns=COLUMNS)], axis=1)
