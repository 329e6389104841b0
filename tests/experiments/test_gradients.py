"""The gradient experiments at a small size, each with one compiled program."""

import jax
import numpy as np
import pytest
from scipy import stats

pytest.importorskip("matplotlib")

from experiments import expected_shortfall, gradient_bias, train_through_sampler
from experiments.benchmark.numpy_paper import sample_clayton

KEY = jax.random.key(0)


def errors(estimates, exact):
    """Standard errors between the mean and the exact value."""
    return np.abs(estimates.mean(axis=-1) - exact) / stats.sem(estimates, axis=-1)


@pytest.mark.thorough
def test_only_the_plain_gradient_is_biased():
    powers = np.array([1.0, 2.0])
    drawn = gradient_bias.estimates(KEY, powers, groups=100, rows=1000)
    exact = gradient_bias.exact_derivative(powers)
    assert (errors(drawn["plain"], exact) > 50).all()
    assert (errors(drawn["weak"], exact) < 4).all()
    assert np.isnan(drawn["implicit"][0]).all()
    assert errors(drawn["implicit"][1], exact[1]) < 4


@pytest.mark.thorough
def test_training_recovers_the_parameters_of_another_samplers_data():
    theta, p = -0.35, 2.0
    data = sample_clayton(
        np.random.default_rng(0), -1 / theta, p, train_through_sampler.DIM, 50_000
    )
    start = {"theta": -0.1, "p": 4.0}
    path = train_through_sampler.train(KEY, train_through_sampler.clayton, start, data, 1500)
    for name, truth in {"theta": theta, "p": p}.items():
        assert path[name][0] == pytest.approx(start[name])
        assert abs(path[name][-1] - truth) < abs(start[name] - truth) / 4


@pytest.mark.thorough
def test_shortfall_meets_its_comonotone_limit_and_its_gradient_meets_differences():
    es, groups, rows = expected_shortfall, 40, 4000
    tail = stats.norm.cdf(es.SIGMA - stats.norm.ppf(es.LEVEL)) / (1 - es.LEVEL)
    limit, _ = es.shortfalls_and_gradients(50.0, jax.random.split(KEY, groups), rows)
    assert errors(np.asarray(limit), es.DIM * np.exp(es.SIGMA**2 / 2) * tail) < 4

    drawn = es.estimates(KEY, [0.05], groups, rows)
    assert errors(drawn.gradient - drawn.common[0], 0) < 4
    assert errors(2 * drawn.gradient - drawn.common[0], 0) > 4
