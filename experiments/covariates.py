"""Train a network that predicts p from a covariate, through the sampler.

python -m experiments.covariates
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import lpjax
from experiments import plotting

DIM, ROWS, BATCH, STEPS = 5, 20_000, 512, 1500
LINK = lpjax.Link(lpjax.GumbelCopula(2.0, DIM))


def true_p(x: Array) -> Array:
    return 2.2 + jnp.sin(3 * x)


def predict(network: eqx.nn.MLP, x: Array) -> lpjax.Copula:
    return LINK(network(3 * x))


def energy_score(network: eqx.nn.MLP, key: Array, x: Array, observed: Array) -> Array:
    """A proper score from two draws: it needs no density.

    Rows are centred, because their common level is noise that says little about p.
    """
    draws = predict(network, x).sample(key, 2)
    draws, observed = draws - draws.mean(axis=1, keepdims=True), observed - observed.mean()
    to_data = jnp.linalg.norm(draws - observed, axis=1).mean()
    return to_data - jnp.linalg.norm(draws[0] - draws[1]) / 2


def train(key: Array, steps: int = STEPS) -> eqx.nn.MLP:
    x_key, u_key, network_key, key = jax.random.split(key, 4)
    x = jax.random.uniform(x_key, (ROWS,), minval=-1)
    u = jax.vmap(lambda key, p: lpjax.GumbelCopula(p, DIM).sample(key))(
        jax.random.split(u_key, ROWS), true_p(x)
    )
    network = eqx.nn.MLP("scalar", LINK.size, 16, 2, jax.nn.tanh, key=network_key)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @eqx.filter_jit
    def step(
        network: eqx.nn.MLP, state: optax.OptState, key: Array
    ) -> tuple[eqx.nn.MLP, optax.OptState]:
        keys = jax.random.split(key, BATCH + 1)
        rows = jax.random.randint(keys[0], (BATCH,), 0, ROWS)

        def loss(network: eqx.nn.MLP) -> Array:
            return jax.vmap(lambda *row: energy_score(network, *row))(
                keys[1:], x[rows], u[rows]
            ).mean()

        updates, state = optimiser.update(eqx.filter_grad(loss)(network), state)
        return eqx.apply_updates(network, updates), state

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for step_key in jax.random.split(key, steps):
        network, state = step(network, state, step_key)
    return network


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("covariates", __doc__, argv)
    network, x = train(jax.random.key(0)), jnp.linspace(-1, 1, 200)
    learned = jax.vmap(lambda x: predict(network, x).p)(x)
    print(f"root mean square error of p: {jnp.sqrt(jnp.mean((learned - true_p(x)) ** 2)):.3f}")
    figure, (axes,) = plotting.panels(1, width=5.5, height=3.5)
    axes.plot(x, true_p(x), "--", label="true")
    axes.plot(x, learned, label="learned")
    axes.set(xlabel="covariate", ylabel="$p$")
    axes.legend()
    plotting.save(figure, out, "covariates")


if __name__ == "__main__":
    main()
