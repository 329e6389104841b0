"""A copula with named columns and their margins."""

import dataclasses
import importlib
import os
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import orjson
from jax import Array
from numpy.typing import ArrayLike

from lpjax._base.atomic import open_atomically
from lpjax._base.messages import printable
from lpjax.copulas import Copula
from lpjax.inference._data import as_numbers
from lpjax.inference._findings import warn_of
from lpjax.scenarios import _model_file
from lpjax.scenarios._fitted_margins import MarginOptions, margins_of
from lpjax.scenarios._margins import Margin


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A copula, and a name and a margin for each column. `fit` is a record for the reader.

    A margin has the distinct `values` of its column and their `counts`. It also has `quantile(u)`,
    and `upper_quantile(v)`, which is `quantile(1 - v)` without the loss of digits.

    Examples:
        >>> claims = [[1.0, 20.0], [2.0, 50.0], [4.0, 30.0]]
        >>> copula = lpjax.GumbelCopula(2.0, dim=2)
        >>> model = lpjax.Model.from_data(copula, claims, ["loss", "expense"])
        >>> model.save("model.json")
        >>> scenarios = lpjax.Model.load("model.json").sample(jax.random.key(0), 300)
        >>> scenarios.shape, scenarios.max(axis=0).tolist()
        ((300, 2), [4.0, 50.0])
    """

    copula: Copula
    columns: Sequence[str]
    margins: Sequence[Margin] = dataclasses.field(repr=False)
    fit: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.copula, Copula):
            raise ValueError(f"copula must be a Copula, not a {type(self.copula).__name__}")
        if isinstance(self.columns, str) or not all(isinstance(c, str) for c in self.columns):
            raise ValueError(f"columns = {reprlib.repr(self.columns)} must be a list of strings")
        for name in ("columns", "margins"):
            items = tuple(getattr(self, name))
            if len(items) != self.copula.dim:
                raise ValueError(f"there are {len(items)} {name} for dim = {self.copula.dim}")
            object.__setattr__(self, name, items)
        if len(set(self.columns)) < len(self.columns):
            raise ValueError(f"columns = {reprlib.repr(self.columns)} has a name twice")

    @classmethod
    def from_data(
        cls,
        copula: Copula,
        values: Any,
        columns: Sequence[str] | None = None,
        margins: Any = "empirical",
        *,
        threshold: Any = None,
        lower_threshold: Any = None,
        bounds: Any = None,
        censored: Any = None,
    ) -> Self:
        """Take the margins from an (n, dim) table on the data's scale.

        NaN is a missing value, as is a masked one or a null in a table of pandas, polars or Arrow.

        **Empirical margins** turn u into the ⌈n u⌉-th smallest of the n observations, so no
        scenario lies beyond the observed values.

        **Tails** hold a tenth of the values each by default, or n^(2/3) if that is fewer, and are
        fitted by maximum likelihood. A tail stays empirical if it has fewer than 10 uncensored
        values or 5 distinct ones, or if rows pile up at its outermost value. Many ties just beyond
        a threshold raise the shape, so put a threshold on a round number and not just short of it.

        **Bounds** cap a tail and do not shorten it. Two natural ones hold unless you give others:
        0 for a column that keeps to one side of it, and 1 for a column in [0, 1] that exceeds 0.9.
        A short tail that would cross one of these is fitted to end there.

        **A named law** of positive values starts at 0 if no value is negative, and zeros keep their
        share. Its start is fitted only if the law misses the data from 0. A law with two ends keeps
        0 and 1 unless moving an end raises the log-likelihood by more than log n. A frozen law must
        be SciPy's own, with one number for each parameter. Where SciPy's quantiles lose their
        digits, beyond a probability of 1e-9, a generalised Pareto tail continues them, which is too
        heavy for a tail lighter than the exponential. The far tails of `levy_stable` are not
        reliable at an index of exactly 1.

        **Censored values** count as such in every fit. The margin's `counts` are then in proportion
        to the Kaplan-Meier masses, or to Turnbull's if both kinds occur. A tail that reaches past
        the outermost limit is an extrapolation.

        A `FitWarning` names a column whose tail has no finite mean, stays empirical or is too light
        for the data's extremes; whose law misses the data's cdf by more than 0.05 and 1.4/√n; or
        of which more than half is censored.

        Each of `margins`, the thresholds and `bounds` is one value for all columns, or a dict by
        name, in which the key None stands for the rest.

        Args:
            copula: The dependence of the columns.
            values: An array, a frame or the result of `read_table`.
            columns: Their names; by default the table's own, or else x1, x2 and so on.
            margins: "empirical"; "tails", for generalised Pareto tails around the observed body;
                the name of a law of `scipy.stats`, to fit it; or such a law with its parameters.
            threshold: Where the upper tail starts: a value, or a level such as "95%".
            lower_threshold: The same for the lower tail.
            bounds: The least and the largest possible value, either of which may be None. They
                cap the tails.
            censored: A code for each value, as for `fit`; by default those of a `Table`.
        """
        asked = MarginOptions(margins, threshold, lower_threshold, bounds)
        names, found, findings = margins_of(values, columns, asked, censored)
        model = cls(copula, names, found)
        warn_of(findings)
        return model

    def to_data_scale(self, u: ArrayLike) -> np.ndarray:
        """Turn rows of the unit cube into float64 rows on the data's scale.

        0 and 1 become the ends of a margin, which may be infinite. NaN and masked values give NaN.
        """
        rows = np.asarray(as_numbers("u", u))
        if rows.shape[-1:] != (self.copula.dim,):
            raise ValueError(f"u has the shape {rows.shape}, not (..., {self.copula.dim})")
        return np.stack([m.quantile(rows[..., i]) for i, m in enumerate(self.margins)], axis=-1)

    def sample(
        self,
        key: Array,
        n: int,
        start: int = 0,
        *,
        frame: Literal["pandas", "polars"] | None = None,
    ) -> Any:
        """Draw n scenarios on the data's scale, from row `start` of the key's stream on.

        They come as a float64 NumPy array, or as a `frame` of that library with the columns' names.
        This does not run under `jit`. In JAX's 64-bit mode, `jax.random.key(seed)` gives the rows
        of `lpjax sample --model`. Otherwise the copula draws in float32, and the rows differ.
        """
        if frame not in (None, "pandas", "polars"):
            raise ValueError(f"frame = {frame!r} must be 'pandas', 'polars' or None")
        library = frame and importlib.import_module(frame)
        rows = self.to_data_scale(self.copula.sample(key, n, start=start))
        if not library:
            return rows
        return library.DataFrame(
            dict(zip(self.columns, rows.reshape(-1, self.copula.dim).T, strict=True))
        )

    def to_json(self) -> bytes:
        """The contents of the model's file."""
        return _model_file.write(self.copula, self.columns, self.margins, self.fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole, or leave the old one as it was.

        The file holds every observation of each column, so it is as confidential as the data. A
        generator or a measure of your own cannot be saved unless its family is registered.
        """
        text = self.to_json()
        with open_atomically(os.fspath(path)) as stream:
            stream.write(text)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file. It runs no code, and a damaged or newer file raises `ValueError`."""
        try:
            with open(path, "rb") as stream:
                # A large table given by mistake is refused from its first bytes.
                head = stream.read(4096).removeprefix(b"\xef\xbb\xbf")
                if not head.lstrip().startswith(b"{"):
                    raise ValueError("it is not a JSON object")
                return cls(*_model_file.read(orjson.loads(head + stream.read())))
        except ValueError as error:
            damaged = "its JSON is damaged: " * isinstance(error, orjson.JSONDecodeError)
            raise ValueError(
                f"cannot load the model {os.fspath(path)!r}: {damaged}{error}"
            ) from None


def _descriptions(record: dict) -> list[str]:
    if "law" in record:
        values = ", ".join(f"{value:.4g}" for value in record["parameters"])
        return [
            f"{record['law']}({values})",
            *[f"{record['zeros']:.1%} zeros"] * (record["zeros"] > 0),
        ]
    return [
        f"{tail['probability']:.1%} "
        f"{'above' if side == 'upper' else 'below'} {tail['threshold']:.4g}, "
        f"shape {tail['shape']:z.3f}, scale {tail['scale']:.4g}"
        + (f", capped at {tail['bound']:g}" if "bound" in tail else "")
        for side, tail in reversed(record.items())
    ]


def margins_as_text(model: Model) -> str:
    """A paragraph to follow others, or nothing if every margin is as observed."""
    pairs = zip(model.columns, model.margins, strict=True)
    lines = [
        f"  {printable(name)}: {'; '.join(_descriptions(m.record()))}"
        for name, m in pairs
        if m.record()
    ]
    return "\n".join(["", "", "Margins", *lines]) if lines else ""
