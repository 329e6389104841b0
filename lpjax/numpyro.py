"""Copulas as NumPyro distributions, with reparameterised sampling."""

# NumPyro's own way to declare a support does not pass its annotations.
# pyright: reportIncompatibleMethodOverride=false, reportAssignmentType=false
# pyright: reportArgumentType=false, reportOptionalCall=false

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._numerics.elementary import inside_unit_interval
from lpjax.copulas import Copula

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "lpjax.numpyro needs numpyro, from the extra lpjax[numpyro]: run `pip install numpyro`"
    ) from error

__all__ = ["CopulaDistribution", "JointDistribution"]


def _flat_batch(copula: Copula) -> Copula:
    batch = jnp.shape(copula.p)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), copula)


class CopulaDistribution(Distribution):
    """Any lpjax copula as a distribution on the unit cube.

    A batch of copulas, as `jax.vmap` returns it, gives the batch shape. `log_prob` needs a family
    with a density.
    """

    # One field, because NumPyro does not keep the order of several.
    pytree_data_fields = ("copula",)
    support = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True

    def __init__(self, copula: Copula, *, validate_args: bool | None = None) -> None:
        if not isinstance(copula, Copula):
            raise ValueError(f"copula = {copula!r} must be a copula, such as GumbelCopula(2.0, 3)")
        self.copula = copula
        super().__init__(jnp.shape(copula.p), (copula.dim,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not self.batch_shape:
            return self.copula.sample(key, sample_shape)
        keys = jax.random.split(key, math.prod(self.batch_shape))
        draw = jax.vmap(lambda copula, key: copula.sample(key, sample_shape), out_axes=-2)
        return draw(_flat_batch(self.copula), keys).reshape(self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if not self.batch_shape:
            return self.copula.logpdf(value)
        shape = jnp.broadcast_shapes(jnp.shape(value)[:-1], self.batch_shape)
        indices = jnp.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)
        chosen = jnp.broadcast_to(indices, shape).ravel()
        copulas = jax.tree.map(lambda leaf: leaf[chosen], _flat_batch(self.copula))
        rows = jnp.broadcast_to(value, (*shape, self.copula.dim)).reshape(-1, self.copula.dim)
        return jax.vmap(lambda copula, row: copula.logpdf(row))(copulas, rows).reshape(shape)


class JointDistribution(Distribution):
    """Continuous NumPyro margins, joined by a copula.

    `margins` is a list with one distribution for each coordinate, or one distribution whose last
    batch axis runs over the coordinates. Sampling needs their `icdf`, and `log_prob` their `cdf`.
    """

    pytree_data_fields = ("parts",)
    has_rsample = True

    def __init__(
        self,
        copula: Copula,
        margins: Distribution | Sequence[Distribution],
        *,
        validate_args: bool | None = None,
    ) -> None:
        uniform = CopulaDistribution(copula, validate_args=False)
        if isinstance(margins, Distribution):
            listed, count = [margins], (margins.batch_shape or (1,))[-1]
            shapes, fits = [margins.batch_shape[:-1]], count in (1, copula.dim)
        else:
            margins = listed = list(margins)
            count, shapes = len(listed), [margin.batch_shape for margin in listed]
            fits = count == copula.dim
        if not fits:
            raise ValueError(f"margins has {count} entries; the copula has dim = {copula.dim}")
        if any(margin.event_shape or margin.is_discrete for margin in listed):
            raise ValueError("margins must be continuous distributions of one number")
        self.parts = (uniform, margins)
        batch = jnp.broadcast_shapes(uniform.batch_shape, *shapes)
        super().__init__(batch, (copula.dim,), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        margins = self.parts[1]
        if isinstance(margins, Distribution):
            return constraints.independent(margins.support, 1)
        if all(margin.support == margins[0].support for margin in margins[1:]):
            return constraints.independent(margins[0].support, 1)
        return constraints.real_vector

    def _each(self, method: Callable[[Distribution, Array], Any], values: Array) -> Array:
        margins = self.parts[1]
        if isinstance(margins, Distribution):
            return method(margins, values)
        columns = [method(margin, values[..., index]) for index, margin in enumerate(margins)]
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        u = jnp.asarray(self.parts[0].expand(self.batch_shape).sample(key, sample_shape))
        return self._each(lambda margin, column: margin.icdf(column), u)

    @validate_sample
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.asarray(value)
        inside = self._each(lambda margin, x: margin.support(x), value)
        u = jnp.where(inside, self._each(lambda margin, x: margin.cdf(x), value), 0.5)
        logs = jnp.where(inside, self._each(lambda margin, x: margin.log_prob(x), value), -jnp.inf)
        return self.parts[0].log_prob(inside_unit_interval(u)) + logs.sum(axis=-1)
