"""Argument parsing, and errors that reach the user as one line."""

import argparse
import contextlib
import csv
import decimal
import re
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from lpjax._base.messages import options_as_flags

_OPTION = re.compile(r"--?[a-z][\w-]*", re.IGNORECASE)
_NEGATIVE = re.compile(r"-(\.?\d.*|inf|infinity|nan)", re.IGNORECASE)


class CommandError(Exception):
    """The work began and failed."""

    status = 1


class UsageError(CommandError):
    """The command was refused before any work."""

    status = 2


@contextlib.contextmanager
def refusing(kind: type[CommandError] = UsageError, /, **flags: str) -> Iterator[None]:
    """Report the library's refusal. Its messages name flags, as in `options_as_flags`."""
    try:
        with options_as_flags(**flags):
            yield
    except (ValueError, ImportError) as error:
        raise kind(str(error)) from error


@contextlib.contextmanager
def writing_to(name: str = "", kind: type[CommandError] = CommandError) -> Iterator[None]:
    """Report a failure of the operating system under the name that the user gave, or its own."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        name = name or repr(error.filename)
        raise kind(f"cannot write {name}: {error.strerror or error}") from error


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would change its meaning when a family brings a new option.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(message)

    def parse_line(self, words: Sequence[str]) -> argparse.Namespace:
        """Like `parse_args`, but a value such as -1e-3 is not mistaken for an option."""
        joined: list[str] = []
        for word in words:
            if joined and _OPTION.fullmatch(joined[-1]) and _NEGATIVE.fullmatch(word):
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        return self.parse_args(joined)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def split_list(text: str) -> list[str]:
    """Split as CSV, so that quotes protect a comma in a name."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))


def by_name(option: str, items: Sequence[str] | None, named: bool = False) -> dict[Any, str] | None:
    """From items such as `loss=10`. One with no name has the key None, unless all are `named`."""
    found: dict[str | None, str] = {}
    for item in items or ():
        name, sign, value = item.rpartition("=")
        key = name.strip() if sign else None
        if not value or key == "" or (named and key is None):
            raise UsageError(f"{option} takes COLUMN=VALUE, not {item!r}")
        if key in found:
            raise UsageError(
                f"{option} has two values for {'all columns' if key is None else repr(key)}"
            )
        found[key] = value.strip()
    return found or None


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"{option} takes numbers, not {text!r}") from None


def whole_number(option: str, text: str | None, low: int, high: int) -> int:
    """Read 1000000, 1_000_000 or 1e6 exactly. None is an option that was left out."""
    allowed = f"an integer from {low} to {high}"
    if text is None:
        raise UsageError(f"{option} is required: {allowed}")
    try:
        value = decimal.Decimal(text)
        if low <= value <= high and value == int(value):
            return int(value)
    except decimal.InvalidOperation:
        pass
    raise UsageError(f"{option} must be {allowed}, not {text!r}")
