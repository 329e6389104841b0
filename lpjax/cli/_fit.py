"""`lpjax fit`: compare families on a table, and save the best as a model file."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import lpjax
from lpjax.cli._arguments import LARGEST, whole_number
from lpjax.cli._errors import CommandError, UsageError, writing_to
from lpjax.cli._files import open_output, require_distinct, same_file
from lpjax.cli._fit_checks import report
from lpjax.cli._fit_table import format_table
from lpjax.cli._model_options import read_parameter, title_of
from lpjax.cli._terminal import printable, tell
from lpjax.copulas import Copula
from lpjax.families import FAMILIES
from lpjax.inference._comparison import Bootstrap, Candidate, fit_families
from lpjax.inference._goodness import MAX_ROWS as MAX_TEST_ROWS
from lpjax.inference._model_checks import doubts_of_fit
from lpjax.plots import _pairs as plot
from lpjax.plots._comparison import comparison
from lpjax.scenarios._model import Model
from lpjax.tables import add_reading_arguments, read_from_options

NAME = "fit"
SUMMARY = "Fit copulas to the columns of a table, and save the best."

REPLICATES = 200
MAX_REPLICATES = 100_000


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
        "--plot", metavar="FILE", help=f"the data beside the best fit: {', '.join(plot.ENDINGS)}"
    )


def _families(text: str | None) -> list[str]:
    names = list(FAMILIES) if text is None else [name.strip() for name in text.split(",")]
    for name in names:
        if name not in FAMILIES:
            raise UsageError(f"--family takes {', '.join(FAMILIES)}, not {name!r}")
    return list(dict.fromkeys(names))


def _held_p(text: str | None, names: Sequence[str]) -> float | None:
    ranges = [(FAMILIES[name].shorthand or Copula).p_range for name in names]
    widest = min(ranges, key=lambda allowed: allowed.low)
    return None if text is None else read_parameter("p", text, widest, "float64")


def _bootstrap(options: argparse.Namespace, seed: int) -> Bootstrap | None:
    if options.replicates is None:
        return Bootstrap(REPLICATES, seed) if options.gof else None
    if not options.gof:
        raise UsageError("--replicates goes with --gof")
    return Bootstrap(whole_number("--replicates", options.replicates, 1, MAX_REPLICATES), seed)


def _doubts(best: Candidate, candidates: Sequence[Candidate]) -> Iterator[str]:
    if best.at_bound:
        yield f"the best fit has {' and '.join(best.at_bound)} on a bound"
    if best.method == "tau" and sum(candidate.converged for candidate in candidates) > 1:
        yield f"fits by tau cannot be ranked: {best.family} is only the first"
    if best.gof and best.gof["pvalue"] < 0.05:
        yield f"the test rejects the best fit at 5% (p-value {best.gof['pvalue']:.3g})"


def _print(lines: Sequence[str], to_stderr: bool) -> None:
    text = "".join(f"{printable(line)}\n" for line in lines)
    if to_stderr:
        print(text, end="", file=sys.stderr)
        return
    with open_output(None) as stream:
        stream.write(text.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


def run(options: argparse.Namespace) -> None:
    names = _families(options.family)
    p = _held_p(options.p, names)
    seed = whole_number("--seed", options.seed, 0, LARGEST)
    test = _bootstrap(options, seed)
    file_format = "" if options.plot is None else plot.plot_format(options.plot)
    targets = {"-o": options.output, "--plot": options.plot}
    paths = {role: None if to == "-" else to for role, to in targets.items() if to is not None}
    require_distinct({"the data": "/dev/stdin" if options.file == "-" else options.file} | paths)
    stdout_taken = any(path is None or same_file(path, None) for path in paths.values())

    # The files open before the work, and none is replaced until all are written.
    with contextlib.ExitStack() as stack:
        streams = {role: stack.enter_context(open_output(path)) for role, path in paths.items()}
        data = read_from_options(options)
        for notice in data.notices:
            tell("note", notice)
        try:
            findings = lpjax.check_data(data.values, data.columns)
        except ValueError as error:
            raise UsageError(str(error)) from None
        complete = data.values[~np.isnan(data.values).any(axis=1)]
        if test is not None and len(complete) > MAX_TEST_ROWS:
            raise UsageError(f"--gof takes up to {MAX_TEST_ROWS:,} rows, not {len(complete):,}")
        report(findings)
        u = np.asarray(lpjax.pseudo_observations(complete))

        candidates, failures = fit_families(names, u, p, test)
        if not candidates:
            raise CommandError("; ".join(failures))
        best = next((candidate for candidate in candidates if candidate.converged), None)
        shown = ", ".join(data.columns[:8]) + ", ..." * (len(data.columns) > 8)
        lines = [f"{len(u):,} rows of {len(data.columns):,} columns: {shown}"]
        lines += format_table(candidates, best)
        for failure in failures:
            tell("note", failure)
        if best is None:
            _print(lines, stdout_taken)
            raise CommandError("no fit converged, so no file was written")
        by_tau, weights = best.method == "tau", np.ones(len(u))
        report(doubts_of_fit(u, weights, data.columns, best.tau, best.at_bound, by_tau))
        for doubt in _doubts(best, candidates):
            tell("warning", doubt)

        model = Model.from_data(best.copula, data.values, data.columns)
        counts = {"rows": len(u), "rows_dropped": len(data.values) - len(u)}
        model = dataclasses.replace(model, fit=counts | best.summary())
        contents = {
            "-o": model.to_json,
            "--plot": lambda: plot.render(lambda: comparison(model, complete, seed), file_format),
        }
        for role, stream in streams.items():
            with writing_to(repr(targets[role])):
                stream.write(contents[role]())
                stream.flush()
    # Last, so that a reader who closes the pipe early still gets the files.
    _print([*lines, "", f"* Best: {title_of(best.copula, 4)}"], stdout_taken)
