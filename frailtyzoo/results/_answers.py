"""Numbers in a clinician's terms, each computed draw by draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

from frailtyzoo._errors import DataError, check_choice, warn
from frailtyzoo._jit import Array
from frailtyzoo.data._columns import Table, as_frame, as_numbers
from frailtyzoo.data._design import Rows
from frailtyzoo.data._formula import columns_of
from frailtyzoo.results._frailties import LawTable
from frailtyzoo.results._hazards import Parameters
from frailtyzoo.results._predict import KINDS, Predicting, distinct_rows, for_rows
from frailtyzoo.results._summary import tidy

# Quantities that need a fine grid for every draw use no more draws than this.
GRID_DRAWS = 1000


def dependence(table: LawTable) -> Array:
    """(draw, 2): Kendall's tau and the median hazard ratio, from the law of |log U - log U'|."""
    mass = np.diff(table.cdf)
    mass = mass / mass.sum(axis=1, keepdims=True)
    apart = signal.fftconvolve(mass, mass[:, ::-1], axes=1)[:, mass.shape[1] - 1 :].clip(0)
    apart[:, 1:] *= 2
    step = table.grid[:, 1:2] - table.grid[:, :1]
    lags = np.arange(mass.shape[1])
    tau = np.sum(apart * np.tanh(lags * step / 2) ** 2, axis=1)
    median = [np.interp(0.5, np.append(0, cdf), np.append(0, lags + 0.5)) for cdf in np.cumsum(apart, axis=1)]
    return np.column_stack([tau, np.exp(median * step[:, 0])])


def renewals(cdf: Array) -> Array:
    """The renewal function on an even grid, by the trapezoid rule in M = F + M * dF, as a power series."""
    steps = np.diff(cdf, axis=-1, prepend=0.0, append=cdf[..., -1:])
    weights = (steps[..., :-1] + steps[..., 1:]) / 2
    size = cdf.shape[-1]
    # Damping makes the wrap-around of the Fourier transform negligible.
    damping = np.exp(-np.arange(size) * 10.0 / size)
    transform = np.fft.rfft(cdf * damping, 3 * size) / (1 - np.fft.rfft(weights * damping, 3 * size))
    return np.fft.irfft(transform, 3 * size)[..., :size] / damping


class Answering(Predicting):
    """The layer of `Fit` with derived quantities."""

    def _grid(self, end: float, size: int = 200) -> Array:
        """Times from 0 to `end` that are dense where the events are, and straddle each jump."""
        landmarks = np.append(0.0, self._state.landmarks)
        by_events = np.interp(np.linspace(0, len(landmarks) - 1, size // 2), np.arange(len(landmarks)), landmarks)
        corners = self._state.hazard.corners()
        corners = corners[:: len(corners) // (2 * size) + 1]
        early = np.geomspace(1e-3, 1, 16) * landmarks[landmarks > 0].min(initial=end)
        times = np.concatenate([np.linspace(0, end, size // 2), by_events, early, corners, corners * (1 - 1e-6)])
        return np.unique(times[times <= end])

    def hazard_ratio(
        self, new: Any, reference: Any, times: Any, frailty: str = "none", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The hazard of each row of `new` over that of `reference`, which has one row or as many.

        With ``frailty="none"`` the ratio is conditional: between members of one cluster. With ``"marginal"``
        it is between populations, and fades as the frail leave them.
        """
        rows, other = self._rows(new, frailty), self._rows(reference, frailty, "reference")
        if len(other) not in (1, len(rows)):
            raise DataError(f"reference must have 1 or {len(rows)} rows, not {len(other)}.")
        times = np.sort(self._times(times))
        other = other.take(np.arange(len(rows)) % len(other))

        def ratios(chunk: slice) -> Array:
            def ratio(parameters: Parameters) -> Array:
                top, bottom = (
                    self._curves(parameters, side.take(chunk), times, "log_hazard", frailty) for side in (rows, other)
                )
                with np.errstate(invalid="ignore", over="ignore"):
                    return np.exp(top - bottom)

            return self._summarised(ratio, prob)

        return tidy(
            np.concatenate(list(map(ratios, self._chunks(len(rows), len(times))))), row=np.arange(len(rows)), time=times
        )

    def median_survival(
        self, new: Any, frailty: str = "marginal", *, prob: float = 0.95, quantile: float = 0.5
    ) -> pd.DataFrame:
        """The time by which this share of such rows has had the event; inf if that is beyond follow-up."""
        if not 0 < quantile < 1:
            raise ValueError(f"quantile={quantile!r} must lie between 0 and 1.")
        rows, inverse = distinct_rows(self._rows(new, frailty))
        grid, target = self._grid(self._state.horizon), -np.log1p(-quantile)

        def crossing(parameters: Parameters, chunk: Rows) -> Array:
            cumulative = self._curves(parameters, chunk, grid, "cumulative_hazard", frailty)
            after = np.maximum(np.argmax(cumulative >= target, axis=2), 1)[:, :, None]
            low, high = (np.take_along_axis(cumulative, index, axis=2)[:, :, 0] for index in (after - 1, after))
            share = ((target - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
            found = grid[after[:, :, 0] - 1] + share * np.diff(grid)[after[:, :, 0] - 1]
            return np.where(cumulative[:, :, -1] >= target, found, np.inf)

        return tidy(self._by_chunks(crossing, rows, len(grid), prob, GRID_DRAWS)[inverse], row=np.arange(len(inverse)))

    def restricted_mean(
        self, new: Any, horizon: float, frailty: str = "marginal", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The expected time without the event up to `horizon`."""
        rows, inverse = distinct_rows(self._rows(new, frailty))
        grid = self._grid(self._times(horizon, "horizon")[0])

        def area(parameters: Parameters, chunk: Rows) -> Array:
            return np.trapezoid(self._curves(parameters, chunk, grid, "survival", frailty), grid, axis=2)

        return tidy(self._by_chunks(area, rows, len(grid), prob, GRID_DRAWS)[inverse], row=np.arange(len(inverse)))

    def _population(self, population: Any, values: Mapping[str, Any] | None, frailty: str) -> tuple[Rows, Array]:
        if population is None and self._data is None:
            raise DataError("A loaded fit holds none of your rows. Pass population=.")
        frame = (
            self._data.frame if population is None and self._data is not None else as_frame(population, "population")
        )
        design = self._state.design
        sources = [*(item.source for item in design.variables.values()), *design.strata_sources, *design.offsets]
        for name in values or {}:
            check_choice(
                "A column to set", name, columns_of(*sources, *(s for g in design.groupings for s in g.sources))
            )
        rows, inverse = distinct_rows(self._rows(frame.assign(**(values or {})), frailty, "population"))
        return rows, np.bincount(inverse) / len(inverse)

    def _average(
        self, parameters: Parameters, population: tuple[Rows, Array], times: Array, kind: str, frailty: str
    ) -> Array:
        """(draw, time). Hazards are those of the averaged survival curve."""
        rows, weights = population
        grid = self._grid(times.max(), 100) if kind == "restricted_mean" else np.zeros(0)
        asked = np.union1d(grid, times)
        survival = density = np.zeros(1)
        for chunk in self._chunks(len(rows), len(asked), GRID_DRAWS):
            part = rows.take(chunk)
            curves = self._conditional(parameters, part, asked)
            alive = self._finish(parameters, part, curves, "survival", frailty) * weights[chunk, None]
            survival = survival + alive.sum(axis=1)
            if kind in ("hazard", "log_hazard"):
                density = density + np.sum(alive * self._finish(parameters, part, curves, "hazard", frailty), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            areas = np.cumsum(np.diff(asked) * (survival[:, 1:] + survival[:, :-1]) / 2, axis=1)
            results = {
                "survival": survival,
                "cumulative_hazard": -np.log(survival),
                "hazard": density / survival,
                "log_hazard": np.log(density / survival),
                "restricted_mean": np.column_stack([np.zeros(len(survival)), areas]),
            }
        return results[kind][:, np.searchsorted(asked, times)]

    def standardize(
        self,
        times: Any,
        values: Mapping[str, Any] | None = None,
        *,
        population: Any = None,
        kind: str = "survival",
        frailty: str = "marginal",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The curve of a population, by default the fitted rows, with some columns set to `values` for all.

        `kind` is one of `predict`'s, or "restricted_mean" up to each time.
        """
        check_choice("kind", kind, (*KINDS, "restricted_mean"))
        group, times = self._population(population, values, frailty), np.sort(self._times(times))
        return tidy(
            self._summarised(lambda p: self._average(p, group, times, kind, frailty), prob, GRID_DRAWS), time=times
        )

    def contrast(
        self,
        times: Any,
        values: Mapping[str, Any],
        reference: Mapping[str, Any],
        *,
        population: Any = None,
        kind: str = "survival",
        scale: str = "difference",
        frailty: str = "marginal",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The "difference" or "ratio" of two standardised curves: with `values` set, against `reference`."""
        check_choice("kind", kind, (*KINDS, "restricted_mean"))
        check_choice("scale", scale, ("difference", "ratio"))
        groups = [self._population(population, setting, frailty) for setting in (values, reference)]
        times = np.sort(self._times(times))

        def compared(parameters: Parameters) -> Array:
            first, second = (self._average(parameters, group, times, kind, frailty) for group in groups)
            with np.errstate(divide="ignore", invalid="ignore"):
                return first - second if scale == "difference" else first / second

        return tidy(self._summarised(compared, prob, GRID_DRAWS), time=times)

    def _components(self) -> list[tuple[str, int, Array]]:
        """Each frailty that has a law of its own: its name, its grouping and its column's indicator."""
        design = self._state.design
        if not design.groupings:
            raise ValueError(f"{self.formula!r} has no frailty term.")
        return [
            (grouping.name if not column.variables else f"{column.name}|{grouping.name}", g, z)
            for g, grouping in enumerate(design.groupings)
            for column, z in zip(grouping.columns, np.eye(len(grouping.columns)), strict=True)
            if not column.variables or grouping.columns[0].variables
        ]

    def heterogeneity(self, prob: float = 0.95) -> pd.DataFrame:
        """How much clusters differ, for each grouping alone and with any slopes' covariates at zero.

        `kendall_tau` is the rank correlation of the times of two members of a cluster. `median_hazard_ratio`
        is the median, over pairs of clusters, of the larger frailty over the smaller.
        """
        components, law = self._components(), self._state.frailty

        def measures(parameters: Parameters) -> Array:
            return np.stack([dependence(law.table(parameters, g, z)) for _, g, z in components], axis=1)

        names = [name for name, _, _ in components]
        return tidy(
            self._summarised(measures, prob, GRID_DRAWS), grouping=names, measure=["kendall_tau", "median_hazard_ratio"]
        )

    def frailty_density(self, values: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The density of the frailty: `grouping`, `frailty` and the summary's columns."""
        components, law = self._components(), self._state.frailty
        if values is None:
            reach = max(
                np.median(law.table(self._thinned(50), g, z).log_quantiles(np.array([0.99]))) for _, g, z in components
            )
            values = np.linspace(0.01, 1, 200) * max(np.exp(min(reach, 3.0)), 2.0)
        u = np.atleast_1d(np.asarray(values, dtype=float))
        if not (u > 0).all():
            raise ValueError("A frailty is positive, so all values must be.")

        def densities(parameters: Parameters) -> Array:
            return np.stack([law.table(parameters, g, z).density(u) for _, g, z in components], axis=1)

        return tidy(
            self._summarised(densities, prob, GRID_DRAWS), grouping=[name for name, _, _ in components], frailty=u
        )

    def knots(self, curve: str = "hazard") -> pd.DataFrame:
        """The free knots of "hazard" or "frailty": `draw`, `stratum` and `place` (a time or a normal score)."""
        check_choice("curve", curve, ("hazard", "frailty"))
        state = self._state
        if f"{curve}_knots" not in [item.variable for item in state.quantities]:
            raise ValueError(f"The {curve} has no free knots. Fit with {curve}='adaptive'.")
        breaks = (
            state.parameters["hazard_breaks"] * state.hazard.baseline.unit
            if curve == "hazard"
            else state.parameters["frailty_scores"][:, None]
        )
        draw, stratum, position = np.nonzero(breaks[:, :, 1:] < breaks[:, :, -1:])
        names = np.array(state.design.strata if curve == "hazard" else [""])
        return pd.DataFrame({"draw": draw, "stratum": names[stratum], "place": breaks[draw, stratum, position + 1]})

    def predict_path(
        self,
        path: Any,
        times: Any,
        kind: str = "survival",
        frailty: str = "marginal",
        *,
        start: str = "start",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """One subject's curve as its covariates change: each row of `path` holds from its `start` column on."""
        check_choice("kind", kind, KINDS)
        table = Table(path, "path")
        changes = as_numbers(table[start], start, table.index)
        order = np.argsort(changes)
        rows, changes, times = (
            self._rows(path, frailty, "path").take(order),
            changes[order],
            np.sort(self._times(times)),
        )
        if changes[0] != 0 or not (np.diff(changes) > 0).all():
            raise DataError(f"In path, {start} must begin at 0 and hold no time twice, but is {changes.tolist()}.")
        if frailty != "none" and any(np.ptp(part, axis=0).any() for part in (*rows.clusters, *rows.slopes)):
            raise DataError("A path must keep one cluster, one process and one value of each random slope's covariate.")
        clipped = np.clip(times, changes[:, None], np.append(changes[1:], np.inf)[:, None])
        current = np.maximum(np.searchsorted(changes, times) - 1, 0)

        def curve(parameters: Parameters) -> Array:
            log_hazard, cumulative = self._conditional(parameters, rows, np.column_stack([changes, clipped]))
            total = np.sum(cumulative[:, :, 1:] - cumulative[:, :, :1] * (changes > 0)[:, None], axis=1, keepdims=True)
            curves = (log_hazard[:, current, 1 + np.arange(len(times))][:, None], total)
            return self._finish(parameters, rows.take(slice(1)), curves, kind, frailty)[:, 0]

        return tidy(self._summarised(curve, prob), time=times)

    def expected_events(self, new: Any, times: Any, frailty: str = "marginal", *, prob: float = 0.95) -> pd.DataFrame:
        """The expected number of recurrences by each calendar time, for a subject who stays at risk.

        On a gap clock this is the renewal function, averaged over the frailty; on a calendar clock, the
        cumulative hazard times the mean frailty.
        """
        rows, inverse = distinct_rows(self._rows(new, frailty))
        times = np.sort(self._times(times))
        scores, weights = np.polynomial.hermite_e.hermegauss(1 if frailty == "none" or not rows.clusters else 15)
        grid = np.linspace(0, max(times.max(), 1e-300), 257)

        def count(parameters: Parameters, row: Rows) -> Array:
            multipliers = np.ones((1, len(scores), 1))
            if frailty != "none" and any(codes[0] < 0 for codes in row.clusters):
                law = self._state.frailty.unknown_table(parameters, row)
                multipliers = np.exp(law.log_quantiles(special.ndtr(scores)))[:, :, None]
            if self._state.design.clock != "gap":
                counts = multipliers * self._conditional(parameters, row, times)[1]
            else:
                on_grid = renewals(-np.expm1(-multipliers * self._conditional(parameters, row, grid)[1]))
                place = times / grid[1]
                below = np.minimum(place.astype(int), len(grid) - 2)
                counts = on_grid[..., below] + (place - below) * (on_grid[..., below + 1] - on_grid[..., below])
            return np.einsum("n,snt->st", weights / weights.sum(), counts)

        table = np.array(
            [self._summarised(for_rows(count, rows.take(slice(r, r + 1))), prob, 400) for r in range(len(rows))]
        )
        if self._state.design.clock == "gap" and table[..., 0].max() > len(grid) / 8:
            warn("So many recurrences are expected that the time grid is coarse for them. Ask for earlier times.")
        return tidy(table[inverse], row=np.arange(len(inverse)), time=times)
