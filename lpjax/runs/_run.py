"""All that decides the rows of a run."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from lpjax._base.checks import Method, as_count, as_dtype, as_method
from lpjax.copulas import Copula
from lpjax.scenarios._model import Model
from lpjax.tables._writers import as_columns

LARGEST = 2**63 - 1


class Run:
    """The first n rows that a copula or a model gives for `jax.random.key(seed)`.

    A run draws in JAX's 64-bit mode whatever the caller's setting, as `lpjax sample` does. For
    the command's very rows, also build or load `source` in that mode: outside it, a parameter
    such as 0.1 is rounded to float32.

    Args:
        source: A copula, for rows in the unit cube, or a `Model`, for rows on its data's scale.
        n: The number of rows, from 1 to 2⁶³ − 1.
        seed: From 0 to 2⁶³ − 1.
        method: "auto" for the fastest exact route, "paper" for the algorithms as printed.
        dtype: float32 or float64.
        columns: The names in a file; by default the model's, or u1, u2 and so on.

    Examples:
        >>> import lpjax
        >>> from lpjax import runs
        >>> run = runs.Run(lpjax.GumbelCopula(2.0, dim=3), 10**12, seed=7)
        >>> run.columns
        ('u1', 'u2', 'u3')
    """

    def __init__(
        self,
        source: Copula | Model,
        n: int,
        *,
        seed: int = 0,
        method: Method = "auto",
        dtype: DTypeLike = "float64",
        columns: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(source, Copula | Model):
            raise ValueError(f"source must be a Copula or a Model, not a {type(source).__name__}")
        self.model = source if isinstance(source, Model) else None
        self.copula = source.copula if isinstance(source, Model) else source
        self.n = as_count("n", n, 1, LARGEST)
        self.seed = as_count("seed", seed, 0, LARGEST)
        self.method: Method = as_method(method)
        with jax.enable_x64(True):
            self.dtype = as_dtype(dtype)
        if self.model is not None:
            _require_room(self.model, self.dtype)
        dim = self.copula.dim
        if columns is None:
            columns = self.model.columns if self.model else [f"u{i + 1}" for i in range(dim)]
        self.columns = as_columns(columns, dim)


def _require_room(model: Model, dtype: np.dtype) -> None:
    for name, margin in zip(model.columns, model.margins, strict=True):
        if np.abs(margin.values).max() > np.finfo(dtype).max:
            raise ValueError(f"the column {name!r} has values too large for {dtype}")
