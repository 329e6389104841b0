"""The examples in the README and the docs run."""

import re
import shlex
from pathlib import Path

import jax
import pytest

from lpjax.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
@pytest.mark.compile_bound
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    try:
        # A reader starts from JAX's defaults.
        jax.config.update("jax_enable_x64", False)
        for language, code in BLOCK.findall(page.read_text("utf-8")):
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
                continue
            for command in re.findall(r"^\$ lpjax (.*)$", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(command)) == 0
    finally:
        jax.config.update("jax_enable_x64", True)
