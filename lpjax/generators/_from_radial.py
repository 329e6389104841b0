"""A generator given by the quantile function of its radius."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._backend.logarithm import log
from lpjax._base.checks import as_count
from lpjax._base.frozen import static
from lpjax._numerics.derivatives import without_derivatives_if
from lpjax._numerics.elementary import (
    at_least,
    at_most,
    eps,
    leading,
    log1mexp,
    log_huge,
    or_nan,
    tiny,
)
from lpjax._numerics.logsums import safe_log
from lpjax._numerics.quadrature import integrate, tanh_sinh
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import find_root, value_and_derivative
from lpjax._numerics.user_functions import (
    CHECK_ROOM,
    MAX_CUSTOM_DIM,
    apply,
    as_params,
    concrete_result,
    find_breaks,
    joints,
    listed,
    quadrature_tolerance,
    require_few,
    spread,
)
from lpjax.generators._base import Generator


class FromRadial(Generator):
    """The generator φ(x) = E (1 - x/R)₊^(d-1), with R = `quantile(U, *params)`, for dim up to 32.

    The function maps one u in (0, 1) to a positive radius, and never falls. `sample_survival` is
    exact for any such function. All else needs φ, which is found by quadrature: that takes a
    smooth function, and one with steps or kinks is refused. `params` is as in `FromFunction`.

    u cannot come closer to 1 than one unit in the last place, which is the absolute error of φ.
    `logpdf` and the conditional laws are NaN where they need an unbounded radius beyond its
    quantile at 100 such units from 1. Tail dependence is read far out, not in the limit.

    A cap or a floor is found however rarely it binds. With a flat piece there is no density. With a
    flat piece, a kink or a step, gradients through a sample are NaN, and so are those of φ in
    `params`. That of a sample in p is also NaN at p = 1.
    """

    reaches_zero: ClassVar[bool] = False
    _check_room: ClassVar[int] = CHECK_ROOM

    quantile: Callable[..., Any] = static()
    params: tuple[Array, ...]

    def __init__(self, quantile: Callable[..., Any], params: Any = ()) -> None:
        self._set(quantile=quantile, params=as_params("quantile", quantile, params))
        require_few(self)

    def _probe(self) -> bool:
        return apply(self.quantile, jnp.ones(1, self.dtype), self.params).shape == (1,)

    def _log_quantile(self, u: Array) -> Array:
        radius = apply(self.quantile, at_most(u, 1 - eps(u) / 2), self.params)
        return log(at_most(at_least(radius, tiny(u)), math.exp(log_huge(u))))

    def log_phi(self, log_x: Array, dim: int) -> Array:
        return self.log_terms(log_x, 0, dim)[0]

    def _locate(self, log_x: Array) -> tuple[Array, Array, Array]:
        """The logit of P(R <= x), and whether x lies below or above all the radii in reach."""
        low, high = -log_huge(log_x) / 2, -math.log(eps(log_x))

        def log_radius(logit: Array) -> Array:
            return self._log_quantile(jax.nn.sigmoid(logit))

        ends = lax.stop_gradient(log_radius(jnp.array([low, high], log_x.dtype)))
        below, above = log_x <= ends[0], log_x >= ends[1]
        inside = jnp.where(
            below | above, lax.stop_gradient(log_radius(jnp.zeros_like(log_x))), log_x
        )
        root = find_root(lambda logit: inside - log_radius(logit), jnp.zeros_like(log_x), low, high)
        return root, below, above

    def log_complement(self, log_x: Array, dim: int) -> Array:
        # The terms from t_0 to t_(d-1) add up to P(R > x).
        root, below, above = self._locate(log_x)
        terms = jnp.exp(self.log_terms(log_x, dim - 1, dim))
        rest = jnp.sum(terms[1:], axis=0) + jnp.where(below, 0, jax.nn.sigmoid(root))
        small = (terms[0] < 0.5) | above
        value = jnp.where(small, jnp.log1p(-at_most(terms[0], 0.5)), safe_log(rest))
        # The quadrature leaves out radii this rare.
        return or_nan(value > -log_huge(log_x) / 2 - math.log(eps(log_x)) / 2, value)

    def log_terms(self, log_x: Array, order: int, dim: int, refinement: int = 1) -> Array:
        # A quadrature rule that straddles a kink is far less accurate in its derivatives.
        return without_derivatives_if(
            _is_broken, self, self._log_terms(log_x, order, dim, refinement)
        )

    def _log_terms(self, log_x: Array, order: int, dim: int, refinement: int) -> Array:
        # t_k is the mean of the binomial probability of k in d - 1 trials with the chance x/R,
        # over the u where R > x. `logit` marks the start of those.
        root, below, above = self._locate(log_x)
        logit = jnp.where(below, -log_huge(log_x) / 2, root)

        k = np.arange(min(order, dim - 1) + 1)
        log_binomials = leading(np.log([math.comb(dim - 1, int(i)) for i in k]), log_x)
        k = leading(k, log_x)

        def binomial(u: Array) -> Array:
            log_chance = at_most(log_x - self._log_quantile(u), -(eps(u) ** 2))
            return jnp.exp(log_binomials + k * log_chance + (dim - 1 - k) * log1mexp(log_chance))

        # Below the median the nodes are spread in log u, where a small x has its features.
        log_span = jax.nn.softplus(-at_most(logit, 0)) - math.log(2)
        upper_span = jax.nn.sigmoid(-jnp.where(logit > 0, logit, 0))

        def integrand(share: Array, rest: Array) -> Array:
            u = jnp.exp(-log_span * share) / 2
            return log_span * u * binomial(u) + upper_span * binomial(1 - upper_span * rest)

        nodes = (121 if log_x.dtype == np.float64 else 49) * refinement
        terms = safe_log(integrate(integrand, tanh_sinh(nodes, log_x.dtype)))
        if order == dim:
            # d t_d is x times the density of R.
            derivative = value_and_derivative(self._log_quantile, jax.nn.sigmoid(root))[1]
            last = jnp.where(below | (derivative <= 0), -jnp.inf, -safe_log(dim * derivative))
            terms = jnp.concatenate([terms, last[None]])
        return jnp.where(above, -jnp.inf, terms)

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        return log(apply(self.quantile, stream.uniform(0), self.params))

    def term_cost(self, dim: int) -> int:
        return 8 * dim

    def has_atom(self, dim: int) -> Array:
        radii = _on_grid(self)
        return jnp.any(radii[1:] == radii[:-1]) | _flaws(lax.stop_gradient(self))[0]

    def has_digits(self, log_x: Array, dim: int) -> Array:
        # u resolves P(R > x) only down to its own rounding, unless R ends there anyway.
        u = jnp.asarray([1 - 100 * eps(log_x), 1], log_x.dtype)
        last, end = apply(self.quantile, u, lax.stop_gradient(self.params))
        return (end < 1.01 * last) | (log_x < jnp.log(last))

    def log_radius_end(self, dim: int) -> Array:
        # Only a constant radius has both an atom and pathwise derivatives.
        radii = _on_grid(self)
        return jnp.where(radii[0] == radii[-1], jnp.log(radii[-1]), jnp.inf)

    def check(self, dim: int) -> None:
        as_count("dim (with FromRadial)", dim, 2, MAX_CUSTOM_DIM)
        if not concrete_result(_rises, self, dim, traced=True):
            raise ValueError(
                f"quantile with params = {listed(self.params)} must be positive and finite "
                "on (0, 1), and never fall"
            )

    def is_valid(self, dim: int) -> Array:
        return _rises(self, dim)

    def check_margins(self, dim: int) -> None:
        if not concrete_result(_is_smooth, self, dim, traced=True):
            raise ValueError(
                "a copula needs a smooth quantile function, but with params = "
                f"{listed(self.params)} it has steps or kinks. "
                "sample_survival draws Z exactly for any radius"
            )

    def has_margins(self, dim: int) -> Array:
        return _is_smooth(self, dim)

    def has_paths(self, dim: int) -> Array:
        return _is_smooth(self, dim) & ~_is_broken(lax.stop_gradient(self))


@compiled()
def _flaws(generator: FromRadial) -> tuple[Array, Array]:
    """Whether the quantile function has a flat piece, and whether it has a kink or a step."""
    dtype, function, params = generator.dtype, generator.quantile, generator.params
    reach = -math.log(8 * eps(generator))
    grid = (1 / (1 + np.exp(-spread(-2 * reach, reach)))).astype(dtype)
    breaks = find_breaks(function, params, grid)
    if breaks is None:
        return jnp.array(False), jnp.array(False)
    flat, kink, jump = joints(function, params, breaks, breaks.left * (1 - breaks.left))
    return jnp.any(flat), jnp.any(kink | jump)


def _is_broken(generator: FromRadial) -> Array:
    return _flaws(generator)[1]


def _on_grid(generator: FromRadial) -> Array:
    u = np.linspace(0.002, 0.998, 250, dtype=generator.dtype)
    return apply(generator.quantile, jnp.asarray(u), generator.params)


@compiled(1)
def _rises(generator: FromRadial, dim: int) -> Array:
    radii = _on_grid(generator)
    rising = radii[1:] >= radii[:-1] * (1 - 8 * eps(radii))
    return jnp.all(rising) & (radii[0] > 0) & (radii[-1] < jnp.inf)


@compiled(1)
def _is_smooth(generator: FromRadial, dim: int) -> Array:
    """Whether a finer rule confirms φ over the range where the margins have their mass."""
    generator = lax.stop_gradient(generator)
    log_x = jnp.log(_on_grid(generator)[::10] / dim)
    coarse, fine = (jnp.exp(generator.log_terms(log_x, 0, dim, times)) for times in (1, 2))
    return jnp.all(jnp.abs(coarse - fine) <= quadrature_tolerance(fine))
