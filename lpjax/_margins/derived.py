"""Laws made from other laws: transformed, truncated, folded, mixed and masked."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._base.frozen import Frozen
from lpjax._margins.law import Law, Logs, jit_if_plain, stack_columns
from lpjax._numerics.elementary import at_least, at_most, log1mexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _log_sum(terms: Array) -> Array:
    """`logsumexp` over the last axis, whose derivative is 0 where every term is -inf."""
    empty = (terms == -jnp.inf).all(axis=-1)
    return jnp.where(empty, -jnp.inf, jax.nn.logsumexp(jnp.where(empty[..., None], 0, terms), -1))


def _log_mass(law: Law, low: Array, high: Array, at_low: Logs, at_high: Logs) -> Array:
    """log P(low < X < high)."""
    from_below = at_high.lower < at_low.upper
    whole = jnp.where(from_below, at_high.lower, at_low.upper)
    part = jnp.where(from_below, at_low.lower, at_high.upper)
    log_share = jnp.where(part == -jnp.inf, -jnp.inf, part - whole)
    # On so short an interval the difference of the tails cancels, so the density is integrated.
    limit = -1e-3 if whole.dtype == np.float64 else -0.05
    short = (log_share > limit) & (high > low)
    start, width = jnp.where(short, low, law.centre()), jnp.where(short, high - low, 0)
    densities = jax.vmap(lambda node: law.logs(start + width * node).density, out_axes=-1)(
        ((_NODES + 1) / 2).astype(whole.dtype)
    )
    mean = _log_sum(densities + np.log(_WEIGHTS / 2).astype(whole.dtype))
    integral = mean + jnp.log(jnp.where(short, width, 1))
    return jnp.where(short, integral, whole + log1mexp(at_most(log_share, limit)))


class Transform(NamedTuple):
    """A monotone map between two intervals."""

    forward: Callable[[Array], Any]
    inverse: Callable[[Array], Any]
    log_jacobian: Callable[[Array, Array], Any]
    """log |dy/dx|, given both x and y."""
    decreasing: Array | bool = False
    codomain: tuple[Any, Any] = (-math.inf, math.inf)
    domain: tuple[Any, Any] = (-math.inf, math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Transformed(Law):
    """The image of a law under one monotone transform."""

    base: Law
    transform: Transform

    def bounds(self) -> tuple[Any, Any]:
        forward, _, _, decreasing, (least, most), (first, last) = self.transform

        def image(end: Any, limit: Any) -> Array:
            regular = (end > first) & (end < last)
            return jnp.where(regular, forward(jnp.where(regular, end, self.base.centre())), limit)

        low, high = self.base.bounds()
        start, end = jnp.where(decreasing, high, low), jnp.where(decreasing, low, high)
        return image(start, least), image(end, most)

    def centre(self) -> Array:
        return self.transform.forward(self.base.centre())

    def has_exact_tails(self) -> bool:
        return self.base.has_exact_tails()

    def logs(self, x: Array) -> Logs:
        source = self.transform.inverse(x)
        log_jacobian = self.transform.log_jacobian(source, x)
        logs = self.base.logs_anywhere(source)
        return logs._replace(density=logs.density - log_jacobian).mirrored(
            self.transform.decreasing
        )

    def quantile(self, u: Array, complement: Array) -> Array:
        swap = self.transform.decreasing
        pair = jnp.where(swap, complement, u), jnp.where(swap, u, complement)
        return self.transform.forward(self.base.move_inside(self.base.quantile(*pair)))


class Truncated(Law, Frozen):
    """A law given that it lies between two bounds, which may be infinite."""

    base: Law
    low: Any
    high: Any

    def bounds(self) -> tuple[Any, Any]:
        low, high = self.base.bounds()
        return at_least(self.low, low), at_most(self.high, high)

    @jit_if_plain
    def centre(self) -> Array:
        (low, high), centre = self.bounds(), self.base.centre()
        margin = jnp.minimum((high - low) / 2, jnp.exp(-self.base.logs(centre).density))
        return lax.stop_gradient(self.move_inside(jnp.clip(centre, low + margin, high - margin)))

    def _ends(self, like: Array) -> tuple[Array, Array, Logs, Logs, Array]:
        """The bounds, the base's logs there, and the log of the mass between them."""
        dtype = jnp.result_type(like, self.low, self.high)
        low, high = (jnp.asarray(end, dtype) for end in self.bounds())
        at_low, at_high = self.base.logs_anywhere(low), self.base.logs_anywhere(high)
        return low, high, at_low, at_high, _log_mass(self.base, low, high, at_low, at_high)

    @jit_if_plain
    def logs(self, x: Array) -> Logs:
        (low, high, at_low, at_high, total), at_x = self._ends(x), self.base.logs(x)
        lower = _log_mass(self.base, low, x, at_low, at_x)
        upper = _log_mass(self.base, x, high, at_x, at_high)
        return Logs(at_x.density - total, lower - total, upper - total)

    @jit_if_plain
    def quantile(self, u: Array, complement: Array) -> Array:
        _, _, at_low, at_high, total = self._ends(u)
        lower = jnp.logaddexp(at_low.lower, jnp.log(u) + total)
        upper = jnp.logaddexp(at_high.upper, jnp.log(complement) + total)
        return self.base.solve(lower - upper)


