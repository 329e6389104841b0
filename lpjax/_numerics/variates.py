"""Gamma and positive stable variates, in logs, for a whole array of streams at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics import loops
from lpjax._numerics.backend import settle
from lpjax._numerics.elementary import eps, log1p, sinpi, tiny
from lpjax._numerics.logarithm import log, log_positive, polynomial
from lpjax._numerics.streams import Stream, both_tails


@jax.custom_batching.custom_vmap
def any_left(pending: Array) -> Array:
    """`any`, taken over the axes of `vmap` too.

    For loops whose body leaves finished entries alone. With a batched condition, `while_loop`
    would copy its whole state in every round.
    """
    return jnp.any(pending)


@any_left.def_vmap
def _any_left_vmap(size: int, batched: Any, pending: Array) -> tuple[Array, bool]:
    return any_left(pending), False


def _log1p_remainder(t: Array) -> Array:
    """(log(1 + t) - t + t^2/2 - t^3/3)/t^2, which cancels badly for small t."""
    radius, terms = (1 / 32, 9) if t.dtype == np.float64 else (1 / 8, 6)
    series = polynomial([(-1) ** (k + 1) / (k + 4) for k in range(terms)], t) * t * t
    return jnp.where(jnp.abs(t) < radius, series, (log1p(t) - t) / (t * t) + (0.5 - t / 3))


def log_unit_gamma(stream: Stream, variance: Array) -> Array:
    """The log of a gamma variate with mean 1 and the given variance, which may be 0.

    Marsaglia and Tsang's rejection method for the shape 1/variance + 1, lowered by a power of a
    uniform. Each entry takes the first of its own proposals that passes, so its value does not
    depend on the others.
    """
    spread = lax.rsqrt(9 / variance + 6)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, accepted = state
        draws = stream.skip(3 * attempt + 1)
        angle = draws.uniform(0) - 0.5
        sine = jnp.sign(angle) * sinpi(jnp.abs(angle), 1 - jnp.abs(angle))
        normal = settle(jnp.sqrt(2 * draws.exponential(1)) * sine)
        t = spread * normal
        rejected = (t <= -1) | (normal * normal * _log1p_remainder(t) < -3 * draws.exponential(2))
        return attempt + 1, jnp.where((accepted == -1) & ~rejected, t, accepted)

    shape = jnp.broadcast_shapes(stream.state.low.shape, variance.shape)
    pending = jnp.full(shape, -1, stream.dtype)
    _, t = loops.while_loop(
        lambda state: any_left(state[1] == -1), propose, (jnp.int32(0), pending)
    )
    return jnp.log1p(variance * (2 / 3)) + 3 * log1p(t) - variance * stream.exponential(0)


def log_stable_power(stream: Stream, q: Array) -> Array:
    """q log S for S with Laplace transform exp(-s^q), by Kanter's representation."""
    u, v = both_tails(stream.bits(0))
    rest = 1 - q
    whole = sinpi(u, v)
    first = sinpi(q * u, rest + q * v) / whole
    second = sinpi(rest * u, q + rest * v) / whole
    first, second, waiting = settle((first, second, stream.exponential(1)))
    first, second = jnp.maximum(first, tiny(q)), jnp.maximum(second / waiting, tiny(q))
    return q * log_positive(first) + rest * log_positive(second)


def log_geometric(exponential: Array, log_rate: Array) -> Array:
    """log M for P(M > k) = exp(-rate k), also where M passes the largest float."""
    log_ratio, exact = log(exponential) - settle(log_rate), -math.log(eps(log_rate))
    count = 1 + jnp.floor(jnp.exp(jnp.minimum(log_ratio, exact)))
    return jnp.where(log_ratio < exact, log(count), log_ratio)
