"""A copula with named columns and their margins."""

import dataclasses
import importlib
import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
import orjson
from jax import Array
from numpy.typing import ArrayLike

from lpjax._base.atomic import open_atomically
from lpjax._base.batches import batch_shape_of, broadcast, members_at
from lpjax._base.checks import as_shape, is_traced
from lpjax._base.messages import printable
from lpjax._margins.columns import probabilities, quantiles
from lpjax._margins.margin import Margin
from lpjax._margins.pytrees import Record, array_module, pytree
from lpjax.copulas import Copula
from lpjax.inference._comparison_result import fit_record
from lpjax.inference._data import as_numbers, column_names
from lpjax.inference._findings import warn_of
from lpjax.inference._fitting import Fit
from lpjax.inference._ranks import codes_of
from lpjax.scenarios import _model_file
from lpjax.scenarios._fitted_margins import MarginOptions, errors_of_margins, margins_of
from lpjax.scenarios._margin_errors import MarginErrors, estimated_in, tail_stderr


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Model(Record):
    """A copula, and a name and a margin for each column. `fit` records how it was fitted.

    A margin has the distinct `values` of its column and their `counts`. It also has `cdf(x)`,
    `quantile(u)`, and `upper_quantile(v)`, which is `quantile(1 - v)` without the loss of digits.

    A model is a pytree. Its leaves are the copula's parameters, each tail's `shape` and `scale`,
    and a named law's `parameters`, less the location of one with zeros. All else is fixed: a
    gradient shows those fields unchanged, and models that differ in one compile separately.

    Methods give float64 NumPy arrays, unless `jit`, `vmap` or `grad` traces an argument or the
    model. They then give JAX arrays in the precision of the rows, and a parameter out of range
    gives NaN. A traced call takes these laws, and raises `NotApplicableError` for any other:

    arcsine, beta, betaprime, burr, burr12, cauchy, chi, chi2, erlang, expon, f, fatiguelife, fisk,
    foldnorm, gamma, genextreme, gengamma, genlogistic, genpareto, gibrat, gompertz, gumbel_l,
    gumbel_r, halfcauchy, halfgennorm, halfnorm, hypsecant, invgamma, invweibull, johnsonsb,
    johnsonsu, laplace, laplace_asymmetric, levy, levy_l, loggamma, logistic, loglaplace, lognorm,
    loguniform, lomax, maxwell, mielke, nakagami, norm, pareto, powerlaw, rayleigh, reciprocal, t,
    truncexpon, truncnorm, uniform, weibull_max, weibull_min.

    At moderate shapes their traced quantiles have a relative error under 1e-11 in float64, down to
    a tail probability of 1e-30, and under 1e-4 in float32, down to 1e-12. Near 0 the error of a law
    of either sign is relative to its scale. Concrete calls use SciPy, which has fewer digits in
    some far tails.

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

    _MOVING = ("copula", "margins")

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

    def _join(self, fields: dict[str, Any]) -> None:
        super()._join(fields | {"columns": tuple(fields["columns"])})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch shapes of the copula and of the margins' parameters, broadcast together."""
        return batch_shape_of(self)

    def __getitem__(self, index: Any) -> Self:
        return members_at(self, index)

    def check(self) -> None:
        """Raise `ValueError` if a concrete parameter is out of range, say after an update."""
        self.copula.check()
        self._check_margins()

    def _check_margins(self) -> None:
        for name, margin in zip(self.columns, self.margins, strict=True):
            try:
                margin._check_once()
            except ValueError as error:
                raise ValueError(f"in the column {name!r}, {error}") from None

    def _require_one(self, purpose: str) -> None:
        """Refuse all but a single, concrete model with valid margins."""
        if is_traced((self.copula, self.margins)):
            raise ValueError(f"{purpose} needs a model outside jit, vmap and grad")
        if self.batch_shape:
            raise ValueError(
                f"{purpose} takes one model, not a batch of shape {self.batch_shape}: "
                "pick one by its index"
            )
        self._check_margins()

    @classmethod
    def from_data(
        cls,
        copula: Copula | Fit,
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
            copula: The dependence of the columns. Give the result of `fit`, or the best one of
                `compare`, and the model records the errors that the intervals of `risk` need.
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
        if isinstance(copula, Fit):
            errors = {"margin_errors": errors_of_margins(found, values, censored)}
            model = cls(copula.copula, names, found, fit_record(copula) | errors)
        else:
            model = cls(copula, names, found)
        warn_of(findings)
        return model

    def _as_rows(self, name: str, values: ArrayLike) -> Any:
        self._check_margins()
        rows, dim = as_numbers(name, values), self.copula.dim
        if rows.shape[-1:] != (dim,):
            raise ValueError(f"{name} has the shape {rows.shape}, not (..., {dim})")
        try:
            shape = jnp.broadcast_shapes(rows.shape, (*self.batch_shape, dim))
        except ValueError:
            raise ValueError(
                f"{name} has the shape {rows.shape}, whose rows do not broadcast against the "
                f"model's batch of shape {self.batch_shape}"
            ) from None
        return array_module(rows).broadcast_to(rows, shape)

    def to_data_scale(self, u: ArrayLike) -> Any:
        """Turn rows of the unit cube into rows on the data's scale. They broadcast with a batch.

        0 and 1 become the ends of a margin, which may be infinite. NaN and masked values give NaN.

        Observed values make steps, whose own derivative in u would be 0. So that a mean over u has
        its right gradient, each step's height is spread over a narrow window around it. That is
        the trapezoidal rule across each gap between observations, and has its error. The derivative
        in u is NaN for a column with under 20 distinct values, or with a gap that holds over a
        quarter of its mean difference, or with zeros below a law that starts above 0.
        """
        return quantiles(tuple(self.margins), self._as_rows("u", u), False)

    def to_unit_scale(self, x: ArrayLike, *, ties: Literal["max", "average"] = "max") -> Any:
        """Turn rows on the data's scale into each margin's P(X ≤ x). They broadcast with a batch.

        `to_data_scale` undoes it. NaN and masked values give NaN, and a value at or past an end of
        its margin may give 0 or 1. The derivative in x spreads the step at each observation as
        `to_data_scale` does, and leaves out those at a law's zeros and at caps.

        Args:
            ties: "average" gives the middle of the step at an observed value, a zero or a cap. Use
                it for a copula's `logpdf`, since "max" turns an empirical maximum into 1.
        """
        if ties not in ("max", "average"):
            raise ValueError(f"ties = {ties!r} must be 'max' or 'average'")
        rows, margins = self._as_rows("x", x), tuple(self.margins)
        u = probabilities(margins, rows, False)
        return u if ties == "max" else (u + probabilities(margins, rows, True)) / 2

    def sample(
        self,
        key: Array,
        n: int,
        start: int = 0,
        *,
        frame: Literal["pandas", "polars"] | None = None,
    ) -> Any:
        """Draw n scenarios on the data's scale, from row `start` of the key's stream on.

        They come as an array of shape `(n, *batch_shape, dim)`, or as a `frame` of that library
        with the columns' names. In JAX's 64-bit mode, `jax.random.key(seed)` gives the rows of
        `lpjax sample --model`. Otherwise the copula draws in float32, and the rows differ.

        Gradients have the limits of `Copula.sample` and `to_data_scale`. A mean needs a tail's
        shape below 1, and its gradient has a finite variance only for a shape below 1/2.
        """
        if frame not in (None, "pandas", "polars"):
            raise ValueError(f"frame = {frame!r} must be 'pandas', 'polars' or None")
        if frame:
            self._require_one("a frame")
        library = frame and importlib.import_module(frame)
        copula, batch = self.copula, self.batch_shape
        shape = n if copula.batch_shape else (*as_shape(n), *batch)
        if copula.batch_shape not in ((), batch):
            copula = broadcast(self).copula
        rows = self.to_data_scale(copula.sample(key, shape, start=start))
        if library and is_traced(rows):
            raise ValueError("a frame cannot hold the traced rows of jit, vmap and grad")
        if not library:
            return rows
        return library.DataFrame(
            dict(zip(self.columns, rows.reshape(-1, self.copula.dim).T, strict=True))
        )

    def to_json(self) -> bytes:
        """The contents of the model's file."""
        self._require_one("a model file")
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


def read_data(model: Model, data: Any, censored: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values and their censoring codes."""
    model._require_one("a comparison with data")
    values, expected = np.asarray(as_numbers("data", data), np.float64), list(model.columns)
    if values.ndim != 2 or values.shape[1] != len(expected):
        raise ValueError(f"data has the shape {values.shape}, not (rows, {len(expected)})")
    names = column_names(data) or expected
    if names != expected and set(names) == set(expected):
        raise ValueError(f"data has the columns {names}, not the model's order {expected}")
    return values, codes_of(data, censored, values.shape)


def _descriptions(margin: Margin, errors: MarginErrors | None) -> Iterator[str]:
    if "law" in (record := margin.record()):
        values = ", ".join(f"{value:.4g}" for value in record["parameters"])
        yield f"{record['law']}({values})" + f"; {record['zeros']:.1%} zeros" * (
            record["zeros"] > 0
        )
        return
    sides = (part.side for part in estimated_in(margin))
    covariances = dict(zip(sides, errors.covariances if errors else (), strict=False))
    for side, tail in reversed(record.items()):
        shape = scale = "-"
        if side in covariances:
            shape, scale = tail_stderr(getattr(margin, side), covariances[side])
            shape, scale = f"{shape:.3f}", f"{scale:.3g}"
        yield (
            f"{tail['probability']:.1%} "
            f"{'above' if side == 'upper' else 'below'} {tail['threshold']:.4g}, "
            f"shape {tail['shape']:z.3f} ({shape}), scale {tail['scale']:.4g} ({scale})"
            + (f", capped at {tail['bound']:g}" if "bound" in tail else "")
        )


def margins_as_text(model: Model) -> str:
    """A paragraph to follow others, or nothing if every margin is as observed."""
    records = (model.fit or {}).get("margin_errors") or [None] * len(model.margins)
    lines = [
        f"  {printable(name)}: {text}"
        for name, margin, record in zip(model.columns, model.margins, records, strict=True)
        for text in _descriptions(margin, MarginErrors.read(record, margin))
    ]
    return "\n".join(["", "", "Margins, with standard errors in brackets", *lines]) if lines else ""
