"""A generator given by a formula."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.compiling import compiled
from lpjax._base.checks import as_count, is_traced
from lpjax._base.frozen import static
from lpjax._numerics.elementary import at_least, at_most, eps, leading, log_huge, or_nan, tiny
from lpjax._numerics.logsums import floored, safe_log
from lpjax._numerics.taylor import taylor
from lpjax._numerics.user_functions import (
    CHECK_ROOM,
    MAX_CUSTOM_DIM,
    apply,
    as_params,
    find_breaks,
    listed,
    require_few,
    spread,
)
from lpjax.generators._base import Generator


class FromFunction(Generator):
    """The generator φ(x) = `phi(x, *params)`, for dim up to 32.

    The function maps one x ≥ 0 to a number, starts at 1 and falls to 0. It is checked at 600
    points to be d-monotone, and refused with the order that fails. `params` holds whatever should
    have a gradient, up to 64 numbers. Define the function once, since each new one compiles anew.

    Its derivatives come from a power series, so write it with `jax.numpy` from arithmetic, powers,
    roots, `exp`, `expm1`, `log`, `log1p`, hyperbolic functions, `arctan`, `erf`, `gammaln`, `abs`,
    `maximum`, `minimum`, `where` and sums. Any other operation on x is refused by name.

    The rounding of the formula limits the accuracy, so use `log1p` and `expm1`. Where it underflows
    or cancels, `logpdf` and the conditional laws are NaN. A tail that falls like a power goes on as
    that power past the largest float. Tail dependence is read far out, not in the limit.

    If R has an atom, however rare, there is no density, and gradients through a sample are NaN.
    That in p is also NaN at p = 1. All of it is far slower than a built-in family.
    """

    reaches_zero: ClassVar[bool] = False
    _check_room: ClassVar[int] = CHECK_ROOM

    function: Callable[..., Any] = static()
    params: tuple[Array, ...]

    def __init__(self, phi: Callable[..., Any], params: Any = ()) -> None:
        self._set(function=phi, params=as_params("phi", phi, params))
        require_few(self)

    def _probe(self) -> bool:
        return apply(self.function, jnp.ones(1, self.dtype), self.params).shape == (1,)

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return safe_log(self._formula(log_x)) - self._log_fall(log_x)

    def phi(self, log_x: Array, dim: int) -> Array:
        return self._formula(log_x) * jnp.exp(-self._log_fall(log_x))

    def _formula(self, log_x: Array) -> Array:
        return apply(self.function, _argument(log_x), self.params)

    @jax.jit
    def _far_powers(self, far: Array) -> Array:
        """-d log φ/d log x at the largest argument and well before it, or 0 where φ has gone."""
        log_x = jnp.stack([far, far - 10])
        fixed, at = lax.stop_gradient((self, log_x))
        alive = fixed._formula(at) > tiny(far) / eps(far)
        # A step of x gives x φ', where φ' itself would underflow.
        x = _argument(jnp.where(alive, log_x, 0))
        value, fall = taylor(self.function, self.params, x, -x, 1)
        return jnp.where(alive, fall / jnp.where(alive, value, 1), 0)

    def _log_fall(self, log_x: Array) -> Array:
        """Past the largest argument, a heavy tail goes on as the power that it has reached."""
        far = _log_far(log_x)
        power = self._far_powers(jnp.asarray(far, log_x.dtype))[0]
        return power * at_most(at_least(log_x - far, 0), 1e25)

    @functools.partial(jax.jit, static_argnums=2)
    def _expand(self, log_x: Array, order: int) -> tuple[Array, Array]:
        """t_k with x^k replaced by step^k, which keeps them in range, and the log of x/step."""
        x = _argument(log_x)
        fixed = lax.stop_gradient(self.params)
        derivative = jax.grad(self.function)
        first, second = (
            apply(f, lax.stop_gradient(x), fixed) for f in (derivative, jax.grad(derivative))
        )
        step = jnp.maximum(
            lax.stop_gradient(x), jnp.nan_to_num(-2 * first / second, nan=0, posinf=1)
        )
        log_ratio = at_most(log_x, _log_far(log_x)) - jnp.log(step)
        return taylor(self.function, self.params, x, -step, order), log_ratio

    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        scaled, log_ratio = self._expand(log_x, order)
        powers = leading(np.arange(order + 1), log_x) * log_ratio[None]
        return safe_log(scaled) + powers - self._log_fall(log_x)[None]

    def has_digits(self, log_x: Array, dim: int) -> Array:
        report = _examine(self, dim)
        # A log-convex tail never ends, so a value of 0 there is an underflow.
        gone = lax.stop_gradient(self)._formula(lax.stop_gradient(log_x)) < 1e3 * tiny(log_x)
        return ~(gone & report.log_convex) & (report.steady | (log_x <= _log_far(log_x)))

    def log_complement(self, log_x: Array, dim: int) -> Array:
        # Below the least float the terms go on as x^k, which needs finite derivatives at 0.
        least = -log_huge(log_x)
        probes = jnp.asarray([least, least + 8], log_x.dtype)
        terms = floored(lax.stop_gradient(self).log_terms(probes, dim, dim))
        rises = terms[:, 1] - terms[:, 0] - 8 * jnp.arange(dim + 1, dtype=log_x.dtype)
        regular = jnp.all(jnp.abs(rises) < 1e-2)
        return or_nan(regular | (log_x > least), super().log_complement(log_x, dim))

    def check(self, dim: int) -> None:
        as_count("dim (with FromFunction)", dim, 2, MAX_CUSTOM_DIM)
        report = None if is_traced(self) else _examine(self, dim)
        if report is None or is_traced(report):
            return
        subject = f"phi with params = {listed(self.params)}"
        if not report.spans:
            raise ValueError(
                f"{subject} must be 1 at x = 0, and fall to 0 within the range of {self.dtype}"
            )
        if report.failing_order <= dim:
            raise ValueError(
                f"{subject} is not {dim}-monotone: it fails at order {report.failing_order}, "
                f"near x = {float(report.failing_x):.4g}"
            )

    def is_valid(self, dim: int) -> Array:
        report = _examine(self, dim)
        return report.spans & (report.failing_order > dim)

    def term_cost(self, dim: int) -> int:
        return 4 * (dim + 1) ** 2  # Each product of two series spreads one into a matrix.

    def has_atom(self, dim: int) -> Array:
        return _examine(self, dim).has_atom

    def has_paths(self, dim: int) -> Array:
        return ~self.has_atom(dim)


def _log_far(like: Array) -> float:
    """The log of the largest argument. It leaves room for the formula's own factors."""
    return log_huge(like) - 10


