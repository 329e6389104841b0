"""Rewrite the xlsx cells on which calamine would give up the whole workbook."""

import io
import re
import zipfile
from typing import BinaryIO
from xml.etree import ElementTree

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

may_have_odd_cells = re.compile(
    rb"v>(?:[-+]?(?:\d{9}|[\d.]+[eE]\+?\d|[iI][nN][fF])|(?=#[^<]*<)(?!" + _KNOWN_ERRORS + rb"))"
).search
"""A quick look at a sheet's XML, which spares most workbooks the rewriting."""


def is_sheet(name: str) -> bool:
    return "worksheets/" in name and name.endswith(".xml")


def without_odd_cells(file: BinaryIO) -> BinaryIO:
    """A copy of the workbook. A huge duration becomes text, and a new kind of error #N/A."""
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
        durations = _duration_styles(source)
        for name in dict.fromkeys(source.namelist()):
            content = source.read(name)
            if is_sheet(name):
                content = _CELL.sub(lambda cell: _mended(cell, durations), content)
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


def _mended(cell: re.Match[bytes], durations: set[int]) -> bytes:
    if not may_have_odd_cells(cell[0]):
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
