"""A model as a pytree, under jit, vmap and grad."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from scipy import stats

import lpjax
from lpjax import Model, runs
from lpjax._margins.columns import two_sided_quantiles
from lpjax._margins.margin import LawMargin, Margin, TailMargin
from lpjax._margins.pareto import Tail
from tests.support.data import real_file
from tests.support.stats import Z_LIMIT

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(0)
VALUES, ONES = np.arange(1.0, 101.0), np.ones(100, int)
DTYPES = [np.float64, np.float32]


def tailed(shape, bound=None, scale=4.0):
    """Uniform on 11 to 90, with a tenth in each tail."""
    lower = Tail(11.0, 0.1, shape, scale, bound and 101 - bound)
    return TailMargin(VALUES, ONES, lower, Tail(90.0, 0.1, shape, scale, bound))


def model_of(*margins, p=2.0):
    return Model(lpjax.GumbelCopula(p, len(margins)), list(map(str, range(len(margins)))), margins)


def stacked(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@pytest.fixture(scope="module")
def model():
    table = np.random.default_rng(0).lognormal(size=(400, 4))
    table[:100, 1] = 0
    table[:, 3] = table[:, 3].round(1)
    margins = {"x1": "tails", "x2": "lognorm", "x3": "tails"}
    copula = lpjax.GumbelCopula(2.0, 4)
    found = Model.from_data(copula, table, margins=margins, bounds={"x3": (0, 40)})
    return dataclasses.replace(found, fit={"rows": 400, "notes": ["a"]})


@pytest.mark.compile_bound(False)
@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
def test_traced_rows_are_the_eager_ones(model, x64):
    with jax.enable_x64(x64):
        model = dataclasses.replace(model, copula=lpjax.GumbelCopula(2.0, 4))
        u = model.copula.sample(KEY, 2000)
        eager, traced = model.to_data_scale(u), jax.jit(Model.to_data_scale)(model, u)
        closed = jax.jit(lambda key: model.sample(key, 2000))(KEY)
    assert type(eager) is np.ndarray and eager.dtype == np.float64
    assert traced.dtype == closed.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(traced, eager, rtol=1e-12 if x64 else 1e-4)
    assert np.isclose(closed, eager, rtol=1e-10 if x64 else 1e-3).mean() > 0.999


@pytest.mark.parametrize("dtype", DTYPES)
def test_steps_fall_where_the_eager_ones_do_and_the_cdf_undoes_them(dtype):
    counts = np.random.default_rng(0).integers(1, 4, 100)
    both = model_of(Margin(VALUES, counts), Margin(VALUES[:7], ONES[:7]))
    edges = (np.cumsum(counts) / counts.sum()).astype(dtype)
    u = np.concatenate([edges, np.nextafter(edges, 0), np.nextafter(edges, 2), [0, -1, np.nan]])
    u = np.column_stack([u, u]).astype(dtype)
    np.testing.assert_array_equal(jax.jit(both.to_data_scale)(u), both.to_data_scale(u))
    x = np.column_stack([VALUES, VALUES % 7 + 1]).astype(dtype)
    for run in (jax.jit, lambda f: f):
        levels = run(both.to_unit_scale)(x)
        np.testing.assert_allclose(levels[:, 0], edges, rtol=3 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(run(both.to_data_scale)(levels), x)
        ends = run(both.to_unit_scale)(np.array([[-np.inf, np.inf], [np.nan, 99]], dtype))
        np.testing.assert_array_equal(ends, [[0, 1], [np.nan, 1]])


def test_average_ties_give_the_middle_of_each_step():
    zeros = LawMargin(VALUES, ONES, "expon", (0, 1), 0.4)
    three = model_of(Margin([1, 2], [3, 1]), zeros, tailed(0.0, 98.0))
    x, capped = np.array([[1, 0, 98], [2, np.log(2), 3]]), 0.1 * np.exp(-2)
    expected = [[3 / 8, 0.2, 1 - capped / 2], [7 / 8, 0.7, capped / 2]]
    np.testing.assert_allclose(three.to_unit_scale(x, ties="average"), expected)
    np.testing.assert_allclose(three.to_unit_scale(x), [[0.75, 0.4, 1], [1, 0.7, capped]])
    with pytest.raises(ValueError, match="ties = 'min'"):
        three.to_unit_scale(x, ties="min")


@jax.jit
def both_ways(model, u):
    def values(model):
        return two_sided_quantiles(tuple(model.margins), u, u[:, ::-1])

    x = values(model)
    return (
        x,
        jax.jacrev(values)(model),
        model.to_unit_scale(x),
        jax.jacrev(Model.to_unit_scale)(model, x),
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [-1.5, -0.3, 0.0, 1e-9, 0.02, 0.7])
def test_both_tails_are_scipys_far_out(shape, dtype):
    small = np.array([0.09, 1e-3, 1e-30, 0], dtype)
    model, u = model_of(tailed(shape), tailed(shape)), np.column_stack([small, 1 - small])
    x, derivatives, back, by_cdf = both_ways(model, u)

    def excess(shape):
        return stats.genpareto.isf(small.astype(float) / 0.1, shape, scale=4)

    rtol, finite = 1e-12 if dtype == np.float64 else 2e-5, np.isfinite(excess(shape))
    np.testing.assert_allclose(x, np.column_stack([11 - excess(shape), 90 + excess(shape)]), rtol)
    np.testing.assert_allclose(back[:2], u[:2], rtol=300 * rtol)
    with np.errstate(invalid="ignore"):
        by_shape = (excess(shape + 1e-6) - excess(shape - 1e-6)) / 2e-6
    for j, (side, sign) in enumerate([("lower", -1), ("upper", 1)]):
        tail = getattr(derivatives.margins[j], side)
        np.testing.assert_allclose(sign * tail.scale[finite, j], excess(shape)[finite] / 4, rtol)
        np.testing.assert_allclose(sign * tail.shape[finite, j], by_shape[finite], 1e-7 + 5 * rtol)
        # The cdf at a fixed x moves against the quantile.
        density = 0.1 * stats.genpareto.pdf(excess(shape)[:2], shape, scale=4)
        moved = getattr(by_cdf.margins[j], side).shape[:2, j]
        np.testing.assert_allclose(moved, -sign * density * by_shape[:2], 1e-6 + 500 * rtol)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((derivatives, by_cdf)))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tail_that_ends_at_zero_keeps_its_digits(dtype):
    one = TailMargin(VALUES, ONES, Tail(11.0, 0.1, -0.7, 7.7), None)
    u = np.array([1e-2, 1e-20], dtype)
    x = np.asarray(jax.jit(one.quantile)(u))
    np.testing.assert_allclose(x, 11 * (10 * u) ** 0.7, rtol=2e-5)
    np.testing.assert_allclose(jax.jit(one.cdf)(x), u, rtol=5e-5)
    gradient = jax.jit(jax.grad(lambda m: m.quantile(u).sum()))(one)
    assert gradient.lower.scale == pytest.approx(np.sum(x - 11) / 7.7, rel=1e-5)


def assert_mean_is(estimates, expected):
    """Within the error of the mean, which must be small enough to notice 10%."""
    error = np.std(estimates, ddof=1) / np.sqrt(len(estimates))
    assert abs(np.mean(estimates) - expected) < Z_LIMIT * error < 0.1 * abs(expected)


@pytest.mark.slow
@pytest.mark.compile_bound(False)
def test_a_mean_has_the_gradient_of_its_closed_form():
    lognormal = LawMargin(VALUES, ONES, "lognorm", (0.5, 0.0, 2.0), 0.3)
    model = model_of(tailed(0.2), tailed(0.0), tailed(0.5, 98.0), lognormal)
    gradient = jax.grad(lambda m, key: m.sample(key, 20_000).sum(1).mean())
    found = jax.jit(jax.vmap(gradient, (None, 0)))(model, jax.random.split(KEY, 40))
    for margin, shape in zip(found.margins, (0.2, 0.0), strict=False):
        assert_mean_is(margin.upper.scale, 0.1 / (1 - shape))
        assert_mean_is(margin.lower.shape, -0.4 / (1 - shape) ** 2)

    def capped(shape, scale):
        return 0.1 * scale / (1 - shape) * (1 - (1 + shape * 8 / scale) ** (1 - 1 / shape))

    by_shape, by_scale = jax.grad(capped, (0, 1))(0.5, 4.0)
    assert_mean_is(found.margins[2].upper.shape, by_shape)
    assert_mean_is(found.margins[2].upper.scale, by_scale)
    assert_mean_is(found.margins[3].parameters[0], 0.7 * np.exp(0.125))
    assert_mean_is(found.margins[3].parameters[2], 0.7 * np.exp(0.125))
    # The copula does not move the mean of a sum.
    assert abs(found.copula.p.mean()) < Z_LIMIT * found.copula.p.std() / np.sqrt(40)


@jax.jit
def gradients_in_p(model, keys):
    def means(copula, key):
        x = dataclasses.replace(model, copula=copula).sample(key, 10_000)
        return jnp.stack([x.prod(axis=1).mean(), x.min(axis=1).mean()])

    return jax.lax.map(lambda key: jax.jacfwd(means)(model.copula, key).p, keys)


def exact_means(model, p):
    """E X₁X₂ and E min(X₁, X₂) by sums over Gumbel's cdf, for margins with few enough values."""
    grid = np.union1d([0], np.concatenate([margin.values for margin in model.margins]))
    u, v = (
        np.array([m.counts[m.values <= x].sum() for x in grid[:-1]]) / m.counts.sum()
        for m in model.margins
    )
    with np.errstate(divide="ignore"):
        cdf = np.exp(-((np.abs(np.log(u[:, None])) ** p + np.abs(np.log(v)) ** p) ** (1 / p)))
    both, gaps = 1 - u[:, None] - v + cdf, np.diff(grid)
    return np.array([gaps @ both @ gaps, gaps @ both.diagonal()])


