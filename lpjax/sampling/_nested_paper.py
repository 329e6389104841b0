"""Algorithm 1 of Mai and Wang, carried up a tree, for one row. `vmap` makes the batch.

Each column starts with the count 1. A nest splits itself among its members by Dirichlet shares of
their counts, and thins the sum of those as Algorithm 1 thins d. Z is R V W, where W multiplies the
shares down to each column. The columns lie in the tree's order, each nest's together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend import loops
from lpjax._numerics.elementary import choose
from lpjax._numerics.random import Stream
from lpjax.norms._trees import Powers, Tree
from lpjax.sampling._paper import order_statistic, step_count


class _Members(NamedTuple):
    """For each column, the state of the largest finished member that holds it."""

    log_w: Array
    first: Array
    """That member's first column."""
    counted: Array
    """A member with the count N marks N of its columns."""


def _count(stream: Stream, alpha: Array, steps: Array, most: Array) -> Array:
    """N(steps, α). All rows loop to `most`, so that they share the loop."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, j = state
        return jnp.where(j <= steps, step_count(n, j, stream.uniform(j), alpha), n), j + 1

    return loops.while_loop(lambda state: state[1] <= most, step, (jnp.int32(1), jnp.int32(2)))[0]


def simulate_log_vw(stream: Stream, tree: Tree, powers: Powers) -> Array:
    """log(V W)."""
    place = jnp.arange(tree.dim, dtype=np.int32)

    def finish(members: _Members, nest: tuple[Array, ...]) -> tuple[_Members, Array]:
        index, start, size, p, alpha = nest
        inside, draws = (place >= start) & (place < start + size), stream.split(index)
        counted = inside & members.counted
        # Gamma(N) is a sum of N exponentials.
        xi = jnp.where(counted, draws.exponential(place), 0)
        shares = jax.ops.segment_sum(xi, members.first, tree.dim)[members.first] / xi.sum()
        n = _count(draws.split(0), alpha, counted.sum(), size)
        finished = _Members(members.log_w + jnp.log(shares) / p, start, place - start < n)
        return choose(inside, finished, members), n

    columns = _Members(jnp.zeros(tree.dim, stream.dtype), place, jnp.ones(tree.dim, bool))
    order = tree.smallest_first
    facts = (order, tree.starts()[order], tree.sizes[order], powers.own[order], powers.ratio[order])
    root, counts = loops.scan(finish, columns, facts)
    return jnp.log(order_statistic(stream, counts[-1], tree.dim)) + root.log_w[tree.positions]
