"""The figures of one member, for a vector of queries."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._numerics.derivatives import (
    tangent_only,
    without_derivatives_if,
    without_derivatives_where,
)
from lpjax._numerics.elementary import at_least, choose, eps, log_huge, or_nan, tiny
from lpjax._numerics.roots import Reading, find_crossing
from lpjax.gradients._guards import once_differentiable
from lpjax.losses._estimation import Harm, Simulation, Tally
from lpjax.losses._portfolio import Portfolio, Tallier

# Binomial tails miss by four standard errors in under 2% of runs below this relative error, and in
# over 10% above it.
_SPARSE = 0.15


class Figure(NamedTuple):
    value: Array
    stderr: Array
    is_broken: Array
    is_sparse: Array
    """Whether a few rays decide it, so that its error says little."""


def _is_rough(parts: tuple[Simulation, Portfolio, Any]) -> Array:
    """An atom of the radius makes each ray's probability jump, and so does a loss that jumps."""
    simulation, portfolio, _ = parts
    rough = jnp.asarray(portfolio.hides_jumps(simulation))
    if simulation.has_rays:
        generator, dim = simulation.generator, simulation.copula.dim
        rough |= generator.has_atom(dim) | jnp.logical_not(generator.has_paths(dim))
    return rough


class _Quantile(NamedTuple):
    x: Array
    tally: Tally
    jump: Array
    """The probability of x itself."""


