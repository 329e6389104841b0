"""The density and both tails of each common family, in logs.

The usual formulas, NumPyro's among them, round to 0 or 1 far out, or clip or overflow there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf, erfc, ndtri

from lpjax._base.frozen import Frozen, static
from lpjax._margins.incomplete import beta_logs, gamma_logs, log_beta
from lpjax._margins.law import LOG_HALF, Law, Logs, jit_if_plain
from lpjax._numerics.elementary import at_least, at_most, eps, log1mexp, log_gap, log_minus_log

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Beyond this, 1 + z² rounds to z² in either precision.
_HUGE = 1e9


def _with_jacobian(logs: Logs, log_jacobian: Array) -> Logs:
    """After a change of variable."""
    return logs._replace(density=logs.density + log_jacobian)


def _from_hazard(hazard: Array, log_hazard: Array, log_derivative: Array) -> Logs:
    """P(X > x) = exp(-hazard), given the cumulative hazard, its log and that of its derivative."""
    return Logs(log_derivative - hazard, log_gap(log_hazard), -hazard)


def _log_ratio(x: Array, y: Array) -> Array:
    """log(x/y), with all its digits where x is near y."""
    near = jnp.abs(x - y) < y / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, x - y, 0) / y), jnp.log(x) - jnp.log(y))


def _log1p_square(z: Array) -> Array:
    far = jnp.abs(z) > _HUGE
    near = jnp.log1p(jnp.where(far, 0, z) ** 2)
    return jnp.where(far, 2 * jnp.log(jnp.abs(jnp.where(far, z, 1))), near)


def _log_normal_cdf(z: Array) -> Array:
    # `log_ndtr` has a shorter series, and its derivative loses digits far out.
    limit = -25 if z.dtype == jnp.float64 else -9
    far = at_most(z, limit)
    series = 1
    for k in range(15, 0, -2):
        series = 1 - k * (1 / far) ** 2 * series
    asymptotic = jnp.log(series) - jnp.log(-far) - far * far / 2 - _LOG_ROOT_TWO_PI
    return jnp.where(z < limit, asymptotic, jnp.log(erfc(at_least(z, limit) / -math.sqrt(2)) / 2))


def _hyperbolic_secant(z: Array) -> Logs:
    def log_cdf(z: Array) -> Array:
        limit = math.log(_HUGE)
        angle = jnp.arctan(jnp.exp(at_most(at_least(z, -limit), limit)))
        inner = jnp.where(z < -limit, z, jnp.log(angle)) + math.log(2 / math.pi)
        return jnp.where(z > limit, -2 / math.pi * jnp.exp(-at_least(z, limit)), inner)

    return Logs(math.log(2 / math.pi) - jnp.logaddexp(z, -z), log_cdf(z), log_cdf(-z))


def normal(x: Array, loc: Array, scale: Array) -> Logs:
    z = (x - loc) / scale
    density = -z * z / 2 - _LOG_ROOT_TWO_PI - jnp.log(scale)
    return Logs(density, _log_normal_cdf(z), _log_normal_cdf(-z))


def half_normal(x: Array, scale: Array) -> Logs:
    whole, z = normal(x, jnp.zeros_like(scale), scale), x / scale
    linear = jnp.log(x) + normal(0 * scale, 0 * scale, scale).density - LOG_HALF
    lower = jnp.where(z < 1 / _HUGE, linear, jnp.log(erf(at_least(z, 1 / _HUGE) / math.sqrt(2))))
    return Logs(whole.density - LOG_HALF, lower, whole.upper - LOG_HALF)


def levy(x: Array, loc: Array, scale: Array) -> Logs:
    log_distance = jnp.log(x - loc)
    logs = half_normal(jnp.exp(-log_distance / 2), 1 / jnp.sqrt(scale))
    return _with_jacobian(logs, LOG_HALF - 1.5 * log_distance).mirrored()


def logistic(x: Array, loc: Array, scale: Array) -> Logs:
    lower, upper = jax.nn.log_sigmoid((x - loc) / scale), jax.nn.log_sigmoid((loc - x) / scale)
    return Logs(lower + upper - jnp.log(scale), lower, upper)


def soft_laplace(x: Array, loc: Array, scale: Array) -> Logs:
    return _with_jacobian(_hyperbolic_secant((x - loc) / scale), -jnp.log(scale))


def asymmetric_laplace(x: Array, loc: Array, scale: Array, asymmetry: Array) -> Logs:
    left, right, is_upper = scale * asymmetry, scale / asymmetry, x > loc
    side = jnp.where(is_upper, right, left)
    density = jnp.where(is_upper, loc - x, x - loc) / side - jnp.log(left + right)
    tail = at_most(density + jnp.log(side), -eps(x))
    return Logs(density, tail, log1mexp(tail)).mirrored(is_upper)


def laplace(x: Array, loc: Array, scale: Array) -> Logs:
    logs = asymmetric_laplace(x, loc, scale, jnp.ones_like(scale))
    return logs._replace(density=-jnp.abs(x - loc) / scale - jnp.log(2 * scale))


def quantile_laplace(x: Array, loc: Array, scale: Array, quantile: Array) -> Logs:
    asymmetry = jnp.sqrt(quantile / (1 - quantile))
    return asymmetric_laplace(x, loc, scale * asymmetry / quantile, asymmetry)


def cauchy(x: Array, loc: Array, scale: Array) -> Logs:
    z = (x - loc) / scale
    far = jnp.abs(z) > _HUGE
    arcsinh = jnp.where(
        far, jnp.sign(z) * (_log1p_square(z) / 2 - LOG_HALF), jnp.arcsinh(jnp.where(far, 0, z))
    )
    density = -_log1p_square(z) - jnp.log(math.pi * scale)
    return _hyperbolic_secant(arcsinh)._replace(density=density)


def half_cauchy(x: Array, scale: Array) -> Logs:
    return _with_jacobian(_hyperbolic_secant(_log_ratio(x, scale)), -jnp.log(x))


def student(x: Array, loc: Array, scale: Array, df: Array) -> Logs:
    t, half = (x - loc) / scale, jnp.full_like(df, 0.5)
    log_top = -log_beta(df / 2, half) - jnp.log(df) / 2
    density = log_top - (df + 1) / 2 * _log1p_square(t / jnp.sqrt(df)) - jnp.log(scale)
    # The beta function's derivative is infinite at t = 0, where the cdf is a straight line.
    central = jnp.abs(t) < math.sqrt(eps(t))
    odds = jnp.log(df) - 2 * jnp.log(jnp.abs(jnp.where(central, 1, t)))
    both = beta_logs(df / 2, half, jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)).lower
    line = jnp.log(0.5 + jnp.exp(log_top) * jnp.where(central, t, 0))
    tail = jnp.where(central, line, both + LOG_HALF)
    return Logs(density, tail, log1mexp(tail)).mirrored(~central & (t > 0))


def gumbel(x: Array, loc: Array, scale: Array) -> Logs:
    z = (loc - x) / scale
    return _from_hazard(jnp.exp(z), z, z - jnp.log(scale)).mirrored()


def exponential(x: Array, rate: Array) -> Logs:
    return _from_hazard(rate * x, jnp.log(rate) + jnp.log(x), jnp.log(rate))


def weibull(x: Array, scale: Array, shape: Array) -> Logs:
    log_hazard = shape * _log_ratio(x, scale)
    return _from_hazard(jnp.exp(log_hazard), log_hazard, jnp.log(shape) + log_hazard - jnp.log(x))


def _smaller_tail(log_upper: Array) -> tuple[Array, Array]:
    """The side of the median, as 1 or -1, and the probability beyond."""
    above = log_upper < LOG_HALF
    tail = jnp.where(above, jnp.exp(log_upper), -jnp.expm1(log_upper))
    return jnp.where(above, 1, -1).astype(tail.dtype), tail


def cauchy_quantile(log_upper: Array, loc: Array, scale: Array) -> Array:
    side, tail = _smaller_tail(log_upper)
    return loc + side * scale / jnp.tan(math.pi * tail)


def normal_quantile(log_upper: Array, loc: Array, scale: Array) -> Array:
    side, tail = _smaller_tail(log_upper)
    return loc - side * scale * ndtri(tail)


def logistic_quantile(log_upper: Array, loc: Array, scale: Array) -> Array:
    return loc + scale * (log1mexp(log_upper) - log_upper)


def gumbel_quantile(log_upper: Array, loc: Array, scale: Array) -> Array:
    return loc - scale * log_minus_log(log1mexp(log_upper), log_upper)


def exponential_quantile(log_upper: Array, rate: Array) -> Array:
    return -log_upper / rate


def uniform_quantile(log_upper: Array, low: Array, high: Array) -> Array:
    side, tail = _smaller_tail(log_upper)
    return jnp.where(side > 0, high, low) - side * tail * (high - low)


def laplace_quantile(log_upper: Array, loc: Array, scale: Array) -> Array:
    side, tail = _smaller_tail(log_upper)
    return loc - side * scale * jnp.log(2 * tail)


def weibull_quantile(log_upper: Array, scale: Array, shape: Array) -> Array:
    return scale * (-log_upper) ** (1 / shape)


def gompertz(x: Array, shape: Array, rate: Array) -> Logs:
    log_growth = jnp.log(shape) + rate * x
    log_hazard = log_growth + log_gap(jnp.log(rate) + jnp.log(x))
    return _from_hazard(shape * jnp.expm1(rate * x), log_hazard, log_growth + jnp.log(rate))


def pareto(x: Array, scale: Array, alpha: Array) -> Logs:
    return _with_jacobian(exponential(_log_ratio(x, scale), alpha), -jnp.log(x))


def power_law(x: Array, low: Array, alpha: Array) -> Logs:
    return pareto(x, low, -1 - alpha)


def skew_logistic(x: Array, shape: Array) -> Logs:
    """Its cdf is the logistic one to the power `shape`."""
    lower, upper = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
    log_hazard = jnp.log(shape) + log_minus_log(lower, upper)
    return _from_hazard(-shape * lower, log_hazard, jnp.log(shape) + upper).mirrored()


def dagum(x: Array, scale: Array, shape: Array, sharpness: Array) -> Logs:
    logs = skew_logistic(sharpness * _log_ratio(x, scale), shape)
    return _with_jacobian(logs, jnp.log(sharpness) - jnp.log(x))


def kumaraswamy(x: Array, a: Array, b: Array) -> Logs:
    log_power = a * jnp.log(x)
    log_rest = log1mexp(log_power)
    log_derivative = jnp.log(a * b) + (a - 1) * jnp.log(x) - log_rest
    log_hazard = jnp.log(b) + log_minus_log(log_rest, log_power)
    return _from_hazard(-b * log_rest, log_hazard, log_derivative)


def kumaraswamy_quantile(log_upper: Array, a: Array, b: Array) -> Array:
    return jnp.exp(log_gap(jnp.log(-log_upper) - jnp.log(b)) / a)


def _from_lengths(below: Array, above: Array, whole: Array) -> Logs:
    density = -jnp.log(whole)
    return Logs(density + 0 * below, jnp.log(below) + density, jnp.log(above) + density)


def uniform(x: Array, low: Array, high: Array) -> Logs:
    return _from_lengths(x - low, high - x, high - low)


def log_uniform(x: Array, low: Array, high: Array) -> Logs:
    logs = _from_lengths(_log_ratio(x, low), _log_ratio(high, x), _log_ratio(high, low))
    return _with_jacobian(logs, -jnp.log(x))


def gamma(x: Array, shape: Array, rate: Array) -> Logs:
    return _with_jacobian(gamma_logs(shape, rate * x, jnp.log(rate) + jnp.log(x)), -jnp.log(x))


def inverse_gamma(x: Array, shape: Array, rate: Array) -> Logs:
    return _with_jacobian(
        gamma_logs(shape, rate / x, jnp.log(rate) - jnp.log(x)), -jnp.log(x)
    ).mirrored()


def beta(x: Array, a: Array, b: Array) -> Logs:
    log_x, log_y = jnp.log(x), jnp.log1p(-x)
    return _with_jacobian(beta_logs(a, b, log_x, log_y), -log_x - log_y)


def log_of_gamma(x: Array, shape: Array) -> Logs:
    return gamma_logs(shape, jnp.exp(x), x)


def logit_of_beta(x: Array, a: Array, b: Array) -> Logs:
    return beta_logs(a, b, jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x))


class Formulas(NamedTuple):
    """Those of one family. Each takes the parameters in the order of `logs`."""

    logs: Callable[..., Logs]
    bounds: Callable[..., tuple[Any, Any]]
    centre: Callable[..., Any]
    quantile: Callable[..., Array] | None = None
    """From log P(X > x). A family without it is inverted numerically."""


def _real(*_: Array) -> tuple[float, float]:
    return -math.inf, math.inf


def _positive(*_: Array) -> tuple[float, float]:
    return 0.0, math.inf


def _unit(*_: Array) -> tuple[float, float]:
    return 0.0, 1.0


def _from_first(first: Array, *_: Array) -> tuple[Array, float]:
    return first, math.inf


def _between(low: Array, high: Array) -> tuple[Array, Array]:
    return low, high


def _first(first: Array, *_: Array) -> Array:
    return first


def _middle(low: Array, high: Array) -> Array:
    return low + (high - low) / 2


def _beta_centre(a: Array, b: Array) -> Array:
    return a / (a + b)


_FORMULAS = {
    formulas.logs: formulas
    for formulas in (
        Formulas(asymmetric_laplace, _real, _first),
        Formulas(beta, _unit, _beta_centre),
        Formulas(cauchy, _real, _first, cauchy_quantile),
        Formulas(dagum, _positive, _first),
        Formulas(exponential, _positive, lambda rate: 1 / rate, exponential_quantile),
        Formulas(gamma, _positive, lambda a, rate: a / rate),
        Formulas(gompertz, _positive, lambda a, b: jnp.log1p(1 / a) / b),
        Formulas(gumbel, _real, _first, gumbel_quantile),
        Formulas(half_cauchy, _positive, _first),
        Formulas(half_normal, _positive, _first),
        Formulas(inverse_gamma, _positive, lambda a, b: b / a),
        Formulas(kumaraswamy, _unit, _beta_centre, kumaraswamy_quantile),
        Formulas(laplace, _real, _first, laplace_quantile),
        Formulas(levy, _from_first, lambda loc, scale: loc + scale),
        Formulas(log_of_gamma, _real, jnp.log),
        Formulas(log_uniform, _between, _middle),
        Formulas(logistic, _real, _first, logistic_quantile),
        Formulas(logit_of_beta, _real, lambda a, b: jnp.log(a / b)),
        Formulas(normal, _real, _first, normal_quantile),
        Formulas(pareto, _from_first, lambda scale, _: 2 * scale),
        Formulas(power_law, _from_first, lambda low, _: 2 * low),
        Formulas(quantile_laplace, _real, _first),
        Formulas(skew_logistic, _real, jnp.log),
        Formulas(soft_laplace, _real, _first),
        Formulas(student, _real, _first),
        Formulas(uniform, _between, _middle, uniform_quantile),
        Formulas(weibull, _positive, _first, weibull_quantile),
    )
}


class Parametric(Law, Frozen):
    """One law of a family."""

    parameters: tuple[Any, ...]
    formulas: Formulas = static()

    @staticmethod
    def of(logs: Callable[..., Logs], *parameters: Any) -> "Parametric":
        """`logs` is one of the functions above."""
        return Parametric(parameters, _FORMULAS[logs])

    def _with_parameters(self, x: Array) -> list[Array]:
        dtype = jnp.result_type(x, *self.parameters)
        return [jnp.asarray(value, dtype) for value in (x, *self.parameters)]

    def bounds(self) -> tuple[Any, Any]:
        return self.formulas.bounds(*self.parameters)

    @jit_if_plain
    def centre(self) -> Array:
        return self.formulas.centre(*(1.0 * value for value in self.parameters))

    @jit_if_plain
    def logs(self, x: Array) -> Logs:
        return self.formulas.logs(*self._with_parameters(x))

    @jit_if_plain
    def quantile(self, u: Array, complement: Array) -> Array:
        if self.formulas.quantile is None:
            return Law.quantile(self, u, complement)
        log_upper = jnp.where(u < 0.5, jnp.log1p(-jnp.minimum(u, 0.5)), jnp.log(complement))
        return self.formulas.quantile(*self._with_parameters(log_upper))
