"""The numerical methods of a fit: L-BFGS, Newton's steps and the finite-difference Hessian.

L-BFGS and the Hessian also run under `jit` and `vmap`, which SciPy's optimisers cannot.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._base.checks import is_traced
from lpjax._numerics.elementary import choose, eps
from lpjax.inference._data import varying_together

State = TypeVar("State")


def repeat_while(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """A loop that runs in Python on concrete values, and in XLA on traced ones.

    An eager fit then compiles each family's density once, and shares all else between the families.
    """
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


class Search(NamedTuple):
    """The state of L-BFGS."""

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
    """The point to evaluate next."""
    going: Array


def _lbfgs() -> Any:
    import optax  # Keeps `import lpjax` light.

    return optax.scale_by_lbfgs(memory_size=5)


@compiled(level=0)
def _begin(starts: Array) -> Search:
    z = starts[0]
    zero, infinite = jnp.zeros_like(z), jnp.array(jnp.inf, z.dtype)
    no, length = jnp.array(False), jnp.zeros_like(infinite)
    return Search(
        z, infinite, zero + infinite, zero, length, _lbfgs().init(z), no, jnp.int32(0), z, ~no
    )


@compiled(level=0)
def _advance(
    now: Search, value: Array, gradient: Array, starts: Array, rounding: Array, limit: int
) -> Search:
    z, starting = now.trial, now.evaluations < len(starts)
    tolerance, shortest = (1e-9, 120 * eps(z)) if z.dtype == np.float64 else (2e-6, 2 * eps(z))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    armijo = value <= now.loss - 1e-4 * now.length * (now.gradient @ now.direction)
    # Close to the optimum the loss no longer resolves a step, but the gradient does.
    level = value <= now.loss + rounding + 4 * eps(z) * jnp.abs(now.loss)
    flatter = level & (jnp.abs(gradient).max() < 0.9 * jnp.abs(now.gradient).max())
    accepted = finite & jnp.where(
        starting, value < now.loss, (armijo & (value < now.loss)) | flatter
    )

    # A step that fails the curvature condition would spoil the memory, which then starts afresh.
    curved = ~starting & ((gradient - now.gradient) @ (z - now.z) > 0)
    direction, memory = _lbfgs().update(gradient, choose(curved, now.memory, _lbfgs().init(z)), z)
    direction = jnp.where(curved, direction, gradient)
    size = jnp.maximum(jnp.abs(direction).max(), eps(z) ** 2)
    reach = jnp.where(starting, 0.5, jnp.minimum(3 * jnp.abs(z - now.z).max(), 1))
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
        length=jnp.where(starting, now.length, 0.3 * now.length),
        blocked=~starting & (now.blocked | ~finite),
    )
    now, count = choose(accepted, moved, shorter), now.evaluations + 1

    step, starting = now.length * now.direction, count < len(starts)
    useful = (jnp.abs(now.gradient).max() > tolerance) & (jnp.abs(step).max() > shortest)
    trial = jnp.where(starting, starts[jnp.minimum(count, len(starts) - 1)], now.z - step)
    return now._replace(evaluations=count, trial=trial, going=(starting | useful) & (count < limit))


def minimise(
    loss: Callable[[Array], tuple[Array, Array]], starts: Array, rounding: Array, limit: int
) -> Search:
    """L-BFGS from the best of `starts`, for a smooth loss that is infinite in places.

    `loss` gives a value, which is good to about `rounding`, and its gradient. optax gives the
    directions. Its line searches would compile the loss three times, so the backtracking is here,
    in one loop whose single copy of the loss serves the starts and all the steps.
    """

    def step(now: Search) -> Search:
        return _advance(now, *loss(now.trial), starts, rounding, limit)

    return repeat_while(lambda now: now.going, step, varying_together(_begin(starts)))


class NewtonResult(NamedTuple):
    z: np.ndarray
    loss: float
    remaining: float
    """An estimate of how much further the loss can fall."""


def newton(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    z: np.ndarray,
    inverse_hessian: np.ndarray,
    tolerance: float,
    steps: int,
) -> NewtonResult:
    """Newton's steps with a fixed Hessian, to finish a concrete search that is near its minimum.

    They end when less than `tolerance` remains, or at the last point that made progress.
    """
    best = NewtonResult(z, math.inf, math.inf)
    for _ in range(steps):
        value, gradient = loss(z)
        # Close to the optimum the loss no longer resolves a step, but the gradient does.
        if not (value < best.loss + math.sqrt(eps(z)) and np.isfinite(gradient).all()):
            break
        move = inverse_hessian @ gradient
        gain = float(gradient @ move) / 2
        if not gain < best.remaining:
            break
        # The gains fall geometrically. Their sum is predicted, which saves an evaluation.
        remaining = gain if math.isinf(best.remaining) else gain**2 / (best.remaining - gain)
        best, z = NewtonResult(z, value, gain), (z - move).astype(z.dtype)
        if remaining < tolerance:
            return NewtonResult(z, value - gain, remaining)
    return best


class Evaluation(NamedTuple):
    """The loss is minus the weighted mean of the rows' log-likelihoods."""

    loss: Array
    gradient: Array
    logs: Array
    by_u: Array
    """The derivative of the loss in the data."""


