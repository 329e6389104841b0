"""The interface of a continuous law, onto which NumPyro's classes and SciPy's names are mapped."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._numerics.elementary import at_most, eps, log1mexp, log_huge, tiny
from lpjax._numerics.roots import find_root

LOG_HALF = -math.log(2)

Function = TypeVar("Function", bound=Callable[..., Any])


class Logs(NamedTuple):
    """The logs of the density, of P(X ≤ x) and of P(X > x).

    Only the smaller tail needs relative precision. Where `trusted` is false it lacks that.
    """

    density: Array
    lower: Array
    upper: Array
    trusted: Array | bool = True

    def mirrored(self, where: Array | bool = True) -> "Logs":
        """The same for -X."""
        return self._replace(
            lower=jnp.where(where, self.upper, self.lower),
            upper=jnp.where(where, self.lower, self.upper),
        )

    def balanced(self) -> "Logs":
        """With the larger tail worked out from the smaller."""
        is_upper = self.upper < self.lower
        smaller = jnp.where(is_upper, self.upper, self.lower)
        return self._replace(lower=smaller, upper=log1mexp(smaller)).mirrored(is_upper)


def jit_if_plain(method: Function) -> Function:
    """`jit`, unless the law holds a user's own class, which need not survive flattening."""
    jitted = jax.jit(method)

    @functools.wraps(method)
    def run(law: Any, *arguments: Any) -> Any:
        numbers = (Array, np.ndarray, np.generic, int, float)
        plain = all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(law))
        return (jitted if plain else method)(law, *arguments)

    return run  # pyright: ignore[reportReturnType]


def stack_columns(*parts: Any) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)


def from_real_line(s: Array, low: Any, high: Any, unit: Any, free: Array) -> Array:
    """A rising map onto (low, high).

    It takes 0 to `unit` away from a single finite bound, and is `free` where there is none.
    """
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    both = has_low & has_high
    # The distance from the nearer bound keeps its digits.
    from_low = jnp.where(both, s < 0, has_low)
    power = jnp.exp(jnp.where(has_low | has_high, jnp.where(from_low, s, -s), 0))
    distance = jnp.where(both, (high - low) / (1 + power), unit) * power
    return jnp.where(has_low | has_high, jnp.where(from_low, low + distance, high - distance), free)


def move_inside(x: Array, low: Any, high: Any) -> Array:
    """Move a value that was rounded onto a bound to a neighbour inside."""

    def step(bound: Any) -> Array:
        size = jnp.where(jnp.isfinite(bound), jnp.abs(lax.stop_gradient(bound)), 0)
        return jnp.maximum(size * eps(x), tiny(x))

    low, high = jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype)
    return jnp.where(x <= low, low + step(low), jnp.where(x >= high, high - step(high), x))


class Law:
    """A continuous law of one number, whose parameters broadcast against its arguments."""

    def bounds(self) -> tuple[Any, Any]:
        """The ends of the support, which may be infinite."""
        raise NotImplementedError

    def centre(self) -> Any:
        """A point in the bulk, where nothing overflows."""
        raise NotImplementedError

    def logs(self, x: Array) -> Logs:
        """For x strictly inside the support."""
        raise NotImplementedError

    def has_exact_tails(self) -> bool:
        """Whether `logs` is trusted everywhere."""
        return True

    def contains(self, x: Array) -> Array:
        low, high = self.bounds()
        return (x > low) & (x < high)

    def move_inside(self, x: Array) -> Array:
        return move_inside(jnp.asarray(x), *self.bounds())

    def logs_anywhere(self, x: Array) -> Logs:
        inside, centre = self.contains(x), self.centre()
        logs = self.logs(jnp.where(inside, x, centre))
        # An invalid parameter stays NaN.
        kept = inside | jnp.isnan(logs.density)
        return Logs(
            jnp.where(kept, logs.density, -jnp.inf),
            jnp.where(kept, logs.lower, jnp.where(x < centre, -jnp.inf, 0)),
            jnp.where(kept, logs.upper, jnp.where(x < centre, 0, -jnp.inf)),
            logs.trusted | ~inside,
        )

    def quantile(self, u: Array, complement: Array) -> Array:
        """The x with P(X ≤ x) = u and P(X > x) = `complement`."""
        return self.solve(jnp.log(u) - jnp.log(complement))

    @jit_if_plain
    def solve(self, log_odds: Array) -> Array:
        """The x with this log of P(X ≤ x)/P(X > x)."""
        low, high = self.bounds()
        centre = jnp.asarray(self.centre(), jnp.result_type(self.centre(), log_odds))
        density = self.logs(centre).density
        # The root moves with the parameters, so the scale on which it is sought need not.
        centre, spread = lax.stop_gradient((centre, at_most(jnp.exp(-density), 1e30)))
        distance = lax.stop_gradient(jnp.where(jnp.isfinite(low), centre - low, high - centre))
        unit = jnp.where(jnp.isfinite(distance), distance, 1)

        def point(s: Array) -> Array:
            return self.move_inside(
                from_real_line(s, low, high, unit, centre + spread * jnp.sinh(s))
            )

        def shortfall(s: Array) -> Array:
            logs = self.logs(point(s))
            return log_odds - (logs.lower - logs.upper)

        start = jnp.zeros_like(lax.stop_gradient(log_odds + density))
        reach = log_huge(start)
        root = find_root(shortfall, start, -reach, reach)
        # A NaN, from a row or a parameter, would look like a root at one end.
        return jnp.where(jnp.isnan(log_odds + density), jnp.nan, point(root))
