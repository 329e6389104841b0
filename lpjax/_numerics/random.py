"""Counter-based random streams, one for each row, and the variates that they give.

A stream is SplitMix64 (Steele, Lea and Flood, 2014): draw c of the state s is a fixed hash of
s + c * GOLDEN. A row's state is itself draw i of the key's stream, so any value of any row can be
computed on its own. JAX has no 64-bit integers unless x64 is on, so a state is two uint32 words.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from lpjax._backend import loops
from lpjax._backend.logarithm import log, log_positive, polynomial
from lpjax._backend.tuning import fusion_barrier, high_product
from lpjax._base.checks import as_count, as_key
from lpjax._base.frozen import Frozen, static
from lpjax._numerics.elementary import eps, log1p, sinpi, tiny

_GOLDEN = 0x9E3779B97F4A7C15
_MIX_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31

Counter = int | np.ndarray | Array


class Word(NamedTuple):
    """A 64-bit unsigned integer, with arithmetic modulo 2^64."""

    high: Any
    low: Any

    @staticmethod
    def of(value: Counter) -> "Word":
        """From non-negative integers, concrete or traced."""
        if not isinstance(value, Array):
            wide = np.asarray(value, np.uint64)
            return Word((wide >> np.uint64(32)).astype(np.uint32), wide.astype(np.uint32))
        high = (value >> 32).astype(np.uint32) if value.dtype.itemsize == 8 else np.uint32(0)
        return Word(high, value.astype(np.uint32))

    def plus(self, other: "Word") -> "Word":
        low = jnp.add(self.low, other.low)
        return Word((low < self.low).astype(np.uint32) + self.high + other.high, low)

    def times(self, constant: int) -> "Word":
        high, low = Word.of(constant)
        carried = high_product(jnp.asarray(self.low), int(low))
        return Word(carried + jnp.multiply(self.low, high) + jnp.multiply(self.high, low),
                    jnp.multiply(self.low, low))  # fmt: skip

    def xor_shifted(self, shift: int) -> "Word":
        moved_low = (self.low >> shift) | (self.high << (32 - shift))
        return Word(self.high ^ (self.high >> shift), self.low ^ moved_low)

    def wide(self) -> Array:
        return (jnp.asarray(self.high).astype(np.uint64) << 32) | self.low.astype(np.uint64)


@jax.jit
def _mix(word: Word) -> Word:
    for shift, multiplier in _MIX_STEPS:
        word = word.xor_shifted(shift).times(multiplier)
    return word.xor_shifted(_LAST_SHIFT)


@jax.jit
def _mix_wide(word: Array) -> Array:
    for shift, multiplier in _MIX_STEPS:
        word = (word ^ (word >> shift)) * np.uint64(multiplier)
    return word ^ (word >> _LAST_SHIFT)


def _stride(counter: Counter | Word) -> Word:
    if isinstance(counter, Word):
        return counter.times(_GOLDEN)
    if isinstance(counter, Array):
        return Word.of(counter).times(_GOLDEN)
    return Word.of(np.multiply(np.asarray(counter, np.uint64), np.uint64(_GOLDEN)))


def as_start(start: Any) -> Array | np.ndarray:
    """The index of the first row as three words: high, low, and 1 if it is negative."""
    if not isinstance(start, Tracer):
        return np.array([*divmod(as_count("start", start, 0, 2**63 - 1), 2**32), 0], np.uint32)
    index = jnp.asarray(start)
    if index.shape or not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"start must be one integer, not {index.dtype} of shape {index.shape}")
    return jnp.array([*Word.of(index), (index < 0).astype(np.uint32)])


def both_tails(bits: Array) -> tuple[Array, Array]:
    """A uniform u and 1 - u from non-negative random integers.

    Neither is ever 0, and each has full relative precision where it is small. Either can round
    to 1.
    """
    dtype, whole = (np.float32, 2**31) if bits.dtype == np.int32 else (np.float64, 2**63)
    u, complement = (
        (tail.astype(dtype) + 0.5) * (1 / whole) for tail in (bits, bits ^ (whole - 1))
    )
    return u, complement


def to_uniform(bits: Array) -> Array:
    u, _ = both_tails(bits)
    return jnp.minimum(u, 1 - eps(u) / 2)


def minus_log(u: Array, complement: Array) -> Array:
    """-log u, with the digits that u loses near 1 put back from its complement."""
    return jnp.where(u > 0.5, complement - (1 - u), 0) - log_positive(u)


def to_exponential(bits: Array) -> Array:
    return minus_log(*both_tails(bits))


class Stream(Frozen):
    """An array of independent streams. Counters broadcast against it."""

    state: Word
    dtype: np.dtype = static()

    @staticmethod
    def from_key(key: Array, dtype: np.dtype) -> "Stream":
        """Hash the key's words, whichever kind of key it is."""
        words = jax.random.key_data(as_key(key))
        state = Word.of(0)
        for first in range(0, len(words), 2):
            pair = Word(words[first], words[min(first + 1, len(words) - 1)])
            state = _mix(pair.plus(state).plus(_stride(1)))
        return Stream(state, dtype)

    def zeros(self) -> Array:
        """One zero for each stream."""
        return jnp.zeros(self.state.low.shape, self.dtype)

    def skip(self, count: Counter | Word) -> "Stream":
        """The same stream, `count` draws on."""
        return Stream(self.state.plus(_stride(count)), self.dtype)

    def _wide_at(self, counter: Counter) -> Array:
        if isinstance(counter, Array):
            return self.state.wide() + counter.astype(np.uint64) * np.uint64(_GOLDEN)
        return self.state.wide() + _stride(counter).wide()

    def split(self, index: Counter) -> "Stream":
        """An independent stream. It starts half a period from any counter that is drawn."""
        if self.dtype == np.float64:
            word = self._wide_at(index) ^ np.uint64(2**63)
            return Stream(Word.of(fusion_barrier(_mix_wide(word))), self.dtype)
        high, low = self.skip(index).state
        return Stream(_mix(Word(high ^ np.uint32(2**31), low)), self.dtype)

    def bits(self, counter: Counter) -> Array:
        """The top 31 (float32) or 63 (float64) bits of a draw, as a signed integer."""
        if self.dtype == np.float64:
            top = _mix_wide(self._wide_at(counter)) >> 1
            return fusion_barrier(top.astype(np.int64))
        return fusion_barrier((_mix(self.skip(counter).state).high >> 1).astype(np.int32))

    def uniform(self, counter: Counter) -> Array:
        """Uniform on the open interval (0, 1)."""
        return to_uniform(self.bits(counter))

    def exponential(self, counter: Counter) -> Array:
        """Unit exponential, positive and finite."""
        return to_exponential(self.bits(counter))


