"""`read_table`."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from frailtyzoo._errors import DataError, check_choice, check_count, listing, reject_keywords
from frailtyzoo._resources import require_memory
from frailtyzoo.data._cells import convert, tidy_text
from frailtyzoo.data._grid import decode, split, table_in

MAX_BYTES = 256 * 2**20
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*": "SAS transport",
}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".parquet": "Parquet", ".xlsx": "Excel"}
_FOREIGN = {
    b"$FL": "an SPSS file",
    b"\x1f\x8b": "compressed, or an R data file",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"RDX": "an R data file",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    max_bytes: int = MAX_BYTES,
    **unknown: Any,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SAS file as people save them.

    Every option is found from the file unless given. What the file leaves ambiguous gets an error or a warning
    that names the option to set.

    Parameters
    ----------
    path : path
    sheet : str, optional
        Needed if a workbook has several sheets with content.
    encoding, sep, decimal : str, optional
    header : int, optional
        The line of the column names, counting from 1.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    max_bytes : int
        Larger files, and files that unpack to four times as much, are refused. The default is 256 MiB.

    Examples
    --------
    >>> import frailtyzoo as fz, pathlib
    >>> _ = pathlib.Path("trial.csv").write_text("months;died\\n1,5;yes\\n12,25;no\\n")
    >>> fz.read_table("trial.csv")["months"].tolist()
    [1.5, 12.25]
    """
    reject_keywords(read_table, unknown)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep={sep!r} must be one character, such as ';'.")
    check_count("header", 1 if header is None else header)
    file = Path(path).expanduser()
    if not file.is_file():
        raise (
            IsADirectoryError(f"{file} is a folder, not a table.")
            if file.is_dir()
            else FileNotFoundError(f"There is no file {file}.")
        )
    _check_size(file.stat().st_size, max_bytes, f"{file} has")
    with open(file, "rb") as handle:
        start = handle.read(16)
    if what := next((what for mark, what in _FOREIGN.items() if start.startswith(mark)), None):
        raise DataError(f"{file} is {what}. Save the table as CSV, Excel, Parquet, Stata or SAS.")
    kind = next(
        (kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), _SUFFIXES.get(file.suffix.lower())
    )
    if kind is None:
        require_memory(3.0 * file.stat().st_size, f"Reading {file}", "Save it as Parquet, or with fewer columns.")
        rows, sep = split(decode(file.read_bytes(), str(file), encoding), str(file), sep)
        # Semicolons come from countries where 1.234 may be a thousand.
        return pd.DataFrame(
            convert(table_in(rows, str(file), header), str(file), decimal, dayfirst, None if sep == ";" else ".")
        )
    try:
        if kind == "Excel":
            return _workbook(file, sheet, header, decimal, dayfirst, max_bytes)
        return _typed(file, kind, encoding, max_bytes)
    except (DataError, PermissionError, Warning):
        raise
    except Exception as error:
        # Each format's library has errors of its own for a damaged file.
        raise DataError(
            f"{file} cannot be read as {kind}: it is cut short, damaged, locked or of another kind ({error})."
        ) from None


def _check_size(size: float, limit: float, subject: str) -> None:
    if size > limit:
        raise DataError(
            f"{subject} {size / 2**20:,.1f} MiB, and the limit is {limit / 2**20:,.1f} MiB. "
            "Keep the columns that you need, or raise max_bytes=."
        )


def _workbook(
    file: Path, sheet: str | None, header: int | None, decimal: str | None, dayfirst: bool | None, max_bytes: int
) -> pd.DataFrame:
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()), 4 * max_bytes, f"{file} unpacks to")
    sheets = pd.read_excel(
        io.BytesIO(file.read_bytes()), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    sheets = {name: grid for name, grid in sheets.items() if grid.size}
    if (sheet is None and len(sheets) > 1) or (sheet is not None and sheet not in sheets):
        raise DataError(f"{file} has the sheets {listing(sheets, 15)}. Choose one with sheet=.")
    grid = sheets[sheet] if sheet else next(iter(sheets.values()), pd.DataFrame())
    columns = table_in(list(enumerate(grid.where(grid.notna(), "").to_numpy().tolist(), 1)), str(file), header)
    texts = {
        name: [str(cell) for cell in cells]
        for name, cells in columns.items()
        if any(isinstance(cell, str) and cell for cell in cells)
    }
    converted = convert(texts, str(file), decimal, dayfirst, ".")
    return pd.DataFrame(
        {
            name: converted[name] if name in texts else pd.Series([None if cell == "" else cell for cell in cells])
            for name, cells in columns.items()
        }
    )


def _typed(file: Path, kind: str, encoding: str | None, max_bytes: int) -> pd.DataFrame:
    if kind == "Parquet":
        from pyarrow import parquet

        layout = parquet.read_metadata(file)
        _check_size(8.0 * layout.num_rows * layout.num_columns, 4 * max_bytes, f"{file} unpacks to")
        frame = pd.read_parquet(file)
    elif kind == "Stata":
        frame = pd.read_stata(file, order_categoricals=False)
    elif kind == "SAS":
        frame = pd.read_sas(file, format="sas7bdat", encoding=encoding or "infer")
    else:
        # pandas reads the transport format's zero as 16 ** -65.
        frame = pd.read_sas(file, format="xport", encoding=encoding or "cp1252").replace(16.0**-65, 0.0)
    return frame.rename(columns=lambda name: tidy_text(str(name)))
