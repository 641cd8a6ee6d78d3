"""The files of the statistical packages: Stata, SAS and SPSS."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, warn
from frailtyzoo.io._cells import EXACT, tidy_text
from frailtyzoo.io._value_labels import with_labels

_READERS = {
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
# A date is a number with a display format. pyreadstat knows only the commonest formats, so they are matched here.
_SAS_DAYS = re.compile(
    r"(DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|MONNAME|MONTH|MONYY|YYMON|QTRR?"
    r"|WEEKDAT[EX]|WEEKDAY|WEEKV|WORDDAT[EX]|YEAR|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO)"
    r"[\d.]*"
)
_SAS_SECONDS = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT)[\d.]*"
)
_SPSS_SECONDS = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_SPSS_DURATION = re.compile(r"[DM]?TIME[\d.]*")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}
_SECOND = 1000
_DAY = 86_400 * _SECOND


def read_package(file: Path, kind: str, encoding: str | None, check_cells: Callable[[int], None]) -> pd.DataFrame:
    """`check_cells` is given the number of cells before they are read."""
    if kind == "SAS transport":
        _check_transport(file)
    try:
        frame, layout = _read_decoded(file, kind, encoding, check_cells)
    except Exception as error:
        # The library has one class of error for every fault.
        if isinstance(error, UnicodeDecodeError) or re.search("requested encoding|character set", str(error)):
            assumed = encoding or "its usual encoding"
            raise DataError(f"{file} holds text that cannot be read in {assumed}. Name its encoding=.") from None
        raise
    columns = {}
    for name, column in frame.items():
        storage = layout.readstat_variable_types[name]
        if storage == "string":
            columns[name] = column.where(column.astype(object).fillna("").str.strip() != "")
            continue
        numbers = column if column.dtype.kind == "i" else column.astype(np.float32 if storage == "float" else float)
        dates = _dates(numbers.to_numpy(dtype=float), kind, layout.original_variable_types[name] or "")
        if dates is not None:
            columns[name] = pd.Series(dates)
            continue
        labels = {code: tidy_text(text) for code, text in layout.variable_value_labels.get(name, {}).items()}
        columns[name] = with_labels(numbers, labels, f"In {file}, {name}") if labels else numbers
    return pd.DataFrame(columns)


def _read_decoded(
    file: Path, kind: str, encoding: str | None, check_cells: Callable[[int], None]
) -> tuple[pd.DataFrame, Any]:
    if encoding or _declares_encoding(file, kind):
        return _read(file, kind, encoding, check_cells)
    # Latin-1 gives back the bytes, whatever they are.
    frame, layout = _read(file, kind, "latin-1", check_cells)
    texts = [*frame.columns, *(text for labels in layout.value_labels.values() for text in labels.values())]
    for name, storage in layout.readstat_variable_types.items():
        if storage == "string":
            texts.extend(frame[name].dropna().unique())
    content = " ".join(texts).encode("latin-1")
    if content.isascii():
        return frame, layout
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # Stata's old files are usually in this code page; transport files are meant to be ASCII.
        if kind != "Stata":
            warn(f"{file} is not UTF-8, and is read as Windows-1252. If that is wrong, name its encoding=.")
        return _read(file, kind, "cp1252", check_cells)
    return _read(file, kind, "utf-8", check_cells)


def _declares_encoding(file: Path, kind: str) -> bool:
    if kind != "Stata":
        return kind != "SAS transport"
    with open(file, "rb") as handle:
        release = re.search(rb"<release>(\d+)", handle.read(40))
    return release is not None and int(release[1]) >= 118


def _read(file: Path, kind: str, encoding: str | None, check_cells: Callable[[int], None]) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    read = getattr(pyreadstat, _READERS[kind])
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if encoding and kind != "SPSS portable":
        name = _iconv_name(encoding)
        # Left alone, a transport file is decoded strictly; told UTF-8, the library drops a last byte that is not.
        options["encoding"] = None if (kind, name) == ("SAS transport", "UTF-8") else name
    layout = read(str(file), metadataonly=True, **options)[1]
    check_cells((layout.number_rows or 0) * layout.number_columns)
    frame, layout = read(str(file), **options)
    return frame, layout


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name.upper().replace("ISO8859", "ISO-8859").replace("EUC_", "EUC-")
    return {"MAC-ROMAN": "MACINTOSH", "UTF-8-SIG": "UTF-8"}.get(name, name)


def _check_transport(file: Path) -> None:
    """The format counts neither its rows nor its tables, so the library reads on until the bytes end."""
    content = file.read_bytes()
    if len(content) % 80:
        raise DataError(f"{file} is cut short or damaged: a SAS transport file is made of whole 80-byte records.")
    tables = content.count(b"HEADER RECORD*******MEMB")
    if tables > 1:
        raise DataError(f"{file} holds {tables} SAS data sets. Export the one that you need to a file of its own.")


def _dates(numbers: np.ndarray, kind: str, display: str) -> np.ndarray | None:
    """Dates or durations, if the display format says that the numbers are."""
    if kind == "Stata":
        period = re.match(r"%-?(?:t([cCdwmqhy])|d)", display)
        return _stata_dates(numbers, period[1] or "d") if period else None
    display = display.upper()
    if kind.startswith("SAS"):
        if _SAS_DAYS.fullmatch(display):
            return _after("1960-01-01", numbers * _DAY)
        return _after("1960-01-01", numbers * _SECOND) if _SAS_SECONDS.fullmatch(display) else None
    if _SPSS_SECONDS.fullmatch(display):
        return _after("1582-10-14", numbers * _SECOND)
    return _steps(numbers * _SECOND, "ms") if _SPSS_DURATION.fullmatch(display) else None


def _stata_dates(numbers: np.ndarray, period: str) -> np.ndarray:
    """The first moment of each period, counted from 1960. Stata's years have 52 weeks."""
    if period in "cC":
        return _after("1960-01-01", numbers)
    if period == "d":
        return _after("1960-01-01", numbers * _DAY)
    if period == "w":
        return _stata_dates(1960 + numbers // 52, "y") + _steps(numbers % 52 * 7, "D")
    months = 12 * (numbers - 1960) if period == "y" else _STATA_MONTHS[period] * numbers
    return (np.datetime64("1960-01") + _steps(months, "M")).astype("M8[us]")


def _after(origin: str, milliseconds: np.ndarray) -> np.ndarray:
    return np.datetime64(origin, "us") + _steps(milliseconds, "ms")


def _steps(counts: np.ndarray, unit: str) -> np.ndarray:
    known = np.abs(counts) < EXACT
    steps = np.where(known, counts, 0).round().astype(np.int64).astype(f"m8[{unit}]")
    steps[~known] = np.timedelta64("NaT", unit)  # type: ignore[call-overload]
    return steps
