"""Z = ρ U^q with survival function φ(‖z‖_p), and the outer power copula φ(Z)."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from lpjax._numerics.backend import settle
from lpjax._numerics.checks import Method
from lpjax._numerics.elementary import eps, inside_unit_interval, log_huge
from lpjax._numerics.logarithm import log_positive
from lpjax._numerics.streams import Stream
from lpjax._numerics.variates import log_stable_power
from lpjax.generators import Generator
from lpjax.sampling.radius_rule import RadiusRule
from lpjax.sampling.sampler import Block, Draw, Sampler
from lpjax.sampling.vp import log_vp_by_paper, log_vp_by_product


def by_frailty(
    generator: Generator, dim: int, with_frailty: Callable[[], Array], without: Callable[[], Array]
) -> Array:
    """Choose a route. A family that always or never has a frailty compiles only one."""
    has_frailty = generator.has_frailty(dim)
    if isinstance(has_frailty, bool):
        return with_frailty() if has_frailty else without()
    return lax.cond(has_frailty, with_frailty, without)


def draw_log_radius(generator: Generator, stream: Stream, log_erlang: Array, dim: int) -> Array:
    """log R. With a frailty M, R is Gamma(d)/M."""
    return by_frailty(
        generator,
        dim,
        lambda: log_erlang - generator.draw_log_frailty(stream),
        lambda: generator.draw_log_radius(stream, dim),
    )


@dataclasses.dataclass(frozen=True)
class SurvivalSampler(Sampler):
    method: Method

    def prepare(self, core: Generator, p: Array) -> Callable[[Block], Draw]:
        dim, q = self.dim, 1 / p
        rule = RadiusRule.of(core, p, dim, dim)

        def draw(block: Block) -> Draw:
            stream, layout = block.streams(), block.layout
            # A row's counters: the exponentials, then V_p or the stable variate.
            exponentials = settle(stream.exponential(layout.columns()))
            rest = stream.skip(dim)

            def log_sum() -> Array:
                # This sum is Gamma(d) and independent of U, so R may use it.
                return settle(log_positive(layout.reduce(jnp.add, exponentials)))

            def unless_plain(draw_log_factor: Callable[[Stream, Array], Array]) -> Array:
                return lax.cond(p == 1, rest.zeros, lambda: draw_log_factor(rest, q))

            def stable_scale() -> Array:
                return -core.draw_log_frailty(stream.split(0)) - unless_plain(log_stable_power)

            def radial_scale() -> Array:
                total = log_sum()
                if self.method == "paper":
                    log_v = log_vp_by_paper(rest, q, dim, dim)
                    log_r = draw_log_radius(core, stream.split(0), total, dim)
                else:
                    log_v = unless_plain(
                        functools.partial(log_vp_by_product, layout=layout, order=dim)
                    )
                    log_r = core.draw_log_radius(settle(stream.split(0)), dim)
                return log_r + log_v - q * total

            if self.method == "paper":
                log_scale = settle(radial_scale())
            else:
                log_scale = settle(by_frailty(core, dim, stable_scale, radial_scale))
            log_exponentials = settle(log_positive(exponentials))

            @functools.cache
            def shared() -> tuple[Array, Callable[[Generator | None], Array]]:
                total = log_sum()
                return total, rule.slopes(log_scale + q * total)

            def slope(tangent: Generator | None) -> Array:
                total, rho_slope = shared()
                if tangent is None:
                    return settle(rho_slope(None) + q * q * total) - q * q * log_exponentials
                return settle(rho_slope(tangent))

            shortcut = self.shortcut(core, p, log_scale, exponentials)
            return Draw(log_scale + q * log_exponentials, slope, shortcut=shortcut)

        return draw

    def shortcut(
        self, core: Generator, p: Array, log_scale: Array, exponentials: Array
    ) -> Callable[[Array | None], Array] | None:
        return None


@dataclasses.dataclass(frozen=True)
class OuterPowerSampler(SurvivalSampler):
    def is_valid(self, core: Generator, p: Array) -> Array:
        return super().is_valid(core, p) & core.has_margins(self.dim)

    def finish(self, core: Generator, log_value: Array) -> Array:
        return core.phi(log_value, self.dim)

    def shortcut(
        self, core: Generator, p: Array, log_scale: Array, exponentials: Array
    ) -> Callable[[Array | None], Array] | None:
        """At p = 1, Z is a plain product: a block that stays in range needs no logs."""
        offered = core.has_plain_phi()
        if offered is False:
            return None

        def finished(known: Array | None) -> Array:
            def general() -> Array:
                return self.finish(core, log_scale + (1 / p) * settle(log_positive(exponentials)))

            in_range = jnp.max(jnp.abs(log_scale)) < log_huge(p) + 2 * math.log(eps(p))
            return lax.cond(
                (p == 1) & offered & in_range,
                lambda: settle(core.plain_phi(settle(jnp.exp(log_scale)) * exponentials)),
                general if known is None else lambda: known,
            )

        return finished

    def round(self, value: Array) -> Array:
        return inside_unit_interval(value)
