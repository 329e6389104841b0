"""The Galambos copula, by integrals of positive functions.

With x = -log u, a = x^-p and q = 1/p,

    -log C = ℓ(x) = q/Γ(1 + q) ∫ t^(q-1) (1 - Π(1 - e^(-t a))) dt.

The textbook sums alternate in sign, and lose every digit where the x differ much.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.logarithm import log
from lpjax._base.checks import NotApplicableError
from lpjax._numerics.elementary import (
    at_least,
    at_most,
    decay,
    eps,
    log_gap,
    log_softplus,
)
from lpjax._numerics.logsums import (
    LOG_ZERO,
    Points,
    floats_of,
    floored,
    join,
    log_norm,
    log_of,
    log_sum_exp,
    take,
)
from lpjax._numerics.quadrature import stretched, tanh_sinh
from lpjax._numerics.roots import find_level
from lpjax.densities._outer_power import checked_inverse, points_at
from lpjax.densities._partials import EdgeEffects, Nesting, Noisy
from lpjax.densities._reciprocal import ReciprocalLaw, subsets
from lpjax.generators import Exponential
from lpjax.measures import Measure, NegativeLogistic
from lpjax.measures._negative_logistic import MAX_Q

MAX_DENSITY_DIM = 10
# Rows times d 2^d, beyond which a full likelihood takes minutes.
_LIKELIHOOD_BUDGET = 12_000_000


def _node_count(dim: int, dtype: np.dtype) -> int:
    return round((56 if dtype == np.float64 else 18) * max(1.5, math.log(dim)))


def _rule(least: Array, most: Array, dim: int) -> tuple[Array, Array]:
    """Nodes in log t for integrands between t^least and t^most d e^-t."""
    digits = -0.85 * math.log(eps(least))
    spread = jnp.sqrt(2 * digits / least)
    low = jnp.log(least) - jnp.minimum(digits / least + 1, spread + spread**2 / 3)
    high = jnp.log(most + jnp.sqrt(2 * digits * most) + digits + math.log(dim))
    step = jnp.minimum(0.27 / max(1.5, math.log(dim)), 0.6 / jnp.sqrt(most)) * 31 / digits
    return stretched(low, jnp.broadcast_to(high, low.shape), step, _node_count(dim, least.dtype))


def _exponent(p: Array, log_x: Array) -> Array:
    """ℓ(x), where LOG_ZERO stands for x = 0."""
    p, dim = at_least(p, 1 / MAX_Q), len(log_x)
    if dim == 2:
        return jnp.sum(jnp.exp(log_x), axis=0) - jnp.exp(-log_norm(-log_x, p))
    # The largest x is split off, so that the rest falls like t^(1+q) towards 0.
    largest = jnp.arange(dim)[:, None] == jnp.argmax(log_x, axis=0)
    top = jnp.sum(jnp.where(largest, log_x, 0), axis=0)
    q = 1 / p
    nodes, weights = _rule(1 + q, 1 + q, dim)
    log_rates = at_most(p * at_most(top - log_x, 1e3), 60)[..., None] + nodes
    others = jnp.sum(jnp.where(largest[..., None], 0, log_gap(log_rates)), axis=0)
    weights *= q * jnp.exp(q * nodes - lax.lgamma(1 + q)) * decay(jnp.exp(nodes))[1]
    return jnp.exp(top) * (1 + jnp.sum(weights * decay(-others)[1], axis=-1))


def _log_first_partial(p: Array, log_ratio: Array) -> Array:
    """log ∂ℓ/∂x_1 = log(1 - (1 + r)^(-1-q)) in two dimensions, for r = (x_1/x_2)^p."""
    return log_gap(log_softplus(log_ratio) + jnp.log1p(1 / p))


def _log_partials_of_pair(p: Array, log_x: Array) -> tuple[Array, Array, Array, Array]:
    """log |∂_B ℓ| for each coordinate and for both, and the log of x_1 + x_2 - ℓ."""
    log_ratio, log_shared = p * (log_x[0] - log_x[1]), -log_norm(-log_x, p)
    together = jnp.log1p(p) + log_shared + jnp.sum(p * (log_shared - log_x) - log_x, axis=0)
    return _log_first_partial(p, log_ratio), _log_first_partial(p, -log_ratio), together, log_shared


def _log_partials(p: Array, log_x: Array, unit: Array) -> Array:
    """log |∂_B ℓ| for one row and every non-empty set B, indexed by its bits less one.

    `unit` is a constant near the least log x that matters.
    """
    dim, q = len(log_x), 1 / p
    members = subsets(dim)
    shape = q + members.sum(axis=0).astype(p.dtype)
    log_a = -p * (log_x - unit)[:, None]
    log_total = log_sum_exp(jnp.where(members, log_a, LOG_ZERO))
    log_rates = log_a - log_total
    inner = jnp.sum(jnp.where(members, log_rates + jnp.log(p) - log_x[:, None], 0), axis=0)
    log_scale = unit - q * log_total

    # What remains is the mean of Π(1 - e^(-t rate)) over the others, for t of the law Gamma(shape).
    nodes, weights = _rule(shape, q + dim, dim)
    least = 2 * math.log(eps(p))
    held = at_most(at_least(log_rates, least), -least)
    # A small rate is divided out and put back, as a constant. Equal coordinates give a rate of
    # 1 up to rounding, and derivatives of the two steps would cancel only if they rounded alike.
    shift = lax.stop_gradient(jnp.minimum(held, 0))
    gaps = decay(jnp.exp(held)[..., None] * jnp.exp(nodes))[1] * jnp.exp(-shift)[..., None]
    product = functools.reduce(jnp.multiply, jnp.where(members[..., None], 1, gaps))
    density = weights * jnp.exp(
        shape[:, None] * nodes - jnp.exp(nodes) - lax.lgamma(shape)[:, None]
    )
    small = jnp.sum(jnp.where(members, 0, shift + at_most(log_rates - least, 0)), axis=0)
    log_mean = small + log(jnp.sum(density * product, axis=-1))
    return jnp.log(q) - lax.lgamma(1 + q) + lax.lgamma(shape) + inner + log_scale + log_mean


def _log_sum_over_partitions(log_partials: Array, dim: int) -> Array:
    """log Σ Π |∂_B ℓ| over the partitions of all coordinates, built up by the size of a set."""
    sums = jnp.zeros(2**dim, log_partials.dtype)
    for size in range(1, dim + 1):
        # The block that holds a set's first member comes off, so only the whole set holds 0.
        sets = np.array(list(itertools.combinations(range(size < dim, dim), size)))
        choices = np.arange(1, 2**size, 2)[:, None] >> np.arange(size) & 1
        blocks, whole = choices @ (1 << sets).T, (1 << sets).sum(axis=1)
        sums = sums.at[whole].set(log_sum_exp(log_partials[blocks - 1] + sums[whole - blocks]))
    return sums[-1]


def _log_density_of_row(p: Array, log_x: Array) -> Array:
    log_partials, dim = _log_partials(p, log_x, lax.stop_gradient(log_x.min())), len(log_x)
    # ℓ is homogeneous, so it is Σ x_j ∂ℓ/∂x_j.
    shared = jnp.sum(jnp.exp(log_x) * -jnp.expm1(log_partials[2 ** np.arange(dim) - 1]))
    return shared + _log_sum_over_partitions(log_partials, dim)


def log_density(p: Array, log_x: Array) -> Array:
    p = at_least(p, 1 / MAX_Q)
    if len(log_x) > 2:
        return jax.vmap(_log_density_of_row, (None, 1))(p, log_x)
    first, second, together, log_shared = _log_partials_of_pair(p, log_x)
    return jnp.exp(log_shared) + jnp.logaddexp(first + second, together)


def _log_partial_of_row(p: Array, log_x: Array, uncensored: Array) -> Array:
    dim, zero = len(log_x), log_x <= LOG_ZERO
    unit = lax.stop_gradient(jnp.min(jnp.where(zero, jnp.inf, log_x)))
    # So far below the others, a coordinate has no effect on their derivatives.
    held = jnp.where(zero, unit + lax.stop_gradient(3 * math.log(eps(p)) / p), log_x)
    if dim == 2:
        log_partials = jnp.stack(_log_partials_of_pair(p, held)[:3])
    else:
        log_partials = _log_partials(p, held, unit)
    whole = jnp.sum(jnp.exp(log_x + log_partials[2 ** np.arange(dim) - 1]))
    # A coordinate that is censored is a block of its own in every partition, with the factor 1.
    members = subsets(dim)
    alone = np.where(members.sum(axis=0) == 1, 0, LOG_ZERO).astype(log_x.dtype)
    blocks = jnp.where(jnp.any(members & ~uncensored[:, None], axis=0), alone, log_partials)
    return _log_sum_over_partitions(blocks, dim) - whole + jnp.sum(jnp.where(uncensored, log_x, 0))


def _log_conditional(p: Array, log_first: Array, log_ratio: Array) -> Array:
    """log P(U_2 <= u_2 | U_1 = u_1), with log x_2 = log x_1 + log_ratio/p."""
    x = jnp.exp(log_first + log_ratio / p)
    return _log_first_partial(p, -log_ratio) - x * decay(jax.nn.softplus(log_ratio) / p)[1]


def rosenblatt(p: Array, u: Points) -> Array:
    first, second = checked_inverse(Exponential(), u, 2)
    return jnp.stack([floats_of(u)[0], jnp.exp(_log_conditional(p, first, p * (second - first)))])


def conditional_quantile(p: Array, values: Points) -> Points:
    """Keep the first coordinate, and turn the uniform in the second into its quantile."""
    first = checked_inverse(Exponential(), values, 2)[0]
    conditional = functools.partial(_log_conditional, p, first)
    log_x = first + find_level(conditional, log_of(values)[1], jnp.zeros_like(first)) / p
    return join(take(values, slice(1)), points_at(Exponential(), log_x[None], 2, True, values))


class _GalambosLaw(ReciprocalLaw):
    def exponent(self, log_y: Array) -> Array:
        return _exponent(self.p, floored(-log_y))

    def rounding(self) -> float:
        return 2 * eps(self.p) if self.dim == 2 else eps(self.p) ** 0.85

    def cdf_cost(self) -> int:
        return self.dim * (_node_count(self.dim, np.dtype("float64")) if self.dim > 2 else 1)

    def log_partial(self, log_z: Array, uncensored: Array) -> Noisy:
        p = at_least(self.p, 1 / MAX_Q)
        value = jax.vmap(_log_partial_of_row, (None, 1, 1))(p, log_z, uncensored)
        columns = jnp.sum(jnp.where(uncensored, (1 + self.p) * (1 + jnp.abs(log_z)), 0), axis=0)
        noise = eps(value) / 2 * (4 + columns + jnp.abs(value)) + self.rounding()
        return Noisy(value, lax.stop_gradient(noise))

    def nesting(self) -> Nesting | None:
        if self.dim > MAX_DENSITY_DIM:
            return None
        # Beside other columns the density rises as x^p. Nodes that are even in x^((1 + p)/4) see
        # that as a cubic.
        power, one = (1 + self.p[None]) / 4, jnp.ones_like(self.p)
        return Nesting(None, power, one, jnp.array(False), one[None], smoothed=False)

    def edge_effects(self) -> EdgeEffects:
        return EdgeEffects(jnp.full((1, 1), 2), jnp.ones((1, 1), bool), jnp.array(False))

    @jax.jit
    def tau(self) -> Array:
        """(1 + q) ∫ dw/(w^-q + (1 - w)^-q - 1), whose halves are alike."""
        q, rule = 1 / at_least(self.p, 1 / MAX_Q), tanh_sinh(121, self.p.dtype)
        near = jnp.exp(q * np.log(rule.nodes / 2))
        return (1 + q) * jnp.sum(
            rule.weights * near / (1 + near * jnp.expm1(-q * np.log1p(-rule.nodes / 2)))
        )

    def tail_dependence(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.p), 2 ** (-1 / self.p)

    def has_density(self) -> bool:
        return True

    def affords_likelihood(self, rows: int) -> bool:
        dim = self.dim
        return dim == 2 or (dim <= MAX_DENSITY_DIM and rows * dim * 2**dim <= _LIKELIHOOD_BUDGET)

    def check_density(self, purpose: str) -> None:
        limit = MAX_DENSITY_DIM if purpose == "logpdf" else 2
        if self.dim > limit:
            raise NotApplicableError(
                f"dim = {self.dim}: {purpose} of Galambos goes up to dim = {limit}"
            )


def reciprocal_law(measure: Measure, p: Array, dim: int) -> ReciprocalLaw:
    """The law with the formulas of this module if they apply, and else with the general ones."""
    kind = _GalambosLaw if isinstance(measure, NegativeLogistic) else ReciprocalLaw
    return kind(measure, p, dim)
