"""Hazard ratios as a table for a paper. Every label passes through its format's escape."""

import html
import re
from collections.abc import Mapping, Sequence

from frailtyzoo._errors import check_choice
from frailtyzoo.results._state import FitState
from frailtyzoo.results.present._ratios import Ratios, hazard_ratios, p_text

# Brackets and a star are braced, since the end of the line before would take them as its option.
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "×": r"$\times$", "≤": r"$\leq$", "≥": r"$\geq$"}
)
_MARKDOWN = str.maketrans(
    {character: "\\" + character for character in "\\`*_[]|~^$#@"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)


def _cells(ratios: Ratios) -> list[list[str]]:
    """The heading and then each line, with no break in any cell."""
    rows = [["Variable", ratios.heading, "p"]]
    rows += [[line.label, ratios.text(line), p_text(line.p_value)] for line in ratios.lines]
    return [[_one_line(cell) for cell in row[: 2 + ratios.has_p_values]] for row in rows]


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _markdown(ratios: Ratios) -> str:
    def escaped(text: str) -> str:
        # A bare address would become a link.
        # The arrow of a transition closes no tag, since none can be opened.
        return re.sub(r"(:(?=//)|(?<=www)\.)", r"\\\1", text.translate(_MARKDOWN)).replace("-&gt;", "->")

    rows = [list(map(escaped, row)) for row in _cells(ratios)]
    for row, line in zip(rows[1:], ratios.lines, strict=True):
        row[0] = "&emsp;" * line.indented + row[0]
    widths = [max(4, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = [f"| {' | '.join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])} |" for row in rows]
    return "\n".join(lines + ["", escaped(_one_line(" ".join(ratios.notes)))] * bool(ratios.notes)) + "\n"


def _latex(ratios: Ratios) -> str:
    heading, *rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in _cells(ratios)]
    rows = [r"\quad " * line.indented + row for row, line in zip(rows, ratios.lines, strict=True)]
    lines = [r"\begin{tabular}{lr" + "r" * ratios.has_p_values + "}", r"\hline", heading, r"\hline", *rows, r"\hline"]
    note = r"\par\smallskip{\footnotesize " + _one_line(" ".join(ratios.notes)).translate(_LATEX) + r"\par}"
    return "\n".join([*lines, r"\end{tabular}"] + [note] * bool(ratios.notes)) + "\n"


def _html(ratios: Ratios) -> str:
    def row(tag: str, cells: list[str], indented: bool = False) -> str:
        styles = ["left" + "; padding-left: 2em" * indented, "right", "right"]
        pairs = zip(cells, styles, strict=False)
        shown = (f'<{tag} style="text-align: {style}">{html.escape(cell)}</{tag}>' for cell, style in pairs)
        return f"<tr>{''.join(shown)}</tr>"

    heading, *rows = _cells(ratios)
    body = [row("td", cells, line.indented) for cells, line in zip(rows, ratios.lines, strict=True)]
    note = f"<p><small>{html.escape(' '.join(ratios.notes))}</small></p>"
    lines = ["<table>", f"<thead>{row('th', heading)}</thead>", "<tbody>", *body, "</tbody>", "</table>"]
    return "\n".join(lines + [note] * bool(ratios.notes)) + "\n"


_FORMATS = {"markdown": _markdown, "latex": _latex, "html": _html}


def table(
    fit: FitState,
    format: str = "markdown",
    *,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    per: Mapping[str, float] | None = None,
    prob: float = 0.95,
    digits: int = 2,
    p_values: bool | None = None,
) -> str:
    """Hazard ratios with their intervals, as text to paste into a paper.

    A factor shows its reference level. A note below gives the frailty's variance and power, and names what else was
    adjusted for. Recurrences in calendar time have rate ratios. Labels are escaped, so they print as written.

    Parameters
    ----------
    format : {"markdown", "latex", "html"}
        The LaTeX needs no package, and the HTML pastes into a word processor.
    terms : str or list, optional
        The terms to show, in this order. By default all but smooth terms and bases such as ``ns()``.
    labels : dict, optional
        Words for a variable, a level, a process or a row of the summary: ``{"trt": "Laser", "sex[f]": "Women"}``.
    per : dict, optional
        The rise in a number that its ratio is for: ``{"age": 10}``. There is none beside ``I(age ** 2)`` or ``s(age)``.
    prob : float
        The probability of the intervals.
    digits : int
        Decimals.
    p_values : bool, optional
        By default an estimate shows them. A posterior has none.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno", fz.datasets.load("veteran")).estimate()
    >>> print(fit.table(labels={"karno": "Performance"}, per={"karno": 10}), end="")
    | Variable            | Hazard ratio (95% CI) |         p |
    | :------------------ | --------------------: | --------: |
    | Performance, per 10 |   0.72 (0.65 to 0.79) | &lt;0.001 |
    """
    check_choice("format", format, _FORMATS)
    return _FORMATS[format](hazard_ratios(fit, terms, labels, per, prob, digits, p_values))
