"""The negative logistic model, with its points in the order of their largest coordinate.

Y is the maximum of the points E^q/(Γ(1 + q) T), with E a vector of unit exponentials and T the
arrivals of a Poisson process. That holds for every q > 0. Written by its largest coordinate r and
M = max E, the process has intensity g(M) dM dr/r², where g is the density of M times
M^q/Γ(1 + q). Points are proposed from an envelope of g and thinned, so no integral is needed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.blocks import Layout
from lpjax._backend.logarithm import log_positive
from lpjax._backend.tuning import fusion_barrier
from lpjax._numerics.elementary import at_most, decay, log1mexp, tiny
from lpjax._numerics.random import minus_log
from lpjax.measures._negative_logistic import MAX_Q
from lpjax.sampling._lanes import ChooseCap, MaxId, Maxima, Progress, Step, depth, run_lanes
from lpjax.sampling._noise import PointNoise
from lpjax.sampling._sampler import Block


def _log_intensity(m: Array, log_m: Array, q: Array, dim: int) -> Array:
    """log g(m), less its constant."""
    return q * log_m - m + (dim - 1) * log1mexp(-m)


def _log_intensity_derivatives(m: Array, q: Array, dim: int) -> tuple[Array, Array]:
    odds = 1 / jnp.expm1(m)
    return q / m - 1 + (dim - 1) * odds, -q / m**2 - (dim - 1) * odds * (1 + odds)


class Envelope(NamedTuple):
    """A flat top from `left` to `right` with exponential tails. g is log-concave, so tangents
    to log g lie above it wherever they touch."""

    log_top: Array
    left: Array
    right: Array
    left_scale: Array
    right_scale: Array

    @staticmethod
    def of(q: Array, dim: int) -> "Envelope":
        def newton(m: Array) -> Array:
            first, second = _log_intensity_derivatives(m, q, dim)
            return m - first / second

        # The derivative is convex and this start is left of its root, so the steps only rise.
        mode = loops.repeat(10, newton, jnp.maximum(q, math.log(dim)))
        width = lax.rsqrt(-_log_intensity_derivatives(mode, q, dim)[1])
        at = jnp.stack([mode, mode * jnp.exp(-1.3 * width / mode), mode + 1.6 * width])
        height, slope = (
            _log_intensity(at, jnp.log(at), q, dim),
            _log_intensity_derivatives(at, q, dim)[0],
        )
        meets = at[1:] + (height[0] - height[1:]) / slope[1:]
        return Envelope(height[0], meets[0], meets[1], 1 / slope[1], -1 / slope[2])

    def width(self) -> Array:
        return self.left_scale + (self.right - self.left) + self.right_scale

    def propose(self, u: Array, complement: Array) -> tuple[Array, Array]:
        """The quantile at u, and the log of the envelope there."""
        before = u * self.width() / self.left_scale
        after = complement * self.width() / self.right_scale
        drop = log_positive(jnp.minimum(jnp.minimum(before, after), 1))
        flat = self.left + (before - 1) * self.left_scale
        tail = jnp.where(
            before < 1, self.left + drop * self.left_scale, self.right - drop * self.right_scale
        )
        return jnp.where(drop < 0, tail, flat), self.log_top + drop


def capped_q(p: Array) -> Array:
    return at_most(1 / p, MAX_Q)


class _Clock(NamedTuple):
    """The next point's arrival T.

    A coordinate y is kept as (y/r)^p, for the radius r of the row's first point. That needs no
    logarithm, and no p makes it underflow: a point below the first one's coordinates cannot matter.
    """

    arrival: Array
    origin: Array
    """The log of the first point's arrival."""
    level: Array
    """The next radius on that scale."""

    @staticmethod
    def at(arrival: Array) -> "_Clock":
        arrival = fusion_barrier(arrival)
        return _Clock(arrival, fusion_barrier(log_positive(arrival)), jnp.ones_like(arrival))

    def after(self, wait: Array, q: Array, has_point: Array) -> "_Clock":
        arrival = fusion_barrier(self.arrival + wait)
        log_arrival = fusion_barrier(log_positive(arrival))
        origin = jnp.where(has_point, self.origin, log_arrival)
        return _Clock(
            arrival, origin, fusion_barrier(jnp.exp((origin - log_arrival) * at_most(1 / q, 1e30)))
        )


