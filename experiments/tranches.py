"""Price tranches of a credit portfolio and calibrate to them: python -m experiments.tranches"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import lpjax
from experiments import plotting
from lpjax import Nest
from lpjax.generators import Exponential

SIZE, RAYS = 25, 2048
CHANCES = np.array([0.01, 0.02, 0.03, 0.04, 0.05])
# The root's power, and then each sector's.
TRUTH = np.array([1.3, 1.6, 2.4, 1.8, 3.0, 2.0])
START = np.array([1.1, 1.4, 1.4, 1.4, 1.4, 1.4])
EDGES = np.array([0, 0.03, 0.1, 0.3, 1])


def prices(powers: Array, chances: Array, key: Array, size: int, rays: int) -> lpjax.Estimate:
    """Each tranche's expected loss over its width, as (tranches, books).

    The first book is the whole portfolio, and the others are one sector each.
    """
    sector = np.repeat(range(len(chances)), size)
    nests = [Nest(p, np.flatnonzero(sector == k)) for k, p in enumerate(powers[1:])]
    copula = lpjax.RotatedCopula(lpjax.NestedCopula(Exponential(), Nest(powers[0], nests)))
    held = np.vstack([np.ones_like(sector), sector == np.arange(len(chances))[:, None]])
    exposures = held / held.sum(axis=1, keepdims=True)
    law = lpjax.default_distribution(key, copula, chances[sector], exposures, rays)
    found, widths = law.layer(EDGES[:-1, None], EDGES[1:, None]), np.diff(EDGES)[:, None]
    return lpjax.Estimate(found.value / widths, found.stderr / widths)


class Priced(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    by_power: np.ndarray
    by_chance: np.ndarray


@functools.partial(jax.jit, static_argnames=("size", "rays"))
def priced(powers: Array, chances: Array, key: Array, size: int, rays: int) -> Priced:
    def values(powers: Array, chances: Array) -> tuple[Array, lpjax.Estimate]:
        found = prices(powers, chances, key, size, rays)
        return found.value, found

    derivatives, found = jax.jacfwd(values, (0, 1), has_aux=True)(powers, chances)
    return Priced(*found, *derivatives)


def calibrate(
    quotes: np.ndarray, start: np.ndarray, chances: np.ndarray, key: Array, size: int, rays: int
) -> np.ndarray:
    """The powers after each step. With one key, the Jacobian is that of the residuals returned."""
    path = []

    @functools.cache
    def at(powers: tuple[float, ...]) -> Priced:
        return priced(np.array(powers), chances, key, size, rays)

    def residuals(powers: np.ndarray) -> np.ndarray:
        # Powers that make no copula give NaN, and the solver then shortens its step.
        return np.ravel(at(tuple(powers)).value / quotes - 1)

    def jacobian(powers: np.ndarray) -> np.ndarray:
        path.append(powers.copy())
        return np.reshape(at(tuple(powers)).by_power / quotes[..., None], (-1, len(powers)))

    least_squares(residuals, start, jacobian, xtol=1e-5)
    return np.array(path)


def plot(quoted: Priced, path: np.ndarray) -> Figure:
    figure, (by_power, by_chance, steps) = plotting.panels(3, width=3.9, height=3.6)
    figure.suptitle(f"Tranches of {SIZE * len(CHANCES)} names in {len(CHANCES)} sectors")
    names = ["root", *(f"sector {k + 1}" for k in range(len(CHANCES)))]
    colours, places = ("black", *plotting.COLOURS), np.arange(len(EDGES) - 1)
    tranches = [f"{100 * low:g}–{100 * high:g}%" for low, high in itertools.pairwise(EDGES)]
    for k, (name, colour) in enumerate(zip(names, colours, strict=True)):
        beside = places + 0.14 * (k - 2.5)
        by_power.bar(beside, quoted.by_power[:, 0, k], 0.14, color=colour, label=name)
        if k:
            by_chance.bar(beside, quoted.by_chance[:, 0, k - 1], 0.14, color=colour)
        steps.plot(path[:, k], "o-", ms=3, color=colour)
        steps.axhline(TRUTH[k], color=colour, lw=0.8, ls=":")
    by_power.set(ylabel="Derivative of the price in a power")
    by_chance.set(ylabel="Derivative in a default probability")
    for axes in (by_power, by_chance):
        axes.set_xticks(places, tranches)
    by_power.legend(fontsize=9, frameon=False)
    steps.set(xlabel="Step of the calibration", ylabel="Power, with the truth dotted")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("tranches", __doc__, argv)
    with jax.enable_x64(True):
        key, *others = jax.random.split(jax.random.key(0), 9)
        runs = [priced(TRUTH, CHANCES, other, SIZE, RAYS) for other in others]
        quoted = Priced(*(np.mean(part, axis=0) for part in zip(*runs, strict=True)))
        path = calibrate(quoted.value, START, CHANCES, key, SIZE, RAYS)
    print(f"Prices {quoted.value[:, 0].round(4)} ± {quoted.stderr[:, 0].round(4)} on one key")
    print(f"Powers {path[-1].round(3)} after {len(path) - 1} steps, for {TRUTH}")
    plotting.save(plot(quoted, path), out, "tranches")


if __name__ == "__main__":
    main()
