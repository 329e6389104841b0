"""Read a table of numbers from a CSV, TSV, xlsx, Parquet or .npy file."""

from lpjax.cli._reading import add_reading_arguments, read_from_options
from lpjax.tables._files import read_table
from lpjax.tables._table import Data

__all__ = ["Data", "add_reading_arguments", "read_from_options", "read_table"]
