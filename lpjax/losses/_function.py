"""A user's loss as a pytree, and the trials that find its direction and its jumps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_jaxpr

from lpjax._backend import loops
from lpjax._backend.blocks import map_blocks
from lpjax._base.frozen import Frozen, static
from lpjax._margins.columns import two_sided_quantiles
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import choose, eps, inside_unit_interval
from lpjax._numerics.random import Stream, Word
from lpjax.losses._estimation import turned
from lpjax.sampling._rays import Uniforms


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two traces of one function share compiled code if they read alike."""

    name: Any
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


class LossFunction(Frozen):
    """What the function closes over are leaves, so no value of theirs can go stale."""

    constants: tuple[Array, ...]
    margins: Any
    """A model's, or None."""
    program: _Program = static()
    flip: tuple[int, ...] = static()

    @staticmethod
    def of(
        loss: Callable[[Array], Any], row: jax.ShapeDtypeStruct, margins: Any, flip: tuple[int, ...]
    ) -> "LossFunction":
        if not callable(loss):
            raise ValueError(f"loss = {loss!r} must be a function of one row")
        traced, result = jax.make_jaxpr(lambda row: loss(row), return_shape=True)(row)
        if getattr(result, "shape", None) != ():
            raise ValueError(f"loss must give one number for a row, not {result}")
        program = _Program(
            getattr(loss, "__code__", type(loss)), _fingerprint(traced), traced.jaxpr
        )
        return LossFunction(tuple(traced.consts), margins, program, flip)

    @property
    def _own_axes(self) -> tuple[int, ...]:
        return tuple(len(constant.aval.shape) for constant in self.program.jaxpr.constvars)

    def arguments(self, points: Uniforms) -> Array:
        """From the points of the copula without its flips. Both are (columns, rows)."""
        u, complement = turned(points, self.flip)
        if self.margins is None:
            return lax.stop_gradient(inside_unit_interval(u)) + tangent_only(u)
        return two_sided_quantiles(self.margins, u.T, complement.T).T

    def __call__(self, arguments: Array) -> Array:
        def of_row(row: Array) -> Array:
            return eval_jaxpr(self.program.jaxpr, self.constants, row)[0].astype(row.dtype)

        return jax.vmap(of_row, 1)(arguments)

    def _at(self, logits: Array) -> Array:
        return self.arguments((jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)))

    def directions(self, like: Array) -> tuple[Array, Array]:
        """For each column and then for all together: whether the loss was seen to rise, to fall."""
        dim, columns = len(like), np.arange(len(like))[:, None]
        rounds = max(2, 1024 // (dim + 1))

        def changes(trials: Array) -> Array:
            start, step = _trial_points(trials, like)
            moved = (columns == trials % (dim + 1)) | (trials % (dim + 1) == dim)
            both = jnp.hstack([start, start + jnp.where(moved, 1 + 7 * step[0], 0)])
            before, after = jnp.split(self(self._at(both)), 2)
            clear = jnp.abs(after - before) > 16 * eps(like) * jnp.abs(before)
            return jnp.where(clear, jnp.sign(after - before), 0)

        trials = jnp.arange(rounds * (dim + 1), dtype=np.int32)
        signs = map_blocks(changes, trials, dim, dim).reshape(rounds, dim + 1)
        return jnp.any(signs > 0, axis=0), jnp.any(signs < 0, axis=0)

    def has_jumps(self, like: Array) -> Array:
        """Halve many segments towards their larger change, and compare that with the derivative."""
        low, step = _trial_points(jnp.arange(512, dtype=np.int32), like)
        high = low + (2 * step - 1) * 10 ** (1 - 2 * step[0])

        def halve(ends: tuple[Any, Any]) -> tuple[Any, Any]:
            middle = (ends[0][0] + ends[1][0]) / 2
            here = middle, self(self._at(middle))
            left = jnp.abs(here[1] - ends[0][1]) >= jnp.abs(ends[1][1] - here[1])
            return choose(left, (ends[0], here), (here, ends[1]))

        ends = (low, self(self._at(low))), (high, self(self._at(high)))
        usual = jnp.nanmedian(jnp.abs(ends[0][1]))
        (low, before), (high, after) = loops.repeat(3 * like.dtype.itemsize, halve, ends)
        # A step of a model's margin is no jump of the loss: the margin sees to its derivative.
        first, second = self._at(low), self._at(high)
        both, move = jnp.hstack([first, second]), jnp.tile(second - first, 2)
        slopes = jnp.abs(jax.jvp(self, (both,), (move,))[1]).reshape(2, -1)
        noise = 256 * eps(like) * (usual + jnp.abs(before))
        return jnp.any(jnp.abs(after - before) > 4 * slopes.max(axis=0) + noise)


def _fingerprint(traced: Any) -> str:
    """The program's text, with the arrays that functions inside it hold."""
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in traced.jaxpr.constvars]
    row = jax.ShapeDtypeStruct(traced.in_avals[0].shape, traced.in_avals[0].dtype)
    run = jax.jit(lambda constants, row: eval_jaxpr(traced.jaxpr, constants, row))
    return f"{traced.jaxpr}{run.lower(shapes, row).as_text()}"


def _trial_points(trials: Array, like: Array) -> tuple[Array, Array]:
    """Logits from the bulk to both far tails, and uniforms, as (columns, trials)."""
    stream = Stream(Word.of(0), like.dtype).split(trials[None])
    level, spread = (stream.uniform(k) for k in (0, 1))
    own = stream.split(np.arange(len(like))[:, None])
    return 14 * (2 * level - 1) ** 3 + 8 * spread * (2 * own.uniform(0) - 1), own.uniform(1)
