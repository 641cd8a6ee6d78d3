"""From the bytes of a workbook to the cells of its sheets."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from frailtyzoo.io._grid import Row
from frailtyzoo.io._serials import from_serial

# Strict Open XML is the usual format under other names.
_USUAL_NAMES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
    b'horizontal="start"': b'horizontal="left"',
    b'horizontal="end"': b'horizontal="right"',
}
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?\bref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ROW = re.compile(rb"<(?:\w+:)?row\b([^>]*)>")
_HIDDEN = re.compile(rb"""\bhidden=["'](?:1|true)["']""")
_ROW_NUMBER = re.compile(rb"""\br=["'](\d+)["']""")


class Range(NamedTuple):
    """Of cells, with both ends included and counting from 1."""

    left: int
    top: int
    right: int
    bottom: int

    def __str__(self) -> str:
        from openpyxl.utils import get_column_letter

        return f"{get_column_letter(self.left)}{self.top}:{get_column_letter(self.right)}{self.bottom}"


@dataclass
class Sheet:
    """Its rows that are not empty, and the addresses of formulas whose result is not stored, or is a placeholder."""

    rows: list[Row] = field(default_factory=list)
    uncalculated: list[str] = field(default_factory=list)
    placeholders: list[str] = field(default_factory=list)
    merged: list[Range] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden: bool = False


Grid = dict[int, list[Any]]


def _put(grid: Grid, row: int, column: int, value: Any) -> None:
    if value is None or value == "":
        return
    cells = grid.setdefault(row, [])
    cells.extend([""] * (column - len(cells)))
    cells[column - 1] = value


def _rectangle(grid: Grid) -> list[Row]:
    width = max(map(len, grid.values()), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in sorted(grid.items())]


def _one_line_end(text: str) -> str:
    """As in a text file."""
    return text.replace("\r\n", "\n").replace("\r", "\n")


def xlsx_sheets(content: bytes) -> dict[str, Sheet]:
    content = _in_usual_names(content)
    sheets = {}
    with _opened(content, results=False) as book, contextlib.ExitStack() as stack:
        results = None
        for source in book.worksheets:
            sheet = sheets[source.title] = _layout(source)
            grid: Grid = {}
            formulas = set()
            for cell in _cells(source):
                if cell.data_type == "f":
                    formulas.add((cell.row, cell.column))
                else:
                    _put(grid, cell.row, cell.column, _value(cell, book.epoch))
            if formulas:
                results = results or stack.enter_context(_opened(content, results=True))
                stored = [cell for cell in _cells(results[source.title]) if (cell.row, cell.column) in formulas]
                for cell in stored:
                    _put(grid, cell.row, cell.column, _value(cell, book.epoch))
                # A formula that gave empty text has no value either, but has the type of text.
                numeric = [cell for cell in stored if cell.data_type == "n"]
                sheet.uncalculated = [cell.coordinate for cell in numeric if cell.value is None]
                zeros = [cell.coordinate for cell in numeric if cell.value == 0]
                sheet.placeholders = zeros if len(zeros) == len(formulas) > 1 else []
            sheet.rows = _rectangle(grid)
    return sheets


def _in_usual_names(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if b"purl.oclc.org/ooxml/spreadsheetml" not in archive.read("xl/workbook.xml"):
            return content
        renamed = io.BytesIO()
        with zipfile.ZipFile(renamed, "w") as target:
            for name in archive.namelist():
                part = archive.read(name)
                for strict, usual in _USUAL_NAMES.items():
                    part = part.replace(strict, usual)
                target.writestr(name, part)
    return renamed.getvalue()


@contextlib.contextmanager
def _opened(content: bytes, results: bool) -> Iterator[Any]:
    """openpyxl gives either the formulas or their stored `results`."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Workbook contains no default style|.*extension is not supported")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)
        # Dates then come as their numbers. openpyxl would make one day in 1900 of the durations 59 and 60.
        book._date_formats = set()
        with contextlib.closing(book):
            yield book


def _layout(source: Any) -> Sheet:
    """What is merged or hidden. openpyxl tells that only at the cost of holding every cell as an object."""
    from openpyxl.utils import range_boundaries

    with source._get_source() as part:
        xml = part.read()
    sheet = Sheet(hidden=source.sheet_state != "visible")
    sheet.merged = [Range(*range_boundaries(cells.decode())) for cells in _MERGED.findall(xml)]
    line = 0
    for attributes in _ROW.findall(xml) if _HIDDEN.search(xml) else ():
        line = int(number[1]) if (number := _ROW_NUMBER.search(attributes)) else line + 1
        if _HIDDEN.search(attributes):
            sheet.hidden_rows.add(line)
    return sheet


def _cells(source: Any) -> Iterator[Any]:
    from openpyxl.cell.read_only import EMPTY_CELL

    # Some programs declare a wrong extent.
    source.reset_dimensions()
    return (cell for row in source.iter_rows() for cell in row if cell is not EMPTY_CELL)


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    value = cell.value
    if value is None or cell.data_type == "e":
        return None
    if isinstance(value, str):
        # XML cannot hold control characters, so a carriage return is written _x000D_.
        return _one_line_end(re.sub("_x(00[01][0-9A-Fa-f])_", lambda code: chr(int(code[1], 16)), value))
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    if cell.data_type != "n":
        return value
    try:
        return from_serial(value, cell.style_array.numFmtId, cell.number_format, epoch)
    except IndexError:
        # Some programs name a style that they do not write.
        return from_serial(value, 0, "General", epoch)


def xls_sheets(content: bytes) -> dict[str, Sheet]:
    """The binary format of Excel 97 to 2003."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    epoch = datetime.datetime(1904, 1, 1) if book.datemode else datetime.datetime(1899, 12, 30)

    def value(cell: Any) -> Any:
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
            key = book.xf_list[cell.xf_index].format_key
            return from_serial(cell.value, key, getattr(book.format_map.get(key), "format_str", "") or "", epoch)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return _one_line_end(cell.value) if cell.ctype == xlrd.XL_CELL_TEXT else None

    sheets = {}
    for source in book.sheets():
        grid: Grid = {}
        for row, cells in enumerate(source.get_rows(), 1):
            for column, cell in enumerate(cells, 1):
                _put(grid, row, column, value(cell))
        sheets[source.name] = Sheet(
            _rectangle(grid),
            merged=[Range(left + 1, top + 1, right, bottom) for top, bottom, left, right in source.merged_cells],
            hidden_rows={row + 1 for row, info in source.rowinfo_map.items() if info.hidden},
            hidden=bool(source.visibility),
        )
    return sheets


def other_sheets(content: bytes) -> dict[str, Sheet]:
    """Formats for which the user has installed a reader of pandas's."""
    grids = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False)
    return {
        name: Sheet(list(enumerate(grid.where(grid.notna(), "").to_numpy().tolist(), 1)))
        for name, grid in grids.items()
    }
