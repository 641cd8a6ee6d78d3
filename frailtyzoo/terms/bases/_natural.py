"""Natural cubic smoothing splines in mixed-model form, (4) of Yu, Lin and Tu (2012)."""

import numpy as np
from scipy.interpolate import CubicSpline

from frailtyzoo._backend._jit import Array
from frailtyzoo._records import record

_MOST_KNOTS = 30


def spread_knots(values: Array, count: int) -> Array:
    """All distinct values, or `count` of them evenly by rank. Neither order nor repeats matter."""
    distinct = np.unique(values)
    distinct = distinct[np.append(True, np.diff(distinct) > 1e-7 * np.ptp(distinct))]
    return distinct[np.unique(np.round(np.linspace(0, len(distinct) - 1, min(count, len(distinct)))).astype(int))]


@record("natural-spline")
class NaturalSpline:
    """`heights` holds each basis function at the knots.

    The first function is a line. The others have coefficients a with ∫ f''² = a'a, on x scaled to [0, 1].
    """

    label: str
    knots: Array
    heights: Array
    # With processes, a spline belongs to the one at this `level` of the variable `process`.
    process: str | None = None
    level: int = 0
    prefix: str = ""

    @property
    def name(self) -> str:
        return self.prefix + self.label

    @property
    def term(self) -> tuple[str, ...]:
        return (self.label,) if self.process is None else (self.label, self.process)

    @property
    def wiggle(self) -> float:
        """The root mean square of the penalised part, under coefficients of variance one."""
        return float(np.sqrt(np.mean(np.sum(self.heights[:, 1:] ** 2, axis=1))))

    def columns(self, values: dict[str, Array]) -> Array:
        design = self.design(values[self.label])
        return design if self.process is None else design * (values[self.process] == self.level)[:, None]

    @property
    def size(self) -> int:
        return self.heights.shape[1]

    def design(self, x: Array) -> Array:
        """Beyond the knots a natural spline is a line."""
        spline = CubicSpline(self.knots, self.heights, bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        values = spline(inside)
        outside = np.flatnonzero(x != inside)
        values[outside] += spline(inside[outside], 1) * (x - inside)[outside, None]
        return values


def natural_spline(label: str, x: Array, weights: Array, count: int | None) -> NaturalSpline:
    """Under `weights`, each function has mean zero, the line has variance one, and all are orthogonal."""
    knots = spread_knots(x, count or _MOST_KNOTS)
    unit = (knots - knots[0]) / np.ptp(knots)
    widths = np.diff(unit)
    # Second derivatives at the interior knots, whose penalty is the tridiagonal `overlap`, summed twice.
    overlap = np.diag((widths[:-1] + widths[1:]) / 3) + np.diag(widths[1:-1] / 6, 1) + np.diag(widths[1:-1] / 6, -1)
    kinks = np.maximum(unit[:, None] - unit[1:-1], 0.0)
    heights = np.column_stack([np.ones(len(knots)), unit, kinks @ np.linalg.cholesky(overlap)])

    distinct, where = np.unique(x, return_inverse=True)
    mass = np.bincount(where, weights + 1e-9 * weights.mean())
    weighted = NaturalSpline(label, knots, heights).design(distinct) * np.sqrt(mass / mass.sum())[:, None]
    triangle = np.linalg.qr(weighted, mode="r")
    line = np.linalg.solve(triangle[:2, :2].T, heights[:, :2].T).T
    rest = heights[:, 2:] - line @ triangle[:2, 2:]
    rest = rest @ np.linalg.svd(triangle[2:, 2:])[2].T
    heights = np.column_stack([line[:, 1], rest])
    return NaturalSpline(label, knots, heights * np.where(heights[-1] < 0, -1.0, 1.0))
