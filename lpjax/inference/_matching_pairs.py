"""Fit several parameters so that the model has the data's matrix of Kendall's taus."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from lpjax._base.interval import Interval
from lpjax._numerics.elementary import at_least, at_most
from lpjax.copulas._parameters import placed
from lpjax.inference._context import varying_together
from lpjax.inference._problem import Estimate, Problem, held_leaves
from lpjax.inference._ranks import partners_of_rows


def _matched(problem: Problem, taus: Array) -> tuple[Array, Array]:
    """The values within their ranges, and those that the taus ask for."""
    wanted, held = problem.copula.inverse_tau_formula(taus), held_leaves(problem)
    columns = list(zip(*map(jax.tree.leaves, (held, problem.copula, wanted)), strict=True))

    def leaves_in(spans: list[Interval | None]) -> list[Array]:
        ends = (span or Interval() for span in spans)
        return [
            jnp.where(fixed, start, at_most(at_least(value, end.low), end.high))
            for (fixed, start, value), end in zip(columns, ends, strict=True)
        ]

    return ravel_pytree(placed(problem.copula, leaves_in, held))[0], ravel_pytree(wanted)[0]


@jax.jit
def match_taus(problem: Problem) -> Estimate:
    """A value that its range holds back counts as on a bound. Errors are by the delta method."""
    u, weights, lags = partners_of_rows(problem.u, problem.weights)

    def compare(lag: Array) -> tuple[Array, Array]:
        return jnp.sign(u - jnp.roll(u, lag, axis=1)), jnp.roll(weights, lag)

    def add_products(total: Array, lag: Array) -> tuple[Array, None]:
        signs, other = compare(lag)
        return total + (signs * weights * other) @ signs.T, None

    zeros = varying_together((jnp.zeros((len(u), len(u)), u.dtype), u))[0]
    products = lax.scan(add_products, zeros, lags)[0]
    untied = jnp.sqrt(jnp.outer(products.diagonal(), products.diagonal()))
    taus = products / untied
    values, wanted = _matched(problem, taus)
    slopes = jax.jacrev(lambda at: _matched(problem, at)[0])(taus) / untied

    # Hoeffding's projection: each row's pull on the values, through the pairs of rows it is in.
    def add_pulls(total: Array, lag: Array) -> tuple[Array, None]:
        signs, other = compare(lag)
        agreeing = jnp.sum(slopes @ signs * signs, axis=1)
        return total + other * (agreeing - jnp.sum(slopes * taus, axis=2) @ signs**2), None

    zeros = varying_together((jnp.zeros((len(values), len(weights)), u.dtype), u))[0]
    stderr = 2 * jnp.sqrt(lax.scan(add_pulls, zeros, lags)[0] ** 2 @ weights)
    converged = jnp.isfinite(values).all() & problem.free.any()
    at_bound = problem.free & ((values != wanted) | (stderr == 0))
    stderr = jnp.where(problem.free & ~at_bound & converged, stderr, jnp.nan)
    return Estimate(values, stderr, at_bound, taus[0, 0] * jnp.nan, converged)
