"""Optional packages."""

import importlib
import importlib.metadata
import re

EXTRAS = {
    "excel": ("python-calamine", "0.11"),
    "numpyro": ("numpyro", "0.21"),
    "parquet": ("pyarrow", "16"),
    "plot": ("matplotlib", "3.8.4"),
}
"""The package of each extra and its lowest version, as in pyproject.toml."""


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
