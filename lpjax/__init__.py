"""Exact, fast and differentiable draws of dependent random vectors in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from lpjax import extend, families, generators, measures, paper
from lpjax._base.checks import NotApplicableError
from lpjax._base.frozen import parameters, static
from lpjax._base.interval import Interval
from lpjax._base.nest import Nest
from lpjax._random import sample_maxid, sample_sphere, sample_survival, sample_vp, vp_weights
from lpjax._released import keep_old_paths as _keep_old_paths
from lpjax.copulas import (
    Copula,
    GalambosCopula,
    GumbelCopula,
    NestedCopula,
    OuterPowerCopula,
    ReciprocalCopula,
    RotatedCopula,
)
from lpjax.copulas._link import Link
from lpjax.copulas._parameters import from_unconstrained, to_unconstrained, with_parameters
from lpjax.densities._functions import maxid_cdf, survival_function, vp_cdf
from lpjax.families import register_family
from lpjax.inference._comparison import compare
from lpjax.inference._comparison_result import Comparison, FamilyFit
from lpjax.inference._data_checks import check_data
from lpjax.inference._expectation import expectation
from lpjax.inference._find_tree import find_tree
from lpjax.inference._findings import Finding, FitWarning
from lpjax.inference._fitting import Fit, fit
from lpjax.inference._goodness import GoodnessOfFit, goodness_of_fit
from lpjax.inference._joint_extremes import JointExtremes, check_extremes
from lpjax.inference._ranks import pseudo_observations
from lpjax.losses._distribution import (
    Estimate,
    LossDistribution,
    default_distribution,
    loss_distribution,
)
from lpjax.losses._sample import expected_shortfall, value_at_risk
from lpjax.paper import MaxIdSample
from lpjax.scenarios._model import Model
from lpjax.scenarios._portfolio import risk
from lpjax.scenarios._risk_result import Risk

if TYPE_CHECKING:
    from lpjax.tables import Table, read_table

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "Copula",
    "Estimate",
    "FamilyFit",
    "Finding",
    "Fit",
    "FitWarning",
    "GalambosCopula",
    "GoodnessOfFit",
    "GumbelCopula",
    "Interval",
    "JointExtremes",
    "Link",
    "LossDistribution",
    "MaxIdSample",
    "Model",
    "Nest",
    "NestedCopula",
    "NotApplicableError",
    "OuterPowerCopula",
    "ReciprocalCopula",
    "Risk",
    "RotatedCopula",
    "Table",
    "check_data",
    "check_extremes",
    "compare",
    "default_distribution",
    "expectation",
    "expected_shortfall",
    "extend",
    "families",
    "find_tree",
    "fit",
    "from_unconstrained",
    "generators",
    "goodness_of_fit",
    "loss_distribution",
    "maxid_cdf",
    "measures",
    "paper",
    "parameters",
    "pseudo_observations",
    "read_table",
    "register_family",
    "risk",
    "sample_maxid",
    "sample_sphere",
    "sample_survival",
    "sample_vp",
    "static",
    "survival_function",
    "to_unconstrained",
    "value_at_risk",
    "vp_cdf",
    "vp_weights",
    "with_parameters",
]

_keep_old_paths()


def __getattr__(name: str) -> Any:
    # These load on first use, which keeps extras and file formats out of `import lpjax`.
    if name in ("numpyro", "plots", "runs", "tables"):
        return importlib.import_module(f"lpjax.{name}")
    if name in ("Table", "read_table"):
        return getattr(importlib.import_module("lpjax.tables"), name)
    raise AttributeError(f"module 'lpjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
