"""Monte Carlo means whose gradients hold over the whole range of the parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from lpjax._numerics.checks import MAX_ROWS, as_count, is_traced
from lpjax.copulas import Copula, OuterPowerCopula, ReciprocalCopula
from lpjax.measures import NegativeLogistic
from lpjax.sampling.coupled import CoupledOuterPowerSampler, CoupledReciprocalSampler
from lpjax.sampling.engine import run


@jax.custom_jvp
def _times_change(factor: Array, rate: Array) -> Array:
    """Zero, with `factor` times the derivative of `rate` as its derivative."""
    return jnp.zeros_like(factor)


_times_change.defjvps(None, lambda tangent, _, factor, rate: factor * tangent.astype(factor.dtype))


def _add_jump(rate: Array, weight: Array, total: Array, on: Array, off: Array) -> Array:
    jump = jnp.tensordot(weight, on.astype(total.dtype) - off, 1) / len(weight)
    return total + _times_change(lax.stop_gradient(jump).astype(total.dtype), rate)


def expectation(
    key: Array, f: Callable[[Array], Any], copula: Copula, n: int, *, dtype: DTypeLike | None = None
) -> Any:
    """The mean of `f(row)` over `n` exact rows, with an unbiased gradient of bounded variance.

    Use it near p = 1, where gradients through `sample` are noisy, and where they are NaN: at
    p = 1 with an atom in the radius, and in `Harmonic`'s `a`.

    Args:
        key: A JAX random key. The rows have the law of `copula.sample`, but are other rows.
        f: A continuous, piecewise smooth function of one row. It may return an array or a pytree,
            and may close over parameters of its own. The gradient calls it up to five times a row.
        copula: Any copula.
        n: The number of rows.
        dtype: float32 or float64; by default JAX's own default.
    """
    n = as_count("n", n, 1, MAX_ROWS)
    if not isinstance(copula, Copula):
        raise ValueError(f"copula = {copula!r} must be a copula, such as GumbelCopula(2.0, 3)")
    each = jax.vmap(f)
    if isinstance(copula.core, NegativeLogistic):
        # Its paths are smooth for every p.
        return jax.tree.map(lambda x: jnp.mean(x, 0), each(copula.sample(key, n, dtype=dtype)))

    copula.check()
    if isinstance(copula, OuterPowerCopula):
        sampler = CoupledOuterPowerSampler(copula.dim, "auto")
        rates = sampler.rates(copula.generator, copula.p)
    else:
        assert isinstance(copula, ReciprocalCopula)
        sampler = CoupledReciprocalSampler(copula.dim, "auto", None, any_positive_p=False)
        rates = sampler.rates(copula.measure, copula.p)
    values, weights = run(sampler, copula.core, copula.p, key, n, dtype)
    rows, *others = jnp.split(values, 1 + 2 * len(rates), axis=1)
    if not is_traced((rows, copula)) and jnp.isnan(rows).any():
        raise RuntimeError(f"some rows of {copula} passed the cap on points")
    mean = jax.tree.map(lambda x: jnp.mean(x, 0), each(rows))
    if not is_traced(copula):
        return mean

    for rate, weight, on, off in zip(rates, weights, others[::2], others[1::2], strict=True):
        add_jump = functools.partial(_add_jump, rate, weight)
        mean = jax.tree.map(add_jump, mean, *(each(lax.stop_gradient(x)) for x in (on, off)))
    return mean
