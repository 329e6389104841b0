"""The map from a network's outputs to a copula."""

import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lpjax
from lpjax import Link, Nest, NestedCopula, OuterPowerCopula
from lpjax.copulas._parameters import ranges
from lpjax.generators import AMH, Clayton, Exponential, Frank, FromFunction, Joe
from lpjax.measures import Harmonic
from tests.support.derivatives import KEY
from tests.support.kinds import Polynomial
from tests.support.stats import Z_LIMIT, z_score


def tree(root):
    return Nest(root, [0, Nest(1.8, [1, Nest(3.0, [2, 3])])])


CLAYTON = OuterPowerCopula(Clayton(1.0), 1.5, 3)
LINKS = {
    "clayton": lambda: Link(CLAYTON),
    "frank": lambda: Link(OuterPowerCopula(Frank(-3.0), 1.5, 2)),
    "joe": lambda: Link(OuterPowerCopula(Joe(2.0), 1.0, 3), fixed="p"),
    "amh": lambda: Link(OuterPowerCopula(AMH(0.5), 1.5, 3)),
    "galambos": lambda: Link(lpjax.GalambosCopula(1.0, 2)),
    "logit": lambda: Link(NestedCopula(Exponential(), tree(1.0)), fixed=("tree.p",)),
    "under a fixed child": lambda: Link(
        lpjax.RotatedCopula(NestedCopula(Clayton(0.5), tree(1.2))),
        fixed=["copula.tree.nests[0].nests[0].p"],
    ),
    "own kind": lambda: Link(Polynomial(0.1, 0.2)),
}
OUTPUTS = [-3e38, -1e20, -30, -3, -5e-4, 0, 3, 30, 1e20]


def leaves(copula):
    return jnp.stack(jax.tree.leaves(copula))


def grid(link, dtype):
    return np.array(list(itertools.product(OUTPUTS, repeat=link.size)), dtype)


@pytest.mark.compile_bound
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", LINKS)
@pytest.mark.thorough_unless("float32")
def test_every_z_is_strictly_inside_and_moves_its_parameter(name, dtype):
    link = LINKS[name]()
    z, template = grid(link, dtype), link.template
    free = np.array([name not in link.fixed for name in lpjax.parameters(template)])

    @jax.jit
    @jax.vmap
    def at(z):
        copula = link(z)
        spans = ranges(copula)
        ends = jnp.array([[span.low, span.high] for span in spans], dtype)
        return leaves(copula), ends, jnp.diag(jax.jacfwd(lambda z: leaves(link(z))[free])(z))

    values, ends, derivatives = map(np.asarray, at(z))
    start = np.asarray(leaves(template), dtype)
    np.testing.assert_array_equal(values[~z.any(axis=1)][0], start)
    assert values.dtype == dtype and np.all(values[:, ~free] == start[~free])
    # A fixed child lies above its parent too. Only the fixed root and p lie on an end.
    inside = (ends[..., 0] < values) & (values < ends[..., 1])
    assert inside[:, free | (start != 1)].all()
    assert np.isfinite(derivatives).all() and np.all(derivatives[np.abs(z).max(axis=1) < 1e5] > 0)
    far = np.abs(z) > 1e19
    assert np.all(derivatives[far & (np.abs(z) < 1e21) & (far.sum(axis=1)[:, None] == 1)] > 0)


@pytest.mark.compile_bound
@pytest.mark.parametrize("name", LINKS)
@pytest.mark.thorough_unless("clayton")
@pytest.mark.slow
def test_the_density_and_its_gradient_are_finite_for_every_z_in_float32(name):
    link = LINKS[name]()
    u = np.random.default_rng(0).uniform(size=(20, link.template.dim)).astype(np.float32)
    u[0], u[1], u[2, :2] = 1e-6, 1 - 1e-6, [1e-6, 1 - 1e-6]

    def at(z):
        rows = link(z).sample(KEY, 20, dtype="float32")
        return *jax.value_and_grad(lambda z: link(z).logpdf(u).sum())(z), rows

    values, gradients, rows = jax.jit(lambda z: jax.lax.map(at, z))(grid(link, "float32"))
    assert np.isfinite(values).all() and np.isfinite(gradients).all()
    assert np.all((rows > 0) & (rows < 1))


@pytest.mark.parametrize("name", ["clayton", "frank", "amh", "under a fixed child", "own kind"])
def test_the_inverse_undoes_the_link(name):
    link = LINKS[name]()
    for z in np.random.default_rng(0).normal(size=(6, link.size)) * [
        [0.1],
        [1],
        [3],
        [10],
        [50],
        [0],
    ]:
        np.testing.assert_allclose(link.inverse(link(z)), z, rtol=1e-4, atol=1e-9)


def test_near_zero_z_adds_to_the_log_of_the_distance_from_the_bound():
    derivatives = jax.jacrev(lambda z: leaves(Link(CLAYTON)(z)))(jnp.zeros(2))
    np.testing.assert_allclose(derivatives, [[1, 0], [0, 0.5]], rtol=1e-12)


