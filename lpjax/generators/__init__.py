"""Archimedean generators: the functions φ in the survival function φ(‖z‖_p)."""

from lpjax.generators._base import Generator
from lpjax.generators._clayton import Clayton
from lpjax.generators._exponential import Exponential
from lpjax.generators._extremal import Extremal

__all__ = ["Clayton", "Exponential", "Extremal", "Generator"]
