"""What makes a batch, how it is indexed, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import lpjax
from lpjax import Nest
from lpjax.generators import Clayton, Exponential, FromFunction, FromRadial
from lpjax.measures import FromTail, Harmonic
from tests.release.second.own_families import TwoRates
from tests.support.batches import BATCHES, T, clayton
from tests.support.kinds import Polynomial

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(6)
PAIR = lpjax.GumbelCopula([2.0, 3.0], 2)
U = np.random.default_rng(0).uniform(size=(20, 2))


class Skewed(lpjax.Copula):
    """Gumbel's copula of u^shares, times independence of the rest. `shares` is one parameter."""

    p: jax.Array
    shares: jax.Array
    dim = 2

    def ranges(self):
        return {"p": lpjax.Interval(1), "shares": lpjax.Interval(0, 1)}

    def cdf_kernel(self, u):
        part = u ** self.shares[:, None]
        return lpjax.GumbelCopula(self.p, 2).cdf_kernel(part) * (u / part).prod(axis=0)

    def draw_row(self, key, dtype):
        first, second = jax.random.split(key)
        joint = lpjax.GumbelCopula(self.p, 2).sample(first, dtype=dtype)
        free = jax.random.uniform(second, (2,), dtype)
        return jnp.maximum(joint ** (1 / self.shares), free ** (1 / (1 - self.shares)))


def mixture(x, rates, share):
    return share * jnp.exp(-rates[0] * x) + (1 - share) * jnp.exp(-rates[1] * x)


def mean_of_exponentials(x, rates):
    return jnp.mean(jnp.exp(-rates * x))


def test_parameters_broadcast_and_the_batch_is_indexed_as_an_array():
    batch = clayton([[1.0], [2.0]], [1.0, 1.5, 2.0])
    assert batch.batch_shape == (2, 3) and batch.generator.batch_shape == (2, 1)
    assert repr(batch[1, 0]) == repr(clayton(2.0, 1.0))
    assert jax.tree.structure(batch[1, 0]) == jax.tree.structure(clayton(2.0, 1.0))
    shapes = [batch[i].batch_shape for i in (1, np.s_[:, :2], np.s_[..., None], [0, 0, 1])]
    assert shapes == [(3,), (2, 2), (2, 3, 1), (3, 3)]
    assert batch[0][np.array([True, False, True])].p.tolist() == [1, 2]
    assert [float(one.p) for one in PAIR] == [2, 3]
    assert_allclose(jax.jit(lambda i: PAIR[i].p)(np.array([1, 2])), [3, np.nan])
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="not a batch"):
        batch[0, 0][0]


@pytest.mark.parametrize("name", ["clayton", "nested", "class"])
def test_a_stacked_copula_is_a_batch(name):
    build, u = BATCHES[name], np.full(BATCHES[name](0.0).dim, 0.7)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(build, T))
    for batch in (stacked, jax.vmap(build)(T)):
        assert batch.batch_shape == (3,)
        assert_allclose(batch.cdf(u), build(T).cdf(u), rtol=1e-12)


def test_an_empty_batch_and_a_batch_of_one_keep_their_axes():
    for size in (0, 1):
        batch = lpjax.GumbelCopula(np.full(size, 2.0), 2)
        assert batch.sample(KEY, 4).shape == (4, size, 2)
        assert batch.logpdf(U[:, None]).shape == (20, size)


def test_a_vector_that_the_formulas_need_is_one_parameter():
    shares, p = np.array([0.3, 0.8]), np.array([2.0, 3.0])
    assert Skewed(2.0, shares).batch_shape == ()
    each = [Skewed(x, shares).cdf(U[0]) for x in p]
    for batch in (Skewed(p, shares), jax.vmap(Skewed, (0, None))(p, shares)):
        assert batch.batch_shape == (2,) and batch[1].shares.shape == (2,)
        assert_allclose(batch.cdf(U[0]), each, rtol=1e-12)
    assert Skewed(2.0, np.tile(shares, (5, 1))).sample(KEY, 3).shape == (3, 5, 2)
    # As long as the dimension, and yet a batch.
    assert Polynomial(b=0.1, a=np.array([0.2, 0.4])).batch_shape == (2,)
    assert TwoRates(np.array([2.0, 4.0])).batch_shape == (2,)


