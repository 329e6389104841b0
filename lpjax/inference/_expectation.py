"""Monte Carlo means whose gradients hold over the whole range of the parameters."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from lpjax._backend import loops
from lpjax._backend.members import map_members
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import MAX_ROWS, as_count, as_method, as_shape, is_traced
from lpjax._base.weak_terms import Coupled, Jump, Nudge
from lpjax._numerics.derivatives import tangent_only
from lpjax.copulas import Copula
from lpjax.copulas._base import require_copula

# In values: the most that are drawn at once, and beyond that the most in each block.
_AT_ONCE, _BLOCK = 2**22, 2**20
_SHRINK = 2.0**-32


def _mean(values: Array) -> Array:
    mean = jnp.mean(values, axis=0)
    if not jnp.issubdtype(values.dtype, jnp.floating) or values.dtype.itemsize < 4:
        return mean
    # The sum of large values overflows where their mean does not. Small ones must not be scaled.
    scaled = lax.optimization_barrier(jnp.mean(values * _SHRINK, axis=0)) / _SHRINK
    return jnp.where(jnp.isfinite(mean), mean, scaled)


def _directional_term(f_of_rows: Callable[[Array], Any], nudge: Nudge) -> Any:
    change = tangent_only(jnp.asarray(nudge.parameter, nudge.rows.dtype))
    # The second call takes out the derivatives in whatever f closes over.
    moved, still = f_of_rows(nudge.rows + change * nudge.direction), f_of_rows(nudge.rows)
    return jax.tree.map(lambda a, b: _mean(a) - _mean(b), moved, still)


def _difference_term(f_of_rows: Callable[[Array], Any], jump: Jump) -> Any:
    def term(on: Array, off: Array) -> Array:
        dtype = _mean(on).dtype
        steps, weight = on.astype(dtype) - off.astype(dtype), jump.weight.astype(dtype)
        total = jnp.tensordot(weight, steps, 1, precision="highest") / len(weight)
        return lax.stop_gradient(total) * jnp.asarray(jump.parameter, dtype)

    return jax.tree.map(term, f_of_rows(jump.on), f_of_rows(jump.off))


def _mean_of_rows(f_of_rows: Callable[[Array], Any], copula: Copula, drawn: Coupled) -> Any:
    if not is_traced((drawn.rows, copula)) and jnp.isnan(drawn.rows).any():
        raise RuntimeError(f"some rows of {copula} passed the cap on points")
    terms = [_directional_term(f_of_rows, nudge) for nudge in drawn.nudges]
    terms += [_difference_term(f_of_rows, jump) for jump in drawn.jumps]
    return jax.tree.map(
        lambda values, *more: _mean(values) + sum(map(tangent_only, more)),
        f_of_rows(drawn.rows),
        *terms,
    )


def _zero_unless(wanted: Array, values: Array) -> Array:
    return jnp.where(jnp.expand_dims(wanted, range(1, values.ndim)), values, jnp.zeros_like(values))


def _mean_by_scan(function: Callable[[Any], Any], count: int) -> Any:
    return jax.tree.map(_mean, lax.map(function, np.arange(count, dtype=np.uint32)))


def _mean_by_calls(function: Callable[[Any], Any], count: int) -> Any:
    results = map(function, np.arange(count, dtype=np.uint32))
    return jax.tree.map(lambda *values: _mean(jnp.stack(values)), *results)


def expectation(
    key: Array,
    f: Callable[[Array], Any],
    copula: Copula,
    n: int,
    *,
    method: Literal["auto", "sobol"] = "auto",
    dtype: DTypeLike | None = None,
) -> Any:
    """The mean of `f(row)` over `n` exact rows, with an unbiased gradient of bounded variance.

    Use it near p = 1, where gradients through `sample` are noisy, and where they are NaN: at
    p = 1 in many dimensions or with an atom in the radius, and in `Harmonic`'s `a`. It gains
    little if `f` is sharp, as a narrow softmax is.

    Args:
        key: A JAX random key. The rows have the law of `copula.sample`, but may be others.
        f: A continuous, piecewise smooth function of one row. It may return an array or a pytree,
            and may close over parameters of its own. The gradient calls it up to five times a row.
        copula: Any copula. For a batch, the result has `batch_shape` in front, and each member has
            n rows of its own.
        n: The number of rows. Memory does not grow with it, in the gradient either.
        method: "sobol" takes the quasi-random rows of `sample`, which are far more precise. The
            gradient is then the derivative of the number returned, with the limits of `sample`.
        dtype: float32 or float64; by default JAX's own default.

    Examples:
        >>> def mean_of_larger(copula):
        ...     return lpjax.expectation(jax.random.key(0), jnp.max, copula, 100_000)
        >>> gradient = jax.grad(mean_of_larger)(lpjax.GumbelCopula(1.0, dim=2))
        >>> print(f"{gradient.p:.2f}")  # It is -2 log(2)/9.
        -0.15
    """
    n = as_count("n", n, 1, MAX_ROWS)
    require_copula(copula)
    as_method(method, ("auto", "sobol"))
    copula.check()
    batch = batch_shape_of(copula)
    members, width = math.prod(batch), math.prod(batch) * copula.dim
    as_shape((n, *batch))

    def mean_of(f_of_rows: Callable[[Array], Any], size: int, start: Any) -> Any:
        """Over `size` rows. Each member of a batch has a run of the key's rows to itself."""

        def of_one(member: tuple[Copula, Any]) -> Any:
            one, first = member
            if method == "sobol":
                drawn = Coupled(one.sample(key, size, start=first, method=method, dtype=dtype))
            else:
                drawn = one.sample_coupled(key, size, start=first, dtype=dtype)
            return _mean_of_rows(f_of_rows, one, drawn)

        if not batch:
            return of_one((copula, start))
        firsts = np.arange(members, dtype=np.uint32).reshape(batch) * np.uint32(size)
        return map_members(of_one, (copula, firsts + np.uint32(members) * start), None)

    if n * width <= _AT_ONCE:
        return mean_of(jax.vmap(f), n, 0)

    copula = copula._packed()  # A loop would carry each power of a large tree by itself.
    # Means of means: one long sum in float32 would lose digits, in reverse mode too.
    side = min(math.ceil(math.sqrt(n * width / _BLOCK)), math.isqrt(n))
    size = -(-n // side**2)

    def block(index: Any) -> Any:
        start = index * np.uint32(size)
        wanted = jnp.arange(size, dtype=np.uint32) + start < n

        def f_of_rows(rows: Array) -> Any:
            return jax.tree.map(functools.partial(_zero_unless, wanted), jax.vmap(f)(rows))

        return mean_of(f_of_rows, size, start)

    # A loop in Python compiles nothing new. Only a trial shows whether f closes over a tracer.
    if is_traced((key, copula)) or is_traced(first := block(np.uint32(0))):
        mean_over, body = _mean_by_scan, loops.recomputed(block)
    else:
        mean_over, body = _mean_by_calls, lambda index: block(index) if index else first
    mean = mean_over(lambda i: mean_over(lambda j: body(i * np.uint32(side) + j), side), side)
    return jax.tree.map(lambda value: value * (size * side**2 / n), mean)
