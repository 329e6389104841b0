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
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

MAX_BYTES = 2**28
_ENDING = ".lpjax-program"
# A change to any other code would go unnoticed, and leave a stale program.
_KNOWN_PACKAGES = {"builtins", "copyreg", "jax", "jaxlib", "lpjax", "numpy", "optax"}


class _Naming(pickle.Pickler):
    """Equal values give equal bytes, and code goes by its name."""

    def persistent_id(self, obj: Any) -> str | None:
        if not isinstance(obj, type | types.FunctionType):
            return None
        if obj.__module__.partition(".")[0] not in _KNOWN_PACKAGES or "<" in obj.__qualname__:
            raise pickle.PicklingError(f"{obj} has no lasting name")
        return f"{obj.__module__}.{obj.__qualname__}"


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"^(flags|Features)\b.*", Path("/proc/cpuinfo").read_text(), re.M):
            return found[0]
    return platform.node()


@functools.cache
def _circumstances() -> bytes:
    """All that shapes a program besides its call."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.devices()[0]
    hardware = (_processor(), device.device_kind, device.client.platform_version)
    digest.update(repr((sys.version, versions, settings, hardware)).encode())
    return digest.digest()


@functools.cache
def _load_lapack() -> None:
    """JAX does so when it lowers a call, and a stored program that needs it would crash."""
    jax.jit(jnp.linalg.inv).lower(np.eye(2, dtype=np.float32))


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o077
    )


class ProgramStore:
    """A folder of programs. Whatever goes wrong with it, the program is compiled as usual."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[Any, Any] = {}

    def program(self, call: Any, compile_it: Callable[[], Any]) -> Any:
        """The program for a hashable description of a call, or None if that cannot be stored."""
        if call not in self._loaded:
            path = self._path(call)
            self._loaded[call] = path and (self._read(path) or self._write(path, compile_it()))
        return self._loaded[call]

    def _path(self, call: Any) -> Path | None:
        naming = _Naming(name := io.BytesIO())
        naming.fast = True  # Without it, the bytes depend on which equal values are one object.
        try:
            naming.dump(call)
            digest = hashlib.sha256(_circumstances() + name.getvalue())
        except Exception:
            return None
        return self.folder / (digest.hexdigest() + _ENDING)

    def _read(self, path: Path) -> Any:
        with contextlib.suppress(Exception), path.open("rb") as file:
            # A program is code: one that another user could have written is never loaded.
            if _is_private(os.fstat(file.fileno())):
                checksum, content = file.read(32), file.read(MAX_BYTES)
                if checksum == hashlib.sha256(path.name.encode() + content).digest():
                    if b"lapack" in content:
                        _load_lapack()
                    with contextlib.suppress(OSError):
                        path.touch()
                    return serialize_executable.deserialize_and_load(
                        *pickle.loads(content), execution_devices=jax.devices()[:1]
                    )
        return None

    def _write(self, path: Path, program: Any) -> Any:
        with contextlib.suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(program))
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            handle, draft = tempfile.mkstemp(_ENDING, dir=self.folder)
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
            os.replace(draft, path)
        self._prune()
        return program

    def _prune(self) -> None:
        """Drop the programs that were used longest ago."""
        with contextlib.suppress(OSError):
            files = [(path.lstat(), path) for path in self.folder.glob(f"*{_ENDING}")]
            total = 0
            for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
                total += status.st_size
                if total > MAX_BYTES:
                    path.unlink()
