"""The search of the experiments that fit margins and a copula together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

MAX_STEPS = 200


def minimise(loss: Callable[[Array], Array], z: Array, tolerance: float) -> tuple[Array, Array]:
    """Where no slope passes the tolerance, and the loss there."""
    optimiser = optax.lbfgs()

    @jax.jit
    def step(z: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array, Array]:
        value, gradient = jax.value_and_grad(loss)(z)
        updates, state = optimiser.update(
            gradient, state, z, value=value, grad=gradient, value_fn=loss
        )
        return z + updates, state, jnp.abs(gradient).max(), value

    # Weakly typed entries would change type in the first step, and compile it twice.
    state = jax.tree.map(np.asarray, optimiser.init(z))
    for _ in range(MAX_STEPS):
        moved, state, slope, value = step(z, state)
        if slope < tolerance:
            return z, value
        z = moved
    raise RuntimeError(f"the joint fit did not converge in {MAX_STEPS} steps")
