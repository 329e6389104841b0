"""Train a network that predicts a nested copula from a covariate, by likelihood and by samples.

python -m experiments.covariates
"""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from lpjax import Nest
from lpjax.generators import Exponential

ROWS, BATCH, DRAWS, STEPS = 20_000, 256, 8, 3000
# One pair of columns for each nest: all pairs that first meet in a nest have the same tau.
PAIRS = {"across the nests": (0, 2), "columns 0 and 1": (0, 1), "columns 2, 3 and 4": (2, 3)}
GRID = np.linspace(-1, 1, 201)

Loss = Callable[[lpjax.Copula, Array, Array], Array]


def nested_gumbel(root: ArrayLike, first: ArrayLike, second: ArrayLike) -> lpjax.Copula:
    tree = Nest(root, [Nest(first, [0, 1]), Nest(second, [2, 3, 4])])
    return lpjax.NestedCopula(Exponential(), tree)


LINK = lpjax.Link(nested_gumbel(1.5, 2.5, 2.5))


def truth(x: ArrayLike) -> lpjax.Copula:
    """A copula for each x. In a Gumbel nest, tau = 1 - 1/p."""
    x = jnp.asarray(x)
    taus = 0.25 + 0.12 * x, 0.6 + 0.2 * jnp.sin(3 * x), 0.45 + 0.35 * jnp.exp(-4 * (x + 0.3) ** 2)
    return nested_gumbel(*(1 / (1 - tau) for tau in taus))


def simulate(key: Array, rows: int) -> tuple[Array, Array]:
    """Covariates, and one row from the true copula of each."""
    x_key, u_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (rows,), minval=-1)
    return x, truth(x).sample(u_key)


def new_network(key: Array) -> eqx.nn.MLP:
    return eqx.nn.MLP("scalar", LINK.size, 32, 2, jax.nn.gelu, key=key)


def predict(network: eqx.nn.MLP, x: ArrayLike) -> lpjax.Copula:
    """A batch of copulas. An Equinox layer takes one example, so the network alone is mapped."""
    return LINK(jax.vmap(network)(x))


def negative_log_likelihood(copulas: lpjax.Copula, u: Array, key: Array) -> Array:
    return -copulas.logpdf(u).mean()


def _distance(u: Array, v: Array) -> Array:
    """Between the gaps of each pair of columns. A row's level says little about dependence."""
    difference = u - v
    return jnp.abs(difference[..., :, None] - difference[..., None, :]).mean()


def energy_score(copulas: lpjax.Copula, u: Array, key: Array) -> Array:
    """A proper score, from a few draws of each copula. It needs no density."""
    draws = copulas.sample(key, DRAWS)
    return _distance(draws, u) - _distance(draws, jnp.roll(draws, 1, axis=0)) / 2


LOSSES: dict[str, Loss] = {"likelihood": negative_log_likelihood, "energy score": energy_score}


def train(
    key: Array, network: eqx.nn.MLP, loss: Loss, x: Array, u: Array, steps: int
) -> eqx.nn.MLP:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @eqx.filter_jit
    def step(
        network: eqx.nn.MLP, state: optax.OptState, key: Array
    ) -> tuple[eqx.nn.MLP, optax.OptState]:
        rows_key, draw_key = jax.random.split(key)
        rows = jax.random.randint(rows_key, (BATCH,), 0, len(x))
        gradient = eqx.filter_grad(lambda net: loss(predict(net, x[rows]), u[rows], draw_key))
        updates, state = optimiser.update(gradient(network), state)
        return eqx.apply_updates(network, updates), state

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for step_key in jax.random.split(key, steps):
        network, state = step(network, state, step_key)
    return network


def taus(copulas: lpjax.Copula) -> np.ndarray:
    """A column for each of `PAIRS`."""
    return np.asarray(copulas.tau())[:, *zip(*PAIRS.values(), strict=True)]


def errors(network: eqx.nn.MLP) -> np.ndarray:
    """The root mean square error of each nest's tau, over the covariate's range."""
    return np.sqrt(np.mean((taus(predict(network, GRID)) - taus(truth(GRID))) ** 2, axis=0))


def plot(start: eqx.nn.MLP, trained: Mapping[str, eqx.nn.MLP]) -> Figure:
    figure, row = plotting.panels(len(trained), width=4.6, height=3.9)
    for axes, (name, network) in zip(row, trained.items(), strict=True):
        learnt = axes.plot(GRID, taus(predict(network, GRID)), linewidth=2)
        for line, first in zip(learnt, taus(predict(start, GRID)).T, strict=True):
            (before,) = axes.plot(GRID, first, ":", color=line.get_color(), linewidth=1)
        true, *_ = axes.plot(GRID, taus(truth(GRID)), "--", color="black", linewidth=1)
        axes.set(title=f"By {name}", xlabel="Covariate", ylabel="Kendall's tau", ylim=(0, 1))
    figure.legend(
        [*learnt, true, before],
        [*PAIRS, "truth", "before training"],
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("covariates", __doc__, argv)
    data_key, network_key, key = jax.random.split(jax.random.key(0), 3)
    data, start = simulate(data_key, ROWS), new_network(network_key)
    trained = {name: train(key, start, loss, *data, STEPS) for name, loss in LOSSES.items()}
    print(f"| Error of tau | {' | '.join(PAIRS)} |\n|{' --- |' * (1 + len(PAIRS))}")
    for name, network in {"before training": start, **trained}.items():
        print(f"| {name} | {' | '.join(f'{error:.3f}' for error in errors(network))} |")
    plotting.save(plot(start, trained), out, "covariates")


if __name__ == "__main__":
    main()
