"""A spreadsheet keeps dates and durations as numbers of days, and only a cell's format tells what they are."""

import datetime
import functools
import re
from typing import Any

from frailtyzoo.io._cells import EXACT

# Built-in formats that a file names by number alone, and that differ between East Asian and Thai locales.
_LOCAL_FORMATS = {
    **dict.fromkeys([27, 28, 29, 30, 31, 36, 50, 51, 52, 53, 54, 57, 58, 71, 72, 73, 74, 77, 81], "yyyy-mm-dd"),
    # 34, 35, 55 and 56 are times in China and dates in Japan, which their size tells apart.
    **dict.fromkeys([32, 33, 34, 35, 55, 56, 75, 76, 78, 80], "h:mm"),
    79: "[h]:mm",
}
# Shown as a time, more days than this are a date of which the day is not shown.
_LONGEST_DURATION = 3653


@functools.lru_cache(maxsize=256)
def _kind(format_id: int, code: str) -> str:
    from openpyxl.styles.numbers import is_date_format

    code = _LOCAL_FORMATS.get(format_id, code) if code in ("General", "") else code
    shown = re.sub(r'"[^"]*"|[\\_].', "", code.split(";")[0].lower())
    if re.search(r"\[(h+|m+|s+)\]", shown):
        return "duration"
    if not is_date_format(code):
        return "number"
    shown = re.sub(r"\[[^]]*\]", "", shown)
    return "time" if re.search("[hs]", shown) and "y" not in shown else "date"


def from_serial(number: float, format_id: int, code: str, epoch: datetime.datetime) -> Any:
    """A numeric cell as a number, a date, a time of day or a duration. A date that cannot be stays a number."""
    kind = _kind(format_id, code)
    if kind == "number":
        return int(number) if isinstance(number, float) and number.is_integer() and abs(number) < EXACT else number
    from openpyxl.utils.datetime import from_excel

    elapsed = kind == "duration" or (kind == "time" and not 0 <= number < 1 and number < _LONGEST_DURATION)
    try:
        return from_excel(number, epoch, timedelta=elapsed)
    except (OverflowError, ValueError):
        return number
