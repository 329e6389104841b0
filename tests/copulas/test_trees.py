"""Trees and flips as users write them, and in NumPyro, on devices and in exports."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import lpjax
from lpjax import Nest, NestedCopula, RotatedCopula
from lpjax.generators import Clayton, Exponential
from tests.support.nests import POWERS, tree

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(71)
GUMBEL = NestedCopula(Exponential(), tree(*POWERS))
ROTATED = RotatedCopula(NestedCopula(Exponential(), Nest(1.5, [1, Nest(3.0, [0, 2])])), [0])


def too_deep():
    nest = Nest(1.0, [0, 1])
    for column in range(2, 102):
        nest = Nest(1.0, [nest, column])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Nest(2.0, [0, Nest(1.5, [1, 2])]),
            r"\[1, 2\] has p = 1.5, below its parent's p = 2",
        ),
        (lambda: Nest(0.5, [0, 1]), "p = 0.5"),
        (lambda: Nest(float("nan"), [0, 1]), "p = nan"),
        (lambda: Nest(2.0, [0, Nest(3.0, [1, 0])]), "column 0 is repeated"),
        (lambda: NestedCopula(Exponential(), Nest(2.0, [0, 2])), "column 1 is missing"),
        (lambda: NestedCopula(Exponential(), Nest(2.0, [0])), "at least 2"),
        (lambda: NestedCopula(Exponential(), 2.0), "must be a Nest"),
        (lambda: NestedCopula(Clayton(-0.3), tree(*POWERS)), "theta = -0.3"),
        (lambda: Nest(2.0, []), "list of columns"),
        (lambda: Nest(2.0, [0, 1.5]), "member 1.5"),
        (lambda: Nest(2.0, range(10**12)), "0 to 9999"),
        (too_deep, "depth of 101 nests; the limit is 100"),
        (lambda: lpjax.with_parameters(GUMBEL, {"tree.p": 2.0}), "below its parent's"),
        (lambda: lpjax.sample_survival(KEY, Exponential(), tree(*POWERS), 5), "has 6 columns"),
        (lambda: RotatedCopula(GUMBEL, [6]), "column of flip"),
        (lambda: RotatedCopula(GUMBEL, [1, 1]), "twice"),
        (lambda: RotatedCopula(GUMBEL, [True, False]), "column of flip"),
        (lambda: RotatedCopula(GUMBEL, "all"), "None for all"),
    ],
)
def test_a_bad_tree_or_flip_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_copula_prints_as_the_code_that_builds_it():
    wide = Nest(1.25, [Nest(2.0 + k, range(6 * k, 6 * k + 6)) for k in range(4)])
    for copula in (GUMBEL, ROTATED, RotatedCopula(NestedCopula(Clayton(2.0), wide))):
        text = repr(copula)
        assert max(map(len, text.splitlines())) < 100
        for again in (
            eval(text, vars(lpjax) | vars(lpjax.generators)),
            pickle.loads(pickle.dumps(copula)),
        ):
            assert jax.tree.structure(again) == jax.tree.structure(copula)
            assert jax.tree.leaves(again) == jax.tree.leaves(copula)


def test_unconstrained_numbers_cannot_leave_the_valid_trees():
    free = lpjax.to_unconstrained(GUMBEL)
    assert list(free) == [
        "tree.p",
        "tree.nests[0].p",
        "tree.nests[0].nests[0].p",
        "tree.nests[1].p",
    ]
    np.testing.assert_allclose(jax.tree.leaves(lpjax.from_unconstrained(GUMBEL, free)), POWERS)
    z = np.random.default_rng(0).standard_cauchy((4, 2000)) * np.logspace(-9, 2, 2000)

    def powers(numbers):
        return np.array(
            jax.tree.leaves(jax.vmap(lambda one: lpjax.from_unconstrained(GUMBEL, one))(numbers))
        )

    # Strictly, and in float32 too: equal powers have no derivative through `sample`.
    root, middle, inner, other = powers(dict(zip(free, z, strict=True))).astype("float32")
    assert np.all((root > 1) & (middle > root) & (inner > middle) & (other > root))
    root, middle, *held = powers(dict(zip(list(free)[:2], z, strict=False)))
    assert np.all((root <= middle) & (middle <= 3.5) & (root <= 2.4))
    assert np.all(np.transpose(held) == [3.5, 2.4])


def of_pairs(powers):
    """A root, and a nest of two columns for each further power."""
    root, *others = powers
    pairs = [Nest(p, [2 * k, 2 * k + 1]) for k, p in enumerate(others)]
    return NestedCopula(Exponential(), Nest(root, pairs))


def test_the_gradient_in_each_of_many_powers():
    """The exponential generator's cdf has a closed form, which `jax.grad` takes as a whole."""
    powers = np.r_[1.3, np.linspace(1.5, 4, 260)]
    u = np.random.default_rng(0).uniform(0.99, 1, 520)

    def exact(p):
        norms = jnp.sum((-np.log(u)).reshape(-1, 2) ** p[1:, None], axis=1) ** (1 / p[1:])
        return jnp.exp(-(jnp.sum(norms ** p[0]) ** (1 / p[0])))

    found = jax.grad(lambda copula: copula.cdf(u))(of_pairs(powers))
    expected = jax.jit(jax.grad(exact))(powers)
    np.testing.assert_allclose(jax.tree.leaves(found), expected, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize(
    "loss",
    [
        lambda copula: copula.sample(KEY, 2).sum(),
        lambda copula: copula.cdf(np.full(copula.dim, 0.99)),
    ],
    ids=["sample", "cdf"],
)
@pytest.mark.thorough_unless("sample")
def test_a_gradient_has_far_fewer_distinct_kernels_than_powers(loss):
    """XLA compiles equal kernels once, and one slice for each power would make them all differ."""
    copula = of_pairs(np.linspace(1.5, 4, 400))
    text = jax.jit(jax.grad(loss)).lower(copula).compile().as_text()
    assert 0 < len(set(re.findall(r"slice=\{.*?\}", text))) < 100


@pytest.mark.slow
def test_numpyro_takes_both():
    dist = pytest.importorskip("numpyro.distributions")
    joint = lpjax.numpyro.JointDistribution(ROTATED, dist.Exponential(1.0))
    x = np.asarray(joint.sample(KEY, (20,)))
    u = -np.expm1(-x)
    np.testing.assert_allclose(u, ROTATED.sample(KEY, 20), rtol=1e-9)
    inner = ROTATED.copula.logpdf(np.where([True, False, False], 1 - u, u))
    np.testing.assert_allclose(joint.log_prob(x), inner - x.sum(axis=1), atol=1e-9)


@pytest.mark.thorough
def test_draws_densities_and_gradients_on_several_devices():
    def loss(copula, spec=None):
        u = copula.sample(KEY, 16, out_sharding=spec)
        return copula.logpdf(u).mean()

    expected = jax.jit(jax.value_and_grad(loss))(ROTATED)
    with jax.set_mesh(jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))):
        found = jax.jit(jax.value_and_grad(loss), static_argnums=1)(ROTATED, P("x"))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-9)


