"""What a generator supplies."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from lpjax._backend.logarithm import log
from lpjax._base.checks import MAX_DIM, as_count
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_level
from lpjax._parametric import PROBE_ROWS, RadialLaw
from lpjax.generators import _defaults

Result = TypeVar("Result")


class Generator(RadialLaw, abc.ABC):
    """A d-monotone function φ, with φ(x) = E (1 - x/R)₊^(d-1) for a radius R.

    A family is a subclass that gives two methods, `log_phi` and `log_terms`. Its annotated
    attributes are its parameters, unless they are marked `lpjax.static()`, and the class method
    `ranges(dim)` gives an `Interval` for each. `lpjax.extend` has the tools that the built-in
    families are written with, and `register_family` gives the class a name.

    x comes as its log, because it under- and overflows when dependence is strong. No draw needs
    to be differentiable, since gradients come from `log_terms`.

    Every other method has a default, and they follow in four groups. The first is needed if R is
    bounded or has an atom, or if the terms lose their digits: results are wrong without it. The
    others are closed forms, faster draws, and refinements at the ends of a range.
    """

    # What a family must give.

    @abc.abstractmethod
    def log_phi(self, log_x: Array, dim: int) -> Array:
        """log φ(x)."""

    @abc.abstractmethod
    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        """log t_k(x) for k = 0, ..., order on a new first axis; t_k = (-x)^k φ⁽ᵏ⁾(x)/k!."""

    # 1. Needed only if R is bounded or has an atom, or if the terms lose their digits.

    reaches_zero: ClassVar[bool] = True
    """Whether R is known to have a density down to 0, unless it is constant."""
    max_order: ClassVar[float] = math.inf
    """The most terms that `log_terms` gives."""

    def log_radius_end(self, dim: int) -> Array | float:
        """The log of the largest value of R."""
        return jnp.inf

    def has_atom(self, dim: int) -> bool | Array:
        """Whether R takes some value with positive probability. The copula then has no density."""
        return False

    def has_paths(self, dim: int) -> bool | Array:
        """Whether draws have pathwise derivatives.

        That needs accurate terms, and any atom must lie at `log_radius_end`.
        """
        return True

    def has_digits(self, log_x: Array, dim: int) -> bool | Array:
        """Whether the terms at x are more than rounding. Densities are NaN where they are not."""
        return True

    # 2. Closed forms. The defaults search or integrate.

    def phi(self, log_x: Array, dim: int) -> Array:
        """φ(x)."""
        return jnp.exp(self.log_phi(log_x, dim))

    def log_inverse(self, u: Array, dim: int) -> Array:
        """log φ⁻¹(u), for u strictly between 0 and 1."""
        return find_level(lambda log_x: self.log_phi(log_x, dim), log(u), jnp.zeros_like(u))

    def log_inverse_from_logs(self, log_u: Array, log_complement: Array, dim: int) -> Array:
        """log φ⁻¹(u) from the finite logs of u and 1 - u, either of which may underflow.

        The default gives NaN where `log_phi` and `log_complement` do not reach that far.
        """
        return _defaults.log_inverse_from_logs(self, log_u, log_complement, dim)

    def log_complement(self, log_x: Array, dim: int) -> Array:
        """log(1 - φ(x)), with all its digits near x = 0. The default gives NaN if it loses them."""
        return _defaults.log_complement(self, log_x, dim)

    def tau(self, dim: int) -> Array | float:
        """Kendall's tau at p = 1."""
        return _defaults.tau(self, dim)

    def tail_indices(self, dim: int) -> tuple[Array | float, Array | float]:
        """(a, b) such that φ(x) falls like x^-a far out, and 1 - φ(x) rises like x^b from 0."""
        return _defaults.tail_indices(self, dim)

    def end_rates(self, dim: int) -> tuple[Array | float, Array | float]:
        """log |φ'(0)|, and the limit of -φ'/φ far out. Either may be infinite, or NaN if unknown.

        They give the derivatives of the cdf on the edge of the cube.
        """
        return _defaults.end_rates(self, dim)

    # 3. Faster draws and gradients.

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
        """log R, one for each stream. The default inverts its survival function."""
        return _defaults.draw_log_radius(self, stream, dim)

    def complement(self, log_x: Array, dim: int) -> Array:
        """1 - φ(x) with all its digits, for the draws of a rotated copula."""
        return jnp.exp(self.log_complement(log_x, dim))

    def log_decay_length(self, log_x: Array, order: Array, fall: Array, dim: int) -> Array:
        """The log of the step from x over which log |φ⁽ᵒʳᵈᵉʳ⁾| falls by `fall`."""
        return _defaults.log_decay_length(self, log_x, order, fall, dim)

    def term_cost(self, dim: int) -> int:
        """The intermediate values behind one point's terms, which limit the size of a block."""
        return dim

    # 4. The last digits at the ends of a range, and the variance of `expectation`.

    ends_at_one: ClassVar[bool] = False
    """Whether φ ends at x = 1, and keeps its digits however near to 0 log x comes."""
    has_whole_frailty: ClassVar[bool] = False
    """Whether the frailty is discrete, and `draw_frailty_step` applies."""

    def log_relative_slope(self, log_x: Array, dim: int) -> Array:
        """log |φ'(x)| less any constant, for a family whose φ' can be nearly constant."""
        return self.log_terms(log_x, 1, dim)[1] - log_x

    def on_best_scale(
        self, dim: int, function: Callable[["Generator", Any], Result], points: Any
    ) -> Result:
        """`function(generator, points)`, for the most accurate generator of the same copula."""
        return function(self, points)

    def for_slopes(self) -> "Generator":
        """The same law to rounding, with no term that underflows while its derivative counts.

        That happens at Joe's theta = 1, where a gradient through `sample` is biased without it.
        """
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
        """E log R, and whether R is narrow enough for it to serve as a control variate."""
        return None

    # Kept for programs of earlier releases. No draw uses these three.

    has_plain_slopes: ClassVar[bool] = False

    def has_plain_phi(self) -> bool | Array:
        return False

    def plain_phi(self, x: Array) -> Array:
        return self.phi(log(x), 2)

    def _probe(self) -> bool:
        log_x = jnp.zeros(PROBE_ROWS, self.dtype)
        shapes = self.log_phi(log_x, 2).shape, self.log_terms(log_x, 2, 2).shape
        return shapes == ((PROBE_ROWS,), (3, PROBE_ROWS))


def check_generator(generator: Any, dim: Any) -> int:
    """Refuse anything but a generator that is valid in `dim` dimensions, and return `dim`."""
    if not isinstance(generator, Generator):
        raise ValueError(f"generator = {generator!r} must be a generator, such as Clayton(2.0)")
    dim = as_count("dim", dim, 2, MAX_DIM)
    generator.check(dim)
    return dim
