"""R's functions of a whole column: factor, relevel, cut, scale, poly, ns and bs.

Each learns a few constants from the fitted table, such as knots, and then applies them to any rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import listing, nearest
from frailtyzoo.data.columns._columns import Learnt, as_labels
from frailtyzoo.data.columns._labels import label_text, positions
from frailtyzoo.io._value_labels import codes_of

Options = Mapping[str, Any]
_MOST_COLUMNS = 100


class Unsuitable(ValueError):
    """Options that do not suit a function, or its column. The caller says which call it was."""


@dataclass(frozen=True)
class Transform:
    """`defaults` lists the options in R's order, and `allowed` what each may be.

    A function of `numbers` gets its column as floats. A basis gives a matrix of `width` columns.
    """

    defaults: Options
    allowed: Mapping[str, tuple[str, ...]]
    learn: Callable[[Any, Options], Learnt]
    apply: Callable[[Any, Options, Learnt], Any]
    numbers: bool = True
    width: Callable[[Options], int] | None = None

    def options(self, ordered: list[Any], named: Options) -> Options:
        """The options given after the column, checked and with their defaults."""
        for name in named:
            if name not in self.defaults:
                raise Unsuitable(f"there is no keyword {name!r}. {nearest(name, self.defaults).removesuffix('.')}")
        free = [name for name in self.defaults if name not in named]
        if len(ordered) > len(free):
            raise Unsuitable("there are too many arguments")
        given = dict(zip(free, ordered, strict=False)) | dict(named)
        for name, value in given.items():
            if not any(_KINDS[kind](value) for kind in self.allowed[name]):
                raise Unsuitable(f"{name} must be {' or '.join(self.allowed[name])}, not {value!r}")
        return dict(self.defaults) | given


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


_FLAG = "TRUE or FALSE"
_COUNT = f"a whole number from 1 to {_MOST_COLUMNS}"
_NUMBER = "a number"
_NUMBERS = "numbers, as in c(40, 60)"
_BREAKS = "two or more cut points, as in c(0, 60, Inf)"
_LABEL = "a quoted level"
_LABELS = "a list, as in c('a', 'b')"
_KINDS: dict[str, Callable[[Any], bool]] = {
    _FLAG: lambda value: isinstance(value, bool),
    _COUNT: lambda value: _is_number(value) and value == int(value) and 1 <= value <= _MOST_COLUMNS,
    _NUMBER: _is_number,
    _NUMBERS: lambda value: all(map(_is_number, _listed(value))),
    _BREAKS: lambda value: len(_listed(value)) > 1 and all(_is_number(v) or v in (np.inf, -np.inf) for v in value),
    _LABEL: lambda value: isinstance(value, str),
    _LABELS: lambda value: isinstance(value, tuple) and len(value) > 0,
}


def _categorical(codes: Array, names: tuple[str, ...], ordered: bool = False) -> pd.Series:
    """Levels that share a name are merged."""
    merged, levels = pd.factorize(np.array(names, dtype=object))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], levels, ordered=ordered))


def _names(options: Options, count: int) -> tuple[str, ...]:
    if len(options["labels"]) != count:
        raise Unsuitable(f"there are {len(options['labels'])} labels for {count} levels")
    return tuple(map(label_text, options["labels"]))


def _learn_factor(column: pd.Series, options: Options) -> Learnt:
    levels = as_labels(column)[1] if options["levels"] is None else tuple(map(label_text, options["levels"]))
    if len(set(levels)) < len(levels):
        raise Unsuitable("a level is given twice")
    return levels


def _factor(column: pd.Series, options: Options, levels: Learnt) -> pd.Series:
    """A value outside `levels=` is missing, as in R. Without that option a new value stays, for the fit to judge."""
    numbered = codes_of(column)
    by_number = numbered is not None and options["levels"] and all(map(_is_number, options["levels"]))
    codes, found = as_labels(numbered if by_number else column)
    names = levels if options["labels"] is None else _names(options, len(levels))
    known = positions(found, levels)
    if options["levels"] is None and options["labels"] is None:
        unseen = np.flatnonzero(known < 0)
        known[unseen] = len(levels) + np.arange(len(unseen))
        names = (*names, *(found[position] for position in unseen))
    return _categorical(np.append(known, -1)[codes], names, options["ordered"])


def _learn_reference(column: pd.Series, options: Options) -> Learnt:
    """As in R, a number is the level's position."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    levels = tuple(map(label_text, column.cat.categories)) if is_factor else as_labels(column)[1]
    reference = options["ref"]
    if reference is None:
        raise Unsuitable("ref= must name the first level")
    if isinstance(reference, str):
        first = int(positions([label_text(reference)], levels)[0])
        if first < 0:
            raise Unsuitable(f"{reference!r} is not a level. {nearest(reference, levels).removesuffix('.')}")
    else:
        first = int(reference) - 1
        if first >= len(levels):
            raise Unsuitable(f"a number is a position among the levels {listing(levels)}. Put a level in quotes")
    return (levels[first], *levels[:first], *levels[first + 1 :])


