"""Writes the benchmark's tables into the manual, and draws the chart from them."""

import contextlib
import io
import sys
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from experiments import plotting
from experiments.benchmark.draw import PAPER

PAGE = plotting.IMAGES.parent / "benchmark.md"
HEAD = """# Benchmark

`python -m experiments.benchmark --write` writes this page. [Speed](speed.md) sums it up.

"""


class _Copying(io.StringIO):
    def __init__(self) -> None:
        super().__init__()
        self.other = sys.stdout

    def write(self, text: str) -> int:
        print(text, end="", file=self.other, flush=True)
        return super().write(text)


def speed_ups(text: str) -> dict[str, tuple[float, float]]:
    """For each case with its fastest peer, the speed-ups in float64 and float32."""
    table = text.partition("### Against other samplers")[2].partition("###")[0]
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("|")]
    fastest: dict[str, tuple[float, float, str]] = {}
    for case, peer, _, _, *ratios in rows[2:]:
        if peer != PAPER:
            double, single = (float(ratio.replace(",", "")) for ratio in ratios)
            fastest[case] = min(fastest.get(case, (double, single, peer)), (double, single, peer))
    return {f"{case}, {peer}": (double, single) for case, (double, single, peer) in fastest.items()}


def chart(text: str) -> Figure:
    cases = speed_ups(text)
    figure, (axes,) = plotting.panels(1, 8.0, 1 + 0.2 * len(cases))
    for name, ratios in zip(("float64", "float32"), zip(*cases.values(), strict=True), strict=True):
        axes.plot(ratios, list(cases), "o", markersize=5, label=f"lpjax in {name}")
    ticks = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000]
    axes.set(xscale="log", ylim=(len(cases) - 0.3, -0.7))
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("Times as fast as the fastest peer, which computes in float64")
    axes.axvline(1, color="black", linewidth=1)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right", fontsize=9)
    return figure


@contextlib.contextmanager
def written(page: Path = PAGE) -> Iterator[None]:
    """What is printed inside becomes the page, unless the run fails."""
    with contextlib.redirect_stdout(_Copying()) as printed:
        yield
    draft = page.with_suffix(".draft")
    draft.write_text(HEAD + printed.getvalue(), "utf-8")
    draft.replace(page)
    plotting.save(chart(printed.getvalue()), page.parent / "images", "speed")
