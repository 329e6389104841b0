"""What a generator supplies, and what follows from that."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from lpjax._backend.logarithm import fast_exp, log
from lpjax._base.checks import MAX_DIM, as_count
from lpjax._base.frozen import RadialLaw
from lpjax._numerics.elementary import at_least, inside_unit_interval, log_huge
from lpjax._numerics.logsums import floored, log_sum_exp
from lpjax._numerics.quadrature import tanh_sinh
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_level
from lpjax.generators import _lengths, _tails

Result = TypeVar("Result")


class Generator(RadialLaw, abc.ABC):
    """A d-monotone function φ, with φ(x) = E (1 - x/R)₊^(d-1) for a radius R.

    A family needs `log_phi` and `log_terms`; every other method has a general default that a
    closed form may replace. Arguments come as logs, because x under- and overflows when
    dependence is strong. No draw needs to be differentiable: gradients come from `log_terms`.
    """

    reaches_zero: ClassVar[bool] = True
    """Whether R is known to have a density down to 0, unless it is constant."""
    has_whole_frailty: ClassVar[bool] = False
    """Whether the frailty is a whole number, and `draw_frailty_step` applies."""
    has_plain_slopes: ClassVar[bool] = False
    """Whether `plain_phi` has accurate derivatives. It then serves gradients, and every p."""
    max_order: ClassVar[float] = math.inf
    """The most terms that `log_terms` gives."""
    ends_at_one: ClassVar[bool] = False
    """Whether φ ends at x = 1, and keeps its digits however near to 0 log x comes."""

    # Required.

    @abc.abstractmethod
    def log_phi(self, log_x: Array, dim: int) -> Array:
        """log φ(x)."""

    @abc.abstractmethod
    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        """log t_k(x) for k = 0, ..., order on a new first axis; t_k = (-x)^k φ⁽ᵏ⁾(x)/k!."""

    # Needed only if R is bounded or has an atom, or if the terms lose their digits.

    def log_radius_end(self, dim: int) -> Array | float:
        """The log of the largest value of R."""
        return jnp.inf

    def has_atom(self, dim: int) -> bool | Array:
        """Whether R takes some value with positive probability. The copula then has no density."""
        return False

    def has_paths(self, dim: int) -> bool | Array:
        """Whether the terms are accurate, and any atom lies at `log_radius_end`."""
        return True

    def has_digits(self, log_x: Array, dim: int) -> bool | Array:
        """Whether the terms at x are more than rounding. Densities are NaN where they are not."""
        return True

    # Closed forms. Each has a general default.

    def phi(self, log_x: Array, dim: int) -> Array:
        """φ(x)."""
        return fast_exp(self.log_phi(log_x, dim))

    def log_inverse(self, u: Array, dim: int) -> Array:
        """log φ⁻¹(u), for u strictly between 0 and 1."""
        return find_level(lambda log_x: self.log_phi(log_x, dim), log(u), jnp.zeros_like(u))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        """log φ⁻¹(u) from the finite logs of u and 1 - u, either of which may underflow.

        The default gives NaN where `log_phi` and `log_complement` do not reach that far.
        """
        return _tails.log_inverse(self, log_u, log_complement, dim)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        """log(1 - φ(x)), with all its digits near x = 0. The default gives NaN if it loses them."""
        return _tails.log_complement(self, log_x, dim)

    def tau(self, dim: int) -> Array | float:
        """Kendall's tau at p = 1, which is 1 - 4 ∫ t_1(φ⁻¹(u)) du."""
        rule = tanh_sinh(201, self.dtype)
        log_x = self.log_inverse(inside_unit_interval(jnp.asarray(rule.nodes)), dim)
        return 1 - 4 * jnp.sum(rule.weights * jnp.exp(floored(self.log_terms(log_x, 1, dim)[1])))

    def tail_indices(self, dim: int) -> tuple[Array | float, Array | float]:
        """(a, b) such that φ(x) falls like x^-a far out, and 1 - φ(x) rises like x^b from 0.

        They are limits, read here far into each tail.
        """
        depth = float(jnp.finfo(self.dtype).eps) ** 0.6
        u = jnp.array([depth**0.8, depth, 1 - depth], self.dtype)
        t0, t1, t2 = floored(self.log_terms(self.log_inverse(u, dim), 2, dim))
        nearer, lower = jnp.exp(t1 - t0)[:2]
        upper = at_least(1 - 2 * jnp.exp(t2[2] - t1[2]), 0)
        # An index that still grows belongs to a tail lighter than any power.
        return jnp.where(lower > 1.1 * nearer, jnp.inf, lower), upper

    def end_rates(self, dim: int) -> tuple[Array | float, Array | float]:
        """log |φ'(0)|, and the limit of -φ'/φ far out. Either may be infinite, or NaN if unknown.

        They give the slopes of the cdf on the edge of the cube.
        """
        log_x = -log_huge(self) * jnp.array([0.25, 0.4], self.dtype)
        nearer, first = floored(self.log_terms(log_x, 1, dim)[1]) - log_x
        steady = jnp.abs(first - nearer) < 100 * log_huge(log_x) * jnp.finfo(self.dtype).eps
        first = jnp.where(steady, first, jnp.where(first > nearer + 0.1, jnp.inf, jnp.nan))
        heavy = jnp.where(jnp.isfinite(self.tail_indices(dim)[0]), 0, jnp.nan)
        return first, jnp.where(self.log_radius_end(dim) < jnp.inf, jnp.inf, heavy)

    # Hooks for a faster draw.

    def has_frailty(self, dim: int) -> bool | Array:
        """Whether `draw_log_frailty` applies, which needs φ(x) = E exp(-M x)."""
        return False

    def prefers_frailty(self, dim: int) -> bool | Array:
        """Whether that is also faster than `draw_log_radius`, for a flat copula."""
        return self.has_frailty(dim)

    def draw_log_frailty(self, stream: Stream) -> Array:
        """log M, one for each stream."""
        raise NotImplementedError

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        """log R, one for each stream. P(R > x) is the sum of the first d terms."""

        def log_survival(log_x: Array) -> Array:
            return log_sum_exp(floored(self.log_terms(log_x, dim - 1, dim)))

        # The sum cannot come closer to 1 than its own rounding.
        depth = jnp.maximum(stream.exponential(0), 8 * float(jnp.finfo(stream.dtype).eps))
        return find_level(log_survival, -depth, stream.zeros())

    def has_plain_phi(self) -> bool | Array:
        """Whether `plain_phi` applies."""
        return False

    def plain_phi(self, x: Array) -> Array:
        """φ from x itself, far from under- and overflow. It speeds up draws at p = 1."""
        raise NotImplementedError

    def complement(self, log_x: Array, dim: int) -> Array:
        """1 - φ(x) with all its digits, for the draws of a rotated copula."""
        return jnp.exp(self.log_complement(log_x, dim))

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        """The log of the step from x over which log |φ⁽ᵒʳᵈᵉʳ⁾| falls by `fall`."""
        return _lengths.log_decay_length(self, log_x, order, fall, dim)

    def term_cost(self, dim: int) -> int:
        """The intermediate values behind one point's terms, which limit the size of a block."""
        return dim

    # Hooks for the last digits at the ends of a range, and for the variance of `expectation`.

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        """log |φ'(x)| less any constant, for a family whose slope can be nearly constant."""
        return self.log_terms(log_x, 1, dim)[1] - log_x

    def on_best_scale(
        self, dim: int, function: Callable[["Generator", Any], Result], points: Any
    ) -> Result:
        """`function(generator, points)`, for the most accurate generator of the same copula."""
        return function(self, points)

    def for_slopes(self) -> "Generator":
        """The same law to rounding, with no term that underflows while its derivative counts."""
        return self

    def draw_frailty_step(self, stream: Stream) -> tuple[Array, Array]:
        """log m and a weight w, such that E w m g(m) = Σ g(m) ∂P(M > m)/∂theta for any g.

        The stream is that of `draw_log_frailty`, and m should stay near its M.
        """
        raise NotImplementedError

    def beta_shape(self, dim: int) -> Array | None:
        """b, for a family whose R can be its largest value times Beta(dim, b) with b near 0."""
        return None

    def mean_log_radius(self, dim: int) -> tuple[Array, Array] | None:
        """E log R, and whether R is narrow enough for that to steady `expectation`'s slope."""
        return None


def check_generator(generator: Any, dim: Any) -> int:
    """Refuse anything but a generator that is valid in `dim` dimensions, and return `dim`."""
    if not isinstance(generator, Generator):
        raise ValueError(f"generator = {generator!r} must be a generator, such as Clayton(2.0)")
    dim = as_count("dim", dim, 2, MAX_DIM)
    generator.check(dim)
    return dim
