"""Any copula with some of its columns turned into 1 - u."""

import dataclasses
import reprlib
import textwrap
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend import loops
from lpjax._base.checks import Method, NotApplicableError, as_count
from lpjax._base.frozen import static
from lpjax._base.nest import MAX_DIM_NESTED, columns_as_text
from lpjax._base.weak_terms import Coupled, Jump, Nudge
from lpjax._numerics.derivatives import tangent_only
from lpjax._numerics.elementary import inside_unit_interval, or_nan
from lpjax._numerics.logsums import Tails, floats_of
from lpjax._parametric import takes_batches
from lpjax.copulas import _censored as censoring
from lpjax.copulas import _evaluation as evaluation
from lpjax.copulas._base import Copula, require_copula
from lpjax.copulas._contract import FitMethod
from lpjax.copulas._nested import with_unit_diagonal
from lpjax.sampling._sampler import Sampler
from lpjax.sampling._smooth import SmoothSampler

MAX_FLIPS_IN_CDF = 16
_CORNERS_AT_ONCE = 16


def _as_flip(flip: Any, dim: int) -> tuple[int, ...]:
    if flip is None:
        return tuple(range(dim))
    try:
        listed = None if isinstance(flip, str) else list(flip)
    except TypeError:
        listed = None
    if listed is None:
        raise ValueError(f"flip = {reprlib.repr(flip)} must be a list of columns, or None for all")
    columns = sorted(as_count("a column of flip", column, 0, dim - 1) for column in listed)
    if len(set(columns)) < len(columns):
        raise ValueError(f"flip = {reprlib.repr(listed)} has a column twice")
    return tuple(columns)


