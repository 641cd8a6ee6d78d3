"""What all plots share, and the look of those that are meant for print."""

from typing import Any

import numpy as np

INK = "#1f4e79"
# Okabe and Ito's colours, which colour-blind readers tell apart, and dashes for a page without colour.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#777777")
DASHES = ("-", "--", "-.", ":")


def plain_frame(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def ratio_axis(ax: Any) -> None:
    """A log scale with a line at one, whose ticks read 0.6 and not 6 × 10⁻¹."""
    from matplotlib.ticker import LogFormatter

    class Decimals(LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    ax.axhline(1, color="grey", linewidth=0.8)
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(Decimals())
    ax.yaxis.set_minor_formatter(Decimals(minor_thresholds=(2, 0.6)))


def axes_of(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def as_label(label: Any) -> str:
    """A user's label, which matplotlib must not read as mathematics or hide from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def draw_band(ax: Any, x: Any, table: Any, label: str | None = None) -> Any:
    table = np.asarray(table, dtype=float)
    (line,) = ax.plot(x, table[:, 0], label=label and as_label(label))
    ax.fill_between(x, table[:, 2], table[:, 3], color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax.set(xlabel=as_label(xlabel), ylabel=as_label(ylabel))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
