"""The section `writing`: the time and memory of the whole `lpjax sample` command."""

import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from experiments.benchmark.report import number, print_table, progress
from experiments.benchmark.timing import Options

DIM = 10
MODEL = f"--family clayton --theta 2 --p 2.5 --dim {DIM}"
FORMATS = {"CSV": ".csv", "Parquet": ".parquet", "npy": ".npy"}
EXPONENTS = (7, 8)
ROUNDS = 3

# A child's peak starts from its parent's, so a small process in between does the measuring.
_MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.executable, sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    file_bytes: int


def measure(ending: str, rows: int) -> Run:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "LPJAX_CACHE": "off"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"draws{ending}")
        command = ["-m", "lpjax", "sample", *MODEL.split(), "-n", str(rows), "-o", str(path)]
        seconds, peak = subprocess.check_output(
            [sys.executable, "-c", _MEASURE, sys.executable, *command], env=environment
        ).split()
        unit = 1 if sys.platform == "darwin" else 1024
        return Run(float(seconds), int(peak) * unit, path.stat().st_size)


def _row(name: str, ending: str, values: int, options: Options) -> list[str]:
    progress(f"the command for {name}")
    rows = options.rows(values, DIM)
    runs = [measure(ending, rows) for _ in range(min(options.rounds, ROUNDS))]
    seconds, written = statistics.median(run.seconds for run in runs), rows * DIM
    peak = max(run.peak_bytes for run in runs) / 2**20
    figures = (seconds, 1e9 * seconds / written, runs[0].file_bytes / written, peak)
    return [name, f"{written:,}", *map(number, figures)]


def run(options: Options) -> int:
    rows, skipped = [], []
    for kind, ending in FORMATS.items():
        sizes = {f"{kind}, 1e{e} values (d={DIM})": 10**e for e in EXPONENTS}
        for name in list(filter(options.selects, sizes))[: 1 if options.quick else None]:
            if kind == "Parquet" and importlib.util.find_spec("pyarrow") is None:
                skipped.append([name, "pyarrow is not installed"])
            else:
                rows.append(_row(name, ending, sizes[name], options))
    if rows or skipped:
        print("## Writing files\n")
    if rows:
        print_table(
            "The whole command",
            f"`lpjax sample {MODEL} -n ROWS -o FILE` in float64, into a temporary folder. Time "
            "includes start-up, compilation and the flush to disk, and is the median of "
            f"{min(options.rounds, ROUNDS)} runs. Memory is their largest resident set.",
            ["Case", "Values", "Time, s", "ns a value", "Bytes a value", "Peak memory, MiB"],
            rows,
        )
    if skipped:
        print_table("Skipped", "These were not timed.", ["Case", "Reason"], skipped)
    return len(rows) + len(skipped)
