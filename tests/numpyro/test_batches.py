"""Batches of copulas in NumPyro, against their members one at a time and against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import lpjax
from tests.support.batches import BATCHES, T, clayton
from tests.support.laws import gumbel_logpdf
from tests.support.stats import Z_LIMIT, assert_conforms, assert_frequency, assert_mean

numpyro = pytest.importorskip("numpyro")
from numpyro import distributions as dist  # noqa: E402
from numpyro import handlers, infer  # noqa: E402
from numpyro.contrib.control_flow import scan  # noqa: E402
from numpyro.diagnostics import effective_sample_size  # noqa: E402
from numpyro.infer.util import log_density  # noqa: E402

from lpjax.numpyro import CopulaDistribution, JointDistribution  # noqa: E402

KEY = jax.random.key(21)
# The nested one and the user's class also have a scalar beside their arrays.
KINDS = {"shared": lambda t: clayton(0.5 + 2 * t, 1.5, 2)} | {
    name: BATCHES[name] for name in ("nested", "rotated", "class")
}
RATES = np.array([0.5, 2.0, 1.0])


class OnTheCube:
    """A distribution of a copula and a rate, with its way to the cube and that way's log slope."""

    @staticmethod
    def make(copula, rate):
        return CopulaDistribution(copula)

    @staticmethod
    def to_cube(x, rate):
        return np.asarray(x), 0.0


class WithMargins:
    @staticmethod
    def make(copula, rate):
        return JointDistribution(copula, [dist.Exponential(rate)] * copula.dim)

    @staticmethod
    def to_cube(x, rate):
        law = stats.expon(scale=1 / np.expand_dims(rate, -1))
        return law.cdf(x), law.logpdf(x).sum(axis=-1)


each_form = pytest.mark.parametrize("form", [OnTheCube, WithMargins], ids=["copula", "joint"])
each_kind = pytest.mark.parametrize(
    "kind",
    ["shared", "class", *(pytest.param(k, marks=pytest.mark.slow) for k in ("nested", "rotated"))],
)


def points(*shape):
    return np.random.default_rng(0).uniform(0.05, 0.95, shape)


def by_members(form, kind, x):
    """The log-density from single copulas. The members run along the last axis but one of x."""
    u, slope = form.to_cube(x, RATES)
    return slope + np.stack([KINDS[kind](T[i]).logpdf(u[..., i, :]) for i in range(3)], axis=-1)


def in_plates(distribution, rows, **options):
    with numpyro.plate("rows", rows, dim=-2), numpyro.plate("groups", 3, dim=-1):
        return numpyro.sample("x", distribution, **options)


@each_form
@each_kind
@pytest.mark.compile_bound
def test_plates_and_masks_give_each_member_its_own_rows(form, kind):
    batch = form.make(KINDS[kind](T), RATES)
    assert (batch.batch_shape, batch.event_shape) == ((3,), (KINDS[kind](0.0).dim,))
    # As many rows as members, so that a mix-up of the two axes changes the value.
    x, seen = points(3, *batch.shape()), np.tri(3, dtype=bool)
    exact = by_members(form, kind, x)
    total, trace = log_density(lambda: in_plates(batch, 3, obs=x), (), {}, {})
    assert trace["x"]["fn"].batch_shape == (3, 3)
    np.testing.assert_allclose(trace["x"]["fn"].log_prob(x), exact, 1e-9)
    np.testing.assert_allclose(total, exact.sum(), 1e-9)

    holed = np.where(seen[..., None], x, np.nan)
    np.testing.assert_allclose(batch.mask(seen).log_prob(holed), exact * seen, 1e-9)
    masked = handlers.mask(lambda: in_plates(batch, 3, obs=x), mask=seen)
    np.testing.assert_allclose(log_density(masked, (), {}, {})[0], exact[seen].sum(), 1e-9)
    np.testing.assert_allclose(batch.to_event(1).log_prob(x), exact.sum(axis=1), 1e-9)


@each_form
@each_kind
@pytest.mark.compile_bound
def test_draws_in_a_plate_have_each_members_law_and_are_independent(form, kind):
    x = in_plates(form.make(KINDS[kind](T), RATES), 20_000, rng_key=KEY)
    u, _ = form.to_cube(x, RATES)
    for rows, t in zip(u.swapaxes(0, 1), T, strict=True):
        member = KINDS[kind](t)

        def cdf(last, member=member):
            return float(member.cdf(np.r_[np.ones(member.dim - len(last)), last]))

        tau = np.broadcast_to(member.tau(), (member.dim,) * 2)[0, -1]
        assert_conforms(rows, cdf, tau)
    for first, second in itertools.combinations(u[..., 0].T, 2):
        assert_frequency((first < 0.5) & (second < 0.5), 0.25)


