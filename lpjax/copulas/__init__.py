"""The copulas: frozen pytrees whose leaves are their parameters."""

from lpjax.copulas.base import Copula
from lpjax.copulas.galambos import GalambosCopula
from lpjax.copulas.outer_power import GumbelCopula, OuterPowerCopula
from lpjax.copulas.reciprocal import ReciprocalCopula

__all__ = ["Copula", "GalambosCopula", "GumbelCopula", "OuterPowerCopula", "ReciprocalCopula"]
