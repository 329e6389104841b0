"""Loops that run in Python on concrete values, and in XLA on traced ones.

An eager fit then compiles each family's density once, and shares all else between the families.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from lpjax._numerics.checks import is_traced

State = TypeVar("State")


def repeat_while(
    going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def fold(step: Callable[[State, Any], State], state: State, entries: Any) -> State:
    """Apply `step` to each entry of the leading axis of NumPy arrays."""
    if is_traced(state):
        return lax.scan(lambda state, entry: (step(state, entry), None), state, entries)[0]
    for index in range(len(jax.tree.leaves(entries)[0])):
        state = step(state, jax.tree.map(lambda x, i=index: np.asarray(x)[i], entries))
    return state
