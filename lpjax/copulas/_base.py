"""The methods that users call on any copula."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend.compiling import compiled
from lpjax._base.batches import batch_shape_of, require_single
from lpjax._base.checks import (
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
from lpjax.copulas import _censored as censoring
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

    Arrays of parameters broadcast to `batch_shape`, and `copula[i]` picks members of that batch. A
    concrete value out of range raises `ValueError`, and a traced one gives NaN for its member. A
    method that does not apply to a copula, or not in its dimension, raises `NotApplicableError`.

    Methods that take points broadcast their leading axes against the batch, and work in their
    precision. They have first and second derivatives. A row with a NaN gives NaN. A point outside
    the unit cube raises `ValueError`, or gives NaN if it is traced. Errors in float32 grow with the
    dimension and with p, so use float64 beyond d = 100 and for fitting.

    A new kind is a subclass with `dim`, `ranges`, `draw_row` and `cdf_kernel`. Its annotated
    attributes are its parameters, unless they are marked `lpjax.static()`, and may be copulas.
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
        method: Literal["auto", "paper", "sobol"] = "auto",
        dtype: DTypeLike | None = None,
        out_sharding: Any = None,
        max_points: int | None = None,
    ) -> Array:
        """Draw exact rows, strictly inside the unit cube, of shape `(*shape, *batch_shape, dim)`.

        Rows are numbered in C order. Row i depends on the key, its parameters, the method, the
        dtype and i alone, in this release and every later one. That holds up to rounding, because
        XLA may order its arithmetic differently for another shape or device. Very rarely that tips
        a rejection step, and the row is then another exact draw. Two models that are drawn with one
        key share their random numbers.

        The gradient of the mean of a continuous function of the rows is unbiased, with the limits
        below. Kinks, as in `max` or a quantile, are fine. It is not the derivative of the number
        that one key gives, so for a line search use `method="sobol"`.

        | Case | The gradient | What to do |
        | --- | --- | --- |
        | p = 1 | In p it is right or NaN, by the family and d | Use `expectation` |
        | p near 1 | Its variance in p grows like 1/(p - 1) | Use more rows, or `expectation` |
        | `Harmonic`'s a, or a step of a `FromTail` | NaN in that parameter | Use `expectation` |
        | Frank, Joe or AMH beyond d = 1,000 | `NotApplicableError` | Use `expectation` |
        | A radius of your own with an atom or a kink | NaN | Keep it smooth |
        | A second derivative | `NotImplementedError` | Take differences of gradients |
        | A function of the rows that jumps | That of its smooth part | `loss_distribution` |
        | A family of your own whose jump moves with `params` | May be wrong | Keep it continuous |

        At p = 1 it is always NaN in p if the radius has an atom or avoids 0, as for `Extremal`, and
        for a function of your own. Forward mode on a whole copula mixes a NaN into all directions.

        Args:
            key: A JAX random key.
            shape: How many rows, as an int or a tuple, up to 2³¹ - 1 in all.
            start: The index of the first row, so that a long run can be drawn in parts. It goes up
                to 2⁶³ - 1, and may be traced.
            method: "auto" for the fastest exact route, "paper" for the algorithms as printed, and
                "sobol" for `transform` of scrambled Sobol points. They have the same law and give
                different rows. Sobol's rows are not independent, and their mean is far more
                precise, most of all for a power of two. Each member of a batch has a scramble of
                its own. Their numbers end at 2³², and the gradient is that of the rows returned.
            dtype: float32 or float64; by default JAX's own default.
            out_sharding: A `NamedSharding`, or a `PartitionSpec` under `jax.set_mesh`, that splits
                the first axis, or a batch's axes. Each device computes only its own rows.
            max_points: The cap of a reciprocal copula; see `sample_maxid`. A row that needs more
                raises `RuntimeError`, or is NaN under `jit`.

        Examples:
            >>> copula, key = lpjax.GumbelCopula(2.0, dim=2), jax.random.key(0)
            >>> copula.sample(key, 300).shape
            (300, 2)
            >>> gradient = jax.grad(lambda c: c.sample(key, 300).max(axis=1).mean())(copula)
            >>> bool(gradient.p < 0)  # The larger of two values falls as they move together.
            True
        """
        self.check()
        route, cap = as_method(method, ("auto", "paper", "sobol")), as_max_points(max_points)
        sampler, model = self._smooth() if route == "sobol" else self._sampler(route, cap)
        value, flags = draw(sampler, model, key, shape, dtype, start, out_sharding)
        if flags and not is_traced((flags, self, start)) and not _all(flags[0]):
            raise RuntimeError(
                f"{int((~flags[0]).sum())} of {flags[0].size} rows passed the cap on points: "
                "raise max_points, or call sample_maxid to see which rows"
            )
        return value

    @property
    def noise_dim(self) -> int:
        """How many uniforms `transform` takes: `dim` + 1, and two for each nest below the root."""
        return self._smooth()[0].noise_dim

    def transform(self, v: ArrayLike) -> Array:
        """Turn independent uniforms or quasi-random points, `v[..., noise_dim]`, into exact rows.

        The first sets the radius, then come those of the nests, and last one for each column. 0 and
        1 count as the nearest floats inside. It takes outer power and nested copulas and their
        rotations, with up to 10,000 columns and inner nests together: 1,000 for Frank, Joe and AMH,
        whose rows cost d². A tree with no frailty takes 500 columns, also at d² a row.

        The rows are smooth in v and in the parameters, with first and second derivatives, for every
        built-in family whose radius has no atom. An atom makes a kink. A tree of Clayton's changes
        its map where theta passes 0. Derivatives are NaN where those of `sample` are.

        Examples:
            >>> copula = lpjax.GumbelCopula(2.0, dim=2)
            >>> copula.transform(jnp.full((5, copula.noise_dim), 0.5)).shape
            (5, 2)
        """
        self.check()
        points = as_points("v", v, self.noise_dim, _CLOSED)
        return evaluation.from_uniforms(cast(self, points.dtype)._packed(), points)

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

        This is Arbenz, Cambou and Hofert's importance sampler. One column, picked at random, lies
        near the tail's edge, and the others are drawn exactly given it. It applies to outer power
        copulas up to d = 1,000, or 500 if nested, and to Galambos in d = 2. The gradient is NaN in
        a p that is exactly 1 or its parent's, in Joe's theta at 1, and for a law with no density.

        In float32 a row near 1 is rounded by up to 3e-8, and the default depth is refused there.
        Draw the lower tail of `RotatedCopula(copula)` instead, whose rows are 1 - u.

        Args:
            tail: "upper" for columns near 1, or "lower" for columns near 0.
            depth: How near. Every tenfold range of the distance, down to this, gets as many rows.
                Choose it well below the least probability that matters. Float32 holds 4.8e-7 in the
                upper tail and 8.1e-28 in the lower, and float64 holds 8.9e-16 and 1.5e-297.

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
        """The rows that `expectation` averages, with the terms of their weak derivative."""
        require_single(self, "sample_coupled")
        self.check()
        sampler, model = self._sampler("auto", None)
        if (rule := weak_rule_for(sampler, model)) is None:
            return Coupled(self.sample(key, n, start=start, dtype=dtype))
        return draw_with_terms(rule, model, key, n, start, dtype)

    def cdf(self, u: ArrayLike) -> Array:
        """C(u), for u in the closed unit cube.

        It keeps the Fréchet bounds, and its margins are exact. At a coordinate of 0 or 1 its
        derivative is the one-sided one. That is NaN where it is infinite, or where the tail of a
        function of your own does not settle it. A second derivative in such a coordinate is right
        or NaN, and the other second derivatives are unaffected.

        Examples:
            >>> print(f"{lpjax.GumbelCopula(1.0, dim=2).cdf([0.5, 0.5]):.4f}")
            0.2500
        """
        return evaluation.cdf(*self._with_points("u", u))

    def survival(self, u: ArrayLike) -> Array:
        """P(U > u), with its relative precision in the far tail, or NaN where that is lost.

        The error is estimated for each point, and the result is NaN past 1e-6 in float64 or 5e-3 in
        float32. Any distance from 1 is in reach up to d = 5, or up to d = 12 with tail dependence.
        Many columns that are nearly independent lose digits. Reciprocal copulas other than
        Galambos, and kinds of your own, reach NaN sooner. Where the probability underflows, use
        `logpdf(u, censored=1)`, which is its log.

        Each column doubles the cost, so more than 16 are refused. Flipped columns do not count.
        A flat Gumbel, or a flat Clayton with theta ≥ 0, takes up to 1,000 by an integral over its
        frailty. For Clayton with p > 1 that is a double integral, which is slow. Outside `jit`,
        `vmap` and `grad`, the integral also replaces a NaN with fewer columns.

        Derivatives are NaN in a coordinate of 0 or 1. Far out, or through the integral, they are
        also NaN in a p that is exactly 1 or its parent's, and in Joe's theta at 1, because tail
        dependence sets in there. The integral's second derivative in Clayton's theta is NaN for a
        theta below 1e-12 in float64, or 1.4e-6 in float32.

        Examples:
            >>> copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), p=1.0, dim=2)
            >>> print(f"{copula.survival([1 - 2**-20, 1 - 2**-20]):.2e}")
            2.73e-12
        """
        copula, points = self._with_points("u", u)
        return censoring.by_best_route(
            lambda at, sides: censoring.survival(copula, at[0], sides), self, (points,), 1
        )

    def logpdf(self, u: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """The log of the density: -inf outside the support, and on the edge of the cube.

        A row at -inf puts no NaN into the gradients of other rows. At p = 1 the derivative in p
        grows without limit towards the upper corner. Past about 1e28 in float32, or 1e298 in
        float64, it keeps its sign but stops growing.

        `censored` has a code for each value: 0 if it is uncensored, -1 if it is known to lie below
        u, and 1 if above. The result is then the log of a density in the uncensored values, times
        the probability of the others. The codes may differ by row, and may be traced. A value below
        1 or above 0 counts as missing, and one below 0 or above 1 gives -inf.

        Values above their u have the precision and the limits of `survival`: a row takes up to 16,
        and more are refused, or NaN if the codes are traced. In a flipped column the sides swap.

        Examples:
            >>> copula = lpjax.GumbelCopula(2.0, dim=2)
            >>> print(f"{copula.logpdf([0.5, 0.5]):.4f}")
            0.4161
            >>> print(f"{jnp.exp(copula.logpdf([0.5, 0.5], censored=[0, -1])):.4f}")
            0.5306
        """
        copula, points = self._with_points("u", u)
        if censored is not None:
            return censoring.censored_logpdf(copula, (points,), censored)
        self.check_density("logpdf")
        return evaluation.logpdf(copula, points)

    def logpdf_from_logs(
        self, log_u: ArrayLike, log_complement: ArrayLike, censored: ArrayLike | None = None
    ) -> Array:
        """`logpdf` at the points with these logs of u and 1 - u, which may underflow themselves.

        Of each pair the smaller log is used, so the larger needs no relative precision. -inf in
        either is the edge of the cube, and two logs that do not belong to one u are refused. The
        absolute error is a few units in the last place of the largest |log|.

        The result is NaN where a generator of your own does not reach that far, and for a negative
        Clayton where u^-theta underflows in one column and 1 - u does in the others.
        """
        self.check()
        named = {"log_u": log_u, "log_complement": log_complement}
        logs = [as_points(name, value, self.dim, Interval()) for name, value in named.items()]
        if not is_traced(logs):
            _require_complementary(*np.broadcast_arrays(*logs))
        copula = cast(self, np.result_type(*(part.dtype for part in logs)))
        if censored is not None:
            return censoring.censored_logpdf(copula, tuple(logs), censored)
        self.check_density("logpdf")
        return evaluation.logpdf_from_logs(copula, *logs)

    def rosenblatt(self, u: ArrayLike) -> Array:
        """Each coordinate's cdf given those before it. Rows of the copula become independent.

        A coordinate of exactly 0 or 1 stays so, and later ones take their limit. That is 1 after a
        column at 0, if the pair has lower tail dependence or a p above 1. It is 0 after a column at
        1, if the pair has upper tail dependence and no column that is as close lies below 1. It is
        also 0 after a column on the edge of a bounded support.

        A flip swaps 0 and 1 in its column. Any other limit, and those of a kind of your own, are
        read one rounding error from the edge. All other results lie strictly inside (0, 1).
        """
        arguments = self._with_points("u", u)
        self.check_density("rosenblatt")
        return evaluation.transform(*arguments, None)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """Turn independent uniforms, or quasi-random points, into rows of the copula.

        For fixed w the rows are smooth in the parameters, which a line search needs. A row costs
        far more than one of `sample`.

        A level of exactly 0 or 1, as in the first point of a Sobol sequence, gives the same 0 or 1.
        Where the support ends sooner, as for a negative Clayton, 0 gives its edge. Later columns
        take their limit, which is 0 where that of `rosenblatt` is 1, and the other way round.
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
                values broadcast with `(*shape, *batch_shape)`. A value that rounds to 0 or 1 in
                `dtype` raises `ValueError`, or gives a row of NaN if it is traced.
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
        rows = (*as_shape(shape), *batch_shape_of(self))
        shape = as_shape(jax.lax.broadcast_shapes(rows, *(value.shape for value in values)))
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
