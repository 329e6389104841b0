"""`lpjax fit`: compare families on a table, and save the best as a model file."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Sequence

from lpjax import Comparison, Model, Table, plots
from lpjax._base.checks import Interval
from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import CommandError, UsageError, refusing, writing_to
from lpjax.cli._files import open_output, require_distinct, same_file
from lpjax.cli._fit_checks import report
from lpjax.cli._model_options import read_parameter
from lpjax.cli._reading import add_reading_arguments, read_from_options
from lpjax.cli._terminal import progress, tell
from lpjax.families import FAMILIES
from lpjax.inference._comparison import (
    MAX_REPLICATES,
    MAX_TEST_ROWS,
    REPLICATES,
    check_and_rank,
    compare_ranked,
    family_names,
)
from lpjax.inference._comparison_result import Bootstrap

NAME = "fit"
SUMMARY = "Fit copulas to the columns of a table, and save the best."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)
    fits = parser.add_argument_group("the fits")
    fits.add_argument("--family", metavar="A,B", help=f"of {', '.join(FAMILIES)} (default: all)")
    fits.add_argument("--p", metavar="VALUE", help="hold the power at this value")
    fits.add_argument("--gof", action="store_true", help="test each fit by a bootstrap")
    fits.add_argument("--replicates", metavar="N", help=f"of the test (default: {REPLICATES})")
    fits.add_argument("--seed", default="0", help="of the test and the plot (default: 0)")
    output = parser.add_argument_group("the output")
    output.add_argument("-o", "--output", metavar="FILE", help="save the best fit as JSON")
    output.add_argument(
        "--plot", metavar="FILE", help=f"the data beside the best fit: {', '.join(plots.ENDINGS)}"
    )


def _held_p(text: str | None, names: Sequence[str]) -> float | None:
    ranges = [FAMILIES[name].ranges(2).get("p") for name in names]
    widest = min(filter(None, ranges), key=lambda allowed: allowed.low, default=Interval())
    return None if text is None else read_parameter("p", text, widest, "float64")


def _bootstrap(options: argparse.Namespace, seed: int) -> Bootstrap | None:
    if options.replicates is None:
        return Bootstrap(REPLICATES, seed) if options.gof else None
    if not options.gof:
        raise UsageError("--replicates goes with --gof")
    return Bootstrap(whole_number("--replicates", options.replicates, 1, MAX_REPLICATES), seed)


def _compare(table: Table, names: list[str], p: float | None, test: Bootstrap | None) -> Comparison:
    with refusing():
        ranked = check_and_rank(table)
    if test is not None and len(ranked.u) > MAX_TEST_ROWS:
        raise UsageError(f"--gof takes up to {MAX_TEST_ROWS:,} rows, not {len(ranked.u):,}")
    report(ranked.findings)
    try:
        with progress(len(names), "families") as advance:
            fits = compare_ranked(ranked, names, p, test, lambda done, total: advance(1))
    except ValueError as error:
        raise CommandError(str(error)) from error
    for failure in fits.failures:
        tell("note", failure)
    if fits.best is not None:
        report(fits.findings[len(ranked.findings) :])
    return fits


def _print(fits: Comparison, to_stderr: bool) -> None:
    if to_stderr:
        print(fits, file=sys.stderr)
        return
    with open_output(None) as stream:
        stream.write(f"{fits}\n".encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


def run(options: argparse.Namespace) -> None:
    asked = None if options.family is None else map(str.strip, options.family.split(","))
    with refusing():
        names = family_names(asked, "--family")
        p = _held_p(options.p, names)
        seed = whole_number("--seed", options.seed, 0, LARGEST)
        test = _bootstrap(options, seed)
        file_format = "" if options.plot is None else plots.format_of(options.plot, "--plot")
    targets = {"-o": options.output, "--plot": options.plot}
    paths = {role: None if to == "-" else to for role, to in targets.items() if to is not None}
    require_distinct({"the data": "/dev/stdin" if options.file == "-" else options.file} | paths)
    stdout_taken = any(path is None or same_file(path, None) for path in paths.values())

    # The files open before the work, and none is replaced until all are written.
    with contextlib.ExitStack() as stack:
        streams = {role: stack.enter_context(open_output(path)) for role, path in paths.items()}
        table = read_from_options(options)
        for notice in table.notices:
            tell("note", notice)
        fits = _compare(table, names, p, test)
        if fits.best is None:
            _print(fits, stdout_taken)
            raise CommandError("no fit converged, so no file was written")
        model = Model.from_data(fits.best.copula, table.values, table.columns)
        model = dataclasses.replace(model, fit=fits.summary())
        contents = {} if options.output is None else {"-o": model.to_json()}
        if options.plot is not None:
            try:
                contents["--plot"] = plots.render(plots.fitted(model, table, seed), file_format)
            except (RuntimeError, ValueError) as error:
                raise CommandError(f"cannot draw the plot: {error}") from error
        for role, stream in streams.items():
            with writing_to(repr(targets[role])):
                stream.write(contents[role])
                stream.flush()
    # Last, so that a reader who closes the pipe early still gets the files.
    _print(fits, stdout_taken)
