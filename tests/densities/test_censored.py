"""Censored likelihoods and the survival function, against the definitions in mpmath."""

import collections
import csv
import functools
import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from lpjax import RotatedCopula
from lpjax.families import FAMILIES
from tests.support.boxes import as_nest, copula_of, log_mass, log_tied_survival
from tests.support.kinds import Polynomial

TOLERANCES = {"float64": 1e-9, "float32": 2e-3}


def flat(p, dim):
    return [p, list(range(dim))]


def pairs(root, first, second):
    return [root, [0, [first, [1, 3]], [second, [2, 4]]]]


def expected(model, u, codes, digits=200):
    with mp.workdps(digits):
        rows = zip(np.asarray(u, float).tolist(), np.broadcast_to(codes, np.shape(u)), strict=True)
        return np.array([float(log_mass(*model, *row)) for row in rows])


def reference_rows():
    """Derivatives of the cdf at 120 digits, by family and tree."""
    groups = collections.defaultdict(lambda: collections.defaultdict(list))
    with (Path(__file__).parent / "nested_values.csv").open() as file:
        for row in csv.DictReader(file):
            groups[row["family"], row["tree"]][row["parameter"]].append(row)
    return groups


REFERENCE = reference_rows()


@pytest.mark.parametrize("model", REFERENCE, ids="-".join)
@pytest.mark.thorough_unless(r"^clayton-\[1.25")
@pytest.mark.compile_bound
def test_reference_values(model):
    family, tree = model
    for theta, rows in REFERENCE[model].items():
        values = {"theta": float(theta)} if theta else {}
        copula = FAMILIES[family].nest(as_nest(json.loads(tree)), **values)
        u, codes, cdf, logs = (
            np.resize(np.array([row[name].split() for row in rows], float), (9, size))
            for name, size in zip(
                ("u", "censored", "cdf", "logpdf"), (copula.dim,) * 2 + (1, 1), strict=True
            )
        )
        np.testing.assert_allclose(copula.cdf(u), cdf[:, 0], rtol=1e-9)
        np.testing.assert_allclose(copula.logpdf(u, codes), logs[:, 0], rtol=0, atol=1e-9)
        plain = ~codes.any(axis=1)
        np.testing.assert_allclose(copula.logpdf(u)[plain], logs[plain, 0], rtol=0, atol=1e-9)


