"""Interleaved timing, shared by all sections."""

import dataclasses
import functools
import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

# On Linux a child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclasses.dataclass(frozen=True)
class Options:
    """What the command line asked for."""

    quick: bool = False
    filter: str = ""

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 5

    def selects(self, name: str) -> bool:
        return self.filter.lower() in name.lower()

    def rows(self, values: int, dim: int) -> int:
        """The rows of a call that makes `values` values in a full run."""
        return max(values // dim // (20 if self.quick else 1), 8)


@dataclasses.dataclass(frozen=True)
class Contender:
    """A call to time, and how many values it makes. The last two fields are for JAX alone."""

    call: Callable[[], Any]
    values: int
    compile_seconds: float | None = None
    memory_ratio: float | None = None
    """Output and temporary buffers over output, by XLA's memory analysis."""


@functools.cache
def _compile(function: Callable[..., Any], structure: Any, types: tuple) -> tuple[Any, float]:
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*structure.unflatten(types)).compile()
    return program, time.perf_counter() - start


def compiled(function: Callable[..., Any], *args: Any, values: int, dtype: str) -> Contender:
    """Compile `function(key, *args)` from cold. Successive calls get different keys.

    The arguments stay run-time inputs, so XLA cannot fold parameters into the program. Their
    floats are cast to `dtype`, and float32 is compiled in JAX's default 32-bit mode.
    Calls that differ in parameter values alone share one program and its compile time.
    """

    def cast(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.device_put(leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf)

    keys = list(jax.random.split(jax.random.key(0), 16))
    with jax.enable_x64(dtype == "float64"):
        args = jax.tree.map(cast, args)
        leaves, structure = jax.tree.flatten((keys[0], *args))
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        program, elapsed = _compile(function, structure, types)
    memory = program.memory_analysis()
    ratio = 1 + memory.temp_size_in_bytes / memory.output_size_in_bytes if memory else None
    next_keys = itertools.cycle(keys)
    return Contender(lambda: program(next(next_keys), *args), values, elapsed, ratio)


@functools.cache
def sampler(rows: int, dtype: str | None = None, method: str = "auto") -> Callable[..., jax.Array]:
    """`sample` as a function of the key and the copula. Equal requests share their programs."""
    return lambda key, copula: copula.sample(key, rows, method=method, dtype=dtype)


def run_command(arguments: Sequence[str], cache: str = "off") -> tuple[float, float]:
    """The seconds and the peak bytes of `lpjax ARGUMENTS`, with `cache` as its only stored code."""
    settings = {name: value for name, value in os.environ.items() if "COMPILATION" not in name}
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "lpjax", *arguments],
        env=settings | {"LPJAX_CACHE": cache},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"lpjax {' '.join(arguments)} failed: {done.stderr.strip()}")
    elapsed, peak = map(float, done.stdout.split())
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024)


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(
    contenders: Mapping[str, Contender], rounds: int, *, warm_up: bool = True
) -> dict[str, float]:
    """Each contender's median ns per value.

    They take turns, so a slow spell of the machine falls on all, and each round has a new opener.
    Pass `warm_up=False` only if each has been called already.
    """
    names = list(contenders)
    if warm_up:
        for contender in contenders.values():
            seconds(contender.call)
    times: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(rounds):
        opener = turn % len(names)
        for name in names[opener:] + names[:opener]:
            times[name].append(seconds(contenders[name].call))
    return {n: 1e9 * statistics.median(times[n]) / contenders[n].values for n in names}
