"""Compile the samplers and their gradients for an A100, and hold each program to a budget.

It needs XLA's CUDA compiler, but no GPU. Nothing is timed.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments import command
from experiments.benchmark.report import Table, print_table
from experiments.gpu import programs
from experiments.gpu.cases import DIM, ROWS, Case, Cost, cases
from experiments.gpu.waits import count_work

MOST_WAITS = 20
INSTALL = (
    "pip install --no-deps jax-cuda12-plugin=={0} jax-cuda12-pjrt=={0} "
    "nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12"
)


def measure(case: Case) -> tuple[Cost, int | None]:
    """Also the instructions for each value, if they can be counted."""
    with tempfile.TemporaryDirectory() as folder:
        key, dump = jax.random.key(0), Path(folder)
        program = programs.compile_for_a100(case.function, key, case.copula, dump=dump)
        instructions = programs.count_instructions(dump)
    counts, output = programs.count(program.as_text()), ROWS * DIM * 4
    scratch = program.memory_analysis().temp_size_in_bytes
    sizes = round(scratch / output, 1), round(counts.traffic / output, 1)
    return Cost(counts.kernels, counts.loops, *sizes), instructions and instructions // (ROWS * DIM)


def excesses(name: str, cost: Cost, budget: Cost | None) -> list[str]:
    return [
        f"{name}: {what} = {found} passes the budget of {allowed}"
        for what, found, allowed in zip(Cost._fields, cost, budget or cost, strict=True)
        if found > allowed
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("gpu", __doc__)
    parser.add_argument("--filter", default="", metavar="TEXT", help="only names that hold TEXT")
    wanted = parser.parse_args(argv).filter.lower()
    jax.config.update("jax_platforms", "cpu")  # Or the plugin would look for a driver.
    chosen = {name: case for name, case in cases().items() if wanted in name.lower()}
    if not chosen:
        parser.error(f"no program has {wanted!r} in its name")
    try:
        programs.a100()
    except RuntimeError as error:
        parser.exit(1, f"no CUDA compiler ({error}): run {INSTALL.format(jax.__version__)}\n")

    failures, lines = [], []
    for name, case in chosen.items():
        cost, instructions = measure(case)
        failures += excesses(name, cost, case.budget)
        lines.append(
            [name, *("" if part is None else f"{part:,}" for part in (*cost, instructions))]
        )
    note = (
        f"For {ROWS:,} × {DIM} values in float32. Memory is in multiples of the rows, and traffic "
        "is the sum of the kernels' operands and results."
    )
    header = ["Program", "Kernels", "Loops that wait for the host", "Scratch", "Traffic"]
    header.append("PTX instructions a value")
    print_table(Table("Compiled for an A100, and not timed", note, header, lines))
    for p in (1, 2.5) if "Galambos" in chosen else ():
        waits = count_work(p, DIM, ROWS).waits
        print(f"A Galambos draw at p = {p} waits for the host {waits} times.")
        if waits > MOST_WAITS:
            failures.append(f"Galambos at p = {p} passes the budget of {MOST_WAITS} waits")
    if failures:
        parser.exit(1, "\n".join(failures) + "\n")


if __name__ == "__main__":
    main()
