"""The incomplete gamma and beta functions in logs, with derivatives in every argument.

JAX's own underflow in the tails, and `betainc` has no derivative in its shapes.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._margins.law import Logs, stack_columns
from lpjax._numerics.elementary import STIRLING, at_most, eps, log1mexp

# A continued fraction needs about ten times the square root of its shape.
_MAX_TERMS = 100_000
_STIRLING_FROM = 10

_State = tuple[Array, ...]


def _by_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of a short vector that has a `while_loop`, made fit for reverse mode."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        jacobian = _by_forward_mode(jax.jacfwd(function))(*primals)
        return wrapped(*primals), (jacobian * jnp.broadcast_to(*tangents, jacobian.shape)).sum(-1)

    return wrapped


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same for a function of several numbers, which then broadcasts."""
    of_vector = jnp.vectorize(_by_forward_mode(lambda v: function(*v)), signature="(n)->()")
    return jax.jit(lambda *numbers: of_vector(stack_columns(*numbers)))


def _log_fraction(first: Array, term: Callable[[Array], tuple[Array, Array, Array]]) -> Array:
    """log(first + a₁/(b₁ + a₂/(b₂ + ...))) by Steed's method.

    `term(k)` gives aₖ as two factors, then bₖ. The first factor is 0 at an integer shape, which
    ends the fraction but not its derivative, so the test for the end takes it as at least 1.
    """

    def step(state: _State) -> _State:
        k, total, change, bound, inverse = state
        factor, rest, denominator = term(k)
        following = 1 / (denominator + factor * rest * inverse)
        ratio = rest * following * jnp.where(k == 1, 1, -inverse)
        change *= factor * ratio
        bound *= jnp.maximum(jnp.abs(factor), 1) * jnp.abs(ratio)
        return k + 1, total + change, change, bound, following

    def unconverged(state: _State) -> Array:
        k, total, _, bound, _ = state
        return (k == 1) | (bound > eps(first) / 8 * jnp.abs(total))

    one = jnp.ones_like(first)
    state = loops.while_loop(
        lambda state: unconverged(state) & (state[0] < _MAX_TERMS),
        step,
        (one, first, one, one, jnp.zeros_like(first)),
    )
    return jnp.where(unconverged(state), jnp.nan, jnp.log(state[1]))


@_elementwise
def _log_gamma_divisor(a: Array, x: Array) -> Array:
    """The log of xᵃ exp(-x)/Γ(a) over the lower tail for x < a + 1, or else over the upper."""
    is_lower = x < a + 1

    def term(k: Array) -> tuple[Array, Array, Array]:
        # The lower fraction is the beta function's, in the limit of a large second shape.
        last = a + (2 * k - 1)
        rest = (a + (k - 1)) * k * (x / last) ** 2
        denominator = k + k * x / last + (a + k) * (a - x + (2 * k + 1)) / (last + 2)
        return (
            jnp.where(is_lower, 1, a - k),
            jnp.where(is_lower, rest, k),
            jnp.where(is_lower, denominator, x - a + (2 * k + 1)),
        )

    return _log_fraction(jnp.where(is_lower, a * (a - x + 1) / (a + 1), x - a + 1), term)


@_elementwise
def _log_beta_divisor(a: Array, b: Array, x: Array, y: Array) -> Array:
    """The log of xᵃ yᵇ/B(a, b) over the lower tail, for x < (a + 1)/(a + b + 2) and y = 1 - x.

    DiDonato and Morris's fraction, in which nothing cancels for a large shape.
    """
    offset = a * y - b * x + 1

    def term(k: Array) -> tuple[Array, Array, Array]:
        last = a + (2 * k - 1)
        rest = (a + (k - 1)) * (a + b + (k - 1)) * k * (x / last) ** 2
        return (
            b - k,
            rest,
            k + k * (b - k) * x / last + (a + k) * (offset + k * (1 + y)) / (last + 2),
        )

    return _log_fraction(a * offset / (a + 1), term)


def _log_peak(a: Array) -> Array:
    """log(aᵃ exp(-a)/Γ(a)), whose terms cancel for a large a."""
    is_large = a > _STIRLING_FROM
    large, small = jnp.where(is_large, a, _STIRLING_FROM), jnp.where(is_large, 1, a)
    series = sum(weight * (1 / large) ** (2 * k + 1) for k, weight in enumerate(STIRLING))
    direct = small * jnp.log(small) - small - lax.lgamma(small)
    return jnp.where(is_large, jnp.log(large / (2 * math.pi)) / 2 - series, direct)


def _log_fall(a: Array, x: Array, log_x: Array) -> Array:
    """log(xᵃ exp(-x)) less its greatest value, which it has at x = a."""
    near = jnp.abs(x - a) < a / 2
    excess = jnp.where(near, x - a, 0) / a
    return jnp.where(near, a * (jnp.log1p(excess) - excess), a * (log_x - jnp.log(a)) - (x - a))


def _with_complement(log_kernel: Array, log_divisor: Array) -> Logs:
    tail = at_most(log_kernel - log_divisor, -eps(log_kernel))
    return Logs(log_kernel, tail, log1mexp(tail))


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b)."""
    peaks = _log_peak(a) + _log_peak(b) - _log_peak(a + b)
    return -a * jnp.log1p(b / a) - b * jnp.log1p(a / b) - peaks


def gamma_logs(a: Array, x: Array, log_x: Array) -> Logs:
    """The gamma law of shape a and rate 1, with the density of log X."""
    kernel = _log_peak(a) + _log_fall(a, x, log_x)
    # An x that has overflowed has a tail of 0, whatever the divisor.
    divisor = _log_gamma_divisor(a, at_most(x, float(jnp.finfo(x.dtype).max) / 4))
    return _with_complement(kernel, divisor).mirrored(x >= a + 1)


def beta_logs(a: Array, b: Array, log_x: Array, log_y: Array) -> Logs:
    """The beta law at x = 1 - y, with the density of log(X/(1 - X))."""
    x, y, total = jnp.exp(log_x), jnp.exp(log_y), a + b
    kernel = _log_peak(a) + _log_peak(b) - _log_peak(total)
    kernel += _log_fall(a, total * x, jnp.log(total) + log_x)
    kernel += _log_fall(b, total * y, jnp.log(total) + log_y)
    is_upper = x * (b + 1) > y * (a + 1)
    pairs = zip((b, a, y, x), (a, b, x, y), strict=True)
    divisor = _log_beta_divisor(*(jnp.where(is_upper, *pair) for pair in pairs))
    return _with_complement(kernel, divisor).mirrored(is_upper)
