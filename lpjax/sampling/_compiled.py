"""Which draws the compiled kernel makes, and how its results become those of a sampler."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import kernel, loops
from lpjax._backend.blocks import Layout
from lpjax._numerics.random import Stream
from lpjax._numerics.roots import value_and_derivative
from lpjax.generators import AMH, Clayton, Exponential, Extremal, Frank, Joe
from lpjax.measures import NegativeLogistic
from lpjax.norms._direction import Stables
from lpjax.norms._polynomials import MAX_DIM
from lpjax.sampling._flat import FlatResiduals, FlatSampler
from lpjax.sampling._lanes import Maxima
from lpjax.sampling._maxid import MaxIdSampler
from lpjax.sampling._nested import NestedResiduals, NestedSampler
from lpjax.sampling._noise import nested_stables
from lpjax.sampling._sampler import Archimedean, Block, Draw, Reciprocal, Sampler

# A subclass of one of these may have changed a formula.
_FAMILIES = (Exponential, Extremal, Clayton, Frank, Joe, AMH, NegativeLogistic)
# The kernel works on up to 64 rows at once, so JAX is faster for a few wide ones.
_FEW_ROWS, _WIDE = 16, 128

Route = Callable[..., Any]


def kernel_for(sampler: Sampler, model: Any) -> str | None:
    """The instruction set of the kernel that makes this draw on a CPU, if one does."""
    served = (
        isinstance(sampler, FlatSampler | NestedSampler | MaxIdSampler)
        and sampler.method == "auto"
        and type(model[0]) in _FAMILIES
        # A gradient that is laid out for the kernel makes a larger program on an accelerator.
        and jax.default_backend() == "cpu"
    )
    return kernel.in_use() if served else None


class _Results(NamedTuple):
    """Those of cpp/job.h."""

    values: Array
    logs: Array
    winners: Array
    by_log_z: Array
    by_theta: Array
    of_rows: Array


class Compiled(NamedTuple):
    """A sampler's draws by the kernel. Where that cannot run, they come from `by_jax`."""

    sampler: FlatSampler | NestedSampler | MaxIdSampler
    instruction_set: str

    @property
    def gives_values(self) -> bool:
        return self.sampler.output in (Archimedean(), Reciprocal())

    @property
    def _needs_frailty(self) -> bool:
        return isinstance(self.sampler, NestedSampler) and self.sampler.dim > MAX_DIM

    def _or(self, rows: int, by_kernel: Route, by_jax: Route, *inputs: Any) -> Any:
        def if_it_applies(model: Any, *others: Any) -> Any:
            applies = not self._needs_frailty or model.generator.has_frailty(self.sampler.dim)
            routes = lambda: by_kernel(model, *others), lambda: by_jax(model, *others)
            return loops.either(applies, *routes)

        load = rows / _FEW_ROWS if self.sampler.dim > _WIDE else 1
        return kernel.kernel_or_jax(if_it_applies, by_jax, *inputs, load=load)

    def _call(
        self, model: Any, source: Stream, rows: int, stride: int, **shapes: tuple[int, ...]
    ) -> _Results:
        """Only the results that have a shape are computed."""
        sampler, (family, p) = self.sampler, model
        parents, homes = [-1], []
        if isinstance(sampler, NestedSampler):
            parents, homes = sampler.tree.parents, sampler.tree.homes
            p = sampler.tree.powers(p).own
        theta = getattr(family, "theta", np.zeros((), p.dtype))
        results = [jax.ShapeDtypeStruct(shapes.get(n, (0,)), p.dtype) for n in _Results._fields]
        target = kernel.target(self.instruction_set)
        found = jax.ffi.ffi_call(target, results, vmap_method="broadcast_all")(
            jnp.stack(source.state),
            # In a batch the kernel also runs for the members to which it does not apply.
            jnp.maximum(theta, 0) if self._needs_frailty else theta,
            p,
            family=type(family).__name__,
            dim=np.int64(sampler.dim),
            rows=np.int64(rows),
            stride=np.int64(stride),
            max_points=np.int64(getattr(sampler, "max_points", None) or 0),
            parents=np.array(parents, np.int32),
            homes=np.array(homes, np.int32),
            flips=np.array(sampler.flip, np.int32),
            by_column=Layout(sampler.dim).axis == 0,
        )
        # Inside a `shard_map`, the call's results do not know that they vary as its inputs do.
        return _Results(*loops.in_one_type((found, model, source))[0])

    def values(
        self, shape: tuple[int, ...], stride: int, by_jax: Route, *inputs: Any
    ) -> tuple[Array, Any]:
        """All rows at once, with their extras. The inputs begin with the model and the source."""
        rows, has_points = math.prod(shape), isinstance(self.sampler, MaxIdSampler)

        def by_kernel(model: Any, source: Stream, *_: Any) -> tuple[Array, Any]:
            shapes = {"values": (*shape, self.sampler.dim)}
            found = self._call(
                model, source, rows, stride, **shapes | {"of_rows": shape} if has_points else shapes
            )
            return found.values, (found.of_rows > 0,) if has_points else ()

        return self._or(rows, by_kernel, by_jax, *inputs)

    def draw(self, model: Any, block: Block, with_values: bool) -> Draw:
        """A block with its residuals, and for φ(Z) with its slopes."""
        sampler, with_values = self.sampler, with_values and self.gives_values
        with_slopes, whole = sampler.output == Archimedean(), (block.rows, sampler.dim)
        # The two functions get every traced value as an input.
        static = block._replace(source=None, origin=None, first=0)

        def by_jax(model: Any, source: Stream) -> Draw:
            noise: Any = sampler.noise(static._replace(source=source))
            draw = sampler.transform(model, sampler.prepare(model), noise)  # pyright: ignore[reportArgumentType]
            return draw._replace(
                values=sampler.values(model, draw) if with_values else None,
                slopes=_slopes(sampler, model, draw.raw) if with_slopes else None,
            )

        def by_kernel(model: Any, source: Stream) -> Draw:
            values = {"values": whole} if with_values else {}
            call = functools.partial(self._call, model, source, block.rows, block.stride, **values)
            if isinstance(sampler, MaxIdSampler):
                found = call(logs=whole, winners=whole, of_rows=(block.rows, 1))
                parts, points = (found.winners,) * block.needs_residuals, found.of_rows
                maxima = Maxima(found.logs, parts, points > 0, jnp.abs(points).astype(np.int32))
                draw = sampler.draw_of(model, maxima)
                return draw._replace(values=found.values if with_values else None)
            has_theta = hasattr(model.generator, "theta")
            slopes = ["by_log_z", *["by_theta"] * has_theta] if with_slopes else []
            laid_out = dict.fromkeys(["logs", *slopes], whole if block.layout.axis else whole[::-1])
            found = call(of_rows=(4, block.rows), **laid_out)
            draw = _outer_power_draw(sampler, model, static._replace(source=source), found)
            return draw._replace(
                values=block.layout.flip(found.values) if with_values else None,
                slopes=tuple(getattr(found, name) for name in slopes) or None,
            )

        return self._or(block.rows, by_kernel, by_jax, model, block.source)


def _slopes(sampler: Sampler, model: Any, log_z: Array) -> tuple[Array, ...]:
    inputs, structure = jax.tree.flatten((log_z, model.generator))

    def slope(at: int) -> Array:
        def finish(moved: Array) -> Array:
            log_z, generator = structure.unflatten([*inputs[:at], moved, *inputs[at + 1 :]])
            return sampler.finish(model._replace(generator=generator), log_z)

        return value_and_derivative(finish, inputs[at])[1]

    return tuple(map(slope, range(len(inputs))))


def _outer_power_draw(
    sampler: FlatSampler | NestedSampler, model: Any, block: Block, found: _Results
) -> Draw:
    shift, log_radial, log_v, total = map(block.layout.per_row, found.of_rows)
    if isinstance(sampler, FlatSampler):
        return sampler.draw_of(model, FlatResiduals(shift, total, found.logs, log_v))
    kanter = nested_stables(block.streams(), sampler.dim, sampler.tree.nests)
    stables = Stables.of(sampler.tree, sampler.tree.powers(model.p), total, found.logs, kanter)
    return Draw(stables.log_x() + shift, NestedResiduals(stables, log_radial, log_v))