def _relevel(column: pd.Series, options: Options, levels: Learnt) -> pd.Series:
    return _factor(column, {"levels": None, "labels": None, "ordered": False}, levels)


def _finite(x: Array, least: int = 2) -> Array:
    values = x[np.isfinite(x)]
    distinct = len(np.unique(values))
    if distinct < least:
        raise Unsuitable(f"the column has {distinct} distinct values, and needs {least} or more")
    return values


def _learn_breaks(x: Array, options: Options) -> Learnt:
    """A count gives pieces of equal length, with the outer limits moved out by a thousandth of the range."""
    breaks = options["breaks"]
    if breaks is None or breaks == 1:
        raise Unsuitable("breaks= must give the cut points, or a count of 2 or more")
    if isinstance(breaks, tuple):
        if len(set(breaks)) < len(breaks):
            raise Unsuitable("a cut point is given twice")
        return tuple(sorted(map(float, breaks)))
    values = _finite(x)
    edges = np.linspace(values.min(), values.max(), int(breaks) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
    return tuple(edges.tolist())


def _cut(x: Array, options: Options, learnt: Learnt) -> pd.Series:
    breaks = np.array(learnt, dtype=float)
    count = len(breaks) - 1
    codes = np.searchsorted(breaks, x, side="left" if options["right"] else "right") - 1
    if options["include_lowest"]:
        codes[x == breaks[0]] = 0
        codes[x == breaks[-1]] = count - 1
    codes[codes >= count] = -1
    if options["labels"] is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0))
    names = _names(options, count) if isinstance(options["labels"], tuple) else _interval_names(breaks, options)
    return _categorical(codes, names, options["ordered_result"])


