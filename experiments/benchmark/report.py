"""The tables that each section returns, and the record of where they were measured."""

import datetime
import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from experiments.benchmark.peers import PACKAGES
from experiments.benchmark.timing import Options
from lpjax._backend import kernel

Lines = Iterator[tuple[str, str]]
"""Pieces of work, each with its result."""


class Table(NamedTuple):
    title: str
    note: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def number(value: float | None) -> str:
    """Three significant digits without an exponent, or a dash for a missing value."""
    if value is None:
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def pair(values: Iterable[float | None]) -> str:
    return " / ".join(map(number, values))


def progress(name: str) -> None:
    print(f"timing {name}", file=sys.stderr, flush=True)


def lines_of(
    parts: Mapping[str, Callable[[Options], Lines]], options: Options
) -> list[tuple[str, str]]:
    """The lines of the parts that the options select."""
    lines = []
    for name, part in parts.items():
        if options.selects(name):
            progress(name)
            lines += part(options)
    return lines


def print_table(table: Table) -> None:
    print(f"### {table.title}\n\n{table.note}\n")
    for cells in (table.header, ["---"] * len(table.header), *table.rows):
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    for line in text.splitlines():
        if line.startswith("model name"):
            return line.partition(":")[2].strip() + (" with AVX-512" if "avx512f" in text else "")
    return platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} not installed"


def setup(options: Options) -> dict[str, str]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = map(_version, ("lpjax", "jax", "jaxlib", "numpy", "scipy", *PACKAGES))
    timing = f"median of {options.rounds} interleaved rounds after a warm-up"
    return {
        "date": datetime.date.today().isoformat(),
        "machine": f"{_processor()}, {cores} cores, {platform.system()}",
        "device": f"{jax.devices()[0].device_kind}; keys: {jax.config.jax_default_prng_impl}",
        "route": kernel.description(),
        "threads": "each library's default. XLA may use every core; NumPy code uses one",
        "versions": f"Python {platform.python_version()}, {', '.join(versions)}",
        "timing": "a smoke run, not a measurement" if options.quick else timing,
    }