def test_the_same_holds_for_the_parameters_of_a_function():
    rates = np.array([1.0, 4.0])
    assert FromFunction(mixture, (rates, 0.5)).batch_shape == ()
    assert FromFunction(mixture, (rates, np.linspace(0.1, 0.9, 100))).batch_shape == (100,)
    assert FromFunction(mixture, (np.tile(rates, (3, 1)), 0.5)).batch_shape == (3,)
    assert FromRadial(lambda u, a: u**a, rates).batch_shape == (2,)
    assert FromTail(lambda t, a: t**-a, rates).batch_shape == (2,)
    # This formula takes any shape, so only stacking says that there are several.
    table = np.tile(rates, (3, 1))
    assert FromFunction(mean_of_exponentials, table).batch_shape == ()
    assert jax.vmap(lambda x: FromFunction(mean_of_exponentials, x))(table).batch_shape == (3,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lpjax.GumbelCopula([2, 0.5, 0.1], 3), r"p\[1\] = 0.5 .* \[1, inf\)"),
        (lambda: lpjax.GalambosCopula([[1, 2], [np.nan, 1]], 3), r"p\[1, 0\] = nan"),
        (lambda: clayton([1, -0.6]), r"theta\[1\] = -0.6 .* \[-0.5, inf\)"),
        (lambda: Harmonic([1, 0]), r"a\[1\] = 0.0"),
        (lambda: Nest([1, 3], [0, Nest(2, [1, 2])]), r"p\[1\] = 2.0, below its parent's p = 3.0"),
        (lambda: Polynomial(0.6, np.array([0, 0.5])), r"member \[1\] .* b = 0.6 .* \[-1.5, 0.5\]"),
        (lambda: BATCHES["function"](np.array([1, -1.0])), r"member \[1\] of the batch: phi"),
        (lambda: clayton([1, -0.5]).logpdf([0.5] * 3), r"member \[1\] .* no density"),
        (lambda: lpjax.GumbelCopula([2, 3], 1001).logpdf([0.5] * 1001), "^dim = 1001"),
        (lambda: lpjax.with_parameters(PAIR, {"p": [2, 0]}), r"p\[1\] = 0.0"),
        (lambda: lpjax.Link(PAIR[0])([[0], [np.inf]]), r"z\[1\] = \[inf\]"),
        (lambda: lpjax.Link(PAIR[0]).inverse(PAIR.with_p(np.array([2, 1.0]))), r"p\[1\] = 1.0"),
        (lambda: clayton([1, 2], [1, 2, 3]), r"theta has \(2,\), p has \(3,\)"),
        (lambda: Nest([1, 1], [0, Nest([2, 2, 2], [1, 2])]), "do not broadcast"),
        (lambda: lpjax.sample_survival(KEY, Clayton([1, 2]), [1, 2, 3], 2), "do not broadcast"),
        (lambda: PAIR.logpdf(U), r"shape \(20,\) do not broadcast against the batch shape \(2,\)"),
        (lambda: PAIR.sample(KEY, 2**30), "more than 2147483647 rows"),
        (lambda: lpjax.fit(PAIR, U), r"takes one copula, not a batch of shape \(2,\)"),
        (lambda: lpjax.goodness_of_fit(KEY, PAIR, U), "takes one copula"),
        (lambda: lpjax.runs.Run(PAIR, 10), "takes one copula"),
        (lambda: lpjax.families.describe(PAIR), "takes one copula"),
        (lambda: PAIR.sample_coupled(KEY, 10), "takes one copula"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "build",
    [
        lambda p: lpjax.GumbelCopula(p, 2),
        lambda p: clayton(p - 2, 1.5, 2),
        lambda p: lpjax.GalambosCopula(p - 1, 2),
        lambda p: lpjax.NestedCopula(Exponential(), Nest(1.2, [0, Nest(p, [1, 2])])),
    ],
    ids=["gumbel", "clayton", "galambos", "nested"],
)
@pytest.mark.thorough_unless("gumbel")
def test_a_traced_invalid_member_spoils_itself_alone(build):
    def results(p):
        copula = build(p)
        u = jnp.full(copula.dim, 0.6)
        return jnp.stack([copula.sample(KEY, 5).sum(axis=(0, 2)), copula.logpdf(u), copula.cdf(u)])

    @jax.jit
    def outcome(p):
        values, pull = jax.vjp(results, p)
        return jnp.concatenate([values, *jax.vmap(pull)(jnp.eye(3)[..., None] * jnp.ones(3))])

    good, bad = outcome(np.array([2.5, 2.0, 3.0])), outcome(np.array([2.5, 0.5, 3.0]))
    assert np.isnan(bad[:, 1]).all()
    assert_allclose(bad[:, ::2], good[:, ::2], rtol=1e-10, equal_nan=False)
    assert jax.jit(lambda p: build(p).is_valid())(np.array([2.5, 0.5])).tolist() == [True, False]


