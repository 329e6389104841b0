"""The search for a minimum of a smooth loss that is infinite in places."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import small_step
from lpjax._base.checks import is_traced
from lpjax._numerics.elementary import choose, eps
from lpjax.inference._data import varying_together

# A loop that runs in Python on concrete values, and in XLA on traced ones.
#
# An eager fit then compiles each family's density once, and shares all else between the families.


State = TypeVar("State")


def repeat_while(
    going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


# L-BFGS for a smooth loss that is infinite in places.
#
# optax gives the directions. Its line searches would compile the loss three times; the backtracking
# here holds one copy of it, for the starts and all steps.


class Search(NamedTuple):
    z: Array
    """The best point so far."""
    loss: Array
    gradient: Array
    direction: Array
    length: Array
    memory: Any
    blocked: Array
    """Whether the latest steps left the region where the loss is finite."""
    evaluations: Array
    trial: Array
    going: Array


def _lbfgs() -> Any:
    import optax  # Keeps `import lpjax` light.

    return optax.scale_by_lbfgs(memory_size=5)


@small_step()
def _begin(starts: Array) -> Search:
    z = starts[0]
    zero, infinite = jnp.zeros_like(z), jnp.array(jnp.inf, z.dtype)
    no, length = jnp.array(False), jnp.zeros_like(infinite)
    return Search(
        z, infinite, zero + infinite, zero, length, _lbfgs().init(z), no, jnp.int32(0), z, ~no
    )


@small_step()
def _advance(
    now: Search, value: Array, gradient: Array, starts: Array, rounding: Array, limit: int
) -> Search:
    z, scouting = now.trial, now.evaluations < len(starts)
    tolerance, shortest = (1e-9, 120 * eps(z)) if z.dtype == np.float64 else (2e-6, 2 * eps(z))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    enough = value <= now.loss - 1e-4 * now.length * (now.gradient @ now.direction)
    # Close to the optimum the loss no longer resolves a step, but the gradient does.
    level = value <= now.loss + rounding + 4 * eps(z) * jnp.abs(now.loss)
    flatter = level & (jnp.abs(gradient).max() < 0.9 * jnp.abs(now.gradient).max())
    accepted = finite & jnp.where(
        scouting, value < now.loss, (enough & (value < now.loss)) | flatter
    )

    # A step that shows no upward curvature would spoil the memory, so that starts afresh.
    curved = ~scouting & ((gradient - now.gradient) @ (z - now.z) > 0)
    direction, memory = _lbfgs().update(gradient, choose(curved, now.memory, _lbfgs().init(z)), z)
    direction = jnp.where(curved, direction, gradient)
    size = jnp.maximum(jnp.abs(direction).max(), eps(z) ** 2)
    reach = jnp.where(scouting, 0.5, jnp.minimum(3 * jnp.abs(z - now.z).max(), 1))
    moved = now._replace(
        z=z,
        loss=value,
        gradient=gradient,
        direction=direction,
        length=jnp.where(curved, jnp.minimum(1, 1 / size), reach / size),
        memory=memory,
        blocked=now.blocked & (jnp.abs(z - now.z).max() < 1e-3),
    )
    shorter = now._replace(
        length=jnp.where(scouting, now.length, 0.3 * now.length),
        blocked=~scouting & (now.blocked | ~finite),
    )
    now, count = choose(accepted, moved, shorter), now.evaluations + 1

    step, scouting = now.length * now.direction, count < len(starts)
    useful = (jnp.abs(now.gradient).max() > tolerance) & (jnp.abs(step).max() > shortest)
    trial = jnp.where(scouting, starts[jnp.minimum(count, len(starts) - 1)], now.z - step)
    return now._replace(evaluations=count, trial=trial, going=(scouting | useful) & (count < limit))


def minimise(
    loss: Callable[[Array], tuple[Array, Array]], starts: Array, rounding: Array, limit: int
) -> Search:
    """Take the best of `starts` and descend from it.

    `loss` gives a value, which is good to about `rounding`, and its gradient.
    """

    def step(now: Search) -> Search:
        return _advance(now, *loss(now.trial), starts, rounding, limit)

    return repeat_while(lambda now: now.going, step, varying_together(_begin(starts)))
