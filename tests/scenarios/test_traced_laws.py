"""SciPy's laws under JAX's transformations, against SciPy's own cdfs."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import lpjax
from lpjax._margins.columns import two_sided_quantiles
from lpjax._margins.margin import LawMargin
from lpjax._margins.named import NAMES

SHAPES = {
    "gengamma": (1.3, -0.7),
    "genextreme": (-0.3,),
    "genpareto": (-0.3,),
    "erlang": (3,),
    "johnsonsu": (-0.5, 1.7),
    "truncnorm": (-1, 2),
}
CASES = [(name, SHAPES.get(name, (1.3, 2.7)[: getattr(stats, name).numargs])) for name in NAMES]
CASES += [(name, (c,)) for name in ("genextreme", "genpareto") for c in (0.0, 1e-9, 0.4)]
CASES += [("gamma", (0.2,)), ("gamma", (500.0,)), ("t", (60.0,)), ("lognorm", (3.0,))]
CASES += [("beta", (0.4, 30.0)), ("loggamma", (0.05,)), ("truncnorm", (4.0, 9.0))]
USUAL = r"^(lognorm\(1|genextreme\(0.0).*float64|^genpareto\(-.*float32"
TOLERANCE = {np.float64: 1e-11, np.float32: 1e-4}
DEPTHS = {np.float64: [1e-30, 1e-12], np.float32: [1e-12]}


def burr_tail(x, c, d, loc, scale):
    return -np.expm1(-d * np.log1p((x / scale) ** -c))


@np.vectorize
def folded_cdf(x, c, loc, scale):
    return integrate.quad(stats.foldnorm.pdf, 0, x / scale, (c,), epsabs=0, epsrel=1e-13)[0]


# SciPy takes these as differences from 1, which have no digits far out.
CDFS = {"foldnorm": folded_cdf, "levy_l": lambda x, _, scale: special.erf(np.sqrt(-scale / x / 2))}
SURVIVALS = {
    "burr": burr_tail,
    "fisk": lambda x, c, *rest: burr_tail(x, c, 1, *rest),
    "mielke": lambda x, k, s, *rest: burr_tail(x, s, k / s, *rest),
}


def margin(name, *parameters, zeros=0.0):
    return LawMargin(np.ones(1), np.ones(1, int), name, parameters, zeros)


def with_parameters(one, parameters):
    return dataclasses.replace(one, parameters=tuple(parameters))


@pytest.mark.compile_bound
@pytest.mark.thorough_unless(USUAL)
@pytest.mark.parametrize("dtype", [np.float64, np.float32], ids=["float64", "float32"])
@pytest.mark.parametrize(("name", "shapes"), CASES, ids=[f"{n}{s}" for n, s in CASES])
def test_both_tails_and_their_derivatives_are_scipys(name, shapes, dtype):
    one, law = margin(name, *shapes, 0.0, 2.0), getattr(stats, name)
    model = lpjax.Model(lpjax.GumbelCopula(2.0, 2), ["a", "b"], [one, one])
    small = np.array([0.5, 0.3, 0.01, 1e-5, *DEPTHS[dtype], 0], dtype)
    u = np.column_stack([small, 1 - small])

    @jax.jit
    def evaluate(parameters):
        def values(parameters):
            moved = dataclasses.replace(model, margins=[with_parameters(one, parameters)] * 2)
            return two_sided_quantiles(tuple(moved.margins), u, u[:, ::-1])

        x = values(parameters)
        return x, jax.jacrev(values)(parameters), model.to_unit_scale(x)

    x, derivatives, back = map(np.asarray, evaluate(np.array(one.parameters)))
    assert x.dtype == back.dtype == dtype
    np.testing.assert_allclose(x[-1], law.support(*one.parameters), rtol=1e-6)
    np.testing.assert_allclose(back[:3], u[:3], rtol=10 * TOLERANCE[dtype])

    # The true quantile lies within the tolerance of x if the level lies between these two tails.
    x, small = x[:-1].astype(float), small[:-1].astype(float)
    slack = TOLERANCE[dtype] * np.maximum(np.abs(x), 2.0 * (law.a < 0))
    slack += 10 * np.finfo(dtype).tiny
    with warnings.catch_warnings(action="ignore"):
        tails = (CDFS.get(name, law.cdf), 1), (SURVIVALS.get(name, law.sf), -1)
        for j, (tail, sign) in enumerate(tails):
            less, more = (tail(x[:, j] + k * sign * slack[:, j], *one.parameters) for k in (-1, 1))
            assert np.all((less <= small) & (small <= more)), (j, less / small, more / small)
        for k, step in enumerate(1e-5 * np.eye(len(one.parameters))):
            ends = [law.ppf(u[:3].astype(float), *(one.parameters + s * step)) for s in (1, -1)]
            expected = (ends[0] - ends[1]) / 2e-5
            rtol = 1e-5 if dtype == np.float64 else 2e-3
            np.testing.assert_allclose(derivatives[:3, :, k], expected, rtol, rtol / 10)
    assert np.isfinite(derivatives).all()


def test_any_other_law_is_refused_only_when_traced():
    one = margin("skewnorm", 2.0, 0.0, 1.0)
    assert one.cdf(one.quantile(0.3)) == pytest.approx(0.3)
    for method in (one.quantile, one.cdf):
        with pytest.raises(lpjax.NotApplicableError, match="skewnorm has no formulas in JAX"):
            jax.jit(method)(0.3)


def test_the_docstring_lists_the_laws():
    listed = lpjax.Model.__doc__.partition("for any other:")[2].partition(".")[0]
    assert listed.replace(",", " ").split() == list(NAMES)


@pytest.mark.compile_bound
@pytest.mark.thorough_unless("^lognorm")
@pytest.mark.parametrize("name", NAMES)
def test_traced_parameters_are_valid_where_scipys_are(name):
    law = getattr(stats, name)
    values = np.array([-1.5, 0.0, 0.5, 2.0, np.nan])
    grid = [axis.ravel() for axis in np.meshgrid(*[values] * law.numargs, 0.0, values)]
    one = margin(name, *dict(CASES)[name], 0.0, 1.0)
    found = jax.jit(lambda p: with_parameters(one, p).quantile(0.3))(grid)
    with warnings.catch_warnings(action="ignore"):
        valid = ~np.isnan(law.support(*grid)[0] + sum(grid))
    np.testing.assert_array_equal(~np.isnan(found), valid)


def test_zeros_keep_their_share_and_their_law_its_start():
    one, u = margin("lognorm", 0.8, 0.0, 3.0, zeros=0.25), np.array([0, 0.1, 0.25, 0.4, 0.99])
    assert jax.tree.leaves(one) == [0.8, 3.0]
    share = np.maximum(u - 0.25, 0) / 0.75
    exact = stats.lognorm.ppf(share, 0.8, 0, 3)
    np.testing.assert_allclose(jax.jit(one.quantile)(u), exact, rtol=1e-13)
    np.testing.assert_allclose(jax.jit(one.upper_quantile)(1 - u), exact, rtol=1e-13)
    np.testing.assert_allclose(jax.jit(one.cdf)(exact), np.maximum(u, 0.25), rtol=1e-13)
    by_u = jax.jit(jax.grad(lambda m, u: m.quantile(u).sum(), 1))
    density = 0.75 * stats.lognorm.pdf(exact[3:], 0.8, 0, 3)
    np.testing.assert_allclose(by_u(one, u), [0, 0, 0, *1 / density], rtol=1e-10)


def test_a_jump_from_zero_has_no_derivative_in_u():
    one = margin("expon", 5.0, 3.0, zeros=0.25)
    by_law, by_u = jax.jit(jax.grad(lambda m, u: m.quantile(u), (0, 1)))(one, 0.625)
    assert jnp.isnan(by_u) and by_law.parameters[-1] == pytest.approx(np.log(2))
