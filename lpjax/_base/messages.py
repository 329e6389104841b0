"""What messages share: an option's spelling, users' text, and the advice on a missing extra."""

import contextlib
import contextvars
import importlib
import importlib.metadata
import re
from collections.abc import Iterator

EXTRAS = {
    "excel": ("python-calamine", "0.12"),
    "numpyro": ("numpyro", "0.21"),
    "parquet": ("pyarrow", "16"),
    "plot": ("matplotlib", "3.8.4"),
}
"""The package of each extra and its lowest version, as in pyproject.toml."""

_HARMLESS = "\u00a0\u202f\u3000\u200c\u200d"  # Spaces and joiners that ordinary writing uses.
# None in Python calls. In a command, the flags that are not spelled as their argument is.
_FLAGS: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar(
    "flags", default=None
)


@contextlib.contextmanager
def options_as_flags(**irregular: str) -> Iterator[None]:
    """In this block, messages name flags. `irregular` has those that differ from their argument."""
    token = _FLAGS.set(irregular)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def argument(name: str) -> str:
    """`part_rows` in backticks, or --part-rows."""
    flags = _FLAGS.get()
    return f"`{name}`" if flags is None else flags.get(name, "--" + name.replace("_", "-"))


def option(name: str, word: object = "", python: object = None) -> str:
    """`--header-line 3` or `header_line=3`. `python` is the value if it is written differently."""
    if _FLAGS.get() is None:
        return f"{name}={word if python is None else repr(python)}"
    joint = "=" if name == "na" else " "  # A value such as -99 would pass for a flag.
    return argument(name) if word == "" else f"{argument(name)}{joint}{word}"


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters spelled out, as in \\x1b."""
    return "".join(c if c.isprintable() or c in keep + _HARMLESS else ascii(c)[1:-1] for c in text)


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _installed_version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def require_extra(purpose: str, module: str, extra: str) -> None:
    """Raise an `ImportError` that says whether the package is missing, too old or broken."""
    (distribution, lowest), package = EXTRAS[extra], module.partition(".")[0]
    failure = None
    try:
        importlib.import_module(package)
        importlib.import_module(module)
    except Exception as error:  # A package that does not suit its dependencies may raise anything.
        failure = error
    version = _installed_version(distribution)
    upgrade = f"`pip install --upgrade {distribution}`"
    if isinstance(failure, ModuleNotFoundError) and failure.name == package:
        problem = f": run `pip install {distribution}`"
    elif version and _numbers(version) < _numbers(lowest):
        problem = f". Version {version} is installed, and the lowest is {lowest}: run {upgrade}"
    elif failure:
        cause = f"{type(failure).__name__}: {failure}"
        problem = f". It is installed, but fails to import ({cause}): try {upgrade}"
    else:
        return
    raise ImportError(
        f"{purpose} needs {distribution}, from the extra lpjax[{extra}]{problem}", name=package
    ) from failure
