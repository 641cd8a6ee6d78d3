"""What the stable law and the power variance family share: tempered stable laws, known by their Laplace transform.

Given no events and a hazard A, such a U has the cumulants κ_k = w (1 - γ)(2 - γ)...(k - 1 - γ) / z^k, where γ < 1 is
the index, and the mass w and the rate z depend on A. Then

    E[U^D exp(-UA)] = E[exp(-UA)] z^-D Σ_j c(D, j) w^j,   c(n + 1, j) = c(n, j - 1) + (n - jγ) c(n, j),   c(0, 0) = 1.

Every term is positive, so on the log scale the sum is accurate for any D. Its coefficients cost D² / 2 steps.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from frailtyzoo._backend._jit import Array, kernel
from frailtyzoo._errors import DataError
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.columns._columns import rows as name_rows
from frailtyzoo.laws._law import SharedLaw
from frailtyzoo.laws._table import CELLS, LawTable

# Beyond this w / γ, a tempered stable draw is a shifted gamma with its first three cumulants.
_MOST_PIECES = 20.0
_TINY = 1e-280
# In one cluster. The coefficients for so many take some tenths of a second, at every new index.
MOST_EVENTS = 20_000


class TemperedLaw(SharedLaw):
    """Intervals and powers of U need a density, which it lacks; and the recursion needs a whole D."""

    def mixture_part(self) -> None:
        return None

    def check_data(self, data: SurvivalData, with_powers: bool) -> None:
        remedy = "Use frailty='gamma', 'lognormal', 'inverse_gaussian' or 'penalized'."
        if data.intervals.any() or with_powers:
            what = "Events in intervals" if data.intervals.any() else "Powers of the frailty"
            raise ValueError(f"{what} need a law with a density in closed form, and the {self} has none. {remedy}")
        fractions = (data.weight != np.round(data.weight)) & (data.event == 1)
        if fractions.any():
            where = name_rows(data.frame.index, fractions)
            raise DataError(f"The {self} takes only whole weights, and there are others in {where}. {remedy}")

    def check_history(self) -> None:
        raise DataError(f"The {self} has no density in closed form, so history cannot have events in intervals.")

    def cells(self, ps: Array, table: LawTable) -> tuple[Array, Array]:
        return table.cells()


class Sums(NamedTuple):
    """log Σ_j c(D, j) w^j, and its derivatives by log w and by γ."""

    value: Array
    by_log_mass: Array
    by_index: Array


@kernel
def _recurse(counts: Array, index: float) -> tuple[Array, Array, Array]:
    """log c(D, j) and its derivative by γ for each of the sorted `counts`, and where each count's row begins.

    The recursion runs on the ratios c(n, j - 1) / c(n, j), which need no logarithm, and c(n, n) = 1 anchors them.
    """
    begins = np.zeros(len(counts) + 1, np.int64)
    begins[1:] = np.cumsum(counts + 1)
    logs = np.zeros(begins[-1])
    slopes = np.zeros(begins[-1])
    ratios = np.zeros(counts[-1] + 2)
    # c(n + 1, j) / c(n, j).
    growth = np.zeros(len(ratios))
    row_slopes = np.zeros(len(ratios))
    next_slopes = np.zeros(len(ratios))
    done = 1 if counts[0] == 0 else 0
    for n in range(1, counts[-1] + 1):
        if n == counts[done]:
            first = begins[done]
            for j in range(n, 1, -1):
                logs[first + j - 1] = logs[first + j] + math.log(ratios[j])
                slopes[first + j - 1] = row_slopes[j - 1]
            logs[first] = -np.inf
            done += 1
        for k in range(n):
            j = k + 1
            factor = max(n - j * index, _TINY)
            growth[j] = ratios[j] + factor
            next_slopes[j] = (ratios[j] * row_slopes[k] + factor * row_slopes[j] - j) / growth[j]
        for k in range(n - 1):
            ratios[k + 2] = max(ratios[k + 2] * growth[k + 1] / growth[k + 2], _TINY)
        ratios[n + 1] = growth[n]
        row_slopes, next_slopes = next_slopes, row_slopes
    return logs, slopes, begins


@functools.lru_cache(maxsize=4)
def _coefficients(counts: bytes, index: float) -> tuple[Array, Array, Array]:
    return _recurse(np.frombuffer(counts, np.int64).copy(), index)


@kernel
def _add_up(
    rows: Array, log_mass: Array, logs: Array, slopes: Array, begins: Array, uniforms: Array
) -> tuple[Array, Array, Array]:
    """`uniforms`, as (cluster, draw), become draws of j by its share of the sum."""
    value = np.empty(len(rows))
    by_log_mass = np.zeros(len(rows))
    by_index = np.zeros(len(rows))
    cumulative = np.empty(len(logs))
    for i in range(len(rows)):
        first = begins[rows[i]]
        size = begins[rows[i] + 1] - first
        peak = -np.inf
        for j in range(size):
            peak = max(peak, logs[first + j] + j * log_mass[i])
        total = 0.0
        for j in range(size):
            term = math.exp(logs[first + j] + j * log_mass[i] - peak)
            total += term
            cumulative[j] = total
            by_log_mass[i] += j * term
            by_index[i] += slopes[first + j] * term
        value[i] = peak + math.log(total)
        by_log_mass[i] /= total
        by_index[i] /= total
        for s in range(uniforms.shape[1]):
            uniforms[i, s] = min(np.searchsorted(cumulative[:size], uniforms[i, s] * total, side="right"), size - 1)
    return value, by_log_mass, by_index


def check_events(events: Array, most: int, law: str) -> None:
    if (largest := events.max(initial=0)) > most:
        raise DataError(
            f"The {law} takes at most {most:,} events in a cluster, as its cost grows with their square. One cluster "
            f"has {largest:,.0f}, counting the weights. Use frailty='gamma', 'lognormal' or 'inverse_gaussian'."
        )


def power_sums(events: Array, log_mass: Array, index: float, uniforms: Array | None = None) -> Sums:
    counts, rows = np.unique(np.rint(events).astype(np.int64), return_inverse=True)
    uniforms = np.zeros((len(events), 0)) if uniforms is None else uniforms
    return Sums(*_add_up(rows, log_mass, *_coefficients(counts.tobytes(), float(index)), uniforms))


@kernel
def _tempered_stable(mass: float, index: float, rng: np.random.Generator) -> float:
    """A variable of rate 1, whose log Laplace transform is -w ((1 + s)^γ - 1) / γ."""
    if index < 0.0 and mass < -1e6 * index:
        # Compound Poisson: so many gamma variables of shape -γ.
        jumps = rng.poisson(-mass / index)
        return rng.standard_gamma(-index * jumps) if jumps else 0.0
    if index <= 0.0 or mass > _MOST_PIECES * index:
        scale = (2.0 - index) / 2
        shape = mass * (1.0 - index) / scale**2
        return max(mass + scale * (rng.standard_gamma(shape) - shape), 0.0)
    # Kanter's stable variables, thinned by exp(-x), in pieces so small that most are kept.
    pieces = int(mass / index) + 1
    scale = (mass / index / pieces) ** (1.0 / index)
    total = 0.0
    while pieces:
        angle = math.pi * (1.0 - rng.random()) * (1.0 - 1e-12)
        rest = (math.sin((1.0 - index) * angle) / rng.standard_exponential()) ** ((1.0 - index) / index)
        x = scale * rest * math.sin(index * angle) / math.sin(angle) ** (1.0 / index)
        if rng.standard_exponential() > x or mass < 1e-30:
            total += x
            pieces -= 1
    return total


@kernel
def _draw(events: Array, groups: Array, log_mass: Array, index: float, rng: np.random.Generator) -> Array:
    drawn = np.empty((groups.shape[1], len(events)))
    for i in range(len(events)):
        for s in range(groups.shape[1]):
            shape = events[i] - groups[i, s] * index
            seen = rng.standard_gamma(shape) if shape > 0.0 else 0.0
            drawn[s, i] = math.log(max(seen + _tempered_stable(math.exp(log_mass[i]), index, rng), 1e-300))
    return drawn


def draw_tempered(
    events: Array, log_mass: Array, log_rate: Array, index: float, count: int, rng: np.random.Generator
) -> Array:
    """log U given the data. Given j, zU is its law given no events, plus a gamma variable of shape D - jγ."""
    groups = rng.random((len(events), count))
    power_sums(events, log_mass, index, groups)
    return _draw(events, groups, log_mass, float(index), rng) - log_rate


def invert_transform(log_transform: Callable[[Array], Array], low: float, high: float, width: float) -> Array:
    """The distribution function on an even grid of log u, by Euler summation of the inverse Laplace transform.

    `width` is the relative width of the density's peak, which lies near u = 1.
    """
    # Dense about the peak, and sparse in the tails.
    log_u = width * np.sinh(np.linspace(np.arcsinh(low / width), np.arcsinh(high / width), 160))
    plain = int(min(15 + 3 / width, 2000))
    averaged = 11
    damping = 18.4
    k = np.arange(plain + averaged + 1)
    weights = np.append(np.ones(plain + 1), special.bdtrc(np.arange(averaged), averaged, 0.5)) * (-1.0) ** k
    weights[0] /= 2
    places = damping / 2 + 1j * np.pi * k
    terms = np.exp(log_transform(places * np.exp(-log_u)[:, None])) / places
    cdf = np.maximum.accumulate((np.exp(damping / 2) * terms.real @ weights).clip(0, 1))
    return PchipInterpolator(log_u, cdf)(np.linspace(low, high, CELLS + 1))
