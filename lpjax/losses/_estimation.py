"""Weighted rays in blocks, and means over them with standard errors.

Without tail dependence, a large loss comes from one column or nest alone, on rays that a plain draw
would never find. So half of the rays have one uniform that crowds towards its harmful end, and
their weights undo that. The rays form independent groups, whose spread gives the standard error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import block_rows, reduce_leading
from lpjax._backend.tuning import default_tuning, fusion_barrier
from lpjax._base.batches import like_a_member
from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import Frozen, static
from lpjax._numerics.elementary import at_most, choose, eps, log_huge
from lpjax._numerics.random import Stream, Word, both_tails
from lpjax._numerics.sobol import sobol_bits
from lpjax.copulas import Copula
from lpjax.gradients._pathwise import draw
from lpjax.sampling._rays import RadialPart, Rays, Uniforms
from lpjax.sampling._tail import Tilted, least_depth, logit_sampler

GROUPS = 32
DEPTH = 1e-12
"""Every tenfold range of a crowded uniform's distance from its end, down to this, gets as many."""

_SPAN = math.log1p(1 / DEPTH)


class Harm(NamedTuple):
    """How the loss moves with the columns of the copula, taken without its flips."""

    signs: Array
    """For each column, 1 if its upper end is the harmful one, -1 if its lower end is, or 0."""
    sign: Any
    """Theirs, or 0 if they differ. It is a Python number where it is known in advance."""
    is_valid: Any = True
    reach: Any = None
    """The least and the largest log z at which the loss is taken."""
    depth: Any = DEPTH
    """How near to its harmful end a ray's uniform is crowded."""


class RayBlock(NamedTuple):
    """Arrays have the rays on their last axis."""

    weights: Array
    log_w: Array
    radial: RadialPart
    node: Uniforms
    """For a point on the ray. It is crowded, and weighted, if the loss needs rows."""
    spare: Array
    """One more uniform."""


class RowBlock(NamedTuple):
    weights: Array
    points: Uniforms


class Tally(NamedTuple):
    """What is found on each ray, as (queries, rays), or on all of them, as (queries,)."""

    value: Array
    density: Any = 0.0
    """Of the loss, at a level."""
    floor: Any = -math.inf
    """The largest loss that is not above the level."""
    ceiling: Any = math.inf
    """The least that is."""
    is_broken: Any = False
    """Whether the loss was found not to be monotone."""
    lacks_derivative: Any = False
    stderr: Any = 0.0

    def filled(self) -> "Tally":
        """With an array in each field."""
        like = self.value
        kinds = [
            bool if name.startswith(("is_", "lacks_")) else like.dtype for name in self._fields
        ]
        parts = zip(self, kinds, strict=True)
        return Tally(*(jnp.broadcast_to(jnp.asarray(x, kind), like.shape) for x, kind in parts))


def _crowded(
    uniforms: Uniforms, near_one: Array, chances: Array, pick: Array, depth: Any
) -> tuple[Any, Array]:
    """Crowd one uniform of each ray, or none, by these chances. Also give the rays' weights."""
    near_one, chances, span = near_one[:, None], chances[:, None], jnp.log1p(1 / depth)
    passed = jnp.cumsum(chances, axis=0)
    chosen = np.arange(len(chances))[:, None] == reduce_leading(jnp.add, 1 * (passed <= pick))
    distance, rest = jnp.where(near_one, *uniforms[::-1]), jnp.where(near_one, *uniforms)
    picked = reduce_leading(jnp.add, jnp.where(chosen, distance, 0))
    moved = fusion_barrier(at_most(depth * jnp.expm1(picked * span), 1 - eps(pick)))
    distance, rest = jnp.where(chosen, moved, distance), jnp.where(chosen, 1 - moved, rest)
    density = 1 - passed[-1] + reduce_leading(jnp.add, chances / span / (distance + depth))
    found = jnp.where(near_one, rest, distance), jnp.where(near_one, distance, rest)
    return fusion_barrier((found, 1 / density))