@pytest.mark.compile_bound(False)
@pytest.mark.parametrize(
    "table", ["ties and zeros", pytest.param("loss.csv", marks=pytest.mark.slow)]
)
def test_observed_margins_pass_the_copulas_gradient_on(table):
    if table == "loss.csv":
        values = np.log1p(lpjax.read_table(real_file(table)).values[:, :2])
    else:
        values = np.random.default_rng(0).gamma(2, size=(500, 2)).round(1)
        values[:200, 0] = 0
    model = Model.from_data(lpjax.GumbelCopula(1.6, 2), values)
    expected = (exact_means(model, 1.6001) - exact_means(model, 1.5999)) / 2e-4
    found = gradients_in_p(model, jax.random.split(KEY, 100))
    for estimates, exact in zip(found.T, expected, strict=True):
        assert_mean_is(estimates, exact)


def test_the_steps_derivatives_add_up_to_the_steps():
    one = dataclasses.replace(tailed(0.2), upper=Tail(90.5, 0.1, 0.2, 4.0))
    u = np.linspace(0.05, 0.95, 90_001)
    x = np.linspace(*one.quantile(u[[0, -1]]), 90_001)
    for method, points in ((one.quantile, u), (one.cdf, x)):
        derivatives = jax.jit(jax.grad(lambda at, f=method: f(at).sum()))(points)
        assert np.trapezoid(derivatives, points) == pytest.approx(np.ptp(method(points)), rel=1e-4)


