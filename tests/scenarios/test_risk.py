"""Value at risk and expected shortfall, and their gradients far in the tail."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import lpjax
from tests.support.boxes import copula_of, log_mass
from tests.support.stats import Z_LIMIT, z_score

KEY = jax.random.key(13)
TAIL = 1e-6


def test_plain_losses_follow_numpy_and_weights_count_as_copies():
    rng = np.random.default_rng(0)
    losses, counts = rng.normal(size=(50, 2)).round(1), rng.integers(0, 5, 50)
    copies, levels = np.repeat(losses, counts, axis=0), np.array([0.013, 0.5, 0.777, 0.9])
    quantiles = np.quantile(copies, levels, axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(lpjax.value_at_risk(losses, levels, 3 * counts), quantiles)
    fine = np.sort(np.repeat(copies, 1000, axis=0), axis=0)
    means = [fine[round(level * len(fine)) :].mean(axis=0) for level in levels]
    np.testing.assert_allclose(lpjax.expected_shortfall(losses, levels, counts), means, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_level_on_a_step_takes_that_loss_however_it_rounds(dtype):
    losses, levels = np.arange(1, 101, dtype=dtype), np.arange(1, 100) / 100
    np.testing.assert_array_equal(lpjax.value_at_risk(losses, levels), losses[:99])
    traced = jax.jit(lambda at: lpjax.value_at_risk(losses, at))(levels.astype(dtype))
    np.testing.assert_array_equal(traced, losses[:99])


def test_float32_holds_a_level_that_it_cannot_represent():
    losses, weights = np.float32([3, 2, 1]), np.float32([5e-10, 1e-9, 1])
    assert lpjax.value_at_risk(losses, 1 - 1e-9, weights) == 2
    assert lpjax.expected_shortfall(losses, 1 - 1e-9, weights) == pytest.approx(2.5, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], 1.0), "level = 1.0"),
        (([1, 2], 99), "level = 99"),
        (([1, np.nan], 0.5), "NaN"),
        (
            (np.ma.masked_equal([1.0, 2, 3, 4, 9999], 9999), 0.75),
            "1 of the losses are NaN or masked",
        ),
        (([np.ma.masked_equal([1, 9], 9), [3, 4]], 0.5), "masked"),
        (([1, 2], 0.5, np.ma.masked_equal([1, 9], 9)), "weights must be finite"),
        (([1, 2], np.ma.masked_equal([0.5, 0.6], 0.6)), "level"),
        (([], 0.5), "rows"),
        (([1, 2], 0.5, [1, -1]), "negative"),
        (([1, 2], 0.5, [0, 0]), "not all 0"),
        (([1, 2], 0.5, [1]), "one for each"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        lpjax.expected_shortfall(*arguments)


def test_traced_bad_input_gives_nan_and_a_level_out_of_reach_warns():
    figure, good = jax.jit(lpjax.value_at_risk), np.array([1.0, 2.0])
    for arguments in [(good * [1, np.nan], 0.5, good), (good, 1.0, good), (good, 0.5, good - 1.5)]:
        assert np.isnan(figure(*arguments))
    with pytest.warns(RuntimeWarning, match="too low"):
        assert lpjax.value_at_risk(good, 0.999) == 2


@pytest.mark.parametrize("figure", [lpjax.value_at_risk, lpjax.expected_shortfall])
@pytest.mark.parametrize(
    ("dtype", "scales"),
    [("float32", [1e-37, 1e-25, 1e25, 1e34]), ("float64", [1e-307, 1e-200, 1e200, 1e304])],
)
@pytest.mark.thorough_unless("float32")
def test_only_the_ratios_of_the_weights_count_in_value_and_gradient(figure, dtype, scales):
    losses, zero = jnp.arange(1, 101, dtype=dtype), jnp.zeros((), dtype)

    @jax.jit
    @jax.value_and_grad
    def tilted(tilt, scale):
        return figure(losses, 0.955, scale * jnp.exp(tilt * (losses - 1) / 100))

    plain = tilted(zero, zero + 1)
    if figure is lpjax.expected_shortfall:
        # The worst 4.5 of 100 losses pass 96 by 1 to 4, and their weights rise by the tilt.
        exact = sum(k * (0.95 + k / 100 - 0.495) for k in range(1, 5)) / 4.5
        np.testing.assert_allclose(plain, [96 + 10 / 4.5, exact], rtol=1e-5)
    else:
        assert plain[0] == 96 and plain[1] > 0
    for scale in scales:
        np.testing.assert_allclose(tilted(zero, zero + scale), plain, rtol=1e-4)
    assert figure(losses, 0.955, np.full(100, np.finfo(dtype).max, dtype)) == pytest.approx(
        plain[0]
    )


@pytest.mark.parametrize(
    ("dtype", "unit"),
    [("float32", 1e-36), ("float32", 1e35), ("float32", 3e38), ("float64", 1.7e308)],
)
@pytest.mark.parametrize("least", [0.5, -1.0])
@pytest.mark.thorough_unless("float32")
def test_figures_follow_the_unit_over_the_whole_range(dtype, unit, least):
    steps = np.linspace(least, 1, 100_000).astype(dtype)
    for figure, exact in ((lpjax.value_at_risk, 0.1), (lpjax.expected_shortfall, 0.55)):
        losses = jnp.asarray(steps * np.asarray(unit, dtype))
        value, gradient = jax.value_and_grad(figure)(losses, 0.1)
        assert float(value) / unit == pytest.approx(least + exact * (1 - least), abs=2e-4)
        assert float(gradient.sum()) == pytest.approx(1, rel=1e-4)


def test_numpys_float64_is_not_lost_to_float32():
    with jax.enable_x64(False):
        for scale in (1e-300, 1e-40, 1e300):
            assert lpjax.value_at_risk([1.0, 2.0, 3.0], 0.6, scale * np.array([7.0, 2, 1])) == 1
            with pytest.raises(ValueError, match="float32 cannot hold"):
                lpjax.expected_shortfall(scale * np.arange(10.0), 0.5)


def _smaller_loss(copula, shape, key, tail):
    """The smaller of two Pareto losses, which passes x when both columns are within x^-shape."""
    u, weights = copula.sample_tail(key, 10_000, tail=tail, depth=1e-10)
    losses = jnp.min((1 - u if tail == "upper" else u)[:, [0, -1]] ** (-1 / shape), axis=1)
    figures = (lpjax.value_at_risk, lpjax.expected_shortfall)
    return jnp.stack([figure(losses, 1 - TAIL, weights) for figure in figures])


def _exact_figures(family, tree, tail, at):
    values = iter(at)
    theta = next(values) if family in ("clayton", "frank") else None

    def with_powers(entry):
        return entry if isinstance(entry, int) else [next(values), list(map(with_powers, entry[1]))]

    model, shape, dim = (
        (family, theta, with_powers(tree)),
        at[-1],
        copula_of(family, theta, tree).dim,
    )

    def log_beyond(log_x):
        near, code = mp.exp(-shape * log_x), 1 if tail == "upper" else -1
        ends = 1 - near if tail == "upper" else near
        return log_mass(*model, [ends, *[1] * (dim - 2), ends], [code, *[-1] * (dim - 2), code])

    start = mp.findroot(lambda log_x: log_beyond(log_x) - mp.log(TAIL), 12 / shape)
    nodes, weights = np.polynomial.laguerre.laggauss(8)
    steps = [
        (t / (shape - 1), w * mp.exp(t) / (shape - 1)) for t, w in zip(nodes, weights, strict=True)
    ]
    excess = sum(w * mp.exp(log_beyond(start + s) + start + s) for s, w in steps)
    return np.array([mp.exp(start), mp.exp(start) + excess / TAIL], float)


@pytest.mark.parametrize(
    ("family", "theta", "tree", "tail", "moving"),
    [
        ("gumbel", None, [1.5, [0, 1, 2]], "upper", [0, 1]),
        ("clayton", 1.0, [1.25, [1, [1.75, [0, 2]]]], "lower", [0, 2, 3]),
        ("frank", 4.0, [1.5, [2, [2.5, [0, 1]]]], "upper", [1, 3]),
        ("clayton", -0.4, [1.5, [0, 1, 2]], "upper", [1, 2]),
        ("galambos", None, [1.0, [0, 1]], "upper", [0, 1]),
    ],
)
@pytest.mark.thorough_unless("gumbel")
@pytest.mark.slow
def test_gradients_at_one_in_a_million(family, theta, tree, tail, moving):
    copula, shape = copula_of(family, theta, tree), 3.0
    at = np.array([*jax.tree.leaves(copula), shape], float)
    with mp.workdps(60):
        exact = _exact_figures(family, tree, tail, at)
        steps = 1e-6 * np.eye(len(at))
        derivatives = (
            np.array([_exact_figures(family, tree, tail, at + step) - exact for step in steps])
            / 1e-6
        )

    @jax.jit
    def estimate(key):
        def figures(copula, shape):
            return (_smaller_loss(copula, shape, key, tail),) * 2

        found, values = jax.jacrev(figures, (0, 1), has_aux=True)(copula, shape)
        return jnp.stack([values, *jax.tree.leaves(found)])

    drawn = np.array([estimate(key) for key in jax.random.split(KEY, 40)])
    assert z_score(drawn[:, 0], exact) < Z_LIMIT
    assert z_score(drawn[:, 1:], derivatives) < Z_LIMIT
    assert all(z_score(drawn[:, 1 + k, 1], 1.15 * derivatives[k, 1]) > Z_LIMIT for k in moving)
