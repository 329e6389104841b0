"""Reciprocal Archimedean copulas."""

from jax import Array
from jax.typing import ArrayLike

from lpjax._numerics.checks import Method
from lpjax._numerics.model import as_parameter, static
from lpjax.copulas.base import Copula
from lpjax.measures import Measure
from lpjax.sampling.engine import Sampler
from lpjax.sampling.functions import check_measure
from lpjax.sampling.maxid import ReciprocalSampler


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

    def check(self) -> None:
        super().check()
        self.measure.check_margins(self.dim)

    def _sampler(self, method: Method, max_points: int | None) -> Sampler:
        return ReciprocalSampler(self.dim, method, max_points, any_positive_p=False)