@pytest.mark.compile_bound
def test_each_member_draws_from_a_split_key():
    p = np.array([[1.0, 1.3], [2.0, 4.0]])
    drawn = CopulaDistribution(lpjax.GumbelCopula(p, 2)).sample(KEY, (5,)).reshape(5, 4, 2)
    for i, key in enumerate(jax.random.split(KEY, 4)):
        np.testing.assert_allclose(
            drawn[:, i], lpjax.GumbelCopula(p.flat[i], 2).sample(key, 5), 1e-9
        )


@each_form
@pytest.mark.slow
@pytest.mark.compile_bound
def test_expand_fills_an_axis_between_those_of_two_parameters(form):
    theta, p = np.array([0.5, 4.0]).reshape(2, 1, 1), np.array([1.0, 1.5, 3.0])
    batch = form.make(clayton(theta, p, 2), RATES).expand((2, 2, 3)).expand((2, 2, 2, 3))
    x = batch.sample(KEY, (2000,))
    assert x.shape == (2000, 2, 2, 2, 3, 2) and batch.support(x).all()
    u, slope = form.to_cube(x, RATES)
    found = batch.log_prob(x[0]) - np.broadcast_to(slope, x.shape[:-1])[0]
    for i, j in np.ndindex(2, 3):
        member, rows = clayton(theta.flat[i], p[j], 2), u[:, :, i, :, j]
        np.testing.assert_allclose(found[:, i, :, j], member.logpdf(rows[0]), 1e-7)
        assert_frequency((rows < 0.3).all(axis=-1).ravel(), float(member.cdf(np.full(2, 0.3))))
    assert len(np.unique(x)) == x.size
    with pytest.raises(ValueError, match="broadcast"):
        batch.expand((2, 2, 2, 4))


@each_form
@pytest.mark.slow
@pytest.mark.compile_bound
def test_missing_rows_stay_out_of_the_gradient_of_a_shared_and_an_own_parameter(form):
    x, seen = points(3, 3, 2), np.tri(3, dtype=bool)
    holed = np.where(seen[..., None], x, np.nan)

    def total(z):
        batch = form.make(clayton(z[:3], z[3], 2), RATES)
        model = handlers.mask(lambda: in_plates(batch, 3, obs=holed), mask=seen)
        return log_density(model, (), {}, {})[0]

    def exact(z):
        u, _ = form.to_cube(x, RATES)
        return sum(clayton(z[i], z[3], 2).logpdf(u[:, i])[i:].sum() for i in range(3))

    z = np.array([0.5, 1.0, 3.0, 1.5])
    differences = [(exact(z + step) - exact(z - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(z), differences, 1e-6)


@each_form
@pytest.mark.slow
@pytest.mark.compile_bound
def test_a_masked_batch_inside_scan(form):
    """The shared parameter gains the steps' axis, which must not meet the members' axis."""
    x, powers, seen = points(3, 3, 3, 2), np.array([1.2, 2.0, 3.5]), np.array([True, False, True])

    def step(_, inputs):
        batch = form.make(clayton(1 + T, inputs[0], 2), RATES)
        return None, (in_plates(batch, 3, obs=inputs[1]), in_mask(batch, inputs[1]))

    def in_mask(batch, x):
        with handlers.scope(prefix="masked"):
            return in_plates(batch.mask(seen), 3, obs=x)

    _, trace = log_density(lambda: scan(step, None, (powers, x)), (), {}, {})
    u, slope = form.to_cube(x, RATES)
    exact = slope + np.zeros((3, 3, 3))
    for at, i in np.ndindex(3, 3):
        exact[at, :, i] += clayton(1 + T[i], powers[at], 2).logpdf(u[at, :, i])
    np.testing.assert_allclose(trace["x"]["fn"].log_prob(x), exact, 1e-9)
    np.testing.assert_allclose(trace["masked/x"]["fn"].log_prob(x), exact * seen, 1e-9)


class Independent(lpjax.Copula):
    dim = 2

    def ranges(self):
        return {}

    def cdf_kernel(self, u):
        return u[0] * u[1]

    def logpdf_kernel(self, u):
        return jnp.zeros_like(u[0])

    def draw_row(self, key, dtype):
        return jax.random.uniform(key, (2,), dtype)


@pytest.mark.compile_bound
def test_margins_are_stacked_beside_a_copula_with_no_parameter():
    def step(_, inputs):
        with numpyro.plate("rows", 3):
            joint = WithMargins.make(Independent(), inputs[0])
            return None, numpyro.sample("x", joint, obs=inputs[1])

    x = points(3, 3, 2)
    _, trace = log_density(lambda: scan(step, None, (RATES, x)), (), {}, {})
    stacked = trace["x"]["fn"]
    assert stacked.batch_shape == (3, 3)
    np.testing.assert_allclose(stacked.log_prob(x), WithMargins.to_cube(x, RATES[:, None])[1])
    assert_mean(stacked.sample(KEY, (2000,)), 1 / RATES[:, None, None])


@pytest.mark.compile_bound
def test_a_batch_may_be_empty():
    batch = CopulaDistribution(lpjax.GumbelCopula(np.ones(0), 2))
    assert batch.log_prob(batch.sample(KEY, (4,))).shape == (4, 0)


@pytest.mark.compile_bound
@pytest.mark.slow
def test_a_batch_is_the_components_of_a_mixture():
    weights, u = np.array([0.2, 0.5, 0.3]), points(3, 2)
    components = CopulaDistribution(KINDS["shared"](T))
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), components)
    exact = special.logsumexp([KINDS["shared"](t).logpdf(u) for t in T], 0, weights[:, None])
    np.testing.assert_allclose(mixture.log_prob(u), exact, 1e-9)


