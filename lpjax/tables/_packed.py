"""Compressed files, and archives of one table."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, BinaryIO

from lpjax.tables import _limits as limits
from lpjax.tables._table import TableError, listed, shown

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


def unpack(file: BinaryIO, notices: list[str]) -> BinaryIO:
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
            if unpacked.tell() + len(block) > limits.MAX_FILE_BYTES:
                raise TableError(
                    f"unpacked, it is past the limit of {limits.MAX_FILE_BYTES:,} bytes"
                )
            unpacked.write(block)
    return unpacked
