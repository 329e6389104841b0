"""An eager call with a new number of rows."""

import jax
import numpy as np
import pytest

import lpjax
from lpjax._backend import similar_sizes

KEY = jax.random.key(8)


@pytest.fixture
def compilations(caplog):
    """Runs a function, and returns its result and how many programs it compiled."""

    def run(function):
        caplog.clear()
        with jax.log_compiles():
            result = function()
        return result, caplog.text.count("Compiling jit(")

    return run


@pytest.mark.compile_bound
@pytest.mark.parametrize("copula", [lpjax.GumbelCopula(2, 7), lpjax.GalambosCopula(2, 2)], ids=str)
@pytest.mark.thorough_unless("Gumbel")
def test_it_compiles_nothing_and_gives_the_rows_of_one_long_call(copula, compilations):
    start = 2**32 - 500  # The parts pass a carry between the two words of the index.
    rows, logs = jax.jit(lambda: (u := copula.sample(KEY, 3100, start=start), copula.logpdf(u)))()
    assert compilations(lambda: copula.logpdf(copula.sample(KEY, 1003)))[1] > 0
    for shape in ((1,), (777,), (1004,), (31, 100)):
        count = np.prod(shape)

        def draw(shape=shape):
            return (u := copula.sample(KEY, shape, start=start)), copula.logpdf(u)

        (u, found), programs = compilations(draw)
        assert programs == 0 and isinstance(u, jax.Array) and found.shape == shape
        np.testing.assert_allclose(u, np.asarray(rows)[:count].reshape(*shape, -1), rtol=1e-12)
        np.testing.assert_allclose(found.ravel(), np.asarray(logs)[:count], rtol=1e-9, atol=1e-9)


@pytest.mark.compile_bound
def test_a_size_that_keeps_coming_gets_its_own_program(compilations, monkeypatch):
    monkeypatch.setattr(similar_sizes, "_COMPILING", 50_000)
    copula = lpjax.GumbelCopula(2, 11)
    copula.sample(KEY, 100)
    counts = [compilations(lambda: copula.sample(KEY, 99))[1] for _ in range(6)]
    assert counts[0] == 0 and sum(counts) == 1


@pytest.mark.compile_bound
def test_staged_calls_and_chosen_devices_are_left_alone():
    copula, device = lpjax.GumbelCopula(2, 13), jax.devices()[1]
    first = np.asarray(copula.sample(KEY, 100))
    np.testing.assert_allclose(jax.jit(lambda: copula.sample(KEY, 99))(), first[:99], rtol=1e-12)
    assert copula.sample(jax.device_put(KEY, device), 98).devices() == {device}
    with jax.default_device(device):
        assert copula.sample(KEY, 97).devices() == {device}
