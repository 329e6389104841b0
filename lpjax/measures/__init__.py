"""Radial measures: the laws ν of the radii of a max-infinitely divisible vector's points."""

from lpjax.measures._base import Measure
from lpjax.measures._from_tail import FromTail
from lpjax.measures._harmonic import Harmonic
from lpjax.measures._negative_logistic import NegativeLogistic

__all__ = ["FromTail", "Harmonic", "Measure", "NegativeLogistic"]
