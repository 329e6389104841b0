"""Open a file, unpack it, and hand it to the reader of its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO

from lpjax._base.messages import option
from lpjax.tables._arrays import read_npy, read_parquet
from lpjax.tables._dates import DATE_FORMATS, ORDERS
from lpjax.tables._excel import read_excel
from lpjax.tables._selection import Choice, Meanings, Roles, select
from lpjax.tables._table import (
    MAX_FILE_BYTES,
    RawTable,
    Settings,
    Table,
    TableError,
    check_size,
    listed,
    shown,
)
from lpjax.tables._text import read_text

_MAX_LAYERS = 3  # An archive can hold itself.
_BLOCK_BYTES = 2**20
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_IS_COMPANION = re.compile(r"\.|(read_?me|licen[cs]e|copying)(\.|$)", re.IGNORECASE).match
# zipfile raises RuntimeError for a password, and for a method that it lacks.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_DECIMAL_NAMES = {".": ".", "point": ".", ",": ",", "comma": ","}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"7z\xbc\xaf\x27\x1c": "a 7z archive; unpack it first",
    b"Rar!\x1a\x07": "a RAR archive; unpack it first",
}


def read_table(
    path: str | os.PathLike[str],
    columns: Choice | Iterable[Choice] | None = None,
    *,
    exclude: Choice | Iterable[Choice] = (),
    censored: Mapping[Choice, Choice] | None = None,
    flag_means: Meanings = None,
    dates: Choice | Iterable[Choice] | None = None,
    date_format: str | None = None,
    order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    na: str | float | Iterable[str | float] = (),
    skip_ragged: bool = False,
) -> Table:
    """Read a CSV, TSV, xlsx, Parquet or .npy file, compressed or not, as a table of numbers.

    Each row is an observation. What is skipped or assumed, such as a title, a row of units or a
    column of dates, is listed in the result's `notices`, and nothing is printed. A table needs two
    columns and 10 complete rows, and no column in use may be constant. Bad values in a column that
    is not used do no harm.

    The limits are 5,000,000 rows, 1,000 columns, 50,000,000 values and 1 GB, packed or unpacked. A
    workbook may unpack to 250 MB, and a sheet may span 10,000,000 cells from A1. The header of a
    .npy file may take 1 MB. The names must stand within the first 100 rows that are not blank.

    Args:
        path: The file. Its first bytes decide the format.
        columns: Names in any letter case, or positions from 0. A string that names no column is
            read as on the command line, where "2-4" is the second to the fourth. By default, every
            numeric column that is no index, date or identifier.
        exclude: Columns to leave out, given in the same way.
        censored: For some columns, the column of their flags: 1, true or yes where the true value
            lies above the one given, -1 where below, and else 0, false, no or a blank. The flags,
            and cells such as <0.5 or >5000, become the table's `censored`.
        flag_means: What a flag of 1 says of its value: "above" (the default), "below", or
            "uncensored" as in survival data, where 0 is above. A mapping gives one for each column.
            A blank flag stands for 0 in a column without zeros, and else means uncensored. A sign
            in a cell counts whatever its flag, but the two may not point to opposite sides.
        dates: For `Table.log_returns`: the column of dates, or several with the coarsest first. By
            default, all that hold dates.
        date_format: How to read a date such as 01/02/03: "dmy", "mdy" or "ymd".
        order: For `Table.log_returns`, in place of any dates: "oldest-first" or "newest-first".
        encoding: The encoding of a text file, such as "cp1250".
        decimal: The decimal mark: "point" or "comma". By default 1.234 follows the mark that other
            values of its column prove, or else the one that the other columns agree on.
        sheet: The name of a workbook's sheet.
        delimiter: One character, "tab" or "space".
        header_line: The line of the names, counted from 1, or 0 for none. A header of numbers
            alone needs it, or it may be read as data.
        na: Further spellings of a missing value, such as -999.
        skip_ragged: Whether to skip rows with too few or too many values.

    Raises:
        ValueError: The file is damaged, ambiguous, too large or unfit for a copula. The message
            gives the place, and the argument that settles it.
        OSError: The file cannot be opened.
        ImportError: The format needs an extra that is missing: `excel` or `parquet`.

    Examples:
        >>> import pathlib, lpjax
        >>> rows = [f"{2000 + i};{i * i},5;{i % 4}" for i in range(12)]
        >>> _ = pathlib.Path("claims.csv").write_text("\\n".join(["year;loss;alae", *rows]))
        >>> table = lpjax.read_table("claims.csv")
        >>> table.columns, table.values[3].tolist()
        (['loss', 'alae'], [9.5, 3.0])
        >>> table.notices
        ["left out the column 'year', which holds dates; columns= can choose it"]
    """
    if decimal is not None:
        if decimal not in _DECIMAL_NAMES:
            raise ValueError(f"{option('decimal')} must be point or comma, not {decimal!r}")
        decimal = _DECIMAL_NAMES[decimal]
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            allowed = "one character, tab or space"
            raise ValueError(f"{option('delimiter')} must be {allowed}, not {delimiter!r}")
    if header_line is not None and header_line < 0:
        raise ValueError(f"{option('header_line')} must be 0 or more, not {header_line}")
    for name, word, known in (("order", order, ORDERS), ("date_format", date_format, DATE_FORMATS)):
        if word is not None and word not in known:
            raise ValueError(f"{option(name)} must be one of {', '.join(known)}, not {word!r}")
    na_values = [str(word) for word in _as_list(na)]
    asked = None if columns is None else _as_list(columns)
    dated = [] if dates is None else _as_list(dates)
    roles = Roles(asked, _as_list(exclude), censored or {}, flag_means, dated, date_format, order)
    settings = Settings(encoding, decimal, sheet, delimiter, header_line, na_values, skip_ragged)
    try:
        with open(path, "rb") as file:
            return select(_read(file, settings), roles, na_values)
    except TableError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
    except ImportError as error:
        raise ImportError(f"{path}: {error}", name=error.name) from error.__cause__


def _as_list(items: Any) -> list[Any]:
    """One name or number stands for a list of one."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _read(file: BinaryIO, settings: Settings) -> RawTable:
    if not file.seekable():
        file = io.BytesIO(file.read(MAX_FILE_BYTES + 1))
    check_size(file.seek(0, os.SEEK_END), MAX_FILE_BYTES, "bytes")
    notices: list[str] = []
    table = _read_unpacked(_unpack(file, notices), settings)
    return table._replace(notices=notices + table.notices)


