"""Work on rows that a user has spread over devices, without gathering them."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from lpjax._numerics import loops

Function = TypeVar("Function", bound=Callable[..., Array])


def automatic_parts(rows: Array) -> int:
    """Into how many equal runs the compiler may have split these rows, on automatic axes."""
    mesh, count = jax.typeof(rows).sharding.mesh, math.prod(rows.shape[:-1])
    if jax.export.is_symbolic_dim(count):
        return 1
    return math.gcd(count, math.prod(mesh.shape[name] for name in mesh.auto_axes))


def on_own_rows(function: Function) -> Function:
    """Run `function(model, rows, *static)` on each device's rows, if explicit axes split them."""

    @functools.wraps(function)
    def run(model: Any, rows: Array, *static: Any) -> Array:
        sharding = jax.typeof(rows).sharding
        if all(axes is None for axes in sharding.spec):
            return function(*loops.in_one_type((model, rows)), *static)
        mesh, by_rows = sharding.mesh, PartitionSpec(*sharding.spec[:-1])
        return jax.shard_map(
            lambda model, rows: function(model, rows, *static),
            mesh=mesh,
            in_specs=(PartitionSpec(), by_rows),
            out_specs=by_rows,
            axis_names=set(mesh.explicit_axes),
        )(model, jax.sharding.reshard(rows, NamedSharding(mesh, by_rows)))

    return cast(Function, run)