def _crowded_ray(rays: Rays, harm: Harm, uniforms: Uniforms, pick: Array) -> tuple[Any, Array]:
    """A nest's columns are all near 1 if its angle is, and near 0 if its exponential is large."""
    inner, counted = rays.tree.nests - 1, jnp.abs(harm.signs)
    upper = (1 + harm.signs.sum() / counted.sum()) / 2
    of_nests = jnp.repeat(jnp.stack([upper, 1 - upper]), inner) * (0.25 / max(inner, 1))
    of_columns = counted * (0.25 if inner else 0.5) / counted.sum()
    chances = jnp.append(of_nests, of_columns).astype(pick.dtype)
    near_one = jnp.append(np.arange(2 * inner) < inner, harm.signs > 0)
    return _crowded(uniforms, near_one, chances, pick, harm.depth)


def _crowded_node(node: Uniforms, pick: Array) -> tuple[Uniforms, Array]:
    """A quarter go to each end."""
    moved = at_most(DEPTH * jnp.expm1(node[0] * _SPAN), 1 - eps(pick))
    ends = [pick < 0.25, pick < 0.5]
    u, rest = (
        jnp.select(ends, [moved, 1 - moved], node[0]),
        jnp.select(ends, [1 - moved, moved], node[1]),
    )
    return (u, rest), 4 / (2 + (1 / (u + DEPTH) + 1 / (rest + DEPTH)) / _SPAN)


