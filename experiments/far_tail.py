"""The error of a one-in-a-million probability against time, for plain and for weighted rows."""

import functools
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import lpjax
from experiments import plotting

PROBABILITY, SHAPE, REPEATS = 1e-6, 2.5, 24
# The rows of one call, and the calls of one repeat.
PLANS = {"sample": (250_000, 128), "sample_tail": (2_000, 256)}


def model() -> lpjax.Copula:
    return lpjax.GumbelCopula(1.5, 5)


def total_loss(u: Array) -> Array:
    """The sum of Pareto losses."""
    return jnp.sum((1 - u) ** (-1 / SHAPE), axis=-1)


def threshold(rows: int = 4_000_000) -> Array:
    u, weights = model().sample_tail(jax.random.key(1), rows)
    return lpjax.value_at_risk(total_loss(u), 1 - PROBABILITY, weights)


def moments(key: Array, copula: lpjax.Copula, limit: Array, method: str, rows: int) -> Array:
    """The mean and the mean square of the rows' estimates of P(loss > limit)."""
    u, weights = (
        (copula.sample(key, rows), 1.0) if method == "sample" else copula.sample_tail(key, rows)
    )
    estimates = jnp.where(total_loss(u) > limit, weights, 0)
    return jnp.stack([estimates.mean(), jnp.mean(estimates**2)])


def errors(method: str, limit: Array) -> tuple[np.ndarray, np.ndarray]:
    """Seconds, and the root mean square of the relative error by then, over the repeats."""
    (rows, calls), copula = PLANS[method], model()
    call = jax.jit(functools.partial(moments, method=method, rows=rows))
    keys = list(jax.random.split(jax.random.key(0), REPEATS * calls))
    call(keys[0], copula, limit).block_until_ready()
    start = time.perf_counter()
    means = np.array([np.asarray(call(key, copula, limit))[0] for key in keys])
    seconds, counts = (time.perf_counter() - start) / len(keys), np.arange(1, calls + 1)
    running = means.reshape(REPEATS, calls).cumsum(axis=1) / counts
    return seconds * counts, np.sqrt(np.mean((running / PROBABILITY - 1) ** 2, axis=0))


def plot(curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, (axes,) = plotting.panels(1, width=6.0, height=3.8)
    for method, curve in curves.items():
        axes.loglog(*curve, label=method)
    axes.set(xlabel="Seconds", ylabel="Relative error", title="A probability of one in a million")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("far_tail", __doc__, argv)
    jax.config.update("jax_enable_x64", True)
    limit = threshold()
    curves = {method: errors(method, limit) for method in PLANS}
    for method, (seconds, error) in curves.items():
        print(f"{method}: an error of {error[-1]:.1%} after {seconds[-1]:.2f} s")
    plotting.save(plot(curves), out, "far_tail")


if __name__ == "__main__":
    main()
