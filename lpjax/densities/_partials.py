"""What a law supplies for censored values, and for coordinates of exactly 0 or 1.

The cdf and its derivatives come with their rounding errors. They are functions of z, which falls
to 0 as u rises to 1. LOG_ZERO stands for z = 0.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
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


def _is_zero(excesses: Array) -> Array:
    return excesses == 0


class Nesting(NamedTuple):
    """Where the cdf is smooth: in z^p, for the p of the smallest nest where z meets another."""

    meetings: Array | None
    """That nest for each pair, numbered from the root down. None if there is only one."""
    powers: Array
    alone: Array
    """The power for a column that meets no other."""
    smooth_alone: Array
    """Whether the cdf is smooth in z itself there."""
    excesses: Array
    """Numbers that are 0 where two nests act as one. The cdf has a kink in them there."""
    smoothed: bool = True
    """Whether a column away from 0 makes the cdf smooth in all the others of its nest together."""

    def refusal(self) -> Array:
        """Zero, with derivatives of NaN in whatever would part two nests that act as one."""
        return refusal(_is_zero, self.excesses).sum()

    def meet(self, first: Array, second: Array) -> Array:
        if self.meetings is None:
            return jnp.zeros(jnp.broadcast_shapes(first.shape, second.shape), first.dtype)
        return self.meetings[first, second]


class EdgeEffects(NamedTuple):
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
    def log_partial(self, log_z: Array, uncensored: Array) -> Noisy:
        """The log of the size of the cdf's derivative in the `uncensored` log z, at least one."""

    def nesting(self) -> Nesting | None:
        """None if `log_partial` may not stand in for a difference."""
        return None

    def edge_effects(self) -> EdgeEffects:
        """By default a column at 0 or 1 takes no other along."""
        return EdgeEffects(jnp.zeros((1, 1)), jnp.zeros((1, 1), bool), jnp.array(False))

    def log_any(self, log_z: Array, uncensored: Array) -> Noisy:
        """`log_partial`, or `log_cdf` for a row that is all censored. Each runs only if needed."""
        some, zeros = uncensored.any(axis=0), jnp.zeros_like(log_z[0])

        def partial() -> Noisy:
            return self.log_partial(jnp.where(some, log_z, -2), uncensored | ~some)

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

    def log_partial(self, log_z: Array, uncensored: Array) -> Noisy:
        z = jnp.exp(log_z)
        u = jnp.where(uncensored, inside_unit_interval(jnp.exp(-z)), jnp.exp(-z))
        held = ~jnp.any(uncensored & (z < eps(z) ** 0.75), axis=0)
        margins = jnp.sum(jnp.where(uncensored, self.log_margins(log_z), 0), axis=0)
        return self._noisy(
            or_nan(held, floored(self.copula.log_partial_kernel(u, uncensored)) + margins)
        )


def on_faces(u: Array, at_zero: Array, at_one: Array) -> Array:
    """The cdf's derivatives at a u of 0 or 1, with those that are the same for every copula.

    A cdf is u along an axis through 1, and 0 on a face at 0.
    """
    zeros, below = (jnp.sum(flags, axis=0, keepdims=True) for flags in (u == 0, u < 1))
    at_zero = jnp.where(zeros > 1, 0, jnp.where(below == 1, 1, at_zero))
    at_one = jnp.where(zeros > 0, 0, jnp.where(below == 0, 1, at_one))
    return jnp.where(u == 0, at_zero, at_one)


class Limits(NamedTuple):
    """Where Rosenblatt's transform or its inverse is 0 or 1, with a flag for each value."""

    zero: Array
    """Its result is 0."""
    one: Array
    idle: Array
    """No result depends on the value, so a harmless one may stand in."""


def limits(effects: EdgeEffects, at_zero: Array, at_one: Array, inverse: bool) -> Limits:
    """Column by column. A coordinate's own 0 or 1 goes before the effects of earlier ones."""
    closeness, down, bounded = effects

    def step(state: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple, Limits]:
        column, zero, one = inputs
        # For each column: how close it is to the earlier ones at 1, and to the rest of them.
        to_one, to_rest, to_zero, beyond = state
        place = jnp.minimum(column, len(closeness) - 1)
        falls = to_zero[place] & ~bounded
        rises = beyond | (~falls & (to_one[place] > to_rest[place]))
        if inverse:
            # The least quantile of a bounded law is the edge of its support.
            least = (zero & (~bounded | (column == 0))) | (falls & ~one)
            one |= beyond | (rises & ~zero)
            found = Limits(least, one, beyond | ((falls | rises) & ~(zero | inputs[2])))
        else:
            idle = beyond | (zero & bounded)
            found = Limits(zero | (rises & ~one), one | (falls & ~zero), idle)
        close = closeness[place, :, None]
        state = (
            jnp.maximum(to_one, jnp.where(one, close, 0)),
            jnp.maximum(to_rest, jnp.where(one, 0, close)),
            to_zero | (zero & down[place, :, None]),
            beyond | (zero & bounded),
        )
        return state, found

    zeros = jnp.zeros((len(closeness), at_zero.shape[1]), closeness.dtype)
    start, columns = (zeros, zeros + 1, zeros > 0, zeros[0] > 0), np.arange(len(at_zero))
    return loops.scan(step, start, (columns.astype(np.int32), at_zero, at_one))[1]
