"""What the copulas with one radial law and one power p share."""

import abc
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpjax._backend.compiling import compiled
from lpjax._base.checks import as_real, is_traced, require_scalar
from lpjax._base.frozen import RadialLaw, cast
from lpjax._base.interval import AT_LEAST_ONE, Interval
from lpjax._numerics.elementary import eps, or_nan
from lpjax.copulas._base import Copula


class FlatCopula(Copula):
    """An exchangeable copula: a generator or a measure, and the power `p`."""

    p_range: ClassVar[Interval] = AT_LEAST_ONE

    if TYPE_CHECKING:
        p: Array

    @property
    @abc.abstractmethod
    def radial_law(self) -> RadialLaw:
        """The generator or the measure."""

    @abc.abstractmethod
    def _p_for_tau(self, target: Array) -> tuple[Array, Array]:
        """The p with this tau, and the least tau that any p gives."""

    @property
    def core(self) -> RadialLaw:
        """The same as `radial_law`."""
        return self.radial_law

    @property
    def kind(self) -> type:
        return type(self.radial_law)

    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        return self.sample(key, dtype=dtype)

    def is_valid(self) -> Array:
        law = self.radial_law
        return self.p_range.contains(self.p) & law.is_valid(self.dim) & law.has_margins(self.dim)

    def check(self) -> None:
        require_scalar("p", self.p)
        self.p_range.require("p", self.p)
        self.radial_law.check(self.dim)
        self.radial_law.check_margins(self.dim)

    def with_p(self, p: Array) -> Self:
        """The same copula with another p, unchecked."""
        other = jax.tree.map(lambda leaf: leaf, self)
        other._set(p=p)
        return other

    def with_tau(self, tau: ArrayLike) -> Self:
        """The same copula with the p that gives this Kendall's tau."""
        copula, target = self._in_one_precision(), as_real("tau", tau)
        require_scalar("tau", target)
        p, least = _p_or_nan(copula, cast(target, copula.p.dtype))
        if not is_traced((p, least)) and np.isnan(p):
            span = Interval(float(least), 1, self.p_range.low_open, True)
            raise ValueError(f"tau = {target} is outside the range {span} that p can reach")
        return self.with_p(p)


@compiled()
def _p_or_nan(copula: FlatCopula, target: Array) -> tuple[Array, Array]:
    p, least = copula._p_for_tau(target)
    above = target > least if copula.p_range.low_open else target >= least - 8 * eps(p)
    return or_nan(copula.is_valid() & above & (target < 1), p), least
