"""`lpjax fit`: compare families on a table, and save the best as a model file."""

import argparse
import contextlib
import shlex
from collections.abc import Iterable, Sequence
from typing import Any, get_args

from lpjax import Comparison, Model, check_extremes, plots
from lpjax._base.interval import Interval
from lpjax.cli._arguments import (
    CommandError,
    UsageError,
    by_name,
    flag_of,
    number,
    refusing,
    split_list,
    whole_number,
    writing_to,
)
from lpjax.cli._model_options import read_parameter
from lpjax.cli._output import (
    open_output,
    print_result,
    progress_in_steps,
    require_distinct,
    same_file,
    tell,
)
from lpjax.cli._reading import add_reading_arguments, read_from_options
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
from lpjax.inference._findings import Finding
from lpjax.inference._joint_extremes import CORNERS
from lpjax.runs._run import LARGEST
from lpjax.scenarios._fitted_margins import MarginOptions, errors_of_margins, margins_of
from lpjax.scenarios._model import margins_as_text
from lpjax.tables import Table

NAME = "fit"
SUMMARY = "Fit copulas to the columns of a table, and save the best."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading_arguments(parser)
    fits = parser.add_argument_group("the fits")
    fits.add_argument("--family", metavar="A,B", help=f"of {', '.join(FAMILIES)} (default: all)")
    text = "auto adds nests and flips, and takes a pile of zeros as censored (default: flat)"
    fits.add_argument("--structure", choices=get_args(Structure), default="flat", help=text)
    fits.add_argument("--p", metavar="VALUE", help="hold the power at this value")
    text = "fit the copula to the values above this level of each column, such as 0.9"
    fits.add_argument("--above", metavar="LEVEL", help=text)
    fits.add_argument("--gof", action="store_true", help="test each fit by a bootstrap")
    fits.add_argument("--replicates", metavar="N", help=f"of the test (default: {REPLICATES})")
    fits.add_argument(
        "--seed", default="0", help="of the test, the counts and the plot (default: 0)"
    )
    _add_margin_arguments(parser)
    output = parser.add_argument_group("the output")
    output.add_argument("-o", "--output", metavar="FILE", help="save the best fit as JSON")
    output.add_argument(
        "--plot", metavar="FILE", help=f"the data beside the best fit: {', '.join(plots.ENDINGS)}"
    )
    text = "each tail's shape against its threshold, and the data's quantiles against the model's"
    output.add_argument("--tail-plot", metavar="FILE", help=text)


def _add_margin_arguments(parser: argparse.ArgumentParser) -> None:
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


def _margin_options(options: argparse.Namespace) -> MarginOptions:
    given = [by_name(flag_of(name), getattr(options, name)) for name in MarginOptions._fields]
    found = MarginOptions(*given)
    return found._replace(bounds={name: _ends(text) for name, text in (found.bounds or {}).items()})


def _advice(finding: Finding) -> str:
    if finding.kind == "gaps":
        return "; the margins keep their values"
    if finding.kind == "trend":
        return "; for prices, --returns does that"
    if finding.kind == "ties":
        return ", and --structure auto marks zeros itself"
    if finding.kind == "missing code":
        return f": read it as missing with --na={finding.value:.10g}"
    if finding.kind in ("flag", "total"):
        name = str(finding.columns[0])
        # The option splits its value as CSV.
        value = '"{}"'.format(name.replace('"', '""')) if set(name) & set(',"') else name
        option = "--exclude=" if value.startswith("-") else "--exclude "
        advice = (
            f": leave it out with {option}{shlex.quote(value)}, or name the others in --columns"
        )
        return advice + "; --censored reads flags of censoring" * (finding.kind == "flag")
    return ""


def _report(findings: Iterable[Finding]) -> None:
    for finding in findings:
        kind = "note" if finding.kind in ("gaps", "censored") else "warning"
        tell(kind, finding.message + _advice(finding))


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
        _report(fits.findings[len(ranked.findings) :])
    return fits


def _extremes(model: Model, table: Table, seed: int, advise: bool) -> str:
    """A paragraph to follow others. A copula that cannot be drawn from is still saved."""
    try:
        counts = check_extremes(model, table, seed=seed, warn=False)
    except (RuntimeError, ValueError) as error:
        tell("note", f"the joint extremes were not counted: {error}")
        return ""
    is_high = any(one.beyond_chance and one.corner == CORNERS[0] for one in counts.counts)
    for finding in counts.findings:
        tell(
            "warning", finding.message + ". For high values, try --above 0.9" * (advise and is_high)
        )
    return f"\n\n{counts}"


def run(options: argparse.Namespace) -> None:
    asked = None if options.family is None else map(str.strip, options.family.split(","))
    with refusing():
        names = family_names(asked, "--family")
        p = _held_p(options.p, names)
        above = None if options.above is None else number("--above", options.above)
        seed = whole_number("--seed", options.seed, 0, LARGEST)
        test, margin_options = _bootstrap(options, seed), _margin_options(options)
        pictures = {"--plot": options.plot, "--tail-plot": options.tail_plot}
        formats = {
            flag: plots.format_of(to, flag) for flag, to in pictures.items() if to is not None
        }
    targets = {"-o": options.output, **pictures}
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
            ranked = check_and_rank(table, structure=options.structure).beyond(above)
        if test is not None and len(ranked.view.u) > MAX_TEST_ROWS:
            rows = len(ranked.view.u)
            raise UsageError(f"--gof takes up to {MAX_TEST_ROWS:,} rows, not {rows:,}")
        _report(ranked.findings)  # First, since they may explain why a margin fails.
        with refusing():
            columns, margins, findings = margins_of(table, None, margin_options)
        _report(findings)
        fits = _compare(ranked, names, options.structure, p, test)
        if fits.best is None:
            print_result(str(fits), stdout_taken)
            raise CommandError("no fit converged, so no file was written")
        record = fits.summary() | {"margin_errors": errors_of_margins(margins, table)}
        model = Model(fits.best.copula, columns, margins, record)
        extremes = _extremes(model, table, seed, advise=above is None)
        contents = {} if options.output is None else {"-o": model.to_json()}
        for flag, file_format in formats.items():
            try:
                is_overview = flag == "--plot"
                figure = (
                    plots.overview(model, table, seed) if is_overview else plots.tails(model, table)
                )
                contents[flag] = plots.render(figure, file_format)
            except (RuntimeError, ValueError) as error:
                raise CommandError(f"cannot draw the plot: {error}") from error
        for role, stream in streams.items():
            with writing_to(repr(targets[role])):
                stream.write(contents[role])
                stream.flush()
    # Last, so that a reader who closes the pipe early still gets the files.
    print_result(f"{fits}{extremes}{margins_as_text(model)}", stdout_taken)
