"""Excel workbooks: which sheet holds the table, and cells that are already numbers or dates."""

import bisect
import datetime
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from frailtyzoo._errors import DataError, listing, warn
from frailtyzoo.io._cells import EXACT, as_label_column, convert, number_column, tidy_text
from frailtyzoo.io._grid import Row, header_in, is_name, table_in
from frailtyzoo.io._sheets import Range, Sheet, other_sheets, xls_sheets, xlsx_sheets

_NOTES = re.compile(
    r"read.?me|notes?\b|about|info|cover|contents|instructions|legend|key\b|code.?book|dictionary|metadata|variables"
    r"|documentation|description|change.?log|lisez|liesmich|l[eé]eme",
    re.IGNORECASE,
)


def read_workbook(
    file: Path,
    sheet: str | None,
    header: int | None,
    decimal: str | None,
    dayfirst: bool | None,
    check_bytes: Callable[[int], None],
) -> tuple[pd.DataFrame, list[int]]:
    """The table, and the sheet's numbers for its rows. `check_bytes` is given the unpacked size first."""
    parts = []
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            check_bytes(sum(item.file_size for item in archive.infolist()))
            parts = archive.namelist()
    content = file.read_bytes()
    reader = xlsx_sheets if "xl/workbook.xml" in parts else other_sheets
    sheets = (xls_sheets if content.startswith(b"\xd0\xcf\x11\xe0") else reader)(content)
    chosen = _choose({name: own for name, own in sheets.items() if own.rows or own.uncalculated}, sheet, file)
    remedy = "Open the workbook in a spreadsheet, recalculate it and save it."
    if chosen.uncalculated:
        warn(
            f"In {file}, cells {listing(chosen.uncalculated)} hold formulas with no stored result, "
            f"and are read as missing. {remedy}"
        )
    if chosen.placeholders:
        warn(
            f"In {file}, every formula stores the result 0, as if never calculated: "
            f"{listing(chosen.placeholders)}. {remedy}"
        )
    repeated = _fill_merged(chosen, str(file), header)
    lines, columns = table_in(chosen.rows, str(file), header)
    if in_table := list(dict.fromkeys(str(cells) for line in lines for cells in repeated.get(line, ()))):
        warn(f"In {file}, the cells {listing(in_table)} are merged, and each is read as holding the value shown.")
    if hidden := [line for line in lines if line in chosen.hidden_rows]:
        warn(
            f"In {file}, rows {listing(hidden)} are hidden or filtered out, and are read with the others "
            f"({len(hidden)} of {len(lines)}). If they are meant to be left out, delete them."
        )
    # Only text has a decimal mark or an order of day and month, so only text is evidence of them.
    texts = {name: [cell if isinstance(cell, str) else "" for cell in cells] for name, cells in columns.items()}
    parsed = convert(texts, str(file), decimal, dayfirst, ".")
    frame = pd.DataFrame({name: _join(cells, parsed[name], f"In {file}, {name}") for name, cells in columns.items()})
    return frame, lines


def _fill_merged(sheet: Sheet, where: str, header: int | None) -> dict[int, list[Range]]:
    """Give merged cells their range's value, and say by line which ranges filled any.

    A row that holds nothing else is no record, and a title or a heading does not spread sideways.
    """
    lines = [line for line, _ in sheet.rows]
    by_line = dict(sheet.rows)
    ranges = [cells for cells in sheet.merged if len(by_line.get(cells.top, ())) >= cells.left]
    repeated: dict[int, list[Range]] = {}

    def fill(cells: Range, right: int) -> None:
        value = by_line[cells.top][cells.left - 1]
        for line in lines[bisect.bisect_left(lines, cells.top) : bisect.bisect_right(lines, cells.bottom)]:
            row = by_line[line]
            blanks = [k for k in range(cells.left - 1, min(right, len(row))) if row[k] == ""]
            if value != "" and blanks and any(cell != "" for cell in row[: cells.left - 1] + row[cells.right :]):
                for k in blanks:
                    row[k] = value
                repeated.setdefault(line, []).append(cells)

    for cells in ranges:
        fill(cells, cells.left)
    top = header or (lines[header_in(sheet.rows, where)] if ranges else 0)
    for cells in ranges:
        if cells.top > top:
            fill(cells, cells.right)
    return repeated


