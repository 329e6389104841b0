"""Everything that is tuned for one back end. The measured reasons are in docs/architecture.md."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


class Tuning(NamedTuple):
    """How many values to work on at once."""

    block: int
    """In one pass of a sampler."""
    pool: int
    """In the rows that one max-id loop works through."""
    lanes: int
    """In one round of that loop."""


# A CPU wants its work in cache. An accelerator wants as much at once as memory allows.
CPU = Tuning(block=2**17, pool=2**20, lanes=2**14)
ACCELERATOR = Tuning(block=2**25, pool=2**24, lanes=2**24)


def tuned(run: Callable[[Tuning], Tree], values: int) -> Tree:
    """Run with the tuning of the back end that the program is compiled for."""
    if values <= min(CPU):
        return run(CPU)
    return lax.platform_dependent(cpu=lambda: run(CPU), default=lambda: run(ACCELERATOR))


def _through_idle_loop(tree: Tree) -> Tree:
    never = lax.optimization_barrier(jnp.array(False))

    def change(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return ~state[0], jax.tree.map(jnp.zeros_like, state[1])

    return lax.while_loop(lambda state: state[0], change, (never, tree))[1]


@jax.custom_jvp
def _settle(tree: Tree) -> Tree:
    return lax.platform_dependent(tree, cpu=_through_idle_loop, default=lambda same: same)


@_settle.defjvp
def _settle_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return primals[0], tangents[0]


_settle_jitted = jax.jit(_settle)


def settle(tree: Tree) -> Tree:
    """The identity, but on a CPU the arrays are written out before their consumers run.

    XLA would otherwise fuse a row's work into the loop over its values and repeat it for each,
    and build chains too long for the processor to overlap. It cannot fuse across a loop, even
    one that never runs, and such a loop copies nothing.
    """
    if max(leaf.size for leaf in jax.tree.leaves(tree)) < 1024:
        return tree
    return _settle_jitted(tree)


def _polynomial_log(x: Array) -> Array:
    """log x = e log 2 + 2 atanh(s), for x = m 2^e with m near 1 and s = (m - 1)/(m + 1)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    # Two interleaved Horner chains halve the latency.
    even = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    odd = 2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17)))
    result = (exponent.astype(x.dtype) * math.log(2) + 2 * s) + s * s2 * (even + s2 * odd)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, special)


@jax.custom_jvp
def _log_float64(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_polynomial_log, default=jnp.log)


_log_float64.defjvps(lambda tangent, _, x: tangent / x)
_log_float64_jitted = jax.jit(_log_float64)


def log(x: Array) -> Array:
    """`jnp.log`, but vectorised in float64 on a CPU, where XLA calls libm for each value."""
    return _log_float64_jitted(x) if x.dtype == np.float64 and x.size > 1 else jnp.log(x)
