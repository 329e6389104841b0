"""A credit portfolio. Along a ray its names default one after another, at known values of ρ."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.tuning import fusion_barrier, rough_order
from lpjax._numerics.derivatives import refusal, tangent_only
from lpjax._numerics.elementary import eps, inside_unit_interval
from lpjax._numerics.logsums import Tails
from lpjax.losses._estimation import Harm, RayBlock, Simulation, Tally, turned
from lpjax.losses._portfolio import Portfolio, Tallier, in_layer
from lpjax.sampling._rays import Uniforms


def _is_sure(probabilities: Array) -> Array:
    return (probabilities == 0) | (probabilities == 1)


class Defaults(Portfolio):
    probabilities: Array
    exposures: Array

    _own_axes = (1, 1)
    points_at_once = 8

    def losses(self, points: Uniforms) -> Array:
        defaulted = self.probabilities > turned(points, self.flip)[0].T
        return jnp.where(defaulted, self.exposures, 0).sum(axis=-1).T

    def harm(self, like: Array) -> Harm:
        signs = np.where(np.isin(np.arange(len(like)), self.flip), 1, -1)
        valid = (self.probabilities >= 0) & (self.probabilities <= 1)
        valid &= (self.exposures >= 0) & (self.exposures < jnp.inf)
        return Harm(
            jnp.asarray(signs, like.dtype), int(signs[0] * np.all(signs == signs[0])), valid.all()
        )

    def hides_jumps(self, simulation: Simulation) -> Any:
        return not simulation.has_rays or 0 < len(self.flip) < len(self.exposures)

    def sizes(self) -> Any:
        return self.exposures

    def _in_order(self, simulation: Simulation, sign: int) -> Any:
        """For a block: each name's log ρ and the loss so far, as (rays, names), in their order."""
        chances = self.probabilities + refusal(_is_sure, self.probabilities)
        inside = lax.stop_gradient(inside_unit_interval(chances)) + tangent_only(chances)
        logs = Tails.of(inside).flipped(np.asarray(sign > 0))
        log_z = simulation.generator.log_inverse_from_logs(*logs, len(inside))
        exposures = jnp.where(chances == 0, 0, self.exposures)

        def of_block(block: RayBlock) -> tuple[Array, Array]:
            log_rho = fusion_barrier(log_z - block.log_w.T)
            order = rough_order(-sign * lax.stop_gradient(log_rho))
            found = jnp.take_along_axis(log_rho, order, axis=-1, mode="promise_in_bounds")
            return fusion_barrier((found, jnp.cumsum(exposures[order], axis=-1)))

        return of_block

    def exceeding(self, simulation: Simulation, harm: Harm, x: Array) -> Tallier:
        in_order, dim = self._in_order(simulation, harm.sign), len(self.exposures)
        # A sum that should equal x may pass it by rounding.
        level = x + jnp.where(jnp.isfinite(x), (8 + dim**0.5) * eps(x) * jnp.abs(x), 0)

        def tally(block: RayBlock) -> Tally:
            log_rho, totals = in_order(block)
            totals = jnp.pad(totals, ((0, 0), (1, 1)), constant_values=((0, 0), (0, jnp.inf)))
            count = jnp.sum(totals[:, :-1] <= level[..., None], axis=-1)

            def pick(values: Array, index: Array) -> Array:
                return jnp.take_along_axis(values, index.T, axis=-1, mode="clip").T

            last = jnp.maximum(count - 1, 0)
            chance = block.radial.chances(pick(log_rho, last)).towards(harm.sign)
            return Tally(
                jnp.where(count == 0, 1, jnp.where(count > dim, 0, chance)),
                floor=jnp.where(count == 0, -jnp.inf, pick(totals, last)),
                ceiling=pick(totals, count),
            )

        return tally

    def paid(self, simulation: Simulation, harm: Harm, attach: Array, detach: Array) -> Tallier:
        in_order, size = self._in_order(simulation, harm.sign), self.points_at_once

        def tally(block: RayBlock) -> Tally:
            log_rho, totals = in_order(block)
            spare = (0, -len(self.exposures) % size)
            before = jnp.pad(totals[:, :-1], ((0, 0), (1, 0)))
            parts = [jnp.pad(part.T, (spare, (0, 0)), "edge") for part in (log_rho, totals)]
            parts.append(jnp.concatenate([before.T, jnp.tile(totals[:, -1], (spare[1], 1))]))

            @loops.recomputed
            def of_names(log_rho: Array, after: Array, before: Array) -> Array:
                ends = attach[..., None], detach[..., None]
                steps = in_layer(after, *ends) - in_layer(before, *ends)
                # Each name's chance costs d, and most lie outside a thin layer.
                chances = loops.cond(
                    loops.any_left((after >= ends[0]) & (before <= ends[1])),
                    lambda: block.radial.chances(log_rho).towards(harm.sign),
                    lambda: jnp.zeros_like(log_rho),
                )
                return jnp.sum(steps * chances, axis=1)

            start = in_layer(jnp.zeros_like(block.weights), attach, detach)
            chunks = [part.reshape(-1, size, part.shape[-1]) for part in parts]
            return Tally(loops.scan(lambda x, at: (x + of_names(*at), None), start, chunks)[0])

        return tally