@pytest.mark.slow
def test_nuts_recovers_one_p_for_each_of_eight_groups():
    truth = np.linspace(1.3, 4.5, 8)
    u = np.asarray(lpjax.GumbelCopula(truth, 2).sample(KEY, 150))

    def model():
        mean = numpyro.sample("centre", dist.Normal())
        scale = numpyro.sample("spread", dist.HalfNormal())
        with numpyro.plate("groups", 8):
            p = 1 + numpyro.sample("excess", dist.LogNormal(mean, scale))
            with numpyro.plate("rows", len(u)):
                numpyro.sample("u", CopulaDistribution(lpjax.GumbelCopula(p, 2)), obs=u)

    chain = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
    chain.run(KEY)
    draws = 1 + np.asarray(chain.get_samples()["excess"])
    assert (abs(draws.mean(axis=0) - truth) < Z_LIMIT * draws.std(axis=0)).all()
    assert (draws.std(axis=0) < truth / 10).all()

    # Given the centre and the spread the groups are independent, so quadrature is within reach.
    logs, spread = np.linspace(-4, 2.5, 300), np.linspace(0.05, 4, 80)
    centre = np.linspace(-2, 3, 101)[:, None]
    p = 1 + np.exp(logs)
    likelihood = special.softmax(gumbel_logpdf(u, p[:, None, None]).sum(axis=1), axis=0)
    prior = stats.norm.pdf(logs, centre[..., None], spread[:, None])
    evidence = prior @ likelihood + 1e-300
    weights = stats.norm.pdf(centre) * stats.halfnorm.pdf(spread) * evidence.prod(axis=-1)
    means = (prior * p) @ likelihood / evidence
    exact = np.tensordot(weights, means) / weights.sum()
    error = draws.std(axis=0) / np.sqrt(effective_sample_size(draws[None]))
    assert (abs(draws.mean(axis=0) - exact) < Z_LIMIT * error).all()


@each_kind
@pytest.mark.slow
@pytest.mark.thorough_unless("shared")
def test_nuts_finds_the_posterior_means_of_a_joint_distribution_with_missing_rows(kind):
    u = np.asarray(KINDS[kind](T).sample(KEY, 40))
    x, seen = -np.log1p(-u) / RATES[:, None], np.arange(40)[:, None] < [40, 30, 20]
    holed = np.where(seen[..., None], x, np.nan)

    def model():
        t = numpyro.sample("t", dist.Uniform(0, np.ones(3)).to_event())
        in_plates(WithMargins.make(KINDS[kind](t), RATES).mask(seen), 40, obs=holed)

    chain = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    chain.run(KEY)
    draws, grid = np.asarray(chain.get_samples()["t"]), np.arange(0.005, 1, 0.01)
    logs = [np.sum(KINDS[kind](t).logpdf(u) * seen, axis=0) for t in grid]
    error = draws.std(axis=0) / np.sqrt(effective_sample_size(draws[None]))
    assert (abs(draws.mean(axis=0) - grid @ special.softmax(logs, 0)) < Z_LIMIT * error).all()


@each_kind
@pytest.mark.slow
@pytest.mark.thorough_unless("shared")
def test_svi_moves_each_member_of_a_guide_onto_its_own_target(kind):
    target = np.array([0.1, 0.3, 0.9])

    def site(t):
        in_plates(CopulaDistribution(KINDS[kind](t)), 256)

    def guide():
        site(numpyro.param("t", jnp.full(3, 0.5), constraint=dist.constraints.unit_interval))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 1000))
    svi = infer.SVI(lambda: site(target), guide, optimiser, infer.Trace_ELBO())
    found = svi.run(KEY, 1000, progress_bar=False).params["t"]
    np.testing.assert_allclose(found, target, atol=0.05)
