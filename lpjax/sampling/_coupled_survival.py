"""Coupled draws of an outer power copula.

Mass that moves from one scale of Z to another changes f by the integral of its derivative between
them. One random point of that interval estimates it, with no difference to cancel.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._backend import loops
from lpjax._base.weak_terms import Coupled, Nudge
from lpjax._numerics.elementary import at_most, log1p_over
from lpjax._numerics.random import Stream
from lpjax.generators import Generator
from lpjax.sampling._coupled import SwitchedVp, draw_log_simplex
from lpjax.sampling._engine import run
from lpjax.sampling._radius_rule import Radial, RadiusRule, has_one_parameter, lacks_path
from lpjax.sampling._sampler import Block, Draw, Sampler
from lpjax.sampling._survival import OuterPowerSampler, draw_log_radius


class RadiusMove(NamedTuple):
    """How the law of log R changes with the generator's parameters."""

    slopes: Any
    """Of the row's own log R, in the generator's structure, with a leaf's own axes last."""
    log_other: Any = None
    """The radius of a second row, for a family of one parameter that needs one."""
    other_slope: Any = None

    @staticmethod
    def of(
        generator: Generator, rule: RadiusRule, stream: Stream, log_r: Array, log_erlang: Array
    ) -> "RadiusMove":
        if not _has_moves(generator, rule.dim):
            return RadiusMove(_slopes(generator, rule, log_r) if jax.tree.leaves(generator) else [])
        dim, spare = rule.dim, stream.split(2)
        if generator.has_whole_frailty:
            return loops.cond(
                generator.has_frailty(dim),
                lambda: _move_of_count(generator, stream.split(0), log_erlang, spare.uniform(0)),
                lambda: _move_along_path(generator, rule, log_r),
            )
        return loops.cond(
            generator.beta_shape(dim) < 1,  # pyright: ignore[reportOptionalOperand]
            lambda: _move_of_beta(generator, spare, log_r, dim),
            lambda: _move_along_path(generator, rule, log_r),
        )

    def path(self, moved: Generator) -> Array | int:
        pairs = zip(jax.tree.leaves(self.slopes), jax.tree.leaves(moved), strict=True)
        return sum(jnp.sum(slope * leaf, axis=range(-leaf.ndim, 0)) for slope, leaf in pairs)


def _slopes(generator: Generator, rule: RadiusRule, log_r: Array) -> Generator:
    return jax.jacfwd(lambda moved: rule.path(Radial(moved, rule.p), log_r))(generator)


def _with_slope(function: Callable[[Generator], Any], generator: Generator) -> tuple[Array, Array]:
    ones = jax.tree.map(jnp.ones_like, generator)
    return jax.jvp(lambda moved: jnp.asarray(function(moved)), (generator,), (ones,))


def _move_along_path(generator: Generator, rule: RadiusRule, log_r: Array) -> RadiusMove:
    _, slope = _with_slope(lambda moved: rule.path(Radial(moved, rule.p), log_r), generator)
    centre = generator.mean_log_radius(rule.dim)
    if centre is None:
        return RadiusMove(slope, log_r, jnp.zeros_like(log_r))
    # A narrow R spreads out fast, so its slopes are large and of either sign. Less their known
    # mean, they add nothing at a fixed radius, and there they cancel the row's noise.
    log_centre, mean_slope = _with_slope(lambda g: g.mean_log_radius(rule.dim)[0], generator)  # pyright: ignore[reportOptionalSubscript]
    return RadiusMove(slope, log_centre + 0 * log_r, jnp.where(centre[1], mean_slope - slope, 0))


def _move_of_count(
    generator: Generator, stream: Stream, log_erlang: Array, share: Array
) -> RadiusMove:
    """From Gamma(d)/m to Gamma(d)/(m + 1)."""
    log_m, rate = generator.draw_frailty_step(stream)
    inverse = jnp.exp(-log_m)
    length = log1p_over(inverse, jnp.ones_like(inverse))  # m log(1 + 1/m)
    log_other = log_erlang - log_m - share * length * inverse
    return RadiusMove(jnp.zeros_like(log_other), log_other, -rate * length)


