"""Bias and variance of three gradients in p: python -m experiments.gradient_bias"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from experiments.summaries import mean_and_error, standard_error
from lpjax import paper
from lpjax.extend import Stream
from lpjax.generators import Extremal

DIM = 5
POWERS = np.array([1, 1.01, 1.03, 1.1, 1.25, 1.5, 2, 2.5, 3, 4])
GROUPS, ROWS = 1000, 1000


def exact_derivative(p: np.ndarray) -> np.ndarray:
    """The derivative of E min(Z1, Z2) = 2^(-1/p) / d."""
    return 2 ** (-1 / p) * np.log(2) / (p**2 * DIM)


def plain(p: Array, key: Array, rows: int) -> Array:
    """Algorithm 1 with no derivative rule, so that `jax.grad` misses the jumps of its count."""
    vp_key, simplex_key = jax.random.split(key)
    streams = Stream.from_key(vp_key, p.dtype).split(np.arange(rows))
    v = jax.vmap(lambda stream: paper.simulate_vp(stream, 1 / p, DIM, DIM))(streams)
    xi = jax.random.exponential(simplex_key, (rows, DIM))
    return (v * (xi[:, :2].min(axis=1) / xi.sum(axis=1)) ** (1 / p)).mean()


def implicit(p: Array, key: Array, rows: int) -> Array:
    return lpjax.sample_survival(key, Extremal(), p, DIM, rows)[:, :2].min(axis=1).mean()


def weak(p: Array, key: Array, rows: int) -> Array:
    def smaller_z(u: Array) -> Array:
        return 1 - u[:2].max() ** (1 / (DIM - 1))

    return lpjax.expectation(key, smaller_z, lpjax.OuterPowerCopula(Extremal(), p, DIM), rows)


MEANS = {"plain": plain, "implicit": implicit, "weak": weak}


@functools.partial(jax.jit, static_argnames=("groups", "rows"))
def _gradients(key: Array, powers: Array, groups: int, rows: int) -> Array:
    def at(p: Array, key: Array) -> list[Array]:
        return [jax.grad(mean)(p, key, rows) for mean in MEANS.values()]

    keys = jax.random.split(key, len(powers) * groups)
    gradients = jax.lax.map(lambda pair: at(*pair), (powers.repeat(groups), keys))
    return jnp.stack(gradients).reshape(len(MEANS), len(powers), groups)


def estimates(key: Array, powers: np.ndarray, groups: int, rows: int) -> dict[str, np.ndarray]:
    """For each gradient, independent estimates from `rows` rows, of shape (powers, groups)."""
    return dict(zip(MEANS, np.asarray(_gradients(key, powers, groups, rows)), strict=True))


def row_variance(gradients: np.ndarray) -> np.ndarray:
    return ROWS * gradients.var(axis=-1, ddof=1)


def plot(drawn: dict[str, np.ndarray]) -> Figure:
    figure, (means, biases, variances) = plotting.panels(3, height=3.6)
    figure.suptitle(rf"The derivative of E min$(Z_1, Z_2)$ in $p$, for Extremal in $d$ = {DIM}")
    fine, exact = np.linspace(1, POWERS[-1], 200), exact_derivative(POWERS)
    means.plot(fine, exact_derivative(fine), color="black", linewidth=1, label="exact")
    biases.axhline(0, color="black", linewidth=1)
    colours = plotting.COLOURS[1], plotting.COLOURS[0], plotting.COLOURS[2]
    for (name, gradients), colour, marker in zip(drawn.items(), colours, "sox", strict=True):
        style = {"color": colour, "marker": marker, "markersize": 5, "fillstyle": "none"}
        means.plot(POWERS, gradients.mean(axis=1), linestyle="", label=name, **style)
        percent = 100 * (gradients.mean(axis=1) / exact - 1)
        biases.errorbar(POWERS, percent, 200 * standard_error(gradients) / exact, ls="", **style)
        variances.plot(POWERS, row_variance(gradients), linewidth=1, **style)
    means.set(xlabel="$p$", ylabel="Mean gradient")
    means.legend()
    biases.set_yscale("symlog", linthresh=10, linscale=2)
    biases.set(xlabel="$p$", ylabel="Bias, % (± 2 standard errors)", ylim=(-8, 600))
    ticks = [-5, 0, 5, 10, 100, 500]
    biases.set_yticks(ticks, map(str, ticks))
    variances.set(xlabel="$p$", ylabel="Variance of one row's gradient", yscale="log")
    return figure


def print_table(drawn: dict[str, np.ndarray]) -> None:
    print("| p | Exact |", *(f"{name.title()} | Variance |" for name in drawn))
    print("| --- " * (2 + 2 * len(drawn)) + "|")
    for index, p in enumerate(POWERS):
        cells = (
            f"{mean_and_error(s, 5)} | {row_variance(s):.2g} |"
            for s in (gradients[index] for gradients in drawn.values())
        )
        print(f"| {p:g} | {exact_derivative(p):.5f} |", *cells)


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("gradient_bias", __doc__, argv)
    with jax.enable_x64(True):
        drawn = estimates(jax.random.key(0), POWERS, GROUPS, ROWS)
    print_table(drawn)
    plotting.save(plot(drawn), out, "gradient_bias")


if __name__ == "__main__":
    main()
