"""Errors, warnings and the wording that they share."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """A table or a file cannot be used as it is."""


class FormulaError(ValueError):
    """A formula cannot be read, or this class cannot fit it."""


class DataWarning(UserWarning):
    """Something in the data was dropped, reinterpreted or cannot be estimated."""


class ConvergenceWarning(UserWarning):
    """A sampler or an estimator gave a result that should not be trusted yet."""


for _public in (DataError, FormulaError, DataWarning, ConvergenceWarning):
    _public.__module__ = "frailtyzoo"


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    every = list(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def nearest(name: Any, valid: Iterable[str]) -> str:
    """A sentence that offers the closest valid name, and the choices."""
    choices = list(valid)
    if not choices:
        return "There are none to choose from."
    folded = {choice.lower().strip(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{guess}Choose from {listing(choices, 15)}."


def check_choice(argument: str, value: Any, valid: Iterable[str]) -> None:
    choices = list(valid)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument}={value!r} is not known. {nearest(value, choices)}")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument}={value!r} must be a whole number, {least} or more.")


def check_between(argument: str, value: Any, low: float, high: float, *, reach: bool = False) -> None:
    """`reach` lets the value equal `high`."""
    if not isinstance(value, numbers.Real) or not (low < float(value) < high or (reach and float(value) == high)):
        upper = "at most" if reach else "below"
        raise ValueError(f"{argument}={value!r} must be a number above {low:g} and {upper} {high:g}.")


class UnknownKeyword(TypeError, ValueError):
    """A misspelt keyword: a TypeError as in Python, a ValueError like every other bad option."""


def reject_keywords(owner: Any, unknown: Iterable[str]) -> None:
    """Refuse keywords that the function `owner` collected in its ``**`` argument."""
    code = owner.__code__
    valid = [name for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] if name != "self"]
    for name in unknown:
        where = owner.__qualname__.removesuffix(".__init__")
        raise UnknownKeyword(f"{where}() has no keyword {name!r}. {nearest(name, valid)}")