def _log1p_remainder(t: Array) -> Array:
    """(log(1 + t) - t + t^2/2 - t^3/3)/t^2, which cancels badly for small t."""
    radius, terms = (1 / 32, 9) if t.dtype == np.float64 else (1 / 8, 6)
    series = polynomial([(-1) ** (k + 1) / (k + 4) for k in range(terms)], t) * t * t
    return jnp.where(jnp.abs(t) < radius, series, (log1p(t) - t) / (t * t) + (0.5 - t / 3))


def log_unit_gamma(stream: Stream, variance: Array) -> Array:
    """The log of a gamma variate with mean 1 and the given variance, which may be 0.

    Marsaglia and Tsang's rejection method for the shape 1/variance + 1, lowered by a power of a
    uniform. Each entry takes the first of its own proposals that passes, so its value does not
    depend on the others.
    """
    spread = lax.rsqrt(9 / variance + 6)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, accepted = state
        draws = stream.skip(3 * attempt + 1)
        angle = draws.uniform(0) - 0.5
        sine = jnp.sign(angle) * sinpi(jnp.abs(angle), 1 - jnp.abs(angle))
        normal = fusion_barrier(jnp.sqrt(2 * draws.exponential(1)) * sine)
        t = spread * normal
        rejected = (t <= -1) | (normal * normal * _log1p_remainder(t) < -3 * draws.exponential(2))
        return attempt + 1, jnp.where((accepted == -1) & ~rejected, t, accepted)

    shape = jnp.broadcast_shapes(stream.state.low.shape, variance.shape)
    pending = jnp.full(shape, -1, stream.dtype)
    _, t = loops.while_loop(
        lambda state: loops.any_left(state[1] == -1), propose, (jnp.int32(0), pending)
    )
    return jnp.log1p(variance * (2 / 3)) + 3 * log1p(t) - variance * stream.exponential(0)


class Kanter(NamedTuple):
    """The random numbers in Kanter's representation of a positive stable variate."""

    uniform: Array
    complement: Array
    exponential: Array

    @staticmethod
    def of(stream: Stream) -> "Kanter":
        return Kanter(*both_tails(stream.bits(0)), stream.exponential(1))


def log_stable_power(noise: Kanter, q: Array) -> Array:
    """q log S for S with Laplace transform exp(-s^q)."""
    u, v, rest = noise.uniform, noise.complement, 1 - q
    whole = sinpi(u, v)
    first = sinpi(q * u, rest + q * v) / whole
    second = sinpi(rest * u, q + rest * v) / whole
    first, second, waiting = fusion_barrier((first, second, noise.exponential))
    first, second = jnp.maximum(first, tiny(q)), jnp.maximum(second / waiting, tiny(q))
    return q * log_positive(first) + rest * log_positive(second)


def log_geometric(exponential: Array, log_rate: Array) -> Array:
    """log M for P(M > k) = exp(-rate k), also where M passes the largest float."""
    log_ratio, exact = log(exponential) - fusion_barrier(log_rate), -math.log(eps(log_rate))
    count = 1 + jnp.floor(jnp.exp(jnp.minimum(log_ratio, exact)))
    return jnp.where(log_ratio < exact, log(count), log_ratio)
