"""From cells of text to numbers, dates and labels, by the evidence of the whole file."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, warn
from frailtyzoo.io._units import looks_measured, read_measurements

# Floats hold every whole number up to here.
EXACT = 2**53
# Text with more distinct values than this may be a measurement.
_MOST_LEVELS = 10
_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT"}
# Among numbers or dates these mean missing too; among labels they may be labels.
_MISSING_NUMBER = {
    ".",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "none",
    "missing",
    "n.a.",
    r"\n",
    "#div/0!",
    "#value!",
    "#num!",
    "#null!",
}
_CLOCK = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}(?:Z|[-+]\d\d:?\d\d)?")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d{{4}}|\d\d){_CLOCK}")
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[-/ ]?[A-Za-z]{{3,9}}\.?[-/, ]{{0,2}}|[A-Za-z]{{3,9}}\.? \d\d?,? )(?:\d{{4}}|\d\d){_CLOCK}"
)
_SHORT_YEAR = re.compile(rf"^([^:]*[^\d:])(\d\d)({_CLOCK})$")
_SAS_CLOCK = re.compile(r"^(\d\d[A-Za-z]{3}(?:\d{4}|\d\d)):")
_EAST_ASIAN_DATE = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 0x20}


def _number_pattern(mark: str) -> re.Pattern[str]:
    point = re.escape(mark)
    other = "," if mark == "." else "."
    return re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:{point}\d*)?|{point}\d+)"
        r"(?:[eE][-+]?\d+)?|[-+]?[Ii]nf"
    )


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}


def tidy_text(cell: str) -> str:
    """Without the spaces and marks that spreadsheets and web pages leave, and with accents composed."""
    if not cell.isascii():
        cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
        cell = re.sub("[\u200b\ufeff]", "", cell)
        cell = unicodedata.normalize("NFC", cell)
    cell = cell.strip()
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    """Among numbers or dates."""
    return cell in _MISSING or cell.lower() in _MISSING_NUMBER


def _plain_digits(cell: str) -> str:
    """With ASCII digits, a leading minus for an accountant's (4) or 4-, and plain marks in and after a date."""
    if not cell.isascii():
        cell = _EAST_ASIAN_DATE.sub(r"\1-\2-\3", unicodedata.normalize("NFKC", cell).replace("−", "-"))
    cell = cell.removeprefix("'")
    if ":" in cell:
        cell = _SAS_CLOCK.sub(r"\1 ", cell)
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell) if cell.endswith((")", "-")) else cell


def number_column(numbers: Sequence[int | float | None]) -> pd.Series | None:
    """The numbers, with every digit of the whole ones. None if no type of number can keep those."""
    present = [number for number in numbers if number is not None]
    largest = max((abs(number) for number in present if isinstance(number, int)), default=0)
    whole = all(isinstance(number, int) for number in present)
    if largest <= EXACT:
        return pd.Series(numbers, dtype=np.int64 if whole and len(present) == len(numbers) else float)
    return pd.Series(pd.array(list(numbers), dtype="Int64")) if whole and largest < 2**63 else None


def _number(plain: str, keep_point: bool) -> int | float:
    """With `keep_point`, 12.0 is a float; without, it is the whole number."""
    digits = plain if keep_point else re.sub(r"(?<=\d)\.0*$", "", plain)
    return int(digits) if digits.lstrip("+-").isdigit() and len(digits) < 300 else float(plain)


def _one_spelling(labels: list[str]) -> list[str]:
    """A label in full-width letters takes the spelling of its plain twin, if it has one."""
    narrow = [label if label.isascii() else label.translate(_FULL_WIDTH) for label in labels]
    first: dict[str, str] = {}
    for label, key in zip(labels, narrow, strict=True):
        if key not in first or label == key:
            first[key] = label
    return [first[key] for key in narrow]


def _parse_dates(texts: list[str], dayfirst: bool) -> pd.Series:
    zoned = any(re.search(r":\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)$", text) for text in texts)
    return pd.to_datetime(pd.Series(texts), format="mixed", dayfirst=dayfirst, utc=zoned).dt.tz_localize(None)


