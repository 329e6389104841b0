"""The rules of the layout, checked on the source text."""

import ast
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the installed package, so that the rules can be checked on a wheel too.
PACKAGE = Path(importlib.util.find_spec("lpjax").origin).parent

# From the top down. Parts on one line do not import each other.
LAYERS = [
    ("__main__",),
    ("cli",),
    ("runs", "plots"),
    ("__init__",),
    ("_released",),
    ("scenarios",),
    ("tables",),
    ("numpyro", "losses"),
    ("_margins",),
    ("inference",),
    ("families",),
    ("copulas", "_random"),
    ("gradients",),
    ("sampling", "densities"),
    ("paper",),
    ("norms",),
    ("generators", "measures"),
    ("extend",),
    ("_parametric",),
    ("_numerics",),
    ("_backend",),
    ("_base",),
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
BUILT_IN_FAMILIES = [
    "generators/_amh.py",
    "generators/_clayton.py",
    "generators/_exponential.py",
    "generators/_extremal.py",
    "generators/_frank.py",
    "generators/_joe.py",
    "measures/_harmonic.py",
    "measures/_negative_logistic.py",
]
MAX_CLI_LINES = 1300


def sources(folder):
    """Each file's text, by its path from the folder's parent: "lpjax/cli/_fit.py"."""
    paths = sorted(folder.rglob("*.py"))
    return {path.relative_to(folder.parent).as_posix(): path.read_text("utf-8") for path in paths}


LIBRARY = sources(PACKAGE)


def imports(path, text):
    """The full name of all that a file imports, in functions and for type checkers too."""
    package = ".".join(path.split("/")[:-1])
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def part_of_file(path):
    return path.split("/")[1].removesuffix(".py")


def part_of_name(name):
    """`lpjax` itself, and a name that it exports, belong to its `__init__`."""
    part = name.partition(".")[2].partition(".")[0]
    return part if part in DEPTH else "__init__"


def imports_not_down(files):
    return [
        f"{path} imports {name}"
        for path, text in files.items()
        for name in imports(path, text)
        if name.partition(".")[0] == "lpjax"
        and part_of_name(name) != part_of_file(path)
        and DEPTH[part_of_name(name)] <= DEPTH[part_of_file(path)]
    ]


def is_public(path):
    return not any(part.startswith("_") for part in path.removesuffix("/__init__.py").split("/"))


def has_all(text):
    return any(
        isinstance(node, ast.Name) and node.id == "__all__"
        for statement in ast.parse(text).body
        if isinstance(statement, ast.Assign | ast.AnnAssign)
        for node in ast.iter_child_nodes(statement)
    )


def test_every_part_of_the_package_has_a_layer():
    assert {part_of_file(path) for path in LIBRARY} == set(DEPTH)


def test_imports_only_point_down():
    assert imports_not_down(LIBRARY) == []


@pytest.mark.parametrize(
    "text",
    [
        "import lpjax.copulas",
        "from lpjax import copulas",
        "from lpjax import fit",
        "import lpjax",
        "from lpjax.densities._edges import edge",
        "from ..copulas import Copula",
        "def late():\n    from lpjax.cli import main",
        "if TYPE_CHECKING:\n    from lpjax.copulas import Copula",
    ],
)
def test_an_import_that_points_up_or_sideways_is_found(text):
    assert len(imports_not_down({"lpjax/sampling/_new.py": text})) == 1


def test_every_public_module_lists_its_names():
    public = [path for path in LIBRARY if is_public(path)]
    assert {"lpjax/__init__.py", "lpjax/extend.py"} <= set(public)
    assert [path for path in public if not has_all(LIBRARY[path])] == []


@pytest.mark.parametrize("family", BUILT_IN_FAMILIES)
def test_a_built_in_family_needs_no_private_layer(family):
    path = f"lpjax/{family}"
    assert [name for name in imports(path, LIBRARY[path]) if name.startswith("lpjax._")] == []


def test_the_command_line_stays_small():
    lines = sum(text.count("\n") for path, text in LIBRARY.items() if part_of_file(path) == "cli")
    assert 0 < lines < MAX_CLI_LINES


def test_no_test_module_imports_another():
    assert [
        f"{path} imports {name}"
        for path, text in sources(ROOT / "tests").items()
        for name in imports(path, text)
        if name.startswith(("tests.", "test_"))
        and any(part.startswith("test_") for part in name.split("."))
    ] == []
