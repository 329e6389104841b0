"""The law of a loss, as users see it."""

import reprlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from lpjax._backend.compiling import compiled
from lpjax._backend.members import broadcasting, map_members
from lpjax._backend.tuning import CPU
from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import MAX_ROWS, as_count, as_dtype, as_method, as_real, is_traced
from lpjax._base.exporting import exportable
from lpjax._base.frozen import Frozen, as_parameter, cast
from lpjax._base.interval import Interval, first_failure, is_known
from lpjax.copulas import Copula
from lpjax.copulas._base import require_copula
from lpjax.losses._defaults import Defaults
from lpjax.losses._estimation import GROUPS, Simulation
from lpjax.losses._figures import Figure, Study
from lpjax.losses._function import LossFunction
from lpjax.losses._monotone import MonotoneLoss
from lpjax.losses._portfolio import Portfolio
from lpjax.losses._sample import tails_of

Direction = Literal["rising", "falling", "mixed"] | Sequence[int] | None


@exportable
class Estimate(NamedTuple):
    """A figure, and the standard error of its simulation, which has no gradient."""

    value: Array
    stderr: Array


def _cost(law: "LossDistribution", *_: Any) -> tuple[int, int]:
    """Members share a block only if their rays would not fill one."""
    size = min(law._simulation.n * law._simulation.copula.dim, CPU.block)
    return size, 32 * size


@compiled(2)
@broadcasting(_cost)
def _figures(law: "LossDistribution", queries: Any, name: str) -> Array:
    """From the arguments on a last axis, to the parts of a `Figure` there."""
    shape = (*queries.shape[:-1], len(Figure._fields))
    if not queries.size:
        return jnp.zeros(shape, queries.dtype)
    study = Study.of(law._simulation, law._portfolio)
    found = getattr(study, name)(*queries.reshape(-1, queries.shape[-1]).T)
    parts = [part.astype(queries.dtype) for part in found]
    return jnp.stack(parts, axis=-1).reshape(shape)


@compiled()
def _uses_rays(law: "LossDistribution") -> Array:
    def of_one(one: LossDistribution) -> Array:
        return jnp.asarray(Study.of(one._simulation, one._portfolio).harm.sign != 0)

    return map_members(of_one, law, _cost(law))


@compiled()
def _split(joined: Array) -> Figure:
    return Figure(joined[..., 0], joined[..., 1], joined[..., 2] > 0, joined[..., 3] > 0)


