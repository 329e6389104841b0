"""Laws made from other laws: transformed, truncated, folded, mixed and masked."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints, transforms

from lpjax._base.frozen import Frozen
from lpjax._numerics.elementary import at_least, at_most, log1mexp
from lpjax._numerics.roots import value_and_derivative
from lpjax.numpyro._law import Law, Logs, bounds_of, jit_if_plain, stack_columns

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


@dataclasses.dataclass(frozen=True, eq=False)
class Transformed(Law):
    """The image of a law under one monotone transform."""

    base: Law
    transform: Any

    @functools.cached_property
    def _decreasing(self) -> Array:
        try:
            return jnp.asarray(self.transform.sign) < 0
        except (NotImplementedError, AttributeError):
            return value_and_derivative(self.transform, jnp.asarray(self.base.centre()))[1] < 0

    def _ranges(self) -> tuple[Any, Any]:
        # These two work their codomain out from a domain that is seldom given, and a concrete sign.
        if type(self.transform) is transforms.AffineTransform:
            return constraints.real, constraints.real
        if type(self.transform) is transforms.ExpTransform:
            return constraints.real, constraints.positive
        return self.transform.domain, self.transform.codomain

    def bounds(self) -> tuple[Any, Any]:
        (first, last), (least, most) = map(bounds_of, self._ranges())

        def image(end: Any, limit: Any) -> Array:
            regular = (end > first) & (end < last)
            return jnp.where(
                regular, self.transform(jnp.where(regular, end, self.base.centre())), limit
            )

        low, high = self.base.bounds()
        start, end = jnp.where(self._decreasing, high, low), jnp.where(self._decreasing, low, high)
        return image(start, least), image(end, most)

    def centre(self) -> Array:
        return self.transform(self.base.centre())

    def has_exact_tails(self) -> bool:
        return self.base.has_exact_tails()

    def logs(self, x: Array) -> Logs:
        source = self.transform.inv(x)
        if type(self.transform) is transforms.PowerTransform:
            # NumPyro divides before it takes the log, which overflows.
            log_jacobian = jnp.log(jnp.abs(self.transform.exponent)) + jnp.log(x) - jnp.log(source)
        else:
            log_jacobian = self.transform.log_abs_det_jacobian(source, x)
        logs = self.base.logs_anywhere(source)
        return logs._replace(density=logs.density - log_jacobian).mirrored(self._decreasing)

    def quantile(self, u: Array, complement: Array) -> Array:
        swap = self._decreasing
        pair = jnp.where(swap, complement, u), jnp.where(swap, u, complement)
        return self.transform(self.base.move_inside(self.base.quantile(*pair)))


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
