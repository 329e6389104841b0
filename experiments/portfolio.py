"""The portfolio with the least expected shortfall: python -m experiments.portfolio"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import lpjax
from experiments import plotting
from lpjax import Nest
from lpjax.generators import Exponential

LEVEL, STEPS, RAYS = 0.99, 100, 2048
# Five Pareto losses. The first three move together, and the last has the heaviest tail.
COPULA = lpjax.NestedCopula(Exponential(), Nest(1.2, [Nest(3.0, range(3)), 3, 4]))
SHAPES = np.array([0.25, 0.25, 0.25, 0.25, 0.3])


def minimise(
    key: Array, copula: lpjax.Copula, shapes: np.ndarray, start: Array, steps: int, rays: int
) -> tuple[Array, lpjax.Estimate]:
    """The weights at each step, and their shortfalls. `start` holds the first weights' logits."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def shortfall(logits: Array, key: Array) -> lpjax.Estimate:
        def loss(u: Array) -> Array:
            return jax.nn.softmax(logits) @ ((1 - u) ** -shapes - 1)

        law = lpjax.loss_distribution(key, loss, copula, rays, direction="rising")
        return law.expected_shortfall(LEVEL)

    def step(last: tuple[Array, optax.OptState], key: Array) -> tuple[tuple, tuple]:
        logits, state = last
        found, gradient = jax.value_and_grad(shortfall, has_aux=True)(logits, key)
        move, state = optimiser.update(gradient, state)
        return (logits + move, state), (jax.nn.softmax(logits), lpjax.Estimate(*found))

    return jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, steps))[1]


def plot(weights: Array, found: lpjax.Estimate) -> Figure:
    figure, (shares, risks) = plotting.panels(2, width=4.8, height=3.6)
    figure.suptitle(f"Minimising the {LEVEL:.0%} expected shortfall of five losses")
    shares.plot(weights, label=["nested 1", "nested 2", "nested 3", "alone", "alone, heavier"])
    shares.set(xlabel="Step", ylabel="Weight")
    shares.legend(fontsize=9, frameon=False)
    band = found.value - 2 * found.stderr, found.value + 2 * found.stderr
    risks.fill_between(range(len(weights)), *band, alpha=0.25, lw=0)
    risks.plot(found.value, color=plotting.COLOURS[0])
    risks.set(xlabel="Step", ylabel="Shortfall ± 2 standard errors")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    out = plotting.parse_folder("portfolio", __doc__, argv)
    with jax.enable_x64(True):
        weights, found = minimise(jax.random.key(0), COPULA, SHAPES, jnp.zeros(5), STEPS, RAYS)
        print(f"Shortfall {found.value[0]:.3f}, then {found.value[-10:].mean():.3f}")
        print(f"Weights {np.round(weights[-1], 3)}")
        plotting.save(plot(weights, found), out, "portfolio")


if __name__ == "__main__":
    main()
