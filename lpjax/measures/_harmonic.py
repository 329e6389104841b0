"""The harmonic measure."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpjax.extend import (
    Interval,
    at_most,
    bernoulli,
    log,
    log1p,
    polynomial,
    scan,
    tiny,
)
from lpjax.measures._base import Measure

# With n y >= 2 the direct sum falls by e^-2 a term; below, the series falls by 1/pi a term.
_SWITCH = 2
_DIRECT_TERMS = 20
_SERIES_TERMS = 34


def _direct_sum(y: Array, power: int) -> Array:
    def add(total: Array, k: Array) -> tuple[Array, None]:
        inside = k * y < 1
        term = jnp.exp(power * log1p(-jnp.where(inside, k * y, 0)))
        return total + jnp.where(inside, term, 0), None

    count = min(_DIRECT_TERMS, power // _SWITCH + 1)
    return scan(add, jnp.zeros_like(y), jnp.arange(1, count + 1, dtype=y.dtype))[0]


def _bernoulli_sum(y: Array, power: int) -> Array:
    """The same sum as y^n (B_m(1/y) - B_m(frac(1/y)))/m, with n the power and m = n + 1."""
    m = power + 1
    coefficients = [math.comb(m, k) * bernoulli(k) / m for k in range(min(m, _SERIES_TERMS) + 1)]
    total = polynomial([float(c / power**k) for k, c in enumerate(coefficients)], power * y) / y
    if m > _SERIES_TERMS:
        return total  # The periodic part is below (n y / 17)^n.
    fraction = 1 / y - jnp.floor(1 / y)
    return total - y**power * polynomial([float(c) for c in reversed(coefficients)], fraction)


@functools.partial(jax.jit, static_argnums=1)
def _sum_of_powers(log_y: Array, power: int) -> Array:
    y = jnp.maximum(jnp.exp(at_most(log_y, 0)), tiny(log_y))
    switch = min(_SWITCH / power, 0.5)
    return jnp.where(y < switch, _bernoulli_sum(at_most(y, switch), power), _direct_sum(y, power))


class Harmonic(Measure):
    """Mass `a` at each of the radii 1, 1/2, 1/3, ...: G⁻¹(t) = 1/⌈t/a⌉, for a > 0.

    φ(y) = a Σ (1 - k y)₊^(d-1) over k ≥ 1. The copula has a singular part, and so no density. It
    has no tail dependence, and its cdf goes up to dim = 12. Its tau comes from a grid, and is right
    to about 1e-3. At d = 2, φ has kinks that the second derivatives of tau miss.

    A gradient in `a` is NaN through `sample`, so use `expectation` for it.
    """

    has_atoms: ClassVar[bool] = True

    a: Array

    def __init__(self, a: ArrayLike) -> None:
        self._set_parameters(a=a)

    @classmethod
    def ranges(cls, dim: int) -> dict[str, Interval]:
        return {"a": Interval(0, low_open=True, note="a > 0")}

    def log_mass(self) -> Array:
        return jnp.log(self.a)

    def tail_rate(self, dim: int) -> float:
        return jnp.inf

    def log_radius(self, arrival: Array, dim: int) -> Array:
        return -log(jnp.maximum(jnp.ceil(arrival / self.a), 1))

    def phi(self, log_y: Array, dim: int) -> Array:
        return self.a * _sum_of_powers(log_y, dim - 1)
