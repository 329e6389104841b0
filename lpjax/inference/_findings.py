"""What a user should know before trusting a fit."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Label = str | int
"""A column's name, or its position from 0 if it has none."""


class FitWarning(UserWarning):
    """The result of a fit may mislead. The message says why."""


class Finding(NamedTuple):
    """One reason for doubt: its `kind`, the `columns` concerned, and a `message` that names them.

    `value` is the code of a "missing code", and otherwise None.
    """

    kind: str
    columns: tuple[Label, ...]
    message: str
    value: float | None = None


def listed(parts: Sequence[str]) -> str:
    """Join them, and cut a long list short."""
    return ", ".join(parts[:8]) + (f" and {len(parts) - 8} more" if len(parts) > 8 else "")


def columns_named(labels: Sequence[Label], details: Sequence[str] | None = None) -> str:
    """As in "the columns 'a' (detail), 'b' (detail)"."""
    notes = [f" ({detail})" for detail in details] if details else [""] * len(labels)
    parts = [f"{label!r}{note}" for label, note in zip(labels, notes, strict=True)]
    return f"the column{'s' * (len(parts) > 1)} {listed(parts)}"


def warn_of(findings: Iterable[Finding]) -> None:
    """For a public function to call: the warnings point at its caller."""
    for finding in findings:
        warnings.warn(finding.message, FitWarning, stacklevel=3)