class Folded(Law, Frozen):
    """The law of |X|."""

    base: Law

    def bounds(self) -> tuple[Any, Any]:
        low, high = self.base.bounds()
        return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)

    @jit_if_plain
    def centre(self) -> Array:
        centre = self.base.centre()
        spread = jnp.minimum(jnp.exp(-self.base.logs(centre).density), self.bounds()[1])
        return lax.stop_gradient(jnp.maximum(jnp.abs(centre), spread / 2))

    @jit_if_plain
    def logs(self, x: Array) -> Logs:
        left, right = self.base.logs_anywhere(-x), self.base.logs_anywhere(x)
        return Logs(
            _log_sum(stack_columns(left.density, right.density)),
            _log_mass(self.base, -x, x, left, right),
            _log_sum(stack_columns(left.lower, right.upper)),
        )


class Mixture(Law, Frozen):
    """`components` has a law for each weight, or one law whose last axis runs over the weights."""

    logits: Array
    components: list[Law] | Law

    def _each(self, method: Any, x: Any = 0.0) -> Any:
        if isinstance(self.components, Law):
            return method(self.components, jnp.expand_dims(x, -1))
        return jax.tree.map(stack_columns, *(method(law, x) for law in self.components))

    def bounds(self) -> tuple[Any, Any]:
        low, high = self._each(lambda law, zero: [zero + end for end in law.bounds()])
        return low.min(axis=-1), high.max(axis=-1)

    def centre(self) -> Array:
        return self._each(lambda law, zero: zero + law.centre())[..., 0]

    @jit_if_plain
    def logs(self, x: Array) -> Logs:
        parts = self._each(lambda law, x: law.logs_anywhere(x)[:3], x)
        return Logs(*(_log_sum(part + jax.nn.log_softmax(self.logits)) for part in parts))


@dataclasses.dataclass(frozen=True, eq=False)
class Wrapper(Law):
    """A law that a subclass changes in one respect."""

    base: Law

    def bounds(self) -> tuple[Any, Any]:
        return self.base.bounds()

    def centre(self) -> Any:
        return self.base.centre()

    def contains(self, x: Array) -> Array:
        return self.base.contains(x)

    def has_exact_tails(self) -> bool:
        return self.base.has_exact_tails()

    def logs(self, x: Array) -> Logs:
        return self.base.logs(x)

    def quantile(self, u: Array, complement: Array) -> Array:
        return self.base.quantile(u, complement)


@dataclasses.dataclass(frozen=True, eq=False)
class Masked(Wrapper):
    """A law whose own density is left out where the mask is false."""

    mask: Any

    def logs(self, x: Array) -> Logs:
        logs = self.base.logs(x)
        return logs._replace(density=jnp.where(self.mask, logs.density, 0))
