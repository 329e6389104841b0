"""Read a table of numbers from a CSV, TSV, xlsx, Parquet or .npy file."""

from lpjax.cli.reading.files import read_table
from lpjax.cli.reading.options import add_reading_arguments, read_from_options
from lpjax.cli.reading.table import Data

__all__ = ["Data", "add_reading_arguments", "read_from_options", "read_table"]
