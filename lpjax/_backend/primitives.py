"""Operations that need to know of `vmap`, where a function sees only one member's small arrays.

Their code is chosen when a program is lowered, which is after every transformation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

WIDE = 32
"""From this length on, a last axis is worth vectorising."""


def is_below(size: Any, limit: int) -> bool:
    """Whether a size is known to be small. That of a symbolic shape is not."""
    return not jax.export.is_symbolic_dim(size) and size < limit


def elementwise(
    name: str,
    default: Callable[[Array], Array],
    on_cpu: Callable[[Array], Array],
    tangent: Callable[[Array, Array, Array], Array] | None,
) -> Callable[[Array], Array]:
    """A function of one array.

    `tangent` takes that of the argument, the value and the argument. None says that it is linear.
    """
    primitive = Primitive(f"lpjax_{name}")

    def with_members_last(arrays: Any, axes: Any) -> tuple[Array, int]:
        # Only the last axis is vectorised, and `vmap` likes to put the members on the first.
        (array,), (axis,) = arrays, axes
        own = [size for at, size in enumerate(array.shape) if at != axis and size != 1]
        if not own or not is_below(own[-1], WIDE) or is_below(array.shape[axis], WIDE):
            return primitive.bind(array), axis
        # Automatic axes may split the members, and the reshape below would gather them.
        if jax.typeof(array).sharding.mesh.auto_axes or jax.sharding.get_abstract_mesh().auto_axes:
            return primitive.bind(array), axis
        moved = jnp.moveaxis(array, axis, -1)
        # Without the reshape, XLA would work in the old order and then copy the result.
        return primitive.bind(moved.ravel()).reshape(moved.shape), array.ndim - 1

    program = jax.jit(primitive.bind)

    def eagerly(array: Array) -> Array:
        with jax.disable_jit(False):  # Or the program would come back here without end.
            return program(array)

    primitive.def_impl(eagerly)
    primitive.def_abstract_eval(lambda aval: aval)
    if tangent is None:
        ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    else:
        ad.defjvp2(primitive, tangent)
    batching.primitive_batchers[primitive] = with_members_last
    mlir.register_lowering(primitive, mlir.lower_fun(default, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    return primitive.bind


_batched_like = Primitive("lpjax_batched_like")


def _with_members_first(arrays: Any, axes: Any) -> tuple[Array, int]:
    value = arrays[0]
    if axes[0] is None:
        other, axis = next(pair for pair in zip(arrays, axes, strict=True) if pair[1] is not None)
        value = jax.vmap(lambda _: value, axis)(other)
    return _batched_like.bind(jnp.moveaxis(value, axes[0] or 0, 0), *arrays[1:]), 0


_batched_like.def_impl(lambda value, *_: value)
_batched_like.def_abstract_eval(lambda value, *_: value)
ad.primitive_jvps[_batched_like] = lambda x, tangents: (_batched_like.bind(*x), tangents[0])
batching.primitive_batchers[_batched_like] = _with_members_first
mlir.register_lowering(_batched_like, lambda context, value, *_: [value])


def batched_like(results: Any, inputs: Any) -> Any:
    """The results, with an axis in front for each `vmap` over any of the inputs.

    In `grad(jit(vmap(f)))`, JAX assumes that a `custom_jvp` and its rule put that axis in the same
    place. So both pass their results through here, unless the rule calls the function itself.
    """
    return jax.tree.map(lambda value: _batched_like.bind(value, *jax.tree.leaves(inputs)), results)
