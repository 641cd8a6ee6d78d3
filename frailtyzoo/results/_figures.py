"""The look of the figures that are meant for print."""

from typing import Any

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
