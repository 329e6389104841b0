"""Module paths of release 0.1.0 that stored pickles or its documented example refer to."""

import importlib
import sys

_MOVED = {
    "lpjax._numerics.checks": "lpjax._base.checks",
    "lpjax.copulas.base": "lpjax.copulas._base",
    "lpjax.copulas.galambos": "lpjax.copulas._galambos",
    "lpjax.copulas.outer_power": "lpjax.copulas._outer_power",
    "lpjax.copulas.parameters": "lpjax.copulas._parameters",
    "lpjax.copulas.reciprocal": "lpjax.copulas._reciprocal",
    "lpjax.inference.fitting": "lpjax.inference._fitting",
    "lpjax.inference.goodness": "lpjax.inference._goodness",
    "lpjax.margins": "lpjax.scenarios._margins",
    "lpjax.model_file": "lpjax.scenarios._model",
    "lpjax.sampling.functions": "lpjax.sampling._functions",
    "lpjax.sampling.paper": "lpjax.sampling._paper",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
        package, _, name = old.rpartition(".")
        setattr(sys.modules[package], name, sys.modules[old])
