"""Markdown output, shared by all sections."""

import importlib.metadata
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax

from experiments.benchmark.peers import PACKAGES
from experiments.benchmark.timing import Options


def number(value: float | None) -> str:
    """Three significant digits without an exponent, or a dash for a missing value."""
    if value is None:
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def progress(name: str) -> None:
    print(f"timing {name}", file=sys.stderr, flush=True)


def print_table(
    title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[str]]
) -> None:
    print(f"### {title}\n\n{note}\n")
    for cells in (header, ["---"] * len(header), *rows):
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


def print_setup(options: Options) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = map(_version, ("lpjax", "jax", "jaxlib", "numpy", "scipy", *PACKAGES))
    timing = f"median of {options.rounds} interleaved rounds after a warm-up"
    print("## Setup\n")
    print(f"- Machine: {_processor()}, {cores} cores, {platform.system()}.")
    print(
        f"- JAX device: {jax.devices()[0].device_kind}; keys: {jax.config.jax_default_prng_impl}."
    )
    print("- Threads: each library's default. XLA may use every core; NumPy code uses one.")
    print(f"- Versions: Python {platform.python_version()}, {', '.join(versions)}.")
    print(f"- Timing: {'a smoke run, not a measurement' if options.quick else timing}.")
