"""`read_table`."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import DataError, check_choice, check_count, reject_keywords, warn
from frailtyzoo.io._cells import EXACT, convert, tidy_text
from frailtyzoo.io._grid import decode, split, table_in
from frailtyzoo.io._packages import read_package
from frailtyzoo.io._workbook import read_workbook

MAX_BYTES = 256 * 2**20
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    # Before Stata 13: the format's number, the byte order, and two constants.
    **{bytes([release, order, 1, 0]): "Stata" for release in (113, 114, 115) for order in (1, 2)},
    b"HEADER RECORD*": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_SUFFIXES = {
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".parquet": "Parquet",
    ".xlsx": "Excel",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS portable",
}
_FOREIGN = {
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS reads",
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
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file as people save them.

    Every option is found from the file unless given. What the file leaves ambiguous gets an error or a warning
    that names the option to set.

    Parameters
    ----------
    path : path
        The file. Its content, not its name, says what format it has.
    sheet : str, optional
        Needed if a workbook has several sheets of data.
    encoding, sep, decimal : str, optional
        Such as "cp1252"; the character between cells; and the decimal mark.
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
    return read_numbered(
        path,
        sheet=sheet,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        header=header,
        dayfirst=dayfirst,
        max_bytes=max_bytes,
    )[0]


def read_numbered(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    max_bytes: int = MAX_BYTES,
) -> tuple[pd.DataFrame, list[int] | None]:
    """The table, and the line of the file or sheet on which each row starts, if the format has lines."""
    _check_options(encoding, sep, decimal, header)
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder, not a table.")
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.stat().st_size:
        raise DataError(f"{file} is empty.")
    _check_size(file.stat().st_size, max_bytes, f"{file} has")

    def check_bytes(count: int) -> None:
        _check_size(count, 4 * max_bytes, f"{file} unpacks to")

    def check_cells(count: int) -> None:
        check_bytes(8 * count)

    kind = _kind(file)
    lines = None
    if kind is None:
        frame, lines = _text(file, encoding, sep, decimal, header, dayfirst)
    else:
        with _damage_named(file, kind):
            if kind == "Excel":
                frame, lines = read_workbook(file, sheet, header, decimal, dayfirst, check_bytes)
            elif kind == "Parquet":
                frame = _parquet(file, check_cells)
            else:
                frame = read_package(file, kind, encoding, check_cells)
        frame = frame.rename(columns=lambda name: tidy_text(str(name)))
    _note_rounded(frame, file)
    return frame, lines


def _check_options(encoding: str | None, sep: str | None, decimal: str | None, header: int | None) -> None:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep={sep!r} must be one character, such as ';'.")
    check_count("header", 1 if header is None else header)
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None


def _check_size(size: float, limit: float, subject: str) -> None:
    if size > limit:
        raise DataError(
            f"{subject} {size / 2**20:,.1f} MiB, and the limit is {limit / 2**20:,.1f} MiB. "
            "Keep the columns that you need, or raise max_bytes=."
        )


def _kind(file: Path) -> str | None:
    """The format, by the first bytes, else by the name. None for text."""
    with open(file, "rb") as handle:
        start = handle.read(16)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise DataError(f"{file} is {what}. Save the table as CSV, Excel, Parquet, Stata, SAS or SPSS.")
    marked = (kind for mark, kind in _SIGNATURES.items() if start.startswith(mark))
    return next(marked, _SUFFIXES.get(file.suffix.lower()))


@contextlib.contextmanager
def _damage_named(file: Path, kind: str) -> Iterator[None]:
    """Each format's library has errors of its own for a damaged file."""
    try:
        yield
    except (DataError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DataError(
            f"{file} cannot be read as {kind}: it is cut short, damaged, locked or of another kind ({error})."
        ) from None


def _text(
    file: Path, encoding: str | None, sep: str | None, decimal: str | None, header: int | None, dayfirst: bool | None
) -> tuple[pd.DataFrame, list[int]]:
    where = str(file)
    require_memory(3.0 * file.stat().st_size, f"Reading {file}", "Save it as Parquet, or with fewer columns.")
    rows, sep = split(decode(file.read_bytes(), where, encoding), where, sep)
    lines, cells = table_in(rows, where, header)
    # Semicolons come from countries where 1.234 may be a thousand.
    usual_mark = None if sep == ";" else "."
    return pd.DataFrame(convert(cells, where, decimal, dayfirst, usual_mark)), lines


def _parquet(file: Path, check_cells: Callable[[int], None]) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    layout = parquet.read_metadata(file)
    check_cells(layout.num_rows * layout.num_columns)
    frame = pd.read_parquet(file)
    for column in layout.schema.to_arrow_schema():
        if not pyarrow.types.is_integer(column.type) or column.name not in frame:
            continue
        # pandas makes floats of whole numbers that have a null among them.
        if frame[column.name].dtype.kind == "f" and frame[column.name].abs().max() >= EXACT:
            exact = parquet.read_table(file, columns=[column.name])[column.name].to_pylist()
            signed = pyarrow.types.is_signed_integer(column.type)
            frame[column.name] = pd.array(exact, dtype="Int64" if signed else "UInt64")
    return frame


def _note_rounded(frame: pd.DataFrame, file: Path) -> None:
    """Long identifiers that the file itself holds as floats, such as 1.23457E+17, cannot be recovered."""
    for name, column in frame.items():
        if column.dtype.kind != "f":
            continue
        sizes = np.abs(column.to_numpy(dtype=float, na_value=np.nan))
        sizes = sizes[np.isfinite(sizes)]
        if len(sizes) and sizes.min() >= EXACT:
            warn(
                f"In {file}, {name} holds numbers such as {sizes[0]:.6g}, too long for the file to keep every digit. "
                "If they are identifiers, different ones may have merged: export them as text."
            )
