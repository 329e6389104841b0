"""Read and write tables of numbers."""

from lpjax.tables._files import read_table
from lpjax.tables._table import Table
from lpjax.tables._writers import write_table

__all__ = ["Table", "read_table", "write_table"]
