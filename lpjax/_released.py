"""Names and module paths of earlier releases, which programs and stored pickles refer to."""

import importlib
import sys

from lpjax import _random, sampling

_MOVED = {
    "lpjax._base.coupled": "lpjax._base.weak_terms",
    "lpjax._numerics.checks": "lpjax._base.checks",
    "lpjax._numerics.streams": "lpjax._numerics.random",
    "lpjax.copulas.base": "lpjax.copulas._base",
    "lpjax.copulas.galambos": "lpjax.copulas._galambos",
    "lpjax.copulas.outer_power": "lpjax.copulas._outer_power",
    "lpjax.copulas.parameters": "lpjax.copulas._parameters",
    "lpjax.copulas.reciprocal": "lpjax.copulas._reciprocal",
    "lpjax.inference.fitting": "lpjax.inference._fitting",
    "lpjax.inference.goodness": "lpjax.inference._goodness",
    "lpjax.margins": "lpjax._margins.margin",
    "lpjax.model_file": "lpjax.scenarios._model",
    "lpjax.sampling._functions": "lpjax._random",
    "lpjax.sampling.functions": "lpjax._random",
    "lpjax.sampling.paper": "lpjax.paper",
    "lpjax.scenarios._risk": "lpjax.losses._sample",
    "lpjax.scenarios._margins": "lpjax._margins.margin",
    "lpjax.scenarios._pareto": "lpjax._margins.pareto",
}
_IN_SAMPLING = "MaxIdSample sample_maxid sample_sphere sample_survival sample_vp vp_weights"


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
        package, _, name = old.rpartition(".")
        setattr(sys.modules[package], name, sys.modules[old])
    for name in _IN_SAMPLING.split():
        setattr(sampling, name, getattr(_random, name))
    sampling.__all__ = _IN_SAMPLING.split()
