"""What a generator supplies."""

import abc

import jax.numpy as jnp
from jax import Array

from lpjax._numerics.backend import settle
from lpjax._numerics.model import Core
from lpjax._numerics.streams import Stream


class Generator(Core, abc.ABC):
    """A d-monotone function φ, with φ(x) = E (1 - x/R)₊^(d-1) for a radius R.

    Arguments come as logs, because x under- and overflows when dependence is strong. No method
    that draws needs to be differentiable: gradients come from `log_terms`.
    """

    @abc.abstractmethod
    def log_phi(self, log_x: Array, dim: int) -> Array:
        """log φ(x)."""

    def phi(self, log_x: Array, dim: int) -> Array:
        """φ(x)."""
        return settle(jnp.exp(self.log_phi(log_x, dim)))

    @abc.abstractmethod
    def log_terms(self, log_x: Array, order: int, dim: int) -> Array:
        """log t_k(x) for k = 0, ..., order on a new first axis; t_k = (-x)^k φ⁽ᵏ⁾(x)/k!."""

    def has_frailty(self, dim: int) -> bool | Array:
        """Whether φ(x) = E exp(-M x), with M given by `draw_log_frailty`."""
        return False

    def draw_log_frailty(self, stream: Stream) -> Array:
        """log M, one for each stream."""
        raise NotImplementedError

    def draw_log_radius(self, stream: Stream, dim: int) -> Array:
        """log R, one for each stream, where there is no frailty."""
        raise NotImplementedError

    def log_radius_end(self, dim: int) -> Array | float:
        """The log of the largest value of R."""
        return jnp.inf

    def has_atom(self, dim: int) -> bool | Array:
        """Whether R takes its largest value with positive probability."""
        return False

    def beta_shape(self, dim: int) -> Array | None:
        """b, for a family whose R can be its largest value times Beta(dim, b) with b near 0."""
        return None
