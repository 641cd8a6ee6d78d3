"""The look of the figures that are meant for print."""

from typing import Any

INK = "#1f4e79"
# Okabe and Ito's colours, which colour-blind readers tell apart, and dashes for a page without colour.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#777777")
DASHES = ("-", "--", "-.", ":")


def plain_frame(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
