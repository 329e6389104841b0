"""The sizes and the tricks that suit each back end. docs/internals.md has the measured reasons."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.primitives import elementwise, is_below

Tree = TypeVar("Tree")


class Tuning(NamedTuple):
    """How many values to work on at once."""

    block: int
    """In one pass of a sampler."""
    pool: int
    """In the rows that one max-id loop works through."""
    lanes: tuple[int, int]
    """In one round of that loop: the least that is worth a round, and the most."""
    room: int
    """In any one intermediate array."""
    has_host: bool
    """Whether the device must wait for a host at each test of a loop."""


# A CPU wants its work in cache. An accelerator wants as much at once as memory allows.
# Arrays of lanes whose size is a power of two evict each other, which cost 60% at d = 10.
CPU = Tuning(block=2**17, pool=2**20, lanes=(20_000, 40_000), room=2**22, has_host=False)
ACCELERATOR = Tuning(block=2**24, pool=2**24, lanes=(50_000, 2**22), room=2**24, has_host=True)


def tuned(run: Callable[[Tuning], Tree], values: int) -> Tree:
    """Run with the tuning of the back end that the program is compiled for."""
    if is_below(values, CPU.lanes[0] + 1):
        return run(CPU)
    return lax.platform_dependent(cpu=lambda: run(CPU), default=lambda: run(ACCELERATOR))


def default_tuning() -> Tuning:
    """That of the default back end, for code that takes too long to be traced for both."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def kept_or_anew(kept: Array, compute: Callable[[Tree], Array], inputs: Tree) -> Array:
    """`kept`, which is `compute(inputs)`. An accelerator computes it again, and so stores none."""
    return lax.platform_dependent(
        cpu=lambda: kept, default=lambda: compute(jax.tree.map(lax.optimization_barrier, inputs))
    )


def _through_idle_loop(array: Array) -> Array:
    never = lax.optimization_barrier(jnp.array(False))
    # One barrier for both would give them one type inside a `shard_map`.
    barriers = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.while_loop(lambda state: state[0], barriers, (never, array))[1]


def _unless_tiny(array: Array) -> Array:
    return array if is_below(array.size, 64) else _through_idle_loop(array)


def _same(array: Array, *_: Any) -> Array:
    return array


_fusion_barrier = elementwise("fusion_barrier", _same, _unless_tiny, _same)
_own_buffer = elementwise("own_buffer", _same, _through_idle_loop, _same)
tangent_barrier = elementwise("tangent_barrier", _same, _unless_tiny, None)
"""A fusion barrier for an array and for its derivatives."""


@jax.custom_jvp
def _with_tangent_barrier(array: Array) -> Array:
    return array


_with_tangent_barrier.defjvp(lambda x, moves: (x[0], tangent_barrier(moves[0])))


def spread(values: Array, like: Array, is_tangent: bool = False) -> Array:
    """`values`, to be broadcast against `like`, which may be the one row of a batch's member.

    Reverse mode sums a product over that row. XLA gives both steps to a library, which takes one
    value at a time if an axis has length 1. In float32 they are several times as fast apart.
    """
    if like.dtype != np.float32 or not is_below(like.size, 64):
        return values
    barrier = tangent_barrier if is_tangent else _with_tangent_barrier
    return barrier(jnp.broadcast_to(values, like.shape))


def fusion_barrier(tree: Tree) -> Tree:
    """The identity, but on a CPU all but tiny arrays are written out before their consumers run.

    XLA would otherwise fuse a row's work into the loop over its values and repeat it for each,
    and build chains too long for the processor to overlap. It cannot fuse across a loop, even
    one that never runs, and such a loop copies nothing.
    """
    return jax.tree.map(_fusion_barrier, tree)


def own_buffer(tree: Tree) -> Tree:
    """A fusion barrier at any size, for arrays that are updated in place from their own values.

    JAX 0.10 on a CPU can fuse a reshape into such an update, which then reads what it has written.
    """
    return jax.tree.map(_own_buffer, tree)


def high_product_by_halves(word: Array, constant: int) -> Array:
    upper, lower = word >> 16, word & 0xFFFF
    big, small = np.uint32(constant >> 16), np.uint32(constant & 0xFFFF)
    middle = upper * small + ((lower * small) >> 16)
    return upper * big + (middle >> 16) + ((lower * big + (middle & 0xFFFF)) >> 16)


def _high_product_wide(word: Array, constant: int) -> Array:
    with jax.enable_x64(True):
        return ((word.astype(np.uint64) * np.uint64(constant)) >> np.uint64(32)).astype(np.uint32)


@functools.partial(jax.jit, static_argnums=1)
def high_product(word: Array, constant: int) -> Array:
    """The upper half of a 32-bit product.

    `lax.mulhi` would do, but JAX 0.10 cannot compile it in a sharded program.
    """
    wide = functools.partial(_high_product_wide, constant=constant)
    halves = functools.partial(high_product_by_halves, constant=constant)
    return lax.platform_dependent(word, cpu=wide, cuda=wide, default=halves)


def _order_by_bits(values: Array) -> Array:
    places = np.arange(values.shape[-1], dtype=np.int64)
    spare = np.int64(2 ** int(places[-1]).bit_length() - 1)
    with jax.enable_x64(True):
        bits = lax.bitcast_convert_type(values.astype(np.float64), np.int64)
        ordered = bits ^ ((bits >> np.int64(63)) & np.int64(2**63 - 1))
        return (lax.sort((ordered & ~spare) | places, is_stable=False) & spare).astype(np.int32)


@jax.jit
def rough_order(values: Array) -> Array:
    """`argsort` along the last axis, which may swap floats that differ only in their last bits.

    On a CPU those bits hold the index, since XLA sorts plain integers four times as fast.
    """
    return lax.platform_dependent(
        values, cpu=_order_by_bits, default=lambda x: jnp.argsort(x, stable=False).astype(np.int32)
    )
