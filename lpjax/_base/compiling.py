"""How a public function enters lpjax's compiled code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's rules for ranks and types, whatever stricter ones a user has chosen."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def compiled(*static: int) -> Callable[[Function], Function]:
    """`jax.jit` under the standard rules, with the arguments at these positions static."""

    def decorate(function: Function) -> Function:
        return cast(Function, jax.jit(standard_promotion()(function), static_argnums=static))

    return decorate
