"""Pictures of draws and fits. Drawing one needs matplotlib, from the extra `lpjax[plot]`.

All use matplotlib's default style, so that no setting can turn a column's name into markup.
"""

from lpjax.plots._overview import overview
from lpjax.plots._pairs import MAX_COLUMNS, fitted, pairs
from lpjax.plots._panels import ENDINGS, MAX_ROWS, format_of, render, save
from lpjax.plots._tails import tails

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
    "tails",
]