class LossDistribution(Frozen):
    """The law of a loss L, from `loss_distribution` or `default_distribution`. It is a pytree.

    Each method gives an `Estimate` in the shape of its argument, broadcast against `batch_shape`.
    It draws the rays anew, so memory does not grow with n. Ask for many figures in one call, where
    they share that work. All figures and all members of a batch rest on the same random numbers.

    The standard error comes from 32 independent groups of rays, so it is itself uncertain by about
    an eighth. The rays reach the events that one column or one nest causes down to a probability
    of about 1e-12, and those of tail dependence further. They seldom find many nearly independent
    columns that are extreme together. So distrust a probability or a layer whose error is over 15%
    of it: it may be far too small. Outside `jit` and `vmap`, such a tail gives a `RuntimeWarning`.

    A gradient is the derivative of the number returned, so Newton's method works on it, and it
    estimates the true derivative. It is NaN in these cases, and a second one is refused.

    | Case | NaN in |
    | --- | --- |
    | A `loss` that jumps, such as a count of events, or a radius with an atom | Everything |
    | Without rays: `exceedance`, `value_at_risk`, and all figures of defaults | Everything |
    | A nest with its parent's p | Those two powers |
    | A value at risk on an atom of L, and the shortfall there | What moves the atom |
    | A value at risk among atoms that its error does not tell apart | Everything |
    | A default probability of 0 or 1 | That probability |

    Through the observed values of a `Model`, it has the smoothing and the limits of
    `Model.to_data_scale`. Without rays it has those of `Copula.sample` or `sample_tail`.
    """

    _simulation: Simulation
    _portfolio: Portfolio

    def __repr__(self) -> str:
        return f"<LossDistribution of {self._simulation.copula!r}, n={self._simulation.n}>"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the copula, the margins, the probabilities and the exposures together."""
        return batch_shape_of(self)

    @property
    def uses_rays(self) -> Array:
        """Whether the radius is integrated out. If not, the figures come from weighted rows.

        There are no rays for a reciprocal copula, a kind of your own, a copula past the limits of
        `transform`, or a loss that rises in some columns and falls in others, once flips are
        undone. The rows are plain ones if there is no `sample_tail` either.
        """
        return _uses_rays(self)

    def _estimate(self, name: str, *arguments: Any) -> Estimate:
        xp, dtype = jnp if is_traced(arguments) else np, self._simulation.dtype
        queries = xp.stack(xp.broadcast_arrays(*arguments), axis=-1).astype(dtype)
        found = _split(_figures(self, queries, name))
        if is_known(found.is_broken) and found.is_broken.any():
            raise ValueError(
                "the loss is not monotone in the direction that was found or stated, or it is NaN "
                "somewhere. If it is not monotone, pass direction='mixed'"
            )
        if is_known(found.is_sparse) and found.is_sparse.any():
            warnings.warn(
                f"few of the n = {self._simulation.n} draws reach the tail that {name} asks for, "
                "so it may be too small by far more than its standard error: raise n",
                RuntimeWarning,
                stacklevel=3,
            )
        return Estimate(found.value, found.stderr)

    def exceedance(self, x: ArrayLike) -> Estimate:
        """P(L > x)."""
        return self._estimate("exceedance", as_real("x", x))

    def value_at_risk(self, level: ArrayLike) -> Estimate:
        """The least x with P(L > x) ≤ 1 - level, for a level strictly between 0 and 1.

        It takes a few passes over the rays, or some dozens if L has no density there. In float32
        pass a Python number, because a traced one cannot hold a level such as 1 - 1e-9.
        """
        return self._estimate("value_at_risk", tails_of(level, self._simulation.dtype)[0])

    def expected_shortfall(self, level: ArrayLike) -> Estimate:
        """The mean of the worst 1 - level of the losses.

        Losses count as far as a probability of 1e-123 in float64 and 1e-15 in float32. So it is too
        small for a tail whose mean lies further out, and finite for one that has no mean.
        """
        return self._estimate("expected_shortfall", tails_of(level, self._simulation.dtype)[0])

    def layer(self, attach: ArrayLike, detach: ArrayLike) -> Estimate:
        """E min((L - attach)₊, detach - attach): a tranche, or a layer of reinsurance.

        `detach` may be infinite.
        """
        low, high = as_parameter("attach", attach, Interval()), as_real("detach", detach)
        if is_known(low) and is_known(high):
            ordered = np.asarray(low) <= np.asarray(high)
            if not ordered.all():
                place, (low, high) = first_failure(ordered, low, high)
                raise ValueError(f"detach{place} = {high!s} must be at least attach = {low!s}")
        return self._estimate("layer", low, high)


def _simulation(
    key: Array, copula: Any, n: int, method: Any, dtype: Any, signs: Sequence[int] | None
) -> Simulation:
    copula.check()
    upper = tuple(j for j in range(copula.dim) if not signs or signs[j] > 0)
    settings = as_count("n", n, GROUPS, MAX_ROWS), as_method(method, ("auto", "sobol")), dtype
    return Simulation.of(key, cast(copula, dtype)._packed(), *settings, upper)


def _as_signs(direction: Any, dim: int) -> tuple[int, ...] | None:
    named = {"rising": (1,) * dim, "falling": (-1,) * dim, "mixed": ()}
    if direction is None or (isinstance(direction, str) and direction in named):
        return named.get(direction)  # pyright: ignore[reportArgumentType]
    if is_traced(direction) or np.shape(direction) != (dim,) or {*np.ravel(direction)} - {1, -1}:
        raise ValueError(
            f"direction = {reprlib.repr(direction)} must be 'rising', 'falling', 'mixed', "
            f"or 1 or -1 for each of the {dim} columns"
        )
    return tuple(map(int, direction))


def _checked(law: LossDistribution) -> LossDistribution:
    batch_shape_of(law)
    return law


def loss_distribution(
    key: Array,
    loss: Callable[[Array], Any],
    copula: Any,
    n: int,
    *,
    direction: Direction = None,
    method: Literal["auto", "sobol"] = "auto",
    dtype: DTypeLike | None = None,
) -> LossDistribution:
    """The law of `loss(row)`, with tail probabilities and risk figures that have gradients.

    It draws only the direction of each row, and takes the probability along that ray exactly. The
    loss should be monotone in every column, and may have flat stretches, kinks and jumps. One
    random point of each ray checks that. If it fails, a method raises `ValueError`, or gives NaN
    under `jit`.

    A loss of u cannot see beyond the last float below 1, which is 6e-8 away in float32. To go
    further, use a `Model`, or write the loss in 1 - u and use `RotatedCopula(copula)`.

    Args:
        key: A JAX random key.
        loss: A function from one row to one number. Gradients reach whatever it closes over.
        copula: A copula, for rows in the unit cube, or a `Model`, for rows in the data's units.
        n: The number of rays, from 32. Some thousands usually give a few digits.
        direction: Whether the loss is "rising" or "falling" in all columns, or 1 or -1 for each.
            By default trials find it, and stating it shortens compiling. "mixed" asks for weighted
            rows, which serve any loss.
        method: "sobol" takes the rays from scrambled Sobol points.
        dtype: float32 or float64; by default JAX's own default.

    Examples:
        >>> copula, key = lpjax.GumbelCopula(2.0, dim=3), jax.random.key(0)
        >>> law = lpjax.loss_distribution(key, jnp.max, copula, 4096, direction="rising")
        >>> value, stderr = law.exceedance(0.999)
        >>> bool(abs(value - (1 - 0.999**3**0.5)) < 4 * stderr < value / 10)  # The exact value.
        True
    """
    margins = None
    if not isinstance(copula, Copula) and hasattr(copula, "margins"):
        copula.check()
        copula, margins = copula.copula, tuple(copula.margins)
    if not isinstance(copula, Copula):
        raise ValueError(f"copula = {reprlib.repr(copula)} must be a copula or a Model")
    dtype, flip, signs = as_dtype(dtype), copula.unflipped()[1], _as_signs(direction, copula.dim)
    function = LossFunction.of(loss, jax.ShapeDtypeStruct((copula.dim,), dtype), margins, flip)
    simulation = _simulation(key, copula, n, method, dtype, signs)
    return _checked(LossDistribution(simulation, MonotoneLoss(flip, function, signs)))


def default_distribution(
    key: Array,
    copula: Copula,
    probabilities: ArrayLike,
    exposures: ArrayLike,
    n: int,
    *,
    method: Literal["auto", "sobol"] = "auto",
    dtype: DTypeLike | None = None,
) -> LossDistribution:
    """The law of a credit portfolio's loss: name j loses its exposure if U_j < `probabilities[j]`.

    Along a ray the names default in a known order, so every figure is continuous in the copula's
    parameters and in the probabilities, and has a gradient in them. For a copula whose dependence
    lies in the upper tail, such as Gumbel's, pass `RotatedCopula(copula)`.

    A ray costs a sort of the names. A layer also costs d for each name that can default inside it.

    Args:
        key: A JAX random key.
        copula: The dependence of the names.
        probabilities: From 0 to 1: one for all names, or one for each on a last axis.
        exposures: The same for the losses at default, none of which may be negative.
        n: The number of rays, from 32.
        method: "sobol" takes the rays from scrambled Sobol points.
        dtype: float32 or float64; by default JAX's own default.

    Examples:
        >>> copula, key = lpjax.RotatedCopula(lpjax.GumbelCopula(2.0, dim=2)), jax.random.key(0)
        >>> law = lpjax.default_distribution(key, copula, 0.01, 1.0, 4096)
        >>> print(f"{law.exceedance(1).value:.4f}")  # Both names default.
        0.0059
    """
    require_copula(copula)
    dtype, dim = as_dtype(dtype), copula.dim

    def for_each_name(name: str, values: ArrayLike, allowed: Interval) -> Array:
        array = cast(as_parameter(name, values, allowed), dtype)
        if array.shape[-1:] not in ((), (1,), (dim,)):
            raise ValueError(f"{name} has the shape {array.shape}, not (..., {dim})")
        return jnp.broadcast_to(array, (*array.shape[:-1], dim))

    portfolio = Defaults(
        copula.unflipped()[1],
        for_each_name("probabilities", probabilities, Interval(0, 1)),
        for_each_name("exposures", exposures, Interval(0)),
    )
    simulation = _simulation(key, copula, n, method, dtype, (-1,) * dim)
    return _checked(LossDistribution(simulation, portfolio))
