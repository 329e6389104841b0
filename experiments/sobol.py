"""Scrambled Sobol points against plain draws: python -m experiments.sobol"""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import lpjax
from experiments import plotting

P, DIM = 2.0, 5
SIZES = 2 ** np.arange(5, 15)
REPEATS = 32

# For Gumbel's copula, P(max U <= t) = t^EXTREMAL_COEFFICIENT.
EXTREMAL_COEFFICIENT = DIM ** (1 / P)

Draw = Callable[[int], jax.Array]
"""From a seed to the rows of one repeat."""


class Integrand(NamedTuple):
    name: str
    function: Callable[[np.ndarray], np.ndarray]
    mean: float


INTEGRANDS = (
    Integrand(
        "E max U", lambda u: u.max(axis=-1), EXTREMAL_COEFFICIENT / (EXTREMAL_COEFFICIENT + 1)
    ),
    Integrand("P(max U ≤ 1/2)", lambda u: u.max(axis=-1) <= 0.5, 0.5**EXTREMAL_COEFFICIENT),
)


def samplers(copula: lpjax.Copula, rows: int) -> dict[str, Draw]:
    def by(method: str) -> Draw:
        return lambda seed: copula.sample(jax.random.key(seed), rows, method=method)

    return {"plain": by("auto"), "Sobol": by("sobol")}


def repeat(draw: Draw, repeats: int) -> tuple[np.ndarray, float]:
    """Rows of the shape (repeats, n, dim), and the median seconds of a repeat."""
    samples, seconds = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        samples.append(np.asarray(draw(seed)))
        seconds.append(time.perf_counter() - start)
    return np.stack(samples), float(np.median(seconds))


def rmse(integrand: Integrand, samples: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The error of the mean over each prefix. A Sobol prefix of 2^k points is balanced too."""
    means = np.cumsum(integrand.function(samples), axis=1)[:, sizes - 1] / sizes
    return np.sqrt(np.mean((means - integrand.mean) ** 2, axis=0))


def slope(sizes: np.ndarray, errors: np.ndarray) -> float:
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def picture(errors: dict[str, dict[str, np.ndarray]]) -> Figure:
    figure, row = plotting.panels(len(errors), width=4.5)
    figure.suptitle(f"Gumbel copula, $p$ = {P:g}, $d$ = {DIM}: error over {REPEATS} repeats")
    for axes, (title, by_sampler) in zip(row, errors.items(), strict=True):
        for name, curve in by_sampler.items():
            axes.loglog(SIZES, curve, "o-", ms=4, label=f"{name}, slope {slope(SIZES, curve):.2f}")
        axes.set(xlabel="rows $n$", ylabel="RMSE")
        axes.set_title(title, fontsize=11)
        axes.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("sobol", __doc__, argv)
    rows = int(SIZES[-1])
    with jax.enable_x64(True):
        draws = samplers(lpjax.GumbelCopula(P, DIM), rows)
        runs = {name: repeat(draw, REPEATS) for name, draw in draws.items()}
    errors = {
        integrand.name: {name: rmse(integrand, u, SIZES) for name, (u, _) in runs.items()}
        for integrand in INTEGRANDS
    }
    print(f"| Integrand | Points | Slope | RMSE at n = {rows:,} | µs a row |\n{'| --- ' * 5}|")
    for title, by_sampler in errors.items():
        for name, curve in by_sampler.items():
            cost = 1e6 * runs[name][1] / rows
            print(
                f"| {title} | {name} | {slope(SIZES, curve):.2f} | {curve[-1]:.1e} | {cost:.2g} |"
            )
    plotting.save(picture(errors), out, "sobol")


if __name__ == "__main__":
    main()
