"""Spread rows over devices, each of which computes only its own."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._numerics.random import Word


def _row_axes(sharding: NamedSharding) -> tuple[str, ...]:
    names = sharding.spec[0] if len(sharding.spec) else None
    return () if names is None else names if isinstance(names, tuple) else (names,)


def _parts(sharding: NamedSharding) -> int:
    return math.prod(sharding.mesh.shape[name] for name in _row_axes(sharding))


def as_sharding(requested: Any, shape: tuple[int, ...]) -> NamedSharding | None:
    if requested is None:
        return None
    if isinstance(requested, PartitionSpec):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            raise ValueError(f"out_sharding = {requested} needs a mesh: call it under jax.set_mesh")
        requested = NamedSharding(mesh, requested)
    if not isinstance(requested, NamedSharding):
        raise ValueError(f"out_sharding = {requested!r} must be a NamedSharding or a PartitionSpec")
    if any(entry is not None for entry in requested.spec[1 if shape else 0 :]):
        raise ValueError(
            f"out_sharding = {requested.spec} may split only the first axis of the rows: "
            "several mesh axes can share it, as in P(('x', 'y'))"
        )
    if shape and shape[0] % _parts(requested):
        raise ValueError(
            f"shape = {shape}: its first axis must be a multiple of the {_parts(requested)} shards"
        )
    return requested


def on_each_device(
    draw: Callable[..., Any], sharding: NamedSharding | None, shape: tuple[int, ...], *inputs: Any
) -> Any:
    """Run `draw(shape, offset, *inputs)` for each device's share of the rows."""
    if sharding is None:
        return draw(shape, Word.of(0), *inputs)
    axes = _row_axes(sharding)
    local = (shape[0] // _parts(sharding), *shape[1:]) if axes else shape

    def share(*inputs: Any) -> Any:
        index: Array | int = lax.axis_index(axes).astype(np.uint32) if axes else 0
        return draw(local, Word.of(index * math.prod(local)), *inputs)

    spec = PartitionSpec(axes) if axes else PartitionSpec()
    # The loops' states start constant and come to vary by device, which the check would refuse.
    return jax.shard_map(
        share, mesh=sharding.mesh, in_specs=PartitionSpec(), out_specs=spec, check_vma=False
    )(*inputs)
