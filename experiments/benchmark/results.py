"""Stores the benchmark's tables in a JSON file, and draws the manual's chart from them."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from experiments import plotting
from experiments.benchmark.draw import PAPER, RIVALS
from experiments.benchmark.report import Table

FOLDER, NAME = plotting.IMAGES.parent, "benchmark.json"


def _value(cell: str) -> Any:
    """A cell as a number, or as a list for a pair, with None for a dash. Text stays text."""
    parts = cell.split(" / ")
    if not all(re.fullmatch(r"\d[\d,]*(\.\d+)?(e[+-]\d+)?|–", part) for part in parts):
        return cell
    numbers = [None if part == "–" else json.loads(part.replace(",", "")) for part in parts]
    return numbers if len(numbers) > 1 else numbers[0]


def _record(table: Table) -> dict[str, Any]:
    rows = [dict(zip(table.header, map(_value, row), strict=True)) for row in table.rows]
    return {"note": table.note, "rows": rows}


def speed_ups(section: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """For each case with its fastest peer, the speed-ups in float64 and float32."""
    fastest: dict[str, tuple[float, float, str]] = {}
    for row in section["tables"][RIVALS]["rows"]:
        if row["Against"] != PAPER:
            entry = row["Speed-up, float64"], row["Speed-up, float32"], row["Against"]
            fastest[row["Case"]] = min(fastest.get(row["Case"], entry), entry)
    return {f"{case}, {peer}": (double, single) for case, (double, single, peer) in fastest.items()}


def chart(cases: dict[str, tuple[float, float]]) -> Figure:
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


def store(folder: Path, name: str, setup: dict[str, str], tables: Sequence[Table]) -> None:
    """Replace one section of the file. The others keep their figures, machine and date."""
    path = folder / NAME
    sections = json.loads(path.read_text("utf-8")) if path.exists() else {}
    sections[name] = {**setup, "tables": {table.title: _record(table) for table in tables}}
    text = json.dumps(sections, indent=2, ensure_ascii=False)
    # A row on each line, so that a diff can be read.
    text = re.sub(r"\{[^{}]*\}", lambda row: re.sub(r"\n *", " ", row[0]), text)
    draft = path.with_suffix(".draft")
    draft.write_text(text + "\n", "utf-8")
    draft.replace(path)
    if RIVALS in sections[name]["tables"]:
        plotting.save(chart(speed_ups(sections[name])), folder / "images", "speed")
