"""The copulas: frozen pytrees whose leaves are their parameters."""

from lpjax.copulas._base import Copula
from lpjax.copulas._galambos import GalambosCopula
from lpjax.copulas._nested import NestedCopula
from lpjax.copulas._outer_power import GumbelCopula, OuterPowerCopula
from lpjax.copulas._reciprocal import ReciprocalCopula
from lpjax.copulas._rotated import RotatedCopula

__all__ = [
    "Copula",
    "GalambosCopula",
    "GumbelCopula",
    "NestedCopula",
    "OuterPowerCopula",
    "ReciprocalCopula",
    "RotatedCopula",
]