@pytest.mark.parametrize("values", [VALUES[:5], np.append(VALUES[:50], VALUES[:50] + 1000)])
def test_a_coarse_column_gives_nan_only_where_it_counts(values):
    both = model_of(Margin.from_data(values), Margin(VALUES, ONES))
    gradient = jax.jit(jax.grad(lambda u, weights: weights @ both.to_data_scale(u)))
    np.testing.assert_allclose(gradient(jnp.array([0.1, 0.3]), np.ones(2)), [np.nan, 100])
    np.testing.assert_allclose(gradient(jnp.array([0.1, 0.3]), np.eye(2)[1]), [0, 100])


@pytest.mark.slow
def test_an_update_is_checked_and_saved_and_nothing_recompiles(model, tmp_path):
    traces, optimiser = [], optax.adam(0.01)

    @jax.jit
    def step(model, state):
        traces.append(1)
        gradient = jax.grad(lambda m: m.sample(KEY, 500).max(axis=1).mean())(model)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(model, updates), state

    trained, state = step(*step(model, optimiser.init(model)))
    trained.check()
    trained.save(tmp_path / "model.json")
    again = Model.load(tmp_path / "model.json")
    step(again, state)
    assert len(traces) == 1 and again.fit == model.fit
    assert jax.tree.leaves(again) == jax.tree.leaves(trained)
    assert again.margins[0].upper.scale < model.margins[0].upper.scale and again.copula.p > 2
    assert list(lpjax.parameters(model))[:2] == ["p", "margins[0].lower.shape"]
    assert len(jax.tree.leaves(model)) == 11


@pytest.mark.parametrize(
    ("name", "column", "cause"),
    [
        ("margins[0].upper.scale", 0, "'x1', a tail needs .* its scale is -1"),
        ("parameters[0]", 1, r"'x2', the parameters \[-1.0, .* not valid for lognorm"),
    ],
)
def test_a_bad_parameter_raises_or_spoils_its_column(model, name, column, cause):
    leaves = lpjax.parameters(model) | {name: -1.0}
    bad, u = jax.tree.structure(model).unflatten(leaves.values()), np.full((2, 4), 0.5)
    for call in (bad.check, bad.to_json, lambda: bad.sample(KEY, 2), lambda: lpjax.risk(bad)):
        with pytest.raises(ValueError, match=cause):
            call()
    for method in (Model.to_data_scale, Model.to_unit_scale):
        assert (np.isnan(jax.jit(method)(bad, u)) == (np.arange(4) == column)).all()


