"""Exact, fast and differentiable draws of dependent random vectors in JAX."""

from lpjax import generators, measures
from lpjax._numerics.checks import NotApplicableError
from lpjax.copulas import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula, ReciprocalCopula
from lpjax.densities.functions import maxid_cdf, survival_function, vp_cdf
from lpjax.inference.expectation import expectation
from lpjax.sampling import (
    MaxIdSample,
    sample_maxid,
    sample_sphere,
    sample_survival,
    sample_vp,
    vp_weights,
)

__version__ = "0.1.0"

__all__ = [
    "Copula",
    "GalambosCopula",
    "GumbelCopula",
    "MaxIdSample",
    "NotApplicableError",
    "OuterPowerCopula",
    "ReciprocalCopula",
    "expectation",
    "generators",
    "maxid_cdf",
    "measures",
    "sample_maxid",
    "sample_sphere",
    "sample_survival",
    "sample_vp",
    "survival_function",
    "vp_cdf",
    "vp_weights",
]
