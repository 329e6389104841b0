"""Runs too long for memory: as a stream of chunks, as one file, or as parts that resume.

`lpjax sample` is these calls, so the two give the same rows and finish each other's folders. They
print nothing. Bad input raises `ValueError`, a missing extra `ImportError`, a failed write
`OSError` and a failed draw `RuntimeError`.
"""

from lpjax.runs._distributed import Share, join
from lpjax.runs._parts import Parts, open_parts, write_parts
from lpjax.runs._run import Run, chunks, write_file

__all__ = ["Parts", "Run", "Share", "chunks", "join", "open_parts", "write_file", "write_parts"]
