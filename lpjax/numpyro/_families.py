"""NumPyro's families whose tails are known here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import distributions

from lpjax._base.frozen import Frozen, static
from lpjax.numpyro import _formulas as formulas
from lpjax.numpyro._law import Law, Logs, compiled


class Family(NamedTuple):
    """Each function takes the parameters in the order of their names."""

    logs: Callable[..., Logs]
    names: str
    centre: Callable[..., Any]
    has_icdf: bool = True
    """Whether NumPyro's `icdf` needs no further package, and keeps the digits of a small u."""
    quantile: Callable[..., Array] | None = None
    """From log P(X > x). A family with neither is inverted numerically."""


def _first(first: Array, *_: Array) -> Array:
    return first


def _middle(low: Array, high: Array) -> Array:
    return low + (high - low) / 2


def _beta_centre(a: Array, b: Array) -> Array:
    return a / (a + b)


_SHAPES = "concentration1 concentration0"
_BY_NAME = {
    "AsymmetricLaplace": Family(formulas.asymmetric_laplace, "loc scale asymmetry", _first),
    "AsymmetricLaplaceQuantile": Family(formulas.quantile_laplace, "loc scale quantile", _first),
    "Beta": Family(formulas.beta, _SHAPES, _beta_centre, False),
    "Cauchy": Family(formulas.cauchy, "loc scale", _first, False, formulas.cauchy_quantile),
    "Dagum": Family(formulas.dagum, "scale concentration sharpness", _first),
    "Exponential": Family(formulas.exponential, "rate", lambda rate: 1 / rate),
    "Gamma": Family(formulas.gamma, "concentration rate", lambda a, rate: a / rate, False),
    "Gompertz": Family(formulas.gompertz, "concentration rate", lambda a, b: jnp.log1p(1 / a) / b),
    "Gumbel": Family(formulas.gumbel, "loc scale", _first),
    "HalfCauchy": Family(formulas.half_cauchy, "scale", _first),
    "HalfNormal": Family(formulas.half_normal, "scale", _first),
    "InverseGamma": Family(formulas.inverse_gamma, "concentration rate", lambda a, b: b / a, False),
    "Kumaraswamy": Family(
        formulas.kumaraswamy, _SHAPES, _beta_centre, False, formulas.kumaraswamy_quantile
    ),
    "Laplace": Family(formulas.laplace, "loc scale", _first, False, formulas.laplace_quantile),
    "Levy": Family(formulas.levy, "loc scale", lambda loc, scale: loc + scale),
    "Logistic": Family(formulas.logistic, "loc scale", _first),
    "LogUniform": Family(formulas.log_uniform, "low high", _middle),
    "LowerTruncatedPowerLaw": Family(formulas.power_law, "low alpha", lambda low, _: 2 * low),
    "Normal": Family(formulas.normal, "loc scale", _first),
    "Pareto": Family(formulas.pareto, "scale alpha", lambda scale, _: 2 * scale),
    "SoftLaplace": Family(formulas.soft_laplace, "loc scale", _first),
    "StudentT": Family(formulas.student, "loc scale df", _first, False),
    "Uniform": Family(formulas.uniform, "low high", _middle),
    "Weibull": Family(
        formulas.weibull, "scale concentration", _first, False, formulas.weibull_quantile
    ),
}
# Older versions of NumPyro lack some.
FAMILIES: dict[type, Family] = {
    getattr(distributions, name): family
    for name, family in _BY_NAME.items()
    if hasattr(distributions, name)
}


class Member(Law, Frozen):
    """One law of a family."""

    parameters: tuple[Any, ...]
    ends: tuple[Any, Any]
    family: Family = static()

    def _with_parameters(self, x: Array) -> list[Array]:
        dtype = jnp.result_type(x, *self.parameters)
        return [jnp.asarray(value, dtype) for value in (x, *self.parameters)]

    def bounds(self) -> tuple[Any, Any]:
        return self.ends

    @compiled
    def centre(self) -> Array:
        return self.family.centre(*(1.0 * value for value in self.parameters))

    @compiled
    def logs(self, x: Array) -> Logs:
        return self.family.logs(*self._with_parameters(x))

    @compiled
    def quantile(self, u: Array, complement: Array) -> Array:
        if self.family.quantile is None:
            return Law.quantile(self, u, complement)
        log_upper = jnp.where(u < 0.5, jnp.log1p(-jnp.minimum(u, 0.5)), jnp.log(complement))
        return self.family.quantile(*self._with_parameters(log_upper))
