"""The law of Y and of its reciprocal copula, by formulas that hold for any radial measure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.logarithm import log
from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import static
from lpjax._numerics.elementary import eps, log_huge
from lpjax._numerics.logsums import LOG_ZERO, log_norm
from lpjax._numerics.quadrature import integrate, tanh_sinh
from lpjax._numerics.roots import value_and_derivative
from lpjax.densities._partials import Noisy, Partials, on_faces
from lpjax.measures import Measure

_MAX_CDF_DIM = 12


def subsets(dim: int) -> np.ndarray:
    """Whether coordinate j is in each non-empty set, at [j, the set's bits less one]."""
    return (np.arange(1, 2**dim) >> np.arange(dim)[:, None] & 1).astype(bool)


class ReciprocalLaw(Partials):
    """It has no density. The z of its partial derivatives is -log u."""

    measure: Measure
    p: Array
    dim: int = static()

    def exponent(self, log_y: Array) -> Array:
        """-log P(Y <= y) by inclusion and exclusion, at 2^d terms. An infinite y drops out."""
        if self.dim > _MAX_CDF_DIM:
            raise NotApplicableError(
                f"dim = {self.dim}: with this measure the cdf has 2^dim terms, "
                f"and goes up to dim = {_MAX_CDF_DIM}"
            )
        members = subsets(self.dim)[..., None]
        free = (log_y == jnp.inf)[:, None]
        norms = log_norm(jnp.where(members, jnp.where(free, 0, log_y[:, None]), LOG_ZERO), self.p)
        signs = np.where(members.sum(axis=0) % 2, 1, -1).astype(log_y.dtype)
        terms = signs * self.measure.phi(norms, self.dim)
        return jnp.sum(jnp.where(jnp.any(members & free, axis=0), 0, terms), axis=0)

    def rounding(self) -> float:
        """The relative error of the exponent."""
        return eps(self.p) * 2 ** (2 + min(self.dim, _MAX_CDF_DIM) / 2)

    def cdf_cost(self) -> int:
        """Intermediate values for one row."""
        return self.dim * 2 ** min(self.dim, _MAX_CDF_DIM)

    def cdf(self, u: Array) -> Array:
        log_y = self.measure.log_inverse(-log(jnp.where(u == 1, 0.5, u)), self.dim)
        return jnp.exp(-self.exponent(jnp.where(u == 1, jnp.inf, log_y)))

    def log_cdf(self, log_z: Array) -> Noisy:
        zero = log_z <= LOG_ZERO
        origin = zero.all(axis=0)
        log_y = self.measure.log_inverse(jnp.exp(jnp.where(zero, 0, log_z)), self.dim)
        exponent = self.exponent(jnp.where(zero & ~origin, jnp.inf, log_y))
        size = exponent * (self.rounding() + eps(log_z) * jnp.abs(jnp.log(exponent)))
        return Noisy(*(jnp.where(origin, 0, x) for x in (-exponent, lax.stop_gradient(size))))

    def log_partial(self, log_z: Array, uncensored: Array) -> Noisy:
        raise self._no_density("logpdf")

    def cdf_edge_derivatives(self, u: Array) -> Array:
        """The cdf's one-sided derivative in a coordinate of 0 or 1.

        Given a coordinate at 0, all the others are 0 too. One at 1 comes from a point that lifts
        all the others if the radii have a heavy tail, and none of them if the radii are bounded.
        """
        rate = jnp.asarray(self.measure.tail_rate(self.dim), u.dtype)
        others = self.cdf(jnp.where((u > 0) & (u <= 1), u, 0.5))
        at_one = jnp.where(rate == jnp.inf, others, jnp.where(rate == 0, 0, jnp.nan))
        return on_faces(u, jnp.ones_like(others), at_one)

    def maxid_edge_derivatives(self, y: Array) -> Array:
        """That of the cdf of Y at y = 0: zero if exp(-φ) falls faster than a power, else NaN."""
        depth = log_huge(y) / 4
        flat = self.measure.phi(jnp.full(1, -depth, y.dtype), self.dim)[0] > 4 * depth
        alone = jnp.sum(y <= 0, axis=0, keepdims=True) == 1
        return jnp.where(alone & ~flat, jnp.nan, jnp.zeros_like(y))

    @jax.jit
    def tau(self) -> Array:
        """The chance that one point wins both coordinates among the points of two copies of Y.

        A point is r (w^q, (1 - w)^q) with w uniform, and r has the tail T(r) = φ(r) - q r φ'(r).
        So tau is 2 ∫∫ T d(F²), with F the bivariate cdf along the ray of w. Only φ' is needed,
        which may jump.
        """
        measure, p, dim = self.measure, self.p, self.dim
        q, cells = 1 / p, 4096
        ends = lax.stop_gradient(measure.log_inverse(jnp.array([20, 1e-7], p.dtype), dim))
        # φ of a coordinate reaches these levels at a norm up to 2^q times as large.
        log_r = jnp.linspace(ends[0], ends[1] + q * math.log(2), 2 * cells + 1, dtype=p.dtype)
        values, derivatives = value_and_derivative(lambda at: measure.phi(at, dim), log_r)
        tail = (values - q * derivatives)[1::2]

        def along_ray(share: Array, _: Array) -> Array:
            shifts = q * jnp.stack([jnp.log(share / 2), jnp.log1p(-share / 2)])
            both = measure.phi(log_r[::2] + shifts[:, None], dim).sum(axis=0) - values[::2]
            return jnp.sum(tail * jnp.diff(jnp.exp(-2 * both)))

        return 2 * integrate(along_ray, tanh_sinh(65, p.dtype))

    def tail_dependence(self) -> tuple[Array, Array]:
        """Both coefficients are limits, read here far into each tail."""
        measure, p, dim = self.measure, self.p, self.dim
        depth = float(jnp.finfo(p.dtype).eps) ** 0.6
        x = jnp.array([-math.log(depth) / 2, -math.log(depth), depth], p.dtype)
        shared = measure.phi(measure.log_inverse(x, dim) + math.log(2) / p, dim)
        nearer, gap = (x - shared)[:2]
        # A gap that still grows has no limit, and the lower coefficient is 0.
        return jnp.where(gap > 1.05 * nearer, 0, jnp.exp(-gap)), shared[2] / x[2]

    def has_density(self) -> bool:
        return False

    def affords_likelihood(self, rows: int) -> bool:
        return False

    def check_density(self, purpose: str) -> None:
        raise self._no_density(purpose)

    def _no_density(self, purpose: str) -> NotApplicableError:
        reason = ": it has a singular part" if self.measure.has_atoms else " in lpjax"
        return NotApplicableError(
            f"the copula of {self.measure} has no density{reason}. "
            f"Among reciprocal copulas {purpose} applies to Galambos alone"
        )
