"""The examples in the docstrings run, and the main public functions have one."""

import doctest
import importlib
import inspect
import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax

PACKAGE = Path(lpjax.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]
PROVIDED = {"jax": jax, "jnp": jnp, "np": np, "lpjax": lpjax}
MAIN_NAMES = [
    "Copula.sample",
    "Copula.cdf",
    "Copula.logpdf",
    "Model",
    "compare",
    "expectation",
    "fit",
    "from_unconstrained",
    "goodness_of_fit",
    "pseudo_observations",
    "read_table",
    "sample_maxid",
    "sample_survival",
    "sample_vp",
]


@pytest.fixture
def _default_precision():
    """A reader starts from JAX's defaults."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.compile_bound
@pytest.mark.usefixtures("_default_precision")
def test_examples_run(name, tmp_path, monkeypatch):
    module = importlib.import_module(name)
    # The module's own globals are left out, since a reader does not have them.
    docstrings = [d for d in doctest.DocTestFinder().find(module, globs=PROVIDED) if d.examples]
    found = sum(len(docstring.examples) for docstring in docstrings)
    assert found == inspect.getsource(module).count(">>> "), "doctest cannot see every example"
    runner, report = doctest.DocTestRunner(verbose=False), []
    for docstring in docstrings:
        (folder := tmp_path / docstring.name).mkdir()
        monkeypatch.chdir(folder)
        runner.run(docstring, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("name", MAIN_NAMES)
def test_a_main_name_has_an_example_that_uses_it(name):
    examples = doctest.DocTestParser().get_examples(operator.attrgetter(name)(lpjax).__doc__)
    run = [example.source for example in examples if not example.options.get(doctest.SKIP)]
    assert f".{name.rpartition('.')[2]}" in "".join(run)
