"""The two public distributions, whose batch shape follows their leaves."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, ExpandedDistribution, constraints
from numpyro.distributions.util import validate_sample

from lpjax._backend.compiling import standard_promotion
from lpjax._base.batches import broadcast
from lpjax._base.checks import NotApplicableError, as_real, is_traced
from lpjax._base.exporting import register_for_export
from lpjax._margins.law import LOG_HALF, Law, stack_columns
from lpjax._margins.margin import Margin
from lpjax._numerics.elementary import or_nan
from lpjax.copulas import Copula
from lpjax.copulas._base import require_copula
from lpjax.numpyro._box import BoxConstraint, includes_ends
from lpjax.numpyro._margins import as_distribution, common_support, law_of

# NumPyro's own way to declare a support does not pass its annotations.
# pyright: reportIncompatibleMethodOverride=false, reportAssignmentType=false
# pyright: reportArgumentType=false, reportIncompatibleVariableOverride=false

Shape = tuple[int, ...]


class Stackable(Distribution):
    """A distribution that holds a copula.

    `vmap` and `scan` put new axes, the stack, in front of every leaf, while NumPyro's shapes are
    static. So the stack is read off the copula and mapped over here, and subclasses only ever see
    the shapes that they were built with.
    """

    pytree_aux_fields = ("_built_shapes",)
    has_rsample = True
    copula: Copula

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register_for_export(cls, cls.gather_pytree_aux_fields(), cls.tree_unflatten)

    def __init__(self, copula_batch: Shape, batch: Shape, validate_args: bool | None) -> None:
        self._built_shapes = (copula_batch, batch, *self._stand_in())
        super().__init__(batch, (self.copula.dim,), validate_args=validate_args)

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        raise NotImplementedError

    def _log_prob(self, value: Array) -> Array:
        """`value` has all the batch axes."""
        raise NotImplementedError

    def _support_of_one(self) -> Any:
        raise NotImplementedError

    def _stand_in(self) -> list[Shape]:
        """A copula with no parameter cannot show a stack, so the shape of another leaf does."""
        leaves = [] if jax.tree.leaves(self.copula) else jax.tree.leaves(self)
        return [np.shape(leaf) for leaf in leaves[:1]]

    def _stack_and_batch(self) -> tuple[Shape, Shape]:
        built, batch, *stand_in = self._built_shapes
        if stand_in:
            (now,) = self._stand_in()
            return now[: max(len(now) - len(stand_in[0]), 0)], batch
        now, own = self.copula.batch_shape, len(batch) - len(built)
        added, removed = max(len(now) - len(built), 0), max(len(built) - len(now), 0)
        shared = zip(now[added:], built[removed:], batch[own + removed :], strict=True)
        return now[:added], batch[:own] + tuple(
            size if length == was else length for length, was, size in shared
        )

    @property
    def batch_shape(self) -> Shape:
        stack, batch = self._stack_and_batch()
        return stack + batch

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        stack, batch = self._stack_and_batch()
        if stack:
            return jax.vmap(lambda one: one.support)(self)
        # With all their axes, the bounds still line up with the batch once they are stacked.
        return jax.tree.map(
            lambda bound: jnp.array(bound, ndmin=len(batch) + 1), self._support_of_one()
        )

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        return self if tuple(batch_shape) == self.batch_shape else Expanded(self, batch_shape)

    def sample(self, key: Any, sample_shape: Shape = ()) -> Array:
        stack, _ = self._stack_and_batch()
        if not stack:
            return self._sample(key, sample_shape)
        count = math.prod(stack)
        flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(stack) :]), self)
        draw = jax.vmap(lambda one, key: one._sample(key, sample_shape), 0, len(sample_shape))
        return draw(flat, jax.random.split(key, count)).reshape(self.shape(sample_shape))

    @validate_sample
    def _warn_outside_support(self, value: Array) -> float:
        """Around `log_prob` itself, NumPyro's validation would turn a NaN into -inf."""
        return 0.0

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = as_real("value", value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has the shape {value.shape}; "
                f"its last axis must have length {self.copula.dim}"
            )
        if value.size and not is_traced(value):  # NumPyro's check fails on an empty array.
            self._warn_outside_support(value)
        shape = jnp.broadcast_shapes(value.shape, self.shape())
        return self._stacked_log_prob(jnp.broadcast_to(value, shape))

    def _stacked_log_prob(self, value: Array) -> Array:
        stack, _ = self._stack_and_batch()
        if not stack:
            return self._log_prob(value)
        if stack[0] == 1:
            return jax.tree.map(lambda leaf: leaf[0], self)._stacked_log_prob(value)
        axis = -len(self.batch_shape)
        return jax.vmap(Stackable._stacked_log_prob, (0, axis - 1), axis)(self, value)


