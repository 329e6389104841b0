"""Copulas as NumPyro distributions, with reparameterised sampling."""

import sys

from lpjax._base.messages import require_extra

require_extra("lpjax.numpyro", "numpyro.distributions", "numpyro")

from lpjax.numpyro._distributions import CopulaDistribution, JointDistribution  # noqa: E402

__all__ = ["CopulaDistribution", "JointDistribution"]

# Stored pickles look here for an expanded distribution.
sys.modules[f"{__name__}._stacks"] = sys.modules[CopulaDistribution.__module__]
