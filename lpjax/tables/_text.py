"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from lpjax._base.messages import option
from lpjax.tables._cells import is_number
from lpjax.tables._rows import after_comments, table_from_rows, usual_width
from lpjax.tables._table import HEAD_ROWS, MAX_ROWS, RawTable, Row, Settings, TableError, check_size

# UTF-32 comes first because its mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
DELIMITERS = "\t;|, "  # A comma or a space can be part of a number, so they come last.
MAX_LINE_BYTES = 1_000_000


def read_text(raw: bytes, settings: Settings) -> RawTable:
    notices: list[str] = []
    raw = _as_utf8(raw, settings.encoding, notices).rstrip(b"\x1a")
    if (at := raw.find(b"\0")) >= 0:
        line = raw.count(b"\n", 0, at) + 1
        raise TableError(
            f"line {line} has a NUL byte: the file is damaged, or not CSV, TSV, xlsx, Parquet "
            f"or .npy, or it needs {option('encoding')}"
        )
    length = raw.count(b"\n") or raw.count(b"\r")
    check_size(length, MAX_ROWS + HEAD_ROWS, "lines")
    check_size(len(raw) // (length + 1), MAX_LINE_BYTES, "bytes a line")

    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(raw), "utf-8-sig")
    head = list(itertools.islice(lines, 2 * HEAD_ROWS))
    declared = re.match(r'"?sep=(.)"?\s*$', head[0]) if head else None  # Excel's hint.
    if declared:
        head[0] = "\n"
    delimiter = settings.delimiter or (declared[1] if declared else _guess_delimiter(head))
    rows = _rows(itertools.chain(head, lines), delimiter)
    table = table_from_rows(rows, settings, "line", length, comma_separated=delimiter == ",")
    return table._replace(notices=notices + table.notices)


def _as_utf8(raw: bytes, encoding: str | None, notices: list[str]) -> bytes:
    encoding = encoding or next((MARKS[mark] for mark in MARKS if raw.startswith(mark)), None)
    start = raw[:4096]
    if encoding is None and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and raw.isascii():
        return raw
    try:
        return raw.decode(encoding or "utf-8").encode()
    except LookupError:
        asked = option("encoding", repr(encoding))
        raise TableError(f"{asked} is not a known text encoding") from None
    except UnicodeError as error:
        if encoding:
            raise TableError(
                f"it is not {encoding} text ({error}); give {option('encoding')}"
            ) from None
    salvaged, advice = raw.decode("utf-8", "replace"), f"{option('encoding')} names another"
    if re.search("[\x80-\u017f]", salvaged):  # Accents that are valid UTF-8 are seldom chance.
        notices.append(f"read as UTF-8 in spite of invalid bytes; {advice}")
        return salvaged.encode()
    # Code pages agree on digits and marks, so a wrong guess can only garble the names.
    notices.append(f"read as Windows-1252, since it is not UTF-8; {advice}")
    return raw.decode("cp1252", "replace").encode()


def _guess_delimiter(head: list[str]) -> str:
    for delimiter in DELIMITERS:
        rows = after_comments(list(_rows(head, delimiter, strict=False)))
        if rows and usual_width(rows) > 1:
            numeric = sum(any(map(is_number, cells[:50])) for _, cells in rows if len(cells) > 1)
            if 4 * numeric > len(rows):
                return delimiter
    return max(",;\t", key="".join(head).count)


def _rows(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    lines = (text.strip() for text in lines) if delimiter == " " else iter(lines)
    line = 1
    try:
        for text in lines:
            if '"' in text or delimiter == " ":
                record = itertools.chain([text], lines)
                reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True)
                cells, span = next(reader), reader.line_num
                if strict and span > 1 and _swallowed_rows(cells, delimiter):
                    raise csv.Error("a quote is not closed")
            else:  # Splitting is faster than csv, and the same without quotes.
                cells, span = text.rstrip("\n").split(delimiter), 1
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
            line += span
    except csv.Error as error:
        if strict:
            advice = f"check its quotes or {option('delimiter')}"
            raise TableError(f"line {line}: {error}; {advice}") from None


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has run on over rows of numbers."""
    inner = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(sum(map(is_number, parts)) > 1 for parts in inner)