class Expanded(Stackable):
    """NumPyro's `ExpandedDistribution`, with the same draws, in a form that can be stacked."""

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Stackable, batch_shape: Sequence[int]) -> None:
        batch = ExpandedDistribution(base_dist, tuple(batch_shape)).batch_shape
        if isinstance(base_dist, Expanded) and not base_dist._stack_and_batch()[0]:
            base_dist = base_dist.base_dist
        self.base_dist: Stackable = base_dist
        super().__init__(self.copula.batch_shape, batch, validate_args=False)

    @property
    def copula(self) -> Copula:
        return self.base_dist.copula

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        expanded = ExpandedDistribution(self.base_dist, self.batch_shape)
        return jnp.asarray(expanded.sample(key, sample_shape))

    def _log_prob(self, value: Array) -> Array:
        return self.base_dist.log_prob(value)

    def _support_of_one(self) -> Any:
        return self.base_dist.support


def _on_support(log_density: Array, value: Array, inside: Array) -> Array:
    """NaN for a row with a NaN, and -inf outside the support unless a parameter is invalid."""
    bounded = jnp.where(inside.all(axis=-1) | jnp.isnan(log_density), log_density, -jnp.inf)
    return jnp.where(jnp.isnan(value).any(axis=-1), jnp.nan, bounded)


class CopulaDistribution(Stackable):
    """Any lpjax copula as a distribution on the unit cube.

    Its samples have valid gradients, so it can stand in an SVI guide. It works in `plate`, in
    NumPyro's `scan` and under `vmap`. Its batch shape is the copula's, and follows the leaves when
    JAX stacks or slices them. Each member of a batch draws from a key of its own.

    `log_prob` needs a family with a density. It is -inf outside the cube and on its edge, and NaN
    for a row with a NaN. Such a row leaves the gradients of the other rows as they are.
    """

    # One field, because NumPyro does not keep the order of several.
    pytree_data_fields = ("copula",)
    support = constraints.independent(constraints.unit_interval, 1)

    def __init__(self, copula: Copula, *, validate_args: bool | None = None) -> None:
        require_copula(copula)
        self.copula = broadcast(copula)
        super().__init__((), (), validate_args)

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        return self.copula.sample(key, sample_shape)

    def _log_prob(self, value: Array) -> Array:
        inside = (value > 0) & (value < 1)
        return _on_support(self.copula.logpdf(jnp.where(inside, value, 0.5)), value, inside)

    def _stacked_log_prob(self, value: Array) -> Array:
        return self._log_prob(value)


