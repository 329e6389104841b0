"""The look of the pictures in the docs, and how they are saved."""

import argparse
import io
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
COLOURS = ("#1f4e79", "#c8553d", "#3a8a5b", "#8a6bb1", "#666666")


def _folder(text: str) -> Path:
    path = Path(text)
    if path.exists() and not path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a file, not a folder")
    return path


def add_out_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=_folder, default=IMAGES, help="folder for the pictures (default: docs/images)"
    )


def panels(count: int, width: float = 4.0, height: float = 4.0) -> tuple[Figure, list[Axes]]:
    """A row of panels, each of the given size in inches."""
    figure = Figure(figsize=(count * width, height), layout="constrained")
    row = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in row:
        axes.set_prop_cycle(color=COLOURS)
        axes.tick_params(labelsize=9)
    return figure, row


def scatter_unit_square(axes: Axes, points: ArrayLike, title: str) -> None:
    """Plot the rows of a bivariate copula sample."""
    axes.scatter(*np.asarray(points).T, s=4, linewidths=0, color=COLOURS[0])
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="$u_1$", ylabel="$u_2$")
    axes.set_title(title, fontsize=11)


def save(figure: Figure, folder: Path, name: str) -> Path:
    """Write `name`.png with a palette, which keeps it small, and return its path."""
    full_colour = io.BytesIO()
    figure.savefig(full_colour, format="png", dpi=110)
    image = Image.open(full_colour).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        draft = Path(scratch, path.name)
        image.save(draft, optimize=True)
        draft.replace(path)
    return path
