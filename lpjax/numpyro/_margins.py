"""Find the law of any NumPyro distribution, if need be from its own methods."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import distributions
from numpyro.distributions import Distribution, constraints, transforms

from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import NotApplicableError
from lpjax._base.exporting import register_for_export
from lpjax._margins import families
from lpjax._margins.derived import (
    Folded,
    Masked,
    Mixture,
    Transform,
    Transformed,
    Truncated,
    Wrapper,
)
from lpjax._margins.families import Parametric
from lpjax._margins.law import Law, Logs
from lpjax._margins.margin import Margin
from lpjax._numerics.elementary import at_least, at_most, eps, inside_unit_interval, or_nan, tiny
from lpjax._numerics.roots import value_and_derivative

# A tail that is worked out from a cdf is trusted until it has lost this share of its digits.
_LOST_DIGITS = 0.6
# A subclass that replaces one of these may have another law than its parent.
_DEFINING_METHODS = ("log_prob", "cdf", "log_cdf", "log_sf")

# Each family's formulas, and the attributes that hold their parameters.
_BY_NAME = {
    "AsymmetricLaplace": (families.asymmetric_laplace, "loc scale asymmetry"),
    "AsymmetricLaplaceQuantile": (families.quantile_laplace, "loc scale quantile"),
    "Beta": (families.beta, "concentration1 concentration0"),
    "Cauchy": (families.cauchy, "loc scale"),
    "Dagum": (families.dagum, "scale concentration sharpness"),
    "Exponential": (families.exponential, "rate"),
    "Gamma": (families.gamma, "concentration rate"),
    "Gompertz": (families.gompertz, "concentration rate"),
    "Gumbel": (families.gumbel, "loc scale"),
    "HalfCauchy": (families.half_cauchy, "scale"),
    "HalfNormal": (families.half_normal, "scale"),
    "InverseGamma": (families.inverse_gamma, "concentration rate"),
    "Kumaraswamy": (families.kumaraswamy, "concentration1 concentration0"),
    "Laplace": (families.laplace, "loc scale"),
    "Levy": (families.levy, "loc scale"),
    "Logistic": (families.logistic, "loc scale"),
    "LogUniform": (families.log_uniform, "low high"),
    "LowerTruncatedPowerLaw": (families.power_law, "low alpha"),
    "Normal": (families.normal, "loc scale"),
    "Pareto": (families.pareto, "scale alpha"),
    "SoftLaplace": (families.soft_laplace, "loc scale"),
    "StudentT": (families.student, "loc scale df"),
    "Uniform": (families.uniform, "low high"),
    "Weibull": (families.weibull, "scale concentration"),
}
# Older versions of NumPyro lack some.
_FAMILIES = {
    getattr(distributions, name): family
    for name, family in _BY_NAME.items()
    if hasattr(distributions, name)
}
# Their `icdf` needs a further package, or loses the digits of a small u.
_POOR_ICDF = {
    "Beta",
    "Cauchy",
    "Gamma",
    "InverseGamma",
    "Kumaraswamy",
    "Laplace",
    "StudentT",
    "Weibull",
}


def bounds_of(support: Any) -> tuple[Any, Any]:
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def _definer(margin: Distribution, name: str) -> type:
    """The class whose method of this name the margin has."""
    return next((cls for cls in type(margin).__mro__ if name in vars(cls)), Distribution)


def _is_current(margin: Distribution, name: str, *others: str) -> bool:
    """Whether the margin has this method, and no later subclass overrides any of `others`."""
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
class FromMethods(Law):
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
        log_secant = jnp.log(self._cdf(moved) / u - 1) + jnp.log(u) - jnp.log(moved - x)
        return jnp.abs(log_secant - log_density) < 0.25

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


class MarginDistribution(Distribution):
    """A model's margin, with as much of a distribution as a joint one asks of its parts."""

    pytree_data_fields = ("law",)

    def __init__(self, law: Law) -> None:
        self.law = law
        super().__init__(batch_shape_of(law), validate_args=False)

    @property
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return constraints.interval(*self.law.bounds())


register_for_export(
    MarginDistribution,
    MarginDistribution.gather_pytree_aux_fields(),
    MarginDistribution.tree_unflatten,
)


def as_distribution(index: int, margin: Distribution | Margin) -> Distribution:
    try:
        return MarginDistribution(margin.continuous_law()) if isinstance(margin, Margin) else margin
    except ValueError as error:
        raise type(error)(f"margins[{index}]: {error}") from None


def _steps(parts: Sequence[Any]) -> Iterator[Any]:
    for part in parts:
        yield from _steps(part.parts) if type(part) is transforms.ComposeTransform else [part]


