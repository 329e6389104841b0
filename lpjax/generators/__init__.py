"""Archimedean generators: the functions φ in the survival function φ(‖z‖_p)."""

from lpjax.generators._amh import AMH
from lpjax.generators._base import Generator
from lpjax.generators._clayton import Clayton
from lpjax.generators._exponential import Exponential
from lpjax.generators._extremal import Extremal
from lpjax.generators._frank import Frank
from lpjax.generators._from_function import FromFunction
from lpjax.generators._from_radial import FromRadial
from lpjax.generators._joe import Joe

__all__ = [
    "AMH",
    "Clayton",
    "Exponential",
    "Extremal",
    "Frank",
    "FromFunction",
    "FromRadial",
    "Generator",
    "Joe",
]
