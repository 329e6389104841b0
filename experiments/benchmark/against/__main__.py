"""Time this checkout against another one, and check that both give the same numbers."""

import contextlib
import multiprocessing
import statistics
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from experiments import command
from experiments.benchmark.against import worker
from experiments.benchmark.against.agreement import Agreement, agreement
from experiments.benchmark.against.cases import CASES, Case
from experiments.benchmark.report import Table, pair, print_table, progress
from experiments.benchmark.timing import Options

THIS_CHECKOUT = Path(__file__).resolve().parents[3]
ROUNDS = 10


class Pair(NamedTuple):
    ours: Any
    theirs: Any

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs


class Result(NamedTuple):
    case: Case
    rounds: list[Pair]
    first_call: Pair | None
    """None if an earlier case compiled the program."""
    agreement: Agreement

    @property
    def ratio(self) -> float:
        """Taken within each round, so that a slow spell of the machine cancels."""
        return statistics.median(seconds.ratio for seconds in self.rounds)


def in_turn(sides: Sequence[Executor], job: Callable[[Case], Any], case: Case, turn: int) -> Pair:
    """Run the job on one side and then on the other. The opener changes with each turn."""
    answers = {side: sides[side].submit(job, case).result() for side in (turn % 2, 1 - turn % 2)}
    return Pair(answers[0], answers[1])


def measure(sides: Sequence[Executor], cases: Sequence[Case]) -> list[Result]:
    results, compiled = [], set()
    for case in cases:
        progress(case.name)
        seconds, outputs = zip(*in_turn(sides, worker.first_call, case, len(compiled)), strict=True)
        first_call = None if case.program in compiled else Pair(*seconds)
        compiled.add(case.program)
        rounds = [in_turn(sides, worker.take_turn, case, turn) for turn in range(ROUNDS)]
        results.append(Result(case, rounds, first_call, agreement(*outputs)))
    return results


def _cells(result: Result) -> list[str]:
    first, (same, gap) = result.first_call, result.agreement
    milliseconds = (1e3 * statistics.median(side) for side in zip(*result.rounds, strict=True))
    return [
        result.case.name,
        pair(milliseconds),
        f"{result.ratio:.2f}",
        pair(first) if first else "–",
        f"{first.ratio:.2f}" if first else "–",
        f"{'yes' if same else 'NO'} ({gap:.0e})",
    ]


def _mean_and_range(ratios: Sequence[float]) -> str:
    return f"{statistics.geometric_mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def print_results(results: Sequence[Result]) -> None:
    cases = Table(
        "Against the other checkout",
        "Each pair is this checkout / the other, and a ratio below 1 says that this one is faster. "
        f"Times and ratios are medians of {ROUNDS} interleaved rounds. A first call traces and "
        "compiles; it is timed once, and has a dash where an earlier case compiled the program.",
        ["Case", "Call, ms", "Ratio", "First call, s", "Ratio", "Same numbers (largest gap)"],
        list(map(_cells, results)),
    )
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(f"{result.case.task}, {result.case.dtype}", []).append(result)
    means = Table(
        "Geometric means",
        "Of the ratios above, with their range.",
        ["Task", "Cases", "Call", "First call"],
        [
            [
                name,
                str(len(group)),
                _mean_and_range([result.ratio for result in group]),
                _mean_and_range([result.first_call.ratio for result in group if result.first_call]),
            ]
            for name, group in {**groups, "All": results}.items()
        ],
    )
    print_table(cases)
    print_table(means)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("benchmark.against", __doc__)
    parser.add_argument("path", type=Path, help="the folder that holds the other lpjax/")
    parser.add_argument(
        "--filter", default="", metavar="TEXT", help="only cases whose name holds TEXT, as 'Frank'"
    )
    args = parser.parse_args(argv)
    if not (args.path / "lpjax" / "__init__.py").is_file():
        parser.error(f"{str(args.path)!r} holds no lpjax/__init__.py")
    cases = [case for case in CASES if Options(filter=args.filter).selects(case.name)]
    if not cases:
        parser.error(f"no case has {args.filter!r} in its name")

    with contextlib.ExitStack() as stack:
        # A fork would inherit this process's modules, and JAX's threads do not survive one.
        context, sides = multiprocessing.get_context("spawn"), []
        for checkout in (THIS_CHECKOUT, args.path.resolve()):
            sides.append(stack.enter_context(ProcessPoolExecutor(1, context)))
            sides[-1].submit(worker.load, checkout).result()
        results = measure(sides, cases)
    print_results(results)
    if differing := [result.case.name for result in results if not result.agreement.same]:
        parser.exit(1, f"the numbers differ in: {'; '.join(differing)}\n")


if __name__ == "__main__":
    main()
