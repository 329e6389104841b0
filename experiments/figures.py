"""Redraw Figures 1 and 2 of Mai and Wang: python -m experiments.figures"""

import argparse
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
    parser = argparse.ArgumentParser(prog="python -m experiments.figures", description=__doc__)
    plotting.add_out_option(parser)
    out = parser.parse_args(argv).out
    for draw, key in zip((figure1, figure2), jax.random.split(jax.random.key(0)), strict=True):
        try:
            print(plotting.save(draw(key), out, draw.__name__))
        except OSError as error:
            parser.exit(1, f"cannot write to {out}: {error.strerror}\n")


if __name__ == "__main__":
    main()