@pytest.mark.thorough
def test_every_method_traces_inside_a_users_shard_map():
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    copula = RotatedCopula(NestedCopula(Clayton(2.0), ROTATED.copula.tree), [0])

    def everything(copula, keys):
        u = copula.sample(keys[0], 2)
        paper = jax.lax.stop_gradient(copula).sample(keys[0], 2, method="paper")
        parts = [
            copula.cdf(u),
            copula.logpdf(u),
            copula.rosenblatt(u),
            copula.inverse_rosenblatt(u),
        ]
        mean = lpjax.expectation(keys[0], sum, copula, 2)
        return sum(part.sum() for part in [*parts, paper, mean])[None]

    mapped = jax.shard_map(everything, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x"))
    derivatives = jax.eval_shape(
        jax.grad(lambda c: mapped(c, jax.random.split(KEY, 4)).sum()), copula
    )
    assert jax.tree.structure(derivatives) == jax.tree.structure(copula)


def test_an_export_for_any_number_of_rows_and_for_accelerators():
    def draw(copula, key, like):
        u = copula.sample(key, like.shape[0])
        return u, copula.logpdf(u)

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(draw), platforms=["cpu", "cuda", "tpu"])(
        ROTATED, KEY, like
    )
    u, _ = exported.call(ROTATED, KEY, np.zeros(20))
    np.testing.assert_allclose(u, ROTATED.sample(KEY, 20), rtol=1e-11)


def test_a_model_file_holds_both(tmp_path):
    model = lpjax.Model.from_data(ROTATED, np.arange(12.0).reshape(4, 3), ["a", "b", "c"])
    model.save(tmp_path / "model.json")
    loaded = lpjax.Model.load(tmp_path / "model.json").copula
    np.testing.assert_array_equal(loaded.sample(KEY, 20), ROTATED.sample(KEY, 20))
