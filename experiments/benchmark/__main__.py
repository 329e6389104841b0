"""Time lpjax against its peers, and print Markdown tables."""

import contextlib
from collections.abc import Callable, Sequence

import jax

from experiments import command
from experiments.benchmark import (
    density,
    draw,
    fitting,
    gradient,
    nested,
    page,
    report,
    scaling,
    tails,
    work,
    writing,
)
from experiments.benchmark.timing import Options

# A section prints its tables, and returns how many cases it ran.
SECTIONS: dict[str, Callable[[Options], int]] = {
    "draw": draw.run,
    "work": work.run,
    "gradient": gradient.run,
    "scaling": scaling.run,
    "density": density.run,
    "nested": nested.run,
    "tails": tails.run,
    "fitting": fitting.run,
    "writing": writing.run,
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
        "--write",
        action="store_true",
        help="rewrite the manual's tables and chart",
    )
    args = parser.parse_args(argv)
    if args.write and (args.sections or args.quick or args.filter):
        parser.error("--write takes a whole run: no section, --quick or --filter")
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"no section is named {name!r}; choose from {names}")

    jax.config.update("jax_enable_x64", True)
    # A compilation read from disk would pass for a fast one.
    jax.config.update("jax_enable_compilation_cache", False)
    options = Options(args.quick, args.filter)
    with page.written() if args.write else contextlib.nullcontext():
        if not sum(SECTIONS[name](options) for name in args.sections or SECTIONS):
            parser.error(f"no case has {args.filter!r} in its name")
        report.print_setup(options)


if __name__ == "__main__":
    main()
