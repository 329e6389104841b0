"""A folder of parts with its manifest, which several processes may fill without talking."""

import contextlib
import errno
import hashlib
import io
import json
import os
import re
import reprlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, BinaryIO

import jax

import lpjax
from lpjax._base.atomic import staged
from lpjax._base.messages import argument
from lpjax.families import describe
from lpjax.runs._run import Run
from lpjax.tables._writers import ChunkedTable, Writer, write_csv, write_npy

FORMAT_VERSION = 1
MANIFEST = "_manifest.json"  # Readers of datasets skip names that start with _ or a dot.
_MAX_MANIFEST_BYTES = 2**20  # A tree of 10,000 columns fits.
_BLOCK_BYTES = 2**20
COMPLETE = "_SUCCESS"
# A temporary file is named for its target, so a process can tell its leftovers from another's work.
_TEMPORARY = re.compile(r"\.lpjax-(.+)-[0-9a-f]{16}\.tmp")
# A record for the reader: a key gives the same rows in every release.
_NOT_COMPARED = {"lpjax_version"}

Manifest = dict[str, Any]


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def manifest_of(run: Run, **layout: int | str) -> Manifest:
    family, parameters = describe(run.copula)
    margins = None
    if run.model is not None:
        margins = _digest(
            [(m.values.tolist(), m.counts.tolist(), *m.record().items()) for m in run.model.margins]
        )
    head = {"format_version": FORMAT_VERSION, "lpjax_version": lpjax.__version__, "family": family}
    rest = {
        "dim": run.copula.dim,
        "columns_sha256": _digest(run.columns),
        "margins_sha256": margins,
        "prng": jax.config.values["jax_default_prng_impl"],
        "threefry_partitionable": jax.config.values["jax_threefry_partitionable"],
        "seed": run.seed,
        "n": run.n,
        "dtype": run.dtype.name,
        "method": run.method,
        **layout,
    }
    # A user's family may call a parameter n, and both must be compared.
    taken = head | rest
    return head | {f"{family}.{k}" if k in taken else k: v for k, v in parameters.items()} | rest


def _require_match(path: str, wanted: Manifest) -> None:
    """Refuse a manifest with other settings, and name the first that differs."""
    with open(path, "rb") as stream:
        try:
            found = json.loads(stream.read(_MAX_MANIFEST_BYTES))
        except (ValueError, RecursionError):
            found = None
    if not isinstance(found, dict) or "format_version" not in found:
        raise ValueError(f"{path!r} is damaged, or is not lpjax's: choose another folder")
    for name in wanted | found:
        if name not in _NOT_COMPARED and found.get(name) != wanted.get(name):
            old, new = (reprlib.repr(settings.get(name)) for settings in (found, wanted))
            raise ValueError(
                f"{path!r} was made with {name} = {old}, not {new}: "
                "repeat its settings, or choose another folder"
            )


def _header(write: Writer, table: ChunkedTable) -> bytes:
    stream = io.BytesIO()
    write(stream, table._replace(chunks=()))
    return stream.getvalue()


def _intact_csv(path: str, table: ChunkedTable) -> bool:
    header = _header(write_csv, table)
    with open(path, "rb") as stream:
        if stream.read(len(header)) != header:
            return False
        lines, last = 0, b""
        while block := stream.read(_BLOCK_BYTES):
            lines, last = lines + block.count(b"\n"), block
    return lines == table.rows and last.endswith(b"\n")


def _intact_npy(path: str, table: ChunkedTable) -> bool:
    header = _header(write_npy, table)
    size = len(header) + table.rows * len(table.columns) * table.dtype.itemsize
    with open(path, "rb") as stream:
        return stream.read(len(header)) == header and os.path.getsize(path) == size


def _intact_parquet(path: str, table: ChunkedTable) -> bool:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with open(path, "rb") as stream:
        try:
            footer = pq.read_metadata(stream)
        except (pa.ArrowException, OSError):
            return False
    return (footer.num_rows, footer.num_columns) == (table.rows, len(table.columns))


IS_INTACT: dict[str, Callable[[str, ChunkedTable], bool]] = {
    ".csv": _intact_csv,
    ".npy": _intact_npy,
    ".parquet": _intact_parquet,
}


def _sync(folder: str) -> None:
    """Make the folder's entries survive a power cut, where the system can."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _place_if_first(temporary: str, target: str) -> None:
    try:
        os.link(temporary, target)  # Unlike a rename, it never replaces.
    except OSError:
        if not os.path.exists(target):  # A file system without hard links.
            os.replace(temporary, target)


class PartFolder:
    def __init__(self, path: str, names: Collection[str]) -> None:
        self.path, self.names = path, frozenset(names)

    def path_of(self, name: str) -> str:
        return os.path.join(self.path, name)

    def claim(self, settings: Manifest) -> None:
        """Start the folder, or check that it holds this run and nothing else."""
        try:
            os.mkdir(self.path)
            _sync(os.path.dirname(os.path.abspath(self.path)))
        except FileExistsError:
            if not os.path.isdir(self.path):
                raise ValueError(
                    f"{argument('write_parts')} needs a folder, and {self.path!r} is not one"
                ) from None
        # Listed first: a part that another process adds comes after its manifest.
        with os.scandir(self.path) as entries:
            files = {e.name: e.is_file() for e in entries if not e.name.startswith(".")}
        record = self.path_of(MANIFEST)
        if not os.path.lexists(record):
            self._refuse(files, f"but no {MANIFEST}")
            with self.create(MANIFEST, _place_if_first) as stream:
                stream.write(json.dumps(settings, indent=2).encode() + b"\n")
        if not os.path.isfile(record):
            raise ValueError(f"{record!r} is not a file: choose another folder")
        _require_match(record, settings)
        own = self.names | {MANIFEST, COMPLETE}
        foreign = [name for name, regular in files.items() if not (regular and name in own)]
        self._refuse(foreign, "which is no part of this run")

    def _refuse(self, names: Collection[str], reason: str) -> None:
        if names:
            raise ValueError(
                f"{self.path!r} holds {min(names)!r}, {reason}: move it, or choose another folder"
            )

    def clear_leftovers(self, names: Collection[str]) -> None:
        """Remove the temporary files that a killed run left for these parts."""
        targets = {*names, MANIFEST}
        for name in os.listdir(self.path):
            if (match := _TEMPORARY.fullmatch(name)) and match[1] in targets:
                self.remove(name)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.path_of(name))

    @contextlib.contextmanager
    def create(
        self, name: str, place: Callable[[str, str], None] = os.replace
    ) -> Iterator[BinaryIO]:
        """The file gets its name only once its contents are on the disk."""
        with staged(self.path_of(name), place, label=f"{name}-") as stream:
            yield stream
        _sync(self.path)

    def mark_if_complete(self) -> None:
        present = set(os.listdir(self.path))
        if self.names <= present and COMPLETE not in present:
            with open(self.path_of(COMPLETE), "ab"):
                _sync(self.path)
