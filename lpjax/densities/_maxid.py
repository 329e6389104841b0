"""The law of Y and of its copula: by general formulas, or by a measure's own where it has them."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.checks import NotApplicableError
from lpjax._numerics.elementary import eps
from lpjax._numerics.logsums import floored
from lpjax.densities import _galambos as galambos
from lpjax.densities import _reciprocal as reciprocal
from lpjax.measures import Measure, NegativeLogistic

# Rows times d 2^d, beyond which a full Galambos likelihood takes minutes.
_GALAMBOS_BUDGET = 12_000_000


@dataclasses.dataclass(frozen=True)
class MaxIdLaw:
    """What holds for any measure. There is no density."""

    measure: Measure
    p: Array
    dim: int

    def cdf(self, log_y: Array) -> Array:
        return jnp.exp(-self.exponent(log_y))

    def exponent(self, log_y: Array) -> Array:
        """-log P(Y <= y)."""
        if self.dim > reciprocal.MAX_CDF_DIM:
            raise NotApplicableError(
                f"dim = {self.dim}: with this measure the cdf has 2^dim terms, "
                f"and goes up to dim = {reciprocal.MAX_CDF_DIM}"
            )
        return reciprocal.exponent(self.measure, self.p, log_y)

    def rounding(self) -> float:
        """The relative error of the exponent."""
        return eps(self.p) * 2 ** (2 + min(self.dim, reciprocal.MAX_CDF_DIM) / 2)

    def cdf_cost(self) -> int:
        """Intermediate values for one row."""
        return self.dim * 2 ** min(self.dim, reciprocal.MAX_CDF_DIM)

    def tau(self) -> Array:
        return reciprocal.tau(self.measure, self.p, self.dim)

    def tail_dependence(self) -> tuple[Array, Array]:
        return reciprocal.tail_dependence(self.measure, self.p, self.dim)

    def has_density(self) -> bool:
        return False

    def affords_likelihood(self, rows: int) -> bool:
        return False

    def check_density(self, purpose: str) -> None:
        reason = ": it has a singular part" if self.measure.has_atoms else " in lpjax"
        raise NotApplicableError(
            f"the copula of {self.measure} has no density{reason}. "
            f"Among reciprocal copulas {purpose} applies to Galambos alone"
        )


class _GalambosLaw(MaxIdLaw):
    def exponent(self, log_y: Array) -> Array:
        return galambos.exponent(self.p, floored(-log_y))

    def rounding(self) -> float:
        return 2 * eps(self.p) if self.dim == 2 else eps(self.p) ** 0.85

    def cdf_cost(self) -> int:
        nodes = galambos.node_count(self.dim, np.dtype("float64")) if self.dim > 2 else 1
        return self.dim * nodes

    def tau(self) -> Array:
        return galambos.tau(self.p)

    def tail_dependence(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.p), 2 ** (-1 / self.p)

    def has_density(self) -> bool:
        return True

    def affords_likelihood(self, rows: int) -> bool:
        dim = self.dim
        return dim == 2 or (
            dim <= galambos.MAX_DENSITY_DIM and rows * dim * 2**dim <= _GALAMBOS_BUDGET
        )

    def check_density(self, purpose: str) -> None:
        limit = galambos.MAX_DENSITY_DIM if purpose == "logpdf" else 2
        if self.dim > limit:
            raise NotApplicableError(
                f"dim = {self.dim}: {purpose} of Galambos goes up to dim = {limit}"
            )


@functools.singledispatch
def law_of(measure: Measure, p: Array, dim: int) -> MaxIdLaw:
    return MaxIdLaw(measure, p, dim)


law_of.register(NegativeLogistic, _GalambosLaw)
