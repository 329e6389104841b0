"""Reciprocal Archimedean copulas."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._base.checks import Method, NotApplicableError, is_traced
from lpjax._base.frozen import as_parameter, static
from lpjax._numerics.blocks import Kernel
from lpjax._numerics.logarithm import log
from lpjax._numerics.roots import find_root
from lpjax.copulas._base import Copula
from lpjax.densities import _edges as edges
from lpjax.densities import _galambos as galambos
from lpjax.densities import _maxid as maxid
from lpjax.densities import _reciprocal as reciprocal
from lpjax.measures import Measure, NegativeLogistic
from lpjax.sampling._coupled import Coupled
from lpjax.sampling._coupled_maxid import sample_coupled
from lpjax.sampling._functions import check_measure
from lpjax.sampling._maxid import ReciprocalSampler
from lpjax.sampling._radial_points import Points
from lpjax.sampling._sampler import Sampler


class ReciprocalCopula(Copula):
    """The copula of the max-infinitely divisible vector Y with a radial measure and p ≥ 1."""

    measure: Measure
    p: Array
    dim: int = static()

    def __init__(self, measure: Measure, p: ArrayLike, dim: int) -> None:
        dim = check_measure(measure, dim)
        measure.check_margins(dim)
        self._set(measure=measure, p=as_parameter("p", p, self.p_range), dim=dim)

    @property
    def core(self) -> Measure:
        return self.measure

    def _sampler(self, method: Method, max_points: int | None) -> Sampler:
        return ReciprocalSampler(self.dim, method, max_points, any_positive_p=False)

    def _model(self) -> Points:
        return Points(self.measure, self.p)

    def sample_coupled(self, key: Array, n: int, *, dtype: DTypeLike | None = None) -> Coupled:
        if self._is_galambos:  # Its paths are smooth for every p.
            return super().sample_coupled(key, n, dtype=dtype)
        self.check()
        return sample_coupled(self._model(), self.dim, key, n, dtype, is_traced(self))

    @property
    def _is_galambos(self) -> bool:
        return isinstance(self.measure, NegativeLogistic)

    def has_density(self) -> bool:
        return self._is_galambos

    def _check_density(self, purpose: str) -> None:
        if not self._is_galambos:
            reason = (
                "has no density: it has a singular part"
                if self.measure.has_atoms
                else "has no density in lpjax"
            )
            raise NotApplicableError(
                f"{self} {reason}. Among reciprocal copulas {purpose} applies to Galambos alone"
            )
        limit = galambos.MAX_DENSITY_DIM if purpose == "logpdf" else 2
        if self.dim > limit:
            raise NotApplicableError(
                f"dim = {self.dim}: {purpose} of Galambos goes up to dim = {limit}"
            )

    def _cdf(self) -> Kernel:
        def kernel(u: Array) -> Array:
            log_y = self.measure.log_inverse(-log(jnp.where(u == 1, 0.5, u)), self.dim)
            return maxid.cdf(self.measure, self.p, jnp.where(u == 1, jnp.inf, log_y))

        return kernel

    def _edge_slopes(self) -> Kernel:
        return edges.reciprocal(self.measure, self._cdf())

    def _logpdf(self) -> Kernel:
        return galambos.logpdf(self.p, self.dim)

    def _logpdf_from_logs(self) -> Kernel:
        return galambos.logpdf_from_logs(self.p, self.dim)

    def _rosenblatt(self) -> Kernel:
        return galambos.rosenblatt(self.p)

    def _complete(self, given: int) -> Kernel:
        return galambos.complete(self.p) if given == 1 else lambda values: values

    def _cost(self, kernel: str) -> int:
        cost = maxid.cdf_cost(self.measure, self.dim)
        return cost * 2**self.dim if kernel == "logpdf" and self.dim > 2 else cost

    def _tau(self) -> Array:
        return (
            galambos.tau(self.p)
            if self._is_galambos
            else reciprocal.tau(self.measure, self.p, self.dim)
        )

    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        open_end = self.p_range.low_open
        least = jnp.zeros_like(target) if open_end else self.with_p(jnp.ones_like(target))._tau()
        log_p = find_root(
            lambda log_p: target - self.with_p(jnp.exp(log_p))._tau(),
            jnp.full_like(target, 0.5),
            -5 if open_end else 0,
            40,
        )
        return jnp.exp(log_p), least

    def _tail_dependence(self) -> tuple[Array, Array]:
        if self._is_galambos:
            return jnp.zeros_like(self.p), 2 ** (-1 / self.p)
        return reciprocal.tail_dependence(self.measure, self.p, self.dim)