class LargestFirst(NamedTuple):
    """The route for any dimension."""

    q: Array
    envelope: Envelope
    log_mass: Array
    cap: Array

    @staticmethod
    def of(model: MaxId, dim: int, choose_cap: ChooseCap) -> "LargestFirst":
        q = capped_q(model.p)
        envelope = Envelope.of(q, dim)
        log_mass = jnp.log(envelope.width() * dim) + envelope.log_top - lax.lgamma(1 + q)
        return LargestFirst(q, envelope, log_mass, choose_cap(jnp.exp(log_mass) * depth(dim)))

    def start(self, noise: PointNoise) -> _Clock:
        return _Clock.at(noise.wait(0))

    def advance(self, layout: Layout, lane: Progress) -> Step:
        q, dim, columns = self.q, layout.dim, layout.columns()
        point = lane.noise.largest_first(lane.points, layout)
        proposal, log_envelope = fusion_barrier(self.envelope.propose(*point.proposal))
        m = jnp.maximum(proposal, tiny(proposal))
        beyond, within = fusion_barrier(decay(m))
        log_intensity = q * log_positive(m) - m - (dim - 1) * minus_log(within, beyond)
        kept = fusion_barrier((proposal > 0) & (point.acceptance >= log_envelope - log_intensity))
        largest = at_most(jnp.floor(point.column * dim), dim - 1)
        scale, m, largest = fusion_barrier((jnp.where(kept, lane.memory.level / m, 0), m, largest))
        # The other exponentials are conditioned to lie below m.
        u, complement = point.others
        others = minus_log(complement + u * beyond, u * within)
        e = jnp.where((columns.astype(m.dtype) == largest) | (others > m), m, others)
        e = fusion_barrier(e) if lane.needs_parts else e
        wait = lane.noise.wait(lane.points + 1)
        clock = lane.memory.after(wait, q, kept | (lane.floor > 0))
        return Step(lane.points + 1, clock, scale * e, clock.level, (e,))

    def log_y(self, values: Array, memory: _Clock) -> Array:
        log_y = self.log_mass - memory.origin + self.q * log_positive(values)
        return jnp.where(values == 0, -jnp.inf, log_y)

    def maxima(self, block: Block) -> Maxima:
        return run_lanes(block, self, 1)


class Bivariate(NamedTuple):
    """In two dimensions the points (1 + q) (W, 1 - W)^q/T, with W uniform, cost a third as much."""

    q: Array
    cap: Array

    @staticmethod
    def of(model: MaxId, dim: int, choose_cap: ChooseCap) -> "Bivariate":
        q = capped_q(model.p)
        return Bivariate(q, choose_cap((1 + q) * depth(dim)))

    def start(self, noise: PointNoise) -> Array:
        """The latest arrival. A row has too few points to repay the scale of `_Clock`."""
        return noise.stream.zeros()

    def advance(self, layout: Layout, lane: Progress) -> Step:
        first = layout.columns() == 0
        waits, shares = lane.noise.bivariate(lane.points, layout)
        arrival = lane.memory + waits[:1]
        log_radii = jnp.log1p(self.q) - log_positive(
            fusion_barrier(arrival + jnp.where(first, 0, waits))
        )
        log_w = log_positive(jnp.where(first, *shares))
        log_radii, log_w = fusion_barrier((log_radii, log_w))
        log_point = log_radii[:1] + self.q * log_w
        return Step(lane.points + 1, arrival, log_point, log_radii[1:], (log_w,))

    def log_y(self, values: Array, memory: Array) -> Array:
        return values

    def maxima(self, block: Block) -> Maxima:
        return run_lanes(block, self, 1)
