"""A folder of parts, which several processes may fill without talking to each other."""

import contextlib
import errno
import os
import re
from collections.abc import Callable, Collection, Iterator
from typing import BinaryIO

from lpjax._base.atomic import staged
from lpjax._base.options import argument
from lpjax.runs import _manifest as manifest

COMPLETE = "_SUCCESS"
# It holds its target's name, so a process can tell its leftovers from another's live files.
_TEMPORARY = re.compile(r"\.lpjax-(.+)-[0-9a-f]{16}\.tmp")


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

    def claim(self, settings: manifest.Settings) -> None:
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
        record = self.path_of(manifest.NAME)
        if not os.path.lexists(record):
            self._refuse(files, f"but no {manifest.NAME}")
            with self.create(manifest.NAME, _place_if_first) as stream:
                stream.write(manifest.encode(settings))
        if not os.path.isfile(record):
            raise ValueError(f"{record!r} is not a file: choose another folder")
        manifest.require_match(record, settings)
        own = self.names | {manifest.NAME, COMPLETE}
        foreign = [name for name, regular in files.items() if not (regular and name in own)]
        self._refuse(foreign, "which is no part of this run")

    def _refuse(self, names: Collection[str], reason: str) -> None:
        if names:
            raise ValueError(
                f"{self.path!r} holds {min(names)!r}, {reason}: move it, or choose another folder"
            )

    def clear_leftovers(self, names: Collection[str]) -> None:
        """Remove the temporary files that a killed run left for these parts."""
        targets = {*names, manifest.NAME}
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