def test_clayton_from_a_negative_template_takes_both_signs():
    link = Link(OuterPowerCopula(Clayton(-0.2), 1.5, 3))
    np.testing.assert_allclose(leaves(link(link.inverse(CLAYTON))), [1, 1.5], rtol=1e-12)


def test_a_nested_logit_has_the_exact_gradient_with_its_root_fixed_at_one():
    """E max(U, V) is 1 - 1/(1 + 2^(1/p)) for the pair's own p, and dp/dz is p - 1 = 1."""
    link = Link(NestedCopula(Exponential(), Nest(1.0, [0, Nest(2.0, [1, 2])])), "tree.p")

    def mean(z, key):
        return link(z).sample(key, 2000)[:, 1:].max(axis=1).mean()

    exact = jax.grad(lambda p: 1 - 1 / (1 + 2 ** (1 / p)))(2.0)
    for derivative in (jax.grad, jax.jacfwd):
        found = jax.jit(jax.vmap(derivative(mean), (None, 0)))(
            jnp.zeros(1), jax.random.split(KEY, 50)
        )
        assert z_score(found, exact) < Z_LIMIT < z_score(found, 1.2 * exact)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_fixed_parameter_with_no_derivative_spoils_nothing_in_forward_mode():
    link = Link(lpjax.ReciprocalCopula(Harmonic(1.125), 2.0, 2), fixed=["a"])

    def mean(z):
        return link(z).sample(KEY, 500).max(axis=1).mean()

    forward = jax.jit(jax.jacfwd(mean))(jnp.zeros(1))
    assert forward < 0 and forward == pytest.approx(jax.jit(jax.grad(mean))(jnp.zeros(1)))


@pytest.mark.slow
def test_a_default_network_learns_through_it_and_leaves_the_template_alone():
    class Network(eqx.Module):
        layers: eqx.nn.MLP
        link: Link

    with jax.enable_x64(False):
        truth, template = (OuterPowerCopula(Clayton(t), p, 3) for t, p in ((3.0, 2.0), (1.0, 1.5)))
        u, optimiser = truth.sample(KEY, 2000), optax.adamw(0.02, weight_decay=0.1)
        network = Network(eqx.nn.MLP(1, 2, 8, 1, key=KEY), Link(template))
        state = optimiser.init(eqx.filter(network, eqx.is_array))

        def predicted(network):
            return network.link(network.layers(jnp.ones(1)))

        @eqx.filter_jit
        def step(network, state):
            gradient = eqx.filter_grad(lambda n: -predicted(n).logpdf(u).mean())(network)
            updates, state = optimiser.update(gradient, state, eqx.filter(network, eqx.is_array))
            return eqx.apply_updates(network, updates), state

        for _ in range(300):
            network, state = step(network, state)
        np.testing.assert_allclose(leaves(predicted(network)), [3, 2], rtol=0.1)
        assert leaves(network.link.template).tolist() == [1, 1.5]


def test_it_is_a_pytree_that_pickles_and_takes_a_traced_template():
    link, z = Link(CLAYTON, fixed=["theta"]), jnp.array([0.3])
    expected = leaves(link(z))
    np.testing.assert_array_equal(leaves(pickle.loads(pickle.dumps(link))(z)), expected)
    np.testing.assert_allclose(leaves(jax.jit(Link.__call__)(link, z)), expected)
    inside = jax.jit(lambda template: leaves(Link(template, ["theta"])(z)))
    np.testing.assert_allclose(inside(CLAYTON), expected)
    assert np.isnan(inside(CLAYTON.with_p(jnp.ones(())))[1])
    assert np.isnan(jax.jit(link)(z * np.inf).p)


def test_the_parameters_of_ones_own_function_are_shifted():
    def phi(x, rates):
        return jnp.exp(-x[..., None] * rates).mean(axis=-1)

    link = Link(OuterPowerCopula(FromFunction(phi, (jnp.array([1.0, 2.0]),)), 1.5, 2))
    copula = link(jnp.array([0.5, -0.25, 0.0]))
    assert link.size == 3 and copula.generator.params[0].tolist() == [1.5, 1.75]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Link(lpjax.GumbelCopula(1.0, 2)), "p = 1.0 lies on an end.*fixed"),
        (
            lambda: Link(NestedCopula(Exponential(), tree(1.8))),
            r"nests\[0\].p = 1.8 lies on an end",
        ),
        (lambda: Link(CLAYTON, fixed=["rho"]), "fixed names 'rho'"),
        (lambda: Link(Clayton(1.0)), "must be a copula"),
        (lambda: Link(CLAYTON)(np.zeros(3)), r"shape \(3,\), not \(\.\.\., 2\)"),
        (lambda: Link(CLAYTON)([0, np.inf]), "finite"),
        (lambda: Link(CLAYTON).inverse(lpjax.GumbelCopula(2.0, 3)), "same kind"),
        (lambda: Link(CLAYTON).inverse(OuterPowerCopula(Clayton(-0.1), 2, 3)), "theta.*beyond"),
        (lambda: Link(CLAYTON).inverse(OuterPowerCopula(Clayton(1), 1e6, 3)), "p = .*beyond"),
        (lambda: Link(CLAYTON, "p").inverse(OuterPowerCopula(Clayton(1), 2, 3)), "holds it at 1.5"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
