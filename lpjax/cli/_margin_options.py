"""The options that choose each column's margin."""

import argparse
from typing import Any

from lpjax.cli._arguments import by_name, number, split_list
from lpjax.cli._errors import UsageError
from lpjax.scenarios._fitted_margins import Wishes


def add_margin_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the margins", "Each takes VALUE or COLUMN=VALUE, with commas between several."
    )
    lists: dict[str, Any] = {"type": split_list, "action": "extend"}
    text = "empirical (the default), tails, or a law of scipy.stats such as lognorm"
    group.add_argument("--margins", **lists, metavar="KIND", help=text)
    text = "where the upper tail starts: a value, or a level such as 95%%"
    group.add_argument("--threshold", **lists, metavar="VALUE", help=text)
    group.add_argument("--lower-threshold", **lists, metavar="VALUE", help="the same for the lower")
    group.add_argument("--bounds", **lists, metavar="LOW:HIGH", help="caps, which no tail passes")


def _ends(text: str) -> list[float | None]:
    if text.count(":") != 1:
        raise UsageError(f"--bounds takes LOW:HIGH, of which one may be left out, not {text!r}")
    return [number("--bounds", end) if end.strip() else None for end in text.split(":")]


def wishes_from_options(options: argparse.Namespace) -> Wishes:
    found = Wishes(
        *(by_name(f"--{name.replace('_', '-')}", getattr(options, name)) for name in Wishes._fields)
    )
    return found._replace(bounds={name: _ends(text) for name, text in (found.bounds or {}).items()})