def _move_of_beta(generator: Generator, stream: Stream, log_r: Array, dim: int) -> RadiusMove:
    """Beta(d, b + h) is Beta(d, b) Beta(d + b, h). That last factor is 1, but for rare jumps."""
    shape, shape_slope = _with_slope(lambda moved: moved.beta_shape(dim), generator)
    _, end_slope = _with_slope(lambda moved: moved.log_radius_end(dim), generator)
    rate = dim + at_most(shape, 1)
    jump = stream.exponential(0) / rate
    slope = shape_slope * jump / (rate * jnp.expm1(-jump))
    return RadiusMove(end_slope + 0 * log_r, log_r - stream.uniform(1) * jump, slope)


def _has_moves(generator: Generator, dim: int) -> bool:
    single = has_one_parameter(generator)
    return single and (generator.has_whole_frailty or generator.beta_shape(dim) is not None)


def lacks_radius_path(generator: Generator, dim: int) -> Generator:
    """For each number in the generator, whether `RadiusMove` would give a wrong slope."""
    if _has_moves(generator, dim) or not jax.tree.leaves(generator):
        return jax.tree.map(lambda _: False, generator)
    return lacks_path(Radial(generator, jnp.ones((), generator.dtype)), dim, dim).generator


def nudge(sampler: Sampler, model: Any, log_z: Array, slope: Array | float) -> tuple[Array, Array]:
    """The rows at Z, and the direction in which they move as log Z does by `slope`."""
    tangent = slope + jnp.zeros_like(log_z)
    rows, direction = jax.jvp(lambda raw: sampler.finish(model, raw), (log_z,), (tangent,))
    return sampler.round(rows), direction


@dataclasses.dataclass(frozen=True)
class _CoupledSampler(OuterPowerSampler):
    with_nudges: bool

    def prepare(self, model: Radial) -> RadiusRule:
        return RadiusRule.at_one(self.dim, self.dim, model.p.dtype)

    def prepare_paths(self, model: Radial, shared: RadiusRule, rows: Any) -> RadiusRule:
        return shared

    def lacks_path(self, model: Radial) -> Any:
        return Radial(lacks_radius_path(model.generator, self.dim), jnp.array(False))

    def draw(self, model: Radial, shared: RadiusRule, block: Block) -> Draw:
        generator, q, stream = model.generator, 1 / model.p, block.streams()
        log_simplex, log_sum = draw_log_simplex(stream, block.layout)
        log_r = draw_log_radius(generator, stream.split(0), log_sum, self.dim)
        v = SwitchedVp.draw(stream.split(1), q, block.layout)
        log_direction, nudges, move = q * log_simplex, [], None
        if self.with_nudges:
            move = RadiusMove.of(generator, shared, stream, log_r, log_sum)
            nudges.append(nudge(self, model, log_r + v.off + log_direction, v.total))
            if move.log_other is not None:
                log_other = move.log_other + v.log_v + log_direction
                nudges.append(nudge(self, model, log_other, move.other_slope))

        def path(moved: Radial) -> Array:
            return (move.path(moved.generator) if move else 0) + log_simplex * (1 / moved.p)

        return Draw(log_r + log_direction + v.log_v, path, nudges)


def sample_coupled(
    model: Radial, dim: int, key: Array, n: int, start: Any, dtype: Any, traced: bool
) -> Coupled:
    """The further rows are drawn only for a `traced` model, since no other has a derivative."""
    rows, nudges = run(_CoupledSampler(dim, "auto", traced), model, key, n, dtype, start)
    parameters = [1 / model.p, *jax.tree.leaves(model.generator)]
    return Coupled(
        rows, tuple(Nudge(by, *arrays) for by, arrays in zip(parameters, nudges, strict=False))
    )
