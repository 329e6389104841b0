"""What all copulas share."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

from jax import Array
from jax.typing import DTypeLike

from lpjax._numerics.checks import (
    AT_LEAST_ONE,
    Interval,
    Method,
    Shape,
    as_method,
    is_traced,
    require_scalar,
)
from lpjax._numerics.model import Core, Frozen
from lpjax.sampling.engine import Sampler, run
from lpjax.sampling.maxid import as_max_points


class Copula(Frozen, abc.ABC):
    """An exchangeable copula in `dim` dimensions: a generator or measure, and the power `p`."""

    p_range: ClassVar[Interval] = AT_LEAST_ONE

    if TYPE_CHECKING:
        p: Array
        dim: int

    @property
    @abc.abstractmethod
    def core(self) -> Core:
        """The generator or the measure."""

    @abc.abstractmethod
    def _sampler(self, method: Method, max_points: int | None) -> Sampler: ...

    def check(self) -> None:
        """Raise `ValueError` if a concrete parameter is out of range, say after an update."""
        require_scalar("p", self.p)
        self.p_range.require("p", self.p)
        self.core.check(self.dim)

    def sample(
        self,
        key: Array,
        shape: Shape = (),
        *,
        start: int | Array = 0,
        method: Method = "auto",
        dtype: DTypeLike | None = None,
        out_sharding: Any = None,
        max_points: int | None = None,
    ) -> Array:
        """Draw exact rows, strictly inside the unit cube, of shape `(*shape, dim)`.

        Args:
            key: A JAX random key.
            shape: How many rows, as an int or a tuple.
            start: The index of the first row. Row i depends on the key, the model, the method,
                the dtype and i alone, so a long run can be drawn in parts.
            method: "auto" for the fastest exact route, "paper" for the algorithms as printed.
            dtype: float32 or float64; by default JAX's own default.
            out_sharding: How to spread the rows over devices.
            max_points: The cap of a reciprocal copula; see `sample_maxid`. A row that needs more
                raises `RuntimeError`, or is NaN under `jit`.
        """
        self.check()
        sampler = self._sampler(as_method(method), as_max_points(max_points))
        value, flags = run(sampler, self.core, self.p, key, shape, dtype, start)
        if flags and not is_traced((flags, self, start)) and not flags[0].all():
            raise RuntimeError(
                f"{int((~flags[0]).sum())} of {flags[0].size} rows passed the cap on points: "
                "raise max_points, or call sample_maxid to see which rows"
            )
        return value
