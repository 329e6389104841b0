"""SciPy's laws by name, in JAX: each is a family of `families`, perhaps transformed."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import Frozen, static
from lpjax._margins import families
from lpjax._margins.derived import Folded, Transform, Transformed, Truncated
from lpjax._margins.law import Law, Logs, jit_if_plain
from lpjax._numerics.elementary import expm1_over, log1p_over, or_nan

_of = families.Parametric.of


def _affine(law: Law, shift: Any, factor: Any) -> Law:
    transform = Transform(
        lambda x: shift + factor * x,
        lambda y: (y - shift) / factor,
        lambda x, _: jnp.log(jnp.abs(factor)) + jnp.zeros_like(x),
        factor < 0,
    )
    return Transformed(law, transform)


def _minus(law: Law) -> Law:
    return _affine(law, 0.0, -1.0)


def _exp(law: Law, factor: Any, shift: Any = 0.0) -> Law:
    """Of exp(shift + factor X)."""
    transform = Transform(jnp.exp, jnp.log, lambda x, _: x, codomain=(0.0, math.inf))
    return Transformed(_affine(law, shift, factor), transform)


def _generalised(law: Law, shape: Array) -> Law:
    """Of (exp(shape X) - 1)/shape."""
    end = -1 / jnp.where(shape == 0, 1, shape)
    transform = Transform(
        functools.partial(expm1_over, shape),
        lambda y: log1p_over(*jnp.broadcast_arrays(shape, y)),
        lambda x, _: shape * x,
        codomain=(jnp.where(shape > 0, end, -jnp.inf), jnp.where(shape < 0, end, jnp.inf)),
    )
    return Transformed(law, transform)


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - math.log(2)


_SINH = Transform(jnp.sinh, jnp.arcsinh, lambda x, _: _log_cosh(x))
_SIGMOID = Transform(
    jax.nn.sigmoid,
    lambda y: jnp.log(y) - jnp.log1p(-y),
    lambda x, _: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
    codomain=(0.0, 1.0),
)
_ASINH = Transform(jnp.arcsinh, jnp.sinh, lambda _, y: -_log_cosh(y))

# Each takes an array of ones, which sets the precision, and then SciPy's shapes.
_STANDARD: dict[str, Callable[..., Law]] = {
    "arcsine": lambda i: _of(families.beta, i / 2, i / 2),
    "beta": lambda i, a, b: _of(families.beta, a, b),
    "betaprime": lambda i, a, b: _exp(_of(families.logit_of_beta, a, b), i),
    "burr": lambda i, c, d: _exp(_of(families.skew_logistic, d), 1 / c),
    "burr12": lambda i, c, d: _exp(_of(families.skew_logistic, d), -1 / c),
    "cauchy": lambda i: _of(families.cauchy, 0 * i, i),
    "chi": lambda i, df: _exp(_of(families.log_of_gamma, df / 2), i / 2, math.log(2) / 2),
    "chi2": lambda i, df: _of(families.gamma, df / 2, i / 2),
    "erlang": lambda i, a: _of(families.gamma, a, i),
    "expon": lambda i: _of(families.exponential, i),
    "f": lambda i, m, n: _exp(_of(families.logit_of_beta, m / 2, n / 2), i, jnp.log(n / m)),
    "fatiguelife": lambda i, c: _exp(Transformed(_of(families.normal, 0 * i, c / 2), _ASINH), 2.0),
    "fisk": lambda i, c: _exp(_STANDARD["logistic"](i), 1 / c),
    "foldnorm": lambda i, c: Folded(_of(families.normal, c, i)),
    "gamma": lambda i, a: _of(families.gamma, a, i),
    "genextreme": lambda i, c: _generalised(_STANDARD["gumbel_r"](i), -c),
    "gengamma": lambda i, a, c: _exp(_of(families.log_of_gamma, a), 1 / c),
    "genlogistic": lambda i, c: _of(families.skew_logistic, c),
    "genpareto": lambda i, c: _generalised(_STANDARD["expon"](i), c),
    "gibrat": lambda i: _STANDARD["lognorm"](i, i),
    "gompertz": lambda i, c: _of(families.gompertz, c, i),
    "gumbel_l": lambda i: _minus(_STANDARD["gumbel_r"](i)),
    "gumbel_r": lambda i: _of(families.gumbel, 0 * i, i),
    "halfcauchy": lambda i: _of(families.half_cauchy, i),
    "halfgennorm": lambda i, beta: _STANDARD["gengamma"](i, 1 / beta, beta),
    "halfnorm": lambda i: _of(families.half_normal, i),
    "hypsecant": lambda i: _of(families.soft_laplace, 0 * i, i),
    "invgamma": lambda i, a: _of(families.inverse_gamma, a, i),
    "invweibull": lambda i, c: _exp(_STANDARD["gumbel_r"](i), 1 / c),
    "johnsonsb": lambda i, a, b: Transformed(_of(families.normal, -a / b, 1 / b), _SIGMOID),
    "johnsonsu": lambda i, a, b: Transformed(_of(families.normal, -a / b, 1 / b), _SINH),
    "laplace": lambda i: _of(families.laplace, 0 * i, i),
    "laplace_asymmetric": lambda i, kappa: _of(families.asymmetric_laplace, 0 * i, i, kappa),
    "levy": lambda i: _of(families.levy, 0 * i, i),
    "levy_l": lambda i: _minus(_STANDARD["levy"](i)),
    "loggamma": lambda i, c: _of(families.log_of_gamma, c),
    "logistic": lambda i: _of(families.logistic, 0 * i, i),
    "loglaplace": lambda i, c: _exp(_STANDARD["laplace"](i), 1 / c),
    "lognorm": lambda i, s: _exp(_STANDARD["norm"](i), s),
    "loguniform": lambda i, a, b: _of(families.log_uniform, a, b),
    "lomax": lambda i, c: _generalised(_of(families.exponential, c), i),
    "maxwell": lambda i: _STANDARD["chi"](i, 3 * i),
    "mielke": lambda i, k, s: _STANDARD["burr"](i, s, k / s),
    "nakagami": lambda i, nu: _exp(_of(families.log_of_gamma, nu), i / 2, -jnp.log(nu) / 2),
    "norm": lambda i: _of(families.normal, 0 * i, i),
    "pareto": lambda i, b: _exp(_STANDARD["expon"](i), 1 / b),
    "powerlaw": lambda i, a: _exp(_STANDARD["expon"](i), -1 / a),
    "rayleigh": lambda i: _of(families.weibull, math.sqrt(2) * i, 2 * i),
    "reciprocal": lambda i, a, b: _of(families.log_uniform, a, b),
    "t": lambda i, df: _of(families.student, 0 * i, i, df),
    "truncexpon": lambda i, b: Truncated(_STANDARD["expon"](i), 0 * i, b),
    "truncnorm": lambda i, a, b: Truncated(_STANDARD["norm"](i), a, b),
    "uniform": lambda i: _of(families.uniform, 0 * i, i),
    "weibull_max": lambda i, c: _minus(_of(families.weibull, i, c)),
    "weibull_min": lambda i, c: _of(families.weibull, i, c),
}
# The shapes of any other law must be positive.
_RANGES: dict[str, Callable[..., Any]] = {
    "foldnorm": lambda c: c >= 0,
    "genextreme": lambda c: True,
    "gengamma": lambda a, c: (a > 0) & (c != 0),
    "genpareto": lambda c: True,
    "johnsonsb": lambda a, b: b > 0,
    "johnsonsu": lambda a, b: b > 0,
    "loguniform": lambda a, b: (a > 0) & (b > a),
    "reciprocal": lambda a, b: (a > 0) & (b > a),
    "truncnorm": lambda a, b: a < b,
}
NAMES = tuple(_STANDARD)


class NamedLaw(Law, Frozen):
    """A law of `scipy.stats`. It is NaN where its parameters are not valid."""

    parameters: tuple[Any, ...]
    """Its shapes, then its location and its scale."""
    name: str = static()

    def __post_init__(self) -> None:
        if self.name not in _STANDARD:
            raise NotApplicableError(
                f"the law {self.name} has no formulas in JAX, so it works only outside jit, vmap "
                f"and grad. Fit the column with 'tails', or with one of {', '.join(NAMES)}"
            )

    def is_valid(self) -> Array:
        *shapes, _, scale = self.parameters
        rule = _RANGES.get(self.name)
        tests = [rule(*shapes)] if rule else [shape > 0 for shape in shapes]
        return functools.reduce(
            jnp.logical_and, [*tests, *map(jnp.isfinite, self.parameters)], scale > 0
        )

    def _parts(self, *like: Array) -> tuple[Law, Array, Array]:
        """The standard law, the location and the scale."""
        dtype, valid = jnp.result_type(*like or (float, *self.parameters)), self.is_valid()
        *shapes, loc, scale = (or_nan(valid, jnp.asarray(p, dtype)) for p in self.parameters)
        return _STANDARD[self.name](jnp.ones_like(scale), *shapes), loc, scale

    @jit_if_plain
    def bounds(self) -> tuple[Any, Any]:
        law, loc, scale = self._parts()
        low, high = (
            jnp.where(jnp.isinf(end), end, loc + scale * jnp.where(jnp.isinf(end), 0, end))
            for end in law.bounds()
        )
        return low, high

    @jit_if_plain
    def centre(self) -> Array:
        law, loc, scale = self._parts()
        return loc + scale * law.centre()

    @jit_if_plain
    def logs(self, x: Array) -> Logs:
        return _affine(*self._parts(x)).logs(x)

    @jit_if_plain
    def quantile(self, u: Array, complement: Array) -> Array:
        law, loc, scale = self._parts(u)
        return loc + scale * law.quantile(u, complement)