class JointDistribution(Stackable):
    """Continuous NumPyro margins, joined by a copula.

    `margins` is a list with one distribution for each coordinate, or one distribution whose last
    batch axis runs over the coordinates. Each coordinate has its margin's support, so a site may be
    latent, and its bounds may depend on other sites. Batches, gradients and rows outside the
    support behave as in `CopulaDistribution`.

    For these margins `log_prob` is right in both tails, even where a tail's probability underflows.
    They sample with no further package, and have gradients in all their parameters:

    - `Normal`, `StudentT`, `Cauchy`, `Laplace`, `AsymmetricLaplace`, `AsymmetricLaplaceQuantile`,
      `SoftLaplace`, `Logistic` and `Gumbel`;
    - `Exponential`, `Gamma`, `Chi2`, `InverseGamma`, `LogNormal`, `HalfNormal`, `HalfCauchy`,
      `Weibull`, `Gompertz`, `Pareto`, `LowerTruncatedPowerLaw`, `Dagum` and `Levy`;
    - `Uniform`, `LogUniform`, `Beta`, `BetaProportion` and `Kumaraswamy`;
    - any of them truncated, folded, mixed, expanded, masked or under monotone transforms. Where a
      mask is false, the margin's own density is left out, and its value still enters the copula.

    The list may also hold a `Model`'s margins, if they are named laws without zeros. Its other
    margins have atoms, and are refused.

    Any other margin, and a subclass that replaces `log_prob` or `cdf`, is known by its methods. A
    `cdf` is enough for the bulk: `log_prob` is then NaN where 1 - cdf is below 7e-5 in float32 or
    4e-10 in float64, and where a cdf that small has lost its digits. Methods `log_cdf` and `log_sf`
    for the logs of P(X ≤ x) and P(X > x) each make their tail exact. Sampling uses `icdf`, or else
    inverts the `cdf`. A subclass that changes the density but inherits the old `cdf` gives NaN, and
    a margin with none of these methods raises `NotApplicableError`.
    """

    pytree_data_fields = ("parts",)

    def __init__(
        self,
        copula: Copula,
        margins: Distribution | Sequence[Distribution | Margin],
        *,
        validate_args: bool | None = None,
    ) -> None:
        uniform = CopulaDistribution(copula, validate_args=False)
        if isinstance(margins, Distribution):
            listed, count = [margins], (margins.batch_shape or (1,))[-1]
            shapes, fits = [margins.batch_shape[:-1]], count in (1, copula.dim)
        else:
            margins = listed = [as_distribution(*pair) for pair in enumerate(margins)]
            count, shapes = len(listed), [margin.batch_shape for margin in listed]
            fits = count == copula.dim
        if not fits:
            raise ValueError(f"margins has {count} entries; the copula has dim = {copula.dim}")
        if any(margin.event_shape or margin.is_discrete for margin in listed):
            raise ValueError("margins must be continuous distributions of one number")
        self.parts = (uniform, margins)
        batch = np.broadcast_shapes(uniform.batch_shape, *shapes)
        super().__init__(uniform.batch_shape, batch, validate_args)

    @property
    def copula(self) -> Copula:
        return self.parts[0].copula

    def _each(self, method: Callable[[Law, Array], Any], values: Array) -> Any:
        """Apply a method of each margin to its column, and put the columns back together."""

        def apply(name: str, margin: Distribution, column: Array) -> Any:
            try:
                return method(law_of(margin), column)
            except NotApplicableError as error:
                raise NotApplicableError(f"{name}: {error}") from error

        margins = self.parts[1]
        with standard_promotion():
            if isinstance(margins, Distribution):
                return apply("margins", margins, values)
            columns = [apply(f"margins[{i}]", m, values[..., i]) for i, m in enumerate(margins)]
            return jax.tree.map(stack_columns, *columns)

    def _support_of_one(self) -> Any:
        margins = self.parts[1]
        listed = [margins] * self.copula.dim if isinstance(margins, Distribution) else margins
        if (support := common_support(listed)) is not None:
            return constraints.independent(support, 1)
        low, high = self._each(
            lambda law, column: [column + bound for bound in law.bounds()],
            jnp.zeros(self.copula.dim),
        )
        return BoxConstraint(low, high, tuple(includes_ends(margin.support) for margin in listed))

    def _sample(self, key: Array, sample_shape: Shape) -> Array:
        u = jnp.asarray(self.parts[0].expand(self.batch_shape).sample(key, sample_shape))
        return self._each(lambda law, column: law.move_inside(law.quantile(column, 1 - column)), u)

    def _log_prob(self, value: Array) -> Array:
        def evaluate(law: Law, x: Array) -> Any:
            inside = law.contains(x)
            logs = law.logs(jnp.where(inside, x, law.centre())).balanced()
            tails = [jnp.where(inside, tail, LOG_HALF) for tail in (logs.lower, logs.upper)]
            return jnp.broadcast_arrays(inside, logs.trusted | ~inside, logs.density, *tails)

        inside, trusted, densities, *tails = self._each(evaluate, value)
        dependence = self.copula.logpdf_from_logs(*tails)
        total = or_nan(trusted.all(axis=-1) | ~inside.all(axis=-1), dependence + densities.sum(-1))
        return _on_support(total, value, inside)
