"""The look of the pictures in the docs, and how they are saved."""

import argparse
import io
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from experiments import command

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
COLOURS = ("#1f4e79", "#c8553d", "#3a8a5b", "#8a6bb1", "#666666")


def _folder(text: str) -> Path:
    path = Path(text)
    if path.exists() and not path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} is a file, not a folder")
    return path


def parse_folder(module: str, description: str | None, argv: Sequence[str] | None) -> Path:
    """The `--out` of an experiment that has no other option."""
    parser = command.parser(module, description)
    parser.add_argument(
        "--out", type=_folder, default=IMAGES, help="folder for the pictures (default: docs/images)"
    )
    return parser.parse_args(argv).out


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


def _write_png(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the file small."""
    full_colour = io.BytesIO()
    figure.savefig(full_colour, format="png", dpi=110)
    image = Image.open(full_colour).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        image.save(draft, optimize=True)
        draft.replace(path)


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write `name`.png and print its path, or say why not and exit with the status 1."""
    path = folder / f"{name}.png"
    try:
        _write_png(figure, path)
    except OSError as error:
        print(f"cannot write to {folder}: {error.strerror}", file=sys.stderr)
        sys.exit(1)
    print(path)
