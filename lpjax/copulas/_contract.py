"""What a kind of copula supplies. `Copula` builds the methods that users call from these."""

import abc
import copy
import functools
from typing import TYPE_CHECKING, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._base.batches import require_single
from lpjax._base.checks import Method, NotApplicableError, as_real, is_traced
from lpjax._base.frozen import leaf_ranges, parameters
from lpjax._numerics.elementary import inside_unit_interval
from lpjax._numerics.logsums import Tails
from lpjax._parametric import PROBE_ROWS, Parametric, takes_batches
from lpjax.densities._partials import KernelPartials, Partials
from lpjax.sampling._noise import TailNoise
from lpjax.sampling._sampler import RowSampler, Sampler
from lpjax.sampling._smooth import SmoothSampler
from lpjax.sampling._tail import TailResiduals

FitMethod = Literal["likelihood", "pairwise", "tau"]


def values_of(model: Any) -> dict[str, Any]:
    require_single(model, "a description")
    return {name: float(value) for name, value in parameters(model).items()}


class CopulaContract(Parametric, abc.ABC):
    """Annotated attributes are a copula's fields: parameters, unless marked `static()`.

    A kernel takes points with the columns on the first axis and the rows on the second. They lie
    inside the cube, and the parameters are in their precision.
    """

    if TYPE_CHECKING:
        dim: int

    def __post_init__(self) -> None:
        leaves = [as_real(name, value) for name, value in parameters(self).items()]
        self._set(**vars(jax.tree.structure(self).unflatten(leaves)))
        self.check()

    def _with(self, **fields: Any) -> Self:
        """A copy with other values in these fields, unchecked."""
        other = copy.copy(self)
        other._set(**fields)
        return other

    def _probe(self) -> bool:
        dtype = jnp.result_type(*jax.tree.leaves(self))
        cdf = self.cdf_kernel(jnp.ones((self.dim, PROBE_ROWS), dtype))
        row = self.draw_row(jax.random.key(0), dtype)
        return (np.shape(cdf), np.shape(row)) == ((PROBE_ROWS,), (self.dim,))

    def _lacks(self, what: str) -> NotApplicableError:
        return NotApplicableError(f"{type(self).__name__} has no {what}")

    # Required.

    @abc.abstractmethod
    def ranges(self) -> dict[str, Any]:
        """An `Interval` for each field that has a range.

        A field that holds a generator or a copula takes that one's `ranges`, and a tuple a list.
        An end may be computed from other parameters, as in `Interval(low=self.outer_p)`, if that
        makes no cycle. `Link` and `fit` then keep to it.
        """

    @abc.abstractmethod
    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        """One exact row. Each row gets its own key, so `start`, parts and sharding work.

        It is differentiated as it stands. If a parameter makes the row jump, as through a count or
        a rejection step, that gradient is wrong and lpjax cannot tell. Override `sample_coupled`
        to give `expectation` the missing terms.
        """

    @abc.abstractmethod
    def cdf_kernel(self, u: Array) -> Array:
        """C(u). Here a coordinate may also be 1."""

    # Optional: without one, the method that needs it raises `NotApplicableError`.

    def logpdf_kernel(self, u: Array) -> Array:
        """The log-density, for `logpdf`, `fit` and NumPyro's `log_prob`."""
        raise self._lacks("density")

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        """The same from both logs. The default gives NaN where u itself has too few digits."""
        u, held = Tails(log_u, log_complement).as_floats()
        return jnp.where(held.all(axis=0), self.logpdf_kernel(u, **setup), jnp.nan)

    def log_partial_kernel(self, u: Array, seen: Array) -> Array:
        """The log of the cdf's derivative in the coordinates that `seen` marks as uncensored.

        The others may also be 1.
        """
        raise self._lacks("density for censored values")

    def rosenblatt_kernel(self, u: Array) -> Array:
        """Each coordinate's cdf given those before it."""
        raise self._lacks("Rosenblatt transform")

    def conditional_kernel(self, values: Array, given: tuple[int, ...]) -> Array:
        """Keep the `given` columns, and turn the uniforms in the others into their quantiles.

        The others go in order, each given all before it. `inverse_rosenblatt` gives `(0,)`.
        `sample_conditional` and `sample_tail` need it too.
        """
        raise self._lacks("conditional laws")

    def edge_slopes_kernel(self, u: Array) -> Array:
        """The cdf's one-sided derivative in each coordinate that is 0 or 1. The default is NaN."""
        return jnp.full_like(u, jnp.nan)

    def tau_formula(self) -> Array:
        """Kendall's tau: one number if every pair has the same, and else a matrix."""
        raise self._lacks("formula for Kendall's tau")

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        """The lower and upper coefficients of tail dependence, shaped as tau is."""
        raise self._lacks("formula for its tail dependence")

    def opposite_tails_formula(self) -> Array:
        """The limit of P(U_j > 1 - t | U_i ≤ t) at [i, j], for a rotation. The default is NaN."""
        return jnp.nan * jnp.zeros_like(self.tail_dependence_formula()[0])

    def inverse_tau_formula(self, taus: Array) -> Self:
        """The copula whose powers give this matrix of taus, unchecked, for a fit of several."""
        raise self._lacks("formula that inverts its taus")

    def pair(self) -> Any:
        """The copula of any two columns, for a pairwise likelihood."""
        raise NotApplicableError(
            f"method = 'pairwise' applies to the Galambos copula, not to {type(self).__name__}"
        )

    # With defaults that suit most kinds.

    @property
    def kind(self) -> type:
        """The class that `register_family` names it by, in model files."""
        return type(self)

    def description(self) -> dict[str, Any]:
        """The numbers and texts that settle its law, beside `kind` and `dim`."""
        return values_of(self)

    def unflipped(self) -> tuple[Any, tuple[int, ...]]:
        """A copula with the same leaves, and the columns in which this one is 1 less that."""
        return self, ()

    def yielding_to(self, held: Any) -> Self:
        """The copula with its free parameters moved so that the held ones stay in range.

        `held` has a flag in place of each leaf. Only a range that depends on a parameter needs it.
        """
        return self

    def is_valid(self) -> Array:
        """Whether the parameters are in range, as a boolean array with the batch's shape."""
        spans = zip(leaf_ranges(self, self.ranges()), jax.tree.leaves(self), strict=True)
        return jnp.array([span.contains(leaf).all() for span, leaf in spans if span], bool).all()

    def check(self) -> None:
        """Raise `ValueError` if a concrete parameter is out of range, say after an update."""
        spans = zip(leaf_ranges(self, self.ranges()), parameters(self).items(), strict=True)
        for span, (name, value) in spans:
            if span:
                span.require(name, value)

    def has_density(self) -> bool | Array:
        """Whether `logpdf` applies to this law, in a dimension within its limit."""
        return type(self).logpdf_kernel is not CopulaContract.logpdf_kernel

    @takes_batches
    def check_density(self, purpose: str) -> None:
        """Raise `NotApplicableError` if the method of this name cannot serve these parameters."""

    def fit_method(self, rows: int) -> FitMethod:
        """The method that `fit` takes by default."""
        has_density = self.has_density()
        return "likelihood" if is_traced(has_density) or has_density else "tau"

    # Hooks for speed. They are internal, and may change.

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, Any]:
        """A sampler and its model. Its first extra, if any, says whether each row is exact."""
        return RowSampler(self.dim), self

    def _smooth(self) -> tuple[SmoothSampler, Any]:
        """The sampler and the model of rows that are a smooth map of uniforms."""
        raise NotApplicableError(
            f"{type(self).__name__} has no smooth map of uniforms, which method 'sobol' and "
            "transform need. They take outer power and nested copulas, and their rotations"
        )

    def _packed(self) -> Self:
        """A checked copula for compiled code, perhaps with fewer leaves that have no names."""
        return self

    @property
    def _takes_tails(self) -> bool:
        """Whether the two conditional kernels also take `Tails`, and give quantiles as such."""
        return False

    def _density_setup(self) -> dict[str, Any]:
        """Work that all rows share, as keywords for the density's and the conditional kernels."""
        return {}

    def _partials(self) -> Partials:
        """The cdf and its derivatives, for censored values and `survival`."""
        return KernelPartials(self)

    def _given_one(self, noise: TailNoise, given: Tails) -> tuple[Tails, Any]:
        """Rows given one column that differs by row, and what `_given_one_path` needs of them."""
        self.check_density("sample_tail")
        chosen = np.arange(self.dim)[:, None] == noise.column
        pairs = zip(given, Tails.of(noise.uniforms(self.dim)), strict=True)
        logs = Tails(*(jnp.where(chosen, *pair) for pair in pairs))
        values = logs if self._takes_tails else inside_unit_interval(jnp.exp(logs.lower))
        return self._given_one_path(TailResiduals(noise.column, given, values)), values

    def _given_one_path(self, residuals: TailResiduals) -> Tails:
        """Those rows as a smooth function of this copula's parameters."""
        column, _, values = residuals
        setup, found = self._density_setup(), values
        for index in range(self.dim):
            choose = functools.partial(jnp.where, column == index)
            found = jax.tree.map(choose, self.conditional_kernel(values, (index,), **setup), found)
        return found if self._takes_tails else Tails.of(inside_unit_interval(found))

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        """Intermediate values for one row, in all and in the largest array. They size a block."""
        return self.dim, self.dim
