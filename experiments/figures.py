"""Redraw Figures 1 and 2 of Mai and Wang: python -m experiments.figures"""

from collections.abc import Sequence

import jax
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from lpjax import generators, measures

POINTS = 2500


def scatter_plots(key: jax.Array, title: str, copulas: Sequence[lpjax.Copula]) -> Figure:
    figure, row = plotting.panels(len(copulas), height=4.3)
    figure.suptitle(title)
    for axes, copula, panel_key in zip(row, copulas, jax.random.split(key, len(row)), strict=True):
        points = copula.sample(panel_key, POINTS)
        plotting.scatter_unit_square(axes, points, f"$p$ = {float(copula.p):g}")
    return figure


def figure1(key: jax.Array, a: float = 1.75) -> Figure:
    # The paper's generator (1 - x/a)^a is Clayton's with theta = -1/a.
    copulas = [lpjax.OuterPowerCopula(generators.Clayton(-1 / a), p, 2) for p in (1.0, 2.5)]
    return scatter_plots(key, f"Outer power Clayton copula, $a$ = {a}", copulas)


def figure2(key: jax.Array, a: float = 1.125) -> Figure:
    copulas = [lpjax.ReciprocalCopula(measures.Harmonic(a), p, 2) for p in (1.0, 4.0)]
    return scatter_plots(key, f"Reciprocal copula of the harmonic measure, $a$ = {a}", copulas)


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("figures", __doc__, argv)
    for draw, key in zip((figure1, figure2), jax.random.split(jax.random.key(0)), strict=True):
        plotting.save(draw(key), out, draw.__name__)


if __name__ == "__main__":
    main()
