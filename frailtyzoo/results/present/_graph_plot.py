"""A picture of a model's states and transitions."""

from typing import Any

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.data.outcome._graph import Graph
from frailtyzoo.results._state import FitState
from frailtyzoo.results.present._figures import INK, as_label, axes_of

# How far an arrow bows if another runs the other way.
_BOW = 0.14
# Where a count stands on its arrow. Arrows seldom cross there.
_ALONG = 0.28


def draw_graph(graph: Graph, counts: Array | None, ax: Any) -> Any:
    """The states lie on an ellipse, clockwise from the first at the left."""
    ax = axes_of(ax)
    angles = np.pi - 2 * np.pi * np.arange(len(graph.states)) / len(graph.states)
    places = np.column_stack([1.4 * np.cos(angles), np.sin(angles)])
    boxes = []
    for name, place, final in zip(graph.states, places, graph.final, strict=True):
        box = {"boxstyle": "round,pad=0.5", "edgecolor": INK, "facecolor": "0.9" if final else "white"}
        boxes.append(ax.text(*place, as_label(name), ha="center", va="center", bbox=box, zorder=3).get_bbox_patch())
    pairs = {(move.source, move.target) for move in graph.moves}
    for k, move in enumerate(graph.moves):
        start, end = places[move.source], places[move.target]
        bow = _BOW * ((move.target, move.source) in pairs)
        arrow = {"arrowstyle": "-|>", "color": INK, "patchA": boxes[move.source], "patchB": boxes[move.target]}
        # The arrow is a quadratic Bézier curve.
        control = (start + end) / 2 + bow * (end - start)[::-1] * [1, -1]
        label = (1 - _ALONG) ** 2 * start + 2 * (1 - _ALONG) * _ALONG * control + _ALONG**2 * end
        if move.recurs:
            label = start + np.array([0.0, 0.34])
            start, end, bow = start + np.array([-0.12, 0.1]), start + np.array([0.12, 0.1]), -1.8
        ax.annotate("", end, start, arrowprops=arrow | {"connectionstyle": f"arc3,rad={bow}"})
        if counts is not None:
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(*label, f"{counts[k]:,.0f}", ha="center", va="center", fontsize="small", bbox=backing, zorder=4)
    ax.set(xlim=(-1.9, 1.9), ylim=(-1.3, 1.5), aspect="equal")
    ax.set_axis_off()
    return ax


def plot_graph(fit: FitState, *, ax: Any = None) -> Any:
    """The states, and an arrow for each transition with its number of events. Final states are grey.

    Parameters
    ----------
    ax : axes, optional
        Where to draw; by default a new figure. They are returned.
    """
    layout = fit.design.layout
    return draw_graph(layout.recurring if fit.follow.recurrent else layout.graph, fit.follow.counts, ax)