def hard_rows(dim, dtype, count=20):
    """Central points, and some columns or all of them near 1, at like or unlike distances."""
    rng = np.random.default_rng(dim)
    shape = (count // 4, dim)
    like = 10 ** -(rng.uniform(0.5, 6.5, (count // 4, 1)) * rng.uniform(0.7, 1, shape))
    unlike, central = 10 ** -rng.uniform(0.1, 6.5, shape), rng.uniform(0.02, 0.98, shape)
    u = 1 - np.vstack([like, unlike, central, np.where(rng.random(shape) < 0.5, central, like)])
    codes = rng.choice([-1, 0, 1], u.shape, p=[0.2, 0.25, 0.55])
    codes[::3] = 1
    return u.astype(dtype), codes


SWEEPS = {
    "clayton": [("clayton", t, flat(p, 5)) for t, p in [(2, 1), (2, 1.01), (0.3, 6), (-0.125, 1)]],
    "nested": [("clayton", 2, pairs(*p)) for p in [(1, 2, 3), (1, 1, 3), (1.5, 1.5, 8)]],
    "frank": [("frank", t, flat(p, 5)) for t, p in [(5, 1), (2, 2)]],
    "joe": [("joe", t, flat(p, 5)) for t, p in [(1, 1), (1.5, 1), (3, 2)]],
    "galambos-2": [("galambos", None, flat(p, 2)) for p in (0.25, 4)],
    "galambos-4": [("galambos", None, flat(p, 4)) for p in (0.25, 4)],
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(n, t) for n in SWEEPS for t in TOLERANCES],
)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_rows_whose_differences_cancel(name, dtype):
    for model in SWEEPS[name]:
        copula = copula_of(*model)
        u, codes = hard_rows(copula.dim, dtype)
        found = copula.logpdf(u, codes)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected(model, u, codes), 0, TOLERANCES[dtype])


@pytest.mark.parametrize(("dtype", "distance"), [("float64", 1e-9), ("float32", 1e-6)])
@pytest.mark.thorough_unless("float32")
@pytest.mark.compile_bound
def test_survival_of_clayton_far_out(dtype, distance):
    u = np.full(2, 1 - distance, dtype)
    found = copula_of("clayton", 2, flat(1, 2)).survival(u)
    assert found == pytest.approx(3 * float(1 - u[0]) ** 2, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("family", "theta", "powers", "dim"),
    [
        ("gumbel", None, [1.05, 2, 20], 12),
        ("amh", 0.5, [1], 5),
        ("joe", 2, [1], 12),
        ("galambos", None, [1.5], 8),
    ],
)
@pytest.mark.thorough
@pytest.mark.compile_bound
def test_survival_in_the_most_dimensions(family, theta, powers, dim):
    u = 1 - np.array([np.full(dim, 1e-12), np.geomspace(1e-3, 1e-13, dim)])
    for p in powers:
        model = (family, theta, flat(p, dim))
        found = np.log(copula_of(*model).survival(u))
        np.testing.assert_allclose(found, expected(model, u, 1, 90), atol=1e-7)


@pytest.mark.parametrize(
    ("family", "dim", "dtype", "error", "cases"),
    [
        ("clayton", 12, "float64", 1e-6, [(0.01, 1 + 2**-20, 0.9), (-(2**-5), 1 + 2**-20, 0.915)]),
        ("gumbel", 16, "float32", 2e-3, [(None, 10, 0.9726811647415161), (None, 2, 0.88671875)]),
    ],
)
@pytest.mark.compile_bound
@pytest.mark.thorough
def test_the_rounding_of_tied_columns_does_not_add_up(family, dim, dtype, error, cases):
    traced = jax.jit(lambda copula, u: copula.logpdf(u, censored=1))
    for theta, p, u in cases:
        found = traced(copula_of(family, theta, flat(p, dim)), np.full(dim, u, dtype))
        with mp.workdps(60):
            assert abs(float(found) - log_tied_survival(family, theta, p, [u], [dim])) < error


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_ten_columns_above_and_any_number_below():
    """Gumbel is independent at p = 1, where differences cancel the most."""
    u = np.random.default_rng(0).uniform(0.3, 0.999, (4, 40))
    u[0, :10], u[1, :10] = 0.85, 0.999
    codes = np.array([1] * 10 + [0, 0] + [-1] * 28)
    product = np.log(1 - u[:, :10]).sum(axis=1) + np.log(u[:, 12:]).sum(axis=1)
    np.testing.assert_allclose(lpjax.GumbelCopula(1.0, 40).logpdf(u, codes), product, atol=1e-8)
    found = lpjax.GumbelCopula(1.5, 40).logpdf(u, codes)[1]
    assert found == pytest.approx(
        expected(("gumbel", None, flat(1.5, 40)), u[1:2], codes, 130)[0], abs=1e-7
    )


@pytest.mark.compile_bound
@pytest.mark.slow
def test_lost_digits_give_nan_and_too_many_columns_are_refused():
    barely = lpjax.GumbelCopula(1 + 1e-13, 12)
    assert np.isnan(jax.jit(barely.survival)(np.full((2, 12), 1 - 1e-9))).all()
    with pytest.raises(lpjax.NotApplicableError, match=r"17 columns .* limit is 16"):
        copula_of("frank", 2, flat(2, 17)).survival(np.full(17, 0.5))


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_traced_codes_that_would_be_refused_give_nan():
    codes = np.array([[1] * 17 + [0] * 23, [2] + [0] * 39, [1] + [0] * 39, [0] * 40])
    found = jax.jit(lambda k: lpjax.GumbelCopula(2.0, 40).logpdf(np.full((4, 40), 0.5), k))(codes)
    assert np.isnan(found).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("codes", "cause"),
    [([0, 2], "holds 2"), ([0, 1, 0], "shape"), (["a", "b"], "codes"), ([0.5, 0], "0.5")],
)
def test_bad_codes_are_refused(codes, cause):
    with pytest.raises(ValueError, match=cause):
        lpjax.GumbelCopula(2.0, 2).logpdf([0.5, 0.5], codes)


@pytest.mark.slow
def test_edges_missing_values_and_the_end_of_the_support():
    u = np.array(
        [[1, 0.3], [0, 0.3], [0, 0.3], [1, 0.3], [1, 0.3], [np.nan, 0.3], [0.1, 0.1], [0.1, 0.1]]
    )
    codes = np.array([[-1, 1], [1, -1], [-1, 0], [1, 0], [0, 1], [1, 0], [0, -1], [0, 1]])
    found = jnp.exp(copula_of("clayton", -0.5, flat(1, 2)).logpdf(u, codes))
    np.testing.assert_allclose(found, [0.7, 0.3, 0, 0, 0, np.nan, 0, 1], rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_a_rotation_swaps_the_sides():
    inner, u = (
        copula_of("clayton", 2, flat(1.5, 3)),
        np.array([[1e-20, 0.25, 0.5], [0.125, 0.25, 0.5]]),
    )
    codes = np.array([[-1, 0, 1], [1, -1, -1]])
    with mp.workdps(200):
        rows = [
            ([1 - mp.mpf(a), b, 1 - c], k * [-1, 1, -1])
            for (a, b, c), k in zip(u, codes, strict=True)
        ]
        logs = [float(log_mass("clayton", 2, flat(1.5, 3), *row)) for row in rows]
    np.testing.assert_allclose(RotatedCopula(inner, [0, 2]).logpdf(u, codes), logs, rtol=1e-10)
    many, point = lpjax.GumbelCopula(2.0, 2000), np.full(2000, 0.75)
    assert RotatedCopula(many).survival(point) == pytest.approx(
        0.25 ** math.sqrt(2000), rel=1e-10, abs=0
    )


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_survival_without_a_density_and_of_a_kind_of_ones_own():
    u, extremal = np.array([[0.9, 0.8, 0.95], [1 - 1e-12] * 3]), ("extremal", None, flat(2, 3))
    np.testing.assert_allclose(
        np.log(copula_of(*extremal).survival(u)), expected(extremal, u, 1), 1e-10
    )
    for copula in (Polynomial(b=0.1, a=0.5), FAMILIES["harmonic"].build(2.0, 2, a=1.125)):
        np.testing.assert_allclose(copula.survival([0.7, 0.6]), copula.cdf([0.7, 0.6]) - 0.3, 1e-10)
    assert np.isnan(Polynomial(b=0.1, a=0.5).survival([1 - 1e-9, 1 - 1e-9]))
    with pytest.raises(lpjax.NotApplicableError, match="censored"):
        Polynomial(b=0.1, a=0.5).logpdf([0.5, 0.5], [0, 1])


def _loglik(family, tree, at, u, codes):
    """`at` holds theta if there is one, the powers, and a power of u as a margin's parameter."""
    copula = copula_of(family, 1.0 if family in ("clayton", "joe") else None, tree)
    copula, log_u = jax.tree.structure(copula).unflatten(at[:-1]), at[-1] * np.log(u)
    return copula.logpdf_from_logs(log_u, jnp.log(-jnp.expm1(log_u)), codes).sum()


def _exact_loglik(family, tree, u, codes, *at):
    values = iter(at)
    theta = next(values) if family in ("clayton", "joe") else None

    def with_powers(entry):
        return entry if isinstance(entry, int) else [next(values), list(map(with_powers, entry[1]))]

    model = (family, theta, with_powers(tree))
    points = [[mp.mpf(value) ** at[-1] for value in row] for row in u.tolist()]
    return sum(log_mass(*model, *row) for row in zip(points, codes, strict=True))


@pytest.mark.parametrize(
    ("family", "tree", "at"),
    [
        ("gumbel", flat(2, 3), [1.5, 1.25]),
        ("clayton", [2, [1, [3, [0, 2]]]], [2.0, 1.5, 2.5, 1.25]),
        ("joe", flat(2, 3), [1.5, 1.25, 1.25]),
        ("galambos", flat(2, 3), [1.5, 1.25]),
    ],
)
@pytest.mark.thorough_unless("gumbel")
@pytest.mark.compile_bound
@pytest.mark.slow
def test_first_and_second_derivatives_with_traced_codes(family, tree, at):
    u = np.array(
        [[0.3, 0.6, 0.8], [0.4, 1 - 1e-7, 1 - 2e-7], [1 - 1e-12, 0.9, 1 - 1e-3], [0.2, 0.5, 0.7]]
    )
    codes = np.array([[1, 0, -1], [0, 1, 1], [1, 1, 1], [-1, -1, -1]])
    exact, units = (
        functools.partial(_exact_loglik, family, tree, u, codes),
        np.eye(len(at), dtype=int),
    )
    with mp.workdps(120):
        first, second = (
            [float(mp.diff(exact, at, order.tolist(), h=mp.mpf(10) ** -12)) for order in orders]
            for orders in (units, units + units[-2])
        )

    @jax.jit
    def derivatives(at, codes):
        gradient = jax.grad(lambda at: _loglik(family, tree, at, u, codes))
        return jax.jvp(gradient, (at,), (units[-2] * 1.0,))

    np.testing.assert_allclose(derivatives(np.array(at), codes), [first, second], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_at_p_one_a_derivative_that_the_nodes_miss_is_nan():
    gradient = jax.jit(jax.grad(lambda c, u: jnp.log(c.survival(u))))
    copula = copula_of("clayton", 2.0, flat(1, 2))
    far, central = (gradient(copula, np.full(2, u)) for u in (1 - 1e-9, 0.5))
    assert far.generator.theta == pytest.approx(1 / 3, rel=1e-7) and np.isnan(far.p)
    with mp.workdps(50):
        derivative = mp.diff(lambda p: log_mass("clayton", 2, flat(p, 2), [0.5, 0.5], [1, 1]), 1)
    assert central.p == pytest.approx(float(derivative), rel=1e-9)


@pytest.mark.thorough
@pytest.mark.compile_bound
def test_many_blocks_vmap_and_sharded_rows_give_the_same():
    copula, (u, codes) = lpjax.GumbelCopula(1.5, 4), hard_rows(4, "float64", 2400)
    whole = copula.logpdf(u, codes)
    np.testing.assert_allclose(
        whole[::200], expected(("gumbel", None, flat(1.5, 4)), u[::200], codes[::200]), atol=1e-9
    )
    np.testing.assert_allclose(
        jax.vmap(copula.logpdf)(u[::200], codes[::200]), whole[::200], atol=1e-9
    )
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        found = copula.logpdf(jax.device_put(u, jax.P("rows")), codes)
    assert found.sharding.spec == jax.P("rows")
    np.testing.assert_allclose(found, whole, atol=1e-9)