class Simulation(Frozen):
    """The rays or rows of a key. Nothing is kept: each mean draws them again."""

    words: Array
    """The key's."""
    copula: Copula
    n: int = static()
    method: str = static()
    dtype: np.dtype = static()
    has_rays: bool = static()
    upper: tuple[int, ...] | None = static()
    """Without rays: the columns that `sample_tail` crowds towards 1, or None for plain rows."""

    _own_axes = (1,)

    @staticmethod
    def of(
        key: Array, copula: Copula, n: int, method: str, dtype: np.dtype, upper: tuple[int, ...]
    ) -> "Simulation":
        words = jnp.stack(Stream.from_key(key, dtype).state)
        try:
            copula._smooth()
        except NotApplicableError:
            if method == "sobol":
                raise
        else:
            return Simulation(words, copula, n, method, dtype, True, None)
        weighted = Simulation(words, copula, n, method, dtype, False, upper)
        try:
            jax.eval_shape(lambda one: one._rows(0, GROUPS), like_a_member(weighted))
        except NotApplicableError:
            return Simulation(words, copula, n, method, dtype, False, None)
        return weighted

    @property
    def generator(self) -> Any:
        return self.copula._smooth()[1].generator

    def reach(self) -> Array:
        """Further out than these two log z, more losses would overflow."""
        depth = -0.4 * log_huge(self)
        logs = np.array([[-math.exp(depth), depth], [depth, -math.exp(depth)]], self.dtype)
        found = lax.stop_gradient(self.generator).log_inverse_from_logs(
            *jnp.asarray(logs), self.copula.dim
        )
        return jnp.where(jnp.isfinite(found), found, logs[1] - logs[0])

    def _rows(self, first: Any, size: int) -> RowBlock:
        key = jax.random.wrap_key_data(self.words, impl="threefry2x32")
        if self.upper is None:
            u = self.copula.sample(key, size, start=first, dtype=self.dtype).T
            points, weights = (u, 1 - u), jnp.ones(size, self.dtype)
        else:
            inner = self.copula.unflipped()[0]
            depth = max(DEPTH, least_depth(not inner._takes_tails, self.dtype))
            model, sampler = (
                Tilted(inner, jnp.asarray(depth)),
                logit_sampler(self.copula, self.upper),
            )
            joined = draw(sampler, model, key, size, self.dtype, first)[0].T
            points, weights = (
                (jax.nn.sigmoid(joined[:-1]), jax.nn.sigmoid(-joined[:-1])),
                joined[-1],
            )
        return RowBlock(weights, turned(points, self.copula.unflipped()[1]))

    def _rays(self, harm: Harm, shared: Array, first: Any, size: int) -> RayBlock:
        (sampler, model), origin = self.copula._smooth(), Stream(Word(*self.words), self.dtype)
        numbers = first + jnp.arange(size, dtype=np.uint32)
        own, count = fusion_barrier(origin.split(0).split(numbers[None])), sampler.rays.uniforms
        # The two that pick the node and the crowded uniform are spread evenly by either method.
        seeds, index = origin.split(1).split(np.arange(GROUPS)), numbers[::GROUPS, None] // GROUPS
        even = sobol_bits(seeds, index, 2 + count * (self.method == "sobol")).reshape(-1, size)
        bits = even[2:] if self.method == "sobol" else own.bits(2 + np.arange(count)[:, None])
        node, pick, spare = both_tails(even[0]), both_tails(even[1])[0], own.uniform(0)[0]
        uniforms, weights = _crowded_ray(sampler.rays, harm, both_tails(bits), pick)
        crowded, factors = _crowded_node(node, spare)
        node, factors = choose(harm.sign == 0, (crowded, factors), (node, 1))
        log_w, radial = sampler.rays.of(model.generator, model.p, shared, uniforms)
        return RayBlock(weights * factors, fusion_barrier(log_w), radial, node, spare)

    def rays(self, harm: Harm, first: Any, size: int) -> RayBlock:
        """`first` and `size` are multiples of `GROUPS`."""
        sampler, model = self.copula._smooth()
        return self._rays(harm, sampler.rays.prepare(model.p), first, size)

    def mean(self, harm: Harm, tally: Callable[[Any], Tally], queries: int, points: int) -> Tally:
        """Over all blocks. A ray's tally takes the law of ρ at so many `points` at once."""
        dim, tuning = self.copula.dim, default_tuning()
        if self.has_rays:
            sampler, model = self.copula._smooth()
            block = functools.partial(self._rays, harm, sampler.rays.prepare(model.p))
            peak = sampler.rays.peak(model.generator) * points
        else:
            block, peak = self._rows, dim
        size = block_rows(-(-self.n // GROUPS), tuning, GROUPS * dim * queries, GROUPS * peak)
        size *= GROUPS

        @loops.recomputed
        def of_block(first: Array) -> tuple[Tally, Array]:
            drawn = block(first, size)
            found, wanted = tally(drawn).filled(), first + np.arange(size, dtype=np.uint32) < self.n

            def by_group(values: Array) -> Array:
                values = jnp.where(wanted, drawn.weights * values, 0)
                return values.reshape(*values.shape[:-1], -1, GROUPS).sum(axis=-2)

            fixed = lax.stop_gradient(found)
            return Tally(
                by_group(found.value),
                by_group(fixed.density),
                fixed.floor.max(axis=-1),
                fixed.ceiling.min(axis=-1),
                fixed.is_broken.any(axis=-1),
                fixed.lacks_derivative.any(axis=-1),
                fixed.stderr.max(axis=-1),
            ), by_group(jnp.ones_like(drawn.weights))

        def add(total: tuple[Tally, Array], first: Array) -> tuple[Any, None]:
            ways = (jnp.add, jnp.add, jnp.maximum, jnp.minimum, *[jnp.logical_or] * 2, jnp.maximum)
            found, weights = of_block(first)
            joined = (way(*pair) for way, *pair in zip(ways, total[0], found, strict=True))
            return (Tally(*joined), total[1] + weights), None

        zeros = jnp.zeros((queries, GROUPS), self.dtype)
        start = Tally(zeros[:, 0]).filled()._replace(value=zeros, density=zeros), zeros[0]
        firsts = jnp.arange(-(-self.n // size), dtype=np.uint32) * size
        sums, weights = loops.scan(add, start, firsts)[0]
        value, density = (part.sum(axis=-1) / weights.sum() for part in sums[:2])
        residuals = lax.stop_gradient((sums.value - value[:, None] * weights) / weights.sum())
        # Squares of their own size could under- or overflow.
        unit = jnp.abs(residuals).max(axis=-1)
        squares = jnp.sum((residuals / jnp.where(unit > 0, unit, 1)[:, None]) ** 2, axis=-1)
        stderr = jnp.maximum(unit * jnp.sqrt(squares * GROUPS / (GROUPS - 1)), sums.stderr)
        return sums._replace(value=value, density=density, stderr=stderr)


def turned(points: Uniforms, flip: tuple[int, ...]) -> Uniforms:
    """Between a copula's points and those of the copula without its flips, either way."""
    u, rest = points
    if len(flip) in (0, len(u)):
        return (rest, u) if flip else points
    flipped = np.isin(np.arange(len(u)), flip).reshape(-1, *[1] * (u.ndim - 1))
    return jnp.where(flipped, rest, u), jnp.where(flipped, u, rest)
