"""Rows of no weight, so that small tables of similar sizes share their compiled code."""

import jax
import numpy as np
from jax import Array

from lpjax._base.checks import is_traced
from lpjax.copulas._contract import FitMethod
from lpjax.inference._likelihood import level_for
from lpjax.inference._problem import Problem
from lpjax.inference._ranks import lag_count

_SIZES = (512, 2048, 4096, 8192, 16_384, 32_768)


def _is_harmless(problem: Problem, method: FitMethod, rows: int) -> bool:
    if method == "tau":  # Where rows meet only some others, more rows would change which.
        return lag_count(rows, problem.copula.dim) == rows - 1
    return level_for(problem, method == "pairwise", rows) < 2


def padded(problem: Problem, method: FitMethod) -> Problem:
    """The problem itself if it is traced, spread over devices, or too large to gain."""
    count = len(problem.u)
    rows = next((size for size in _SIZES if size >= count), None)
    if rows is None or is_traced(problem) or not _is_harmless(problem, method, rows):
        return problem
    data = (problem.u, problem.weights, problem.censoring)
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, Array)]
    if any(len(array.devices()) > 1 for array in arrays):
        return problem

    def pad(array: Array) -> Array:
        longer = np.asarray(array)[np.minimum(np.arange(rows), count - 1)]
        if array.ndim == 1:  # The weights.
            longer[count:] = 0
        return jax.device_put(longer, array.sharding if getattr(array, "committed", 0) else None)

    u, weights, censoring = jax.tree.map(pad, data)
    return problem._replace(u=u, weights=weights, censoring=censoring)
