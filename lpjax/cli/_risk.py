"""`lpjax risk`: the value at risk and the expected shortfall of a model's weighted sum."""

import argparse
import contextlib
from typing import Any

from lpjax import risk
from lpjax.cli._arguments import (
    CommandError,
    UsageError,
    by_name,
    number,
    refusing,
    split_list,
    whole_number,
)
from lpjax.cli._model_options import load_model
from lpjax.cli._output import (
    open_output,
    print_result,
    progress_in_steps,
    require_distinct,
    same_file,
    tell,
)
from lpjax.cli._reading import add_format_arguments, read_from_options
from lpjax.runs._run import LARGEST
from lpjax.scenarios._portfolio import MAX_ROWS, MIN_ROWS

NAME = "risk"
SUMMARY = "Print the value at risk and the expected shortfall of a model's weighted sum."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file from `lpjax fit`")
    text = "the tail holds 1 - level of the probability (default: 0.99,0.995)"
    add("--level", type=split_list, default="0.99,0.995", metavar="A,B", help=text)
    text = "one for each column, or COLUMN=WEIGHT with 0 for the rest (default: all 1)"
    add("--weights", type=split_list, metavar="A,B", help=text)
    text = "upper for losses (the default), lower for returns"
    add("--tail", choices=("upper", "lower"), default="upper", help=text)
    amounts: dict[str, Any] = {"type": split_list, "action": "extend", "metavar": "A,B"}
    text = "the most that a column pays: one for all, one for each, or COLUMN=AMOUNT"
    add("--limit", **amounts, help=text)
    add("--deductible", **amounts, help="what is taken off a column first, given likewise")
    text = "the part of the sum between these; DETACH may be left out"
    add("--layer", metavar="ATTACH:DETACH", help=text)
    add("--data", dest="file", metavar="TABLE", help="show this table's own figures too")
    add("-n", metavar="ROWS", help="(default: 1e6, or fewer for a wide model)")
    add("--seed", default="0", help="from 0 to 2^63 - 1 (default: 0)")
    text = "each figure's slope in each of the copula's parameters (default: for up to 40)"
    add("--sensitivities", action=argparse.BooleanOptionalAction, help=text)
    text = "leave out the intervals for the error of estimation"
    add("--no-intervals", dest="intervals", action="store_false", help=text)
    add("-o", "--output", metavar="FILE", help="save the figures as JSON")
    add_format_arguments(parser.add_argument_group("reading the table of --data"))


def _weights(items: list[str] | None) -> Any:
    if items is None or not any("=" in item for item in items):
        return items and [number("--weights", item) for item in items]
    named = by_name("--weights", items, named=True) or {}
    return {name: number("--weights", text) for name, text in named.items()}


def _amounts(option: str, items: list[str] | None) -> Any:
    if items is None or (len(items) > 1 and not any("=" in item for item in items)):
        return items and [number(option, item) for item in items]
    return {
        name: number(option, text) for name, text in (by_name(option, items or [""]) or {}).items()
    }


def _layer(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    if text.count(":") != 1:
        raise UsageError(f"--layer takes ATTACH:DETACH, such as 1e6:5e6, not {text!r}")
    attach, detach = text.split(":")
    return number("--layer", attach), number("--layer", detach.strip() or "inf")


def run(options: argparse.Namespace) -> None:
    levels, weights = [number("--level", item) for item in options.level], _weights(options.weights)
    settings = {name: getattr(options, name) for name in ("tail", "sensitivities", "intervals")} | {
        "n": None if options.n is None else whole_number("-n", options.n, MIN_ROWS, MAX_ROWS),
        "seed": whole_number("--seed", options.seed, 0, LARGEST),
        "limit": _amounts("--limit", options.limit),
        "deductible": _amounts("--deductible", options.deductible),
        "layer": _layer(options.layer),
    }
    wanted, path = options.output is not None, None if options.output == "-" else options.output
    inputs = {"the model": options.model} | ({"--data": options.file} if options.file else {})
    require_distinct(inputs | ({"-o": path} if wanted else {}))
    model = load_model(options.model)
    if options.file is not None:
        settings["data"] = table = read_from_options(options, model.columns)
        for notice in table.notices:
            tell("note", notice)
    elif options.returns:
        raise UsageError("--returns goes with --data")
    with open_output(path) if wanted else contextlib.nullcontext() as stream:
        try:
            with refusing(), progress_in_steps("rows") as advance:
                found = risk(model, levels, weights, **settings, progress=advance, warn=False)
        except RuntimeError as error:
            raise CommandError(str(error)) from error
        if stream:
            stream.write(found.to_json())
    for doubt in found.doubts:
        tell("warning", doubt)
    print_result(str(found), wanted and (path is None or same_file(path, None)))
