"""Time lpjax against its peers, and print Markdown tables."""

from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from experiments import command
from experiments.benchmark import (
    batches,
    by_hand,
    density,
    draw,
    fitting,
    gradient,
    losses,
    nested,
    report,
    results,
    scaling,
    tails,
    writing,
)
from experiments.benchmark.timing import Options

SECTIONS: dict[str, Callable[[Options], list[report.Table]]] = {
    "draw": draw.run,
    "by_hand": by_hand.run,
    "gradient": gradient.run,
    "scaling": scaling.run,
    "density": density.run,
    "nested": nested.run,
    "tails": tails.run,
    "fitting": fitting.run,
    "writing": writing.run,
    "batches": batches.run,
    "losses": losses.run,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("benchmark", __doc__)
    names = ", ".join(SECTIONS)
    parser.add_argument("sections", nargs="*", metavar="section", help=f"{names} (default: all)")
    parser.add_argument(
        "--quick", action="store_true", help="a smoke run: few cases, small calls, one round"
    )
    parser.add_argument(
        "--filter", default="", metavar="TEXT", help="only cases whose name holds TEXT, as 'd=10)'"
    )
    parser.add_argument(
        "--write", action="store_true", help=f"store each section in {results.NAME}, with the chart"
    )
    parser.add_argument(
        "--out", type=Path, default=results.FOLDER, help="the folder for --write (default: docs)"
    )
    args = parser.parse_args(argv)
    if args.write and args.filter:
        parser.error("--write stores whole sections, so it takes no --filter")
    if args.write and args.quick and args.out.resolve() == results.FOLDER:
        parser.error("--quick measures nothing for the manual: give --write another --out")
    if args.write and not args.out.is_dir():
        parser.error(f"--out {args.out} is not a folder")
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"no section is named {name!r}; choose from {names}")

    jax.config.update("jax_enable_x64", True)
    # A compilation read from disk would pass for a fast one.
    jax.config.update("jax_enable_compilation_cache", False)
    options, found = Options(args.quick, args.filter), False
    setup = report.setup(options)
    for name in args.sections or SECTIONS:
        if tables := [table for table in SECTIONS[name](options) if table.rows]:
            found = True
            print(f"## {name}\n")
            for table in tables:
                report.print_table(table)
            if args.write:
                results.store(args.out, name, setup, tables)
    if not found:
        parser.error(f"no case has {args.filter!r} in its name")
    print("## Setup\n", *(f"- {name}: {value}" for name, value in setup.items()), sep="\n")


if __name__ == "__main__":
    main()
