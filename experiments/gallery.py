"""A scatter plot of each family: python -m experiments.gallery"""

from collections.abc import Sequence

import jax
from matplotlib.figure import Figure

from experiments import plotting
from lpjax import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula, ReciprocalCopula
from lpjax.generators import AMH, Clayton, Extremal, Frank, Joe
from lpjax.measures import Harmonic

POINTS = 1500
GRID = (3, 4)


def families() -> dict[str, Copula]:
    return {
        "Gumbel": GumbelCopula(2.5, 2),
        "Joe(3)": OuterPowerCopula(Joe(3.0), 1.0, 2),
        "Clayton(3)": OuterPowerCopula(Clayton(3.0), 1.0, 2),
        "Clayton(1)": OuterPowerCopula(Clayton(1.0), 2.0, 2),
        "Frank(8)": OuterPowerCopula(Frank(8.0), 1.0, 2),
        "Frank(−8)": OuterPowerCopula(Frank(-8.0), 1.0, 2),
        "Clayton(−0.6)": OuterPowerCopula(Clayton(-0.6), 1.0, 2),
        "Extremal()": OuterPowerCopula(Extremal(), 2.0, 2),
        "AMH(0.95)": OuterPowerCopula(AMH(0.95), 1.0, 2),
        "AMH(−1)": OuterPowerCopula(AMH(-1.0), 1.0, 2),
        "Galambos": GalambosCopula(1.5, 2),
        "Harmonic(1.125)": ReciprocalCopula(Harmonic(1.125), 1.0, 2),
    }


def gallery(key: jax.Array) -> Figure:
    figure = Figure(figsize=(2.6 * GRID[1], 2.7 * GRID[0]), layout="constrained")
    panels = figure.subplots(*GRID, squeeze=False).ravel()
    keys = jax.random.split(key, len(panels))
    for axes, (name, copula), panel_key in zip(panels, families().items(), keys, strict=True):
        title = f"{name}, $p$ = {float(copula.p):g}"
        plotting.scatter_unit_square(axes, copula.sample(panel_key, POINTS), title)
        axes.set(xticks=(0, 1), yticks=(0, 1), xlabel="", ylabel="")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("gallery", __doc__, argv)
    plotting.save(gallery(jax.random.key(0)), out, "gallery")


if __name__ == "__main__":
    main()