def test_checkify_finds_an_invalid_member():
    draw = checkify.checkify(lambda p: lpjax.GumbelCopula(p, 2).sample(KEY), checkify.index_checks)
    assert jax.jit(draw)(np.array([2.0, 3.0]))[0].get() is None
    assert "out-of-bounds" in jax.jit(draw)(np.array([2.0, 0.5]))[0].get()


def test_new_values_compile_nothing(caplog):
    def use(p):
        batch = lpjax.GumbelCopula(p, 2)
        lpjax.expectation(KEY, jnp.sum, batch, 4)
        return batch.logpdf(batch.sample(KEY, 4)), batch.tau()

    with jax.log_compiles():
        use(np.linspace(1, 2, 7))
        assert "Compiling" in caplog.text
        caplog.clear()
        use(np.linspace(2, 3, 7))
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_batch_of_any_size_is_exported():
    def function(batch):
        return batch.logpdf(batch.sample(KEY, 2))

    p = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), np.float64)
    exported = jax.export.export(jax.jit(function))(jax.tree.map(lambda _: p, PAIR))
    loaded = jax.export.deserialize(exported.serialize())
    assert_allclose(loaded.call(PAIR), function(PAIR), rtol=1e-10)


def test_a_model_takes_a_batch_of_copulas():
    def model(copula):
        return lpjax.Model.from_data(copula, 1 + U, ["a", "b"], margins="lognorm")

    batch = model(PAIR)
    rows = batch.sample(KEY, 5)
    assert batch.batch_shape == (2,) and rows.shape == (5, 2, 2)
    assert_allclose(rows[:, 1], model(PAIR[1]).sample(KEY, 10)[1::2], rtol=1e-12)
    assert_allclose(jax.jit(lambda m: m.sample(KEY, 5))(batch), rows, rtol=1e-9)
    assert batch[1].to_json() == model(PAIR[1]).to_json()
    for refused in (batch.to_json, lambda: lpjax.plots.overview(batch, 1 + U)):
        with pytest.raises(ValueError, match="takes one model, not a batch"):
            refused()


def test_a_model_passes_through_grad_of_jit_of_vmap():
    model, u = lpjax.Model.from_data(PAIR[0], 1 + U, ["a", "b"]), U[:4]
    inside = jax.grad(lambda u: jax.jit(jax.vmap(model.to_data_scale))(u).sum())(u)
    assert_allclose(inside, jax.grad(lambda u: model.to_data_scale(u).sum())(u), equal_nan=False)
    assert inside.any()
