"""The search of the experiments that fit margins and a copula together."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy import optimize


def minimise(loss: Callable[[Array], Array], z: Array, tolerance: float) -> tuple[Array, float]:
    """A point where no derivative exceeds the tolerance, by SciPy's BFGS, and the loss there."""
    value_and_gradient = jax.jit(jax.value_and_grad(loss))

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(value_and_gradient(z))
        # Outside a margin's support the loss is NaN, from which a line search would not step back.
        return (value, gradient) if np.isfinite(value) else (np.inf, np.zeros_like(z))

    found = optimize.minimize(objective, z, jac=True, method="BFGS", options={"gtol": tolerance})
    if not (found.success and np.isfinite(found.fun)):
        raise RuntimeError(f"the joint fit did not converge: {found.message}")
    return found.x, found.fun
