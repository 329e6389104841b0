"""The partial derivatives of reciprocal copulas, in x = -log u."""

import jax.numpy as jnp
from jax import Array, lax

from lpjax._base.frozen import static
from lpjax._numerics.elementary import eps
from lpjax._numerics.logsums import LOG_ZERO
from lpjax.densities import _galambos as galambos
from lpjax.densities._maxid import law_of
from lpjax.densities._partials import Nesting, Noisy, Partials, Pulls
from lpjax.measures import Measure


class ReciprocalPartials(Partials):
    measure: Measure
    p: Array
    dim: int = static()

    def log_cdf(self, log_z: Array) -> Noisy:
        zero = log_z <= LOG_ZERO
        origin, law = zero.all(axis=0), law_of(self.measure, self.p, self.dim)
        log_y = self.measure.log_inverse(jnp.exp(jnp.where(zero, 0, log_z)), self.dim)
        exponent = law.exponent(jnp.where(zero & ~origin, jnp.inf, log_y))
        size = exponent * (law.rounding() + eps(log_z) * jnp.abs(jnp.log(exponent)))
        return Noisy(*(jnp.where(origin, 0, x) for x in (-exponent, lax.stop_gradient(size))))

    def log_partial(self, log_z: Array, seen: Array) -> Noisy:
        """Only Galambos has one."""
        value = galambos.log_partial(self.p, log_z, seen)
        columns = jnp.sum(jnp.where(seen, (1 + self.p) * (1 + jnp.abs(log_z)), 0), axis=0)
        noise = eps(value) / 2 * (4 + columns + jnp.abs(value))
        noise += law_of(self.measure, self.p, self.dim).rounding()
        return Noisy(value, lax.stop_gradient(noise))

    def pulls(self) -> Pulls:
        """Those of Galambos, which alone has conditional laws."""
        return Pulls(jnp.full((1, 1), 2), jnp.ones((1, 1), bool), jnp.array(False))

    def nesting(self) -> Nesting | None:
        has_density = law_of(self.measure, self.p, self.dim).has_density()
        if not has_density or self.dim > galambos.MAX_DENSITY_DIM:
            return None
        # Beside other columns the density rises as x^p: a cubic in this power hides the rest.
        power, one = (1 + self.p[None]) / 4, jnp.ones_like(self.p)
        return Nesting(None, power, one, jnp.array(False), one[None], smoothed=False)