class RotatedCopula(Copula):
    """The law of `copula`'s rows with the columns in `flip` turned into 1 - u; by default all.

    It takes any copula, and has that one's parameters. Flipping all columns swaps the tails, and
    flipping some makes them move against the rest.

    The rows of `sample` keep their digits near 0, which is the far upper tail of the copula inside.
    Those of `expectation`, and those of a kind of your own, are a plain 1 - u.

    Each flipped column doubles the cost of `cdf`, so it takes up to 16 of them, with an absolute
    precision. `logpdf(u, censored=-1)` is its log with a relative precision. A flat Gumbel, or a
    flat Clayton with theta ≥ 0, may also have all of up to 1,000 columns flipped.

    Examples:
        >>> copula = lpjax.RotatedCopula(lpjax.GumbelCopula(2.0, dim=3), flip=[0])
        >>> copula.tau().tolist()[1]
        [-0.5, 1.0, 0.5]
    """

    copula: Copula
    flip: tuple[int, ...] = static()

    def __init__(self, copula: Copula, flip: Iterable[int] | None = None) -> None:
        require_copula(copula)
        self._set(copula=copula, flip=_as_flip(flip, copula.dim))

    def __repr__(self) -> str:
        flip = None if len(self.flip) == self.dim else self.flip
        parts = f"copula={self.copula!r},\nflip={flip}"
        if len(parts) < 80 and parts.count("\n") == 1:
            return f"RotatedCopula({' '.join(parts.splitlines())})"
        return f"RotatedCopula(\n{textwrap.indent(parts, '    ')},\n)"

    @property
    def dim(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.copula.dim

    def unflipped(self) -> tuple[Copula, tuple[int, ...]]:
        inner, flip = self.copula.unflipped()
        return inner, tuple(sorted(set(flip) ^ set(self.flip)))

    @property
    def _inner(self) -> Copula:
        """The first copula inside that is not rotated."""
        return self.unflipped()[0]

    @property
    def _flipped(self) -> np.ndarray:
        """Which columns of `_inner` are flipped, on a first axis."""
        return np.isin(np.arange(self.dim), self.unflipped()[1])[:, None]

    def ranges(self) -> dict[str, Any]:
        return {"copula": self.copula.ranges()}

    def yielding_to(self, held: Any) -> Self:
        return self._with(copula=self.copula.yielding_to(held.copula))

    def _packed(self) -> Self:
        return self._with(copula=self.copula._packed())

    @takes_batches
    def check(self) -> None:
        self.copula.check()

    @takes_batches
    def is_valid(self) -> Array:
        return self.copula.is_valid()

    @takes_batches
    def has_density(self) -> bool | Array:
        return self.copula.has_density()

    @takes_batches
    def check_density(self, purpose: str) -> None:
        self.copula.check_density(purpose)

    def fit_method(self, rows: int) -> FitMethod:
        return self.copula.fit_method(rows)

    @property
    def kind(self) -> type:
        return self.copula.kind

    def description(self) -> dict[str, Any]:
        inner, flip = self.unflipped()
        return inner.description() | {"flip": columns_as_text(list(flip))}

    def _sampler(self, method: Method, max_points: int | None) -> tuple[Sampler, Any]:
        inner, flip = self.unflipped()
        sampler, model = inner._sampler(method, max_points)
        return dataclasses.replace(sampler, flip=flip), model

    def _smooth(self) -> tuple[SmoothSampler, Any]:
        inner, flip = self.unflipped()
        sampler, model = inner._smooth()
        return dataclasses.replace(sampler, flip=flip), model

    def draw_row(self, key: Array, dtype: np.dtype) -> Array:
        return self.sample(key, dtype=dtype)

    def sample_coupled(
        self, key: Array, n: int, *, start: int | Array = 0, dtype: DTypeLike | None = None
    ) -> Coupled:
        drawn, flipped = (
            self._inner.sample_coupled(key, n, start=start, dtype=dtype),
            self._flipped.T,
        )

        def turned(rows: Array) -> Array:
            moved = jnp.where(flipped, 1 - rows, rows)
            return jax.lax.stop_gradient(inside_unit_interval(moved)) + tangent_only(moved)

        nudges = (
            Nudge(by, turned(rows), jnp.where(flipped, -direction, direction))
            for by, rows, direction in drawn.nudges
        )
        jumps = (Jump(by, weight, turned(on), turned(off)) for by, weight, on, off in drawn.jumps)
        return Coupled(turned(drawn.rows), tuple(nudges), tuple(jumps))

    def _density_setup(self) -> dict[str, Any]:
        return self._inner._density_setup()

    def _row_cost(self, kernel: str) -> tuple[int, int]:
        cost, peak = self._inner._row_cost(kernel)
        corners = min(2 ** int(self._flipped.sum()), _CORNERS_AT_ONCE) if kernel == "cdf" else 1
        return cost * corners, peak * corners

    @property
    def _cdf_is_integral(self) -> bool:
        wholly = MAX_FLIPS_IN_CDF < len(self.unflipped()[1]) == self.dim
        return wholly and bool(np.all(censoring.has_integral(self)))

    def cdf(self, u: ArrayLike) -> Array:
        # Only here is a negative theta still concrete, and can be refused.
        self._check_flips()
        return super().cdf(u)

    def _check_flips(self) -> None:
        flips = len(self.unflipped()[1])
        if flips > MAX_FLIPS_IN_CDF and not self._cdf_is_integral:
            raise NotApplicableError(
                f"{flips} columns are flipped; cdf takes up to {MAX_FLIPS_IN_CDF}, "
                "because each doubles its cost"
            )

    def cdf_kernel(self, u: Array) -> Array:
        """The mass of a box, from the inner cdf at its corners or from its frailty."""
        inner, flip = self.unflipped()
        self._check_flips()
        if self._cdf_is_integral:
            return jnp.exp(censoring.logpdf(self, (u.T,), -jnp.ones((), u.dtype), None))
        bits, flipped = np.zeros(self.dim, np.int32), self._flipped.T
        bits[list(flip)] = 1 << np.arange(len(flip))
        near, far = jnp.where(flipped, 1 - u.T, u.T), jnp.where(flipped, 1, u.T)

        @loops.recomputed
        def mass(corners: Array) -> Array:
            taken = (corners[:, None, None] & bits) > 0
            values = evaluation.cdf(inner, jnp.where(taken, near, far))
            return jnp.sum(jnp.where(taken.sum(axis=-1) % 2 == 1, -values, values), axis=0)

        corners = np.arange(2 ** len(flip), dtype=np.int32)
        batches = corners.reshape(-1, min(len(corners), _CORNERS_AT_ONCE))
        return loops.scan(lambda total, batch: (total + mass(batch), None), 0 * u[0], batches)[0]

    def edge_slopes_kernel(self, u: Array) -> Array:
        if self._cdf_is_integral:
            return super().edge_slopes_kernel(u)
        return jax.grad(lambda points: self.cdf_kernel(points).sum())(u)

    def _inside(self, u: Array | Tails) -> Tails:
        return (u if isinstance(u, Tails) else Tails.of(u)).flipped(self._flipped)

    def logpdf_kernel(self, u: Array, **setup: Any) -> Array:
        return self.logpdf_from_logs_kernel(*Tails.of(u), **setup)

    def logpdf_from_logs_kernel(self, log_u: Array, log_complement: Array, **setup: Any) -> Array:
        inside = self._inside(Tails(log_u, log_complement))
        return self._inner.logpdf_from_logs_kernel(*inside, **setup)

    def _as_floats(self, u: Array) -> tuple[Array, Array]:
        """For a copula that takes plain floats: its points, and which have their digits."""
        held = self._inside(u).as_floats()[1] | ~self._flipped
        return inside_unit_interval(jnp.where(self._flipped, 1 - u, u)), held

    def rosenblatt_kernel(self, u: Array, **setup: Any) -> Array:
        if self._inner._takes_tails:
            w = self._inner.rosenblatt_kernel(self._inside(u), **setup)  # pyright: ignore[reportArgumentType]
        else:
            points, held = self._as_floats(u)
            w = or_nan(held.all(axis=0), self._inner.rosenblatt_kernel(points, **setup))
        return jnp.where(self._flipped, 1 - w, w).at[0].set(u[0])

    def conditional_kernel(self, values: Array, given: tuple[int, ...], **setup: Any) -> Array:
        if self._inner._takes_tails:
            tails: Any = self._inner.conditional_kernel(self._inside(values), given, **setup)  # pyright: ignore[reportArgumentType]
            rows = floats_of(tails.flipped(self._flipped))
        else:
            points, held = self._as_floats(values)
            rows = self._inner.conditional_kernel(points, given, **setup)
            rows = or_nan(held[given,].all(axis=0), jnp.where(self._flipped, 1 - rows, rows))
        return jnp.where(np.isin(np.arange(self.dim), given)[:, None], values, rows)

    def _pairs(self) -> tuple[Array, Array]:
        """For each pair, whether its first and its second column are flipped."""
        as_count("dim, for a matrix of all pairs,", self.dim, 2, MAX_DIM_NESTED)
        return jnp.asarray(self._flipped), jnp.asarray(self._flipped.T)

    def tau_formula(self) -> Array:
        (first, second), tau = self._pairs(), self._inner.tau_formula()
        return with_unit_diagonal(jnp.where(first == second, tau, -tau), self.dim)

    def tail_dependence_formula(self) -> tuple[Array, Array]:
        (first, second), (lower, upper) = self._pairs(), self._inner.tail_dependence_formula()
        low_high = jnp.asarray(self._inner.opposite_tails_formula())

        def corner(first_high: Array, second_high: Array) -> Array:
            same = jnp.where(first_high, upper, lower)
            opposite = jnp.where(first_high, low_high.T, low_high)
            return with_unit_diagonal(
                jnp.where(first_high == second_high, same, opposite), self.dim
            )

        return corner(first, second), corner(~first, ~second)
