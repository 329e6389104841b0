"""What a copula supplies for censored values: its cdf and every derivative, with their rounding.

They are functions of z, which falls to 0 as u rises to 1. LOG_ZERO stands for z = 0.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.loops import any_left
from lpjax._base.frozen import Frozen
from lpjax._numerics.derivatives import refusal
from lpjax._numerics.elementary import eps, inside_unit_interval, log_minus_log, or_nan
from lpjax._numerics.logsums import Tails, floored, safe_log


class Noisy(NamedTuple):
    value: Array
    noise: Array
    """The typical size of its rounding error."""


def _is_zero(gaps: Array) -> Array:
    return gaps == 0


class Nesting(NamedTuple):
    """Where the cdf is smooth: in z^p, for the p of the smallest nest where z meets another."""

    meetings: Array | None
    """That nest for each pair, numbered from the root down. None if there is only one."""
    powers: Array
    alone: Array
    """The power for a column that meets no other."""
    smooth_alone: Array
    """Whether the cdf is smooth in z itself there."""
    gaps: Array
    """Numbers that are 0 where two nests act as one. Their slopes then see a kink."""
    smoothed: bool = True
    """Whether a column away from 0 makes the cdf smooth in all the others of its nest together."""

    def refusal(self) -> Array:
        """Zero, with slopes of NaN in whatever would open a gap that is 0."""
        return refusal(_is_zero, self.gaps).sum()

    def meet(self, first: Array, second: Array) -> Array:
        if self.meetings is None:
            return jnp.zeros(jnp.broadcast_shapes(first.shape, second.shape), first.dtype)
        return self.meetings[first, second]


class Pulls(NamedTuple):
    """What a column given at 0 or 1 does to another. Matrices are (1, 1) if all pairs are alike."""

    closeness: Array
    """A column at 1 takes another there if this is above 1, and above that of any not at 1."""
    down: Array
    """Whether a column at 0 takes the other there."""
    bounded: Array
    """Whether the support ends before u = 0. A column on that edge takes all others to 1."""


class Partials(Frozen, abc.ABC):
    """Arrays are (columns, rows). The defaults are for z = -log u."""

    def log_scale(self, u: Tails) -> Array:
        return log_minus_log(*u)

    def log_margins(self, log_z: Array) -> Array:
        """log |du/d log z|."""
        return log_z - jnp.exp(log_z)

    @abc.abstractmethod
    def log_cdf(self, log_z: Array) -> Noisy:
        """With its relative precision near 0, if possible."""

    @abc.abstractmethod
    def log_partial(self, log_z: Array, seen: Array) -> Noisy:
        """The log of the size of the cdf's derivative in the `seen` log z, at least one a row."""

    def nesting(self) -> Nesting | None:
        """None if `log_partial` may not stand in for a difference."""
        return None

    def pulls(self) -> Pulls:
        """The default knows of none."""
        return Pulls(jnp.zeros((1, 1)), jnp.zeros((1, 1), bool), jnp.array(False))

    def log_any(self, log_z: Array, seen: Array) -> Noisy:
        """One or the other for each row. Each runs only if some row needs it."""
        some, zeros = seen.any(axis=0), jnp.zeros_like(log_z[0])

        def partial() -> Noisy:
            return self.log_partial(jnp.where(some, log_z, -2), seen | ~some)

        plain = loops.cond(
            any_left(~some), lambda: self.log_cdf(log_z), lambda: Noisy(zeros, zeros)
        )
        derived = loops.cond(any_left(some), partial, lambda: Noisy(zeros, zeros))
        return Noisy(*(jnp.where(some, *pair) for pair in zip(derived, plain, strict=True)))


class KernelPartials(Partials):
    """From the public kernels of a kind of copula, which take plain floats."""

    copula: Any

    def _noisy(self, value: Array) -> Noisy:
        size = 4 + self.copula.dim + jnp.abs(lax.stop_gradient(value))
        return Noisy(floored(value), eps(value) * size)

    def log_cdf(self, log_z: Array) -> Noisy:
        return self._noisy(floored(safe_log(self.copula.cdf_kernel(jnp.exp(-jnp.exp(log_z))))))

    def log_partial(self, log_z: Array, seen: Array) -> Noisy:
        z = jnp.exp(log_z)
        u = jnp.where(seen, inside_unit_interval(jnp.exp(-z)), jnp.exp(-z))
        held = ~jnp.any(seen & (z < eps(z) ** 0.75), axis=0)
        margins = jnp.sum(jnp.where(seen, self.log_margins(log_z), 0), axis=0)
        return self._noisy(or_nan(held, floored(self.copula.log_partial_kernel(u, seen)) + margins))
