"""Which draws the compiled kernel makes, and how its results become those of a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import kernel, loops
from lpjax._backend.blocks import Layout
from lpjax._numerics.random import Stream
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


def kernel_for(sampler: Sampler, model: Any) -> str | None:
    """The instruction set of the kernel that makes this draw on a CPU, if one does."""
    served = (
        isinstance(sampler, FlatSampler | NestedSampler | MaxIdSampler)
        and sampler.method == "auto"
        and type(model[0]) in _FAMILIES
    )
    return kernel.in_use() if served else None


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

    def _or(self, by_kernel: Callable[..., Any], by_jax: Callable[..., Any], *inputs: Any) -> Any:
        def if_it_applies(model: Any, *others: Any) -> Any:
            applies = not self._needs_frailty or model.generator.has_frailty(self.sampler.dim)
            routes = lambda: by_kernel(model, *others), lambda: by_jax(model, *others)
            return loops.either(applies, *routes)

        return kernel.kernel_or_jax(if_it_applies, by_jax, *inputs)

    def _call(
        self, model: Any, source: Stream, rows: int, stride: int, *shapes: tuple[int, ...]
    ) -> list[Array]:
        """The four results of cpp/job.h. One with no entries is not computed."""
        sampler, (family, p) = self.sampler, model
        parents, homes = [-1], []
        if isinstance(sampler, NestedSampler):
            parents, homes = sampler.tree.parents, sampler.tree.homes
            p = sampler.tree.powers(p).own
        theta = getattr(family, "theta", np.zeros((), p.dtype))
        results = [jax.ShapeDtypeStruct(shape, p.dtype) for shape in shapes]
        target = kernel.target(self.instruction_set)
        return jax.ffi.ffi_call(target, results, vmap_method="broadcast_all")(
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
            logs_by_column=Layout(sampler.dim).axis == 0,
        )  # pyright: ignore[reportReturnType]

    def values(
        self, shape: tuple[int, ...], stride: int, by_jax: Callable[..., Any], *inputs: Any
    ) -> tuple[Array, Any]:
        """All rows at once, with their extras. The inputs begin with the model and the source."""
        has_points = isinstance(self.sampler, MaxIdSampler)

        def by_kernel(model: Any, source: Stream, *_: Any) -> tuple[Array, Any]:
            shapes = (*shape, self.sampler.dim), (0,), (0,), shape if has_points else (0,)
            values, *_, points = self._call(model, source, int(np.prod(shape)), stride, *shapes)
            return values, (points > 0,) if has_points else ()

        return self._or(by_kernel, by_jax, *inputs)

    def draw(self, model: Any, block: Block, with_values: bool) -> Draw:
        """A block with its residuals."""
        sampler, with_values = self.sampler, with_values and self.gives_values
        whole, layout = (block.rows, sampler.dim), block.layout
        # The two functions get every traced value as an input.
        static = block._replace(source=None, origin=None, first=0)

        def by_jax(model: Any, source: Stream) -> Draw:
            noise = sampler.noise(static._replace(source=source))
            draw = sampler.transform(model, sampler.prepare(model), noise)  # pyright: ignore[reportArgumentType]
            return draw._replace(values=sampler.values(model, draw) if with_values else None)

        def by_kernel(model: Any, source: Stream) -> Draw:
            def call(*shapes: tuple[int, ...]) -> list[Array]:
                wanted = whole if with_values else (0,)
                return self._call(model, source, block.rows, block.stride, wanted, *shapes)

            if isinstance(sampler, MaxIdSampler):
                parts = whole if block.needs_residuals else (0,)
                values, log_y, winners, points = call(whole, parts, (block.rows, 1))
                count = jnp.abs(points).astype(np.int32)
                maxima = Maxima(log_y, (winners,) * block.needs_residuals, points > 0, count)
                draw = sampler.draw_of(model, maxima)
            else:
                values, logs, _, of_rows = call(whole[:: 2 * layout.axis - 1], (0,), (4, whole[0]))
                own = static._replace(source=source)
                draw = _outer_power_draw(sampler, model, own, logs, *map(layout.per_row, of_rows))
                values = layout.flip(values)
            return draw._replace(values=values if with_values else None)

        return self._or(by_kernel, by_jax, model, block.source)


def _outer_power_draw(
    sampler: FlatSampler | NestedSampler, model: Any, block: Block, logs: Array, *of_rows: Array
) -> Draw:
    shift, log_radial, log_v, total = of_rows
    if isinstance(sampler, FlatSampler):
        return sampler.draw_of(model, FlatResiduals(shift, total, logs, log_v))
    kanter = nested_stables(block.streams(), sampler.dim, sampler.tree.nests)
    stables = Stables.of(sampler.tree, sampler.tree.powers(model.p), total, logs, kanter)
    return Draw(stables.log_x() + shift, NestedResiduals(stables, log_radial, log_v))
