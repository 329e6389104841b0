"""The section `writing`: the time and memory of the whole `lpjax sample` command."""

import importlib.util
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

from experiments.benchmark.report import Table, number, progress
from experiments.benchmark.timing import Options, run_command

DIM = 10
MODEL = f"--family clayton --theta 2 --p 2.5 --dim {DIM}"
FORMATS = {"CSV": ".csv", "Parquet": ".parquet", "npy": ".npy"}
EXPONENTS = (7, 8)
ROUNDS = 3


class Run(NamedTuple):
    seconds: float
    peak_bytes: float
    file_bytes: int


def measure(ending: str, rows: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"draws{ending}")
        cost = run_command(["sample", *MODEL.split(), "-n", str(rows), "-o", str(path)])
        return Run(*cost, path.stat().st_size)


def _row(name: str, ending: str, values: int, options: Options) -> list[str]:
    progress(f"the command for {name}")
    rows = options.rows(values, DIM)
    runs = [measure(ending, rows) for _ in range(min(options.rounds, ROUNDS))]
    seconds, written = statistics.median(run.seconds for run in runs), rows * DIM
    peak = max(run.peak_bytes for run in runs) / 2**20
    figures = (seconds, 1e9 * seconds / written, runs[0].file_bytes / written, peak)
    return [name, f"{written:,}", *map(number, figures)]


def run(options: Options) -> list[Table]:
    rows, skipped = [], []
    for kind, ending in FORMATS.items():
        sizes = {f"{kind}, 1e{e} values (d={DIM})": 10**e for e in EXPONENTS}
        for name in list(filter(options.selects, sizes))[: 1 if options.quick else None]:
            if kind == "Parquet" and importlib.util.find_spec("pyarrow") is None:
                skipped.append([name, "pyarrow is not installed"])
            else:
                rows.append(_row(name, ending, sizes[name], options))
    return [
        Table(
            "The whole command",
            f"`lpjax sample {MODEL} -n ROWS -o FILE` in float64, into a temporary folder. Time "
            "includes start-up, compilation and the flush to disk, and is the median of "
            f"{min(options.rounds, ROUNDS)} runs. Memory is their largest resident set.",
            ["Case", "Values", "Time, s", "ns a value", "Bytes a value", "Peak memory, MiB"],
            rows,
        ),
        Table("Skipped", "These were not timed.", ["Case", "Reason"], skipped),
    ]
