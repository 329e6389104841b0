"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache is looked up after tracing, which takes a third of a cold fit's time.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import secrets
import stat
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from lpjax._backend import kernel

MAX_BYTES = 2**28
_ENDING = ".lpjax-program"
# Only calls into these packages are stored. A change to other code would leave a stale program.
_KNOWN_PACKAGES = {"builtins", "copyreg", "jax", "jaxlib", "lpjax", "numpy", "optax"}
_TRACED_PACKAGES = ("jax", "jaxlib", "numpy", "optax", "scipy")
# XLA takes NPROC or PJRT_NPROC in place of the number of cores.
_SETTINGS = ("JAX_", "XLA_", "PJRT_", "NPROC", "LIBTPU_")


class _Naming(pickle.Pickler):
    """Equal values give equal bytes, and code goes by its name."""

    def persistent_id(self, obj: Any) -> str | None:
        if not isinstance(obj, type | types.FunctionType):
            return None
        if obj.__module__.partition(".")[0] not in _KNOWN_PACKAGES or "<" in obj.__qualname__:
            raise pickle.PicklingError(f"{obj} has no lasting name")
        return f"{obj.__module__}.{obj.__qualname__}"


def _processor() -> list[str]:
    """Its instructions, and the model that the code is tuned for."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if found := re.findall(r"^(?:flags|Features|model|cpu family|CPU part)\b.*", first, re.M):
            return found
    return [platform.node(), platform.machine()]


def _usable_cores() -> int | None:
    """XLA splits each large loop into this many parts when it compiles."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@functools.cache
def _circumstances() -> bytes:
    """All that shapes a program besides its call."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [importlib.metadata.version(name) for name in _TRACED_PACKAGES]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    device = jax.devices()[0]
    hardware = (_processor(), _usable_cores(), device.device_kind, device.client.platform_version)
    # Asking for the kernel also loads it, which a stored program needs.
    digest.update(repr((sys.version, versions, settings, hardware, kernel.in_use())).encode())
    return digest.digest()


@functools.cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it lowers a call. A stored program skips that, and would crash."""
    jax.jit(jnp.linalg.inv).lower(np.eye(2, dtype=np.float32))


def _require_own(status: os.stat_result, kind: int, forbidden: int) -> None:
    mode = status.st_mode
    if stat.S_IFMT(mode) != kind or status.st_uid != os.getuid() or mode & forbidden:
        raise PermissionError("a program is code, and another user could have written this one")


@contextlib.contextmanager
def _private_folder(path: Path) -> Iterator[int]:
    """A descriptor, so that all later steps use the very folder that was checked."""
    if not hasattr(os, "getuid") or not os.supports_dir_fd:
        raise PermissionError("this system cannot tell who may write to a folder")
    path.mkdir(0o700, parents=True, exist_ok=True)
    _require_own(path.lstat(), stat.S_IFDIR, 0o022)
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _require_own(os.fstat(folder), stat.S_IFDIR, 0o022)
        yield folder
    finally:
        os.close(folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(folder: int, name: str) -> bytes:
    _require_own(os.stat(name, dir_fd=folder, follow_symlinks=False), stat.S_IFREG, 0o077)
    # The flags and the second check hold even if the name has just gone to a link or a FIFO.
    with open(
        os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder), "rb"
    ) as file:
        _require_own(os.fstat(file.fileno()), stat.S_IFREG, 0o077)
        checksum, content = file.read(32), file.read(MAX_BYTES)
        if checksum != _checksum(name, content):
            raise ValueError(f"{name} is damaged")
        with contextlib.suppress(OSError):
            os.utime(file.fileno())
    return content


def _write(folder: int, name: str, content: bytes) -> None:
    draft = secrets.token_hex(8) + _ENDING
    handle = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(name, content) + content)
        os.replace(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(draft, dir_fd=folder)
        raise


def _prune(folder: int) -> None:
    """Drop the programs that were used longest ago."""
    names = [name for name in os.listdir(folder) if name.endswith(_ENDING)]
    files = [(os.stat(name, dir_fd=folder, follow_symlinks=False), name) for name in names]
    total = 0
    for status, name in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES and not stat.S_ISDIR(status.st_mode):
            os.unlink(name, dir_fd=folder)


def _file_name(call: Any) -> str | None:
    naming = _Naming(description := io.BytesIO())
    naming.fast = True  # Without it, the bytes depend on which equal values are one object.
    try:
        naming.dump(call)
        return hashlib.sha256(_circumstances() + description.getvalue()).hexdigest() + _ENDING
    except Exception:
        return None


class ProgramStore:
    """A folder of programs. Whatever goes wrong with it, the program is compiled as usual."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[Any, Any] = {}

    def program(self, call: Any, compile_it: Callable[[], Any]) -> Any:
        """The program for a hashable description of a call, or None if that cannot be stored."""
        if call not in self._loaded:
            name = _file_name(call)
            self._loaded[call] = name and (self._load(name) or self._keep(name, compile_it()))
        return self._loaded[call]

    def _load(self, name: str) -> Any:
        with contextlib.suppress(Exception), _private_folder(self.folder) as folder:
            content = _read(folder, name)
            if b"lapack" in content:
                _load_lapack()
            return serialize_executable.deserialize_and_load(
                *pickle.loads(content), execution_devices=jax.devices()[:1]
            )
        return None

    def _keep(self, name: str, program: Any) -> Any:
        with contextlib.suppress(Exception), _private_folder(self.folder) as folder:
            try:
                _write(folder, name, pickle.dumps(serialize_executable.serialize(program)))
            finally:
                _prune(folder)
        return program