class Derivatives(NamedTuple):
    """Those of an `Evaluation`'s last three parts. The directions are the last axis."""

    hessian: Array
    scores: Array
    by_u: Array


class Probed(NamedTuple):
    """For each direction, the loss and its derivative at the probe."""

    loss: Array
    derivative: Array


def _evaluate_first(
    evaluate: Callable[[Any], Evaluation], points: Any, count: Any, others: Evaluation
) -> list[Evaluation]:
    """The evaluations at the first `count` points, then `others`. A trace holds `evaluate` once."""
    if not is_traced(points):
        found = jax.device_get([evaluate(point) for point in points[:count]])
        return found + [others] * (len(points) - count)

    def step(state: tuple[Array, list[Evaluation]]) -> tuple[Array, list[Evaluation]]:
        index, found = state
        new = evaluate(points[index])
        return index + 1, [choose(index == k, new, old) for k, old in enumerate(found)]

    start = (jnp.zeros_like(count), [others] * len(points))
    return lax.while_loop(lambda state: state[0] < count, step, start)[1]


@np.errstate(all="ignore")  # Outside the support the loss is infinite.
def finite_difference_hessian(
    evaluate: Callable[[Any], Evaluation],
    z: Any,
    here: Evaluation,
    directions: Any,
    probes: Any,
    *,
    central: bool,
) -> tuple[Derivatives, Probed]:
    """Differences of the compiled gradient, which spare compiling second derivatives.

    Args:
        evaluate: The loss and its first derivatives.
        z: The point.
        here: The evaluation at z. Central differences read only its loss and its gradient.
        directions: Rows of 0s and 1s. A row of 0s costs nothing, and gets the derivative 0.
        probes: For each direction, a distance at which to evaluate the loss as well, or 0. They
            share this loop so that a traced fit holds no further copy of the likelihood.
        central: If false the differences are forward, which takes half the work but needs float64.
    """
    traced = is_traced((z, here, directions, probes))
    xp = jnp if traced else np
    prepare = varying_together if traced else jax.device_get
    z, here, directions, probes = prepare((z, here, directions.astype(z.dtype), probes))
    first = (1e-5 if z.dtype == np.float64 else 1e-2) if central else 1e-6

    def along(direction: Any, probe: Any) -> tuple[Derivatives, Probed]:
        index = xp.argmax(direction)
        count = xp.where(probe != 0, 3, 2 if central else 1).astype(np.int32)

        def shorten(state: tuple[Any, list[Evaluation]]) -> tuple[Any, list[Evaluation]]:
            step = state[0] / 4
            points = z + xp.outer(xp.stack([step, -step * central, probe]), direction)
            return step, _evaluate_first(evaluate, points, count, here)

        def is_too_long(state: tuple[Any, list[Evaluation]]) -> Any:
            """Near the edge of the support the step must shrink until the gradient is linear."""
            step, (ahead, behind, _) = state
            high, low = ahead.gradient[index], behind.gradient[index]
            bend = xp.abs(high + low - 2 * here.gradient[index]) - 0.05 * xp.abs(high - low)
            linear = xp.isfinite(ahead.loss + behind.loss) & (bend < 1000 * eps(z))
            can_shrink = central & (step > 8 * eps(z) * (1 + xp.abs(z[index])))
            return direction.any() & ((step > 2 * first) | (can_shrink & ~linear))

        start = (xp.full_like(probe, 4 * first), [here] * 3)
        step, (ahead, behind, probed) = repeat_while(is_too_long, shorten, start)
        width = (z[index] + step) - (z[index] - step * central)  # As it was rounded.
        quotients = ((a - b) / width for a, b in zip(ahead[1:], behind[1:], strict=True))
        return Derivatives(*quotients), Probed(probed.loss, probed.gradient[index])

    if traced:
        found = lax.map(lambda pair: along(*pair), (directions, probes))
        return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), found)
    return jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *map(along, directions, probes))
