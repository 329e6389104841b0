"""The examples in the README and the docs run, and the reference keeps up with the code."""

import argparse
import re
import shlex
from pathlib import Path

import jax
import pytest

import lpjax
from lpjax.cli import build_parser, main

ROOT = Path(__file__).parents[1]
OF_THE_MANUAL = [pytest.mark.compile_bound, pytest.mark.slow]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def text_of(*names):
    return "".join((DOCS / name).read_text("utf-8") for name in names)


@pytest.mark.parametrize(
    "page",
    [
        # The README's example is compiled as a reader compiles it.
        pytest.param(page, marks=OF_THE_MANUAL if page.parent == DOCS else [])
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
    ids=lambda page: page.name,
)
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


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"^::: lpjax\.(\w+)", text_of("api.md"), re.MULTILINE))
    assert set(lpjax.__all__) - listed == set()


def test_the_reference_has_every_option_of_the_commands():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    usage = "".join(command.format_help() for command in commands.choices.values())
    options = re.compile(r"--[a-z][a-z-]*")
    documented = set(options.findall(text_of("command-line.md", "input-files.md")))
    assert set(options.findall(usage)) ^ documented == {"--help", "--version"}


@pytest.mark.parametrize("page", ["paper.md", "internals.md"])
def test_the_files_that_a_page_names_exist(page):
    names = re.findall(r"`(?!tests/|lpjax/)([\w/]+(?:/|\.py))`", text_of(page))
    assert names
    assert [name for name in names if not (Path(lpjax.__file__).parent / name).exists()] == []


def test_the_readmes_links_lead_to_files():
    targets = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).is_file()] == []


def test_every_picture_is_shown():
    shown = re.findall(r"images/([\w.]+)\)", "".join(page.read_text("utf-8") for page in PAGES))
    assert set(shown) == {path.name for path in (DOCS / "images").iterdir()}