def _as_transform(step: Any, base: Law) -> Transform:
    try:
        decreasing = jnp.asarray(step.sign) < 0
    except (NotImplementedError, AttributeError):
        decreasing = value_and_derivative(step, jnp.asarray(base.centre()))[1] < 0

    def log_jacobian(x: Array, y: Array) -> Array:
        if type(step) is transforms.PowerTransform:
            # NumPyro divides before it takes the log, which overflows.
            return jnp.log(jnp.abs(step.exponent)) + jnp.log(y) - jnp.log(x)
        return step.log_abs_det_jacobian(x, y)

    # These two work their codomain out from a domain that is seldom given, and a concrete sign.
    if type(step) is transforms.AffineTransform:
        ranges = constraints.real, constraints.real
    elif type(step) is transforms.ExpTransform:
        ranges = constraints.positive, constraints.real
    else:
        ranges = step.codomain, step.domain
    return Transform(step, lambda y: step.inv(y), log_jacobian, decreasing, *map(bounds_of, ranges))


def _transformed(margin: Any) -> Law | None:
    law = law_of(margin.base_dist)
    for step in _steps(margin.transforms):
        if isinstance(step, transforms.AbsTransform):
            return None
        law = Transformed(law, _as_transform(step, law))
    return law


def _exact_law(margin: Distribution) -> Law | None:
    """For a part of another law, which needs its tails but never its `icdf`."""
    law = law_of(margin)
    law = law.base if isinstance(law, WithOwnQuantile) else law
    return law if law.has_exact_tails() else None


def _truncated(margin: Any) -> Law | None:
    base = _exact_law(margin.base_dist)
    low, high = getattr(margin, "low", -math.inf), getattr(margin, "high", math.inf)
    return base and Truncated(base, low, high)


def _folded(margin: Any) -> Law | None:
    base = _exact_law(margin.base_dist) if len(margin.transforms) == 1 else None
    return base and Folded(base)


def _same_family_mixture(margin: Any) -> Law | None:
    components = _exact_law(margin.component_distribution)
    return components and Mixture(margin.mixing_distribution.logits, components)


def _general_mixture(margin: Any) -> Law | None:
    components: list[Any] = [_exact_law(part) for part in margin.component_distributions]
    return Mixture(margin.mixing_distribution.logits, components) if all(components) else None


def _masked(margin: Any) -> Law:
    # NumPyro keeps the mask private, but it shows in a log-density that is otherwise not 0.
    probe = copy.copy(margin)
    probe.base_dist = distributions.Normal(validate_args=False)
    return Masked(law_of(margin.base_dist), probe.log_prob(0.0) != 0)


_DERIVED: dict[type, Callable[[Any], Law | None]] = {
    distributions.ExpandedDistribution: lambda margin: law_of(margin.base_dist),
    distributions.FoldedDistribution: _folded,
    distributions.MaskedDistribution: _masked,
    distributions.MixtureGeneral: _general_mixture,
    distributions.MixtureSameFamily: _same_family_mixture,
    distributions.TransformedDistribution: _transformed,
} | {
    getattr(distributions, name): _truncated
    for side in ("Left", "Right", "TwoSided")
    for name in (f"{side}TruncatedDistribution", f"{side}TruncatedGamma")
    if hasattr(distributions, name)
}


def law_of(margin: Distribution) -> Law:
    if isinstance(margin, MarginDistribution):
        return margin.law
    own = type(margin)
    known = next((cls for cls in own.__mro__ if cls in _FAMILIES or cls in _DERIVED), None)
    if known is None or any(
        getattr(own, name, None) is not getattr(known, name, None) for name in _DEFINING_METHODS
    ):
        return FromMethods(margin)
    if family := _FAMILIES.get(known):
        logs, names = family
        law = Parametric.of(logs, *(getattr(margin, name) for name in names.split()))
    else:
        law = _DERIVED[known](margin)
    if law is None:
        return FromMethods(margin)
    has_icdf = own.icdf is not known.icdf or (family and known.__name__ not in _POOR_ICDF)
    return WithOwnQuantile(law, margin) if has_icdf else law


def common_support(margins: Sequence[Distribution]) -> Any:
    """The support that all share, such as `positive`, if it has no parameters; or else None."""
    for margin in margins:
        while type(margin) in (
            distributions.ExpandedDistribution,
            distributions.MaskedDistribution,
        ):
            margin = margin.base_dist  # pyright: ignore[reportAttributeAccessIssue]
        # This class declares its last transform's codomain, which may be more than its support.
        if type(margin) is distributions.TransformedDistribution:
            return None
        if type(margin.support) is not type(margins[0].support) or jax.tree.leaves(margin.support):
            return None
    return margins[0].support