def _argument(log_x: Array) -> Array:
    return jnp.exp(at_least(at_most(log_x, _log_far(log_x)), -log_huge(log_x)))


class _Report(NamedTuple):
    spans: Array
    failing_order: Array
    failing_x: Array
    has_atom: Array
    log_convex: Array
    steady: Array


def _at_breaks(generator: FromFunction, dim: int) -> tuple[Array, Array] | None:
    """Whether P(R > x) jumps where the formula changes, and whether it changes at all."""
    grid = np.exp(spread(2 * math.log(eps(generator)), -2 * math.log(eps(generator))))
    breaks = find_breaks(generator.function, generator.params, grid.astype(generator.dtype))
    if breaks is None:
        return None
    log_x = jnp.log(breaks.left)
    reaches = leading([1, 32], log_x) * (8 * eps(log_x) * (1 + jnp.abs(log_x)))[None]
    terms = jnp.exp(
        generator.log_terms(log_x[None, None] + jnp.stack([-reaches, reaches]), dim, dim)
    )
    before, after = jnp.sum(terms[:dim], axis=0)
    near, far = before - after - 2 * dim * reaches * jnp.min(terms[dim], axis=0)
    # The fall across an atom stays the same over a wider gap, and that across a cusp grows.
    noise = 16 * dim * eps(log_x) * before[0]
    atoms = breaks.found & (near > noise + tiny(log_x)) & (far < 1.02 * near + noise)
    return jnp.any(atoms), jnp.any(breaks.found)


@compiled(1)
def _examine(generator: FromFunction, dim: int) -> _Report:
    """Look at the terms where φ, and the radii of the orders d - 1 and d, have their quantiles."""
    generator = lax.stop_gradient(generator)
    levels = jnp.asarray(1 / (1 + np.exp(np.sinh(np.linspace(-2.9, 2.9, 200)))), generator.dtype)
    counted = np.arange(dim + 1)[:, None, None] < np.array([1, dim - 1, dim])[:, None]

    def terms(log_x: Array) -> Array:
        scaled, log_ratio = generator._expand(log_x, dim)
        powers = leading(np.arange(dim + 1), log_x) * log_ratio[None]
        return scaled * jnp.exp(powers - generator._log_fall(log_x)[None])

    reach = log_huge(levels)

    # Bisection ends with a point on either side of a jump, and needs only one copy of the formula.
    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, before, after = state
        middle = (low + high) / 2
        found = terms(middle)
        above = jnp.sum(jnp.where(counted, found, 0), axis=0) > levels
        pairs = ((middle, low), (high, middle), (found, before), (after, found))
        return tuple(jnp.where(above, *pair) for pair in pairs)

    edge, blank = (
        jnp.full((3, len(levels)), reach, levels.dtype),
        jnp.zeros((dim + 1, 3, len(levels)), levels.dtype),
    )
    halvings = 8 - round(math.log2(eps(levels)))
    roots, _, before, after = loops.repeat(halvings, halve, (-edge, edge, blank, blank))

    # A term of order k may not be negative, and up to order d - 2 it may not jump.
    k = leading(np.arange(dim + 1), roots)
    jumps = (
        (before[0] > 0)
        & (jnp.abs(before - after) > 10 * dim * eps(roots) ** 0.5)
        & (roots < reach - 1)
    )
    # Rounding shrinks with the terms, so a dip shows also where all of them are small.
    size = jnp.minimum(100 * jnp.max(jnp.abs(before[1:]), axis=0, keepdims=True), 1)
    negative = ~(
        jnp.minimum(before, after) > -(eps(roots) ** 0.6 * jnp.nan_to_num(size) + 8 * eps(roots))
    )
    orders = jnp.where(negative, k, jnp.where(jumps, k + 2, dim + 1)).min(axis=0).ravel()
    top, bottom = generator.phi(jnp.array([-reach, reach], levels.dtype), dim)
    last, earlier = generator._far_powers(jnp.asarray(_log_far(levels), levels.dtype))
    steady = jnp.abs(last - earlier) < eps(levels) ** 0.6 * last
    falls = steady | ~(jnp.abs(bottom) > 1e-5)
    atom = jnp.any(before[dim - 1] - after[dim - 1] > 0.01)
    if (exact := _at_breaks(generator, dim)) is not None:
        atom = jnp.where(exact[1], exact[0], atom)
    t0, t1, t2 = before[:3, 0, -1]
    return _Report(
        (jnp.abs(top - 1) < 1e-5) & falls,
        orders.min().astype(np.int32),
        jnp.exp(roots.ravel()[orders.argmin()]),
        atom,
        2 * (t2 / t1) * (t0 / t1) > 0.9999,
        steady,
    )
