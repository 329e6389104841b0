"""`lpjax fit`: compare families on a table, and save the best as a model file."""

import argparse
import contextlib
from collections.abc import Sequence
from typing import get_args

from lpjax import Comparison, Model, plots
from lpjax._base.checks import Interval
from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import CommandError, UsageError, refusing, writing_to
from lpjax.cli._files import open_output, print_result, require_distinct, same_file
from lpjax.cli._fit_checks import report
from lpjax.cli._margin_options import add_margin_arguments, wishes_from_options
from lpjax.cli._model_options import read_parameter
from lpjax.cli._reading import add_reading_arguments, read_from_options
from lpjax.cli._terminal import progress_in_steps, tell
from lpjax.families import FAMILIES
from lpjax.inference._comparison import (
    MAX_REPLICATES,
    MAX_TEST_ROWS,
    REPLICATES,
    Ranked,
    Structure,
    check_and_rank,
    compare_ranked,
    family_names,
)
from lpjax.inference._comparison_result import Bootstrap
from lpjax.scenarios._fitted_margins import margins_of
from lpjax.scenarios._summary import margins_as_text

NAME = "fit"
SUMMARY = "Fit copulas to the columns of a table, and save the best."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)
    fits = parser.add_argument_group("the fits")
    fits.add_argument("--family", metavar="A,B", help=f"of {', '.join(FAMILIES)} (default: all)")
    text = "auto adds nests and flips, and takes a pile of zeros as censored (default: flat)"
    fits.add_argument("--structure", choices=get_args(Structure), default="flat", help=text)
    fits.add_argument("--p", metavar="VALUE", help="hold the power at this value")
    fits.add_argument("--gof", action="store_true", help="test each fit by a bootstrap")
    fits.add_argument("--replicates", metavar="N", help=f"of the test (default: {REPLICATES})")
    fits.add_argument("--seed", default="0", help="of the test and the plot (default: 0)")
    add_margin_arguments(parser)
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


def _compare(
    ranked: Ranked, names: list[str], structure: Structure, p: float | None, test: Bootstrap | None
) -> Comparison:
    with refusing(CommandError), progress_in_steps("fits", logged=structure == "auto") as advance:
        fits = compare_ranked(ranked, names, structure, p, test, advance)
    for failure in fits.failures:
        tell("note", failure)
    if fits.best is not None:
        report(fits.findings[len(ranked.findings) :])
    return fits


def run(options: argparse.Namespace) -> None:
    asked = None if options.family is None else map(str.strip, options.family.split(","))
    with refusing():
        names = family_names(asked, "--family")
        p = _held_p(options.p, names)
        seed = whole_number("--seed", options.seed, 0, LARGEST)
        test, wishes = _bootstrap(options, seed), wishes_from_options(options)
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
        with refusing():
            ranked = check_and_rank(table, structure=options.structure)
        if test is not None and len(ranked.view.u) > MAX_TEST_ROWS:
            rows = len(ranked.view.u)
            raise UsageError(f"--gof takes up to {MAX_TEST_ROWS:,} rows, not {rows:,}")
        report(ranked.findings)  # First, since they may explain why a margin fails.
        with refusing():
            columns, margins, doubts = margins_of(table, None, wishes)
        report(doubts)
        fits = _compare(ranked, names, options.structure, p, test)
        if fits.best is None:
            print_result(str(fits), stdout_taken)
            raise CommandError("no fit converged, so no file was written")
        model = Model(fits.best.copula, columns, margins, fits.summary())
        contents = {} if options.output is None else {"-o": model.to_json()}
        if options.plot is not None:
            try:
                contents["--plot"] = plots.render(plots.overview(model, table, seed), file_format)
            except (RuntimeError, ValueError) as error:
                raise CommandError(f"cannot draw the plot: {error}") from error
        for role, stream in streams.items():
            with writing_to(repr(targets[role])):
                stream.write(contents[role])
                stream.flush()
    # Last, so that a reader who closes the pipe early still gets the files.
    print_result(f"{fits}{margins_as_text(model)}", stdout_taken)
