"""From the bytes of a text file to its rows, and from any grid of cells to the table within it."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any

from frailtyzoo._errors import DataError, listing, warn
from frailtyzoo.io._cells import is_missing, tidy_text

# A row is its line number and its cells.
Row = tuple[int, list[Any]]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 200
_OPENING_COMMENTS = re.compile(r"(?:[ \t]*(?:#[^\r\n]*)?(?:\r\n|\r|\n))++")


def decode(content: bytes, where: str, encoding: str | None) -> str:
    guess = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if guess == "utf-8" and content[:400].count(0) > len(content[:400]) / 3:
        guess = "utf-16-le" if content[1] == 0 else "utf-16-be"
    try:
        text = content.decode(encoding or guess)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if encoding or guess != "utf-8" or b"\0" in content:
            raise DataError(
                f"{where} is not text in {encoding or guess}, from line {line}. If it is a table, name its encoding=."
            ) from None
        mixed = content.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", mixed)) > mixed.count("\ufffd"):
            raise DataError(
                f"{where} is UTF-8 but for line {line}. Correct that line, or name its encoding=."
            ) from None
        text = content.decode("cp1252", errors="replace")
        word = re.search(r"\w*[^\x00-\x7f]\w*", text)
        warn(
            f"{where} is not UTF-8, and is read as Windows-1252: line {line} has {word and word[0]!r}. "
            "If that is wrong, name its encoding=."
        )
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{where} is not a table of text: line {line} holds binary data.")
    return text


def _rows(text: str, sep: str) -> Any:
    lines: Any = io.StringIO(text, newline=None)
    return csv.reader((line.strip() for line in lines) if sep == " " else lines, delimiter=sep, skipinitialspace=True)


def _separator(text: str) -> str:
    """The one that cuts most lines into the same number of cells.

    Decimal commas can fake that, so a comma loses ties.
    """

    def evenness(sep: str) -> float:
        try:
            counts = Counter(len(row) for row in itertools.islice(_rows(text[:1_000_000], sep), _SAMPLE) if row)
        except csv.Error:
            return 0.0
        return max((count * min(width - 1, 2) for width, count in counts.items()), default=0)

    best = max(("\t", ";", "|", ","), key=evenness)
    return best if evenness(best) * 2 >= evenness(" ") else " "


def split(text: str, where: str, sep: str | None) -> tuple[list[Row], str]:
    if hint := re.match(r'"?sep=(.)"?[;,\t]*(?=[\r\n])', text):
        text = text[hint.end() :]
        sep = sep or hint[1]
    # Lines of # at the top are free text, whose commas and quotes say nothing of the table.
    opening = _OPENING_COMMENTS.match(text)
    end = opening.end() if opening and text[opening.end() :].strip() else 0
    comments = list(io.StringIO(text[:end], newline=None))
    text = text[end:]
    sep = sep or _separator(text)
    reader = _rows(text, sep)
    rows: list[Row] = []
    line = 1
    try:
        for comment in comments:
            rows.append((line, next(_rows(comment, sep), [])))
            line += 1
        for cells in reader:
            rows.append((line, cells))
            line = len(comments) + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{where} cannot be read from line {line} ({error}). Look there for a quote that is not closed."
        ) from None
    if rows and line - rows[-1][0] > 2 and rows[-1][1][-1].count(sep) > 1 and not text.rstrip().endswith('"'):
        raise DataError(f"{where} has a quote in line {rows[-1][0]} that is not closed.")
    return rows, sep


def _filled(cells: list[Any]) -> int:
    return sum(cell != "" and not (isinstance(cell, str) and cell.isspace()) for cell in cells)


def is_name(cell: Any) -> bool:
    return isinstance(cell, str) and not re.fullmatch(r"[-+]?\d[\d.,/:-]*", cell.strip())


def _is_comment(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and cells[0].lstrip().startswith("#")


def header_in(rows: list[Row], where: str) -> int:
    """The place of the column names among rows that are not empty.

    Lines of # above them are comments. But the last such line holds the names, as in "#id,time", if data follow it.
    """
    plain = list(itertools.islice((k for k, (_, cells) in enumerate(rows) if not _is_comment(cells)), _SAMPLE))
    fullest = max((_filled(rows[k][1]) for k in plain), default=0)
    if fullest < 2:
        return _header(rows, where)
    first = next(k for k in plain if _filled(rows[k][1]) > fullest / 2)
    cells = rows[first][1]
    above = rows[first - 1][1] if first and _is_comment(rows[first - 1][1]) else []
    only_names = sum(is_name(cell) and not is_missing(cell.strip()) for cell in cells) >= max(
        _filled(cells), fullest - 1
    )
    if len(_without_mark(above, len(cells))) == len(cells) and _filled(above) > fullest / 2 and not only_names:
        return first - 1 if sum(map(is_name, above)) > len(above) / 2 else _header(rows, where)
    return plain[_header([rows[k] for k in plain], where)]


def _without_mark(names: list[Any], width: int) -> list[Any]:
    """Names after "# ", as NumPy writes them above rows of this `width`."""
    if names[:1] == ["#"] and len(names) == width + 1:
        return names[1:]
    return [name if k or not isinstance(name, str) else name.removeprefix("# ") for k, name in enumerate(names)]


def _header(rows: list[Row], where: str) -> int:
    """The first of the fullest rows that come before any number."""
    width = Counter(len(cells) for _, cells in rows[:_SAMPLE]).most_common(1)[0][0]
    fullest = max((_filled(cells) for _, cells in rows[:_SAMPLE] if len(cells) <= width), default=0)
    wide = [
        k
        for k, (_, cells) in enumerate(rows[:_SAMPLE])
        if _filled(cells) > fullest / 2 and not str(cells[0]).startswith("# ")
    ]
    names = list(
        itertools.takewhile(
            lambda k: sum(not is_name(cell) for cell in rows[k][1]) <= (k == wide[0]) * len(rows[k][1]) // 4, wide
        )
    )
    if not names:
        raise DataError(f"{where} has no row of column names before its numbers. Add one, or give its line as header=.")
    return next((k for k in names if _filled(rows[k][1]) >= fullest), names[-1] if len(names) < len(wide) else names[0])


def _is_footer(cells: list[Any], above: list[Any], width: int) -> bool:
    """A lone note, or a row of totals."""
    first = next(filter(None, map(str, cells)), "").strip().lower().rstrip(":")
    totals = first in ("total", "totals", "grand total", "sum", "mean", "average") and first not in map(
        str.lower, map(str, above)
    )
    return totals or (width > 2 and _filled(cells) == 1 and all(map(is_name, cells)))


def _holds_units(cells: list[Any], below: list[list[Any]]) -> bool:
    """No number, and words above a column of numbers."""
    if not all(map(is_name, cells)):
        return False
    for cell, *column in zip(cells, *below, strict=False):
        numbers = [not is_name(own) for own in column if not is_missing(str(own).strip())]
        if not is_missing(cell.strip()) and numbers and all(numbers):
            return True
    return False


def table_in(rows: list[Row], where: str, header: int | None) -> tuple[list[int], dict[str, list[Any]]]:
    """The lines of the table's rows, and the cells under each name, without titles, empty rows and closing notes."""
    rows = [row for row in rows if _filled(row[1]) and row[0] >= (header or 0)]
    if not rows:
        raise DataError(f"{where} is empty.")
    top = 0 if header else header_in(rows, where)
    body = rows[top + 1 :]
    names = [tidy_text(str(cell)) for cell in rows[top][1]]
    if body and not header:
        names = _without_mark(names, max(len(cells) for _, cells in body[:_SAMPLE]))
    skipped = rows[:top]
    while len(body) > 1 and _is_footer(body[-1][1], body[-2][1], len(names)):
        skipped.append(body.pop())
    if len(body) > 2 and _holds_units(body[0][1], [cells for _, cells in body[1:_SAMPLE]]):
        skipped.append(body.pop(0))
    aside = [
        row
        for row in body
        if row[1] == rows[top][1] or (str(row[1][0]).startswith("#") and _filled(row[1]) <= len(names) / 2)
    ]
    lines = {line for line, _ in aside}
    body = [row for row in body if row[0] not in lines]
    skipped = sorted(skipped + aside)
    if skipped:
        warn(
            f"In {where}, lines {listing(line for line, _ in skipped)} are titles, totals or notes, and are skipped: "
            f"{listing(str(next(filter(None, cells), ''))[:40] for _, cells in skipped[:3])}."
        )
    if not body:
        raise DataError(f"{where} has column names but no rows.")
    # A column may have labels such as "#12" throughout.
    if 0 < len(marked := [line for line, cells in body if _is_comment(cells)]) < len(body) / 2:
        warn(
            f"In {where}, lines {listing(marked)} begin with # and are read as rows. If they are comments, remove them."
        )
    if all(len(cells) == len(names) + 1 and cells[-1] != "" for _, cells in body):
        # R's write.table leaves out the name above the row names.
        names.insert(0, "")
    width = max(k + 1 for k, name in enumerate(names) if name)
    if long := [line for line, cells in body if _filled(cells[len(names) :])]:
        raise DataError(
            f"In {where}, lines {listing(long)} have more cells than the {len(names)} names. "
            "Quote any text or number that holds the separator."
        )
    if short := [line for line, cells in body if len(cells) < width]:
        if short == [body[-1][0]]:
            raise DataError(
                f"{where} seems cut short: its last line, {short[0]}, has {len(body[-1][1])} of {width} cells."
            )
        warn(
            f"In {where}, lines {listing(short)} have fewer cells than the {width} names. "
            "Their last columns are read as missing."
        )
    if twice := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
        raise DataError(f"{where} has more than one column named {listing(twice)}. Rename one.")
    columns = {
        name or f"unnamed_{k + 1}": [cells[k] if k < len(cells) else "" for _, cells in body]
        for k, name in enumerate(names)
    }
    used = {key: cells for (key, cells), name in zip(columns.items(), names, strict=False) if name or _filled(cells)}
    return [line for line, _ in body], used
