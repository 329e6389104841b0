"""Optional packages."""

import importlib


def require_extra(purpose: str, module: str, extra: str) -> None:
    """Raise an `ImportError` that names the install command, unless the module loads."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, from the extra lpjax[{extra}]: "
            f"run `pip install {package}` ({error})",
            name=package,
        ) from error
