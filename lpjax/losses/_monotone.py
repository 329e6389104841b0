"""A loss that is monotone in every column, and so passes each level once along a ray.

A place on a ray is t = sign log ρ, so that the loss falls with t.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.blocks import reduce_leading
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import fusion_barrier
from lpjax._base.frozen import static
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import eps, log1p, or_nan
from lpjax._numerics.roots import Crossing, Reading, find_crossing, value_and_derivative
from lpjax.generators import Generator
from lpjax.losses._estimation import Harm, RayBlock, Simulation, Tally, turned
from lpjax.losses._function import LossFunction
from lpjax.losses._portfolio import Portfolio, Tallier, in_layer
from lpjax.sampling._rays import Uniforms

_TOLERANCE = {np.dtype(np.float64): 1e-6, np.dtype(np.float32): 2e-5}


class _Rays(NamedTuple):
    generator: Generator
    reach: Array
    sign: Any
    log_w: Array


class _Passage(NamedTuple):
    """Where each ray's loss passes a level."""

    tally: Tally
    rest: Array
    """1 less the tally's probability."""


class MonotoneLoss(Portfolio):
    function: LossFunction
    stated: tuple[int, ...] | None = static()
    """The user's sign for each column, or () if they differ in some unstated way."""

    def losses(self, points: Uniforms) -> Array:
        flat = jax.tree.map(lambda part: part.reshape(len(part), -1), points)
        return self.function(self.function.arguments(flat)).reshape(points[0].shape[1:])

    def harm(self, like: Array) -> Harm:
        rises, falls = lax.stop_gradient(self.function).directions(like)
        if self.stated:
            signs = np.where(np.isin(np.arange(len(like)), self.flip), -1, 1) * self.stated
            sign = int(signs[0] * np.all(signs == signs[0]))
            against = falls if sign > 0 else rises
            return Harm(jnp.asarray(signs, like.dtype), sign, ~against.any() | (sign == 0))
        usual = jnp.where(falls.any() & ~rises.any(), -1, 1)
        signs = jnp.where(rises == falls, usual, jnp.where(rises, 1, -1))[:-1].astype(like.dtype)
        if self.stated == ():
            return Harm(signs, 0)
        return Harm(signs, jnp.where(rises.any() & falls.any(), 0, usual).astype(like.dtype))

    def hides_jumps(self, simulation: Simulation) -> Any:
        return self.function.has_jumps(jnp.zeros(simulation.copula.dim, simulation.dtype))

    def sizes(self) -> Any:
        return self.function

    def _along(self, rays: _Rays, t: Array) -> Array:
        return self.at(rays.generator, rays.reach, rays.sign * t + rays.log_w[:, None])

    def _crossing(
        self, ray: _Rays, x: Array, start: Array, low: Array, high: Array, guess: Any = jnp.nan
    ) -> Crossing:
        """By secants, since the user's loss is the main cost, and its derivative doubles that."""
        fixed, ray, x = lax.stop_gradient((self, ray, x))

        def read(t: Array) -> Reading:
            loss = fusion_barrier(fixed._along(ray, t))
            # The log of a heavy tail is nearly straight.
            gap = jnp.where((x > 0) & (loss > 0), log1p((loss - x) / x), loss - x)
            return Reading(gap, jnp.full_like(t, jnp.nan), t, t, loss)

        return find_crossing(read, start, low, high, _TOLERANCE[x.dtype], guess)

    def _passages(self, simulation: Simulation, harm: Harm, x: Array) -> Any:
        """The `_Passage` of a block. The diagonal's passage brackets that of every ray."""
        generator, dim = simulation.generator, simulation.copula.dim
        sign = jnp.where(harm.sign == 0, 1, harm.sign).astype(x.dtype)
        # XLA would move a known broadcast through φ one step a pass, give up, and log an error.
        zeros = lax.optimization_barrier(jnp.zeros((dim, 1), x.dtype))
        line = _Rays(generator, harm.reach, sign, zeros)
        first, last = jnp.sort(sign * harm.reach)
        diagonal = self._crossing(line, x, jnp.zeros_like(x), first, last)
        guess = (diagonal.after.value - diagonal.before.value) / (diagonal.high - diagonal.low)
        never, always = (jnp.isnan(side.left) for side in diagonal[:2])
        # A loss of u itself cannot see beyond the last float below 1.
        at = sign * diagonal.low + zeros[:, None]
        rest = turned((generator.complement(at, dim), generator.phi(at, dim)), self.flip)[0]
        blurred = (self.function.margins is None) & jnp.any(rest < 1e3 * eps(x), axis=0) & ~always

        def of_block(block: RayBlock) -> _Passage:
            ray, offsets = line._replace(log_w=block.log_w), -sign * lax.stop_gradient(block.log_w)
            least, most = (reduce_leading(way, offsets) for way in (jnp.minimum, jnp.maximum))
            mean = most + log(reduce_leading(jnp.add, jnp.exp(offsets - most)) / dim)
            low = diagonal.low + least - 0.5
            high = jnp.where(diagonal.is_found, diagonal.high + most + 0.5, low)
            found = self._crossing(ray, x, diagonal.low + mean, low, high, guess=guess)
            place, ceiling, floor = found.place, found.before.notes, found.after.notes

            # The level holds as the parameters move. At a kink, the harmful side's slope counts.
            inside = jnp.where(found.is_found, found.low, mean)
            along = functools.partial(lax.stop_gradient(self)._along, lax.stop_gradient(ray))
            slope = value_and_derivative(along, inside)[1]
            usable = found.is_found & (slope < 0) & jnp.isfinite(slope)
            inverse = -1 / jnp.where(usable, slope, -1)
            gap = self._along(ray, inside) - x
            moved = tangent_only(jnp.where(usable, gap * inverse, 0))
            chances = block.radial.chances(sign * (place + moved))
            chance = jnp.where(never, 0, jnp.where(always, 1, chances.towards(sign)))

            # One random point of each ray must lie on the side that the passage says.
            share = 2 * block.spare - 1
            trial = place + jnp.sign(share) * 0.02 * jnp.exp(7 * jnp.abs(share))
            loss = along(trial)
            excess = jnp.where(always | (~never & (share < 0)), x - loss, loss - x)
            is_broken = ~(excess <= 64 * eps(x) * jnp.abs(loss)) | (never & always)
            tally = Tally(
                or_nan(found.is_found | ~diagonal.is_found, chance),
                jnp.where(diagonal.is_found, chances.density * jnp.where(usable, inverse, 0), 0),
                jnp.where(always, -jnp.inf, jnp.where(never, diagonal.after.notes, floor)),
                jnp.where(never, jnp.inf, jnp.where(always, diagonal.before.notes, ceiling)),
                is_broken | (diagonal.is_found & ~found.is_found),
                diagonal.is_found & ~usable & (chances.density > 0),
                jnp.where(blurred, eps(x), 0),
            )
            return _Passage(tally, jnp.where(always, 0, chances.towards(-sign)))

        return of_block, sign

    def exceeding(self, simulation: Simulation, harm: Harm, x: Array) -> Tallier:
        passages, _ = self._passages(simulation, harm, x)
        return lambda block: passages(block).tally

    def paid(self, simulation: Simulation, harm: Harm, attach: Array, detach: Array) -> Tallier:
        """One node a ray, beyond the attachment. Its depth there has a heavier tail than any loss
        with a mean, so the variance is finite."""
        passages, sign = self._passages(simulation, harm, attach)

        def tally(block: RayBlock) -> Tally:
            passage, root = passages(block), lax.rsqrt(block.node[0])
            depth, chance = 2 * (root - 1), passage.tally.value
            level = chance * jnp.exp(-depth), passage.rest - chance * jnp.expm1(-depth)
            level = jnp.where(sign > 0, *level), jnp.where(sign > 0, *level[::-1])
            log_rho = block.radial.log_quantile(level)
            ray = _Rays(block.radial.generator, harm.reach, 1, block.log_w)
            paid = in_layer(self._along(ray, log_rho), attach, detach)
            value = jnp.where(chance == 0, 0, chance * jnp.exp(-depth) * root**3 * paid)
            return Tally(value, is_broken=passage.tally.is_broken)

        return tally
