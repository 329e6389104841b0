"""Copulas as NumPyro distributions, with reparameterised sampling."""

try:
    import numpyro.distributions  # noqa: F401
except ImportError as error:
    raise ImportError(
        "lpjax.numpyro needs numpyro, from the extra lpjax[numpyro]: run `pip install numpyro`"
    ) from error

from lpjax.numpyro._distributions import CopulaDistribution, JointDistribution

__all__ = ["CopulaDistribution", "JointDistribution"]
