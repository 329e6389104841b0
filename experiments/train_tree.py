"""Train a tree's powers through the sampler: python -m experiments.train_tree"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from experiments.train_through_sampler import DATA_ROWS, descend
from lpjax import Nest, NestedCopula
from lpjax.generators import Extremal

STEPS = 2000
NAMES = ("root", "columns 1 to 3", "columns 2 and 3", "columns 4 and 5")


def model(root: float, middle: float, inner: float, other: float) -> NestedCopula:
    """It has no density, so no likelihood could fit it."""
    nests = [Nest(middle, [1, Nest(inner, [2, 3])]), Nest(other, [4, 5])]
    return NestedCopula(Extremal(), Nest(root, [0, *nests]))


def train(key: Array, start: NestedCopula, data: Array) -> lpjax.Copula:
    """The copula at each step."""
    link = lpjax.Link(start)
    return jax.vmap(link)(descend(key, link, jnp.zeros(link.size), data, STEPS))


def plot(paths: lpjax.Copula, truth: NestedCopula) -> Figure:
    figure, (powers, taus) = plotting.panels(2, width=4.8, height=3.8)
    for name, path, true in zip(NAMES, *map(jax.tree.leaves, (paths, truth)), strict=True):
        (line,) = powers.plot(path, linewidth=0.9, label=name)
        powers.axhline(true, color=line.get_color(), linestyle="--", linewidth=0.9)
    powers.set(xlabel="Step", ylabel="p", title="Powers, with the truth dashed")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    trained = jax.tree.map(lambda path: path[-1], paths).tau()
    both = np.where(np.tri(truth.dim, dtype=bool), truth.tau(), trained)
    taus.imshow(np.where(np.eye(truth.dim), np.nan, both), cmap="Blues", vmin=0, vmax=1.2)
    for row, column in zip(*np.nonzero(1 - np.eye(truth.dim)), strict=True):
        taus.text(column, row, f"{both[row, column]:.2f}", ha="center", va="center", fontsize=9)
    taus.set(title="Tau: true below, trained above", xlabel="Column", ylabel="Column")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("train_tree", __doc__, argv)
    truth, start = model(1.4, 2.0, 4.0, 3.0), model(2.2, 2.5, 2.8, 2.4)
    paths = train(jax.random.key(1), start, truth.sample(jax.random.key(0), DATA_ROWS))
    print("| Nest | Truth | Start | End |\n| --- | --- | --- | --- |")
    for name, path, true in zip(NAMES, *map(jax.tree.leaves, (paths, truth)), strict=True):
        print(f"| {name} | {true:.3g} | {path[0]:.3g} | {path[-1]:.3f} |")
    plotting.save(plot(paths, truth), out, "train_tree")


if __name__ == "__main__":
    main()
