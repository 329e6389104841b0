"""A use of each dependency and extra, for the newest and the lowest versions, and their errors."""

import ast
import importlib.metadata
import io
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import openpyxl
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import lpjax
from lpjax._base.messages import EXTRAS, require_extra
from lpjax.cli import main

pytestmark = [pytest.mark.quick, pytest.mark.compile_bound]

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
GUMBEL = lpjax.GumbelCopula(2.0, 2)
MODULES = {
    "excel": "python_calamine",
    "numpyro": "numpyro",
    "parquet": "pyarrow",
    "plot": "matplotlib",
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_from_a_workbook_to_a_model_and_on_to_parquet_and_pictures(tmp_path, monkeypatch):
    """This takes calamine, optax, SciPy, orjson, matplotlib, PyArrow and tqdm."""
    monkeypatch.chdir(tmp_path)
    table = stats.gamma(3.0).ppf(GUMBEL.sample(jax.random.key(0), 400))
    book = openpyxl.Workbook()
    for row in [["a", "b"], *table.tolist()]:
        book.active.append(row)
    book.save("data.xlsx")
    fit = "fit data.xlsx --family gumbel --margins gamma -o model.json --plot fit.png"
    assert main(fit.split()) == 0
    model = lpjax.Model.load("model.json")
    assert model.copula.p == pytest.approx(2, abs=0.4)  # Four standard errors.

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    for flags in ("-o rows.parquet --plot rows.svg", "-o rows.csv"):
        assert main(f"sample --model model.json -n 400 {flags}".split()) == 0
    rows = lpjax.read_table("rows.parquet").values
    np.testing.assert_array_equal(rows, lpjax.read_table("rows.csv").values)
    np.testing.assert_allclose(rows.mean(axis=0), table.mean(axis=0), atol=4 * (3 / 400) ** 0.5)
    assert "% of 400 rows" in terminal.getvalue()
    assert Path("fit.png").read_bytes()[1:4] == b"PNG" and "<svg" in Path("rows.svg").read_text()


def test_a_numpyro_model_with_latent_rows():
    margins = [dist.Gamma(3.0), dist.Uniform(1.0, 5.0).mask(False)]
    joint, x = lpjax.numpyro.JointDistribution(GUMBEL, margins), np.array([2.5, 2.0])
    found, _ = log_density(lambda: numpyro.sample("x", joint), (), {}, {"x": x})
    law = stats.gamma(3.0)
    assert found == pytest.approx(GUMBEL.logpdf([law.cdf(2.5), 0.25]) + law.logpdf(2.5))
    to_support = dist.biject_to(joint.support)
    np.testing.assert_allclose(to_support.inv(x), [np.log(2.5), np.log(1 / 3)])


def test_the_lowest_versions_are_those_of_the_package():
    declared = PROJECT["optional-dependencies"]
    assert declared["all"] == [f"lpjax[{','.join(EXTRAS)}]"]
    for extra, (distribution, lowest) in EXTRAS.items():
        assert declared[extra] == [f"{distribution}>={lowest}"]


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize(
    ("source", "version", "message"),
    [
        (None, None, r"\]: run `pip install {}`"),
        ("from jax import gone", "0.1", r"Version 0\.1 is installed, and the lowest is \d"),
        ("", "0.1.post9", r"Version 0\.1\.post9 is installed.*--upgrade {}"),
        ("import gone", "99", r"is installed, but fails to import .*'gone'.*--upgrade {}"),
        ("import jax; jax.gone", "99", r"is installed, but fails to import \(AttributeError"),
    ],
    ids=["missing", "old and broken", "old", "lacking a dependency", "broken"],
)
def test_an_unusable_extra_says_why(extra, source, version, message, tmp_path, monkeypatch):
    module = MODULES[extra]
    monkeypatch.setitem(sys.modules, module, None)
    if source is not None:
        (tmp_path / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        del sys.modules[module]
        monkeypatch.setattr(importlib.metadata, "version", lambda _: version)
    with pytest.raises(ImportError, match=message.format(EXTRAS[extra][0])):
        require_extra("this", module, extra)


def test_no_private_attribute_of_another_library_is_used():
    sources = Path(lpjax.__file__).parent.rglob("*.py")
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    used = set()
    for node in nodes:
        if isinstance(node, ast.Name | ast.Attribute):
            name = node.id if isinstance(node, ast.Name) else node.attr
            if isinstance(node.ctx, ast.Store):
                own.add(name)
            elif isinstance(node, ast.Attribute) and name[0] == "_" and name[:2] != "__":
                used.add(name)
    # Python documents these, despite their underscores.
    assert used - own <= {"_asdict", "_exit", "_field_defaults", "_fields", "_make", "_replace"}
