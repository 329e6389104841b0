"""The methods that users call on any copula."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend.compiling import compiled
from lpjax._base.checks import (
    Method,
    Shape,
    as_count,
    as_dtype,
    as_key,
    as_method,
    as_points,
    as_real,
    as_shape,
    is_traced,
)
from lpjax._base.frozen import cast
from lpjax._base.interval import Interval
from lpjax._base.weak_terms import Coupled
from lpjax.copulas import _censored as boxes
from lpjax.copulas import _evaluation as evaluation
from lpjax.copulas._contract import CopulaContract
from lpjax.gradients._pathwise import draw
from lpjax.gradients._weak import draw_with_terms
from lpjax.gradients._weak_rules import weak_rule_for
from lpjax.sampling._maxid import as_max_points
from lpjax.sampling._tail import Tail, tail_sampler

_CLOSED = Interval(0, 1)
_OPEN = Interval(0, 1, low_open=True, high_open=True)


def _all(flags: Array) -> bool:
    # On the device it would take a second dispatch, and a program for each size.
    return bool((np.asarray(flags) if flags.is_fully_addressable else flags).all())


@compiled()
def _rows_and_weights(joined: Array) -> tuple[Array, Array]:
    return joined[..., :-1], joined[..., -1]


def _require_complementary(log_u: np.ndarray, log_complement: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        apart = np.abs(np.logaddexp(log_u, log_complement)) > evaluation.COMPLEMENT_SLACK
    apart &= np.minimum(log_u, log_complement) > -np.inf
    if apart.any():
        raise ValueError(
            f"log_u = {log_u[apart][0]} and log_complement = {log_complement[apart][0]} "
            "must be the logs of u and 1 - u, for one u in [0, 1]"
        )


def _as_given(name: str, value: ArrayLike, dtype: np.dtype) -> Array:
    """A value strictly between 0 and 1, which must stay so in the precision of the draw."""
    array = as_real(name, value)
    if not is_traced(array):
        exact = np.asarray(value, np.float64)
        with np.errstate(over="ignore", under="ignore"):
            rounded = exact.astype(dtype)
        # XLA treats what lies below the least normal number as 0.
        lost = _OPEN.contains(exact) & ((rounded < np.finfo(dtype).tiny) | (rounded == 1))
        if lost.any():
            first = float(exact[lost][0])
            advice = ": use dtype=float64, with jax_enable_x64" if dtype == np.float32 else ""
            raise ValueError(
                f"{name} = {first!r} rounds to {round(first)} in {dtype}, "
                f"and must lie in {_OPEN}{advice}"
            )
    return as_points(name, array, None, _OPEN)


class Copula(CopulaContract):
    """A copula in `dim` dimensions: a frozen pytree whose leaves are its parameters.

    Methods that take points broadcast over their leading axes and work in their precision. They
    have first and second derivatives. A row with a NaN gives NaN.

    A new kind is a subclass with `dim`, `ranges`, `draw_row` and `cdf_kernel`.
    """

    def _with_points(self, name: str, points: ArrayLike) -> tuple[Self, Array]:
        self.check()
        array = as_points(name, points, self.dim, _CLOSED)
        return cast(self, array.dtype)._packed(), array

    def _in_one_precision(self) -> Self:
        self.check()
        dtypes = [as_real("a parameter", leaf).dtype for leaf in jax.tree.leaves(self)]
        return cast(self, np.result_type(*dtypes)) if dtypes else self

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
            out_sharding: A `NamedSharding`, or a `PartitionSpec` under `jax.set_mesh`, that splits
                the first axis. Each device computes only its own rows.
            max_points: The cap of a reciprocal copula; see `sample_maxid`. A row that needs more
                raises `RuntimeError`, or is NaN under `jit`.

        Examples:
            >>> copula, key = lpjax.GumbelCopula(2.0, dim=2), jax.random.key(0)
            >>> copula.sample(key, 300).shape
            (300, 2)
            >>> slope = jax.grad(lambda c: c.sample(key, 300).max(axis=1).mean())(copula)
            >>> bool(slope.p < 0)  # The larger of two values falls as they move together.
            True
        """
        self.check()
        sampler, model = self._sampler(as_method(method), as_max_points(max_points))
        value, flags = draw(sampler, model, key, shape, dtype, start, out_sharding)
        if flags and not is_traced((flags, self, start)) and not _all(flags[0]):
            raise RuntimeError(
                f"{int((~flags[0]).sum())} of {flags[0].size} rows passed the cap on points: "
                "raise max_points, or call sample_maxid to see which rows"
            )
        return value

    def sample_tail(
        self,
        key: Array,
        shape: Shape = (),
        *,
        tail: Tail = "upper",
        depth: ArrayLike = 1e-9,
        start: int | Array = 0,
        dtype: DTypeLike | None = None,
        out_sharding: Any = None,
    ) -> tuple[Array, Array]:
        """Draw rows that crowd into a tail, and their weights, which are under 2 and have mean 1.

        The mean of `weights * f(rows)` estimates that of f under the copula without bias, and so
        does its gradient. The other arguments are those of `sample`.

        Args:
            tail: "upper" for columns near 1, or "lower" for columns near 0.
            depth: How near. Every tenfold range of the distance, down to this, gets as many rows.
                Float32 holds 5e-7 in the upper tail, and 1e-27 in the lower.

        Examples:
            >>> copula, key = lpjax.GumbelCopula(2.0, dim=2), jax.random.key(0)
            >>> rows, weights = copula.sample_tail(key, 100_000, depth=1e-6)
            >>> print(f"{jnp.mean(weights * (rows.min(axis=1) > 1 - 1e-5)):.0e}")
            6e-06
        """
        self.check()
        sampler, model = tail_sampler(self, tail, depth, as_dtype(dtype))
        return _rows_and_weights(draw(sampler, model, key, shape, dtype, start, out_sharding)[0])

    def sample_coupled(
        self, key: Array, n: int, *, start: int | Array = 0, dtype: DTypeLike | None = None
    ) -> Coupled:
        """The rows that `expectation` averages, with whatever completes their derivative."""
        self.check()
        sampler, model = self._sampler("auto", None)
        if (rule := weak_rule_for(sampler, model)) is None:
            return Coupled(self.sample(key, n, start=start, dtype=dtype))
        return draw_with_terms(rule, model, key, n, start, dtype)

    def cdf(self, u: ArrayLike) -> Array:
        """C(u), for u in the closed unit cube.

        Examples:
            >>> print(f"{lpjax.GumbelCopula(1.0, dim=2).cdf([0.5, 0.5]):.4f}")
            0.2500
        """
        return evaluation.cdf(*self._with_points("u", u))

    def survival(self, u: ArrayLike) -> Array:
        """P(U > u), with its relative precision in the far tail, or NaN where that is lost.

        It takes up to 16 columns, or 1,000 for a flat Gumbel or Clayton copula with theta ≥ 0.

        Examples:
            >>> copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), p=1.0, dim=2)
            >>> print(f"{copula.survival([1 - 2**-20, 1 - 2**-20]):.2e}")
            2.73e-12
        """
        copula, points = self._with_points("u", u)
        return boxes.by_best_route(
            lambda at, sides: boxes.survival(copula, at[0], sides), self, (points,), 1
        )

    def logpdf(self, u: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """The log of the density: -inf outside the support, and on the edge of the cube.

        `censored` has a code for each value: 0 if it is seen, -1 if it is known to lie below u,
        and 1 if above. The result is then a density in the seen values alone.

        Examples:
            >>> copula = lpjax.GumbelCopula(2.0, dim=2)
            >>> print(f"{copula.logpdf([0.5, 0.5]):.4f}")
            0.4161
            >>> print(f"{jnp.exp(copula.logpdf([0.5, 0.5], censored=[0, -1])):.4f}")
            0.5306
        """
        copula, points = self._with_points("u", u)
        if censored is not None:
            return boxes.censored_logpdf(copula, (points,), censored)
        self.check_density("logpdf")
        return evaluation.logpdf(copula, points)

    def logpdf_from_logs(
        self, log_u: ArrayLike, log_complement: ArrayLike, censored: ArrayLike | None = None
    ) -> Array:
        """`logpdf` at the points with these logs of u and 1 - u, which may underflow themselves.

        Of each pair the smaller log is used, so the larger needs no relative precision. -inf in
        either is the edge of the cube.
        """
        self.check()
        named = {"log_u": log_u, "log_complement": log_complement}
        logs = [as_points(name, value, self.dim, Interval()) for name, value in named.items()]
        if not is_traced(logs):
            _require_complementary(*np.broadcast_arrays(*logs))
        copula = cast(self, np.result_type(*(part.dtype for part in logs)))
        if censored is not None:
            return boxes.censored_logpdf(copula, tuple(logs), censored)
        self.check_density("logpdf")
        return evaluation.logpdf_from_logs(copula, *logs)

    def rosenblatt(self, u: ArrayLike) -> Array:
        """Each coordinate's cdf given those before it. Rows of the copula become independent.

        A coordinate of 0 or 1 gives the limit.
        """
        arguments = self._with_points("u", u)
        self.check_density("rosenblatt")
        return evaluation.transform(*arguments, None)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """Turn independent uniforms, or quasi-random points, into rows of the copula.

        A coordinate of 0 or 1 gives the limit. For fixed w the rows are smooth in the parameters,
        which a line search needs.
        """
        arguments = self._with_points("w", w)
        self.check_density("inverse_rosenblatt")
        return evaluation.transform(*arguments, (0,))

    def sample_conditional(
        self,
        key: Array,
        given: Mapping[int, ArrayLike],
        shape: Shape = (),
        *,
        dtype: DTypeLike | None = None,
    ) -> Array:
        """Draw whole rows in which some columns are held at given values.

        Args:
            key: A JAX random key.
            given: Column indices from 0, each with a value strictly between 0 and 1. Arrays of
                values broadcast with `shape`.
            shape: How many rows.
            dtype: float32 or float64; by default JAX's own default.
        """
        self.check()
        self.check_density("sample_conditional")
        if not isinstance(given, Mapping):
            raise ValueError(f"given = {given!r} must map columns to values, as in {{0: 0.9}}")
        columns = tuple(as_count("a column of given", column, 0, self.dim - 1) for column in given)
        precision = as_dtype(dtype)
        values = [_as_given(f"given[{c}]", value, precision) for c, value in given.items()]
        shape = jax.lax.broadcast_shapes(as_shape(shape), *(value.shape for value in values))
        copula, values = cast((self, values), precision)
        return evaluation.sample_conditional(copula, as_key(key), values, columns, shape, precision)

    def tau(self) -> Array:
        """Kendall's tau of any two coordinates, or a (dim, dim) matrix if pairs can differ.

        Examples:
            >>> float(lpjax.GumbelCopula(2.0, dim=2).tau())
            0.5
        """
        return evaluation.tau(self._in_one_precision())

    def tail_dependence(self) -> tuple[Array, Array]:
        """The lower and upper coefficients of tail dependence, each shaped as tau is."""
        return evaluation.tail_dependence(self._in_one_precision())


def require_copula(copula: Any) -> None:
    if not isinstance(copula, Copula):
        raise ValueError(f"copula = {copula!r} must be a copula, such as GumbelCopula(2.0, 3)")
