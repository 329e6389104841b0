"""Open a file and hand it to the reader of its format."""

import io
import os
from collections.abc import Sequence
from typing import BinaryIO

from lpjax.cli._errors import UsageError
from lpjax.tables import _limits as limits
from lpjax.tables._arrays import read_npy, read_parquet
from lpjax.tables._excel import read_excel
from lpjax.tables._packed import unpack
from lpjax.tables._selection import select
from lpjax.tables._table import Data, Settings, Table
from lpjax.tables._text import read_text

DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
UNREAD_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it first",
    b"Rar!\x1a\x07": "a RAR archive; unpack it first",
}


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    exclude: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    na: Sequence[str] = (),
    skip_ragged: bool = False,
) -> Data:
    """Read the named columns, or all the numeric ones. Bad input raises `UsageError`."""
    if decimal is not None:
        if decimal not in DECIMALS:
            raise UsageError(f"--decimal must be point or comma, not {decimal!r}")
        decimal = DECIMALS[decimal]
    if delimiter is not None:
        delimiter = DELIMITERS.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise UsageError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    if header_line is not None and header_line < 0:
        raise UsageError(f"--header-line must be 0 or more, not {header_line}")
    settings = Settings(encoding, decimal, sheet, delimiter, header_line, na, skip_ragged)
    try:
        with open(path, "rb") as file:
            return select(_read(file, settings), columns, exclude, na)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from error
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error


def _read(file: BinaryIO, settings: Settings) -> Table:
    if not file.seekable():
        file = io.BytesIO(file.read(limits.MAX_FILE_BYTES + 1))
    limits.check(file.seek(0, os.SEEK_END), limits.MAX_FILE_BYTES, "bytes")
    notices: list[str] = []
    table = _read_unpacked(unpack(file, notices), settings)
    return table._replace(notices=notices + table.notices)


def _read_unpacked(file: BinaryIO, settings: Settings) -> Table:
    """The first bytes tell the format, since endings are often wrong."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):
        return read_excel(file, settings)
    for magic, advice in UNREAD_FORMATS.items():
        if start.startswith(magic):
            raise UsageError(f"it is {advice}")
    if settings.sheet is not None:
        raise UsageError("--sheet is for xlsx workbooks, and this is not one")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(file, settings)
    if start.startswith(b"PAR1\x15"):  # The fifth byte tells it from a column named PAR1.
        return read_parquet(file, settings)
    return read_text(file.read(size), settings)
