"""The kernel against JAX, value by value, over each family's range and for each instruction set."""

import functools

import jax
import numpy as np
import pytest

import lpjax
from lpjax import Nest
from lpjax._backend import kernel
from lpjax.generators import AMH, Clayton, Exponential, Extremal, Frank, Joe

pytestmark = [
    pytest.mark.compile_bound,
    pytest.mark.skipif(not kernel.available(), reason="no kernel is installed"),
]

KEY, MEMBERS, START = jax.random.key(23), 1500, 2**32 - 700
TOLERANCE = {"float64": 1e-10, "float32": 1e-3}


def spread(rng, low, high, *ends):
    """Log-uniform values, of which a fifth are replaced by the given ones."""
    values = np.exp(rng.uniform(np.log(low), np.log(high), MEMBERS))
    return np.where(rng.random(MEMBERS) < 0.2, rng.choice([low, high, *ends], MEMBERS), values)


def generator(family, dim, rng):
    def or_negative(positive, negative):
        return np.where(rng.random(MEMBERS) < 0.4, negative, positive)

    if family is Clayton:
        shares = or_negative(spread(rng, 1e-9, 1), 1 - spread(rng, 1e-6, 1))
        return Clayton(or_negative(spread(rng, 1e-12, 1e4, 0), -shares / (dim - 1)))
    if family is Frank:
        size = spread(rng, 1e-12, 2e3, 0)
        return Frank(or_negative(size, -size) if dim == 2 else size)
    if family is Joe:
        return Joe(1 + spread(rng, 1e-6, 1e4, 0))
    if family is AMH:
        positive = or_negative(1 - spread(rng, 1e-6, 1), spread(rng, 1e-12, 0.5))
        return AMH(or_negative(positive, -spread(rng, 1e-9, 1)) if dim == 2 else positive)
    return family()


def batch(family, dim, nested=False):
    """Members from all over the range. Every other column is flipped, to show both tails."""
    rng = np.random.default_rng(dim)
    p, q, r = np.cumprod(1 + np.array([spread(rng, 1e-4, 1e2, 0, 0) for _ in range(3)]), axis=0)
    if family is None:
        copula = lpjax.GalambosCopula(spread(rng, 1e-3, 1e4, 1), dim)
    elif nested:
        inner = Nest(q, [1, Nest(r, [Nest(r, [5]), *range(6, dim)]), 3])
        copula = lpjax.NestedCopula(
            generator(family, dim, rng), Nest(p, [inner, Nest(r, [0, 4]), 2])
        )
    else:
        copula = lpjax.OuterPowerCopula(generator(family, dim, rng), q, dim)
    return lpjax.RotatedCopula(copula, range(0, dim, 2))


CASES = {
    "Gumbel": (Exponential, 3),
    "Clayton-2": (Clayton, 2),
    "Clayton-13": (Clayton, 13),
    "Frank-2": (Frank, 2),
    "Frank-33": (Frank, 33),
    "Joe": (Joe, 3),
    "AMH": (AMH, 2),
    "Extremal": (Extremal, 4),
    "Galambos-2": (None, 2),
    "Galambos-9": (None, 9),
    "nested-Joe": (Joe, 40, True),
    "nested-Clayton": (Clayton, 8, True),
}


def by_each_route(function):
    """JAX's result, and the kernel's for each instruction set."""
    found = {}
    for route in (None, *kernel.available()):
        with kernel.using(route):
            found[route] = np.asarray(jax.jit(functools.partial(function))())
    return found.pop(None), found


def share_apart(found, wanted, scale):
    """The share of the rows that differ. Rounding tips a rejection or a count in a few."""
    return np.mean(~np.all(np.abs(found - wanted) <= scale, axis=-1))


def rounding(copula, values, dtype):
    """A relative error, but near the edge of a bounded support the value has no such digits."""
    inner = getattr(copula.copula, "generator", None)
    bounded = isinstance(inner, Extremal) or (isinstance(inner, Clayton) and inner.theta < 0)
    return TOLERANCE[dtype] * (values + 1e-2 * np.asarray(bounded)[..., None])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("case", CASES)
def test_rows_are_those_of_jax(case, dtype):
    copula = batch(*CASES[case])
    wanted, routes = by_each_route(lambda: copula.sample(KEY, 2, start=START, dtype=dtype))
    assert ((wanted > 0) & (wanted < 1)).all()
    for route, found in routes.items():
        apart = share_apart(found, wanted, rounding(copula, wanted, dtype))
        assert apart <= (dtype == "float32") * 2e-3, route


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.thorough_unless(r"^(?!nested-Clayton|Frank-33).*float64|Clayton-2|Joe-float32")
def test_derivatives_are_those_of_jax(case, dtype):
    copula = batch(*CASES[case])

    def step(leaf):
        """In proportion to its size, or for AMH's theta to the room that it has left."""
        if CASES[case][0] is AMH and leaf is copula.copula.generator.theta:
            return 1 - leaf
        return abs(leaf) + 1e-3 * (abs(leaf) < 1)

    def moved():
        steps = jax.tree.map(step, copula)
        return jax.numpy.stack(jax.jvp(lambda c: c.sample(KEY, dtype=dtype), (copula,), (steps,)))

    (values, wanted), routes = by_each_route(moved)
    defined = np.isfinite(wanted).all(axis=-1)
    assert defined.mean() > 0.5
    scale = 30 * (rounding(copula, values, dtype) + TOLERANCE[dtype] * np.abs(wanted))
    for route, (_, found) in routes.items():
        np.testing.assert_array_equal(np.isfinite(found).all(axis=-1), defined, route)
        apart = share_apart(found[defined], wanted[defined], scale[defined])
        assert apart <= (dtype == "float32") * 1e-2, route
