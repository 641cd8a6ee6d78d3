"""From the bytes of a workbook to the cells of its sheets."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from frailtyzoo.data._cells import EXACT
from frailtyzoo.data._grid import Row


@dataclass
class Sheet:
    """Its rows, and the addresses of formulas whose result is not stored, or is only a placeholder."""

    rows: list[Row]
    uncalculated: list[str] = field(default_factory=list)
    placeholders: list[str] = field(default_factory=list)


def xlsx_sheets(content: bytes) -> dict[str, Sheet]:
    grids: dict[str, dict[int, list[Any]]] = {}
    formulas: dict[str, dict[tuple[int, int], str]] = {}
    for name, cell in _xlsx_cells(content, results=False):
        if cell.data_type == "f":
            formulas.setdefault(name, {})[cell.row, cell.column] = cell.coordinate
        elif cell.value is not None:
            _put(grids.setdefault(name, {}), cell)
    uncalculated: dict[str, list[str]] = {name: [] for name in formulas}
    zeros: dict[str, list[str]] = {name: [] for name in formulas}
    for name, cell in _xlsx_cells(content, results=True) if formulas else ():
        if (cell.row, cell.column) not in formulas.get(name, ()):
            continue
        _put(grids.setdefault(name, {}), cell)
        # A formula that gave empty text has no value either, but has the type of text.
        if cell.value is None and cell.data_type == "n":
            uncalculated[name].append(cell.coordinate)
        elif cell.value == 0 and cell.data_type == "n":
            zeros[name].append(cell.coordinate)
    sheets = {name: Sheet(_rectangle(grid), uncalculated.get(name, [])) for name, grid in grids.items()}
    for name, cells in zeros.items():
        if len(cells) == len(formulas[name]) > 1:
            sheets[name].placeholders = cells
    return sheets


def _xlsx_cells(content: bytes, results: bool) -> Iterator[tuple[str, Any]]:
    """Each cell with its sheet's name. openpyxl gives either the formulas or their stored `results`."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Workbook contains no default style|.*extension is not supported")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)
        with contextlib.closing(book):
            for sheet in book.worksheets:
                # Some programs declare a wrong extent.
                sheet.reset_dimensions()
                for row in sheet.iter_rows():
                    yield from ((sheet.title, cell) for cell in row if cell is not EMPTY_CELL)


def _put(grid: dict[int, list[Any]], cell: Any) -> None:
    value = cell.value
    if value is None or cell.data_type == "e":
        return
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT:
        value = int(value)
    cells = grid.setdefault(cell.row, [])
    cells.extend([""] * (cell.column - len(cells)))
    cells[cell.column - 1] = value


def _rectangle(grid: dict[int, list[Any]]) -> list[Row]:
    width = max(map(len, grid.values()), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in sorted(grid.items())]


def other_sheets(content: bytes) -> dict[str, Sheet]:
    grids = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False)
    return {
        name: Sheet(list(enumerate(grid.where(grid.notna(), "").to_numpy().tolist(), 1)))
        for name, grid in grids.items()
    }