@dataclass
class _Column:
    """`values` are its distinct cells; `marks` the decimal marks under which all that are `present` are numbers."""

    name: str
    codes: np.ndarray
    values: list[str]

    def __post_init__(self) -> None:
        self.present = [_plain_digits(value) for value in self.values if not is_missing(value)]
        self.marks = [mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, self.present))]
        self.punctuated = next((value for value in self.present if "." in value or "," in value), None)
        dates = (
            []
            if self.marks or not all(map(_YEAR_LAST.fullmatch, self.present))
            else [_YEAR_LAST.findall(value)[0] for value in self.present]
        )
        self.orders = [
            dayfirst for dayfirst in (True, False) if dates and all(int(date[dayfirst]) <= 12 for date in dates)
        ]

    def spread(self, parsed: pd.Series) -> pd.Series:
        """From one value for each cell that is present."""
        kept = np.array([not is_missing(value) for value in self.values], dtype=bool)
        return pd.Series(
            parsed.array.take(np.where(kept, np.cumsum(kept) - 1, -1)[self.codes], allow_fill=True)
        ).infer_objects()

    def numbers(self, mark: str) -> pd.Series | None:
        plain = [re.sub("[, '’]" if mark == "." else "[. '’]", "", value).replace(",", ".") for value in self.present]
        numbers = [_number(value, keep_point=True) for value in plain]
        if any(abs(number) >= EXACT for number in numbers):
            numbers = [_number(value, keep_point=False) for value in plain]
        whole = all(isinstance(number, int) for number in numbers)
        # "007" beside "7", or more digits than a number holds: these are labels.
        if whole and any(re.match(r"0\d", value) for value in plain) and len(set(numbers)) < len(set(plain)):
            return None
        column = number_column(numbers)
        return None if column is None else self.spread(column)

    def dates(self, dayfirst: bool, where: str) -> pd.Series | None:
        """A two-digit year is the latest that does not put the date in the future."""
        today = datetime.date.today()
        century = today.year // 100
        short = [bool(_SHORT_YEAR.fullmatch(text)) and not _YEAR_FIRST.fullmatch(text) for text in self.present]
        texts = [
            _SHORT_YEAR.sub(rf"\g<1>{century}\2\3", text) if own else text
            for text, own in zip(self.present, short, strict=True)
        ]
        try:
            parsed = _parse_dates(texts, dayfirst)
        except (ValueError, OverflowError):
            return None
        if any(short):
            future = (parsed.dt.normalize() > pd.Timestamp(today)) & np.array(short)
            parsed = parsed.mask(future, parsed - pd.DateOffset(years=100))
            guessed = parsed[short]
            warn(
                f"In {where}, {self.name} has years of two digits, which are read as the latest that are not in the "
                f"future: from {self.present[guessed.idxmin()]!r} as {guessed.min():%Y-%m-%d} to "
                f"{self.present[guessed.idxmax()]!r} as {guessed.max():%Y-%m-%d}. If that is wrong, write them in full."
            )
        return self.spread(parsed)

    def labels(self) -> pd.Series:
        if self.present and {value.lower() for value in self.present} <= {"true", "false"}:
            return self.spread(pd.Series([value.lower() == "true" for value in self.present], dtype=object))
        labels = [None if label in _MISSING else label for label in _one_spelling(self.values)]
        return pd.Series(np.array(labels, dtype=object)[self.codes])


def _column(name: str, texts: list[str]) -> _Column:
    codes, values = pd.factorize(np.array(texts, dtype=object))
    return _Column(name, codes, [tidy_text(value) for value in values])


def as_label_column(texts: list[str]) -> pd.Series:
    return _column("", texts).labels()


def _decimal_mark(column: _Column, asked: str | None, shown: set[str], usual: str | None, where: str) -> str:
    """`shown` holds the marks that some column of the file settles."""
    example = column.punctuated
    if asked:
        choices = [mark for mark in column.marks if mark == asked]
    elif len(column.marks) == 1 or not example:
        choices = column.marks
    elif len(shown) == 1:
        choices = list(shown)
    else:
        choices = [usual] if usual and usual in example else []
    if not choices:
        raise DataError(
            f"In {where}, {column.name} holds numbers such as {example!r}, whose decimal mark is not clear. "
            "Say which it is with decimal='.' or decimal=','."
        )
    return choices[0]


def _day_comes_first(column: _Column, asked: bool | None, shown: set[bool], where: str) -> bool | None:
    """`shown` holds the orders that some column of the file settles."""
    evident = column.orders if len(column.orders) == 1 else list(shown)
    choices = evident if asked is None else [asked]
    if len(choices) == 1 and choices[0] in column.orders:
        return choices[0]
    warn(
        f"In {where}, {column.name} holds dates such as {column.present[0]!r}, and is left as text. "
        "Say whether the day comes first with dayfirst=True or False."
    )
    return None


def _measured(column: _Column, asked: str | None, shown: set[str], usual: str | None, where: str) -> pd.Series | None:
    """Cells such as "1.250 €" as numbers, where only the rest of the file can tell what they mean.

    Other cells with a unit stay text. They may be a factor's levels, and a fit reads them if they are not.
    """
    cells = column.present
    if not column.punctuated or not all(map(looks_measured, cells)):
        return None
    readings = {mark: read_measurements(cells, mark) for mark in ".,"}
    if any(reading.reason for reading in readings.values()) or (asked is None and len(cells) <= _MOST_LEVELS):
        return None
    mark = asked or (next(iter(shown)) if len(shown) == 1 else None)
    if mark is None:
        if usual is None:
            warn(
                f"In {where}, {column.name} holds cells such as {column.punctuated!r}, whose decimal mark is not "
                "clear. Say which it is with decimal='.' or decimal=','."
            )
        return None
    reading = readings[mark]
    if np.array_equal(reading.values, read_measurements(cells).values):
        return None
    example = cells.index(column.punctuated)
    warn(
        f"In {where}, {column.name} is read as numbers in the unit {reading.unit!r}: "
        f"{cells[example]!r} is {reading.values[example]:.12g}."
    )
    return column.spread(pd.Series(reading.values))


def convert(
    cells: dict[str, list[str]], where: str, decimal: str | None, dayfirst: bool | None, usual_mark: str | None
) -> dict[str, pd.Series]:
    """`usual_mark` is the decimal mark to assume if no cell settles it; without one, such a file is refused."""
    columns = [_column(name, texts) for name, texts in cells.items()]
    marks = {column.marks[0] for column in columns if len(column.marks) == 1}
    orders = {column.orders[0] for column in columns if len(column.orders) == 1}
    result = {}
    for column in columns:
        parsed = None
        if column.marks:
            parsed = column.numbers(_decimal_mark(column, decimal, marks, usual_mark, where))
        elif column.orders:
            order = _day_comes_first(column, dayfirst, orders, where)
            parsed = None if order is None else column.dates(order, where)
        elif all(_YEAR_FIRST.fullmatch(value) or _NAMED_MONTH.fullmatch(value) for value in column.present):
            parsed = column.dates(False, where)
        else:
            parsed = _measured(column, decimal, marks, usual_mark, where)
        result[column.name] = column.labels() if parsed is None else parsed
    return result
