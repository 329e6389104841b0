"""Read xlsx workbooks with calamine, after rewriting the few cells that it cannot take.

Those are durations too long for Python, and the kinds of error that newer spreadsheets write.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any, BinaryIO
from xml.etree import ElementTree

from lpjax._base.messages import option, require_extra
from lpjax.tables._cells import is_blank
from lpjax.tables._rows import table_from_rows
from lpjax.tables._table import (
    MAX_COLUMNS,
    MAX_SHEET_CELLS,
    MAX_WORKBOOK_BYTES,
    MIN_ROWS,
    RawTable,
    Row,
    Settings,
    TableError,
    check_size,
    listed,
    shown,
)

# Python's dates and durations end soon after this many days.
_MAX_DAYS = 1e8
_KNOWN_ERRORS = rb"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)<"
_BUILT_IN_DURATION = "46"
_IS_DURATION = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE).search
_CELL = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>\s[^<>]*)(?<!/)>\s*"
    rb"(?:<(?P=prefix)f\b[^<>]*(?:/>|>[^<]*</(?P=prefix)f>)\s*)?"
    rb"<(?P=prefix)v>(?P<value>[^<]*)</(?P=prefix)v>\s*</(?P=prefix)c>"
)
_ATTRIBUTE = re.compile(rb"""(\w+)\s*=\s*["']([^"']*)["']""")
# The address of a cell that has content, not just a style.
_ADDRESS = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")
_may_need_repair = re.compile(
    rb"v>(?:[-+]?(?:\d{9}|[\d.]+[eE]\+?\d|[iI][nN][fF])|(?=#[^<]*<)(?!" + _KNOWN_ERRORS + rb"))"
).search
"""A quick look at a sheet's XML, which spares most workbooks the rewriting."""


def read_excel(file: BinaryIO, settings: Settings) -> RawTable:
    require_extra("reading xlsx", "python_calamine", "excel")
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        if _survey(file):
            file = _repaired(file)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        names = visible if settings.sheet is None else [_find(settings.sheet, book.sheet_names)]
        read = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        sheets = [sheet for sheet in read if sheet.height]
        # A sheet of notes is no rival to a table.
        sheets = [s for s in sheets if s.width > 1 and s.height >= MIN_ROWS] or sheets[:1]
        grid = _only(sheets).to_python()
    except TableError:
        raise
    except Exception as error:  # zipfile, zlib and calamine share no narrower base.
        raise TableError(f"it is not a readable xlsx workbook ({error})") from error
    sheet = sheets[0]
    first_row = (sheet.start or (0, 0))[0] + 1
    table = table_from_rows(_rows(grid, first_row), settings, "row", sheet.height)
    if settings.sheet is None and len(book.sheet_names) > 1:
        table.notices.append(f"read the sheet {shown(sheet.name)}; {option('sheet')} names another")
    return table


def _only(sheets: list[Any]) -> Any:
    if not sheets:
        raise TableError("there is no table in it")
    if len(sheets) > 1:
        names = listed([sheet.name for sheet in sheets])
        raise TableError(f"it has the sheets {names}; give {option('sheet')}")
    return sheets[0]


def _find(asked: str, names: list[str]) -> str:
    for name in names:
        if name.casefold() == asked.casefold():
            return name
    raise TableError(f"{option('sheet', shown(asked))} is not one of {listed(names)}")


def _rows(grid: list[list[Any]], first: int) -> Iterator[Row]:
    for number, row in enumerate(grid, first):
        cells = [float(cell) if type(cell) in (int, float) else str(cell) for cell in row]
        if not is_blank(cells):
            yield number, cells


def _survey(file: BinaryIO) -> bool:
    """Check the workbook's size, and tell whether it may need repair."""
    suspect = False
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_size(size, MAX_WORKBOOK_BYTES, "unpacked bytes")
        for member in archive.infolist():
            if _is_sheet(member.filename):
                with archive.open(member) as sheet:
                    suspect |= _survey_sheet(sheet)
    return suspect


def _survey_sheet(sheet: IO[bytes]) -> bool:
    """Calamine allocates the whole rectangle, so one far cell can exhaust the memory."""
    rows, columns, tail, suspect = 0, 0, b"", False
    while block := sheet.read(1 << 20):
        if addresses := _ADDRESS.findall(tail + block):
            letters, numbers = zip(*addresses, strict=True)
            rows = max(rows, *map(int, set(numbers)))
            columns = max(columns, *map(_column_number, set(letters)))
        check_size(columns, MAX_COLUMNS, "columns")
        check_size(rows * columns, MAX_SHEET_CELLS, "cells in a sheet")
        suspect = suspect or bool(_may_need_repair(tail + block))
        tail = block[-200:]
    return suspect


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))


def _is_sheet(name: str) -> bool:
    return "worksheets/" in name and name.endswith(".xml")


def _repaired(file: BinaryIO) -> BinaryIO:
    """A copy of the workbook. A huge duration becomes text, and a new kind of error #N/A."""
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
        durations = _duration_styles(source)
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if _is_sheet(name):
                content = _CELL.sub(lambda cell: _repaired_cell(cell, durations), content)
            target.writestr(name, content)
    return copy


def _duration_styles(archive: zipfile.ZipFile) -> set[int]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {_BUILT_IN_DURATION} | {
        entry.get("numFmtId")
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if _IS_DURATION(entry.get("formatCode", ""))
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {index for index, style in cell_styles if style.get("numFmtId") in formats}


def _is_huge(value: bytes) -> bool:
    try:
        return abs(float(value)) >= _MAX_DAYS
    except ValueError:
        return False


def _repaired_cell(cell: re.Match[bytes], durations: set[int]) -> bytes:
    if not _may_need_repair(cell[0]):
        return cell[0]
    attributes, value = dict(_ATTRIBUTE.findall(cell["attributes"])), cell["value"]
    kind = attributes.get(b"t", b"n")
    if kind == b"e":
        value = b"#N/A"
    elif kind != b"n" or not _is_huge(value):
        return cell[0]
    elif int(attributes.get(b"s", 0)) in durations:
        kind, value = b"str", value + b" days"
    # Without its style, a number is never taken for a date.
    address = b' r="%s"' % attributes[b"r"] if b"r" in attributes else b""
    c, v = cell["prefix"] + b"c", cell["prefix"] + b"v"
    return b'<%s%s t="%s"><%s>%s</%s></%s>' % (c, address, kind, v, value, v, c)