def _interval_names(breaks: Array, options: Options) -> tuple[str, ...]:
    for digits in range(min(int(options["dig_lab"]), 17), 18):
        ends = [f"{end:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    names = []
    for piece in range(len(ends) - 1):
        closed_left = not options["right"] or (options["include_lowest"] and piece == 0)
        closed_right = options["right"] or (options["include_lowest"] and piece == len(ends) - 2)
        names.append(f"{'[' if closed_left else '('}{ends[piece]},{ends[piece + 1]}{']' if closed_right else ')'}")
    return tuple(names)


def _learn_scale(x: Array, options: Options) -> Learnt:
    """The centre c, and the root of Σ (x - c)² / (n - 1)."""
    values = _finite(x)
    centre = values.mean() if options["center"] is True else options["center"]
    spread = np.sqrt(np.sum((values - centre) ** 2) / (len(values) - 1))
    scale = spread if options["scale"] is True else 1.0 if options["scale"] is False else options["scale"]
    return float(centre), float(scale)


def _scale(x: Array, options: Options, learnt: Learnt) -> pd.Series:
    centre, scale = learnt
    return pd.Series((x - centre) / scale)


def _learn_recurrence(x: Array, options: Options) -> Learnt:
    """The orthonormal polynomials obey b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], with p[0] = 1 / b[0]."""
    if options["raw"]:
        return ()
    values = _finite(x, int(options["degree"]) + 1)
    centres = []
    norms = [math.sqrt(len(values))]
    previous = np.zeros(len(values))
    current = np.full(len(values), 1 / norms[0])
    for _ in range(int(options["degree"])):
        centres.append(float(values @ current**2))
        following = (values - centres[-1]) * current - norms[-1] * previous
        norms.append(float(np.linalg.norm(following)))
        previous = current
        current = following / norms[-1]
    return tuple(centres), tuple(norms)


def _polynomials(x: Array, options: Options, learnt: Learnt) -> Array:
    if options["raw"]:
        return x[:, None] ** np.arange(1, int(options["degree"]) + 1)
    centres, norms = learnt
    columns = [np.zeros(len(x)), np.full(len(x), 1 / norms[0])]
    for k, centre in enumerate(centres):
        columns.append(((x - centre) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return np.column_stack(columns[2:])


def _fewest_columns(options: Options) -> int:
    """Those of a spline with no inner knots. Only bs() has a degree."""
    return int(options.get("degree", 1)) + options["intercept"]


def _spline_width(options: Options) -> int:
    if options["knots"] is not None:
        return _fewest_columns(options) + len(_listed(options["knots"]))
    if options["df"] is not None and options["df"] < _fewest_columns(options):
        raise Unsuitable(f"df must be {_fewest_columns(options)} or more")
    return int(options["df"] or _fewest_columns(options))


def _learn_knots(x: Array, options: Options) -> Learnt:
    """The lower boundary, the inner knots at quantiles, and the upper boundary."""
    values = _finite(x)
    given = options["Boundary_knots"]
    boundary = [values.min(), values.max()] if given is None else sorted(_listed(given))
    inside = values[(values >= boundary[0]) & (values <= boundary[-1])]
    if len(boundary) != 2 or boundary[0] == boundary[1] or not len(inside):
        raise Unsuitable("Boundary.knots must be two different numbers with data between them")
    if options["knots"] is None:
        count = _spline_width(options) - _fewest_columns(options)
        inner = np.quantile(inside, np.arange(1, count + 1) / (count + 1))
    else:
        inner = np.sort(_listed(options["knots"]))
    if (inner < boundary[0]).any() or (inner >= boundary[1]).any():
        raise Unsuitable(
            f"the knots ({listing(inner)}) must lie inside the boundary, {boundary[0]:g} to {boundary[1]:g}. "
            "Give a smaller df, or other knots="
        )
    return tuple(map(float, (boundary[0], *inner, boundary[1])))


def _b_splines(knots: Learnt, degree: int) -> BSpline:
    padded = np.concatenate([np.full(degree, knots[0]), knots, np.full(degree, knots[-1])])
    return BSpline(padded, np.eye(len(padded) - degree - 1), degree)


def _continued(splines: BSpline, x: Array, order: int) -> Array:
    """The splines, carried on beyond the boundary by their Taylor polynomial of this order."""
    inside = np.clip(x, splines.t[0], splines.t[-1])
    values = splines(inside)
    outside = np.flatnonzero(x != inside)
    for power in range(1, order + 1):
        values[outside] += (
            splines(inside[outside], power) * (x - inside)[outside, None] ** power / math.factorial(power)
        )
    return values


def _b_spline_basis(x: Array, options: Options, knots: Learnt) -> Array:
    degree = int(options["degree"])
    return _continued(_b_splines(knots, degree), x, degree)[:, 1 - options["intercept"] :]


def _natural_basis(x: Array, options: Options, knots: Learnt) -> Array:
    """Cubic B-splines, projected on the combinations that have no curvature at either boundary."""
    splines = _b_splines(knots, 3)
    first = 1 - options["intercept"]
    curvature = splines([knots[0], knots[-1]], 2)[:, first:]
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return _continued(splines, x, 1)[:, first:] @ straight


_FACTOR = Transform(
    {"levels": None, "labels": None, "ordered": False},
    {"levels": (_LABELS,), "labels": (_LABELS,), "ordered": (_FLAG,)},
    _learn_factor,
    _factor,
    numbers=False,
)
_SPLINE_OPTIONS = {
    "df": (_COUNT,),
    "knots": (_NUMBERS,),
    "degree": (_COUNT,),
    "intercept": (_FLAG,),
    "Boundary_knots": (_NUMBERS,),
}
TRANSFORMS = {
    "factor": _FACTOR,
    "as_factor": _FACTOR,
    "relevel": Transform({"ref": None}, {"ref": (_LABEL, _COUNT)}, _learn_reference, _relevel, numbers=False),
    "cut": Transform(
        {"breaks": None, "labels": None, "include_lowest": False, "right": True, "dig_lab": 3, "ordered_result": False},
        {
            "breaks": (_BREAKS, _COUNT),
            "labels": (_LABELS, _FLAG),
            "include_lowest": (_FLAG,),
            "right": (_FLAG,),
            "dig_lab": (_COUNT,),
            "ordered_result": (_FLAG,),
        },
        _learn_breaks,
        _cut,
    ),
    "scale": Transform(
        {"center": True, "scale": True}, {"center": (_FLAG, _NUMBER), "scale": (_FLAG, _NUMBER)}, _learn_scale, _scale
    ),
    "poly": Transform(
        {"degree": 1, "raw": False},
        {"degree": (_COUNT,), "raw": (_FLAG,)},
        _learn_recurrence,
        _polynomials,
        width=lambda options: int(options["degree"]),
    ),
    "ns": Transform(
        {"df": None, "knots": None, "intercept": False, "Boundary_knots": None},
        _SPLINE_OPTIONS,
        _learn_knots,
        _natural_basis,
        width=_spline_width,
    ),
    "bs": Transform(
        {"df": None, "knots": None, "degree": 3, "intercept": False, "Boundary_knots": None},
        _SPLINE_OPTIONS,
        _learn_knots,
        _b_spline_basis,
        width=_spline_width,
    ),
}
