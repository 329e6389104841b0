"""Batches of every kind of copula. Each is a function of numbers t, with a member for each."""

import jax.numpy as jnp
import numpy as np

import lpjax
from lpjax import Nest
from lpjax.generators import AMH, Clayton, Exponential, Frank, FromFunction, Joe
from lpjax.measures import Harmonic
from tests.support.kinds import Polynomial, Product

T = np.array([0.0, 0.3, 1.0])


def inverse_gaussian(x, theta):
    return jnp.exp((1 - jnp.sqrt(1 + 2 * theta**2 * x)) / theta)


def clayton(theta, p=1.0, dim=3):
    return lpjax.OuterPowerCopula(Clayton(theta), p, dim)


def tree(t):
    return Nest(1.2 + t, [0, Nest(2.5, [1, Nest(3 + t, [2, 3])])])


# Members differ in their routes wherever a family has several.
BATCHES = {
    "gumbel": lambda t: lpjax.GumbelCopula(1 + 2 * t, 3),
    "clayton": lambda t: clayton(3 * t - 0.2, 2 - t),
    "wide clayton": lambda t: clayton(3 * t - 0.02, 1.5, 40),
    "frank": lambda t: lpjax.OuterPowerCopula(Frank(10 * t - 3), 1.5, 2),
    "joe": lambda t: lpjax.OuterPowerCopula(Joe(1 + t), 2 - t, 4),
    "amh": lambda t: lpjax.OuterPowerCopula(AMH(0.5), 1 + t, 3),
    "nested": lambda t: lpjax.NestedCopula(Exponential(), tree(t)),
    "nested clayton": lambda t: lpjax.NestedCopula(Clayton(2 * t - 0.1), tree(t)),
    "galambos": lambda t: lpjax.GalambosCopula(0.5 + 2 * t, 3),
    "galambos pair": lambda t: lpjax.GalambosCopula(0.5 + 2 * t, 2),
    "harmonic": lambda t: lpjax.ReciprocalCopula(Harmonic(0.5 + t), 2.0, 2),
    "rotated": lambda t: lpjax.RotatedCopula(lpjax.GumbelCopula(1.5 + t, 3), [1]),
    "function": lambda t: lpjax.OuterPowerCopula(FromFunction(inverse_gaussian, 0.5 + t), 1.5, 2),
    "class": lambda t: Polynomial(b=0.1, a=t - 0.5),
    "wrapper": lambda t: Product(lpjax.GumbelCopula(2 + t, 2), lpjax.GumbelCopula(1.5, 2), 0.3),
}
