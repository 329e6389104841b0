"""Eager calls have compiler options of their own, which JAX refuses inside another `jit`."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import lpjax
from lpjax._backend.compiling import compiled

DRAW = "import jax, lpjax; lpjax.GumbelCopula(2.0, 3).sample(jax.random.key(0), 64)"


@pytest.mark.parametrize(
    ("flag", "width"), [("", "512"), ("--xla_cpu_prefer_vector_width=128", "128")]
)
def test_an_eager_draw_asks_for_wide_vectors_unless_the_user_has_chosen(flag, width, tmp_path):
    settings = {"XLA_FLAGS": f"--xla_dump_to={tmp_path} {flag}", "JAX_PLATFORMS": "cpu"}
    settings["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    subprocess.run([sys.executable, "-c", DRAW], env=os.environ | settings, check=True)
    code = "".join(path.read_text() for path in tmp_path.glob("*jit__compiled_draw*.ll"))
    assert set(re.findall(r'"prefer-vector-width"="(\d+)"', code)) == {width}


def at_compile_time(function):
    with jax.ensure_compile_time_eval():
        return function(1.0)


SURROUNDINGS = {
    "jit": lambda f: jax.jit(f)(1.0),
    "grad": lambda f: jax.grad(f)(1.0),
    "vmap": lambda f: jax.vmap(f)(np.ones(2))[0],
    "scan": lambda f: jax.lax.map(f, np.ones(2))[0],
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f))(1.0),
    "compile time": lambda f: jax.jit(lambda: at_compile_time(f))(),
}


@pytest.mark.parametrize("surround", SURROUNDINGS.values(), ids=SURROUNDINGS)
def test_a_call_with_concrete_arguments_works_inside_a_transformation(surround):
    copula, key = lpjax.GumbelCopula(2.0, 3), jax.random.key(0)
    inside = surround(lambda scale: scale * copula.sample(key, 64).sum())
    np.testing.assert_allclose(inside, copula.sample(key, 64).sum(), rtol=1e-12)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_each_level_takes_static_arguments_eagerly_and_under_jit(level):
    @compiled(1, level=level)
    def repeated(x, count):
        return x + jax.numpy.ones((count, 1), np.int32)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for call in (repeated, jax.jit(repeated, static_argnums=1)):
            assert call(np.array([1.0, 2.0]), 2).tolist() == [[2, 3], [2, 3]]
