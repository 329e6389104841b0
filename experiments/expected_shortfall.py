"""The gradient of an expected shortfall: python -m experiments.expected_shortfall"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from experiments.summaries import mean_and_error, standard_error
from lpjax.generators import Clayton

DIM, THETA, P = 10, 1.0, 1.5
SIGMA, LEVEL = 0.5, 0.975
GROUPS, ROWS = 100, 10_000
STEPS = (0.001, 0.01, 0.1, 0.4)


def shortfall(p: Array, key: Array, rows: int) -> Array:
    """The mean of the worst totals of lognormal losses."""
    u = lpjax.OuterPowerCopula(Clayton(THETA), p, DIM).sample(key, rows)
    totals = jnp.exp(SIGMA * ndtri(u)).sum(axis=1)
    return jax.lax.top_k(totals, round((1 - LEVEL) * rows))[0].mean()


@functools.partial(jax.jit, static_argnames="rows")
def shortfalls_and_gradients(p: float, keys: Array, rows: int) -> tuple[Array, Array]:
    return jax.lax.map(lambda key: jax.value_and_grad(shortfall)(p, key, rows), keys)


class Estimates(NamedTuple):
    """The last axis has one entry for each group of rows. Differences have a row for each step."""

    shortfall: np.ndarray
    gradient: np.ndarray
    common: np.ndarray
    independent: np.ndarray


def estimates(key: Array, steps: Sequence[float], groups: int, rows: int) -> Estimates:
    keys, other_keys = jax.random.split(key, (2, groups))

    def at(p: float, keys: Array) -> np.ndarray:
        return np.asarray(shortfalls_and_gradients(p, keys, rows))

    common, independent = [], []
    for step in steps:
        above = at(P + step, keys)[0]
        common.append((above - at(P - step, keys)[0]) / (2 * step))
        independent.append((above - at(P - step, other_keys)[0]) / (2 * step))
    return Estimates(*at(P, keys), np.array(common), np.array(independent))


def plot(drawn: Estimates) -> Figure:
    figure, (means, errors) = plotting.panels(2, width=4.8, height=3.6)
    figure.suptitle(f"The derivative in $p$ of the {LEVEL:.1%} expected shortfall of {DIM} losses")
    mean, error = drawn.gradient.mean(), standard_error(drawn.gradient)
    means.axhspan(mean - 2 * error, mean + 2 * error, color=plotting.COLOURS[0], alpha=0.2, lw=0)
    means.axhline(mean, color=plotting.COLOURS[0])
    errors.axhline(error, color=plotting.COLOURS[0], label="jax.grad")
    for label, values, colour, shift in (
        ("differences, common numbers", drawn.common, plotting.COLOURS[2], 0.93),
        ("differences, independent", drawn.independent, plotting.COLOURS[1], 1.07),
    ):
        spread = standard_error(values)
        beside = shift * np.array(STEPS)
        means.errorbar(beside, values.mean(axis=1), 2 * spread, fmt="o", color=colour)
        errors.plot(STEPS, spread, "o-", color=colour, label=label)
    means.set(ylabel="Estimate ± 2 standard errors", ylim=(0.6 * mean, 1.6 * mean))
    errors.set(ylabel="Standard error", yscale="log")
    errors.legend(fontsize=9)
    for axes in (means, errors):
        axes.set(xlabel="Step of the central difference", xscale="log")
    return figure


def print_table(drawn: Estimates) -> None:
    cell = functools.partial(mean_and_error, digits=3)
    print(f"Expected shortfall {cell(drawn.shortfall)}; by jax.grad, {cell(drawn.gradient)}.\n")
    print("| Step | Common random numbers | Independent |\n| --- | --- | --- |")
    for step, common, independent in zip(STEPS, drawn.common, drawn.independent, strict=True):
        print(f"| {step:g} | {cell(common)} | {cell(independent)} |")


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("expected_shortfall", __doc__, argv)
    with jax.enable_x64(True):
        drawn = estimates(jax.random.key(0), STEPS, GROUPS, ROWS)
    print_table(drawn)
    plotting.save(plot(drawn), out, "expected_shortfall")


if __name__ == "__main__":
    main()
