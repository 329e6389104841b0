"""Reciprocal Archimedean copulas."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.logarithm import log
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import Method
from lpjax._base.frozen import as_parameter, static
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._numerics.elementary import log_minus_log
from lpjax._numerics.logsums import take
from lpjax._numerics.roots import find_root
from lpjax._parametric import takes_batches
from lpjax.copulas._base import Copula
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._parameters import matched_to_tau
from lpjax.densities import _galambos as galambos
from lpjax.densities._reciprocal import ReciprocalLaw
from lpjax.measures import Measure
from lpjax.measures._base import check_measure
from lpjax.sampling._lanes import MaxId
from lpjax.sampling._maxid import MaxIdSampler
from lpjax.sampling._sampler import Reciprocal, Sampler


class ReciprocalCopula(Copula):
    """The copula of the max-infinitely divisible vector Y with a radial measure and p ≥ 1.

    `sample` takes up to 10,000 columns. With any measure but `NegativeLogistic` there is no
    density, and `cdf` takes up to 12 columns: it is an alternating sum, which loses up to 2^d units
    in the last place. `tau` then comes from a grid, and is right to about 1e-5 for a smooth tail.
    """

    p_range: ClassVar[Interval] = AT_LEAST_ONE

    measure: Measure
    p: Array
    dim: int = static()

    def __init__(self, measure: Measure, p: ArrayLike, dim: int) -> None:
        dim = check_measure(measure, dim)
        measure.check_margins(dim)
        self._set(measure=measure, p=as_parameter("p", p, self.p_range), dim=dim)
        batch_shape_of(self)

    @property
    def radial_law(self) -> Measure:
        """The measure."""
        return self.measure

    core = radial_law

    @property
    def kind(self) -> type:
        return type(self.measure)

    @property
    def _law(self) -> ReciprocalLaw:
        return galambos.reciprocal_law(self.measure, self.p, self.dim)

    def ranges(self) -> dict[str, Any]:
        return {"measure": self.measure.ranges(self.dim), "p": self.p_range}

    def is_valid(self) -> Array:
        valid = self.measure.is_valid(self.dim) & self.measure.has_margins(self.dim)
        return self.p_range.contains(self.p) & valid

    def _scalar_fields(self) -> Any:
        return ("p",)

    @takes_batches
    def check(self) -> None:
        batch_shape_of(self)
        self.p_range.require("p", self.p)
        self.measure.check(self.dim)
        self.measure.check_margins(self.dim)

    def with_p(self, p: Array) -> Self:
        """The same copula with another p, unchecked."""
        return self._with(p=p)

    def with_tau(self, tau: ArrayLike) -> Self:
        """The same copula with the p that gives this Kendall's tau."""
        return matched_to_tau(self, tau)

    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        return self.sample(key, dtype=dtype)

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, MaxId]:
        allowed = self.p_range if method == "auto" else AT_LEAST_ONE
        sampler = MaxIdSampler(self.dim, method, max_points, allowed, output=Reciprocal())
        return sampler, MaxId(self.measure, self.p)

    def cdf_kernel(self, u: Array) -> Array:
        return self._law.cdf(u)

    def edge_slopes_kernel(self, u: Array) -> Array:
        return self._law.cdf_edge_derivatives(u)

    @takes_batches
    def has_density(self) -> bool:
        return self._law.has_density()

    @takes_batches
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
        return self._with(dim=2) if self.has_density() else super().pair()

    def fit_method(self, rows: int) -> FitMethod:
        if self._law.affords_likelihood(rows):
            return "likelihood"
        return "pairwise" if self.has_density() else "tau"

    @property
    def _takes_tails(self) -> bool:
        return True

    def _partials(self) -> ReciprocalLaw:
        return self._law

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
