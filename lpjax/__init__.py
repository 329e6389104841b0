"""Exact, fast and differentiable draws of dependent random vectors in JAX."""

import importlib
from types import ModuleType

from lpjax import generators, measures
from lpjax._base.checks import NotApplicableError
from lpjax.copulas import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula, ReciprocalCopula
from lpjax.copulas._parameters import from_unconstrained, parameters, to_unconstrained
from lpjax.densities._functions import maxid_cdf, survival_function, vp_cdf
from lpjax.inference._expectation import expectation
from lpjax.inference._findings import Finding, FitWarning
from lpjax.inference._fitting import Fit, fit
from lpjax.inference._goodness import GoodnessOfFit, goodness_of_fit
from lpjax.inference._ranks import pseudo_observations
from lpjax.inference._table_checks import check_data
from lpjax.sampling import (
    MaxIdSample,
    sample_maxid,
    sample_sphere,
    sample_survival,
    sample_vp,
    vp_weights,
)
from lpjax.scenarios._model import Model

__version__ = "0.1.0"

__all__ = [
    "Copula",
    "Finding",
    "Fit",
    "FitWarning",
    "GalambosCopula",
    "GoodnessOfFit",
    "GumbelCopula",
    "MaxIdSample",
    "Model",
    "NotApplicableError",
    "OuterPowerCopula",
    "ReciprocalCopula",
    "check_data",
    "expectation",
    "fit",
    "from_unconstrained",
    "generators",
    "goodness_of_fit",
    "maxid_cdf",
    "measures",
    "parameters",
    "pseudo_observations",
    "sample_maxid",
    "sample_sphere",
    "sample_survival",
    "sample_vp",
    "survival_function",
    "to_unconstrained",
    "vp_cdf",
    "vp_weights",
]


def __getattr__(name: str) -> ModuleType:
    # NumPyro is an extra, so its module loads on first use.
    if name == "numpyro":
        return importlib.import_module("lpjax.numpyro")
    raise AttributeError(f"module 'lpjax' has no attribute {name!r}")