def test_a_stacked_model_broadcasts_or_is_refused(model):
    members = [model, jax.tree.map(lambda leaf: 1.1 * leaf, model)]
    batch, u = stacked(*members), np.random.default_rng(0).random((200, 1, 4))
    for method, points in ((Model.to_data_scale, u), (Model.to_unit_scale, 9 * u)):
        expected = np.concatenate([method(one, points) for one in members], axis=1)
        np.testing.assert_allclose(method(batch, points), expected, rtol=1e-13)
        np.testing.assert_allclose(jax.jit(method)(batch, points), expected, rtol=1e-11)
    margins_alone = dataclasses.replace(batch, copula=model.copula)
    rows = batch.to_data_scale(model.copula.sample(KEY, (5, 2)))
    np.testing.assert_array_equal(margins_alone.sample(KEY, 5), rows)
    copula_alone = dataclasses.replace(model, copula=batch.copula)
    assert copula_alone.to_data_scale(u).shape == (200, 2, 4)
    with pytest.raises(ValueError, match="do not broadcast"):
        batch.to_data_scale(u[:, 0])
    for one in (margins_alone, copula_alone):
        calls = (Model.to_json, lpjax.risk, lambda m: m.sample(KEY, 2, frame="pandas"))
        for call in (*calls, lambda m: runs.Run(m, 2)):
            with pytest.raises(
                ValueError, match=r"one (model|copula), not a batch of shape \(2,\)"
            ):
                call(one)


@pytest.mark.slow
def test_strict_promotion_changes_nothing(model):
    def gradient():
        total = jax.grad(lambda m: m.to_unit_scale(1.1 * m.sample(KEY, 50), ties="average").sum())
        return jax.tree.leaves(total(model))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = gradient()
    np.testing.assert_allclose(strict, gradient(), equal_nan=False)


def test_other_observations_are_another_program():
    quantile = jax.jit(lambda margin: margin.quantile(0.5))
    assert [quantile(Margin(VALUES + shift, ONES)) for shift in (0, 1)] == [50, 51]


@pytest.mark.slow
def test_a_model_survives_export_pickle_and_flax(model):
    pytest.importorskip("flatbuffers")
    u, other = np.full((3, 4), 0.97), jax.tree.map(lambda leaf: 1.1 * leaf, model)
    exported = jax.export.export(jax.jit(lambda m, u: (m, m.to_data_scale(u))))(model, u)
    returned, rows = jax.export.deserialize(exported.serialize()).call(other, u)
    np.testing.assert_allclose(rows, other.to_data_scale(u), rtol=1e-12)
    restored = serialization.from_bytes(model, serialization.to_bytes(other))
    for copy in (returned, restored, pickle.loads(pickle.dumps(other))):
        assert copy.to_json() == other.to_json()


@pytest.mark.slow
def test_an_exported_program_takes_any_number_of_rows(model):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 4"), np.float64)
    exported = jax.export.export(jax.jit(model.to_data_scale))(shape)
    u = np.random.default_rng(0).random((50, 4))
    np.testing.assert_allclose(exported.call(u), model.to_data_scale(u), rtol=1e-12)
    draw = jax.export.export(jax.jit(lambda m, key: m.sample(key, 50)))(model, KEY)
    np.testing.assert_allclose(draw.call(model, KEY), model.sample(KEY, 50), rtol=1e-10)


def test_more_columns_add_no_searches_or_formulas(model):
    def program(repeats):
        wide, u = model_of(*model.margins * repeats), np.full((3, 4 * repeats), 0.5)
        return jax.jit(two_sided_quantiles).lower(wide.margins, u, u).as_text()

    few, many = program(2), program(30)
    for operation in ("stablehlo.while", "stablehlo.log ", "stablehlo.gather"):
        assert 0 < few.count(operation) == many.count(operation)


@pytest.mark.slow
def test_named_margins_serve_a_joint_distribution(model):
    dist = pytest.importorskip("numpyro.distributions")
    from lpjax.numpyro import JointDistribution

    laws = [("lognorm", (0.5, 0, 2)), ("weibull_min", (1.5, 0, 3))]
    named = model_of(*(LawMargin(VALUES, ONES, *law) for law in laws))
    joint = JointDistribution(named.copula, named.margins)
    same = JointDistribution(named.copula, [dist.LogNormal(np.log(2), 0.5), dist.Weibull(3.0, 1.5)])
    x = np.array([[1e-3, 2.0], [3.0, 40.0], [-1.0, 1.0]])
    log_prob = jax.jit(lambda d: d.log_prob(x))
    np.testing.assert_allclose(log_prob(joint), log_prob(same), rtol=1e-10)
    np.testing.assert_allclose(joint.sample(KEY, (5,)), named.sample(KEY, 5), rtol=1e-10)
    assert joint.support(x).tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"margins\[0\]: it has atoms"):
        JointDistribution(model.copula, model.margins)
