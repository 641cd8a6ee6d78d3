"""Measurements typed with their unit: ``$8,947.65``, ``72 kg``, ``12%``."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyzoo._backend._jit import Array

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪]|(?:USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|kr\.?|Rs\.?))"
_CELL = re.compile(
    r"(?P<limit>[<>≤≥~≈]=?)? ?(?P<sign>[-+])? ?"
    rf"(?P<before>{_CURRENCY})? ?(?P<inner_sign>[-+])?"
    r"(?P<digits>(?:\d+(?:[.,'’]\d+| \d{3}(?!\d))*|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"(?P<gap> ?)(?P<after>(?:[%‰°$€£¥₹₩₽₺₪]|/?[^\W\d_])\S{0,15})?"
)
# "3rd" and "12B" are labels.
_NO_UNIT = re.compile(r"st|nd|rd|th|[A-KM-Z]|[abcef]|[^\W\d_]+\d\d.*")


@dataclass(frozen=True)
class _Cell:
    digits: str
    negative: bool
    unit: str
    is_limit: bool


@dataclass(frozen=True)
class Measurements:
    """`values` has NaN in the cells that cannot be read, and `reason` says why of the first of them.

    `unit` is the commonest unit, or "" if that is none; `decimal` is the decimal mark that was used.
    """

    values: Array
    unit: str
    decimal: str
    reason: str


def unit_key(unit: str) -> str:
    """One spelling for "kg" and "Kg", or for "day" and "days"."""
    key = unit.casefold().removesuffix(".")
    return key.removesuffix("s") if len(key) > 2 else key


def looks_measured(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit or a limit such as ``<``."""
    return _split(cell) is not None


def mostly_measured(cells: Sequence[str]) -> bool:
    """Whether most of these distinct cells look measured.

    "01 Paris", "02 Lyon" and so on are not: a unit recurs.
    """
    units = [unit_key(part.unit) for part in map(_split, cells) if part is not None]
    return len(units) >= 0.7 * len(cells) and 2 * len(set(units)) <= len(units)


def read_measurements(cells: Sequence[str], decimal: str | None = None) -> Measurements:
    """Read cells that are not missing. They are all read only if they share one unit and none is a limit.

    Without `decimal`, the mark is the one under which most cells are numbers.
    """
    parts = [_split(cell) for cell in cells]
    units = [part.unit for part in parts if part is not None]
    commonest = max(Counter(map(unit_key, units)).items(), key=lambda item: item[1], default=("", 0))[0]
    unit = next((own for own in units if unit_key(own) == commonest), "")
    by_mark = {mark: np.array([_number(part, mark) for part in parts], dtype=float) for mark in ".,"}
    counts = {mark: np.isfinite(values).sum() for mark, values in by_mark.items()}
    mark = decimal or ("," if counts[","] > counts["."] else ".")
    # "1,250 kg" may be either, but dollars and pounds are written with a point.
    unclear = decimal is None and counts[","] == counts["."] and not unit.endswith(("$", "£"))
    values = by_mark[mark]
    reasons = []
    for position, part in enumerate(parts):
        if part is None or np.isnan(values[position]):
            reason = "is not a number"
        elif part.is_limit:
            reason = "is a limit, not a value"
        elif unit_key(part.unit) != commonest:
            reason = f"is not in {unit!r}, as the others are" if unit else "has a unit, and the others have none"
        elif unclear and "," in part.digits:
            reason = "has a comma that may mark decimals or thousands"
        else:
            continue
        values[position] = np.nan
        reasons.append(f"{cells[position]!r} {reason}")
    return Measurements(values, unit, mark, reasons[0] if reasons else "")


def _split(cell: str) -> _Cell | None:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    # An accountant's ($4.00) is negative.
    bracketed = text.startswith("(") and text.endswith(")")
    found = _CELL.fullmatch(text[1:-1] if bracketed else text)
    if found is None or (found["sign"] and found["inner_sign"]):
        return None
    before = found["before"] or ""
    after = found["after"] or ""
    if (before and after) or (not found["gap"] and _NO_UNIT.fullmatch(after)):
        return None
    if bracketed and not re.fullmatch(_CURRENCY, before or after):
        return None
    negative = bracketed or "-" in (found["sign"], found["inner_sign"])
    return _Cell(found["digits"], negative, before or after, found["limit"] is not None)


def _number(cell: _Cell | None, mark: str) -> float:
    other = "," if mark == "." else "."
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)"
    if cell is None or not re.fullmatch(rf"{whole}(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?", cell.digits):
        return np.nan
    size = float(re.sub(f"[{other} '’]", "", cell.digits).replace(",", "."))
    return -size if cell.negative else size