class Study(NamedTuple):
    """A portfolio under one copula."""

    simulation: Simulation
    portfolio: Portfolio
    harm: Harm

    @staticmethod
    def of(simulation: Simulation, portfolio: Portfolio) -> "Study":
        simulation, portfolio = once_differentiable((simulation, portfolio))
        harm = portfolio.harm(jnp.zeros(simulation.copula.dim, simulation.dtype))
        known = {"reach": simulation.reach()} if simulation.has_rays else {"sign": 0}
        return Study(simulation, portfolio, harm._replace(**known))

    def _fixed(self) -> "Study":
        return Study(*lax.stop_gradient(self[:2]), self.harm)

    def _mean(self, on_rays: Callable[[], Tallier], on_rows: Tallier, *sizes: int) -> Tally:
        sign = self.harm.sign
        along = on_rays() if not isinstance(sign, int) or sign else on_rows

        def tally(block: Any) -> Tally:
            return loops.either(sign != 0, lambda: along(block).filled(), lambda: on_rows(block))

        return self.simulation.mean(self.harm, tally, *sizes)

    def _exceeding(self, x: Array) -> Tally:
        simulation, portfolio, harm = self
        on_rays = functools.partial(portfolio.exceeding, simulation, harm, x[:, None])
        on_rows = functools.partial(portfolio.exceeding_on_rows, harm, x[:, None], simulation.n)
        return self._mean(on_rays, on_rows, len(x), len(x))

    def _paid(self, attach: Array, detach: Array) -> Tally:
        (simulation, portfolio, harm), ends = self, (attach[:, None], detach[:, None])
        on_rays = functools.partial(portfolio.paid, simulation, harm, *ends)
        on_rows = functools.partial(portfolio.paid_on_rows, harm, *ends)
        return self._mean(on_rays, on_rows, len(attach), max(len(attach), portfolio.points_at_once))

    def _figure(self, value: Array, stderr: Array, tally: Tally, valid: Array, *inputs: Any) -> Any:
        simulation, portfolio, harm = self
        everything = (simulation, portfolio, inputs)

        value = without_derivatives_if(_is_rough, everything, value)
        value = without_derivatives_where(tally.lacks_derivative, everything, value)
        is_broken = (tally.is_broken | jnp.logical_not(harm.is_valid)) & valid
        valid &= simulation.copula.is_valid() & ~is_broken
        is_sparse = valid & (tally.value > 0) & (tally.stderr > _SPARSE * tally.value)
        stderr = or_nan(valid, lax.stop_gradient(stderr))
        return Figure(or_nan(valid, value), stderr, is_broken, is_sparse)

    def exceedance(self, x: Array) -> Figure:
        found = self._exceeding(jnp.where(x == x, x, 0))
        return self._figure(found.value, found.stderr, found, x == x, x)

    def layer(self, attach: Array, detach: Array) -> Figure:
        valid = (attach <= detach) & jnp.isfinite(attach)
        found = self._paid(jnp.where(valid, attach, 0), jnp.where(valid, detach, 0))
        return self._figure(found.value, found.stderr, found, valid, attach, detach)

    def _centre_and_unit(self, tails: Array) -> tuple[Array, Array]:
        """From the losses of columns that all lie at one quantile, on their harmful sides."""
        logits = jnp.log1p(-tails) - jnp.log(tails) + np.array([[0], [-1], [1], [-9], [9]])
        logits = self.harm.signs[:, None, None] * logits.astype(tails.dtype)
        centre, *others = self.portfolio.losses((jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)))
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        near, far = jnp.abs(others[1] - others[0]), jnp.abs(others[3] - others[2])
        units = [near, far, jnp.abs(centre)]
        return centre, jnp.select([(unit > 0) & (unit < jnp.inf) for unit in units], units, 1)

    def _quantile(self, tails: Array, wanted: Array, centre: Array, unit: Array) -> _Quantile:
        """The least x that is passed with at most these probabilities. Each step takes all rays."""

        def to_line(x: Array) -> Array:
            return jnp.arcsinh((x - centre) / unit)

        def read(place: Array) -> Reading:
            x = centre + unit * jnp.sinh(place)
            found = self._exceeding(x)
            chance, stderr = found.value, found.stderr
            odds = at_least(chance, tiny(x)) / at_least(1 - chance, eps(x))
            gap = jnp.abs(jnp.log(odds) - jnp.log(tails / (1 - tails)))
            # So near, one step of Newton's method will do, and the search ends.
            is_near = jnp.abs(chance - tails) < stderr / 100
            return Reading(
                or_nan(chance == chance, jnp.where(chance > tails, at_least(gap, tiny(x)), -gap)),
                -found.density / (chance * (1 - chance)) * unit * jnp.cosh(place),
                jnp.where(is_near, -jnp.inf, to_line(found.floor)),
                jnp.where(is_near, jnp.inf, to_line(found.ceiling)),
                (x, found._replace(is_broken=1.0 * found.is_broken, lacks_derivative=0 * x)),
            )

        end = jnp.where(wanted, log_huge(tails), 0).astype(tails.dtype)
        found = find_crossing(read, 0 * tails, -end, end, eps(tails) ** 0.6)
        ended_before = found.before.right == jnp.inf
        x, tally = choose(ended_before, found.before.notes, found.after.notes)
        is_near = ended_before | (found.after.left == -jnp.inf)
        jump = jnp.where(is_near, 0, found.before.notes[1].value - tally.value)
        broken = (found.before.notes[1].is_broken > 0) | (found.after.notes[1].is_broken > 0)
        return _Quantile(x, tally._replace(is_broken=broken, lacks_derivative=False), jump)

    def _value_at_risk(self, tails: Array, with_error: bool) -> tuple[Array, Array, Tally]:
        """It moves with the parameters where the law has a density, and is else a fixed loss."""
        fixed, aims = self._fixed(), lax.stop_gradient(tails)
        scale = fixed._centre_and_unit(aims)

        def is_smooth(found: _Quantile) -> Array:
            small = ~(found.jump > jnp.maximum(found.tally.stderr / 10, eps(aims) ** 0.4 * aims))
            return small & (found.tally.density > 0)

        # Without a density, the error comes from the quantiles two standard errors to each side.
        def search(last: tuple[Array, Array], side: Array) -> tuple[Any, _Quantile]:
            shifted = jnp.clip(aims + side * last[0], aims / 8, 1 - (1 - aims) / 8)
            found = fixed._quantile(shifted, last[1], *scale)
            return choose(side == 0, (found.tally.stderr, ~is_smooth(found)), last), found

        sides = np.array([0, -2, 2][: 3 if with_error else 1], aims.dtype)
        each = loops.scan(search, (0 * aims, aims == aims), sides)[1]
        found = jax.tree.map(lambda part: part[0], each)
        smooth, tally = is_smooth(found), found.tally
        inverse = jnp.where(smooth, 1 / tally.density, 0)
        x = jnp.where(smooth, found.x + (tally.value - aims) * inverse, tally.floor)
        x = jnp.where(x == -jnp.inf, found.x, x)
        moved = self._exceeding(jnp.nan_to_num(x))
        x += jnp.where(smooth, tangent_only(moved.value - tails) * inverse, 0)
        spread = jnp.abs(each.tally.floor - lax.stop_gradient(x)).max(axis=0) / 2
        stderr = jnp.where(smooth, tally.stderr * inverse, spread)
        is_atom = ~smooth & (found.jump > tally.stderr)
        x = without_derivatives_where(is_atom, self.portfolio.sizes(), x)
        tally = tally._replace(
            lacks_derivative=jnp.where(smooth, moved.lacks_derivative, stderr > 0)
        )
        return x, stderr, tally

    def value_at_risk(self, tails: Array) -> Figure:
        valid = (tails > 0) & (tails < 1)
        x, stderr, tally = self._value_at_risk(jnp.where(valid, tails, 0.5), True)
        return self._figure(x, stderr, tally._replace(value=tails), valid, tails)

    def expected_shortfall(self, tails: Array) -> Figure:
        valid = (tails > 0) & (tails < 1)
        tails = jnp.where(valid, tails, 0.5)
        x, _, tally = self._value_at_risk(tails, False)
        paid = self._paid(x, jnp.full_like(x, jnp.inf))
        paid = paid._replace(is_broken=paid.is_broken | tally.is_broken)
        return self._figure(x + paid.value / tails, paid.stderr / tails, paid, valid, tails)
