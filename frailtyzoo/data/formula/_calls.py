"""R's ways to spell one call: with its package, and with its arguments by name."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from frailtyzoo._errors import FormulaError, listing

_Argument = TypeVar("_Argument")
_PACKAGES = ("survival", "splines", "stats", "base", "mgcv")
_QUOTED_OR_PACKAGE = re.compile(r""""[^"]*"|'[^']*'|`[^`]+`|(?<![\w.])([^\W\d][\w.]*)\s*:::?\s*(?=[\w.]+\s*\()""")
SURV_COLUMNS = ("time", "time2", "event")


def without_packages(text: str) -> str:
    """``survival::strata(g)`` as ``strata(g)``."""

    def bare(match: re.Match[str]) -> str:
        if match[1] is not None and match[1] not in _PACKAGES:
            raise FormulaError(
                f"{text.strip()!r} calls the package {match[1]}, but a formula has only functions of "
                f"{listing(_PACKAGES)}. Leave out {match[1]}:: to see what it offers."
            )
        return "" if match[1] else match[0]

    return _QUOTED_OR_PACKAGE.sub(bare, text) if "::" in text else text


def surv_columns(label: str, ordered: Sequence[_Argument], named: Mapping[str, _Argument]) -> list[_Argument]:
    """The columns of ``Surv(time, time2, event)`` in that order. As in R, those without a name fill the free places."""
    free = [name for name in SURV_COLUMNS if name not in named]
    given = dict(zip(free, ordered, strict=False)) | {name: named[name] for name in SURV_COLUMNS if name in named}
    if len(ordered) > len(free) or "time" not in given or len(given) < 2:
        raise FormulaError(
            f"{label} must be Surv(time, event) or Surv(time, time2, event): 2 to 3 columns, in order or by name."
        )
    return [given[name] for name in SURV_COLUMNS if name in given]
