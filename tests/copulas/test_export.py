"""Exported programs that take or return lpjax's pytrees, as bytes."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax import Nest
from lpjax.generators import Clayton, Exponential, FromFunction
from lpjax.measures import Harmonic
from lpjax.numpyro import CopulaDistribution
from tests.support.kinds import Polynomial, Product

pytestmark = pytest.mark.compile_bound

GUMBEL = lpjax.GumbelCopula(2.0, 2)
TREE = Nest(1.5, [1, Nest(3.0, [0, 2])])


def decay(x, rate):
    return jnp.exp(-rate * x)


class Described(Polynomial):
    structure: object = lpjax.static()


def described():
    parts = {"b": [lpjax.RotatedCopula(GUMBEL), None], "a": (TREE, FromFunction(decay, 2.0))}
    return Described(0.1, 0.2, jax.tree.structure(parts))


def deepest():
    nest = Nest(2.0, [0, 1])
    for column in range(2, 101):
        nest = Nest(2.0, [nest, column])
    return nest


def fit_result():
    one = np.ones(())
    return lpjax.Fit(GUMBEL, GUMBEL, one, one, one, one, GUMBEL, one, "tau", columns=("é", "b"))


def as_bytes(tree):
    return jax.export.export(jax.jit(lambda same: same))(tree).serialize()


PYTREES = {
    "flat": lambda: lpjax.OuterPowerCopula(Clayton(2.0), 1.5, 3),
    "rotated tree": lambda: lpjax.RotatedCopula(lpjax.NestedCopula(Exponential(), TREE), [0]),
    "deepest tree": deepest,
    "reciprocal": lambda: (lpjax.ReciprocalCopula(Harmonic(1.0), 2, 3), lpjax.GalambosCopula(2, 2)),
    "function": lambda: FromFunction(decay, 2.0),
    "own kinds": lambda: Product(GUMBEL, Polynomial(0.1, 0.2), 0.5),
    "static structure": described,
    "max-id sample": lambda: lpjax.MaxIdSample(np.ones(2), np.array(True), np.array(3)),
    "fit": fit_result,
    "distribution": lambda: CopulaDistribution(GUMBEL).expand((3,)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", PYTREES)
def test_a_pytree_goes_through_a_loaded_program(name):
    tree = PYTREES[name]()
    again = jax.export.deserialize(as_bytes(tree)).call(tree)
    assert jax.tree.structure(again) == jax.tree.structure(tree)
    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(t)) for t in (again, tree)))


def test_a_fresh_process_loads_a_draw_and_gets_the_same_rows(tmp_path):
    def draw(law, key):
        return law.copula.sample(key, 5)

    program = jax.export.export(jax.jit(draw))(CopulaDistribution(GUMBEL), jax.random.key(0))
    (tmp_path / "draw").write_bytes(program.serialize())
    script = (
        "import sys, pathlib, jax, numpy, lpjax, lpjax.numpyro\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "program = jax.export.deserialize(bytearray((folder / 'draw').read_bytes()))\n"
        "law = lpjax.numpyro.CopulaDistribution(lpjax.GumbelCopula(3.0, 2))\n"
        "numpy.save(folder / 'rows', program.call(law, jax.random.key(7)))\n"
    )
    settings = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=settings, check=True)
    expected = lpjax.GumbelCopula(3.0, 2).sample(jax.random.key(7), 5)
    np.testing.assert_allclose(np.load(tmp_path / "rows.npy"), expected, rtol=1e-12)


@pytest.mark.quick
def test_a_class_that_is_defined_again_keeps_its_name():
    def define():
        class Again(Polynomial):
            pass

        return Again(0.1, 0.2)

    first = as_bytes(define())
    newest = define()
    for stored in (first, as_bytes(newest)):
        assert type(jax.export.deserialize(stored).call(newest)) is type(newest)


def test_a_function_without_a_lasting_name_is_refused():
    with pytest.raises(ValueError, match=r"FromFunction.function .*builds the copula itself"):
        as_bytes(FromFunction(lambda x: jnp.exp(-x)))


def test_loading_imports_nothing(monkeypatch, tmp_path):
    source = "import jax.numpy\ndef phi(x, rate): return jax.numpy.exp(-rate * x)\n"
    Path(tmp_path, "own_family.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    stored = as_bytes(FromFunction(__import__("own_family").phi, 2.0))
    del sys.modules["own_family"]
    with pytest.raises(ValueError, match=r"own_family\.phi: import or define it"):
        jax.export.deserialize(stored)
    assert "own_family" not in sys.modules
