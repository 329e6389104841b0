"""Compressed files and archives."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest

from lpjax.tables import read_table

VALUES = np.random.default_rng(0).random((12, 2)).round(3)
CSV = ("a,b\n" + "".join(f"{a},{b}\n" for a, b in VALUES)).encode()


def zipped(content, others=()):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/table", content)
        for name in others:
            archive.writestr(name, "")
    return stream.getvalue()


def tarred(content):
    stream, member = io.BytesIO(), tarfile.TarInfo("table")
    member.size = len(content)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def written_by(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "table").write_bytes(content)
        return read_table(tmp_path / "table")

    return read


@pytest.fixture(
    params=[gzip.compress, bz2.compress, lzma.compress, zipped, tarred],
    ids=["gzip", "bzip2", "xz", "zip", "tar.gz"],
)
def pack(request):
    return request.param


def test_any_format_can_be_packed(read, pack):
    book = openpyxl.Workbook()
    for row in [["a", "b"], *VALUES.tolist()]:
        book.active.append(row)
    for content in (CSV, written_by(book.save), written_by(lambda f: np.save(f, VALUES))):
        np.testing.assert_array_equal(read(pack(content)).values, VALUES)


def test_the_limit_is_on_unpacked_bytes(read, pack, monkeypatch):
    packed = pack(CSV + b"\n" * 100_000)
    monkeypatch.setattr("lpjax.tables._files.MAX_FILE_BYTES", 50_000)
    with pytest.raises(ValueError, match=": unpacked, it is past the limit of 50,000"):
        read(packed)


def test_a_cut_file_is_refused(read, pack):
    with pytest.raises(ValueError, match="not a readable"):
        read(pack(CSV)[:-6])


def test_joined_gzip_files_are_read_whole(read):
    packed = gzip.compress(CSV[:70]) + gzip.compress(CSV[70:])
    np.testing.assert_array_equal(read(packed).values, VALUES)


def test_an_archive_holds_one_table(read):
    data = read(zipped(CSV, ["data/", "__MACOSX/data/._table", "README.txt"]))
    np.testing.assert_array_equal(data.values, VALUES)
    assert data.notices == ["read 'data/table' from the archive"]
    with pytest.raises(ValueError, match=r"several files, 'data/table', 'more\.csv'"):
        read(zipped(CSV, ["more.csv"]))


def test_endless_layers_are_refused(read):
    with pytest.raises(ValueError, match="packed more than 3 times"):
        read(zipped(zipped(zipped(zipped(CSV)))))


def test_a_name_that_starts_like_bzip2(read):
    assert read(b"BZh9" + CSV).columns == ["BZh9a", "b"]
