"""A radial measure given by the inverse of its tail."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.compiling import compiled
from lpjax._backend.logarithm import log
from lpjax._base.frozen import static
from lpjax._numerics.derivatives import without_derivatives_if
from lpjax._numerics.elementary import at_least, at_most, eps, log1mexp, log_huge, tiny
from lpjax._numerics.quadrature import integrate, tanh_sinh
from lpjax._numerics.roots import find_root
from lpjax._numerics.user_functions import (
    CHECK_ROOM,
    apply,
    as_params,
    concrete_result,
    find_breaks,
    joints,
    listed,
    outcomes,
    quadrature_tolerance,
    require_few,
    spread,
)
from lpjax.measures._base import Measure

_NODES = 161


class FromTail(Measure):
    """The measure with G⁻¹(t) = `inverse_tail(t, *params)`.

    The function maps one t > 0 to a radius, never rises, and falls to 0. `sample_maxid` is exact
    for any such function. A copula also needs φ, which is found by quadrature: that takes a
    smooth function that stays positive, and any other is refused. `params` is as in
    `generators.FromFunction`.

    The copula has no density, its cdf goes up to dim = 12, and its tail dependence is read far out.
    If the function has a flat piece, a kink or a step, the copula's gradients in `params` are NaN.
    If a step moves with `params`, so are those of `sample_maxid`.
    """

    _check_room: ClassVar[int] = CHECK_ROOM

    inverse_tail: Callable[..., Any] = static()
    params: tuple[Array, ...]

    def __init__(self, inverse_tail: Callable[..., Any], params: Any = ()) -> None:
        arrays = as_params("inverse_tail", inverse_tail, params)
        self._set(inverse_tail=inverse_tail, params=arrays)
        require_few(self)

    def _probe(self) -> bool:
        return apply(self.inverse_tail, jnp.ones(1, self.dtype), self.params).shape == (1,)

    def log_radius(self, arrival: Array, dim: int) -> Array:
        # A step that moves with a parameter takes points across it, which a pathwise
        # derivative misses.
        return without_derivatives_if(lambda m: _flaws(m)[1], self, self._log_radius(arrival))

    def _log_radius(self, arrival: Array) -> Array:
        return log(apply(self.inverse_tail, arrival, self.params))

    def phi(self, log_y: Array, dim: int, nodes: int = _NODES) -> Array:
        # A quadrature rule that straddles a kink is far less accurate in its derivatives.
        return without_derivatives_if(lambda m: _flaws(m)[0], self, self._phi(log_y, dim, nodes))

    def _phi(self, log_y: Array, dim: int, nodes: int) -> Array:
        reach = log_huge(log_y) / 2

        def margin(log_arrival: Array) -> Array:
            return self._log_radius(jnp.exp(log_arrival)) - log_y

        # Only the points that arrive before G(y) are larger than y.
        last = jnp.exp(find_root(margin, jnp.zeros_like(log_y), -reach, reach))

        def integrand(share: Array, _: Array) -> Array:
            log_radius = self._log_radius(at_least(share * last, math.exp(-reach)))
            log_ratio = log_y - at_most(log_radius, 2 * reach)
            return jnp.exp((dim - 1) * log1mexp(at_most(log_ratio, -(eps(log_y) ** 2))))

        return last * integrate(integrand, tanh_sinh(nodes, log_y.dtype))

    def check(self, dim: int) -> None:
        if not concrete_result(_falls, self, dim, traced=True):
            raise ValueError(
                f"inverse_tail with params = {listed(self.params)} must be non-negative, "
                "never rise, and fall towards 0 as t grows"
            )

    def is_valid(self, dim: int) -> Array:
        return _falls(self, dim)

    def check_margins(self, dim: int) -> None:
        if not concrete_result(_is_smooth, self, dim, traced=True):
            raise ValueError(
                "a copula needs a smooth, positive inverse_tail, but with params = "
                f"{listed(self.params)} it has steps, kinks or an end. "
                "sample_maxid draws Y exactly for any tail"
            )

    def has_margins(self, dim: int) -> Array:
        return _is_smooth(self, dim)


@compiled()
def _flaws(measure: FromTail) -> tuple[Array, Array]:
    """Whether the function has a kink or a step, and whether a step moves with a parameter."""
    function, params = measure.inverse_tail, measure.params
    grid = np.exp(spread(2 * math.log(eps(measure)), math.log(1e8))).astype(measure.dtype)
    breaks = find_breaks(function, params, grid)
    if breaks is None:
        return jnp.array(False), jnp.array(False)
    _, kink, jump = joints(function, params, breaks, breaks.left)
    # Each parameter moves by another share, so that no two moves cancel.
    shares = iter(1e-3 * np.sqrt(np.arange(2, 2 + len(params))).astype(measure.dtype))
    moved = [value + next(shares) * (jnp.abs(value) + 1e-3) for value in params]
    before, after = (outcomes(function, moved, side) for side in breaks[:2])
    return jnp.any(kink | jump), jnp.any(jump & jnp.all(before == after, axis=1))


@compiled(1)
def _falls(measure: FromTail, dim: int) -> Array:
    arrivals = np.logspace(-8, 12, 201, dtype=measure.dtype)
    radii = apply(measure.inverse_tail, jnp.asarray(arrivals), measure.params)
    falling = radii[1:] <= radii[:-1] * (1 + 8 * eps(radii))
    return jnp.all(falling) & (radii[-1] >= 0) & (radii[-1] < radii[0])


@compiled(1)
def _is_smooth(measure: FromTail, dim: int) -> Array:
    """Whether a finer rule confirms φ over the range where the margins have their mass."""
    arrivals = jnp.asarray(np.geomspace(0.05, 40, 24), measure.dtype)
    log_y = measure.log_radius(arrivals, dim) - math.log(dim)
    coarse, fine = (measure.phi(log_y, dim, nodes) for nodes in (_NODES, 2 * _NODES))
    agree = jnp.abs(coarse - fine) <= quadrature_tolerance(fine) * jnp.maximum(fine, tiny(fine))
    return jnp.all(agree & jnp.isfinite(log_y))
