"""V_p, and the laws F_d^k on the way to it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.blocks import WIDE, Layout, block_rows
from lpjax._backend.logarithm import log
from lpjax._backend.tuning import Tuning, fusion_barrier
from lpjax._base.checks import MAX_DIM_MAXID, Method
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.elementary import log1p
from lpjax._numerics.random import Stream, log_unit_gamma
from lpjax.generators import Extremal
from lpjax.norms._counts import count_weights, exceedances
from lpjax.sampling import _paper as paper
from lpjax.sampling._radius_rule import Radial, RadiusRule, lacks_path
from lpjax.sampling._sampler import Block, Draw, Sampler


def log_vp_factors(stream: Stream, q: Array, layout: Layout, order: int) -> Array:
    """The logs of d - 1 independent factors whose product is V_p.

    Factor j is 1 with probability q and Beta(j, 1) otherwise. From j = `order` on it is always
    Beta(j, 1), which gives F_d^order.
    """
    j = layout.columns(1)
    log_miss = jnp.where(j < order, jnp.log1p(-q), 0) if order < layout.dim else jnp.log1p(-q)
    # Given that it passes -log(1 - q), an exponential's excess is exponential again.
    return jnp.minimum(-log_miss - stream.exponential(j), 0) * (1 / j).astype(q.dtype)


def log_vp_by_product(stream: Stream, q: Array, layout: Layout, order: int) -> Array:
    """log V_p at O(d) a row, with no sort, no sequential count and no table."""
    return layout.reduce(jnp.add, fusion_barrier(log_vp_factors(stream, q, layout, order)))


def uses_table(dim: int) -> bool:
    """Whether O(d^2) once beats O(d) for each draw, when V_p is all that a draw needs."""
    return WIDE <= dim <= MAX_DIM_MAXID


def log_vp_by_table(stream: Stream, tail: Array, dim: int) -> Array:
    """log V_p at O(log d) a draw: look N up in `tail`, P(N > k), and draw Beta(N, d - N)."""
    n = 1 + jnp.searchsorted(-tail[1:], -stream.uniform(0), side="right").astype(tail.dtype)
    return log_vp_given_count(stream, n, dim)


def log_vp_given_count(stream: Stream, n: Array, dim: int) -> Array:
    """The log of Beta(N, d - N), or 0 if N = d. It leaves the stream's own counters alone."""
    rest = jnp.maximum(dim - n, 1)
    pair = stream.split(np.arange(2).reshape((2,) + (1,) * n.ndim))
    below, above = log_unit_gamma(pair, 1 / jnp.stack([n, rest]))
    return -log1p((dim - n) / n * jnp.exp(above - below))


def log_vp_by_paper(stream: Stream, q: Array, dim: int, order: int) -> Array:
    simulate = jax.vmap(lambda row: paper.simulate_vp(row, q, dim, order))
    return log(simulate(jax.tree.map(jnp.ravel, stream))).reshape(stream.state.low.shape)


@dataclasses.dataclass(frozen=True)
class VpSampler(Sampler):
    """Its model is p."""

    order: int
    method: Method

    def is_valid(self, model: Array) -> Array:
        return AT_LEAST_ONE.contains(model)

    def prepare(self, model: Array) -> tuple[RadiusRule, Array]:
        tail = exceedances(count_weights(1 / model, self.order))
        return RadiusRule.of(model, self.dim, self.order), tail

    def lacks_path(self, model: Array) -> Array:
        return lacks_path(Radial(Extremal(), model), self.dim, self.order).p

    def draw(self, model: Array, shared: tuple[RadiusRule, Array], block: Block) -> Draw:
        (rule, tail), stream, q = shared, block.streams(), 1 / model
        if self.method == "paper":
            log_v = log_vp_by_paper(stream, q, self.dim, self.order)
        elif uses_table(self.dim):
            log_v = log_vp_by_table(stream, tail, self.dim)
        else:
            log_v = log_vp_by_product(stream, q, block.layout, self.order)
        return Draw(log_v, lambda p: rule.path(Radial(Extremal(), p), log_v))

    def block_rows(self, model: Array, rows: int, tuning: Tuning) -> int:
        cheap = self.method == "auto" and uses_table(self.dim)
        # The gradient's terms still cost d values a row.
        return block_rows(rows, tuning, max(WIDE, self.dim // 16) if cheap else self.dim, self.dim)
