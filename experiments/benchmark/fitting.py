"""The section `fitting`: the whole command `lpjax fit`, from start-up to its table."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from experiments.benchmark.report import number, print_table, progress
from experiments.benchmark.timing import Options
from lpjax import OuterPowerCopula
from lpjax.generators import Clayton

CLAIMS = "Claims, all families, 1,500 rows (d=2)"
MODEL = OuterPowerCopula(Clayton(2.0), 2.5, 10)
ROWS = (100_000, 1_000_000)

# On Linux a child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def _run_once(path: Path, flags: tuple[str, ...], cache: str) -> tuple[float, float]:
    """The seconds and the peak bytes of the command in a new process."""
    command = [sys.executable, "-m", "lpjax", "fit", str(path), *flags]
    settings = {name: value for name, value in os.environ.items() if "COMPILATION" not in name}
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *command],
        env=settings | {"LPJAX_CACHE": cache},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"lpjax fit {path.name} failed: {done.stderr.strip()}")
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024)


def measure(name: str, earlier: Path, path: Path, *flags: str) -> list[str]:
    progress(f"the fit of {name}")
    with tempfile.TemporaryDirectory() as cache:
        cold, peak = _run_once(earlier, flags, cache)
        warm = statistics.median(_run_once(path, flags, cache)[0] for _ in range(3))
    return [name, number(cold), number(warm), number(peak / 1e6)]


def run(options: Options) -> int:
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

    if results or skipped:
        print("## Fitting\n")
    if results:
        print_table(
            "lpjax fit",
            "The whole command in a new process. The first run starts with no compiled code, and "
            "leaves out 200 of the claims. Later is the median of the next three. Clayton's rows "
            "come from a .npy file, and are fitted with `--family clayton`.",
            ["Case", "First run, s", "Later, s", "Peak resident memory, MB"],
            results,
        )
    if skipped:
        print_table("Skipped", "These were not timed.", ["Case", "Reason"], skipped)
    return len(results) + len(skipped)
