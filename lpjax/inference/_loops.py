"""A loop that runs in Python on concrete values, and in XLA on traced ones.

An eager fit then compiles each family's density once, and shares all else between the families.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from lpjax._base.checks import is_traced

State = TypeVar("State")


def repeat_while(
    going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