def _read_unpacked(file: BinaryIO, settings: Settings) -> RawTable:
    """The first bytes tell the format, since endings are often wrong."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):
        return read_excel(file, settings)
    for magic, advice in _UNSUPPORTED.items():
        if start.startswith(magic):
            raise TableError(f"it is {advice}")
    if settings.sheet is not None:
        raise TableError(f"{option('sheet')} is for xlsx workbooks, and this is not one")
    if start.startswith(b"\x93NUMPY"):
        return read_npy(file, settings)
    if start.startswith(b"PAR1\x15"):  # The fifth byte tells it from a column named PAR1.
        return read_parquet(file, settings)
    return read_text(file.read(size), settings)


def _unpack(file: BinaryIO, notices: list[str]) -> BinaryIO:
    """The file inside, or the file itself if it is not packed."""
    for _ in range(_MAX_LAYERS + 1):
        inner = _without_a_layer(file, notices)
        if inner is None:
            file.seek(0)
            return file
        file = inner
    raise TableError(f"it is packed more than {_MAX_LAYERS} times; unpack it first")


def _without_a_layer(file: BinaryIO, notices: list[str]) -> BinaryIO | None:
    file.seek(0)
    start = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    kind = ""
    try:
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            kind = "zip or xlsx"
            return _from_zip(file, notices)
        if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
            kind = "tar"
            return _from_tar(file, notices)
        for kind, (magic, open_compressed) in _COMPRESSIONS.items():  # noqa: B007
            if re.match(magic, start):
                return _in_memory(open_compressed(file))
    except TableError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise TableError(f"it is not a readable {kind} file ({error})") from error
    return None


def _from_zip(file: BinaryIO, notices: list[str]) -> BinaryIO | None:
    with zipfile.ZipFile(file) as archive:
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            return None
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        return _in_memory(archive.open(_only_table(names, notices)))


def _from_tar(file: BinaryIO, notices: list[str]) -> BinaryIO:
    with tarfile.open(fileobj=file, mode="r:") as archive:
        names = [member.name for member in archive if member.isfile()]
        stream = archive.extractfile(_only_table(names, notices))
        if stream is None:
            raise tarfile.ReadError("its table is not a regular file")
        return _in_memory(stream)


def _only_table(names: list[str], notices: list[str]) -> str:
    tables = [name for name in names if not _IS_COMPANION(PurePosixPath(name).name)]
    if not tables:
        raise TableError("there is no table in the archive")
    if len(tables) > 1:
        raise TableError(f"the archive holds several files, {listed(tables)}; unpack the table")
    if len(names) > 1:
        notices.append(f"read {shown(tables[0])} from the archive")
    return tables[0]


def _in_memory(stream: IO[bytes]) -> BinaryIO:
    """The bytes are counted as they come, because a declared size can be wrong."""
    unpacked = io.BytesIO()
    with stream:
        while block := stream.read(_BLOCK_BYTES):
            if unpacked.tell() + len(block) > MAX_FILE_BYTES:
                raise TableError(f"unpacked, it is past the limit of {MAX_FILE_BYTES:,} bytes")
            unpacked.write(block)
    return unpacked
