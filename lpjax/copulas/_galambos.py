"""The Galambos copula."""

import dataclasses
from typing import ClassVar

from jax.typing import ArrayLike

from lpjax._base.checks import Method
from lpjax._base.interval import Interval
from lpjax.copulas._reciprocal import ReciprocalCopula
from lpjax.measures import Measure, NegativeLogistic
from lpjax.sampling._lanes import MaxId
from lpjax.sampling._sampler import Sampler

_PAPER_RANGE = Interval(1, note="method 'paper' needs p >= 1; 'auto' takes every p > 0")


class GalambosCopula(ReciprocalCopula):
    """The copula of the negative logistic model, for every p > 0.

    The lower tail dependence is 0, and the upper is 2^(-1/p). `sample` and `cdf` take up to 10,000
    columns, and `method="paper"` needs p ≥ 1. `logpdf` takes up to 10 columns, since a row costs
    d 2^d integrals. The conditional laws and `sample_tail` take 2.
    """

    p_range: ClassVar[Interval] = Interval(0, low_open=True, note="p > 0")

    measure: Measure = dataclasses.field(init=False)

    def __init__(self, p: ArrayLike, dim: int) -> None:
        super().__init__(NegativeLogistic(), p, dim)

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, MaxId]:
        if method == "paper":
            _PAPER_RANGE.require("p", self.p)
        return super()._sampler(method, max_points)
