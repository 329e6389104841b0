"""Margins that are known only through their own methods."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from lpjax._base.checks import NotApplicableError
from lpjax._numerics.elementary import (
    at_least,
    at_most,
    eps,
    inside_unit_interval,
    or_nan,
    tiny,
)
from lpjax.numpyro._derived import Wrapper
from lpjax.numpyro._law import Law, Logs, bounds_of

# A tail that is a difference of numbers near 1 keeps the rest of the digits: 4 in 10.
_LOST_DIGITS = 0.6


def _definer(margin: Distribution, name: str) -> type:
    """The class whose method of this name the margin has."""
    return next((cls for cls in type(margin).__mro__ if name in vars(cls)), Distribution)


def _is_current(margin: Distribution, name: str, *others: str) -> bool:
    """Whether the margin has this method, and not from a class whose `others` it replaces."""
    definer = _definer(margin, name)
    return definer is not Distribution and all(
        _definer(margin, other) is definer or not issubclass(_definer(margin, other), definer)
        for other in others
    )


def _own_quantile(margin: Distribution, u: Array) -> Array | None:
    if not _is_current(margin, "icdf", "cdf"):
        return None
    try:
        # Several `icdf` halve 1 + u, which must not round to 1.
        return jnp.asarray(margin.icdf(at_most(u, 1 - eps(u))))
    except (NotImplementedError, ImportError):
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class WithOwnQuantile(Wrapper):
    """A known law that is sampled by its margin's `icdf`."""

    margin: Distribution

    def quantile(self, u: Array, complement: Array) -> Array:
        x = _own_quantile(self.margin, u)
        return self.base.quantile(u, complement) if x is None else x


@dataclasses.dataclass(frozen=True, eq=False)
class Foreign(Law):
    """Any margin with a `cdf`, a `log_cdf` or a `log_sf`."""

    margin: Any

    def _has(self, name: str) -> bool:
        return _is_current(self.margin, name, "cdf", "log_prob")

    def bounds(self) -> tuple[Any, Any]:
        return bounds_of(self.margin.support)

    def contains(self, x: Array) -> Array:
        return super().contains(x) & self.margin.support(x)

    def centre(self) -> Array:
        half = jnp.asarray(0.5)
        median = _own_quantile(self.margin, half)
        if median is None:
            shape = jnp.broadcast_shapes(*map(jnp.shape, self.bounds()))
            median = self.margin.support.feasible_like(jnp.broadcast_to(half, shape))
        return lax.stop_gradient(1.0 * median)

    def has_exact_tails(self) -> bool:
        return self._has("log_cdf") and self._has("log_sf")

    def _cdf(self, x: Array) -> Array:
        try:
            return jnp.asarray(self.margin.cdf(x))
        except NotImplementedError as error:
            if self._has("log_cdf"):
                return jnp.exp(self.margin.log_cdf(x))
            if self._has("log_sf"):
                return -jnp.expm1(self.margin.log_sf(x))
            raise NotApplicableError(
                f"{type(self.margin).__name__} has no cdf, which log_prob needs, and so does "
                "sampling where there is no icdf"
            ) from error

    def _keeps_its_law(self, x: Array) -> Array | bool:
        """False where a subclass has changed the density, but inherits the `cdf` of the old one."""
        parent: Any = _definer(self.margin, "cdf")
        if self.has_exact_tails() or _is_current(self.margin, "cdf", "log_prob"):
            return True
        if getattr(parent, "log_prob", Distribution.log_prob) is Distribution.log_prob:
            return True
        density, inherited = self.margin.log_prob(x), parent.log_prob(self.margin, x)
        return jnp.isclose(density, inherited, rtol=100 * eps(x), atol=100 * eps(x))

    def _resolves(self, x: Array, u: Array, log_density: Array) -> Array:
        """Whether a small u moves with x as the density says, as 1 - exp(-x) near 0 does not."""
        x, u, log_density = lax.stop_gradient((x, u, log_density))
        step = eps(u) ** (1 - _LOST_DIGITS) * jnp.exp(jnp.log(u) - log_density)
        moved = self.move_inside(x + jnp.maximum(step, eps(x) * jnp.abs(x)))
        log_slope = jnp.log(self._cdf(moved) / u - 1) + jnp.log(u) - jnp.log(moved - x)
        return jnp.abs(log_slope - log_density) < 0.25

    def logs(self, x: Array) -> Logs:
        density = self.margin.log_prob(x)
        if self.has_exact_tails():
            return Logs(density, self.margin.log_cdf(x), self.margin.log_sf(x))
        u = self._cdf(x)
        least = eps(u) ** _LOST_DIGITS
        if self._has("log_cdf"):
            lower, has_lower = self.margin.log_cdf(x), True
        else:
            lower = jnp.log(at_least(u, tiny(u)))
            has_lower = (u >= least) | self._resolves(x, u, density)
        if self._has("log_sf"):
            upper, has_upper = self.margin.log_sf(x), True
        else:
            upper, has_upper = jnp.log1p(-inside_unit_interval(u)), 1 - u >= least
        return Logs(density, lower, upper, self._keeps_its_law(x) & has_lower & has_upper)

    def quantile(self, u: Array, complement: Array) -> Array:
        x = _own_quantile(self.margin, u)
        x = self.move_inside(super().quantile(u, complement) if x is None else x)
        return or_nan(jnp.asarray(self._keeps_its_law(x)), x)
