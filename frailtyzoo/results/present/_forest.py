"""The forest plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.results._state import FitState
from frailtyzoo.results.present._figures import INK, as_label
from frailtyzoo.results.present._ratios import hazard_ratios, p_text

# The axis ends here at the latest, and an arrow shows an interval that goes on.
_WIDEST = 100.0


def _limits(ratios: Array) -> tuple[float, float]:
    """Room for one and for every interval, but those so wide that they would squeeze the others."""
    inside = np.log(np.append(ratios[(ratios >= 1 / _WIDEST) & (ratios <= _WIDEST)], 1.0))
    margin = 0.08 * np.ptp(inside) or 1.0
    return float(np.exp(inside.min() - margin)), float(np.exp(inside.max() + margin))


def _ticks(low: float, high: float) -> Array:
    """Round ratios, one among them."""
    from matplotlib.ticker import MaxNLocator

    if high / low < 3.5:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)).round(12)
    elif high / low < 30:
        ticks = np.array([0.05, 0.1, 0.25, 0.5, 1, 2, 4, 8, 16])
    else:
        ticks = np.outer(10.0 ** np.arange(-2, 3), [1, 3] if high / low < 500 else [1]).ravel()
    return ticks[(ticks >= low) & (ticks <= high)]


def _width(ax: Any, texts: Sequence[str]) -> float:
    """Of the widest, in points."""
    samples = [ax.figure.text(0, 0, text, fontweight="bold" if k == 0 else "normal") for k, text in enumerate(texts)]
    width = max(sample.get_window_extent().width for sample in samples)
    for sample in samples:
        sample.remove()
    return float(width * 72 / ax.figure.dpi)


def _column(ax: Any, texts: Sequence[str], side: int, shifts: Sequence[float]) -> None:
    """A heading and a text for each line, starting so many points from the left (0) or right (1) of the axes."""
    for place, (text, shift) in enumerate(zip(texts, shifts, strict=True), start=-1):
        ax.annotate(
            text,
            (side, place),
            (shift, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontweight="bold" if place < 0 else "normal",
            annotation_clip=False,
        )


def _height(lines: int) -> float:
    return 0.95 + 0.26 * lines


def forest_size(fit: FitState) -> tuple[float, float] | None:
    """The inches that the default plot needs, unless it is too large for a page."""
    lines = hazard_ratios(fit, None, None, None, 0.95, 2, None).lines
    longest = max(len(line.label) for line in lines)
    return None if len(lines) > 80 or longest > 200 else (6.5 + 0.11 * longest, _height(len(lines)))


def plot_forest(
    fit: FitState,
    terms: str | Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    per: Mapping[str, float] | None = None,
    prob: float = 0.95,
    digits: int = 2,
    p_values: bool | None = None,
    ax: Any = None,
) -> Any:
    """The lines of `table` with each hazard ratio and its interval drawn on a log scale.

    Parameters
    ----------
    terms, labels, per, prob, digits, p_values
        As in `table`.
    ax : axes, optional
        The text stands beside the axes, so their figure needs ``layout="constrained"``.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ celltype + karno", fz.datasets.load("veteran")).estimate()
    >>> ax = fit.plot_forest(labels={"celltype": "Cell type", "karno": "Performance"}, per={"karno": 10})
    """
    ratios = hazard_ratios(fit, terms, labels, per, prob, digits, p_values)
    lines = ratios.lines
    own_figure = ax is None
    if own_figure:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.0, _height(len(lines))), layout="constrained")[1]
    places = np.array([place for place, line in enumerate(lines) if line.ratio])
    values = np.array([line.ratio for line in lines if line.ratio])
    low, high = _limits(values)
    ax.set_xscale("log")
    ax.hlines(places, *values[:, 1:].clip(low, high).T, color=INK, linewidth=1.3)
    seen = (values[:, 0] >= low) & (values[:, 0] <= high)
    ax.plot(values[seen, 0], places[seen], "s", color=INK, markersize=5)
    for end, beyond, marker in ((low, values[:, 1] < low, "<"), (high, values[:, 2] > high, ">")):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), end), places[beyond], marker, color=INK, markersize=5, clip_on=False)
    references = [place for place, line in enumerate(lines) if line.indented and not (line.ratio or line.dropped)]
    ax.plot(np.ones(len(references)), references, "s", color=INK, markerfacecolor="white", markersize=5)
    ax.vlines(1, -0.5, len(lines) - 0.3, color="0.4", linewidth=0.8, zorder=1)

    ticks = _ticks(low, high)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(xlim=(low, high), ylim=(len(lines) - 0.3, -1.5), yticks=[], xlabel=f"{ratios.measure} (log scale)")
    ax.minorticks_off()
    ax.spines[["top", "left", "right"]].set_visible(False)

    names = ["Variable", *(as_label(" ".join(line.label.split())).lstrip() for line in lines)]
    left = _width(ax, names) + 20
    _column(ax, names, 0, [-left, *(10 * line.indented - left for line in lines)])
    figures = [ratios.heading, *map(ratios.text, lines)]
    _column(ax, figures, 1, [10] * len(figures))
    right = _width(ax, figures) + 22
    if ratios.has_p_values:
        _column(ax, ["p", *(p_text(line.p_value) for line in lines)], 1, [right] * len(figures))
    if own_figure:
        # Long labels widen the figure, and leave the axes their room.
        ax.figure.set_figwidth(max(7.0, (left + right + 40) / 72 + 2.4))
    return ax
