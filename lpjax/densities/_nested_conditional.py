"""The conditional laws of a nested copula, one column after another.

Given the columns A, the conditional cdf of another is ∂_A φ(ℓ(z)) with that column at its z, over
the same with it at 0.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.logarithm import log
from lpjax._numerics.elementary import at_least, at_most, eps, or_nan, tiny
from lpjax._numerics.logsums import LOG_ZERO, Points, floats_of, join, log_of, take, unfloored
from lpjax._numerics.roots import find_level
from lpjax.densities._nested import NestedLaw
from lpjax.densities._points import points_at
from lpjax.norms._polynomials import Thinnings
from lpjax.norms._trees import Tree


def _has_digits(law: NestedLaw, log_rho: Array) -> Array:
    return law.on_best_scale(
        lambda best: best.has_digits(log_rho, law.tree.dim) & (log_rho < jnp.inf)
    )


def rosenblatt(law: NestedLaw, thinnings: Thinnings, u: Points) -> Array:
    log_x, columns = law.log_inverse(u), np.arange(law.tree.dim)[:, None]

    def step(column: Array) -> Array:
        # Both derivatives go through one copy of the code, side by side.
        sides = [jnp.where(columns < column + more, log_x, LOG_ZERO) for more in (0, 1)]
        both = jnp.concatenate(sides, axis=1)
        norms = law.log_norms(both)
        before, after = jnp.split(law.log_partial(thinnings, both, norms, column > columns), 2)
        known = (unfloored(before) > -jnp.inf) & _has_digits(law, jnp.split(norms[0], 2)[1])
        return or_nan(known, jnp.exp(at_most(after - before, 1)))

    later = lax.map(loops.recomputed(step), jnp.arange(1, law.tree.dim, dtype=np.int32))
    return jnp.concatenate([floats_of(take(u, slice(1))), later])


def _meetings(tree: Tree, given: tuple[int, ...], free: list[int]) -> np.ndarray:
    """For each free column in turn, the smallest nest that it shares with an earlier one."""
    reached, nests = {nest for column in given for nest in tree.ancestry(column)}, []
    for column in free:
        nests.append(next(nest for nest in tree.ancestry(column) if nest in reached))
        reached.update(tree.ancestry(column))
    return np.array(nests, np.int32)


def _quantile(
    law: NestedLaw, thinnings: Thinnings, log_x: Array, column: Array, nest: Array, log_w: Array
) -> tuple[Array, Array]:
    """log z of one more column, and whether the earlier ones lie in the support.

    The search is for p log(z/ℓ), with the p and the norm ℓ of the nest where it meets them.
    """
    dim, p = law.tree.dim, law.powers.own[nest]
    seen, own = log_x[:, :1] != LOG_ZERO, np.arange(dim)[:, None] == column
    norms = law.log_norms(log_x)
    before = law.log_partial(thinnings, log_x, norms, seen)
    inside = unfloored(before) > -jnp.inf
    log_w = jnp.where(inside, log_w, -1)

    # Near w = 1 the log cdf is a small difference of large logs. There it is in proportion to
    # (z/ℓ)^p, so it is scaled down from a z where it still has half of its digits.
    end = law.on_best_scale(lambda best: jnp.asarray(best.log_radius_end(dim), log_x.dtype))
    least = eps(log_x) ** 0.45
    linear = lax.stop_gradient(log(least * at_most(at_least(end - norms[0], tiny(log_x)), 1)))
    linear = jnp.where(-log_w < least, linear, LOG_ZERO)

    @jax.jit  # One trace serves every call.
    def log_cdf(log_ratio: Array) -> Array:
        held = at_least(log_ratio, linear)
        moved = jnp.where(own, norms[nest] + held / p, log_x)
        after = law.log_partial(thinnings, moved, law.log_norms(moved), seen)
        return (after - before) * jnp.exp(log_ratio - held)

    def off_the_edge(root: Array) -> Array:
        # A root within rounding of the support's edge moves as the points just inside do.
        size = p * (jnp.abs(norms[0]) + (end == jnp.inf)) * jnp.exp(at_most(-root, 50))
        back = at_most((eps(root) * (1 + jnp.abs(root) + size)) ** 0.6, 1)
        return jnp.where(unfloored(log_cdf(root + back)) == -jnp.inf, root - back, root)

    start = log(-log_w / seen.sum().astype(log_w.dtype))
    log_z = norms[nest] + find_level(log_cdf, log_w, start, anchor=off_the_edge) / p
    # On the edge no room is left.
    log_z = jnp.where(inside, log_z, norms[nest] + 2 * math.log(eps(log_z)))
    return log_z, inside & _has_digits(law, norms[0])


def quantiles(
    law: NestedLaw, thinnings: Thinnings, values: Points, given: tuple[int, ...]
) -> Points:
    """Keep the `given` columns, and turn uniforms in the others into their quantiles."""
    dim = law.tree.dim
    free = [column for column in range(dim) if column not in given]
    if not free:
        return values

    def step(log_x: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        log_z, known = _quantile(law, thinnings, log_x, *inputs)
        return log_x.at[inputs[0]].set(log_z), (log_z, known)

    kept, order = take(values, np.array(given)), np.argsort([*given, *free])
    start = jnp.pad(law.log_inverse(kept), ((0, len(free)), (0, 0)), constant_values=LOG_ZERO)
    inputs = (np.array(free, np.int32), _meetings(law.tree, given, free), log_of(values)[free,])
    log_z, known = loops.scan(step, start[order], inputs)[1]
    found = law.on_best_scale(lambda best: points_at(best, log_z, dim, known[:1], values))
    return take(join(kept, found), order)
