"""Reciprocal Archimedean copulas."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.logarithm import log
from lpjax._base.checks import Method
from lpjax._base.frozen import as_parameter, static
from lpjax._base.interval import AT_LEAST_ONE
from lpjax._numerics.elementary import log_minus_log
from lpjax._numerics.logsums import take
from lpjax._numerics.roots import find_root
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._flat import FlatCopula
from lpjax.densities import _edges as edges
from lpjax.densities import _galambos as galambos
from lpjax.densities._maxid import MaxIdLaw, law_of
from lpjax.densities._partials import Partials
from lpjax.densities._reciprocal_partials import ReciprocalPartials
from lpjax.measures import Measure
from lpjax.measures._base import check_measure
from lpjax.sampling._lanes import MaxId
from lpjax.sampling._maxid import MaxIdSampler
from lpjax.sampling._sampler import Reciprocal, Sampler


class ReciprocalCopula(FlatCopula):
    """The copula of the max-infinitely divisible vector Y with a radial measure and p ≥ 1."""

    measure: Measure
    p: Array
    dim: int = static()

    def __init__(self, measure: Measure, p: ArrayLike, dim: int) -> None:
        dim = check_measure(measure, dim)
        measure.check_margins(dim)
        self._set(measure=measure, p=as_parameter("p", p, self.p_range), dim=dim)

    @property
    def radial_law(self) -> Measure:
        return self.measure

    @property
    def _law(self) -> MaxIdLaw:
        return law_of(self.measure, self.p, self.dim)

    def ranges(self) -> dict[str, Any]:
        return {"measure": self.measure.ranges(self.dim), "p": self.p_range}

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, MaxId]:
        allowed = self.p_range if method == "auto" else AT_LEAST_ONE
        sampler = MaxIdSampler(self.dim, method, max_points, allowed, output=Reciprocal())
        return sampler, MaxId(self.measure, self.p)

    def cdf_kernel(self, u: Array) -> Array:
        log_y = self.measure.log_inverse(-log(jnp.where(u == 1, 0.5, u)), self.dim)
        return self._law.cdf(jnp.where(u == 1, jnp.inf, log_y))

    def edge_slopes_kernel(self, u: Array) -> Array:
        return edges.reciprocal(self.measure, self.cdf_kernel, u)

    def has_density(self) -> bool:
        return self._law.has_density()

    def check_density(self, purpose: str) -> None:
        self._law.check_density(purpose)

    # Only the negative logistic measure passes `check_density`, and reaches these four.

    def logpdf_kernel(self, u: Array) -> Array:
        return galambos.log_density(self.p, log(-log(u)))

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        return galambos.log_density(self.p, log_minus_log(log_u, log_complement))

    def rosenblatt_kernel(self, u: Any) -> Array:
        return galambos.rosenblatt(self.p, u)

    def conditional_kernel(self, values: Any, given: tuple[int, ...]) -> Any:
        if len(given) == 2:
            return values
        order = slice(None, None, 1 if given == (0,) else -1)
        return take(galambos.conditional_quantile(self.p, take(values, order)), order)

    def pair(self) -> Self:
        if not self.has_density():
            return super().pair()
        pair = jax.tree.map(lambda leaf: leaf, self)
        pair._set(dim=2)
        return pair

    def fit_method(self, rows: int) -> FitMethod:
        if self._law.affords_likelihood(rows):
            return "likelihood"
        return "pairwise" if self.has_density() else "tau"

    @property
    def _takes_tails(self) -> bool:
        return True

    def _partials(self) -> Partials:
        return ReciprocalPartials(self.measure, self.p, self.dim)

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        if kernel == "survival" and self.has_density() and self.dim <= galambos.MAX_DENSITY_DIM:
            return self._law.cdf_cost(), self._law.cdf_cost() * 2**self.dim
        subsets = 2**self.dim if kernel == "logpdf" and self.dim > 2 else 1
        return self._law.cdf_cost() * subsets, self.dim

    def tau_formula(self) -> Array:
        return self._law.tau()

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        return self._law.tail_dependence()

    def opposite_tails_formula(self) -> Array:
        # The columns of a max-id law are associated.
        return jnp.zeros_like(self.p)

    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        def tau_at(log_p: Array) -> Array:
            return self.with_p(jnp.exp(log_p)).tau_formula()

        open_end, zero = self.p_range.low_open, jnp.zeros_like(target)
        log_p = find_root(lambda at: target - tau_at(at), zero + 0.5, -5 if open_end else 0, 40)
        return jnp.exp(log_p), zero if open_end else tau_at(zero)
