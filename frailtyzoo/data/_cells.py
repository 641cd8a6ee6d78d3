"""From cells of text to numbers, dates and labels, by the evidence of the whole file."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, warn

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


def _number_pattern(mark: str) -> re.Pattern[str]:
    point, other = re.escape(mark), "," if mark == "." else "."
    return re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:{point}\d*)?|{point}\d+)"
        r"(?:[eE][-+]?\d+)?|[-+]?[Ii]nf"
    )


_NUMBERS = {mark: _number_pattern(mark) for mark in ".,"}


def tidy_text(cell: str) -> str:
    """Without the spaces and marks that spreadsheets and web pages leave."""
    cell = re.sub("[\u200b\ufeff]", "", re.sub("[\xa0\u202f\u2009]", " ", cell)).strip()
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    """Among numbers or dates."""
    return cell in _MISSING or cell.lower() in _MISSING_NUMBER


def _plain_digits(cell: str) -> str:
    """With ASCII digits, and a leading minus for an accountant's (4) or 4-."""
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).removeprefix("'")
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell) if cell.endswith((")", "-")) else cell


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
        whole = all(value.lstrip("+-").isdigit() for value in plain)
        numbers = [int(value) if whole and len(value) < 300 else float(value) for value in plain]
        # "007" beside "7", or more digits than a number holds: these are labels.
        if whole and (
            max(map(abs, numbers), default=0) >= 2**63
            or (any(re.match(r"0\d", value) for value in plain) and len(set(numbers)) < len(set(plain)))
        ):
            return None
        return self.spread(
            pd.Series(
                numbers,
                dtype="Int64" if whole and max(map(abs, numbers), default=0) > 2**53 else np.int64 if whole else float,
            )
        )

    def dates(self, dayfirst: bool) -> pd.Series | None:
        try:
            zoned = any(re.search(r":\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)$", value) for value in self.present)
            parsed = pd.to_datetime(pd.Series(self.present), format="mixed", dayfirst=dayfirst, utc=zoned)
        except (ValueError, OverflowError):
            return None
        return self.spread(parsed.dt.tz_localize(None))

    def labels(self) -> pd.Series:
        if self.present and {value.lower() for value in self.present} <= {"true", "false"}:
            return self.spread(pd.Series([value.lower() == "true" for value in self.present], dtype=object))
        return pd.Series(
            np.array([None if value in _MISSING else value for value in self.values], dtype=object)[self.codes]
        )


def convert(
    cells: dict[str, list[str]], where: str, decimal: str | None, dayfirst: bool | None, usual_mark: str | None
) -> dict[str, pd.Series]:
    """`usual_mark` is the decimal mark to assume if no cell settles it; without one, such a file is refused."""
    columns = []
    for name, texts in cells.items():
        codes, values = pd.factorize(np.array(texts, dtype=object))
        columns.append(_Column(name, codes, [tidy_text(value) for value in values]))
    marks = {column.marks[0] for column in columns if len(column.marks) == 1}
    orders = {column.orders[0] for column in columns if len(column.orders) == 1}
    result = {}
    for column in columns:
        parsed, example = None, column.punctuated
        if column.marks:
            settled = (
                marks
                if len(marks) == 1
                else {usual_mark}
                if example and usual_mark and usual_mark in example
                else set()
            )
            choices = (
                [mark for mark in column.marks if mark == decimal]
                if decimal
                else column.marks
                if len(column.marks) == 1 or not example
                else list(settled)
            )
            if not choices:
                raise DataError(
                    f"In {where}, {column.name} holds numbers such as {example!r}, whose decimal mark is not clear. "
                    "Say which it is with decimal='.' or decimal=','."
                )
            parsed = column.numbers(str(choices[0]))
        elif column.orders:
            order = [dayfirst] if dayfirst is not None else column.orders if len(column.orders) == 1 else list(orders)
            if len(order) == 1 and order[0] in column.orders:
                parsed = column.dates(order[0])
            else:
                warn(
                    f"In {where}, {column.name} holds dates such as {column.present[0]!r}, and is left as text. "
                    "Say whether the day comes first with dayfirst=True or False."
                )
        elif all(_YEAR_FIRST.fullmatch(value) or _NAMED_MONTH.fullmatch(value) for value in column.present):
            parsed = column.dates(False)
        result[column.name] = column.labels() if parsed is None else parsed
    return result
