"""Recover parameters by the energy distance: python -m experiments.train_through_sampler"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from lpjax.generators import Clayton

DIM = 3
DATA_ROWS, BATCH, STEPS = 50_000, 128, 3000

Parameters = dict[str, Array]


def clayton(theta: Array, p: Array) -> lpjax.Copula:
    return lpjax.OuterPowerCopula(Clayton(theta), p, DIM)


def galambos(p: Array) -> lpjax.Copula:
    return lpjax.GalambosCopula(p, DIM)


class Problem(NamedTuple):
    name: str
    model: Callable[..., lpjax.Copula]
    truth: dict[str, float]
    starts: list[dict[str, float]]


PROBLEMS = (
    Problem(
        "Clayton",
        clayton,
        {"theta": -0.35, "p": 2.0},
        [{"theta": -0.1, "p": 4.0}, {"theta": -0.45, "p": 1.2}],
    ),
    Problem("Galambos", galambos, {"p": 2.5}, [{"p": 5.0}, {"p": 1.2}]),
)

# From the real line to -1/(d - 1) < theta < 0 and p > 1, and back.
_TO_RANGE = {"theta": lambda x: -jax.nn.sigmoid(x) / (DIM - 1), "p": lambda x: 1 + jnp.exp(x)}
_TO_LINE = {
    "theta": lambda t: jax.scipy.special.logit(-t * (DIM - 1)),
    "p": lambda p: jnp.log(p - 1),
}


def _in_range(free: Parameters) -> Parameters:
    return {name: _TO_RANGE[name](x) for name, x in free.items()}


def _mean_distance(x: Array, y: Array) -> Array:
    """Over pairs with i ≠ j: a row's distance to itself would bias the loss, and is not smooth."""
    apart = ~np.eye(len(x), dtype=bool)
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(x.T, y.T, strict=True))
    return jnp.sqrt(jnp.where(apart, squares, 1)).mean(where=apart)


def energy_distance(x: Array, y: Array) -> Array:
    """An unbiased estimate, from two samples of one size."""
    return 2 * _mean_distance(x, y) - _mean_distance(x, x) - _mean_distance(y, y)


@functools.partial(jax.jit, static_argnames=("model", "steps"))
def train(
    key: Array, model: Callable[..., lpjax.Copula], start: Parameters, data: Array, steps: int
) -> Parameters:
    """Each parameter's path under Adam, with fresh draws and a fresh batch of data at each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def loss(free: Parameters, key: Array) -> Array:
        draw_key, batch_key = jax.random.split(key)
        draws = model(**_in_range(free)).sample(draw_key, BATCH)
        return energy_distance(draws, jax.random.choice(batch_key, data, (BATCH,)))

    def step(carry: tuple, key: Array) -> tuple[tuple, Parameters]:
        free, state = carry
        updates, state = optimiser.update(jax.grad(loss)(free, key), state)
        return (optax.apply_updates(free, updates), state), _in_range(free)

    free = {name: _TO_LINE[name](value) for name, value in start.items()}
    return jax.lax.scan(step, (free, optimiser.init(free)), jax.random.split(key, steps))[1]


def solve(key: Array, problem: Problem) -> list[Parameters]:
    """The paths from each start, on one data set."""
    data_key, *keys = jax.random.split(key, 1 + len(problem.starts))
    data = problem.model(**problem.truth).sample(data_key, DATA_ROWS)
    return [
        train(key, problem.model, start, data, STEPS)
        for key, start in zip(keys, problem.starts, strict=True)
    ]


def plot(solutions: Sequence[list[Parameters]]) -> Figure:
    figure, row = plotting.panels(sum(len(problem.truth) for problem in PROBLEMS), height=3.4)
    figure.suptitle(f"Training through the sampler by the energy distance, $d$ = {DIM}")
    unused = iter(row)
    for problem, paths in zip(PROBLEMS, solutions, strict=True):
        for name, truth in problem.truth.items():
            axes = next(unused)
            for index, path in enumerate(paths, 1):
                axes.plot(path[name], linewidth=0.8, label=f"start {index}")
            axes.axhline(truth, color="black", linestyle="--", linewidth=1, label="truth")
            axes.set(xlabel="Step", ylabel=f"{problem.name}: {name}")
    row[-1].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("train_through_sampler", __doc__, argv)
    solutions = list(map(solve, jax.random.split(jax.random.key(0), len(PROBLEMS)), PROBLEMS))
    print("| Model | Parameter | Truth | Start → end |\n| --- | --- | --- | --- |")
    for problem, paths in zip(PROBLEMS, solutions, strict=True):
        for name, truth in problem.truth.items():
            ends = ", ".join(f"{path[name][0]:.3g} → {path[name][-1]:.3f}" for path in paths)
            print(f"| {problem.name} | {name} | {truth:g} | {ends} |")
    plotting.save(plot(solutions), out, "train_through_sampler")


if __name__ == "__main__":
    main()
