"""The section `fitting`: the whole command `lpjax fit`, from start-up to its table."""

import os
import statistics
import tempfile
from pathlib import Path

import jax
import numpy as np

from experiments.benchmark.report import Table, number, progress
from experiments.benchmark.timing import Options, run_command
from lpjax import OuterPowerCopula
from lpjax.generators import Clayton

CLAIMS = "Claims, all families, 1,500 rows (d=2)"
MODEL = OuterPowerCopula(Clayton(2.0), 2.5, 10)
ROWS = (100_000, 1_000_000)


def measure(name: str, earlier: Path, path: Path, *flags: str) -> list[str]:
    progress(f"the fit of {name}")
    with tempfile.TemporaryDirectory() as cache:
        cold, peak = run_command(["fit", str(earlier), *flags], cache)
        later = ["fit", str(path), *flags]
        warm = statistics.median(run_command(later, cache)[0] for _ in range(3))
    return [name, number(cold), number(warm), number(peak / 1e6)]


def run(options: Options) -> list[Table]:
    results, skipped = [], []
    if options.selects(CLAIMS):
        folder = os.environ.get("LPJAX_TEST_DATA")
        if folder and (claims := Path(folder, "loss.csv")).is_file():
            with tempfile.TemporaryDirectory() as scratch:
                shorter = Path(scratch, claims.name)
                shorter.write_text("".join(claims.read_text().splitlines(True)[:-200]))
                results.append(measure(CLAIMS, shorter, claims, "--columns", "loss,alae"))
        else:
            skipped.append([CLAIMS, "LPJAX_TEST_DATA names no folder with loss.csv"])
    for full_rows in ROWS[: 1 if options.quick else None]:
        rows = options.rows(full_rows * MODEL.dim, MODEL.dim)
        name = f"Clayton 2, p=2.5, {rows:,} rows (d={MODEL.dim})"
        if options.selects(name):
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(scratch, "draws.npy")
                np.save(path, MODEL.sample(jax.random.key(0), rows))
                results.append(measure(name, path, path, "--family", "clayton"))

    return [
        Table(
            "lpjax fit",
            "The whole command in a new process. The first run starts with no compiled code, and "
            "leaves out 200 of the claims. Later is the median of the next three. Clayton's rows "
            "come from a .npy file, and are fitted with `--family clayton`.",
            ["Case", "First run, s", "Later, s", "Peak resident memory, MB"],
            results,
        ),
        Table("Skipped", "These were not timed.", ["Case", "Reason"], skipped),
    ]
