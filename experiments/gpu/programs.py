"""Compiles a function for an A100 with XLA's CUDA compiler, and counts what the program does."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

# NVIDIA's published figures for the card, under the names that XLA gives them.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "cuda_compute_capability": "{major: 8}",
}
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NAME = re.compile(r"%([\w.-]+)")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", re.M)
_INSTRUCTION = re.compile(r"^  (?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(?:, (.*))?$", re.M)
_ENTRY = re.compile(r"\.entry (\w+)\(.*?^\{\n(.*?)^\}", re.M | re.S)
_LAUNCH = re.compile(r"(\w+) grid: \[([\d, ]+)\] threads: \[([\d, ]+)\]")


@functools.cache
def a100() -> jax.sharding.Sharding:
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    topology = topologies.get_topology_desc(
        platform="cuda",
        target_config=f'gpu_device_info {{{card}}} platform_name: "CUDA"',
        topology="1x1x1",
    )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for_a100(function: Callable[..., Any], *arguments: Any, dump: Path) -> Any:
    types = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=a100()), arguments
    )
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):  # It picks some block sizes.
        return jax.jit(function).lower(*types).compile({"xla_dump_to": str(dump)})


class _Instruction(NamedTuple):
    name: str
    type: str
    operation: str
    operands: str
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its result."""
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.type)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
            for bits, shape in arrays
        )


@dataclasses.dataclass
class Counts:
    """Both sides of a branch count. A loop whose length depends on the data counts once."""

    kernels: int = 0
    """Launches."""
    traffic: int = 0
    """The bytes of the kernels' operands and results."""
    loops: int = 0
    """Those that wait for the host at each test."""
    branches: int = 0
    """Each waits for the host once."""


def count(program_text: str) -> Counts:
    computations, counts = {}, Counts()
    for entry, name, body in _COMPUTATION.findall(program_text):
        lines = [_Instruction(*parts) for parts in _INSTRUCTION.findall(body)]
        if len(lines) != body.count("\n"):
            raise ValueError(f"XLA's text of {name} has a line in an unknown form")
        computations[entry or name] = {line.name: line for line in lines}

    def visit(name: str, times: int) -> None:
        for line in (lines := computations[name]).values():
            called = [part for part in _NAME.findall(line.attributes) if part in computations]
            if line.operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line.attributes)
                counts.loops += not known
                for part in re.findall(r"body=%([\w.-]+)", line.attributes) if known else called:
                    visit(part, times * int(known[1]) if known else times)
            elif line.operation in ("conditional", "call"):
                counts.branches += times * (line.operation == "conditional")
                for part in called:
                    visit(part, times)
            elif line.operation not in _NO_KERNEL:
                operands = (lines[operand] for operand in _NAME.findall(line.operands))
                counts.kernels += times
                counts.traffic += times * (line.size + sum(operand.size for operand in operands))

    visit("ENTRY ", 1)
    return counts


def count_instructions(dump: Path) -> int | None:
    """The PTX of each kernel times its threads, or None if there is a loop, a branch or a sum."""
    (launches,) = (path.read_text() for path in dump.glob("*.thunk_sequence.txt"))
    if re.search("kWhile|kConditional|_reduce_", launches):
        return None
    ptx = "".join(path.read_text() for path in dump.glob("*.ptx"))
    lengths = {
        name: len(re.findall(r"^\s*[@a-z].*;", body, re.M)) for name, body in _ENTRY.findall(ptx)
    }
    return sum(
        lengths[name] * math.prod(map(int, f"{grid},{threads}".split(",")))
        for name, grid, threads in _LAUNCH.findall(launches)
    )
