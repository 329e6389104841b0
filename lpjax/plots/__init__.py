"""Pictures of draws and fits. Drawing one needs matplotlib, from the extra `lpjax[plot]`."""

from lpjax.plots._fitted import fitted
from lpjax.plots._output import ENDINGS, format_of, render, save
from lpjax.plots._overview import overview
from lpjax.plots._pairs import MAX_COLUMNS, pairs
from lpjax.plots._panels import MAX_ROWS

__all__ = [
    "ENDINGS",
    "MAX_COLUMNS",
    "MAX_ROWS",
    "fitted",
    "format_of",
    "overview",
    "pairs",
    "render",
    "save",
]
