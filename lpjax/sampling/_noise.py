"""Which of a row's random numbers serves what. Released rows rest on every counter here.

Noise knows no parameter. What every route needs is an array. What only some routes need is a
method, so that the others never compute it. A generator, whose draw may reject, gets a stream.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier, kept_or_anew
from lpjax._numerics.random import Kanter, Stream, both_tails


def raveled(stream: Stream) -> Stream:
    """The streams of a block's rows along one axis, whatever the layout."""
    return jax.tree.map(jnp.ravel, stream)


class VpNoise(NamedTuple):
    stream: Stream

    def exponentials(self, layout: Layout) -> Array:
        """One for each of V_p's d - 1 factors."""
        return self.stream.exponential(layout.columns(1))

    def count_level(self) -> Array:
        """The uniform at which the law of N is inverted."""
        return self.stream.uniform(0)

    def gamma_pair(self, ndim: int) -> Stream:
        """For the two gamma variates behind V_p given N."""
        return self.stream.split(np.arange(2).reshape((2,) + (1,) * ndim))


class SphereNoise(NamedTuple):
    exponentials: Array
    gammas: Stream

    @staticmethod
    def of(stream: Stream, layout: Layout) -> "SphereNoise":
        columns = layout.columns()
        return SphereNoise(stream.exponential(columns), fusion_barrier(stream.split(columns)))


class SurvivalNoise(NamedTuple):
    """For a flat or a nested Z. The first d counters go to the columns."""

    exponentials: Array
    stream: Stream
    layout: Layout

    @staticmethod
    def of(stream: Stream, layout: Layout) -> "SurvivalNoise":
        return SurvivalNoise(fusion_barrier(stream.exponential(layout.columns())), stream, layout)

    @property
    def radial(self) -> Stream:
        """For the generator's frailty or radius."""
        return self.stream.split(0)

    def total(self) -> Array:
        """This sum is Gamma(d) and independent of U, so R may use it."""
        columns = self.layout.columns()
        terms = kept_or_anew(self.exponentials, lambda own: own.exponential(columns), self.stream)
        return self.layout.reduce(jnp.add, terms)

    def logs(self) -> Array:
        return fusion_barrier(log_positive(self.exponentials))

    def flat_vp(self) -> VpNoise:
        return VpNoise(self.stream.skip(self.layout.dim))

    def flat_stable(self) -> Kanter:
        """It takes V_p's counters, since no route needs both."""
        return Kanter.of(self.stream.skip(self.layout.dim))

    def nested_vp(self) -> VpNoise:
        return VpNoise(self.stream.split(1))

    # For the further rows of a weak derivative.

    def switched_vp(self) -> "SwitchedVpNoise":
        return SwitchedVpNoise.of(self.stream.split(1), self.layout)

    def radius_move(self) -> tuple[Array, Array, Array]:
        """A uniform for a discrete frailty; an exponential and a uniform for a beta radius."""
        spare = self.stream.split(2)
        return spare.uniform(0), spare.exponential(0), spare.uniform(1)

    def shrink(self) -> tuple[Array, Array]:
        """The uniform that picks a nest, and the exponential by which it shrinks."""
        spare = self.stream.split(3)
        return spare.uniform(0).ravel(), spare.exponential(1).ravel()


def nested_stables(stream: Stream, dim: int, nests: int) -> Kanter:
    """From the stream of a `SurvivalNoise`, as (nests, rows)."""
    streams = jax.tree.map(lambda word: word.reshape(1, -1), stream)
    return Kanter.of(streams.skip(dim + 2 * np.arange(nests)[:, None]))


class SwitchedVpNoise(NamedTuple):
    factors: Array
    pick: Array
    beta: Array

    @staticmethod
    def of(stream: Stream, layout: Layout) -> "SwitchedVpNoise":
        factors = VpNoise(stream.split(0)).exponentials(layout)
        return SwitchedVpNoise(factors, stream.uniform(0), stream.exponential(1))


class PointNoise(NamedTuple):
    """For the Poisson points of Y. Each route has its own methods, which take a point's number."""

    stream: Stream

    def wait(self, number: Array | int) -> Array:
        """The time from the point before."""
        return self.stream.exponential(number)

    def exponentials(self, number: Array, layout: Layout) -> Array:
        own = fusion_barrier(self.stream.split(number))
        return fusion_barrier(own.exponential(layout.columns()))

    def vp(self, number: Array, dim: int) -> VpNoise:
        return VpNoise(fusion_barrier(self.stream.split(number).skip(dim)))

    def largest_first(self, number: Array, layout: Layout) -> "LargestFirstNoise":
        own, dim = fusion_barrier(self.stream.split(number)), layout.dim
        proposal, others = both_tails(own.bits(dim)), both_tails(own.bits(layout.columns()))
        return LargestFirstNoise(proposal, own.exponential(dim + 1), own.uniform(dim + 2), others)

    def bivariate(self, number: Array, layout: Layout) -> tuple[Array, tuple[Array, Array]]:
        """This point's wait and the next one's, and the uniform W with 1 - W."""
        waits = fusion_barrier(self.stream.exponential(2 * (number + layout.columns())))
        return waits, both_tails(self.stream.bits(2 * number + 1))

    def added(self, layout: Layout) -> "AddedPointNoise":
        own, dim = self.stream.split(2**40), layout.dim
        vp = SwitchedVpNoise.of(own.split(0), layout)
        return AddedPointNoise(
            own.exponential(layout.columns()), own.uniform(dim), own.uniform(dim + 1), vp
        )


class LargestFirstNoise(NamedTuple):
    """A pair is a uniform and its complement."""

    proposal: tuple[Array, Array]
    acceptance: Array
    column: Array
    others: tuple[Array, Array]


class AddedPointNoise(NamedTuple):
    """For the point that a weak derivative adds to Y."""

    exponentials: Array
    arrival: Array
    coin: Array
    vp: SwitchedVpNoise


class TailNoise(NamedTuple):
    """For a weighted row: the column that is set first, its distance from the edge, the others."""

    column: Array
    distance: Array
    coin: Array
    others: Stream
    unrolled: bool
    """Whether the steps from column to column are written out, so that XLA can fuse them."""

    @staticmethod
    def of(stream: Stream, dim: int, unrolled: bool) -> "TailNoise":
        stream = raveled(stream)
        column = jnp.minimum((stream.uniform(0) * dim).astype(np.int32), dim - 1)
        return TailNoise(column, stream.uniform(1), stream.uniform(2), stream.split(0), unrolled)

    def uniforms(self, dim: int) -> Array:
        """One for each column."""
        return self.others.uniform(np.arange(dim)[:, None])

    def exponentials(self, column: Array, depth: int) -> Array:
        """For one column: the generator's, and then one for each nest above the column."""
        return self.others.split(column).exponential(np.arange(depth + 1)[:, None])


def row_keys(stream: Stream) -> Array:
    """The words of a key for each row, for a copula that draws with `jax.random`."""
    return jnp.stack([word.ravel() for word in stream.state], axis=1)


def conditional_uniforms(key: Array, rows: int, columns: int, dtype: np.dtype) -> Array:
    return Stream.from_key(key, dtype).split(jnp.arange(rows)[:, None]).uniform(np.arange(columns))
