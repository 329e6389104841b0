"""What a kind of loss supplies, and what follows from its value on rows alone."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lpjax._base.frozen import Frozen, static
from lpjax._numerics.elementary import at_least, at_most, or_nan
from lpjax.generators import Generator
from lpjax.losses._estimation import Harm, RayBlock, RowBlock, Simulation, Tally
from lpjax.sampling._rays import Uniforms

Block = RayBlock | RowBlock
Tallier = Callable[[Any], Tally]
"""Of a block."""


def in_layer(losses: Array, attach: Array, detach: Array) -> Array:
    return at_least(at_most(losses, detach) - attach, 0)


class Portfolio(Frozen, abc.ABC):
    """Arrays of points are (columns, ...), and belong to the copula without its flips."""

    flip: tuple[int, ...] = static()

    @abc.abstractmethod
    def losses(self, points: Uniforms) -> Array: ...

    @abc.abstractmethod
    def harm(self, like: Array) -> Harm:
        """`like` has an entry for each column."""

    @abc.abstractmethod
    def hides_jumps(self, simulation: Simulation) -> Any:
        """Whether the loss jumps in a way that derivatives would miss."""

    @abc.abstractmethod
    def sizes(self) -> Any:
        """The parameters that move the values of the loss, and not only their probabilities."""

    @abc.abstractmethod
    def exceeding(self, simulation: Simulation, harm: Harm, x: Array) -> Tallier:
        """P(L > x) on each ray, for a loss that is monotone along it. x is (queries, 1)."""

    @abc.abstractmethod
    def paid(self, simulation: Simulation, harm: Harm, attach: Array, detach: Array) -> Tallier:
        """The same for the mean of a layer."""

    points_at_once = 1
    """Of a ray, in `paid`."""

    def at(self, generator: Generator, reach: Array, log_z: Array) -> Array:
        """The loss at φ(z)."""
        log_z, dim = at_most(at_least(log_z, reach[0]), reach[1]), len(log_z)
        return self.losses((generator.phi(log_z, dim), generator.complement(log_z, dim)))

    def _of_rows(self, harm: Harm, block: Block) -> Array:
        if isinstance(block, RowBlock):
            return self.losses(block.points)
        log_z = block.radial.log_quantile(block.node) + block.log_w
        return self.at(block.radial.generator, harm.reach, log_z)

    def exceeding_on_rows(self, harm: Harm, x: Array, n: int, block: Block) -> Tally:
        losses = lax.stop_gradient(self)._of_rows(harm, lax.stop_gradient(block))
        above = losses > x
        # Plain rows cannot tell a probability below 1/n from 0.
        least = jnp.min(block.weights) / n
        return Tally(
            or_nan(losses == losses, above.astype(x.dtype)),
            floor=jnp.where(above, -jnp.inf, losses),
            ceiling=jnp.where(above, losses, jnp.inf),
            lacks_derivative=True,
            stderr=least,
        ).filled()

    def paid_on_rows(self, harm: Harm, attach: Array, detach: Array, block: Block) -> Tally:
        return Tally(in_layer(self._of_rows(harm, block), attach, detach)).filled()