def _choose(sheets: dict[str, Sheet], asked: str | None, file: Path) -> Sheet:
    visible = {name: sheet for name, sheet in sheets.items() if not sheet.hidden}
    if asked is None and any(_holds_data(name, sheet.rows) for name, sheet in visible.items()):
        sheets = visible
    if asked is None and len(sheets) <= 1:
        return next(iter(sheets.values()), Sheet([]))
    if asked in sheets:
        return sheets[asked]
    tables = [name for name, sheet in sheets.items() if _holds_data(name, sheet.rows)]
    if asked is not None or len(tables) != 1:
        raise DataError(f"{file} has the sheets {listing(sheets, 15)}. Choose one with sheet=.")
    if others := [name for name in sheets if name != tables[0] and not _NOTES.search(name)]:
        warn(
            f"In {file}, the sheet {tables[0]!r} is read, since there is no table of numbers in {listing(others)}. "
            "To say which, use sheet=."
        )
    return sheets[tables[0]]


def _holds_data(name: str, rows: list[Row]) -> bool:
    """Whether rows with numbers are common. A sheet named as notes must be mostly numbers."""
    filled = [[cell for cell in cells if cell != ""] for _, cells in rows[:200]]
    numbers = [sum(not is_name(cell) for cell in cells) if len(cells) > 1 else 0 for cells in filled]
    if _NOTES.search(name):
        return max(numbers, default=0) > 1 and sum(numbers) > sum(map(len, filled[1:])) / 2
    return sum(map(bool, numbers)) > len(filled) / 3


def _join(cells: list[Any], parsed: pd.Series, subject: str) -> pd.Series:
    """One column from its typed cells and from what its cells of text were `parsed` to."""
    typed = [cell for cell in cells if not isinstance(cell, str)]
    if not typed:
        return parsed
    read = parsed.astype(object).where(parsed.notna(), None).tolist()
    values = [own if isinstance(cell, str) else cell for cell, own in zip(cells, read, strict=True)]
    if any(isinstance(value, datetime.timedelta) for value in values):
        values = [_since_midnight(value) if isinstance(value, datetime.time) else value for value in values]
    kinds = {_kind(value) for value in values if value is not None}
    if kinds == {"number"} and not _zeros_tell_apart(cells, typed):
        return _numbers(cells, values)
    if kinds == {"date"} and _swapped(cells, typed):
        warn(
            f"{subject} holds dates as text, and date cells that are all within the first 12 days of a month. The "
            "spreadsheet has probably swapped their day and month, so the column is left as text. Retype or import "
            "them again."
        )
    elif len(kinds) == 1 and kinds != {"number"}:
        return pd.Series(values)
    return as_label_column([str(cell) for cell in cells])


def _since_midnight(time: datetime.time) -> datetime.timedelta:
    return datetime.datetime.combine(datetime.date.min, time) - datetime.datetime.min


def _kind(value: Any) -> str:
    if isinstance(value, datetime.date):
        return "date"
    return "number" if type(value) in (int, float) else type(value).__name__


def _numbers(cells: list[Any], values: list[Any]) -> pd.Series:
    # Whole numbers among empty cells were parsed to floats, which are exact below 2**53.
    exact = [
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= EXACT else value
        for value in values
    ]
    column = number_column(exact)
    return as_label_column([str(cell) for cell in cells]) if column is None else column


def _zeros_tell_apart(cells: list[Any], typed: list[Any]) -> bool:
    """Whether the text "007" stands beside the number 7."""
    texts = {tidy_text(cell) for cell in cells if isinstance(cell, str)}
    return not set(typed).isdisjoint(int(text) for text in texts if re.fullmatch(r"0\d{1,30}", text))


def _swapped(cells: list[Any], dates: list[datetime.date]) -> bool:
    """A spreadsheet that expects the month first turns 03/04 into 4 March, and leaves 13/04 as text."""
    year_last = any(isinstance(cell, str) and re.match(r"\s*\d\d?[-/.]\d\d?[-/.]", cell) for cell in cells)
    return year_last and all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates)
