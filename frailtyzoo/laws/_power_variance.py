"""The power variance family with mean one, variance v and index γ < 1.

    log E[exp(-sU)] = -δ ((1 + s / δ)^γ - 1) / γ,   δ = (1 - γ) / v.

γ = 0 is the gamma law and 1/2 the inverse Gaussian. Below 0 it is compound Poisson, and a share exp(δ / γ) of the
clusters has U = 0 and never fails. In the terms of `_tempered`, z = δ + A and w = δ (z / δ)^γ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import check_between
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._clusters import Moments
from frailtyzoo.laws._law import LEAST_VARIANCE, SharedLaw, named_law
from frailtyzoo.laws._table import LawTable, even_grid
from frailtyzoo.laws._tempered import (
    MOST_EVENTS,
    TemperedLaw,
    check_events,
    draw_tempered,
    invert_transform,
    power_sums,
)
from frailtyzoo.terms._penalties import Coordinates


def _exprel_slope(x: Array) -> Array:
    """The derivative of (exp(x) - 1) / x."""
    small = np.abs(x) < 1e-3
    safe = np.where(small, 1.0, x)
    return np.where(small, 1 / 2 + x * (1 / 3 + x / 8), (np.exp(safe) - special.exprel(safe)) / safe)


@named_law
class PowerVariance(TemperedLaw):
    """`p` is the variance and the index, which is estimated unless given."""

    name = "pvf"

    def __init__(self, index: float | None = None) -> None:
        self._index = index

    def __str__(self) -> str:
        return "power variance family" + ("" if self._index is None else f" with index {self._index:g}")

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        # A given index needs its coefficients only once.
        check_events(events, MOST_EVENTS if self._index is None else 5 * MOST_EVENTS, str(self))
        variance = max(p[0], LEAST_VARIANCE)
        index = p[1]
        rate = (1 - index) / variance
        stretch = np.log1p(sums / rate)
        log_transform = -rate * stretch * special.exprel(index * stretch)
        log_mass = np.log(rate) + index * stretch
        total = power_sums(events, log_mass, index)
        value = log_transform + total.value - events * (np.log(rate) + stretch)
        # Minus the derivative by the stretch, log(z / δ).
        fall = np.exp(log_mass) + events - index * total.by_log_mass
        mean = fall / (rate + sums)
        if weights is None:
            return Moments(value, mean, np.zeros(2))
        by_log_rate = weights @ (log_transform + total.by_log_mass - events + mean * sums)
        by_index = total.by_index + stretch * (total.by_log_mass - rate * stretch * _exprel_slope(index * stretch))
        return Moments(value, mean, np.array([-by_log_rate / variance, weights @ by_index - by_log_rate / (1 - index)]))

    def draw_given(self, p: Array, events: Array, sums: Array, count: int, rng: np.random.Generator) -> Array:
        index = p[1]
        rate = (1 - index) / max(p[0], LEAST_VARIANCE)
        stretch = np.log1p(sums / rate)
        return draw_tempered(events, np.log(rate) + index * stretch, np.log(rate) + stretch, index, count, rng)

    def table(self, ps: Array) -> LawTable:
        ends = np.empty((len(ps), 2))
        cdf = []
        for draw, (variance, index) in enumerate(ps):
            variance = max(variance, 1e-4)
            index = index or 1e-12
            rate = (1 - index) / variance

            def log_transform(s: Array, rate: float = rate, index: float = index) -> Array:
                return -rate * np.expm1(index * np.log1p(s / rate)) / index

            # Chernoff's bounds on each tail, at 1e-7; the lower leaves out the clusters at zero.
            s = np.exp(np.arange(-5.0, 60.0, 0.5))
            positive = np.exp(log_transform(s))
            if index < 0:
                positive *= -np.expm1(rate / index * (1 + s / rate) ** index)
            lowest = np.max((-16.1 - np.log(positive.clip(1e-300))) / s)
            s = rate * np.geomspace(1e-4, 0.99, 40)
            highest = np.min((16.1 + log_transform(-s)) / s)
            ends[draw] = np.log([max(lowest, 1e-26), highest])
            width = min(np.sqrt(variance), 1.0) * min(1 - index, 1.0)
            cdf.append(invert_transform(log_transform, ends[draw, 0], ends[draw, 1], width))
        return LawTable(even_grid(*ends.T), np.array(cdf))

    def declare(self, table: Priors, grouping: str) -> None:
        super().declare(table, grouping)
        if self._index is None:
            meaning = "0 is gamma, 0.5 inverse Gaussian; below 0 some never fail"
            table.declare(f"frailty_index[{grouping}]", priors.Uniform(-2, 0.9), "below one", meaning)

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        index = table.variable(f"frailty_index[{grouping}]", (1,)) if self._index is None else np.array([self._index])
        return pt.concatenate([super().build(table, grouping, data), index])

    @property
    def coordinates(self) -> Coordinates:
        if self._index is not None:
            return super().coordinates
        return Coordinates(np.array([0.0, 0.7]), np.array([1e-3, 0.0]))

    def natural(self, xs: Array) -> Array:
        """An estimated index lies between -19 and 0.95, since the likelihood can rise toward either end for ever."""
        index = -np.expm1(3 * np.tanh(xs[:, 0] / 3)) if self._index is None else np.full(len(xs), self._index)
        return np.column_stack([xs[:, -1] ** 2, index])

    def stacked(self, parameters: Parameters) -> Array:
        return parameters["frailty_law"]

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        variance, index = parameters["frailty_law"].T
        found = super().quantities(parameters, grouping)
        if self._index is None:
            found.append(quantity("frailty_index", index, "grouping", [grouping]))
        if self._index is None or self._index < 0:
            share = np.exp((1 - index) / np.minimum(variance * index, -1e-100))
            found.append(quantity("never_fails", share, "grouping", [grouping]))
        return found


@dataclass(frozen=True)
class PVF:
    """The power variance family, for ``frailty=``.

    Parameters
    ----------
    index : float, optional
        Below 1; estimated unless given. 0 is the gamma law and 0.5 the inverse Gaussian. A negative index is
        compound Poisson, in which a share of the clusters never fails. frailtyEM's m is minus the index.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> model = fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes, "weibull", fz.PVF(index=-0.5))
    >>> list(model.estimate().summary().index[:3])
    ['trt', 'frailty_var[id]', 'never_fails[id]']
    """

    index: float | None = None

    def __post_init__(self) -> None:
        if self.index is not None:
            check_between("index", self.index, -100, 1)

    def _law(self) -> SharedLaw:
        return PowerVariance(None if self.index is None else float(self.index))
